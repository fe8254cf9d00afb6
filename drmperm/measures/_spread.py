"""Quantiles of rounded values, each of which is spread evenly over a width h.

    F_h(x) = sum_i mass_i clip((x - y_i) / h + 1/2, 0, 1)

is continuous, and straight between the knots y_i - h/2 and y_i + h/2. Its quantile at q
has the influence (q - clip(...)) over its density.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from drmperm._utils.typing import Array
from drmperm.data._sample import cumulative_share, reached_at
from drmperm.design._base import summing
from drmperm.design._permuted import PermutedBlocks
from drmperm.measures._definition import Setting
from drmperm.measures._estimator import (
    Estimator,
    GroupEstimator,
    GroupRows,
    Linearised,
    in_runs,
)
from drmperm.measures._quantile_function import (
    OfQuantiles,
    QuantilesDefinition,
    density_levels,
    sparsity,
)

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


def _trimmed(
    y: Array, masses: Array, width: float, lowest: float, highest: float
) -> tuple[Array, Array]:
    """Join the values on each side that cannot affect the quantiles between two levels.

    A quantile of F_h lies within h/2 of the exact one, so values over h away from that
    count in full or not at all.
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

    They are known at the ascending ``levels``, and where their densities look.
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
            y, masses = _trimmed(y, masses, width, lowest, highest)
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
    """A form of the quantiles of F_h."""

    width: float

    def terms(self, quantiles: SpreadQuantiles) -> tuple[Array, list[Any]]:
        """Return the values, and each quantile with its level and its factor."""
        x = list(map(quantiles.at, self.levels))
        slopes = (
            slope * quantiles.slope(level)
            for slope, level in zip(self.form.slopes(x), self.levels, strict=True)
        )
        return self.form.of(x, np.nan), list(zip(x, self.levels, slopes, strict=True))

    def _evaluate(self, y: Array, masses: Array, nobs: Any) -> tuple[Array, Array]:
        quantiles = SpreadQuantiles(y, masses, nobs, self.width, self.levels)
        values, terms = self.terms(quantiles)
        influences = (
            slope * (level - part_below(y[:, None], x, self.width))
            for x, level, slope in terms
        )
        return values, reduce(np.add, influences)

    def estimator(self, setting: Setting) -> Estimator:
        return _OfSpread(self, setting.panel.sample.y)


class _OfSpread(OfQuantiles):
    definition: SpreadDefinition

    def on_blocks(self, group: GroupRows) -> GroupEstimator:
        """Work on each block's weight at each distinct value: rounding leaves few."""
        values, place = np.unique(self.y[group.rows], return_inverse=True)
        weights = group.weights / group.weights.mean()
        shape = group.n_blocks, len(values)
        table = sparse.csc_array((weights, (group.block, place)), shape)
        squares = np.bincount(group.block, weights**2, group.n_blocks)[:, None]
        totals = table.sum(axis=1)[:, None]
        width, levels = self.definition.width, self.definition.levels

        def estimate(permuted: PermutedBlocks) -> Linearised:
            masses = permuted.sums(table).swapaxes(0, 1).reshape(len(values), -1)
            sizes = masses.sum(axis=0)
            nobs = sizes**2 / permuted.sums(squares).ravel()
            quantiles = SpreadQuantiles(values, masses, nobs, width, levels)
            found, terms = self.definition.terms(quantiles)
            linearised = np.zeros(permuted.at.shape)
            for x, level, slope in terms:
                below = _weight_below(table, values, x, width, permuted.index)
                linearised += (slope / sizes)[permuted.index] * (level * totals - below)
            return Linearised(found.reshape(-1, len(permuted)), linearised)

        n_cells = 2 * len(values) * group.n_occasions
        return in_runs(estimate, max(n_cells, table.nnz))


def _weight_below(
    table: sparse.csc_array, values: Array, x: Array, width: float, index: Array
) -> Array:
    """Return each block's spread weight below ``x[index]``: (n_blocks, n)."""
    first, last = values.searchsorted([x.min() - width / 2, x.max() + width / 2])
    near = sparse.coo_array(table[:, first:last])
    parts = part_below(values[first + near.col, None], x[index[near.row]], width)
    in_block = summing(near.row, table.shape[0], near.data)
    return table[:, :first].sum(axis=1)[:, None] + in_block @ parts
