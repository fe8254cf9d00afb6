"""Start each fit from a polynomial in its totals, learnt from a pilot of fits.

A permutation moves only as many totals as the basis has terms, and the fit is a
smooth function of those. A start is only a start: every fit is solved and checked.
"""

from itertools import combinations_with_replacement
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
        surrogate._coefficients = np.linalg.lstsq(features.T, errors.T, rcond=1e-10)[
            0
        ].T
        left = column_norms(errors - surrogate._coefficients @ features)
        pays = np.median(left) < _WORTHWHILE * np.median(column_norms(errors))
        return surrogate if pays else None

    def _features(self, x: Array) -> Array:
        products: dict[tuple[int, ...], Array] = {(): np.ones(x.shape[1])}
        for degree in range(1, self._degree + 1):
            for factors in combinations_with_replacement(range(len(x)), degree):
                products[factors] = products[factors[:-1]] * x[factors[-1]]
        return np.array(list(products.values()))

    def __call__(self, moves: Array) -> Array:
        x = self._whiten @ moves
        return self._coefficients @ self._features(x) * (column_norms(x) < _REACH)
