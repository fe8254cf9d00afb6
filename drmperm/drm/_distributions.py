"""The part of the results that concerns the fitted distributions."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from drmperm._checks import (
    check_cells,
    check_choice,
    check_level,
    check_levels,
    check_numbers,
)
from drmperm._typing import Array
from drmperm.data._sample import quantile_index
from drmperm.drm import _restrictions as restrictions
from drmperm.drm._fitted import Fitted
from drmperm.drm._ratio import ELRatio, full_ratio, pooled_constraint
from drmperm.exceptions import ConvergenceError
from drmperm.reporting._adjust import adjusted
from drmperm.reporting._contrast import ContrastResults


def _thresholds(x: Any) -> Array:
    """Let a float32 point count every value that rounds to it."""
    points = check_numbers(x, "x")
    if np.asarray(x).dtype != np.float32:
        return points
    return (points + np.nextafter(points.astype(np.float32), np.float32(np.inf))) / 2


class Distributions(Fitted):
    """CDFs, densities, quantiles and means, with their intervals."""

    def _by_occasion(self, table: Array, given: Any, name: str) -> Any:
        """Shape a table as pandas would: a Series for a scalar argument."""
        points = pd.Index(check_numbers(given, name), name=name)
        if np.ndim(given) == 0:
            return pd.Series(table[0], self._occasions.index(), name=points[0])
        return pd.DataFrame(table, points, self._occasions.index())

    @property
    def el_weights(self) -> pd.DataFrame:
        """The fitted masses, rows used by occasions. Each column sums to 1."""
        sample, cure = self._fit.sample, "Use cdf() instead."
        check_cells(sample.nobs * sample.n_occasions, "el_weights", cure)
        part = sample.weight / sample.mass[sample.rank]
        masses = sample.unsort(self._fit.masses.T[sample.rank] * part[:, None])
        return pd.DataFrame(
            masses, self._spec.panel._row_index, self._occasions.index()
        )

    def cdf(self, x: Any) -> pd.Series | pd.DataFrame:
        """Return the fitted distribution functions.

        Parameters
        ----------
        x : float or array_like
            Values of the response.

        Returns
        -------
        Series or DataFrame
            An entry for each occasion; for several values, a row for each.
        """
        return self._by_occasion(self._fit.cdf(_thresholds(x)), x, "x")

    def pdf(self, x: Any) -> pd.Series | pd.DataFrame:
        """Return the fitted densities: the masses, smoothed by a normal kernel.

        Parameters
        ----------
        x : float or array_like
            Values of the response.

        Returns
        -------
        Series or DataFrame
            An entry for each occasion; for several values, a row for each.
        """
        points = check_numbers(x, "x")
        table = [self._fit.density(k, points) for k in range(len(self._occasions))]
        return self._by_occasion(np.column_stack(table), x, "x")

    def quantile(
        self, q: Any, *, method: str = "inverted_cdf"
    ) -> pd.Series | pd.DataFrame:
        """Return the fitted quantiles.

        Parameters
        ----------
        q : float or array_like
            Levels strictly between 0 and 1.
        method : {"inverted_cdf", "linear"}
            The smallest value at which the CDF reaches the level, or the point at
            which it does when interpolated between distinct values.

        Returns
        -------
        Series or DataFrame
            An entry for each occasion; for several levels, a row for each.
        """
        linear = check_choice(method, "method", ["inverted_cdf", "linear"]) == "linear"
        return self._by_occasion(self._fit.quantile(check_levels(q), linear), q, "q")

    def mean(self) -> pd.Series:
        """Return the fitted mean of each occasion.

        Returns
        -------
        Series
        """
        return pd.Series(self._fit.mean(), self._occasions.index(), name="mean")

    def el_ratio(self, q: float | str, *, occasions: Any = None) -> ELRatio:
        """Return the EL ratio for two occasions having the same quantile or mean.

        With clusters it has no known distribution: for a p-value, give ``"elr"`` or
        ``"elr_mean"`` to ``RotatingPermutationTest``.

        Parameters
        ----------
        q : float or "mean"
            The level of the quantile, or ``"mean"``.
        occasions : tuple, optional
            The pair (before, after). By default, the last two.

        Returns
        -------
        ELRatio
        """
        fit, level = self._fit, None
        if isinstance(q, str):
            check_choice(q, "q (a level, or a name)", ["mean"])
        else:
            level = check_level(q, "q")
        pair = self._occasions.pair(occasions)
        constraint, pooled = pooled_constraint(fit.sample, fit.design, pair, level)
        value, root = full_ratio(fit.design, constraint, fit.totals, fit.beta)
        if np.isnan(root[0]):
            raise ConvergenceError(
                f"The model has no fit that gives both occasions the pooled value "
                f"{pooled:g}: they are too far apart, or q={q} is too extreme for the "
                "data. Compare the fitted quantiles or means instead."
            )
        return ELRatio(float(value[0]), float(root[0]), pooled)

    def _grid(self, points: Array) -> tuple[Array, Array]:
        """Pair each occasion with each point, occasion by occasion."""
        codes = np.arange(len(self._occasions))
        return codes.repeat(len(points)), np.tile(points, len(codes))

    def _critical(self, alpha: float) -> float:
        return float(self._covariance.distribution.isf(check_level(alpha) / 2))

    def _densities(self, codes: Array, x: Array) -> Array:
        heights = np.empty(len(x))
        for k in np.unique(codes):
            heights[codes == k] = self._fit.density(k, x[codes == k])
        return heights

    def _intervals(self, codes: Array, **columns: Array) -> pd.DataFrame:
        return pd.DataFrame({"occasion": self._occasions.index(codes), **columns})

    def cdf_ci(self, x: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Return pointwise intervals for the CDFs, formed on the logit scale.

        Parameters
        ----------
        x : float or array_like
            Values of the response.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Columns ``occasion``, ``x``, ``estimate``, ``std_err``, ``ci_lower`` and
            ``ci_upper``. Beyond the data there is no interval, and they are NaN.
        """
        points, critical = _thresholds(x), self._critical(alpha)
        codes, at = self._grid(points)
        estimate = self._fit.cdf(points).T.ravel()
        inside = np.where((estimate > 0) & (estimate < 1), estimate, np.nan)
        errors = self._covariance.cdf_errors(codes, at)
        reach = critical * errors / (inside * (1 - inside))
        return self._intervals(
            codes,
            x=self._grid(check_numbers(x, "x"))[1],
            estimate=estimate,
            std_err=np.where(np.isnan(inside), np.nan, errors),
            ci_lower=expit(logit(inside) - reach),
            ci_upper=expit(logit(inside) + reach),
        )

    def quantile_ci(self, q: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals for the quantiles, by inverting those of the CDFs.

        Parameters
        ----------
        q : float or array_like
            Levels strictly between 0 and 1.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Columns ``occasion``, ``q``, ``estimate``, ``std_err``, ``ci_lower`` and
            ``ci_upper``. A limit that the data cannot bound is infinite.
        """
        critical, y = self._critical(alpha), self._fit.sample.values
        codes, levels = self._grid(check_levels(q))
        estimate = self._fit.quantile(check_levels(q)).T.ravel()
        errors = self._quantile_errors(codes, estimate)
        ends = levels + critical * np.outer([-1, 1], errors)
        limits = np.where(ends <= 0, -np.inf, np.inf)
        for side, i in np.argwhere((ends > 0) & (ends < 1)):
            limits[side, i] = y[quantile_index(self._fit.cdfs[codes[i]], ends[side, i])]
        return self._intervals(
            codes,
            q=levels,
            estimate=estimate,
            std_err=errors / self._densities(codes, estimate),
            ci_lower=limits[0],
            ci_upper=limits[1],
        )

    def _below_top(self, x: Array) -> Array:
        """Step down from the largest value, where a CDF is 1 without error."""
        return np.minimum(x, self._fit.sample.values[-2])

    def _quantile_errors(self, codes: Array, x: Array) -> Array:
        return self._covariance.cdf_errors(codes, self._below_top(x))

    def _joint(self, levels: Array) -> tuple[Array, Array]:
        """Return the quantiles, occasion by occasion, and their covariance."""
        codes, x = self._grid(levels)[0], self._fit.quantile(levels).T.ravel()
        check_cells(len(x) ** 2, "This covariance", "Ask for fewer levels.")
        terms = self._covariance.cdf_terms(codes, self._below_top(x))
        heights = self._densities(codes, x)
        return x, self._covariance.of(*terms) / np.outer(heights, heights)

    def cov_quantiles(self, q: Any) -> pd.DataFrame:
        """Return the joint covariance of the quantiles of all occasions.

        Parameters
        ----------
        q : float or array_like
            Levels strictly between 0 and 1.

        Returns
        -------
        DataFrame
            Indexed by occasion for one level, and by (occasion, level) for a list.
        """
        levels, index = check_levels(q), self._occasions.index()
        if np.ndim(q):
            index = pd.MultiIndex.from_product([index, pd.Index(levels, name="q")])
        return pd.DataFrame(self._joint(levels)[1], index, index)

    def compare_quantiles(
        self,
        q: Any,
        *,
        occasions: Any = None,
        alpha: float = 0.05,
        adjust: str | None = None,
    ) -> pd.DataFrame:
        """Estimate changes in quantiles, with Wald intervals and two-sided tests.

        Parameters
        ----------
        q : float or array_like
            Levels strictly between 0 and 1.
        occasions : tuple, list or str, optional
            A pair (before, after), a list of pairs, ``"consecutive"``,
            ``"baseline"`` or ``"all"``. By default, the last two.
        alpha : float
            One minus the confidence level of each interval.
        adjust : str, optional
            A method of statsmodels' ``multipletests``. Adds ``pvalue_adj``.

        Returns
        -------
        DataFrame
            Columns ``before``, ``after``, ``q``, ``estimate`` (after minus before),
            ``std_err``, ``ci_lower``, ``ci_upper`` and ``pvalue``.
        """
        levels, critical = check_levels(q), self._critical(alpha)
        before, after = np.array(
            self._occasions.pairs(occasions, self._spec.baseline)
        ).T
        changes, variances = [], []
        for level in levels:
            x, cov = self._joint(level[None])
            changes.append(x[after] - x[before])
            variances.append(
                np.diag(cov)[[before, after]].sum(0) - 2 * cov[before, after]
            )
        change = np.array(changes).T.ravel()
        error = np.sqrt(np.array(variances).T.ravel().clip(0))
        with np.errstate(divide="ignore", invalid="ignore"):
            t = np.where(change == 0, 0.0, np.abs(change) / error)
        table = pd.DataFrame(
            {
                "before": self._occasions.index(before.repeat(len(levels))),
                "after": self._occasions.index(after.repeat(len(levels))),
                "q": np.tile(levels, len(before)),
                "estimate": change,
                "std_err": error,
                "ci_lower": change - critical * error,
                "ci_upper": change + critical * error,
                "pvalue": 2 * self._covariance.distribution.sf(t),
            }
        )
        if adjust is not None:
            table["pvalue_adj"] = adjusted(table["pvalue"].to_numpy(), adjust)
        return table

    def wald_test_quantiles(self, q: Any, r_matrix: Any) -> ContrastResults:
        """Test linear restrictions on quantiles jointly.

        Parameters
        ----------
        q : float or array_like
            Levels strictly between 0 and 1.
        r_matrix : str, array_like or tuple
            As for ``wald_test``. The quantiles are named like ``q0.05[2020]``, and
            ordered as in ``cov_quantiles``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        levels = check_levels(q)
        names = [f"q{p:g}[{name}]" for name in self._occasions.names for p in levels]
        matrix, values = restrictions.read_restriction(r_matrix, names)
        restrictions.check_independent(matrix)
        x, covariance = self._joint(levels)
        return restrictions.wald_test(
            matrix @ x - values,
            matrix @ covariance @ matrix.T,
            self._covariance.df,
            None,
        )
