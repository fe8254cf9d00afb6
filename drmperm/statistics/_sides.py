"""One group's measure on each occasion, and its blocks' parts, for any arrangement."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import slices
from drmperm._utils.typing import Array
from drmperm.design._arranged import Placement
from drmperm.design._base import summing
from drmperm.measures._base import Measure, derivative, is_numerical
from drmperm.measures._estimator import OfMeans
from drmperm.measures._moments import Moments
from drmperm.measures._quantiles import PovertyRate, Quantile, StepMeasure, steps_of
from drmperm.measures._shared_line import has_shared_line, under_line
from drmperm.measures._totals import Total
from drmperm.statistics._bins import ArrangedQuantiles, Bins
from drmperm.statistics._compared import Compared

# The weights of so many rows and arrangements are held at once.
_WEIGHT_CELLS = 1 << 16
# With more rows than this on other occasions, it pays to pick out each one's own.
_MANY_OTHERS = 3000
# Reweighting makes so many times the calls, which a batch shares.
_TILTING_CALLS = 4


class Parts(NamedTuple):
    """``values`` : (n_occasions, n), up to a constant, and ``blocks`` : (n_blocks, n).

    ``size`` is that of the numbers whose rounding they carry. ``slopes`` :
    (n_occasions, p, n) are those of standardised values in their target.
    """

    values: Array
    blocks: Array
    size: Any
    slopes: Any = None


Side: TypeAlias = Callable[[Placement], Parts]
# From an occasion, some arrangements, rows and their weights, to what Estimator gives.
_Evaluate: TypeAlias = Callable[[int, slice, Array, Array], tuple[Array, Array]]


def side_of(compared: Compared, measure: Measure, own: Array) -> Side:
    """Prepare a measure of some of the rows, in the quickest way that it allows."""
    if compared.whole and has_shared_line(measure):
        assert isinstance(measure, PovertyRate)
        return _under_shared_line(compared, compared.whole, measure, own)
    estimator = compared.estimator(measure)
    if not compared.aim.composition:
        if isinstance(measure, Total):
            return _of_total(compared, own)
        if isinstance(estimator, OfMeans):
            return of_moments(compared, own, estimator.moments(compared.rows[own]))
        if isinstance(measure, StepMeasure):
            return _of_steps(compared, measure, own)
        if is_numerical(measure):
            return _of_function(compared, measure, own)
    rows = _Rows(compared, own)
    return lambda placement: rows.parts(
        placement, lambda k, run, *given: estimator.evaluate(*given)
    )


def bins_of(compared: Compared, own: Array) -> Bins:
    """Prepare to find the quantiles of some of the rows."""
    y = compared.panel.sample.y[compared.rows[own]]
    return Bins(y, compared.weights[own], compared.block[own], len(compared.moving))


def block_table(compared: Compared, own: Array, columns: Array) -> Array:
    """Sum the weight and the weighted ``columns`` of some rows: (n_blocks, 1 + p)."""
    weights = compared.panel.sample.weight[compared.rows[own]]
    in_block = summing(compared.block[own], len(compared.moving), weights)
    runs = slices(columns.shape[1], len(columns), 1 << 22)
    sums = (in_block @ columns[:, run] for run in runs)
    return np.column_stack([in_block.sum(axis=1), *sums])


def rounding_size(moments: Moments, weights: Array) -> float:
    """Return the size of the numbers whose rounding a function of means carries."""
    columns, finish = moments
    pooled = np.einsum("r,rp->p", weights / weights.sum(), columns)[:, None]
    return float(np.abs(columns).mean(axis=0) @ np.abs(finish(pooled)[1][:, 0]))


def of_moments(compared: Compared, own: Array, moments: Moments) -> Side:
    """Prepare a function of means, at a cost that does not grow with the rows."""

    def finish(means: Array) -> tuple[Array, Array]:
        n_occasions, width, count = means.shape
        values, gradients = moments.finish(means.swapaxes(0, 1).reshape(width, -1))
        gradients = gradients.reshape(width, n_occasions, count).swapaxes(0, 1)
        # One mean carries no offset to round, as the measure itself can.
        return means[:, 0] if width == 1 else values.reshape(-1, count), gradients

    size = rounding_size(moments, compared.weights[own])
    return of_means(block_table(compared, own, moments.columns), finish, size)


def of_means(
    table: Array, finish: Callable[[Array], tuple[Array, Array]], size: float
) -> Side:
    """Prepare from a ``block_table``.

    ``finish`` maps the means : (n_occasions, p, n) to the values and their gradients.
    """

    def side(placement: Placement) -> Parts:
        sums = placement.sums(table)
        means = sums[:, 1:] / sums[:, :1]
        values, gradients = finish(means)
        constant = -(gradients * means).sum(axis=1, keepdims=True)
        coefficients = np.concatenate([constant, gradients], axis=1) / sums[:, :1]
        return Parts(values, placement.parts(table, coefficients), size)

    return side


def _of_total(compared: Compared, own: Array) -> Side:
    y = compared.panel.sample.y[compared.rows[own]]
    count = len(compared.moving)
    sums = np.bincount(compared.block[own], compared.weights[own] * y, count)[:, None]
    size = np.abs(sums).sum() / compared.n_occasions
    return lambda placement: Parts(
        placement.sums(sums)[:, 0], np.broadcast_to(sums, placement.at.shape), size
    )


def _of_steps(compared: Compared, measure: StepMeasure, own: Array) -> Side:
    bins = bins_of(compared, own)

    def side(placement: Placement) -> Parts:
        quantiles = ArrangedQuantiles(bins, placement)
        values, steps = steps_of(measure, quantiles)
        values = values.reshape(-1, len(placement))
        return Parts(values, quantiles.parts(steps), np.abs(values).mean(axis=0))

    return side


def _of_function(compared: Compared, measure: Measure, own: Array) -> Side:
    """Differentiate by moving whole blocks, which takes fewer calls than by rows."""
    y = compared.panel.sample.y[compared.rows[own]]
    weights, block = compared.weights[own], compared.block[own]

    def side(placement: Placement) -> Parts:
        values = np.empty((compared.n_occasions, len(placement)))
        parts = np.zeros(placement.at.shape)
        for k, column in np.ndindex(values.shape):
            rows = placement.at[block, column] == k
            mass = weights[rows] / weights[rows].sum()
            distinct, place = np.unique(y[rows], return_inverse=True)
            slopes = derivative(measure, distinct, np.bincount(place, mass))
            values[k, column] = slopes.value
            if not np.isnan(slopes.value):
                used, places = np.unique(block[rows], return_inverse=True)
                table = sparse.csr_array((mass, (places, place)))
                parts[used, column] = slopes.totals(table)
        return Parts(values, parts, np.abs(values).mean(axis=0))

    return side


class _Rows:
    """Any estimator, from the rows that each arrangement puts on each occasion."""

    def __init__(self, compared: Compared, own: Array) -> None:
        self._composition = compared.aim.composition
        self._n_occasions = compared.n_occasions
        self._rows = compared.rows[own]
        self._weights = compared.weights[own]
        self._block = compared.block[own]
        self._in_block = summing(self._block, len(compared.moving))

    def parts(self, placement: Placement, evaluate: _Evaluate) -> Parts:
        values = np.empty((self._n_occasions, len(placement)))
        blocks = np.zeros(placement.at.shape[::-1])
        slopes = None
        if self._composition:
            slopes = np.empty((len(values), self._composition.width, len(placement)))
        for k, run, own, weights in self._cells(placement):
            rows = self._rows[own]
            if slopes is None:
                values[k, run], parts = evaluate(k, run, rows, weights)
            else:
                values[k, run], parts, slopes[k, :, run] = self._standardised(
                    partial(evaluate, k, run), rows, weights
                )
            if parts.shape[1] == 1:
                blocks[run] += np.bincount(
                    self._block[own], parts[:, 0], len(placement.at)
                )
            else:
                blocks[run] += (self._in_block @ parts).T
        return Parts(values, blocks.T, np.abs(values).mean(axis=0), slopes)

    def _cells(self, placement: Placement) -> Iterator[tuple[int, slice, Any, Array]]:
        """Yield an occasion, some arrangements, some rows, and their weights there."""
        occasions = range(self._n_occasions)
        many = _MANY_OTHERS * (_TILTING_CALLS if self._composition else 1)
        if len(self._rows) * (self._n_occasions - 1) <= many:
            for run in slices(len(placement), len(self._rows), _WEIGHT_CELLS):
                at = placement.at[self._block, run]
                for k in occasions:
                    yield k, run, slice(None), self._weights[:, None] * (at == k)
            return
        for column, of_blocks in enumerate(placement.at.T.copy()):
            at = of_blocks.take(self._block)
            for k in occasions:
                own = np.flatnonzero(at == k)
                yield k, slice(column, column + 1), own, self._weights[own][:, None]

    def _standardised(
        self, evaluate: Callable[..., tuple[Array, Array]], rows: Array, given: Array
    ) -> tuple[Array, Array, Array]:
        assert self._composition is not None
        tilted = self._composition.tilted(rows, given)
        failed = np.isnan(tilted[0])
        tilted[:, failed] = given[:, failed]
        values, parts = evaluate(rows, tilted)
        adjusted = self._composition.adjusted(rows, given, tilted, parts)
        return np.where(failed, np.nan, values), *adjusted


def _under_shared_line(
    compared: Compared, whole: Compared, measure: PovertyRate, own: Array
) -> Side:
    of_medians = side_of(whole, Quantile(0.5), whole.sides[0])
    y = compared.panel.sample.y
    rows = _Rows(compared, own)

    def side(placement: Placement) -> Parts:
        medians = of_medians(placement)
        rises = np.empty(medians.values.shape)

        def evaluate(
            k: int, run: slice, own: Array, weights: Array
        ) -> tuple[Array, Array]:
            known = medians.values[k, run]
            rates, parts, rises[k, run] = under_line(measure, y[own], weights, known)
            return rates, parts

        found = rows.parts(placement, evaluate)
        blocks = found.blocks + placement.pick(rises) * medians.blocks
        if found.slopes is not None:
            found.slopes[:] += rises[:, None] * medians.slopes
        return found._replace(blocks=blocks)

    return side
