"""Quantiles of rounded values, each of which is spread evenly over a width h.

    F_h(x) = sum_i mass_i clip((x - y_i) / h + 1/2, 0, 1)

is continuous, and straight between the knots y_i - h/2 and y_i + h/2. Its quantile at q
has the influence (q - clip(...)) over its density.
"""

import copy
from collections.abc import Mapping, Sequence
from functools import cache, reduce
from typing import Any, Self

import numpy as np
from scipy import sparse

from drmperm._utils.typing import Array, Label
from drmperm.data._sample import cumulative_share, reached_at
from drmperm.design._base import summing
from drmperm.design._permuted import PermutedBlocks
from drmperm.measures._definition import Definition, QuantileForm, Setting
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
from drmperm.measures._width import Cells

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
    """A form of the quantiles of F_h. Without ``widths``, the data choose them.

    Until they have, the quantiles are exact.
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
        """Return it with these widths for the groups, in the order of their codes."""
        fixed = {}
        for widths in set(chosen.values()):
            fixed[widths] = own = copy.copy(self)
            own.widths, own._chooses, own._of_groups = widths, False, []
        settled = copy.copy(self)
        settled.chosen = chosen
        settled._of_groups = [fixed[widths] for widths in chosen.values()]
        return settled

    def of_group(self, code: int) -> Definition:
        return self._of_groups[code] if self._of_groups else self

    def parts(self) -> list["SpreadDefinition"]:
        """Return each of its quantiles alone."""
        pairs = zip(self.levels, self.widths, strict=True)
        return [SpreadDefinition("", [q], QuantileForm(), [h]) for q, h in pairs]

    def _evaluate(self, y: Array, masses: Array, nobs: Any) -> tuple[Array, Array]:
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
        found = quantiles.at(level)
        return found, quantiles.slope(level) * (
            level - part_below(y[:, None], found, width)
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
    """Stands for the groups' estimators, whose widths can differ."""

    def __init__(
        self, definition: SpreadDefinition, y: Array, setting: Setting
    ) -> None:
        super().__init__(definition, y)
        self._estimator = cache(lambda own: own.estimator(setting))

    def of_group(self, code: int) -> Estimator:
        return self._estimator(self.definition.of_group(code))


class _OfForm(OfQuantiles):
    """A form of several quantiles, each with its own width."""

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
            found = [part(permuted) for part in parts]
            x = [each.values for each in found]
            terms = (
                permuted.pick(slope + 0 * each.values) * each.linearised
                for slope, each in zip(form.slopes(x), found, strict=True)
            )
            return Linearised(form.of(x, np.nan), reduce(np.add, terms))

        return estimate


class _OfSpread(OfQuantiles):
    """One quantile with a width."""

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
            found, slopes = quantiles.at(level), quantiles.slope(level) / sizes
            below = _weight_below(table, values, found, width, permuted.index)
            linearised = slopes[permuted.index] * (level * totals - below)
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
