"""The sampling design, as a variance needs it: blocks within clusters and strata."""

import weakref
from collections.abc import MutableMapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import CACHE_CELLS, distinct_codes, inner_product
from drmperm._utils.typing import Array
from drmperm.data._sample import Sample
from drmperm.design._base import Design, summing
from drmperm.design._degrees import Satterthwaite, cluster_degrees
from drmperm.design._shares import chance_in_counts


class ClusterDesign(Design):
    """Clusters drawn within strata, with replacement.

    A *block* is the rows of one cluster on one occasion. Let u_ck be the total of its
    linearised values, and let its stratum have n_hk blocks then, whose totals have the
    mean m_hk. With A_ck = (u_ck - m_hk) sqrt(n_hk / (n_hk - 1)),

        V = A'A + (F m)'(F m),

    where F'F is the covariance that ``chance`` gives the cells' counts.

    Parameters
    ----------
    time, cluster, weight : (n_rows,)
    stratum : (n_clusters,)

    Attributes
    ----------
    cluster : (n_blocks,)
    stratum : (n_clusters,)
    cell : (n_blocks,)
        A *cell* is one stratum on one occasion: stratum * n_occasions + occasion.
    counts : (n_strata, n_occasions)
        The blocks of each cell.
    df : int
        The clusters less the strata. Strata of one cluster together count as one.
    """

    def __init__(
        self, time: Array, cluster: Array, stratum: Array, weight: Array
    ) -> None:
        n_occasions = int(time.max()) + 1
        keys, self.of_row = distinct_codes(cluster * n_occasions + time)
        self.cluster, self.occasion = np.divmod(keys, n_occasions)
        self.weight = np.bincount(self.of_row, weight)
        self.stratum = distinct_codes(stratum)[1]
        self.n_clusters = self.n_units = len(stratum)
        self.cell = self.stratum[self.cluster] * n_occasions + self.occasion
        n_cells = (self.stratum.max() + 1) * n_occasions
        self.counts = np.bincount(self.cell, minlength=n_cells).reshape(-1, n_occasions)
        sizes = np.bincount(self.stratum)
        self.df = max(self.n_clusters - int((sizes > 1).sum() + (sizes == 1).any()), 1)

    @cached_property
    def averaging(self) -> Array:
        """1 / n for each cell; 0 for one of a single block."""
        return (self.counts > 1).ravel() / self.counts.ravel().clip(1)

    @cached_property
    def correction(self) -> Array:
        """The root of n / (n - 1) for each cell."""
        return np.sqrt(1 / (1 - self.averaging))

    @cached_property
    def _in_cell(self) -> sparse.csr_array:
        return summing(self.cell, self.counts.size)

    @cached_property
    def _in_cluster(self) -> sparse.csr_array:
        return summing(self.cluster, self.n_clusters, self.correction[self.cell])

    @cached_property
    def _cells(self) -> tuple[sparse.csr_array, ...]:
        """B, the clusters' corrections in each cell; B'; and B'B."""
        cells = self._in_cluster @ self._in_cell.T
        return cells, sparse.csr_array(cells.T), sparse.csr_array(cells.T @ cells)

    @cached_property
    def chance(self) -> sparse.csr_array | None:
        """F : (n_cells, n_cells), where F'F is the covariance of the cells' counts."""
        if len(self.counts) == 1:
            return None
        presence = sparse.csr_array(
            (np.ones(len(self)), (self.cluster, self.cell)),
            (self.n_clusters, self.counts.size),
        )
        weights = (self._in_cell @ self.weight).reshape(self.counts.shape)
        return chance_in_counts(
            presence, np.bincount(self.stratum), self.counts, weights
        )

    def chance_factors(self, rng: np.random.Generator) -> Array:
        """Draw a factor for each row's weight, as if its cell's count had varied."""
        assert self.chance is not None
        moves = self.chance.T @ rng.standard_normal(self.counts.size)
        return np.exp(self.averaging * moves)[self.cell[self.of_row]]

    def _centres(self, sums: Any) -> tuple[Any, Any]:
        """Return each cell's centre, and its distance from the occasion's mean.

        A lone block shows no variance within its stratum, so its centre is that mean.
        The mean is 0 for all but a total.
        """
        totals = self._in_cell @ sums
        in_occasion, to_cells = self._occasion_means
        overall = to_cells @ (in_occasion @ totals)
        apart = self._to_cell_means @ totals - self._has_several @ overall
        return overall + apart, apart

    @cached_property
    def _to_cell_means(self) -> sparse.csr_array:
        return _diagonal(self.averaging)

    @cached_property
    def _has_several(self) -> sparse.csr_array:
        return _diagonal(self.averaging > 0)

    @cached_property
    def _occasion_means(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        n_occasions = self.counts.shape[1]
        occasion = np.arange(self.counts.size) % n_occasions
        share = 1 / self.counts.sum(axis=0)[occasion]
        return summing(occasion, n_occasions, share), summing(occasion, n_occasions).T

    def _units(self, sums: Array) -> Array:
        """Centre within each cell, correct by n / (n - 1), and add up each cluster.

        Further units carry the ``chance`` in the strata's shares.
        """
        centres, apart = self._centres(sums)
        totals = self._in_cluster @ sums
        totals -= self._cells[0] @ centres
        return (
            totals if self.chance is None else np.vstack([totals, self.chance @ apart])
        )

    def covariance(self, sums: sparse.csr_array, of_clusters: Any = None) -> Array:
        if len(self) * sums.shape[1] <= CACHE_CELLS:
            units = self._units(sums.toarray())
            if of_clusters is not None:
                units[: self.n_clusters] += of_clusters.toarray()
            return units.T @ units
        # A large U is not formed. It is A - B M, for the clusters' sums A, their cells
        # B, and the cells' centres M.
        by_cluster = self._in_cluster @ sums
        if of_clusters is not None:
            by_cluster = by_cluster + of_clusters
        _, transposed, together = self._cells
        centres, apart = self._centres(sums)
        mixed = inner_product(transposed @ by_cluster - together @ centres / 2, centres)
        covariance = inner_product(by_cluster, by_cluster) - mixed - mixed.T
        if self.chance is not None:
            covariance += inner_product(self.chance.T @ self.chance @ apart, apart)
        return covariance

    def skewness(self, sums: sparse.csr_array) -> Array:
        """Return sum u^3 / (sum u^2)^1.5 for each column u of U.

        Each column must lie within one occasion, and add up to 0.
        """
        scaled = sums.multiply(self.correction[self.cell, None]) / (
            abs(sums).max() or 1.0
        )
        first, second, third = (
            self._in_cell @ sparse.csr_array(scaled).power(k) for k in (1, 2, 3)
        )
        mean = self._to_cell_means @ first
        squares = (second - mean * first).sum(axis=0)
        cubes = (third - 3 * mean * second + 2 * mean * mean * first).sum(axis=0)
        return skewness_of(squares, cubes).clip(-1, 1)

    def degrees(self, weights: sparse.csr_array) -> Satterthwaite:
        in_cluster = summing(self.cluster, self.n_clusters)
        return cluster_degrees(weights, self._in_cell, in_cluster, self.counts.ravel())


_DESIGNS: MutableMapping[Sample, ClusterDesign] = weakref.WeakKeyDictionary()


def design_of(sample: Sample) -> ClusterDesign:
    """Return the design of a sample, which is built once."""
    if sample not in _DESIGNS:
        _DESIGNS[sample] = ClusterDesign(
            sample.time, sample.cluster, sample.stratum, sample.weight
        )
    return _DESIGNS[sample]


def design_of_rows(sample: Sample) -> ClusterDesign:
    """Return the design in which each row is a cluster."""
    stratum = sample.stratum[sample.cluster]
    return ClusterDesign(sample.time, np.arange(sample.nobs), stratum, sample.weight)


def skewness_of(squares: Array, cubes: Array) -> Array:
    """Return the skewness from second and third moments; 0 without variance."""
    scale = squares.clip(0) ** 1.5
    return np.divide(cubes, scale, out=np.zeros(len(cubes)), where=scale > 0)


def _diagonal(entries: Array) -> sparse.csr_array:
    return summing(np.arange(len(entries)), len(entries), entries.astype(float))
