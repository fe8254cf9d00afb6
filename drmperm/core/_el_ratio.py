"""The empirical likelihood ratio for equal quantiles or equal means.

R is the log likelihood of the free fit less that of the constrained one. Its signed
root is +-sqrt(2R), positive when the later occasion is higher.
"""

from dataclasses import replace

import numpy as np

from drmperm._utils.typing import Array
from drmperm.core._batch import FitBatch, Refitter
from drmperm.core._chord import Chord
from drmperm.core._constrained import (
    Equations,
    correct,
    expectations,
    follow_path,
    largest_multiplier,
    made_alike,
    with_multipliers,
    without_multipliers,
)
from drmperm.core._likelihood import Constraint, Likelihood, Rule, shares_at
from drmperm.core._limit import fit_or_limit
from drmperm.core._quadrature import Quadrature
from drmperm.core._table import BasisTable
from drmperm.data._sample import Sample, cumulative_share, quantile_index
from drmperm.exceptions import InputError

# The error that a short cut may leave in a signed root.
_ROOT_ERROR = 2e-8
# The error that rounding leaves in R, for each row.
_NOISE_PER_ROW = 4e-15
# Distances in standard errors. R is stationary, so its error is about their square.
_SOLVED_WITHIN = 5e-6
_RULES_AGREE_WITHIN = 1e-4
# A constrained fit that beats the free one by more than this is no solution.
_MOST_NEGATIVE = -1e-7
# Occasions whose E h differ by less than this are level: the root has no sign.
_NO_DIRECTION = 1e-11
# A difference in E h below this many times the short cut's accuracy is recomputed.
_SIGN_IN_DOUBT = 100
_MOST_REFINEMENTS = 2
# At |lambda h| = 1 a multiplier cancels a value's mass. Near that, solutions branch.
_NEARLY_CANCELS = 0.8
# The paper's constraint is kept if two alike occasions can meet it with a 2R up to
# this. Under a right basis and without ties, theirs is nearly always below 4.
_MOST_FOR_ALIKE = 5.0


def check_not_extreme(n_rows: int, level: float) -> None:
    """Refuse a quantile beyond which the two occasions would have no row."""
    if min(level, 1 - level) * n_rows < 0.5:
        raise InputError(
            f"q={level:g} is too extreme for the {n_rows:,} rows of the two occasions: "
            "none is expected beyond that quantile. Use a q between "
            f"{1 / n_rows:.2g} and 1 - {1 / n_rows:.2g}, or more data."
        )


def pooled_constraint(
    sample: Sample, table: BasisTable, pair: tuple[int, int], level: float | None
) -> tuple[Constraint, float]:
    """Return the constraint for a level, or for the mean, and the pooled value."""
    mass = sample.mass_on(*pair)
    if level is None:
        constraint = Constraint(pair, float(np.average(table.rule.z, weights=mass)))
        return constraint, float(np.average(sample.values, weights=mass))
    check_not_extreme(int(np.bincount(sample.time)[list(pair)].sum()), level)
    cut = int(quantile_index(cumulative_share(mass), level))
    if cut == len(mass) - 1:
        raise InputError(
            f"q={level:g} is too extreme for an EL ratio on these data: no value lies "
            f"above the pooled quantile, {sample.values[cut]:g}. Use a lower q."
        )
    return Constraint(pair, level, cut), float(sample.values[cut])


def attainable(
    rule: Rule, constraint: Constraint, totals: Array, near: Array
) -> Constraint:
    """Return the constraint or, if even two alike occasions miss it, the one they meet.

    Ties, or a basis that misfits, can put the pooled level or mean out of the model's
    reach. R is then mostly a constant, and its root leaps from one sign to the other.
    No permutation changes the alike fit. ``totals`` are the observed ones, and
    ``near`` is a starting point for fits.
    """
    likelihood = Likelihood(rule, constraint)
    with np.errstate(all="ignore"):
        alike, beta = made_alike(likelihood, with_multipliers(totals), near)
        share = shares_at(rule.q, beta)[constraint.pair[0], :, 0]
        miss = rule.mass @ (share * likelihood.h)
        # This is about 2R if beta stays as it is, and moving beta can only lower R.
        bound = miss**2 / (rule.mass @ (share * likelihood.h) ** 2)
        if np.isnan(bound) or bound < _MOST_FOR_ALIKE / 2:
            return constraint
        params = follow_path(likelihood, alike, beta)
        if 2 * _ratio(Equations(likelihood, alike), beta, params)[0] <= _MOST_FOR_ALIKE:
            return constraint
        # Unlike occasions can make their mixture misfit while their own fits are sound.
        own = shares_at(rule.q, fit_or_limit(rule, totals, near))[
            [*constraint.pair], :, 0
        ]
        if rule.mass @ (own.mean(axis=0) * likelihood.h) / miss < 1 / 2:
            return constraint
    return replace(constraint, offset=constraint.offset + miss / (rule.mass @ share))


def target_of(table: BasisTable, constraint: Constraint) -> float:
    """Return the share or the mean that a constraint demands of both occasions."""
    if constraint.cut is not None:
        return float(constraint.offset)
    return float(np.interp(constraint.offset, table.rule.z, table.values))


def root_tolerance(table: BasisTable, roots: Array) -> Array:
    """Return how far two computations of these signed roots can differ."""
    noise = _ratio_noise(table)
    # An error in R grows in its root as that nears 0.
    return 3 * _ROOT_ERROR + 4 * noise / np.maximum(np.abs(roots), np.sqrt(noise))


def full_ratio(
    table: BasisTable, constraint: Constraint, totals: Array, beta: Array
) -> tuple[Array, Array]:
    """Return R and its signed root from the full sums; NaN where there is none."""
    equations = Equations(Likelihood(table.rule, constraint), with_multipliers(totals))
    with np.errstate(all="ignore"):
        params = follow_path(equations.likelihood, equations.totals, beta)
        ratio = _cleaned(table, _ratio(equations, beta, params))
        return ratio, _signed_root(ratio, _rise(table.rule, constraint, beta))


def _ratio_noise(table: BasisTable) -> float:
    return _NOISE_PER_ROW * float(table.rule.mass.sum())


def _ratio(equations: Equations, beta: Array, params: Array) -> Array:
    """Return R for the free fits ``beta`` and the constrained fits ``params``."""
    likelihood = equations.likelihood
    free_totals = without_multipliers(equations.totals)
    free = Likelihood(likelihood.rule).evaluate(beta, free_totals, value=True)
    return free.value - likelihood.evaluate(params, equations.totals, value=True).value


def _cleaned(table: BasisTable, ratio: Array) -> Array:
    """Turn rounding noise into 0, and a ratio that cannot be into NaN."""
    ratio[np.abs(ratio) <= _ratio_noise(table)] = 0.0
    ratio[ratio < _MOST_NEGATIVE] = np.nan
    return np.maximum(ratio, 0.0)


def _rise(rule: Rule, constraint: Constraint, beta: Array) -> Array:
    """Return how much higher the later occasion is, on the scale of h."""
    before, after = expectations(Likelihood(rule, constraint), beta)
    return after - before if constraint.cut is None else before - after


def _signed_root(ratio: Array, rise: Array) -> Array:
    sign = np.sign(rise) * (np.abs(rise) > _NO_DIRECTION)
    return sign * np.sqrt(2 * ratio) + 0.0  # turns -0.0 into 0.0


class RatioSolver:
    """The signed roots of one constraint, for batches of fits.

    ``observed`` are the totals of the data themselves.
    """

    def __init__(
        self, refitter: Refitter, constraint: Constraint, observed: Array
    ) -> None:
        self.table = refitter.table
        self.quadrature = refitter.quadrature
        if self.quadrature and constraint.cut is not None:  # h jumps there.
            self.quadrature = self.quadrature.cut_after(constraint.cut)
        rule = self.quadrature.fine if self.quadrature else self.table.rule
        self.constraint = attainable(rule, constraint, observed, refitter.chord.centre)
        self.replaced = self.constraint is not constraint
        outlying = self.constraint.at(self.table.rule)[self.table.outliers]
        self._outlying_h = np.abs(outlying).max(initial=0.0)

        likelihood = Likelihood(rule, self.constraint)
        totals = with_multipliers(refitter.centre_totals)
        with np.errstate(all="ignore"):
            centre = follow_path(likelihood, totals, refitter.chord.centre)
            if np.isnan(centre).any():
                centre = with_multipliers(refitter.chord.centre)
            self.chord = Chord(likelihood, centre, totals, refitter.at_limit)

    def signed_roots(self, fits: FitBatch) -> Array:
        """Return the statistic for each fit; NaN where it does not exist."""
        has_fit = ~np.isnan(fits.beta[0])
        with np.errstate(all="ignore"):
            roots = self._by_short_cut(fits, np.flatnonzero(has_fit))
        left = np.flatnonzero(np.isnan(roots) & has_fit)
        if left.size:
            totals = fits.totals.take(left, 1)
            beta = fits.polished(left)
            roots[left] = full_ratio(self.table, self.constraint, totals, beta)[1]
        return roots

    def _by_short_cut(self, fits: FitBatch, columns: Array) -> Array:
        """Try ever finer quadratures; give NaN where none passes its check."""
        roots = np.full(fits.beta.shape[1], np.nan)
        params = self.chord.guess(with_multipliers(fits.totals))
        quadrature = self.quadrature
        for _ in range(_MOST_REFINEMENTS + 1):
            if not columns.size:
                break
            start = params.take(columns, 1)
            roots[columns], found = self._attempt(quadrature, fits, columns, start)
            params[:, columns] = found
            columns = columns[np.isnan(roots[columns]) & ~np.isnan(found[0])]
            if quadrature is None or not columns.size:
                break
            quadrature = quadrature.split([True] * len(quadrature.pieces))
        return roots

    def _attempt(
        self,
        quadrature: Quadrature | None,
        fits: FitBatch,
        columns: Array,
        start: Array,
    ) -> tuple[Array, Array]:
        """Return the roots and the ``params`` of some columns.

        They are solved on the coarse rule. A root is NaN unless the fine rule agrees.
        """
        coarse = quadrature.coarse if quadrature else self.table.rule
        fine = quadrature.fine if quadrature else self.table.rule
        beta = fits.beta.take(columns, 1)
        totals = fits.totals.take(columns, 1)
        equations = Equations(
            Likelihood(fine, self.constraint), with_multipliers(totals)
        )
        params = self._solve(coarse, equations.totals, start, beta)

        bound = equations.likelihood.evaluate(params, equations.totals, value=True)
        free = Likelihood(fine).evaluate(beta, totals, value=True)
        ratio = free.value - bound.value
        rise = _rise(fine, self.constraint, beta)
        distance = self.chord.distance(bound.gradient)
        error = distance**2 + fits.refitter.chord.distance(free.gradient) ** 2
        agrees = distance < _RULES_AGREE_WITHIN

        again = np.flatnonzero(agrees & self._is_rough(ratio, rise, error))
        if again.size:
            own = equations.take(again)
            beta = fits.polished(columns[again])
            params[:, again] = correct(own, params.take(again, 1))
            ratio[again] = _ratio(own, beta, params.take(again, 1))
            rise[again] = _rise(fine, self.constraint, beta)
        roots = _signed_root(_cleaned(self.table, ratio), rise)
        return np.where(agrees, roots, np.nan), params

    def _is_rough(self, ratio: Array, rise: Array, error: Array) -> Array:
        """Mark the roots whose size or sign needs the last digits of both fits."""
        size_in_doubt = error > _ROOT_ERROR * np.sqrt(2 * np.abs(ratio))
        sign_in_doubt = np.abs(rise) < _SIGN_IN_DOUBT * self.table.accuracy
        # Outliers change the Hessian, so that the centre's understates the error.
        return size_in_doubt | sign_in_doubt | (self.table.outliers.size > 0)

    def _solve(self, rule: Rule, totals: Array, start: Array, beta: Array) -> Array:
        """Solve by the chord method, then by Newton's, then along the path."""
        likelihood = Likelihood(rule, self.constraint)
        params, solved = self.chord.solve(likelihood, totals, start, _SOLVED_WITHIN)
        slow = np.flatnonzero(~solved)
        if slow.size:
            own = Equations(likelihood, totals).take(slow)
            params[:, slow] = correct(own, params.take(slow, 1))
        # Several solutions are possible if a multiplier can cancel the mass of an
        # outlier or, far from the centre, of any value. Then the path decides.
        h = np.where(solved, self._outlying_h, np.abs(likelihood.h).max())
        doubtful = np.flatnonzero(~(largest_multiplier(params) * h < _NEARLY_CANCELS))
        if doubtful.size:
            params[:, doubtful] = follow_path(
                likelihood, totals.take(doubtful, 1), beta.take(doubtful, 1)
            )
        return params
