"""The numbers of rows and of clusters behind each estimate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import slices, starts_of_runs
from drmperm._utils.typing import Array
from drmperm.data._panel import Panel


@dataclass(frozen=True, eq=False)
class Counts:
    """The rows and the clusters of each domain.

    Attributes
    ----------
    rows : (n_domains,)
    members : (n_domains, n_clusters), optional
        Whether each cluster has rows there. None if no clusters were given.
    hidden : bool
        Whether there are clusters, which only replicate weights stand for.
    """

    rows: Array
    members: sparse.csr_array | None
    hidden: bool

    @classmethod
    def of(cls, panel: Panel, rows: Array, domain: Array, n_domains: int) -> Self:
        """Count some rows of the sample, each of a ``domain``."""
        sample = panel._sample
        members = None
        if panel._clustered:
            shape = n_domains, sample.n_clusters
            kind = np.int32 if shape[0] * shape[1] < 2**31 else np.int64  # sorts sooner
            pairs: Array = domain.astype(kind) * shape[1]
            pairs += sample.cluster.take(rows).astype(kind)
            pairs.sort()
            pairs = pairs[starts_of_runs(pairs)]
            starts = np.arange(n_domains + 1, dtype=kind) * shape[1]
            edges = pairs.searchsorted(starts)
            pairs -= starts[:-1].repeat(np.diff(edges))
            places = pairs.astype(np.int32), edges.astype(np.int32)
            members = sparse.csr_array((np.ones(len(pairs), bool), *places), shape)
        hidden = bool(panel._replicates) and not panel._clustered
        return cls(np.bincount(domain, minlength=n_domains), members, hidden)

    @classmethod
    def joined(cls, counts: Sequence[Self]) -> Self:
        """Put the domains of several responses one after another."""
        first = counts[0]
        members = first.members
        if members is not None and counts[1:]:
            members = sparse.csr_array(sparse.vstack([each.members for each in counts]))
        return cls(
            np.concatenate([each.rows for each in counts]), members, first.hidden
        )

    def clusters(self, uses: sparse.csr_array | None = None) -> Array:
        """Count the distinct clusters of each domain; without clusters, its rows.

        With the marks ``uses`` : (n_estimates, n_domains), count them for each
        estimate.
        """
        if self.members is None:
            return self.rows if uses is None else uses @ self.rows
        if uses is None:
            return np.diff(self.members.indptr)
        runs = slices(uses.shape[0], self.members.shape[1], 1 << 24)
        return np.concatenate(
            [np.diff((uses[run] @ self.members).indptr) for run in runs]
        )
