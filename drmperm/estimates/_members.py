"""The members that statsmodels' results have, for a fit and for estimates alike."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from drmperm._utils.checks import check_flag, check_level
from drmperm._utils.saveable import Saveable
from drmperm._utils.typing import Array
from drmperm.design._degrees import t_values
from drmperm.reporting._contrast import ContrastResults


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
