"""A user's measure. Unless it has an influence, that is found by differentiating."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from drmperm._utils.typing import Array
from drmperm.design._permuted import PermutedBlocks
from drmperm.exceptions import InputError, InputTypeError
from drmperm.measures._definition import Definition, OfDistribution, Setting
from drmperm.measures._estimator import Estimator, GroupEstimator, GroupRows, Linearised

# The share of the mass that is moved. Rounding and curvature each cost about 1e-10.
_STEP = 1e-5
# Up to so many values or blocks are differentiated one by one.
_FEW = 256
# Between them a straight line serves if it misses by less than this share of the
# influence's standard deviation.
_STRAIGHT = 1e-5
# A smooth function's second step is like its first, to far better than this share.
_JUMP = 0.3
# Differences below this share of the value are rounding.
_ROUNDING = 1e-13


class Derivative:
    """The slopes of ``function(y, mass)`` at one distribution.

    The slope towards another distribution G is the derivative in t, at 0, of the
    value at (1 - t) mass + t G. Towards a single value, that is its influence.
    """

    def __init__(
        self,
        function: Callable[[Array, Array], float],
        name: str,
        y: Array,
        mass: Array,
    ) -> None:
        self.value = function(y, mass)
        self._function = function
        self._name = name
        self._y = y
        self._mass = mass

    def _rise(self, places: Array | int, masses: Array | float, step: float) -> float:
        moved = self._mass * (1 - step)
        moved[places] += step * masses
        return self._function(self._y, moved) - self.value

    def _slopes(self, targets: list[tuple[Array | int, Array | float]]) -> Array:
        """Differentiate to second order on one side, where masses stay positive."""
        rises = [[self._rise(*to, k * _STEP) for k in (1, 2)] for to in targets]
        one, two = np.array(rises).T
        noise = _ROUNDING * abs(self.value)
        largest = np.abs(rises).max()
        if np.abs(two - 2 * one).max() > _JUMP * largest + noise:
            raise self._not_smooth()
        if not largest and any(abs(self._rise(i, 1.0, 0.7)) > noise for i in (0, -1)):
            raise self._not_smooth()
        return (4 * one - two) / (2 * _STEP)

    def _not_smooth(self) -> InputError:
        return InputError(
            f"The measure {self._name!r} moves in jumps as the masses change, as a "
            "quantile does, so its error cannot be found numerically. Use Quantile, "
            "QuantileRatio or PovertyRate, or a subclass of Measure with its own "
            "influence()."
        )

    def influence(self) -> Array:
        """Return the influence of each value, halving each gap that is not straight."""
        y = self._y
        known = np.unique(np.linspace(0, len(y) - 1, _FEW).round().astype(int))
        found = np.full(len(y), np.nan)
        found[known] = self._slopes([(place, 1.0) for place in known])
        allowed = _STRAIGHT * found[known].std() + _ROUNDING * abs(self.value) / _STEP
        low = known[:-1]
        high = known[1:]
        while (wide := high - low > 1).any():
            low = low[wide]
            high = high[wide]
            middle = (low + high) // 2
            found[middle] = self._slopes([(place, 1.0) for place in middle])
            share = (y[middle] - y[low]) / (y[high] - y[low])
            line = found[low] + share * (found[high] - found[low])
            bent = np.abs(found[middle] - line) > allowed
            known = np.r_[known, middle]
            low, high = np.r_[low[bent], middle[bent]], np.r_[middle[bent], high[bent]]
        known.sort()
        return np.interp(y, y[known], found[known])

    def totals(self, blocks: sparse.csr_array) -> Array:
        """Return ``blocks @ influence``, for the masses ``blocks`` : (n, len(y))."""
        sizes = blocks.sum(axis=1)
        used = np.flatnonzero(sizes)
        if not 1 < len(used) <= min(_FEW, len(self._y)):
            return blocks @ self.influence()
        runs = (slice(*blocks.indptr[row : row + 2]) for row in used)
        targets = [
            (blocks.indices[run], blocks.data[run] / size)
            for run, size in zip(runs, sizes[used], strict=True)
        ]
        totals = np.zeros(len(sizes))
        totals[used] = sizes[used] * self._slopes(targets)
        return totals


class UsersDefinition(Definition):
    """A ``value`` of the user's, and perhaps an ``influence``, of one distribution."""

    is_users = True

    def __init__(
        self,
        name: str,
        value: Callable[[Array, Array], float],
        influence: Callable[[Array, Array], Array] | None,
    ) -> None:
        super().__init__(name)
        self._value = value
        self.influence = influence

    def value(self, y: Array, mass: Array) -> float:
        """Call the function on distinct values, guarded against edits and infinity."""
        found = self._value(y.copy(), mass.copy())
        return found if abs(found) < np.inf else np.nan

    def derivative(self, y: Array, mass: Array) -> Derivative:
        """Prepare to differentiate at distinct values with positive masses."""
        return Derivative(self.value, self.subject, y, mass)

    def evaluate(
        self, y: Array, masses: Array, nobs: Array | None = None
    ) -> tuple[Array, Array]:
        values = np.empty(masses.shape[1])
        influences = np.zeros(masses.shape)
        for column, mass in enumerate(masses.T):
            held = mass > 0
            distinct, place = np.unique(y[held], return_inverse=True)
            on_each = np.bincount(place, mass[held])
            values[column] = self.value(distinct, on_each)
            if not np.isnan(values[column]):
                influences[held, column] = self._centred(distinct, on_each)[place]
        return np.where(np.isfinite(influences).all(axis=0), values, np.nan), influences

    def _centred(self, y: Array, mass: Array) -> Array:
        """Return the influence of distinct values, with the mean 0."""
        if self.influence is None:
            found = self.derivative(y, mass).influence()
        else:
            found = np.asarray(self.influence(y.copy(), mass.copy()))
        if found.shape != y.shape or found.dtype.kind not in "fiub":
            raise InputTypeError(
                f"influence() of the measure {self.subject!r} must return a number for "
                f"each of the {len(y)} values, not {found!r:.60}."
            )
        return found - mass @ found

    def estimator(self, setting: Setting) -> Estimator:
        return _UsersEstimator(self, setting.panel.sample.y)


class _UsersEstimator(OfDistribution):
    definition: UsersDefinition

    def replicated(self, rows: Array, weights: Array) -> Array:
        """Leave NaN where the function cannot be asked.

        It was promised positive masses, and one with its own influence may jump.
        """
        values = np.full(weights.shape[1], np.nan)
        if self.definition.influence is None:
            masses = weights / weights.sum(axis=0)
            distinct, place = np.unique(self.y[rows], return_inverse=True)
            for column in np.flatnonzero((masses >= 0).all(axis=0)):
                mass = np.bincount(place, masses[:, column])
                held = mass > 0
                values[column] = self.definition.value(distinct[held], mass[held])
        return values

    def on_blocks(self, group: GroupRows) -> GroupEstimator:
        """Differentiate by moving whole blocks, which takes fewer calls than rows."""
        if self.definition.influence is not None:
            return super().on_blocks(group)
        y, weights, block = self.y[group.rows], group.weights, group.block

        def estimate(permuted: PermutedBlocks) -> Linearised:
            values = np.empty((permuted.blocks.n_occasions, len(permuted)))
            linearised = np.zeros(permuted.at.shape)
            for k, column in np.ndindex(values.shape):
                rows = permuted.at[block, column] == k
                mass = weights[rows] / weights[rows].sum()
                distinct, place = np.unique(y[rows], return_inverse=True)
                slopes = self.definition.derivative(distinct, np.bincount(place, mass))
                values[k, column] = slopes.value
                if not np.isnan(slopes.value):
                    used, places = np.unique(block[rows], return_inverse=True)
                    table = sparse.csr_array((mass, (places, place)))
                    linearised[used, column] = slopes.totals(table)
            return Linearised(values, linearised)

        return estimate
