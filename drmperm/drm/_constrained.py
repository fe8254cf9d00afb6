"""Maximise the likelihood under a constraint, by following a path from the free fit.

Newton's method from the free fit can fail after a large change. So the targets of
E h move from their fitted values to 0, in steps as long as Newton's method can take.
Outliers can fold that path. Then a second one starts from the fit in which the two
occasions are alike.
"""

from dataclasses import dataclass

import numpy as np

from drmperm._typing import Array
from drmperm.drm._likelihood import Evaluation, Likelihood, shares, slices
from drmperm.drm._solver import (
    jacobi,
    matrix_batches,
    newton,
    rounding_noise,
    safe_share,
    solve_each,
)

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


@dataclass(frozen=True)
class Equations:
    """A batch of constrained problems. Without targets, E h = 0."""

    likelihood: Likelihood
    totals: Array
    targets: Array | None = None

    def __getitem__(self, columns: Array) -> "Equations":
        targets = None if self.targets is None else self.targets.take(columns, 1)
        return Equations(self.likelihood, self.totals.take(columns, 1), targets)

    def at(self, x: Array) -> Evaluation:
        return self.likelihood.evaluate(
            x, self.totals, targets=self.targets, information=True
        )


class _Path:
    """From a free fit for ``origin`` to the constrained fit for ``totals``."""

    def __init__(
        self, likelihood: Likelihood, totals: Array, origin: Array, beta: Array
    ) -> None:
        self.likelihood, self.totals, self.gap = likelihood, totals, origin - totals
        self.x, self.fitted = with_multipliers(beta), expectations(likelihood, beta)
        self.left = np.ones(beta.shape[1])

    def walk(self, shortest: float, n_stages: int) -> Array:
        """Go as far as possible; return the columns that have not arrived."""
        x, left = self.x, self.left
        stride, slope = np.ones(len(left)), np.zeros_like(x)
        for _ in range(n_stages):
            active = np.flatnonzero((left > 0) & (stride > shortest))
            if not active.size:
                break
            step, then = np.minimum(stride, left)[active], (left - stride).clip(0)
            equations = Equations(
                self.likelihood, self.totals + then * self.gap, then * self.fitted
            )
            trial = correct(equations[active], x[:, active] + slope[:, active] * step)
            good = ~np.isnan(trial[0])
            moved = active[good]
            slope[:, moved] = (trial[:, good] - x[:, moved]) / step[good]
            x[:, moved], left[moved] = trial[:, good], then[moved]
            stride[active] = step * np.where(good, 1.5, 0.4)
        return np.flatnonzero(left > 0)


def follow_path(likelihood: Likelihood, totals: Array, beta: Array) -> Array:
    """Solve from the free fits ``beta``; a column that fails is NaN."""
    path = _Path(likelihood, totals, totals, beta)
    if (stuck := path.walk(1e-3, 60)).size:
        own = totals.take(stuck, 1)
        other = _Path(likelihood, own, *_alike(likelihood, own))
        other.walk(1e-5, 100)
        arrived = other.left == 0
        path.x[:, stuck[arrived]], path.left[stuck[arrived]] = other.x[:, arrived], 0
        path.x[:, path.walk(1e-9, 400)] = np.nan
    return path.x


def _alike(likelihood: Likelihood, totals: Array) -> tuple[Array, Array]:
    """Return the totals with the two occasions made alike, and their free fit."""
    rule, pair = likelihood.rule, list(likelihood.pair)
    later = totals[:-2].reshape(-1, rule.q.shape[1], totals.shape[1])
    first = rule.weighted.sum(axis=1)[:, None] - later.sum(axis=0)
    every = np.concatenate([first[None], later])
    every[pair] = every[pair].mean(axis=0)
    origin = every[1:].reshape(-1, totals.shape[1])
    return with_multipliers(origin), newton(rule, origin, np.zeros_like(origin)).x


def correct(equations: Equations, start: Array) -> Array:
    """Run Newton's method from near a solution; a column that fails is NaN."""
    result, rule = np.full(start.shape, np.nan), equations.likelihood.rule
    for part in matrix_batches(*start.shape):
        active = np.arange(start.shape[1])[part]
        x, previous = start.take(active, 1), np.full(len(active), np.inf)
        for _ in range(_CORRECTIONS * (3 if len(rule.far) else 1)):
            own = equations[active]
            here = own.at(x)
            step = solve_each(here.information, here.gradient.T[:, :, None])[:, :, 0].T
            # A saddle's gain can cancel, so each parameter's share is counted.
            gain = np.abs(step * here.gradient).sum(axis=0)
            noise = np.abs(step * rounding_noise(rule, own.totals)).sum(axis=0)
            met = np.abs(here.gradient[-2:]).max(axis=0) < 1e-7 * rule.mass.sum()
            done = met & (gain < 1e-10 + noise)
            share = safe_share(rule, x[:-2], step[:-2])
            x += share * step
            if (found := np.flatnonzero(done)).size:
                found = found[_is_maximum(here.information[found])]
                result[:, active[found]] = x[:, found]
            go = np.flatnonzero(~done & (gain < 4 * previous))
            gain[share < 1] = np.inf
            if not go.size:
                break
            active, x, previous = active[go], x.take(go, 1), gain[go]
    return result


def _is_maximum(information: Array) -> Array:
    """Check for a maximum in the coefficients, once the multipliers are minimised."""
    scaled = jacobi(information)[0]
    # The block of the multipliers is singular when the two occasions are alike.
    side, block = scaled[:, -2:, :-2], scaled[:, -2:, -2:] - 1e-6 * np.eye(2)
    matrix = scaled[:, :-2, :-2] - side.transpose(0, 2, 1) @ solve_each(block, side)
    matrix[~np.isfinite(matrix)] = -1.0
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(matrix)[:, 0] > -1e-8
    return np.ones(len(matrix), bool)
