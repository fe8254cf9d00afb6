"""Tests of restrictions on estimates, and joint tests of a measure's values.

They agree with the estimates' summaries.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from drmperm._utils.checks import check_joint, warn
from drmperm._utils.typing import Array
from drmperm.design._degrees import Satterthwaite, critical_values
from drmperm.estimates import _wald as wald
from drmperm.estimates._hypothesis import NO_CHANGE
from drmperm.estimates._intervals import Method, Recovered, Wald
from drmperm.estimates._mover import Joined, Sum, correlation_of
from drmperm.estimates._summary import key_columns
from drmperm.exceptions import DataWarning, InputError
from drmperm.reporting._contrast import ALPHAS, ContrastResults
from drmperm.reporting._format import some

if TYPE_CHECKING:
    from drmperm.estimates._results import Estimates


class _Restrictions:
    """The combinations ``matrix @`` some estimates, with their limits and tests.

    ``found`` holds them as ``Estimates``, each divided by its ``scale``: the factor of
    a row that uses one estimate, and otherwise 1.
    """

    def __init__(
        self,
        estimates: Estimates,
        matrix: Array,
        use_t: bool = True,
    ) -> None:
        if (used := matrix.any(axis=0) & ~estimates._has_error).any():
            raise InputError(
                f"The restriction uses {estimates._names[used.argmax()]}, which "
                "is missing or has no error. Leave it out, or merge its group with "
                "another."
            )
        # A multiple of one estimate has that estimate's own limits.
        is_single = np.count_nonzero(matrix, axis=1) == 1
        self.scale = np.where(is_single, matrix.sum(axis=1), 1.0)
        combinations = estimates._mapped(matrix / self.scale[:, None])
        if estimates._skewness is not None:
            skewness = (matrix != 0) @ np.nan_to_num(estimates._skewness)
            combinations = combinations._with(skewness=is_single * skewness)
        self.found = (
            combinations if use_t else combinations._with(degrees=Satterthwaite(None))
        )
        self.values = self.scale * combinations._values
        self._data = estimates
        self._matrix = matrix

    @cached_property
    def _methods(self) -> list[tuple[Array, Method]]:
        """Each way to find limits, with the places of its restrictions.

        A restriction that joins measures, not all with Wald's limits, has MOVER's
        limits for the sum of each measure's part.
        """
        recipe, combinations = self._data._recipe, self.found
        uses = (self._matrix != 0) @ (
            recipe.measures[:, None] == np.arange(len(recipe.curves))
        )
        is_mixed = (
            (uses.sum(axis=1) > 1) & (uses @ ~recipe.are_wald) & combinations._has_error
        )
        methods = list(
            combinations._with(
                values=np.where(is_mixed, np.nan, combinations._values)
            )._methods(NO_CHANGE)
        )
        for row in np.flatnonzero(is_mixed):
            used = np.flatnonzero(uses[row])
            parts = self._data._mapped(
                self._matrix[row] * (recipe.measures == used[:, None])
            )
            terms = [parts._limits_of(np.array([i])) for i in range(len(used))]
            joined = Joined(terms, correlation_of(parts._covariance))
            total = Sum(joined, sparse.csr_array(np.ones((1, len(used)))))
            methods.append(
                (np.array([row]), Recovered(total, combinations._df[[row]], False))
            )
        return methods

    @property
    def is_wald(self) -> bool:
        """Whether all limits are so many standard errors from their estimates."""
        (_, wald), *others = self._methods
        return (
            not others
            and isinstance(wald, Wald)
            and not wald.skewness.any()
            and bool(wald.errors.all())
        )

    def t_values(self, null: Array) -> Array:
        """Return signed t values whose p-values agree with the restrictions' limits."""
        combinations, null = self.found, null / self.scale
        t = np.full(len(null), np.nan)
        for rows, method in self._methods:
            if isinstance(method, Wald):
                t[rows] = method.t_values(null[rows])
            else:
                pvalues = 2 * method.tails(null[rows]).min(axis=0)
                t[rows] = critical_values(
                    pvalues.clip(1e-300, 1), combinations._df[rows]
                )
        return np.copysign(t, (combinations._values - null) * self.scale)

    def limits(self) -> Array:
        """Return the limits at each of ``ALPHAS``: (len(ALPHAS), n, 2)."""
        limits = np.full((len(ALPHAS), len(self.values), 2), np.nan)
        for rows, method in self._methods:
            limits[:, rows] = [method.limits(alpha / 2) for alpha in ALPHAS]
        limits[limits[..., 0] == limits[..., 1]] = np.nan
        return np.sort(limits * self.scale[:, None], axis=2)


def t_test(estimates: Estimates, r_matrix: Any, use_t: bool) -> ContrastResults:
    """Test each restriction on its own."""
    matrix, null = wald.read_restriction(r_matrix, estimates._names)
    tested = _Restrictions(estimates, matrix, use_t)
    errors = np.abs(tested.scale) * tested.found._errors
    results = wald.t_test(
        tested.values, tested.t_values(null), errors, tested.found._df
    )
    if not tested.is_wald:
        results.limits = tested.limits()
    return results


def wald_test(
    estimates: Estimates,
    r_matrix: Any,
    use_f: bool | None,
    added: sparse.csr_array | None = None,
) -> ContrastResults:
    """Test the restrictions jointly. One alone has the p-value of ``t_test``.

    ``added`` : (n_estimates, n_added) is how far each of Agresti and Caffo's added rows
    moves the estimates. Those moves, and their squares, join the estimates and their
    covariance.
    """
    matrix, null = wald.read_restriction(r_matrix, estimates._names)
    check_joint(len(matrix), "This test", "Test fewer at once.")
    wald.check_independent(matrix)
    tested = _Restrictions(estimates, matrix, use_f is not False)
    combinations = tested.found
    df = estimates._degrees.joint(combinations._variances)
    covariance = combinations._covariance * np.outer(tested.scale, tested.scale)
    misses = tested.values - null
    if len(matrix) == 1:
        misses, covariance = tested.t_values(null), np.ones((1, 1))
    elif combinations._heaped.any():  # There a standard error has no meaning.
        misses = tested.t_values(null) * np.sqrt(np.diag(covariance))
    elif added is not None:
        parts = matrix @ added
        misses, covariance = misses + parts.sum(axis=1), covariance + parts @ parts.T
    return wald.wald_test(misses, covariance, df, use_f)


# --------------------------------------------------------------------------------------
# One Wald test for all the values of a measure, as for a set of shares.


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
                numbers = test.statistic, test.df_num, test.df_denom, test.pvalue
                rows.append([name, *map(float, numbers)])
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
    """Test that a family's estimates are 0 or, if several are compared, equal.

    ``family`` has the measures' places, and ``cells`` : (n_values, n_compared) the
    estimates'. ``is_whole`` is whether the values are shares that add up to 1.
    """
    if not is_whole:
        return wald_test(estimates, _restrictions(estimates, cells), True)
    # A category without rows says nothing, and the others fix the last share.
    has_rows = (np.abs(estimates._values) + estimates._errors > 0)[cells].any(axis=1)
    matrix = _restrictions(estimates, cells[has_rows][:-1])
    return wald_test(estimates, matrix, True, _added_rows(estimates, family[has_rows]))


def _added_rows(estimates: Estimates, categories: Array) -> sparse.csr_array | None:
    """Add one row to each category in each domain (Agresti and Caffo 2000).

    A rare category is often empty in a small domain, which then shows no variance. A
    row of category a moves the share p_c by (1[a = c] - p_c) / (n + C), for C
    categories and the effective size n. Return what each row so moves the estimates by,
    (n_estimates, n_added), or None for relative estimates.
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
