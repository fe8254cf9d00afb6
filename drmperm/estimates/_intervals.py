"""Confidence limits, the p-values that agree with them, and their max-t adjustment."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse, special
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from drmperm._utils.arrays import combined, slices
from drmperm._utils.checks import check_joint
from drmperm._utils.random import stream
from drmperm._utils.typing import Array
from drmperm.design._base import summing
from drmperm.design._degrees import critical_values, two_sided
from drmperm.estimates._mover import Limits, Normal, Ratio, Some, Sum, correlation_of
from drmperm.estimates._woodruff import WoodruffCurves

# A sample shows less skewness than its population has, most when it lacks the tail.
_UNSEEN_SKEWNESS = 1.5
# So many halvings leave only rounding of a t value.
_HALVINGS = 60
# A standard error, or a distance to a limit, below this share of its estimate is none.
_ROUNDING = 1e-13
# An estimate is pinned if its interval has no width at this level.
_USUAL_ALPHA = 0.05


def skewed_reach(critical: Array, df: Array, skewness: Array) -> Array:
    """Return the signed distances of skewed Wald limits, in standard errors: (n, 2).

    Skewness g moves the normal quantile z of a t value by g (2 z^2 + 1) / 6 (Cornish
    and Fisher 1938), which is taken 1.5 times. Only the limit that this moves outwards
    is moved, since g is noisy. The move is stretched by ``critical`` / z, as few
    degrees of freedom stretch z.
    """
    z = -special.ndtri((two_sided(critical, df) / 2).clip(1e-300))
    stretch = np.divide(critical, z, out=np.ones(len(z)), where=z > 0)
    shift = _UNSEEN_SKEWNESS * skewness * (2 * z**2 + 1) / 6 * stretch
    return np.column_stack([shift.clip(max=0) - critical, shift.clip(min=0) + critical])


def skewed_t_values(t: Array, df: Array, skewness: Array) -> Array:
    """Return the critical values at which skewed Wald limits reach the null value.

    ``t`` is (estimate - null) / error. This inverts ``skewed_reach`` by bisection.
    """
    critical = np.abs(t)
    moved = np.flatnonzero((np.sign(t) * skewness < 0) & np.isfinite(t))
    low, high = np.zeros(len(moved)), critical[moved]
    for _ in range(_HALVINGS * bool(moved.size)):
        middle = (low + high) / 2
        reach = skewed_reach(middle, df[moved], np.abs(skewness[moved]))[:, 1]
        short = reach < critical[moved]
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    critical[moved] = low
    return critical


def agreeing(limits: Array, bounds: tuple[Any, Any], rejected: Array) -> Array:
    """Move ``limits`` : (n, 2) just enough to agree with the one-sided tests.

    The lower limit must lie above ``bounds[0]``, and the upper below ``bounds[1]``,
    exactly where that test is ``rejected`` : (2, n). MOVER's limits need not widen
    steadily with the level, so limits and tests could otherwise disagree.
    """
    columns = []
    for sign, limit, bound, is_past in zip(
        (1, -1), limits.T, bounds, rejected, strict=True
    ):
        limit, bound = sign * limit, sign * bound
        past = np.maximum(np.nextafter(bound, np.inf), bound + np.finfo(float).tiny)
        moved = np.where(is_past, np.maximum(limit, past), np.minimum(limit, bound))
        columns.append(sign * moved + 0.0)
    return np.column_stack(columns)


class Method(Protocol):
    """A way to find the limits of n estimates, and the p-values that agree."""

    def limits(self, tail: float) -> Array:
        """Return limits of which each misses with this chance: (n, 2)."""

    def tails(self, null: Array) -> Array:
        """Return the p-values for lying above ``null``, and below it: (2, n)."""


def _scores(tail: float, df: Array) -> Array:
    """Return the t values of two limits: (n, 2). Above a tail of 1/2 they cross."""
    critical = critical_values(2 * min(tail, 1 - tail), df) * np.sign(0.5 - tail)
    return np.column_stack([-critical, critical])


def _both_tails(misses: Array, t: Array, df: Array) -> Array:
    """Return the p-values for lying above the null value, and below it: (2, n).

    ``misses`` are the estimates less the null value, and only give the signs of ``t``.
    """
    tail = two_sided(t, df) / 2
    return np.where([misses > 0, misses < 0], tail, 1 - tail)


class Wald(NamedTuple):
    """Wald's limits, estimate +/- t se, with the limit on a skewed side moved out."""

    values: Array
    errors: Array
    df: Array
    skewness: Array

    @property
    def _errors(self) -> Array:
        """The errors, with NaN for 0, which shows only that these rows do not vary."""
        return np.where(
            self.errors > _ROUNDING * np.abs(self.values), self.errors, np.nan
        )

    def limits(self, tail: float) -> Array:
        reach = skewed_reach(
            np.abs(_scores(tail, self.df)[:, 1]), self.df, self.skewness
        )
        reach = reach[:, ::-1] if tail > 0.5 else reach
        return self.values[:, None] + reach * self._errors[:, None]

    def t_values(self, null: Array) -> Array:
        """Return the critical values at which the limits reach ``null``."""
        t = (self.values - null) / self._errors
        return skewed_t_values(t, self.df, self.skewness)

    def tails(self, null: Array) -> Array:
        return _both_tails(self.values - null, self.t_values(null), self.df)


class Recovered:
    """The limits that a ``Limits`` gives at the critical values of t.

    An estimate that point masses pin to one value has neither limits nor a p-value.
    One level at a top code has both: it is at least that value.
    """

    def __init__(self, limits: Limits, df: Array, is_level: bool) -> None:
        self._limits = limits
        self._df = df
        distances = limits.distances(critical_values(_USUAL_ALPHA, df))
        is_still = distances <= _ROUNDING * np.abs(limits.values)
        is_open = np.isinf(distances) & (not is_level)
        self._is_pinned: Any = is_still.any(axis=0) & (is_still | is_open).all(axis=0)

    def limits(self, tail: float) -> Array:
        scores = _scores(tail, self._df)
        limits = self._limits.limit(np.indices(scores.shape)[0], scores)
        return np.where(self._is_pinned[:, None], np.nan, limits)

    def tails(self, null: Array) -> Array:
        t = np.where(self._is_pinned, np.nan, self._limits.t_values(null))
        return _both_tails(self._limits.values - null, t, self._df)


class NormalLevels(NamedTuple):
    """The levels of a measure that has Wald's limits, for Fieller's of their ratios."""

    values: Array
    covariance: Array

    def limits(self, *_: Any) -> Limits:
        """Return their limits."""
        errors = np.sqrt(np.diag(self.covariance))
        return Normal(self.values, errors, correlation_of(self.covariance))


@dataclass(frozen=True, eq=False)
class Recipe:
    """How estimates follow from the levels x of the measures in their domains.

    They are ``top @ x`` or, with a base, ``outer @ (top @ x / |base @ x|)``. A measure
    has an entry in ``curves`` or, if its levels have Wald's limits, in ``normal``.
    With neither, its ratios have the limits of the delta method.
    """

    curves: Sequence[WoodruffCurves | None]
    normal: Sequence[NormalLevels | None]
    top: sparse.csr_array
    base: sparse.csr_array | None = None
    outer: sparse.csr_array | None = None

    def then(self, matrix: sparse.csr_array, base: Any = None) -> Self:
        """Return the recipe of ``matrix @ e``, or of ``matrix @ e / |base @ e|``.

        e are the estimates of this recipe.
        """
        if self.outer is not None:
            return replace(self, outer=matrix @ self.outer)
        if base is None:
            return replace(self, top=matrix @ self.top)
        outer = sparse.csr_array(sparse.identity(matrix.shape[0]))
        return replace(self, top=matrix @ self.top, base=base @ self.top, outer=outer)

    @property
    def _n_domains(self) -> int:
        return self.top.shape[1] // len(self.curves)

    @property
    def _used(self) -> sparse.csr_array:
        """The levels (columns) that each estimate (row) uses."""
        return abs(self.top) if self.outer is None else abs(self.outer) @ abs(self.top)

    @cached_property
    def measures(self) -> Array:
        """The measure of each estimate. One that uses several has any of them."""
        used = sparse.coo_array(self._used)
        measures = np.zeros(used.shape[0], np.intp)
        measures[used.row] = used.col // self._n_domains
        return measures

    @cached_property
    def domains(self) -> Array:
        """The domain of each estimate that is one level, and -1 for the others."""
        top = self.top
        if self.outer is not None:
            return np.full(self.outer.shape[0], -1)
        is_level = (np.diff(top.indptr) == 1) & (top.sum(axis=1) == 1)
        domains = np.full(top.shape[0], -1)
        domains[is_level] = top.indices[top.indptr[:-1][is_level]] % self._n_domains
        return domains

    @property
    def is_unknown(self) -> Array:
        """Whether each estimate subtracts one top-coded level from another."""
        none = np.zeros(self._n_domains, bool)
        bounds = 1.0 * np.r_[*(c.at_top_code if c else none for c in self.curves)]
        signed = self.top if self.outer is None else self.outer @ self.top
        return ((signed > 0) @ bounds > 0) & ((signed < 0) @ bounds > 0)

    @property
    def has_many_events(self) -> Array:
        """Whether each estimate is a level with many events, where others have few."""
        none = np.zeros(self._n_domains, bool)
        many = [none if not c or c.scale is None else c.scale == 0 for c in self.curves]
        return (self.domains >= 0) & np.array(many)[self.measures, self.domains]

    @property
    def are_wald(self) -> Array:
        """``is_wald`` of each measure."""
        return np.array(list(map(self.is_wald, range(len(self.curves)))))

    def is_wald(self, measure: int) -> bool:
        """Return whether a measure's estimates have Wald's limits."""
        is_fieller = self.base is not None and self.normal[measure] is not None
        return not (self.curves[measure] or is_fieller)

    def limits(self, rows: Array, n_occasions: int) -> Limits:
        """Return the limits of some estimates of one measure, which are not Wald's."""
        measure = self.measures[rows[0]]
        levels = self.curves[measure] or self.normal[measure]
        assert levels is not None
        if (domains := self.domains[rows]).min() >= 0:
            return Some(levels.limits(n_occasions, False), domains)
        terms = levels.limits(n_occasions, True)
        columns = slice(measure * self._n_domains, (measure + 1) * self._n_domains)
        if self.outer is None or self.base is None:
            return terms.summed(self.top[rows][:, columns])
        used = np.unique(self.outer[rows].indices)
        top, base = (matrix[used][:, columns] for matrix in (self.top, self.base))
        outer = self.outer[rows][:, used]
        if (top + base).multiply(base).count_nonzero():  # Shared terms must cancel.
            return Sum(Ratio(terms, top, base), outer)
        # A relative change is after / |before|, less the sign of before.
        offset = -(outer @ np.sign(base @ terms.values))
        return Sum(Ratio(terms, top + base, base), outer, offset)

    def applied(self, levels: Array) -> Array:
        """Return the estimates that other levels would give."""
        sums = combined(self.top, levels)
        if self.base is None:
            return sums
        with np.errstate(divide="ignore", invalid="ignore"):
            return combined(self.outer, sums / np.abs(self.base @ levels))

    def uses(self, n_domains: int, domain_of: Array | None) -> sparse.csr_array:
        """Return whether each estimate (row) uses each domain (column).

        ``domain_of`` is each level's domain, if the measures do not all share theirs.
        """
        if domain_of is None:
            domain_of = np.arange(self.top.shape[1]) % n_domains
        return sparse.csr_array(self._used @ summing(domain_of, n_domains).T > 0)


# --------------------------------------------------------------------------------------
# The chance that any of many correlated estimates is significant by chance.


_N_DRAWS = 8192
_DRAW_CELLS = 1 << 20
# The largest normal score is studied at these values, and interpolated between them.
_SCORES = np.arange(0.25, 7, 0.25)
# The adjustments that also have limits.
SIMULTANEOUS = ("minp", "bonferroni")
# Single precision halves the time, and its rounding is far below the draws' error.
_FLOAT = np.float32


class MaxTAdjustment:
    """The max-t adjustment of tests whose normal scores have this ``covariance``.

    A p-value p becomes 1 - (1 - p)^m (Sidak), where m is the effective number of
    independent tests at that p, from 1 to their number. ``sides`` is 1 or 2.
    """

    def __init__(self, covariance: Array, sides: int = 2) -> None:
        check_joint(len(covariance), "adjust='minp'", "Use 'holm' or 'bonferroni'.")
        self._sides = sides
        self._count = len(covariance)
        errors = np.sqrt(np.diag(covariance))
        scale = np.divide(1, errors, out=np.zeros(len(errors)), where=errors > 0)
        correlation = covariance * scale
        correlation *= scale[:, None]
        np.fill_diagonal(correlation, 1.0)
        chance = _any_beyond(correlation, sides)
        with np.errstate(divide="ignore"):
            n_tests = np.log1p(-chance.clip(max=1)) / np.log1p(-sides * ndtr(-_SCORES))
        self._worth = n_tests.clip(1, len(errors))

    def adjusted(self, pvalues: Array) -> Array:
        """Return the chance that the family's smallest p-value is at most each."""
        n_tests = np.interp(-ndtri(pvalues / self._sides), _SCORES, self._worth)
        with np.errstate(divide="ignore"):
            adjusted = -np.expm1(n_tests * np.log1p(-pvalues))
        return np.maximum(adjusted, pvalues)  # Rounding can leave it a step below.

    def level(self, alpha: float) -> float:
        """Return the level of each test at which the family has the level alpha."""
        lowest = alpha / self._worth.max() / 4
        return brentq(lambda p: self.adjusted(p) - alpha, lowest, 1, xtol=1e-9 * lowest)


class EitherSide(MaxTAdjustment):
    """One-sided tests, each on a side that is not known, as in equivalence.

    The chance of any error is at most that of two-sided tests with the same tails, and
    at most Bonferroni's bound.
    """

    def adjusted(self, pvalues: Array) -> Array:
        both = super().adjusted(np.minimum(2 * pvalues, 1.0))
        return np.minimum(both, self._count * pvalues)


def _any_beyond(correlation: Array, sides: int) -> Array:
    """Return P(max Z > s) for each s of ``_SCORES``; of max |Z| for two ``sides``.

    Z is normal with this ``correlation``. Plain draws see too few rare events. So each
    draw is also conditioned on one score lying beyond s; the chance is then the sum of
    the single chances, times the mean of one over the number that lie beyond. The two
    estimates are averaged, with the plain one as its own weight.
    """
    count = len(correlation)
    bits = stream(0).bit_generator
    variances, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(variances.clip(0)) @ vectors.T
    outwards = np.abs if sides == 2 else np.positive
    plain, reciprocals = np.zeros((2, len(_SCORES)))
    for run in slices(_N_DRAWS, count, _DRAW_CELLS):
        rows = np.arange(_N_DRAWS)[run]
        raw = bits.random_raw((len(rows), count))
        draws = (ndtri(((raw >> np.uint64(12)) + 0.5) / 2.0**52) @ root).astype(_FLOAT)
        given = rows % count
        along, given_draws = (
            correlation[given].astype(_FLOAT),
            draws[rows - rows[0], given],
        )
        plain += (outwards(draws).max(axis=1)[:, None] > _SCORES).sum(axis=0)
        for k, score in enumerate(_SCORES):
            beyond = -ndtri((rows + 0.5) / _N_DRAWS * ndtr(-score))
            moved = draws + along * (beyond - given_draws).astype(_FLOAT)[:, None]
            numbers = np.count_nonzero(outwards(moved) > score, axis=1).clip(1)
            reciprocals[k] += np.sum(1 / numbers)
    conditioned = sides * count * ndtr(-_SCORES) * reciprocals / _N_DRAWS
    plain /= _N_DRAWS  # It is the better of the two when large.
    return plain**2 + (1 - plain) * conditioned
