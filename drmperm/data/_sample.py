"""A panel as sorted plain arrays, and the rule by which a CDF gives a quantile."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import stable_order
from drmperm._utils.typing import Array

# A CDF that falls short of a level by no more than this has reached it.
QUANTILE_SLACK = 1e-10


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows sorted by response, with occasions, clusters and strata as codes."""

    values: Array  # the distinct responses, ascending
    mass: Array  # the weight on each of them
    rank: Array  # for each row, its place in `values`
    time: Array
    cluster: Array
    weight: Array  # averages 1
    position: Array  # for each row, its place among the caller's rows
    stratum: Array  # for each cluster
    n_occasions: int
    turnover: str | None = None  # "planned" or "random", if the user declared it

    @classmethod
    def build(
        cls,
        y: Array,
        time: Array,
        cluster: Array | None,
        n_occasions: int,
        *,
        weight: Array | None = None,
        stratum: Array | None = None,
        turnover: str | None = None,
    ) -> Self:
        """Sort rows by response, and ties by weight, occasion, stratum and cluster.

        Every array is (n_rows,), and ``time``, ``cluster`` and ``stratum`` hold codes.
        Without ``cluster``, each row is its own. Weights are scaled to average 1.
        """
        order = np.argsort(y)
        ascending = y[order] + 0.0  # turns -0.0 into 0.0
        first = np.r_[True, ascending[1:] != ascending[:-1]]
        rank = np.cumsum(first) - 1
        if not first.all():
            by_weight = None if weight is None else _ranks(weight)
            # Without clusters, a row's place decides its permutations, and how the
            # sort above orders ties depends on the processor.
            unit = np.arange(len(y)) if cluster is None else cluster
            keys = [k for k in (unit, stratum, time, by_weight) if k is not None]
            order = order[stable_order([*(key[order] for key in keys), rank])]
        if weight is None:
            weight = np.ones(len(y))
        else:
            weight = weight[order] / weight.max()
            weight /= weight.mean()
        cluster = np.arange(len(y)) if cluster is None else cluster[order]
        strata = np.zeros(cluster.max() + 1, dtype=np.intp)
        if stratum is not None:
            strata[cluster] = stratum[order]
        return cls(
            values=ascending[first],
            mass=np.bincount(rank, weight),
            rank=rank,
            time=time[order].astype(np.intp),
            cluster=cluster.astype(np.intp),
            weight=weight,
            position=order,
            stratum=strata,
            n_occasions=n_occasions,
            turnover=turnover,
        )

    @property
    def nobs(self) -> int:
        return len(self.rank)

    @property
    def n_clusters(self) -> int:
        return len(self.stratum)

    @property
    def y(self) -> Array:
        return self.values[self.rank]

    @cached_property
    def sizes(self) -> Array:
        """The weight of each occasion."""
        return np.bincount(self.time, self.weight, self.n_occasions)

    @cached_property
    def row_counts(self) -> Array:
        """The number of rows on each occasion, which can be 0."""
        return np.bincount(self.time, minlength=self.n_occasions)

    @cached_property
    def presence(self) -> sparse.csc_array:
        """Whether each cluster (row) appears on each occasion (column)."""
        marks = np.ones(self.nobs, bool), (self.cluster, self.time)
        return sparse.csc_array(marks, (self.n_clusters, self.n_occasions))

    @property
    def cluster_counts(self) -> Array:
        """The number of clusters on each occasion."""
        return np.diff(self.presence.indptr).astype(np.intp)

    def shared_clusters(self, codes: Sequence[int]) -> Array:
        """Count the clusters that each of some occasions shares with the next."""
        before, after = (self.presence[:, list(ks)] for ks in (codes[:-1], codes[1:]))
        return np.diff(sparse.csc_array(before.multiply(after)).indptr).astype(np.intp)

    def unsort(self, rows: Array) -> Array:
        """Reorder ``rows`` : (n_rows,) from the sample's order to the caller's."""
        result = np.empty_like(rows)
        result[self.position] = rows
        return result

    def masses_of(self, occasions: Array) -> Array:
        """Return the occasions' empirical masses: (len(occasions), n_values)."""
        masses = np.array([self.mass_on(k) for k in occasions])
        return masses / self.sizes[occasions, None]

    def mass_on(self, *occasions: int) -> Array:
        """Return the weight that these occasions put on each distinct value."""
        rows = np.isin(self.time, occasions)
        return np.bincount(self.rank[rows], self.weight[rows], len(self.values))


def _ranks(values: Array) -> Array:
    return np.unique(values, return_inverse=True)[1]


def cumulative_share(mass: Array) -> Array:
    """Return the running share of the total along the first axis."""
    run = 4096
    total = np.empty_like(mass)
    carried = 0.0
    # Short runs keep the rounding error of a million terms below QUANTILE_SLACK.
    for start in range(0, len(mass), run):
        part = np.cumsum(mass[start : start + run], axis=0) + carried
        total[start : start + run] = part
        carried = part[-1]
    return total / total[-1]


def quantile_index(cdf: Array, level: float | Array) -> Array:
    """Return the first place at which a CDF reaches each level."""
    return np.searchsorted(cdf, reached_at(level))


def reached_at(level: float | Array) -> Array:
    """Return the least value of a CDF that counts as reaching a probability.

    It is positive, so that a quantile is never a value with no mass up to it.
    """
    return np.maximum(level - QUANTILE_SLACK, np.finfo(float).tiny)
