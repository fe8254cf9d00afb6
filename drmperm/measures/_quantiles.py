"""A quantile, and the ratio of two."""

from typing import Any

import numpy as np

from drmperm._utils.checks import check_level, check_number, distinct_levels
from drmperm.data._panel import Panel
from drmperm.exceptions import InputError
from drmperm.measures._base import BuiltinMeasure, Measure
from drmperm.measures._definition import (
    Definition,
    QuantileForm,
)
from drmperm.measures._spread import SpreadDefinition
from drmperm.reporting._format import exact, percentile


class Quantile(BuiltinMeasure):
    """The first value at which the CDF reaches a probability.

    A quantile of rounded values moves in steps, which hide real changes and make false
    ones. So where the data are rounded, each value is first spread evenly over the unit
    of rounding, as for grouped data. A true mass, such as zeros, stays exact.

    Parameters
    ----------
    q : float or list
        The probability, strictly between 0 and 1. A list gives a value for each.
    width : float, optional
        That unit; 0 gives the exact quantile. By default it is found from the data, for
        each probability and group. ``value`` has no data, and is then exact.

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

    def _split(self, panel: Panel | None) -> list[Measure]:
        if not np.ndim(self.q):
            return [self]
        return [Quantile(q, width=self.width) for q in self.q]

    def _define(self) -> Definition:
        if np.ndim(self.q):
            raise InputError(
                f"{self.name} has several values. Take one probability at a time."
            )
        definition = define_quantiles(
            percentile(self.q), [self.q], QuantileForm(), self.width
        )
        definition.level, definition.given_width = self.q, self.width
        return definition


class QuantileRatio(BuiltinMeasure):
    """One quantile over another.

    Parameters
    ----------
    upper, lower : float
        The probabilities of the numerator and of the denominator.
    width : float or tuple, optional
        As for ``Quantile``. A pair has those of the numerator and of the denominator.

    Examples
    --------
    >>> from drmperm.measures import QuantileRatio
    >>> QuantileRatio(0.9, 0.1).value([2, 4, 8], [0.25, 0.5, 0.25])
    4.0
    """

    width: Any

    def __init__(
        self, upper: float = 0.9, lower: float = 0.1, *, width: Any = None
    ) -> None:
        if isinstance(width, tuple | list) and len(width) == 2 and None not in width:
            self.width = tuple(map(read_width, width))
        else:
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
        )
        definition.needs = f"a {percentile(self.lower)} above zero"
        return definition


def read_width(width: Any) -> float | None:
    """Interpret the argument ``width``."""
    if width is None:
        return None
    if (number := check_number(width, "width")) < 0:
        raise InputError(
            f"width cannot be {width}. Give the unit to which the responses are "
            "rounded, 0 for the exact quantile, or leave it to the data."
        )
    return number


def _shown(width: Any) -> str:
    return f"({', '.join(map(exact, width))})" if np.ndim(width) else exact(width)


def _width_argument(width: Any) -> str:
    return "" if width is None else f", width={_shown(width)}"


def define_quantiles(
    subject: str, levels: list[float], form: QuantileForm, width: Any
) -> SpreadDefinition:
    """Define a form of quantiles. A pair of widths has the highest quantile's first."""
    if width is None:
        return SpreadDefinition(subject, levels, form, None)
    if np.any(width):
        subject += f" (width {_shown(width)})"
    widths = np.broadcast_to(width, len(levels))[::-1].tolist()
    return SpreadDefinition(subject, levels, form, widths)
