"""Maximise the likelihood for a batch of totals. A single fit is a batch of one."""

from dataclasses import dataclass

import numpy as np

from drmperm._typing import Array
from drmperm.drm._likelihood import Likelihood, Rule, slices

MAXITER = 200
TOL = 1e-8

_EPS = float(np.finfo(float).eps)
_MATRIX_CELLS = 1 << 19
_MOST_HALVINGS = 60
# A maximum that rounding alone would move by more than this does not count as one.
_MOST_NOISE = 1e-4
_CHORD_STEPS = 40
_SLOWEST_RATE = 0.7


@dataclass(frozen=True)
class Solution:
    """Where Newton's method stopped, for each member of a batch."""

    x: Array
    converged: Array
    flat: Array  # nothing left to gain, whether or not x has settled
    iterations: Array


def matrix_batches(n_params: int, batch: int) -> list[slice]:
    """Cut a batch so that its Hessians fit in the cache, or at least in memory."""
    return list(slices(batch, n_params**2, _MATRIX_CELLS))


def jacobi(matrices: Array) -> tuple[Array, Array]:
    """Scale a stack of symmetric matrices to a unit diagonal; also return the scale."""
    scale = 1 / np.sqrt(np.abs(np.einsum("bii->bi", matrices)) + 1e-300)[:, :, None]
    return matrices * scale * scale.transpose(0, 2, 1), scale


def solve_each(matrices: Array, right: Array) -> Array:
    """Solve a stack of symmetric systems, giving NaN for a singular one."""
    scaled, scale = jacobi(matrices)
    np.einsum("bii->bi", scaled)[:] += 4 * _EPS
    try:
        return scale * np.linalg.solve(scaled, scale * right)
    except np.linalg.LinAlgError:
        if len(right) == 1:
            return np.full_like(right, np.nan)
        halves = slice(len(right) // 2), slice(len(right) // 2, None)
        return np.concatenate([solve_each(matrices[h], right[h]) for h in halves])


def _log_ratios(q: Array, beta: Array, *steps: Array) -> list[Array]:
    """Return the exponents, and their moves, less those of the likeliest occasion."""
    stacked = np.stack([beta, *steps]).reshape(
        1 + len(steps), -1, q.shape[1], beta.shape[1]
    )
    eta = np.zeros((len(stacked), stacked.shape[1] + 1, len(q), beta.shape[1]))
    eta[:, 1:] = q @ stacked
    return list(eta - np.take_along_axis(eta, eta[0].argmax(axis=0)[None, None], 1))


def _relative_change(q: Array, beta: Array, *steps: Array) -> list[Array]:
    """Measure steps by their largest relative effect on a log ratio of densities.

    When occasions are separated the gain vanishes, but this does not.
    """
    ratios, *moves = _log_ratios(q, beta, *steps)
    return [(np.abs(move) / (1 - ratios)).max(axis=(0, 1)) for move in moves]


def safe_share(rule: Rule, beta: Array, step: Array) -> Array:
    """Return how much of each step can be taken before a far value starts to count.

    Until then the Hessian does not see that value, and a full step would leap past.
    """
    if not len(rule.far):
        return np.ones(beta.shape[1])
    ratios, moves = _log_ratios(rule.far, beta, step)
    room = np.maximum(-ratios - np.log(np.abs(rule.far).max(axis=1))[:, None], 2.0)
    return (room / np.maximum(moves, room)).min(axis=(0, 1))


def rounding_noise(rule: Rule, totals: Array) -> Array:
    """Return an error of the size that rounding leaves in the gradient."""
    signs = np.cos(2.4 * np.arange(len(totals)) ** 2)[:, None]
    return 8 * _EPS * signs * (np.abs(totals) + rule.mass.sum())


def newton(
    rule: Rule,
    totals: Array,
    start: Array,
    *,
    maxiter: int = MAXITER,
    tol: float = TOL,
    free: Array | None = None,
) -> Solution:
    """Run Newton's method with a line search, within the span of ``free`` if given."""
    batch = totals.shape[1]
    x = np.array(np.broadcast_to(start, totals.shape), order="C")
    result = Solution(
        x, np.zeros(batch, bool), np.zeros(batch, bool), np.zeros(batch, int)
    )
    likelihood = Likelihood(rule)
    with np.errstate(all="ignore"):
        for part in matrix_batches(*totals.shape):
            active = np.arange(batch)[part]
            for _ in range(maxiter):
                active = _newton_step(likelihood, totals, result, active, tol, free)
                if not active.size:
                    break
    return result


def _newton_step(
    likelihood: Likelihood,
    all_totals: Array,
    result: Solution,
    active: Array,
    tol: float,
    free: Array | None,
) -> Array:
    """Advance the active columns of ``result``; return those that go on."""
    rule = likelihood.rule
    x, totals = result.x.take(active, 1), all_totals.take(active, 1)
    here = likelihood.evaluate(x, totals, value=True, information=True)
    right = np.stack([here.gradient.T, rounding_noise(rule, totals).T], axis=2)
    if free is None:
        solved = solve_each(here.information, right)
    else:
        solved = free @ solve_each(free.T @ here.information @ free, free.T @ right)
    step, jitter = np.ascontiguousarray(solved.T)
    change, noise = _relative_change(rule.near, x, step, jitter)
    settled = (change <= np.maximum(tol, noise)) & (noise <= _MOST_NOISE)
    if len(rule.far):  # There rounding moves the log ratios much, and harmlessly.
        far_change, far_noise = _relative_change(rule.far, x, step, jitter)
        settled &= far_change <= np.maximum(tol, far_noise)
        change = np.maximum(change, far_change)
    gain = np.einsum("pb,pb->b", step, here.gradient)
    allowance = 64 * _EPS * (np.abs(x * totals).sum(axis=0) + rule.mass.sum())
    flat = np.abs(gain) < 1e-7 + allowance
    lost = ~np.isfinite(change) | (flat & (noise > _MOST_NOISE))

    step *= safe_share(rule, x, step)
    step[:, lost] = 0
    trying = np.flatnonzero(~lost & ~settled & ~(flat & (change < 1e-3)))
    for _ in range(_MOST_HALVINGS):
        if not trying.size:
            break
        trial = (x + step).take(trying, 1)
        there = likelihood.evaluate(trial, totals.take(trying, 1), value=True)
        trying = trying[~(there.value >= (here.value - allowance)[trying])]
        step[:, trying] /= 2
    step[:, trying], lost[trying] = 0, True

    result.x[:, active] = x + step
    result.converged[active], result.flat[active] = settled, flat
    result.iterations[active] += 1
    return active[~settled & ~lost]


class Chord:
    """Iterate on a whole batch with the Hessian of one point near them all."""

    def __init__(self, likelihood: Likelihood, centre: Array, totals: Array) -> None:
        self.centre, self._totals = centre, totals
        here = likelihood.evaluate(centre, totals, information=True)
        matrix, scale = jacobi(here.information)
        values, vectors = np.linalg.eigh(matrix[0])
        self._whiten = (vectors * scale[0] / np.sqrt(np.abs(values) + _EPS)).T.copy()
        self._back = np.ascontiguousarray(self._whiten.T * np.sign(values))

    def guess(self, totals: Array) -> Array:
        """Return the solutions to first order."""
        return self.centre + self._back @ (self._whiten @ (totals - self._totals))

    def distance(self, gradient: Array) -> Array:
        """Return how far from a solution these gradients are, in standard errors."""
        return _norms(self._whiten @ gradient)

    def solve(
        self, likelihood: Likelihood, totals: Array, start: Array, within: float
    ) -> tuple[Array, Array]:
        """Return the last iterates, and whether each came ``within`` its solution."""
        result, solved = np.empty_like(totals), np.zeros(totals.shape[1], bool)
        active, x = np.arange(len(solved)), start.copy()
        previous = np.full(len(solved), np.nan)
        for steps_left in range(_CHORD_STEPS, -1, -1):
            residual = self._whiten @ likelihood.evaluate(x, totals).gradient
            size = _norms(residual)
            rate = np.fmin(size / previous, 1.0)
            done = size * rate <= within
            slow = ~np.isfinite(size) | (size > _SLOWEST_RATE * previous)
            x += self._back @ residual
            previous, stop = size, done | slow | (not steps_left)
            # Dropping a few finished columns costs more than iterating on them.
            if 4 * np.count_nonzero(stop) >= len(stop) or (slow & ~done).any():
                result[:, active[stop]], solved[active[done]] = x[:, stop], True
                go = np.flatnonzero(~stop)
                if not go.size:
                    break
                active, previous = active[go], previous[go]
                x, totals = x.take(go, 1), totals.take(go, 1)
        return result, solved


def _norms(columns: Array) -> Array:
    return np.sqrt(np.einsum("pb,pb->b", columns, columns))
