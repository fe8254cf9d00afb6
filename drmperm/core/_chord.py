"""The chord method: Newton's steps for a whole batch, with one Hessian for all."""

from collections.abc import Callable

import numpy as np

from drmperm._utils.arrays import EPS
from drmperm._utils.typing import Array
from drmperm.core._likelihood import Likelihood
from drmperm.core._linalg import column_norms, column_products, unit_diagonal

_MOST_STEPS = 60
# A fit whose residual does not shrink by this in a step is quicker by Newton. With
# secants, which need a few steps to learn, it gets so many more.
_SLOWEST_RATE = 0.7
_PATIENCE = 8
# The secants remember so many steps, and lengthen a step to so many of the last.
_MEMORY = 5
_MOST_GROWTH = 3.0
# Dropping fewer finished columns than this share costs more than iterating on them.
_WORTH_DROPPING = 0.25
# This curvature for each row holds a coefficient that has run off, and slows no other.
_STIFF = 1e-8


class Chord:
    """The iteration params += I^-1 gradient, with the information I of a centre.

    I^-1 is kept as the product ``unwhiten @ whiten``. A whitened gradient's length
    is the distance from the solution, in standard errors.

    Parameters
    ----------
    centre, totals : (len(params), 1)
        A solution near all those that will be asked for, and its totals.
    at_limit : bool
        Whether its coefficients have run off. They are then left where they are.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        centre: Array,
        totals: Array,
        at_limit: bool = False,
    ) -> None:
        self.centre = centre
        self._totals = totals
        here = likelihood.evaluate(centre, totals, information=True)
        ridge = at_limit * _STIFF * likelihood.rule.mass.sum() * np.eye(len(centre))
        matrix, scale = unit_diagonal(here.information + ridge)
        values, vectors = np.linalg.eigh(matrix[0])
        self._whiten = (vectors * scale[0] / np.sqrt(np.abs(values) + EPS)).T.copy()
        # Under a constraint the centre is a saddle, so some values are negative.
        self._unwhiten = np.ascontiguousarray(self._whiten.T * np.sign(values))
        # Next to a far value the centre's Hessian is no scale to judge a fit by.
        self._learns = (
            not (likelihood.pair or len(likelihood.rule.far)) and values[0] > 0
        )

    def guess(self, totals: Array) -> Array:
        """Return the solutions to first order."""
        return self.centre + self._unwhiten @ (self._whiten @ (totals - self._totals))

    def distance(self, gradient: Array) -> Array:
        """Return how far from a solution these gradients are, in standard errors."""
        return column_norms(self._whiten @ gradient)

    def solve(
        self, likelihood: Likelihood, totals: Array, start: Array, within: float
    ) -> tuple[Array, Array]:
        """Return the last iterates, and whether each came ``within`` its solution."""

        def gradient(params: Array, columns: Array) -> Array:
            own = totals if len(columns) == totals.shape[1] else totals.take(columns, 1)
            return likelihood.evaluate(params, own).gradient

        return self.find_zeros(gradient, start, within)

    def find_zeros(
        self, gradient: Callable[[Array, Array], Array], start: Array, within: float
    ) -> tuple[Array, Array]:
        """Solve ``gradient(params, columns) = 0``, which gives those columns' own."""
        n_fits = start.shape[1]
        solved = np.zeros(n_fits, bool)
        active = np.arange(n_fits)
        params = result = start.copy()  # They part when the first fits are dropped.
        previous = np.full(n_fits, np.nan)
        best = np.full(n_fits, np.inf)
        idle = np.zeros(n_fits, int)
        secants = _Secants(_MEMORY if self._learns else 0)
        for steps_left in range(_MOST_STEPS, -1, -1):
            residual = self._whiten @ gradient(params, active)
            size = column_norms(residual)
            step = secants.step(residual, size)
            params += self._unwhiten @ step
            # Where a fit's own Hessian is flatter, it is farther off than it looks.
            size = np.fmax(size, np.sqrt(np.abs(column_products(step, residual))))
            # What is left after the step shrinks as the residual just did.
            done = size * np.fmin(size / previous, 1.0) <= within
            idle = np.where(size < _SLOWEST_RATE * best, 0, idle + 1)
            slow = ~np.isfinite(size) | (idle > _PATIENCE * self._learns)
            best = np.where(idle, best, size)
            previous = size
            stop = done | slow | (not steps_left)
            few = np.count_nonzero(stop) < _WORTH_DROPPING * len(stop)
            if few and not (slow & ~done).any():
                continue
            if params is not result:
                result[:, active] = params
            solved[active[done]] = True
            going = np.flatnonzero(~stop)
            if not going.size:
                break
            active, previous, best, idle = (
                x[going] for x in (active, previous, best, idle)
            )
            params = params.take(going, 1)
            secants.keep(going)
        return result, solved


class _Secants:
    """Corrects each fit's step by what its last few have shown of its own Hessian.

    This is the limited-memory BFGS method, on the scale on which the centre's Hessian
    is the identity. It needs a concave problem; without memory it does nothing.
    """

    def __init__(self, memory: int) -> None:
        self._memory = memory
        # For each past step: it, the fall of the residual, and 1 over their product.
        self._past: list[list[Array]] = []
        self._last: list[Array] = []  # the last step and the residual before it

    def step(self, residual: Array, size: Array) -> Array:
        """Return the next step, given the residual and its length."""
        if not self._memory:
            return residual
        step = residual
        if self._last:
            last_step, last_residual = self._last
            fall = last_residual - residual
            curvature = column_products(last_step, fall)
            inverse = np.where(curvature > 0, 1 / curvature, 0.0)
            self._past = [*self._past, [last_step, fall, inverse]][-self._memory :]
            step = self._corrected(residual)
            longest = np.maximum(_MOST_GROWTH * column_norms(last_step), size)
            step *= np.fmin(longest / column_norms(step), 1.0)
        self._last = [step, residual]
        return step

    def _corrected(self, residual: Array) -> Array:
        step = residual.copy()
        factors = []
        for past_step, fall, inverse in reversed(self._past):
            factors.append(inverse * column_products(past_step, step))
            step -= factors[-1] * fall
        for past_step, fall, inverse in self._past:
            step += past_step * (factors.pop() - inverse * column_products(fall, step))
        return step

    def keep(self, columns: Array) -> None:
        """Forget the fits that are not among these."""
        self._past = [[x.take(columns, -1) for x in item] for item in self._past]
        self._last = [x.take(columns, -1) for x in self._last]
