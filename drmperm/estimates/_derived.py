"""Estimates of contrasts, from the estimates of levels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import combined
from drmperm._utils.checks import check_cells
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.data._occasions import Occasions
from drmperm.estimates._contrast import (
    AnyContrast,
    Change,
    Slope,
    find_groups,
    group_label,
    over_groups,
)
from drmperm.estimates._data import EstimatesData
from drmperm.estimates._rounding import rounding_notes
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
_USUAL_ALPHA = 0.05


def _over_time(data: EstimatesData, weights: Array) -> sparse.csr_array:
    """Apply ``weights`` : (n, n_occasions) to each measure and group."""
    n_measures, n_groups, _ = data.axes.shape
    count = n_measures * n_groups * len(weights)
    check_cells(4 * count**2, "The covariance of these changes", "Ask for fewer pairs.")
    identity = sparse.identity(n_measures * n_groups)
    return sparse.csr_array(sparse.kron(identity, sparse.csr_array(weights)))


def occasions_of(data: EstimatesData, method: str) -> Occasions:
    """Return the occasions of levels, of which there must be several to compare."""
    if data.axes.contrasts:
        what = f"{data.axes.contrasts[0].words.noun}s"
        raise InputError(
            f"These estimates are {what} already, so they have no occasions for "
            f"{method}(). Call it on the estimates that they came from."
        )
    if len(data.axes.occasions) < 2:
        raise data.axes.occasions.too_few()
    return data.axes.occasions


def _noted(data: EstimatesData, *notes: Note) -> EstimatesData:
    return replace(data, notes=[*data.notes, *notes])


def contrasted(data: EstimatesData, contrasts: Sequence[AnyContrast]) -> EstimatesData:
    """Return these contrasts of each measure's and group's levels."""
    count = len(data.axes.occasions)
    factors = np.array([contrast.factors(count) for contrast in contrasts])
    first = contrasts[0]
    if isinstance(first, Change) and first.relative:
        later, earlier = (_over_time(data, (s * factors).clip(0)) for s in (1, -1))
        found = _relative(data, contrasts, earlier, later)
    else:
        found = data.mapped(_over_time(data, factors), contrasts=contrasts)
    # The errors at a heap's edge add up over many occasions, to a false finding.
    heaped = found.heaped
    is_doubtful = len(first.span) > 2 and heaped is not None and heaped.any()
    if is_doubtful and (found.pvalues[heaped] <= _USUAL_ALPHA).any():
        found = _noted(found, *rounding_notes(found.rounded, misleads=True))
    return _noted(found, *first.notes)


def _relative(
    data: EstimatesData,
    contrasts: Sequence[AnyContrast],
    earlier: sparse.csr_array,
    later: sparse.csr_array,
) -> EstimatesData:
    """Return later minus earlier over the size of earlier, by the delta method."""
    base = data.mapped(earlier, contrasts=contrasts)
    size = np.abs(base.values)
    sizes = np.abs(data.values) + np.nan_to_num(data.errors)
    zero = size <= _ZERO * (abs(later - earlier) @ sizes)
    if zero.any():
        message = (
            f"{some(np.array(base.names)[zero])} would be a relative change from zero, "
            "which has no value. Use relative=False."
        )
        if zero[base.is_known].all():
            raise InputError(message)
        size[zero] = np.nan
    values = combined(later - earlier, data.values) / size
    ratios = later @ data.values / np.copysign(size, base.values)
    jacobian = (later - earlier.multiply(ratios[:, None])).multiply(1 / size[:, None])
    negative = np.flatnonzero(base.values < 0).tolist()
    found = data.mapped(jacobian, values, contrasts=contrasts, negative=negative)
    if data.recipe:
        found = replace(found, recipe=data.recipe.then(later - earlier, earlier))
    if zero.any():
        found = _noted(found, Note(message, DataWarning))
    if (near := size < _CLEAR_OF_ZERO * base.errors).any():
        text = (
            f"The base of {base.axes.names()[near.argmax()]} is within "
            f"{_CLEAR_OF_ZERO:g} standard errors of zero, so its interval cannot "
            "be trusted. Use relative=False."
        )
        found = _noted(found, Note(text, SmallSampleWarning))
    return found


def trend(data: EstimatesData) -> EstimatesData:
    """Return the least-squares slope over time, with each occasion counted once."""
    occasions = occasions_of(data, "trend")
    # An occasion without any estimate would leave no trend at all.
    used = data.is_known.reshape(-1, len(occasions)).any(axis=0)
    used |= used.sum() < 2
    found = contrasted(data, [Slope.through(occasions, used)])
    if used.all():
        return found
    left_out = some(np.array(occasions.names)[~used], ", ")
    text = f"The trend leaves out {left_out}, where there are no estimates."
    return _noted(found, Note(text, DataWarning))


def between(data: EstimatesData, a: Any, b: Any) -> EstimatesData:
    """Return group b minus group a."""
    axes = data.axes
    if axes.groups is None or axes.is_gap:
        raise InputError(
            "These estimates have no groups to compare. Use drmperm.estimate(..., "
            "by=...), and call between() once."
        )
    codes = find_groups(axes.groups, axes.by, a, b)
    n_measures, n_groups, n_times = axes.shape
    gap = sparse.csr_array((over_groups(codes), ([0, 0], codes)), (1, n_groups))
    jacobian = sparse.kron(
        sparse.kron(sparse.identity(n_measures), gap), sparse.identity(n_times)
    )
    label = group_label(axes.groups, codes)
    marked = np.isin(np.arange(len(data.values)), axes.negative)
    negative = np.flatnonzero(abs(jacobian) @ marked).tolist()
    return data.mapped(jacobian, groups=[label], is_gap=True, negative=negative)
