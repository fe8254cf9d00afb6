"""Two occasions within their panel and model: what a ``Comparison`` holds."""

import weakref
from functools import cached_property
from typing import Protocol

import numpy as np

from drmperm._utils.arrays import group_sums
from drmperm._utils.typing import Array
from drmperm.basis._specification import Specification
from drmperm.core._batch import FitBatch, Refitter
from drmperm.core._el_ratio import RatioSolver, pooled_constraint
from drmperm.data._occasions import Occasions
from drmperm.data._panel_data import PanelData
from drmperm.data._reading import Description
from drmperm.data._sample import Sample
from drmperm.design._clusters import ClusterDesign
from drmperm.design._pair import PairDesign
from drmperm.exceptions import InputError
from drmperm.measures._base import Measure
from drmperm.measures._estimator import Estimator, estimator_of
from drmperm.statistics._totals import Totals


class Layout(Protocol):
    """What a statistic needs to know of the permutation scheme."""

    pair: tuple[int, int]
    clusters: Array  # those on either occasion: the matched first, the fixed last
    n_matched: int
    chance: Array  # for each cluster that can move, its chance of being swapped

    def pilot(self, count: int) -> Array:
        """Return up to so many arrangements that do not depend on the seed."""


def no_model(name: str) -> InputError:
    """Build the error for a statistic that needs a model and has none."""
    return InputError(
        f"The statistic {name!r} needs a density ratio model, but the data are "
        "a Panel. Pass a DensityRatioModel; or use 'quantile', 'em' or a measure, "
        "which need none."
    )


class Pair:
    """The rows of two occasions, and the solvers that all statistics share.

    Attributes
    ----------
    rows : (n_rows,)
        Their places in the sample, and so in ascending order of response.
    cluster : (n_rows,)
        The place of each row's cluster in ``layout.clusters``.
    is_after : (n_rows,)
    """

    def __init__(
        self,
        panel: PanelData,
        spec: Specification | None,
        layout: Layout,
        cov_type: str | None,
    ) -> None:
        self.panel = panel
        self.layout = layout
        self.cov_type = cov_type
        self._spec = spec
        self._estimators: dict[int, tuple[Measure, Estimator]] = {}
        self._ratio_solvers: dict[float | None, RatioSolver] = {}
        sample = panel.sample
        before, after = layout.pair
        code = np.full(sample.n_clusters, -1)
        code[layout.clusters] = np.arange(len(layout.clusters))
        rows = np.flatnonzero((sample.time == before) | (sample.time == after))
        self.rows = rows[code[sample.cluster[rows]] >= 0]
        self.cluster = code[sample.cluster[self.rows]]
        self.is_after = sample.time[self.rows] == after

    @property
    def spec(self) -> Specification:
        if self._spec is None:
            raise no_model("that reads batch.fits")
        return self._spec

    @cached_property
    def design(self) -> PairDesign:
        """The design of these rows alone."""
        sample = self.panel.sample
        stratum = sample.stratum[self.layout.clusters]
        time = self.is_after.astype(np.intp)
        return PairDesign(
            ClusterDesign(time, self.cluster, stratum, sample.weight[self.rows])
        )

    def as_panel(self) -> PanelData:
        """Return these rows alone, with the occasions 0 and 1."""
        sample = self.panel.sample
        own = Sample.build(
            sample.y[self.rows],
            self.is_after,
            self.cluster,
            2,
            weight=sample.weight[self.rows],
            stratum=sample.stratum[sample.cluster[self.rows]],
        )
        names = {role: role for role in ("response", "time", "cluster")}
        return PanelData(own, Description(Occasions((0, 1), True, "time"), names))

    def estimator(self, measure: Measure) -> Estimator:
        """Return a measure's estimator, which is built once."""
        if id(measure) not in self._estimators:  # It is kept, so that its id is too.
            self._estimators[id(measure)] = measure, estimator_of(measure, self.panel)
        return self._estimators[id(measure)][1]

    def blocks(self, values: Array) -> Array:
        """Sum within blocks: (2, n_clusters, the shape of a value)."""
        count = len(self.layout.clusters)
        block = self.cluster + count * self.is_after
        sums = group_sums(block, values.reshape(len(values), -1), 2 * count)
        return sums.reshape(2, count, *values.shape[1:])

    def time(self, is_after: Array) -> Array:
        """Return the occasion of every row of the panel under one arrangement."""
        before, after = self.layout.pair
        time = self.panel.sample.time.copy()
        time[self.rows] = np.where(is_after, after, before)
        return time

    @cached_property
    def _basis_totals(self) -> tuple[Totals, Array]:
        """The pair's totals of the basis, and the solver's totals as observed."""
        table = self.spec.table
        sample = self.panel.sample
        q = table.rule.q[sample.rank[self.rows]] * sample.weight[self.rows, None]
        return Totals(self.blocks(q)), table.totals(sample)

    def _solver_totals(self, swapped: Array) -> Array:
        """Return the totals of all occasions: (n_params, len(swapped))."""
        totals, observed = self._basis_totals
        n_terms = self.spec.table.n_terms
        result = observed.repeat(len(swapped), axis=1)
        for k, sums in zip(self.layout.pair, totals.of(swapped), strict=True):
            if k:  # The first occasion has no parameters.
                result[(k - 1) * n_terms : k * n_terms] = sums
        return result

    @cached_property
    def _refitter(self) -> Refitter:
        centre = self._solver_totals(self.layout.chance[None])
        # A weak reference, or each pair's arrays would wait for the garbage collector.
        pair = weakref.proxy(self)

        def pilot(count: int) -> Array:
            return pair._solver_totals(pair.layout.pilot(count))

        return Refitter(self.spec.table, self.layout.pair, centre, pilot)

    def refit(self, swapped: Array) -> FitBatch:
        """Fit the model to each arrangement."""
        return self._refitter.fit(self._solver_totals(swapped))

    def ratio_solver(self, level: float | None) -> RatioSolver:
        """Return the solver of the EL ratio for a quantile, or for the mean."""
        if level not in self._ratio_solvers:
            constraint, _ = pooled_constraint(
                self.panel.sample, self.spec.table, self.layout.pair, level
            )
            self._ratio_solvers[level] = RatioSolver(
                self._refitter, constraint, self._basis_totals[1]
            )
        return self._ratio_solvers[level]
