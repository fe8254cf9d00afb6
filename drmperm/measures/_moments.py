"""Measures that are functions of a few means."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from drmperm._utils.arrays import EPS
from drmperm._utils.checks import check_number
from drmperm._utils.typing import Array
from drmperm.measures._base import BuiltinMeasure
from drmperm.reporting._format import exact


class Moments(NamedTuple):
    """A measure as a function of the means of some ``columns`` : (len(y), p).

    ``finish`` maps the means : (p, n) to the values : (n,) and their gradients in
    the means : (p, n).
    """

    columns: Array
    finish: Callable[[Array], tuple[Array, Array]]


class MomentMeasure(BuiltinMeasure):
    """Its influence is the gradient times the columns less their means."""

    @abstractmethod
    def _moments(self, y: Array, centre: float) -> Moments:
        """``centre`` is a usual value of y, about which no digits are lost."""

    def _evaluate(self, y: Array, masses: Array, nobs: Array) -> tuple[Array, Array]:
        middle = np.searchsorted(masses[:, 0].cumsum(), 0.5)
        columns, finish = self._moments(y, y[middle])
        means = columns.T @ masses
        values, gradient = finish(means)
        return values, columns @ gradient - (means * gradient).sum(axis=0)


def moments_of(measure: MomentMeasure, y: Array) -> Moments:
    """Return a measure's definition on ascending values."""
    return measure._moments(y, y[len(y) // 2])


class Mean(MomentMeasure):
    """The mean.

    As a test statistic it is studentised, which the statistic ``"mean"`` is not.

    Examples
    --------
    >>> from drmperm.measures import Mean
    >>> Mean().value([1, 5], [0.75, 0.25])
    2.0
    """

    name = "mean"
    _subject = "mean"

    def _moments(self, y: Array, centre: float) -> Moments:
        def finish(means: Array) -> tuple[Array, Array]:
            return centre + means[0], np.ones_like(means)

        return Moments((y - centre)[:, None], finish)


class Std(MomentMeasure):
    """The standard deviation of the distribution, without n - 1.

    Examples
    --------
    >>> from drmperm.measures import Std
    >>> Std().value([1, 5], [0.5, 0.5])
    2.0
    """

    name = "std"
    _subject = "standard deviation"

    def _moments(self, y: Array, centre: float) -> Moments:
        scale = (y[-1] - y[0]) or 1.0  # A variance of y^2 could overflow.
        z = (y - centre) / scale

        def finish(means: Array) -> tuple[Array, Array]:
            mean, square = means
            variance = square - mean**2
            sd = np.sqrt(np.where(variance > 64 * EPS * square, variance, 0.0))
            slope = np.divide(scale / 2, sd, out=np.zeros_like(sd), where=sd > 0)
            return scale * sd, np.array([-2 * mean * slope, slope])

        return Moments(np.column_stack([z, z**2]), finish)


class ShareBelow(MomentMeasure):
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
        self._subject = f"share <= {exact(self.x)}"

    def _moments(self, y: Array, centre: float) -> Moments:
        # Counting the side without the centre keeps a share of 0 or 1 exact.
        usual = float(centre <= self.x)

        def finish(means: Array) -> tuple[Array, Array]:
            return usual + means[0], np.ones_like(means)

        return Moments((y <= self.x)[:, None] - usual, finish)
