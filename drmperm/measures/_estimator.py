"""The one notion of an estimator: rows and weights in, a value and its errors out."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.data._panel_data import PanelData
from drmperm.exceptions import InputError
from drmperm.measures._base import BuiltinMeasure, Measure, evaluate, values_of
from drmperm.measures._moments import MomentMeasure, Moments, moments_of
from drmperm.measures._quantiles import levels_in


class Estimator(ABC):
    """A measure of any rows of one panel, under any weights.

    It may read the panel's other columns, and builds what it needs of them once.

    Attributes
    ----------
    notes : list of Note
        On the rows that it cannot use, and what it made of the measure's definition.
    base : (n_rows of the sample,), optional
        If it is a share of some of the rows, marks those.
    """

    notes: Sequence[Note] = ()
    base: Array | None = None

    @abstractmethod
    def evaluate(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        """Return the estimates, and each row's part in their errors.

        Parameters
        ----------
        rows : (n_rows,)
            Places in the sample, ascending.
        weights : (n_rows, n)
            On the user's scale. A column is the survey's own weights, or those of one
            side of a permutation, with 0 for the other side.

        Returns
        -------
        values : (n,)
            NaN where there is none.
        parts : (n_rows, n)
            A row's weight times the derivative of the estimate in that weight.
        """

    def replicated(self, rows: Array, weights: Array) -> Array:
        """Return the estimates under replicate weights, which can be negative.

        NaN leaves a replicate to the parts that ``evaluate`` gave.
        """
        return self.evaluate(rows, weights)[0]


class OfMeans(Estimator):
    """A function of a few weighted means."""

    @abstractmethod
    def moments(self, rows: Array) -> Moments:
        """Return its definition on some rows."""

    def evaluate(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        columns, finish = self.moments(rows)
        masses = weights / weights.sum(axis=0)
        means = columns.T @ masses
        values, gradient = finish(means)
        return values, masses * (columns @ gradient - (means * gradient).sum(axis=0))

    def replicated(self, rows: Array, weights: Array) -> Array:
        columns, finish = self.moments(rows)
        return finish(columns.T @ weights / weights.sum(axis=0))[0]


class _OfResponseMeans(OfMeans):
    def __init__(self, measure: MomentMeasure, panel: PanelData) -> None:
        self._measure = measure
        self._y = panel.sample.y

    def moments(self, rows: Array) -> Moments:
        return moments_of(self._measure, self._y[rows])


class _OfDistribution(Estimator):
    """A function of the response's distribution, which ignores the weights' scale."""

    def __init__(self, measure: Measure, panel: PanelData) -> None:
        self._measure = measure
        self._y = panel.sample.y

    def evaluate(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        masses = weights / weights.sum(axis=0)
        values, influence = evaluate(self._measure, self._y[rows], masses)
        influence *= masses
        return values, influence

    def replicated(self, rows: Array, weights: Array) -> Array:
        if levels_in(self._measure):  # The jackknife fails for a quantile.
            return np.full(weights.shape[1], np.nan)
        return values_of(self._measure, self._y[rows], weights / weights.sum(axis=0))


class PanelMeasure(BuiltinMeasure):
    """A measure that needs more than the distribution of the response."""

    @abstractmethod
    def _estimator(self, panel: PanelData) -> Estimator: ...

    def _evaluate(self, y: Array, masses: Array, nobs: Array) -> tuple[Array, Array]:
        raise InputError(
            f"The {self._subject} needs the rows and their weights, not only a "
            "distribution of the response. Use drmperm.estimate(panel, ...)."
        )


def estimator_of(measure: Measure, panel: PanelData) -> Estimator:
    """Prepare a measure for a panel."""
    if isinstance(measure, PanelMeasure):
        return measure._estimator(panel)
    if isinstance(measure, MomentMeasure):
        return _OfResponseMeans(measure, panel)
    return _OfDistribution(measure, panel)
