"""The studentised change in a measure at a fixed composition.

Each side is reweighted anew on every permutation. The target stays as it was
estimated, and its error stays with the clusters that gave it.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import slices
from drmperm._utils.typing import Array
from drmperm.core._el_ratio import check_not_extreme
from drmperm.design._clusters import design_of
from drmperm.exceptions import InputError
from drmperm.measures._base import Measure, no_value
from drmperm.measures._composition import Composition, size_notes
from drmperm.measures._quantiles import Quantile, levels_in
from drmperm.measures._totals import Total
from drmperm.statistics._base import Caveat, Compute, NothingToTestError, Statistic
from drmperm.statistics._comparison import Batch, Comparison, unwrap_comparison
from drmperm.statistics._near_heaps import least_tails
from drmperm.statistics._score import QuantileScore
from drmperm.statistics._studentised import MeasureChange, Studentised, measure_caveat
from drmperm.statistics._variance import studentise

# The weights of so many rows and arrangements are held at once.
_WEIGHT_CELLS = 1 << 16


class Standardised(Studentised):
    """The test of a measure, ``plain``, with both occasions at one composition."""

    effects = ()

    def __init__(self, label: str, plain: Statistic, composition: Composition) -> None:
        if not isinstance(plain, MeasureChange | QuantileScore):
            raise InputError(
                f"standardize= works with measures, and {label!r} is none. Use "
                "'quantile', or a measure such as drmperm.measures.Mean()."
            )
        self.plain = plain
        self.name = plain.name
        self.subject = plain.subject
        self.by_level = plain.by_level
        self.own_level = plain.own_level
        self.one_by_one = plain.one_by_one
        self._composition = composition

    @property
    def kind(self) -> str:
        return "measure"

    def _measures(self, comparison: Comparison) -> list[Measure]:
        if isinstance(self.plain, MeasureChange):
            return [self.plain.measure]
        levels = [self.own_level] if self.own_level else comparison.levels
        return list(map(Quantile, levels))

    def _weights(self, comparison: Comparison) -> tuple[Array, Array]:
        """Return the weights of the two sides : (n_rows, 2), as given and tilted."""
        pair = unwrap_comparison(comparison)
        sides = np.column_stack([~pair.is_after, pair.is_after])
        given = sides * pair.panel.row_weights[pair.rows, None]
        tilted = self._composition.tilted(pair.rows, given)
        for k in np.flatnonzero(np.isnan(tilted[0])):
            place = pair.panel.occasions.names[pair.layout.pair[k]]
            own = sides[:, k]
            raise self._composition.unreachable(pair.rows[own], given[own, k], place)
        return given, tilted

    def _values(self, comparison: Comparison, weights: Array) -> Array:
        pair = unwrap_comparison(comparison)
        estimators = map(pair.estimator, self._measures(comparison))
        return np.transpose([own.evaluate(pair.rows, weights)[0] for own in estimators])

    def estimates(self, comparison: Comparison, observed: Batch) -> Array:
        return self._values(comparison, self._weights(comparison)[1])

    def caveat(self, comparison: Comparison, observed: Batch, level: float) -> Caveat:
        pair = unwrap_comparison(comparison)
        measure = self._measures(comparison)[0] if np.isnan(level) else Quantile(level)
        given, tilted = self._weights(comparison)
        before, after = pair.estimator(measure).evaluate(pair.rows, given)[0]
        whole, left = (w.sum(axis=0) ** 2 / (w**2).sum(axis=0) for w in (given, tilted))
        places = [pair.panel.occasions.names[k] for k in pair.layout.pair]
        sizes, few = size_notes(whole, left, places)
        own = measure_caveat(comparison, measure)
        return own._replace(
            tails=least_tails(comparison, measure, self._composition),
            notes=[self._composition.describe(), sizes, *own.notes],
            doubts=[*self._composition.notes, *few, *own.doubts],
            plain=float(after - before),
        )

    def prepare(self, comparison: Comparison) -> Compute:
        measures = self._measures(comparison)
        for level in levels_in(*measures):
            check_not_extreme(len(comparison.y), level)
        values = self._values(comparison, self._weights(comparison)[1])
        for side, place in np.argwhere(np.isnan(values)):
            where = f"in {comparison.after if side else comparison.before}"
            raise NothingToTestError(*no_value(measures[place], where).args)
        z_of = self._z_function(comparison, measures)

        def compute(batch: Batch) -> Array:
            runs = slices(len(batch), len(comparison.y), _WEIGHT_CELLS)
            return np.hstack([z_of(batch.swapped[run]) for run in runs])

        return compute

    def _z_function(
        self, comparison: Comparison, measures: list[Measure]
    ) -> Callable[[Array], Array]:
        pair = unwrap_comparison(comparison)
        composition = self._composition
        rows, design = pair.rows, pair.design
        weights = pair.panel.row_weights[rows, None]
        places = pair.cluster, np.arange(len(rows))
        in_cluster = sparse.csr_array((np.ones(len(rows)), places))
        whole = design_of(pair.panel.sample)
        target = whole.units(composition.target_sums(whole).toarray())
        others = np.delete(target, pair.layout.clusters, axis=0)
        of_others, of_pair = others.T @ others, target[pair.layout.clusters]

        def z_of(swapped: Array) -> Array:
            is_after = design.moved(swapped)[pair.cluster] ^ pair.is_after[:, None]
            given = [weights * ~is_after, weights * is_after]
            tilted = [composition.tilted(rows, own) for own in given]
            failed = np.isnan(tilted[0][0] + tilted[1][0])
            tilted = [np.where(failed, given[k], tilted[k]) for k in (0, 1)]
            found = []
            for measure in measures:
                values, sums, slopes = [], [], []
                for k in (0, 1):
                    value, parts = pair.estimator(measure).evaluate(rows, tilted[k])
                    parts, slope = composition.adjusted(
                        rows, given[k], tilted[k], parts
                    )
                    own = in_cluster @ parts
                    is_total = isinstance(measure, Total)
                    sums.append(design.centred(own, k, swapped) if is_total else own)
                    values.append(value)
                    slopes.append(slope)
                gap = slopes[1] - slopes[0]
                variance = design.variance(sums[0], sums[1], swapped, of_pair @ gap)
                variance += (gap * (of_others @ gap)).sum(axis=0)
                size = np.abs(values).sum(axis=0)
                found.append(studentise(values[1] - values[0], variance, size))
            return np.where(failed, np.nan, found)

        return z_of
