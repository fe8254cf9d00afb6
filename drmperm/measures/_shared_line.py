"""A group's poverty rate under the line of its whole occasion."""

import numpy as np

from drmperm._utils.typing import Array
from drmperm.data._panel_data import PanelData
from drmperm.measures._base import Measure
from drmperm.measures._estimator import Estimator, estimator_of
from drmperm.measures._quantiles import PovertyRate, Quantile, QuantileFunction, line_of


def has_shared_line(measure: Measure) -> bool:
    """Return whether a measure's groups all use their occasion's median."""
    return isinstance(measure, PovertyRate) and measure.line == "shared"


class SharedLine(Estimator):
    """Its shared estimate is each occasion's median."""

    def __init__(self, measure: PovertyRate, panel: PanelData) -> None:
        sample = panel.sample
        self._measure = measure
        self._y = sample.y
        self._time = sample.time
        self._medians = np.empty(sample.n_occasions)
        self.shared = np.empty((1, sample.nobs))
        median = estimator_of(Quantile(0.5), panel)
        for k in range(sample.n_occasions):
            rows = np.flatnonzero(sample.time == k)
            value, parts = median.evaluate(rows, sample.weight[rows, None])
            self._medians[k], self.shared[0, rows] = value[0], parts[:, 0]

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

    def slopes(self, rows: Array, weights: Array) -> Array:
        density = self._below(rows, (weights / weights.sum())[:, None])[2]
        slopes = np.zeros((1, len(self._medians)))
        slopes[0, self._time[rows[0]]] = self._measure.fraction * density[0]
        return slopes
