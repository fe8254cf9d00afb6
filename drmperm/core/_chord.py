"""The chord method: Newton's steps for a whole batch, with one Hessian for all."""

import numpy as np

from drmperm._utils.arrays import EPS
from drmperm._utils.typing import Array
from drmperm.core._likelihood import Likelihood
from drmperm.core._linalg import column_norms, unit_diagonal

_MOST_STEPS = 40
# A fit whose residual shrinks by less than this in a step is quicker by Newton.
_SLOWEST_RATE = 0.7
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
        n_fits = totals.shape[1]
        result = np.empty_like(totals)
        solved = np.zeros(n_fits, bool)
        active = np.arange(n_fits)
        params = start.copy()
        previous = np.full(n_fits, np.nan)
        for steps_left in range(_MOST_STEPS, -1, -1):
            residual = self._whiten @ likelihood.evaluate(params, totals).gradient
            params += self._unwhiten @ residual
            size = column_norms(residual)
            # What is left after the step shrinks as the residual just did.
            done = size * np.fmin(size / previous, 1.0) <= within
            slow = ~np.isfinite(size) | (size > _SLOWEST_RATE * previous)
            previous = size
            stop = done | slow | (not steps_left)
            few = np.count_nonzero(stop) < _WORTH_DROPPING * len(stop)
            if few and not (slow & ~done).any():
                continue
            result[:, active[stop]] = params[:, stop]
            solved[active[done]] = True
            going = np.flatnonzero(~stop)
            if not going.size:
                break
            active = active[going]
            previous = previous[going]
            params = params.take(going, 1)
            totals = totals.take(going, 1)
        return result, solved
