"""Quantiles, and the measures that are made of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from drmperm._utils.checks import check_choice, check_level, check_number
from drmperm._utils.typing import Array
from drmperm.data._sample import QUANTILE_SLACK, cumulative_share, reached_at
from drmperm.exceptions import InputError
from drmperm.measures._base import BuiltinMeasure, Measure
from drmperm.reporting._format import exact, percentile

# A density comes from the quantiles this many times n^(-1/3) normal scores either
# side: about Hall and Sheather's width, which is the best for a 95% interval.
_REACH = 2.0


def density_reach(nobs: Array) -> Array:
    """Return how many normal scores either side of a quantile its density looks."""
    return _REACH * nobs ** (-1 / 3)


def spacing(at: Callable[[Array], Array], level: Array | float, reach: Array) -> Array:
    """Return one over the density, from the quantiles ``at`` nearby levels.

    Against normal scores a quantile function is nearly straight, also in a tail.
    """
    score = ndtri(level)
    rise = at(ndtr(score + reach)) - at(ndtr(score - reach))
    return rise / (2 * reach) * np.sqrt(2 * np.pi) * np.exp(score**2 / 2)


class Step(NamedTuple):
    """A term of an influence: ``slope`` times (``share`` - 1 for the lowest rows).

    ``lowest`` says how many those are. Each has an entry for each distribution.
    """

    lowest: Array
    share: Array
    slope: Array

    def times(self, factor: Array) -> "Step":
        """Return the term of a multiple."""
        return self._replace(slope=factor * self.slope)


def influence_of(steps: Sequence[Step], n_rows: int) -> Array:
    """Add up the terms: (n_rows, n)."""
    rows = np.arange(n_rows)[:, None]
    terms = ((step.share - (rows < step.lowest)) * step.slope for step in steps)
    return reduce(np.add, terms)


class QuantileFunction(ABC):
    """The quantiles of n distributions on the same ascending values.

    Levels and results have an entry for each distribution.
    """

    def __init__(self, y: Array, nobs: Array) -> None:
        self.y = y
        self._reach = density_reach(nobs)

    @abstractmethod
    def at(self, level: Array | float) -> Array:
        """Return the first value at which the CDF reaches the level."""

    @abstractmethod
    def share(self, count: Array) -> Array:
        """Return the mass of so many of the lowest values."""

    def slope(self, level: Array | float) -> Array:
        """Return one over the density."""
        slope = spacing(self.at, level, self._reach)
        if slope.all():
            return slope
        return np.where(slope > 0, slope, self._tie_slope(level))

    def _tie_slope(self, level: Array | float) -> Array:
        """Spread the mass at a quantile halfway to the values either side."""
        quantile = self.at(level)
        below = self.share(self.y.searchsorted(quantile))
        up_to = self.share(self.y.searchsorted(quantile, "right"))
        width = self.at(np.minimum(up_to + 2 * QUANTILE_SLACK, 1)) - self.at(below)
        return width / 2 / (up_to - below)

    def with_step(self, level: float) -> tuple[Array, Step]:
        """Return a quantile x, and (F(x) - 1(y <= x)) / density."""
        quantile = self.at(level)
        count = self.y.searchsorted(quantile, "right")
        share = self.share(count)
        # At the largest value a CDF is 1 without error, so there its step up counts.
        if (at_top := share > 1 - QUANTILE_SLACK).any():
            count[at_top] = self.y.searchsorted(quantile[at_top])
            share = self.share(count)
        return quantile, Step(count, share, self.slope(level))

    def below(self, line: Array) -> tuple[Step, Array]:
        """Return the step of the share below a fixed line, and the density there."""
        count = self.y.searchsorted(line)
        share = self.share(count)
        inside = (share > 0) & (share < 1)
        slope = self.slope(np.where(inside, share, 0.5))
        density = np.divide(
            1, slope, out=np.zeros(len(slope)), where=inside & (slope > 0)
        )
        return Step(count, share, np.full(len(share), -1.0)), density


class OfMasses(QuantileFunction):
    """Those of the ``masses`` : (len(y), n), which come from ``nobs`` rows."""

    def __init__(self, y: Array, masses: Array, nobs: Array) -> None:
        super().__init__(y, nobs)
        self._cdfs = cumulative_share(masses)

    def at(self, level: Array | float) -> Array:
        return self.y[np.count_nonzero(self._cdfs < reached_at(level), axis=0)]

    def share(self, count: Array) -> Array:
        columns = np.arange(self._cdfs.shape[1])
        return np.where(count > 0, self._cdfs[count - 1, columns], 0.0)


class StepMeasure(BuiltinMeasure):
    """A measure of quantiles, whose influence is a few steps."""

    @abstractmethod
    def _steps(self, quantiles: QuantileFunction) -> tuple[Array, list[Step]]: ...

    def _evaluate(self, y: Array, masses: Array, nobs: Array) -> tuple[Array, Array]:
        values, steps = self._steps(OfMasses(y, masses, nobs))
        return values, influence_of(steps, len(y))


def steps_of(
    measure: StepMeasure, quantiles: QuantileFunction
) -> tuple[Array, list[Step]]:
    """Return the values of a measure, and the terms of its influence."""
    return measure._steps(quantiles)


class Quantile(StepMeasure):
    """The first value at which the CDF reaches a probability.

    Parameters
    ----------
    q : float
        The probability, strictly between 0 and 1.

    References
    ----------
    Woodruff, R. S. (1952). Confidence intervals for medians and other position
    measures. Journal of the American Statistical Association 47, 635-646.

    Examples
    --------
    >>> from drmperm.measures import Quantile
    >>> Quantile(0.5).value([1, 2, 3], [0.25, 0.25, 0.5])
    2.0
    """

    def __init__(self, q: float) -> None:
        self.q = check_level(q, "q")
        self.name = f"quantile({exact(self.q)})"
        self._subject = percentile(self.q)

    def _steps(self, quantiles: QuantileFunction) -> tuple[Array, list[Step]]:
        quantile, step = quantiles.with_step(self.q)
        return quantile, [step]


class QuantileRatio(StepMeasure):
    """One quantile over another.

    Parameters
    ----------
    upper, lower : float
        The probabilities of the numerator and of the denominator.

    Examples
    --------
    >>> from drmperm.measures import QuantileRatio
    >>> QuantileRatio(0.9, 0.1).value([2, 4, 8], [0.25, 0.5, 0.25])
    4.0
    """

    def __init__(self, upper: float = 0.9, lower: float = 0.1) -> None:
        self.upper = check_level(upper, "upper")
        self.lower = check_level(lower, "lower")
        if self.upper <= self.lower:
            raise InputError(
                f"upper ({upper}) must be above lower ({lower}), as in "
                "QuantileRatio(0.9, 0.1)."
            )
        ranks = f"{100 * self.upper:.10g}/{100 * self.lower:.10g}"
        self.name = f"quantile_ratio({ranks})"
        self._subject = f"{ranks} ratio"
        self._needs = f"a {percentile(self.lower)} above zero"

    def _steps(self, quantiles: QuantileFunction) -> tuple[Array, list[Step]]:
        high, of_high = quantiles.with_step(self.upper)
        low, of_low = quantiles.with_step(self.lower)
        ratio = np.where(low > 0, high / low, np.nan)
        return ratio, [of_high.times(1 / low), of_low.times(-ratio / low)]


class PovertyRate(StepMeasure):
    """The share strictly below a fraction of the median.

    Parameters
    ----------
    fraction : float
        The poverty line as a fraction of the median.
    line : {"shared", "group"}, optional
        With ``by=``, whether the median is that of the whole occasion, as for a
        national line, or each group's own. None is ``"group"``, with a warning.

    Examples
    --------
    >>> from drmperm.measures import PovertyRate
    >>> PovertyRate().value([2, 9, 10, 30], [0.25, 0.25, 0.25, 0.25])
    0.25
    """

    _needs = "a median above zero"
    line: str | None = None  # Older pickles have none of their own.

    def __init__(self, fraction: float = 0.6, *, line: str | None = None) -> None:
        if line is not None:
            self.line = check_choice(line, "line", ["shared", "group"])
        self.fraction = check_number(fraction, "fraction")
        if not 0 < self.fraction <= 1:
            raise InputError(
                f"fraction must be above 0 and at most 1, not {fraction}. Write 60% "
                "as 0.6."
            )
        own = "" if self.fraction == 0.6 else f"({exact(self.fraction)})"
        self.name = f"poverty_rate{own}"
        self._subject = f"poverty rate {own}".strip()

    def _steps(self, quantiles: QuantileFunction) -> tuple[Array, list[Step]]:
        """H = 1(y < line) - rate + fraction * density(line) * the median's h."""
        median, of_median = quantiles.with_step(0.5)
        rate, density = quantiles.below(line_of(self, median))
        steps = [rate, of_median.times(self.fraction * density)]
        return np.where(median > 0, rate.share, np.nan), steps


def line_of(measure: PovertyRate, median: Array) -> Array:
    """Return the value below which a row is poor."""
    # 0.6 * 5 is 3 however the product rounds, so that a 3 is not below it.
    return measure.fraction * median * (1 - 1e-15)


def levels_in(*measures: Measure) -> list[float]:
    """Return the levels of the quantiles on which some measures rest, ascending."""
    levels = {m.q for m in measures if isinstance(m, Quantile)}
    levels |= {0.5 for m in measures if isinstance(m, PovertyRate)}
    ratios = (m for m in measures if isinstance(m, QuantileRatio))
    return sorted(levels | {level for m in ratios for level in (m.lower, m.upper)})
