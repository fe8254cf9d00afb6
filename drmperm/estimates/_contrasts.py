"""Changes, trends and gaps between groups."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import combined
from drmperm._utils.checks import check_cells, is_label, unknown
from drmperm._utils.typing import Array
from drmperm.data._labels import canonical, show
from drmperm.data._occasions import is_list
from drmperm.data._time import as_date
from drmperm.estimates._grid import Grid
from drmperm.exceptions import (
    DataWarning,
    InputError,
    SmallSampleWarning,
)
from drmperm.reporting._format import some

# The delta method needs the base of a relative change so many errors from 0.
_CLEAR_OF_ZERO = 4.0
# A base below this share of the largest estimate or error is 0 but for rounding.
_ZERO = 1e-12

# For each change, the codes of the occasions before and of those after.
Periods = list[list[list[int]]]


def _over_time(grid: Grid, weights: Array) -> sparse.csr_array:
    """Apply ``weights`` : (n, n_occasions) to each measure and group."""
    n_measures, n_groups, _ = grid.axes.shape
    count = n_measures * n_groups * len(weights)
    check_cells(4 * count**2, "The covariance of these changes", "Ask for fewer pairs.")
    identity = sparse.identity(n_measures * n_groups)
    return sparse.csr_array(sparse.kron(identity, sparse.csr_array(weights)))


def _check_levels(grid: Grid, method: str) -> None:
    if grid.axes.kind != "level":
        what = "trends" if grid.axes.kind == "trend" else "changes"
        raise InputError(
            f"These estimates are {what} already, so they have no occasions for "
            f"{method}(). Call it on the estimates that they came from."
        )
    if len(grid.axes.occasions) < 2:
        raise grid.axes.occasions.too_few()


def _noted(grid: Grid, warning: Warning) -> Grid:
    warnings = [*grid.warnings, warning]
    return replace(grid, notes=[*grid.notes, str(warning)], warnings=warnings)


def read_periods(
    grid: Grid, occasions: Any, before: Any, after: Any, lag: Any
) -> Periods:
    """Return what the arguments of ``Estimates.change`` ask for."""
    _check_levels(grid, "change")
    known = grid.axes.occasions
    if lag is not None and any(x is not None for x in (occasions, before, after)):
        raise InputError("Give change() either lag= or the occasions, not both.")
    if lag is not None:
        return [[[a], [b]] for a, b in known.lagged(lag)]
    if before is None and after is None:
        return [[[int(a)], [int(b)]] for a, b in known.pairs(occasions)]
    if before is None or after is None or occasions is not None:
        raise InputError("Give change() both before= and after=, or else occasions.")
    first, second = (
        known.sequence(side if is_list(side) and known.is_group(side) else [side])
        for side in (before, after)
    )
    if shared := set(first) & set(second):
        raise InputError(
            f"{known.names[min(shared)]} is in both before= and after=. Name each "
            "occasion once."
        )
    return [[first, second]]


def change(grid: Grid, periods: Periods, relative: bool) -> Grid:
    """Return after minus before or, if relative, that over the size of before."""
    unit = np.eye(len(grid.axes.occasions))
    averages = np.array(
        [[unit[codes].mean(axis=0) for codes in pair] for pair in periods]
    )
    earlier, later = (_over_time(grid, averages[:, side]) for side in (0, 1))
    if not relative:
        return grid.mapped(later - earlier, kind="change", times=periods)

    base = grid.mapped(earlier, kind="relative", times=periods)
    size = np.abs(base.values)
    sizes = np.abs(grid.values) + np.nan_to_num(grid.errors)
    zero = size <= _ZERO * (abs(later - earlier) @ sizes)
    if zero.any():
        message = (
            f"{some(np.array(base.names)[zero])} would be a relative change from zero, "
            "which has no value. Use relative=False."
        )
        if zero[base.is_known].all():
            raise InputError(message)
        size[zero] = np.nan
    values = combined(later - earlier, grid.values) / size
    ratios = later @ grid.values / np.copysign(size, base.values)
    jacobian = (later - earlier.multiply(ratios[:, None])).multiply(1 / size[:, None])
    negative = np.flatnonzero(base.values < 0).tolist()
    found = grid.mapped(
        jacobian, values, kind="relative", times=periods, negative=negative
    )
    if grid.recipe:
        found = replace(found, recipe=grid.recipe.then(later - earlier, earlier))
    if zero.any():
        found = _noted(found, DataWarning(message))
    if (near := size < _CLEAR_OF_ZERO * base.errors).any():
        return _noted(
            found,
            SmallSampleWarning(
                f"The base of {base.axes.names()[near.argmax()]} is within "
                f"{_CLEAR_OF_ZERO:g} standard errors of zero, so its interval cannot "
                "be trusted. Use relative=False."
            ),
        )
    return found


def trend(grid: Grid) -> Grid:
    """Return the least-squares slope over time, with each occasion counted once."""
    _check_levels(grid, "trend")
    occasions = grid.axes.occasions
    # An occasion without any estimate would leave no trend at all.
    used = grid.is_known.reshape(-1, len(occasions)).any(axis=0)
    used |= used.sum() < 2
    weights, unit, doubts = occasions.slope(used)
    if not used.all():
        left_out = some(np.array(occasions.names)[~used], ", ")
        doubts.append(f"The trend leaves out {left_out}, where there are no estimates.")
    span = np.flatnonzero(used).tolist()
    found = grid.mapped(
        _over_time(grid, weights[None]), kind="trend", times=[unit], span=span
    )
    for doubt in doubts:
        found = _noted(found, DataWarning(doubt))
    return found


def between(grid: Grid, a: Any, b: Any) -> Grid:
    """Return group b minus group a."""
    axes = grid.axes
    if axes.groups is None or axes.is_gap:
        raise InputError(
            "These estimates have no groups to compare. Use drmperm.estimate(..., "
            "by=...), and call between() once."
        )
    first, second = find_groups(list(axes.groups), axes.by, a, b)
    n_measures, n_groups, n_times = axes.shape
    gap = sparse.csr_array(([-1.0, 1.0], ([0, 0], [first, second])), (1, n_groups))
    jacobian = sparse.kron(
        sparse.kron(sparse.identity(n_measures), gap), sparse.identity(n_times)
    )
    label = f"{show(axes.groups[second])} - {show(axes.groups[first])}"
    marked = np.isin(np.arange(len(grid.values)), axes.negative)
    negative = np.flatnonzero(abs(jacobian) @ marked).tolist()
    return grid.mapped(jacobian, groups=[label], is_gap=True, negative=negative)


def find_groups(groups: list[Any], by: Any, a: Any, b: Any) -> tuple[int, int]:
    """Return the codes of two different groups."""
    first, second = (_find(groups, label, by) for label in (a, b))
    if first == second:
        raise InputError(f"between needs two different groups, not {a!r} twice.")
    return first, second


def _find(groups: list[Any], label: Any, by: Any) -> int:
    if is_label(label):
        for spelled in (canonical(label), as_date(canonical(label))):
            if spelled in groups:
                return groups.index(spelled)
    raise unknown(f"group in {by!r}:", label, groups)
