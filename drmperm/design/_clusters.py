"""The covariance of estimates from clusters in strata, for each kind of turnover."""

import copy
import weakref
from collections.abc import MutableMapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import (
    CACHE_CELLS,
    added_up,
    distinct_codes,
    edges_of,
    inner_product,
    with_entries,
)
from drmperm._utils.typing import Array
from drmperm.data._panel import Panel
from drmperm.data._sample import Sample
from drmperm.design._base import Design, summing
from drmperm.design._degrees import Satterthwaite, cluster_degrees
from drmperm.design._turnover import NUMBER, SHARES, chance_in_counts


class ClusterDesign(Design):
    """Clusters drawn within strata, with replacement.

    A *block* is the rows of one cluster on one occasion. Let u_ck be the total of its
    linearised values, and let its stratum have n_hk blocks then, whose totals have the
    mean m_hk. With A_ck = (u_ck - m_hk) sqrt(n_hk / (n_hk - 1)),

        V = A'A + B'B,        B = F (m - M) + G M,

    where M is the mean of a whole occasion's blocks, which is 0 for all but a total.
    F is the ``chance`` in the strata's shares, and G the ``chance_in_number`` of
    clusters. Both are 0 if the turnover ``is_planned``.

    Parameters
    ----------
    time, cluster, weight : (n_rows,)
    stratum : (n_clusters,)
    is_planned : bool
        Whether the counts are known to be fixed. If not, their chance is estimated.
    n_occasions : int, optional
        Their number, if the last may have no rows.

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
        self,
        time: Array,
        cluster: Array,
        stratum: Array,
        weight: Array,
        is_planned: bool = False,
        n_occasions: int = 0,
    ) -> None:
        n_occasions = n_occasions or int(time.max()) + 1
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
        self._is_planned = is_planned
        self._cell_weights = np.bincount(self.cell, self.weight, n_cells)

    def for_rows(self, rows: Array, weight: Array) -> Self:
        """Return the same design, for estimates that use only some of its rows."""
        part = copy.copy(self)
        vars(part).pop("_occasion_shares", None)
        part.of_row = self.of_row[rows]
        part.weight = np.bincount(part.of_row, weight, len(self))
        return part

    @property
    def has_turnover(self) -> bool:
        """Whether some stratum has other clusters on one occasion than on another."""
        sizes = np.bincount(self.stratum)[:, None]
        return bool(((self.counts > 0) & (self.counts < sizes)).any())

    def lonely(self, span: Any = slice(None)) -> Array:
        """Mark the strata that have only one cluster on some occasion of a span."""
        return (self.counts[:, span] == 1).any(axis=1)

    @cached_property
    def averaging(self) -> Array:
        """1 / n for each cell of n blocks; 0 for a cell with fewer than two."""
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
        """The map that sums blocks by cluster, each times its cell's ``correction``."""
        return summing(self.cluster, self.n_clusters, self.correction[self.cell])

    @cached_property
    def _first_blocks(self) -> Array:
        return edges_of(self.cluster, self.n_clusters)

    def _by_cluster(self, sums: sparse.csr_array) -> sparse.csr_array:
        """Add up each cluster's blocks. They are neighbours, so no entry need move."""
        edges = sums.indptr[self._first_blocks]
        shape = self.n_clusters, sums.shape[1]
        return sparse.csr_array((sums.data, sums.indices, edges), shape)

    def _corrected(self, sums: sparse.csr_array) -> sparse.csr_array:
        """Multiply each block's totals by its cell's ``correction``."""
        factors = self.correction[self.cell].repeat(np.diff(sums.indptr))
        return with_entries(sums, np.multiply(factors, sums.data, out=factors))

    def _by_cell(self, sums: Any) -> Any:
        """Add up each cell's blocks. A small table is dense, and takes one pass."""
        width = sums.shape[1]
        if not sparse.issparse(sums) or self.counts.size * width > sums.nnz:
            return self._in_cell @ sums
        places = (self.cell.astype(np.int32) * width).repeat(np.diff(sums.indptr))
        places += sums.indices
        totals = added_up(places, sums.data, self.counts.size * width)
        return totals.reshape(-1, width)

    @cached_property
    def _cells(self) -> tuple[sparse.csr_array, ...]:
        """K, K' and K'K, where K : (n_clusters, n_cells) marks each cluster's cells.

        A mark is the cell's ``correction``, sqrt(n / (n - 1)).
        """
        cells = self._in_cluster @ self._in_cell.T
        return cells, sparse.csr_array(cells.T), sparse.csr_array(cells.T @ cells)

    @cached_property
    def shared_clusters(self) -> sparse.csr_array:
        """The number of clusters that each two cells share: (n_cells, n_cells)."""
        presence = summing(self.cell, self.counts.size)
        presence = presence @ summing(self.cluster, self.n_clusters).T
        return presence @ presence.T

    @cached_property
    def chance(self) -> sparse.csr_array | None:
        """F : (any, n_cells), where F'F is the covariance of the cells' counts.

        F is estimated from how the strata's shares move between occasions. It is None
        if they are fixed.
        """
        return self._chance_in(SHARES) if len(self.counts) > 1 else None

    @cached_property
    def chance_in_number(self) -> sparse.csr_array | None:
        """G, a factor like ``chance``, from how the occasions' totals move."""
        return self._chance_in(NUMBER)

    def _chance_in(self, what: str) -> sparse.csr_array | None:
        """Return ``chance_in_counts`` of this design, for SHARES or for NUMBER."""
        if self._is_planned or not self.has_turnover:
            return None
        presence = sparse.csr_array(
            (np.ones(len(self)), (self.cluster, self.cell)),
            (self.n_clusters, self.counts.size),
        )
        weights = self._cell_weights.reshape(self.counts.shape)
        seen = self.counts.any(axis=0)  # One without rows shows no turnover.
        cells = np.flatnonzero(np.tile(seen, len(self.counts)))
        factor = chance_in_counts(
            presence[:, cells],
            np.bincount(self.stratum),
            self.counts[:, seen],
            weights[:, seen],
            what,
        )
        if factor is None or seen.all():
            return factor
        return sparse.csr_array(factor @ summing(cells, self.counts.size).T)

    @cached_property
    def _both_chances(self) -> list[sparse.csr_array | None]:
        """``chance`` and ``chance_in_number``, padded with 0 to equally many rows."""
        f, g = self.chance, self.chance_in_number
        if f is None or g is None:
            return [f, g]
        count = max(f.shape[0], g.shape[0])
        return [summing(np.arange(x.shape[0]), count) @ x for x in (f, g)]

    def of_chance(self, apart: Any, overall: Any = None) -> Any:
        """Return B = F (m - M) + G M, whose B'B is the variance from random counts.

        ``apart`` : (n_cells, k) is m - M, a cell's mean block total less its
        occasion's. ``overall`` is M for each cell, or None for 0. F and G are
        ``chance`` and ``chance_in_number``. The result is None if neither applies.
        """
        f, g = (self.chance, None) if overall is None else self._both_chances
        if g is None:
            return None if f is None else f @ apart
        return g @ overall if f is None else f @ apart + g @ overall

    def chance_factors(self, rng: np.random.Generator) -> Array:
        """Draw a factor for each row's weight, as if its cell's count had varied."""
        assert self.chance is not None
        moves = self.chance.T @ rng.standard_normal(self.chance.shape[0])
        return np.exp(self.averaging * moves)[self.cell[self.of_row]]

    def _centres(self, sums: Any) -> tuple[Any, Any]:
        """Return m - M and M, each (n_cells, k), from the block totals ``sums``.

        m is the mean of a cell's blocks, and M that of its occasion's, which is 0 for
        all but a total. A lone block shows no variance within its stratum, so its cell
        gets m = M.
        """
        totals = self._by_cell(sums)
        in_occasion, to_cells = self._occasion_means
        overall = to_cells @ (in_occasion @ totals)
        apart = self._to_cell_means @ totals - self._has_several @ overall
        return apart, overall

    @cached_property
    def _to_cell_means(self) -> sparse.csr_array:
        return _diagonal(self.averaging)

    @cached_property
    def _has_several(self) -> sparse.csr_array:
        return _diagonal(self.averaging > 0)

    @cached_property
    def _occasion_means(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The maps from cells' totals to occasions' means, and from those to cells."""
        n_occasions = self.counts.shape[1]
        occasion = np.arange(self.counts.size) % n_occasions
        share = 1 / self.counts.sum(axis=0).clip(1)[occasion]
        return summing(occasion, n_occasions, share), summing(occasion, n_occasions).T

    @cached_property
    def _to_lone_cells(self) -> sparse.csr_array:
        """The map that gives each cell with under two blocks its occasion's value."""
        return _diagonal(self.averaging == 0) @ self._occasion_means[1]

    @cached_property
    def _of_means(self) -> tuple[sparse.csr_array, Any] | None:
        """L'L and L'F, for the term B = F m + L o of the variance from random counts.

        m are the cells' means, o the occasions' means, and F is ``chance``. The result
        is None if the counts are fixed.
        """
        to_cells = self._occasion_means[1]
        slopes = self.of_chance(-self._has_several @ to_cells, to_cells)
        if slopes is None:
            return None
        f = self._both_chances[0]
        return slopes.T @ slopes, None if f is None else slopes.T @ f

    def _units(self, sums: Array, has_totals: bool = False) -> Array:
        """Return U: the block totals, centred in cells, corrected, summed by cluster.

        Rows for the variance from random counts follow the clusters' rows. They allow
        for a random number of clusters only with ``has_totals``.
        """
        apart, overall = self._centres(sums)
        totals = self._in_cluster @ sums
        totals -= self._cells[0] @ (overall + apart)
        of_chance = self.of_chance(apart, overall if has_totals else None)
        return totals if of_chance is None else np.vstack([totals, of_chance])

    def covariance(self, sums: sparse.csr_array, of_clusters: Any = None) -> Array:
        if len(self) * sums.shape[1] <= CACHE_CELLS:
            units = self._units(sums.toarray(), has_totals=True)
            if of_clusters is not None:
                units[: self.n_clusters] += of_clusters.toarray()
            return units.T @ units
        # A large U is not formed. Its clusters' rows are S - K C, for their corrected
        # sums S, their cells K, and the cells' centres C. These rows contribute
        # S'S + X + X', with X = (K'K C / 2 - K'S)' C.
        by_cluster = self._by_cluster(self._corrected(sums))
        if of_clusters is not None:
            by_cluster = by_cluster + of_clusters
        _, transposed, cell_products = self._cells
        totals = self._by_cell(sums)
        cell_means, overall = (
            self._to_cell_means @ totals,
            self._occasion_means[0] @ totals,
        )
        centres = cell_means + self._to_lone_cells @ overall
        covariance = inner_product(by_cluster, by_cluster)
        if len(self) == self.n_clusters and of_clusters is None:  # Each is one block.
            of_cells = _diagonal(self.correction**2) @ totals
        else:
            of_cells = transposed @ by_cluster
            of_cells = of_cells if sparse.issparse(totals) else of_cells.toarray()
        half_term = cell_products @ centres / 2 - of_cells
        del by_cluster
        mixed = inner_product(half_term, centres)
        # B = F m + L o, for the occasions' means o. For groups within strata the first
        # term is sparse, and the second has few columns, so they are kept apart.
        if (products := self._of_means) is not None:
            half_term = products[0] @ overall / 2
            if (f := self._both_chances[0]) is not None:
                of_shares = f @ cell_means
                covariance += inner_product(of_shares, of_shares)
                half_term = half_term + products[1] @ cell_means
            mixed += overall.T @ (
                half_term.toarray() if sparse.issparse(half_term) else half_term
            )
        covariance += mixed
        covariance += mixed.T
        return covariance

    def skewness(self, sums: sparse.csr_array) -> Array:
        """Return each estimate's skewness, sum u^3 / (sum u^2)^1.5, over the clusters.

        u are the block totals, centred within cells and corrected. Each column of
        ``sums`` must lie within one occasion, and add up to 0.
        """
        scaled = self._corrected(sums).data / (np.abs(sums.data).max(initial=0) or 1.0)
        first, second, third = (
            self._by_cell(with_entries(sums, power))
            for power in (scaled, scaled**2, scaled**2 * scaled)
        )
        mean = self._to_cell_means @ first
        squares = (second - mean * first).sum(axis=0)
        cubes = (third - 3 * mean * second + 2 * mean * mean * first).sum(axis=0)
        return skewness_of(squares, cubes).clip(-1, 1)

    def degrees(self, weights: sparse.csr_array) -> Satterthwaite:
        counts = self.counts.ravel()
        return cluster_degrees(weights, self._by_cell, self._by_cluster, counts)


class DomainDesign(ClusterDesign):
    """Clusters that come and go by chance: each occasion is a domain of the sample.

    Let u_c be the totals of cluster c, which are 0 where it is absent, and let its
    stratum have N_h clusters in all, with the mean m_h. Then

        V = sum_c (u_c - m_h)(u_c - m_h)' N_h / (N_h - 1).

    A cluster that is alone in its stratum is not centred.

    Parameters
    ----------
    sizes : (n_clusters,)
        N_h for each cluster. It also counts those that have none of these rows.
    """

    def __init__(
        self,
        time: Array,
        cluster: Array,
        stratum: Array,
        weight: Array,
        sizes: Array,
        n_occasions: int = 0,
    ) -> None:
        super().__init__(time, cluster, stratum, weight, True, n_occasions)
        self._sizes = np.zeros(len(self.counts))
        self._sizes[self.stratum] = sizes

    def lonely(self, span: Any = slice(None)) -> Array:
        return (self._sizes == 1) & self.counts[:, span].any(axis=1)

    @cached_property
    def stratum_averaging(self) -> Array:
        """1 / N for each stratum; 0 for one of a single cluster."""
        return (self._sizes > 1) / self._sizes

    @cached_property
    def correction(self) -> Array:
        """The root of N / (N - 1) for each cell."""
        return np.sqrt(1 / (1 - self.stratum_averaging)).repeat(self.counts.shape[1])

    @cached_property
    def _in_stratum(self) -> sparse.csr_array:
        return summing(self.stratum, len(self.counts))

    def _centred(self, totals: Array) -> Array:
        means = self.stratum_averaging[:, None] * (self._in_stratum @ totals)
        return totals - means[self.stratum]

    def _units(self, sums: Array, has_totals: bool = False) -> Array:
        return self._centred(self._in_cluster @ sums)

    def covariance(self, sums: sparse.csr_array, of_clusters: Any = None) -> Array:
        totals = self._by_cluster(self._corrected(sums))
        if of_clusters is not None:
            totals = totals + of_clusters
        if len(self) * sums.shape[1] <= CACHE_CELLS:
            units = self._centred(totals.toarray())
            return units.T @ units
        of_strata = self._in_stratum @ totals
        means = _diagonal(self.stratum_averaging) @ of_strata
        covariance = inner_product(totals, totals)
        covariance -= inner_product(means, of_strata)
        return covariance


def build_design(
    turnover: str | None,
    time: Array,
    cluster: Array,
    stratum: Array,
    weight: Array,
    sizes: Array | None = None,
    n_occasions: int = 0,
) -> ClusterDesign:
    """Return a ``DomainDesign`` for random turnover, and else a ``ClusterDesign``."""
    if turnover != "random":
        return ClusterDesign(
            time, cluster, stratum, weight, turnover == "planned", n_occasions
        )
    sizes = np.bincount(stratum)[stratum] if sizes is None else sizes
    return DomainDesign(time, cluster, stratum, weight, sizes, n_occasions)


_DESIGNS: MutableMapping[Sample, ClusterDesign] = weakref.WeakKeyDictionary()


def design_of(sample: Sample) -> ClusterDesign:
    """Return the design of a sample, which is built once."""
    if sample not in _DESIGNS:
        _DESIGNS[sample] = build_design(
            sample.turnover,
            sample.time,
            sample.cluster,
            sample.stratum,
            sample.weight,
            n_occasions=sample.n_occasions,
        )
    return _DESIGNS[sample]


def design_of_rows(sample: Sample) -> ClusterDesign:
    """Return the design in which each row is a cluster."""
    stratum = sample.stratum[sample.cluster]
    return build_design(
        sample.turnover, sample.time, np.arange(sample.nobs), stratum, sample.weight
    )


def skewness_of(squares: Array, cubes: Array) -> Array:
    """Return the skewness from second and third moments; 0 without variance."""
    scale = squares.clip(0) ** 1.5
    return np.divide(cubes, scale, out=np.zeros(len(cubes)), where=scale > 0)


def _diagonal(entries: Array) -> sparse.csr_array:
    return summing(np.arange(len(entries)), len(entries), entries.astype(float))


# --------------------------------------------------------------------------------------
# The design of periods whose occasions each have their own number of clusters.


class WaveDesign(ClusterDesign):
    """The blocks and the cells of a pooled panel's waves.

    A rotation fixes how many clusters are seen on all of a period's waves, and how many
    on only some. Centring within the period would take that for chance.

    Attributes
    ----------
    occasion : (n_blocks,)
        The period of each block.
    periods : ClusterDesign
        The design in which a cluster has one block in a period.
    """

    def __init__(self, panel: Panel) -> None:
        assert panel._waves is not None
        sample = panel._sample
        wave = panel._waves.of_row[sample.position]
        is_planned, count = sample.turnover == "planned", len(panel._waves.period)
        super().__init__(
            wave, sample.cluster, sample.stratum, sample.weight, is_planned, count
        )
        self.occasion = panel._waves.period[self.occasion]
        self.periods = design_of(sample)
        block = np.empty(len(self), np.intp)
        block[self.of_row] = self.periods.of_row
        self._to_periods = summing(block, len(self.periods))

    def skewness(self, sums: sparse.csr_array) -> Array:
        return self.periods.skewness(self._to_periods @ sums)

    def degrees(self, weights: sparse.csr_array) -> Satterthwaite:
        return self.periods.degrees((self._to_periods @ weights).sorted_indices())


def by_waves(panel: Panel) -> bool:
    """Return whether a panel's estimates take their errors from a ``WaveDesign``."""
    is_random = panel._sample.turnover == "random"
    return panel._waves is not None and not (is_random or panel._replicates)
