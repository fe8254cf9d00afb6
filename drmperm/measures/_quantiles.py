"""Quantiles, and the measures that are made of them."""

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


class QuantileFunction:
    """The quantiles of distributions with the ``masses`` : (len(y), n).

    Levels and results have an entry for each distribution.
    """

    def __init__(self, y: Array, masses: Array, nobs: Array) -> None:
        self.y = y
        self.cdfs = cumulative_share(masses)
        self._reach = _REACH * nobs ** (-1 / 3)

    def at(self, level: Array | float) -> Array:
        """Return the first value at which the CDF reaches the level."""
        short = self.cdfs < reached_at(level)
        return self.y[np.count_nonzero(short, axis=0)]

    def slope(self, level: Array | float) -> Array:
        """Return one over the density, from the spacing of nearby quantiles.

        Against normal scores a quantile function is nearly straight, also in a tail.
        """
        score = ndtri(level)
        rise = self.at(ndtr(score + self._reach)) - self.at(ndtr(score - self._reach))
        slope = rise / (2 * self._reach) * np.sqrt(2 * np.pi) * np.exp(score**2 / 2)
        return (
            slope if rise.all() else np.where(rise > 0, slope, self._tie_slope(level))
        )

    def _tie_slope(self, level: Array | float) -> Array:
        """Spread the mass at a quantile halfway to the values either side."""
        quantile = self.at(level)
        below = self.share(self.y[:, None] < quantile)
        up_to = self.share(self.y[:, None] <= quantile)
        width = self.at(np.minimum(up_to + 2 * QUANTILE_SLACK, 1)) - self.at(below)
        return width / 2 / (up_to - below)

    def with_influence(self, level: float) -> tuple[Array, Array]:
        """Return a quantile x, and (F(x) - 1(y <= x)) / density."""
        quantile = self.at(level)
        below = self.y[:, None] <= quantile
        # At the largest value a CDF is 1 without error, so there its step up counts.
        if (at_top := self.share(below) > 1 - QUANTILE_SLACK).any():
            below[:, at_top] = self.y[:, None] < quantile[at_top]
        return quantile, (self.share(below) - below) * self.slope(level)

    def below(self, line: Array) -> tuple[Array, Array, Array]:
        """Return the share below a fixed line, its influence, and the density there."""
        lower = self.y[:, None] < line
        share = self.share(lower)
        inside = (share > 0) & (share < 1)
        slope = self.slope(np.where(inside, share, 0.5))
        density = np.divide(
            1, slope, out=np.zeros(len(slope)), where=inside & (slope > 0)
        )
        return share, lower - share, density

    def share(self, lowest: Array) -> Array:
        """Return the mass of the values marked in each column, which are its lowest."""
        count = np.count_nonzero(lowest, axis=0)
        return np.where(count > 0, self.cdfs[count - 1, np.arange(len(count))], 0.0)


class Quantile(BuiltinMeasure):
    """The first value at which the CDF reaches a level.

    Parameters
    ----------
    q : float
        The level, strictly between 0 and 1.
    """

    def __init__(self, q: float) -> None:
        self.q = check_level(q, "q")
        self.name = f"quantile({exact(self.q)})"
        self._subject = percentile(self.q)

    def _evaluate(self, y: Array, masses: Array, nobs: Array) -> tuple[Array, Array]:
        return QuantileFunction(y, masses, nobs).with_influence(self.q)


class QuantileRatio(BuiltinMeasure):
    """One quantile over another.

    Parameters
    ----------
    upper, lower : float
        The levels of the numerator and of the denominator.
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

    def _evaluate(self, y: Array, masses: Array, nobs: Array) -> tuple[Array, Array]:
        quantiles = QuantileFunction(y, masses, nobs)
        high, of_high = quantiles.with_influence(self.upper)
        low, of_low = quantiles.with_influence(self.lower)
        ratio = np.where(low > 0, high / low, np.nan)
        return ratio, (of_high - ratio * of_low) / low


class PovertyRate(BuiltinMeasure):
    """The share strictly below a fraction of the median.

    Parameters
    ----------
    fraction : float
        The poverty line over the median.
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

    def _evaluate(self, y: Array, masses: Array, nobs: Array) -> tuple[Array, Array]:
        """H = 1(y < line) - rate + fraction * density(line) * the median's h."""
        quantiles = QuantileFunction(y, masses, nobs)
        median, of_median = quantiles.with_influence(0.5)
        rate, of_rate, density = quantiles.below(line_of(self, median))
        influence = of_rate + self.fraction * density * of_median
        return np.where(median > 0, rate, np.nan), influence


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
