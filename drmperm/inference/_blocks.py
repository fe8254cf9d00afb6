"""The sampling design, as a variance needs it: blocks within clusters and strata."""

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import slices
from drmperm._utils.checks import listing
from drmperm._utils.typing import Array
from drmperm.data._labels import show
from drmperm.data._panel_data import PanelData
from drmperm.data._sample import Sample
from drmperm.inference._degrees import FEW_DEGREES

# A dense product costs about so many times less than a sparse one.
_DENSE_GAIN = 100
_DENSE_CELLS = 1 << 21
# Clusters are very unequal if they count as this many times fewer equal ones.
_MUCH_FEWER = 4


class Blocks:
    """The rows of each cluster on each occasion. Unless ``clustered``, single rows.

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

    def __init__(self, sample: Sample, clustered: bool) -> None:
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

        Each column of ``sums`` must add up to 0 on each occasion. Then U = A - B M, for
        the clusters' sums A, the means M of the cells, and the clusters' cells B.
        """
        own = self._in_cluster @ sums
        cells = self._in_cluster @ self._in_cell.T
        means = self._in_cell @ sparse.csr_array(
            sums.multiply(self._share_of_cell[:, None])
        )
        mixed = _inner(cells.T @ own - (cells.T @ cells) @ means / 2, means)
        return _inner(own, own) - mixed - mixed.T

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

    def overlap(self, weights: sparse.csr_array) -> Array:
        """Return the matrix of ``Degrees`` for domains of these ``weights``.

        They have a row for each block, and a column for each domain.
        """
        present = sparse.csr_array(weights > 0, dtype=float)
        count = present.sum(axis=0)
        # Centring costs a degree of freedom for each stratum that a domain fills.
        lost = (present.T @ self._share_of_cell).clip(1)
        squares = weights.multiply(weights)
        scale = np.sqrt(count / (count - lost).clip(1)) / squares.sum(axis=0)
        parts = _summing(self.cluster) @ sparse.csr_array(squares.multiply(scale[None]))
        return _inner(parts, parts)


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


def lonely_notes(blocks: Blocks, panel: PanelData) -> list[str]:
    """Name the strata whose variance their own clusters cannot show."""
    if panel.about.strata is None or not blocks.lonely.size:
        return []
    labels = listing((panel.about.strata[code] for code in blocks.lonely), 8)
    return [
        f"Some strata of {panel.about.names['strata']!r} have only one cluster on an "
        f"occasion: {labels}. Each such cluster is compared with its whole occasion "
        "instead, so the standard errors are too large if anything. Merge those "
        "strata with similar ones."
    ]


def dominance_notes(blocks: Blocks, panel: PanelData) -> list[str]:
    """Name the cluster whose weight leaves an occasion few degrees of freedom."""
    squares, fourths = (np.bincount(blocks.occasion, blocks.weight**k) for k in (2, 4))
    counts = np.bincount(blocks.occasion)
    effective = squares**2 / fourths
    few = np.flatnonzero(effective < np.minimum(FEW_DEGREES, counts / _MUCH_FEWER))
    if not few.size or panel.about.clusters is None:
        return []
    occasion = few[effective[few].argmin()]
    weights = blocks.weight * (blocks.occasion == occasion)
    label = panel.about.clusters[blocks.cluster[weights.argmax()]]
    return [
        f"The clusters are very unequal: in {panel.occasions.names[occasion]}, "
        f"{panel.about.names['cluster']} {show(label)} alone holds "
        f"{weights.max() / weights.sum():.0%} of the weight. "
        "That leaves few degrees of freedom, and so wide intervals. The permutation "
        "test does not need them."
    ]
