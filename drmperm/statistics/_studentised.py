"""The change in a measure over its standard error, both anew for each arrangement.

With h_k the influence on occasion k, of weight W_k, let U_ck be the sum of w h_k / W_k
over the rows of cluster c. Then

    z = (m_after - m_before) / error,

for the error that the design gives to sum_c (U_c,after - U_c,before).
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import slices
from drmperm._utils.typing import Array
from drmperm.core._el_ratio import check_not_extreme
from drmperm.exceptions import InputError
from drmperm.measures._base import (
    BuiltinMeasure,
    Measure,
    derivative,
    is_numerical,
    name_of,
    no_value,
    subject_of,
)
from drmperm.measures._estimator import OfMeans, PanelMeasure
from drmperm.measures._moments import Mean, Std
from drmperm.measures._notes import notes_on
from drmperm.measures._quantiles import levels_in
from drmperm.measures._totals import Total
from drmperm.statistics._base import Builtin, Caveat, Compute, NothingToTestError
from drmperm.statistics._comparison import (
    Batch,
    Comparison,
    observed_batch,
    unwrap_comparison,
)
from drmperm.statistics._near_heaps import least_tails
from drmperm.statistics._variance import BlockSums, studentise

# The relative error of z: by its formula, and with a numerical influence.
_ERROR = 1e-9
_NUMERICAL_ERROR = 1e-7
# The masses of so many rows and arrangements are held at once.
_MASS_CELLS = 1 << 16


class Studentised(Builtin):
    """A statistic whose null hypothesis is only that one measure is equal."""

    meaning = "change over its standard error"

    def tolerance(
        self, comparison: Comparison, observed: Batch, values: Array
    ) -> Array:
        return (_NUMERICAL_ERROR if self.one_by_one else _ERROR) * (1 + np.abs(values))


def block_sums(comparison: Comparison, columns: Array, n_others: int = 0) -> BlockSums:
    """Sum weighted columns by block. Of the last ``n_others``, only means count."""
    w = comparison.weights[:, None]
    blocks = comparison.blocks(np.hstack([w, w * columns]))
    design = unwrap_comparison(comparison).design
    return BlockSums(blocks, columns.shape[1] - n_others, design)


def no_variance(comparison: Comparison, subject: str) -> InputError:
    """Build the error for a measure that no arrangement could change."""
    low, high = comparison.y[[0, -1]]
    spread = f"is always {low:g}" if low == high else f"runs from {low:g} to {high:g}"
    return NothingToTestError(
        f"The {subject} has no variance in {comparison.before} and {comparison.after}, "
        f"where the response {spread}, so there is nothing to test. Check the "
        "response, or choose a measure that varies, such as ShareBelow of a value "
        "within that range."
    )


def measure_caveat(comparison: Comparison, measure: Measure) -> Caveat:
    """Return what the summary must say of a measure on these two occasions."""
    pair = unwrap_comparison(comparison)
    notes = notes_on(measure, pair.panel, pair.layout.pair)
    if isinstance(measure, Total):  # Its note is on the weights' scale.
        return Caveat(doubts=notes)
    return Caveat(notes=notes, doubts=list(map(str, pair.estimator(measure).warnings)))


class MeasureChange(Studentised):
    """Any measure, from the masses that each arrangement puts on the rows."""

    def __init__(self, measure: Measure) -> None:
        self.measure = measure
        self.name = name_of(measure)
        self.subject = subject_of(measure)
        self.one_by_one = not isinstance(measure, BuiltinMeasure)
        self.effects = ()

    @property
    def kind(self) -> str:
        return "measure"

    def estimates(self, comparison: Comparison, observed: Batch) -> Array:
        return self._values(comparison)

    def caveat(self, comparison: Comparison, observed: Batch, level: float) -> Caveat:
        tails = least_tails(comparison, self.measure)
        return measure_caveat(comparison, self.measure)._replace(tails=tails)

    def _values(self, comparison: Comparison) -> Array:
        pair = unwrap_comparison(comparison)
        estimator = pair.estimator(self.measure)
        sides = (pair.rows[~pair.is_after], pair.rows[pair.is_after])
        weights = pair.panel.row_weights[:, None]
        return np.array([estimator.evaluate(rows, weights[rows])[0] for rows in sides])

    def prepare(self, comparison: Comparison) -> Compute:
        for level in levels_in(self.measure):
            check_not_extreme(len(comparison.y), level)
        on_one_side = self._side_function(comparison)
        self._check(comparison, on_one_side)
        design = unwrap_comparison(comparison).design

        def compute(batch: Batch) -> Array:
            found = np.empty(len(batch))
            for part in slices(len(batch), len(comparison.y), _MASS_CELLS):
                swapped = batch.swapped[part]
                moved = design.moved(swapped)[comparison.cluster]
                is_after = moved ^ comparison.is_after[:, None]
                before, of_before = on_one_side(~is_after)
                after, of_after = on_one_side(is_after)
                variance = design.variance(of_before, of_after, swapped)
                size = np.abs(before) + np.abs(after)
                found[part] = studentise(after - before, variance, size)
            return found

        return compute

    def _side_function(
        self, comparison: Comparison
    ) -> Callable[[Array], tuple[Array, Array]]:
        """Map who is on a side : (n_rows, n) to m : (n,) and U : (n_clusters, n)."""
        y = comparison.y
        cluster = comparison.cluster
        in_cluster = sparse.csr_array((np.ones(len(y)), (cluster, np.arange(len(y)))))

        pair = unwrap_comparison(comparison)
        estimator = pair.estimator(self.measure)
        weights = pair.panel.row_weights[pair.rows, None]

        def by_influence(present: Array) -> tuple[Array, Array]:
            values, parts = estimator.evaluate(pair.rows, present * weights)
            return values, in_cluster @ parts

        def by_moving_blocks(present: Array) -> tuple[Array, Array]:
            values = np.empty(present.shape[1])
            totals = np.zeros((in_cluster.shape[0], len(values)))
            for column, rows in enumerate(present.T):
                mass = comparison.weights[rows] / comparison.weights[rows].sum()
                distinct, place = np.unique(y[rows], return_inverse=True)
                slopes = derivative(self.measure, distinct, np.bincount(place, mass))
                values[column] = slopes.value
                if not np.isnan(slopes.value):
                    shape = (len(totals), len(distinct))
                    blocks = sparse.csr_array((mass, (cluster[rows], place)), shape)
                    totals[:, column] = slopes.totals(blocks)
            return values, totals

        return by_moving_blocks if is_numerical(self.measure) else by_influence

    def _check_values(self, comparison: Comparison, values: Array) -> None:
        if (missing := np.isnan(values)).any():
            occasion = comparison.before if missing[0] else comparison.after
            raise NothingToTestError(*no_value(self.measure, f"in {occasion}").args)

    def _check(
        self,
        comparison: Comparison,
        on_one_side: Callable[[Array], tuple[Array, Array]],
    ) -> None:
        is_after = comparison.is_after
        values, totals = on_one_side(np.column_stack([~is_after, is_after]))
        self._check_values(comparison, values + totals.sum(axis=0))
        still = values[0] == values[1] and not totals.any()
        is_constant = comparison.y[0] == comparison.y[-1]
        if still or (is_constant and not isinstance(self.measure, PanelMeasure)):
            raise no_variance(comparison, self.subject)


class MomentChange(MeasureChange):
    """A function of a few means, at a cost that does not grow with the rows."""

    def __init__(self, measure: Measure) -> None:
        super().__init__(measure)
        if isinstance(measure, Mean):  # "mean" is the plain difference.
            self.name = "studentised_mean"
            self.effects = ("shift", "ratio")
        elif isinstance(measure, Std):
            self.effects = ("ratio",)

    @property
    def kind(self) -> str:
        return self.name if self.effects else "measure"

    def prepare(self, comparison: Comparison) -> Compute:
        pair = unwrap_comparison(comparison)
        estimator = pair.estimator(self.measure)
        assert isinstance(estimator, OfMeans)
        columns, finish = estimator.moments(pair.rows)
        if (columns == columns[0]).all():
            raise no_variance(comparison, self.subject)
        sums = block_sums(comparison, columns)
        observed = sums.arranged(observed_batch(comparison).swapped).means
        self._check_values(comparison, np.ravel([finish(own)[0] for own in observed]))
        pooled = np.average(columns, axis=0, weights=comparison.weights)[:, None]
        size = np.abs(columns).mean(axis=0) @ np.abs(finish(pooled)[1])

        def compute(batch: Batch) -> Array:
            arranged = sums.arranged(batch.swapped)
            (before, b), (after, a) = map(finish, arranged.means)
            change = after - before
            if len(pooled) == 1:  # The means themselves carry no offset to round.
                change = arranged.means[1, 0] - arranged.means[0, 0]
            return studentise(change, arranged.variance(np.array([b, a])), size)

        return compute


class TotalChange(MeasureChange):
    """A total, at a cost that does not grow with the rows."""

    def prepare(self, comparison: Comparison) -> Compute:
        if not comparison.y.any():
            raise no_variance(comparison, self.subject)
        pair = unwrap_comparison(comparison)
        design = pair.design
        first, second = pair.blocks(pair.panel.row_weights[pair.rows] * comparison.y)
        size = np.abs(first).sum() + np.abs(second).sum()

        def compute(batch: Batch) -> Array:
            found = np.empty(len(batch))
            for part in slices(len(batch), len(first), _MASS_CELLS):
                swapped = batch.swapped[part]
                moved = design.moved(swapped)
                before = np.where(moved, second[:, None], first[:, None])
                after = np.where(moved, first[:, None], second[:, None])
                parts = (
                    design.centred(before, 0, swapped),
                    design.centred(after, 1, swapped),
                )
                variance = design.variance(*parts, swapped)
                found[part] = studentise((after - before).sum(axis=0), variance, size)
            return found

        return compute
