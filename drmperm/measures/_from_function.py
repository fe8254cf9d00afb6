"""A user's measure. Unless it has an influence, that is found by differentiating."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from drmperm._utils.random import fixed_uniforms, stream
from drmperm._utils.typing import Array
from drmperm.data._panel import Panel
from drmperm.design._permuted import PermutedBlocks
from drmperm.exceptions import InputError, InputTypeError
from drmperm.measures._definition import Definition, OfDistribution, Setting
from drmperm.measures._estimator import Estimator, GroupEstimator, GroupRows, Linearised

# The share of the mass that is moved. Rounding and curvature each cost about 1e-10.
_STEP = 1e-5
# Up to so many values or blocks are differentiated one by one.
_FEW = 256
# Between two values the influence is interpolated, if a line misses by less than this
# share of its standard deviation.
_STRAIGHT = 1e-5
# A smooth function's second step is like its first, to far better than this share.
_JUMP = 0.3
# Sampling is imitated by so many moves of each row's mass, by this share of it. The
# slopes may miss their effect by the last share.
_N_MOVES, _WIDE_STEP, _MISS = 12, 0.4, 0.25
# That check is repeated on so many random halves, of at least so many rows.
_N_PARTS, _ENOUGH_ROWS = 3, 20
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
        """Return the change in value when a share ``step`` of the mass moves to G.

        The distribution G has the ``masses`` at the ``places`` among the values.
        """
        moved = self._mass * (1 - step)
        moved[places] += step * masses
        return self._function(self._y, moved) - self.value

    def _slopes(self, targets: list[tuple[Array | int, Array | float]]) -> Array:
        """Return the slope towards each target, a pair of places and their masses.

        For the change r(t) in value, it is (4 r(t) - r(2t)) / 2t: of second order, and
        one-sided so that masses stay positive. A function that jumps is refused.
        """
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
            "QuantileRatio or PovertyRate; or Measure.from_frame, which takes any "
            "estimator."
        )

    def check_local(self, place: Array, mass: Array) -> None:
        """Refuse a function whose slopes do not tell how it varies between samples.

        The rows have these places among the values, and these masses. Moving them by as
        much as sampling does must have the effect that the slopes foretell. And values
        that have next to no mass must count for nothing.
        """
        bits = stream(0).bit_generator
        rises = np.empty((_N_MOVES, 3))
        for rise in rises:
            sign = np.where(bits.random_raw(len(place)) >> np.uint64(63), 1.0, -1.0)
            up, down, far_up, far_down, faint, dropped = (
                self._at(np.bincount(place, mass * (1 + step * sign)), step < 1)
                for step in (_STEP, -_STEP, _WIDE_STEP, -_WIDE_STEP, 1 - _STEP**2, 1)
            )
            slope, rise[0] = (up - down) / _STEP, (far_up - far_down) / _WIDE_STEP
            rise[1:] = slope - rise[0], 2 * (faint - dropped)
        size, by_slope, by_values = np.sqrt(np.nansum(rises**2, axis=0))
        allowed = _MISS * size + _ROUNDING * abs(self.value) / _STEP
        if by_values > allowed:
            raise InputError(
                f"The measure {self._name!r} counts values that have no mass, as "
                "np.median(y) does, so its error cannot be found from the masses. Use "
                "them throughout; or use Measure.from_frame, which takes any estimator."
            )
        if by_slope > allowed:
            raise self._not_smooth()

    def _at(self, mass: Array, keep_all: bool) -> float:
        """Return the value at ``mass``, rescaled; NaN if it leaves too few values.

        Values without mass are dropped, unless ``keep_all``.
        """
        kept = np.full(len(mass), keep_all) | (mass > 0)
        if np.count_nonzero(mass > _STEP * self._mass) < min(len(mass), 2):
            return np.nan
        return self._function(self._y[kept], mass[kept] / mass.sum())

    def influence(self) -> Array:
        """Return the influence of each value, by adaptive linear interpolation.

        It is differentiated on a grid, whose gaps are bisected until a line fits.
        """
        y = self._y
        known = np.unique(np.linspace(0, len(y) - 1, _FEW).round().astype(int))
        slopes = np.full(len(y), np.nan)
        slopes[known] = self._slopes([(place, 1.0) for place in known])
        allowed = _STRAIGHT * slopes[known].std() + _ROUNDING * abs(self.value) / _STEP
        low = known[:-1]
        high = known[1:]
        while (wide := high - low > 1).any():
            low = low[wide]
            high = high[wide]
            middle = (low + high) // 2
            slopes[middle] = self._slopes([(place, 1.0) for place in middle])
            share = (y[middle] - y[low]) / (y[high] - y[low])
            line = slopes[low] + share * (slopes[high] - slopes[low])
            bent = np.abs(slopes[middle] - line) > allowed
            known = np.r_[known, middle]
            low, high = np.r_[low[bent], middle[bent]], np.r_[middle[bent], high[bent]]
        known.sort()
        return np.interp(y, y[known], slopes[known])

    def totals(self, blocks: sparse.csr_array) -> Array:
        """Return ``blocks @ influence``, for the masses ``blocks`` : (n, len(y)).

        With few blocks, one slope towards each block takes fewer calls.
        """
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
        result = self._value(y.copy(), mass.copy())
        return result if abs(result) < np.inf else np.nan

    def derivative(self, y: Array, mass: Array) -> Derivative:
        """Prepare to differentiate at distinct values with positive masses."""
        return Derivative(self.value, self.subject, y, mass)

    def evaluate(
        self, y: Array, masses: Array, nobs: Array | None = None
    ) -> tuple[Array, Array]:
        values = np.empty(masses.shape[1])
        influences = np.zeros(masses.shape)
        for column, mass in enumerate(masses.T):
            has_mass = mass > 0
            distinct, place = np.unique(y[has_mass], return_inverse=True)
            merged_mass = np.bincount(place, mass[has_mass])
            values[column] = self.value(distinct, merged_mass)
            if not np.isnan(values[column]):
                influences[has_mass, column] = self._centred(distinct, merged_mass)[
                    place
                ]
        return np.where(np.isfinite(influences).all(axis=0), values, np.nan), influences

    def _centred(self, y: Array, mass: Array) -> Array:
        """Return the influence of distinct values, with the mean 0."""
        if self.influence is None:
            influence = self.derivative(y, mass).influence()
        else:
            influence = np.asarray(self.influence(y.copy(), mass.copy()))
        if influence.shape != y.shape or influence.dtype.kind not in "fiub":
            raise InputTypeError(
                f"influence() of the measure {self.subject!r} must return a number for "
                f"each of the {len(y)} values, not {influence!r:.60}."
            )
        return influence - mass @ influence

    def estimator(self, setting: Setting) -> Estimator:
        if self.influence is None:
            self._check_local(setting.panel, setting.span)
        return _UsersEstimator(self, setting.panel._sample.y)

    def _check_local(self, panel: Panel, span: Sequence[int]) -> None:
        """Refuse a function that is not smooth in the masses of the largest occasion.

        Random halves of its rows are tried too, since one sample can pass by chance.
        """
        sample = panel._sample
        counts = np.bincount(sample.time, panel._has_response, sample.n_occasions)
        largest = max(span, key=counts.__getitem__)
        rows = np.flatnonzero((sample.time == largest) & panel._has_response)
        parts = [rows[draws < 0.5] for draws in fixed_uniforms(_N_PARTS, len(rows))]
        for subset in [rows, *(part for part in parts if len(part) >= _ENOUGH_ROWS)]:
            if len(subset):
                y, place = np.unique(sample.y[subset], return_inverse=True)
                mass = sample.weight[subset] / sample.weight[subset].sum()
                self.derivative(y, np.bincount(place, mass)).check_local(place, mass)


class _UsersEstimator(OfDistribution):
    definition: UsersDefinition
    cost = 20

    def replicated(self, rows: Array, weights: Array) -> Array:
        """Return the user's function under each replicate, or NaN to linearise.

        A replicate with negative weights gets NaN, since the function expects none. All
        do if the measure has its own influence, since its value may then jump.
        """
        values = np.full(weights.shape[1], np.nan)
        if self.definition.influence is None:
            masses = weights / weights.sum(axis=0)
            distinct, place = np.unique(self.y[rows], return_inverse=True)
            for column in np.flatnonzero((masses >= 0).all(axis=0)):
                mass = np.bincount(place, masses[:, column])
                has_mass = mass > 0
                values[column] = self.definition.value(
                    distinct[has_mass], mass[has_mass]
                )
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
