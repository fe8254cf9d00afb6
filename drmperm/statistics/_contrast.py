"""A contrast of occasions and groups over its standard error, for any arrangement."""

import weakref
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import stats

from drmperm._utils.arrays import slices
from drmperm._utils.typing import Array
from drmperm.design._clusters import DomainDesign, design_of
from drmperm.design._permuted import (
    PermutedBlocks,
    shared_part,
    sharpened,
    solved_contrast,
    working_correlation,
)
from drmperm.measures._estimator import (
    GroupEstimator,
    Linearised,
    Moments,
    rounding_size,
)
from drmperm.statistics._comparison import Comparison, weighted_sums

# A change or an error below this share of its terms is rounding.
_ROUNDING = 1e-13
# A base below this share of the later estimate is 0.
_ZERO = 1e-12
# The linearised values of so many blocks and arrangements are held at once.
BLOCK_CELLS = 1 << 18


def studentise(change: Array, variance: Array, size: Array | float) -> Array:
    """Return change over error: 0 without a change, and infinite without an error.

    ``size`` is that of the numbers whose rounding the two carry.
    """
    error = np.sqrt(variance)
    error[error <= _ROUNDING * size] = 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.abs(change) <= _ROUNDING * size, 0.0, change / error)


class Pivot(NamedTuple):
    """A contrast with its variance and, for one change, the size of its base."""

    change: float
    variance: float
    base: float = 0.0
    of_base: float = 0.0  # its variance
    covariance: float = 0.0  # of the change and the base

    @property
    def varies(self) -> bool:
        """Whether its error is more than rounding."""
        return np.sqrt(self.variance) > _ROUNDING * (abs(self.change) + self.base)

    def z(self, value: float, is_fraction: bool) -> float:
        """Return z for a null value, which may be a fraction of the base (Fieller)."""
        if is_fraction and not self.base:
            return np.nan
        miss, variance = self.change - value, self.variance
        if is_fraction:
            miss = self.change - value * self.base
            variance += value * (value * self.of_base - 2 * self.covariance)
        size = abs(self.change) + self.base
        return float(studentise(np.r_[miss], np.r_[max(variance, 0.0)], size)[0])


class ZScore(Protocol):
    """A contrast over its standard error."""

    def z(self, moves: Array) -> Array:
        """Return its value in each arrangement."""

    def units(self) -> Array:
        """Return each cluster's linearised value of the contrast, as observed."""


class StudentisedContrast:
    """A contrast of the estimates of one or two groups, for any arrangement."""

    def __init__(
        self,
        comparison: Comparison,
        groups: Sequence[GroupEstimator],
        is_total: bool = False,
    ) -> None:
        self._data: Comparison = weakref.proxy(comparison)  # It keeps this in its memo.
        self._groups = groups
        self._is_total = is_total
        self._target = (
            _target_errors(comparison) if comparison._spec.composition else None
        )

    def z(self, moves: Array) -> Array:
        """Return the contrast over its standard error, for each arrangement."""
        n_blocks = len(self._data._moving)
        runs = slices(len(moves), n_blocks, BLOCK_CELLS)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.concatenate([self._z(moves[run]) for run in runs])

    def _z(self, moves: Array) -> Array:
        data = self._data
        factors = data._factors
        permuted = data._placed(moves)
        if len(moves) == 1 and not moves.any():
            found = self.unmoved
        else:
            found = [estimate(permuted) for estimate in self._groups]
        change = factors @ _gap([group.values - group.values[0] for group in found])
        shift, variance, _ = self._errors(permuted, found, factors)
        size = sum(
            np.abs(group.values).mean(axis=0) if group.size is None else group.size
            for group in found
        )
        return studentise(change + shift, variance, np.abs(factors).sum() * size)

    def _errors(
        self,
        permuted: PermutedBlocks,
        found: Sequence[Linearised],
        factors: Array,
        scales: Array | None = None,
    ) -> tuple[Array | float, Array, Array]:
        """Return a contrast's move by the overlap, its variance, and its ``units``.

        ``scales`` : (n_groups, n_occasions) multiply each group's estimates first.
        """
        linearised = [group.linearised for group in found]
        of_groups = np.tile(factors, (len(found), 1))
        if scales is not None:
            of_groups = of_groups * scales
            picked = (permuted.pick(scale[:, None]) for scale in scales)
            linearised = list(map(np.multiply, linearised, picked))
        shift: Array | float = 0.0
        of_clusters = of_target = None
        if self._data._spec.composite:
            moves = self._sharpened(permuted, found, of_groups)
            shift, of_clusters = map(_gap, zip(*moves, strict=True))
        of_others = 0.0
        if self._target:
            these, others = self._target
            pairs = zip(of_groups, found, strict=True)
            slopes = _gap([np.tensordot(a, group.in_target, 1) for a, group in pairs])
            of_target = these @ slopes
            of_others = (slopes * (others @ slopes)).sum(axis=0)
        variance, units = permuted.errors(
            _gap(linearised), factors, of_clusters, self._is_total, of_target
        )
        return shift, variance + of_others, units

    def _sharpened(
        self, permuted: PermutedBlocks, found: Sequence[Linearised], factors: Array
    ) -> list[tuple[Array, Array]]:
        """Return the move of each group's contrast, and the clusters' errors in it."""
        weights = self._data._group_weights
        return [
            sharpened(permuted, np.nan_to_num(group.linearised), weight, contrast)
            for group, weight, contrast in zip(found, weights, factors, strict=True)
        ]

    @cached_property
    def unmoved(self) -> list[Linearised]:
        """Each group's estimates in the arrangement that moves nothing."""
        permuted = self._data._placed(self._data._unmoved)
        with np.errstate(divide="ignore", invalid="ignore"):
            return [estimate(permuted) for estimate in self._groups]

    def units(self) -> Array:
        """Return the clusters' linearised values of the contrast there."""
        data = self._data
        with np.errstate(divide="ignore", invalid="ignore"):
            found = self._errors(
                data._placed(data._unmoved), self.unmoved, data._factors
            )
        return found[2][:, 0]

    def _levels(self, composite: bool) -> Array:
        """Return the estimates there: (n_groups, n_occasions)."""
        found = self.unmoved
        levels = np.array([group.offset + group.values[:, 0] for group in found])
        permuted = self._data._placed(self._data._unmoved)
        for k, alone in enumerate(np.eye(levels.shape[1]) if composite else ()):
            moves = self._sharpened(permuted, found, np.tile(alone, (len(found), 1)))
            levels[:, k] += [shift[0] for shift, _ in moves]
        return levels

    def estimates(self, composite: bool = False) -> Array:
        """Return each occasion's estimate there; of two groups, their gap."""
        return _gap(list(self._levels(composite)))

    def pivot(self) -> Pivot:
        """Return the contrast there, with what its z needs for any null value."""
        data = self._data
        levels, factors = self._levels(data._spec.composite), data._factors
        permuted = data._placed(data._unmoved)

        def variance(factors: Array, scales: Array | None = None) -> float:
            return float(self._errors(permuted, self.unmoved, factors, scales)[1][0])

        if data._contrast.relative and len(levels) == 2:  # by the delta method
            before, after = bases_of(levels), levels[:, 1]
            with np.errstate(divide="ignore", invalid="ignore"):
                scales = (
                    np.column_stack([after / before, [1, 1]]) / abs(before)[:, None]
                )
                gap = np.diff((after - before) / np.abs(before))[0]
                return Pivot(float(gap), variance(factors, scales))
        change = Pivot(float(factors @ _gap(list(levels))), variance(factors))
        if len(levels) == 2 or not data._contrast.is_pair:
            return change
        of_before, of_after = map(variance, np.eye(2))
        base = float(np.nan_to_num(bases_of(levels)[0]))
        return change._replace(
            base=abs(base),
            of_base=of_before,
            covariance=np.sign(base) * (of_after - of_before - change.variance) / 2,
        )

    def rotation_bias(self) -> tuple[float, ...]:
        """Return each group's p-value for unlike entering or leaving clusters."""
        data = self._data
        tests = [
            data._moving.overlap(group.linearised[:, 0], weight).rotation_bias()
            for group, weight in zip(self.unmoved, data._group_weights, strict=True)
        ]
        return tuple(float(stats.chi2.sf(value, df)) for value, df in tests if df)


def bases_of(levels: Array) -> Array:
    """Return the first of each row of estimates; NaN if it is 0 but for rounding."""
    is_zero = np.abs(levels[:, 0]) <= _ZERO * np.abs(levels).max(axis=1)
    return np.where(is_zero, np.nan, levels[:, 0])


def _gap(terms: Sequence[Array]) -> Array:
    """Return one group's term, or the second group's less the first's."""
    return terms[0] if len(terms) == 1 else terms[1] - terms[0]


def _target_errors(comparison: Comparison) -> tuple[Array, Array]:
    """Return these clusters' errors in the target, and the others' covariance.

    The target stays as it was estimated, and its error with the clusters that gave it.
    """
    memo = (comparison._whole or comparison)._memo
    if "target" not in memo:
        assert comparison._spec.composition is not None
        design = design_of(comparison._panel._sample)
        units = comparison._spec.composition.target_units(design)
        these = comparison._scheme.clusters
        if len(comparison._moving) == len(
            design
        ):  # Then they share the strata's chance.
            these = np.r_[these, design.n_clusters : len(units)]
        others = np.delete(units, these, axis=0)
        memo["target"] = units[these], others.T @ others
    return memo["target"]


# --------------------------------------------------------------------------------------
# The cluster variance of a change between two occasions, from the blocks' sums.


# A sum this much smaller than its terms has lost too many digits, and is done anew.
_CANCELLED = 1e-4
# With more columns, their products cost more than each cluster's own error does.
_MOST_COLUMNS = 6
# So do the sums of a kind of clusters, if the kinds have fewer than this on average.
_LEAST_OF_A_KIND = 10
# A cell with less than this share of its stratum's weight is empty but for rounding.
_EMPTY = 1e-12
_CHANGE = np.array([-1.0, 1.0])


class PermutedSums(NamedTuple):
    """What n arrangements, the ``moves``, make of some ``BlockSums``.

    Attributes
    ----------
    means : (2, p + n_others, n)
        Of the two occasions, which have the ``weights`` : (2, 1, n).
    of_kinds : (n_strata, unmatched and matched, 2, 1 + p, n)
        The sums of each kind of cluster on each occasion.
    products : (n_strata, unmatched and matched, 1 + p, 1 + p, n)
        Each kind's sum of D T'.
    """

    moves: Array
    weights: Array
    means: Array
    of_kinds: Any = None
    products: Any = None


class _Kinds(NamedTuple):
    """The sums of each kind of cluster, as observed: (n_strata, 2 or 1, ...).

    ``gains`` has each kind's movable clusters, and what a swap adds to D and D T'.
    """

    gains: list[tuple[Array, Array]]
    observed: Array  # D and D T'
    total: Array  # T
    total_squares: Array  # T T'
    difference_squares: Array  # D D'


class BlockSums:
    """The sums of a weight and of p weighted columns, as permutations move them.

    With B_c and A_c the sums of cluster c before and after, its part in the error of a
    change is b'B_c + a'A_c. Let T = A + B, D = A - B, m = (a - b) / 2 and
    d = (a + b) / 2. A swap only turns D into -D, so in the sum of squares

        m' (sum D D') m + d' (sum T T') d + 2 m' (sum D T') d

    just the last sum moves, and it is linear in the swap indicators. Strata, centring
    and a composite change a and b only by the *kind* of a cluster: its stratum, and
    whether it is matched. So the sums are kept by kind, at no more multiplications.

    That is a fast form of ``PermutedBlocks.errors`` and ``sharpened``, which serve
    with many columns, with very small strata, and where digits are lost.

    Parameters
    ----------
    columns : (n_rows, p + n_others)
        Of the last ``n_others``, only the means are wanted.
    """

    def __init__(
        self,
        comparison: Comparison,
        columns: Array,
        n_others: int = 0,
        composite: bool = False,
    ) -> None:
        self._data: Comparison = weakref.proxy(
            comparison
        )  # It may keep this in its memo.
        self._composite = composite
        self._moving = moving = comparison._moving
        self._columns = comparison._group_rows[0].block_table(columns)
        width = self._columns.shape[1] - n_others
        self._table = np.ascontiguousarray(self._columns[:, :width])
        self._has_kinds = moving.n_strata > 1 or composite
        few = 2 * moving.n_strata * _LEAST_OF_A_KIND
        self._is_direct = width > _MOST_COLUMNS or (
            self._has_kinds and len(comparison._scheme.clusters) < few
        )

    @cached_property
    def _kinds(self) -> _Kinds:
        moving, scheme, table = self._moving, self._data._scheme, self._columns
        n_clusters = len(scheme.clusters)
        paired = 0 if self._is_direct else self._table.shape[1]
        kind, shape = np.zeros(n_clusters, np.intp), (1, 1)
        if self._has_kinds and not self._is_direct:
            kind[moving.cluster] = 2 * moving.stratum
            kind += np.bincount(moving.cluster) > 1
            shape = moving.n_strata, 2
        blocks = np.zeros((2, n_clusters, table.shape[1]))
        blocks[moving.time, moving.cluster] = table
        total, difference = blocks[1] + blocks[0], blocks[1] - blocks[0]
        products = difference[:, :paired, None] * total[:, None, :paired]
        signed = np.hstack([difference, products.reshape(n_clusters, -1)])
        edges = np.bincount(kind, minlength=np.prod(shape)).cumsum()[:-1]
        members = np.split(np.argsort(kind, kind="stable"), edges)
        movable = [own[own < len(scheme.chance)] for own in members]

        def by_kind(sums: list[Array]) -> Array:
            return np.reshape(sums, (*shape, *sums[0].shape))

        return _Kinds(
            [(own, -2 * signed[own]) for own in movable],
            *(
                by_kind([x[own].sum(axis=0)[:, None] for own in members])
                for x in (signed, total)
            ),
            *(
                by_kind([x[own, :paired].T @ x[own, :paired] for own in members])
                for x in (total, difference)
            ),
        )

    def arranged(self, moves: Array) -> PermutedSums:
        """Return the sums under rows of swap indicators."""
        if len(moves) == 1 and not moves.any():  # That needs none of the kinds' sums.
            sums = self._data._placed(moves).sums(self._columns)
            return PermutedSums(moves, sums[:, :1], sums[:, 1:] / sums[:, :1])
        kinds = self._kinds
        shape, count, paired = (
            kinds.total.shape[:2],
            kinds.total.shape[2],
            kinds.total_squares.shape[2],
        )
        gains = [weighted_sums(_columns(moves, own), gain) for own, gain in kinds.gains]
        signed = kinds.observed + np.reshape(gains, (*shape, -1, len(moves)))
        moved = signed[:, :, None, :count] * (_CHANGE[:, None, None] / 2)
        of_kinds = kinds.total[:, :, None] / 2 + moved
        sums = of_kinds.sum(axis=(0, 1))
        return PermutedSums(
            moves,
            sums[:, :1],
            sums[:, 1:] / sums[:, :1],
            of_kinds[:, :, :, :paired],
            signed[:, :, count:].reshape(*shape, paired, paired, len(moves)),
        )

    def errors(self, sums: PermutedSums, gradients: Array) -> tuple[Array, Array]:
        """Return how far the overlap moves a change, and the change's variance.

        The influence is gradient' (columns - means), for ``gradients`` : (2, p, n).
        """
        coefficients = _coefficients(sums, gradients)
        shift, variance = np.zeros((2, len(sums.moves)))
        is_rough = np.ones(len(shift), bool)
        if sums.of_kinds is not None and not self._is_direct:
            shift, variance, is_rough = self._by_kind(sums, coefficients)
        rough = np.flatnonzero(is_rough)
        for run in slices(len(rough), len(self._table), BLOCK_CELLS):
            own = rough[run]
            shift[own], variance[own], _ = self._by_cluster(
                sums.moves[own], coefficients[..., own]
            )
        return shift, variance

    def units(self, sums: PermutedSums, gradients: Array) -> Array:
        """Return the clusters' linearised values of the change, in one arrangement."""
        return self._by_cluster(sums.moves, _coefficients(sums, gradients))[2][:, 0]

    def _by_cluster(
        self, moves: Array, coefficients: Array
    ) -> tuple[Array, Array, Array]:
        permuted = self._data._placed(moves)
        linearised = permuted.weighed(self._table, coefficients)
        shift, of_clusters = np.zeros(len(moves)), None
        if self._composite:
            shift, of_clusters = sharpened(
                permuted, np.nan_to_num(linearised), self._table[:, 0], _CHANGE
            )
        variance, units = permuted.errors(linearised, _CHANGE, of_clusters)
        return shift, variance, units

    def _by_kind(
        self, sums: PermutedSums, coefficients: Array
    ) -> tuple[Array, Array, Array]:
        """Return what ``errors`` does, and whether too many digits were lost."""
        moving, design = self._moving, self._moving.design
        factors = moving.factors(_CHANGE)
        scaled = factors[:, None, :, None] * coefficients
        shift = np.zeros(len(sums.moves))
        is_rough = np.zeros(len(shift), bool)
        if self._composite:
            moves, is_rough = self._sharpened(sums, np.nan_to_num(coefficients))
            shift = (moves * sums.of_kinds).sum(axis=(0, 1, 2, 3))
            scaled = scaled + np.abs(factors)[:, None, :, None] * moves
        variance, size = (x.sum(axis=0) for x in self._squares(sums, scaled))
        if self._has_kinds:
            of_kinds = (scaled * sums.of_kinds).sum(axis=3)
            if isinstance(design, DomainDesign):
                variance -= design.stratum_averaging @ of_kinds.sum(axis=(1, 2)) ** 2
            else:
                totals = (coefficients * sums.of_kinds.sum(axis=1)).sum(axis=2)
                centres, of_chance = moving.centres(totals, _CHANGE, False)
                centres *= factors
                # A matched cluster has the centres of both occasions.
                met = of_kinds[:, 0] + of_kinds[:, 1].sum(axis=1, keepdims=True)
                variance += moving.squares_of_cells(centres)
                variance -= 2 * (centres * met).sum(axis=(0, 1))
                if of_chance is not None:
                    variance += np.square(of_chance).sum(axis=0)
        return shift, variance, is_rough | (variance < _CANCELLED * size)

    def _squares(self, sums: PermutedSums, scaled: Array) -> tuple[Array, Array]:
        """Return the sum of (b'B + a'A)^2, and the size of its terms.

        ``scaled`` has b and a in the shape of ``of_kinds``. The results have a row for
        the unmatched and for the matched clusters.
        """
        before, after = scaled[:, :, 0] / 2, scaled[:, :, 1] / 2
        mean, half = after - before, after + before
        mixed = (sums.products * half[:, :, None]).sum(axis=3)
        squares = mean * (self._kinds.difference_squares @ mean + 2 * mixed)
        squares += half * (self._kinds.total_squares @ half)
        size = _diagonals(self._kinds.difference_squares) @ mean**2
        size += _diagonals(self._kinds.total_squares) @ half**2
        return squares.sum(axis=(0, 2)), size.sum(axis=(0, 2))

    def _sharpened(
        self, sums: PermutedSums, coefficients: Array
    ) -> tuple[Array, Array]:
        """Return the coefficients of the blocks' moves, and whether rho lost digits."""
        weights = sums.of_kinds[:, :, :, :1]
        of_cells = sums.of_kinds.sum(axis=1, keepdims=True)
        of_cell = of_cells[:, :, :, :1]
        is_filled = of_cell > _EMPTY * of_cell.sum(axis=2, keepdims=True)
        per_weight = is_filled / np.where(is_filled, of_cell, 1.0)
        residuals = np.broadcast_to(coefficients, of_cells.shape).copy()
        totals = (coefficients * of_cells).sum(axis=3, keepdims=True)
        residuals[:, :, :, :1] -= per_weight * totals
        counts = self._moving.design.counts.sum(axis=0)[:, None, None]
        (_, of_sums), (_, size) = self._squares(sums, counts * residuals)
        _, of_gaps = self._squares(sums, counts * _CHANGE[:, None, None] * residuals)[0]
        rho = working_correlation(of_sums - of_gaps, of_sums + of_gaps)
        solved = solved_contrast(self._moving, rho, _CHANGE)
        alone, both = shared_part(rho, np.array([1, 2]))
        shared = np.array([alone * solved, np.tile(both * solved.sum(axis=0), (2, 1))])
        factors = counts * (solved - shared)[:, :, None]
        factors = factors - per_weight * (weights * factors).sum(axis=1, keepdims=True)
        return factors * residuals, of_sums + of_gaps < _CANCELLED * size


def _coefficients(sums: PermutedSums, gradients: Array) -> Array:
    """Return the factors of a block's weight and sums in its linearised value."""
    means = sums.means[:, : gradients.shape[1]]
    constant = -(gradients * means).sum(axis=1, keepdims=True)
    return np.concatenate([constant, gradients], axis=1) / sums.weights


def _columns(moves: Array, places: Array) -> Array:
    """Return the moves of some clusters, with no copy if their places have no gap."""
    if len(places) and places[-1] - places[0] < len(places):
        return moves[:, places[0] : places[-1] + 1]
    return moves.take(places, axis=1)


def _diagonals(matrices: Array) -> Array:
    """Return the diagonal of each kind's matrix, as a matrix of one row."""
    return matrices.diagonal(axis1=2, axis2=3)[:, :, None]


class ChangeOfMeans:
    """The ``StudentisedContrast`` of a function of means, for one change."""

    def __init__(self, comparison: Comparison, moments: Moments) -> None:
        self._unmoved = comparison._unmoved
        self._sums = BlockSums(
            comparison, moments.columns, composite=comparison._spec.composite
        )
        self._finish = moments.finish
        self._size = rounding_size(moments, comparison._weights)
        means = self._sums.arranged(comparison._unmoved).means[..., 0].T
        self._estimates = moments.offset + moments.finish(means)[0]

    def z(self, moves: Array) -> Array:
        """Return the change over its standard error, for each arrangement."""
        arranged = self._sums.arranged(moves)
        (before, b), (after, a) = map(self._finish, arranged.means)
        shift, variance = self._sums.errors(arranged, np.array([b, a]))
        return studentise(after - before + shift, variance, self._size)

    def units(self) -> Array:
        """Return the clusters' linearised values of the change, as observed."""
        arranged = self._sums.arranged(self._unmoved)
        gradients = [self._finish(means)[1] for means in arranged.means]
        return self._sums.units(arranged, np.array(gradients))

    def estimates(self) -> Array:
        """Return the two plain estimates in the arrangement that moves nothing."""
        return self._estimates
