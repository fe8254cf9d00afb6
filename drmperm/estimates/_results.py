"""Estimates of measures, with their joint covariance."""

from types import SimpleNamespace
from typing import Any

import pandas as pd

from drmperm._utils.checks import check_flag, check_level, warn
from drmperm._utils.notes import give_warnings
from drmperm._utils.storage import State
from drmperm._utils.typing import Label
from drmperm.data._saving import from_state, to_state
from drmperm.estimates import _derived as derived
from drmperm.estimates import _report as report
from drmperm.estimates._contrast import read_changes
from drmperm.estimates._grid import SIMULTANEOUS, Grid
from drmperm.estimates._members import ParameterResults
from drmperm.exceptions import DrmpermWarning
from drmperm.reporting._summary import Summary


class Estimates(ParameterResults):
    """A value for each measure, group and occasion, with their joint covariance.

    ``estimate`` and ``DensityRatioResults.estimate`` return them. ``change``,
    ``trend`` and ``between`` return them again, so those chain. ``params`` run by
    measure, then group, then occasion.

    ``conf_int`` and ``pvalues`` always agree. For quantiles, poverty rates and shares
    they need no density, and stay within a measure's range. ``bse``, ``tvalues``,
    ``t_test`` and ``wald_test`` are Wald's, as in statsmodels.

    Examples
    --------
    >>> import drmperm as dp
    >>> panel = dp.Panel.from_frame(dp.datasets.load_lumber(), "mor", "year", "mill")
    >>> dp.estimate(panel, "mean").change().params.round(2).to_dict()
    {'mean[2024 - 2023]': -2.86}
    """

    _kind = "Estimates"
    _grid: Grid

    def _numbers(self) -> Grid:
        return self._grid

    def _derived(self, grid: Grid) -> "Estimates":
        return wrap_grid(grid, already_given=len(self._grid.notes))

    @property
    def df(self) -> pd.Series:
        """Each estimate's own degrees of freedom, which its interval and test use."""
        return self._series(self._grid.df)

    @property
    def model(self) -> SimpleNamespace:
        """The names, where statsmodels' ``summary_col`` looks for them."""
        names = self._grid.names
        data = SimpleNamespace(param_names=names)
        return SimpleNamespace(
            endog_names=self._grid.response, exog_names=names, data=data
        )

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
            In place of ``occasions``, each against the one so many steps before. For
            years, dates and periods a step is one of the calendar, also across a gap.
        relative : bool
            Whether to divide by the size of the value before: 0.05 is a rise of 5%.

        Returns
        -------
        Estimates
        """
        relative = check_flag(relative, "relative")
        known = derived.occasions_of(self._grid, "change")
        changes = read_changes(known, occasions, before, after, lag, relative)
        return self._derived(derived.contrasted(self._grid, changes))

    def trend(self) -> "Estimates":
        """Estimate the least-squares slope over all occasions.

        It is per unit of a numeric time, per day for durations, and per year for
        dates, periods and labels such as ``"2019-01"``, ``"2019Q3"`` or (year,
        quarter). Otherwise it is per step.

        Returns
        -------
        Estimates
        """
        return self._derived(derived.trend(self._grid))

    def between(self, a: Label, b: Label) -> "Estimates":
        """Estimate group b minus group a.

        Parameters
        ----------
        a, b : label
            Two of the groups of ``by=``.

        Returns
        -------
        Estimates
        """
        return self._derived(derived.between(self._grid, a, b))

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
        return report.bias_frame(self._grid)

    def conf_int(
        self, alpha: float = 0.05, *, adjust: str | None = None
    ) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        adjust : {"minp", "bonferroni"}, optional
            For limits that all hold together with that confidence.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1.
        """
        grid = self._grid
        alpha = check_level(alpha)
        if adjust is not None and str(adjust) not in SIMULTANEOUS:
            grid.adjusted_pvalues(adjust, alpha)  # It refuses an unknown name.
            warn(
                DrmpermWarning(
                    f"{adjust!r} adjusts only p-values, so each of these intervals is "
                    "taken alone. For simultaneous ones, use adjust='minp'."
                )
            )
        return pd.DataFrame(grid.adjusted_limits(adjust, alpha), grid.names)

    def summary_frame(
        self, alpha: float = 0.05, *, adjust: str | None = None, details: bool = False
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

        Returns
        -------
        DataFrame
            Columns ``measure``; ``group``, with ``by=``; ``occasion``, or ``before``
            and ``after``, or neither for a trend; ``estimate``, ``std_err``,
            ``ci_lower``, ``ci_upper`` and ``pvalue``; with ``adjust``, ``pvalue_adj``;
            with ``details``, ``nobs``, ``clusters``, ``df`` and ``deff``, and for
            composite estimates ``gain``, the plain estimate's variance over theirs.
        """
        details = check_flag(details, "details")
        return report.frame(self._grid, check_level(alpha), adjust, details)

    def summary(
        self, alpha: float = 0.05, *, adjust: str | None = None, details: bool = False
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

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html``, ``as_latex`` or ``as_csv``.
        """
        details = check_flag(details, "details")
        return report.summarise(self._grid, check_level(alpha), adjust, details)

    def _dump(self) -> State:
        return to_state(self._grid)

    def _restore(self, content: State) -> None:
        self._grid = from_state(Grid, content)

    def __repr__(self) -> str:
        return f"<Estimates; see .summary()>\n{self.summary_frame()}"


def wrap_grid(grid: Grid, already_given: int = 0) -> Estimates:
    """Return the public face of a grid, and give the warnings of its new notes."""
    give_warnings(grid.notes[already_given:])
    estimates = Estimates.__new__(Estimates)
    estimates._grid = grid
    return estimates


def unwrap_grid(estimates: Estimates) -> Grid:
    """Return what estimates hold."""
    return estimates._grid
