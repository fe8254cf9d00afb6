"""One Wald test for all the values of a measure, as for a set of shares."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from drmperm._utils.checks import warn
from drmperm._utils.typing import Array
from drmperm.estimates._report import key_columns
from drmperm.estimates._restrictions import wald_test
from drmperm.exceptions import DataWarning, InputError
from drmperm.reporting._contrast import ContrastResults
from drmperm.reporting._format import some

if TYPE_CHECKING:
    from drmperm.estimates._results import Estimates

ACROSS = ("group", "time")


def joint_tests(estimates: Estimates, across: str | None) -> pd.DataFrame:
    """Test that each family's values are 0, or are equal ``across`` an axis."""
    axes = estimates._axes
    places = np.arange(len(estimates._values)).reshape(axes.shape)
    keys = pd.DataFrame(key_columns(axes))
    if across is None and axes.is_level:
        raise InputError(
            "These estimates are levels, so joint_test() needs across='time' or "
            "across='group'. For one change or gap, call change() or between() first."
        )
    if across is None:
        places = places.reshape(len(places), -1, 1)
    elif across == "group":
        places = places.swapaxes(1, 2)
        keys = keys.drop(columns="group", errors="ignore")
    else:
        keys = keys.drop(columns=["occasion", "before", "after"], errors="ignore")
    if across and places.shape[2] < 2:
        raise InputError(
            f"These estimates have only one {across}, so there is nothing to compare. "
            + ("Give estimate() by=." if across == "group" else "Leave out across=.")
        )
    rows, firsts, failures = [], [], []
    for family in axes.families():
        name = axes.about[family[0]].family if family[1:] else axes.measures[family[0]]
        is_whole = axes.about[family[0]].is_part
        for cells in places[family].swapaxes(0, 1):
            firsts.append(cells[0, 0])
            try:
                test = _test(estimates, np.array(family), cells, is_whole)
            except InputError as error:
                failures.append((estimates._names[cells[0, 0]], error))
                rows.append([name, *[np.nan] * 4])
            else:
                found = test.statistic, test.df_num, test.df_denom, test.pvalue
                rows.append([name, *map(float, found)])
    if len(failures) == len(rows):
        raise failures[0][1]
    if failures:
        where = some(name for name, _ in failures)
        warn(DataWarning(f"The tests with {where} are missing. {failures[0][1]}"))
    table = keys.iloc[firsts].reset_index(drop=True)
    columns = ["measure", "statistic", "df_num", "df_denom", "pvalue"]
    return table.assign(**pd.DataFrame(rows, columns=columns))


def _test(
    estimates: Estimates, family: Array, cells: Array, is_whole: bool
) -> ContrastResults:
    """Test some ``cells`` : (n_values, n_compared) of a family of measures."""
    if not is_whole:
        return wald_test(estimates, _restrictions(estimates, cells), True)
    # A category without rows says nothing, and the others fix the last share.
    has_rows = (np.abs(estimates._values) + estimates._errors > 0)[cells].any(axis=1)
    matrix = _restrictions(estimates, cells[has_rows][:-1])
    return wald_test(estimates, matrix, True, _added_rows(estimates, family[has_rows]))


def _added_rows(estimates: Estimates, categories: Array) -> sparse.csr_array | None:
    """Add one row to each category in each domain (Agresti and Caffo).

    A rare category is often empty in a small domain, which then shows no variance.
    Return the part of each added row in the estimates: (n_estimates, n_added).
    """
    recipe = estimates._recipe
    if recipe.base is not None:
        return None
    curves = [each for i in categories if (each := recipe.curves[i])]
    shares = np.nan_to_num([each.values for each in curves])
    count, n_domains = shares.shape
    rows = np.nan_to_num([each.sizes for each in curves]).mean(axis=0) + count
    parts = (np.eye(count)[..., None] - shares) / rows
    added, category, domain = np.indices(parts.shape).reshape(3, -1)
    places = categories[category] * n_domains + domain, added * n_domains + domain
    shape = recipe.top.shape[1], shares.size
    return recipe.top @ sparse.csr_array((parts.ravel(), places), shape)


def _restrictions(estimates: Estimates, cells: Array) -> Array:
    """Restrict ``cells`` : (n_values, n_compared) to 0 or, if several, to be equal."""
    is_compared = cells.shape[1] > 1
    if is_compared:
        cells = cells[:, estimates._is_known[cells].any(axis=0)]
    used = cells[:, int(is_compared) :]
    if not used.size:
        raise InputError(
            "There are too few estimates that vary for a joint test. Merge groups or "
            "categories that have no rows."
        )
    matrix = np.zeros((used.size, len(estimates._values)))
    matrix[np.arange(used.size), used.ravel()] = 1.0
    if is_compared:
        matrix[np.arange(used.size), cells[:, 0].repeat(used.shape[1])] = -1.0
    return matrix
