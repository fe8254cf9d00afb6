"""A contrast's variance and composite shift, for many arrangements of the blocks.

A permutation keeps each stratum's patterns of presence. So it keeps all of the design
but which block stands on which occasion; the variance of the strata's counts stays as
observed. In the shapes, n is the number of arrangements.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import distinct_codes, slices
from drmperm._utils.typing import Array
from drmperm.design._base import summing
from drmperm.design._clusters import ClusterDesign, DomainDesign
from drmperm.design._overlap import Overlap

# A difference below this share of its terms is rounding.
_CANCELLED = 1e-14


class MovingBlocks:
    """The blocks of some clusters of a design, outside which all errors are 0.

    Attributes
    ----------
    cluster, time, stratum : (n_blocks,)
        The place of each block's cluster among the ``members``, and its observed cell.
    """

    def __init__(self, design: ClusterDesign, members: Array | None = None) -> None:
        self.design = design
        self.n_strata, self.n_occasions = design.counts.shape
        members = np.arange(design.n_clusters) if members is None else members
        self.is_whole = len(members) == design.n_clusters
        place = np.full(design.n_clusters, -1)
        place[members] = np.arange(len(members))
        self._blocks = np.flatnonzero(place[design.cluster] >= 0)
        self.cluster = place[design.cluster[self._blocks]]
        self.time = design.occasion[self._blocks]
        self.stratum = design.stratum[members][self.cluster]
        self.in_cluster = summing(self.cluster, len(members))
        self.in_stratum = summing(design.stratum[members], self.n_strata)

    def __len__(self) -> int:
        return len(self.cluster)

    def find(self, cluster: Array, time: Array) -> Array:
        """Return the blocks of these clusters on these occasions."""
        if self.n_occasions == 2:  # The blocks are in order of cluster and occasion.
            first = self.in_cluster.indptr[cluster]
            return first + (self.time[first] < time)
        keys = self.cluster * self.n_occasions + self.time
        return keys.searchsorted(cluster * self.n_occasions + time)

    @cached_property
    def by_length(self) -> tuple[Array, Array]:
        """The distinct numbers of blocks that clusters have, and a table for each.

        The tables, (n_lengths, n_occasions, n_occasions), count the clusters of that
        length that are seen on both of two occasions.
        """
        design = self.design
        lengths, place = distinct_codes(np.bincount(design.cluster))
        seen, by_length = (
            sparse.csr_array((np.ones(len(design)), (design.cluster, columns)))
            for columns in (
                design.occasion,
                place[design.cluster] * self.n_occasions + design.occasion,
            )
        )
        together = sparse.coo_array(by_length.T @ seen)
        shape = len(lengths), self.n_occasions, self.n_occasions
        together.resize(shape[0] * shape[1], shape[2])
        return lengths, together.toarray().reshape(shape)

    def factors(self, contrast: Array) -> Array:
        """Return contrast times correction, by cell: (n_strata, n_occasions, 1)."""
        design = self.design
        return (design.correction.reshape(design.counts.shape) * contrast)[..., None]

    def centres(
        self, totals: Array, contrast: Array, is_total: bool
    ) -> tuple[Array, Array | None]:
        """Return the cells' centres, and any rows of U that random counts add.

        ``totals`` : (n_strata, n_occasions, n) are the cells' sums of linearised
        values. A centre is the cell's mean or, for a lone block, its occasion's.
        """
        design = self.design
        averaging = design.averaging.reshape(*design.counts.shape, 1)
        overall = totals.sum(axis=0) / design.counts.sum(axis=0)[:, None]
        apart = averaging * totals - (averaging > 0) * overall
        moves = (
            np.broadcast_to(contrast[:, None] * means, apart.shape).reshape(
                design.counts.size, -1
            )
            for means in (apart, overall)[: 1 + is_total]
        )
        return overall + apart, design.of_chance(*moves)

    def centred(self, units: Array) -> Array:
        """Centre the clusters' values within strata, if the turnover is random.

        For other designs, ``PermutedBlocks.errors`` has centred them already.
        """
        if not isinstance(self.design, DomainDesign):
            return units
        means = self.design.stratum_averaging * (self.in_stratum @ units)
        return units - self.in_stratum.T @ means

    def squares_of_cells(self, values: Array) -> Array:
        """Return sum_c (sum of ``values`` over cluster c's cells)^2, for all clusters.

        ``values`` is (n_strata, n_occasions, n), and the result (n,).
        """
        values = values.reshape(self.design.counts.size, -1)
        return np.einsum("cb,cb->b", values, self.design.shared_clusters @ values)

    def df(self, weights: Array, contrast: Array) -> float:
        """Return Satterthwaite's df of a contrast, if the blocks have equal variances.

        ``weights`` : (n_groups, n_blocks) has a row for each group that is compared. A
        coefficient's positive and negative weights count as two groups.
        """
        group, block = np.nonzero(weights)
        places = self._blocks[block], group * self.n_occasions + self.time[block]
        shape = len(self.design), len(weights) * self.n_occasions
        table = sparse.csr_array((weights[group, block], places), shape)
        variances = table.power(2).sum(axis=0) / (table.sum(axis=0) ** 2).clip(1e-300)
        variances *= np.tile(contrast**2, len(weights))
        return float(self.design.degrees(table).of(variances[None])[0])

    def overlap(self, linearised: Array, weight: Array) -> Overlap:
        """Return the residuals of one group's blocks, as they were observed."""
        sums, mass = np.zeros((2, len(self.design)))
        sums[self._blocks], mass[self._blocks] = linearised, weight
        return Overlap(self.design, sums, mass)


class PermutedBlocks:
    """n arrangements. ``at`` : (n_blocks, n) is the occasion of each block in each."""

    def __init__(self, blocks: MovingBlocks, at: Array) -> None:
        self.blocks = blocks
        self.at = at
        self._shape = blocks.n_occasions, at.shape[1]

    def __len__(self) -> int:
        return self.at.shape[1]

    @cached_property
    def index(self) -> Array:
        """Each block's place in a flat table of occasions by arrangements."""
        index = np.multiply(self.at, len(self), dtype=np.intp)
        index += np.arange(len(self))
        return index

    @cached_property
    def _earlier(self) -> Array:
        return 1 - self._later

    @cached_property
    def _later(self) -> Array:
        """Of two occasions, 1.0 on the later: a product is quicker than a choice."""
        return self.at.astype(float)

    @cached_property
    def _cell_index(self) -> Array:
        return self.index + self.blocks.stratum[:, None] * np.prod(self._shape)

    def pick(self, table: Array) -> Array:
        """Give each block its entry of ``table`` : (n_occasions, n or 1)."""
        if len(table) == 2:
            picked = self._later * (table[1] - table[0])
            picked += table[0]
            return picked
        return np.broadcast_to(table, self._shape).ravel().take(self.index)

    def pick_of_cells(self, table: Array) -> Array:
        """Give each block its entry of ``table`` : (n_strata, n_occasions, n or 1)."""
        every = np.broadcast_to(table, (len(table), *self._shape))
        return every.ravel().take(self._cell_index)

    def in_cells(self, values: Array) -> Array:
        """Sum ``values`` : (n_blocks, n or 1) by cell: (n_strata, n_occasions, n)."""
        shape = self.blocks.n_strata, *self._shape
        values = np.broadcast_to(values, self.at.shape).ravel()
        sums = np.bincount(self._cell_index.ravel(), values, int(np.prod(shape)))
        return sums.reshape(shape)

    def in_occasions(self, values: Array) -> Array:
        """Add up ``values`` : (n_blocks, n): (n_occasions, n)."""
        if self._shape[0] == 2:
            sides = self._earlier, self._later
            return np.array([np.einsum("cb,cb->b", side, values) for side in sides])
        return self.in_cells(values).sum(axis=0)

    def sums(self, table: Any) -> Array:
        """Add up ``table`` : (n_blocks, p), dense or sparse: (n_occasions, p, n)."""
        if self._shape[0] == 2:
            return np.array([table.T @ self._earlier, table.T @ self._later])
        edges = np.arange(0, self.at.size + 1, len(self))
        member = sparse.csc_array(
            (np.ones(self.at.size), self.index.ravel(), edges),
            (np.prod(self._shape), len(self.at)),
        )
        sums = member @ table
        sums = sums.toarray() if sparse.issparse(sums) else sums
        return sums.reshape(*self._shape, -1).swapaxes(1, 2)

    def weighed(self, table: Any, coefficients: Array) -> Array:
        """Return each block's row of ``table`` times its occasion's ``coefficients``.

        ``table`` is (n_blocks, p), dense or sparse, ``coefficients`` is
        (n_occasions, p, n), and the inner products are (n_blocks, n).
        """
        if len(coefficients) == 2:
            products = table @ (coefficients[1] - coefficients[0])
            products *= self._later
            products += table @ coefficients[0]
            return products
        if sparse.issparse(table):
            entries = sparse.coo_array(table)
            places = self.index[entries.row]
            places += np.prod(self._shape) * entries.col[:, None].astype(np.intp)
            in_block = summing(entries.row, table.shape[0], entries.data)
            return in_block @ coefficients.swapaxes(0, 1).take(places)
        by_occasion = coefficients.swapaxes(1, 2).reshape(-1, table.shape[1])
        products = np.empty(self.at.shape)
        for run in slices(len(table), len(self) * table.shape[1]):
            picked = by_occasion.take(self.index[run], axis=0)
            np.einsum("cp,cbp->cb", table[run], picked, out=products[run])
        return products

    def errors(
        self,
        linearised: Array,
        contrast: Array,
        of_clusters: Array | None = None,
        is_total: bool = False,
        of_target: Array | None = None,
    ) -> tuple[Array, Array]:
        """Return a contrast's variance, (n,), and its clusters' linearised values.

        Those are (n_members, n), for the clusters of ``blocks``.

        Parameters
        ----------
        linearised : (n_blocks, n)
            Unless the estimate ``is_total``, each occasion's add up to 0.
        contrast : (n_occasions,)
        of_clusters : (n_members, n), optional
            Further linearised values, which need no centring within cells.
        of_target : (any, n), optional
            The rows of U that the error of a standardisation's target adds: one for
            each member, and then any for the random counts of the strata.
        """
        blocks = self.blocks
        design = blocks.design
        factors = blocks.factors(contrast)
        pick = self.pick_of_cells if blocks.n_strata > 1 else lambda x: self.pick(x[0])
        is_domain = isinstance(design, DomainDesign)
        of_others: Array | float = 0.0
        of_chance = None
        if is_domain or (blocks.n_strata == 1 and not is_total):
            scaled = pick(factors)
            scaled *= linearised
        else:
            totals = self.in_cells(linearised)
            centres, of_chance = blocks.centres(totals, contrast, is_total)
            scaled = pick(centres)
            if not blocks.is_whole:  # The other clusters have only their centres.
                of_members = _squares(blocks.in_cluster @ (scaled * pick(factors)))
                of_all = blocks.squares_of_cells(factors * centres)
                of_others = (of_all - of_members).clip(0)
            np.subtract(linearised, scaled, out=scaled)
            scaled *= pick(factors)
        units = blocks.in_cluster @ scaled
        if of_clusters is not None:
            units += of_clusters
        if isinstance(design, DomainDesign):
            of_means = design.stratum_averaging @ (blocks.in_stratum @ units) ** 2
        if of_target is not None:
            units += of_target[: len(units)]
        if is_domain:
            return _less(_squares(units), of_means), units
        variance = _squares(units) + of_others
        if of_chance is not None:
            if of_target is not None:
                of_chance[: len(of_target) - len(units)] += of_target[len(units) :]
            variance += _squares(of_chance)
        return variance, units


def _less(squares: Array, of_means: Array) -> Array:
    """Return ``squares - of_means``, but 0 where that is negative or only rounding."""
    difference = squares - of_means
    return np.where(np.abs(difference) <= _CANCELLED * squares, 0.0, difference.clip(0))


def _squares(units: Array) -> Array:
    return np.einsum("cb,cb->b", units, units)


# --------------------------------------------------------------------------------------
# A composite contrast, for many arrangements of the blocks at once.
#
# It is the estimator of ``_overlap`` with one working correlation rho for all lags,
# which is found anew for each arrangement. For a cluster of m blocks, the inverse
# correlation is then proportional to A = I - g 11', with g = rho / (1 + (m - 1) rho).
# Of two occasions, the unmatched clusters so get the weight Q (1 - rho) / (1 - Q rho)
# in place of their share Q.


# At a correlation of 1 the levels would have no solution.
_MOST_CORRELATION = 1 - 1e-4


def working_correlation(products: Array, squares: Array) -> Array:
    """Return rho, from sums of z_k z_l and of z_k^2 over a cluster's block pairs."""
    return (products / squares.clip(1e-300)).clip(0, _MOST_CORRELATION)


def shared_part(rho: Array, lengths: Array) -> Array:
    """Return g = rho / (1 + (m - 1) rho), for clusters of m blocks: (len(lengths), n).

    The inverse of their exchangeable correlation matrix is proportional to I - g 11'.
    """
    return rho / (1 + (lengths[:, None] - 1) * rho)


def solved_contrast(blocks: MovingBlocks, rho: Array, contrast: Array) -> Array:
    """Return (sum_c A_c)^-1 times a contrast, for each ``rho``: (n_occasions, n).

    A_c = I - g 11' is cluster c's inverse working correlation, up to a constant.
    """
    lengths, together = blocks.by_length
    information = np.diag(blocks.design.counts.sum(axis=0)) - np.tensordot(
        shared_part(rho, lengths).T, together, 1
    )
    wanted = np.broadcast_to(contrast[:, None], (len(rho), len(contrast), 1))
    return np.linalg.solve(information, wanted)[..., 0].T


def sharpened(
    permuted: PermutedBlocks, linearised: Array, weight: Array, contrast: Array
) -> tuple[Array, Array]:
    """Return a contrast's composite shift, (n,), and its clusters' linearised values.

    For the contrast a, the shift is a' (sum A_c)^-1 sum A_c z_c. z_c are cluster c's
    residuals within strata, and A_c is their inverse working correlation.
    ``linearised`` : (n_blocks, n) and ``weight`` : (n_blocks,) are one group's.
    """
    blocks = permuted.blocks
    design = blocks.design
    weight = weight[:, None]
    of_cells = permuted.in_cells(weight).clip(1e-300)

    def per_weight(values: Array) -> Array:
        return permuted.pick_of_cells(permuted.in_cells(values) / of_cells)

    residuals = linearised - weight * per_weight(linearised)
    counts = design.counts.sum(axis=0)
    count = permuted.pick(counts[:, None])
    z = count * residuals
    length = np.bincount(blocks.cluster)
    squares = blocks.in_cluster @ z**2
    products = ((blocks.in_cluster @ z) ** 2 - squares).sum(axis=0)
    rho = working_correlation(products, (length - 1) @ squares)
    solved = permuted.pick(solved_contrast(blocks, rho, contrast))
    shared = shared_part(rho, length) * (blocks.in_cluster @ solved)
    factors = count * (solved - shared[blocks.cluster])
    moves = (factors - per_weight(weight * factors)) * residuals
    correction = permuted.pick_of_cells(design.correction.reshape(-1, len(counts), 1))
    return moves.sum(axis=0), blocks.in_cluster @ (correction * moves)
