"""What ``Estimates`` holds: a value for each measure, group and time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import combined, sandwiched
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.design._degrees import Satterthwaite, critical_values
from drmperm.estimates._axes import Axes
from drmperm.estimates._composite import WithoutOverlap
from drmperm.estimates._details import Counts
from drmperm.estimates._hypothesis import NO_CHANGE, Hypothesis
from drmperm.estimates._intervals import (
    Method,
    Recipe,
    Recovered,
    Wald,
    agreeing,
)
from drmperm.estimates._korn_graubard import KornGraubard
from drmperm.estimates._mover import Limits, Normal, correlation_of
from drmperm.estimates._simultaneous import EitherSide, MaxTAdjustment
from drmperm.reporting._adjust import adjusted
from drmperm.reporting._format import some

# A variance below this share of the terms that it is the difference of is rounding.
_ROUNDING = 1e-13
# The adjustments that also have limits.
SIMULTANEOUS = ("minp", "bonferroni")
# A thinned quantile function has the limits at these levels, and the tolerance limits.
_USUAL_ALPHAS = (0.001, 0.01, 0.05, 0.1, 0.2, 0.5)
_USUAL_TAILS = (0.01, 0.025, 0.05, 0.1, 0.25)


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
    recipe : Recipe
        For the intervals that are not Wald's.
    heaped : (n,)
        Whether each rests on an exact quantile in a heap.
    widths : (n, 2)
        Those of its highest and its lowest quantile. NaN if it has none, or if it joins
        groups whose widths differ.
    counts : Counts
    simple : (n,)
        The variances under simple random sampling of each domain's rows.
    skewness : (n,), optional
        That of each estimate whose interval allows for it, and otherwise 0.
    domain_of : (n_measures * n_groups * n_occasions,), optional
        The domain of each level. Each response has its own; by default there is one.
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
    recipe: Recipe
    heaped: Array
    widths: Array
    counts: Counts
    simple: Array
    skewness: Array | None = None
    domain_of: Array | None = None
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

    def limits_of(self, rows: Array) -> Limits:
        """Return the limits of some estimates of one measure, as terms for MOVER."""
        if not self.recipe.is_wald(self.recipe.measures[rows[0]]):
            return self.recipe.limits(rows, len(self.axes.occasions))
        return Normal(
            self.values[rows],
            self.errors[rows],
            correlation_of(self.covariance[np.ix_(rows, rows)]),
        )

    def methods(self, hypothesis: Hypothesis) -> list[tuple[Array, Method]]:
        """Return each way to find limits, with the places of its estimates."""
        is_one_sided = hypothesis.alternative != "two-sided"
        if (key := ("methods", is_one_sided)) in self._memo:
            return self._memo[key]
        recipe, df = self.recipe, self.df
        is_wald = recipe.are_wald[recipe.measures] | recipe.has_many_events
        rows = np.flatnonzero(self.has_error & is_wald)
        skewness = np.zeros(len(df)) if self.skewness is None else self.skewness
        found: list[tuple[Array, Method]] = [
            (rows, Wald(self.values[rows], self.errors[rows], df[rows], skewness[rows]))
        ]
        kinds = np.where(
            self.has_error & ~is_wald, 2 * recipe.measures + (recipe.domains >= 0), -1
        )
        for kind in np.unique(kinds[kinds >= 0]).tolist():
            rows, (measure, is_level) = np.flatnonzero(kinds == kind), divmod(kind, 2)
            curves = recipe.curves[measure]
            has_rows = is_level and curves and curves.rows is not None
            if has_rows and curves and (is_one_sided or not curves.form):
                found.append(
                    (rows, KornGraubard(curves, recipe.domains[rows], df[rows]))
                )
            else:
                found.append(
                    (rows, Recovered(self.limits_of(rows), df[rows], is_level))
                )
        self._memo[key] = found
        return found

    def _tails(self, null: Array, hypothesis: Hypothesis) -> Array:
        """Return the p-values for lying above ``null``, and below it: (2, n)."""
        tails = np.full((2, len(null)), np.nan)
        for rows, method in self.methods(hypothesis):
            tails[:, rows] = method.tails(null[rows])
        return tails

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
        """State a hypothesis other than the default."""
        if hypothesis.is_default:
            return []
        axes = self.axes
        subject = axes.phrase(
            axes.subjects[0] if len(axes.subjects) == 1 else "measure"
        )
        gap = "gap in the " * (axes.is_gap and not axes.relative_gap)
        return [hypothesis.in_words(f"the {gap}{subject}")]

    def no_width_notes(self, limits: Array) -> list[Note]:
        """Say why some estimates have no limits."""
        if not (lacks := self.has_error & np.isnan(limits[:, 0])).any():
            return []
        return [
            no_width_note(
                some(compress(self.names, lacks)), bool(self.heaped[lacks].any())
            )
        ]

    def bare_limits(self, alpha: float, hypothesis: Hypothesis = NO_CHANGE) -> Array:
        """Return the limits without their slow check against the p-values."""
        limits = np.full((len(self.values), 2), np.nan)
        for rows, method in self.methods(hypothesis):
            limits[rows] = method.limits(hypothesis.tail(alpha))
        is_missing = np.isnan(limits).any(axis=1)
        limits = np.where(hypothesis.sides, limits, [-np.inf, np.inf])
        limits[is_missing | (limits[:, 0] == limits[:, 1])] = np.nan
        return limits

    def thinned(self) -> Self:
        """Return levels that keep only a few dozen points of each quantile function.

        Those at which the usual limits are read are among them.
        """
        n_domains = len(self.values) // len(self.recipe.curves)
        domains = np.arange(n_domains)
        every = []
        for curves, df in zip(
            self.recipe.curves, self.df.reshape(-1, n_domains), strict=True
        ):
            if curves and (table := curves.table) and not table.is_thin:
                df = np.nan_to_num(df, nan=1.0, posinf=np.inf)
                t = np.array([critical_values(alpha, df) for alpha in _USUAL_ALPHAS])
                needed = table.level + table.error * np.tile(
                    np.r_[-t, t], len(table.level) // n_domains
                )
                if curves.rows is not None:
                    tails = np.array(_USUAL_TAILS)[:, None]
                    shares = KornGraubard(curves, domains, df).critical_shares(
                        table, tails
                    )
                    needed = np.vstack([needed, *shares])
                curves = replace(curves, table=table.thinned(needed.T))
            every.append(curves)
        return replace(self, recipe=replace(self.recipe, curves=every))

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
            each = alpha / max(int(np.sum(~np.isnan(pvalues[0]))), 1)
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

    def mapped(
        self,
        jacobian: Any,
        values: Array | None = None,
        recipe: Recipe | None = None,
        **axes: Any,
    ) -> Self:
        """Return linear functions of these estimates, or others by their ``recipe``."""
        jacobian = sparse.csr_array(jacobian, copy=True)
        jacobian.eliminate_zeros()  # They would spread a missing value.
        squares = jacobian.multiply(jacobian)
        covariance = sandwiched(jacobian, self.covariance)
        exact = np.diag(covariance) <= _ROUNDING * (squares @ self.errors**2)
        covariance[exact] *= 0.0
        covariance[:, exact] *= 0.0
        if values is None:
            values, recipe = combined(jacobian, self.values), self.recipe.then(jacobian)
        assert recipe is not None
        if (is_unknown := recipe.is_unknown).any():
            values = np.where(is_unknown, np.nan, values)
            covariance[is_unknown] = covariance[:, is_unknown] = np.nan
        plain = self.plain and replace(
            self.plain, covariance=sandwiched(jacobian, self.plain.covariance)
        )
        return replace(
            self,
            axes=replace(self.axes, **axes),
            values=values,
            covariance=covariance,
            variances=squares @ self.variances,
            skewness=None,
            plain=plain,
            simple=squares @ self.simple,
            recipe=recipe,
            heaped=squares @ self.heaped > 0,
            widths=_common(self.widths, jacobian),
        )


def no_width_note(what: str, is_heaped: bool) -> Note:
    """Say why an estimate that the rows pin to one value has no interval or test."""
    return Note(
        f"There is no interval or p-value for {what}: the rows that decide it have one "
        "value, which does not show that it is certain."
        + " For the share at that value, use ShareBelow."
        * is_heaped
    )


def _common(values: Array, uses: sparse.csr_array) -> Array:
    """Return, for each row of ``uses``, the one value of its columns; or else NaN."""
    terms = sparse.coo_array(uses)
    found = np.full((uses.shape[0], values.shape[1]), np.nan)
    found[terms.row] = values[terms.col]
    found[terms.row[(found[terms.row] != values[terms.col]).any(axis=1)]] = np.nan
    return found
