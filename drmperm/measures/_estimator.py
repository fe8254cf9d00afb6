"""The one notion of an estimator: rows and weights in, values and their errors out.

``estimate`` applies it to the rows as they are, and the test to each arrangement.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from drmperm._utils.arrays import slices
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.data._panel import Panel
from drmperm.design._base import summing
from drmperm.design._halves import HalfSamples
from drmperm.design._permuted import PermutedBlocks

# The weights of so many rows and arrangements are held at once.
_WEIGHT_CELLS = 1 << 16
# An estimator holds so many numbers of its own at once, such as CDFs at knots.
_RUN_CELLS = 1 << 19
# With more rows than this on other occasions, selecting rows beats zero weights.
_MANY_OTHERS = 3000


class Linearised(NamedTuple):
    """Estimates under n columns of weights, with their errors to first order.

    The shapes are those from ``Estimator.evaluate``. From ``on_blocks``, ``linearised``
    has a row for each block, and the other arrays gain a first axis of occasions.

    Attributes
    ----------
    values : (n,)
        The estimates less ``offset``; NaN where there is none.
    linearised : (n_rows, n)
        A row's weight times the derivative of the estimate in that weight.
    in_target : (p, n), optional
        The slopes of standardised estimates in their target.
    in_shared : (n,), optional
        The slopes of a group's estimates in ``Estimator.shared``.
    unadjusted : (n_rows, n), optional
        The linearised values of standardised estimates, if their weights were fixed.
    offset : float
        A constant of all the estimates, kept apart so that a change loses no digits.
    size : float, optional
        The magnitude to which the values' rounding error is proportional, if that is
        not the magnitude of the values themselves.
    """

    values: Array
    linearised: Array
    in_target: Any = None
    in_shared: Any = None
    unadjusted: Any = None
    offset: float = 0.0
    size: float | None = None


class Moments(NamedTuple):
    """A measure as ``offset`` plus a function of the means of ``columns`` : (rows, p).

    ``finish`` maps the means : (p, n) to the function's values : (n,) and its gradients
    in the means : (p, n).
    """

    columns: Array
    finish: Callable[[Array], tuple[Array, Array]]
    offset: float = 0.0


@dataclass(frozen=True, eq=False)
class GroupRows:
    """One group's rows on the occasions of a test, in ascending order of response.

    Attributes
    ----------
    rows, weights, block : (n_rows,)
        Their places in the sample, their weights on the user's scale, and their blocks.
    whole : GroupRows, optional
        The rows of all groups together.
    """

    rows: Array
    weights: Array
    block: Array
    n_blocks: int
    n_occasions: int
    whole: "GroupRows | None" = None

    def block_table(self, columns: Array) -> Array:
        """Sum the weight and the weighted ``columns`` by block: (n_blocks, 1 + p).

        ``columns`` is (n_rows, p). The weights are scaled to average 1.
        """
        in_block = summing(
            self.block, self.n_blocks, self.weights / self.weights.mean()
        )
        runs = slices(columns.shape[1], len(columns), 1 << 22)
        sums = (in_block @ columns[:, run] for run in runs)
        return np.column_stack([in_block.sum(axis=1), *sums])


GroupEstimator: TypeAlias = Callable[[PermutedBlocks], Linearised]


def in_runs(estimate: GroupEstimator, width: int) -> GroupEstimator:
    """Wrap ``estimate`` to take a few arrangements at a time, to bound its memory.

    ``width`` is how many numbers it holds for each arrangement.
    """

    def joined(permuted: PermutedBlocks) -> Linearised:
        parts = [
            estimate(PermutedBlocks(permuted.blocks, permuted.at[:, run]))
            for run in slices(len(permuted), width, _RUN_CELLS)
        ]
        if len(parts) == 1:
            return parts[0]
        return Linearised._make(
            np.concatenate(field, axis=-1) if np.ndim(field[0]) else field[0]
            for field in zip(*parts, strict=True)
        )

    return joined


class Estimator(ABC):
    """A measure of any rows of one panel, under any weights.

    Only ``evaluate`` is needed. ``on_blocks`` and ``moments`` make its test faster.

    Attributes
    ----------
    notes : list of Note
        What a reader could assume wrongly of it, and the rows that it cannot use.
    base : (n_rows of the sample,), optional
        If the measure is a share, marks the rows of its denominator.
    used : (n_rows of the sample,), optional
        Marks the rows that are counted as used, if some are not.
    shared : Estimator, optional
        What a group's estimate takes from all groups together, such as a median.
    cost : int
        Its work on a row, as a multiple of a plain measure's.
    calls : int
        Its NumPy calls in one ``evaluate``, as a multiple of a plain measure's. With
        more, it pays up to a larger sample to evaluate many arrangements at once.
    n_terms : int
        The parameters that it fits in each cell.
    halves : HalfSamples, optional
        The half-samples that give its linearised values, if no formula does.
    """

    notes: Sequence[Note] = ()
    base: Array | None = None
    used: Array | None = None
    shared: "Estimator | None" = None
    cost = calls = 1
    n_terms = 1
    halves: HalfSamples | None = None

    @abstractmethod
    def evaluate(self, rows: Array, weights: Array) -> Linearised:
        """Return the estimates and their linearised values.

        Parameters
        ----------
        rows : (n_rows,)
            Places in the sample, ascending.
        weights : (n_rows, n)
            On the user's scale. A column is the survey's own weights, or those of one
            occasion under a permutation, with 0 for the rows that stand elsewhere.
        """

    def loadings(self, rows: Array, weights: Array) -> Array | None:
        """Return how much each row counts in the estimate, for each unit of weight.

        For Satterthwaite's degrees of freedom, that is x in a ratio to x, and the row's
        entry of (X'WX)^-1 x in a coefficient, up to a factor. ``weights`` and the
        result are (n_rows,). None stands for equal loadings, and NaN for rows that do
        not determine the estimate.
        """
        return None

    def of_group(self, code: int) -> "Estimator":
        """Return the estimator of one group, which may have widths of its own."""
        return self

    def given(self, shared: Any) -> "Estimator":
        """Return the estimator that takes these values of ``shared`` as known."""
        return self

    def replicated(self, rows: Array, weights: Array) -> Array:
        """Return the estimates (n,) under replicate ``weights`` : (n_rows, n).

        The weights can be negative. NaN tells the caller to apply that replicate to the
        linearised values instead.
        """
        estimates = self.evaluate(rows, weights)
        return estimates.offset + estimates.values

    def under_replicates(self, rows: Array) -> Array | None:
        """Return a cell's estimates under all the panel's replicates, if known."""
        return None

    def moments(self, rows: Array) -> Moments | None:
        """Return the measure as a function of means of ``rows``, if it is one."""
        return None

    def on_blocks(self, group: GroupRows) -> GroupEstimator:
        """Return the function that estimates a group for a batch of arrangements.

        Its values are (n_occasions, n), and its linearised values (n_blocks, n).
        """
        return _ByRows(self, group)


class _ByRows:
    """The default ``on_blocks``: ``evaluate`` on each occasion of each arrangement.

    The rows' linearised values are summed by block. The error of a shared estimate,
    such as the median of all groups, is added by the chain rule.
    """

    def __init__(self, estimator: Estimator, group: GroupRows) -> None:
        self._estimator = estimator
        self._group = group
        self._in_block = summing(group.block, group.n_blocks)
        self._shared = None
        if estimator.shared and group.whole:
            self._shared = estimator.shared.on_blocks(group.whole)

    def __call__(self, permuted: PermutedBlocks) -> Linearised:
        group = self._group
        shared = self._shared(permuted) if self._shared else None
        values, in_shared = np.empty((2, permuted.blocks.n_occasions, len(permuted)))
        sums = np.zeros(permuted.at.shape[::-1])
        in_target = None
        for k, run, places, weights in self._cells(permuted):
            estimator = self._estimator
            if shared:
                estimator = estimator.given(shared.offset + shared.values[k, run])
            cell = estimator.evaluate(group.rows[places], weights)
            values[k, run] = cell.offset + cell.values
            if cell.linearised.shape[1] == 1:
                block = group.block[places]
                sums[run] += np.bincount(block, cell.linearised[:, 0], group.n_blocks)
            else:
                sums[run] += (self._in_block @ cell.linearised).T
            if shared:
                in_shared[k, run] = cell.in_shared
            if cell.in_target is not None:
                if in_target is None:
                    width = len(cell.in_target)
                    in_target = np.empty((len(values), width, len(permuted)))
                in_target[k, :, run] = cell.in_target
        linearised = sums.T
        if shared:
            linearised += permuted.pick(in_shared) * shared.linearised
            if in_target is not None:
                in_target += in_shared[:, None] * shared.in_target
        return Linearised(values, linearised, in_target)

    def _cells(
        self, permuted: PermutedBlocks
    ) -> Iterator[tuple[int, slice, Any, Array]]:
        """Yield an occasion, a slice of arrangements, places of rows, and weights.

        The weights are (rows, arrangements). A small group yields all its rows, with
        the weight 0 on other occasions. A large group yields one arrangement at a time,
        and only the occasion's rows.
        """
        block, weights = self._group.block, self._group.weights
        occasions = range(permuted.blocks.n_occasions)
        if len(block) * (len(occasions) - 1) <= _MANY_OTHERS * self._estimator.calls:
            for run in slices(len(permuted), len(block), _WEIGHT_CELLS):
                at = permuted.at[block, run]
                for k in occasions:
                    yield k, run, slice(None), weights[:, None] * (at == k)
            return
        for column, of_blocks in enumerate(permuted.at.T.copy()):
            at = of_blocks.take(block)
            for k in occasions:
                places = np.flatnonzero(at == k)
                yield k, slice(column, column + 1), places, weights[places][:, None]


# --------------------------------------------------------------------------------------
# The estimator of any function of a few means, and of pseudo-values.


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
    """Return a function g of means, (n,), and its influences, (n_rows, n).

    ``masses`` is (n_rows, n). By the delta method, a row with the columns x has the
    influence (x - mean)' grad g.
    """
    means = moments.columns.T @ masses
    values, gradient = moments.finish(means)
    return values, moments.columns @ gradient - (means * gradient).sum(axis=0)


def rounding_size(moments: Moments, weights: Array) -> float:
    """Return the scale of the rounding error in a function g of means.

    It is the sum over the columns x of mean|x| times |dg / d mean|, with the derivative
    taken at the weighted means of all rows.
    """
    columns, finish, _ = moments
    pooled = np.einsum("r,rp->p", weights / weights.sum(), columns)[:, None]
    return float(np.abs(columns).mean(axis=0) @ np.abs(finish(pooled)[1][:, 0]))


def of_sums(moments: Moments, sums: Array) -> tuple[Array, Array]:
    """Return a function of means, (n_occasions, n), and its gradient in ``sums``.

    ``sums`` and the gradient are (n_occasions, 1 + p, n). The first sum is of the
    weights, and the others are of the weighted columns. The offset is left out.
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
    """Express an estimate, to first order, as a mean of pseudo-values on ``rows``.

    ``cells`` splits those rows by group and occasion. A row's pseudo-value is its
    cell's estimate plus its centred influence, u / mass - sum(u), for the linearised
    values u. Their weighted mean in a cell is that estimate, and has its error.
    """
    pseudo, offset = np.zeros(len(rows)), None
    for cell in cells:
        weights = panel._row_weights[cell]
        estimate = estimator.evaluate(cell, weights[:, None])
        value = estimate.offset + estimate.values[0]
        offset = np.nan_to_num(value) if offset is None else offset
        influence = estimate.linearised[:, 0] * (weights.sum() / weights)
        pseudo[rows.searchsorted(cell)] = (
            value - offset + influence - estimate.linearised.sum()
        )
    return Moments(pseudo[:, None], the_mean, offset or 0.0)


def the_mean(means: Array) -> tuple[Array, Array]:
    """Return a single mean and its gradient of 1, as a ``Moments.finish``."""
    return means[0], np.ones_like(means)
