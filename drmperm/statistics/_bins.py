"""The exact quantiles of every occasion under many arrangements, from bins of rows.

The blocks' weights in each bin give every CDF at the bins' edges. Only the one bin that
holds a quantile is then searched row by row.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from drmperm._utils.typing import Array
from drmperm.data._sample import reached_at
from drmperm.design._arranged import Placement
from drmperm.measures._quantiles import QuantileFunction, Step


class Bins:
    """Ascending rows, with their weights and their blocks, cut into equal runs."""

    def __init__(self, y: Array, weights: Array, block: Array, n_blocks: int) -> None:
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


class ArrangedQuantiles(QuantileFunction):
    """Its distributions run by occasion, and then by arrangement."""

    def __init__(self, bins: Bins, placement: Placement) -> None:
        self._bins = bins
        self._placement = placement
        sums = (
            placement.sums(bins.table).swapaxes(0, 1).reshape(bins.table.shape[1], -1)
        )
        self._before = np.zeros((len(sums) + 1, sums.shape[1]))
        np.cumsum(sums, axis=0, out=self._before[1:])
        self._totals = self._before[-1]
        self._columns = np.arange(sums.shape[1])
        super().__init__(bins.y, self._totals**2 / placement.sums(bins.squares).ravel())

    def _running(self, number: Array) -> Array:
        """Return the weight up to each row of one bin of each distribution."""
        bins = self._bins
        time, column = np.divmod(self._columns[:, None], len(self._placement))
        block, weights = (
            own.reshape(-1, bins.width)[number] for own in (bins.block, bins.weights)
        )
        weights *= (
            self._placement.at.take(block * len(self._placement) + column) == time
        )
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

    def parts(self, steps: Sequence[Step]) -> Array:
        """Return each block's part in the errors that have these steps."""
        bins, placement = self._bins, self._placement
        columns = [bins.totals]
        factors = [sum(step.share * step.slope for step in steps) / self._totals]
        # The rows below the lowest of a step's counts are below all of them.
        for step in steps:
            columns.append(bins.weight_of_lowest(step.lowest.min()))
            factors.append(-step.slope / self._totals)
        coefficients = np.reshape(factors, (len(factors), -1, len(placement)))
        parts = placement.parts(np.column_stack(columns), coefficients.swapaxes(0, 1))
        for step, factor in zip(steps, factors[1:], strict=True):
            rows = np.arange(step.lowest.min(), step.lowest.max())
            at = placement.at[bins.block[rows]].astype(np.intp)
            index = at * len(placement) + np.arange(len(placement))
            own = factor.take(index) * (rows[:, None] < step.lowest.take(index))
            places = bins.block[rows, None] * len(placement) + np.arange(len(placement))
            np.add.at(
                parts.ravel(), places.ravel(), (bins.weights[rows, None] * own).ravel()
            )
        return parts
