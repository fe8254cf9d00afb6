"""Intervals and tests for the fitted CDFs and quantiles.

A quantile's error is that of the CDF there, over the density. Tables have a row for
each occasion and point, occasion by occasion.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from drmperm._utils.checks import check_cells
from drmperm._utils.typing import Array
from drmperm.core._fit import Fit
from drmperm.data._sample import quantile_index
from drmperm.inference import _wald as wald
from drmperm.inference._fitted_model import FittedModel
from drmperm.reporting._contrast import ContrastResults


def _grid(fit: Fit, points: Array) -> tuple[Array, Array]:
    """Pair each occasion with each point."""
    codes = np.arange(fit.sample.n_occasions)
    return codes.repeat(len(points)), np.tile(points, len(codes))


def _densities(fit: Fit, codes: Array, x: Array) -> Array:
    heights = np.empty(len(x))
    for k in np.unique(codes):
        heights[codes == k] = fit.density(k, x[codes == k])
    return heights


def _below_top(fit: Fit, x: Array) -> Array:
    """Step down from the largest value, where a CDF is 1 without error."""
    return np.minimum(x, fit.sample.values[-2])


def cdf_intervals(
    fitted: FittedModel, points: Array, shown: Array, alpha: float
) -> pd.DataFrame:
    """Return logit G +- t se / (G (1 - G)), transformed back."""
    fit = fitted.fit
    codes, x = _grid(fit, points)
    estimate = fit.cdf(points).T.ravel()
    inside = np.where((estimate > 0) & (estimate < 1), estimate, np.nan)
    errors = fitted.covariance.cdf_errors(codes, x)
    critical = fitted.covariance.distribution.isf(alpha / 2)
    reach = critical * errors / (inside * (1 - inside))
    return pd.DataFrame(
        {
            "occasion": fitted.occasions.index(codes),
            "x": _grid(fit, shown)[1],
            "estimate": estimate,
            "std_err": np.where(np.isnan(inside), np.nan, errors),
            "ci_lower": expit(logit(inside) - reach),
            "ci_upper": expit(logit(inside) + reach),
        }
    )


def quantile_intervals(
    fitted: FittedModel, levels: Array, alpha: float
) -> pd.DataFrame:
    """Return Woodruff's intervals: the quantiles at q +- t se, for the CDF's se."""
    fit = fitted.fit
    codes, level = _grid(fit, levels)
    estimate = fit.quantile(levels).T.ravel()
    errors = fitted.covariance.cdf_errors(codes, _below_top(fit, estimate))
    critical = fitted.covariance.distribution.isf(alpha / 2)
    ends = level + critical * np.outer([-1, 1], errors)
    limits = np.where(ends <= 0, -np.inf, np.inf)
    for side, row in np.argwhere((ends > 0) & (ends < 1)):
        place = quantile_index(fit.cdfs[codes[row]], ends[side, row])
        limits[side, row] = fit.sample.values[place]
    return pd.DataFrame(
        {
            "occasion": fitted.occasions.index(codes),
            "q": level,
            "estimate": estimate,
            "std_err": errors / _densities(fit, codes, estimate),
            "ci_lower": limits[0],
            "ci_upper": limits[1],
        }
    )


def joint_quantiles(fitted: FittedModel, levels: Array) -> tuple[Array, Array]:
    """Return the quantiles and their covariance."""
    fit = fitted.fit
    codes = _grid(fit, levels)[0]
    x = fit.quantile(levels).T.ravel()
    check_cells(len(x) ** 2, "This covariance", "Ask for fewer levels.")
    terms = fitted.covariance.cdf_terms(codes, _below_top(fit, x))
    heights = _densities(fit, codes, x)
    return x, fitted.covariance.of(*terms) / np.outer(heights, heights)


def quantile_changes(
    fitted: FittedModel, levels: Array, pairs: list[tuple[int, int]], alpha: float
) -> pd.DataFrame:
    """Return after minus before for each pair and level, with Wald intervals."""
    before, after = np.array(pairs).T
    changes = []
    variances = []
    for level in levels:
        x, covariance = joint_quantiles(fitted, level[None])
        own = np.diag(covariance)
        changes.append(x[after] - x[before])
        variances.append(own[before] + own[after] - 2 * covariance[before, after])
    change = np.array(changes).T.ravel()
    error = np.sqrt(np.array(variances).T.ravel().clip(0))
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.where(change == 0, 0.0, np.abs(change) / error)
    distribution = fitted.covariance.distribution
    reach = distribution.isf(alpha / 2) * error
    return pd.DataFrame(
        {
            "before": fitted.occasions.index(before.repeat(len(levels))),
            "after": fitted.occasions.index(after.repeat(len(levels))),
            "q": np.tile(levels, len(pairs)),
            "estimate": change,
            "std_err": error,
            "ci_lower": change - reach,
            "ci_upper": change + reach,
            "pvalue": 2 * distribution.sf(t),
        }
    )


def wald_test_quantiles(
    fitted: FittedModel, levels: Array, r_matrix: Any
) -> ContrastResults:
    """Test linear restrictions on the quantiles jointly."""
    names = [f"q{q:g}[{name}]" for name in fitted.occasions.names for q in levels]
    matrix, values = wald.read_restriction(r_matrix, names)
    wald.check_independent(matrix)
    x, covariance = joint_quantiles(fitted, levels)
    spread = matrix @ covariance @ matrix.T
    return wald.wald_test(matrix @ x - values, spread, fitted.covariance.df, None)
