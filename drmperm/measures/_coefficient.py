"""The coefficients of a regression on each occasion."""

import copy
import re
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod import families

from drmperm._utils.arrays import EPS
from drmperm._utils.checks import check_cells, unknown
from drmperm._utils.notes import Note, as_notes
from drmperm._utils.typing import Array
from drmperm.data._covariates import Covariates, Formula
from drmperm.data._factor import MAX_COLUMNS
from drmperm.data._panel_data import PanelData
from drmperm.data._scope import callers_scope, for_pickle
from drmperm.exceptions import DataWarning, InputError, InputTypeError
from drmperm.measures._base import BuiltinMeasure, Measure, needs_columns
from drmperm.measures._definition import Definition, Setting
from drmperm.measures._estimator import Estimator, Linearised, Moments
from drmperm.measures._moments import OfMeans
from drmperm.measures._regression import RIDGE, grams, solve, whitening, without_noise
from drmperm.measures._shared_fits import ByPanel, Fits
from drmperm.reporting._format import some

# The rows do not fix a coefficient if the ridge does more than this share of it.
_UNFIXED = 1e-6
# A least-squares fit is known to this share of the largest response.
_NOISE = 64 * EPS
# A GLM's coefficient has settled when it moves by less than this share of the linear
# predictor's size, and the fit gains less than this share of the dispersion.
_SETTLED = 1e-11
_MOST_STEPS = 100
_MOST_HALVINGS = 30
# A score is differentiated by a step of this share of its linear predictor, which
# counts as at least _NEAR_ZERO of its unit.
_STEP = 1e-5
_NEAR_ZERO = 1e-3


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

    # If it is one of several, what they are called together, and what they share.
    _among = ""
    _prepared: ByPanel | None = None

    def __init__(
        self, formula: str, term: Any = None, *, family: Any = None, eval_env: Any = 0
    ) -> None:
        own = Formula.of(formula, callers_scope(eval_env, self), "formula")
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
        self._scope = own.scope
        self.name = f"coefficient({term})" if isinstance(term, str) else "coefficients"

    def _split(self, panel: PanelData | None) -> list[Measure]:
        if isinstance(self.term, str):
            return [self]
        if panel is None:
            raise needs_columns(self)
        formula, prepared = Formula(self.formula, self._scope), ByPanel()
        regression = prepared.once(panel, partial(_prepare, formula, panel, True))
        names, among = regression.covariates.names, "coefficients"
        if self.term is not None:
            places = (_places_of(term, regression.covariates) for term in self.term)
            names = list(dict.fromkeys(names[k] for own in places for k in own))
            among += f" of {some(self.term, ', ')}"
        values: list[Measure] = []
        for name in names:
            values.append(copy.copy(self))
            own = {"term": name, "name": f"coefficient({name})"}
            vars(values[-1]).update(own, _among=among, _prepared=prepared)
        return values

    def __getstate__(self) -> dict[str, Any]:
        family = self.family and _unused(self.family)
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
    """A formula on a panel. ``x`` is its whitened matrix; see ``whitening``."""

    covariates: Covariates
    transform: Array
    null: Array
    x: Array
    fits: Fits


def _prepare(formula: Formula, panel: PanelData, is_shared: bool) -> _Regression:
    covariates = formula.on(panel)
    transform, null = whitening(covariates.matrix)
    x = covariates.matrix @ transform
    covariates = covariates._replace(matrix=np.empty(0))  # It is as large as x.
    return _Regression(covariates, transform, null, x, Fits(is_shared))


class _Coefficient(Definition):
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
        if among:
            self.family_name, self.member = "regression coefficients", term

    def _model_note(self) -> Note:
        how = "least squares"
        if (family := self.family) is not None:
            how = f"a {type(family).__name__} model, {type(family.link).__name__} link"
        if self._among:
            return Note(
                f"The {self._among} are from {self.formula.text} ({how}). They are "
                "associations, and no causal effects."
            )
        return Note(
            f"The {self.subject} is from {self.formula.text} ({how}). It is an "
            "association, and no causal effect."
        )

    def estimator(self, setting: Setting) -> Estimator:
        panel = setting.panel
        prepare = partial(_prepare, self.formula, panel, self._prepared is not None)
        regression = (
            self._prepared.once(panel, prepare) if self._prepared else prepare()
        )
        covariates, transform, null, x, fits = regression
        y = panel.sample.y if covariates.response is None else covariates.response
        if y.ndim == 2 and not isinstance(self.family, families.Binomial):
            raise InputError(
                f"The left of {self.formula.text!r} must be one number for each row: "
                "put a sum inside I(). Only the family Binomial takes successes + "
                "failures."
            )
        place = _place_of(self.term, covariates)
        if np.abs(null[:, place]).max(initial=0) > _UNFIXED:
            raise InputError(
                f"The {self.subject} cannot be estimated on any occasion: "
                f"{covariates.names[place]} is constant, or collinear with other terms "
                f"of {self.formula.text!r}. Remove one of them."
            )
        wanted, complete = transform[place], covariates.complete
        estimator: Estimator
        if self.family is None:
            estimator = _LeastSquares(x, y * complete, wanted, fits)
        else:
            estimator = _Generalised(x, y, wanted, complete, self.family, fits)
        if not complete.all():
            estimator.used = complete
        notes = as_notes(covariates.notes, DataWarning)
        if _spelling(name := covariates.names[place]) != _spelling(self.term):
            notes.append(Note(f"The {self.subject} is that of {name}."))
        estimator.notes = [*notes, self._model_note()]
        return estimator


def _unused(family: Any) -> Any:
    """Copy a family without the numbers of trials that statsmodels leaves in it."""
    family = copy.copy(family)
    if isinstance(family, families.Binomial):
        family.n = 1
    return family


def _spelling(term: str) -> str:
    """Drop spaces, and the .0 that a category has only if its column holds floats."""
    return re.sub(r"(?<=\d)\.0(?=\])| ", "", term)


def _places_of(term: str, covariates: Covariates) -> list[int]:
    """Return the places of all of a term's coefficients, or of the one so named."""
    terms = map(_spelling, covariates.terms)
    places = [k for k, own in enumerate(terms) if own == _spelling(term)]
    return places or [_place_of(term, covariates)]


def _place_of(term: str, covariates: Covariates) -> int:
    if term in covariates.names:
        return covariates.names.index(term)
    for labels in (covariates.names, covariates.terms):
        plain = list(map(_spelling, labels))
        if plain.count(_spelling(term)) == 1:
            return plain.index(_spelling(term))
    raise unknown("term", term, covariates.names, most=MAX_COLUMNS)


def _direction(information: Array, wanted: Array, ridge: float = RIDGE) -> Array:
    """Return its inverse times ``wanted``: (p, n). NaN where the rows leave it free."""
    found = solve(information, np.tile(wanted[:, None], len(information)), ridge)
    is_fixed = ridge * np.linalg.norm(found, axis=0) < _UNFIXED * np.linalg.norm(wanted)
    return np.where(is_fixed, found, np.nan)


class _LeastSquares(OfMeans):
    """``wanted @ beta``, for the whitened columns ``x``: a function of x x' and x y."""

    def __init__(self, x: Array, y: Array, wanted: Array, fits: Fits) -> None:
        # Only the residuals of all occasions' fit are summed, so no digits are lost.
        pooled = x.T @ y / len(x)
        self._x = x
        self._y = y - x @ pooled
        self._wanted = wanted
        self._offset = wanted @ pooled
        self._rounding = float(_NOISE * np.abs(y).max() * np.linalg.norm(wanted))
        self._fits = fits

    def _fit(self, squares: Array, products: Array) -> tuple[Array, Array, Array]:
        """Return the values, beta, and the direction in which scores move them."""
        beta = solve(squares, products)
        direction = _direction(squares, self._wanted)
        # The second term gives back what the ridge took.
        moved = (direction * (products + RIDGE * beta)).sum(axis=0)
        return self._offset + moved, beta, direction

    def _on_rows(self, rows: Array, masses: Array) -> tuple[Array, Array, Array]:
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

    def moments(self, rows: Array) -> Moments:
        x = self._x[rows]
        width = x.shape[1]
        i, j = np.triu_indices(width)
        check_cells(
            3 * len(x) * (len(i) + width), "The test's sums", "Use fewer terms."
        )
        halves = np.where(i == j, 0.5, 1.0)[:, None]

        def finish(means: Array) -> tuple[Array, Array]:
            squares = np.empty((means.shape[1], width, width))
            squares[:, i, j] = squares[:, j, i] = means[width:].T
            values, beta, direction = self._fit(squares, means[:width])
            of_squares = -halves * (direction[i] * beta[j] + direction[j] * beta[i])
            return values, np.vstack([direction, of_squares])

        return Moments(np.hstack([x * self._y[rows, None], x[:, i] * x[:, j]]), finish)


class _Generalised(Estimator):
    """The same for a GLM, by Fisher's scoring from the fit of all occasions.

    Other coefficients may run off, as under a category without events. ``y`` is (n,),
    or (n, 2) for successes and failures.
    """

    def __init__(
        self,
        x: Array,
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
        self._family = family = _unused(family)
        # The fit of a constant is within every link's domain.
        constant = x.mean(axis=0)
        x, y, trials = (own[self._complete] for own in (x, y, self._trials))
        _check_range(y, family)
        with np.errstate(all="ignore"):
            eta = np.full(1, family.link(y.mean()))
            self._scale = self._scores(eta, y[:1])[1][0]
            # The response's spread, as a linear predictor. Tolerances are shares of
            # it, so that no result depends on the response's unit.
            self._unit = y.std() / abs(family.link.inverse_deriv(eta)[0])
            self._start = self._fit(x, y, trials / trials.sum(), constant * eta, b"")[0]

    def _scores(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """Return each row's score and information, for its linear predictor."""
        mean = self._family.link.inverse(eta)
        slope = self._family.link.inverse_deriv(eta)
        factor = slope / self._family.variance(mean)
        return factor * (y - mean), factor * slope

    def _fit(
        self, x: Array, y: Array, mass: Array, beta: Array, key: bytes
    ) -> tuple[Array, bool]:
        """Step until the wanted coefficient settles. ``key`` names the rows used."""

        def deviance(beta: Array) -> float:
            return self._family.deviance(y, self._family.link.inverse(x @ beta), mass)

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
                own = weights[used, column] * self._trials[rows[used]]
                with np.errstate(all="ignore"):
                    values[column], parts[used, column] = self._one(
                        rows[used], own / own.sum()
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
        direction = _direction(squares, self._wanted, RIDGE * self._scale)[:, 0]
        # A row's score has the root of its information as its standard deviation.
        return x @ direction * trials * np.sqrt(information)

    def _one(self, rows: Array, mass: Array) -> tuple[float, Array]:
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
        direction = _direction(information, self._wanted, RIDGE * self._scale)[:, 0]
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


def _check_range(y: Array, family: Any) -> None:
    name = type(family).__name__
    low, high = (0, 1) if isinstance(family, families.Binomial) else family.valid
    if isinstance(family, families.Gamma | families.InverseGaussian):
        low = np.finfo(float).tiny
    outside = y[(y < low) | (y > high)]
    if outside.size or y.min() == y.max():
        what = f"holds {outside[0]:g}" if outside.size else f"is always {y[0]:g}"
        raise InputError(
            f"The response of the regression {what}, which the family {name} cannot "
            "fit. Check the left of the formula, or choose another family."
        )
