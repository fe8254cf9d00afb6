"""Exact quantiles of many distributions at once, and the measures made of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from drmperm._utils.typing import Array
from drmperm.data._sample import QUANTILE_SLACK, cumulative_share, reached_at
from drmperm.design._permuted import PermutedBlocks
from drmperm.measures._definition import (
    Definition,
    OfDistribution,
    QuantileForm,
    Setting,
)
from drmperm.measures._estimator import Estimator, GroupEstimator, GroupRows, Linearised

# A density comes from the quantiles this many times n^(-1/3) normal scores either
# side: about Hall and Sheather's width, which is the best for a 95% interval.
_REACH = 2.0


def density_levels(level: Array | float, nobs: Array) -> tuple[Array, Array, Array]:
    """Return the levels between which a density is averaged, and their normal reach."""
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
    """A term of an influence: ``slope`` times (``share`` - 1 for the lowest rows).

    ``lowest`` says how many those are. Each has an entry for each distribution.
    """

    lowest: Array
    share: Array
    slope: Array

    def times(self, factor: Array | float) -> "Step":
        """Return the term of a multiple."""
        return self._replace(slope=factor * self.slope)


def influence_of(steps: Sequence[Step], n_rows: int) -> Array:
    """Add up the terms: (n_rows, n)."""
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
        """Return one over the density."""
        slope = sparsity(self.at, level, self._nobs)
        if slope.all():
            return slope
        return np.where(slope > 0, slope, self._tie_slope(level))

    def _tie_slope(self, level: Array | float) -> Array:
        """Spread the mass at a quantile halfway to the values either side."""
        quantile = self.at(level)
        below = self.share(self.y.searchsorted(quantile))
        up_to = self.share(self.y.searchsorted(quantile, "right"))
        width = self.at(np.minimum(up_to + 2 * QUANTILE_SLACK, 1)) - self.at(below)
        return width / 2 / (up_to - below)

    def with_step(self, level: float) -> tuple[Array, Step]:
        """Return a quantile x, and (F(x) - 1(y <= x)) / density."""
        quantile = self.at(level)
        count = self.y.searchsorted(quantile, "right")
        share = self.share(count)
        # At the largest value a CDF is 1 without error, so there its step up counts.
        if (at_top := share > 1 - QUANTILE_SLACK).any():
            count[at_top] = self.y.searchsorted(quantile[at_top])
            share = self.share(count)
        return quantile, Step(count, share, self.slope(level))

    def below(self, line: Array) -> tuple[Step, Array]:
        """Return the step of the share below a fixed line, and the density there."""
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
    that holds a quantile is then searched row by row.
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
    """The exact quantiles under many arrangements: by occasion, then arrangement."""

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
        """Return the weight up to each row of one bin of each distribution."""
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
        """Return the blocks' linearised values, for an influence of these steps."""
        bins, permuted = self._bins, self._permuted
        columns = [bins.totals]
        factors = [sum(step.share * step.slope for step in steps) / self._totals]
        # The rows below the lowest of a step's counts are below all of them.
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
    """A ``form`` of the quantiles at some ascending ``levels``.

    That gives its influence, its intervals and a fast test.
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
