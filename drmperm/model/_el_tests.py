"""Empirical likelihood ratios: of restrictions on the slopes, and of two occasions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from drmperm._utils.saving import PicklesPublicly
from drmperm._utils.typing import Array
from drmperm.core._el_ratio import attainable, full_ratio, pooled_constraint, target_of
from drmperm.core._fit import Fit
from drmperm.core._newton import maximise_with_ridge, newton
from drmperm.estimates._wald import check_independent, orthonormal, read_restriction
from drmperm.exceptions import ConvergenceError, InputError
from drmperm.model._covariance import satterthwaite

if TYPE_CHECKING:
    from drmperm.model._model import DensityRatioResults


@dataclass(frozen=True)
class ELTest(PicklesPublicly):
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

    See Also
    --------
    DensityRatioResults.el_test : Returns it.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> fit = dp.DensityRatioModel(data.mor, data.year, data.mill).fit()
    >>> round(fit.el_test(equal=[2021, 2022, 2023]).pvalue, 2)
    0.71
    """

    statistic: float
    pvalue: float
    df: int
    scale: float
    df_adjusted: float


@dataclass(frozen=True)
class ELRatio(PicklesPublicly):
    """The empirical likelihood ratio for a quantile or mean shared by two occasions.

    Attributes
    ----------
    value : float
        R, the fall in the log likelihood when both occasions must have ``pooled``
        as their quantile or mean.
    signed_root : float
        The square root of 2R, positive when the later occasion is higher.
    pooled : float
        The quantile or mean of the two occasions together.
    target : float or None
        None for the paper's ratio. If ties or a misfitting basis make its constraint
        infeasible, the common value that is used instead: a share at or below
        ``pooled``, or a mean.

    See Also
    --------
    DensityRatioResults.el_ratio : Returns it.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> fit = dp.DensityRatioModel(data.mor, data.year, data.mill).fit()
    >>> round(fit.el_ratio(0.5).signed_root, 1)
    -4.0
    """

    value: float
    signed_root: float
    pooled: float
    target: float | None = None


def null_loglike(fit: Fit) -> float:
    """Return the log likelihood if all occasions are alike: -N log N."""
    nobs = fit.sample.nobs
    return float(-nobs * np.log(nobs))


def all_alike_ratio(fit: Fit) -> float:
    """Return twice the fall in the log likelihood if all occasions are alike."""
    return max(2 * (fit.loglike(fit.beta) - null_loglike(fit)), 0.0)


def all_alike_pvalue(fitted: DensityRatioResults) -> float:
    """Return the p-value of ``all_alike_ratio``."""
    is_slope = fitted._fit.is_slope
    slopes = np.eye(len(is_slope))[is_slope]
    return satterthwaite(all_alike_ratio(fitted._fit), fitted._beta_covariance, slopes)[
        0
    ]


def el_test_of_slopes(fitted: DensityRatioResults, r_matrix: Any) -> ELTest:
    """Test restrictions on the slopes, written on the user's scale."""
    matrix, values = read_restriction(r_matrix, fitted._names)
    if matrix[:, ~fitted._fit.is_slope].any():
        raise InputError(
            "An EL ratio test cannot restrict an intercept, which the slopes "
            "determine. Restrict only slopes, or use wald_test."
        )
    check_independent(matrix)
    misses = matrix @ fitted._theta - values
    return _el_test(fitted, matrix @ fitted._jacobian, misses)


def el_test_of_occasions(fitted: DensityRatioResults, codes: list[int]) -> ELTest:
    """Test that some occasions share one distribution."""
    if len(codes) < 2:
        raise InputError("equal must list at least two occasions.")
    unit = np.eye(len(fitted._occasions))[:, 1:]
    slopes = np.eye(fitted._fit.table.n_terms)[1:]
    matrix = np.kron(unit[codes[1:]] - unit[codes[0]], slopes)
    return _el_test(fitted, matrix, matrix @ fitted._fit.beta[:, 0])


def _el_test(fitted: DensityRatioResults, matrix: Array, misses: Array) -> ELTest:
    """Test linear restrictions ``matrix @ beta = c`` by the EL ratio.

    ``misses`` is ``matrix @ beta - c`` at the unrestricted fit, on the solver's scale.
    """
    fit = fitted._fit
    rows, misses, free = orthonormal(matrix, misses)
    # The nearest point to the null fit is a safe start, wherever the fit lies.
    null = fit.table.null_fit(fit.totals)
    start = null + rows.T @ (rows @ (fit.beta - null) - misses[:, None])
    solution = newton(fit.table.rule, fit.totals, start, free=free)
    beta, solved = solution.beta, solution.converged
    if fit.at_limit and not solved[0]:
        beta, solved = maximise_with_ridge(fit.table.rule, fit.totals, beta, free)
    if not solved[0]:
        raise ConvergenceError(
            "The fit under these restrictions did not converge: they are too far from "
            "the data. Check their values, or use wald_test."
        )
    statistic = max(2 * (fit.loglike(fit.beta) - fit.loglike(beta)), 0.0)
    pvalue, scale, df = satterthwaite(statistic, fitted._beta_covariance, rows)
    return ELTest(statistic, pvalue, len(rows), scale, df)


def el_ratio(fit: Fit, pair: tuple[int, int], level: float | None) -> ELRatio:
    """Return the ratio for a quantile or, without a level, for the mean."""
    nominal, pooled = pooled_constraint(fit.sample, fit.table, pair, level)
    constraint = attainable(fit.table.rule, nominal, fit.totals, fit.beta)
    target = None if constraint is nominal else target_of(fit.table, constraint)
    value, root = full_ratio(fit.table, constraint, fit.totals, fit.beta)
    if np.isnan(root[0]):
        raise ConvergenceError(
            f"The model has no fit that gives both occasions the pooled value "
            f"{pooled:g}: they are too far apart, or q={level or 'mean'} is too "
            "extreme for the data. Compare the fitted quantiles or means instead."
        )
    return ELRatio(float(value[0]), float(root[0]), pooled, target)
