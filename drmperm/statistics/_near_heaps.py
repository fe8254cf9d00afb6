"""A guard for measures that rest on quantiles, when heaps lie near those.

Their standard errors need a density, which a heap belies. The intervals of
``estimate`` need none, so there a test rejects no sooner than they do.
"""

import numpy as np

from drmperm._utils.typing import Array
from drmperm.data._groups import Groups
from drmperm.data._sample import cumulative_share
from drmperm.estimates._contrasts import change
from drmperm.estimates._rows import from_rows
from drmperm.measures._base import Measure
from drmperm.measures._composition import Composition
from drmperm.measures._quantiles import PovertyRate, levels_in
from drmperm.measures._ties import strength_near
from drmperm.statistics._comparison import Comparison, unwrap_comparison


def least_tails(
    comparison: Comparison, measure: Measure, composition: Composition | None = None
) -> tuple[float, ...]:
    """Return the least p-values for a fall and for a rise; none without a heap."""
    if not levels_in(measure) or np.diff(comparison.y).all():
        return ()
    sides = (~comparison.is_after, comparison.is_after)
    strength = max(
        _strength(comparison.y[side], comparison.weights[side], measure)
        for side in sides
    )
    pair = unwrap_comparison(comparison)
    if not strength or pair.design.fewest < 2:
        return ()
    if composition:  # The panel's other rows inform the target.
        codes = np.full(pair.panel.sample.nobs, -1)
        codes[pair.rows] = 0
        levels = from_rows(
            pair.panel, {"": measure}, Groups("", [0], codes, []), composition
        )
    else:
        levels = from_rows(pair.as_panel(), {"": measure}, None)
    before, after = pair.layout.pair if composition else (0, 1)
    found = change(levels, [[[before], [after]]], relative=False)
    tail = found.pvalues[0] / 2
    tails = (tail, 1 - tail) if found.values[0] < 0 else (1 - tail, tail)
    return tuple(float(strength * own) for own in tails)


def _strength(y: Array, weights: Array, measure: Measure) -> float:
    cdf = cumulative_share(weights)
    size = weights.sum() ** 2 / (weights @ weights)
    levels = levels_in(measure)
    if isinstance(measure, PovertyRate):
        rate = measure.value(y, weights / weights.sum())
        levels.append(float(np.clip(rate, 0.5 / size, 0.5)))
    return max(strength_near(y, cdf, level, size) for level in levels)
