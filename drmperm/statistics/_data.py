"""The rows under test, within their panel and model: what a ``Comparison`` holds."""

import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from drmperm._utils.arrays import group_sums, slices
from drmperm._utils.typing import Array
from drmperm.basis._specification import Specification
from drmperm.core._batch import FitBatch, Refitter
from drmperm.core._el_ratio import RatioSolver, pooled_constraint
from drmperm.data._labels import show
from drmperm.design._clusters import build_design
from drmperm.design._degrees import sides_of
from drmperm.design._permuted import MovingBlocks, PermutedBlocks
from drmperm.estimates._contrast import AnyContrast, GroupCodes
from drmperm.exceptions import InputError
from drmperm.measures._definition import Definition, Setting
from drmperm.measures._estimator import Estimator, GroupRows
from drmperm.statistics._spec import TestSpec
from drmperm.statistics._totals import Totals

# The average totals of more than two occasions come from so many arrangements.
_FOR_THE_CENTRE = 256
# Times that mirror one another to this share are symmetric but for rounding.
_SYMMETRIC = 1e-9


class Layout(Protocol):
    """What a statistic needs to know of the permutation scheme; see ``Scheme``."""

    span: tuple[int, ...]
    clusters: Array
    n_matched: int
    is_balanced: bool
    chance: Array  # for each cluster that can move, its chance of being swapped
    places: Array | None
    bundle: Array | None

    def pilot(self, count: int) -> Array:
        """Return up to so many arrangements that do not depend on the seed."""

    def restricted(self, places: Array) -> "Layout":
        """Return the same arrangements as some clusters see them."""

    def own_moves(self, moves: Array) -> Array:
        """Return the moves of its clusters, from those of the wider scheme."""

    def placing(self, cluster: Array, time: Array) -> Callable[[Array], Array]:
        """Prepare to say where some blocks stand after the moves."""


def no_model(name: str) -> InputError:
    """Build the error for a statistic that needs a model and has none."""
    return InputError(
        f"The statistic {name!r} needs a density ratio model, but the data are "
        "a Panel. Pass a DensityRatioModel; or use 'quantile', 'em' or a measure, "
        "which need none. For a function of the frame, use Statistic.from_frame."
    )


class TestData:
    """The rows of one contrast, and the solvers that all statistics share.

    If the contrast has groups, they are only the rows of those, out of a ``whole``.

    Attributes
    ----------
    rows : (n_rows,)
        Their places in the sample, and so in ascending order of response.
    cluster, time : (n_rows,)
        Each row's places in ``layout.clusters`` and in ``layout.span``.
    group_places : list of ndarray
        The places among those rows of each of the contrast's groups, or of all.
    least_clusters : int
        With fewer in a cell, an arrangement has no value: the data would be refused.
    memo : dict
        What statistics have prepared for these rows, and may share.
    """

    __test__ = False  # pytest would collect a class of this name.

    def __init__(
        self,
        spec: TestSpec,
        contrast: AnyContrast,
        layout: Layout,
        whole: "TestData | None" = None,
        least_clusters: int = 1,
    ) -> None:
        self.spec = spec
        self.panel = panel = spec.panel
        self.contrast = contrast
        self.layout = layout
        self.whole = whole
        self.least_clusters = least_clusters
        self.memo: dict[Any, Any] = {}
        self._estimators: dict[Definition, Estimator] = {}
        self._ratio_solvers: dict[float | None, RatioSolver] = {}
        sample = panel.sample
        self.n_occasions = len(layout.span)
        cluster, time = np.full(sample.n_clusters, -1), np.full(sample.n_occasions, -1)
        cluster[layout.clusters] = np.arange(len(layout.clusters))
        if layout.bundle is not None:
            cluster = cluster[layout.bundle]
        time[list(layout.span)] = np.arange(self.n_occasions)
        if whole is None:
            rows = np.flatnonzero((time >= 0)[sample.time])
            rows = rows[cluster[sample.cluster[rows]] >= 0]
            # A row without a response still belongs to the design.
            self._design_rows = (
                time[sample.time[rows]],
                cluster[sample.cluster[rows]],
                rows,
            )
            self.rows = rows[panel.has_response[rows]]
            self.group_places = [np.arange(len(self.rows))]
        else:
            self.rows = whole.rows[np.isin(whole.group, contrast.groups)]
            self.group_places = [
                np.flatnonzero(self.group == code) for code in contrast.groups
            ]
        self.cluster = cluster[sample.cluster[self.rows]]
        self.time = time[sample.time[self.rows]]

    def of_groups(
        self, groups: GroupCodes, all_clusters: bool, least_clusters: int
    ) -> "TestData":
        """Return some groups' rows, with only their clusters unless told otherwise."""
        places = np.arange(len(self.layout.clusters))
        if not all_clusters:
            places = np.unique(self.cluster[np.isin(self.group, groups)])
        contrast = replace(self.contrast, groups=groups)
        return TestData(
            self.spec, contrast, self.layout.restricted(places), self, least_clusters
        )

    @cached_property
    def group(self) -> Array:
        """The code of each row's group."""
        assert self.spec.groups is not None
        return self.spec.groups.codes[self.rows]

    @cached_property
    def factors(self) -> Array:
        """The contrast's factor of each occasion."""
        return self.contrast.over_time

    @property
    def has_all_rows(self) -> bool:
        """Whether no row of its clusters is left out, for its group or its response."""
        return not self.contrast.groups and self.panel.responded is None

    @property
    def is_uneven(self) -> bool:
        """Whether a measure's permuted values may not be symmetric about 0."""
        factors = self.factors
        is_lopsided = np.abs(factors + factors[::-1]).max() > _SYMMETRIC * factors[-1]
        return bool(is_lopsided) or not self.layout.is_balanced

    @property
    def is_plain_pair(self) -> bool:
        """Whether this is one change, of rows with their own weights."""
        is_one_change = self.n_occasions == 2 and len(self.group_places) == 1
        return is_one_change and not self.spec.composition

    @property
    def weights(self) -> Array:
        """The rows' weights, on the user's scale."""
        return self.panel.row_weights[self.rows]

    @cached_property
    def cells(self) -> dict[str, Array]:
        """The places among the rows of each group on each occasion, by its name."""
        names = [self.panel.occasions.names[k] for k in self.layout.span]
        groups = self.spec.groups
        labels = [
            f", {groups.name} {show(groups.labels[g])}"
            for g in self.contrast.groups
            if groups
        ]
        return {
            name + label: group[self.time[group] == k]
            for group, label in zip(self.group_places, labels or [""], strict=True)
            for k, name in enumerate(names)
        }

    @property
    def model(self) -> Specification:
        if self.spec.model is None:
            raise no_model("that reads batch.fits")
        return self.spec.model

    @cached_property
    def moving(self) -> MovingBlocks:
        """The blocks of these clusters, in the design of the whole."""
        if self.whole:
            return MovingBlocks(self.whole.moving.design, self.layout.places)
        sample = self.panel.sample
        stratum = sample.stratum[self.layout.clusters]
        time, cluster, rows = self._design_rows
        # Unless only the matched clusters count, those of other occasions do too.
        counted = sample.stratum if self.layout.places is None else stratum
        sizes = np.bincount(counted)[stratum]
        weight = sample.weight[rows]
        return MovingBlocks(
            build_design(sample.turnover, time, cluster, stratum, weight, sizes)
        )

    @cached_property
    def block(self) -> Array:
        """Each row's place among the ``moving`` blocks."""
        return self.moving.find(self.cluster, self.time)

    @cached_property
    def group_weights(self) -> Array:
        """Each group's weight in each block: (n_sides, n_blocks)."""
        weights = self.panel.sample.weight[self.rows]
        count = len(self.moving)
        return np.array(
            [np.bincount(self.block[s], weights[s], count) for s in self.group_places]
        )

    def df(self, measure: Definition) -> float:
        """Return the degrees of freedom of a measure's contrast."""
        estimator, count = self.estimator(measure), len(self.moving)
        weights = self.panel.sample.weight[self.rows]
        sides = np.zeros((len(self.group_places), 2, count))
        for place, own in enumerate(self.cells.values()):
            loadings = estimator.loadings(self.rows[own], weights[own])
            if loadings is None:
                return self.moving.df(self.group_weights, self.factors)
            of_group = sides[place // self.n_occasions]
            for side, part in zip(of_group, sides_of(loadings), strict=False):
                side += np.bincount(self.block[own], weights[own] * part, count)
        return self.moving.df(sides.reshape(-1, count), self.factors)

    @property
    def unmoved(self) -> Array:
        """The one arrangement that is the data as they are."""
        return np.zeros((1, len(self.layout.chance)), bool)

    @cached_property
    def _placing(self) -> Callable[[Array], Array]:
        return self.layout.placing(self.moving.cluster, self.moving.time)

    def placed(self, moves: Array) -> PermutedBlocks:
        """Return where the blocks stand in some arrangements."""
        return PermutedBlocks(self.moving, self._placing(moves))

    def summed(self, table: Array, moves: Array) -> Array:
        """Add up ``table`` : (n_blocks, p) on each occasion: (n_occasions, p, n)."""
        runs = slices(len(moves), len(table))
        return np.dstack([self.placed(moves[run]).sums(table) for run in runs])

    @cached_property
    def _is_never_thin(self) -> bool:
        """Whether each group has enough clusters with rows on all occasions."""
        counts = self.moving.in_cluster @ (self.group_weights > 0).T
        always = np.count_nonzero(counts == self.n_occasions, axis=0)
        return bool(always.min() >= self.least_clusters)

    def has_rows(self, moves: Array) -> Array:
        """Return whether arrangements leave each cell its ``least_clusters``."""
        if self.has_all_rows or self._is_never_thin:
            return np.ones(len(moves), bool)
        counts = self.summed(1.0 * (self.group_weights > 0).T, moves)
        return counts.min(axis=(0, 1)) >= self.least_clusters

    @cached_property
    def group_rows(self) -> list[GroupRows]:
        """The rows of each group, as an estimator takes them."""
        whole = self.whole.group_rows[0] if self.whole else None
        weights, sizes = self.weights, (len(self.moving), self.n_occasions)
        return [
            GroupRows(self.rows[own], weights[own], self.block[own], *sizes, whole)
            for own in self.group_places
        ]

    def estimator(self, measure: Definition) -> Estimator:
        """Return a measure's estimator, which all groups share."""
        if self.whole:
            return self.whole.estimator(measure)
        if measure not in self._estimators:
            setting = Setting(self.panel, self.layout.span, self.spec.groups)
            self._estimators[measure] = measure.estimator(setting)
        return self._estimators[measure]

    def blocks(self, values: Array) -> Array:
        """Sum within two occasions' blocks: (2, n_clusters, a value's shape)."""
        count = len(self.layout.clusters)
        block = self.cluster + count * self.time
        sums = group_sums(block, values.reshape(len(values), -1), 2 * count)
        return sums.reshape(2, count, *values.shape[1:])

    def occasions(self, is_after: Array) -> Array:
        """Return the occasion of every row of the panel under one arrangement."""
        before, after = self.layout.span
        time = self.panel.sample.time.copy()
        time[self.rows] = np.where(is_after, after, before)
        return time

    def _weighted_basis(self) -> Array:
        sample = self.panel.sample
        q = self.model.table.rule.q
        return q[sample.rank[self.rows]] * sample.weight[self.rows, None]

    @cached_property
    def _basis_blocks(self) -> Array:
        return group_sums(self.block, self._weighted_basis(), len(self.moving))

    @cached_property
    def _basis_totals(self) -> tuple[Totals, Array]:
        """A pair's totals of the basis, and the solver's totals as observed."""
        observed = self.model.table.totals(self.panel.sample)
        return Totals(self.blocks(self._weighted_basis())), observed

    def _solver_totals(self, moves: Array) -> Array:
        """Return the totals of all occasions: (n_params, len(moves))."""
        if self.n_occasions > 2:
            sums = self.summed(self._basis_blocks, moves)
            return sums[1:].reshape(-1, len(moves))
        totals, observed = self._basis_totals
        n_terms = self.model.table.n_terms
        result = observed.repeat(len(moves), axis=1)
        for k, sums in zip(self.layout.span, totals.of(moves), strict=True):
            if k:  # The first occasion has no parameters.
                result[(k - 1) * n_terms : k * n_terms] = sums
        return result

    @cached_property
    def _refitter(self) -> Refitter:
        if self.n_occasions == 2:
            centre = self._solver_totals(self.layout.chance[None])
        else:
            usual = self._solver_totals(self.layout.pilot(_FOR_THE_CENTRE))
            centre = usual.mean(axis=1, keepdims=True)
        # A weak reference, or each pair's arrays would wait for the garbage collector.
        proxy = weakref.proxy(self)

        def pilot(count: int) -> Array:
            return proxy._solver_totals(proxy.layout.pilot(count))

        return Refitter(self.model.table, self.layout.span, centre, pilot)

    def refit(self, moves: Array) -> FitBatch:
        """Fit the model to each arrangement."""
        return self._refitter.fit(self._solver_totals(moves))

    def ratio_solver(self, level: float | None) -> RatioSolver:
        """Return the solver of the EL ratio for a quantile, or for the mean."""
        if level not in self._ratio_solvers:
            before, after = self.layout.span
            constraint, _ = pooled_constraint(
                self.panel.sample, self.model.table, (before, after), level
            )
            self._ratio_solvers[level] = RatioSolver(
                self._refitter, constraint, self._basis_totals[1]
            )
        return self._ratio_solvers[level]
