"""The estimator of any function of a few means, and of pseudo-values."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from drmperm._utils.typing import Array
from drmperm.data._panel import Panel
from drmperm.design._permuted import PermutedBlocks
from drmperm.measures._estimator import (
    Estimator,
    GroupEstimator,
    GroupRows,
    Linearised,
    Moments,
)


class OfMeans(Estimator):
    """A function of a few weighted means, whose test does not grow with the rows."""

    @abstractmethod
    def moments(self, rows: Array) -> Moments: ...

    def evaluate(self, rows: Array, weights: Array) -> Linearised:
        moments = self.moments(rows)
        masses = weights / weights.sum(axis=0)
        values, influence = with_influence(moments, masses)
        return Linearised(values, masses * influence, offset=moments.offset)

    def replicated(self, rows: Array, weights: Array) -> Array:
        columns, finish, offset = self.moments(rows)
        return offset + finish(columns.T @ weights / weights.sum(axis=0))[0]

    def on_blocks(self, group: GroupRows) -> GroupEstimator:
        moments = self.moments(group.rows)
        table = group.block_table(moments.columns)
        size = rounding_size(moments, group.weights)

        def estimate(permuted: PermutedBlocks) -> Linearised:
            values, coefficients = of_sums(moments, permuted.sums(table))
            linearised = permuted.weighed(table, coefficients)
            return Linearised(values, linearised, offset=moments.offset, size=size)

        return estimate


def with_influence(moments: Moments, masses: Array) -> tuple[Array, Array]:
    """Return the values, and the gradient times the columns less their means."""
    means = moments.columns.T @ masses
    values, gradient = moments.finish(means)
    return values, moments.columns @ gradient - (means * gradient).sum(axis=0)


def rounding_size(moments: Moments, weights: Array) -> float:
    """Return the size of the numbers whose rounding a function of means carries."""
    columns, finish, _ = moments
    pooled = np.einsum("r,rp->p", weights / weights.sum(), columns)[:, None]
    return float(np.abs(columns).mean(axis=0) @ np.abs(finish(pooled)[1][:, 0]))


def of_sums(moments: Moments, sums: Array) -> tuple[Array, Array]:
    """Return a function of means, and its slopes in ``sums`` : (n_occasions, 1 + p, n).

    Those are of the weight and of the weighted columns.
    """
    means = sums[:, 1:] / sums[:, :1]
    n_occasions, width, count = means.shape
    values, gradients = moments.finish(means.swapaxes(0, 1).reshape(width, -1))
    gradients = gradients.reshape(width, n_occasions, count).swapaxes(0, 1)
    constant = -(gradients * means).sum(axis=1, keepdims=True)
    slopes = np.concatenate([constant, gradients], axis=1) / sums[:, :1]
    return values.reshape(-1, count), slopes


def of_pseudo_values(
    estimator: Estimator, panel: Panel, rows: Array, cells: Sequence[Array]
) -> Moments:
    """Define an estimate, to first order, as a mean on some ``rows`` of the sample.

    A row's pseudo-value is its cell's estimate, plus its linearised value over its
    mass. Their mean in each of the ``cells`` is that estimate, and has its error.
    """
    pseudo, offset = np.zeros(len(rows)), None
    for own in cells:
        weights = panel._row_weights[own]
        found = estimator.evaluate(own, weights[:, None])
        value = found.offset + found.values[0]
        offset = np.nan_to_num(value) if offset is None else offset
        influence = found.linearised[:, 0] * (weights.sum() / weights)
        pseudo[rows.searchsorted(own)] = (
            value - offset + influence - found.linearised.sum()
        )
    return Moments(pseudo[:, None], the_mean, offset or 0.0)


def the_mean(means: Array) -> tuple[Array, Array]:
    return means[0], np.ones_like(means)
