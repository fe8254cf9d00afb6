"""Korn and Graubard's limits for one share and, inverted, for one quantile.

They are Clopper and Pearson's, for an effective number of rows that few degrees of
freedom make smaller.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from drmperm._utils.typing import Array
from drmperm.design._degrees import critical_values
from drmperm.estimates._curves import WoodruffCurves

# The logarithm of a p-value is found between this and 0, to about 1e-12.
_LOWEST = -690.0
_HALVINGS = 50
# At a tail of 1/2, both critical values are 0.
_BELOW_HALF = 0.4999


class KornGraubard(NamedTuple):
    """The limits of one measure's level in each domain, whose ``df`` : (n_domains,)."""

    curves: WoodruffCurves
    df: Array

    def _sizes(self, tail: float | Array) -> Array:
        size, rows = self.curves.sizes, self.curves.rows
        rows = size if rows is None else rows  # Format 3 did not keep them.
        alpha = 2 * np.minimum(np.minimum(tail, 1 - tail), _BELOW_HALF)
        of_rows = critical_values(alpha, np.maximum(rows - 1, self.df))
        return size * (of_rows / critical_values(alpha, self.df)) ** 2

    def limits(self, tail: float) -> Array:
        """Return limits of which each misses with this chance: (n_domains, 2)."""
        share, size = self.curves.shares, self._sizes(tail)
        if self.curves.form:
            return np.array([self._of_quantile(*own, tail) for own in enumerate(size)])
        events, others = size * share, size * (1 - share)
        lower = special.betaincinv(events, others + 1, tail)
        upper = special.betaincinv(events + 1, others, 1 - tail)
        return np.column_stack(
            [np.where(share > 0, lower, 0), np.where(share < 1, upper, 1)]
        )

    def _of_quantile(self, domain: int, size: float, tail: float) -> Array:
        """Return the farthest values with too few rows below them, and above them."""
        curve = self.curves.steps.curves[domain]
        level, shares = curve.shares()
        n_lower = np.count_nonzero(_at_least(1 - shares, 1 - level, size) <= tail)
        n_upper = np.count_nonzero(_at_least(shares, level, size) <= tail)
        values = np.r_[-np.inf, curve.values, np.inf]
        return values[[n_lower, -1 - n_upper]]

    def tails(self, values: Array) -> Array:
        """Return the p-values for the truth lying above the values, and below them."""
        share = self.curves.shares
        sides = [(share, values), (1 - share, 1 - values)]
        if self.curves.form:
            found = []
            for curve, value in zip(self.curves.steps.curves, values, strict=True):
                level, shares = curve.shares()
                counts = (curve.values <= value).sum(), (curve.values < value).sum()
                found.append((level, *shares[list(counts)]))
            level, up_to, below = np.array(found).T
            sides = [(1 - up_to, 1 - level), (below, level)]
        return np.array([self._least_tail(*side) for side in sides])

    def _least_tail(self, share: Array, truth: Array) -> Array:
        """Return the tail at which a share's lower limit reaches the ``truth``."""
        found = _at_least(share, truth, self.curves.sizes)
        is_open = (found > 0) & (found < 1)
        low, high = np.full(len(share), _LOWEST), np.zeros(len(share))
        for _ in range(_HALVINGS * bool(is_open.any())):
            middle = (low + high) / 2
            tail = np.exp(middle)
            rejected = _at_least(share, truth, self._sizes(tail)) <= tail
            low, high = np.where(rejected, [low, middle], [middle, high])
        return np.where(is_open, np.exp(high), found)


def _at_least(share: Array, truth: float | Array, size: float | Array) -> Array:
    """Return the binomial chance of at least this share, for any real ``size``."""
    chance = special.betainc(size * share, size * (1 - share) + 1, np.clip(truth, 0, 1))
    return np.where(share > 0, chance, 1.0 * (truth >= 0))
