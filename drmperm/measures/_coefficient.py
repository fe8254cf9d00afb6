"""The coefficients of a regression on each occasion."""

import copy
import hashlib
import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from statsmodels.genmod import families

from drmperm._utils.arrays import EPS
from drmperm._utils.checks import MAX_CELLS, check_cells, unknown
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.data._covariates import (
    MAX_COLUMNS,
    Covariates,
    Formula,
    Matrix,
    runs_of,
    weighted_sum,
)
from drmperm.data._panel import Panel
from drmperm.data._scope import callers_scope, for_pickle
from drmperm.design._permuted import PermutedBlocks
from drmperm.exceptions import InputError, InputTypeError
from drmperm.measures._base import BuiltinMeasure, Measure, needs_columns
from drmperm.measures._definition import Definition, Setting
from drmperm.measures._estimator import (
    Estimator,
    GroupEstimator,
    GroupRows,
    Linearised,
    Moments,
    OfMeans,
    in_runs,
)
from drmperm.measures._regression import (
    RIDGE,
    UNFIXED,
    SparseColumns,
    direction_of,
    grams,
    solve,
    whitening,
    without_noise,
)
from drmperm.reporting._format import some

# --------------------------------------------------------------------------------------
# The work that the coefficients of one regression share.


Result = TypeVar("Result")

# So many numbers of earlier fits are kept.
_KEPT_CELLS = 1 << 22
# What an entry costs beside its numbers.
_ENTRY_CELLS = 64


class Fits:
    """A cache of the steps of fits, for the coefficients of one regression.

    Each coefficient gets just what it would compute alone, so none depends on which
    others are asked for. Unless ``is_shared``, nothing is cached.
    """

    def __init__(self, is_shared: bool) -> None:
        self._is_shared = is_shared
        self._found: dict[Hashable, Any] = {}
        self._cells = 0

    def key(self, *arrays: Array) -> bytes:
        """Return a hash of some arrays' content; a constant if nothing is cached."""
        digest = hashlib.sha256()
        for array in arrays if self._is_shared else ():
            digest.update(repr(array.shape).encode())
            digest.update(np.ascontiguousarray(array).data)
        return digest.digest()

    def once(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Return ``compute()``, cached by ``key``. The caller must not change it."""
        if not self._is_shared:
            return compute()
        result: Any = self._found.get(key)
        if result is None:
            if self._cells > _KEPT_CELLS:
                self._found, self._cells = {}, 0
            result = self._found[key] = compute()
            self._cells += _ENTRY_CELLS + sum(map(np.size, result))
        return result


class ByPanel:
    """A cache with one entry for each panel that still exists. It pickles as empty."""

    def __init__(self) -> None:
        self._found: WeakKeyDictionary[Panel, Any] = WeakKeyDictionary()

    def once(self, panel: Panel, prepare: Callable[[], Result]) -> Result:
        """Return what ``prepare`` gave for this panel."""
        if panel not in self._found:
            self._found[panel] = prepare()
        return self._found[panel]

    def __reduce__(self) -> tuple[Any, ...]:
        return ByPanel, ()


# --------------------------------------------------------------------------------------
# A coefficient of least squares.


# A least-squares fit is known to this share of the largest response.
_NOISE = 64 * EPS
# A test sums so many products of columns by block, and needs a few copies of them.
_MOST_PRODUCTS = MAX_CELLS // 3
_FEW_PRODUCTS = 1 << 22
# A product in a sparse table costs about as much as so many in a dense one.
_SPARSE_COST = 8


class LeastSquares(OfMeans):
    """A weighted least-squares coefficient, from the means of x x' and x y.

    ``x`` : (n_rows, p) is the whitened model matrix, and ``wanted @ beta`` turns its
    coefficients into the one that was asked for. ``columns`` is the matrix before
    whitening. A row's influence is wanted' (E x x')^-1 x times its residual.
    """

    def __init__(
        self,
        x: Array | Matrix,
        y: Array,
        wanted: Array,
        fits: Fits,
        columns: SparseColumns,
    ) -> None:
        # Only the residuals of all occasions' fit are summed, so no digits are lost.
        pooled = weighted_sum(y, x) / len(x)
        self._x = x
        self._y = y - np.concatenate([part @ pooled for _, part in runs_of(x)])
        self._columns = columns
        self._wanted = wanted
        self._offset = wanted @ pooled
        self._rounding = float(_NOISE * np.abs(y).max() * np.linalg.norm(wanted))
        self._fits = fits

    def _fit(self, squares: Array, products: Array) -> tuple[Array, Array, Array]:
        """Solve the normal equations, for the means of x x' and of x y.

        ``squares`` is (n, p, p) and ``products`` is (p, n). Return the wanted
        coefficient, (n,); beta less the pooled fit, (p, n); and squares^-1 wanted,
        (p, n).
        """
        beta = solve(squares, products)
        direction = direction_of(squares, self._wanted)
        # The second term gives back what the ridge took.
        moved = (direction * (products + RIDGE * beta)).sum(axis=0)
        return self._offset + moved, beta, direction

    def _on_rows(self, rows: Array, masses: Array) -> tuple[Array, Array, Array]:
        """Fit ``rows`` under ``masses`` : (n_rows, n).

        Return the wanted coefficient, beta less the pooled fit, and (E x x')^-1 wanted.
        One more solve takes the ridge's bias out of beta, for the residuals.
        """

        def sums() -> tuple[Array, Array]:
            x = self._x[rows]
            return grams(x, masses), (x.T * self._y[rows]) @ masses

        squares, products = self._fits.once(self._fits.key(rows, masses), sums)
        values, beta, direction = self._fit(squares, products)
        return values, beta + solve(squares, RIDGE * beta), direction

    def evaluate(self, rows: Array, weights: Array) -> Linearised:
        masses = weights / weights.sum(axis=0)
        values, beta, direction = self._on_rows(rows, masses)
        x = self._x[rows]
        residuals = self._y[rows, None] - x @ beta
        parts = masses * (x @ direction) * residuals
        return Linearised(*without_noise(values, parts, self._rounding))

    def loadings(self, rows: Array, weights: Array) -> Array:
        direction = self._on_rows(rows, weights[:, None] / weights.sum())[2]
        return self._x[rows] @ direction[:, 0]

    def replicated(self, rows: Array, weights: Array) -> Array:
        return self._on_rows(rows, weights / weights.sum(axis=0))[0]

    def _is_wide(self, rows: Array) -> bool:
        """Return whether a dense table of x x' and x y is too large, or mostly 0."""
        n_products = self._x.shape[1] * (self._x.shape[1] + 3) // 2
        if not _FEW_PRODUCTS < len(rows) * n_products <= _MOST_PRODUCTS:
            return len(rows) * n_products > _MOST_PRODUCTS
        return self._columns.cost(rows) * _SPARSE_COST < n_products

    def moments(self, rows: Array) -> Moments | None:  # type: ignore[override]
        """Return the columns x y and the upper triangle of x x'; None if too many."""
        if self._is_wide(rows):
            return None
        x = self._x[rows]
        width = x.shape[1]
        i, j = np.triu_indices(width)
        halves = np.where(i == j, 0.5, 1.0)[:, None]

        def finish(means: Array) -> tuple[Array, Array]:
            squares = np.empty((means.shape[1], width, width))
            squares[:, i, j] = squares[:, j, i] = means[width:].T
            values, beta, direction = self._fit(squares, means[:width])
            of_squares = -halves * (direction[i] * beta[j] + direction[j] * beta[i])
            return values, np.vstack([direction, of_squares])

        return Moments(np.hstack([x * self._y[rows, None], x[:, i] * x[:, j]]), finish)

    def on_blocks(self, group: GroupRows) -> GroupEstimator:
        """Sum x x' and x y by block: densely, or sparsely if the table is too wide.

        If the sparse table does not serve either, each arrangement reads all rows.
        """
        if not self._is_wide(group.rows):
            return super().on_blocks(group)
        table = self._columns.products(group, self._y[group.rows], _MOST_PRODUCTS)
        if table is None:
            return Estimator.on_blocks(self, group)
        weights = group.block_table(np.empty((len(group.rows), 0)))
        transform = self._columns.transform
        width = len(transform)

        def on_occasion(sums: Array, total: Array) -> tuple[Array, Array]:
            """Return one occasion's coefficients, and their gradient in ``sums``.

            ``sums`` is (p (p + 1), n), and ``total`` : (n,) is the sum of weights.
            """
            means = transform.T @ (sums / total).T.reshape(-1, width, width + 1)
            values, beta, direction = self._fit(
                means[..., :-1] @ transform, means[..., -1].T
            )
            residual = np.vstack([-transform @ beta, np.ones(len(values))])
            factors = (transform @ direction / total)[:, None] * residual
            return values, factors.reshape(len(sums), -1)

        def estimate(permuted: PermutedBlocks) -> Linearised:
            sums = permuted.sums(table), permuted.sums(weights)[:, 0]
            values, factors = zip(*map(on_occasion, *sums), strict=True)
            linearised = permuted.weighed(table, np.array(factors))
            return Linearised(np.array(values), linearised)

        return in_runs(estimate, table.shape[1] * group.n_occasions)


# --------------------------------------------------------------------------------------
# A coefficient of a generalised linear model.


# A GLM's coefficient has settled when it moves by less than this share of the linear
# predictor's size, and the fit gains less than this share of the dispersion.
_SETTLED = 1e-11
_MOST_STEPS = 100
_MOST_HALVINGS = 30
# A score is differentiated by a step of this share of its linear predictor, which
# counts as at least _NEAR_ZERO of its unit.
_STEP = 1e-5
_NEAR_ZERO = 1e-3
# Beyond this a chance is 0 or 1, and the derivative of its link overflows.
_SATURATED = 300.0


def without_trials(family: Any) -> Any:
    """Copy a family without the numbers of trials that statsmodels leaves in it."""
    family = copy.copy(family)
    if isinstance(family, families.Binomial):
        family.n = 1
    return family


class Generalised(Estimator):
    """A coefficient of a generalised linear model, by Fisher's scoring.

    ``x`` : (n_rows, p) is the whitened model matrix, and ``wanted @ beta`` is the
    coefficient. Others may diverge, as under a category without events. ``y`` is
    (n_rows,), or (n_rows, 2) for successes and failures. ``complete`` marks the rows
    that have all variables. Scoring starts from the fit of all occasions, or from a
    constant if ``x`` is too large to hold.
    """

    cost = 20

    def __init__(
        self,
        x: Array | Matrix,
        y: Array,
        wanted: Array,
        complete: Array,
        family: Any,
        fits: Fits,
    ) -> None:
        self._fits = fits
        self._trials = complete.astype(float)
        if y.ndim == 2:
            y, self._trials = _shares(y)
        self._x = x
        self._y = y
        self._wanted = wanted
        self._complete = self._trials > 0
        self._family = family = without_trials(family)
        # The fit of a constant is within every link's domain.
        constant = weighted_sum(np.ones(len(x)), x) / len(x)
        y, trials = y[self._complete], self._trials[self._complete]
        _check_range(y, family)
        with np.errstate(all="ignore"):
            eta = np.full(1, family.link(y.mean()))
            self._scale = self._scores(eta, y[:1])[1][0]
            # The response's spread, as a linear predictor. Tolerances are shares of
            # it, so that no result depends on the response's unit.
            self._unit = y.std() / abs(family.link.inverse_deriv(eta)[0])
            self._start = constant * eta
            if isinstance(x, np.ndarray):  # Otherwise all rows are too many at once.
                x, mass = x[self._complete], trials / trials.sum()
                self._start = self._fit(x, y, mass, self._start, b"")[0]

    def _scores(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """Return each row's score and Fisher information in its linear predictor.

        They are (y - mu) mu' / V(mu) and mu'^2 / V(mu), for mu' = d mu / d eta.
        """
        if isinstance(self._family.link, families.links.Logit):
            eta = eta.clip(-_SATURATED, _SATURATED)
        mean = self._family.link.inverse(eta)
        slope = self._family.link.inverse_deriv(eta)
        factor = slope / self._family.variance(mean)
        return factor * (y - mean), factor * slope

    def _fit(
        self, x: Array, y: Array, mass: Array, beta: Array, key: bytes
    ) -> tuple[Array, bool]:
        """Run Fisher's scoring from ``beta``, halving steps that raise the deviance.

        Return the last beta, and whether the wanted coefficient converged. ``key``
        identifies the rows and their masses in the cache of steps.
        """

        def deviance(beta: Array) -> float:
            mean = self._family.link.inverse(x @ beta)
            low, high = _range_of(self._family)
            if mean.min() < low or mean.max() > high:  # statsmodels would clip it.
                return np.inf
            return self._family.deviance(y, mean, mass)

        def scoring() -> tuple[Array, float]:
            scores, weights = self._scores(x @ beta, y)
            gradient = x.T @ (mass * scores)
            information = grams(x, (mass * weights)[:, None])
            step = solve(information, gradient[:, None], RIDGE * self._scale)[:, 0]
            return step, step @ gradient

        def halved() -> tuple[Any, float]:
            for k in range(_MOST_HALVINGS):
                moved = beta + step / 2**k
                if (trial := deviance(moved)) <= current * (1 + _SETTLED):
                    return moved, trial
            return None, current

        def once(compute: Any) -> Any:
            return self._fits.once((key, beta.tobytes(), compute.__name__), compute)

        size = np.linalg.norm(self._wanted)
        (current,) = once(lambda: (deviance(beta),))
        for _ in range(_MOST_STEPS):
            step, gain = once(scoring)
            reach = _SETTLED * (self._unit + np.linalg.norm(beta))
            little = _SETTLED * (self._scale * self._unit**2 + current)
            if abs(self._wanted @ step) < reach * size and gain < little:
                return beta + step, True
            moved, current = once(halved)
            if moved is None:
                break
            beta = moved
        return beta, False

    def evaluate(self, rows: Array, weights: Array) -> Linearised:
        values = np.full(weights.shape[1], np.nan)
        parts = np.zeros(weights.shape)
        for column in np.flatnonzero((weights >= 0).all(axis=0)):
            used = (weights[:, column] > 0) & self._complete[rows]
            if used.any():
                trial_weights = weights[used, column] * self._trials[rows[used]]
                with np.errstate(all="ignore"):
                    values[column], parts[used, column] = self._one(
                        rows[used], trial_weights / trial_weights.sum()
                    )
        rounding = RIDGE * self._unit * np.linalg.norm(self._wanted)
        return Linearised(*without_noise(values, parts, rounding))

    def loadings(self, rows: Array, weights: Array) -> Array:
        x, y, trials = self._x[rows], self._y[rows], self._trials[rows]
        mass = weights * trials
        used = mass > 0
        mass /= mass.sum() or np.nan
        information = np.zeros(len(rows))
        with np.errstate(all="ignore"):
            key = self._fits.key(rows[used], mass[used])
            beta = self._fit(x[used], y[used], mass[used], self._start, key)[0]
            information[used] = self._scores(x[used] @ beta, y[used])[1]
        squares = grams(x, (mass * information)[:, None])
        direction = direction_of(squares, self._wanted, RIDGE * self._scale)[:, 0]
        # A row's score has the root of its information as its standard deviation.
        return x @ direction * trials * np.sqrt(information)

    def _one(self, rows: Array, mass: Array) -> tuple[float, Array]:
        """Fit one cell; return the coefficient, or NaN, and its linearised values.

        Those are mass * score * x' J^-1 wanted, for the observed information J.
        """
        x, y = self._x[rows], self._y[rows]
        key = self._fits.key(rows, mass)
        beta, settled = self._fit(x, y, mass, self._start, key)
        eta = x @ beta
        scores = self._scores(eta, y)[0]

        # The observed information keeps the error right when the model is wrong.
        def observed() -> tuple[Array]:
            step = _STEP * np.abs(eta).clip(_NEAR_ZERO * self._unit)
            low, high = (self._scores(eta + k * step, y)[0] for k in (-1, 1))
            return (grams(x, (mass * (low - high) / (2 * step))[:, None]),)

        (information,) = self._fits.once((key, beta.tobytes()), observed)
        direction = direction_of(information, self._wanted, RIDGE * self._scale)[:, 0]
        value = self._wanted @ beta if settled and np.isfinite(direction[0]) else np.nan
        return float(value), mass * scores * (x @ direction)


def _shares(counts: Array) -> tuple[Array, Array]:
    """Return the share of successes and the trials, from successes and failures."""
    trials = counts.sum(axis=1)
    if counts.min() < 0 or not trials.any():
        raise InputError(
            "Successes and failures must be counts, which are not negative and not all "
            "0. Check the left of the formula."
        )
    return counts[:, 0] / np.where(trials > 0, trials, 1), trials


def _range_of(family: Any) -> Sequence[float]:
    """Return the least and the greatest response that a family allows."""
    if isinstance(family, families.Binomial):
        return 0, 1
    if isinstance(family, families.Gamma | families.InverseGaussian):
        return np.finfo(float).tiny, np.inf
    if (
        isinstance(family, families.NegativeBinomial)
        or getattr(family, "var_power", 0) > 0
    ):
        return 0, np.inf
    return family.valid


def _check_range(y: Array, family: Any) -> None:
    name = type(family).__name__
    low, high = _range_of(family)
    outside = y[(y < low) | (y > high)]
    if outside.size or y.min() == y.max():
        what = f"holds {outside[0]:g}" if outside.size else f"is always {y[0]:g}"
        raise InputError(
            f"The response of the regression {what}, which the family {name} cannot "
            "fit. Check the left of the formula, or choose another family."
        )


# --------------------------------------------------------------------------------------
# The public measure, and its formula on a panel.


class Coefficient(BuiltinMeasure):
    """The coefficients of a weighted regression, fitted on each occasion.

    Each describes how the response goes with one term when the others are equal. It is
    no causal effect.

    Parameters
    ----------
    formula : str
        A patsy formula over the columns of the panel's frame. Without a left side it
        is for the panel's response. Categories and knots are those of all occasions
        together. A formula is run as Python code, so it must come from a trusted
        source.
    term : str or list, optional
        The coefficient, as statsmodels names it. A term with only one coefficient can
        go by its own name: ``"sex"`` for ``"sex[T.male]"``. In a list, a term's name
        stands for all its coefficients. By default, all. They come from one fit.
    family : statsmodels.genmod.families.Family, optional
        For a generalised linear model. By default, least squares. With ``Binomial``,
        the left side can be ``successes + failures``.
    eval_env : int, dict or patsy.EvalEnvironment
        As for ``DensityRatioModel``.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = {"wage": [9, 11, 12, 16], "union": [0, 0, 1, 1], "year": [2024] * 4}
    >>> panel = dp.Panel.from_frame(data, "wage", "year")
    >>> premium = dp.measures.Coefficient("wage ~ union", "union")
    >>> dp.estimate(panel, premium).params.round(6).to_dict()
    {'coefficient(union)[2024]': 4.0}
    >>> dp.estimate(panel, dp.measures.Coefficient("union")).params.round(6).to_dict()
    {'coefficient(Intercept)[2024]': 10.0, 'coefficient(union)[2024]': 4.0}
    """

    # Once it is split: what the coefficients are called together, and their shared fit.
    _among = ""
    _prepared: ByPanel | None = None

    def __init__(
        self, formula: str, term: Any = None, *, family: Any = None, eval_env: Any = 0
    ) -> None:
        parsed = Formula.of(formula, callers_scope(eval_env, self), "formula")
        if isinstance(term, list | tuple) and term and {*map(type, term)} == {str}:
            term = list(term)
        elif not isinstance(term, str | None):
            raise InputTypeError(
                f"term must name one coefficient or list several, not {term!r:.40}."
            )
        if family is not None and not isinstance(family, families.Family):
            raise InputTypeError(
                "family must be an instance of a statsmodels family, such as "
                f"statsmodels.api.families.Binomial(), not {family!r:.40}."
            )
        self.formula = formula
        self.term = term
        self.family = family
        self._scope = parsed.scope
        self.name = f"coefficient({term})" if isinstance(term, str) else "coefficients"

    def _split(self, panel: Panel | None) -> list[Measure]:
        if isinstance(self.term, str):
            return [self]
        if panel is None:
            raise needs_columns(self)
        covariates = Formula(self.formula, self._scope).on(panel)
        names, among = covariates.names, "coefficients"
        if self.term is not None:
            places = (_places_of(term, covariates) for term in self.term)
            names = list(dict.fromkeys(names[k] for of_term in places for k in of_term))
            among += f" of {some(self.term, ', ')}"
        check_cells(
            len(names) * panel._sample.nobs,
            f"The errors of {len(names):,} coefficients",
            "Name those that you want, as term=.",
        )
        prepared = ByPanel()
        prepared.once(panel, partial(_prepare, covariates, True))
        values: list[Measure] = []
        for name in names:
            values.append(copy.copy(self))
            of_term = {"term": name, "name": f"coefficient({name})"}
            vars(values[-1]).update(of_term, _among=among, _prepared=prepared)
        return values

    def __getstate__(self) -> dict[str, Any]:
        family = self.family and without_trials(self.family)
        if family and hasattr(family.link, "dbn"):
            link = copy.copy(family.link)
            link.dbn = for_pickle(link.dbn)
            family.link = link
        scope = Formula(self.formula, self._scope).for_pickle().scope
        return vars(self) | {"family": family, "_scope": scope, "_prepared": None}

    def _define(self) -> Definition:
        if not isinstance(self.term, str):
            raise needs_columns(self)
        formula = Formula(self.formula, self._scope)
        return _Coefficient(
            formula, self.term, self.family, self._among, self._prepared
        )


class _Regression(NamedTuple):
    """A formula on a panel, with ``x = covariates.matrix @ transform`` whitened.

    The rows of ``null`` span the combinations of scaled columns that are 0.
    """

    covariates: Covariates
    transform: Array
    null: Array
    x: Array | Matrix
    fits: Fits


def _prepare(covariates: Covariates, is_shared: bool) -> _Regression:
    transform, null = whitening(covariates.matrix)
    x = covariates.matrix.then(lambda x, _: x @ transform, transform.shape[1]).held()
    return _Regression(covariates, transform, null, x, Fits(is_shared))


class _Coefficient(Definition):
    """The definition of one coefficient, ``term``.

    If it is one of several, ``among`` names them together in notes, and ``prepared``
    caches the regression that they share.
    """

    needs = (
        "rows in which that term varies apart from the others: look for a missing "
        "covariate, an absent category, collinearity or separation"
    )
    is_skewed = is_of_distribution = False

    def __init__(
        self,
        formula: Formula,
        term: str,
        family: Any,
        among: str,
        prepared: ByPanel | None,
    ) -> None:
        super().__init__(f"coefficient of {term}")
        self.formula = formula
        self.term = term
        self.family = family
        self.left_side = formula.left_side
        self._among = among
        self._prepared = prepared
        self.family_name = "regression coefficients" if among else ""
        self.member = term

    def with_categories(self, panel: Panel) -> Definition:
        settled = copy.copy(self)
        settled.formula = replace(self.formula, levels=self.formula.on(panel).levels)
        return settled

    def _model_note(self, name: str) -> Note:
        how = "least squares"
        if (family := self.family) is not None:
            how = f"a {type(family).__name__} model, {type(family.link).__name__} link"
        what = f"{self._among} are" if self._among else f"coefficient of {name} is"
        return Note(f"The {what} from {self.formula.text} ({how}).")

    def estimator(self, setting: Setting) -> Estimator:
        panel = setting.panel

        def prepare() -> _Regression:
            return _prepare(self.formula.on(panel), self._prepared is not None)

        regression = (
            self._prepared.once(panel, prepare) if self._prepared else prepare()
        )
        covariates, transform, null, x, fits = regression
        y = panel._sample.y if covariates.response is None else covariates.response
        if y.ndim == 2 and not isinstance(self.family, families.Binomial):
            raise InputError(
                f"The left of {self.formula.text!r} must be one number for each row: "
                "put a sum inside I(). Only the family Binomial takes successes + "
                "failures."
            )
        place = _place_of(self.term, covariates)
        if np.abs(null[:, place]).max(initial=0) > UNFIXED:
            raise InputError(
                f"The {self.subject} cannot be estimated on any occasion: "
                f"{covariates.names[place]} is constant, or collinear with other terms "
                f"of {self.formula.text!r}. Remove one of them."
            )
        wanted, complete = transform[place], covariates.complete
        estimator: Estimator
        if self.family is None:
            columns = SparseColumns(covariates.matrix, transform)
            estimator = LeastSquares(x, y * complete, wanted, fits, columns)
        else:
            estimator = Generalised(x, y, wanted, complete, self.family, fits)
        estimator.n_terms = len(wanted)
        if not complete.all():
            estimator.used = complete
        estimator.notes = [*covariates.notes, self._model_note(covariates.names[place])]
        return estimator


def _spelling(term: str) -> str:
    """Drop spaces, and the .0 that a category has only if its column holds floats."""
    return re.sub(r"(?<=\d)\.0(?=\])| ", "", term)


def _places_of(term: str, covariates: Covariates) -> list[int]:
    """Return the places of all of a term's coefficients, or of the one so named."""
    terms = map(_spelling, covariates.terms)
    places = [k for k, spelled in enumerate(terms) if spelled == _spelling(term)]
    return places or [_place_of(term, covariates)]


def _place_of(term: str, covariates: Covariates) -> int:
    """Return the column of a coefficient, by its name or that of its term."""
    if term in covariates.names:
        return covariates.names.index(term)
    for labels in (covariates.names, covariates.terms):
        plain = list(map(_spelling, labels))
        if plain.count(_spelling(term)) == 1:
            return plain.index(_spelling(term))
    raise unknown("term", term, covariates.names, most=MAX_COLUMNS)
