"""Changes, trends and gaps between groups, from the estimates of levels."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import combined
from drmperm._utils.checks import check_estimates, is_label, unknown
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array, Label
from drmperm.data._labels import show
from drmperm.data._occasions import Occasions
from drmperm.estimates._axes import Axes
from drmperm.estimates._contrast import (
    AnyContrast,
    Change,
    Slope,
    find_groups,
)
from drmperm.exceptions import (
    DataWarning,
    InputError,
    UnknownNameError,
)
from drmperm.reporting._format import left_out, some

if TYPE_CHECKING:
    from drmperm.estimates._results import Estimates

# A base below this share of the largest estimate or error is 0 but for rounding.
_ZERO = 1e-12


def _over_time(estimates: Estimates, weights: Array) -> sparse.csr_array:
    """Return the matrix that applies ``weights`` to each measure's and group's levels.

    ``weights`` is (n_contrasts, n_occasions).
    """
    n_measures, n_groups, _ = estimates._axes.shape
    count = n_measures * n_groups * len(weights)
    check_estimates(count, "Measures, groups and pairs", "Ask for fewer pairs.")
    identity = sparse.identity(n_measures * n_groups)
    return sparse.csr_array(sparse.kron(identity, sparse.csr_array(weights)))


def occasions_of(estimates: Estimates, method: str) -> Occasions:
    """Return the occasions of levels, of which there must be several to compare."""
    if estimates._axes.contrasts:
        what = f"{estimates._axes.contrasts[0].words.noun}s"
        raise InputError(
            f"These estimates are {what} already, so they have no occasions for "
            f"{method}(). Call it on the estimates that they came from."
        )
    if len(estimates._axes.occasions) < 2:
        raise estimates._axes.occasions.too_few()
    return estimates._axes.occasions


def _noted(estimates: Estimates, *notes: Note) -> Estimates:
    return estimates._with(notes=[*estimates._notes, *notes])


def contrasted(estimates: Estimates, contrasts: Sequence[AnyContrast]) -> Estimates:
    """Return these contrasts of each measure's and group's levels."""
    count = len(estimates._axes.occasions)
    factors = np.array([contrast.factors(count) for contrast in contrasts])
    changes = [each for each in contrasts if isinstance(each, Change)]
    if changes and changes[0].relative:
        before = np.zeros(factors.shape)
        for row, change in zip(before, changes, strict=True):
            row[list(change.before)] = 1 / len(change.before)
        earlier, later = (_over_time(estimates, x) for x in (before, before + factors))
        return _relative(estimates, earlier, later, contrasts=contrasts)
    jacobian = _over_time(estimates, factors)
    negative = _still_negative(estimates, jacobian)
    return estimates._mapped(jacobian, contrasts=contrasts, negative=negative)


def _relative(
    estimates: Estimates,
    earlier: sparse.csr_array,
    later: sparse.csr_array,
    **axes: Any,
) -> Estimates:
    """Return (later @ x - earlier @ x) / |earlier @ x| for the estimates x.

    The covariance is the delta method's. ``axes`` are the fields of ``Axes`` that
    change. A ratio with a base of 0 is missing, and refused if all are such.
    """
    if estimates._axes.is_relative:
        raise InputError(
            "These estimates are relative already, and a ratio of two such fractions "
            "is hard to read. Use relative=False for their difference."
        )
    base = estimates._mapped(earlier, **axes)
    what = "change" if "contrasts" in axes else "gap"
    size = np.abs(base._values)
    sizes = np.abs(estimates._values) + np.nan_to_num(estimates._errors)
    zero = size <= _ZERO * (abs(later - earlier) @ sizes)
    if zero.any():
        message = (
            f"{some(np.array(base._names)[zero])} would be a relative {what} from "
            "zero, which has no value. Use relative=False."
        )
        if zero[base._is_known].all():
            raise InputError(message)
        size[zero] = np.nan
    values = combined(later - earlier, estimates._values) / size
    ratios = later @ estimates._values / np.copysign(size, base._values)
    jacobian = (later - earlier.multiply(ratios[:, None])).multiply(1 / size[:, None])
    negative = np.flatnonzero(base._values < 0).tolist()
    recipe = estimates._recipe.then(later - earlier, earlier)
    relative = estimates._mapped(jacobian, values, recipe, negative=negative, **axes)
    if zero.any():
        relative = _noted(relative, Note(message, DataWarning))
    return relative


def trend(estimates: Estimates) -> Estimates:
    """Return the least-squares slope over time, with each occasion counted once."""
    occasions = occasions_of(estimates, "trend")
    # An occasion without any estimate would leave no trend at all.
    used = estimates._is_known.reshape(-1, len(occasions)).any(axis=0)
    used |= used.sum() < 2
    slopes = contrasted(estimates, [Slope.through(occasions, used)])
    return _leaving_out(slopes, list(compress(occasions.names, ~used)))


def _leaving_out(estimates: Estimates, places: list[str]) -> Estimates:
    return _noted(estimates, Note(left_out(places))) if places else estimates


def _still_negative(estimates: Estimates, jacobian: sparse.csr_array) -> list[int]:
    """Return the places of the new estimates that use one with a negative base."""
    marked = np.isin(np.arange(len(estimates._values)), estimates._axes.negative)
    return np.flatnonzero(abs(jacobian) @ marked).tolist()


def between(
    estimates: Estimates, a: Any, b: Any, relative: bool = False, key: Label = None
) -> Estimates:
    """Return group b less group a; with a ``key``, within groups of the other keys."""
    axes = estimates._axes
    if axes.groups is None or axes.is_gap:
        raise InputError(
            "These estimates have no groups to compare. Use drmperm.estimate(..., "
            "by=...), and call between() once."
        )
    if key is None:
        _check_whole_groups(axes, a, b)
    keys, compared, others = _split_groups(axes, key)
    distinct = list(dict.fromkeys(compared))
    first, second = (distinct[g] for g in find_groups(distinct, key or axes.by, a, b))
    place = {pair: g for g, pair in enumerate(zip(others, compared, strict=True))}
    within = [x for x in dict.fromkeys(others) if {(x, first), (x, second)} <= {*place}]
    if not within:
        raise InputError(
            f"No group of {keys!r} has both {show(first)} and {show(second)}. Compare "
            "two whole groups, without key=."
        )
    earlier, later = (
        _of_groups(axes, [place[x, side] for x in within]) for side in (first, second)
    )
    name = _gap_name(show(first), show(second), relative, earlier @ estimates._values)
    new_axes: dict[str, Any] = {"groups": [name], "is_gap": True}
    if keys:
        new_axes |= {"groups": within, "by": keys, "gap": name}
    if relative:
        new_axes["relative_gap"] = "contrasts" if axes.contrasts else "levels"
        gaps = _relative(estimates, earlier, later, **new_axes)
    else:
        negative = _still_negative(estimates, later - earlier)
        gaps = estimates._mapped(later - earlier, negative=negative, **new_axes)
    return _leaving_out(gaps, [f"{keys} {show(x)}" for x in others if x not in within])


def _key_names(axes: Axes) -> list[str]:
    """Name the columns of ``by=``."""
    groups: list[Any] = list(axes.groups or ())
    parts = list(axes.keys) or str(axes.by).split(", ")  # A vector may hold tuples.
    has_parts = all(isinstance(g, tuple) and len(g) == len(parts) for g in groups)
    return parts if has_parts else [str(axes.by)]


def _check_whole_groups(axes: Axes, a: Any, b: Any) -> None:
    """Refuse a and b if they label one of several columns of ``by=``, not groups."""
    if len(names := _key_names(axes)) == 1 or not (is_label(a) and is_label(b)):
        return
    for name, labels in zip(names, zip(*axes.groups or (), strict=True), strict=True):
        if a in labels and b in labels:
            raise UnknownNameError(
                f"{a!r} and {b!r} are not whole groups of {axes.by!r}. For that gap "
                f"within each group of the other keys, add key={name!r}."
            )


def _split_groups(axes: Axes, key: Label) -> tuple[str, list[Label], list[Label]]:
    """Split the groups' labels into the column ``key`` of ``by=`` and the others.

    Return the other columns' joint name, each group's label in ``key``, and its labels
    in the others. With no key or one column, the whole label counts as the key's.
    """
    groups: list[Any] = list(axes.groups or ())
    names = _key_names(axes)
    if key is not None and str(key) not in names:
        raise unknown("key of by=:", key, names)
    if key is None or len(names) == 1:
        return "", groups, [None] * len(groups)
    k = names.index(str(key))
    others = [group[:k] + group[k + 1 :] for group in groups]
    return (
        ", ".join(names[:k] + names[k + 1 :]),
        [group[k] for group in groups],
        [labels if len(labels) > 1 else labels[0] for labels in others],
    )


def _of_groups(axes: Axes, codes: list[int]) -> sparse.csr_array:
    """Return the matrix that picks some groups' estimates."""
    places = np.arange(np.prod(axes.shape)).reshape(axes.shape)
    return sparse.csr_array(sparse.identity(places.size))[places[:, codes].ravel()]


def _gap_name(a: str, b: str, relative: bool, base: Array) -> str:
    if not relative:
        return f"{b} - {a}"
    return f"({b} - {a}) / |{a}|" if (base < 0).any() else f"{b} / {a} - 1"
