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
    """Return change / sqrt(variance): 0 without a change, infinite without an error.

    ``size`` is the magnitude of the terms from which both were computed. A change or an
    error that is negligible beside ``size`` is rounding, and counts as 0.
    """
    error = np.sqrt(variance)
    error[error <= _ROUNDING * size] = 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.abs(change) <= _ROUNDING * size, 0.0, change / error)


class Pivot(NamedTuple):
    """An estimated contrast, with the variances that give its z at any null value.

    ``base`` is the absolute value of the earlier estimate, for one change in one group.
    Otherwise it is 0, and the null value cannot be a fraction.
    """

    change: float
    variance: float
    base: float = 0.0
    of_base: float = 0.0  # the variance of the base
    covariance: float = 0.0  # of the change and the base

    @property
    def varies(self) -> bool:
        """Whether the contrast's standard error is more than rounding."""
        return np.sqrt(self.variance) > _ROUNDING * (abs(self.change) + self.base)

    def z(self, value: float, is_fraction: bool) -> float:
        """Return (change - value) / se or, if ``is_fraction``, Fieller's pivot.

        Fieller's pivot is change - value * base, over its own standard error.
        """
        if is_fraction and not self.base:
            return np.nan
        excess, variance = self.change - value, self.variance
        if is_fraction:
            excess = self.change - value * self.base
            variance += value * (value * self.of_base - 2 * self.covariance)
        size = abs(self.change) + self.base
        return float(studentise(np.r_[excess], np.r_[max(variance, 0.0)], size)[0])


class ZScore(Protocol):
    """A contrast over its standard error."""

    def z(self, moves: Array) -> Array:
        """Return the studentised contrast in each arrangement: (len(moves),)."""

    def units(self) -> Array:
        """Return each cluster's linearised value of the contrast, as observed."""


class StudentisedContrast:
    """The z of any measure, from the blocks' linearised values in each arrangement.

    ``groups`` has the estimator of one group, or of two whose difference is tested.
    ``is_total`` is whether the measure follows the scale of the weights.
    """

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
            estimates = self.unmoved
        else:
            estimates = [estimate(permuted) for estimate in self._groups]
        change = factors @ _gap([group.values - group.values[0] for group in estimates])
        shift, variance, _ = self._errors(permuted, estimates, factors)
        size = sum(
            np.abs(group.values).mean(axis=0) if group.size is None else group.size
            for group in estimates
        )
        return studentise(change + shift, variance, np.abs(factors).sum() * size)

    def _errors(
        self,
        permuted: PermutedBlocks,
        found: Sequence[Linearised],
        factors: Array,
        scales: Array | None = None,
    ) -> tuple[Array | float, Array, Array]:
        """Return a contrast's composite adjustment, variance and linearised values.

        For n arrangements, the shapes are (n,), (n,) and (n_clusters, n); without
        ``composite=True`` the adjustment is 0. ``found`` has each group's estimates,
        and ``factors`` the coefficients of the occasions. ``scales`` : (n_groups,
        n_occasions) multiply the estimates first. The variance includes the sampling
        error of the target of ``standardize=``.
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
            adjustments = self._sharpened(permuted, found, of_groups)
            shift, of_clusters = map(_gap, zip(*adjustments, strict=True))
        of_others = 0.0
        if self._target:
            target_units, other_covariance = self._target
            pairs = zip(of_groups, found, strict=True)
            slopes = _gap([np.tensordot(a, group.in_target, 1) for a, group in pairs])
            of_target = target_units @ slopes
            of_others = (slopes * (other_covariance @ slopes)).sum(axis=0)
        variance, units = permuted.errors(
            _gap(linearised), factors, of_clusters, self._is_total, of_target
        )
        return shift, variance + of_others, units

    def _sharpened(
        self, permuted: PermutedBlocks, found: Sequence[Linearised], factors: Array
    ) -> list[tuple[Array, Array]]:
        """Return each group's composite adjustment, with its linearised values.

        The shapes are (n,) and (n_clusters, n). ``found`` has each group's estimates,
        and ``factors`` : (n_groups, n_occasions) the coefficients of its contrast.
        """
        weights = self._data._group_weights
        return [
            sharpened(permuted, np.nan_to_num(group.linearised), weight, contrast)
            for group, weight, contrast in zip(found, weights, factors, strict=True)
        ]

    @cached_property
    def unmoved(self) -> list[Linearised]:
        """Each group's estimates and linearised values, on the observed data."""
        permuted = self._data._placed(self._data._unmoved)
        with np.errstate(divide="ignore", invalid="ignore"):
            return [estimate(permuted) for estimate in self._groups]

    def units(self) -> Array:
        """Return each cluster's linearised value of the contrast, as observed."""
        data = self._data
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = self._errors(
                data._placed(data._unmoved), self.unmoved, data._factors
            )
        return errors[2][:, 0]

    def _levels(self, composite: bool) -> Array:
        """Return observed estimates, plain or composite: (n_groups, n_occasions)."""
        plain = self.unmoved
        levels = np.array([group.offset + group.values[:, 0] for group in plain])
        permuted = self._data._placed(self._data._unmoved)
        for k, indicator in enumerate(np.eye(levels.shape[1]) if composite else ()):
            shifts = self._sharpened(
                permuted, plain, np.tile(indicator, (len(plain), 1))
            )
            levels[:, k] += [shift[0] for shift, _ in shifts]
        return levels

    def estimates(self, composite: bool = False) -> Array:
        """Return each occasion's observed estimate; for two groups, their gap."""
        return _gap(list(self._levels(composite)))

    def pivot(self) -> Pivot:
        """Return the observed contrast, with what its z needs for any null value."""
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
        """Return each group's p-value in the score test of rotation bias."""
        data = self._data
        tests = [
            data._moving.overlap(group.linearised[:, 0], weight).rotation_bias()
            for group, weight in zip(self.unmoved, data._group_weights, strict=True)
        ]
        return tuple(float(stats.chi2.sf(value, df)) for value, df in tests if df)


def bases_of(levels: Array) -> Array:
    """Return the earlier estimates ``levels[:, 0]``; NaN where 0 but for rounding."""
    is_zero = np.abs(levels[:, 0]) <= _ZERO * np.abs(levels).max(axis=1)
    return np.where(is_zero, np.nan, levels[:, 0])


def _gap(terms: Sequence[Array]) -> Array:
    """Return one group's term, or the second group's less the first's."""
    return terms[0] if len(terms) == 1 else terms[1] - terms[0]


def _target_errors(comparison: Comparison) -> tuple[Array, Array]:
    """Return the sampling error of the p target means of standardising, in two parts.

    The first, (n_units, p), has the linearised values of the compared clusters, which
    covary with the contrast. The second, (p, p), is the covariance from the rest of the
    sample. Permutations change neither, since the target stays as it was estimated.
    """
    memo = (comparison._whole or comparison)._memo
    if "target" not in memo:
        assert comparison._spec.composition is not None
        design = design_of(comparison._panel._sample)
        units = comparison._spec.composition.target_units(design)
        compared = comparison._scheme.clusters
        # With all blocks compared, the units of the strata's random shares covary too.
        if len(comparison._moving) == len(design):
            compared = np.r_[compared, design.n_clusters : len(units)]
        others = np.delete(units, compared, axis=0)
        memo["target"] = units[compared], others.T @ others
    return memo["target"]


# --------------------------------------------------------------------------------------
# The cluster variance of a change between two occasions, from the blocks' sums.


# A sum this much smaller than its terms has lost too many digits, and is done anew.
_CANCELLED = 1e-4
# With more columns, their products cost more than each cluster's own error does.
_MOST_COLUMNS = 6
# Sums by kind (see BlockSums) do not pay with fewer clusters to a kind, on average.
_LEAST_OF_A_KIND = 10
# A cell with less than this share of its stratum's weight is empty but for rounding.
_EMPTY = 1e-12
_CHANGE = np.array([-1.0, 1.0])


class PermutedSums(NamedTuple):
    """The sums of a ``BlockSums`` under n arrangements, the rows of ``moves``.

    Attributes
    ----------
    weights, means : (2, 1, n) and (2, p + n_others, n)
        Each occasion's total weight, and its weighted means of the columns.
    of_kinds : (n_strata, unmatched and matched, 2, 1 + p, n)
        Each occasion's sums of the weight and the columns, by kind of cluster.
    products : (n_strata, unmatched and matched, 1 + p, 1 + p, n)
        Each kind's sum of D T', where D is a cluster's later sums less its earlier
        ones, and T is both together. This and ``of_kinds`` are None for the observed
        arrangement alone.
    """

    moves: Array
    weights: Array
    means: Array
    of_kinds: Any = None
    products: Any = None


class _Kinds(NamedTuple):
    """Observed sums over the unmatched, and the matched, clusters of each stratum.

    D is a cluster's later sums less its earlier ones, and T is both together. The
    arrays are (n_strata, 2, ...), or (1, 1, ...) if all clusters count as one kind.
    ``gains`` has each kind's movable clusters, and what a swap adds to D and D T'.
    """

    gains: list[tuple[Array, Array]]
    observed: Array  # D and D T'
    total: Array  # T
    total_squares: Array  # T T'
    difference_squares: Array  # D D'


class BlockSums:
    """The means of p columns on two occasions, and the variance of a change in them.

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
        The last ``n_others`` do not enter the variance: only their means are wanted.
    """

    def __init__(
        self,
        comparison: Comparison,
        columns: Array,
        n_others: int = 0,
        composite: bool = False,
    ) -> None:
        # The comparison may keep this object in its memo, which would make a cycle.
        self._data: Comparison = weakref.proxy(comparison)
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
        """The observed sums by stratum and matching, and what a swap adds to them."""
        moving, scheme, table = self._moving, self._data._scheme, self._columns
        n_clusters = len(scheme.clusters)
        width = 0 if self._is_direct else self._table.shape[1]
        kind, shape = np.zeros(n_clusters, np.intp), (1, 1)
        if self._has_kinds and not self._is_direct:
            kind[moving.cluster] = 2 * moving.stratum
            kind += np.bincount(moving.cluster) > 1
            shape = moving.n_strata, 2
        blocks = np.zeros((2, n_clusters, table.shape[1]))
        blocks[moving.time, moving.cluster] = table
        total, difference = blocks[1] + blocks[0], blocks[1] - blocks[0]
        products = difference[:, :width, None] * total[:, None, :width]
        signed = np.hstack([difference, products.reshape(n_clusters, -1)])
        edges = np.bincount(kind, minlength=np.prod(shape)).cumsum()[:-1]
        members = np.split(np.argsort(kind, kind="stable"), edges)
        movable = [codes[codes < len(scheme.chance)] for codes in members]

        def by_kind(sums: list[Array]) -> Array:
            return np.reshape(sums, (*shape, *sums[0].shape))

        return _Kinds(
            [(codes, -2 * signed[codes]) for codes in movable],
            *(
                by_kind([x[codes].sum(axis=0)[:, None] for codes in members])
                for x in (signed, total)
            ),
            *(
                by_kind([x[codes, :width].T @ x[codes, :width] for codes in members])
                for x in (total, difference)
            ),
        )

    def arranged(self, moves: Array) -> PermutedSums:
        """Return the occasions' sums and means under each row of swap indicators."""
        if len(moves) == 1 and not moves.any():  # That needs none of the kinds' sums.
            sums = self._data._placed(moves).sums(self._columns)
            return PermutedSums(moves, sums[:, :1], sums[:, 1:] / sums[:, :1])
        kinds = self._kinds
        shape, count, width = (
            kinds.total.shape[:2],
            kinds.total.shape[2],
            kinds.total_squares.shape[2],
        )
        gains = [
            weighted_sums(_columns(moves, codes), gain) for codes, gain in kinds.gains
        ]
        signed = kinds.observed + np.reshape(gains, (*shape, -1, len(moves)))
        moved = signed[:, :, None, :count] * (_CHANGE[:, None, None] / 2)
        of_kinds = kinds.total[:, :, None] / 2 + moved
        sums = of_kinds.sum(axis=(0, 1))
        return PermutedSums(
            moves,
            sums[:, :1],
            sums[:, 1:] / sums[:, :1],
            of_kinds[:, :, :, :width],
            signed[:, :, count:].reshape(*shape, width, width, len(moves)),
        )

    def errors(self, sums: PermutedSums, gradients: Array) -> tuple[Array, Array]:
        """Return a change's composite adjustment (or 0) and its variance, each (n,).

        ``gradients`` : (2, p, n) are the measure's derivatives in each occasion's
        means, so that its influence function is gradient' (columns - means).
        """
        coefficients = _coefficients(sums, gradients)
        shift, variance = np.zeros((2, len(sums.moves)))
        is_rough = np.ones(len(shift), bool)
        if sums.of_kinds is not None and not self._is_direct:
            shift, variance, is_rough = self._by_kind(sums, coefficients)
        rough = np.flatnonzero(is_rough)
        for run in slices(len(rough), len(self._table), BLOCK_CELLS):
            places = rough[run]
            shift[places], variance[places], _ = self._by_cluster(
                sums.moves[places], coefficients[..., places]
            )
        return shift, variance

    def units(self, sums: PermutedSums, gradients: Array) -> Array:
        """Return the clusters' linearised values of the change, in one arrangement."""
        return self._by_cluster(sums.moves, _coefficients(sums, gradients))[2][:, 0]

    def _by_cluster(
        self, moves: Array, coefficients: Array
    ) -> tuple[Array, Array, Array]:
        """Return a change's composite adjustment, variance and linearised values.

        This is the slow but accurate route, through every cluster. ``coefficients`` :
        (2, 1 + p, n) turn a block's sums into its linearised value.
        """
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
        """Return a change's composite adjustment, variance, and loss-of-digits flag.

        Each is (n,). This is the fast route, from sums by stratum and matching alone.
        ``coefficients`` : (2, 1 + p, n) turn a block's sums into its linearised value.
        """
        moving, design = self._moving, self._moving.design
        factors = moving.factors(_CHANGE)
        scaled = factors[:, None, :, None] * coefficients
        shift = np.zeros(len(sums.moves))
        is_rough = np.zeros(len(shift), bool)
        if self._composite:
            adjustment, is_rough = self._sharpened(sums, np.nan_to_num(coefficients))
            shift = (adjustment * sums.of_kinds).sum(axis=(0, 1, 2, 3))
            scaled = scaled + np.abs(factors)[:, None, :, None] * adjustment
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
                of_clusters = of_kinds[:, 0] + of_kinds[:, 1].sum(axis=1, keepdims=True)
                variance += moving.squares_of_cells(centres)
                variance -= 2 * (centres * of_clusters).sum(axis=(0, 1))
                if of_chance is not None:
                    variance += np.square(of_chance).sum(axis=0)
        return shift, variance, is_rough | (variance < _CANCELLED * size)

    def _squares(self, sums: PermutedSums, scaled: Array) -> tuple[Array, Array]:
        """Return sum_c (b'B_c + a'A_c)^2, and the magnitude of the terms behind it.

        B_c and A_c are cluster c's sums before and after, and ``scaled`` has b and a in
        the shape of ``sums.of_kinds``. The class's docstring gives the expansion. Both
        results have a row for the unmatched and for the matched clusters, if those are
        kept apart, and a column for each arrangement.
        """
        before, after = scaled[:, :, 0] / 2, scaled[:, :, 1] / 2
        m, d = after - before, after + before
        mixed = (sums.products * d[:, :, None]).sum(axis=3)
        squares = m * (self._kinds.difference_squares @ m + 2 * mixed)
        squares += d * (self._kinds.total_squares @ d)
        size = _diagonals(self._kinds.difference_squares) @ m**2
        size += _diagonals(self._kinds.total_squares) @ d**2
        return squares.sum(axis=(0, 2)), size.sum(axis=(0, 2))

    def _sharpened(
        self, sums: PermutedSums, coefficients: Array
    ) -> tuple[Array, Array]:
        """Return the coefficients of the blocks' sums in the composite adjustment.

        They have the shape of ``sums.of_kinds``. Also return, for each arrangement,
        whether the working correlation rho lost too many digits to cancellation.
        """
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
    """Return the factors of a block's weight and p sums in its linearised value.

    They are (-g' means, g) / W for each occasion's gradient g and total weight W, with
    the shape (2, 1 + p, n).
    """
    means = sums.means[:, : gradients.shape[1]]
    constant = -(gradients * means).sum(axis=1, keepdims=True)
    return np.concatenate([constant, gradients], axis=1) / sums.weights


def _columns(moves: Array, places: Array) -> Array:
    """Return the moves of some clusters, with no copy if their places have no gap."""
    if len(places) and places[-1] - places[0] < len(places):
        return moves[:, places[0] : places[-1] + 1]
    return moves.take(places, axis=1)


def _diagonals(matrices: Array) -> Array:
    """Return the diagonals of (a, b, m, m) matrices as rows: (a, b, 1, m)."""
    return matrices.diagonal(axis1=2, axis2=3)[:, :, None]


class ChangeOfMeans:
    """The z of one change in a smooth function of means, by the fast ``BlockSums``."""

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
