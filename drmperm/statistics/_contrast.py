"""A contrast of occasions and groups over its standard error, for any arrangement."""

import weakref
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import stats

from drmperm._utils.arrays import slices
from drmperm._utils.typing import Array
from drmperm.design._clusters import design_of
from drmperm.design._permuted import PermutedBlocks
from drmperm.design._permuted_overlap import sharpened
from drmperm.measures._estimator import GroupEstimator, Linearised
from drmperm.statistics._comparison import Comparison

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
        these = comparison._layout.clusters
        if len(comparison._moving) == len(
            design
        ):  # Then they share the strata's chance.
            these = np.r_[these, design.n_clusters : len(units)]
        others = np.delete(units, these, axis=0)
        memo["target"] = units[these], others.T @ others
    return memo["target"]
