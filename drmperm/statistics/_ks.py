"""The largest gap between the weighted CDFs of two occasions."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import EPS, slices
from drmperm._utils.typing import Array
from drmperm.statistics._base import Builtin, Compute, Observed, Tie
from drmperm.statistics._comparison import Batch, Comparison

# The gaps at so many values and arrangements are held at once.
_GAP_CELLS = 1 << 17


class KolmogorovSmirnov(Builtin):
    """The largest of F_before - F_after, which is positive where after lies higher.

    For "less" it is the smallest, and for "two-sided" the largest in size.
    """

    name = "ks"
    subject = "distribution"
    effects = ()

    def prepare(self, comparison: Comparison) -> Compute:
        alternative = comparison._spec.alternative
        place, before, after = _masses(comparison)
        both = (before + after).cumsum()
        n_movable = len(comparison.swap_chance)
        signed = np.where(comparison.is_after, -1, 1) * comparison.weights
        movable = comparison.cluster < n_movable
        # What the later occasion gains at each value when a cluster is swapped.
        gain = sparse.csr_array(
            (signed[movable], (place[movable], comparison.cluster[movable])),
            (len(both), n_movable),
        )

        def largest(swapped: Array) -> Array:
            later = (gain @ swapped.T.astype(float, order="C")).T + after
            later = later.cumsum(axis=1)
            total = later[:, -1]
            gaps = np.outer(total / both[-1], both)
            gaps -= later
            gaps[:, -1] = 0.0  # Both CDFs end at 1.
            ends = gaps.min(axis=1), gaps.max(axis=1)
            with np.errstate(divide="ignore", invalid="ignore"):
                scale = both[-1] / (total * (both[-1] - total))
            return scale * _for_alternative(*ends, alternative)

        def compute(batch: Batch) -> Array:
            runs = slices(len(batch), max(len(both), n_movable), _GAP_CELLS)
            return np.concatenate([[], *(largest(batch.swapped[run]) for run in runs)])

        return compute

    def tolerance(
        self, comparison: Comparison, observed: Batch, values: Array
    ) -> Array:
        later = np.average(comparison.is_after, weights=comparison.weights)
        return np.full(1, 8 * EPS * len(comparison.y) / (later * (1 - later)))

    def guarded(self, comparison: Comparison, found: Observed) -> Observed:
        alternative = comparison._spec.alternative
        return replace(found, is_size=alternative == "two-sided")

    def described(
        self, comparison: Comparison, observed: Batch, found: Observed
    ) -> Observed:
        place, *masses = _masses(comparison)
        before, after = (mass.cumsum() / mass.cumsum()[-1] for mass in masses)
        gaps = np.abs(before - after) if found.is_size else before - after
        at = np.argmax(np.abs(gaps - found.value) <= found.tolerance)
        value = comparison.y[np.searchsorted(place, at)]
        gap = Tie(float(value), True, float(before[at]), float(after[at]))
        return replace(found, largest_gap=gap)


def _masses(comparison: Comparison) -> tuple[Array, Array, Array]:
    """Return each row's place among the distinct values, and the occasions' weights."""
    y, weights, is_after = comparison.y, comparison.weights, comparison.is_after
    place = np.r_[0, np.cumsum(y[1:] != y[:-1])]
    before = np.bincount(place, weights * ~is_after)
    return place, before, np.bincount(place, weights * is_after)


def _for_alternative(least: Array, greatest: Array, alternative: str) -> Array:
    if alternative == "two-sided":
        return np.maximum(greatest, -least)
    return least if alternative == "less" else greatest
