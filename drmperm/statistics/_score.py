"""The studentised test of a quantile, in a form that needs no quantile.

It compares the two occasions' shares G_k below their pooled quantile:

    z = (G_before - G_after) / error of sum_c (u_c,before r_after - u_c,after r_before).

u_ck is cluster c's part of the error of G_k. r_k is the density of occasion k there
over the pooled one, which carries the error of the pooled quantile. Each row's part
in a share and in a density depends on its pooled rank, which no permutation changes.

In a heap the shares can differ while the quantiles do not. There the statistic gives
way, as the heap's strength grows, to one that looks at the heap's two edges.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from drmperm._utils.typing import Array
from drmperm.core._el_ratio import check_not_extreme
from drmperm.design._degrees import effective_size
from drmperm.measures._quantiles import Quantile
from drmperm.statistics._base import Caveat, Compute, check_level_count
from drmperm.statistics._comparison import Batch, Comparison
from drmperm.statistics._near_heaps import least_tails
from drmperm.statistics._point_mass import point_mass
from drmperm.statistics._quantiles import by_sorting
from drmperm.statistics._studentised import Studentised, block_sums, no_variance
from drmperm.statistics._totals import midranks
from drmperm.statistics._variance import studentise

# The indicator is smoothed over this many times N^(-1/3) normal scores. A wider
# kernel gains power on normal data, but raises false alarms on real ones. Both widths
# were set on real populations.
_SMOOTHING = 1.75
# A density is averaged over this many. It must narrow too: real densities are lumpy,
# and a fixed width of 0.5 raised up to 13% false alarms on them.
_DENSITY_WIDTH = 1.0

_Test = Callable[[Array], Array]  # from swap indicators to z


class QuantileScore(Studentised):
    """The test of a quantile, at the test's levels or at one of its own."""

    name = "quantile"
    meaning = (
        "the fall in the share below the pooled percentile, over its standard error"
    )

    def __init__(self, level: float | None = None) -> None:
        self.own_level = level
        self.by_level = level is None

    def _levels(self, comparison: Comparison) -> Array:
        return comparison.levels if self.own_level is None else np.r_[self.own_level]

    def prepare(self, comparison: Comparison) -> Compute:
        if comparison.y[0] == comparison.y[-1]:
            raise no_variance(comparison, "quantile")
        check_level_count(comparison, len(self._levels(comparison)), 4)
        w = comparison.weights
        scores = ndtri(midranks(comparison.y, w) / w.sum())
        tests = [_at_level(comparison, scores, q) for q in self._levels(comparison)]
        return lambda batch: np.array([test(batch.swapped) for test in tests])

    def estimates(self, comparison: Comparison, observed: Batch) -> Array:
        return by_sorting(comparison, comparison.is_after, self._levels(comparison))

    def caveat(self, comparison: Comparison, observed: Batch, level: float) -> Caveat:
        tails = least_tails(comparison, Quantile(level))
        return Caveat(heap=point_mass(comparison, level).strength, tails=tails)


def _at_level(comparison: Comparison, scores: Array, level: float) -> _Test:
    check_not_extreme(len(scores), level)
    heap = point_mass(comparison, level)
    if not heap.strength:
        return _smooth(comparison, scores, level)
    at_edges = _at_edges(comparison, heap.value, level)
    if heap.strength == 1:
        return at_edges
    smooth = _smooth(comparison, scores, level)
    return lambda swapped: (
        heap.strength * at_edges(swapped) + (1 - heap.strength) * smooth(swapped)
    )


def _smooth(comparison: Comparison, scores: Array, level: float) -> _Test:
    distance = (ndtri(level) - scores) * len(scores) ** (1 / 3)
    v = distance / _SMOOTHING
    # A kernel of the fourth order, whose bias does not follow the density's slope.
    below = ndtr(v) + v * np.exp(-(v**2) / 2) / np.sqrt(8 * np.pi)
    height = np.exp(-((distance / _DENSITY_WIDTH) ** 2) / 2)
    columns = [below - level, height / np.average(height, weights=comparison.weights)]
    sums = block_sums(comparison, np.column_stack(columns), n_others=1)

    def compute(swapped: Array) -> Array:
        arranged = sums.arranged(swapped)
        shares = arranged.means[:, 0]
        others_density = arranged.means[::-1, 1:]
        return studentise(shares[0] - shares[1], arranged.variance(others_density), 1.0)

    return compute


def _at_edges(comparison: Comparison, value: float, level: float) -> _Test:
    """Test that, at an edge of a heap, one CDF has reached the level and one has not.

    Both must hold, so the evidence is the smaller of the two distances from the level.
    """
    w = comparison.weights
    edges = [comparison.y < value, comparison.y <= value]
    edges = [edge for edge in edges if edge.any() and not edge.all()]
    sums = [block_sums(comparison, edge[:, None]) for edge in edges]
    sides = (~comparison.is_after, comparison.is_after)
    rows = np.array([[w[side].sum() ** 2 / (w[side] @ w[side])] for side in sides])

    def compute(swapped: Array) -> Array:
        z = np.zeros(len(swapped))
        for own in sums:
            arranged = own.arranged(swapped)
            shares = arranged.means[:, 0]
            alone = np.eye(2)[:, :, None, None] * np.ones(len(swapped))
            variances = np.array([arranged.variance(side) for side in alone])
            sizes = effective_size(shares, variances, rows)
            before, after = (shares - level) * np.sqrt(sizes / (level * (1 - level)))
            nearer = np.sign(before) * np.minimum(np.abs(before), np.abs(after))
            z = np.where((before * after < 0) & (np.abs(nearer) > np.abs(z)), nearer, z)
        return z

    return compute
