"""What ``Estimates`` holds: a value for each measure, group and time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import combined
from drmperm._utils.checks import warn
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.design._degrees import Satterthwaite, critical_values, t_values, two_sided
from drmperm.estimates import _wald as wald
from drmperm.estimates._axes import Axes
from drmperm.estimates._composite import WithoutOverlap
from drmperm.estimates._curves import WoodruffCurves
from drmperm.estimates._details import Counts
from drmperm.estimates._intervals import (
    Recipe,
    agreeing,
    korn_graubard,
    skewed_reach,
    skewed_t_values,
)
from drmperm.estimates._rounding import Rounded, rounding_notes
from drmperm.estimates._simultaneous import MaxTAdjustment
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

    @cached_property
    def pvalues(self) -> Array:
        """For each estimate being 0: the least alpha whose limits leave that out."""
        t = t_values(self.values, self.errors)
        if self.skewness is not None:
            t = skewed_t_values(t, self.df, self.skewness)
        for curves, rows in self._curves():
            if self.axes.is_level and curves.form is None:  # One event rules out 0.
                t[rows] = np.where(self.values[rows] > 0, np.inf, 0.0)
            elif self.recipe:
                rows = rows[self.has_error[rows]]
                t[rows] = [
                    self.recipe.draws(curves, i).t_value(self.values[i]) for i in rows
                ]
        return np.where(self.has_error, two_sided(t, self.df), np.nan)

    def limits(self, alpha: float) -> Array:
        """Return the confidence limits, which agree with the p-values: (n, 2)."""
        return agreeing(self.bare_limits(alpha), self.values, self.pvalues <= alpha)

    def no_width_notes(self, limits: Array) -> list[Note]:
        """Warn of intervals of no width, if ties at exact quantiles made them so."""
        curves = self._curves()
        rows = [rows for each, rows in curves if each.form and not each.is_straight]
        has_none = (limits[:, 0] == limits[:, 1])[
            np.concatenate([[], *rows]).astype(int)
        ]
        return rounding_notes(self.rounded, misleads=True) if has_none.any() else []

    def bare_limits(self, alpha: float) -> Array:
        """Return the limits without their slow check against the p-values."""
        critical = critical_values(alpha, self.df)
        reach = np.column_stack([-critical, critical])
        if self.skewness is not None:
            reach = skewed_reach(critical, self.df, self.skewness)
        limits = self.values[:, None] + reach * self.errors[:, None]
        for curves, rows in self._curves():
            if self.axes.is_level and curves.form is None:
                df = self.df[rows]
                limits[rows] = korn_graubard(curves.shares, curves.sizes, df, alpha)
            elif self.recipe:
                for i in rows[self.has_error[rows]]:
                    limits[i] = self.recipe.draws(curves, i).limits(critical[i])
        return np.where(self.has_error[:, None], limits, np.nan)

    @cached_property
    def _family(self) -> MaxTAdjustment:
        return MaxTAdjustment(self.covariance[np.ix_(self.has_error, self.has_error)])

    def adjusted_pvalues(self, adjust: str, alpha: float) -> Array:
        """Return the p-values, adjusted for all the estimates that have a value."""
        if str(adjust) == "minp" and not self.has_error.any():
            return self.pvalues
        if str(adjust) == "minp":
            return self._family.adjusted(self.pvalues)
        return adjusted(self.pvalues, adjust, alpha, ["minp"])

    def adjusted_limits(self, adjust: str | None, alpha: float) -> Array:
        """Return limits that hold together, if that adjustment has any."""
        if (
            not isinstance(adjust, str)
            or adjust not in SIMULTANEOUS
            or not self.has_error.any()
        ):
            return self.limits(alpha)
        each = alpha / self.has_error.sum()
        limits = self.limits(self._family.level(alpha) if adjust == "minp" else each)
        return agreeing(
            limits, self.values, self.adjusted_pvalues(adjust, alpha) <= alpha
        )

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
                    "can mislead. Give the quantile a width=, or use the p-values of "
                    "change()."
                )
            )
        return replace(self, recipe=None).mapped(matrix)

    def t_test(self, r_matrix: Any, use_t: bool) -> ContrastResults:
        """Test each restriction on its own."""
        matrix, values = wald.read_restriction(r_matrix, self.names)
        found = self._restricted(matrix)
        df = np.where(use_t, found.df, np.inf)
        return wald.t_test(found.values, found.values - values, found.errors, df)

    def wald_test(self, r_matrix: Any, use_f: bool | None) -> ContrastResults:
        """Test the restrictions jointly."""
        matrix, values = wald.read_restriction(r_matrix, self.names)
        wald.check_independent(matrix)
        found = self._restricted(matrix)
        df = found.degrees.joint(found.variances)
        return wald.wald_test(found.values - values, found.covariance, df, use_f)

    def mapped(self, jacobian: Any, values: Array | None = None, **axes: Any) -> Self:
        """Return functions of these estimates; linear ones, unless given ``values``."""
        jacobian = sparse.csr_array(jacobian, copy=True)
        jacobian.eliminate_zeros()  # They would spread a missing value.
        squares = jacobian.multiply(jacobian)
        covariance = jacobian @ (jacobian @ self.covariance).T
        exact = np.diag(covariance) <= _ROUNDING * (squares @ self.errors**2)
        covariance[exact] *= 0.0
        covariance[:, exact] *= 0.0
        plain = self.plain and replace(
            self.plain, covariance=jacobian @ (jacobian @ self.plain.covariance).T
        )
        return replace(
            self,
            axes=replace(self.axes, **axes),
            values=combined(jacobian, self.values) if values is None else values,
            covariance=(covariance + covariance.T) / 2,
            variances=squares @ self.variances,
            skewness=None,
            plain=plain,
            simple=None if self.simple is None else squares @ self.simple,
            recipe=self.recipe and self.recipe.then(jacobian),
            heaped=None if self.heaped is None else squares @ self.heaped > 0,
        )
