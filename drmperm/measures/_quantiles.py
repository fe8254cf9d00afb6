"""Quantiles, and the measures that are made of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from drmperm._utils.checks import check_level
from drmperm._utils.typing import Array
from drmperm.design._permuted import PermutedBlocks
from drmperm.exceptions import InputError
from drmperm.measures._base import BuiltinMeasure
from drmperm.measures._definition import (
    Definition,
    OfDistribution,
    QuantileForm,
    Setting,
)
from drmperm.measures._estimator import Estimator, GroupEstimator, GroupRows, Linearised
from drmperm.measures._quantile_function import (
    Bins,
    OfMasses,
    PermutedQuantiles,
    QuantileFunction,
    Step,
    influence_of,
)
from drmperm.reporting._format import exact, percentile


class QuantilesDefinition(Definition):
    """A ``form`` of the quantiles at some ascending ``levels``.

    That gives its influence, its intervals and a fast test.
    """

    form: QuantileForm

    def __init__(
        self, subject: str, levels: Sequence[float], form: QuantileForm, needs: str = ""
    ) -> None:
        super().__init__(subject)
        self.levels = tuple(levels)
        self.form = form
        self.needs = needs

    def steps(self, quantiles: QuantileFunction) -> tuple[Array, list[Step]]:
        """Return the measure's values, and the terms of its influence."""
        x, steps = zip(*map(quantiles.with_step, self.levels), strict=True)
        slopes = self.form.slopes(x)
        return self.form.of(x, np.nan), list(map(Step.times, steps, slopes))

    def _evaluate(self, y: Array, masses: Array, nobs: Any) -> tuple[Array, Array]:
        values, steps = self.steps(OfMasses(y, masses, nobs))
        return values, influence_of(steps, len(y))

    def estimator(self, setting: Setting) -> Estimator:
        return _OfQuantiles(self, setting.panel.sample.y)


class _OfQuantiles(OfDistribution):
    definition: QuantilesDefinition

    def replicated(self, rows: Array, weights: Array) -> Array:
        return np.full(weights.shape[1], np.nan)  # The jackknife fails for a quantile.

    def on_blocks(self, group: GroupRows) -> GroupEstimator:
        bins = Bins(self.y[group.rows], group)

        def estimate(permuted: PermutedBlocks) -> Linearised:
            quantiles = PermutedQuantiles(bins, permuted)
            values, steps = self.definition.steps(quantiles)
            values = values.reshape(-1, len(permuted))
            return Linearised(values, quantiles.linearised(steps))

        return estimate


class Quantile(BuiltinMeasure):
    """The first value at which the CDF reaches a probability.

    Parameters
    ----------
    q : float
        The probability, strictly between 0 and 1.

    References
    ----------
    Woodruff, R. S. (1952). Confidence intervals for medians and other position
    measures. Journal of the American Statistical Association 47, 635-646.

    Examples
    --------
    >>> from drmperm.measures import Quantile
    >>> Quantile(0.5).value([1, 2, 3], [0.25, 0.25, 0.5])
    2.0
    """

    def __init__(self, q: float) -> None:
        self.q = check_level(q, "q")
        self.name = f"quantile({exact(self.q)})"

    def _define(self) -> Definition:
        definition = QuantilesDefinition(percentile(self.q), [self.q], QuantileForm())
        definition.level = self.q
        return definition


class QuantileRatio(BuiltinMeasure):
    """One quantile over another.

    Parameters
    ----------
    upper, lower : float
        The probabilities of the numerator and of the denominator.

    Examples
    --------
    >>> from drmperm.measures import QuantileRatio
    >>> QuantileRatio(0.9, 0.1).value([2, 4, 8], [0.25, 0.5, 0.25])
    4.0
    """

    def __init__(self, upper: float = 0.9, lower: float = 0.1) -> None:
        self.upper = check_level(upper, "upper")
        self.lower = check_level(lower, "lower")
        if self.upper <= self.lower:
            raise InputError(
                f"upper ({upper}) must be above lower ({lower}), as in "
                "QuantileRatio(0.9, 0.1)."
            )
        self.name = f"quantile_ratio({self._ranks()})"

    def _ranks(self) -> str:
        return f"{100 * self.upper:.10g}/{100 * self.lower:.10g}"

    def _define(self) -> Definition:
        return QuantilesDefinition(
            f"{self._ranks()} ratio",
            [self.lower, self.upper],
            QuantileForm(top=(0.0, 1.0), base=(1.0, 0.0), least=1.0),
            needs=f"a {percentile(self.lower)} above zero",
        )
