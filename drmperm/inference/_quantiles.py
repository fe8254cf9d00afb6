"""Intervals and tests for the fitted CDFs and quantiles.

A quantile's error is that of the CDF there, over the density. Tables have a row for
each occasion and point, occasion by occasion.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from drmperm._utils.checks import check_cells, warn
from drmperm._utils.typing import Array
from drmperm.core._fit import Fit
from drmperm.data._sample import quantile_index
from drmperm.design._degrees import critical_values, t_values, two_sided
from drmperm.estimates import _wald as wald
from drmperm.exceptions import TiesWarning
from drmperm.inference._fitted_model import FittedModel
from drmperm.measures._quantiles import QuantileFunction
from drmperm.measures._ties import heap_at, tie_notes
from drmperm.reporting._contrast import ContrastResults


def _grid(fit: Fit, points: Array) -> tuple[Array, Array]:
    """Pair each occasion with each point."""
    codes = np.arange(fit.sample.n_occasions)
    return codes.repeat(len(points)), np.tile(points, len(codes))


def _slopes(fit: Fit, levels: Array) -> Array:
    """Return one over the density at each quantile, occasion by occasion."""
    nobs = np.full(fit.sample.n_occasions, fit.sample.nobs)
    function = QuantileFunction(fit.sample.values, fit.masses.T, nobs)
    return np.array([function.slope(level) for level in levels]).T.ravel()


def fitted_tie_notes(fitted: FittedModel, levels: Array, used: Array) -> list[str]:
    """Say which quantiles of the occasions ``used`` lie in large ties."""
    fit = fitted.fit
    sample = fit.sample
    tied = np.bincount(sample.rank) > 1
    sizes = sample.sizes**2 / np.bincount(sample.time, sample.weight**2)
    names = fitted.occasions.names
    return tie_notes(
        [
            (q, heap_at(sample.values, fit.cdfs[k], q, sizes[k], tied), names[k])
            for k in np.unique(used)
            for q in levels
        ]
    )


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
    critical = critical_values(alpha, fitted.covariance.df_of(codes))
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
    critical = critical_values(alpha, fitted.covariance.df_of(codes))
    ends = level + np.outer([-1, 1], critical * errors)
    limits = np.where(ends <= 0, -np.inf, np.inf)
    for side, row in np.argwhere((ends > 0) & (ends < 1)):
        place = quantile_index(fit.cdfs[codes[row]], ends[side, row])
        limits[side, row] = fit.sample.values[place]
    return pd.DataFrame(
        {
            "occasion": fitted.occasions.index(codes),
            "q": level,
            "estimate": estimate,
            "std_err": errors * _slopes(fit, levels),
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
    slopes = _slopes(fit, levels)
    return x, fitted.covariance.of(*terms) * np.outer(slopes, slopes)


def quantile_changes(
    fitted: FittedModel, levels: Array, pairs: list[tuple[int, int]], alpha: float
) -> pd.DataFrame:
    """Return after minus before for each pair and level, with Wald intervals."""
    before, after = np.array(pairs).T
    changes = []
    variances = []
    degrees = []
    unit = np.eye(len(fitted.occasions))
    for note in fitted_tie_notes(fitted, levels, np.r_[before, after]):
        warn(TiesWarning(note))
    for level in levels:
        x, covariance = joint_quantiles(fitted, level[None])
        own = np.diag(covariance)
        changes.append(x[after] - x[before])
        variances.append(own[before] + own[after] - 2 * covariance[before, after])
        degrees.append(fitted.covariance.degrees.of((unit[before] + unit[after]) * own))
    change = np.array(changes).T.ravel()
    error = np.sqrt(np.array(variances).T.ravel().clip(0))
    df = np.array(degrees).T.ravel()
    reach = critical_values(alpha, df) * error
    return pd.DataFrame(
        {
            "before": fitted.occasions.index(before.repeat(len(levels))),
            "after": fitted.occasions.index(after.repeat(len(levels))),
            "q": np.tile(levels, len(pairs)),
            "estimate": change,
            "std_err": error,
            "ci_lower": change - reach,
            "ci_upper": change + reach,
            "pvalue": two_sided(t_values(change, error), df),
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
    variances = (
        (matrix**2 * np.diag(covariance))
        .reshape(len(matrix), -1, len(levels))
        .sum(axis=2)
    )
    for note in fitted_tie_notes(fitted, levels, np.flatnonzero(variances.any(axis=0))):
        warn(TiesWarning(note))
    df = fitted.covariance.degrees.joint(variances)
    return wald.wald_test(matrix @ x - values, spread, df, None)
