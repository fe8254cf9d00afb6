"""Solve the likelihood equations under a constraint, along a path from the free fit.

Newton's method from the free fit can fail after a large change. So the targets of
E h move from their fitted values to 0, in strides as long as Newton's method can
take. Outliers can fold that path. Then a second one starts from the fit in which the
two occasions are alike.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drmperm._utils.arrays import slices
from drmperm._utils.typing import Array
from drmperm.core._likelihood import N_MULTIPLIERS, Evaluation, Likelihood, shares_at
from drmperm.core._limit import RIDGE, fit_or_limit
from drmperm.core._linalg import matrix_batches, solve_each, unit_diagonal
from drmperm.core._newton import gradient_noise, safe_fraction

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
