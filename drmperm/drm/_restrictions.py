"""Tests of linear restrictions: Wald tests, and the EL ratio test."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
from scipy.linalg import solve_triangular

from drmperm._checks import listing
from drmperm._typing import Array
from drmperm.drm._covariance import Covariance, satterthwaite
from drmperm.drm._fit import Fit
from drmperm.drm._solver import newton
from drmperm.exceptions import ConvergenceError, InputError
from drmperm.reporting._contrast import ContrastResults


@dataclass(frozen=True)
class ELTest:
    """An empirical likelihood ratio test of restrictions on the slopes.

    Attributes
    ----------
    statistic : float
        Twice the fall in the log likelihood under the restrictions.
    pvalue : float
        Corrected for clustering, unless the covariance is non-robust.
    df : int
        The number of restrictions.
    scale, df_adjusted : float
        Satterthwaite's approximation: ``statistic / scale`` is about chi-square on
        ``df_adjusted`` degrees of freedom.
    """

    statistic: float
    pvalue: float
    df: int
    scale: float
    df_adjusted: float


def read_restriction(r_matrix: Any, names: list[str]) -> tuple[Array, Array]:
    """Return R and q of the hypothesis R params = q, written as in statsmodels."""
    if isinstance(r_matrix, list) and all(isinstance(r, str) for r in r_matrix):
        r_matrix = ", ".join(r_matrix)
    if isinstance(r_matrix, str):  # patsy names I(y**2) as I(y ** 2); accept both.
        for name in names:
            if " " in name and name.replace(" ", "") not in names:
                r_matrix = r_matrix.replace(name.replace(" ", ""), name)
    try:
        found = patsy.DesignInfo(names).linear_constraint(r_matrix)
    except (patsy.PatsyError, TypeError, ValueError) as error:
        raise InputError(
            f"The restriction {r_matrix!r:.80} cannot be read: "
            f"{str(error).splitlines()[0]}. Give a matrix with {len(names)} columns, "
            f"or equations in {listing(names)}."
        ) from error
    if not (np.isfinite(found.coefs).all() and np.isfinite(found.constants).all()):
        raise InputError("The restriction must consist of finite numbers.")
    return found.coefs, found.constants[:, 0]


def check_independent(matrix: Array) -> None:
    """Refuse restrictions of which one follows from the others."""
    if np.linalg.matrix_rank(matrix) < len(matrix):
        raise InputError(
            "Some of the restrictions repeat or contradict the others. Leave those out."
        )


def orthonormal(matrix: Array, misses: Array) -> tuple[Array, Array, Array]:
    """Restate restrictions with orthonormal rows; also return what they leave free.

    On the user's scale, rows can be parallel to a dozen digits.
    """
    basis, triangle = np.linalg.qr(matrix.T, mode="complete")
    count = len(matrix)
    misses = solve_triangular(triangle[:count].T, misses, lower=True)
    return basis[:, :count].T, misses, basis[:, count:]


def t_test(effect: Array, misses: Array, errors: Array, df: float) -> ContrastResults:
    """Test each restriction on its own."""
    with np.errstate(divide="ignore", invalid="ignore"):
        t = misses / errors
    if np.isfinite(df):
        return ContrastResults(t=t, effect=effect, sd=errors, df_denom=df)
    return ContrastResults(statistic=t, effect=effect, sd=errors, distribution="norm")


def wald_test(
    misses: Array, covariance: Array, df: float, use_f: bool | None
) -> ContrastResults:
    """Test the restrictions jointly."""
    scale = np.sqrt(np.diag(covariance).clip(1e-300))
    correlation = covariance / scale / scale[:, None]
    if not np.linalg.eigvalsh(correlation)[0] > 1e-12:
        raise InputError(
            f"The covariance of these {len(misses)} restrictions is singular, as when "
            "there are fewer clusters than restrictions. Test fewer at once."
        )
    value = float(misses / scale @ np.linalg.solve(correlation, misses / scale))
    count = len(misses)
    if np.isfinite(df) if use_f is None else use_f:
        return ContrastResults(F=value / count, df_num=count, df_denom=min(df, 1e12))
    return ContrastResults(statistic=value, distribution="chi2", df_denom=count)


def el_test(fit: Fit, covariance: Covariance, matrix: Array, misses: Array) -> ELTest:
    """Test restrictions on the solver's slopes, which miss their values by so much."""
    rows, misses, free = orthonormal(matrix, misses)
    # The nearest point to the null fit is a safe start, wherever the fit lies.
    null = fit.design.null_fit(fit.totals)
    start = null + rows.T @ (rows @ (fit.beta - null) - misses[:, None])
    found = newton(fit.design.rule, fit.totals, start, free=free)
    if not found.converged[0]:
        raise ConvergenceError(
            "The fit under these restrictions did not converge: they are too far from "
            "the data. Check their values, or use wald_test."
        )
    statistic = max(2 * (fit.loglike(fit.beta) - fit.loglike(found.x)), 0.0)
    pvalue, scale, df = satterthwaite(statistic, covariance, rows)
    return ELTest(statistic, pvalue, len(rows), scale, df)
