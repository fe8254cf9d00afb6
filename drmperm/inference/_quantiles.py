"""Intervals and tests for the fitted CDFs and quantiles.

A quantile's error is that of the CDF there, over the density. Tables have a row for
each occasion and point, occasion by occasion.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from drmperm._utils.checks import warn
from drmperm._utils.typing import Array
from drmperm.core._fit import Fit
from drmperm.data._sample import quantile_index
from drmperm.design._degrees import critical_values
from drmperm.estimates import _wald as wald
from drmperm.estimates._contrasts import change
from drmperm.estimates._grid import Grid
from drmperm.estimates._report import frame
from drmperm.exceptions import TiesWarning
from drmperm.inference._estimates import fitted_tie_notes, from_fit
from drmperm.inference._fitted_model import FittedModel
from drmperm.measures._quantiles import Quantile, QuantileFunction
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


def _quantiles(fitted: FittedModel, levels: Array) -> Grid:
    return from_fit(fitted, {str(i): Quantile(q) for i, q in enumerate(levels)})


def _warn_of_ties(fitted: FittedModel, levels: Array, used: Array) -> None:
    for note in fitted_tie_notes(fitted, levels, used):
        warn(TiesWarning(note))


def _by_occasion(grid: Grid) -> Array:
    """Return the places of a grid's estimates, occasion by occasion."""
    return np.arange(len(grid.values)).reshape(len(grid.axes.measures), -1).T.ravel()


def quantile_covariance(fitted: FittedModel, levels: Array) -> Array:
    """Return the covariance of the quantiles."""
    grid = _quantiles(fitted, levels)
    return grid.covariance[np.ix_(_by_occasion(grid), _by_occasion(grid))]


def quantile_changes(
    fitted: FittedModel, levels: Array, pairs: list[tuple[int, int]], alpha: float
) -> pd.DataFrame:
    """Return after minus before for each pair and level."""
    _warn_of_ties(fitted, levels, np.ravel(pairs))
    periods = [[[before], [after]] for before, after in pairs]
    # Level by level, since their joint covariance could be large.
    changes = (change(_quantiles(fitted, q[None]), periods, False) for q in levels)
    table = pd.concat(frame(grid, alpha) for grid in changes).drop(columns="measure")
    table.insert(2, "q", levels.repeat(len(pairs)))
    return table.sort_index(kind="stable", ignore_index=True)


def wald_test_quantiles(
    fitted: FittedModel, levels: Array, r_matrix: Any
) -> ContrastResults:
    """Test linear restrictions on the quantiles jointly."""
    names = [f"q{q:g}[{name}]" for name in fitted.occasions.names for q in levels]
    matrix, values = wald.read_restriction(r_matrix, names)
    _warn_of_ties(fitted, levels, np.flatnonzero(matrix.any(axis=0)) // len(levels))
    grid = _quantiles(fitted, levels)
    return grid.wald_test((matrix[:, np.argsort(_by_occasion(grid))], values), None)
