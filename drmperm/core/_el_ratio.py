"""The empirical likelihood ratio for equal quantiles or means, and its solver.

R is the log likelihood of the free (unconstrained) fit less that of the constrained
one. Its signed root is +-sqrt(2R), positive when the later occasion is higher.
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
# Coefficients beyond this are diverging, and carry that much more rounding error.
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
    """Return E h on the two occasions under the free fits ``beta``: (2, n_fits)."""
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
    """A batch of likelihood equations under the constraint E h = ``targets``.

    ``totals`` includes the multipliers' zeros. ``targets`` is (2, n_fits), or None for
    0.
    """

    likelihood: Likelihood
    totals: Array
    targets: Array | None = None

    def take(self, columns: Array) -> "Equations":
        """Return the problems in these columns."""
        targets = None if self.targets is None else self.targets.take(columns, 1)
        return Equations(self.likelihood, self.totals.take(columns, 1), targets)

    def at(self, params: Array) -> Evaluation:
        """Return the gradient, and the information with a tiny ridge for ``beta``."""
        evaluation = self.likelihood.evaluate(
            params, self.totals, targets=self.targets, information=True
        )
        # Divergent coefficients would otherwise take steps of pure noise.
        diagonal = np.einsum("bii->bi", evaluation.information)
        diagonal[:, _BETA] += (
            RIDGE * self.likelihood.rule.mass.sum() * _size(params)[:, None]
        )
        return evaluation


def _size(params: Array) -> Array:
    """Return each fit's largest coefficient in absolute value, multipliers aside."""
    return np.abs(params[_BETA]).max(axis=0)


def follow_path(likelihood: Likelihood, totals: Array, beta: Array) -> Array:
    """Return ``params`` under E h = 0, by continuation from the free fits ``beta``.

    ``totals`` includes the multipliers' zeros. If a path gets stuck, a second starts
    from the fit in which both occasions are equal, and then the first goes on with
    shorter strides. A column that still fails is NaN.
    """
    path = _Path(likelihood, totals, totals, beta)
    stuck = path.walk(_FIRST_TRY)
    if stuck.size:
        stuck_totals = totals.take(stuck, 1)
        from_alike = _Path(
            likelihood, stuck_totals, *fit_with_pair_equal(likelihood, stuck_totals)
        )
        from_alike.walk(_FROM_ALIKE)
        arrived = from_alike.remaining == 0
        path.params[:, stuck[arrived]] = from_alike.params[:, arrived]
        path.remaining[stuck[arrived]] = 0
        path.params[:, path.walk(_LAST_TRY)] = np.nan
    return path.params


def fit_with_pair_equal(
    likelihood: Likelihood, totals: Array, near: Array | None = None
) -> tuple[Array, Array]:
    """Give the constraint's two occasions their average totals, and fit the model.

    Returns the new totals, which like ``totals`` include the multipliers' zeros, and
    the unconstrained ``beta``. ``near`` is a ``beta`` to start from.
    """
    rule = likelihood.rule
    pair = list(likelihood.pair)
    n_fits = totals.shape[1]
    later = totals[_BETA].reshape(-1, rule.n_terms, n_fits)
    first = rule.weighted.sum(axis=1)[:, None] - later.sum(axis=0)
    by_occasion = np.concatenate([first[None], later])
    by_occasion[pair] = by_occasion[pair].mean(axis=0)
    alike = by_occasion[1:].reshape(-1, n_fits)
    start = np.zeros_like(by_occasion)
    if near is not None:
        start[1:] = near.reshape(later.shape)
        start[pair] = start[pair].mean(axis=0)
    beta = fit_or_limit(rule, alike, (start[1:] - start[0]).reshape(alike.shape))
    if near is not None and np.isnan(beta).any():
        return fit_with_pair_equal(likelihood, totals)
    return with_multipliers(alike), beta


class _Path:
    """A homotopy from a free fit to the fit under E h = 0 for ``totals``.

    ``beta`` is the free fit for the totals ``origin``. With a share t of the way
    remaining, the totals are t origin + (1 - t) totals, and the targets of E h are t
    times its values under the free fit.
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
        """Advance by predictor-corrector steps; return the columns that do not arrive.

        The predictor extends the last stride, and the corrector is Newton's method.
        """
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
            corrected = newton_corrector(self._equations(goal).take(active), predicted)

            good = ~np.isnan(corrected[0])
            moved = active[good]
            slope[:, moved] = (corrected[:, good] - self.params[:, moved]) / length[
                good
            ]
            self.params[:, moved] = corrected[:, good]
            self.remaining[moved] = goal[moved]
            stride[active] = length * np.where(good, _LONGER, _SHORTER)
        return np.flatnonzero(self.remaining > 0)


def newton_corrector(equations: Equations, start: Array) -> Array:
    """Return the constrained ``params`` by Newton's method, from a nearby ``start``.

    A column is NaN if it does not converge, or if it ends at no maximum in beta.
    """
    rule = equations.likelihood.rule
    most_steps = _MOST_CORRECTIONS * (_FAR_ALLOWANCE if len(rule.far) else 1)
    result = np.full(start.shape, np.nan)
    for part in matrix_batches(*start.shape):
        active = np.arange(start.shape[1])[part]
        params = start.take(active, 1)
        previous_gain = np.full(len(active), np.inf)
        for _ in range(most_steps):
            active_equations = equations.take(active)
            evaluation = active_equations.at(params)
            step = solve_each(
                evaluation.information, evaluation.gradient.T[:, :, None]
            )[:, :, 0].T
            # A saddle's gain can cancel, so each parameter's share is counted.
            gain = np.abs(step * evaluation.gradient).sum(axis=0)
            done = _is_solved(
                active_equations,
                evaluation,
                step,
                gain / np.maximum(_size(params) / _LARGE, 1),
            )
            fraction = safe_fraction(rule, params[_BETA], step[_BETA])
            params += fraction * step

            solved = np.flatnonzero(done)
            if solved.size:
                solved = solved[_is_maximum(evaluation.information[solved])]
                result[:, active[solved]] = params[:, solved]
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
    violation = np.abs(here.gradient[_MULTIPLIERS]).max(axis=0)
    return (violation < _CONSTRAINT_MET * rule.mass.sum()) & (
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
# Choose the constraint, and compute R and its signed root for one fit or a batch.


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
    """Return the constraint that ``pair`` share their pooled quantile, and its value.

    The quantile is that of probability ``level``. With None, the mean takes its place.
    """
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
    """Return the constraint E h = 0 or, if the model cannot reach it, E h = m.

    Here m is E h when the two distributions are set equal, which no permutation
    changes. Ties, or a basis that misfits, can keep m far from 0. R is then mostly a
    constant, and its root leaps from one sign to the other. "The EL ratio" on the
    method page has the rule. ``totals`` are the observed ones, and ``near`` is a
    ``beta`` to start from.
    """
    likelihood = Likelihood(rule, constraint)
    with np.errstate(all="ignore"):
        alike, beta = fit_with_pair_equal(likelihood, with_multipliers(totals), near)
        share = shares_at(rule.q, beta)[constraint.pair[0], :, 0]
        sum_of_h = rule.mass @ (share * likelihood.h)
        # This is about 2R if beta stays as it is, and moving beta can only lower R.
        bound = sum_of_h**2 / (rule.mass @ (share * likelihood.h) ** 2)
        if np.isnan(bound) or bound < _MOST_FOR_ALIKE / 2:
            return constraint
        params = follow_path(likelihood, alike, beta)
        if 2 * _ratio(Equations(likelihood, alike), beta, params)[0] <= _MOST_FOR_ALIKE:
            return constraint
        # Unlike occasions can make their mixture misfit while their own fits are sound.
        free_shares = shares_at(rule.q, fit_or_limit(rule, totals, near))[
            [*constraint.pair], :, 0
        ]
        if rule.mass @ (free_shares.mean(axis=0) * likelihood.h) / sum_of_h < 1 / 2:
            return constraint
    return replace(
        constraint, offset=constraint.offset + sum_of_h / (rule.mass @ share)
    )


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
    """Set an R within rounding of 0 to 0, and a clearly negative R to NaN."""
    ratio[np.abs(ratio) <= _ratio_noise(table)] = 0.0
    ratio[ratio < _MOST_NEGATIVE] = np.nan
    return np.maximum(ratio, 0.0)


def _rise(rule: Rule, constraint: Constraint, beta: Array) -> Array:
    """Return the free fits' change in E h, positive if the later occasion is higher.

    For a quantile h marks the low values, so the sign of the difference is reversed.
    """
    before, after = expectations(Likelihood(rule, constraint), beta)
    return after - before if constraint.cut is None else before - after


def _signed_root(ratio: Array, rise: Array) -> Array:
    sign = np.sign(rise) * (np.abs(rise) > _NO_DIRECTION)
    return sign * np.sqrt(2 * ratio) + 0.0  # turns -0.0 into 0.0


class RatioSolver:
    """Computes the signed root of the EL ratio, +-sqrt(2R), for batches of fits.

    ``observed`` are the totals of the unpermuted data. ``replaced`` says that the given
    constraint was out of the model's reach, and that ``attainable`` moved its target.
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
        pending = np.flatnonzero(np.isnan(roots) & has_fit)
        if pending.size:
            totals = fits.totals.take(pending, 1)
            beta = fits.polished(pending)
            roots[pending] = full_ratio(self.table, self.constraint, totals, beta)[1]
        return roots

    def _by_short_cut(self, fits: FitBatch, columns: Array) -> Array:
        """Return signed roots from ever finer quadratures; NaN if none is accurate."""
        roots = np.full(fits.beta.shape[1], np.nan)
        params = self.chord.guess(with_multipliers(fits.totals))
        quadrature = self.quadrature
        for _ in range(_MOST_REFINEMENTS + 1):
            if not columns.size:
                break
            start = params.take(columns, 1)
            roots[columns], solution = self._attempt(quadrature, fits, columns, start)
            params[:, columns] = solution
            columns = columns[np.isnan(roots[columns]) & ~np.isnan(solution[0])]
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
        """Return the signed roots and the constrained ``params`` of some columns.

        They are solved on the coarse rule, or without a quadrature on the full sums. A
        root is NaN unless the solution also holds on the fine rule.
        """
        coarse = quadrature.coarse if quadrature else self.table.rule
        fine = quadrature.fine if quadrature else self.table.rule
        beta = fits.beta.take(columns, 1)
        totals = fits.totals.take(columns, 1)
        equations = Equations(
            Likelihood(fine, self.constraint), with_multipliers(totals)
        )
        params = self._solve(coarse, equations.totals, start, beta)

        constrained = equations.likelihood.evaluate(
            params, equations.totals, value=True
        )
        free = Likelihood(fine).evaluate(beta, totals, value=True)
        ratio = free.value - constrained.value
        rise = _rise(fine, self.constraint, beta)
        distance = self.chord.distance(constrained.gradient)
        error = distance**2 + fits.refitter.chord.distance(free.gradient) ** 2
        agrees = distance < _RULES_AGREE_WITHIN

        rough = np.flatnonzero(agrees & self._is_rough(ratio, rise, error))
        if rough.size:
            rough_equations = equations.take(rough)
            beta = fits.polished(columns[rough])
            params[:, rough] = newton_corrector(rough_equations, params.take(rough, 1))
            ratio[rough] = _ratio(rough_equations, beta, params.take(rough, 1))
            rise[rough] = _rise(fine, self.constraint, beta)
        roots = _signed_root(_cleaned(self.table, ratio), rise)
        return np.where(agrees, roots, np.nan), params

    def _is_rough(self, ratio: Array, rise: Array, error: Array) -> Array:
        """Mark the roots whose size or sign needs both fits solved to the last digits.

        ``ratio`` is R, ``error`` its estimated error, and ``rise`` gives the sign.
        """
        size_in_doubt = error > _ROOT_ERROR * np.sqrt(2 * np.abs(ratio))
        sign_in_doubt = np.abs(rise) < _SIGN_IN_DOUBT * self.table.accuracy
        # Outliers change the Hessian, so that the centre's understates the error.
        return size_in_doubt | sign_in_doubt | (self.table.outliers.size > 0)

    def _solve(self, rule: Rule, totals: Array, start: Array, beta: Array) -> Array:
        """Return the constrained ``params`` on one rule; NaN for a failure.

        The chord method runs from ``start``, then Newton's method where that fails, and
        last the continuation from the free fits ``beta``.
        """
        likelihood = Likelihood(rule, self.constraint)
        params, solved = self.chord.solve(likelihood, totals, start, _SOLVED_WITHIN)
        slow = np.flatnonzero(~solved)
        if slow.size:
            slow_equations = Equations(likelihood, totals).take(slow)
            params[:, slow] = newton_corrector(slow_equations, params.take(slow, 1))
        # Several solutions are possible if a multiplier can cancel the mass of an
        # outlier or, far from the centre, of any value. Then the path decides.
        h = np.where(solved, self._outlying_h, np.abs(likelihood.h).max())
        doubtful = np.flatnonzero(~(largest_multiplier(params) * h < _NEARLY_CANCELS))
        if doubtful.size:
            params[:, doubtful] = follow_path(
                likelihood, totals.take(doubtful, 1), beta.take(doubtful, 1)
            )
        return params
