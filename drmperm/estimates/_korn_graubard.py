"""Korn and Graubard's limits for one share and, inverted, for one quantile.

They are Clopper and Pearson's, for an effective number of rows that few degrees of
freedom make smaller.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from drmperm._utils.typing import Array
from drmperm.design._degrees import critical_values
from drmperm.estimates._curves import CurveTable, WoodruffCurves

# The logarithm of a p-value is found between this and 0, to about 1e-12.
_LOWEST = -690.0
_HALVINGS = 50
# A share is found to about 1e-11.
_SHARE_HALVINGS = 36
# At a tail of 1/2, both critical values are 0.
_BELOW_HALF = 0.4999


class KornGraubard(NamedTuple):
    """The limits of one measure's level in some ``domains``, which have these df."""

    curves: WoodruffCurves
    domains: Array
    df: Array

    @property
    def _rows(self) -> Array:
        assert self.curves.rows is not None
        return self.curves.rows[self.domains]

    @property
    def _scale(self) -> Array:
        scale = self.curves.scale
        return np.ones(len(self.domains)) if scale is None else scale[self.domains]

    def _sizes(self, tail: float | Array) -> Array:
        alpha = 2 * np.minimum(np.minimum(tail, 1 - tail), _BELOW_HALF)
        of_rows = critical_values(alpha, np.maximum(self._rows - 1, self.df))
        sizes = self.curves.sizes[self.domains]
        return sizes * (of_rows / critical_values(alpha, self.df)) ** 2

    def limits(self, tail: float) -> Array:
        """Return limits of which each misses with this chance: (n_domains, 2)."""
        if (table := self.curves.table) is not None:
            return self._of_quantiles(table, tail)
        share, size = self.curves.values[self.domains], self._sizes(tail)
        events, others = size * share, size * (1 - share)
        lower = special.betaincinv(events, others + 1, tail)
        upper = special.betaincinv(events + 1, others, 1 - tail)
        return self._scale[:, None] * np.column_stack(
            [np.where(share > 0, lower, 0), np.where(share < 1, upper, 1)]
        )

    def critical_shares(self, table: CurveTable, tail: float | Array) -> Array:
        """Return the most share below a lower limit, and the least up to an upper one.

        At these shares a binomial test of the level just rejects. They have the shape
        (2, n_domains), or (2, k, n_domains) for tails : (k, 1).
        """
        level, size = table.level[self.domains], self._sizes(tail)
        truth = np.array([1 - level + 0 * size, level + 0 * size])
        low, high = np.zeros(truth.shape), np.ones(truth.shape)
        for _ in range(_SHARE_HALVINGS):
            middle = (low + high) / 2
            rejected = _at_least(middle, truth, size) <= tail
            low, high = np.where(rejected, [low, middle], [middle, high])
        # Even with no row at all beyond it, a limit may not be shown.
        high[_at_least(np.ones(truth.shape), truth, size) > tail] = 2.0
        return np.array([1 - high[0], high[1]])

    def _of_quantiles(self, table: CurveTable, tail: float) -> Array:
        """Return the tolerance limits: for exact quantiles, two order statistics."""
        curves = self.domains
        lower, upper = (
            np.where(
                table.is_spread[curves],
                table.quantiles(curves, shares),
                table.outwards(curves, shares, bool(side)),
            )
            for side, shares in enumerate(self.critical_shares(table, tail))
        )
        upper[upper >= table.top_code[curves]] = np.inf
        return np.column_stack([lower, upper])

    def tails(self, null: Array) -> Array:
        """Return the p-values for the truth lying above ``null``, and below it."""
        share = self.curves.values[self.domains]
        sides = [(share, null / self._scale), (1 - share, 1 - null / self._scale)]
        if (table := self.curves.table) is not None:
            level, top_code = table.level[self.domains], table.top_code[self.domains]
            up_to = table.shares(self.domains, null)[1]
            # The rows at a top code may lie anywhere above it.
            below = table.shares(self.domains, np.minimum(null, top_code))[0]
            sides = [(1 - up_to, 1 - level), (below, level)]
        return np.array([self._least_tail(*side) for side in sides])

    def _least_tail(self, share: Array, truth: Array) -> Array:
        """Return the tail at which a share's lower limit reaches the ``truth``."""
        found = _at_least(share, truth, self.curves.sizes[self.domains])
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
