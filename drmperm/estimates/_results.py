"""Estimates of measures, with their joint covariance."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import pandas as pd

from drmperm._utils.checks import check_choice, check_count, check_flag, check_level
from drmperm._utils.notes import give_warnings
from drmperm._utils.storage import State
from drmperm._utils.typing import Label
from drmperm.data._labels import show
from drmperm.data._saving import from_state, to_state
from drmperm.estimates import _derived as derived
from drmperm.estimates import _report as report
from drmperm.estimates import _restrictions as restrictions
from drmperm.estimates._contrast import read_changes
from drmperm.estimates._data import SIMULTANEOUS, EstimatesData
from drmperm.estimates._hypothesis import of_limits, read_hypothesis
from drmperm.estimates._joint import ACROSS, joint_tests
from drmperm.estimates._members import ParameterResults
from drmperm.estimates._notes import skewness_notes
from drmperm.estimates._table import COLUMNS, Style, paper_table
from drmperm.exceptions import InputError, InputTypeError
from drmperm.reporting._contrast import ContrastResults
from drmperm.reporting._display import ShownAsTable
from drmperm.reporting._summary import Summary


class Estimates(ShownAsTable, ParameterResults):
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
    _data: EstimatesData

    def _numbers(self) -> EstimatesData:
        return self._data

    def _t_test(self, r_matrix: Any, use_t: bool) -> ContrastResults:
        return restrictions.t_test(self._data, r_matrix, use_t)

    def _wald_test(self, r_matrix: Any, use_f: bool | None) -> ContrastResults:
        return restrictions.wald_test(self._data, r_matrix, use_f)

    def _derived(self, data: EstimatesData) -> "Estimates":
        return wrap_estimates(data, already_given=len(self._data.notes))

    @property
    def df(self) -> pd.Series:
        """Each estimate's own degrees of freedom, which its interval and test use."""
        return self._series(self._data.df)

    @property
    def model(self) -> SimpleNamespace:
        """The names, where statsmodels' ``summary_col`` looks for them."""
        names = self._data.names
        data = SimpleNamespace(param_names=names)
        return SimpleNamespace(
            endog_names=self._data.response, exog_names=names, data=data
        )

    @property
    def default_model_infos(self) -> dict[str, Callable[[Any], str]] | None:
        """A last row for ``summary_col``, unless stars follow from the errors."""
        if not skewness_notes(self._data):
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
        known = derived.occasions_of(self._data, "change")
        changes = read_changes(known, occasions, before, after, lag, relative)
        return self._derived(derived.contrasted(self._data, changes))

    def trend(self) -> "Estimates":
        """Estimate the least-squares slope over all occasions.

        It is per unit of a numeric time, per day for durations, and per year for
        dates, periods and labels such as ``"2019-01"``, ``"2019Q3"`` or (year,
        quarter). Otherwise it is per step.

        Returns
        -------
        Estimates
        """
        return self._derived(derived.trend(self._data))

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
        return self._derived(derived.between(self._data, a, b, relative, key))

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
        return joint_tests(self._data, across)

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
        return report.bias_frame(self._data)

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
        data = self._data
        alpha = check_level(alpha)
        if adjust is not None and str(adjust) not in SIMULTANEOUS:
            data.adjusted_pvalues(adjust, alpha)  # It refuses an unknown name.
            raise InputError(
                f"{adjust!r} adjusts only p-values, and has no intervals. For "
                "simultaneous ones, use adjust='minp' or 'bonferroni'."
            )
        limits = data.adjusted_limits(adjust, alpha, of_limits(alternative))
        return pd.DataFrame(limits, data.names)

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
        asked = read_hypothesis(value, alternative, self._data.names)
        return report.frame(self._data, check_level(alpha), adjust, details, asked)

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
        asked = read_hypothesis(value, alternative, self._data.names)
        return report.summarise(self._data, check_level(alpha), adjust, details, asked)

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
            intervals = bool(self._data.heaped.any())
        flags = check_flag(intervals, "intervals"), check_flag(stars, "stars")
        parts = [self._data]
        if check_flag(changes, "changes"):
            parts.append(self.change("consecutive")._data)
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

    def _dump(self) -> State:
        return to_state(self._data)

    def _restore(self, content: State) -> None:
        self._data = from_state(EstimatesData, content)

    def _shown(self) -> tuple[str, pd.DataFrame]:
        return "<Estimates; see .summary()>", self.summary_frame()


def wrap_estimates(data: EstimatesData, already_given: int = 0) -> Estimates:
    """Return the public face of estimates, and give the warnings of their new notes."""
    give_warnings(data.notes[already_given:])
    estimates = Estimates.__new__(Estimates)
    estimates._data = data
    return estimates


def unwrap_estimates(estimates: Estimates) -> EstimatesData:
    """Return what estimates hold."""
    return estimates._data
