"""A quantile, and the ratio of two."""

from typing import Any

import numpy as np

from drmperm._utils.checks import check_level, check_number, distinct_levels
from drmperm.data._panel_data import PanelData
from drmperm.exceptions import InputError
from drmperm.measures._base import BuiltinMeasure, Measure
from drmperm.measures._definition import (
    Definition,
    QuantileForm,
)
from drmperm.measures._quantile_function import (
    QuantilesDefinition,
)
from drmperm.measures._spread import SpreadDefinition
from drmperm.reporting._format import exact, percentile


class Quantile(BuiltinMeasure):
    """The first value at which the CDF reaches a probability.

    Parameters
    ----------
    q : float or list
        The probability, strictly between 0 and 1. A list gives a value for each.
    width : float, optional
        The unit to which the responses are rounded. Each is then spread evenly over
        that width around it, and the quantile is interpolated. Without it, a quantile
        of rounded values moves in steps, and misses small changes.

    References
    ----------
    Woodruff, R. S. (1952). Confidence intervals for medians and other position
    measures. Journal of the American Statistical Association 47, 635-646.

    Examples
    --------
    >>> from drmperm.measures import Quantile
    >>> Quantile(0.5).value([1, 2, 3], [0.25, 0.25, 0.5])
    2.0
    >>> Quantile(0.5, width=1).value([1, 2, 3], [0.25, 0.5, 0.25])
    2.0
    >>> Quantile(0.5, width=1).value([1, 2, 3], [0.125, 0.5, 0.375])
    2.25
    """

    width: Any

    def __init__(self, q: Any, *, width: float | None = None) -> None:
        self.width = read_width(width)
        self.q: Any = distinct_levels(q).tolist() if np.ndim(q) else check_level(q, "q")
        shown = ", ".join(map(exact, np.ravel(self.q)))
        self.name = f"quantile({shown}{_width_argument(self.width)})"

    def _split(self, panel: PanelData | None) -> list[Measure]:
        if not np.ndim(self.q):
            return [self]
        return [Quantile(q, width=self.width) for q in self.q]

    def _define(self) -> Definition:
        if np.ndim(self.q):
            raise InputError(
                f"{self.name} has several values. Take one probability at a time."
            )
        call = f"Quantile({exact(self.q)}"
        definition = define_quantiles(
            percentile(self.q), [self.q], QuantileForm(), self.width, call
        )
        definition.level = self.q
        return definition


class QuantileRatio(BuiltinMeasure):
    """One quantile over another.

    Parameters
    ----------
    upper, lower : float
        The probabilities of the numerator and of the denominator.
    width : float, optional
        The unit to which the responses are rounded, as for ``Quantile``.

    Examples
    --------
    >>> from drmperm.measures import QuantileRatio
    >>> QuantileRatio(0.9, 0.1).value([2, 4, 8], [0.25, 0.5, 0.25])
    4.0
    """

    width: Any

    def __init__(
        self, upper: float = 0.9, lower: float = 0.1, *, width: float | None = None
    ) -> None:
        self.width = read_width(width)
        self.upper = check_level(upper, "upper")
        self.lower = check_level(lower, "lower")
        if self.upper <= self.lower:
            raise InputError(
                f"upper ({upper}) must be above lower ({lower}), as in "
                "QuantileRatio(0.9, 0.1)."
            )
        self.name = f"quantile_ratio({self._ranks()}{_width_argument(self.width)})"

    def _ranks(self) -> str:
        return f"{100 * self.upper:.10g}/{100 * self.lower:.10g}"

    def _define(self) -> Definition:
        definition = define_quantiles(
            f"{self._ranks()} ratio",
            [self.lower, self.upper],
            QuantileForm(top=(0.0, 1.0), base=(1.0, 0.0), least=1.0),
            self.width,
            f"QuantileRatio({exact(self.upper)}, {exact(self.lower)}",
        )
        definition.needs = f"a {percentile(self.lower)} above zero"
        return definition


def read_width(width: Any) -> float | None:
    """Interpret the argument ``width``."""
    if width is None:
        return None
    if (number := check_number(width, "width")) <= 0:
        raise InputError(
            f"width must be positive, not {width}. Give the unit to which the "
            "responses are rounded, or leave it out for the exact quantile."
        )
    return number


def _width_argument(width: float | None) -> str:
    return "" if width is None else f", width={exact(width)}"


def define_quantiles(
    subject: str,
    levels: list[float],
    form: QuantileForm,
    width: float | None,
    call: str,
) -> Definition:
    """Define a form of exact or of spread quantiles. ``call`` lacks only its width."""
    definition = QuantilesDefinition(subject, levels, form)
    if width is not None:
        definition = SpreadDefinition(f"{subject} (width {exact(width)})", levels, form)
        definition.width = width
    definition.with_width = call + ", width={})"
    return definition
