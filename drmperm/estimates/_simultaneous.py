"""The chance that any of many correlated estimates is significant by chance."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from drmperm._utils.arrays import slices
from drmperm._utils.checks import check_joint
from drmperm._utils.random import stream
from drmperm._utils.typing import Array

_N_DRAWS = 8192
_DRAW_CELLS = 1 << 20
# The largest normal score is studied at these values, and interpolated between them.
_SCORES = np.arange(0.25, 7, 0.25)
# The adjustments that also have limits.
SIMULTANEOUS = ("minp", "bonferroni")
# Single precision halves the time, and its rounding is far below the draws' error.
_FLOAT = np.float32


class MaxTAdjustment:
    """Tests with one or two ``sides``, whose normal scores have this ``covariance``.

    A p-value p becomes 1 - (1 - p)^m, where m is the number of independent tests that
    the family is worth at that p. It lies between 1 and their number (Sidak).
    """

    def __init__(self, covariance: Array, sides: int = 2) -> None:
        check_joint(len(covariance), "adjust='minp'", "Use 'holm' or 'bonferroni'.")
        self._sides = sides
        self._count = len(covariance)
        errors = np.sqrt(np.diag(covariance))
        scale = np.divide(1, errors, out=np.zeros(len(errors)), where=errors > 0)
        correlation = covariance * scale
        correlation *= scale[:, None]
        np.fill_diagonal(correlation, 1.0)
        chance = _any_beyond(correlation, sides)
        with np.errstate(divide="ignore"):
            worth = np.log1p(-chance.clip(max=1)) / np.log1p(-sides * ndtr(-_SCORES))
        self._worth = worth.clip(1, len(errors))

    def adjusted(self, pvalues: Array) -> Array:
        """Return the chance that the family's smallest p-value is at most each."""
        worth = np.interp(-ndtri(pvalues / self._sides), _SCORES, self._worth)
        with np.errstate(divide="ignore"):
            found = -np.expm1(worth * np.log1p(-pvalues))
        return np.maximum(found, pvalues)  # Rounding can leave it a step below.

    def level(self, alpha: float) -> float:
        """Return the level of each test at which the family has the level alpha."""
        lowest = alpha / self._worth.max() / 4
        return brentq(lambda p: self.adjusted(p) - alpha, lowest, 1, xtol=1e-9 * lowest)


class EitherSide(MaxTAdjustment):
    """One-sided tests, each on a side that is not known, as in equivalence.

    The chance of any error is at most that of two-sided tests with the same tails, and
    at most Bonferroni's bound.
    """

    def adjusted(self, pvalues: Array) -> Array:
        both = super().adjusted(np.minimum(2 * pvalues, 1.0))
        return np.minimum(both, self._count * pvalues)


def _any_beyond(correlation: Array, sides: int) -> Array:
    """Return the chance that any score lies beyond each of _SCORES.

    Plain draws see too few rare events. So each draw is also conditioned on one score
    lying beyond; the chance is then the sum of the single chances, times the mean of
    one over the number that lie beyond.
    """
    count = len(correlation)
    bits = stream(0).bit_generator
    variances, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(variances.clip(0)) @ vectors.T
    outwards = np.abs if sides == 2 else np.positive
    plain, alone = np.zeros((2, len(_SCORES)))
    for run in slices(_N_DRAWS, count, _DRAW_CELLS):
        rows = np.arange(_N_DRAWS)[run]
        raw = bits.random_raw((len(rows), count))
        draws = (ndtri(((raw >> np.uint64(12)) + 0.5) / 2.0**52) @ root).astype(_FLOAT)
        held = rows % count
        along, own = correlation[held].astype(_FLOAT), draws[rows - rows[0], held]
        plain += (outwards(draws).max(axis=1)[:, None] > _SCORES).sum(axis=0)
        for k, score in enumerate(_SCORES):
            beyond = -ndtri((rows + 0.5) / _N_DRAWS * ndtr(-score))
            moved = draws + along * (beyond - own).astype(_FLOAT)[:, None]
            numbers = np.count_nonzero(outwards(moved) > score, axis=1).clip(1)
            alone[k] += np.sum(1 / numbers)
    conditioned = sides * count * ndtr(-_SCORES) * alone / _N_DRAWS
    plain /= _N_DRAWS  # It is the better of the two when large.
    return plain**2 + (1 - plain) * conditioned
