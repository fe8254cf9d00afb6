"""A level that falls in a point mass, where a test of a quantile compares shares."""

from typing import NamedTuple

import numpy as np

from drmperm._utils.typing import Array
from drmperm.data._sample import cumulative_share, quantile_index
from drmperm.design._clusters import design_of
from drmperm.statistics._comparison import Comparison, unwrap_comparison

# A tie that is this many standard errors of a CDF wide can hold the quantile on both
# occasions while their shares plainly differ.
_HEAVY = 2.0
# A share is clearly on one side of the level beyond this many errors (5%, one-sided).
_CLEARLY = 1.645


class PointMass(NamedTuple):
    """The pooled quantile, with the pooled shares below it and up to it.

    ``error`` is that of one occasion's CDF there, for independent rows. No
    permutation changes any of these.
    """

    value: float
    below: float
    up_to: float
    error: float
    n_rows: int

    @property
    def width(self) -> float:
        """Its mass in standard errors; 0 if it is a single row."""
        return (self.up_to - self.below) / self.error if self.n_rows > 1 else 0.0

    @property
    def heavy(self) -> bool:
        return self.width > _HEAVY


def point_mass(comparison: Comparison, level: float) -> PointMass:
    """Describe the tie, however small, at a pooled quantile."""
    y = comparison.y
    w = comparison.weights
    cdf = cumulative_share(w)
    value = y[quantile_index(cdf, level)]
    start = int(np.searchsorted(y, value))
    stop = int(np.searchsorted(y, value, side="right"))
    error = np.sqrt(2 * level * (1 - level) * (w @ w)) / len(y)
    below = cdf[start - 1] if start else 0.0
    return PointMass(float(value), below, cdf[stop - 1], error, stop - start)


def shares_and_errors(comparison: Comparison, counted: Array) -> tuple[Array, Array]:
    """Return each occasion's share of the counted rows, and its cluster error."""
    pair = unwrap_comparison(comparison)
    design = design_of(pair.panel.sample)
    side = comparison.is_after.astype(int)
    mass = comparison.weights / np.bincount(side, comparison.weights)[side]
    shares = np.bincount(side, mass * counted)
    sums = design.sums(mass * (counted - shares[side]), side, 2, pair.rows)
    return shares, design.errors(sums)


def only_shares_differ(
    comparison: Comparison, level: float, mass: PointMass, counted: Array, same: bool
) -> bool:
    """Return whether a difference in the shares says nothing about the quantile.

    The quantile has moved only if one share is above the level and the other below.
    ``same`` is whether its two estimates are equal.
    """
    if not mass.heavy:
        return same and mass.width > 1
    shares, errors = shares_and_errors(comparison, counted)
    above = shares - _CLEARLY * errors > level
    below = shares + _CLEARLY * errors < level
    return same or not (above.any() and below.any())
