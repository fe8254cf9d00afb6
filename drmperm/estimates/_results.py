"""Estimates of measures, with their joint covariance."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from drmperm._utils.checks import check_flag, check_level
from drmperm._utils.saveable import Saveable
from drmperm._utils.storage import State
from drmperm._utils.typing import Array, Label
from drmperm.design._degrees import t_values
from drmperm.estimates import _contrasts as contrasts
from drmperm.estimates import _report as report
from drmperm.estimates import _wald as wald
from drmperm.estimates._grid import Grid
from drmperm.reporting._contrast import ContrastResults
from drmperm.reporting._summary import Summary


class Estimates(Saveable):
    """A value for each measure, group and occasion, with their joint covariance.

    ``estimate`` and ``DensityRatioResults.estimate`` return them. ``change``,
    ``trend`` and ``between`` return them again, so those chain.

    Examples
    --------
    >>> import drmperm as dp
    >>> panel = dp.Panel.from_frame(dp.datasets.load_lumber(), "mor", "year", "mill")
    >>> dp.estimate(panel, "mean").change().params.round(2).to_dict()
    {'mean[2024 - 2023]': -2.86}
    """

    _kind = "Estimates"
    _grid: Grid

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._grid.axes.names(), copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates, by measure, then group, then occasion."""
        return self._series(self._grid.values)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(self._grid.errors)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._series(t_values(self._grid.values, self._grid.errors))

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values for each estimate being 0."""
        return self._series(report.pvalues(self._grid))

    @property
    def df(self) -> pd.Series:
        """Each estimate's own degrees of freedom, which its interval and test use."""
        return self._series(self._grid.df)

    @property
    def df_resid(self) -> float:
        """Those of the whole design: the clusters less the strata."""
        return float(self._grid.df_design)

    @property
    def use_t(self) -> bool:
        """Whether intervals and tests use the t distribution."""
        return bool(np.isfinite(self.df_resid))

    @property
    def nobs(self) -> int:
        """The number of rows in the design."""
        return self._grid.nobs

    @property
    def model(self) -> SimpleNamespace:
        """The names, where statsmodels' ``summary_col`` looks for them."""
        names = self._grid.axes.names()
        data = SimpleNamespace(param_names=names)
        return SimpleNamespace(
            endog_names=self._grid.response, exog_names=names, data=data
        )

    def cov_params(self) -> pd.DataFrame:
        """Return the joint covariance.

        Returns
        -------
        DataFrame
        """
        names = self._grid.axes.names()
        return pd.DataFrame(self._grid.covariance, names, names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals.

        They are those of ``t_test``, except that for the level of a measure of
        spread or of a tail, ``drmperm.estimate`` widens them on the skewed side.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1.
        """
        limits = report.limits(self._grid, check_level(alpha))
        return pd.DataFrame(limits, self._grid.axes.names())

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear restrictions, one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: equations such as ``"mean[2020] = mean[2021]"``, a
            matrix R for R params = 0, or a pair (R, q) for R params = q.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, values = wald.read_restriction(r_matrix, self._grid.axes.names())
        found = self._grid.mapped(matrix)
        return wald.t_test(found.values, found.values - values, found.errors, found.df)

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
        matrix, values = wald.read_restriction(r_matrix, self._grid.axes.names())
        wald.check_independent(matrix)
        found = self._grid.mapped(matrix)
        df = found.degrees.joint(found.variances)
        return wald.wald_test(found.values - values, found.covariance, df, use_f)

    def change(
        self,
        occasions: Any = None,
        *,
        before: Any = None,
        after: Any = None,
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
        relative : bool
            Whether to divide by the size of the value before: 0.05 is a rise of 5%.

        Returns
        -------
        Estimates
        """
        relative = check_flag(relative, "relative")
        return wrap_grid(
            contrasts.change(self._grid, occasions, before, after, relative)
        )

    def trend(self) -> "Estimates":
        """Estimate the least-squares slope over all occasions.

        It is per unit of a numeric time, per year for dates and periods, per day for
        durations, and otherwise per step.

        Returns
        -------
        Estimates
        """
        return wrap_grid(contrasts.trend(self._grid))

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
        return wrap_grid(contrasts.between(self._grid, a, b))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each estimate.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Columns ``measure``; ``group``, with ``by=``; ``occasion``, or ``before``
            and ``after``, or neither for a trend; ``estimate``, ``std_err``,
            ``ci_lower``, ``ci_upper`` and ``pvalue``.
        """
        return report.frame(self._grid, check_level(alpha))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the design and the estimates.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return report.summarise(self._grid, check_level(alpha))

    def _dump(self) -> State:
        return self._grid.dump()

    def _restore(self, content: State) -> None:
        self._grid = Grid.load(content)

    def __repr__(self) -> str:
        return f"<Estimates; see .summary()>\n{self.summary_frame()}"


def wrap_grid(grid: Grid) -> Estimates:
    """Return the public face of a grid."""
    estimates = Estimates.__new__(Estimates)
    estimates._grid = grid
    return estimates


def unwrap_grid(estimates: Estimates) -> Grid:
    """Return what estimates hold."""
    return estimates._grid
