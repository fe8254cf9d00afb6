"""The statistics t, mean, wilcoxon, composite and ks, which test exchangeability."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import EPS, slices
from drmperm._utils.typing import Array
from drmperm.statistics._base import Builtin, Compute, Observed, Tie
from drmperm.statistics._comparison import Batch, Comparison, midranks, weighted_sums

# --------------------------------------------------------------------------------------
# Statistics that are functions of block totals.


def _centred(comparison: Comparison) -> Array:
    """Return the responses less their weighted mean; exactly 0 if they are constant."""
    y = comparison.y - comparison.y[len(comparison.y) // 2]
    return y - np.average(y, weights=comparison.weights)


def _mean_error(comparison: Comparison) -> float:
    """Bound the rounding error of a mean, that of the data's own digits included."""
    size = np.abs(comparison.y).mean()
    spread = np.abs(_centred(comparison)).mean()
    return float(EPS * (2 * size + 500 * spread))


def _slope_of_means(comparison: Comparison, y: Array) -> Compute:
    """Prepare the least-squares slope of the occasions' weighted means of y."""
    table = comparison._group_rows[0].block_table(y[:, None])

    def compute(batch: Batch) -> Array:
        sums = comparison._summed(table, batch.swapped)
        return comparison._factors @ (sums[:, 1] / sums[:, 0])

    return compute


class MeanDifference(Builtin):
    """The difference, or the slope, of the weighted means. It is not studentised."""

    name = "mean"
    only_pairs = False

    def prepare(self, comparison: Comparison) -> Compute:
        w = comparison.weights
        y = _centred(comparison)
        if not comparison._contrast.is_pair:
            return _slope_of_means(comparison, y)
        totals = comparison.totals(np.column_stack([w, w * y]))
        squares = float(w @ y**2)

        def compute(batch: Batch) -> Array:
            (n0, sum0), (n1, sum1) = totals(batch)
            return self._finish(sum1 / n1 - sum0 / n0, n0, n1, squares)

        return compute

    def _finish(self, change: Array, n0: Array, n1: Array, squares: float) -> Array:
        """Turn the change in the mean into the statistic.

        n0 and n1 are the occasions' weights; ``squares`` is the total sum of squares.
        """
        return change

    def tolerance(
        self, comparison: Comparison, observed: Batch, values: Array
    ) -> Array:
        scale = np.abs(comparison._factors).sum() / 2
        return np.full(1, scale * _mean_error(comparison))

    def estimates(self, comparison: Comparison, observed: Batch) -> Array:
        cells = comparison._cells.values()
        y = comparison.y
        w = comparison.weights
        return np.array([[np.average(y[rows], weights=w[rows])] for rows in cells])


class T(MeanDifference):
    """The two-sample t statistic with a pooled variance."""

    name = "t"
    only_pairs = True

    def _finish(self, change: Array, n0: Array, n1: Array, squares: float) -> Array:
        if not squares:
            return np.zeros_like(change)
        inverse = 1 / n0 + 1 / n1
        within = squares - change**2 / inverse
        within[within < 64 * EPS * squares] = 0.0
        with np.errstate(divide="ignore"):
            return change / np.sqrt(within * inverse / np.maximum(n0 + n1 - 2, 1))

    def tolerance(
        self, comparison: Comparison, observed: Batch, values: Array
    ) -> Array:
        n = len(comparison.y)
        sd = _centred(comparison).std()
        error = _mean_error(comparison) * np.sqrt(n) / sd if sd else 0.0
        return error * (1 + values**2 / n) ** 1.5


class Wilcoxon(Builtin):
    """The number of pairs of rows in which the later is higher; a tie counts 1/2."""

    name = "wilcoxon"
    subject = "ranks"

    def prepare(self, comparison: Comparison) -> Compute:
        w = comparison.weights
        totals = comparison.totals(np.column_stack([w, w * midranks(comparison.y, w)]))
        observed_pairs = w[comparison.is_after].sum() * w[~comparison.is_after].sum()

        def compute(batch: Batch) -> Array:
            (n0, _), (n1, ranks) = totals(batch)
            # The number of pairs moves with the blocks, and the count's mean with it.
            return (ranks - n1**2 / 2) * (observed_pairs / (n0 * n1))

        return compute

    def tolerance(
        self, comparison: Comparison, observed: Batch, values: Array
    ) -> Array:
        return np.full(1, 64 * EPS * len(comparison.y) ** 2)


class Composite(MeanDifference):
    """The matched and the unmatched changes in block means, weighted by precision.

    The statistic is (d_m / v_m + d_u / v_u) / sqrt(1 / v_m + 1 / v_u), for the two
    changes d and their variances v, which no permutation alters.
    """

    name = "composite"
    only_pairs = True
    reads_clusters = True

    def _coefficients(self, comparison: Comparison) -> tuple[Array, Array]:
        """Return the block means, and their factors in the statistic: (2, n_clusters).

        The statistic is the later blocks' sum of factor times mean, less the earlier.
        """
        w = comparison.weights
        matched = slice(comparison.n_matched)
        unmatched = slice(comparison.n_matched, None)
        blocks = comparison.blocks(np.column_stack([w, w * _centred(comparison)]))
        seen = blocks[..., 0] > 0
        means = blocks[..., 1] / np.where(seen, blocks[..., 0], 1)
        least_variance = (4 * _mean_error(comparison)) ** 2
        factors = np.zeros(means.shape)
        precision = 0.0

        squares = np.diff(means[:, matched], axis=0)[0] ** 2
        if len(squares) and squares.mean() > least_variance:
            precision = len(squares) ** 2 / squares.sum()
            factors[:, matched] = precision / len(squares)
        counts = seen[:, unmatched].sum(axis=1)
        if counts.all() and (variance := means[seen].var(ddof=1)) > least_variance:
            unmatched_precision = 1 / (variance * np.sum(1 / counts))
            factors[:, unmatched] = (unmatched_precision / counts)[:, None]
            precision += unmatched_precision
        return means, factors / np.sqrt(precision or 1.0)

    def prepare(self, comparison: Comparison) -> Compute:
        means, factors = self._coefficients(comparison)
        observed = np.sum(factors[1] * means[1] - factors[0] * means[0])
        gain = factors.sum(axis=0) * (means[0] - means[1])
        return lambda batch: observed + weighted_sums(batch.swapped, gain)

    def tolerance(
        self, comparison: Comparison, observed: Batch, values: Array
    ) -> Array:
        scale = self._coefficients(comparison)[1].sum()
        return np.full(1, scale * _mean_error(comparison))


# --------------------------------------------------------------------------------------
# The largest gap between the weighted CDFs of two occasions.


# The gaps at so many values and arrangements are held at once.
_GAP_CELLS = 1 << 17


class KolmogorovSmirnov(Builtin):
    """The largest of F_before - F_after, which is positive where after lies higher.

    For "less" it is the smallest, and for "two-sided" the largest in size.
    """

    name = "ks"
    subject = "distribution"
    effects = ()

    def prepare(self, comparison: Comparison) -> Compute:
        alternative = comparison._spec.alternative
        place, before, after = _masses(comparison)
        pooled = (before + after).cumsum()
        n_movable = len(comparison.swap_chance)
        signed = np.where(comparison.is_after, -1, 1) * comparison.weights
        movable = comparison.cluster < n_movable
        # What the later occasion gains at each value when a cluster is swapped.
        gain = sparse.csr_array(
            (signed[movable], (place[movable], comparison.cluster[movable])),
            (len(pooled), n_movable),
        )

        def largest(swapped: Array) -> Array:
            later = (gain @ swapped.T.astype(float, order="C")).T + after
            later = later.cumsum(axis=1)
            total = later[:, -1]
            gaps = np.outer(total / pooled[-1], pooled)
            gaps -= later
            gaps[:, -1] = 0.0  # Both CDFs end at 1.
            ends = gaps.min(axis=1), gaps.max(axis=1)
            with np.errstate(divide="ignore", invalid="ignore"):
                scale = pooled[-1] / (total * (pooled[-1] - total))
            return scale * _for_alternative(*ends, alternative)

        def compute(batch: Batch) -> Array:
            runs = slices(len(batch), max(len(pooled), n_movable), _GAP_CELLS)
            return np.concatenate([[], *(largest(batch.swapped[run]) for run in runs)])

        return compute

    def tolerance(
        self, comparison: Comparison, observed: Batch, values: Array
    ) -> Array:
        later = np.average(comparison.is_after, weights=comparison.weights)
        return np.full(1, 8 * EPS * len(comparison.y) / (later * (1 - later)))

    def guarded(self, comparison: Comparison, found: Observed) -> Observed:
        alternative = comparison._spec.alternative
        return replace(found, is_size=alternative == "two-sided")

    def described(
        self, comparison: Comparison, observed: Batch, found: Observed
    ) -> Observed:
        place, *masses = _masses(comparison)
        before, after = (mass.cumsum() / mass.cumsum()[-1] for mass in masses)
        gaps = np.abs(before - after) if found.is_size else before - after
        at = np.argmax(np.abs(gaps - found.value) <= found.tolerance)
        value = comparison.y[np.searchsorted(place, at)]
        gap = Tie(float(value), True, float(before[at]), float(after[at]))
        return replace(found, largest_gap=gap)


def _masses(comparison: Comparison) -> tuple[Array, Array, Array]:
    """Return each row's place among the distinct values, and two arrays of weights.

    Those are the earlier and the later occasion's weight at each distinct value.
    """
    y, weights, is_after = comparison.y, comparison.weights, comparison.is_after
    place = np.r_[0, np.cumsum(y[1:] != y[:-1])]
    before = np.bincount(place, weights * ~is_after)
    return place, before, np.bincount(place, weights * is_after)


def _for_alternative(least: Array, greatest: Array, alternative: str) -> Array:
    """Return the ks statistic from the least and the greatest gap between the CDFs."""
    if alternative == "two-sided":
        return np.maximum(greatest, -least)
    return least if alternative == "less" else greatest
