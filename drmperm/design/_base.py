"""What every sampling design offers to whatever needs a standard error."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import added_up, distinct_codes, edges_of
from drmperm._utils.typing import Array
from drmperm.design._degrees import Satterthwaite


class Summation:
    """Adds up values in a sparse table, where each has its ``block`` and ``domain``."""

    def __init__(self, block: Array, domain: Array, shape: tuple[int, int]) -> None:
        bits = int(shape[1] - 1).bit_length()
        codes = np.left_shift(block, bits, dtype=np.int64)
        codes |= domain
        pairs, entry = distinct_codes(codes)
        self._entry = entry.astype(np.int32)
        edges = edges_of(pairs >> bits, shape[0])
        pairs &= (1 << bits) - 1
        self._places = pairs.astype(np.int32), edges.astype(np.int32)
        self._shape = shape

    def __call__(self, values: Array) -> sparse.csr_array:
        entries = added_up(self._entry, values, len(self._places[0]))
        return sparse.csr_array((entries, *self._places), self._shape)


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
        return Summation(self.of_row[rows], domain, (len(self), n_domains))(linearised)

    def units(self, sums: Array) -> Array:
        """Return U, for estimates that ignore the scale of each occasion's weights."""
        in_occasion, by_weight = self._occasion_shares
        centred = by_weight @ (in_occasion @ sums)
        return self._units(np.subtract(sums, centred, out=centred))

    @cached_property
    def _occasion_shares(self) -> tuple[sparse.csr_array, sparse.csr_array]:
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
        """Return the roots of the diagonal of ``covariance``."""
        return np.sqrt(np.diag(self.covariance(sums)).clip(0))

    @abstractmethod
    def degrees(self, weights: sparse.csr_array) -> Satterthwaite:
        """Return the degrees of freedom, for ``weights`` : (n_blocks, n_domains)."""


def summing(group: Array, count: int, factor: Array | None = None) -> sparse.csr_array:
    """Return the matrix that adds up the members of each of so many groups."""
    factor = np.ones(len(group)) if factor is None else factor
    places = group, np.arange(len(group))
    return sparse.csr_array((factor, places), (count, len(group)))
