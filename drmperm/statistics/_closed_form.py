"""The cluster variance of a change between two occasions, from the blocks' sums."""

import weakref

import numpy as np

from drmperm._utils.arrays import slices
from drmperm._utils.typing import Array
from drmperm.measures._estimator import Moments
from drmperm.measures._moments import rounding_size
from drmperm.statistics._contrast import BLOCK_CELLS, studentise
from drmperm.statistics._data import TestData
from drmperm.statistics._totals import weighted_sums

# A sum this much smaller than its terms has lost too many digits, and is done anew.
_CANCELLED = 1e-4
# With more columns, their products cost more than each cluster's own error does.
_MOST_COLUMNS = 6


class BlockSums:
    """The sums of a weight and of p weighted columns, as permutations move them.

    With B_c and A_c the sums of cluster c before and after, the variance of a change
    is sum_c (a'A_c - b'B_c)^2. Let T = A + B, D = A - B, m = (a + b) / 2 and
    d = (a - b) / 2. A swap only turns D into -D, so in

        m' (sum D D') m + d' (sum T T') d + 2 m' (sum D T') d

    just the last sum moves, and it is linear in the swap indicators. That is a fast
    form of ``PermutedBlocks.variance``, which serves with strata, with many columns,
    and where digits are lost.

    Parameters
    ----------
    columns : (n_rows, p + n_others)
        Of the last ``n_others``, only the means are wanted.
    """

    def __init__(self, data: TestData, columns: Array, n_others: int = 0) -> None:
        self._data = weakref.proxy(data)  # It may keep this in its memo.
        moving = data.moving
        table = data.group_rows[0].block_table(columns)
        width = table.shape[1] - n_others
        self._table = np.ascontiguousarray(table[:, :width])
        blocks = np.zeros((2, len(data.layout.clusters), table.shape[1]))
        blocks[moving.time, moving.cluster] = table
        total = blocks[1] + blocks[0]
        difference = blocks[1] - blocks[0]
        own_total = total[:, :width]
        own_difference = difference[:, :width]
        self._grand_total = total.sum(axis=0)[:, None]
        self._total_squares = own_total.T @ own_total
        self._difference_squares = own_difference.T @ own_difference
        self._is_direct = moving.n_strata > 1 or width > _MOST_COLUMNS
        self._paired = paired = 0 if self._is_direct else width
        products = own_difference[:, :paired, None] * own_total[:, None, :paired]
        self._signed = np.hstack([difference, products.reshape(len(total), -1)])
        self._observed = self._signed.sum(axis=0)[:, None]

    def arranged(self, moves: Array) -> "PermutedSums":
        """Return the sums under rows of swap indicators."""
        signed = self._observed - 2 * weighted_sums(moves, self._signed)
        count = len(self._grand_total)
        products = signed[count:].reshape(self._paired, self._paired, len(moves))
        sums = (self._grand_total + np.array([-signed[:count], signed[:count]])) / 2
        return PermutedSums(
            self, moves, sums[:, 0], sums[:, 1:] / sums[:, :1], products
        )

    def variance(self, arranged: "PermutedSums", before: Array, after: Array) -> Array:
        """Return the variance for the coefficients b and a : (1 + p, n)."""
        if self._is_direct:
            return self._by_cluster(arranged.moves, before, after)
        of_before, of_after = self._data.moving.design.correction
        mean = (of_after * after + of_before * before) / 2
        half = (of_after * after - of_before * before) / 2
        variance = (
            _form(mean, self._difference_squares)
            + _form(half, self._total_squares)
            + 2 * np.einsum("ib,ijb,jb->b", mean, arranged.products, half)
        )
        size = np.diag(self._difference_squares) @ mean**2
        size += np.diag(self._total_squares) @ half**2
        rough = np.flatnonzero(variance < _CANCELLED * size)
        variance[rough] = self._by_cluster(
            arranged.moves[rough], before[:, rough], after[:, rough]
        )
        return variance

    def _by_cluster(self, moves: Array, before: Array, after: Array) -> Array:
        variance = np.empty(len(moves))
        coefficients = np.array([before, after])
        for run in slices(len(moves), len(self._table), BLOCK_CELLS):
            permuted = self._data.placed(moves[run])
            linearised = permuted.weighed(self._table, coefficients[..., run])
            variance[run] = permuted.variance(linearised, np.array([-1.0, 1.0]))
        return variance


def _form(vectors: Array, matrix: Array) -> Array:
    return np.einsum("ib,ib->b", vectors, matrix @ vectors)


class PermutedSums:
    """The sums under n arrangements.

    Attributes
    ----------
    weights : (2, n)
        Of the two occasions.
    means : (2, p + others, n)
    """

    def __init__(
        self,
        sums: BlockSums,
        moves: Array,
        weights: Array,
        means: Array,
        products: Array,
    ) -> None:
        self.moves = moves
        self.weights = weights
        self.means = means
        self.products = products
        self._sums = sums

    def variance(self, gradients: Array) -> Array:
        """Return a change's variance, for the influence gradient' (columns - means).

        ``gradients`` : (2, p, n) has those of the two occasions.
        """
        means = self.means[:, : gradients.shape[1]]
        constant = -(gradients * means).sum(axis=1, keepdims=True)
        coefficients = np.concatenate([constant, gradients], axis=1)
        before, after = coefficients / self.weights[:, None]
        return self._sums.variance(self, before, after)


class ChangeOfMeans:
    """The ``StudentisedContrast`` of a function of means, for one plain change."""

    def __init__(self, data: TestData, moments: Moments) -> None:
        self._sums = BlockSums(data, moments.columns)
        self._finish = moments.finish
        self._size = rounding_size(moments, data.weights)
        means = self._sums.arranged(data.unmoved).means[..., 0].T
        self._estimates = moments.offset + moments.finish(means)[0]

    def z(self, moves: Array) -> Array:
        """Return the change over its standard error, for each arrangement."""
        arranged = self._sums.arranged(moves)
        (before, b), (after, a) = map(self._finish, arranged.means)
        variance = arranged.variance(np.array([b, a]))
        return studentise(after - before, variance, self._size)

    def estimates(self, composite: bool = False) -> Array:
        """Return the two estimates in the arrangement that moves nothing."""
        return self._estimates
