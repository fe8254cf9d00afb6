"""The studentised test of a quantile, in a form that needs no quantile.

It compares the two occasions' shares G_k below their pooled quantile:

    z = (G_before - G_after) / error of sum_c (u_c,before r_after - u_c,after r_before).

u_ck is cluster c's part of the error of G_k. r_k is the density of occasion k there
over the pooled one, which carries the error of the pooled quantile. Each row's part
in a share and in a density depends on its pooled rank, which no permutation changes.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from drmperm._utils.typing import Array
from drmperm.core._el_ratio import check_not_extreme
from drmperm.measures._ties import Heap
from drmperm.statistics._base import Caveat, Compute, Tie, check_level_count
from drmperm.statistics._comparison import Batch, Comparison
from drmperm.statistics._point_mass import (
    only_shares_differ,
    point_mass,
    shares_and_errors,
)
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


class QuantileScore(Studentised):
    """The test of a quantile, at the test's levels or at one of its own."""

    name = "quantile"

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
        mass = point_mass(comparison, level)
        if not mass.strength:
            return Caveat()
        counted = _side_of_tie(comparison, mass, level)
        before, after = by_sorting(comparison, comparison.is_after, np.r_[level])[:, 0]
        if not only_shares_differ(comparison, level, mass, counted, before == after):
            return Caveat()
        included = bool(comparison.y[counted][-1] == mass.value)
        shares = shares_and_errors(comparison, counted)[0]
        return Caveat(Tie(mass.value, included, *shares.tolist()))


def _side_of_tie(comparison: Comparison, mass: Heap, level: float) -> Array:
    """Mark the rows up to a tie; only those below it if the level is at that edge."""
    y = comparison.y
    at_lower_edge = level - mass.below < min(mass.error, mass.up_to - level)
    if mass.value == y[-1] or (at_lower_edge and mass.value > y[0]):
        return y < mass.value
    return y <= mass.value


def _row_parts(
    comparison: Comparison, scores: Array, level: float
) -> tuple[Array, Array]:
    """Return each row's part in the share below the quantile, and in the density."""
    mass = point_mass(comparison, level)
    if (
        mass.strength == 1
    ):  # The kernel would weigh the tie by its middle, even negatively.
        return _side_of_tie(comparison, mass, level) * 1.0, np.ones(len(scores))
    distance = ndtri(level) - scores
    distance *= len(scores) ** (1 / 3)
    v = distance / _SMOOTHING
    # A kernel of the fourth order, whose bias does not follow the density's slope.
    below = ndtr(v) + v * np.exp(-(v**2) / 2) / np.sqrt(8 * np.pi)
    return below, np.exp(-((distance / _DENSITY_WIDTH) ** 2) / 2)


def _at_level(
    comparison: Comparison, scores: Array, level: float
) -> Callable[[Array], Array]:
    check_not_extreme(len(scores), level)
    w = comparison.weights
    below, height = _row_parts(comparison, scores, level)
    columns = [below - level, height / np.average(height, weights=w)]
    sums = block_sums(comparison, np.column_stack(columns), n_others=1)

    def compute(swapped: Array) -> Array:
        arranged = sums.arranged(swapped)
        shares = arranged.means[:, 0]
        others_density = arranged.means[::-1, 1:]
        return studentise(shares[0] - shares[1], arranged.variance(others_density), 1.0)

    return compute
