"""The results of a fitted density ratio model: arguments in, pandas objects out."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from drmperm._utils.checks import (
    check_cells,
    check_choice,
    check_count,
    check_flag,
    check_level,
    check_levels,
    check_numbers,
)
from drmperm._utils.functions import takes
from drmperm._utils.random import generator
from drmperm._utils.storage import State
from drmperm._utils.typing import Array, Label, Progress, Seed
from drmperm.basis._specification import Specification, without_code
from drmperm.core._fit import Fit
from drmperm.data._panel import HasPanel
from drmperm.data._panel_data import PanelData
from drmperm.estimates._members import ParameterResults
from drmperm.estimates._results import Estimates, wrap_estimates
from drmperm.exceptions import InputError, InputTypeError
from drmperm.inference import _el_tests as el_tests
from drmperm.inference import _quantiles as quantiles
from drmperm.inference._bootstrap import BootstrapResults, bootstrap
from drmperm.inference._el_tests import ELRatio, ELTest
from drmperm.inference._estimates import from_fit
from drmperm.inference._fitted_model import FittedModel
from drmperm.inference._goodness import GoodnessOfFit, goodness_of_fit
from drmperm.inference._parameters import Parameters
from drmperm.measures._names import resolve_measures
from drmperm.model._auto import slope_penalty
from drmperm.model._report import LEVELS, summarise
from drmperm.reporting._adjust import adjusted
from drmperm.reporting._contrast import ContrastResults
from drmperm.reporting._display import ShownAsTable
from drmperm.reporting._summary import Summary

# The numbers held for each row of a table of intervals while it is built.
_INTERVAL_COLUMNS = 8


class DensityRatioResults(ShownAsTable, HasPanel, ParameterResults):
    """What ``DensityRatioModel.fit`` returns.

    Every member is computed when it is asked for. Standard errors, intervals and
    p-values all follow ``cov_type``.

    ``params`` are named ``term[occasion]``, without the baseline's. One is infinite
    if an occasion has no row under its term. The fitted distributions are then the
    limit, and are sound.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> fit = dp.DensityRatioModel(data.mor, data.year, data.mill).fit()
    >>> print(fit.quantile(0.05)[2024])
    32.33
    """

    _kind = "DensityRatioResults"
    _fitted: FittedModel
    _fit: Fit
    _parameters: Parameters
    _model: Any
    # Results that are loaded or resampled have no fit() to hand them their model.
    _model_of: ClassVar[Callable[[Specification], Any]]

    def _hold(self, fitted: FittedModel, model: Any = None) -> None:
        self._fitted = fitted
        self._fit = fitted.fit
        self._parameters = Parameters(fitted)
        self._model = type(self)._model_of(fitted.spec) if model is None else model

    def _numbers(self) -> Parameters:
        return self._parameters

    def _t_test(self, r_matrix: Any, use_t: bool) -> ContrastResults:
        return self._numbers().t_test(r_matrix, use_t)

    def _wald_test(self, r_matrix: Any, use_f: bool | None) -> ContrastResults:
        return self._numbers().wald_test(r_matrix, use_f)

    def _bounded(self, points: Array, n_columns: int = 1) -> Array:
        cells = len(points) * self._fit.sample.n_occasions * n_columns
        check_cells(cells, "This table", "Ask for fewer points at once.")
        return points

    def _by_occasion(self, table: Array, given: Any, name: str) -> Any:
        """Shape a table as pandas would: a Series for a scalar argument."""
        occasions = self._fitted.occasions.index()
        points = check_numbers(given, name)
        if np.ndim(given) == 0:
            return pd.Series(table[0], occasions, name=points[0], copy=False)
        return pd.DataFrame(table, pd.Index(points, name=name), occasions, copy=False)

    @property
    def model(self) -> Any:
        """The ``DensityRatioModel`` that was fitted."""
        return self._model

    @property
    def cov_type(self) -> str:
        """``"replicates"``, ``"cluster"`` or ``"nonrobust"``."""
        return self._fitted.cov_type

    @property
    def converged(self) -> bool:
        """Whether the solver reached the maximum."""
        return self._fit.converged

    def summary(self, alpha: float = 0.05, *, slim: bool = False) -> Summary:
        """Summarise the design, the fitted percentiles and the parameters.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of the intervals.
        slim : bool
            Whether to leave out the table of parameters.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return summarise(self._parameters, check_level(alpha), check_flag(slim, "slim"))

    @property
    def df_model(self) -> int:
        """The number of slopes."""
        return int(self._fit.is_slope.sum())

    @property
    def llf(self) -> float:
        """The log empirical likelihood at its maximum."""
        return self._fit.loglike(self._fit.beta)

    @property
    def llnull(self) -> float:
        """The log empirical likelihood if all occasions have one distribution."""
        return el_tests.null_loglike(self._fit)

    @property
    def llr(self) -> float:
        """Twice the difference of ``llf`` and ``llnull``."""
        return el_tests.all_alike_ratio(self._fit)

    @property
    def llr_pvalue(self) -> float:
        """The p-value for equal distributions, corrected for clustering."""
        return el_tests.all_alike_pvalue(self._fitted)

    @property
    def aic(self) -> float:
        """Akaike's criterion for clustered data: the ``clic`` of ``compare_bases``.

        It is ``-2 llf + 2 penalty``, with the effective number of slopes as penalty.
        """
        return 2 * (slope_penalty(self._fitted.covariance) - self.llf)

    @property
    def bic(self) -> float:
        """The same with log(clusters) in place of the penalty's 2."""
        factor = np.log(self._fit.sample.n_clusters)
        return float(factor * slope_penalty(self._fitted.covariance) - 2 * self.llf)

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
            raise InputError("el_test needs one hypothesis: restrictions, or equal=.")
        if equal is None:
            return el_tests.el_test_of_slopes(self._parameters, r_matrix)
        codes = self._fitted.occasions.sequence(equal)
        return el_tests.el_test_of_occasions(self._fitted, codes)

    @property
    def el_weights(self) -> pd.DataFrame:
        """The fitted masses, rows used by occasions. Each column sums to 1."""
        panel = self._fitted.spec.panel
        sample = panel.sample
        check_cells(
            sample.nobs * sample.n_occasions, "el_weights", "Use cdf() instead."
        )
        part = sample.weight / sample.mass[sample.rank]
        masses = sample.unsort(self._fit.masses.T[sample.rank] * part[:, None])
        return pd.DataFrame(masses, panel.row_index, panel.occasions.index())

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
        return self._by_occasion(self._fit.cdf(self._bounded(_thresholds(x))), x, "x")

    def pdf(self, x: Any) -> pd.Series | pd.DataFrame:
        """Return the fitted densities: the masses, smoothed by a normal kernel.

        An occasion's bandwidth is 1.06 N^(-1/5) min(sd, IQR / 1.34), where N counts the
        rows of all occasions.

        Parameters
        ----------
        x : float or array_like
            Values of the response.

        Returns
        -------
        Series or DataFrame
            An entry for each occasion; for several values, a row for each.
        """
        points = self._bounded(check_numbers(x, "x"))
        codes = range(self._fit.sample.n_occasions)
        table = np.column_stack([self._fit.density(k, points) for k in codes])
        return self._by_occasion(table, x, "x")

    def predict(self, y: Any = None) -> pd.Series | pd.DataFrame:
        """Return the fitted density of each occasion over that of the baseline.

        Parameters
        ----------
        y : float or array_like, optional
            Values of the response. By default, the distinct values in the data.

        Returns
        -------
        Series or DataFrame
            An entry for each occasion; for several values, a row for each. It is NaN
            where the basis is not defined.
        """
        spec = self._fitted.spec
        y = spec.table.values if y is None else y
        terms = spec.terms_at(self._bounded(check_numbers(y, "y")))
        ratios = self._fit.density_ratios(terms, spec.baseline or 0)
        return self._by_occasion(ratios, y, "y")

    def quantile(
        self, q: Any, *, method: str = "inverted_cdf"
    ) -> pd.Series | pd.DataFrame:
        """Return the fitted quantiles.

        Parameters
        ----------
        q : float or array_like
            Levels strictly between 0 and 1.
        method : {"inverted_cdf", "linear"}
            The smallest value at which the CDF reaches ``q``, or the point at
            which it does when interpolated between distinct values.

        Returns
        -------
        Series or DataFrame
            An entry for each occasion; for several ``q``, a row for each.
        """
        linear = check_choice(method, "method", ["inverted_cdf", "linear"]) == "linear"
        return self._by_occasion(
            self._fit.quantile(self._bounded(check_levels(q)), linear), q, "q"
        )

    def mean(self) -> pd.Series:
        """Return the fitted mean of each occasion.

        Returns
        -------
        Series
        """
        return pd.Series(self._fit.mean(), self._fitted.occasions.index(), name="mean")

    def estimate(self, measure: Any) -> Estimates:
        """Estimate measures of the fitted distributions, with their joint covariance.

        Parameters
        ----------
        measure : Measure, str, list or dict
            As for ``drmperm.estimate``.

        Returns
        -------
        Estimates
        """
        if not self.converged:
            raise InputError(
                "The fit did not converge. Fit again with a larger maxiter."
            )
        return wrap_estimates(
            from_fit(
                self._fitted, resolve_measures(measure, self._fitted.spec.panel)
            ).thinned()
        )

    def el_ratio(self, q: float | str, *, occasions: Any = None) -> ELRatio:
        """Return the EL ratio for two occasions having the same quantile or mean.

        With clusters it has no known distribution: for a p-value, give ``"elr"`` or
        ``"elr_mean"`` to ``RotatingPermutationTest``.

        Parameters
        ----------
        q : float or "mean"
            The probability of the quantile, or ``"mean"``.
        occasions : tuple, optional
            The pair (before, after). By default, the last two.

        Returns
        -------
        ELRatio
        """
        level = None
        if isinstance(q, str):
            check_choice(q, "q (a level, or a name)", ["mean"])
        else:
            level = check_level(q, "q")
        pair = self._fitted.occasions.pair(occasions)
        return el_tests.el_ratio(self._fit, pair, level)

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
        shown = self._bounded(check_numbers(x, "x"), _INTERVAL_COLUMNS)
        return quantiles.cdf_intervals(
            self._fitted, _thresholds(x), shown, check_level(alpha)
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
        levels = self._bounded(check_levels(q), _INTERVAL_COLUMNS)
        return quantiles.quantile_intervals(self._fitted, levels, check_level(alpha))

    def cov_quantiles(self, q: Any) -> pd.DataFrame:
        """Return the joint covariance of the quantiles of all occasions.

        Parameters
        ----------
        q : float or array_like
            Levels strictly between 0 and 1.

        Returns
        -------
        DataFrame
            Indexed by occasion for one ``q``, and by (occasion, q) for a list.
        """
        levels = check_levels(q)
        index = self._fitted.occasions.index()
        if np.ndim(q):
            index = pd.MultiIndex.from_product([index, pd.Index(levels, name="q")])
        covariance = quantiles.quantile_covariance(self._fitted, levels)
        return pd.DataFrame(covariance, index, index)

    def compare_quantiles(
        self,
        q: Any,
        *,
        occasions: Any = None,
        alpha: float = 0.05,
        adjust: str | None = None,
    ) -> pd.DataFrame:
        """Estimate changes in quantiles, with intervals that need no density.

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
        fitted = self._fitted
        levels = check_levels(q)
        pairs = fitted.occasions.pairs(occasions, fitted.spec.baseline)
        table = quantiles.quantile_changes(fitted, levels, pairs, check_level(alpha))
        if adjust is not None:
            table["pvalue_adj"] = adjusted(table["pvalue"].to_numpy(), adjust, alpha)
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
        return quantiles.wald_test_quantiles(self._fitted, check_levels(q), r_matrix)

    def goodness_of_fit(
        self, n_resamples: int = 999, *, rng: Seed = None
    ) -> GoodnessOfFit:
        """Test whether the basis fits, by comparing fitted and empirical CDFs.

        Parameters
        ----------
        n_resamples : int
            How often to draw the random signs, one for each cluster, that give the
            distance its null distribution.
        rng : int or Generator, optional
            The seed.

        Returns
        -------
        GoodnessOfFit
        """
        count = check_count(n_resamples, "n_resamples")
        return goodness_of_fit(self._fitted.sandwich, count, generator(rng))

    def bootstrap(
        self,
        function: Callable[["DensityRatioResults"], Any],
        n_resamples: int = 999,
        *,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: Progress = "auto",
    ) -> BootstrapResults:
        """Bootstrap any function of the results, resampling whole clusters.

        Clusters are drawn among those with the same stratum and the same pattern of
        occasions. Patterns with fewer than three clusters are pooled.

        Parameters
        ----------
        function : callable
            Takes results; returns a number, an array, a Series or a DataFrame.
        n_resamples : int
            The number of resampled panels.
        rng : int or Generator, optional
            The seed. One seed gives one result for any ``n_jobs``.
        n_jobs : int
            The number of joblib workers; -1 for all cores.
        progress : bool or "auto"
            Whether to show a bar; by default, for long runs that someone watches.

        Returns
        -------
        BootstrapResults
        """
        if not takes(function, 1):
            raise InputTypeError(
                "bootstrap needs a function of the results, such as "
                f"lambda fit: fit.quantile(0.05), not {function!r:.40}."
            )

        def evaluate(fitted: FittedModel) -> Any:
            return function(wrap_results(fitted))

        return bootstrap(self._fitted, evaluate, n_resamples, rng, n_jobs, progress)

    def _panel_data(self) -> PanelData:
        if not self.converged:
            raise InputError(
                "These results come from a fit that did not converge. Fit again with a "
                "larger maxiter."
            )
        return self._fitted.spec.panel

    def _dump(self) -> State:
        return {
            "model": self._fitted.spec.dump(),
            "beta": self._fit.beta,
            "converged": self.converged,
            "cov_type": self.cov_type,
        }

    def _restore(self, content: State) -> None:
        spec = Specification.load(content["model"])
        fit = Fit(spec.panel.sample, spec.table, content["beta"], content["converged"])
        self._hold(FittedModel(spec, fit, content["cov_type"]))

    @staticmethod
    def _without_code(content: State) -> State:
        return content | {"model": without_code(content["model"])}

    def _shown(self) -> tuple[str, pd.DataFrame]:
        heading = f"<DensityRatioResults of {self.model}; see .summary()>"
        return heading, self.quantile(LEVELS).T


def wrap_results(fitted: FittedModel, model: Any = None) -> DensityRatioResults:
    """Return the public face of a fit. By default, its model is built anew."""
    results = DensityRatioResults.__new__(DensityRatioResults)
    results._hold(fitted, model)
    return results


def unwrap_results(results: DensityRatioResults) -> FittedModel:
    """Return what results hold."""
    return results._fitted


def build_models_with(factory: Callable[[Specification], Any]) -> None:
    """Say how to build a model. Its module imports this one, not the reverse."""
    DensityRatioResults._model_of = factory


def _thresholds(x: Any) -> Array:
    """Let a float32 point count every value that rounds to it."""
    points = check_numbers(x, "x")
    if np.asarray(x).dtype != np.float32:
        return points
    return (points + np.nextafter(points.astype(np.float32), np.float32(np.inf))) / 2
