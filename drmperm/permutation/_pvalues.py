"""From a null distribution to p-values, alone and adjusted for one another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drmperm._utils.typing import Array
from drmperm.reporting._format import exact, percentile
from drmperm.statistics._base import Caveat

ALTERNATIVES = ("two-sided", "less", "greater")


@dataclass(frozen=True, eq=False)
class Outcome:
    """One statistic at one level, for one pair of occasions."""

    pair: tuple[int, int]
    label: str
    builtin: str | None
    level: float  # NaN if it has none
    observed: float
    tolerance: float
    estimates: tuple[float, float]
    null: Array  # NaN where a permutation failed
    exact: bool
    about: str  # what it compares, unless it has a level
    caveat: Caveat
    # The mean of a measure's permuted values, if the turnover has moved it from 0.
    offset: float = 0.0

    @property
    def subject(self) -> str:
        """What it was asked to compare: 5th percentile, mean."""
        return self.about if np.isnan(self.level) else percentile(self.level)

    @property
    def compared(self) -> tuple[str, tuple[float, float]]:
        """What it did compare, and that on the two occasions."""
        tie = self.caveat.tie
        if tie is None:
            return self.subject, self.estimates
        sign = "<=" if tie.included else "<"
        return f"share {sign} {exact(tie.value)}", (tie.before, tie.after)

    @property
    def n_failed(self) -> int:
        return int(np.isnan(self.null).sum())

    def _with_and_without_offset(self) -> list["Outcome"]:
        """Return both tests: a change must show with the turnover, and net of it."""
        return [
            replace(self, null=self.null - x, offset=0.0) for x in (0.0, self.offset)
        ]

    def pvalue(self, alternative: str) -> float:
        """Count the values at least as extreme, with failures in both tails."""
        if self.offset:
            return max(
                twin.pvalue(alternative) for twin in self._with_and_without_offset()
            )
        own = int(not self.exact)
        above = int(np.sum(self.null > self.observed + self.tolerance))
        below = int(np.sum(self.null < self.observed - self.tolerance))
        total = len(self.null) + own
        return float(sided(total - above, total - below, total, alternative))

    def least_pvalue(self, alternative: str) -> float:
        """Return the p-value of a result beyond all the permuted ones."""
        total = len(self.null) + (not self.exact)
        return float(sided(1, 1, total, alternative))

    def pvalue_se(self, alternative: str) -> float:
        """Return the Monte Carlo standard error of the p-value."""
        if self.exact:
            return 0.0
        sides = 2 if alternative == "two-sided" else 1
        tail = self.pvalue(alternative) / sides
        return sides * float(np.sqrt(tail * (1 - tail) / len(self.null)))

    def every_pvalue(self, alternative: str) -> Array:
        """Return the p-value that each arrangement would get if it were observed."""
        values = self.null if self.exact else np.r_[self.observed, self.null]
        failed = np.isnan(values)
        total = len(values)
        ordered = np.sort(values[~failed])
        at_most = np.searchsorted(ordered, values + self.tolerance, side="right")
        below = np.searchsorted(ordered, values - self.tolerance, side="left")
        pvalues = sided(at_most + failed.sum(), total - below, total, alternative)
        return np.where(failed, 0.0, pvalues)

    def margin(self, side: str, alpha: float) -> float:
        """Return a distance that is positive just when a one-sided test rejects."""
        if self.offset:
            return min(
                twin.margin(side, alpha) for twin in self._with_and_without_offset()
            )
        own = int(not self.exact)
        allowed = int(alpha * (len(self.null) + own) + 1e-9) - own
        if allowed < int(self.exact):
            return -np.inf
        sign = 1 if side == "less" else -1
        null = np.where(np.isnan(self.null), -np.inf, sign * self.null)
        critical = float(np.partition(null, allowed)[allowed])
        gap = critical - (sign * self.observed + self.tolerance)
        return gap if gap > 0 else min(-1e-300, gap)


def sided(
    at_most: Array | float, at_least: Array | float, total: int, alternative: str
) -> Array:
    """Turn the two tails, out of a total, into the p-value of an alternative."""
    if alternative == "two-sided":
        return np.minimum(2 * np.minimum(at_most, at_least), total) / total
    return np.divide(at_most if alternative == "less" else at_least, total)


def default_tolerance(observed: float, null: Array) -> float:
    """Allow a user's statistic the error of an iterative fit."""
    finite = null[np.isfinite(null)]
    if not finite.size:
        return 0.0
    spread = np.median(np.abs(finite - np.median(finite))) or finite.std()
    return float(1e-9 * spread + 1e-13 * abs(observed))


def _westfall_young(outcomes: Sequence[Outcome], alternative: str) -> Array:
    """Step down through statistics that share their arrangements."""
    raw = np.array([outcome.pvalue(alternative) for outcome in outcomes])
    order = np.argsort(raw, kind="stable")
    result = raw.copy()
    smallest: Array | float = 1.0
    for i in order[::-1]:
        smallest = np.minimum(smallest, outcomes[i].every_pvalue(alternative))
        result[i] = max(raw[i], np.mean(smallest <= raw[i]))
    result[order] = np.maximum.accumulate(result[order])
    return result


def min_p(outcomes: Sequence[Outcome], alternative: str) -> Array:
    """Adjust by Westfall and Young within each pair, and by Holm across pairs."""
    rows: dict[tuple[int, int], list[int]] = {}
    for row, outcome in enumerate(outcomes):
        rows.setdefault(outcome.pair, []).append(row)
    result = np.empty(len(outcomes))
    for own in rows.values():
        result[own] = _westfall_young([outcomes[i] for i in own], alternative)
    floor = 0.0
    factor = len(rows)
    for own in sorted(rows.values(), key=lambda own: result[own].min()):
        result[own] = np.maximum(factor * result[own], floor).clip(max=1)
        floor = result[own].min()
        factor = factor - 1
    return result
