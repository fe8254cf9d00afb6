"""``Estimates``, and the statsmodels members that it shares with a fit's results."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from drmperm._utils.arrays import combined, sandwiched
from drmperm._utils.checks import check_choice, check_count, check_flag, check_level
from drmperm._utils.notes import Note, give_warnings
from drmperm._utils.saving import Saveable
from drmperm._utils.typing import Array, Label
from drmperm.data._labels import show
from drmperm.data._saving import SavedFields
from drmperm.design._degrees import Satterthwaite, critical_values, t_values
from drmperm.estimates import _changes, _summary
from drmperm.estimates import _restrictions as restrictions
from drmperm.estimates._axes import Axes
from drmperm.estimates._composite import WithoutOverlap
from drmperm.estimates._contrast import read_changes
from drmperm.estimates._counts import Counts
from drmperm.estimates._hypothesis import (
    NO_CHANGE,
    Hypothesis,
    of_limits,
    read_hypothesis,
)
from drmperm.estimates._intervals import (
    SIMULTANEOUS,
    EitherSide,
    MaxTAdjustment,
    Method,
    Recipe,
    Recovered,
    Wald,
    agreeing,
)
from drmperm.estimates._mover import Limits, Normal, correlation_of
from drmperm.estimates._restrictions import ACROSS, joint_tests
from drmperm.estimates._summary import skewness_notes
from drmperm.estimates._table import COLUMNS, Style, paper_table
from drmperm.estimates._woodruff import KornGraubard
from drmperm.exceptions import InputError, InputTypeError
from drmperm.reporting._adjust import adjusted
from drmperm.reporting._contrast import ContrastResults
from drmperm.reporting._format import some
from drmperm.reporting._summary import ShownAsTable, Summary

# --------------------------------------------------------------------------------------
# The members that statsmodels' results have, for a fit and for estimates alike.


class ParameterResults(Saveable):
    """Results with named estimates and their covariance."""

    if TYPE_CHECKING:  # Each subclass has these, as fields or as properties.
        _names: Any
        _values: Any
        _errors: Any
        _covariance: Any
        _pvalues: Any
        _df_design: Any
        _nobs: Any

    @abstractmethod
    def _limits(self, alpha: float) -> Array: ...

    @abstractmethod
    def _t_test(self, r_matrix: Any, use_t: bool) -> ContrastResults: ...

    @abstractmethod
    def _wald_test(self, r_matrix: Any, use_f: bool | None) -> ContrastResults: ...

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._names, copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._values)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of ``params``."""
        return self._series(self._errors)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._series(t_values(self._values, self._errors))

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values for each estimate being 0."""
        return self._series(self._pvalues)

    @property
    def df_resid(self) -> float:
        """The clusters less the strata; infinite for the non-robust covariance.

        Each interval and test has its own, by Satterthwaite's rule.
        """
        return float(self._df_design)

    @property
    def use_t(self) -> bool:
        """Whether intervals and tests use the t distribution."""
        return bool(np.isfinite(self.df_resid))

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._nobs

    def cov_params(self) -> pd.DataFrame:
        """Return the joint covariance.

        Returns
        -------
        DataFrame
        """
        names = self._names
        return pd.DataFrame(self._covariance, names, names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1.
        """
        limits = self._limits(check_level(alpha))
        return pd.DataFrame(limits, self._names)

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> ContrastResults:
        """Test linear restrictions, one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: equations such as ``"mean[2020] = mean[2021]"``, a
            matrix R for R params = 0, or a pair (R, q) for R params = q.
        use_t : bool, optional
            False refers it to the normal distribution. Otherwise each restriction has
            its own degrees of freedom, which are infinite for the non-robust
            covariance.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        use_t = use_t is None or check_flag(use_t, "use_t")
        return self._t_test(r_matrix, use_t)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear restrictions jointly, by the adjusted Wald test.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for ``t_test``.
        use_f : bool, optional
            False gives the plain chi-square test, which needs many clusters.
        scalar : bool
            Accepted as in statsmodels. The statistic is always a scalar.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        use_f = None if use_f is None else check_flag(use_f, "use_f")
        return self._wald_test(r_matrix, use_f)

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear restrictions jointly, by ``wald_test`` with the F distribution.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for ``t_test``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._wald_test(r_matrix, True)


# --------------------------------------------------------------------------------------
# The results of ``estimate``, with their limits, p-values and contrasts.


# A variance below this share of the terms that it is the difference of is rounding.
_ROUNDING = 1e-13
# A thinned quantile function has the limits at these levels, and the tolerance limits.
_USUAL_ALPHAS = (0.001, 0.01, 0.05, 0.1, 0.2, 0.5)
_USUAL_TAILS = (0.01, 0.025, 0.05, 0.1, 0.25)


def no_width_note(what: str, is_heaped: bool) -> Note:
    """Say why an estimate that the rows pin to one value has no interval or test."""
    return Note(
        f"There is no interval or p-value for {what}: the rows that decide it have one "
        "value, which does not show that it is certain."
        + (" For the share at that value, use ShareBelow." if is_heaped else "")
    )


def _common(values: Array, uses: sparse.csr_array) -> Array:
    """Return, for each row of ``uses``, the row of ``values`` that its terms share.

    ``uses`` is (n_new, n) and ``values`` (n, k). Where the terms differ, return NaN.
    """
    terms = sparse.coo_array(uses)
    common = np.full((uses.shape[0], values.shape[1]), np.nan)
    common[terms.row] = values[terms.col]
    common[terms.row[(common[terms.row] != values[terms.col]).any(axis=1)]] = np.nan
    return common


@dataclass(eq=False, repr=False)
class Estimates(ShownAsTable, SavedFields, ParameterResults):
    """A value for each measure, group and occasion, with their joint covariance.

    ``estimate`` and ``DensityRatioResults.estimate`` return them. ``change``,
    ``trend`` and ``between`` return them again, so those chain. ``params`` run by
    measure, then group, then occasion.

    ``conf_int``, ``pvalues`` and ``t_test`` always agree. For quantiles, poverty rates
    and shares they need no density, so they do not follow from ``bse`` and ``tvalues``.
    An estimate whose interval would have no width has neither limits nor a p-value.

    Examples
    --------
    >>> import drmperm as dp
    >>> panel = dp.Panel.from_frame(dp.datasets.load_lumber(), "mor", "year", "mill")
    >>> dp.estimate(panel, "mean").change().params.round(2).to_dict()
    {'mean[2024 - 2023]': -2.86}
    """

    _kind = "Estimates"
    # The n estimates run by measure, then group, then time. A domain is one group on
    # one occasion, for one response.
    _axes: Axes
    _values: Array  # (n,)
    _covariance: Array  # (n, n)
    _variances: Array  # (n, n_domains): each domain's part, for the degrees of freedom
    _degrees: Satterthwaite
    _df_design: float
    _nobs: int
    _response: str
    _facts: Sequence[Sequence[str]]  # for the head of the summary
    _notes: Sequence[Note]
    _recipe: Recipe  # for the intervals that are not Wald's
    _heaped: Array  # (n,): whether each rests on an exact quantile in a heap
    # (n, 2): the widths of the highest and the lowest quantile. They are NaN if there
    # is none, or if the estimate joins groups whose widths differ.
    _widths: Array
    _counts: Counts
    _simple: Array  # (n,): the variances under simple random sampling of the rows
    _skewness: Array | None = None  # (n,): 0 unless the interval allows for it
    _domain_of: Array | None = None  # each level's domain, among all responses'
    _unstandardised: Array | None = None  # the levels before they were standardised
    _plain: WithoutOverlap | None = None  # the plain estimates behind composite ones

    def _t_test(self, r_matrix: Any, use_t: bool) -> ContrastResults:
        return restrictions.t_test(self, r_matrix, use_t)

    def _wald_test(self, r_matrix: Any, use_f: bool | None) -> ContrastResults:
        return restrictions.wald_test(self, r_matrix, use_f)

    def _derived(self, found: "Estimates") -> "Estimates":
        """Return ``found``, and give the warnings that deriving it has added."""
        give_warnings(found._notes[len(self._notes) :])
        return found

    @property
    def df(self) -> pd.Series:
        """Each estimate's own degrees of freedom, which its interval and test use."""
        return self._series(self._df)

    @property
    def model(self) -> SimpleNamespace:
        """The names, where statsmodels' ``summary_col`` looks for them."""
        names = self._names
        data = SimpleNamespace(param_names=names)
        return SimpleNamespace(endog_names=self._response, exog_names=names, data=data)

    @property
    def default_model_infos(self) -> dict[str, Callable[[Any], str]] | None:
        """A last row for ``summary_col``, unless stars follow from the errors."""
        if not skewness_notes(self):
            return None
        return {"Stars, if any, follow from": lambda _: "intervals, not errors"}

    def change(
        self,
        occasions: Any = None,
        *,
        before: Any = None,
        after: Any = None,
        lag: int | None = None,
        relative: bool = False,
    ) -> "Estimates":
        """Estimate after minus before.

        Parameters
        ----------
        occasions : tuple, list or str, optional
            A pair (before, after), a list of pairs, ``"consecutive"``,
            ``"baseline"`` (the first) or ``"all"``. By default, the last two.
        before, after : list, optional
            In place of ``occasions``, two periods whose averages are compared.
        lag : int, optional
            In place of ``occasions``, each against the one so many steps of the
            calendar before, also across a gap. A step is the spacing of the occasions:
            a week for weekly data, two years for biennial ones. Numbers follow the
            calendar if they start at 50 or more, as years and Stata's months do, or if
            the column is named for days, weeks, months, quarters or years. For other
            numbers, for dates that keep to no grid, and for ``lag=1`` when no two
            occasions are one step apart, a lag counts occasions. If those are uneven, a
            lag above 1 is an error.
        relative : bool
            Whether to divide by the size of the value before: 0.05 is a rise of 5%.

        Returns
        -------
        Estimates
        """
        relative = check_flag(relative, "relative")
        known = _changes.occasions_of(self, "change")
        changes = read_changes(known, occasions, before, after, lag, relative)
        return self._derived(_changes.contrasted(self, changes))

    def trend(self) -> "Estimates":
        """Estimate the least-squares slope over all occasions.

        It is per unit of a numeric time, per day for durations, and per year for
        dates, periods and labels such as ``"2019-01"``, ``"2019Q3"`` or (year,
        quarter). Otherwise it is per step.

        Returns
        -------
        Estimates
        """
        return self._derived(_changes.trend(self))

    def between(
        self, a: Label, b: Label, *, relative: bool = False, key: Label = None
    ) -> "Estimates":
        """Estimate group b minus group a.

        Parameters
        ----------
        a, b : label
            Two of the groups of ``by=``, or two labels of ``key``.
        relative : bool
            Whether to divide by the size of a's value: -0.2 is 20% below it.
        key : label, optional
            One of several columns of ``by=``. The gap is then taken within each group
            of the others: after ``by=["region", "sex"]``, ``key="sex"`` gives the gap
            between the sexes in each region.

        Returns
        -------
        Estimates
        """
        relative = check_flag(relative, "relative")
        return self._derived(_changes.between(self, a, b, relative, key))

    def joint_test(self, across: str | None = None) -> pd.DataFrame:
        """Test all the values of each measure at once, by the adjusted Wald test.

        For ``Shares``, ``change().joint_test()`` asks whether the distribution changed,
        and ``joint_test("group")`` whether it differs between the groups. Shares add up
        to 1, so the last is left out, as is any category without rows. One row is added
        to each of the others, so that a rare one keeps some variance.

        Parameters
        ----------
        across : {"time", "group"}, optional
            Test that the values are the same at all times, or in all groups. By
            default, that each change, trend or gap is 0 for all values.

        Returns
        -------
        DataFrame
            A row for each measure, and for each group and time that is not compared.
            Columns ``statistic``, which is F, ``df_num``, ``df_denom`` and ``pvalue``.
        """
        across = None if across is None else check_choice(across, "across", ACROSS)
        return joint_tests(self, across)

    def rotation_bias(self) -> pd.DataFrame:
        """Test the assumption of composite estimates.

        They are biased if the clusters that enter or leave differ from those that
        stay. This is a chi-square score test of that, over all occasions.

        Returns
        -------
        DataFrame
            Columns ``measure``; ``group``, with ``by=``; ``statistic``, ``df`` and
            ``pvalue``. Without overlap or turnover there is no test, and NaN.
        """
        return _summary.bias_frame(self)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        adjust: str | None = None,
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        adjust : {"minp", "bonferroni"}, optional
            For limits that all hold together with that confidence.
        alternative : {"two-sided", "less", "greater", "equivalence"}
            ``"less"`` gives (-inf, upper), ``"greater"`` (lower, inf), and
            ``"equivalence"`` both of those limits, so the level 1 - 2 alpha. One side
            of a quantile is a tolerance limit: ``conf_int(0.25,
            alternative="greater")`` of ``Quantile(0.05)`` is the 95/75 one.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1.
        """
        alpha = check_level(alpha)
        if adjust is not None and str(adjust) not in SIMULTANEOUS:
            self._adjusted_pvalues(adjust, alpha)  # It refuses an unknown name.
            raise InputError(
                f"{adjust!r} adjusts only p-values, and has no intervals. For "
                "simultaneous ones, use adjust='minp' or 'bonferroni'."
            )
        limits = self._adjusted_limits(adjust, alpha, of_limits(alternative))
        return pd.DataFrame(limits, self._names)

    def summary_frame(
        self,
        alpha: float = 0.05,
        *,
        adjust: str | None = None,
        details: bool = False,
        value: Any = 0,
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        """Return a row for each estimate.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        adjust : str, optional
            ``"minp"`` controls the family-wise error by the joint distribution of the
            estimates. The methods of statsmodels' ``multipletests`` work too. With
            ``"minp"`` or ``"bonferroni"``, the limits are simultaneous.
        details : bool
            Whether to add the rows and the clusters that each estimate uses, its
            degrees of freedom, and its design effect: its variance over that from
            independent simple random samples of as many rows, with replacement.
        value : float, array_like, Series or dict
            What the estimates are under the null hypothesis: one number, or one for
            each, matched to ``params`` by label if it has labels. For equivalence it
            is a pair of those, (low, high).
        alternative : {"two-sided", "less", "greater", "equivalence"}
            ``"less"`` is that the truth is below ``value``, and ``"equivalence"`` that
            it lies within the pair. The limits are those of ``conf_int``.

        Returns
        -------
        DataFrame
            Columns ``measure``; ``group``, with ``by=``; ``gap``, after ``key=``;
            ``occasion``, or ``before`` and ``after``, or neither for a trend;
            ``estimate``, ``std_err``, ``ci_lower``, ``ci_upper`` and ``pvalue``; with
            ``adjust``, ``pvalue_adj``;
            with ``details``, ``nobs``, ``clusters``, ``df`` and ``deff``; for quantiles
            also ``width``, and for composite estimates ``gain``, the plain estimate's
            variance over theirs.
        """
        details = check_flag(details, "details")
        asked = read_hypothesis(value, alternative, self._names)
        return _summary.frame(self, check_level(alpha), adjust, details, asked)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        adjust: str | None = None,
        details: bool = False,
        value: Any = 0,
        alternative: str = "two-sided",
    ) -> Summary:
        """Summarise the design and the estimates.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        adjust : str, optional
            As for ``summary_frame``.
        details : bool
            Likewise.
        value : float, array_like, Series or dict
            Likewise. Levels get p-values once it, or ``alternative``, is not the
            default.
        alternative : {"two-sided", "less", "greater", "equivalence"}
            Likewise.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html``, ``as_latex`` or ``as_csv``.
        """
        details = check_flag(details, "details")
        asked = read_hypothesis(value, alternative, self._names)
        return _summary.summarise(self, check_level(alpha), adjust, details, asked)

    def summary_table(
        self,
        columns: str = "time",
        *,
        intervals: bool | None = None,
        stars: bool = False,
        changes: bool = False,
        alpha: float = 0.05,
        adjust: str | None = None,
        title: str | None = None,
        labels: Mapping[Any, str] | None = None,
        digits: int | None = None,
        notes: bool = True,
    ) -> Summary:
        """Set the estimates side by side, as in the table of a paper.

        Parameters
        ----------
        columns : {"time", "group", "measure"}
            What the columns are. The other two make the rows. With ``"measure"``,
            several regressions get a column each, under their keys in a dict or as
            (1), (2), (3), and their terms make the rows.
        intervals : bool, optional
            Whether intervals stand under the estimates, in place of standard errors.
            By default they do only if a quantile lies in a heap of tied values.
        stars : bool
            Whether to mark p-values of at most 0.1, 0.05 and 0.01, for a difference
            from 0.
        changes : bool
            Whether the changes between consecutive occasions follow the levels. Only
            they then get stars.
        alpha : float
            One minus the confidence level of the intervals.
        adjust : str, optional
            As for ``summary_frame``. The stars then follow the adjusted p-values.
        title : str, optional
            In place of the table's own.
        labels : dict, optional
            New names for rows and columns, by the text that the table shows. Keys that
            it lacks are passed over, so that one dict can serve many tables.
        digits : int, optional
            The decimals. By default, enough for two digits of a standard error. An
            error, a limit or a starred value never rounds to 0.
        notes : bool
            Whether the notes follow the table.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html``, ``as_latex`` or ``as_csv``.
        """
        columns = check_choice(columns, "columns", COLUMNS)
        if intervals is None:
            intervals = bool(self._heaped.any())
        flags = check_flag(intervals, "intervals"), check_flag(stars, "stars")
        parts = [self]
        if check_flag(changes, "changes"):
            parts.append(self.change("consecutive"))
        if not isinstance(labels, Mapping | None):
            raise InputTypeError(
                f"labels must be a dict from old names to new ones, not {labels!r:.40}."
            )
        style = Style(
            *flags,
            check_level(alpha),
            adjust,
            None if title is None else str(title),
            {show(old): str(new) for old, new in (labels or {}).items()},
            None if digits is None else check_count(digits, "digits", 0),
            check_flag(notes, "notes"),
        )
        return paper_table(parts, columns, style)

    def _shown(self) -> tuple[str, pd.DataFrame]:
        return "<Estimates; see .summary()>", self.summary_frame()

    @property
    def _names(self) -> list[str]:
        return self._axes.names()

    @cached_property
    def _errors(self) -> Array:
        return np.sqrt(np.diag(self._covariance))

    @cached_property
    def _df(self) -> Array:
        return self._degrees.of(self._variances)

    @property
    def _gains(self) -> Array:
        """The variances of the plain estimates over those of these composite ones."""
        assert self._plain is not None
        variances = np.where(self._errors > 0, self._errors**2, np.nan)
        return np.diag(self._plain.covariance) / variances

    @property
    def _is_known(self) -> Array:
        """Whether each estimate has a value."""
        return ~np.isnan(self._values)

    @property
    def _has_error(self) -> Array:
        """Whether each estimate has a value and a standard error."""
        return self._is_known & ~np.isnan(self._errors)

    def _limits_of(self, rows: Array) -> Limits:
        """Return the limits of some estimates of one measure, as terms for MOVER."""
        if not self._recipe.is_wald(self._recipe.measures[rows[0]]):
            return self._recipe.limits(rows, len(self._axes.occasions))
        return Normal(
            self._values[rows],
            self._errors[rows],
            correlation_of(self._covariance[np.ix_(rows, rows)]),
        )

    def _methods(self, hypothesis: Hypothesis) -> list[tuple[Array, Method]]:
        """Return each way to find limits, with the places of its estimates.

        Wald's comes first. Korn and Graubard's serves the levels of shares and, for a
        one-sided hypothesis, of single quantiles without a model. The others have
        Woodruff's or MOVER's limits.
        """
        is_one_sided = hypothesis.alternative != "two-sided"
        if (key := ("methods", is_one_sided)) in self._memo:
            return self._memo[key]
        recipe, df = self._recipe, self._df
        is_wald = recipe.are_wald[recipe.measures] | recipe.has_many_events
        rows = np.flatnonzero(self._has_error & is_wald)
        skewness = np.zeros(len(df)) if self._skewness is None else self._skewness
        methods: list[tuple[Array, Method]] = [
            (
                rows,
                Wald(self._values[rows], self._errors[rows], df[rows], skewness[rows]),
            )
        ]
        classes = np.where(
            self._has_error & ~is_wald, 2 * recipe.measures + (recipe.domains >= 0), -1
        )
        for code in np.unique(classes[classes >= 0]).tolist():
            rows, (measure, is_level) = np.flatnonzero(classes == code), divmod(code, 2)
            curves = recipe.curves[measure]
            has_rows = is_level and curves and curves.rows is not None
            if has_rows and curves and (is_one_sided or not curves.form):
                methods.append(
                    (rows, KornGraubard(curves, recipe.domains[rows], df[rows]))
                )
            else:
                methods.append(
                    (rows, Recovered(self._limits_of(rows), df[rows], is_level))
                )
        self._memo[key] = methods
        return methods

    def _tails(self, null: Array, hypothesis: Hypothesis) -> Array:
        """Return the p-values for lying above ``null``, and below it: (2, n)."""
        tails = np.full((2, len(null)), np.nan)
        for rows, method in self._methods(hypothesis):
            tails[:, rows] = method.tails(null[rows])
        return tails

    @cached_property
    def _memo(self) -> dict[Any, Any]:
        return {}

    def _one_sided(self, hypothesis: Hypothesis) -> Array:
        """Return the p-values of "greater" and "less", each at its bound: (2, n)."""
        pvalues = []
        for side, bound in enumerate(hypothesis.bounds):
            null = bound + np.zeros(len(self._values))
            key = null.tobytes(), hypothesis.alternative == "two-sided"
            if key not in self._memo:
                self._memo[key] = self._tails(null, hypothesis)
            pvalues.append(self._memo[key][side])
        return np.array(pvalues)

    def _pvalues_of(self, hypothesis: Hypothesis) -> Array:
        """Return the least alpha at which the limits show the alternative."""
        return hypothesis.pvalue(*self._one_sided(hypothesis))

    @property
    def _pvalues(self) -> Array:
        """The two-sided p-values for each estimate being 0."""
        return self._pvalues_of(NO_CHANGE)

    def _limits(self, alpha: float) -> Array:
        """Return the confidence limits, which agree with the p-values: (n, 2)."""
        return self._adjusted_limits(None, alpha)

    def _hypothesis_notes(self, hypothesis: Hypothesis) -> list[str]:
        """State a hypothesis other than the default."""
        if hypothesis.is_default:
            return []
        axes = self._axes
        subject = axes.phrase(
            axes.subjects[0] if len(axes.subjects) == 1 else "measure"
        )
        gap = "gap in the " if axes.is_gap and not axes.relative_gap else ""
        return [hypothesis.in_words(f"the {gap}{subject}")]

    def _no_width_notes(self, limits: Array) -> list[Note]:
        """Say why some estimates have no limits."""
        if not (has_no_limits := self._has_error & np.isnan(limits[:, 0])).any():
            return []
        return [
            no_width_note(
                some(compress(self._names, has_no_limits)),
                bool(self._heaped[has_no_limits].any()),
            )
        ]

    def _bare_limits(self, alpha: float, hypothesis: Hypothesis = NO_CHANGE) -> Array:
        """Return the limits without their slow check against the p-values."""
        limits = np.full((len(self._values), 2), np.nan)
        for rows, method in self._methods(hypothesis):
            limits[rows] = method.limits(hypothesis.tail(alpha))
        is_missing = np.isnan(limits).any(axis=1)
        limits = np.where(hypothesis.sides, limits, [-np.inf, np.inf])
        limits[is_missing | (limits[:, 0] == limits[:, 1])] = np.nan
        return limits

    def _thinned(self) -> Self:
        """Return levels that keep only a few dozen points of each quantile function.

        Those at which the usual limits are read are among them.
        """
        n_domains = len(self._values) // len(self._recipe.curves)
        domains = np.arange(n_domains)
        thinned = []
        for curves, df in zip(
            self._recipe.curves, self._df.reshape(-1, n_domains), strict=True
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
            thinned.append(curves)
        return self._with(recipe=replace(self._recipe, curves=thinned))

    def _family(self, hypothesis: Hypothesis) -> MaxTAdjustment:
        """Return the max-t adjustment over all the estimates that have an error."""
        if (key := hypothesis.alternative) not in self._memo:
            known = np.ix_(self._has_error, self._has_error)
            adjustment = EitherSide if key == "equivalence" else MaxTAdjustment
            self._memo[key] = adjustment(self._covariance[known], sum(hypothesis.sides))
        return self._memo[key]

    def _adjusted(
        self, pvalues: Array, adjust: str, alpha: float, hypothesis: Hypothesis
    ) -> Array:
        if str(adjust) != "minp":
            return adjusted(pvalues, adjust, alpha, ["minp"])
        if not self._has_error.any():
            return pvalues
        return self._family(hypothesis).adjusted(pvalues)

    def _adjusted_pvalues(
        self, adjust: str, alpha: float, hypothesis: Hypothesis = NO_CHANGE
    ) -> Array:
        """Return the p-values, adjusted for all the estimates that have a value."""
        return self._adjusted(self._pvalues_of(hypothesis), adjust, alpha, hypothesis)

    def _adjusted_limits(
        self, adjust: str | None, alpha: float, hypothesis: Hypothesis = NO_CHANGE
    ) -> Array:
        """Return limits, (n, 2), that agree with the p-values at the level alpha.

        They are simultaneous if ``adjust`` is "minp" or "bonferroni".
        """
        is_two_sided = hypothesis.alternative == "two-sided"
        pvalues = self._one_sided(hypothesis) * (alpha / hypothesis.tail(alpha))
        pvalues, single_alpha = pvalues.clip(max=1), alpha
        if isinstance(adjust, str) and adjust in SIMULTANEOUS and self._has_error.any():
            single_alpha = alpha / max(int(np.sum(~np.isnan(pvalues[0]))), 1)
            if adjust == "minp":
                single_alpha = self._family(hypothesis).level(alpha)
            pvalues = np.array(
                [self._adjusted(side, adjust, alpha, hypothesis) for side in pvalues]
            )
        limits = self._bare_limits(single_alpha, hypothesis)
        if is_two_sided:
            limits[:, 0] = np.minimum(limits[:, 0], self._values)
            limits[:, 1] = np.maximum(limits[:, 1], self._values)
        rejected = (pvalues <= alpha) & np.array(hypothesis.sides)[:, None]
        return agreeing(limits, hypothesis.bounds, rejected)

    def _mapped(
        self,
        jacobian: Any,
        values: Array | None = None,
        recipe: Recipe | None = None,
        **axes: Any,
    ) -> Self:
        """Return functions of these estimates, with the covariance J V J'.

        By default they are ``jacobian @`` the estimates. Nonlinear functions also give
        their ``values`` and ``recipe``. ``axes`` are the fields of ``Axes`` that
        change.
        """
        jacobian = sparse.csr_array(jacobian, copy=True)
        jacobian.eliminate_zeros()  # They would spread a missing value.
        squares = jacobian.multiply(jacobian)
        covariance = sandwiched(jacobian, self._covariance)
        exact = np.diag(covariance) <= _ROUNDING * (squares @ self._errors**2)
        covariance[exact] *= 0.0
        covariance[:, exact] *= 0.0
        if values is None:
            values, recipe = (
                combined(jacobian, self._values),
                self._recipe.then(jacobian),
            )
        assert recipe is not None
        if (is_unknown := recipe.is_unknown).any():
            values = np.where(is_unknown, np.nan, values)
            covariance[is_unknown] = covariance[:, is_unknown] = np.nan
        plain = self._plain and replace(
            self._plain, covariance=sandwiched(jacobian, self._plain.covariance)
        )
        return self._with(
            axes=replace(self._axes, **axes),
            values=values,
            covariance=covariance,
            variances=squares @ self._variances,
            skewness=None,
            plain=plain,
            simple=squares @ self._simple,
            recipe=recipe,
            heaped=squares @ self._heaped > 0,
            widths=_common(self._widths, jacobian),
        )
