"""A contrast of occasions and groups over its standard error, for any arrangement."""

import weakref
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import stats

from drmperm._utils.arrays import slices
from drmperm._utils.typing import Array
from drmperm.design._clusters import design_of
from drmperm.design._permuted import PermutedBlocks
from drmperm.design._permuted_overlap import sharpened
from drmperm.measures._estimator import GroupEstimator, Linearised
from drmperm.statistics._data import TestData

# A change or an error below this share of its terms is rounding.
_ROUNDING = 1e-13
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


class StudentisedContrast:
    """A contrast of the estimates of one or two groups, for any arrangement."""

    def __init__(
        self,
        data: TestData,
        groups: Sequence[GroupEstimator],
        is_total: bool = False,
    ) -> None:
        self._data = weakref.proxy(data)  # It keeps this in its memo.
        self._groups = groups
        self._is_total = is_total
        self._target = _target_errors(data) if data.spec.composition else None

    def z(self, moves: Array) -> Array:
        """Return the contrast over its standard error, for each arrangement."""
        runs = slices(len(moves), len(self._data.moving), BLOCK_CELLS)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.concatenate([self._z(moves[run]) for run in runs])

    def _z(self, moves: Array) -> Array:
        data = self._data
        factors = data.factors
        permuted = data.placed(moves)
        found = [estimate(permuted) for estimate in self._groups]
        change = factors @ _gap([group.values - group.values[0] for group in found])
        of_clusters = of_target = None
        if data.spec.composite:
            shift, of_clusters = self._sharpened(permuted, found, factors)
            change += shift
        of_others = 0.0
        if self._target:
            these, others = self._target
            slopes = np.tensordot(factors, _gap([g.in_target for g in found]), 1)
            of_target = these @ slopes
            of_others = (slopes * (others @ slopes)).sum(axis=0)
        linearised = _gap([group.linearised for group in found])
        variance = permuted.variance(
            linearised, factors, of_clusters, self._is_total, of_target
        )
        size = sum(
            np.abs(group.values).mean(axis=0) if group.size is None else group.size
            for group in found
        )
        return studentise(change, variance + of_others, np.abs(factors).sum() * size)

    def _sharpened(
        self, permuted: PermutedBlocks, found: Sequence[Linearised], factors: Array
    ) -> tuple[Array, Array]:
        """Return how far the overlap moves a contrast, and each cluster's error."""
        moves = [
            sharpened(permuted, np.nan_to_num(group.linearised), weight, factors)
            for group, weight in zip(found, self._data.group_weights, strict=True)
        ]
        shifts, of_clusters = zip(*moves, strict=True)
        return _gap(shifts), _gap(of_clusters)

    @cached_property
    def unmoved(self) -> list[Linearised]:
        """Each group's estimates in the arrangement that moves nothing."""
        permuted = self._data.placed(self._data.unmoved)
        with np.errstate(divide="ignore", invalid="ignore"):
            return [estimate(permuted) for estimate in self._groups]

    def estimates(self, composite: bool = False) -> Array:
        """Return each occasion's estimate there; of two groups, their gap."""
        found = self.unmoved
        levels = _gap([group.offset + group.values[:, 0] for group in found])
        if not composite:
            return levels
        permuted = self._data.placed(self._data.unmoved)
        alone = np.eye(len(levels))
        return levels + [self._sharpened(permuted, found, k)[0][0] for k in alone]

    def rotation_bias(self) -> tuple[float, ...]:
        """Return each group's p-value for unlike entering or leaving clusters."""
        data = self._data
        tests = [
            data.moving.overlap(group.linearised[:, 0], weight).rotation_bias()
            for group, weight in zip(self.unmoved, data.group_weights, strict=True)
        ]
        return tuple(float(stats.chi2.sf(value, df)) for value, df in tests if df)


def _gap(terms: Sequence[Array]) -> Array:
    """Return one group's term, or the second group's less the first's."""
    return terms[0] if len(terms) == 1 else terms[1] - terms[0]


def _target_errors(data: TestData) -> tuple[Array, Array]:
    """Return these clusters' errors in the target, and the others' covariance.

    The target stays as it was estimated, and its error with the clusters that gave it.
    """
    memo = (data.whole or data).memo
    if "target" not in memo:
        assert data.spec.composition is not None
        design = design_of(data.panel.sample)
        units = design.units(data.spec.composition.target_sums(design).toarray())
        these = data.layout.clusters
        if len(data.moving) == len(design):  # Then they share the strata's chance.
            these = np.r_[these, design.n_clusters : len(units)]
        others = np.delete(units, these, axis=0)
        memo["target"] = units[these], others.T @ others
    return memo["target"]
