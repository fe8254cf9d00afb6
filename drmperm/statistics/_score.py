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

import numpy as np
from scipy.special import ndtr, ndtri

from drmperm._utils.arrays import kish_size
from drmperm._utils.typing import Array, Label
from drmperm.core._el_ratio import check_not_extreme
from drmperm.measures._base import Measure, definition_of
from drmperm.measures._definition import Definition
from drmperm.measures._quantiles import Quantile
from drmperm.measures._spread import SpreadQuantiles, part_below
from drmperm.measures._width import Cells
from drmperm.reporting._format import exact
from drmperm.statistics._base import Builtin, Compute, check_level_count, levels_of
from drmperm.statistics._closed_form import BlockSums
from drmperm.statistics._comparison import Comparison, unwrap_comparison
from drmperm.statistics._contrast import studentise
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
# With a width, the kernel is a sum over these points, in units of its own scale.
_NODES = np.arange(-16, 17) / 4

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
            if definition.given_width is not None:
                self.name = f"quantile(width={exact(definition.given_width)})"
            self._at_level[definition.level] = definition

    @property
    def kind(self) -> str:
        return "quantile" if self.response is None else "measure"

    def measure_at(self, level: float) -> Definition:
        return self._at_level.get(level) or definition_of(Quantile(level))

    def with_widths(self, levels: Array, cells: Callable[[Label], Cells]) -> Builtin:
        settled = copy.copy(self)
        settled._at_level = {
            level: self.measure_at(level).with_widths(cells(self.response))
            for level in levels_of(self, levels)
        }
        return settled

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
        (group,) = unwrap_comparison(comparison).contrast.groups or [0]
        widths = [self.measure_at(q).of_group(group).widths[0] for q in levels]
        w = comparison.weights
        scores = ndtri(midranks(comparison.y, w) / w.sum())
        return [
            _spread(comparison, q, width) if width else _smooth(comparison, scores, q)
            for q, width in zip(levels, widths, strict=True)
        ]


def _smooth(comparison: Comparison, scores: Array, level: float) -> _Test:
    distance = (ndtri(level) - scores) * len(scores) ** (1 / 3)
    v = distance / _SMOOTHING
    # A kernel of the fourth order, whose bias does not follow the density's slope.
    below = ndtr(v) + v * np.exp(-(v**2) / 2) / np.sqrt(8 * np.pi)
    height = np.exp(-((distance / _DENSITY_WIDTH) ** 2) / 2)
    return _compare_shares(comparison, level, below, height)


def _spread(comparison: Comparison, level: float, width: float) -> _Test:
    """Smooth as ``_smooth`` does, by a sum of shares at nearby pooled quantiles."""
    y, w = comparison.y, comparison.weights[:, None]
    levels = ndtr(ndtri(level) + _SMOOTHING * len(y) ** (-1 / 3) * _NODES)
    points = SpreadQuantiles(y, w, kish_size(w), width, levels).at(levels)
    kernel = (3 - _NODES**2) * np.exp(-(_NODES**2) / 2)
    # The density's kernel is the sum of its own steps, from one node to the next.
    between = np.r_[_NODES, _NODES[-1] + 0.25] - 0.125
    steps = -np.diff(np.exp(-((between * _SMOOTHING / _DENSITY_WIDTH) ** 2) / 2))
    values, place = np.unique(y, return_inverse=True)
    below, height = np.zeros((2, len(values)))
    for point, mass, step in zip(points, kernel / kernel.sum(), steps, strict=True):
        part = part_below(values, point, width)
        below += mass * part
        height += step * part
    return _compare_shares(comparison, level, below[place], height.clip(0)[place])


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
