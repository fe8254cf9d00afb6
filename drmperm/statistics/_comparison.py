"""What a statistic sees: the rows of two occasions, and batches of arrangements."""

import weakref
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from drmperm._utils.arrays import group_sums, slices
from drmperm._utils.checks import check_level, check_levels
from drmperm._utils.typing import Array, Label
from drmperm.core._batch import FitBatch, Refitter
from drmperm.core._el_ratio import (
    RatioSolver,
    pooled_constraint,
    root_tolerance,
    target_of,
)
from drmperm.data._labels import show
from drmperm.design._clusters import build_design
from drmperm.design._degrees import sides_of
from drmperm.design._permuted import MovingBlocks, PermutedBlocks
from drmperm.design._scheme import Scheme
from drmperm.estimates._contrast import AnyContrast, GroupCodes
from drmperm.exceptions import InputError
from drmperm.measures._definition import Definition, Setting
from drmperm.measures._estimator import Estimator, GroupRows
from drmperm.model._model import DensityRatioModel
from drmperm.statistics._spec import TestSpec

# --------------------------------------------------------------------------------------
# Sums over each occasion under any arrangement, from the sums of the blocks.


# The swap indicators are turned into floats half a megabyte at a time.
_INDICATOR_CELLS = 1 << 16
# With more clusters at once, that would be too few arrangements for a quick product.
_MOST_CLUSTERS = 1 << 12


def weighted_sums(moves: Array, gain: Array) -> Array:
    """Return sum_c moves[i, c] gain[c] for each arrangement i, on the last axis.

    ``moves`` : (n, n_movable) marks the swapped clusters. ``gain`` has a number, or a
    row of numbers, for each cluster; the clusters that cannot move come last.
    """
    gain = gain[: moves.shape[1]]
    sums = np.zeros((*gain.shape[1:], len(moves)))
    for part in slices(len(moves), min(len(gain), _MOST_CLUSTERS), _INDICATOR_CELLS):
        runs = slices(len(gain), 1, _MOST_CLUSTERS)
        sums[..., part] += sum(
            (moves[part, run].astype(float) @ gain[run]).T for run in runs
        )
    return sums


def midranks(y: Array, weights: Array) -> Array:
    """Return mid-ranks of ascending y: the weight below, plus half the tied weight."""
    tie = np.r_[0, np.cumsum(y[1:] != y[:-1])]
    mass = np.bincount(tie, weights)
    return (np.cumsum(mass) - mass / 2)[tie]


class Totals:
    """Each occasion's total under any swaps: as observed, plus what the swaps move.

    ``blocks`` : (2, n_clusters, ...) are the blocks' sums, the earlier occasion first.
    """

    def __init__(self, blocks: Array) -> None:
        self.observed = blocks.sum(axis=1)[..., None]
        self.gain = blocks[0] - blocks[1]  # of the later occasion, by a swap

    def of(self, moves: Array) -> tuple[Array, Array]:
        """Return the sums before and after for rows of swap indicators."""
        moved = weighted_sums(moves, self.gain)
        return self.observed[0] - moved, self.observed[1] + moved


# --------------------------------------------------------------------------------------
# The rows that a statistic is prepared on, and the batches that it is evaluated on.


# The average totals of more than two occasions come from so many arrangements.
_FOR_THE_CENTRE = 256
# Times that mirror one another to this share are symmetric but for rounding.
_SYMMETRIC = 1e-9


def no_model(name: str) -> InputError:
    """Build the error for a statistic that needs a model and has none."""
    return InputError(
        f"The statistic {name!r} needs a density ratio model, but the data are "
        "a Panel. Pass a DensityRatioModel; or use 'quantile', 'em' or a measure, "
        "which need none. For a function of the frame, use Statistic.from_frame."
    )


class Comparison:
    """The rows of the two occasions being compared, in ascending order of response.

    drmperm builds one for each pair and hands it to ``Statistic.prepare``. With
    ``by=``, there is one for each group, with that group's rows and clusters.

    Attributes
    ----------
    before, after : label
        The two occasions.
    levels : ndarray
        The test's ``q``.
    y : ndarray
        The responses.
    weights : ndarray
        Their survey weights, scaled to average 1.
    cluster : ndarray
        A code for the cluster of each row, counting from 0.
    is_after : ndarray
        Whether each row was observed on the later occasion.
    n_matched : int
        The clusters seen on both occasions. They have the lowest codes.
    swap_chance : ndarray
        For each cluster that can move, its chance of being swapped. Those that
        cannot have the highest codes.

    See Also
    --------
    Statistic : The protocol that receives it.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> panel = dp.Panel.from_frame(data, "mor", "year", "mill")
    >>> class Sum(dp.Statistic):
    ...     def prepare(self, comparison):
    ...         totals = comparison.totals(comparison.y)
    ...         return lambda batch: totals(batch)[1] - totals(batch)[0]
    >>> dp.RotatingPermutationTest(panel, Sum()).run(9).statistics.round().item()
    -1028.0
    """

    def __init__(
        self,
        spec: TestSpec,
        contrast: AnyContrast,
        scheme: Scheme,
        whole: "Comparison | None" = None,
        least_clusters: int = 1,
    ) -> None:
        self._spec = spec
        self._panel = panel = spec.panel
        self._contrast = contrast
        self._scheme = scheme
        self._whole = whole  # the rows of all groups, if these are of only some
        # An arrangement that leaves a cell fewer clusters than this has no value.
        self._least_clusters = least_clusters
        self._memo: dict[Any, Any] = {}  # what statistics have prepared, and share
        self._estimators: dict[Definition, Estimator] = {}
        self._ratio_solvers: dict[float | None, RatioSolver] = {}
        sample = panel._sample
        self._n_occasions = len(scheme.span)
        cluster, time = np.full(sample.n_clusters, -1), np.full(sample.n_occasions, -1)
        cluster[scheme.clusters] = np.arange(len(scheme.clusters))
        if scheme.bundle is not None:
            cluster = cluster[scheme.bundle]
        time[list(scheme.span)] = np.arange(self._n_occasions)
        # _rows are places in the sample, and so in ascending order of response.
        # _group_places are the places among them of each group of the contrast.
        if whole is None:
            rows = np.flatnonzero((time >= 0)[sample.time])
            rows = rows[cluster[sample.cluster[rows]] >= 0]
            self._rows = rows[panel._has_response[rows]]
            self._group_places = [np.arange(len(self._rows))]
        else:
            self._rows = whole._rows[np.isin(whole._group, contrast.groups)]
            self._group_places = [
                np.flatnonzero(self._group == code) for code in contrast.groups
            ]
        # Each row's places in scheme.clusters and in scheme.span.
        self._cluster = cluster[sample.cluster[self._rows]]
        self._time = time[sample.time[self._rows]]
        self._design_rows = self._time, self._cluster, self._rows
        if whole is None and panel._responded is not None:
            # A row without a response still belongs to the design.
            self._design_rows = (
                time[sample.time[rows]],
                cluster[sample.cluster[rows]],
                rows,
            )

    @property
    def before(self) -> Label:
        return self._panel._occasions.labels[self._scheme.span[0]]

    @property
    def after(self) -> Label:
        return self._panel._occasions.labels[self._scheme.span[-1]]

    @property
    def levels(self) -> Array:
        return _read_only(self._spec.levels)

    @cached_property
    def y(self) -> Array:
        sample = self._panel._sample
        return _read_only(sample.values[sample.rank[self._rows]])

    @cached_property
    def weights(self) -> Array:
        weights = self._panel._sample.weight[self._rows]
        return _read_only(weights / weights.mean())

    @property
    def cluster(self) -> Array:
        return _read_only(self._cluster)

    @cached_property
    def is_after(self) -> Array:
        return _read_only(self._time > 0)

    @property
    def n_matched(self) -> int:
        return self._scheme.n_matched

    @property
    def swap_chance(self) -> Array:
        return _read_only(self._scheme.chance)

    def blocks(self, values: Array) -> Array:
        """Sum values over the rows of each cluster on each occasion, as observed.

        Parameters
        ----------
        values : ndarray
            A number, or a row of numbers, for each row of ``y``. They are not
            weighted for you.

        Returns
        -------
        ndarray
            Of shape (2, clusters) or (2, clusters, numbers): before, then after.
        """
        values = np.asarray(values, dtype=float)
        if values.ndim not in (1, 2) or len(values) != len(self.y):
            raise InputError(
                f"A sum needs a number, or a row of numbers, for each of the "
                f"{len(self.y)} rows, not an array of shape {values.shape}."
            )
        return self._blocks(values)

    def totals(self, values: Array) -> Callable[["Batch"], tuple[Array, Array]]:
        """Prepare to sum values over each occasion, for any arrangement.

        Parameters
        ----------
        values : ndarray
            A number, or a row of numbers, for each row of ``y``. They are not
            weighted for you.

        Returns
        -------
        callable
            Maps a ``Batch`` to the sums before and the sums after. Each has the
            arrangements on its last axis. The cost does not grow with the rows.
        """
        totals = Totals(self.blocks(values))
        return lambda batch: totals.of(batch.swapped)

    def _of_groups(
        self, groups: GroupCodes, all_clusters: bool, least_clusters: int
    ) -> "Comparison":
        """Return the comparison of one or two groups' rows.

        Clusters without such rows are dropped, unless ``all_clusters``. An arrangement
        has a value only if it leaves ``least_clusters`` in every cell.
        """
        places = np.arange(len(self._scheme.clusters))
        if not all_clusters:
            places = np.unique(self._cluster[np.isin(self._group, groups)])
        contrast = replace(self._contrast, groups=groups)
        return Comparison(
            self._spec, contrast, self._scheme.restricted(places), self, least_clusters
        )

    @cached_property
    def _group(self) -> Array:
        """The code of each row's group."""
        assert self._spec.groups is not None
        return self._spec.groups.codes[self._rows]

    @cached_property
    def _factors(self) -> Array:
        """The coefficient a_k of each occasion in the change or the slope."""
        return self._contrast.over_time

    @property
    def _has_all_rows(self) -> bool:
        """Whether no row of its clusters is left out, for its group or its response."""
        return not self._contrast.groups and self._panel._responded is None

    @property
    def _is_uneven(self) -> bool:
        """Whether the turnover is unequal, or the occasions are not symmetric in time.

        The null distribution of a measure's z may then not be centred on 0.
        """
        factors = self._factors
        is_lopsided = np.abs(factors + factors[::-1]).max() > _SYMMETRIC * factors[-1]
        return bool(is_lopsided) or not self._scheme.is_balanced

    @property
    def _is_plain_pair(self) -> bool:
        """Whether this is one change, neither standardised nor between two groups."""
        is_one_change = self._n_occasions == 2 and len(self._group_places) == 1
        return is_one_change and not self._spec.composition

    @property
    def _weights(self) -> Array:
        """The rows' weights, on the user's scale."""
        return self._panel._row_weights[self._rows]

    @cached_property
    def _cells(self) -> dict[str, Array]:
        """The places in ``y`` of each cell's rows, by name: by group, then occasion."""
        names = [self._panel._occasions.names[k] for k in self._scheme.span]
        groups = self._spec.groups
        labels = [
            f", {groups.name} {show(groups.labels[g])}"
            for g in self._contrast.groups
            if groups
        ]
        return {
            name + label: group[self._time[group] == k]
            for group, label in zip(self._group_places, labels or [""], strict=True)
            for k, name in enumerate(names)
        }

    @property
    def _model(self) -> DensityRatioModel:
        if self._spec.model is None:
            raise no_model("that reads batch.fits")
        return self._spec.model

    @cached_property
    def _moving(self) -> MovingBlocks:
        """The blocks of the compared clusters, within the design of all groups."""
        if self._whole:
            return MovingBlocks(self._whole._moving.design, self._scheme.places)
        sample = self._panel._sample
        stratum = sample.stratum[self._scheme.clusters]
        time, cluster, rows = self._design_rows
        # Unless only the matched clusters count, those of other occasions do too.
        counted = sample.stratum if self._scheme.places is None else stratum
        sizes = np.bincount(counted)[stratum]
        weight = sample.weight[rows]
        return MovingBlocks(
            build_design(sample.turnover, time, cluster, stratum, weight, sizes)
        )

    @cached_property
    def _block(self) -> Array:
        """The place of each row's block in ``_moving``."""
        return self._moving.find(self._cluster, self._time)

    @cached_property
    def _group_weights(self) -> Array:
        """Each group's weight in each block: (n_groups, n_blocks)."""
        weights = self._panel._sample.weight[self._rows]
        count = len(self._moving)
        return np.array(
            [np.bincount(self._block[s], weights[s], count) for s in self._group_places]
        )

    def _df(self, measure: Definition) -> float:
        """Return Satterthwaite's degrees of freedom of a measure's contrast.

        Where rows count unequally in the estimate, as in a coefficient, each group's
        positive and negative loadings are treated as two groups.
        """
        estimator, count = self._estimator(measure), len(self._moving)
        weights = self._panel._sample.weight[self._rows]
        by_sign = np.zeros((len(self._group_places), 2, count))
        for place, cell in enumerate(self._cells.values()):
            loadings = estimator.loadings(self._rows[cell], weights[cell])
            if loadings is None:
                return self._moving.df(self._group_weights, self._factors)
            of_group = by_sign[place // self._n_occasions]
            for sums, part in zip(of_group, sides_of(loadings), strict=False):
                sums += np.bincount(self._block[cell], weights[cell] * part, count)
        return self._moving.df(by_sign.reshape(-1, count), self._factors)

    @property
    def _unmoved(self) -> Array:
        """The moves of the observed arrangement, all False: (1, n_movable)."""
        return np.zeros((1, len(self._scheme.chance)), bool)

    @cached_property
    def _placing(self) -> Callable[[Array], Array]:
        return self._scheme.placing(self._moving.cluster, self._moving.time)

    def _placed(self, moves: Array) -> PermutedBlocks:
        """Return the occasion on which each block stands in each row of ``moves``."""
        return PermutedBlocks(self._moving, self._placing(moves))

    def _summed(self, table: Array, moves: Array) -> Array:
        """Sum ``table`` : (n_blocks, p) by occasion: (n_occasions, p, len(moves))."""
        runs = slices(len(moves), len(table))
        return np.dstack([self._placed(moves[run]).sums(table) for run in runs])

    @cached_property
    def _is_never_thin(self) -> bool:
        """Whether no arrangement can leave a cell too few clusters.

        That is sure if each group has ``_least_clusters`` with rows on every occasion.
        """
        counts = self._moving.in_cluster @ (self._group_weights > 0).T
        always = np.count_nonzero(counts == self._n_occasions, axis=0)
        return bool(always.min() >= self._least_clusters)

    def _has_rows(self, moves: Array) -> Array:
        """Return whether each arrangement leaves ``_least_clusters`` in every cell."""
        if self._has_all_rows or self._is_never_thin:
            return np.ones(len(moves), bool)
        counts = self._summed(1.0 * (self._group_weights > 0).T, moves)
        return counts.min(axis=(0, 1)) >= self._least_clusters

    @cached_property
    def _group_rows(self) -> list[GroupRows]:
        """The rows of each group, as an estimator takes them."""
        whole = self._whole._group_rows[0] if self._whole else None
        weights, sizes = self._weights, (len(self._moving), self._n_occasions)
        return [
            GroupRows(
                self._rows[group], weights[group], self._block[group], *sizes, whole
            )
            for group in self._group_places
        ]

    def _estimator(self, measure: Definition) -> Estimator:
        """Return a measure's estimator, which all groups share."""
        if self._whole:
            return self._whole._estimator(measure)
        if measure not in self._estimators:
            setting = Setting(self._panel, self._scheme.span, self._spec.groups)
            self._estimators[measure] = measure.estimator(setting)
        return self._estimators[measure]

    def _blocks(self, values: Array) -> Array:
        """Sum the rows' values by block, for a pair: (2, n_clusters, ...)."""
        count = len(self._scheme.clusters)
        block = self._cluster + count * self._time
        sums = group_sums(block, values.reshape(len(values), -1), 2 * count)
        return sums.reshape(2, count, *values.shape[1:])

    def _occasions(self, is_after: Array) -> Array:
        """Return the occasion of every row of the panel under one arrangement."""
        before, after = self._scheme.span
        time = self._panel._sample.time.copy()
        time[self._rows] = np.where(is_after, after, before)
        return time

    def _weighted_basis(self) -> Array:
        """Return each row's weight times its basis q(y): (n_rows, n_terms)."""
        sample = self._panel._sample
        q = self._model._table.rule.q
        return q[sample.rank[self._rows]] * sample.weight[self._rows, None]

    @cached_property
    def _basis_blocks(self) -> Array:
        return group_sums(self._block, self._weighted_basis(), len(self._moving))

    @cached_property
    def _basis_totals(self) -> tuple[Totals, Array]:
        """The ``Totals`` of the pair's basis, and the observed ``_solver_totals``."""
        observed = self._model._table.totals(self._panel._sample)
        return Totals(self._blocks(self._weighted_basis())), observed

    def _solver_totals(self, moves: Array) -> Array:
        """Return the model's sufficient statistics: (n_params, len(moves)).

        They are the basis totals T_k of the panel's occasions but the first, stacked.
        """
        if self._n_occasions > 2:
            sums = self._summed(self._basis_blocks, moves)
            return sums[1:].reshape(-1, len(moves))
        totals, observed = self._basis_totals
        n_terms = self._model._table.n_terms
        result = observed.repeat(len(moves), axis=1)
        for k, sums in zip(self._scheme.span, totals.of(moves), strict=True):
            if k:  # The first occasion has no parameters.
                result[(k - 1) * n_terms : k * n_terms] = sums
        return result

    @cached_property
    def _refitter(self) -> Refitter:
        """The solver of the permuted fits, set up at the permutations' mean totals."""
        if self._n_occasions == 2:
            centre = self._solver_totals(self._scheme.chance[None])
        else:
            pilot_totals = self._solver_totals(self._scheme.pilot(_FOR_THE_CENTRE))
            centre = pilot_totals.mean(axis=1, keepdims=True)
        # A weak reference, or each pair's arrays would wait for the garbage collector.
        proxy = weakref.proxy(self)

        def pilot(count: int) -> Array:
            return proxy._solver_totals(proxy._scheme.pilot(count))

        return Refitter(self._model._table, self._scheme.span, centre, pilot)

    def _refit(self, moves: Array) -> FitBatch:
        """Fit the model to each arrangement."""
        return self._refitter.fit(self._solver_totals(moves))

    def _ratio_solver(self, level: float | None) -> RatioSolver:
        """Return the solver of the EL ratio for a quantile, or for the mean."""
        if level not in self._ratio_solvers:
            before, after = self._scheme.span
            constraint, _ = pooled_constraint(
                self._panel._sample, self._model._table, (before, after), level
            )
            self._ratio_solvers[level] = RatioSolver(
                self._refitter, constraint, self._basis_totals[1]
            )
        return self._ratio_solvers[level]


class Batch:
    """Some arrangements of the blocks between the two occasions.

    ``len(batch)`` is their number. Iterating gives, for each in turn, whether each
    row of the ``Comparison`` now belongs to the later occasion.

    Attributes
    ----------
    swapped : ndarray
        Whether each cluster that can move (column) is swapped in each arrangement.

    See Also
    --------
    Comparison : The rows that are arranged.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> panel = dp.Panel.from_frame(data, "mor", "year", "mill")
    >>> class Highest(dp.Statistic):
    ...     def prepare(self, comparison):
    ...         y = comparison.y
    ...         return lambda batch: [y[a].max() - y[~a].max() for a in batch]
    >>> dp.RotatingPermutationTest(panel, Highest()).run(99, rng=1).pvalues.item()
    1.0
    """

    def __init__(self, comparison: Comparison, swapped: Array) -> None:
        self.swapped = _read_only(swapped)
        self._data = comparison
        self._fits: Refits | None = None

    def __len__(self) -> int:
        return len(self.swapped)

    def __iter__(self) -> Iterator[Array]:
        data = self._data
        moved = np.zeros(len(data._scheme.clusters), bool)
        for swapped in self.swapped:
            moved[: len(swapped)] = swapped
            yield (data._time > 0) ^ moved[data._cluster]

    @property
    def fits(self) -> "Refits":
        """The model, refitted to each arrangement, once for all statistics.

        It has ``quantiles(q)``, ``cdfs(x)``, ``means()``, ``signed_roots(q)``,
        ``target(q)`` and ``root_tolerance(roots)``.
        """
        # Python 3.11's cached_property would make threads wait for one another.
        if self._fits is None:
            self._fits = Refits(self._data, self._data._refit(self.swapped))
        return self._fits


class Refits:
    """The fits of a batch. Arrangements are on the last axis; NaN marks no fit."""

    def __init__(self, comparison: Comparison, fits: FitBatch) -> None:
        self._data = comparison
        self._batch = fits

    def quantiles(self, q: Any) -> Array:
        """Return the fitted quantiles: (before, after) x levels x arrangements."""
        return self._batch.quantiles(check_levels(q))

    def means(self) -> Array:
        """Return the fitted means: (before, after) x arrangements."""
        return self._batch.means()

    def signed_roots(self, q: float | None = None) -> Array:
        """Return the signed root of the EL ratio for a quantile, or for the mean."""
        level = None if q is None else check_level(q, "q")
        return self._data._ratio_solver(level).signed_roots(self._batch)

    def target(self, q: float | None = None) -> float | None:
        """Return the share or mean that the EL ratio demands, if not the paper's."""
        solver = self._data._ratio_solver(None if q is None else check_level(q, "q"))
        return target_of(solver.table, solver.constraint) if solver.replaced else None

    def cdfs(self, x: float) -> Array:
        """Return the fitted shares at or below x: (before, after) x arrangements."""
        return self._batch.expectations(self._data._model._table.values <= x)

    def root_tolerance(self, roots: Array) -> Array:
        """Return how near to each signed root another must be to count as a tie."""
        return root_tolerance(self._data._model._table, roots)


def observed_batch(comparison: Comparison) -> Batch:
    """Return the batch whose one arrangement is the data as they are."""
    return Batch(comparison, comparison._unmoved)


def _read_only(array: Array) -> Array:
    """Return a view through which one statistic cannot spoil the next."""
    view = array.view()
    view.flags.writeable = False
    return view
