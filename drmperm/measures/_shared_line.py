"""A group's poverty rate under the line of its whole occasion."""

import numpy as np

from drmperm._utils.typing import Array
from drmperm.data._panel_data import PanelData
from drmperm.measures._base import Measure
from drmperm.measures._estimator import Estimator
from drmperm.measures._quantiles import PovertyRate, QuantileFunction, line_of


def has_shared_line(measure: Measure) -> bool:
    """Return whether a measure's groups all use their occasion's median."""
    return isinstance(measure, PovertyRate) and measure.line == "shared"


class SharedLine(Estimator):
    """It takes each occasion's median as known; ``slope`` is how that moves it."""

    def __init__(self, measure: PovertyRate, panel: PanelData, medians: Array) -> None:
        self._measure = measure
        self._y = panel.sample.y
        self._time = panel.sample.time
        self._medians = medians

    def _below(self, rows: Array, masses: Array) -> tuple[Array, Array, Array]:
        quantiles = QuantileFunction(self._y[rows], masses, 1 / (masses**2).sum(axis=0))
        return quantiles.below(
            line_of(self._measure, self._medians[self._time[rows[:1]]])
        )

    def evaluate(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        masses = weights / weights.sum(axis=0)
        rate, influence, _ = self._below(rows, masses)
        has_line = self._medians[self._time[rows[0]]] > 0
        return np.where(has_line, rate, np.nan), masses * influence

    def replicated(self, rows: Array, weights: Array) -> Array:
        return np.full(weights.shape[1], np.nan)

    def slope(self, rows: Array, masses: Array) -> float:
        """Return the derivative of a domain's rate in its occasion's median."""
        return self._measure.fraction * self._below(rows, masses[:, None])[2][0]
