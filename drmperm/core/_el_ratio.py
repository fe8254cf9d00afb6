"""The empirical likelihood ratio for equal quantiles or equal means.

R is the log likelihood of the free fit less that of the constrained one. Its signed
root is +-sqrt(2R), positive when the later occasion is higher.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from drmperm._utils.arrays import slices
from drmperm._utils.typing import Array
from drmperm.core._batch import Chord, FitBatch, Refitter
from drmperm.core._likelihood import (
    N_MULTIPLIERS,
    Constraint,
    Evaluation,
    Likelihood,
    Rule,
    matrix_batches,
    shares_at,
    solve_each,
    unit_diagonal,
)
from drmperm.core._newton import RIDGE, fit_or_limit, gradient_noise, safe_fraction
from drmperm.core._quadrature import Quadrature
from drmperm.core._table import BasisTable
from drmperm.data._sample import Sample, cumulative_share, quantile_index
from drmperm.exceptions import InputError

# --------------------------------------------------------------------------------------
# Solve the likelihood equations under a constraint, along a path from the free fit.
#
# Newton's method from the free fit can fail after a large change. So the targets of
# E h move from their fitted values to 0, in strides as long as Newton's method can
# take. Outliers can fold that path. Then a second one starts from the fit in which the
# two occasions are alike.


_BETA = slice(None, -N_MULTIPLIERS)
_MULTIPLIERS = slice(-N_MULTIPLIERS, None)

# From near a solution Newton's method needs few steps; more mean a shorter stride.
_MOST_CORRECTIONS = 12
# Steps are shortened near a far value, so it gets this many times more.
_FAR_ALLOWANCE = 3
# A gain that grows by this factor shows that the iteration is leaving the solution.
_DIVERGING = 4
# Converged: E h is this close to its target, and a step gains less than this.
_CONSTRAINT_MET = 1e-7
_NEGLIGIBLE_GAIN = 1e-10
# The block of the multipliers is singular when the two occasions are alike.
_MULTIPLIER_RIDGE = 1e-6
# On a unit diagonal, an eigenvalue above minus this is not negative beyond rounding.
_FLAT_CURVATURE = 1e-8
# Coefficients beyond this have run off, and carry that much more rounding error.
_LARGE = 1e3
# A stride grows after a success and shrinks after a failure.
_LONGER = 1.5
_SHORTER = 0.4


class _Effort(NamedTuple):
    """When to give up on a path, whose whole length is 1."""

    shortest_stride: float
    most_strides: int


_FIRST_TRY = _Effort(1e-3, 60)
_FROM_ALIKE = _Effort(1e-5, 100)
_LAST_TRY = _Effort(1e-9, 400)


def with_multipliers(columns: Array) -> Array:
    """Append the two rows of zeros that stand for the multipliers."""
    return np.vstack([columns, np.zeros((N_MULTIPLIERS, columns.shape[1]))])


def without_multipliers(columns: Array) -> Array:
    """Undo ``with_multipliers``."""
    return columns[_BETA]


def largest_multiplier(params: Array) -> Array:
    """Return the larger of each fit's two multipliers, in absolute value."""
    return np.abs(params[_MULTIPLIERS]).max(axis=0)


def expectations(likelihood: Likelihood, beta: Array) -> Array:
    """Return E h on the two occasions under free fits: (2, n_fits)."""
    rule = likelihood.rule
    n_params, n_fits = beta.shape
    n_occasions = n_params // rule.n_terms + 1
    weights = np.stack([rule.mass, rule.mass * likelihood.h])
    sums = np.zeros((2, 2, n_fits))
    for nodes in slices(rule.n_nodes, n_occasions * n_fits):
        sums += weights[:, nodes] @ shares_at(rule.q[nodes], beta)[[*likelihood.pair]]
    return sums[:, 1] / sums[:, 0]


@dataclass(frozen=True)
class Equations:
    """A batch of constrained problems: E h = ``targets``, which default to 0."""

    likelihood: Likelihood
    totals: Array
    targets: Array | None = None

    def take(self, columns: Array) -> "Equations":
        """Return the problems in these columns."""
        targets = None if self.targets is None else self.targets.take(columns, 1)
        return Equations(self.likelihood, self.totals.take(columns, 1), targets)

    def at(self, params: Array) -> Evaluation:
        """Return the gradient and the information."""
        here = self.likelihood.evaluate(
            params, self.totals, targets=self.targets, information=True
        )
        # Coefficients that have run off would otherwise take steps of pure noise.
        diagonal = np.einsum("bii->bi", here.information)
        diagonal[:, _BETA] += (
            RIDGE * self.likelihood.rule.mass.sum() * _size(params)[:, None]
        )
        return here


def _size(params: Array) -> Array:
    return np.abs(params[_BETA]).max(axis=0)


def follow_path(likelihood: Likelihood, totals: Array, beta: Array) -> Array:
    """Return the constrained ``params``, from the free fits; NaN for a failure."""
    path = _Path(likelihood, totals, totals, beta)
    stuck = path.walk(_FIRST_TRY)
    if stuck.size:
        own = totals.take(stuck, 1)
        other = _Path(likelihood, own, *made_alike(likelihood, own))
        other.walk(_FROM_ALIKE)
        arrived = other.remaining == 0
        path.params[:, stuck[arrived]] = other.params[:, arrived]
        path.remaining[stuck[arrived]] = 0
        path.params[:, path.walk(_LAST_TRY)] = np.nan
    return path.params


def made_alike(
    likelihood: Likelihood, totals: Array, near: Array | None = None
) -> tuple[Array, Array]:
    """Return the totals with the two occasions' averaged, and their free fit."""
    rule = likelihood.rule
    pair = list(likelihood.pair)
    n_fits = totals.shape[1]
    later = totals[_BETA].reshape(-1, rule.n_terms, n_fits)
    first = rule.weighted.sum(axis=1)[:, None] - later.sum(axis=0)
    every = np.concatenate([first[None], later])
    every[pair] = every[pair].mean(axis=0)
    alike = every[1:].reshape(-1, n_fits)
    start = np.zeros_like(every)
    if near is not None:
        start[1:] = near.reshape(later.shape)
        start[pair] = start[pair].mean(axis=0)
    beta = fit_or_limit(rule, alike, (start[1:] - start[0]).reshape(alike.shape))
    if near is not None and np.isnan(beta).any():
        return made_alike(likelihood, totals)
    return with_multipliers(alike), beta


class _Path:
    """From the free fit ``beta`` for ``origin`` to the constrained fit for ``totals``.

    With a share t of the way remaining, the totals are t origin + (1 - t) totals, and
    the targets are t times the free fit's E h.
    """

    def __init__(
        self, likelihood: Likelihood, totals: Array, origin: Array, beta: Array
    ) -> None:
        self.params = with_multipliers(beta)
        self.remaining = np.ones(beta.shape[1])
        self._likelihood = likelihood
        self._totals = totals
        self._offset = origin - totals
        self._free_targets = expectations(likelihood, beta)

    def _equations(self, remaining: Array) -> Equations:
        totals = self._totals + remaining * self._offset
        return Equations(self._likelihood, totals, remaining * self._free_targets)

    def walk(self, effort: _Effort) -> Array:
        """Go as far as possible; return the columns that have not arrived."""
        stride = np.ones(len(self.remaining))
        slope = np.zeros_like(self.params)
        for _ in range(effort.most_strides):
            going = (self.remaining > 0) & (stride > effort.shortest_stride)
            active = np.flatnonzero(going)
            if not active.size:
                break
            length = np.minimum(stride, self.remaining)[active]
            goal = (self.remaining - stride).clip(0)
            predicted = self.params[:, active] + slope[:, active] * length
            found = correct(self._equations(goal).take(active), predicted)

            good = ~np.isnan(found[0])
            moved = active[good]
            slope[:, moved] = (found[:, good] - self.params[:, moved]) / length[good]
            self.params[:, moved] = found[:, good]
            self.remaining[moved] = goal[moved]
            stride[active] = length * np.where(good, _LONGER, _SHORTER)
        return np.flatnonzero(self.remaining > 0)


def correct(equations: Equations, start: Array) -> Array:
    """Run Newton's method from near a solution; a column that fails is NaN."""
    rule = equations.likelihood.rule
    most_steps = _MOST_CORRECTIONS * (_FAR_ALLOWANCE if len(rule.far) else 1)
    result = np.full(start.shape, np.nan)
    for part in matrix_batches(*start.shape):
        active = np.arange(start.shape[1])[part]
        params = start.take(active, 1)
        previous_gain = np.full(len(active), np.inf)
        for _ in range(most_steps):
            own = equations.take(active)
            here = own.at(params)
            step = solve_each(here.information, here.gradient.T[:, :, None])[:, :, 0].T
            # A saddle's gain can cancel, so each parameter's share is counted.
            gain = np.abs(step * here.gradient).sum(axis=0)
            done = _is_solved(
                own, here, step, gain / np.maximum(_size(params) / _LARGE, 1)
            )
            fraction = safe_fraction(rule, params[_BETA], step[_BETA])
            params += fraction * step

            found = np.flatnonzero(done)
            if found.size:
                found = found[_is_maximum(here.information[found])]
                result[:, active[found]] = params[:, found]
            going = np.flatnonzero(~done & (gain < _DIVERGING * previous_gain))
            if not going.size:
                break
            gain[fraction < 1] = np.inf  # A shortened step need not lower it.
            previous_gain = gain[going]
            active = active[going]
            params = params.take(going, 1)
    return result


def _is_solved(
    equations: Equations, here: Evaluation, step: Array, gain: Array
) -> Array:
    """Check that the constraints hold, and that a step gains no more than rounding."""
    rule = equations.likelihood.rule
    noise = np.abs(step * gradient_noise(rule, equations.totals)).sum(axis=0)
    miss = np.abs(here.gradient[_MULTIPLIERS]).max(axis=0)
    return (miss < _CONSTRAINT_MET * rule.mass.sum()) & (
        gain < _NEGLIGIBLE_GAIN + noise
    )


def _is_maximum(information: Array) -> Array:
    """Check for a maximum in beta, once the multipliers are minimised.

    That is so if the Schur complement I_bb - I_bm I_mm^-1 I_mb is positive definite.
    """
    scaled = unit_diagonal(information)[0]
    mixed = scaled[:, _MULTIPLIERS, _BETA]
    ridge = _MULTIPLIER_RIDGE * np.eye(N_MULTIPLIERS)
    multipliers = scaled[:, _MULTIPLIERS, _MULTIPLIERS] - ridge
    absorbed = mixed.transpose(0, 2, 1) @ solve_each(multipliers, mixed)
    complement = scaled[:, _BETA, _BETA] - absorbed
    complement[~np.isfinite(complement)] = -1.0
    try:
        np.linalg.cholesky(complement)
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(complement)[:, 0] > -_FLAT_CURVATURE
    return np.ones(len(complement), bool)


# --------------------------------------------------------------------------------------
# The empirical likelihood ratio for equal quantiles or equal means.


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
