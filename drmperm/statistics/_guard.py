"""The guard of a p-value, wherever ``estimate`` knows more than the permutations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from drmperm._utils.arrays import kish_size
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.data._groups import Groups
from drmperm.data._panel import Panel
from drmperm.data._sample import cumulative_share
from drmperm.design._clusters import by_waves
from drmperm.estimates._changes import between, contrasted
from drmperm.estimates._contrast import AnyContrast
from drmperm.estimates._estimate import from_rows
from drmperm.estimates._hypothesis import Hypothesis
from drmperm.estimates._results import Estimates, no_width_note
from drmperm.exceptions import DataWarning, InputError
from drmperm.measures._definition import Definition
from drmperm.measures._rounding import strength_near, top_code, top_code_note
from drmperm.statistics._comparison import Comparison

_LEAST_TAIL = 1e-300


class Guard(NamedTuple):
    """The ``levels`` that ``estimate`` gives, whose test bounds a permutation p-value.

    A one-sided p-value must be at least ``strength`` times that of ``estimate``. Near a
    heap the strength is the heap's, since z needs a density and ``estimate`` does not.
    It is 1 where the blocks misjudge the error (replicates, a period's waves, a
    function of the frame), and for the margins of a share or a rare count.

    A Guard only computes these bounds. ``Studentised.guarded`` decides whether a test
    needs one and records its bounds; ``Outcome.with_floors`` makes them the p-value's
    floor.
    """

    strength: float
    levels: Estimates

    def tested(
        self, contrast: AnyContrast, value: float = 0.0
    ) -> tuple[float, tuple[float, ...]]:
        """Test the null ``value`` of a contrast as ``estimate`` does.

        Return the signed t that has the p-value of ``estimate``, and the least p-values
        for "less" and for "greater": ``strength`` times the one-sided ones. All are NaN
        if ``estimate`` has no test.
        """
        try:
            estimates = contrasted(self.levels, [replace(contrast, groups=())])
        except InputError:  # It is relative to 0.
            return np.nan, (np.nan, np.nan)
        if len(contrast.groups) == 2:
            first, second = estimates._axes.groups or ()
            estimates = between(estimates, first, second)
        tail = estimates._pvalues_of(Hypothesis(value))[0] / 2
        t = float(special.stdtrit(estimates._df[0], np.maximum(tail, _LEAST_TAIL)))
        tails = tuple(float(self.strength * p) for p in (tail, 1 - tail))
        return (t, tails) if estimates._values[0] < value else (-t, tails[::-1])

    def obstacle(self, subject: str, places: Sequence[str]) -> Note:
        """Say why ``estimate`` cannot test a measure in the cells named ``places``."""
        levels, (curves,) = self.levels, self.levels._recipe.curves
        known = np.flatnonzero(levels._is_known)
        if not (curves and curves.table and levels._has_error.sum() == len(places)):
            return no_error(subject)
        if curves.at_top_code[known].any() and len(known) == len(places):
            cells = zip(
                places, curves.values[known], curves.at_top_code[known], strict=True
            )
            return top_code_note(
                subject, {name: x for name, x, is_bound in cells if is_bound}
            )
        return no_width_note(f"the {subject}", is_heaped=True)


def no_error(subject: str) -> Note:
    """Say that a test has no standard error to go by."""
    return Note(
        f"The {subject} has no standard error there, as when no row changed, its base "
        "is 0, or an occasion lacks rows or replicates.",
        DataWarning,
    )


def design_knows_more(panel: Panel, measure: Definition) -> bool:
    """Return whether the blocks that are permuted misjudge a measure's error.

    A rotation fixes how many clusters are seen on only some of a period's waves. That
    matters for a total, and within strata for any measure. A function of the frame has
    only pseudo-values.
    """
    has_strata = panel._about.strata is not None
    of_waves = measure.is_total or (has_strata and by_waves(panel))
    by_rotation = panel._waves is not None and of_waves
    return bool(panel._replicates) or by_rotation or measure.is_of_frame


def full_guard(comparison: Comparison, measure: Definition) -> Guard | None:
    """Return a ``Guard`` of strength 1; None if ``estimate`` refuses these data."""
    try:
        return Guard(1.0, _estimated(comparison, measure))
    except InputError:
        return None


def guard_of(comparison: Comparison, measure: Definition) -> Guard | None:
    """Return the ``Guard`` for heaps near a measure's quantiles; None without a heap.

    There is none either if a cell has only one cluster.
    """
    strength = _greatest_strength(comparison, measure) if measure.levels else 0.0
    if not strength or not all(
        np.ptp(comparison._cluster[rows]) for rows in comparison._cells.values()
    ):
        return None
    return Guard(strength, _estimated(comparison, measure))


def _greatest_strength(comparison: Comparison, measure: Definition) -> float:
    """Return the strength, 0 to 1, of the greatest heap near any cell's quantile."""
    source = (comparison._whole if measure.is_shared else None) or comparison
    y, weights = source.y, source._weights
    if np.diff(y).all():
        return 0.0
    codes = np.repeat(source._contrast.groups or 0, source._n_occasions)
    return max(
        _strength(y[rows], weights[rows], measure.of_group(code))
        for code, rows in zip(codes.tolist(), source._cells.values(), strict=True)
    )


def _estimated(comparison: Comparison, measure: Definition) -> Estimates:
    """Estimate each group under test as a domain of the whole panel."""
    panel = comparison._panel
    codes = np.full(panel._sample.nobs, -1)
    for code, group in enumerate(comparison._group_rows):
        codes[group.rows] = code
    spec, span = comparison._spec, comparison._scheme.span
    labels = [spec.groups.labels[g] for g in comparison._contrast.groups if spec.groups]
    groups = Groups("group", labels or [None], codes, [])
    levels = from_rows(
        panel, {"": measure}, groups, spec.composition, spec.composite, span
    )
    return levels._thinned()


def _strength(y: Array, weights: Array, measure: Definition) -> float:
    """Return the strength of the greatest heap near a measure's quantiles in one cell.

    ``y`` is ascending. For a share below a line, a heap at the line counts too.
    """
    cdf = cumulative_share(weights)
    size = float(kish_size(weights))
    levels = dict(zip(measure.levels, measure.widths, strict=True))
    if measure.line:
        rate = measure.evaluate(y, weights[:, None] / weights.sum())[0][0]
        levels[float(np.clip(rate, 0.5 / size, 0.5))] = 0.0
    # A width leaves no heap, but a top code still hides what lies beyond it.
    return max(
        strength_near(y, cdf, level, size, top_code(y) if width else -np.inf)
        for level, width in levels.items()
    )
