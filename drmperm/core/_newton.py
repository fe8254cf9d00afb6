"""Newton's method for a batch of unconstrained fits, and limits where they diverge."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from drmperm._utils.arrays import EPS, patternless
from drmperm._utils.typing import Array
from drmperm.core._likelihood import (
    Evaluation,
    Likelihood,
    Rule,
    column_products,
    matrix_batches,
    shares_at,
    solve_each,
)

MAXITER = 200
TOL = 1e-8

# A step that promises less log likelihood than this gains nothing that can be seen.
_NEGLIGIBLE_GAIN = 1e-7
# A maximum that rounding alone would move by more than this does not count as one.
_MOST_NOISE = 1e-4
# Below this change the quadratic model is exact, and a line search sees only noise.
_SMALL_CHANGE = 1e-3
# After this many halvings, a step is below the last digit of any coefficient.
_MOST_HALVINGS = 60
# A log ratio may always move this far: the share then changes by a factor of e^2.
_FREE_MOVE = 2.0


@dataclass(frozen=True)
class Solution:
    """Where Newton's method stopped.

    Attributes
    ----------
    beta : (n_params, n_fits)
    converged : (n_fits,)
    iterations : (n_fits,)
    """

    beta: Array
    converged: Array
    iterations: Array


def newton(
    rule: Rule,
    totals: Array,
    start: Array,
    *,
    maxiter: int = MAXITER,
    tol: float = TOL,
    free: Array | None = None,
) -> Solution:
    """Maximise the likelihood for each column of ``totals``.

    Parameters
    ----------
    start : (n_params, n_fits) or (n_params, 1)
    tol : float
        Stop after a step that changes no log ratio of densities by more than this,
        relative to its size.
    free : (n_params, n_free), optional
        Move only within the span of these columns.
    """
    n_params, n_fits = totals.shape
    solution = Solution(
        beta=np.array(np.broadcast_to(start, totals.shape), order="C"),
        converged=np.zeros(n_fits, bool),
        iterations=np.zeros(n_fits, int),
    )
    likelihood = Likelihood(rule)
    with np.errstate(all="ignore"):
        for part in matrix_batches(n_params, n_fits):
            active = np.arange(n_fits)[part]
            for _ in range(maxiter):
                active_totals = totals.take(active, 1)
                active = _iterate(
                    likelihood, active_totals, solution, active, tol, free
                )
                if not active.size:
                    break
    return solution


def _iterate(
    likelihood: Likelihood,
    totals: Array,
    solution: Solution,
    active: Array,
    tol: float,
    free: Array | None,
) -> Array:
    """Take one damped Newton step for the fits ``active``, in place in ``solution``.

    ``totals`` has only the active columns. Returns the fits that have neither converged
    nor failed.
    """
    rule = likelihood.rule
    beta = solution.beta.take(active, 1)
    evaluation = likelihood.evaluate(beta, totals, value=True, information=True)
    step, jitter = newton_direction(evaluation, gradient_noise(rule, totals), free)
    converged, change, noise = has_converged(rule, beta, step, jitter, tol)

    slack = value_noise(rule, beta, totals)
    flat = np.abs(column_products(step, evaluation.gradient)) < _NEGLIGIBLE_GAIN + slack
    failed = ~np.isfinite(change) | (flat & (noise > _MOST_NOISE))
    step *= safe_fraction(rule, beta, step)
    step[:, failed] = 0

    trusted = converged | (flat & (change < _SMALL_CHANGE))
    doubtful = np.flatnonzero(~failed & ~trusted)
    stuck = line_search(
        likelihood, totals, beta, step, evaluation.value - slack, doubtful
    )
    failed[stuck] = True

    solution.beta[:, active] = beta + step
    solution.converged[active] = converged
    solution.iterations[active] += 1
    return active[~converged & ~failed]


def newton_direction(
    here: Evaluation, noise: Array, free: Array | None
) -> tuple[Array, Array]:
    """Return Newton's step I^-1 g and its rounding error, the *jitter* I^-1 noise.

    ``here`` has the gradient g and the information I, and ``noise`` is the rounding
    error of g. Within the span of the columns F of ``free``, the inverse is F (F' I
    F)^-1 F'. Both results are (n_params, n_fits).
    """
    right = np.stack([here.gradient.T, noise.T], axis=2)
    if free is None:
        solved = solve_each(here.information, right)
    else:
        solved = free @ solve_each(free.T @ here.information @ free, free.T @ right)
    step, jitter = np.ascontiguousarray(solved.T)
    return step, jitter


def has_converged(
    rule: Rule, beta: Array, step: Array, jitter: Array, tol: float
) -> tuple[Array, Array, Array]:
    """Test convergence by the relative change that ``step`` makes in the log ratios.

    A fit has converged if that change is within ``tol``, or within the small change
    that the step's rounding error ``jitter`` makes. The gain in likelihood would not
    do, since it also vanishes when occasions are separated. Returns whether each fit
    has converged, the change by the step and that by the jitter, each (n_fits,).
    """
    change, noise = _relative_change(rule.near, beta, step, jitter)
    converged = (change <= np.maximum(tol, noise)) & (noise <= _MOST_NOISE)
    if len(rule.far):  # There rounding moves the log ratios much, and harmlessly.
        far_change, far_noise = _relative_change(rule.far, beta, step, jitter)
        converged &= far_change <= np.maximum(tol, far_noise)
        change = np.maximum(change, far_change)
    return converged, change, noise


def line_search(
    likelihood: Likelihood,
    totals: Array,
    beta: Array,
    step: Array,
    floor: Array,
    columns: Array,
) -> Array:
    """Halve ``step`` in place until the log likelihood at beta + step is >= ``floor``.

    Only ``columns`` are searched. Returns those that never reach their floor, whose
    step is set to 0.
    """
    for _ in range(_MOST_HALVINGS):
        if not columns.size:
            break
        trial = (beta + step).take(columns, 1)
        evaluation = likelihood.evaluate(trial, totals.take(columns, 1), value=True)
        columns = columns[~(evaluation.value >= floor[columns])]
        step[:, columns] /= 2
    step[:, columns] = 0
    return columns


def safe_fraction(rule: Rule, beta: Array, step: Array) -> Array:
    """Return the fraction of each step that is safe at far outliers: (n_fits,).

    The Hessian does not see an outlier at which an occasion's share is negligible, so a
    full step could leap past the maximum. The occasion's log ratio there may rise until
    its exponential times the largest |q| is 1, or by ``_FREE_MOVE`` if that is more.
    """
    if not len(rule.far):
        return np.ones(beta.shape[1])
    ratios, moves = _log_ratios(rule.far, beta, step)
    log_size = np.log(np.abs(rule.far).max(axis=1))[:, None]
    room = np.maximum(-ratios - log_size, _FREE_MOVE)
    return (room / np.maximum(moves, room)).min(axis=(0, 1))


def gradient_noise(rule: Rule, totals: Array) -> Array:
    """Return an error of the size that rounding leaves in the gradient."""
    factors = patternless(len(totals))[:, None]
    return 8 * EPS * factors * (np.abs(totals) + rule.mass.sum())


def value_noise(rule: Rule, beta: Array, totals: Array) -> Array:
    """Bound the error that rounding leaves in the log likelihood."""
    return 64 * EPS * (np.abs(beta * totals).sum(axis=0) + rule.mass.sum())


def _log_ratios(q: Array, beta: Array, *steps: Array) -> list[Array]:
    """Return beta_k' q and each step_k' q, less those of a node's likeliest occasion.

    Each has the shape (n_occasions, n_nodes, n_fits). The first is never positive.
    """
    n_nodes, n_terms = q.shape
    n_fits = beta.shape[1]
    stacked = np.stack([beta, *steps]).reshape(1 + len(steps), -1, n_terms, n_fits)
    exponents = np.zeros((len(stacked), stacked.shape[1] + 1, n_nodes, n_fits))
    exponents[:, 1:] = q @ stacked
    likeliest = exponents[0].argmax(axis=0)[None, None]
    return list(exponents - np.take_along_axis(exponents, likeliest, 1))


def _relative_change(q: Array, beta: Array, *steps: Array) -> list[Array]:
    """Return the largest |move of a log ratio| / (1 + |log ratio|) of each step."""
    ratios, *moves = _log_ratios(q, beta, *steps)
    return [(np.abs(move) / (1 - ratios)).max(axis=(0, 1)) for move in moves]


# --------------------------------------------------------------------------------------
# Fits whose coefficients diverge ("run off") while their distributions converge.
#
# If an occasion has no row under some term, the likelihood rises for ever as that
# coefficient falls. Its share there tends to 0, and all else to a limit, which is the
# fit. We stop when what is left of that share is rounding. There is no such limit only
# if some occasions do not overlap with the rest at all.


# The next four are for each row of the data, on the whitened scale. A ridge just above
# the Hessian's rounding keeps the steps sane where its curvature has vanished.
RIDGE = 1e-14
# A direction with less curvature than this is one in which coefficients diverge.
FLAT = 1e-10
# A step's gain is about the mass that has yet to vanish: so little is rounding.
_SETTLED = 1e-14
# Values just past a knot lose their mass ever more slowly, since their term is almost
# 0. So we also stop some steps after the gradient has fallen below this.
_EQUATIONS_MET = 1e-8
_PATIENCE = 12
_MOST_STEPS = 150
# Two occasions that share less than this many rows' worth of mass do not overlap.
_NO_OVERLAP = 1e-5
# A value with less than this many rows' worth of an occasion is not in its range.
_NO_MASS = 1e-6


def fit_or_limit(rule: Rule, totals: Array, start: Array) -> Array:
    """Return the maximum ``beta``, or its limit if it diverges; NaN without either."""
    return with_limits(rule, totals, newton(rule, totals, start))


def with_limits(rule: Rule, totals: Array, found: Solution) -> Array:
    """Return the ``beta`` of Newton's solution, completed where it did not converge.

    Such a column is continued to its limiting fit, and is NaN if it has none.
    """
    beta = found.beta.copy()
    failed = np.flatnonzero(~found.converged)
    if failed.size:
        beta[:, failed] = limit_from(rule, totals.take(failed, 1), beta.take(failed, 1))
    return beta


def limit_from(rule: Rule, totals: Array, start: Array) -> Array:
    """Continue divergent coefficients ``start`` until the distributions converge.

    Returns ``beta``, with NaN where they do not, or where occasions are separated.
    """
    limits, settled = maximise_with_ridge(rule, totals, start)
    for column in np.flatnonzero(settled):
        settled[column] = not separated(rule, limits[:, [column]]).size
    return np.where(settled, limits, np.nan)


def maximise_with_ridge(
    rule: Rule, totals: Array, start: Array, free: Array | None = None
) -> tuple[Array, Array]:
    """Maximise by Newton steps with a ridge, which tolerate divergent coefficients.

    Returns ``beta``, and whether each fit meets the likelihood equations.
    ``free`` : (n_params, n_free), if given, has orthonormal columns to move along.
    """
    likelihood = Likelihood(rule)
    n_rows = rule.mass.sum()
    beta = start.copy()
    gain = np.full(beta.shape[1], np.inf)
    largest_gradient = gain.copy()
    slow_steps = np.zeros(len(gain), int)
    with np.errstate(all="ignore"):
        for part in matrix_batches(*beta.shape):
            active = np.arange(len(gain))[part]
            for _ in range(_MOST_STEPS):
                active_totals = totals.take(active, 1)
                beta[:, active], gain[active], largest_gradient[active], stuck = (
                    _ridge_step(likelihood, active_totals, beta.take(active, 1), free)
                )
                slow_steps += largest_gradient < _EQUATIONS_MET * n_rows
                going = (gain > _SETTLED * n_rows) & (slow_steps < _PATIENCE)
                active = active[going[active] & ~stuck]
                if not active.size:
                    break
    return beta, largest_gradient < _EQUATIONS_MET * n_rows


def _ridge_step(
    likelihood: Likelihood, totals: Array, beta: Array, free: Array | None
) -> tuple[Array, Array, Array, Array]:
    """Take the step (I + ridge)^-1 g, for the information I and the gradient g.

    Returns the ``beta`` after a line search and, for each fit, the predicted gain
    |step' g|, the largest |g| along ``free``, and whether the step was 0.
    """
    rule = likelihood.rule
    evaluation = likelihood.evaluate(beta, totals, value=True, information=True)
    matrices = evaluation.information + RIDGE * rule.mass.sum() * np.eye(len(beta))
    right = evaluation.gradient.T[:, :, None]
    if free is None:
        step = solve_each(matrices, right)
    else:
        step = free @ solve_each(free.T @ matrices @ free, free.T @ right)
    step = np.ascontiguousarray(step[:, :, 0].T)
    gain = np.abs(column_products(step, evaluation.gradient))
    floor = evaluation.value - value_noise(rule, beta, totals)
    line_search(likelihood, totals, beta, step, floor, np.arange(len(gain)))
    largest_gradient = np.abs(
        evaluation.gradient if free is None else free.T @ evaluation.gradient
    ).max(axis=0)
    return beta + step, gain, largest_gradient, np.count_nonzero(step, axis=0) == 0


def separated(rule: Rule, beta: Array) -> Array:
    """Return the smallest group of occasions that does not overlap with the rest.

    Under the one fit ``beta``, occasions j and k overlap by sum_u m_u w_ju w_ku, for
    the masses m and the shares w. The result is empty if overlaps connect all
    occasions.
    """
    shares = shares_at(rule.q, beta)[:, :, 0]
    masses = shares * rule.mass
    linked = masses @ shares.T > _NO_OVERLAP
    # A value at which one range ends and another begins ties neither to the other.
    in_range = masses > _NO_MASS
    low = in_range.argmax(axis=1)
    high = rule.n_nodes - 1 - in_range[:, ::-1].argmax(axis=1)
    touching = (high[:, None] == low) & (low < high) & (low < high)[:, None]
    count, group = connected_components(linked & ~touching & ~touching.T)
    return np.flatnonzero((group == np.bincount(group).argmin()) & (count > 1))
