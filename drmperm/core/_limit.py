"""Fits whose coefficients run off while their distributions settle.

If an occasion has no row under some term, the likelihood rises for ever as that
coefficient falls. Its share there tends to 0, and all else to a limit, which is the
fit. We stop when what is left of that share is rounding. There is no such limit only
if some occasions do not overlap with the rest at all.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from drmperm._utils.typing import Array
from drmperm.core._likelihood import Likelihood, Rule, shares_at
from drmperm.core._linalg import column_products, matrix_batches, solve_each
from drmperm.core._newton import Solution, line_search, newton, value_noise

# The rest are for each row of the data, on the whitened scale. A ridge just above
# the Hessian's rounding keeps the steps sane where its curvature has vanished.
RIDGE = 1e-14
# A direction with less curvature than this is one in which coefficients run off.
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
    """Return ``beta`` for each column of totals; NaN where there is no fit."""
    return with_limits(rule, totals, newton(rule, totals, start))


def with_limits(rule: Rule, totals: Array, found: Solution) -> Array:
    """Return ``beta``, with the limit, or else NaN, where Newton's method failed."""
    beta = found.beta.copy()
    failed = np.flatnonzero(~found.converged)
    if failed.size:
        beta[:, failed] = limit_from(rule, totals.take(failed, 1), beta.take(failed, 1))
    return beta


def limit_from(rule: Rule, totals: Array, start: Array) -> Array:
    """Return ``beta`` from a start that has run off; NaN where there is no fit."""
    limits, settled = settle(rule, totals, start)
    for column in np.flatnonzero(settled):
        settled[column] = not separated(rule, limits[:, [column]]).size
    return np.where(settled, limits, np.nan)


def settle(
    rule: Rule, totals: Array, start: Array, free: Array | None = None
) -> tuple[Array, Array]:
    """Climb until nothing is left to gain; return ``beta`` and whether that is so.

    ``free`` : (n_params, n_free), if given, has orthonormal columns to move along.
    """
    likelihood = Likelihood(rule)
    n_rows = rule.mass.sum()
    beta = start.copy()
    gain = np.full(beta.shape[1], np.inf)
    miss = gain.copy()
    slow_steps = np.zeros(len(gain), int)
    with np.errstate(all="ignore"):
        for part in matrix_batches(*beta.shape):
            active = np.arange(len(gain))[part]
            for _ in range(_MOST_STEPS):
                own = totals.take(active, 1)
                beta[:, active], gain[active], miss[active], stuck = _ridge_step(
                    likelihood, own, beta.take(active, 1), free
                )
                slow_steps += miss < _EQUATIONS_MET * n_rows
                going = (gain > _SETTLED * n_rows) & (slow_steps < _PATIENCE)
                active = active[going[active] & ~stuck]
                if not active.size:
                    break
    return beta, miss < _EQUATIONS_MET * n_rows


def _ridge_step(
    likelihood: Likelihood, totals: Array, beta: Array, free: Array | None
) -> tuple[Array, Array, Array, Array]:
    """Return the next ``beta``, the gain promised, the gradient, and who is stuck."""
    rule = likelihood.rule
    here = likelihood.evaluate(beta, totals, value=True, information=True)
    matrices = here.information + RIDGE * rule.mass.sum() * np.eye(len(beta))
    right = here.gradient.T[:, :, None]
    if free is None:
        step = solve_each(matrices, right)
    else:
        step = free @ solve_each(free.T @ matrices @ free, free.T @ right)
    step = np.ascontiguousarray(step[:, :, 0].T)
    gain = np.abs(column_products(step, here.gradient))
    floor = here.value - value_noise(rule, beta, totals)
    line_search(likelihood, totals, beta, step, floor, np.arange(len(gain)))
    miss = np.abs(here.gradient if free is None else free.T @ here.gradient).max(axis=0)
    return beta + step, gain, miss, np.count_nonzero(step, axis=0) == 0


def separated(rule: Rule, beta: Array) -> Array:
    """Return the fewest occasions that one fit tells from the rest without overlap."""
    shares = shares_at(rule.q, beta)[:, :, 0]
    masses = shares * rule.mass
    linked = masses @ shares.T > _NO_OVERLAP
    # A value at which one range ends and another begins ties neither to the other.
    held = masses > _NO_MASS
    low = held.argmax(axis=1)
    high = rule.n_nodes - 1 - held[:, ::-1].argmax(axis=1)
    touching = (high[:, None] == low) & (low < high) & (low < high)[:, None]
    count, group = connected_components(linked & ~touching & ~touching.T)
    return np.flatnonzero((group == np.bincount(group).argmin()) & (count > 1))
