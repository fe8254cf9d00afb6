"""Limits and p-values of a function of normal errors, from a fixed set of draws.

The draws are stretched until their 2.5% tails stand for the tails that are wanted. So
one set serves every level and any degrees of freedom, and a p-value has no floor.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from drmperm._utils.typing import Array

_N_DRAWS = 1024
_RANK = 26  # of the draw that marks a tail
# A t value is found to about 1e-6.
_HALVINGS = 24
# With only two draws, one call takes all the points that so many halvings can reach.
_AT_ONCE = 8
# A variance below this, in a correlation matrix, is rounding.
_NO_VARIANCE = 1e-12
# Errors whose effects agree to so many digits are tied.
_DIGITS = 7
# Ties are broken by the effects at these scores, the last first.
_FAR = np.array([-16, 16, -8, 8, -4, 4])


@lru_cache(maxsize=8)
def _standard(width: int) -> Array:
    """Return Sobol' points as normal scores, with 1 for a tail: (width, n_draws).

    Each row holds every one of the equally likely scores once.
    """
    points = qmc.Sobol(width, scramble=False).random(_N_DRAWS).T
    return ndtri(points + 0.5 / _N_DRAWS) / -ndtri((_RANK - 0.5) / _N_DRAWS)


class Draws:
    """A ``function`` of errors : (n_errors, n) that have this ``correlation``."""

    def __init__(self, function: Callable[[Array], Array], correlation: Array) -> None:
        self._function = function
        if (
            len(correlation) == 1
        ):  # It is monotone in its one error, one way or the other.
            self._draws, self._rank = np.array([[-1.0, 1.0]]), 1
            return
        variances, vectors = np.linalg.eigh(correlation)
        root = vectors * np.sqrt(variances * (variances > _NO_VARIANCE)) @ vectors.T
        gradient = self._rise(2 * np.eye(len(root)), -2 * np.eye(len(root)))
        order = self._order(gradient, correlation)
        self._draws = root[:, order] @ _turned(gradient @ root[:, order])
        self._rank = _RANK

    def _values(self, errors: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._function(errors)

    def _rise(self, to: Array, start: Array) -> Array:
        with np.errstate(invalid="ignore"):
            rise = self._values(to) - self._values(start)
        return np.where(np.isfinite(rise), rise, 0.0)

    def _order(self, gradient: Array, correlation: Array) -> Array:
        """Order the errors by what they do, the largest first, and not by their labels.

        Each then gets the same draws whichever way time runs.
        """
        unit = np.eye(len(gradient))
        far = self._rise(np.kron(_FAR, unit), np.zeros((len(unit), 1)))
        keys = np.abs([*far.reshape(len(_FAR), -1), gradient])
        keys = np.vstack([(correlation**2).sum(axis=0), keys / (keys.max() or 1.0)])
        return np.lexsort(-keys.round(_DIGITS))

    def limits(self, critical: float) -> tuple[float, float]:
        """Return the limits for a critical value. NaN is extreme on both sides."""
        values = self._values(critical * self._draws)
        lower, upper = (
            np.partition(np.where(np.isnan(signed), -np.inf, signed), self._rank - 1)
            for signed in (values, -values)
        )
        return lower[self._rank - 1], -upper[self._rank - 1] + 0.0

    def t_value(self, estimate: float, null: float) -> float:
        """Return the critical value at which the limits reach the ``null`` value."""
        if estimate == null:
            return 0.0
        depth = _AT_ONCE if self._rank == 1 else 1
        steps = np.arange(1, 2**depth)
        low, width = 0.0, 1.0  # of t / (1 + t)
        for _ in range(_HALVINGS // depth):
            width /= 2**depth
            points = low + width * steps
            errors = (points / (1 - points))[:, None] * self._draws[:, None]
            values = self._values(errors.reshape(len(errors), -1)) - null
            is_within = np.sign(estimate - null) * values.reshape(len(steps), -1) > 0
            is_short = (~is_within).sum(axis=1) < self._rank
            place = 0
            for half in reversed(range(depth)):
                place += int(is_short[place + 2**half - 1]) << half
            low += width * place
        return low / (1 - low)


def _turned(direction: Array) -> Array:
    """Reflect the draws, so that their first row lies along a direction.

    The limits of a function that is linear along it are then exact.
    """
    draws = _standard(len(direction))
    size = np.abs(direction).max()
    if not size:
        return draws
    unit = direction / size / np.linalg.norm(direction / size)
    # A function and its negative get the same draws.
    mirror = unit * np.sign(unit[np.argmax(np.abs(unit) > _NO_VARIANCE)])
    mirror[0] += 1
    return draws - np.outer(mirror, 2 * mirror @ draws / (mirror @ mirror))
