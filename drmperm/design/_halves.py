"""Balanced half-samples of the clusters, for an estimator that has no formula.

Each cluster c has a column j of a Hadamard matrix H and a sign s_c, and is in half r if
s_c H_rj = 1. If half r moves an estimate by D_r = sum_c s_c H_rj u_c, then

    U_j = mean_r H_rj D_r

is the sum of s_c u_c over the clusters of column j. With few clusters each has a column
of its own, so U_j is its linearised value u_c. With many, they are paired with opposite
signs and the pairs share the columns, so the covariance is U'U (McCarthy 1969).
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import hadamard

from drmperm._utils.arrays import distinct_codes, patternless, starts_of_runs
from drmperm._utils.random import fixed_uniforms
from drmperm._utils.typing import Array
from drmperm.data._panel import Panel
from drmperm.design._base import summing
from drmperm.design._clusters import (
    ClusterDesign,
    DomainDesign,
    WaveDesign,
    by_waves,
    design_of,
)
from drmperm.design._degrees import Satterthwaite

N_HALVES = 64
N_COLUMNS = N_HALVES - 1
HADAMARD = hadamard(N_HALVES)[:, 1:]  # The first column is constant.
# Of so many ways to give clusters their own columns, that with the most even halves.
_TRIALS = 20


class HalfSamples:
    """The 64 halves of a panel. They do not depend on the order of its rows.

    Attributes
    ----------
    column, sign : (n_rows,)
        Those of each row's cluster, in the sample's order.
    is_paired : bool
        Whether an occasion has more clusters than there are columns.
    surplus : (n_occasions, 64)
        The share by which a half has too many clusters, which matters for a sum.
    """

    def __init__(self, panel: Panel) -> None:
        sample = panel._sample
        draws = _draws_of_clusters(panel)
        self.is_paired = bool(sample.cluster_counts.max() > N_COLUMNS)
        self.surplus = np.zeros((sample.n_occasions, N_HALVES))
        if self.is_paired:
            design = WaveDesign(panel) if by_waves(panel) else design_of(sample)
            column, sign = _paired_columns(design, draws)
            self.surplus = _surplus(design, column, sign, sample.n_occasions)
            block = design.cluster[design.of_row]
        else:
            design = design_of(sample)
            column, sign = _own_columns(design, draws[0])
            block = design.of_row
        self.column, self.sign = column[block], sign[block]

    def members(self, rows: Array, half: int) -> Array:
        """Mark those of some rows that are in a half."""
        return HADAMARD[half, self.column[rows]] == self.sign[rows]

    def linearised(self, rows: Array, mass: Array, moves: Array) -> Array:
        """Return a cell's linearised values, (n_rows, k), from its half-samples.

        ``moves`` : (64, k) are D_r, how far each half moves k estimates. Column j's sum
        U_j = mean_r H_rj D_r is shared among its ``rows`` by their ``mass``, and
        signed. What falls on columns without a cluster is no linear effect, but it is
        variance too, as for a quantile. So the other columns are scaled up to include
        it.
        """
        column = self.column[rows]
        of_columns = np.bincount(column, mass, N_COLUMNS)
        sums = HADAMARD.T @ moves / N_HALVES
        squares = np.square(sums)
        sums *= np.sqrt(squares.sum(axis=0) / ((of_columns > 0) @ squares).clip(1e-300))
        return (self.sign[rows] * mass / of_columns[column])[:, None] * sums[column]

    def column_sums(self, design: ClusterDesign) -> sparse.csr_array:
        """Return the map from the blocks' linearised values to U : (63, n_blocks)."""
        row = np.empty(len(design), np.intp)
        row[design.of_row] = np.arange(len(design.of_row))
        return summing(self.column[row], N_COLUMNS, 1.0 * self.sign[row])


def halved_degrees(degrees: Satterthwaite, domains: Array) -> Satterthwaite:
    """Halve the df of domains whose clusters are paired, and cap them at 63 in all."""
    assert degrees.overlap is not None
    overlap, block = degrees.overlap.copy(), np.ix_(domains, domains)
    overlap[block] = np.maximum(2 * overlap[block], 1 / N_COLUMNS)
    return replace(degrees, overlap=overlap)


def _draws_of_clusters(panel: Panel) -> Array:
    """Return two fixed random numbers for each cluster: (2, n_clusters)."""
    sample = panel._sample
    draws = fixed_uniforms(2, sample.n_clusters)
    if panel._clustered:
        return draws
    return draws[:, np.argsort(sample.cluster[panel._order_of_content()])]


def _own_columns(design: ClusterDesign, draws: Array) -> tuple[Array, Array]:
    """Return each block's Hadamard column and sign, for at most 63 clusters at a time.

    A cluster keeps its column from occasion to occasion while it can. New clusters get
    free columns, by the trial that leaves the halves most equal in number.
    ``draws`` : (n_clusters,) put the clusters in a random order.
    """
    of_cluster = np.full((2, design.n_clusters), -1)
    of_block = np.empty((2, len(design)), np.intp)
    trials = fixed_uniforms(2, _TRIALS, N_COLUMNS)
    for k in np.unique(design.occasion):
        blocks = np.flatnonzero(design.occasion == k)
        blocks = blocks[np.argsort(draws[design.cluster[blocks]])]
        clusters = design.cluster[blocks]
        taken, first = np.unique(of_cluster[0, clusters], return_index=True)
        old = clusters[first[taken >= 0]]
        new = clusters[~np.isin(clusters, old)]
        free = np.setdiff1d(np.arange(N_COLUMNS), taken)
        columns = free[np.argsort(trials[0][:, free])[:, : len(new)]]
        signs = np.where(trials[1][:, : len(new)] < 0.5, -1, 1)
        surplus = (HADAMARD[:, columns] * signs).sum(axis=2)
        surplus += (HADAMARD[:, of_cluster[0, old]] @ of_cluster[1, old])[:, None]
        best = (surplus**4).sum(axis=0).argmin()
        of_cluster[:, new] = columns[best], signs[best]
        of_block[:, blocks] = of_cluster[:, clusters]
    return of_block[0], of_block[1]


def _paired_columns(design: ClusterDesign, draws: Array) -> tuple[Array, Array]:
    """Pair the clusters, and return each one's Hadamard column and sign.

    A pair shares a column, with opposite signs. It has one stratum and one pattern of
    occasions, so that each half keeps the strata's shares. As far as those vary by
    chance, pairs mix the patterns. ``draws`` : (2, n_clusters) are uniform numbers.
    """
    n_occasions = design.counts.shape[1]
    presence = sparse.csr_array(
        (np.ones(len(design)), (design.cluster, design.cell % n_occasions)),
        (design.n_clusters, n_occasions),
    )
    pattern = np.unique(presence @ patternless(n_occasions), return_inverse=True)[1]
    is_mixed = draws[1] < _share_by_chance(design, presence)[design.stratum]
    pattern = np.where(is_mixed, 0, pattern + 1)
    pairing_class = distinct_codes(design.stratum * (pattern.max() + 1) + pattern)[1]
    matched, odd = _in_pairs(np.lexsort([draws[0], pairing_class]), pairing_class)
    place = np.argsort(np.r_[matched, *_in_pairs(odd, design.stratum)])
    of_pair = np.where(fixed_uniforms(3, len(place))[2] < 0.5, -1, 1)
    sign = of_pair[place // 2] * (1 - 2 * (place % 2))
    return place // 2 % N_COLUMNS, sign


def _surplus(
    design: ClusterDesign, column: Array, sign: Array, n_occasions: int
) -> Array:
    """Return the relative excess of blocks in each half-sample: (n_occasions, 64).

    With m of an occasion's n blocks in a half, the excess is (2 m - n) / n, less a draw
    of the variation that the design's own count has. It is 0 under random turnover.
    ``column`` and ``sign`` are each cluster's, in the Hadamard matrix.
    """
    if isinstance(design, DomainDesign):
        return np.zeros((n_occasions, N_HALVES))
    places = design.occasion, column[design.cluster]
    shape = n_occasions, N_COLUMNS
    surplus = sparse.csr_array((1.0 * sign[design.cluster], places), shape).toarray()
    if (chance := design.chance_in_number) is not None:
        of_cell = np.zeros(design.counts.size, np.intp)
        of_cell[design.cell] = design.occasion
        count = chance.shape[0]
        signs = np.sign(fixed_uniforms(count) - 0.5)
        in_column = summing(np.arange(count) % N_COLUMNS, N_COLUMNS, signs)
        surplus -= (summing(of_cell, n_occasions) @ chance.T @ in_column.T).toarray()
    counts = np.bincount(design.occasion, minlength=n_occasions).clip(1)
    return surplus @ HADAMARD.T / counts[:, None]


def _in_pairs(clusters: Array, key: Array) -> tuple[Array, Array]:
    """Split clusters, sorted by a key, into pairs that share it and the rest."""
    starts = np.flatnonzero(starts_of_runs(key[clusters]))
    odd = starts[np.diff(starts, append=len(clusters)) % 2 == 1]
    return np.delete(clusters, odd), clusters[odd]


def _share_by_chance(design: ClusterDesign, presence: sparse.csr_array) -> Array:
    """Return each stratum's kappa, the fraction of its turnover that is random.

    Kappa is the design's variance of the steps in the stratum's count, over their
    variance under random presence. ``presence`` is (n_clusters, n_occasions).
    """
    n_strata, n_occasions = design.counts.shape
    if isinstance(design, DomainDesign):
        return np.ones(n_strata)
    if (chance := design.chance) is None:
        return np.zeros(n_strata)
    steps = sparse.csr_array(np.diff(np.eye(n_occasions)))
    of_steps = chance @ sparse.kron(sparse.identity(n_strata), steps)
    of_design = sparse.csr_array(of_steps).power(2).sum(axis=0).reshape(n_strata, -1)
    sizes = np.bincount(design.stratum)
    if_random = np.bincount(design.stratum, abs(presence @ steps).sum(axis=1))
    if_random -= np.square(np.diff(design.counts)).sum(axis=1) / sizes
    return of_design.sum(axis=1) / if_random.clip(1e-300)
