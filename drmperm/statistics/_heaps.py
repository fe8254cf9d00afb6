"""The guard of a p-value near heaps: it is no less than that of ``estimate``."""

from dataclasses import replace

import numpy as np

from drmperm._utils.arrays import kish_size
from drmperm._utils.typing import Array
from drmperm.data._groups import Groups
from drmperm.data._sample import cumulative_share
from drmperm.estimates._grid import Grid
from drmperm.estimates._rows import from_rows
from drmperm.measures._definition import Definition
from drmperm.measures._ties import strength_near
from drmperm.statistics._compared import Compared


def least_tails(compared: Compared, measure: Definition) -> tuple[float, ...]:
    """Return the least p-values for a fall and for a rise; none without a heap.

    The standard error of a measure of quantiles needs a density, which a heap belies.
    The intervals of ``estimate`` need none, so near a heap a test rejects no sooner.
    """
    if not measure.levels:
        return ()
    source = (compared.whole if measure.is_shared else None) or compared
    y, weights = source.panel.sample.y[source.rows], source.weights
    if np.diff(y).all():
        return ()
    strength = max(
        _strength(y[rows], weights[rows], measure) for rows in source.cells.values()
    )
    if not strength or not all(
        np.ptp(compared.cluster[rows]) for rows in compared.cells.values()
    ):
        return ()
    factors = np.zeros(len(compared.panel.occasions))
    factors[list(compared.layout.span)] = compared.contrast
    jacobian = np.kron(compared.signs, factors)[None]
    found = _estimated(compared, measure).mapped(jacobian, is_gap=True)
    tail = found.pvalues[0] / 2
    tails = (tail, 1 - tail) if found.values[0] < 0 else (1 - tail, tail)
    return tuple(float(strength * side) for side in tails)


def _estimated(compared: Compared, measure: Definition) -> Grid:
    """Estimate each group under test as a domain of the whole panel."""
    panel = replace(compared.panel, replicates=None)
    codes = np.full(panel.sample.nobs, -1)
    for code, group in enumerate(compared.group_rows):
        codes[group.rows] = code
    groups = Groups("group", list(range(len(compared.sides))), codes, [])
    aim, span = compared.aim, compared.layout.span
    return from_rows(panel, {"": measure}, groups, aim.composition, aim.composite, span)


def _strength(y: Array, weights: Array, measure: Definition) -> float:
    cdf = cumulative_share(weights)
    size = float(kish_size(weights))
    levels = list(measure.levels)
    if measure.line:
        rate = measure.evaluate(y, weights[:, None] / weights.sum())[0][0]
        levels.append(float(np.clip(rate, 0.5 / size, 0.5)))
    return max(strength_near(y, cdf, level, size) for level in levels)
