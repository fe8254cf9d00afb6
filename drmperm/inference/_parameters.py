"""The coefficients on the user's scale and against the user's baseline."""

from functools import cached_property
from typing import Any

import numpy as np

from drmperm._utils.typing import Array
from drmperm.design._degrees import critical_values, t_values, two_sided
from drmperm.estimates import _wald as wald
from drmperm.exceptions import InputError
from drmperm.inference._covariance import RUNS_OFF
from drmperm.inference._fitted_model import FittedModel
from drmperm.reporting._contrast import ContrastResults


class Parameters:
    """theta = J beta, less log(n_k / n_baseline) in each intercept."""

    def __init__(self, fitted: FittedModel) -> None:
        self.fitted = fitted
        self.nobs = fitted.fit.sample.nobs
        unit = np.eye(len(fitted.occasions))
        # Each compared occasion minus the baseline: (n_occasions - 1, n_occasions).
        self._contrasts = unit[fitted.spec.compared] - unit[fitted.spec.baseline or 0]

    @property
    def names(self) -> list[str]:
        return self.fitted.spec.param_names

    @property
    def df_design(self) -> float:
        return self.fitted.covariance.df

    @cached_property
    def jacobian(self) -> Array:
        """J : (n_params, n_params)."""
        return np.kron(self._contrasts[:, 1:], self.fitted.spec.table.transform)

    @cached_property
    def theta(self) -> Array:
        fit = self.fitted.fit
        beta = fit.beta.reshape(-1, fit.table.n_terms)
        theta = self._contrasts[:, 1:] @ beta @ fit.table.transform.T
        theta[:, 0] -= self._contrasts @ np.log(fit.sample.sizes)
        return theta.ravel()

    def runs_off(self, matrix: Array | None = None) -> Array:
        """Mark the entries of theta, or of ``matrix @ theta``, that are not finite."""
        rows = self.jacobian if matrix is None else matrix @ self.jacobian
        along = np.linalg.norm(rows @ self.fitted.fit.directions[1], axis=1)
        return along > RUNS_OFF * np.linalg.norm(rows, axis=1)

    @cached_property
    def values(self) -> Array:
        """Theta, with an infinity for each entry that has run off."""
        fit = self.fitted.fit
        runs_off = fit.directions[1]
        towards = self.jacobian @ (runs_off @ (runs_off.T @ fit.beta[:, 0]))
        return np.where(self.runs_off(), np.copysign(np.inf, towards), self.theta)

    @property
    def covariance(self) -> Array:
        """J V J', for the covariance V of beta."""
        matrix = self.jacobian @ self.fitted.covariance.coefficients @ self.jacobian.T
        matrix[self.runs_off()] = np.nan
        return (matrix + matrix.T) / 2

    def _finite_restriction(self, r_matrix: Any) -> tuple[Array, Array]:
        matrix, values = wald.read_restriction(r_matrix, self.names)
        if self.runs_off(matrix).any():
            raise InputError(
                "The restriction involves a coefficient that has no finite value, "
                "because an occasion has no row under its term. Use el_test, or "
                "compare the fitted distributions with estimate()."
            )
        return matrix, values

    @property
    def errors(self) -> Array:
        return self._errors()

    def _errors(self, matrix: Array | None = None) -> Array:
        """Return the standard errors of theta, or of ``matrix @ theta``."""
        rows = self.jacobian if matrix is None else matrix @ self.jacobian
        spread = rows @ self.fitted.covariance.coefficients
        errors = np.sqrt(np.einsum("ij,ij->i", spread, rows).clip(0))
        return np.where(self.runs_off(matrix), np.nan, errors)

    def _variances(self, rows: Array) -> Array:
        """Say roughly what each occasion brings to combinations of beta's entries."""
        sample = self.fitted.fit.sample
        later = rows.reshape(len(rows), sample.n_occasions - 1, -1)
        every = np.concatenate([later.sum(axis=1, keepdims=True), later], axis=1)
        return (every**2).sum(axis=2) / sample.cluster_counts

    def df(self, matrix: Array | None = None) -> Array:
        """Return the degrees of freedom of theta, or of ``matrix @ theta``."""
        rows = self.jacobian if matrix is None else matrix @ self.jacobian
        return self.fitted.covariance.degrees.of(self._variances(rows))

    @property
    def pvalues(self) -> Array:
        return two_sided(t_values(self.theta, self.errors), self.df())

    def limits(self, alpha: float) -> Array:
        """Return the confidence limits: (n_params, 2)."""
        reach = critical_values(alpha, self.df()) * self.errors
        return np.column_stack([self.theta - reach, self.theta + reach])

    def t_test(self, r_matrix: Any, use_t: bool) -> ContrastResults:
        """Test each restriction on its own."""
        matrix, values = self._finite_restriction(r_matrix)
        effect = matrix @ self.theta
        df = np.where(use_t, self.df(matrix), np.inf)
        errors = self._errors(matrix)
        return wald.t_test(effect, t_values(effect - values, errors), errors, df)

    def wald_test(self, r_matrix: Any, use_f: bool | None) -> ContrastResults:
        """Test the restrictions jointly."""
        matrix, values = self._finite_restriction(r_matrix)
        wald.check_independent(matrix)
        misses = matrix @ self.theta - values
        rows, misses, _ = wald.orthonormal(matrix @ self.jacobian, misses)
        covariance = self.fitted.covariance
        spread = rows @ covariance.coefficients @ rows.T
        df = covariance.degrees.joint(self._variances(rows))
        return wald.wald_test(misses, spread, df, use_f)
