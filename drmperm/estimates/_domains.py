"""The rows of each group on each occasion, and the measures of them."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from drmperm._utils.typing import Array
from drmperm.data._groups import Groups
from drmperm.data._labels import show
from drmperm.data._panel_data import PanelData
from drmperm.data._sample import cumulative_share
from drmperm.design._clusters import design_of, skewness_of
from drmperm.design._notes import dominance_notes, lonely_notes
from drmperm.estimates._curves import Distribution
from drmperm.estimates._grid import Grid
from drmperm.estimates._sources import Found, Source, build_grid
from drmperm.exceptions import (
    DataWarning,
    DesignWarning,
    InputError,
    SmallSampleWarning,
)
from drmperm.measures._base import Measure, no_value
from drmperm.measures._estimator import estimator_of
from drmperm.reporting._format import percentile

# Their covariance takes 200 MB, and a few copies are needed.
MAX_ESTIMATES = 5000
# A quantile's density cannot be judged with fewer rows than this beyond it.
_FEW_BEYOND = 5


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
        self._rows = rows = rows[np.argsort(domain[rows], kind="stable")]
        self._domain = domain[rows].astype(np.intp)
        edges = np.searchsorted(self._domain, np.arange(len(self.places) + 1))
        self._runs = [slice(*edge) for edge in pairwise(edges)]
        self._y = sample.y[rows]
        self._weight = panel.row_weights[rows]
        self._mass = self._weight / self._totals(self._weight)[self._domain]
        self._design = design_of(sample)
        masses = self._sums(self._mass)
        self._check_sizes(np.bincount(masses.indices, minlength=len(self.places)))
        self.degrees = self._design.degrees(masses)
        self.df = self._design.df

    def _totals(self, values: Array) -> Array:
        return np.bincount(self._domain, values, len(self.places))

    def _sums(self, parts: Array) -> sparse.csr_array:
        """Add up the rows' parts: (n_blocks, n_domains)."""
        return self._design.sums(parts, self._domain, len(self.places), self._rows)

    def _covariance(self, sums: Sequence[sparse.csr_array]) -> Array:
        return self._design.covariance(sparse.csr_array(sparse.hstack(sums)))

    def _check_sizes(self, counts: Array) -> None:
        """Refuse a domain whose error cannot be estimated."""
        if (few := counts < 2).any():
            first = int(few.argmax())
            unit = "cluster" if self.panel.clustered else "row"
            what = (
                f"only one {unit}, so no error can be"
                if counts[first]
                else "no rows, so nothing can be"
            )
            others = f" (and so for {few.sum() - 1:,} more)" * int(few.sum() > 1)
            cure = "Merge that group with another, set its label to NaN, or leave"
            raise InputError(
                f"In {self.places[first]} there {'is' if counts[first] else 'are'} "
                f"{what} estimated{others}. {cure if self.groups else 'Leave'} out "
                "that occasion."
            )

    def _evaluate(self, measure: Measure) -> tuple[Array, Array]:
        """Return the value in each domain, and each row's part of its error."""
        values = np.empty(len(self._runs))
        parts = np.empty(len(self._y))
        estimator = estimator_of(measure, self.panel)
        for j, run in enumerate(self._runs):
            value, own = estimator.evaluate(self._rows[run], self._weight[run, None])
            if np.isnan(value[0]):
                raise no_value(measure, f"in {self.places[j]}")
            values[j] = value[0]
            parts[run] = own[:, 0]
        return values, parts

    def estimate(self, measures: Sequence[Measure]) -> Found:
        values = []
        sums = []
        of_rows = []
        for measure in measures:
            value, parts = self._evaluate(measure)
            values.append(value)
            sums.append(self._sums(parts))
            parts /= np.abs(parts).max() or 1.0
            squares = parts**2
            of_rows.append(
                skewness_of(self._totals(squares), self._totals(squares * parts))
            )
        skewness = np.array(list(map(self._design.skewness, sums)))
        return Found(
            np.array(values), self._covariance(sums), np.array(of_rows), skewness
        )

    def sizes(self) -> Array:
        return 1 / self._totals(self._mass**2)

    def distributions(self) -> list[Distribution]:
        return [
            Distribution(self._y[run], cumulative_share(self._mass[run]), size)
            for run, size in zip(self._runs, self.sizes(), strict=True)
        ]

    def covariance_of_shares(self, x: Array, part: Array) -> Array:
        sums = []
        for cut, at_cut in zip(x[:, self._domain], part[:, self._domain], strict=True):
            counted = self._mass * ((self._y < cut) + at_cut * (self._y == cut))
            shares = self._totals(counted)[self._domain]
            sums.append(self._sums(counted - self._mass * shares))
        return self._covariance(sums)

    def cautions(self, levels: list[float]) -> tuple[list[Warning], list[str]]:
        warnings: list[Warning] = [
            *map(DataWarning, self.groups.notes if self.groups else []),
            *map(DesignWarning, lonely_notes(self._design, self.panel)),
            *map(SmallSampleWarning, self._tail_notes(levels)),
        ]
        return warnings, dominance_notes(self._design, self.panel)

    def _tail_notes(self, levels: list[float]) -> list[str]:
        """Say if a quantile has too few rows beyond it for a standard error."""
        sizes = np.array([run.stop - run.start for run in self._runs])
        level = min(levels, key=lambda level: min(level, 1 - level), default=None)
        if level is None or min(level, 1 - level) * sizes.min() >= _FEW_BEYOND:
            return []
        return [
            f"In {self.places[int(sizes.argmin())]}, fewer than {_FEW_BEYOND} of "
            f"{sizes.min():,} rows lie beyond the {percentile(level)}, so its standard "
            "error is unreliable and its interval can be unbounded. Use a percentile "
            "nearer the middle, or the fitted model."
        ]
