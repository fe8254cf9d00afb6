"""The targets that are missed and accepted as limits, and the README's figures.

Each has a bound, so that a run fails when one gets worse. Any other miss fails too.
A rerun that stays within a bound does not move it: docs/validation.md has the current
figures and their methods.
"""

from typing import NamedTuple

# A bound lies so many simulation errors beyond the figure.
ERRORS = 2


class Miss(NamedTuple):
    """A ``figure`` beyond its ``target``, with its standard error by simulation."""

    target: float
    figure: float
    error: float
    reason: str

    @property
    def bound(self):
        side = 1 if self.figure > self.target else -1
        return self.figure + side * ERRORS * self.error

    def allows(self, figure):
        """Return whether a figure misses on the same side, and is within the bound."""
        low, high = sorted((self.target, self.bound))
        return low <= figure <= high


def _error(rate, repetitions):
    return (rate * (1 - rate) / repetitions) ** 0.5


def _rate(target, figure, repetitions, reason):
    return Miss(target, figure, _error(figure, repetitions), reason)


_IRREGULAR = (
    "With 72 pigs or 51 states, the CDFs cross at the median and differ just beside "
    "it, which the test's smoothing takes in."
)
_CONSERVATIVE = (
    "The standardised median's interval is too wide, which is the safe side."
)
_TWO_STRATA = (
    "With two strata, the trend's interval is too wide, which is the safe side."
)
_HEAPED = "A high quantile of heaped hours in 100 clusters: one repetition short."
_SPREAD = (
    "Measures of spread of skewed data cover too little, and more so if composite."
)
_BOUNDARY = (
    "The median lies on the boundary of two strata, which leaves little to gain."
)
_LASTING = "Fares hardly move within a route, so the unmatched routes add mostly noise."
_NOISY_SIDES = (
    "A gap's two sides are weighted by variances that four clusters estimate."
)
_SKEWED_LEVEL = "A sample of 36 skewed clusters often misses the tail of their spread."
_SAFE_TAIL = "A low quantile's interval is too wide, which is the safe side."
_FAST_PLAIN = (
    "The overlap needs a dense table of clusters by occasions, and the plain estimate "
    "only a few passes over the rows."
)

# By the words that ``require`` is given.
ACCEPTED = {
    # equal_measure real and further
    "quantile rejects, dietox weight, 0.5": _rate(0.09, 0.1105, 2000, _IRREGULAR),
    "quantile rejects, Guns violent, 0.5": _rate(0.09, 0.2165, 2000, _IRREGULAR),
    # covariates simulated and real
    "median covered, simulated, 60": _rate(0.97, 0.973, 1000, _CONSERVATIVE),
    "median covered, nlswork, 300": _rate(0.97, 0.973, 1000, _CONSERVATIVE),
    "median covered, nlswork, 60": _rate(0.97, 0.985, 1000, _CONSERVATIVE),
    "median covered, wagepan, 300": _rate(0.97, 0.983, 1000, _CONSERVATIVE),
    "median covered, wagepan, 60": _rate(0.97, 0.994, 1000, _CONSERVATIVE),
    # errors few_clusters
    "coefficient covered, ('few clusters', 4)": _rate(0.92, 0.914, 1000, _NOISY_SIDES),
    # rounding coverage
    **{
        f"coverage, {setting}": _rate(target, figure, 1000, reason)
        for setting, target, figure, reason in (
            ("airfare fare, SD/2, 0.05, level", 0.985, 0.988, _SAFE_TAIL),
            ("airfare fare, SD/5, 0.05, change", 0.985, 0.986, _SAFE_TAIL),
            ("rwm5yr hhninc, as it is, 0.05, trend", 0.985, 0.992, _SAFE_TAIL),
        )
    },
    # margins
    "std level less, skewed, lasting": _rate(0.075, 0.083, 1000, _SKEWED_LEVEL),
    "gini level less, skewed, lasting": _rate(0.075, 0.081, 1000, _SKEWED_LEVEL),
    # designs strata
    "trend covered, rotation and missing, 2 strata, 6 occasions": _rate(
        0.97, 0.9815, 2000, _TWO_STRATA
    ),
    # intervals real
    "level of 0.9 covered, wagepan hours, 100": _rate(0.93, 0.929, 1000, _HEAPED),
    # composite estimates; the error of a gain is by the delta method.
    "std covered, PSID7682 wage, 400": _rate(0.94, 0.894, 1000, _SPREAD),
    "std covered, PSID7682 wage, 36": _rate(0.94, 0.872, 1000, _SPREAD),
    "std covered, PSID7682 wage, 36 in strata": _rate(0.94, 0.908, 1000, _SPREAD),
    "std covered, airfare fare, 36": _rate(0.94, 0.929, 1000, _SPREAD),
    "gini covered, PSID7682 wage, 36": _rate(0.94, 0.933, 1000, _SPREAD),
    "median's gain, PSID7682 wage, 36 in strata": Miss(0.95, 0.914, 0.032, _BOUNDARY),
    "median's gain, airfare fare, 36 in strata": Miss(0.95, 0.923, 0.033, _BOUNDARY),
    # composite tests; the error is that of a difference on the same samples.
    "power lost, airfare fare, median, 36": Miss(0.03, 0.038, 0.014, _LASTING),
    # composite speed, over the plain estimate's: the mean of two runs, and their gap.
    "a composite mean's speed": Miss(0.2, 0.162, 0.025, _FAST_PLAIN),
    "a composite median's speed": Miss(0.2, 0.174, 0.014, _FAST_PLAIN),
}


class Headline(NamedTuple):
    """Figures as the README ``prints`` them, and the bounds within which they hold."""

    prints: str
    low: float
    high: float


def _pooled(prints, low, high, repetitions):
    margins = [ERRORS * _error(rate, repetitions) for rate in (low, high)]
    return Headline(prints, low - margins[0], high + margins[1])


HEADLINES = {
    # speed refits; ratios of times vary by a factor of 2 between runs.
    "el against refits, 900 rows": Headline("900 times", 900 / 2, float("inf")),
    "el against refits, 100,000 rows": Headline("13,000 times", 13e3 / 2, float("inf")),
    # paper; each statistic has at least 12 null settings of 1,000 repetitions.
    "type I error, permutations": _pooled("4.6% to 5.2%", 0.046, 0.052, 12_000),
    "type I error, t_classical": _pooled("12.6%", 0.126, 0.126, 12_000),
    # equal_measure further; 8 settings of 2,000 repetitions.
    "quantile on further panels": _pooled("7.8%", 0.078, 0.078, 16_000),
    "el on further panels": _pooled("37.4%", 0.374, 0.374, 16_000),
}
