"""Measures that are functions of a few means."""

from abc import abstractmethod
from typing import Any

import numpy as np

from drmperm._utils.arrays import EPS
from drmperm._utils.checks import check_number
from drmperm._utils.typing import Array
from drmperm.data._sample import Sample
from drmperm.design._permuted import PermutedBlocks
from drmperm.measures._base import BuiltinMeasure
from drmperm.measures._definition import Definition, Setting
from drmperm.measures._estimator import (
    Estimator,
    GroupEstimator,
    GroupRows,
    Linearised,
    Moments,
)
from drmperm.reporting._format import exact


class OfMeans(Estimator):
    """A function of a few weighted means, whose test does not grow with the rows."""

    @abstractmethod
    def moments(self, rows: Array) -> Moments: ...

    def evaluate(self, rows: Array, weights: Array) -> Linearised:
        moments = self.moments(rows)
        masses = weights / weights.sum(axis=0)
        values, influence = _with_influence(moments, masses)
        return Linearised(values, masses * influence, offset=moments.offset)

    def replicated(self, rows: Array, weights: Array) -> Array:
        columns, finish, offset = self.moments(rows)
        return offset + finish(columns.T @ weights / weights.sum(axis=0))[0]

    def on_blocks(self, group: GroupRows) -> GroupEstimator:
        moments = self.moments(group.rows)
        table = group.block_table(moments.columns)
        size = rounding_size(moments, group.weights)

        def estimate(permuted: PermutedBlocks) -> Linearised:
            values, coefficients = of_sums(moments, permuted.sums(table))
            linearised = permuted.weighed(table, coefficients)
            return Linearised(values, linearised, offset=moments.offset, size=size)

        return estimate


def _with_influence(moments: Moments, masses: Array) -> tuple[Array, Array]:
    """Return the values, and the gradient times the columns less their means."""
    means = moments.columns.T @ masses
    values, gradient = moments.finish(means)
    return values, moments.columns @ gradient - (means * gradient).sum(axis=0)


def rounding_size(moments: Moments, weights: Array) -> float:
    """Return the size of the numbers whose rounding a function of means carries."""
    columns, finish, _ = moments
    pooled = np.einsum("r,rp->p", weights / weights.sum(), columns)[:, None]
    return float(np.abs(columns).mean(axis=0) @ np.abs(finish(pooled)[1][:, 0]))


def of_sums(moments: Moments, sums: Array) -> tuple[Array, Array]:
    """Return a function of means, and its slopes in ``sums`` : (n_occasions, 1 + p, n).

    Those are of the weight and of the weighted columns.
    """
    means = sums[:, 1:] / sums[:, :1]
    n_occasions, width, count = means.shape
    values, gradients = moments.finish(means.swapaxes(0, 1).reshape(width, -1))
    gradients = gradients.reshape(width, n_occasions, count).swapaxes(0, 1)
    constant = -(gradients * means).sum(axis=1, keepdims=True)
    slopes = np.concatenate([constant, gradients], axis=1) / sums[:, :1]
    return values.reshape(-1, count), slopes


class MeansDefinition(Definition):
    """A function of the means of a few functions of the response."""

    @abstractmethod
    def moments(self, y: Array, centre: float) -> Moments:
        """Define it on ascending y, about a usual value that spares their digits."""

    def is_share(self, values: Array) -> bool:
        """Return whether it is a share, for a response with these distinct values."""
        return False

    def _evaluate(self, y: Array, masses: Array, nobs: Any) -> tuple[Array, Array]:
        moments = self.moments(y, y[np.searchsorted(masses[:, 0].cumsum(), 0.5)])
        values, influence = _with_influence(moments, masses)
        return moments.offset + values, influence

    def estimator(self, setting: Setting) -> Estimator:
        return _OfResponseMeans(self, setting.panel.sample)


class _OfResponseMeans(OfMeans):
    def __init__(self, definition: MeansDefinition, sample: Sample) -> None:
        self._definition = definition
        self._y = sample.y
        if definition.is_share(sample.values):
            self.base = np.ones(sample.nobs, bool)

    def moments(self, rows: Array) -> Moments:
        y = self._y[rows]
        return self._definition.moments(y, y[len(y) // 2])


def _the_mean(means: Array) -> tuple[Array, Array]:
    return means[0], np.ones_like(means)


class Mean(BuiltinMeasure):
    """The mean.

    As a test statistic it is studentised, which the statistic ``"mean"`` is not.

    Examples
    --------
    >>> from drmperm.measures import Mean
    >>> Mean().value([1, 5], [0.75, 0.25])
    2.0
    """

    name = "mean"

    def _define(self) -> Definition:
        return _Mean("mean")


class _Mean(MeansDefinition):
    test_name = "studentised_mean"  # The statistic "mean" is the plain difference.
    effects = ("shift", "ratio")
    is_skewed = False

    def moments(self, y: Array, centre: float) -> Moments:
        return Moments((y - centre)[:, None], _the_mean, centre)

    def is_share(self, values: Array) -> bool:
        return len(values) <= 2 and set(values) <= {0, 1}


class Std(BuiltinMeasure):
    """The standard deviation of the distribution, without n - 1.

    Examples
    --------
    >>> from drmperm.measures import Std
    >>> Std().value([1, 5], [0.5, 0.5])
    2.0
    """

    name = "std"

    def _define(self) -> Definition:
        return _Std("standard deviation")


class _Std(MeansDefinition):
    effects = ("ratio",)

    def moments(self, y: Array, centre: float) -> Moments:
        scale = (y[-1] - y[0]) or 1.0  # A variance of y^2 could overflow.
        z = (y - centre) / scale
        usual = z @ z / len(z)  # A test's sums carry the rounding of all their rows.

        def finish(means: Array) -> tuple[Array, Array]:
            mean, square = means
            variance = square - mean**2
            sd = np.sqrt(np.where(variance > 64 * EPS * (square + usual), variance, 0))
            slope = np.divide(scale / 2, sd, out=np.zeros_like(sd), where=sd > 0)
            return scale * sd, np.array([-2 * mean * slope, slope])

        return Moments(np.column_stack([z, z**2]), finish)


class ShareBelow(BuiltinMeasure):
    """The share at or below a value.

    Parameters
    ----------
    x : float
        The value, in the units of the response.

    See Also
    --------
    PovertyRate : The share below a line that moves with the median.

    References
    ----------
    Korn, E. L. and Graubard, B. I. (1998). Confidence intervals for proportions with
    small expected number of positive counts estimated from survey data. Survey
    Methodology 24, 193-201.

    Examples
    --------
    >>> from drmperm.measures import ShareBelow
    >>> ShareBelow(2).value([1, 2, 3], [0.25, 0.25, 0.5])
    0.5
    """

    def __init__(self, x: float) -> None:
        self.x = check_number(x, "x")
        self.name = f"share_below({exact(self.x)})"

    def _define(self) -> Definition:
        return _ShareBelow(self.x)


class _ShareBelow(MeansDefinition):
    def __init__(self, x: float) -> None:
        super().__init__(f"share <= {exact(x)}")
        self._x = x

    def moments(self, y: Array, centre: float) -> Moments:
        # Counting the side without the centre keeps a share of 0 or 1 exact.
        usual = float(centre <= self._x)
        return Moments((y <= self._x)[:, None] - usual, _the_mean, usual)

    def is_share(self, values: Array) -> bool:
        return True
