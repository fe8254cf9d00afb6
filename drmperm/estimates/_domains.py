"""The rows of each group on each occasion, and the measures of them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import slices
from drmperm._utils.typing import Array
from drmperm.data._groups import Groups
from drmperm.data._labels import show
from drmperm.data._panel_data import PanelData
from drmperm.data._sample import cumulative_share
from drmperm.design._clusters import ClusterDesign, skewness_of
from drmperm.design._notes import (
    dominance_notes,
    lonely_notes,
    replicate_notes,
    unrelated_notes,
)
from drmperm.design._replicates import ReplicateDesign, main_design
from drmperm.estimates._curves import Distribution
from drmperm.estimates._details import Counts
from drmperm.estimates._grid import Grid
from drmperm.estimates._sources import Found, Source, build_grid
from drmperm.exceptions import (
    DataWarning,
    DesignWarning,
    InputError,
    SmallSampleWarning,
)
from drmperm.measures._base import Measure, no_value
from drmperm.measures._estimator import Estimator, estimator_of
from drmperm.measures._quantiles import PovertyRate
from drmperm.measures._shared_line import SharedLine, has_shared_line
from drmperm.reporting._format import percentile, some

# Their covariance takes 200 MB, and a few copies are needed.
MAX_ESTIMATES = 5000
# A quantile's density cannot be judged with fewer rows than this beyond it.
_FEW_BEYOND = 5
# The weights of so many rows and replicates are used at once.
_REPLICATE_CELLS = 1 << 21
_MOST_CELLS = 12


def from_rows(
    panel: PanelData, measures: Mapping[str, Measure], groups: Groups | None
) -> Grid:
    """Take each measure of each domain's own rows."""
    count = len(measures) * len(panel.occasions) * (len(groups.labels) if groups else 1)
    if count > MAX_ESTIMATES:
        raise InputError(
            f"Measures, groups and occasions make {count:,} estimates, above the limit "
            f"of {MAX_ESTIMATES:,}. Ask for fewer at once; if by= is continuous, bin "
            "it with pandas.cut."
        )
    return build_grid(Domains(panel, groups), measures)


class Domains(Source):
    """The rows of each group on each occasion, in ascending order of response."""

    model = ("Model", "none")

    def __init__(self, panel: PanelData, groups: Groups | None) -> None:
        sample = panel.sample
        self.panel = panel
        self.groups = groups
        group = np.zeros(sample.nobs, np.intp) if groups is None else groups.codes
        self.places = panel.occasions.names
        if groups is not None:
            labels = [f"{groups.name} {show(label)}" for label in groups.labels]
            self.places = [
                f"{time}, {label}" for label in labels for time in self.places
            ]
        # A stable sort of so short a type is a radix sort.
        domain = (group * sample.n_occasions + sample.time).astype(np.int16)
        rows = np.flatnonzero(group >= 0)
        rows = rows[np.argsort(domain[rows], kind="stable")]
        self.counts = Counts.of(panel, rows, domain[rows], len(self.places))
        self._missing = self._thin_cells()
        self._rows = rows = rows[~np.isin(domain[rows], list(self._missing))]
        self._domain = domain[rows].astype(np.intp)
        edges = np.searchsorted(self._domain, np.arange(len(self.places) + 1))
        self._runs = {
            j: slice(*edge)
            for j, edge in enumerate(pairwise(edges))
            if edge[0] < edge[1]
        }
        self._y = sample.y[rows]
        self._weight = panel.row_weights[rows]
        self._mass = self._weight / self._totals(self._weight)[self._domain]
        self._design = main_design(panel)
        self.degrees = self._design.degrees(self._sums(self._mass))
        self.df = self._design.df
        self._warnings: list[Warning] = []

    @cached_property
    def whole(self) -> "Domains":
        return Domains(self.panel, None)

    def _thin_cells(self) -> dict[int, str]:
        """Say of each domain whose error cannot be estimated what it has."""
        counts = self.counts.clusters()
        unit = "cluster" if self.panel.clustered else "row"
        if counts.max() < 2:
            cure = "Use fewer groups" if self.groups else "Check time= and cluster="
            raise InputError(
                f"In {self.places[int(counts.argmax())]} there is only one {unit}, and "
                f"nowhere are there more, so no error can be estimated. {cure}."
            )
        thin = np.flatnonzero(counts < 2).tolist()
        return {j: f"only one {unit}" if counts[j] else "no rows" for j in thin}

    def _totals(self, values: Array) -> Array:
        return np.bincount(self._domain, values, len(self.places))

    def _sums(self, parts: Array) -> sparse.csr_array:
        """Add up the rows' parts: (n_blocks, n_domains)."""
        return self._design.sums(parts, self._domain, len(self.places), self._rows)

    def _evaluate(self, measure: Measure, estimator: Estimator) -> tuple[Array, Array]:
        """Return the value in each domain, and each row's part of its error."""
        values = np.full(len(self.places), np.nan)
        parts = np.zeros(len(self._y))
        for j, run in self._runs.items():
            value, own = estimator.evaluate(self._rows[run], self._weight[run, None])
            if not np.isnan(value[0]):
                values[j], parts[run] = value[0], own[:, 0]
        lacking = [self.places[j] for j in self._runs if np.isnan(values[j])]
        if lacking:
            error = no_value(measure, f"in {some(lacking)}")
            if len(lacking) == len(self._runs):
                raise error
            self._warnings.append(
                DataWarning(f"{error} Such cells are shown as missing.")
            )
        self._warnings += estimator.warnings
        return values, parts

    def _estimator(self, measure: Measure) -> Estimator:
        if self.groups and has_shared_line(measure):
            assert isinstance(measure, PovertyRate)
            return SharedLine(measure, self.panel)
        return estimator_of(measure, self.panel)

    def estimate(self, measures: Sequence[Measure]) -> Found:
        estimators = list(map(self._estimator, measures))
        values, simple, of_rows = np.empty((3, len(measures), len(self.places)))
        sums = []
        for i, measure in enumerate(measures):
            values[i], parts = self._evaluate(measure, estimators[i])
            sums.append(self._sums(parts))
            simple[i], of_rows[i] = self._row_moments(parts)
        design = self._design
        skewness = None
        if isinstance(design, ClusterDesign):
            skewness = np.array(list(map(design.skewness, sums)))

        shared = list(map(self._shared, estimators, values))
        every = _side_by_side([*sums, *(own for own, _ in shared)])
        if isinstance(design, ReplicateDesign):
            deviations = design.deviations(every)
            again = (self._replicated(design, estimators) - values).reshape(
                design.n_units, -1
            )
            np.copyto(deviations[:, : values.size], again, where=np.isfinite(again))
            units = design.scaled(deviations)
            covariance = units.T @ units
        else:
            covariance = design.covariance(every)
        if len(covariance) > values.size:
            slopes = sparse.block_diag([own for _, own in shared])
            jacobian = _side_by_side([sparse.identity(values.size), slopes])
            covariance = jacobian @ (jacobian @ covariance).T
        bases = {
            i: self._sizes(self._mass * estimator.base[self._rows])
            for i, estimator in enumerate(estimators)
            if estimator.base is not None
        }
        return Found(values, covariance, simple, of_rows, skewness, bases)

    def _row_moments(self, parts: Array) -> tuple[Array, Array]:
        """Return each domain's variance and skewness, if its rows were independent."""
        parts = parts - self._mass * self._totals(parts)[self._domain]
        scale = np.abs(parts).max() or 1.0
        parts /= scale
        squares = parts**2
        simple = self._totals(squares / self._mass) / (self.counts.rows - 1).clip(1)
        cubes = self._totals(squares * parts)
        return scale**2 * simple, skewness_of(self._totals(squares), cubes)

    def _shared(self, estimator: Estimator, values: Array) -> tuple[Any, Any]:
        """Return the sums of the shared estimates, and each domain's slopes in them."""
        sample = self.panel.sample
        sums = [sparse.csr_array((len(self._design), 0))]
        for parts in () if estimator.shared is None else estimator.shared:
            sums.append(self._design.sums(parts, sample.time, sample.n_occasions))
        slopes = np.zeros((len(values), (len(sums) - 1) * sample.n_occasions))
        for j, run in self._runs.items():
            if slopes.size and not np.isnan(values[j]):
                slopes[j] = estimator.slopes(self._rows[run], self._weight[run]).ravel()
        return _side_by_side(sums), sparse.coo_array(slopes)

    def _replicated(
        self, design: ReplicateDesign, estimators: list[Estimator]
    ) -> Array:
        """Estimate anew under each replicate: (n_replicates, n_measures, n_domains)."""
        found = np.full((design.n_units, len(estimators), len(self.places)), np.nan)
        for j, run in self._runs.items():
            rows = self._rows[run]
            for part in slices(design.n_units, len(rows), _REPLICATE_CELLS):
                weights = design.weights_of(rows, part)
                # A replicate can leave a small domain no weight.
                with np.errstate(divide="ignore", invalid="ignore"):
                    for i, estimator in enumerate(estimators):
                        found[part, i, j] = estimator.replicated(rows, weights)
        return found

    def sizes(self) -> Array:
        return self._sizes(self._mass)

    def _sizes(self, mass: Array) -> Array:
        squares = self._totals(mass**2).clip(1e-300)
        return (self._totals(mass) ** 2 / squares).clip(1)

    def distributions(self) -> list[Distribution]:
        found = [Distribution(np.zeros(1), np.ones(1), 1.0)] * len(self.places)
        sizes = self.sizes()
        for j, run in self._runs.items():
            cdf = cumulative_share(self._mass[run])
            found[j] = Distribution(self._y[run], cdf, sizes[j])
        return found

    def _share_sums(self, x: Array, part: Array) -> sparse.csr_array:
        cut = x[self._domain]
        counted = self._mass * ((self._y < cut) + part[self._domain] * (self._y == cut))
        return self._sums(counted - self._mass * self._totals(counted)[self._domain])

    def covariance_of_shares(self, x: Array, part: Array, shared: bool) -> Array:
        sources = [self.whole if shared else self, self][: len(x)]
        sums = list(map(Domains._share_sums, sources, x, part))
        covariance = self._design.covariance(_side_by_side(sums))
        # A whole occasion's error serves each of its groups.
        count = sums[0].shape[1]
        places = np.r_[np.arange(len(self.places)) % count, count : len(covariance)]
        return covariance[np.ix_(places, places)]

    def cautions(self, levels: list[float]) -> tuple[list[Warning], list[str]]:
        design = self._design
        doubts = lonely_notes(design, self.panel) + unrelated_notes(design, self.panel)
        warnings: list[Warning] = [
            *map(DataWarning, self.groups.notes if self.groups else []),
            *self._warnings,
            *map(DesignWarning, doubts),
            *map(SmallSampleWarning, self._missing_notes() + self._tail_notes(levels)),
        ]
        notes = replicate_notes(design, self.panel) + dominance_notes(
            design, self.panel
        )
        return warnings, notes

    def _missing_notes(self) -> list[str]:
        cells = [f"{self.places[j]} ({what})" for j, what in self._missing.items()]
        if not cells:
            return []
        return [
            "Some cells are too thin for a standard error, and are shown as missing, "
            f"as is every contrast that uses one: {some(cells, most=_MOST_CELLS)}."
        ]

    def _tail_notes(self, levels: list[float]) -> list[str]:
        """Say if a quantile has too few rows beyond it for a standard error."""
        fewest = min(self._runs, key=self.counts.rows.__getitem__)
        size = self.counts.rows[fewest]
        level = min(levels, key=lambda level: min(level, 1 - level), default=None)
        if level is None or min(level, 1 - level) * size >= _FEW_BEYOND:
            return []
        return [
            f"In {self.places[fewest]}, fewer than {_FEW_BEYOND} of "
            f"{size:,} rows lie beyond the {percentile(level)}, so its standard "
            "error is unreliable and its interval can be unbounded. Use a percentile "
            "nearer the middle, or the fitted model."
        ]


def _side_by_side(matrices: Sequence[Any]) -> sparse.csr_array:
    return sparse.csr_array(sparse.hstack(matrices, "csr"))
