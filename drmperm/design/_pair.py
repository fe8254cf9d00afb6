"""The design's variance of a change, when clusters trade their two occasions."""

from functools import cached_property

import numpy as np
from scipy import sparse

from drmperm._utils.typing import Array
from drmperm.design._clusters import ClusterDesign


class PairDesign:
    """Two occasions of a design, for many arrangements of its blocks at once.

    A permutation keeps the count of every stratum on each occasion. So it keeps all
    of the design but who is present when; the chance in the shares stays as observed.

    Attributes
    ----------
    correction : (2, n_strata)
        The root of n / (n - 1).
    fewest : int
        The clusters of the occasion that has fewer.
    """

    def __init__(self, design: ClusterDesign) -> None:
        self._design = design
        self.fewest = int(design.counts.sum(axis=0).min())
        self.is_stratified = len(design.counts) > 1
        self.correction = design.correction.reshape(-1, 2).T
        self._present = np.zeros((2, design.n_clusters, 1), bool)
        self._present[design.occasion, design.cluster] = True
        clusters = np.arange(design.n_clusters)
        self._averages = [
            sparse.csr_array((own[design.stratum], (design.stratum, clusters)))
            for own in design.averaging.reshape(-1, 2).T
        ]

    @cached_property
    def df(self) -> float:
        """The degrees of freedom of a change, if all blocks vary alike."""
        design = self._design
        places = np.arange(len(design)), design.occasion
        weights = sparse.csr_array((design.weight, places))
        variances = weights.power(2).sum(axis=0) / weights.sum(axis=0) ** 2
        return float(design.degrees(weights).of(variances[None])[0])

    def moved(self, swapped: Array) -> Array:
        """Return whether each cluster is swapped: (n_clusters, len(swapped))."""
        moved = np.zeros((self._design.n_clusters, len(swapped)), bool)
        moved[: swapped.shape[1]] = swapped.T
        return moved

    def centred(self, sums: Array, side: int, swapped: Array) -> Array:
        """Take their mean off the sums of one side's blocks, as a total needs."""
        mean = sums.sum(axis=0) / self._design.counts[:, side].sum()
        return sums - mean * (self._present[side] ^ self._flipped(swapped))

    def _flipped(self, swapped: Array) -> Array:
        """Mark the swapped clusters whose presence changes: the unmatched."""
        return self.moved(swapped) & (self._present[0] ^ self._present[1])

    def variance(
        self, before: Array, after: Array, swapped: Array, others: Array | None = None
    ) -> Array:
        """Return that of after minus before, from their parts : (n_clusters, n).

        Each column of the parts adds up to 0, and is 0 where a cluster is absent.
        ``others`` are further errors of the clusters, which the design has centred.
        """
        if not self.is_stratified:
            change = after * (self.correction[1] / self.correction[0])
            change -= before
            if others is not None:
                change += others / self.correction[0]
            return np.einsum("cb,cb->b", change, change) * self.correction[0] ** 2
        stratum = self._design.stratum
        flipped = self._flipped(swapped)
        means = [self._averages[0] @ before, self._averages[1] @ after]
        before, after = (
            (parts - means[k][stratum] * (self._present[k] ^ flipped))
            * self.correction[k, stratum, None]
            for k, parts in enumerate((before, after))
        )
        after -= before if others is None else before - others
        variance = np.einsum("cb,cb->b", after, after)
        if (chance := self._design.chance) is not None:
            moves = chance[:, 1::2] @ means[1] - chance[:, ::2] @ means[0]
            variance += np.einsum("cb,cb->b", moves, moves)
        return variance
