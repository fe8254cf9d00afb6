"""The empirical likelihood ratio for equal quantiles or equal means."""

from dataclasses import dataclass

import numpy as np

from drmperm._typing import Array
from drmperm.data._sample import Sample, cumulative_share, quantile_index
from drmperm.drm._constrained import (
    Equations,
    correct,
    expectations,
    follow_path,
    with_multipliers,
)
from drmperm.drm._design import Design
from drmperm.drm._likelihood import Constraint, Likelihood, Rule
from drmperm.drm._quadrature import Quadrature
from drmperm.drm._refit import Fits, Refitter
from drmperm.drm._solver import Chord
from drmperm.exceptions import InputError

ROOT_ERROR = 2e-8

# Distances in standard errors. R is stationary, so its error is about their square.
_WITHIN, _RULES_AGREE = 5e-6, 1e-4
_NO_DIRECTION = 1e-11
_MOST_REFINEMENTS = 2
_CANCELS = 0.8


@dataclass(frozen=True)
class ELRatio:
    """The empirical likelihood ratio for a quantile or mean shared by two occasions.

    Attributes
    ----------
    value : float
        R, the fall in the log likelihood when both occasions must have ``pooled``
        as their quantile or mean.
    signed_root : float
        The square root of 2R, positive when the later occasion is higher.
    pooled : float
        The quantile or mean of the two occasions together.
    """

    value: float
    signed_root: float
    pooled: float


def check_not_extreme(sample: Sample, pair: tuple[int, int], level: float) -> None:
    """Refuse a quantile beyond which the two occasions would have no row."""
    rows = int(np.bincount(sample.time)[list(pair)].sum())
    if min(level, 1 - level) * rows < 0.5:
        raise InputError(
            f"q={level:g} is too extreme for the {rows:,} rows of the two occasions: "
            "none is expected beyond that quantile. Use a level between "
            f"{1 / rows:.2g} and 1 - {1 / rows:.2g}, or more data."
        )


def pooled_constraint(
    sample: Sample, design: Design, pair: tuple[int, int], level: float | None
) -> tuple[Constraint, float]:
    """Return the constraint for a level, or for the mean, and the pooled value."""
    mass = sample.mass_on(*pair)
    if level is None:
        offset = float(np.average(design.rule.z, weights=mass))
        constraint = Constraint(pair, offset)
        return constraint, float(np.average(sample.values, weights=mass))
    check_not_extreme(sample, pair, level)
    cut = int(quantile_index(cumulative_share(mass), level))
    if cut == len(mass) - 1:
        raise InputError(
            f"q={level:g} is too extreme for an EL ratio on these data: no value lies "
            f"above the pooled quantile, {sample.values[cut]:g}. Use a lower level."
        )
    return Constraint(pair, level, cut), float(sample.values[cut])


def ratio_noise(design: Design) -> float:
    """Return the error that rounding leaves in R."""
    return 4e-15 * float(design.rule.mass.sum())


def _gap(equations: Equations, beta: Array, x: Array) -> Array:
    """Return the likelihood of the free fits less that of the constrained ones."""
    likelihood, totals = equations.likelihood, equations.totals
    free = Likelihood(likelihood.rule).evaluate(beta, totals[:-2], value=True)
    return free.value - likelihood.evaluate(x, totals, value=True).value


def _cleaned(design: Design, ratio: Array) -> Array:
    ratio[np.abs(ratio) <= ratio_noise(design)] = 0.0
    ratio[ratio < -1e-7] = np.nan
    return np.maximum(ratio, 0.0)


def _rise(rule: Rule, constraint: Constraint, beta: Array) -> Array:
    """Return how much higher the later occasion is, on the scale of h."""
    before, after = expectations(Likelihood(rule, constraint), beta)
    return after - before if constraint.cut is None else before - after


def _signed_root(ratio: Array, rise: Array) -> Array:
    return np.sign(rise) * (np.abs(rise) > _NO_DIRECTION) * np.sqrt(2 * ratio) + 0.0


def full_ratio(
    design: Design, constraint: Constraint, totals: Array, beta: Array
) -> tuple[Array, Array]:
    """Return R and its signed root from the full sums; NaN where there is none."""
    rule, padded = design.rule, with_multipliers(totals)
    likelihood = Likelihood(rule, constraint)
    with np.errstate(all="ignore"):
        x = follow_path(likelihood, padded, beta)
        ratio = _cleaned(design, _gap(Equations(likelihood, padded), beta, x))
        return ratio, _signed_root(ratio, _rise(rule, constraint, beta))


class RatioSolver:
    """The signed roots of one constraint, for batches of fits."""

    def __init__(self, refitter: Refitter, constraint: Constraint) -> None:
        self.design, self.constraint = refitter.design, constraint
        self.quadrature = refitter.quadrature
        if self.quadrature and constraint.cut is not None:
            self.quadrature = self.quadrature.cut_after(constraint.cut)
        outlying = constraint.at(self.design.rule)[self.design.outliers]
        self._outlying_h = np.abs(outlying).max(initial=0.0)
        rule = self.quadrature.fine if self.quadrature else self.design.rule
        likelihood = Likelihood(rule, constraint)
        totals = with_multipliers(refitter.centre_totals)
        with np.errstate(all="ignore"):
            centre = follow_path(likelihood, totals, refitter.chord.centre)
            if np.isnan(centre).any():
                centre = with_multipliers(refitter.chord.centre)
            self.chord = Chord(likelihood, centre, totals)

    def signed_roots(self, fits: Fits) -> Array:
        """Return the statistic for each fit; NaN where it does not exist."""
        roots = np.full(fits.beta.shape[1], np.nan)
        left = np.flatnonzero(~np.isnan(fits.beta[0]))
        quadrature = self.quadrature
        with np.errstate(all="ignore"):
            x = self.chord.guess(with_multipliers(fits.totals))
            for _ in range(_MOST_REFINEMENTS + 1):
                if not left.size:
                    break
                roots[left], found = self._attempt(quadrature, fits, left, x)
                x[:, left] = found
                left = left[np.isnan(roots[left]) & ~np.isnan(found[0])]
                if quadrature is None or not left.size:
                    break
                quadrature = quadrature.split([True] * len(quadrature.pieces))
        if (left := np.flatnonzero(np.isnan(roots) & ~np.isnan(fits.beta[0]))).size:
            totals, beta = fits.totals.take(left, 1), fits.polished(left)
            roots[left] = full_ratio(self.design, self.constraint, totals, beta)[1]
        return roots

    def _attempt(
        self, quadrature: Quadrature | None, fits: Fits, columns: Array, start: Array
    ) -> tuple[Array, Array]:
        """Solve on the coarse rule; give NaN unless the fine rule agrees."""
        coarse = fine = self.design.rule
        if quadrature is not None:
            coarse, fine = quadrature.coarse, quadrature.fine
        beta, totals = fits.beta.take(columns, 1), fits.totals.take(columns, 1)
        padded = with_multipliers(totals)
        x = self._solve(coarse, padded, start.take(columns, 1), beta)
        equations = Equations(Likelihood(fine, self.constraint), padded)
        bound = equations.likelihood.evaluate(x, padded, value=True)
        free = Likelihood(fine).evaluate(beta, totals, value=True)
        ratio, rise = free.value - bound.value, _rise(fine, self.constraint, beta)
        distance = self.chord.distance(bound.gradient)
        error = distance**2 + fits.refitter.chord.distance(free.gradient) ** 2
        agrees = distance < _RULES_AGREE
        # Outliers change the Hessian, so that the centre's understates the error.
        rough = (error > ROOT_ERROR * np.sqrt(2 * np.abs(ratio))) | (
            self.design.outliers.size > 0
        )
        close = np.abs(rise) < 100 * self.design.source.accuracy
        if (again := np.flatnonzero(agrees & (rough | close))).size:
            own, beta = equations[again], fits.polished(columns[again])
            x[:, again] = correct(own, x.take(again, 1))
            ratio[again] = _gap(own, beta, x.take(again, 1))
            rise[again] = _rise(fine, self.constraint, beta)
        roots = _signed_root(_cleaned(self.design, ratio), rise)
        return np.where(agrees, roots, np.nan), x

    def _solve(self, rule: Rule, totals: Array, start: Array, beta: Array) -> Array:
        likelihood = Likelihood(rule, self.constraint)
        x, solved = self.chord.solve(likelihood, totals, start, _WITHIN)
        if (slow := np.flatnonzero(~solved)).size:
            x[:, slow] = correct(Equations(likelihood, totals)[slow], x.take(slow, 1))
        # Several solutions are possible if a multiplier can cancel the mass of an
        # outlier or, far from the centre, of any value. Then the path decides.
        h = np.where(solved, self._outlying_h, np.abs(likelihood.h).max())
        doubtful = ~(np.abs(x[-2:]).max(axis=0) * h < _CANCELS)
        if (far := np.flatnonzero(doubtful)).size:
            x[:, far] = follow_path(likelihood, totals.take(far, 1), beta.take(far, 1))
        return x
