"""The sampling design, as a variance needs it: blocks within clusters and strata."""

import numpy as np
from scipy import sparse

from drmperm._utils.typing import Array
from drmperm.data._sample import Sample


class Blocks:
    """The rows of each cluster on each occasion. Unless ``clustered``, single rows.

    Attributes
    ----------
    of_row : (n_rows,)
        The block of each row.
    occasion : (n_blocks,)
    df : int
        The clusters less the strata.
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
        self.n_clusters = int(cluster.max()) + 1
        stratum = sample.stratum[sample.cluster[first]]
        self.df = max(self.n_clusters - len(np.unique(stratum)), 1)
        self.fewest = int(np.bincount(self.occasion).min())

        # A cell is one stratum on one occasion.
        cell = np.unique(stratum * n_occasions + self.occasion, return_inverse=True)[1]
        count = np.bincount(cell)[cell]
        weight = np.bincount(self.of_row, sample.weight)
        self._in_occasion = _summing(self.occasion)
        self._share_of_occasion = weight / sample.sizes[self.occasion]
        self._in_cell = _summing(cell)
        # A block alone in its stratum keeps its distance from the occasion's mean.
        self._share_of_cell = np.where(count > 1, 1 / count, 0.0)
        correction = np.sqrt(count / np.maximum(count - 1, 1))
        self._in_cluster = _summing(keys // n_occasions, correction)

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


def _summing(group: Array, factor: Array | None = None) -> sparse.csr_array:
    """Return the matrix that adds up the members of each group."""
    factor = np.ones(len(group)) if factor is None else factor
    return sparse.csr_array((factor, (group, np.arange(len(group)))))
