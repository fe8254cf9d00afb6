"""Start each fit from a polynomial in its totals, learnt from a pilot of fits.

A permutation moves only as many totals as the basis has terms, and the fit is a
smooth function of those. A start is only a start: every fit is solved and checked.
"""

from math import comb
from typing import Self

import numpy as np

from drmperm._utils.typing import Array
from drmperm.core._linalg import column_norms

PILOT_SIZE = 256
# The pilot must have several fits for each term of the polynomial.
_MOST_FEATURES = 70
_DEGREES = (9, 7, 6, 5, 4, 3)
# Directions in which the totals move by less than this share do not move at all.
_NO_SPREAD = 1e-6
# Combinations of the polynomial's terms that are smaller than this are left out.
_COLLINEAR = 1e-10
# Beyond this many times the pilot's reach a polynomial runs wild.
_REACH = 1.3
# It must leave less than this share of the error of the linear start.
_WORTHWHILE = 0.05


def degree_for(n_variables: int) -> int | None:
    """Return the highest degree that a pilot can bear, if any pays."""
    return next(
        (d for d in _DEGREES if comb(n_variables + d, d) <= _MOST_FEATURES), None
    )


class Surrogate:
    """Maps the totals' distance from their centre to the error of the linear start."""

    def __init__(self, moves: Array) -> None:
        directions, spread, _ = np.linalg.svd(moves, full_matrices=False)
        used = spread > _NO_SPREAD * spread[0]
        self._whiten = (directions[:, used] / spread[used]).T
        reach = column_norms(self._whiten @ moves).max()
        self._whiten /= reach
        self._degree = degree_for(len(self._whiten)) or 1
        self._coefficients = np.empty(0)

    @classmethod
    def learn(cls, moves: Array, errors: Array) -> Self | None:
        """Regress the ``errors`` on the ``moves``, both (n_params, n_fits)."""
        if not (np.isfinite(errors).all() and moves.any()):
            return None
        surrogate = cls(moves)
        features = surrogate._features(surrogate._whiten @ moves)
        solution = np.linalg.lstsq(features.T, errors.T, rcond=_COLLINEAR)[0]
        surrogate._coefficients = solution.T
        left = column_norms(errors - surrogate._coefficients @ features)
        pays = np.median(left) < _WORTHWHILE * np.median(column_norms(errors))
        return surrogate if pays else None

    def _features(self, x: Array) -> Array:
        """Return every product of up to ``degree`` rows of x, lowest degrees first."""
        products = np.empty((comb(len(x) + self._degree, len(x)), x.shape[1]))
        products[0] = 1.0
        # For each variable, where the last degree's products begin that have no
        # earlier variable in them.
        firsts = [0] * len(x)
        filled = 1
        for _ in range(self._degree):
            end = filled
            for i, factor in enumerate(x):
                lower = products[firsts[i] : end]
                np.multiply(lower, factor, out=products[filled : filled + len(lower)])
                firsts[i] = filled
                filled += len(lower)
        return products

    def __call__(self, moves: Array) -> Array:
        x = self._whiten @ moves
        return self._coefficients @ self._features(x) * (column_norms(x) < _REACH)
