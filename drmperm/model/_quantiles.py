"""Intervals and tests for the fitted CDFs and quantiles.

Tables have a row for each occasion and point, occasion by occasion.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from drmperm._utils.typing import Array
from drmperm.core._fit import Fit
from drmperm.design._degrees import critical_values
from drmperm.estimates import _wald as wald
from drmperm.estimates._contrast import changes_of
from drmperm.estimates._derived import contrasted
from drmperm.estimates._report import frame
from drmperm.estimates._restrictions import wald_test
from drmperm.estimates._results import Estimates
from drmperm.measures._names import resolve_measures
from drmperm.measures._quantiles import Quantile
from drmperm.model._estimates import from_fit
from drmperm.reporting._contrast import ContrastResults

if TYPE_CHECKING:
    from drmperm.model._model import DensityRatioResults


def _grid(fit: Fit, points: Array) -> tuple[Array, Array]:
    """Pair each occasion with each point."""
    codes = np.arange(fit.sample.n_occasions)
    return codes.repeat(len(points)), np.tile(points, len(codes))


def cdf_intervals(
    fitted: DensityRatioResults, points: Array, shown: Array, alpha: float
) -> pd.DataFrame:
    """Return logit G +- t se / (G (1 - G)), transformed back."""
    fit = fitted._fit
    codes, x = _grid(fit, points)
    estimate = fit.cdf(points).T.ravel()
    inside = np.where((estimate > 0) & (estimate < 1), estimate, np.nan)
    errors = fitted._beta_covariance.cdf_errors(codes, x)
    critical = critical_values(alpha, fitted._beta_covariance.df_of(codes))
    reach = critical * errors / (inside * (1 - inside))
    return pd.DataFrame(
        {
            "occasion": fitted._occasions.index(codes),
            "x": _grid(fit, shown)[1],
            "estimate": estimate,
            "std_err": np.where(np.isnan(inside), np.nan, errors),
            "ci_lower": expit(logit(inside) - reach),
            "ci_upper": expit(logit(inside) + reach),
        }
    )


def quantile_intervals(
    fitted: DensityRatioResults, levels: Array, alpha: float
) -> pd.DataFrame:
    """Return each occasion's quantiles, with Woodruff's intervals."""
    tables = (frame(_quantiles(fitted, q[None]), alpha) for q in levels)
    return _by_level(tables, levels).drop(columns="pvalue")


def _by_level(tables: Iterable[pd.DataFrame], levels: Array) -> pd.DataFrame:
    """Interleave a table for each level. Their joint covariance could be large."""
    table = pd.concat(tables).drop(columns="measure")
    q = levels.repeat(len(table) // len(levels))
    table.insert(table.columns.get_loc("estimate"), "q", q)
    return table.sort_index(kind="stable", ignore_index=True)


def _quantiles(fitted: DensityRatioResults, levels: Array) -> Estimates:
    exact = resolve_measures([Quantile(q, width=0) for q in levels])
    return from_fit(fitted, exact)._thinned()


def _by_occasion(estimates: Estimates) -> Array:
    """Return the places of the estimates, occasion by occasion."""
    return (
        np.arange(len(estimates._values))
        .reshape(len(estimates._axes.measures), -1)
        .T.ravel()
    )


def quantile_covariance(fitted: DensityRatioResults, levels: Array) -> Array:
    """Return the covariance of the quantiles."""
    data = _quantiles(fitted, levels)
    return data._covariance[np.ix_(_by_occasion(data), _by_occasion(data))]


def quantile_changes(
    fitted: DensityRatioResults,
    levels: Array,
    pairs: list[tuple[int, int]],
    alpha: float,
) -> pd.DataFrame:
    """Return after minus before for each pair and level."""
    wanted = changes_of(pairs)
    changes = (contrasted(_quantiles(fitted, q[None]), wanted) for q in levels)
    return _by_level((frame(data, alpha) for data in changes), levels)


def wald_test_quantiles(
    fitted: DensityRatioResults, levels: Array, r_matrix: Any
) -> ContrastResults:
    """Test linear restrictions on the quantiles jointly."""
    names = [f"q{q:g}[{name}]" for name in fitted._occasions.names for q in levels]
    matrix, values = wald.read_restriction(r_matrix, names)
    data = _quantiles(fitted, levels)
    return wald_test(data, (matrix[:, np.argsort(_by_occasion(data))], values), None)
