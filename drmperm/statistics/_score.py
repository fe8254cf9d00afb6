"""The studentised test of a quantile, in a form that needs no quantile.

It compares the two occasions' shares G_k below their pooled quantile:

    z = (G_before - G_after) / error of sum_c (u_c,before r_after - u_c,after r_before).

u_ck is cluster c's part of the error of G_k. r_k is the density of occasion k there
over the pooled one, which carries the error of the pooled quantile. Each row's part
in a share and in a density depends on its pooled rank, which no permutation changes.

With a width, the shares are those of the spread values, which have no ties. Without
one, the shares in a heap can differ while the quantiles do not: see ``Guard``.

The shares at one value tell only the sign of a change. A slope, or a difference of two
changes, also needs the sizes, so those contrast the quantiles themselves.
"""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from drmperm._utils.arrays import kish_size
from drmperm._utils.typing import Array, Label
from drmperm.core._el_ratio import check_not_extreme
from drmperm.measures._base import Measure, definition_of
from drmperm.measures._definition import Definition
from drmperm.measures._quantiles import Quantile, SpreadQuantiles, part_below
from drmperm.measures._rounding import Cells
from drmperm.reporting._format import exact
from drmperm.statistics._base import Builtin, check_level_count, levels_of
from drmperm.statistics._comparison import Comparison
from drmperm.statistics._contrast import BlockSums, ZScore, studentise
from drmperm.statistics._studentised import (
    Studentised,
    check_cells_suffice,
    contrast_of,
    no_variance,
)

# The indicator is smoothed over this many times N^(-1/3) normal scores. A wider
# kernel gains power on normal data, but raises the type I error on real ones. Both
# widths were set on real populations.
_SMOOTHING = 1.75
# A density is averaged over this many. It must narrow too: real densities are lumpy,
# and a fixed width of 0.5 gave a type I error of up to 13% on them.
_DENSITY_WIDTH = 1.0
# With a width, the kernel is a sum over these points, in units of its own scale.
_NODES = np.arange(-16, 17) / 4


class QuantileScore(Studentised):
    """The studentised test of a quantile: at the test's ``q``, or a measure's level."""

    name = "quantile"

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
            if definition.given_width is not None:
                self.name = f"quantile(width={exact(definition.given_width)})"
            self._at_level[definition.level] = definition

    @property
    def kind(self) -> str:
        return "quantile" if self.response is None else "measure"

    def measure_at(self, level: float) -> Definition:
        return self._at_level.get(level) or definition_of(Quantile(level))

    def with_widths(self, levels: Array, cells: Callable[[Label], Cells]) -> Builtin:
        statistic = copy.copy(self)
        statistic._at_level = {
            level: self.measure_at(level).with_widths(cells(self.response))
            for level in levels_of(self, levels)
        }
        return statistic

    def compares_shares(self, comparison: Comparison) -> bool:
        return comparison._is_plain_pair

    def z_scores(self, comparison: Comparison) -> list[ZScore]:
        if comparison.y[0] == comparison.y[-1]:
            raise no_variance(comparison, "quantile")
        check_cells_suffice(comparison)
        levels = levels_of(self, comparison.levels)
        for level in levels:
            check_not_extreme(min(map(len, comparison._group_places)), level)
        if not comparison._is_plain_pair:
            check_level_count(comparison, len(levels), comparison._n_occasions)
            return [contrast_of(comparison, self.measure_at(q)) for q in levels]
        check_level_count(comparison, len(levels), 4)
        (group,) = comparison._contrast.groups or [0]
        pooled = _Pooled(comparison.y, comparison.weights)
        widths = [self.measure_at(q).of_group(group).widths[0] for q in levels]
        return [
            _SharesBelow(comparison, pooled.columns(q, width))
            for q, width in zip(levels, widths, strict=True)
        ]


def z_of_responses(
    comparison: Comparison, y: Array, level: float, width: float
) -> float:
    """Return the observed z of one change in a quantile, for other responses ``y``."""
    columns = _Pooled(y, comparison._weights).columns(level, width)
    return float(_SharesBelow(comparison, columns).z(comparison._unmoved)[0])


class _Pooled:
    """The distinct responses of both occasions, with their weights."""

    def __init__(self, y: Array, weights: Array) -> None:
        self._values, self._place = np.unique(y, return_inverse=True)
        self._mass = np.bincount(self._place, weights) / weights.sum()
        self._size = kish_size(weights[:, None])
        self._scale = len(y) ** (-1 / 3)

    def columns(self, level: float, width: float) -> Array:
        """Return each row's terms in the share below a quantile, and in the density.

        The result is (n_rows, 2). Column 0 is the smoothed indicator of lying below the
        pooled quantile, less ``level``. Column 1 is a kernel at that quantile, scaled
        to the pooled mean 1, so that its mean on occasion k is the density ratio r_k.
        """
        below, height = self._spread(level, width) if width else self._smooth(level)
        parts = np.column_stack([below - level, height / (self._mass @ height)])
        return parts.take(self._place, axis=0)

    @cached_property
    def _scores(self) -> Array:
        """The normal score of the pooled mid-CDF at each distinct response."""
        return ndtri(self._mass.cumsum() - self._mass / 2)

    def _smooth(self, level: float) -> tuple[Array, Array]:
        """Return the smoothed indicator and the density kernel at each distinct value.

        With x = N^(1/3) times the level's normal score less the value's, and v = x /
        _SMOOTHING, they are Phi(v) + v phi(v) / 2 and a normal kernel in x.
        """
        distance = (ndtri(level) - self._scores) / self._scale
        v = distance / _SMOOTHING
        # A kernel of the fourth order, whose bias does not follow the density's slope.
        below = ndtr(v) + v * np.exp(-(v**2) / 2) / np.sqrt(8 * np.pi)
        return below, np.exp(-((distance / _DENSITY_WIDTH) ** 2) / 2)

    def _spread(self, level: float, width: float) -> tuple[Array, Array]:
        """Return the smoothed indicator and the density kernel, for spread values.

        Each distinct value is spread evenly over ``width``. Both results are weighted
        sums of its parts below 33 pooled quantiles around ``level``.
        """
        values, masses = self._values, self._mass[:, None]
        levels = ndtr(ndtri(level) + _SMOOTHING * self._scale * _NODES)
        points = SpreadQuantiles(values, masses, self._size, width, levels).at(levels)
        kernel = (3 - _NODES**2) * np.exp(-(_NODES**2) / 2)
        # The density's kernel is the sum of its own steps, from one node to the next.
        between = np.r_[_NODES, _NODES[-1] + 0.25] - 0.125
        steps = -np.diff(np.exp(-((between * _SMOOTHING / _DENSITY_WIDTH) ** 2) / 2))
        # Both sums are straight between the ends of the points' ramps.
        knots = np.sort(np.r_[points - width / 2, points + width / 2])
        parts = part_below(knots[:, None], points, width)
        below = np.interp(values, knots, parts @ kernel / kernel.sum())
        return below, np.interp(values, knots, parts @ steps).clip(0)


class _SharesBelow:
    """The z that compares two occasions' smoothed shares G below the pooled quantile.

    z = (G_0 - G_1) / se(sum_c u_c0 r_1 - u_c1 r_0), where u_ck is cluster c's
    linearised value of G_k, and r_k is occasion k's density over the pooled one.
    ``columns`` come from ``_Pooled.columns``.
    """

    def __init__(self, comparison: Comparison, columns: Array) -> None:
        self._sums = BlockSums(comparison, columns, 1, comparison._spec.composite)
        self._unmoved = comparison._unmoved

    def z(self, moves: Array) -> Array:
        arranged = self._sums.arranged(moves)
        shares = arranged.means[:, 0]
        others_density = arranged.means[::-1, 1:]
        shift, variance = self._sums.errors(arranged, others_density)
        return studentise(shares[0] - shares[1] - shift, variance, 1.0)

    def units(self) -> Array:
        arranged = self._sums.arranged(self._unmoved)
        return -self._sums.units(arranged, arranged.means[::-1, 1:])
