"""The Gini coefficient."""

from typing import Any

import numpy as np

from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.measures._base import BuiltinMeasure
from drmperm.measures._definition import Definition, Setting
from drmperm.measures._estimator import Estimator

# A mean below this share of the mean of |y| is zero but for rounding.
_ZERO_MEAN = 1e-12
_NEGATIVE = Note(
    "Some responses are negative, so the Gini coefficient can exceed 1, and grows as "
    "the mean nears zero."
)


class Gini(BuiltinMeasure):
    """The Gini coefficient: half the mean distance of two draws, over the mean.

    It runs from 0, for equal values, to 1; with negative values it can exceed 1. With
    weights it is Eurostat's formula.

    Examples
    --------
    >>> from drmperm.measures import Gini
    >>> Gini().value([0, 4], [0.5, 0.5])
    0.5
    """

    name = "gini"

    def _define(self) -> Definition:
        return _Gini("Gini coefficient")


class _Gini(Definition):
    needs = "a positive mean"

    def estimator(self, setting: Setting) -> Estimator:
        estimator = super().estimator(setting)
        sample = setting.panel.sample
        if np.isin(sample.time[sample.y < 0], setting.span).any():
            estimator.notes = [_NEGATIVE]
        return estimator

    def _evaluate(self, y: Array, masses: Array, nobs: Any) -> tuple[Array, Array]:
        """With A(y) = E|y - Y|: G = E A / 2 mean, and h = (A - G (y + mean)) / mean."""
        centre = y[len(y) // 2]  # Distances lose no digits about it.
        centred = (y - centre)[:, None]
        partial = (masses * centred).cumsum(axis=0)
        mean = centre + partial[-1]
        mean[mean <= _ZERO_MEAN * (np.abs(y) @ masses)] = np.nan
        # Half of A is (y - centre) (F - 1/2) + partial[-1] / 2 - partial.
        half = masses.cumsum(axis=0)
        half -= 0.5
        half *= centred
        half -= partial
        half += partial[-1] / 2
        gini = np.einsum("ub,ub->b", masses, half) / mean
        half -= y[:, None] * (gini / 2)
        half *= 2 / mean
        half -= gini
        return gini, half
