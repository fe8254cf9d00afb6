"""A group's poverty rate under the line of its whole occasion."""

import numpy as np

from drmperm._utils.arrays import kish_size
from drmperm._utils.typing import Array
from drmperm.data._panel_data import PanelData
from drmperm.measures._base import Measure
from drmperm.measures._estimator import Estimator
from drmperm.measures._quantiles import OfMasses, PovertyRate, influence_of, line_of


def has_shared_line(measure: Measure) -> bool:
    """Return whether a measure's groups all use their occasion's median."""
    return isinstance(measure, PovertyRate) and measure.line == "shared"


def under_line(
    measure: PovertyRate, y: Array, weights: Array, medians: Array
) -> tuple[Array, Array, Array]:
    """Return the rates for known medians, the rows' parts, and the slopes in those."""
    masses = weights / weights.sum(axis=0)
    quantiles = OfMasses(y, masses, kish_size(masses))
    rate, density = quantiles.below(line_of(measure, medians))
    parts = masses * influence_of([rate], len(y))
    return np.where(medians > 0, rate.share, np.nan), parts, measure.fraction * density


class SharedLine(Estimator):
    """It takes each occasion's median as known; ``slope`` is how that moves it."""

    def __init__(self, measure: PovertyRate, panel: PanelData, medians: Array) -> None:
        self._measure = measure
        self._y = panel.sample.y
        self._time = panel.sample.time
        self._medians = medians

    def evaluate(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        median = self._medians[self._time[rows[:1]]]
        return under_line(self._measure, self._y[rows], weights, median)[:2]

    def replicated(self, rows: Array, weights: Array) -> Array:
        return np.full(weights.shape[1], np.nan)

    def slope(self, rows: Array, masses: Array) -> float:
        """Return the derivative of a domain's rate in its occasion's median."""
        median = self._medians[self._time[rows[:1]]]
        return under_line(self._measure, self._y[rows], masses[:, None], median)[2][0]
