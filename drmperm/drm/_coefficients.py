"""The part of the results that concerns the parameters and the likelihood."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from drmperm._checks import check_level
from drmperm._typing import Array, Label
from drmperm.drm import _restrictions as restrictions
from drmperm.drm._covariance import satterthwaite
from drmperm.drm._fitted import Fitted
from drmperm.drm._restrictions import ELTest
from drmperm.exceptions import InputError
from drmperm.reporting._contrast import ContrastResults


class Coefficients(Fitted):
    """Parameters on the user's scale, with their tests."""

    @cached_property
    def _contrasts(self) -> Array:
        """Each compared occasion minus the baseline, over all occasions."""
        unit = np.eye(len(self._occasions))
        return unit[self._spec.compared] - unit[self._spec.baseline or 0]

    @cached_property
    def _jacobian(self) -> Array:
        return np.kron(self._contrasts[:, 1:], self._spec.design.transform)

    @cached_property
    def _theta(self) -> Array:
        transform = self._spec.design.transform
        beta = self._fit.beta.reshape(-1, len(transform))
        theta = self._contrasts[:, 1:] @ beta @ transform.T
        theta[:, 0] -= self._contrasts @ np.log(self._fit.sample.sizes)
        return theta.ravel()

    @property
    def _slopes(self) -> Array:
        return np.arange(len(self._fit.beta)) % len(self._spec.design.terms) > 0

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._spec.param_names, copy=True)

    def _errors(self, rows: Array) -> Array:
        variances = np.einsum("ij,ij->i", rows @ self._covariance.coefficients, rows)
        return np.sqrt(variances.clip(0))

    @property
    def params(self) -> pd.Series:
        """The coefficients, named ``term[occasion]``, without the baseline's."""
        return self._series(self._theta)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the parameters."""
        return self._series(self._errors(self._jacobian))

    @property
    def tvalues(self) -> pd.Series:
        """The parameters over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the parameters."""
        return self._series(2 * self._covariance.distribution.sf(self.tvalues.abs()))

    @property
    def use_t(self) -> bool:
        """Whether intervals and tests use the t distribution."""
        return bool(np.isfinite(self._covariance.df))

    @property
    def df_resid(self) -> float:
        """The clusters less the strata; infinite for the non-robust covariance."""
        return float(self._covariance.df)

    @property
    def df_model(self) -> int:
        """The number of slopes."""
        return int(self._slopes.sum())

    @property
    def llf(self) -> float:
        """The log empirical likelihood at its maximum."""
        return self._fit.loglike(self._fit.beta)

    @property
    def llnull(self) -> float:
        """The log empirical likelihood if all occasions are alike."""
        nobs = self._fit.sample.nobs
        return float(-nobs * np.log(nobs))

    @property
    def llr(self) -> float:
        """Twice the difference of ``llf`` and ``llnull``."""
        return max(2 * (self.llf - self.llnull), 0.0)

    @property
    def llr_pvalue(self) -> float:
        """The p-value for "all occasions are alike", corrected for clustering."""
        slopes = np.eye(len(self._slopes))[self._slopes]
        return satterthwaite(self.llr, self._covariance, slopes)[0]

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the parameters.

        Returns
        -------
        DataFrame
        """
        matrix = self._jacobian @ self._covariance.coefficients @ self._jacobian.T
        names = self._spec.param_names
        return pd.DataFrame((matrix + matrix.T) / 2, names, names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1.
        """
        reach = self._covariance.distribution.isf(check_level(alpha) / 2) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear restrictions on the parameters, one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: equations such as ``"y[2020] = y[2021]"``, a matrix R
            for R params = 0, or a pair (R, q) for R params = q.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, values = restrictions.read_restriction(r_matrix, self._spec.param_names)
        effect, errors = matrix @ self._theta, self._errors(matrix @ self._jacobian)
        return restrictions.t_test(effect, effect - values, errors, self.df_resid)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear restrictions on the parameters jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for ``t_test``.
        use_f : bool, optional
            Whether to use the F or the chi-square distribution. By default, F
            where ``use_t`` is true.
        scalar : bool
            Accepted as in statsmodels. The statistic is always a scalar.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, values = restrictions.read_restriction(r_matrix, self._spec.param_names)
        restrictions.check_independent(matrix)
        rows, misses, _ = restrictions.orthonormal(
            matrix @ self._jacobian, matrix @ self._theta - values
        )
        covariance = rows @ self._covariance.coefficients @ rows.T
        return restrictions.wald_test(misses, covariance, self.df_resid, use_f)

    def el_test(
        self, r_matrix: Any = None, *, equal: Sequence[Label] | None = None
    ) -> ELTest:
        """Test restrictions on the slopes by the empirical likelihood ratio.

        Parameters
        ----------
        r_matrix : str, array_like or tuple, optional
            As for ``t_test``, but without intercepts: the slopes determine them.
        equal : list, optional
            In place of ``r_matrix``, occasions that share one distribution.

        Returns
        -------
        ELTest
        """
        if (r_matrix is None) == (equal is None):
            raise InputError("Give el_test either restrictions or equal=, not both.")
        if equal is not None:
            matrix = self._equalities(self._occasions.sequence(equal))
            misses = matrix @ self._fit.beta[:, 0]
        else:
            given, values = restrictions.read_restriction(
                r_matrix, self._spec.param_names
            )
            if given[:, ~self._slopes].any():
                raise InputError(
                    "An EL ratio test cannot restrict an intercept, which the slopes "
                    "determine. Restrict only slopes, or use wald_test."
                )
            restrictions.check_independent(given)
            matrix, misses = given @ self._jacobian, given @ self._theta - values
        return restrictions.el_test(self._fit, self._covariance, matrix, misses)

    def _equalities(self, codes: list[int]) -> Array:
        if len(codes) < 2:
            raise InputError("equal must list at least two occasions.")
        unit = np.eye(len(self._occasions))[:, 1:]
        slopes = np.eye(len(self._spec.design.terms))[1:]
        return np.kron(unit[codes[1:]] - unit[codes[0]], slopes)
