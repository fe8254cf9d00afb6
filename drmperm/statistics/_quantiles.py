"""Differences of empirical and of fitted quantiles."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from drmperm._typing import Array
from drmperm.data._sample import QUANTILE_SLACK, cumulative_share, quantile_index
from drmperm.drm._likelihood import slices
from drmperm.drm._ratio import check_not_extreme
from drmperm.statistics._base import Builtin, Compute, rounding_error
from drmperm.statistics._comparison import Batch, Comparison

_WINDOW_SDS = 4.5


class _QuantileChange(Builtin):
    by_level = True

    @abstractmethod
    def _finder(self, comparison: Comparison) -> Callable[[Batch], Array]:
        """Return a function that gives (before, after) x levels x arrangements."""

    def prepare(self, comparison: Comparison) -> Compute:
        for level in comparison.levels:
            check_not_extreme(comparison._panel._sample, comparison._layout.pair, level)
        find = self._finder(comparison)
        return lambda batch: np.diff(find(batch), axis=0)[0]

    def _tolerance(self, comparison: Comparison, observed: Array) -> Array:
        pooled = comparison.y[(comparison.levels * len(comparison.y)).astype(int)]
        return rounding_error(comparison, np.abs(pooled) + np.abs(observed))


class Empirical(_QuantileChange):
    """The difference of the empirical quantiles."""

    name, meaning = "em", "difference of the empirical quantiles"

    def _finder(self, comparison: Comparison) -> Callable[[Batch], Array]:
        return _Windows(comparison)

    def _estimates(self, comparison: Comparison, observed: Batch) -> Array:
        return _by_sorting(comparison, comparison.is_after)


class Fitted(_QuantileChange):
    """The difference of the quantiles of the density ratio model."""

    name, meaning = "el", "difference of the quantiles of the density ratio model"
    _needs_model = True

    def _finder(self, comparison: Comparison) -> Callable[[Batch], Array]:
        comparison._model(self.name)
        return lambda batch: batch._fits.quantiles(comparison.levels)

    def _estimates(self, comparison: Comparison, observed: Batch) -> Array:
        return observed._fits.quantiles(comparison.levels)[:, :, 0]


def _by_sorting(comparison: Comparison, is_after: Array) -> Array:
    """Return the quantiles of one arrangement from all rows."""
    cdfs = (
        cumulative_share(comparison.weights * side) for side in (~is_after, is_after)
    )
    return comparison.y[[quantile_index(cdf, comparison.levels) for cdf in cdfs]]


class _Windows:
    """Quantiles from the totals below a window of rows, and a running sum inside it."""

    def __init__(self, comparison: Comparison) -> None:
        self.comparison, w = comparison, comparison.weights
        chance = np.zeros(len(comparison._layout.clusters))
        chance[: len(comparison._layout.chance)] = comparison._layout.chance
        later = np.abs(comparison.is_after - chance[comparison.cluster])
        expected = [np.cumsum(w * (1 - later)), np.cumsum(w * later)]
        place, self.windows, below = np.arange(len(w)), {}, [w]
        for side, i in np.ndindex(2, len(comparison.levels)):
            level = comparison.levels[i]
            target = level * expected[side][-1]
            under = place <= np.searchsorted(expected[side], target)
            gain = comparison.totals(w * (under - level)).gain
            reach = _WINDOW_SDS * np.sqrt(gain**2 @ (chance * (1 - chance))) + 2
            start, stop = np.searchsorted(expected[side], target + reach * np.r_[-1, 1])
            self.windows[side, i] = slice(start, stop + 1)
            below.append(w * (place < start))
        self.totals = comparison.totals(np.column_stack(below))

    def __call__(self, batch: Batch) -> Array:
        comparison, totals = self.comparison, self.totals(batch)
        found = np.empty((2, len(comparison.levels), len(batch)))
        missed = np.zeros(len(batch), bool)
        for row, ((side, i), window) in enumerate(self.windows.items(), 1):
            level = max(comparison.levels[i] - QUANTILE_SLACK, 1e-300)
            needed = level * totals[side][0] - totals[side][row]
            count = self._count(batch._swapped, side, window, needed)
            y = comparison.y[window]
            missed |= (needed <= 0) | (count == len(y))
            found[side, i] = y.take(count, mode="clip")
        if missed.any():
            rest = Batch(comparison, batch._swapped[missed])
            found[:, :, missed] = np.dstack([_by_sorting(comparison, a) for a in rest])
        return found

    def _count(self, swapped: Array, side: int, window: slice, needed: Array) -> Array:
        """Count the rows of the window before the needed weight is reached."""
        comparison = self.comparison
        cluster, weights = comparison.cluster[window], comparison.weights[window]
        movable, at_home = (
            cluster < swapped.shape[1],
            comparison.is_after[window] == side,
        )
        whole = bool((weights == 1).all())
        counts = np.empty(len(needed), np.intp)
        for part in slices(len(needed), len(cluster)):
            here = swapped[part].take(cluster, axis=1, mode="clip")
            here &= movable
            here ^= at_home
            if whole:  # Counting in integers is twice as fast.
                running, goal = (
                    here.astype(np.int32),
                    np.ceil(needed[part]).astype(np.int32),
                )
            else:
                running, goal = here * weights, needed[part]
            np.cumsum(running, axis=1, out=running)
            reached = running >= goal[:, None]
            counts[part] = np.where(
                reached[:, -1], reached.argmax(axis=1), len(cluster)
            )
        return counts
