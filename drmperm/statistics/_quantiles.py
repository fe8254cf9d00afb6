"""The paper's statistics: ``em``, ``el``, and the EL ratios of a quantile or a mean."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from drmperm._utils.arrays import kish_size, slices
from drmperm._utils.typing import Array
from drmperm.core._el_ratio import check_not_extreme
from drmperm.data._sample import cumulative_share, quantile_index, reached_at
from drmperm.design._clusters import design_of
from drmperm.measures._quantiles import Bins, PermutedQuantiles
from drmperm.measures._rounding import Heap, heap_at
from drmperm.statistics._base import (
    Builtin,
    Compute,
    Observed,
    Tie,
    check_level_count,
    rounding_error,
)
from drmperm.statistics._comparison import Batch, Comparison, Totals

# --------------------------------------------------------------------------------------
# A level that falls in a point mass, where a test of a quantile compares shares.


# A share is clearly on one side of the level beyond this many errors (5%, one-sided).
_CLEARLY = 1.645


def point_mass(comparison: Comparison, level: float) -> Heap:
    """Describe the tie at a pooled quantile, which no permutation changes."""
    w = comparison.weights
    per_occasion = float(kish_size(w)) / 2
    return heap_at(comparison.y, cumulative_share(w), level, per_occasion)


def shares_and_errors(comparison: Comparison, counted: Array) -> tuple[Array, Array]:
    """Return each occasion's share of the ``counted`` rows, and its standard error."""
    design = design_of(comparison._panel._sample)
    time = comparison.is_after.astype(int)
    mass = comparison.weights / np.bincount(time, comparison.weights)[time]
    shares = np.bincount(time, mass * counted)
    sums = design.sums(mass * (counted - shares[time]), time, 2, comparison._rows)
    return shares, design.errors(sums)


def only_shares_differ(
    comparison: Comparison, level: float, mass: Heap, counted: Array, same: bool
) -> bool:
    """Return whether a difference in the shares says nothing about the quantile.

    The quantile has moved only if one share is above the level and the other below.
    ``mass`` is the tie at the pooled quantile, and ``counted`` marks the rows up to it.
    ``same`` is whether the quantile's two estimates are equal.
    """
    if mass.strength < 1:
        return same and mass.strength > 0
    shares, errors = shares_and_errors(comparison, counted)
    above = shares - _CLEARLY * errors > level
    below = shares + _CLEARLY * errors < level
    return same or not (above.any() and below.any())


# --------------------------------------------------------------------------------------
# Differences and slopes of empirical and of fitted quantiles.


# A permuted quantile leaves a window this wide about once in 100,000 times.
_WINDOW_SDS = 4.5
_SPARE_ROWS = 2


class _QuantileChange(Builtin):
    """The change or the slope in the occasions' quantiles, not studentised."""

    by_level = True
    only_pairs = False

    @abstractmethod
    def _finder(self, comparison: Comparison) -> Callable[[Batch], Array]:
        """Return a map from a batch to its quantiles: (n_occasions, n_levels, n)."""

    def prepare(self, comparison: Comparison) -> Compute:
        for level in comparison.levels:
            check_not_extreme(len(comparison.y), level)
        find = self._finder(comparison)
        contrast = comparison._factors

        def compute(batch: Batch) -> Array:
            quantiles = find(batch)
            return np.tensordot(contrast[1:], quantiles[1:] - quantiles[0], 1)

        return compute

    def tolerance(
        self, comparison: Comparison, observed: Batch, values: Array
    ) -> Array:
        """Return the rounding error of the contrast, at each level.

        Each quantile is at most about the pooled one plus the change in size. ``scale``
        is 1 for a change, and for a slope the sum of its positive factors.
        """
        pooled = comparison.y[(comparison.levels * len(comparison.y)).astype(int)]
        scale = np.abs(comparison._factors).sum() / 2
        return scale * rounding_error(
            comparison, np.abs(pooled) + np.abs(values) / scale
        )


class EmpiricalQuantile(_QuantileChange):
    """The difference of the empirical quantiles."""

    name = "em"

    def _finder(self, comparison: Comparison) -> Callable[[Batch], Array]:
        check_level_count(comparison, len(comparison.levels), 2)
        if comparison._n_occasions == 2:
            return _Windows(comparison)
        bins = Bins(comparison.y, comparison._group_rows[0])

        def of_run(moves: Array) -> Array:
            quantiles = PermutedQuantiles(bins, comparison._placed(moves))
            values = [
                quantiles.at(q).reshape(-1, len(moves)) for q in comparison.levels
            ]
            return np.stack(values, axis=1)

        width = max(
            len(comparison._moving), comparison._n_occasions * bins.table.shape[1]
        )
        return lambda batch: np.dstack(
            [of_run(batch.swapped[run]) for run in slices(len(batch), width)]
        )

    def estimates(self, comparison: Comparison, observed: Batch) -> Array:
        return by_sorting(comparison, comparison._time, comparison.levels)


class FittedQuantile(_QuantileChange):
    """The difference of the quantiles of the density ratio model."""

    name = "el"
    needs_model = True

    def _finder(self, comparison: Comparison) -> Callable[[Batch], Array]:
        return lambda batch: batch.fits.quantiles(comparison.levels)

    def estimates(self, comparison: Comparison, observed: Batch) -> Array:
        return observed.fits.quantiles(comparison.levels)[:, :, 0]


def by_sorting(comparison: Comparison, time: Array, levels: Array) -> Array:
    """Return the empirical quantiles, (n_occasions, n_levels), from all the rows.

    ``time`` has each row's occasion in one arrangement.
    """
    occasions = range(comparison._n_occasions)
    cdfs = (cumulative_share(comparison.weights * (time == k)) for k in occasions)
    return comparison.y[[quantile_index(cdf, levels) for cdf in cdfs]]


class _Windows:
    """The empirical quantiles of two occasions under permutation, from a few rows.

    A permuted quantile nearly always lies in a short window of the sorted rows. The
    weight below the window comes from block totals, and a running sum inside it finds
    the quantile. An arrangement whose quantile falls outside is read in full.
    """

    def __init__(self, comparison: Comparison) -> None:
        self.comparison = comparison
        w = comparison.weights
        chance = np.zeros(comparison.cluster.max() + 1)
        chance[: len(comparison.swap_chance)] = comparison.swap_chance
        chance_of_after = np.abs(comparison.is_after - chance[comparison.cluster])
        expected = [
            np.cumsum(w * (1 - chance_of_after)),
            np.cumsum(w * chance_of_after),
        ]
        place = np.arange(len(w))
        self.windows = {}
        blocks = [comparison.blocks(w)]
        for k, i in np.ndindex(2, len(comparison.levels)):
            level = comparison.levels[i]
            target = level * expected[k][-1]
            under = place <= np.searchsorted(expected[k], target)
            gain = Totals(comparison.blocks(w * (under - level))).gain
            sd = np.sqrt(gain**2 @ (chance * (1 - chance)))
            reach = (_WINDOW_SDS * sd + _SPARE_ROWS) * np.r_[-1, 1]
            start, stop = np.searchsorted(expected[k], target + reach)
            self.windows[k, i] = slice(start, stop + 1)
            blocks.append(comparison.blocks(w * (place < start)))
        # The weight of an occasion, and then its weight below each window.
        self.totals = Totals(np.stack(blocks, axis=-1))

    def __call__(self, batch: Batch) -> Array:
        """Return the quantiles of a batch: (2, n_levels, len(batch))."""
        comparison = self.comparison
        totals = self.totals.of(batch.swapped)
        quantiles = np.empty((2, len(comparison.levels), len(batch)))
        missed = np.zeros(len(batch), bool)
        for row, ((k, i), window) in enumerate(self.windows.items(), 1):
            level = reached_at(comparison.levels[i])
            needed = level * totals[k][0] - totals[k][row]
            count = self._count(batch.swapped, k, window, needed)
            y = comparison.y[window]
            missed |= (needed <= 0) | (count == len(y))
            quantiles[k, i] = y.take(count, mode="clip")
        if missed.any():
            rest = Batch(comparison, batch.swapped[missed])
            quantiles[:, :, missed] = np.dstack(
                [by_sorting(comparison, a, comparison.levels) for a in rest]
            )
        return quantiles

    def _count(self, moves: Array, side: int, window: slice, needed: Array) -> Array:
        """Return the quantile's place in the window, or the window's length if beyond.

        That is the first row at which the running weight of occasion ``side``, 0 or 1,
        reaches ``needed`` : (len(moves),).
        """
        cluster = self.comparison.cluster[window]
        weights = self.comparison.weights[window]
        movable = cluster < moves.shape[1]
        was_present = self.comparison.is_after[window] == side
        all_one = bool((weights == 1).all())
        counts = np.empty(len(needed), np.intp)
        for part in slices(len(needed), len(cluster)):
            present = moves[part].take(cluster, axis=1, mode="clip")
            present &= movable
            present ^= was_present
            # Counting in integers is twice as fast.
            running = present.astype(np.int32) if all_one else present * weights
            goal = np.ceil(needed[part]).astype(np.int32) if all_one else needed[part]
            np.cumsum(running, axis=1, out=running)
            reached = running >= goal[:, None]
            first = reached.argmax(axis=1)
            counts[part] = np.where(reached[:, -1], first, len(cluster))
        return counts


# --------------------------------------------------------------------------------------
# Signed roots of empirical likelihood ratios.


class _SignedRoot(Builtin):
    needs_model = True

    def tolerance(
        self, comparison: Comparison, observed: Batch, values: Array
    ) -> Array:
        return observed.fits.root_tolerance(values)


class QuantileELRatio(_SignedRoot):
    """The signed root of the EL ratio for equal quantiles."""

    name = "elr"
    by_level = True

    def prepare(self, comparison: Comparison) -> Compute:
        levels = comparison.levels.tolist()
        return lambda batch: np.array([batch.fits.signed_roots(q) for q in levels])

    def estimates(self, comparison: Comparison, observed: Batch) -> Array:
        return observed.fits.quantiles(comparison.levels)[:, :, 0]

    def described(
        self, comparison: Comparison, observed: Batch, found: Observed
    ) -> Observed:
        fits, level = observed.fits, found.level
        mass = point_mass(comparison, level)
        tie = None
        if mass.strength:
            before, after = fits.quantiles(level).ravel()
            counted = comparison.y <= mass.value
            if only_shares_differ(comparison, level, mass, counted, before == after):
                tie = Tie(mass.value, True, *fits.cdfs(mass.value).ravel().tolist())
        return replace(found, tie=tie, target=fits.target(level))


class MeanELRatio(_SignedRoot):
    """The signed root of the EL ratio for equal means."""

    name = "elr_mean"

    def prepare(self, comparison: Comparison) -> Compute:
        return lambda batch: batch.fits.signed_roots()

    def estimates(self, comparison: Comparison, observed: Batch) -> Array:
        return observed.fits.means()

    def described(
        self, comparison: Comparison, observed: Batch, found: Observed
    ) -> Observed:
        return replace(found, target=observed.fits.target())
