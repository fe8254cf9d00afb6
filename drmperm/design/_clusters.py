"""The sampling design, as a variance needs it: blocks within clusters and strata."""

import weakref
from collections.abc import Callable, MutableMapping
from typing import Any

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import slices
from drmperm._utils.typing import Array
from drmperm.data._sample import Sample
from drmperm.design._degrees import Degrees

# A dense product costs about so many times less than a sparse one.
_DENSE_GAIN = 100
_DENSE_CELLS = 1 << 21


class ClusterDesign:
    """Clusters drawn within strata, with replacement.

    A *block* is the rows of one cluster on one occasion. Unless ``clustered``, each
    row is a cluster. Errors come as ``sums`` : (n_blocks, k), the blocks' parts in
    the errors of k estimates.

    Attributes
    ----------
    of_row : (n_rows,)
        The block of each row.
    occasion, cluster, weight : (n_blocks,)
    df : int
        The clusters less the strata. Strata of one cluster together count as one.
    lonely : ndarray
        The strata that have just one block on some occasion.
    fewest : int
        The blocks of the occasion that has fewest.
    """

    def __init__(self, sample: Sample, clustered: bool = True) -> None:
        n_occasions = sample.n_occasions
        cluster = sample.cluster if clustered else np.arange(sample.nobs)
        keys, first, self.of_row = np.unique(
            cluster * n_occasions + sample.time, return_index=True, return_inverse=True
        )
        self.occasion = keys % n_occasions
        self.cluster = keys // n_occasions
        self.n_clusters = int(cluster.max()) + 1
        stratum = sample.stratum[sample.cluster[first]]
        sizes = np.bincount(stratum[np.unique(self.cluster, return_index=True)[1]])
        self.df = max(self.n_clusters - int((sizes > 1).sum() + (sizes == 1).any()), 1)
        self.fewest = int(np.bincount(self.occasion).min())

        # A cell is one stratum on one occasion.
        cell = np.unique(stratum * n_occasions + self.occasion, return_inverse=True)[1]
        count = np.bincount(cell)[cell]
        self.lonely = np.unique(stratum[count == 1])
        self.weight = weight = np.bincount(self.of_row, sample.weight)
        self._in_occasion = _summing(self.occasion)
        self._share_of_occasion = weight / sample.sizes[self.occasion]
        self._in_cell = _summing(cell)
        # A block alone in its stratum keeps its distance from the occasion's mean.
        self._share_of_cell = np.where(count > 1, 1 / count, 0.0)
        correction = np.sqrt(count / np.maximum(count - 1, 1))
        self._in_cluster = _summing(self.cluster, correction)
        self._correction = correction

    def __len__(self) -> int:
        return len(self.occasion)

    def sums(
        self, parts: Array, domain: Array, n_domains: int, rows: Any = slice(None)
    ) -> sparse.csr_array:
        """Add up the parts of some rows, in the column of each one's domain."""
        return sparse.csr_array(
            (parts, (self.of_row[rows], domain)), (len(self), n_domains)
        )

    def by_cluster(self, sums: Array) -> Array:
        """Turn sums : (n_blocks, k) into centred totals : (n_clusters, k).

        They are centred within the occasion, by weight, and then within its n blocks
        of a stratum. Then they are multiplied by sqrt(n / (n - 1)), and added up.
        """
        for member, share in (
            (self._in_occasion, self._share_of_occasion),
            (self._in_cell, self._share_of_cell),
        ):
            sums = sums - share[:, None] * (member.T @ (member @ sums))
        return self._in_cluster @ sums

    def covariance(self, sums: sparse.csr_array) -> Array:
        """Return U'U for U = ``by_cluster(sums)``, without forming U.

        Each column of ``sums`` must add up to 0 on each occasion.
        """
        return self._products(sums, _inner)

    def errors(self, sums: sparse.csr_array) -> Array:
        """Return the roots of the diagonal of ``covariance``."""
        return np.sqrt(self._products(sums, lambda a, b: (a * b).sum(axis=0)).clip(0))

    def _products(self, sums: sparse.csr_array, inner: Callable[..., Array]) -> Array:
        """U = A - B M, for the clusters' sums A and cells B, and the cells' means M."""
        own = self._in_cluster @ sums
        cells = self._in_cluster @ self._in_cell.T
        means = self._in_cell @ sparse.csr_array(
            sums.multiply(self._share_of_cell[:, None])
        )
        mixed = inner(cells.T @ own - (cells.T @ cells) @ means / 2, means)
        return inner(own, own) - mixed - mixed.T

    def skewness(self, sums: sparse.csr_array) -> Array:
        """Return sum u^3 / (sum u^2)^1.5 for each column u of ``by_cluster(sums)``.

        Each column must lie within one occasion, and add up to 0.
        """
        scaled = sums.multiply(self._correction[:, None]) / (abs(sums).max() or 1.0)
        first, second, third = (
            self._in_cell @ sparse.csr_array(scaled).power(k) for k in (1, 2, 3)
        )
        share = self._in_cell @ self._share_of_cell**2  # 1 / n, or 0 for one block
        mean = sparse.csr_array(first.multiply(share[:, None]))
        squares = (second - mean * first).sum(axis=0)
        cubes = (third - 3 * mean * second + 2 * mean * mean * first).sum(axis=0)
        return skewness_of(squares, cubes).clip(-1, 1)

    def degrees(self, weights: sparse.csr_array) -> Degrees:
        """Return those of domains with these ``weights`` : (n_blocks, n_domains)."""
        present = sparse.csr_array(weights > 0, dtype=float)
        count = present.sum(axis=0)
        # Centring costs a degree of freedom for each stratum that a domain fills.
        lost = (present.T @ self._share_of_cell).clip(1)
        squares = weights.multiply(weights)
        scale = np.sqrt(count / (count - lost).clip(1)) / squares.sum(axis=0)
        parts = _summing(self.cluster) @ sparse.csr_array(squares.multiply(scale[None]))
        return Degrees(_inner(parts, parts))


_DESIGNS: MutableMapping[Sample, ClusterDesign] = weakref.WeakKeyDictionary()


def design_of(sample: Sample) -> ClusterDesign:
    """Return the design of a sample, which is built once."""
    if sample not in _DESIGNS:
        _DESIGNS[sample] = ClusterDesign(sample)
    return _DESIGNS[sample]


def skewness_of(squares: Array, cubes: Array) -> Array:
    """Return the skewness from second and third moments; 0 without variance."""
    scale = squares.clip(0) ** 1.5
    return np.divide(cubes, scale, out=np.zeros(len(cubes)), where=scale > 0)


def _summing(group: Array, factor: Array | None = None) -> sparse.csr_array:
    """Return the matrix that adds up the members of each group."""
    factor = np.ones(len(group)) if factor is None else factor
    return sparse.csr_array((factor, (group, np.arange(len(group)))))


def _inner(left: sparse.csr_array, right: sparse.csr_array) -> Array:
    """Return left' right, by dense runs of rows where that is quicker."""
    left = sparse.csr_array(left)
    right = sparse.csr_array(right)
    n_rows, width = left.shape
    products = np.diff(left.indptr).astype(float) @ np.diff(right.indptr)
    if products * _DENSE_GAIN < n_rows * width**2:
        return (left.T @ right).toarray()
    runs = slices(n_rows, width, _DENSE_CELLS)
    return sum(
        (left[run].toarray().T @ right[run].toarray() for run in runs), np.zeros(1)
    )
