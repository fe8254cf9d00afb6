"""The Gini coefficient."""

from typing import Any

import numpy as np

from drmperm._utils.arrays import slices
from drmperm._utils.typing import Array
from drmperm.design._base import summing
from drmperm.design._permuted import PermutedBlocks
from drmperm.measures._base import BuiltinMeasure
from drmperm.measures._definition import Definition, OfDistribution, Setting
from drmperm.measures._estimator import (
    Estimator,
    GroupEstimator,
    GroupRows,
    Linearised,
)

# A mean below this share of the mean of |y| is zero but for rounding.
_ZERO_MEAN = 1e-12
# With more occasions, it pays to pick out the rows of each.
_FEW_OCCASIONS = 3
# The numbers that are held for each row and arrangement.
_CELLS_OF_A_ROW = 2


class Gini(BuiltinMeasure):
    """The Gini coefficient: half the mean distance of two draws, over the mean.

    It runs from 0, for equal values, to 1; with negative values it can exceed 1. With
    weights it is Eurostat's formula.

    Examples
    --------
    >>> from drmperm.measures import Gini
    >>> Gini().value([0, 4], [0.5, 0.5])
    0.5
    """

    name = "gini"

    def _define(self) -> Definition:
        return _Gini("Gini coefficient")


class _Gini(Definition):
    needs = "a positive mean"

    def estimator(self, setting: Setting) -> Estimator:
        return _OfDistances(self, setting.panel._sample.y)

    def _evaluate(self, y: Array, masses: Array, nobs: Any) -> tuple[Array, Array]:
        """Return the Gini coefficients G, (n,), and their influences h, (len(y), n).

        With A(y) = E|y - Y|, G = E A / (2 mean) and h = (A - G (y + mean)) / mean.
        """
        centre = y[len(y) // 2]  # Distances lose no digits about it.
        centred = (y - centre)[:, None]
        partial = (masses * centred).cumsum(axis=0)
        mean = centre + partial[-1]
        mean[mean <= _ZERO_MEAN * (np.abs(y) @ masses)] = np.nan
        # Half of A is (y - centre) (F - 1/2) + partial[-1] / 2 - partial.
        half = masses.cumsum(axis=0)
        half -= 0.5
        half *= centred
        half -= partial
        half += partial[-1] / 2
        gini = np.einsum("ub,ub->b", masses, half) / mean
        half -= y[:, None] * (gini / 2)
        half *= 2 / mean
        half -= gini
        return gini, half


class _OfDistances(OfDistribution):
    """The Gini's estimator, whose test adds up by block as soon as it can."""

    def on_blocks(self, group: GroupRows) -> GroupEstimator:
        """Prepare G = D / (W T) and its linearised values, for any arrangement.

        On one occasion, W is the sum of the weights, T that of w y, and D that of
        w_i w_j (y_i - y_j) over the pairs with y_j < y_i.
        """
        if group.n_occasions > _FEW_OCCASIONS:
            return super().on_blocks(group)
        y = self.y[group.rows]
        centre = y[len(y) // 2]
        centred = y - centre
        table = group.block_table(np.column_stack([centred, np.abs(y)]))
        weights = group.weights / group.weights.mean()
        # One running sum of complex numbers takes the time of one of real numbers.
        terms = weights * (1 + 1j * centred)
        # Times the running sum, its real part is a row's weighted distances.
        factors = weights * (centred + 1j)
        in_block = summing(group.block, group.n_blocks, np.ones(len(y)))

        def distances(is_there: Array) -> Array:
            """Sum w_i w_j (y_i - y_j) over each block's rows i, and lower rows j.

            Only the j of blocks marked in ``is_there`` count. That and the result are
            (n_blocks, n).
            """
            sums = np.empty(is_there.shape)
            by_arrangement = np.ascontiguousarray(is_there.T)
            for run in slices(len(by_arrangement), _CELLS_OF_A_ROW * len(y)):
                running = terms * by_arrangement[run].take(group.block, axis=1)
                np.cumsum(running, axis=1, out=running)
                running *= factors
                sums[:, run] = in_block @ running.real.T
            return sums

        from_all = distances(np.ones((group.n_blocks, 1), bool))

        def estimate(permuted: PermutedBlocks) -> Linearised:
            # The last occasion's distances are those from all rows, less the others'.
            is_last = permuted.at == group.n_occasions - 1
            lower = from_all * is_last
            for k in range(group.n_occasions - 1):
                is_there = permuted.at == k
                lower += distances(is_there) * (is_there.view(np.int8) - is_last)
            weight, moment, size = permuted.sums(table).swapaxes(0, 1)
            total = centre * weight + moment
            total[total <= _ZERO_MEAN * size] = np.nan
            scale = 1 / (weight * total)
            gini = scale * permuted.in_occasions(lower)
            constant = scale * (moment - gini * (centre * weight + total))
            slopes = np.stack([constant, -(1 + gini) / total], axis=1)
            lower *= permuted.pick(2 * scale)
            lower += permuted.weighed(table[:, :2], slopes)
            return Linearised(gini, lower, size=1.0)

        return estimate
