"""The studentised test of a quantile, in a form that needs no quantile.

It compares the two occasions' shares G_k below their pooled quantile:

    z = (G_before - G_after) / error of sum_c (u_c,before r_after - u_c,after r_before).

u_ck is cluster c's part of the error of G_k. r_k is the density of occasion k there
over the pooled one, which carries the error of the pooled quantile. Each row's part
in a share and in a density depends on its pooled rank, which no permutation changes.

With a width, the shares are those of the spread values, which have no ties. Otherwise,
in a heap the shares can differ while the quantiles do not. There the statistic gives
way, as the heap's strength grows, to one that looks at the heap's two edges.

The shares at one value tell only the sign of a change. A slope, or a difference of two
changes, also needs the sizes, so those contrast the quantiles themselves.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from drmperm._utils.arrays import kish_size
from drmperm._utils.typing import Array
from drmperm.core._el_ratio import check_not_extreme
from drmperm.design._degrees import effective_size
from drmperm.measures._base import Measure, definition_of
from drmperm.measures._definition import Definition
from drmperm.measures._quantile_function import density_levels
from drmperm.measures._quantiles import Quantile
from drmperm.measures._spread import SpreadQuantiles, part_below
from drmperm.reporting._format import exact
from drmperm.statistics._base import Compute, check_level_count, levels_of
from drmperm.statistics._closed_form import BlockSums
from drmperm.statistics._comparison import Comparison, unwrap_comparison
from drmperm.statistics._contrast import studentise
from drmperm.statistics._point_mass import point_mass
from drmperm.statistics._studentised import (
    Studentised,
    check_cells_suffice,
    contrast_of,
    no_variance,
)
from drmperm.statistics._totals import midranks

# The indicator is smoothed over this many times N^(-1/3) normal scores. A wider
# kernel gains power on normal data, but raises the type I error on real ones. Both
# widths were set on real populations.
_SMOOTHING = 1.75
# A density is averaged over this many. It must narrow too: real densities are lumpy,
# and a fixed width of 0.5 gave a type I error of up to 13% on them.
_DENSITY_WIDTH = 1.0

_Test = Callable[[Array], Array]  # from swap indicators to z


class QuantileScore(Studentised):
    """The test of a quantile, at the test's levels or at one of its own."""

    name = "quantile"
    meaning = (
        "a z score that compares the shares below the pooled percentile, and is "
        "positive for a rise"
    )

    def __init__(
        self, measure: Measure | None = None, definition: Definition | None = None
    ) -> None:
        self.measure = measure
        self.by_level = definition is None
        self._at_level: dict[float, Definition] = {}
        if definition and definition.level:
            self.own_level = definition.level
            self.response = definition.response
            self.effects = self.effects if self.response is None else ()
            if definition.width:
                self.name = f"quantile(width={exact(definition.width)})"
            self._at_level[definition.level] = definition

    @property
    def kind(self) -> str:
        return "quantile" if self.response is None else "measure"

    def measure_at(self, level: float) -> Definition:
        return self._at_level.get(level) or _quantile(level)

    def prepare(self, comparison: Comparison) -> Compute:
        data = unwrap_comparison(comparison)
        if comparison.y[0] == comparison.y[-1]:
            raise no_variance(comparison, "quantile")
        check_cells_suffice(data)
        levels = levels_of(self, comparison.levels)
        for level in levels:
            check_not_extreme(min(map(len, data.group_places)), level)
        if data.is_plain_pair:
            check_level_count(comparison, len(levels), 4)
            tests = self._of_shares(comparison, levels)
        else:
            check_level_count(comparison, len(levels), data.n_occasions)
            tests = [contrast_of(data, self.measure_at(q)).z for q in levels]
        return lambda batch: np.array([test(batch.swapped) for test in tests])

    def _of_shares(self, comparison: Comparison, levels: list[float]) -> list[_Test]:
        if width := self.measure_at(levels[0]).width:
            return [_spread(comparison, level, width) for level in levels]
        w = comparison.weights
        scores = ndtri(midranks(comparison.y, w) / w.sum())
        return [_at_level(comparison, scores, level) for level in levels]

    def heap(self, comparison: Comparison, level: float) -> float:
        is_exact = self.measure_at(level).width is None
        if not (is_exact and unwrap_comparison(comparison).is_plain_pair):
            return 0.0
        return point_mass(comparison, level).strength


@lru_cache(maxsize=1024)
def _quantile(level: float) -> Definition:
    """Return one definition for a level, so that its contrast is prepared once."""
    return definition_of(Quantile(level))


def _at_level(comparison: Comparison, scores: Array, level: float) -> _Test:
    heap = point_mass(comparison, level)
    if not heap.strength:
        return _smooth(comparison, scores, level)
    at_edges = _at_edges(comparison, heap.value, level)
    if heap.strength == 1:
        return at_edges
    smooth = _smooth(comparison, scores, level)
    return lambda moves: (
        heap.strength * at_edges(moves) + (1 - heap.strength) * smooth(moves)
    )


def _smooth(comparison: Comparison, scores: Array, level: float) -> _Test:
    distance = (ndtri(level) - scores) * len(scores) ** (1 / 3)
    v = distance / _SMOOTHING
    # A kernel of the fourth order, whose bias does not follow the density's slope.
    below = ndtr(v) + v * np.exp(-(v**2) / 2) / np.sqrt(8 * np.pi)
    height = np.exp(-((distance / _DENSITY_WIDTH) ** 2) / 2)
    return _compare_shares(comparison, level, below, height)


def _spread(comparison: Comparison, level: float, width: float) -> _Test:
    y, w = comparison.y, comparison.weights[:, None]
    nobs = kish_size(w)
    pooled = SpreadQuantiles(y, w, nobs, width, [level])
    low, high, _ = density_levels(level, nobs)
    below, lower, higher = (
        part_below(y, pooled.at(q), width) for q in (level, low, high)
    )
    return _compare_shares(comparison, level, below, higher - lower)


def _compare_shares(
    comparison: Comparison, level: float, below: Array, height: Array
) -> _Test:
    """Prepare z from each row's part in the share below, and in the density there."""
    columns = [below - level, height / np.average(height, weights=comparison.weights)]
    data = unwrap_comparison(comparison)
    sums = BlockSums(data, np.column_stack(columns), 1, data.spec.composite)

    def compute(moves: Array) -> Array:
        arranged = sums.arranged(moves)
        shares = arranged.means[:, 0]
        others_density = arranged.means[::-1, 1:]
        shift, variance = sums.errors(arranged, others_density)
        return studentise(shares[0] - shares[1] - shift, variance, 1.0)

    return compute


def _at_edges(comparison: Comparison, value: float, level: float) -> _Test:
    """Test that, at an edge of a heap, one CDF has reached the level and one has not.

    Both must hold, so the evidence is the smaller of the two distances from the level.
    """
    w = comparison.weights
    edges = [comparison.y < value, comparison.y <= value]
    edges = [edge for edge in edges if edge.any() and not edge.all()]
    sums = [BlockSums(unwrap_comparison(comparison), edge[:, None]) for edge in edges]
    sides = (~comparison.is_after, comparison.is_after)
    rows = np.array([[kish_size(w[side])] for side in sides])

    def compute(moves: Array) -> Array:
        z = np.zeros(len(moves))
        for at_edge in sums:
            arranged = at_edge.arranged(moves)
            shares = arranged.means[:, 0]
            alone = np.eye(2)[:, :, None, None] * np.ones(len(moves))
            variances = np.array([at_edge.errors(arranged, side)[1] for side in alone])
            sizes = effective_size(shares, variances, rows)
            before, after = (shares - level) * np.sqrt(sizes / (level * (1 - level)))
            nearer = np.sign(before) * np.minimum(np.abs(before), np.abs(after))
            z = np.where((before * after < 0) & (np.abs(nearer) > np.abs(z)), nearer, z)
        return z

    return compute
