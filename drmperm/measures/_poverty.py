"""The poverty rate, under a group's own line or under that of its whole occasion."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from drmperm._utils.arrays import kish_size
from drmperm._utils.checks import check_choice, check_number
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.exceptions import InputError
from drmperm.measures._base import BuiltinMeasure, definition_of
from drmperm.measures._definition import Definition, QuantileForm, Setting
from drmperm.measures._estimator import Estimator, Linearised
from drmperm.measures._quantiles import (
    OfMasses,
    Quantile,
    QuantileFunction,
    QuantilesDefinition,
    Step,
    influence_of,
)
from drmperm.reporting._format import exact, percent


class PovertyRate(BuiltinMeasure):
    """The share strictly below a fraction of the median.

    Parameters
    ----------
    fraction : float
        The poverty line as a fraction of the median.
    line : {"shared", "group"}, optional
        With ``by=``, whether the median is that of the whole occasion, as for a
        national line, or each group's own. By default it is shared.

    Examples
    --------
    >>> from drmperm.measures import PovertyRate
    >>> PovertyRate().value([2, 9, 10, 30], [0.25, 0.25, 0.25, 0.25])
    0.25
    """

    line: str | None

    def __init__(self, fraction: float = 0.6, *, line: str | None = None) -> None:
        self.line = (
            None if line is None else check_choice(line, "line", ["shared", "group"])
        )
        self.fraction = check_number(fraction, "fraction")
        if not 0 < self.fraction <= 1:
            raise InputError(
                f"fraction must be above 0 and at most 1, not {fraction}. Write 60% "
                "as 0.6."
            )
        self.name = f"poverty_rate{_unless_usual(self.fraction)}"

    def _define(self) -> Definition:
        return _PovertyRate(self.fraction, self.line)


def _unless_usual(fraction: float) -> str:
    """Return the fraction in brackets for a name, or nothing for the default 0.6."""
    return "" if fraction == 0.6 else f"({exact(fraction)})"


class _PovertyRate(QuantilesDefinition):
    line: Callable[[Array], Array]

    def __init__(self, fraction: float, whose: str | None) -> None:
        subject = f"poverty rate {_unless_usual(fraction)}".strip()
        super().__init__(subject, [0.5], QuantileForm(), "a median above zero")
        self.fraction = fraction
        # 0.6 * 5 is 3 however the product rounds, so that a 3 is not below it.
        self.line = lambda median: fraction * median * (1 - 1e-15)
        self.is_shared = whose != "group"

    def under(
        self, median: Array, quantiles: QuantileFunction
    ) -> tuple[Array, Step, Array]:
        """Return the poverty rates for known medians, with their error's two parts.

        The ``Step`` is the influence under a fixed line, 1(y < line) - rate. The last
        array is the derivative in the median, fraction * density(line). All are (n,).
        """
        step, density = quantiles.below(self.line(median))
        return np.where(median > 0, step.share, np.nan), step, self.fraction * density

    def steps(self, quantiles: QuantileFunction) -> tuple[Array, list[Step]]:
        """Return the poverty rates, (n,), and the two terms of their influence.

        That is 1(y < line) - rate + fraction * density(line) * the median's influence.
        """
        median, of_median = quantiles.with_step(0.5)
        rate, step, in_median = self.under(median, quantiles)
        return rate, [step, of_median.times(in_median)]

    def estimator(self, setting: Setting) -> Estimator:
        estimator, whose = super().estimator(setting), "each occasion's median"
        if setting.groups and self.is_shared:
            estimator = _SharedLine(self, setting)
            whose = "the median of all groups together, on each occasion"
        elif setting.groups:
            whose = "each group's own median, on each occasion"
        note = Note(f"The poverty line is {percent(self.fraction)} of {whose}.")
        estimator.notes = [note]
        return estimator


class _SharedLine(Estimator):
    """A group's rate under the line that the median of all groups sets."""

    _medians: Array

    def __init__(self, definition: _PovertyRate, setting: Setting) -> None:
        self.shared = definition_of(Quantile(0.5, width=0)).estimator(setting)
        self._definition = definition
        self._y = setting.panel._sample.y

    def given(self, shared: Any) -> Estimator:
        known = copy.copy(self)
        known._medians = np.atleast_1d(shared)
        return known

    def evaluate(self, rows: Array, weights: Array) -> Linearised:
        masses = weights / weights.sum(axis=0)
        quantiles = OfMasses(self._y[rows], masses, kish_size(masses))
        rates, step, in_median = self._definition.under(self._medians, quantiles)
        linearised = masses * influence_of([step], len(rows))
        return Linearised(rates, linearised, in_shared=in_median)

    def replicated(self, rows: Array, weights: Array) -> Array:
        return np.full(weights.shape[1], np.nan)  # The jackknife fails for its median.
