"""The density ratio model, and the results of its fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Self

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
    takes,
)
from drmperm._utils.notes import Note, give_warnings
from drmperm._utils.parallel import one_blas_thread
from drmperm._utils.random import generator
from drmperm._utils.saving import State, Versioned
from drmperm._utils.typing import Array, Key, Label, Progress, Seed
from drmperm.basis._formula import make_basis, read_response, split, without_code
from drmperm.basis._terms import (
    AutoBasis,
    Basis,
    FormulaBasis,
    FunctionBasis,
    LostBasis,
    NamedBasis,
)
from drmperm.basis._whitening import SAME_BASIS, build_table, extended
from drmperm.core._fit import Fit, fit_sample
from drmperm.core._newton import MAXITER, TOL
from drmperm.core._table import BasisTable
from drmperm.data._columns import as_frame, names_in
from drmperm.data._occasions import Occasions
from drmperm.data._panel import HasPanel, Panel, panel_in, roles
from drmperm.data._periods import with_responses
from drmperm.data._reading import Options
from drmperm.data._replicates import Replicates
from drmperm.data._saving import from_state
from drmperm.data._scope import callers_scope
from drmperm.design._base import Design
from drmperm.design._clusters import ClusterDesign, design_of, design_of_rows
from drmperm.design._degrees import critical_values, t_values, two_sided
from drmperm.design._notes import design_notes
from drmperm.design._replicates import ReplicateDesign
from drmperm.estimates import _wald as wald
from drmperm.estimates._results import Estimates, ParameterResults
from drmperm.exceptions import InputError, InputTypeError
from drmperm.measures._names import resolve_measures
from drmperm.model import _el_tests as el_tests
from drmperm.model import _estimates
from drmperm.model._auto import choose_basis, slope_penalty
from drmperm.model._bootstrap import BootstrapResults, bootstrap
from drmperm.model._covariance import RUNS_OFF, Covariance, Independent, Sandwich
from drmperm.model._el_tests import ELRatio, ELTest
from drmperm.model._estimates import from_fit
from drmperm.model._goodness import GoodnessOfFit, goodness_of_fit
from drmperm.model._summary import LEVELS, summarise
from drmperm.reporting._adjust import adjusted
from drmperm.reporting._contrast import ContrastResults
from drmperm.reporting._summary import ShownAsTable, Summary

# A value with a term of its own has a leverage of 1 among the distinct values.
_OWN_TERM = 1 - 1e-12


@dataclass(init=False, eq=False, repr=False)
class DensityRatioModel(HasPanel, Versioned):
    """Distributions that differ between occasions by an exponential tilt.

    The density of occasion k is that of the baseline times ``exp(theta_k' q(y))``.
    The baseline is left unspecified, and all occasions help to estimate it.

    Parameters
    ----------
    endog : array_like
        The measurements, one for each row.
    time : array_like
        The occasion of each row.
    cluster : array_like, optional
        The cluster of each row. By default each row is its own cluster.
    basis : str or callable
        The basis q(y), without its intercept: ``"auto"``, which chooses one from the
        data; ``"normal"`` (y, y^2), ``"gamma"`` (log y, y), ``"lognormal"`` (log y,
        log^2 y), ``"general"`` (log|y|, y, y^2), the right side of a formula in ``y``,
        or a function from a vector to a matrix.
    baseline : label, optional
        The occasion to which the parameters refer. By default, the first.
    strata, weights : array_like, optional
        The stratum and the survey weight of each row.
    replicates : Replicates, optional
        Replicate weights. Standard errors then come from them.
    turnover : {"planned", "random"}, optional
        How the number of clusters in each stratum and occasion came about: the
        plan or the weights fix it, or clusters come and go by chance, as R's survey
        assumes. By default that is estimated from the data.
    missing : {"drop", "raise"}, optional
        What to do with incomplete rows; see ``Panel``.
    strict : bool
        Whether to refuse data that look like a slip; see ``Panel``.
    eval_env : int, dict or patsy.EvalEnvironment
        Where a formula finds your functions and variables, as in statsmodels: that many
        stack frames up, or in the names given. -1 offers none.

    See Also
    --------
    DensityRatioModel.from_formula : The same, from a formula and a frame.

    References
    ----------
    Jiahua Chen, Yukun Liu and James Zidek. Permutation tests under a rotating
    sampling plan with clustered data. Preprint.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> dp.DensityRatioModel.from_formula("mor ~ auto", data, "year", "mill").basis
    'qspline(y, 2)'
    """

    _kind = "DensityRatioModel"
    _panel: Panel
    _basis: Basis
    _table: BasisTable
    _baseline: int | None = None  # the code of the occasion that the user chose
    _formula: str | None = None
    _chosen: bool = False  # whether the basis was chosen from the data

    def __init__(
        self,
        endog: Any,
        time: Any,
        cluster: Any = None,
        *,
        basis: str | Callable[[Array], Any] = "auto",
        baseline: Label = None,
        strata: Any = None,
        weights: Any = None,
        replicates: Replicates | None = None,
        turnover: str | None = None,
        missing: str | None = None,
        strict: bool = True,
        eval_env: Any = 0,
    ) -> None:
        given = {"response": endog} | roles(time, cluster, strata, weights)
        panel = Panel._from_vectors(
            given, Options(replicates, turnover, missing, strict)
        )
        terms = make_basis(basis, callers_scope(eval_env, self), panel._response_name)
        self._specify(panel, terms, baseline, None)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        time: Key,
        cluster: Key | None = None,
        *,
        baseline: Label = None,
        strata: Key | None = None,
        weights: Label | None = None,
        replicates: Replicates | None = None,
        turnover: str | None = None,
        missing: str | None = None,
        strict: bool = True,
        eval_env: Any = 0,
    ) -> Self:
        """Build the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            On the left, the response: a column, or an expression such as
            ``np.log(wage)``. On the right, the basis: ``auto``, a name such as
            ``normal``, or patsy terms in the response, which is written ``y`` or as on
            the left. A formula is run as Python code, so it must come from a trusted
            source.
        data : DataFrame
            A pandas or Polars frame in long format. It is not changed.
        time : str or list of str
            The column or index level that holds the occasions. A list, such as
            ``["year", "month"]``, makes one key of several columns.
        cluster : str or list of str, optional
            The same for the clusters.
        baseline : label, optional
            The occasion to which the parameters refer. By default, the first.
        strata : str or list of str, optional
            The same for the strata.
        weights : str, optional
            The column that holds the survey weights.
        replicates : Replicates, optional
            Replicate weights. Standard errors then come from them.
        turnover : {"planned", "random"}, optional
            Whether the numbers of clusters are fixed or vary by chance; see ``Panel``.
        missing : {"drop", "raise"}, optional
            What to do with incomplete rows; see ``Panel``.
        strict : bool
            Whether to refuse data that look like a slip; see ``Panel``.
        eval_env : int, dict or patsy.EvalEnvironment
            Where a formula finds your functions and variables, as in statsmodels: that
            many stack frames up, or in the names given. -1 offers none.

        Returns
        -------
        DensityRatioModel
        """
        scope = callers_scope(eval_env, cls)
        left, right = split(formula)
        frame = as_frame(data)
        response = read_response(left, frame, scope)
        basis = make_basis(right, scope, response.name, names_in(frame))
        names = roles(time, cluster, strata, weights)
        panel = Panel._from_frame(
            frame, response, names, Options(replicates, turnover, missing, strict)
        )
        model = cls.__new__(cls)
        model._specify(panel, basis, baseline, formula)
        return model

    def fit(
        self, *, cov_type: str | None = None, maxiter: int = MAXITER, tol: float = TOL
    ) -> DensityRatioResults:
        """Maximise the empirical likelihood.

        Parameters
        ----------
        cov_type : {"replicates", "cluster", "nonrobust"}, optional
            The default is the first of these for which the data were given.
            ``"nonrobust"`` assumes independent rows.
        maxiter : int
            The most Newton steps.
        tol : float
            Stop after a step that changes no log density ratio by more than this,
            relative to its size.

        Returns
        -------
        DensityRatioResults

        Raises
        ------
        SeparationError
            If some occasions do not overlap with the rest, so that no fit exists.

        Notes
        -----
        If a term is zero for every row of one occasion, as that of a top code can be,
        its coefficient has no finite value, and ``params`` shows ``inf``. The fitted
        distributions still converge, so CDFs, quantiles and their intervals are
        sound. The solver then adds a tiny ridge, and stops when the likelihood
        equations hold to 1e-8 for each row. Covariances leave out such directions,
        and permutations are slower.

        A single value beyond 1e8 on the scale of the whitened basis is shrunk to 1e8,
        which changes the fit by about 1e-7. Several beyond 1e11 are an error.
        """
        if cov_type is None:
            cov_type = self._default_cov_type
        choices = ["cluster", "nonrobust"]
        if self._panel._replicates:
            choices.insert(0, "replicates")
        check_choice(cov_type, "cov_type", choices)
        with one_blas_thread():
            fit = fit_sample(
                self._panel._sample,
                self._table,
                self._panel._occasions.names,
                maxiter=check_count(maxiter, "maxiter"),
                tol=check_level(tol, "tol"),
            )
        return DensityRatioResults(self, fit, cov_type)

    @property
    def panel(self) -> Panel:
        """The data, as the model understood them."""
        return self._panel

    @property
    def formula(self) -> str | None:
        """The formula, if the model came from one."""
        return self._formula

    @property
    def basis(self) -> str | Callable[[Array], Any]:
        """The basis, as ``basis=`` takes it. After ``"auto"``, what was chosen."""
        basis = self._basis
        return basis.function if isinstance(basis, FunctionBasis) else basis.text

    @property
    def baseline(self) -> Label:
        """The occasion to which the parameters refer."""
        return self._panel._occasions.labels[self._baseline or 0]

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return str(self._panel._response_name)

    @property
    def exog_names(self) -> list[str]:
        """The names of the parameters."""
        return self._param_names

    @property
    def data(self) -> SimpleNamespace:
        """The parameter names, where statsmodels' ``summary_col`` looks for them."""
        return SimpleNamespace(param_names=self.exog_names)

    def _panel_data(self) -> Panel:
        return self._panel

    def __repr__(self) -> str:
        return f"<DensityRatioModel with basis {self._basis.text!r}: {self.panel}>"

    def _specify(
        self, panel: Panel, basis: Basis, baseline: Label, formula: str | None
    ) -> None:
        """Set the fields, choosing the basis first if that is ``auto``."""
        self._panel = panel = with_responses(panel)
        if len(panel._occasions) < 2:
            raise panel._occasions.too_few()
        self._baseline = None if baseline is None else panel._occasions.find(baseline)
        self._formula, self._chosen = formula, isinstance(basis, AutoBasis)
        if self._chosen:
            self._basis, self._table = choose_basis(panel)
        else:
            self._basis = basis
            self._table = build_table(panel._sample, basis, panel._response_name)

    @classmethod
    def _build(cls, panel: Panel, basis: Basis) -> Self:
        """Return the model of a panel that is read already."""
        model = cls._of()
        model._specify(panel, basis, None, None)
        return model

    def _on(self, panel: Panel) -> Self:
        """Return the same model for a panel with other responses."""
        table = build_table(panel._sample, self._basis, panel._response_name)
        return self._with(panel=panel, table=table)

    def _check_basis_unchanged(self) -> None:
        """Refuse to evaluate anew a basis that is lost, or no longer what it was."""
        if isinstance(self._basis, NamedBasis):
            return
        old = self._table.rule.q
        new = self._on(self._panel)._table.rule.q
        if new.shape != old.shape or not np.allclose(new, old, SAME_BASIS, SAME_BASIS):
            raise InputError(
                f"The basis {self._basis.text!r} no longer gives what it gave when the "
                "model was built: a variable that its function reads has changed. "
                "Bind the value, as in lambda y, cut=cut: ..., and build the model "
                "again."
            )

    def _terms_at(self, y: Array) -> Array:
        """Return the solver's basis at any responses: (len(y), n_terms)."""
        table = self._table
        place = np.searchsorted(table.values, y).clip(max=len(table.values) - 1)
        terms, is_new = table.rule.q[place], table.values[place] != y
        if is_new.any():
            terms[is_new] = extended(
                table, self._basis, self._panel._sample.y, y[is_new]
            )
        return terms

    @property
    def _has_point_mass(self) -> bool:
        """Whether the basis gives some tied value a term of its own."""
        leverage = np.square(np.linalg.qr(self._table.rule.q)[0]).sum(axis=1)
        tied = np.bincount(self._panel._sample.rank) > 1
        return bool((leverage[tied] > _OWN_TERM).any())

    @property
    def _basis_label(self) -> str:
        """The basis, as summaries show it."""
        return f"auto: {self._basis.text}" if self._chosen else self._basis.text

    @property
    def _default_cov_type(self) -> str:
        if self._panel._replicates:
            return "replicates"
        return "cluster" if self._panel._clustered else "nonrobust"

    @property
    def _compared(self) -> list[int]:
        """The occasions that have parameters."""
        return [k for k in range(self._table.n_occasions) if k != (self._baseline or 0)]

    @property
    def _param_names(self) -> list[str]:
        names = self._panel._occasions.names
        return [f"{t}[{names[k]}]" for k in self._compared for t in self._table.terms]

    def _dump(self, whole: bool = True) -> State:
        """Return plain data. The basis is stored as numbers, so no code need run.

        With ``whole``, as for a pickle, the frame and the user's code are included.
        """
        basis = self._basis
        table = self._table
        code: State = {"factors": None, "scope": {}}
        if isinstance(basis, FormulaBasis) and (whole or not basis.scope):
            code = {"factors": basis.terms, "scope": dict(basis.scope)}
        elif isinstance(basis, FunctionBasis) and whole:
            code["function"] = basis.function
        return code | {
            "panel": self._panel._dump(whole),
            "basis": basis.text,
            "named": isinstance(basis, NamedBasis),
            "terms": table.terms,
            "q": table.rule.q,
            "z": table.rule.z,
            "transform": table.transform,
            "baseline": self._baseline,
            "formula": self._formula,
            "chosen": self._chosen,
        }

    def _restore(self, state: State) -> None:
        panel = from_state(Panel, state["panel"])
        table = BasisTable.of(
            panel._sample, state["q"], state["z"], state["transform"], state["terms"]
        )
        basis: Basis = LostBasis(state["basis"])
        if state["named"]:
            basis = NamedBasis(basis.text)
        elif state["factors"]:
            basis = FormulaBasis(basis.text, state["factors"], state["scope"])
        elif "function" in state:
            basis = FunctionBasis(basis.text, state["function"])
        self._panel, self._basis, self._table = panel, basis, table
        self._baseline, self._formula = state["baseline"], state["formula"]
        self._chosen = state["chosen"]


def unpack(data: Any) -> tuple[Panel, DensityRatioModel | None]:
    """Return the panel and, if there is one, the model in what a user passed."""
    panel = panel_in(data)
    if isinstance(data, DensityRatioResults):
        return panel, data._model
    return panel, data if isinstance(data, DensityRatioModel) else None


# The numbers held for each row of a table of intervals while it is built.
_INTERVAL_COLUMNS = 8


@dataclass(eq=False, repr=False)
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
    _model: DensityRatioModel
    _fit: Fit
    _cov_type: str

    def _bounded(self, points: Array, n_columns: int = 1) -> Array:
        """Return ``points``, unless a table of them by occasion would be too large."""
        cells = len(points) * self._fit.sample.n_occasions * n_columns
        check_cells(cells, "This table", "Ask for fewer points at once.")
        return points

    def _by_occasion(self, table: Array, given: Any, name: str) -> Any:
        """Shape a table as pandas would: a Series for a scalar argument."""
        occasions = self._occasions.index()
        points = check_numbers(given, name)
        if np.ndim(given) == 0:
            return pd.Series(table[0], occasions, name=points[0], copy=False)
        return pd.DataFrame(table, pd.Index(points, name=name), occasions, copy=False)

    @property
    def model(self) -> DensityRatioModel:
        """The ``DensityRatioModel`` that was fitted."""
        return self._model

    @property
    def cov_type(self) -> str:
        """``"replicates"``, ``"cluster"`` or ``"nonrobust"``."""
        return self._cov_type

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
        return summarise(self, check_level(alpha), check_flag(slim, "slim"))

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
        return el_tests.all_alike_pvalue(self)

    @property
    def aic(self) -> float:
        """Akaike's criterion for clustered data: the ``clic`` of ``compare_bases``.

        It is ``-2 llf + 2 penalty``, with the effective number of slopes as penalty.
        """
        return 2 * (slope_penalty(self._beta_covariance) - self.llf)

    @property
    def bic(self) -> float:
        """The same with log(clusters) in place of the penalty's 2."""
        factor = np.log(self._fit.sample.n_clusters)
        return float(factor * slope_penalty(self._beta_covariance) - 2 * self.llf)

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
            return el_tests.el_test_of_slopes(self, r_matrix)
        codes = self._occasions.sequence(equal)
        return el_tests.el_test_of_occasions(self, codes)

    @property
    def el_weights(self) -> pd.DataFrame:
        """The fitted masses, rows used by occasions. Each column sums to 1."""
        panel = self._model._panel
        sample = panel._sample
        check_cells(
            sample.nobs * sample.n_occasions, "el_weights", "Use cdf() instead."
        )
        part = sample.weight / sample.mass[sample.rank]
        masses = sample.unsort(self._fit.masses.T[sample.rank] * part[:, None])
        return pd.DataFrame(masses, panel._row_index, panel._occasions.index())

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
        model = self._model
        y = model._table.values if y is None else y
        terms = model._terms_at(self._bounded(check_numbers(y, "y")))
        ratios = self._fit.density_ratios(terms, model._baseline or 0)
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
        return pd.Series(self._fit.mean(), self._occasions.index(), name="mean")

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
        estimates = from_fit(self, resolve_measures(measure, self._model._panel))
        give_warnings(estimates._notes)
        return estimates._thinned()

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
        pair = self._occasions.pair(occasions)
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
        return _estimates.cdf_intervals(self, _thresholds(x), shown, check_level(alpha))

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
        return _estimates.quantile_intervals(self, levels, check_level(alpha))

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
        index = self._occasions.index()
        if np.ndim(q):
            index = pd.MultiIndex.from_product([index, pd.Index(levels, name="q")])
        covariance = _estimates.quantile_covariance(self, levels)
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
        levels = check_levels(q)
        pairs = self._occasions.pairs(occasions, self._model._baseline)
        table = _estimates.quantile_changes(self, levels, pairs, check_level(alpha))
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
        return _estimates.wald_test_quantiles(self, check_levels(q), r_matrix)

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
        return goodness_of_fit(self._sandwich, count, generator(rng))

    def bootstrap(
        self,
        function: Callable[[DensityRatioResults], Any],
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

        return bootstrap(self, function, n_resamples, rng, n_jobs, progress)

    def _panel_data(self) -> Panel:
        if not self.converged:
            raise InputError(
                "These results come from a fit that did not converge. Fit again with a "
                "larger maxiter."
            )
        return self._model._panel

    def _dump(self) -> State:
        return {
            "model": self._model._dump(whole=False),
            "beta": self._fit.beta,
            "converged": self.converged,
            "cov_type": self.cov_type,
        }

    def _restore(self, content: State) -> None:
        self._model = model = DensityRatioModel._restored(content["model"])
        self._fit = Fit(
            model._panel._sample, model._table, content["beta"], content["converged"]
        )
        self._cov_type = content["cov_type"]

    @staticmethod
    def _without_code(content: State) -> State:
        return content | {"model": without_code(content["model"])}

    def _shown(self) -> tuple[str, pd.DataFrame]:
        heading = f"<DensityRatioResults of {self.model}; see .summary()>"
        return heading, self.quantile(LEVELS).T

    @property
    def _occasions(self) -> Occasions:
        return self._model._panel._occasions

    @property
    def _is_robust(self) -> bool:
        """Whether the covariance allows for the survey's design."""
        return self._cov_type != "nonrobust"

    @cached_property
    def _sampling(self) -> tuple[Design, Panel]:
        """The design over replicates, clusters or else rows, and its panel."""
        panel = self._model._panel
        if self._cov_type != "replicates":
            sample = panel._sampled._sample
            design = design_of(sample) if self._is_robust else design_of_rows(sample)
            return design, panel._sampled
        replicated = ReplicateDesign(panel)
        if replicated.absent.any():
            name = self._occasions.names[replicated.absent.argmax()]
            raise InputError(
                f"There are no replicates for {name}, and all the model's standard "
                "errors rest on every occasion. Leave it out, or use "
                "drmperm.estimate."
            )
        return replicated, panel

    @cached_property
    def _sandwich(self) -> Sandwich:
        """The robust covariance. Rows without a response count only in the design."""
        design, panel = self._sampling[0], self._model._panel
        sample = self._fit.sample
        if panel._all_rows and isinstance(design, ClusterDesign):
            design = design.for_rows(panel._places_in_sampled, sample.weight)
            design.df = (design_of if self._is_robust else design_of_rows)(sample).df
        if np.bincount(design.occasion, design.weight > 0).min() < 2:
            unit = "cluster" if self._cov_type == "cluster" else "row"
            raise InputError(
                f"An occasion has only one {unit}, so robust standard errors cannot be "
                "estimated. Leave that occasion out."
            )
        give_warnings(design_notes(*self._sampling))
        return Sandwich(self._fit, design)

    @cached_property
    def _beta_covariance(self) -> Covariance:
        """The covariance that ``cov_type`` asks for, on the solver's scale."""
        # The model's own variance does not hold for weighted rows.
        if self._is_robust or self._model._panel._weighted:
            return self._sandwich
        return Independent(self._fit)

    def _design_notes(self) -> list[Note]:
        """Return what a summary must say of the design."""
        if not isinstance(self._beta_covariance, Sandwich):
            return []
        return design_notes(*self._sampling)

    @property
    def _nobs(self) -> int:
        return self._fit.sample.nobs

    @cached_property
    def _contrasts(self) -> Array:
        """Each compared occasion less the baseline: (n_occasions - 1, n_occasions)."""
        unit = np.eye(len(self._occasions))
        return unit[self._model._compared] - unit[self._model._baseline or 0]

    @property
    def _names(self) -> list[str]:
        return self._model._param_names

    @property
    def _df_design(self) -> float:
        return self._beta_covariance.df

    @cached_property
    def _jacobian(self) -> Array:
        """The derivative of the user's theta in the solver's beta, a square matrix."""
        return np.kron(self._contrasts[:, 1:], self._model._table.transform)

    @cached_property
    def _theta(self) -> Array:
        """The coefficients on the user's scale, and against the user's baseline.

        They are ``_jacobian @ beta``, less log(n_k / n_baseline) in each intercept.
        """
        fit = self._fit
        beta = fit.beta.reshape(-1, fit.table.n_terms)
        theta = self._contrasts[:, 1:] @ beta @ fit.table.transform.T
        theta[:, 0] -= self._contrasts @ np.log(fit.sample.sizes)
        return theta.ravel()

    def _runs_off(self, matrix: Array | None = None) -> Array:
        """Mark the entries of theta, or of ``matrix @ theta``, that are not finite."""
        rows = self._jacobian if matrix is None else matrix @ self._jacobian
        along = np.linalg.norm(rows @ self._fit.directions[1], axis=1)
        return along > RUNS_OFF * np.linalg.norm(rows, axis=1)

    @cached_property
    def _values(self) -> Array:
        """Theta, with a signed infinity for each entry that diverges."""
        fit = self._fit
        divergent = fit.directions[1]
        towards = self._jacobian @ (divergent @ (divergent.T @ fit.beta[:, 0]))
        return np.where(self._runs_off(), np.copysign(np.inf, towards), self._theta)

    @property
    def _covariance(self) -> Array:
        """The covariance of theta, J V J' for beta's V; NaN where an entry diverges."""
        matrix = self._jacobian @ self._beta_covariance.coefficients @ self._jacobian.T
        matrix[self._runs_off()] = np.nan
        return (matrix + matrix.T) / 2

    def _finite_restriction(self, r_matrix: Any) -> tuple[Array, Array]:
        """Read R theta = c as (R, c), and refuse it if an entry of R theta diverges."""
        matrix, values = wald.read_restriction(r_matrix, self._names)
        if self._runs_off(matrix).any():
            raise InputError(
                "The restriction involves a coefficient that has no finite value, "
                "because an occasion has no row under its term. Use el_test, or "
                "compare the fitted distributions with estimate()."
            )
        return matrix, values

    @property
    def _errors(self) -> Array:
        return self._errors_of()

    def _errors_of(self, matrix: Array | None = None) -> Array:
        """Return the standard errors of theta, or of ``matrix @ theta``."""
        rows = self._jacobian if matrix is None else matrix @ self._jacobian
        spread = rows @ self._beta_covariance.coefficients
        errors = np.sqrt(np.einsum("ij,ij->i", spread, rows).clip(0))
        return np.where(self._runs_off(matrix), np.nan, errors)

    def _variances(self, rows: Array) -> Array:
        """Approximate each occasion's part in the variance of ``rows @ beta``.

        A part is the sum of the occasion's squared factors over its number of clusters.
        The parts, (len(rows), n_occasions), serve only for Satterthwaite's df.
        """
        sample = self._fit.sample
        later = rows.reshape(len(rows), sample.n_occasions - 1, -1)
        by_occasion = np.concatenate([later.sum(axis=1, keepdims=True), later], axis=1)
        return (by_occasion**2).sum(axis=2) / sample.cluster_counts

    def _df(self, matrix: Array | None = None) -> Array:
        """Return the degrees of freedom of theta, or of ``matrix @ theta``."""
        rows = self._jacobian if matrix is None else matrix @ self._jacobian
        return self._beta_covariance.degrees.of(self._variances(rows))

    @property
    def _pvalues(self) -> Array:
        return two_sided(t_values(self._theta, self._errors), self._df())

    def _limits(self, alpha: float) -> Array:
        """Return the confidence limits: (n_params, 2)."""
        half_width = critical_values(alpha, self._df()) * self._errors
        return np.column_stack([self._theta - half_width, self._theta + half_width])

    def _t_test(self, r_matrix: Any, use_t: bool) -> ContrastResults:
        """Test each restriction on its own."""
        matrix, values = self._finite_restriction(r_matrix)
        effect = matrix @ self._theta
        df = np.where(use_t, self._df(matrix), np.inf)
        errors = self._errors_of(matrix)
        return wald.t_test(effect, t_values(effect - values, errors), errors, df)

    def _wald_test(self, r_matrix: Any, use_f: bool | None) -> ContrastResults:
        """Test the restrictions jointly."""
        matrix, values = self._finite_restriction(r_matrix)
        wald.check_independent(matrix)
        misses = matrix @ self._theta - values
        rows, misses, _ = wald.orthonormal(matrix @ self._jacobian, misses)
        covariance = self._beta_covariance
        spread = rows @ covariance.coefficients @ rows.T
        df = covariance.degrees.joint(self._variances(rows))
        return wald.wald_test(misses, spread, df, use_f)


def _thresholds(x: Any) -> Array:
    """Return the points of a CDF, a float32 raised to cover all that rounds to it."""
    points = check_numbers(x, "x")
    if np.asarray(x).dtype != np.float32:
        return points
    return (points + np.nextafter(points.astype(np.float32), np.float32(np.inf))) / 2
