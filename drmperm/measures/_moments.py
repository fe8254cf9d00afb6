"""Measures that are functions of a few means."""

from abc import abstractmethod
from typing import Any

import numpy as np

from drmperm._utils.arrays import EPS
from drmperm._utils.checks import check_number
from drmperm._utils.typing import Array
from drmperm.data._sample import Sample
from drmperm.measures._base import BuiltinMeasure
from drmperm.measures._definition import Definition, Setting
from drmperm.measures._estimator import (
    Estimator,
    Moments,
    OfMeans,
    the_mean,
    with_influence,
)
from drmperm.reporting._format import exact


class MeansDefinition(Definition):
    """A function of the means of a few functions of the response."""

    @abstractmethod
    def moments(self, y: Array, centre: float) -> Moments:
        """Return the columns to average, for ascending y, and their means' function.

        ``centre`` is a typical response. Working about it loses fewer digits.
        """

    def is_share(self, values: Array) -> bool:
        """Return whether the measure is a share, given the distinct responses."""
        return False

    def _evaluate(self, y: Array, masses: Array, nobs: Any) -> tuple[Array, Array]:
        moments = self.moments(y, y[np.searchsorted(masses[:, 0].cumsum(), 0.5)])
        values, influence = with_influence(moments, masses)
        return moments.offset + values, influence

    def estimator(self, setting: Setting) -> Estimator:
        return _OfResponseMeans(self, setting.panel._sample)


class _OfResponseMeans(OfMeans):
    """The estimator of a ``MeansDefinition``, centred on its rows' middle response."""

    def __init__(self, definition: MeansDefinition, sample: Sample) -> None:
        self._definition = definition
        self._y = sample.y
        if definition.is_share(sample.values):
            self.base = np.ones(sample.nobs, bool)

    def moments(self, rows: Array) -> Moments:
        y = self._y[rows]
        return self._definition.moments(y, y[len(y) // 2])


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
        return Moments((y - centre)[:, None], the_mean, centre)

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
        """Write the SD as scale * sqrt(E z^2 - (E z)^2), z = (y - centre) / scale."""
        scale = (y[-1] - y[0]) or 1.0  # A variance of y^2 could overflow.
        z = (y - centre) / scale
        pooled_square = (
            z @ z / len(z)
        )  # A test's sums carry the rounding of all their rows.

        def finish(means: Array) -> tuple[Array, Array]:
            mean, square = means
            variance = square - mean**2
            sd = np.sqrt(
                np.where(variance > 64 * EPS * (square + pooled_square), variance, 0)
            )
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
        # Subtracting the centre's indicator keeps a share of 0 or 1 exact.
        offset = float(centre <= self._x)
        return Moments((y <= self._x)[:, None] - offset, the_mean, offset)

    def is_share(self, values: Array) -> bool:
        return True
