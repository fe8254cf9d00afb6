"""What ``Estimates`` holds: a value for each measure, group and time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import combined, sandwiched
from drmperm._utils.checks import check_joint, warn
from drmperm._utils.notes import Note
from drmperm._utils.parallel import in_stages, tracked
from drmperm._utils.typing import Array
from drmperm.design._degrees import Satterthwaite, critical_values, t_values, two_sided
from drmperm.estimates import _wald as wald
from drmperm.estimates._axes import Axes
from drmperm.estimates._composite import WithoutOverlap
from drmperm.estimates._curves import WoodruffCurves
from drmperm.estimates._details import Counts
from drmperm.estimates._draws import Draws
from drmperm.estimates._hypothesis import NO_CHANGE, Hypothesis
from drmperm.estimates._intervals import (
    Recipe,
    agreeing,
    skewed_reach,
    skewed_t_values,
)
from drmperm.estimates._korn_graubard import KornGraubard
from drmperm.estimates._rounding import Rounded, rounding_notes
from drmperm.estimates._simultaneous import EitherSide, MaxTAdjustment
from drmperm.exceptions import InputError, TiesWarning
from drmperm.reporting._adjust import adjusted
from drmperm.reporting._contrast import ContrastResults

# A variance below this share of the terms that it is the difference of is rounding.
_ROUNDING = 1e-13
# The adjustments that also have limits.
SIMULTANEOUS = ("minp", "bonferroni")


@dataclass(frozen=True, eq=False)
class EstimatesData:
    """Estimates, by measure, then group, then time.

    Attributes
    ----------
    values : (n,)
    covariance : (n, n)
    variances : (n, n_domains)
        What each domain brings to each estimate, for its degrees of freedom.
    facts : list
        For the head of the summary.
    skewness : (n,), optional
        That of each estimate whose interval allows for it, and otherwise 0.
    recipe : Recipe, optional
        For the intervals that are not Wald's.
    heaped : (n,), optional
        Whether each rests on a quantile in a heap.
    rounded : list
        The ties at exact quantiles, for a result that they would make misleading.
    counts : Counts, optional
    domain_of : (n_measures * n_groups * n_occasions,), optional
        The domain of each level. Each response has its own; by default there is one.
    simple : (n,), optional
        The variances under simple random sampling of each domain's rows.
    unstandardised : (n_measures * n_domains,), optional
        The levels before they were standardised.
    plain : WithoutOverlap, optional
        If the estimates are composite, the same without the overlap.
    """

    axes: Axes
    values: Array
    covariance: Array
    variances: Array
    degrees: Satterthwaite
    df_design: float
    nobs: int
    response: str
    facts: Sequence[Sequence[str]]
    notes: Sequence[Note]
    skewness: Array | None = None
    recipe: Recipe | None = None
    heaped: Array | None = None
    rounded: Sequence[Rounded] = ()
    counts: Counts | None = None
    domain_of: Array | None = None
    simple: Array | None = None
    unstandardised: Array | None = None
    plain: WithoutOverlap | None = None

    @property
    def names(self) -> list[str]:
        return self.axes.names()

    @cached_property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @cached_property
    def df(self) -> Array:
        return self.degrees.of(self.variances)

    @property
    def gains(self) -> Array:
        """The variances of the plain estimates over those of these composite ones."""
        assert self.plain is not None
        variances = np.where(self.errors > 0, self.errors**2, np.nan)
        return np.diag(self.plain.covariance) / variances

    @property
    def is_known(self) -> Array:
        """Whether each estimate has a value."""
        return ~np.isnan(self.values)

    @property
    def has_error(self) -> Array:
        """Whether each has a standard error too, which takes its replicates."""
        return self.is_known & ~np.isnan(self.errors)

    def _curves(self) -> list[tuple[WoodruffCurves, Array]]:
        return self.recipe.rows() if self.recipe else []

    def _draws(self, curves: WoodruffCurves, row: int) -> Draws:
        assert self.recipe is not None
        return self.recipe.draws(curves, row, len(self.axes.occasions))

    def _is_binomial(self, curves: WoodruffCurves, hypothesis: Hypothesis) -> bool:
        """Return whether Korn and Graubard's limits serve, in place of the draws."""
        is_tolerance = curves.rows is not None and hypothesis.alternative != "two-sided"
        return self.axes.is_level and (curves.form is None or is_tolerance)

    @in_stages()
    def _tails(self, null: Array, hypothesis: Hypothesis) -> Array:
        """Return the p-values for lying above ``null``, and below it: (2, n)."""
        misses = self.values - null
        t = t_values(misses, self.errors)
        if self.skewness is not None:
            t = skewed_t_values(t, self.df, self.skewness)
        binomial = []
        for curves, rows in self._curves():
            if self._is_binomial(curves, hypothesis):
                binomial.append((KornGraubard(curves, self.df[rows]), rows))
            else:
                for i in tracked(rows[self.has_error[rows]], "p-values"):
                    t[i] = self._draws(curves, i).t_value(self.values[i], null[i])
        tail = two_sided(t, self.df) / 2
        tails = np.where([misses > 0, misses < 0], tail, 1 - tail)
        for levels, rows in binomial:
            tails[:, rows] = levels.tails(null[rows])
        return np.where(self.has_error, tails, np.nan)

    @cached_property
    def _memo(self) -> dict[Any, Any]:
        return {}

    def _one_sided(self, hypothesis: Hypothesis) -> Array:
        """Return the p-values for lying above one bound, below the other: (2, n)."""
        found = []
        for side, bound in enumerate(hypothesis.bounds):
            null = bound + np.zeros(len(self.values))
            key = null.tobytes(), hypothesis.alternative == "two-sided"
            if key not in self._memo:
                self._memo[key] = self._tails(null, hypothesis)
            found.append(self._memo[key][side])
        return np.array(found)

    def pvalues_of(self, hypothesis: Hypothesis) -> Array:
        """Return the least alpha at which the limits show the alternative."""
        return hypothesis.pvalue(*self._one_sided(hypothesis))

    @property
    def pvalues(self) -> Array:
        """For each estimate being 0."""
        return self.pvalues_of(NO_CHANGE)

    def limits(self, alpha: float) -> Array:
        """Return the confidence limits, which agree with the p-values: (n, 2)."""
        return self.adjusted_limits(None, alpha)

    def hypothesis_notes(self, hypothesis: Hypothesis) -> list[str]:
        """State a hypothesis other than the default, and say what its limits are."""
        if hypothesis.is_default:
            return []
        axes = self.axes
        subject = axes.phrase(
            axes.subjects[0] if len(axes.subjects) == 1 else "measure"
        )
        gap = "gap in the " * (axes.is_gap and not axes.relative_gap)
        notes = [hypothesis.in_words(f"the {gap}{subject}")]
        if hypothesis.alternative == "equivalence":
            notes.append(
                "Each limit is one-sided. Equivalence is shown when both lie within "
                "the margins."
            )
        if any(c.form and self._is_binomial(c, hypothesis) for c, _ in self._curves()):
            notes.append("A one-sided limit of a percentile is a tolerance limit.")
        return notes

    def no_width_notes(self, limits: Array) -> list[Note]:
        """Warn of intervals of no width, if ties at exact quantiles made them so."""
        curves = self._curves()
        rows = [rows for each, rows in curves if each.form and not each.is_straight]
        has_none = (limits[:, 0] == limits[:, 1])[
            np.concatenate([[], *rows]).astype(int)
        ]
        return rounding_notes(self.rounded, misleads=True) if has_none.any() else []

    @in_stages()
    def bare_limits(self, alpha: float, hypothesis: Hypothesis = NO_CHANGE) -> Array:
        """Return the limits without their slow check against the p-values."""
        tail = hypothesis.tail(alpha)
        critical = critical_values(2 * min(tail, 1 - tail), self.df)
        # With a tail above 1/2, the lower limit is the upper one of the other tail.
        order = slice(None, None, -1 if tail > 0.5 else 1)
        reach = np.column_stack([-critical, critical])
        if self.skewness is not None:
            reach = skewed_reach(critical, self.df, self.skewness)
        limits = self.values[:, None] + reach[:, order] * self.errors[:, None]
        for curves, rows in self._curves():
            if self._is_binomial(curves, hypothesis):
                limits[rows] = KornGraubard(curves, self.df[rows]).limits(tail)
            else:
                for i in tracked(rows[self.has_error[rows]], "limits"):
                    limits[i] = self._draws(curves, i).limits(critical[i])[order]
        limits = np.where(hypothesis.sides, limits, [-np.inf, np.inf])
        return np.where(self.has_error[:, None], limits, np.nan)

    @in_stages()
    def _family(self, hypothesis: Hypothesis) -> MaxTAdjustment:
        if (key := hypothesis.alternative) not in self._memo:
            known = np.ix_(self.has_error, self.has_error)
            kind = EitherSide if key == "equivalence" else MaxTAdjustment
            self._memo[key] = kind(self.covariance[known], sum(hypothesis.sides))
        return self._memo[key]

    def _adjusted(
        self, pvalues: Array, adjust: str, alpha: float, hypothesis: Hypothesis
    ) -> Array:
        if str(adjust) != "minp":
            return adjusted(pvalues, adjust, alpha, ["minp"])
        if not self.has_error.any():
            return pvalues
        return self._family(hypothesis).adjusted(pvalues)

    def adjusted_pvalues(
        self, adjust: str, alpha: float, hypothesis: Hypothesis = NO_CHANGE
    ) -> Array:
        """Return the p-values, adjusted for all the estimates that have a value."""
        return self._adjusted(self.pvalues_of(hypothesis), adjust, alpha, hypothesis)

    def adjusted_limits(
        self, adjust: str | None, alpha: float, hypothesis: Hypothesis = NO_CHANGE
    ) -> Array:
        """Return limits that hold together, if that adjustment has any."""
        is_two_sided = hypothesis.alternative == "two-sided"
        pvalues = self._one_sided(hypothesis) * (alpha / hypothesis.tail(alpha))
        pvalues, each = pvalues.clip(max=1), alpha
        if isinstance(adjust, str) and adjust in SIMULTANEOUS and self.has_error.any():
            each = alpha / self.has_error.sum()
            if adjust == "minp":
                each = self._family(hypothesis).level(alpha)
            pvalues = np.array(
                [self._adjusted(side, adjust, alpha, hypothesis) for side in pvalues]
            )
        limits = self.bare_limits(each, hypothesis)
        if is_two_sided:
            limits[:, 0] = np.minimum(limits[:, 0], self.values)
            limits[:, 1] = np.maximum(limits[:, 1], self.values)
        rejected = (pvalues <= alpha) & np.array(hypothesis.sides)[:, None]
        return agreeing(limits, hypothesis.bounds, rejected)

    def _restricted(self, matrix: Array) -> Self:
        if (used := matrix.any(axis=0) & ~self.has_error).any():
            raise InputError(
                f"The restriction uses {self.names[used.argmax()]}, which is missing "
                "or has no error. Leave it out, or merge its group with another."
            )
        if self.heaped is not None and matrix[:, self.heaped].any():
            name = self.names[np.argmax(self.heaped & matrix.any(axis=0))]
            warn(
                TiesWarning(
                    f"Many rows are tied at the quantile behind {name}, so a Wald test "
                    "can mislead. Use the p-values of change(). For rounded values, "
                    "Quantile and QuantileRatio take width=."
                )
            )
        return replace(self, recipe=None).mapped(matrix)

    def t_test(self, r_matrix: Any, use_t: bool) -> ContrastResults:
        """Test each restriction on its own."""
        matrix, values = wald.read_restriction(r_matrix, self.names)
        found = self._restricted(matrix)
        df = np.where(use_t, found.df, np.inf)
        return wald.t_test(found.values, found.values - values, found.errors, df)

    def wald_test(
        self, r_matrix: Any, use_f: bool | None, added: sparse.csr_array | None = None
    ) -> ContrastResults:
        """Test the restrictions jointly.

        ``added`` : (n, n_added) are the parts of further, independent rows in the
        estimates.
        """
        matrix, values = wald.read_restriction(r_matrix, self.names)
        check_joint(len(matrix), "This test", "Test fewer at once.")
        wald.check_independent(matrix)
        found = self._restricted(matrix)
        df = found.degrees.joint(found.variances)
        parts = np.empty((len(matrix), 0)) if added is None else matrix @ added
        misses = found.values - values + parts.sum(axis=1)
        return wald.wald_test(misses, found.covariance + parts @ parts.T, df, use_f)

    @in_stages()
    def mapped(self, jacobian: Any, values: Array | None = None, **axes: Any) -> Self:
        """Return functions of these estimates; linear ones, unless given ``values``."""
        jacobian = sparse.csr_array(jacobian, copy=True)
        jacobian.eliminate_zeros()  # They would spread a missing value.
        squares = jacobian.multiply(jacobian)
        covariance = sandwiched(jacobian, self.covariance)
        exact = np.diag(covariance) <= _ROUNDING * (squares @ self.errors**2)
        covariance[exact] *= 0.0
        covariance[:, exact] *= 0.0
        plain = self.plain and replace(
            self.plain, covariance=sandwiched(jacobian, self.plain.covariance)
        )
        return replace(
            self,
            axes=replace(self.axes, **axes),
            values=combined(jacobian, self.values) if values is None else values,
            covariance=covariance,
            variances=squares @ self.variances,
            skewness=None,
            plain=plain,
            simple=None if self.simple is None else squares @ self.simple,
            recipe=self.recipe and self.recipe.then(jacobian),
            heaped=None if self.heaped is None else squares @ self.heaped > 0,
        )
