"""The cluster variance of a change, for any arrangement, from the blocks' sums."""

import numpy as np

from drmperm._utils.arrays import slices
from drmperm._utils.typing import Array
from drmperm.statistics._totals import weighted_sums

# A sum this much smaller than its terms has lost too many digits, and is done anew.
_CANCELLED = 1e-4
# A change or an error below this share of its terms is rounding.
_ROUNDING = 1e-13


class BlockSums:
    """The sums of a weight and of p weighted columns, as permutations move them.

    With B_c and A_c the sums of cluster c before and after, the variance of a change
    is sum_c (a'A_c - b'B_c)^2. Let T = A + B, D = A - B, m = (a + b) / 2 and
    d = (a - b) / 2. A swap only turns D into -D, so in

        m' (sum D D') m + d' (sum T T') d + 2 m' (sum D T') d

    just the last sum moves, and it is linear in the swap indicators.

    Parameters
    ----------
    blocks : (2, n_clusters, 1 + p + any others)
        The weight, the columns, and others of which only the means are wanted.
    """

    def __init__(self, blocks: Array, n_columns: int) -> None:
        self._width = width = 1 + n_columns
        total = blocks[1] + blocks[0]
        difference = blocks[1] - blocks[0]
        self._total = total[:, :width]
        self._difference = difference[:, :width]
        self._grand_total = total.sum(axis=0)[:, None]
        self._total_squares = self._total.T @ self._total
        self._difference_squares = self._difference.T @ self._difference
        products = self._difference[:, :, None] * self._total[:, None]
        self._signed = np.hstack([difference, products.reshape(len(total), -1)])
        self._observed = self._signed.sum(axis=0)[:, None]

    def arranged(self, swapped: Array) -> "Arranged":
        """Return the sums under rows of swap indicators."""
        signed = self._observed - 2 * weighted_sums(swapped, self._signed)
        count = len(self._grand_total)
        products = signed[count:].reshape(self._width, self._width, -1)
        sums = (self._grand_total + np.array([-signed[:count], signed[:count]])) / 2
        return Arranged(self, swapped, sums[:, 0], sums[:, 1:] / sums[:, :1], products)

    def variance(self, arranged: "Arranged", before: Array, after: Array) -> Array:
        """Return the variance for the coefficients b and a : (1 + p, n)."""
        mean = (after + before) / 2
        half = (after - before) / 2
        variance = (
            _form(mean, self._difference_squares)
            + _form(half, self._total_squares)
            + 2 * np.einsum("ib,ijb,jb->b", mean, arranged.products, half)
        )
        size = np.diag(self._difference_squares) @ mean**2
        size += np.diag(self._total_squares) @ half**2
        rough = np.flatnonzero(variance < _CANCELLED * size)
        for part in slices(len(rough), len(self._total)):
            own = rough[part]
            signs = np.ones((len(self._total), len(own)))
            signs[: arranged.swapped.shape[1]] -= 2 * arranged.swapped[own].T
            terms = (
                signs * (self._difference @ mean[:, own]) + self._total @ half[:, own]
            )
            variance[own] = (terms**2).sum(axis=0)
        return variance


def _form(vectors: Array, matrix: Array) -> Array:
    return np.einsum("ib,ib->b", vectors, matrix @ vectors)


class Arranged:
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
        swapped: Array,
        weights: Array,
        means: Array,
        products: Array,
    ) -> None:
        self.swapped = swapped
        self.weights = weights
        self.means = means
        self.products = products
        self._sums = sums

    def variance(self, gradients: Array) -> Array:
        """Return that of a change whose influence is gradient' (columns - means).

        ``gradients`` : (2, p, n) has those of the two occasions.
        """
        means = self.means[:, : gradients.shape[1]]
        constant = -(gradients * means).sum(axis=1, keepdims=True)
        coefficients = np.concatenate([constant, gradients], axis=1)
        before, after = coefficients / self.weights[:, None]
        return self._sums.variance(self, before, after)


def studentise(change: Array, variance: Array, size: Array | float) -> Array:
    """Return change over error: 0 without a change, and infinite without an error.

    ``size`` is that of the numbers whose rounding the two carry.
    """
    error = np.sqrt(variance)
    error[error <= _ROUNDING * size] = 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.abs(change) <= _ROUNDING * size, 0.0, change / error)
