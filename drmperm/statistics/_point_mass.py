"""A level that falls in a point mass, where a test of a quantile compares shares."""

import numpy as np

from drmperm._utils.arrays import kish_size
from drmperm._utils.typing import Array
from drmperm.data._sample import cumulative_share
from drmperm.design._clusters import design_of
from drmperm.measures._ties import Heap, heap_at
from drmperm.statistics._comparison import Comparison

# A share is clearly on one side of the level beyond this many errors (5%, one-sided).
_CLEARLY = 1.645


def point_mass(comparison: Comparison, level: float) -> Heap:
    """Describe the tie at a pooled quantile, which no permutation changes."""
    w = comparison.weights
    per_occasion = float(kish_size(w)) / 2
    return heap_at(comparison.y, cumulative_share(w), level, per_occasion)


def shares_and_errors(comparison: Comparison, counted: Array) -> tuple[Array, Array]:
    """Return each occasion's share of the counted rows, and its cluster error."""
    design = design_of(comparison._panel._sample)
    side = comparison.is_after.astype(int)
    mass = comparison.weights / np.bincount(side, comparison.weights)[side]
    shares = np.bincount(side, mass * counted)
    sums = design.sums(mass * (counted - shares[side]), side, 2, comparison._rows)
    return shares, design.errors(sums)


def only_shares_differ(
    comparison: Comparison, level: float, mass: Heap, counted: Array, same: bool
) -> bool:
    """Return whether a difference in the shares says nothing about the quantile.

    The quantile has moved only if one share is above the level and the other below.
    ``same`` is whether its two estimates are equal.
    """
    if mass.strength < 1:
        return same and mass.strength > 0
    shares, errors = shares_and_errors(comparison, counted)
    above = shares - _CLEARLY * errors > level
    below = shares + _CLEARLY * errors < level
    return same or not (above.any() and below.any())
