"""The one notion of an estimator: rows and weights in, a value and its errors out."""

from abc import ABC, abstractmethod

from drmperm._utils.typing import Array
from drmperm.data._panel_data import PanelData
from drmperm.measures._base import Measure, evaluate


class Estimator(ABC):
    """A measure of any rows of one panel, under any weights.

    It may read the panel's other columns, and builds what it needs of them once.
    """

    @abstractmethod
    def evaluate(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        """Return the estimates, and each row's part in their errors.

        Parameters
        ----------
        rows : (n_rows,)
            Places in the sample, ascending.
        weights : (n_rows, n)
            On the user's scale. A column is the survey's own weights, a replicate's,
            or those of one side of a permutation, with 0 for the other side.

        Returns
        -------
        values : (n,)
            NaN where there is none.
        parts : (n_rows, n)
            A row's weight times the derivative of the estimate in that weight.
        """


class OfDistribution(Estimator):
    """A function of the response's distribution, which ignores the weights' scale."""

    def __init__(self, measure: Measure, panel: PanelData) -> None:
        self._measure = measure
        self._y = panel.sample.y

    def evaluate(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        masses = weights / weights.sum(axis=0)
        values, influence = evaluate(self._measure, self._y[rows], masses)
        return values, masses * influence


def estimator_of(measure: Measure, panel: PanelData) -> Estimator:
    """Prepare a measure for a panel."""
    return OfDistribution(measure, panel)
