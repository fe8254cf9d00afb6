"""Tests of quantiles near heaps: the guard of a p-value, and the ties to report."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drmperm._utils.arrays import kish_size
from drmperm._utils.typing import Array
from drmperm.data._groups import Groups
from drmperm.data._sample import cumulative_share
from drmperm.estimates._contrast import AnyContrast
from drmperm.estimates._curves import Distribution
from drmperm.estimates._data import EstimatesData
from drmperm.estimates._derived import between, contrasted
from drmperm.estimates._hypothesis import Hypothesis
from drmperm.estimates._rounding import Rounded, find_rounding
from drmperm.estimates._rows import from_rows
from drmperm.measures._definition import Definition
from drmperm.measures._ties import strength_near
from drmperm.statistics._data import TestData


class Guard(NamedTuple):
    """The ``levels`` that ``estimate`` gives near a heap, and that heap's strength.

    The standard error of a measure of quantiles needs a density, which a heap belies.
    The intervals of ``estimate`` need none, so near a heap a test rejects no sooner.
    """

    strength: float
    levels: EstimatesData

    def tails(self, contrast: AnyContrast, value: float = 0.0) -> tuple[float, ...]:
        """Return the least p-values for a contrast below a value, and above it."""
        found = contrasted(self.levels, [replace(contrast, groups=())])
        if len(contrast.groups) == 2:
            found = between(found, 0, 1)
        tail = found.pvalues_of(Hypothesis(value))[0] / 2
        tails = (tail, 1 - tail) if found.values[0] < value else (1 - tail, tail)
        return tuple(float(self.strength * side) for side in tails)


def guard_of(data: TestData, measure: Definition) -> Guard | None:
    """Return the guard of a measure's p-values, if heaps are near its quantiles."""
    if not measure.levels or measure.width:
        return None
    source = (data.whole if measure.is_shared else None) or data
    y, weights = source.panel.sample.y[source.rows], source.weights
    if np.diff(y).all():
        return None
    strength = max(
        _strength(y[rows], weights[rows], measure) for rows in source.cells.values()
    )
    if not strength or not all(
        np.ptp(data.cluster[rows]) for rows in data.cells.values()
    ):
        return None
    return Guard(strength, replace(_estimated(data, measure), counts=None))


def _estimated(data: TestData, measure: Definition) -> EstimatesData:
    """Estimate each group under test as a domain of the whole panel."""
    panel = replace(data.panel, replicates=None)
    codes = np.full(panel.sample.nobs, -1)
    for code, group in enumerate(data.group_rows):
        codes[group.rows] = code
    groups = Groups("group", list(range(len(data.group_places))), codes, [])
    spec, span = data.spec, data.layout.span
    return from_rows(
        panel, {"": measure}, groups, spec.composition, spec.composite, span
    )


def _strength(y: Array, weights: Array, measure: Definition) -> float:
    cdf = cumulative_share(weights)
    size = float(kish_size(weights))
    levels = list(measure.levels)
    if measure.line:
        rate = measure.evaluate(y, weights[:, None] / weights.sum())[0][0]
        levels.append(float(np.clip(rate, 0.5 / size, 0.5)))
    return max(strength_near(y, cdf, level, size) for level in levels)


def rounding_in(
    data: TestData, measure: Definition, always: bool = False
) -> Rounded | None:
    """Describe the ties at a measure's quantiles, in the cells under test."""
    source = (data.whole if measure.is_shared else None) or data
    y, weights = source.panel.sample.y[source.rows], source.weights
    if not measure.levels or (np.diff(y).all() and not measure.width):
        return None
    domains = {
        place: Distribution(
            y[rows], cumulative_share(weights[rows]), float(kish_size(weights[rows]))
        )
        for place, rows in source.cells.items()
    }
    return find_rounding(measure, domains, always)
