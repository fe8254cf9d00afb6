"""Quantiles, exact or of rounded values, and the measures that are made of them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from drmperm._utils.checks import check_level, check_number, distinct_levels
from drmperm._utils.typing import Array, Label
from drmperm.data._panel import Panel
from drmperm.data._sample import QUANTILE_SLACK, cumulative_share, reached_at
from drmperm.design._base import summing
from drmperm.design._permuted import PermutedBlocks
from drmperm.exceptions import InputError
from drmperm.measures._base import BuiltinMeasure, Measure
from drmperm.measures._definition import (
    Definition,
    OfDistribution,
    QuantileForm,
    Setting,
)
from drmperm.measures._estimator import (
    Estimator,
    GroupEstimator,
    GroupRows,
    Linearised,
    in_runs,
)
from drmperm.measures._rounding import Cells
from drmperm.reporting._format import exact, percentile

# --------------------------------------------------------------------------------------
# Exact quantiles of many distributions at once, and the measures made of them.


# A density comes from the quantiles this many times n^(-1/3) normal scores either
# side: about Hall and Sheather's width, which is the best for a 95% interval.
_REACH = 2.0


def density_levels(level: Array | float, nobs: Array) -> tuple[Array, Array, Array]:
    """Return the two levels between which a density is averaged, and their reach.

    The levels are Phi(Phi^-1(level) -+ reach), with reach = 2 nobs^(-1/3).
    """
    reach = _REACH * nobs ** (-1 / 3)
    return ndtr(ndtri(level) - reach), ndtr(ndtri(level) + reach), reach


def sparsity(at: Callable[[Array], Array], level: Array | float, nobs: Array) -> Array:
    """Return one over the density, from the quantiles ``at`` nearby levels.

    Against normal scores a quantile function is nearly straight, also in a tail.
    """
    low, high, reach = density_levels(level, nobs)
    per_score = (at(high) - at(low)) / (2 * reach)
    return per_score * np.sqrt(2 * np.pi) * np.exp(ndtri(level) ** 2 / 2)


class Step(NamedTuple):
    """A term of an influence function: row i has slope * (share - 1(i < lowest)).

    The rows ascend, and ``share`` is the mass of the first ``lowest`` of them. Each
    field is (n,), for n distributions.
    """

    lowest: Array
    share: Array
    slope: Array

    def times(self, factor: Array | float) -> "Step":
        """Return the term multiplied by ``factor``."""
        return self._replace(slope=factor * self.slope)


def influence_of(steps: Sequence[Step], n_rows: int) -> Array:
    """Return the influence that is the sum of some steps: (n_rows, n)."""
    rows = np.arange(n_rows)[:, None]
    terms = ((step.share - (rows < step.lowest)) * step.slope for step in steps)
    return reduce(np.add, terms)


class QuantileFunction(ABC):
    """The quantiles of n distributions on the same ascending values.

    Levels and results have an entry for each distribution.
    """

    def __init__(self, y: Array, nobs: Array) -> None:
        self.y = y
        self._nobs = nobs

    @abstractmethod
    def at(self, level: Array | float) -> Array:
        """Return the first value at which the CDF reaches the level."""

    @abstractmethod
    def share(self, count: Array) -> Array:
        """Return the mass of so many of the lowest values."""

    def slope(self, level: Array | float) -> Array:
        """Return one over the density at the quantile of ``level``."""
        slope = sparsity(self.at, level, self._nobs)
        if slope.all():
            return slope
        return np.where(slope > 0, slope, self._tie_slope(level))

    def _tie_slope(self, level: Array | float) -> Array:
        """Return one over the density in a tie, spread halfway to its neighbours."""
        quantile = self.at(level)
        below = self.share(self.y.searchsorted(quantile))
        up_to = self.share(self.y.searchsorted(quantile, "right"))
        width = self.at(np.minimum(up_to + 2 * QUANTILE_SLACK, 1)) - self.at(below)
        return width / 2 / (up_to - below)

    def with_step(self, level: float) -> tuple[Array, Step]:
        """Return a quantile x, and its influence (F(x) - 1(y <= x)) / density."""
        quantile = self.at(level)
        count = self.y.searchsorted(quantile, "right")
        share = self.share(count)
        # At the largest value a CDF is 1 without error, so there its step up counts.
        if (at_top := share > 1 - QUANTILE_SLACK).any():
            count[at_top] = self.y.searchsorted(quantile[at_top])
            share = self.share(count)
        return quantile, Step(count, share, self.slope(level))

    def below(self, line: Array) -> tuple[Step, Array]:
        """Return the influence 1(y < line) - share, and the density at the line."""
        count = self.y.searchsorted(line)
        share = self.share(count)
        inside = (share > 0) & (share < 1)
        slope = self.slope(np.where(inside, share, 0.5))
        density = np.divide(
            1, slope, out=np.zeros(len(slope)), where=inside & (slope > 0)
        )
        return Step(count, share, np.full(len(share), -1.0)), density


class OfMasses(QuantileFunction):
    """The quantiles of ``masses`` : (len(y), n), which come from ``nobs`` rows."""

    def __init__(self, y: Array, masses: Array, nobs: Array) -> None:
        super().__init__(y, nobs)
        self._cdfs = cumulative_share(masses)

    def at(self, level: Array | float) -> Array:
        return self.y[np.count_nonzero(self._cdfs < reached_at(level), axis=0)]

    def share(self, count: Array) -> Array:
        columns = np.arange(self._cdfs.shape[1])
        return np.where(count > 0, self._cdfs[count - 1, columns], 0.0)


class Bins:
    """Ascending rows, with their weights and their blocks, cut into equal runs.

    The blocks' weights in each bin give every CDF at the bins' edges. Only the one bin
    that holds a quantile is then searched row by row. A bin has ``width`` rows, and
    ``table`` is (n_blocks, n_bins). ``totals`` and ``squares`` sum w and w^2 by block.
    """

    def __init__(self, y: Array, group: GroupRows) -> None:
        weights, block, n_blocks = group.weights, group.block, group.n_blocks
        self.y = y
        self.width = int(np.sqrt(len(y)) / 2) + 1
        # The last bin is filled up with rows of no weight, and is never full.
        spare = self.width - len(y) % self.width
        self.weights = np.pad(weights / weights.mean(), (0, spare))
        self.block = np.pad(block, (0, spare))
        bins = np.arange(len(self.block)) // self.width
        self.table = sparse.csr_array(
            (self.weights, (self.block, bins)), (n_blocks, bins[-1] + 1)
        )
        self.totals = np.bincount(self.block, self.weights, n_blocks)
        self.squares = np.bincount(self.block, self.weights**2, n_blocks)[:, None]

    def weight_of_lowest(self, count: int) -> Array:
        """Return each block's weight among so many of the lowest rows."""
        return np.bincount(self.block[:count], self.weights[:count], len(self.squares))


class PermutedQuantiles(QuantileFunction):
    """The exact quantiles of each occasion under each of a batch of arrangements.

    Levels and results are flat, (n_occasions * n,), with the occasion varying slowest.
    ``_before`` has each distribution's weight before each bin, and then its total.
    """

    def __init__(self, bins: Bins, permuted: PermutedBlocks) -> None:
        self._bins = bins
        self._permuted = permuted
        sums = permuted.sums(bins.table).swapaxes(0, 1).reshape(bins.table.shape[1], -1)
        self._before = np.zeros((len(sums) + 1, sums.shape[1]))
        np.cumsum(sums, axis=0, out=self._before[1:])
        self._totals = self._before[-1]
        self._columns = np.arange(sums.shape[1])
        super().__init__(bins.y, self._totals**2 / permuted.sums(bins.squares).ravel())

    def _running(self, number: Array) -> Array:
        """Return the cumulative weight at each row of a bin: (distributions, width).

        ``number`` says which bin, for each distribution.
        """
        bins = self._bins
        time, column = np.divmod(self._columns[:, None], len(self._permuted))
        block, weights = (
            rows.reshape(-1, bins.width)[number] for rows in (bins.block, bins.weights)
        )
        weights *= self._permuted.at.take(block * len(self._permuted) + column) == time
        return self._before[number, self._columns, None] + weights.cumsum(axis=1)

    def at(self, level: Array | float) -> Array:
        needed = reached_at(level) * self._totals
        number = np.count_nonzero(self._before[1:-1] < needed, axis=0)
        within = np.count_nonzero(self._running(number) < needed[:, None], axis=1)
        return self.y.take(number * self._bins.width + within, mode="clip")

    def share(self, count: Array) -> Array:
        number, within = np.divmod((count - 1).clip(0), self._bins.width)
        weight = self._running(number)[self._columns, within]
        return np.where(count > 0, weight / self._totals, 0.0)

    def linearised(self, steps: Sequence[Step]) -> Array:
        """Sum mass times influence by block, for a sum of ``steps``: (n_blocks, n)."""
        bins, permuted = self._bins, self._permuted
        columns = [bins.totals]
        factors = [sum(step.share * step.slope for step in steps) / self._totals]
        # Rows below a step in every distribution can be summed by block at once.
        for step in steps:
            columns.append(bins.weight_of_lowest(step.lowest.min()))
            factors.append(-step.slope / self._totals)
        coefficients = np.reshape(factors, (len(factors), -1, len(permuted)))
        linearised = permuted.weighed(
            np.column_stack(columns), coefficients.swapaxes(0, 1)
        )
        for step, factor in zip(steps, factors[1:], strict=True):
            rows = np.arange(step.lowest.min(), step.lowest.max())
            at = permuted.at[bins.block[rows]].astype(np.intp)
            index = at * len(permuted) + np.arange(len(permuted))
            slopes = factor.take(index) * (rows[:, None] < step.lowest.take(index))
            places = bins.block[rows, None] * len(permuted) + np.arange(len(permuted))
            np.add.at(
                linearised.ravel(),
                places.ravel(),
                (bins.weights[rows, None] * slopes).ravel(),
            )
        return linearised


class QuantilesDefinition(Definition):
    """A measure that is a ``form`` of the exact quantiles at ascending ``levels``.

    The levels and the form give its influence, its intervals and a fast test.
    """

    form: QuantileForm

    def __init__(
        self, subject: str, levels: Sequence[float], form: QuantileForm, needs: str = ""
    ) -> None:
        super().__init__(subject)
        self.levels = tuple(levels)
        self.widths = (0.0,) * len(levels)
        self.form = form
        self.needs = needs

    def steps(self, quantiles: QuantileFunction) -> tuple[Array, list[Step]]:
        """Return the measure's values, and the terms of its influence."""
        x, steps = zip(*map(quantiles.with_step, self.levels), strict=True)
        slopes = self.form.slopes(x)
        return self.form.of(x, np.nan), list(map(Step.times, steps, slopes))

    def _evaluate(self, y: Array, masses: Array, nobs: Any) -> tuple[Array, Array]:
        values, steps = self.steps(OfMasses(y, masses, nobs))
        return values, influence_of(steps, len(y))

    def estimator(self, setting: Setting) -> Estimator:
        return OfQuantiles(self, setting.panel._sample.y)


class OfQuantiles(OfDistribution):
    """The estimator of a measure of quantiles."""

    definition: QuantilesDefinition

    def replicated(self, rows: Array, weights: Array) -> Array:
        return np.full(weights.shape[1], np.nan)  # The jackknife fails for a quantile.

    def on_blocks(self, group: GroupRows) -> GroupEstimator:
        bins = Bins(self.y[group.rows], group)

        def estimate(permuted: PermutedBlocks) -> Linearised:
            quantiles = PermutedQuantiles(bins, permuted)
            values, steps = self.definition.steps(quantiles)
            values = values.reshape(-1, len(permuted))
            return Linearised(values, quantiles.linearised(steps))

        return estimate


# --------------------------------------------------------------------------------------
# Quantiles of rounded values, each of which is spread evenly over a width h.
#
#     F_h(x) = sum_i mass_i clip((x - y_i) / h + 1/2, 0, 1)
#
# is continuous, and straight between the knots y_i - h/2 and y_i + h/2. Its quantile at
# q has the influence (q - clip(...)) over its density.


# With more values, it pays to keep only those near the quantiles.
_MANY_VALUES = 1000


def part_below(y: Array, x: Array | float, width: float) -> Array:
    """Return the part of each value that lies below x, once it is spread."""
    return ((x - y) / width + 0.5).clip(0, 1)


def spread_cdfs(y: Array, masses: Array, width: float) -> tuple[Array, Array]:
    """Return the knots of F_h, and its values there: (n_knots,) and (n_knots, n).

    ``y`` ascends, and ``masses`` : (len(y), n) may be on any scale.
    """
    first = np.flatnonzero(np.r_[True, y[1:] != y[:-1]])
    if len(first) < len(y):
        y, masses = y[first], np.add.reduceat(masses, first)
    centred = y - y[len(y) // 2]
    places = np.arange(len(y))
    # At each knot, the values before ``low`` count in full, and none from ``high``.
    low = np.r_[y.searchsorted(y - width, "right").clip(max=places), places + 1]
    high = np.r_[places, y.searchsorted(y + width).clip(min=places + 1)]
    offsets = np.repeat([-width / 2, width / 2], len(y))
    order = np.argsort(np.tile(y, 2) + offsets, kind="stable")
    low, high = low[order], high[order]
    shares, moments = np.zeros((2, len(y) + 1, masses.shape[1]))
    shares[1:] = cumulative_share(masses)
    # Only values that are near another need a moment, so outliers cost no digits.
    is_near = np.diff(y) < 2 * width
    used = np.r_[is_near, False] | np.r_[False, is_near]
    np.cumsum(
        np.diff(shares, axis=0) * (centred * used)[:, None], axis=0, out=moments[1:]
    )
    within = shares[high] - shares[low]
    at = (np.tile(centred, 2) + offsets)[order, None]
    part = within / 2 + (at * within - (moments[high] - moments[low])) / width
    return (np.tile(y, 2) + offsets)[order], shares[low] + part.clip(0, within)


def trimmed(
    y: Array, masses: Array, width: float, lowest: float, highest: float
) -> tuple[Array, Array]:
    """Return ``y`` and ``masses`` with each far tail merged into one value.

    The quantiles of F_h between the levels ``lowest`` and ``highest`` do not change.
    Each lies within h/2 of the exact one, so values over h away from that count in full
    or not at all.
    """
    shares = cumulative_share(masses)
    first = np.count_nonzero(shares < reached_at(lowest), axis=0).min()
    last = np.count_nonzero(shares < highest, axis=0).max().clip(max=len(y) - 1)
    start = max(y.searchsorted(y[first] - width) - 1, 0)
    stop = y.searchsorted(y[last] + width, "right") + 1
    edges = np.r_[0, np.arange(start + 1, min(stop, len(y)))]
    return y[start:stop], np.add.reduceat(masses, edges)


class SpreadQuantiles:
    """The quantiles of F_h for ``masses`` : (len(y), n), of ``nobs`` rows each.

    F_h is the CDF of values spread evenly over ``width``. Its tails may be merged, so
    it serves only the ascending ``levels``, and the nearby ones that their densities
    need.
    """

    def __init__(
        self,
        y: Array,
        masses: Array,
        nobs: Array,
        width: float,
        levels: Sequence[float],
    ) -> None:
        if len(y) > _MANY_VALUES:
            lowest = np.nanmin(density_levels(levels[0], nobs)[0], initial=levels[0])
            highest = np.nanmax(density_levels(levels[-1], nobs)[1], initial=levels[-1])
            y, masses = trimmed(y, masses, width, lowest, highest)
        self._knots, self._cdfs = spread_cdfs(y, masses, width)
        self._nobs = nobs

    def at(self, level: Array | float) -> Array:
        """Return the first point at which each CDF reaches the level."""
        cdfs, knots = self._cdfs, self._knots
        high = np.count_nonzero(cdfs < reached_at(level), axis=0).clip(
            1, len(knots) - 1
        )
        columns = np.arange(cdfs.shape[1])
        start, end = cdfs[high - 1, columns], cdfs[high, columns]
        along = ((level - start) / (end - start)).clip(0, 1)
        return knots[high - 1] + along * (knots[high] - knots[high - 1])

    def slope(self, level: float) -> Array:
        """Return one over the density, which is averaged as for an exact quantile."""
        return sparsity(self.at, level, self._nobs)


class SpreadDefinition(QuantilesDefinition):
    """A form of quantiles, each of values that are spread evenly over a width.

    If ``widths`` is None, ``with_widths`` chooses them from the data. Until then, the
    quantiles are exact.
    """

    def __init__(
        self,
        subject: str,
        levels: Sequence[float],
        form: QuantileForm,
        widths: Sequence[float] | None,
    ) -> None:
        super().__init__(subject, levels, form)
        self.widths = self.widths if widths is None else tuple(widths)
        self._chooses = widths is None
        self._of_groups: list[Definition] = []

    def with_widths(self, cells: Cells) -> Definition:
        if not self._chooses or list(self.chosen) == cells.labels:
            return self
        chosen = {
            label: self.chosen.get(label)
            or tuple(cells.width(code, q) for q in self.levels)
            for code, label in enumerate(cells.labels)
        }
        return self.with_chosen(chosen)

    def with_chosen(self, chosen: Mapping[Label, tuple[float, ...]]) -> Self:
        """Return a copy with each group's widths, given by label in order of code."""
        fixed = {}
        for widths in set(chosen.values()):
            fixed[widths] = of_widths = copy.copy(self)
            of_widths.widths, of_widths._chooses, of_widths._of_groups = (
                widths,
                False,
                [],
            )
        settled = copy.copy(self)
        settled.chosen = chosen
        settled._of_groups = [fixed[widths] for widths in chosen.values()]
        return settled

    def of_group(self, code: int) -> Definition:
        return self._of_groups[code] if self._of_groups else self

    def parts(self) -> list["SpreadDefinition"]:
        """Return a definition for each of the measure's quantiles, with its width."""
        pairs = zip(self.levels, self.widths, strict=True)
        return [SpreadDefinition("", [q], QuantileForm(), [h]) for q, h in pairs]

    def _evaluate(self, y: Array, masses: Array, nobs: Any) -> tuple[Array, Array]:
        """Return the values, (n,), and the influences, (len(y), n).

        A quantile x of spread values has the influence (level - the part of y below x)
        / density. Several quantiles are combined by the delta method.
        """
        if not any(self.widths):
            return super()._evaluate(y, masses, nobs)
        if self.form != QuantileForm():
            x, influences = zip(
                *(part._evaluate(y, masses, nobs) for part in self.parts()), strict=True
            )
            terms = map(np.multiply, self.form.slopes(x), influences)
            return self.form.of(x, np.nan), reduce(np.add, terms)
        (level,), (width,) = self.levels, self.widths
        quantiles = SpreadQuantiles(y, masses, nobs, width, self.levels)
        quantile = quantiles.at(level)
        return quantile, quantiles.slope(level) * (
            level - part_below(y[:, None], quantile, width)
        )

    def estimator(self, setting: Setting) -> Estimator:
        y = setting.panel._sample.y
        if self._of_groups:
            return _OfGroups(self, y, setting)
        if not any(self.widths):
            return OfQuantiles(self, y)
        return (
            _OfSpread(self, y)
            if self.form == QuantileForm()
            else _OfForm(self, y, setting)
        )


class _OfGroups(OfQuantiles):
    """An estimator whose ``of_group`` gives each group's, with that group's widths."""

    def __init__(
        self, definition: SpreadDefinition, y: Array, setting: Setting
    ) -> None:
        super().__init__(definition, y)
        self._estimator = cache(lambda own: own.estimator(setting))

    def of_group(self, code: int) -> Estimator:
        return self._estimator(self.definition.of_group(code))


class _OfForm(OfQuantiles):
    """The estimator of a sum or a ratio of quantiles, each with its own width."""

    def __init__(
        self, definition: SpreadDefinition, y: Array, setting: Setting
    ) -> None:
        super().__init__(definition, y)
        self._parts = [part.estimator(setting) for part in definition.parts()]

    def on_blocks(self, group: GroupRows) -> GroupEstimator:
        parts, form = (
            [part.on_blocks(group) for part in self._parts],
            self.definition.form,
        )

        def estimate(permuted: PermutedBlocks) -> Linearised:
            quantiles = [part(permuted) for part in parts]
            x = [quantile.values for quantile in quantiles]
            terms = (
                permuted.pick(slope + 0 * quantile.values) * quantile.linearised
                for slope, quantile in zip(form.slopes(x), quantiles, strict=True)
            )
            return Linearised(form.of(x, np.nan), reduce(np.add, terms))

        return estimate


class _OfSpread(OfQuantiles):
    """The estimator of one quantile of values that are spread over a width."""

    def on_blocks(self, group: GroupRows) -> GroupEstimator:
        """Work on each block's weight at each distinct value: rounding leaves few."""
        values, place = np.unique(self.y[group.rows], return_inverse=True)
        weights = group.weights / group.weights.mean()
        shape = group.n_blocks, len(values)
        table = sparse.csc_array((weights, (group.block, place)), shape)
        squares = np.bincount(group.block, weights**2, group.n_blocks)[:, None]
        totals = table.sum(axis=1)[:, None]
        (width,), (level,) = self.definition.widths, self.definition.levels

        def estimate(permuted: PermutedBlocks) -> Linearised:
            masses = permuted.sums(table).swapaxes(0, 1).reshape(len(values), -1)
            sizes = masses.sum(axis=0)
            nobs = sizes**2 / permuted.sums(squares).ravel()
            quantiles = SpreadQuantiles(values, masses, nobs, width, [level])
            x, slopes = quantiles.at(level), quantiles.slope(level) / sizes
            below = _weight_below(table, values, x, width, permuted.index)
            linearised = slopes[permuted.index] * (level * totals - below)
            return Linearised(x.reshape(-1, len(permuted)), linearised)

        n_cells = 2 * len(values) * group.n_occasions
        return in_runs(estimate, max(n_cells, table.nnz))


def _weight_below(
    table: sparse.csc_array, values: Array, x: Array, width: float, index: Array
) -> Array:
    """Return each block's weight below its quantile, once spread: (n_blocks, n).

    ``table`` : (n_blocks, len(values)) has the blocks' weights at the distinct values.
    ``index`` : (n_blocks, n) picks from ``x`` the quantile of each block's occasion.
    """
    first, last = values.searchsorted([x.min() - width / 2, x.max() + width / 2])
    near = sparse.coo_array(table[:, first:last])
    parts = part_below(values[first + near.col, None], x[index[near.row]], width)
    in_block = summing(near.row, table.shape[0], near.data)
    return table[:, :first].sum(axis=1)[:, None] + in_block @ parts


# --------------------------------------------------------------------------------------
# A quantile, and the ratio of two.


class Quantile(BuiltinMeasure):
    """The first value at which the CDF reaches a probability.

    A quantile of rounded values moves in steps, which hide real changes and make false
    ones. So where the data are rounded, each value is first spread evenly over the unit
    of rounding, as for grouped data. A true mass, such as zeros, stays exact.

    Parameters
    ----------
    q : float or list
        The probability, strictly between 0 and 1. A list gives a value for each.
    width : float, optional
        That unit; 0 gives the exact quantile. By default it is found from the data, for
        each probability and group. ``value`` has no data, and is then exact.

    References
    ----------
    Woodruff, R. S. (1952). Confidence intervals for medians and other position
    measures. Journal of the American Statistical Association 47, 635-646.

    Examples
    --------
    >>> from drmperm.measures import Quantile
    >>> Quantile(0.5).value([1, 2, 3], [0.25, 0.25, 0.5])
    2.0
    >>> Quantile(0.5, width=1).value([1, 2, 3], [0.25, 0.5, 0.25])
    2.0
    >>> Quantile(0.5, width=1).value([1, 2, 3], [0.125, 0.5, 0.375])
    2.25
    """

    width: Any

    def __init__(self, q: Any, *, width: float | None = None) -> None:
        self.width = read_width(width)
        self.q: Any = distinct_levels(q).tolist() if np.ndim(q) else check_level(q, "q")
        shown = ", ".join(map(exact, np.ravel(self.q)))
        self.name = f"quantile({shown}{_width_argument(self.width)})"

    def _split(self, panel: Panel | None) -> list[Measure]:
        if not np.ndim(self.q):
            return [self]
        return [Quantile(q, width=self.width) for q in self.q]

    def _define(self) -> Definition:
        if np.ndim(self.q):
            raise InputError(
                f"{self.name} has several values. Take one probability at a time."
            )
        definition = define_quantiles(
            percentile(self.q), [self.q], QuantileForm(), self.width
        )
        definition.level, definition.given_width = self.q, self.width
        return definition


class QuantileRatio(BuiltinMeasure):
    """One quantile over another.

    Parameters
    ----------
    upper, lower : float
        The probabilities of the numerator and of the denominator.
    width : float or tuple, optional
        As for ``Quantile``. A pair has those of the numerator and of the denominator.

    Examples
    --------
    >>> from drmperm.measures import QuantileRatio
    >>> QuantileRatio(0.9, 0.1).value([2, 4, 8], [0.25, 0.5, 0.25])
    4.0
    """

    width: Any

    def __init__(
        self, upper: float = 0.9, lower: float = 0.1, *, width: Any = None
    ) -> None:
        if isinstance(width, tuple | list) and len(width) == 2 and None not in width:
            self.width = tuple(map(read_width, width))
        else:
            self.width = read_width(width)
        self.upper = check_level(upper, "upper")
        self.lower = check_level(lower, "lower")
        if self.upper <= self.lower:
            raise InputError(
                f"upper ({upper}) must be above lower ({lower}), as in "
                "QuantileRatio(0.9, 0.1)."
            )
        self.name = f"quantile_ratio({self._ranks()}{_width_argument(self.width)})"

    def _ranks(self) -> str:
        return f"{100 * self.upper:.10g}/{100 * self.lower:.10g}"

    def _define(self) -> Definition:
        definition = define_quantiles(
            f"{self._ranks()} ratio",
            [self.lower, self.upper],
            QuantileForm(top=(0.0, 1.0), base=(1.0, 0.0), least=1.0),
            self.width,
        )
        definition.needs = f"a {percentile(self.lower)} above zero"
        return definition


def read_width(width: Any) -> float | None:
    """Interpret the argument ``width``."""
    if width is None:
        return None
    if (number := check_number(width, "width")) < 0:
        raise InputError(
            f"width cannot be {width}. Give the unit to which the responses are "
            "rounded, 0 for the exact quantile, or leave it to the data."
        )
    return number


def _shown(width: Any) -> str:
    return f"({', '.join(map(exact, width))})" if np.ndim(width) else exact(width)


def _width_argument(width: Any) -> str:
    return "" if width is None else f", width={_shown(width)}"


def define_quantiles(
    subject: str, levels: list[float], form: QuantileForm, width: Any
) -> SpreadDefinition:
    """Define a measure as a ``form`` of the quantiles at ascending ``levels``.

    ``width`` is None to let the data choose, one number for all quantiles, or one for
    each in descending order of level.
    """
    if width is None:
        return SpreadDefinition(subject, levels, form, None)
    if np.any(width):
        subject += f" (width {_shown(width)})"
    widths = np.broadcast_to(width, len(levels))[::-1].tolist()
    return SpreadDefinition(subject, levels, form, widths)
