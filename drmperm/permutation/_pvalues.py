"""From a null distribution to p-values, alone and adjusted for one another."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from drmperm._utils.arrays import combined
from drmperm._utils.typing import Array
from drmperm.estimates._contrast import AnyContrast, GroupCodes
from drmperm.reporting._format import exact, percentile
from drmperm.statistics._base import Observed
from drmperm.statistics._catalogue import KINDS
from drmperm.statistics._contrast import bases_of

ALTERNATIVES = ("two-sided", "less", "greater")


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome(Observed):
    """One statistic at one level for one contrast: as observed, and as permuted."""

    contrast: AnyContrast
    label: str  # the statistic's name in tables, without its level
    is_labelled: bool = True  # whether the label is not the statistic's own name
    builtin: str | None  # the statistic's Builtin.kind; None for a user's
    about: str = ""  # what it compares, unless it has a level
    tolerance: float
    null: Array  # NaN where a permutation failed
    exact: bool
    on_matched: bool = False  # whether it saw only the matched clusters
    apart: bool = False  # whether rows without a response gave it other permutations
    n_bundles: float = 0.0  # the effective number of bundles, if clusters moved in any
    centre: float = 0.0  # what is taken off the permuted values
    floors: tuple[float, ...] = (0.0, 0.0, 0.0)  # the least p-value of ALTERNATIVES
    null_value: float = 0.0  # of the contrast; for equivalence, the bound more in doubt
    side: str = ""  # for equivalence, the alternative at that bound

    @property
    def span(self) -> tuple[int, ...]:
        """The occasions that were permuted."""
        return self.contrast.span

    @property
    def family(self) -> Hashable:
        """A key that is equal for outcomes that share their arrangements."""
        return self.span, self.apart, self.is_flipped, self.n_bundles

    @property
    def is_fitted(self) -> bool:
        """Whether the statistic is built in and needs the density ratio model."""
        return self.builtin in KINDS and KINDS[self.builtin].needs_model

    @property
    def domain(self) -> GroupCodes:
        """The groups that were tested; none for all rows."""
        return self.contrast.groups

    def with_floors(self) -> "Outcome":
        """Return the outcome with the ``centre`` and the ``floors`` of its p-values.

        With unequal turnover, the permuted values are centred on their mean, and each
        tail probability is at least that of the t distribution. With any turnover, a
        one-sided p-value is also at least its entry of ``tails``, if there are any.

        This is the last of three steps, and the only one that sees the permuted values.
        A ``Guard`` computes ``tails`` from ``estimate``, and ``Studentised.guarded``
        records them, with ``df`` and ``is_uneven``, from the observed data.
        """
        if self.obstacle or (self.df is None and not self.tails):
            return self
        finite = self.null[np.isfinite(self.null)]
        centre = float(finite.mean()) if self.is_uneven and finite.size else 0.0
        tails = np.zeros(2)
        if self.is_uneven:
            tails = special.stdtr(self.df, [self.value, -self.value])
        less, greater = np.maximum(tails, self.tails or 0.0)
        floors = (float(sided(less, greater, 1, side)) for side in ALTERNATIVES)
        return replace(self, centre=centre, floors=tuple(floors))

    @property
    def centred(self) -> Array:
        """The permuted values with which the observed one is compared.

        The test is conditional on there being a value, as there is for the data.
        """
        null = self.null[~np.isnan(self.null)]
        return null - self.centre if self.centre else null

    @property
    def _lacks_itself(self) -> bool:
        """Whether the observed arrangement must be counted beside ``centred``."""
        return not self.exact or self.centre != 0

    def _side(self, alternative: str) -> str:
        """Return the tail or tails to count: "two-sided", "less" or "greater"."""
        if self.is_size:  # It has no sign, so only its upper tail counts.
            return "greater"
        return (self.side or "less") if alternative == "equivalence" else alternative

    def floor(self, alternative: str) -> float:
        """Return the least p-value that the guards allow."""
        return self.floors[ALTERNATIVES.index(self._side(alternative))]

    @property
    def subject(self) -> str:
        """The name of what the test was asked to compare: 5th percentile, mean."""
        name = self.about if np.isnan(self.level) else percentile(self.level)
        if not any(self.widths) or "(width" in name:
            return name
        return (
            f"{name} (width {', '.join(dict.fromkeys(map(exact, self.widths[::-1])))})"
        )

    @property
    def compared(self) -> tuple[str, tuple[float, ...]]:
        """The name of what was in fact compared, and its estimate on each occasion.

        That is the ``subject``, unless a point mass made the test compare shares.
        """
        tie = self.tie
        if tie is None:
            return self.subject, self.estimates
        # The share above the tie rises with the statistic, as a quantile would.
        sign = ">" if tie.included else ">="
        return f"share {sign} {exact(tie.value)}", (1 - tie.before, 1 - tie.after)

    @property
    def change(self) -> float:
        """The estimated change or slope of what was compared; NaN if unknown."""
        if self.obstacle:
            return np.nan
        if self.pivot and self.contrast.relative and len(self.domain) == 2:
            return self.pivot.change
        before = abs(bases_of(np.array([self.compared[1]]))[0])
        change = float(combined(self.contrast.over_time, np.array(self.compared[1])))
        return change / before if self.contrast.relative else change

    @property
    def rose(self) -> bool:
        """Whether the observed value lies in the upper tail."""
        return self.pvalue("greater") < self.pvalue("less")

    @property
    def is_contrary(self) -> bool:
        """Whether the statistic and the estimate fail to point the same way."""
        excess = self.change - self.null_value
        return excess <= 0 if self.rose else excess >= 0

    @property
    def n_failed(self) -> int:
        return int(np.isnan(self.null).sum())

    def pvalue(self, alternative: str) -> float:
        """Return (1 + c) / (1 + M), or the floor if that is larger; NaN without a test.

        c of the M permuted values are at least as extreme, ties included. A full
        enumeration that was not centred gives c / M. Two sides double the smaller tail.
        """
        if self.obstacle:
            return np.nan
        null = self.centred
        above = int(np.sum(null > self.value + self.tolerance))
        below = int(np.sum(null < self.value - self.tolerance))
        total = len(null) + self._lacks_itself
        counted = float(
            sided(total - above, total - below, total, self._side(alternative))
        )
        return max(counted, self.floor(alternative))

    def least_pvalue(self, alternative: str) -> float:
        """Return the p-value of a result beyond all the permuted ones."""
        total = max(len(self.centred) + self._lacks_itself, 1)
        return float(sided(1, 1, total, self._side(alternative)))

    def pvalue_se(self, alternative: str) -> float:
        """Return the Monte Carlo standard error of the p-value."""
        if self.obstacle:
            return np.nan
        if self.exact or self.pvalue(alternative) == self.floor(alternative):
            return 0.0
        n_tails = 2 if self._side(alternative) == "two-sided" else 1
        tail = self.pvalue(alternative) / n_tails
        variance = tail * (1 - tail) / max(len(self.centred), 1)
        if self.n_bundles and tail < 1:
            # The SD of the null distribution strays by 1 / sqrt(2 n_bundles).
            z = special.ndtri(tail)
            variance += z**2 * np.exp(-(z**2)) / (4 * np.pi * self.n_bundles)
        return n_tails * float(np.sqrt(variance))

    def every_pvalue(self, alternative: str) -> Array:
        """Return the p-value that each arrangement would get if it were observed."""
        values = np.r_[self.value, self.null - self.centre]
        values = values[int(not self._lacks_itself) :]
        failed = np.isnan(values)
        ordered = np.sort(values[~failed])
        total = len(ordered)
        at_most = np.searchsorted(ordered, values + self.tolerance, side="right")
        below = np.searchsorted(ordered, values - self.tolerance, side="left")
        side = "greater" if self.is_size else alternative
        pvalues = sided(at_most, total - below, total, side)
        pvalues[failed] = 1.0
        return pvalues[-len(self.null) :] if self.exact else pvalues

    def rejection_distance(self, side: str, alpha: float) -> float:
        """Return how far the statistic lies beyond its one-sided critical value.

        The distance is positive just when the test of ``side``, "less" or "greater",
        rejects at the level alpha, floor included. Confidence limits are its roots.
        """
        n_observed = int(self._lacks_itself)
        null = self.centred
        allowed = int(alpha * (len(null) + n_observed) + 1e-9) - n_observed
        if allowed < 1 - n_observed:
            return -np.inf
        sign = 1 if side == "less" else -1
        critical = float(np.partition(sign * null, allowed)[allowed])
        gap = critical - (sign * self.value + self.tolerance)
        if floor := self.floor(side):  # in normal scores, like the gap
            gap = min(gap, special.ndtri(alpha) - special.ndtri(floor))
        return gap if gap > 0 else min(-1e-300, gap)


def sided(
    at_most: Array | float, at_least: Array | float, total: int, alternative: str
) -> Array:
    """Return an alternative's p-value from the two tail counts, out of ``total``."""
    if alternative == "two-sided":
        return np.minimum(2 * np.minimum(at_most, at_least), total) / total
    return np.divide(at_most if alternative == "less" else at_least, total)


def default_tolerance(observed: float, null: Array) -> float:
    """Return the distance within which two values of a user's statistic are tied.

    It allows for the error of an iterative fit.
    """
    finite = null[np.isfinite(null)]
    if not finite.size:
        return 0.0
    spread = np.median(np.abs(finite - np.median(finite))) or finite.std()
    return float(1e-9 * spread + 1e-13 * abs(observed))


def _westfall_young(outcomes: Sequence[Outcome], alternative: str) -> Array:
    """Return Westfall and Young's step-down p-values, for one set of arrangements."""
    raw = np.array([outcome.pvalue(alternative) for outcome in outcomes])
    order = np.argsort(raw, kind="stable")
    result = raw.copy()
    smallest: Array | float = 1.0
    in_heaps = []
    for i in order[::-1]:
        permuted_p = outcomes[i].every_pvalue(alternative)
        smallest = np.minimum(smallest, permuted_p)
        if heap := outcomes[i].heap:
            in_heaps.append((heap, permuted_p))
        # Permutations understate how often a test in a heap rejects. Bonferroni's
        # bound makes up the rest.
        shortfall = sum(h * max(raw[i] - np.mean(p <= raw[i]), 0) for h, p in in_heaps)
        result[i] = np.clip(np.mean(smallest <= raw[i]) + shortfall, raw[i], 1)
    result[order] = np.maximum.accumulate(result[order])
    return result


def min_p(outcomes: Sequence[Outcome], alternative: str) -> Array:
    """Adjust by Westfall and Young within each pair, and by Holm across pairs.

    A pair weighs as many as its hypotheses, and stays until all of them are rejected.
    """
    rows: dict[Hashable, list[int]] = {}
    for row, outcome in enumerate(outcomes):
        if not outcome.obstacle:
            rows.setdefault(outcome.family, []).append(row)
    result = np.full(len(outcomes), np.nan)
    for places in rows.values():
        result[places] = _westfall_young([outcomes[i] for i in places], alternative)
    family = np.zeros(len(outcomes), np.intp)
    for k, places in enumerate(rows.values()):
        family[places] = k
    waiting = np.flatnonzero(~np.isnan(result))
    sizes, largest = np.bincount(family[waiting]), 0.0
    while len(waiting):
        codes = family[waiting]
        weighted = result[waiting] * (sizes[np.unique(codes)].sum() / sizes[codes])
        first = int(weighted.argmin())
        result[waiting[first]] = largest = min(max(largest, weighted[first]), 1.0)
        waiting = np.delete(waiting, first)
    return result
