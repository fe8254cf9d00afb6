"""The density ratio model."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, Self

from drmperm._utils.checks import check_choice, check_count, check_level
from drmperm._utils.parallel import one_blas_thread
from drmperm._utils.saveable import Versioned
from drmperm._utils.storage import State
from drmperm._utils.typing import Array, Key, Label
from drmperm.basis._formula import make_basis, read_response, split
from drmperm.basis._specification import Specification
from drmperm.basis._terms import FunctionBasis
from drmperm.core._fit import fit_sample
from drmperm.core._newton import MAXITER, TOL
from drmperm.data._columns import as_frame, names_in
from drmperm.data._panel import HasPanel, Panel, panel_in, wrap_panel
from drmperm.data._panel_data import PanelData, roles
from drmperm.data._reading import Options
from drmperm.data._replicates import Replicates
from drmperm.data._scope import callers_scope
from drmperm.inference._fitted_model import FittedModel
from drmperm.model._auto import specify
from drmperm.model._results import (
    DensityRatioResults,
    build_models_with,
    unwrap_results,
    wrap_results,
)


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
    _spec: Specification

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
        panel = PanelData.from_vectors(
            given, Options(replicates, turnover, missing, strict)
        )
        terms = make_basis(basis, callers_scope(eval_env, self), panel.response_name)
        self._spec = specify(panel, terms, baseline)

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
        panel = PanelData.from_frame(
            frame, response, names, Options(replicates, turnover, missing, strict)
        )
        model = cls.__new__(cls)
        model._spec = specify(panel, basis, baseline, formula)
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
        spec = self._spec
        if cov_type is None:
            cov_type = spec.default_cov_type
        choices = ["replicates"] * bool(spec.panel.replicates) + [
            "cluster",
            "nonrobust",
        ]
        check_choice(cov_type, "cov_type", choices)
        with one_blas_thread():
            fit = fit_sample(
                spec.panel.sample,
                spec.table,
                spec.panel.occasions.names,
                maxiter=check_count(maxiter, "maxiter"),
                tol=check_level(tol, "tol"),
            )
        return wrap_results(FittedModel(spec, fit, cov_type), self)

    @property
    def panel(self) -> Panel:
        """The data, as the model understood them."""
        return wrap_panel(self._spec.panel)

    @property
    def formula(self) -> str | None:
        """The formula, if the model came from one."""
        return self._spec.formula

    @property
    def basis(self) -> str | Callable[[Array], Any]:
        """The basis, as ``basis=`` takes it. After ``"auto"``, what was chosen."""
        basis = self._spec.basis
        return basis.function if isinstance(basis, FunctionBasis) else basis.text

    @property
    def baseline(self) -> Label:
        """The occasion to which the parameters refer."""
        return self._spec.panel.occasions.labels[self._spec.baseline or 0]

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return str(self._spec.panel.response_name)

    @property
    def exog_names(self) -> list[str]:
        """The names of the parameters."""
        return self._spec.param_names

    @property
    def data(self) -> SimpleNamespace:
        """The parameter names, where statsmodels' ``summary_col`` looks for them."""
        return SimpleNamespace(param_names=self.exog_names)

    def _panel_data(self) -> PanelData:
        return self._spec.panel

    def _dump(self) -> State:
        return self._spec.dump(whole=True)

    def _restore(self, content: State) -> None:
        self._spec = Specification.load(content)

    def __repr__(self) -> str:
        return f"<DensityRatioModel with basis {self._spec.basis.text!r}: {self.panel}>"


def wrap_model(spec: Specification) -> DensityRatioModel:
    """Return the public face of a specification."""
    model = DensityRatioModel.__new__(DensityRatioModel)
    model._spec = spec
    return model


build_models_with(wrap_model)


def unpack(data: Any) -> tuple[PanelData, Specification | None]:
    """Return the panel and, if there is one, the model in what a user passed."""
    panel = panel_in(data)
    if isinstance(data, DensityRatioResults):
        return panel, unwrap_results(data).spec
    return panel, data._spec if isinstance(data, DensityRatioModel) else None
