"""What every sampling design offers to whatever needs a standard error."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from drmperm._utils.typing import Array
from drmperm.design._degrees import Satterthwaite


class Summation:
    """Add up rows' values by block and domain, into a table (n_blocks, n_domains).

    ``block`` : (n_rows,) is each row's block. The rows of domain j run from
    ``edges[j]`` to ``edges[j + 1]``.
    """

    def __init__(self, block: Array, edges: Array, n_blocks: int) -> None:
        # Turning columns into rows is a counting sort, and keeps the domains in order.
        rows = np.arange(len(block), dtype=np.int32)
        arrays = rows, block.astype(np.int32), edges.astype(np.int32)
        self._rows = sparse.csc_array(arrays, (n_blocks, len(edges) - 1)).tocsr()

    def __call__(self, values: Array) -> sparse.csr_array:
        rows = self._rows
        arrays = values.take(rows.data), rows.indices.copy(), rows.indptr.copy()
        sums = sparse.csr_array(arrays, rows.shape)
        sums.has_sorted_indices = True
        sums.sum_duplicates()
        return sums


class Design(ABC):
    """Map the block totals of linearised values to the covariance of the estimates.

    Those totals come as ``sums`` : (n_blocks, k), for k estimates. The covariance is
    U'U, where U has a row for each *unit*: a cluster, or a replicate.

    Attributes
    ----------
    of_row : (n_rows,)
        The block of each row of the sample.
    occasion, weight : (n_blocks,)
    """

    of_row: Array
    occasion: Array
    weight: Array
    n_units: int
    df: float

    def __len__(self) -> int:
        return len(self.occasion)

    def sums(
        self, linearised: Array, domain: Array, n_domains: int, rows: Any = slice(None)
    ) -> sparse.csr_array:
        """Add up some rows' linearised values, in the column of each one's domain."""
        return sparse.csr_array(
            (linearised, (self.of_row[rows], domain)), (len(self), n_domains)
        )

    def units(self, sums: Array) -> Array:
        """Return U, with the covariance U'U, from the block totals ``sums``.

        The estimates must ignore the scale of each occasion's weights: each block first
        loses its share, by weight, of its occasion's total.
        """
        in_occasion, by_weight = self._occasion_shares
        centred = by_weight @ (in_occasion @ sums)
        return self._units(np.subtract(sums, centred, out=centred))

    @cached_property
    def _occasion_shares(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The maps that sum blocks by occasion, and share such sums out by weight."""
        count = self.occasion.max() + 1
        in_occasion = summing(self.occasion, count)
        share = self.weight / (in_occasion @ self.weight)[self.occasion]
        return in_occasion, sparse.csr_array(summing(self.occasion, count, share).T)

    @abstractmethod
    def _units(self, sums: Array) -> Array: ...

    @abstractmethod
    def covariance(self, sums: sparse.csr_array, of_clusters: Any = None) -> Array:
        """Return the covariance of estimates with these block totals.

        ``of_clusters`` : (n_clusters, k) are further totals, which need no centring.
        """

    def errors(self, sums: sparse.csr_array) -> Array:
        """Return the standard errors of estimates with these block totals."""
        return np.sqrt(np.diag(self.covariance(sums)).clip(0))

    @abstractmethod
    def degrees(self, weights: sparse.csr_array) -> Satterthwaite:
        """Return the degrees of freedom, for ``weights`` : (n_blocks, n_domains)."""


def summing(group: Array, count: int, factor: Array | None = None) -> sparse.csr_array:
    """Return the matrix that sums items, each times its ``factor``, by ``group``.

    The groups are codes below ``count``, and the matrix is (count, len(group)).
    """
    factor = np.ones(len(group)) if factor is None else factor
    columns = factor, group.astype(np.int32), np.arange(len(group) + 1, dtype=np.int32)
    return sparse.csc_array(columns, (count, len(group))).tocsr()
