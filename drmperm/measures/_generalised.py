"""A coefficient of a generalised linear model."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.genmod import families

from drmperm._utils.typing import Array
from drmperm.data._matrix import Matrix, weighted_sum
from drmperm.exceptions import InputError
from drmperm.measures._estimator import Estimator, Linearised
from drmperm.measures._regression import (
    RIDGE,
    direction_of,
    grams,
    solve,
    without_noise,
)
from drmperm.measures._shared_fits import Fits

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


def unused(family: Any) -> Any:
    """Copy a family without the numbers of trials that statsmodels leaves in it."""
    family = copy.copy(family)
    if isinstance(family, families.Binomial):
        family.n = 1
    return family


class Generalised(Estimator):
    """``wanted @ beta``, by Fisher's scoring from the fit of all occasions.

    Other coefficients may run off, as under a category without events. ``y`` is (n,),
    or (n, 2) for successes and failures.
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
        self._family = family = unused(family)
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
        """Return each row's score and information, for its linear predictor."""
        if isinstance(self._family.link, families.links.Logit):
            eta = eta.clip(-_SATURATED, _SATURATED)
        mean = self._family.link.inverse(eta)
        slope = self._family.link.inverse_deriv(eta)
        factor = slope / self._family.variance(mean)
        return factor * (y - mean), factor * slope

    def _fit(
        self, x: Array, y: Array, mass: Array, beta: Array, key: bytes
    ) -> tuple[Array, bool]:
        """Step until the wanted coefficient settles. ``key`` names the rows used."""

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
        direction = direction_of(squares, self._wanted, RIDGE * self._scale)[:, 0]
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
