"""Maximise the likelihood under a constraint, by following a path from the free fit.

Newton's method from the free fit can fail after a large change. So the targets of
E h move from their fitted values to 0, in steps as long as Newton's method can take.
"""

import numpy as np

from drmperm._typing import Array
from drmperm.drm._likelihood import Likelihood, shares, slices
from drmperm.drm._solver import matrix_batches, rounding_noise, solve_each

_MOST_STAGES = 400
_SHORTEST_STEP = 1e-7
_CORRECTIONS = 12


def with_multipliers(columns: Array) -> Array:
    """Append the two rows of zeros that stand for the multipliers."""
    return np.vstack([columns, np.zeros((2, columns.shape[1]))])


def expectations(likelihood: Likelihood, beta: Array) -> Array:
    """Return E h on the two occasions under free fits."""
    rule, pair = likelihood.rule, list(likelihood.pair)
    weights = np.stack([rule.mass, rule.mass * likelihood.h])
    width = (len(beta) // rule.q.shape[1] + 1) * beta.shape[1]
    sums = np.zeros((2, 2, beta.shape[1]))
    for part in slices(len(rule.q), width):
        sums += weights[:, part] @ shares(rule.q[part], beta)[pair]
    return sums[:, 1] / sums[:, 0]


def follow_path(likelihood: Likelihood, totals: Array, beta: Array) -> Array:
    """Solve from the free fits ``beta``; a column that fails is NaN."""
    x = with_multipliers(beta)
    fitted = expectations(likelihood, beta)
    left, stride = np.ones(x.shape[1]), np.ones(x.shape[1])
    slope = np.zeros_like(x)
    for _ in range(_MOST_STAGES):
        active = np.flatnonzero((left > 0) & (stride > _SHORTEST_STEP))
        if not active.size:
            break
        step = np.minimum(stride, left)[active]
        trial = correct(
            likelihood,
            totals.take(active, 1),
            x.take(active, 1) + slope.take(active, 1) * step,
            fitted.take(active, 1) * (left[active] - step),
        )
        good = ~np.isnan(trial[0])
        moved = active[good]
        slope[:, moved] = (trial[:, good] - x[:, moved]) / step[good]
        x[:, moved] = trial[:, good]
        left[moved] -= step[good]
        stride[active] = step * np.where(good, 1.5, 0.4)
    x[:, left > 0] = np.nan
    return x


def correct(
    likelihood: Likelihood, totals: Array, start: Array, targets: Array | None = None
) -> Array:
    """Run Newton's method from near a solution; a column that fails is NaN."""
    result = np.full_like(start, np.nan)
    size = likelihood.rule.mass.sum()
    for part in matrix_batches(*start.shape):
        active, x = np.arange(start.shape[1])[part], start[:, part].copy()
        previous = np.full(len(active), np.inf)
        for _ in range(_CORRECTIONS):
            own = totals.take(active, 1)
            here = likelihood.evaluate(
                x,
                own,
                targets=None if targets is None else targets.take(active, 1),
                information=True,
            )
            step = solve_each(here.information, here.gradient.T[:, :, None])[:, :, 0].T
            # A saddle's gain can cancel, so each parameter's share is counted.
            gain = np.abs(step * here.gradient).sum(axis=0)
            noise = np.abs(step * rounding_noise(likelihood.rule, own)).sum(axis=0)
            met = np.abs(here.gradient[-2:]).max(axis=0) < 1e-7 * size
            done = met & (gain < 1e-11 + noise)
            x += step
            found = np.flatnonzero(done)
            found = found[_is_maximum(here.information[found])]
            result[:, active[found]] = x[:, found]
            go = np.flatnonzero(~done & (gain < 4 * previous))
            if not go.size:
                break
            active, x, previous = active[go], x.take(go, 1), gain[go]
    return result


def _is_maximum(information: Array) -> Array:
    """Check for a maximum in the coefficients, once the multipliers are minimised."""
    side = information[:, -2:, :-2]
    profile = information[:, :-2, :-2] - side.transpose(0, 2, 1) @ solve_each(
        information[:, -2:, -2:], side
    )
    scale = 1 / np.sqrt(np.abs(np.einsum("bii->bi", profile)) + 1e-300)
    profile = np.nan_to_num(profile * scale[:, None] * scale[:, :, None], nan=-1.0)
    try:
        np.linalg.cholesky(profile)
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(profile)[:, 0] > -1e-10
    return np.ones(len(profile), bool)
