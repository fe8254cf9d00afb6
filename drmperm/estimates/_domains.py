"""The rows of each group on each occasion, and their weights."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import kish_size
from drmperm._utils.typing import Array
from drmperm.data._groups import Groups
from drmperm.data._labels import show
from drmperm.data._panel_data import PanelData
from drmperm.data._sample import cumulative_share
from drmperm.design._replicates import main_design
from drmperm.estimates._composite import Overlaps
from drmperm.estimates._curves import Distribution
from drmperm.estimates._details import Counts
from drmperm.estimates._errors import Term, own_term
from drmperm.exceptions import InputError
from drmperm.measures._composition import Composition
from drmperm.measures._estimator import Estimator


class Domains:
    """The rows of each group on each occasion, in ascending order of response.

    With a ``span``, the other occasions are left empty.

    Attributes
    ----------
    rows, domain, y : (n_rows,)
        Their places in the sample, domain by domain, with their domains and responses.
    given, weight, mass : (n_rows,)
        Their weights; those after any reweighting; and their shares of the domain.
    runs : dict
        The slice of those arrays for each domain that can have an estimate.
    thin : dict
        The number of clusters in each of the others.
    """

    def __init__(
        self,
        panel: PanelData,
        groups: Groups | None,
        composition: Composition | None = None,
        composite: bool = False,
        span: Sequence[int] | None = None,
    ) -> None:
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
        self.span = range(sample.n_occasions) if span is None else span
        self._is_wanted = np.isin(
            np.arange(len(self.places)) % sample.n_occasions, self.span
        )
        rows = np.flatnonzero((group >= 0) & self._is_wanted[sample.time])
        rows = rows[np.argsort(domain[rows], kind="stable")]
        self.counts = Counts.of(panel, rows, domain[rows], len(self.places))
        self.thin = self._thin_cells()
        self.rows = rows = rows[~np.isin(domain[rows], list(self.thin))]
        self.domain = domain[rows].astype(np.intp)
        edges = np.searchsorted(self.domain, np.arange(len(self.places) + 1))
        self.runs = {
            j: slice(*edge)
            for j, edge in enumerate(pairwise(edges))
            if edge[0] < edge[1]
        }
        self.y = sample.y[rows]
        self.design = main_design(panel)
        self.composition = composition
        self.given = panel.row_weights[rows]
        self.weight = self._tilted(composition) if composition else self.given
        self.mass = self.weight / self.totals(self.weight)[self.domain]
        self.overlaps = None
        if composite:
            count = len(self.places)
            self.overlaps = Overlaps(panel, rows, self.domain, self.mass, count)

    @cached_property
    def whole(self) -> "Domains":
        """The same without groups."""
        whole = Domains(
            self.panel, None, self.composition, bool(self.overlaps), self.span
        )
        if self.composition:
            whole.target = self.target
        return whole

    @cached_property
    def target(self) -> sparse.csc_array:
        """The blocks' parts in the error of the composition's target."""
        assert self.composition is not None
        return self.composition.target_sums(self.design)

    def _thin_cells(self) -> dict[int, int]:
        """Count the clusters of each domain whose error cannot be estimated."""
        counts = self.counts.clusters()
        unit = "cluster" if self.panel.clustered else "row"
        if counts.max() < 2:
            cure = "Use fewer groups" if self.groups else "Check time= and cluster="
            raise InputError(
                f"In {self.places[int(counts.argmax())]} there is only one {unit}, and "
                f"nowhere are there more, so no error can be estimated. {cure}."
            )
        thin = np.flatnonzero((counts < 2) & self._is_wanted).tolist()
        return {j: counts[j] for j in thin}

    def _tilted(self, composition: Composition) -> Array:
        tilted = np.empty(len(self.rows))
        for j, run in self.runs.items():
            rows, given = self.rows[run], self.given[run]
            tilted[run] = composition.tilted(rows, given[:, None])[:, 0]
            if np.isnan(tilted[run.start]):
                raise composition.unreachable(rows, given, self.places[j])
        return tilted

    def totals(self, values: Array) -> Array:
        """Add up the rows' values in each domain."""
        return np.bincount(self.domain, values, len(self.places))

    def sums(self, parts: Array) -> sparse.csr_array:
        """Add up the rows' parts: (n_blocks, n_domains)."""
        return self.design.sums(parts, self.domain, len(self.places), self.rows)

    def sizes(self, weights: Array) -> Array:
        """Return the rows of each domain under some weights, as so many equal ones."""
        return kish_size(weights, self.totals).clip(1)

    def evaluate(self, estimator: Estimator) -> tuple[Array, Array]:
        """Return the value in each domain, and each row's part at fixed weights."""
        values = np.full(len(self.places), np.nan)
        parts = np.zeros(len(self.rows))
        for j, run in self.runs.items():
            value, own = estimator.evaluate(self.rows[run], self.weight[run, None])
            if not np.isnan(value[0]):
                values[j], parts[run] = value[0], own[:, 0]
        return values, parts

    def _own_term(self, parts: Array, tested: bool) -> Term:
        term = own_term(self.sums(parts))
        return self.overlaps.sharpened(term, parts, tested) if self.overlaps else term

    def errors(self, parts: Array, tested: bool = False) -> list[Term]:
        """Return the terms of estimates with these parts, with those of reweighting.

        ``tested`` is whether a composite estimate's assumption is tested.
        """
        if self.composition is None:
            return [self._own_term(parts, tested)]
        adjusted = np.empty(len(parts))
        slopes = np.zeros((len(self.places), self.target.shape[1]))
        for j, run in self.runs.items():
            columns = (own[run, None] for own in (self.given, self.weight, parts))
            found = self.composition.adjusted(self.rows[run], *columns)
            adjusted[run], slopes[j] = (own[:, 0] for own in found)
        return [
            self._own_term(adjusted, tested),
            Term(self.target, sparse.csr_array(slopes)),
        ]

    def errors_of_shares(self, x: Array, part: Array) -> list[Term]:
        """Return those of the shares below x; the rows at x count for ``part``."""
        cut = x[self.domain]
        counted = self.mass * ((self.y < cut) + part[self.domain] * (self.y == cut))
        return self.errors(counted - self.mass * self.totals(counted)[self.domain])

    def distributions(self) -> list[Distribution]:
        """Return that of each domain; a single value for one that is thin."""
        found = [Distribution(np.zeros(1), np.ones(1), 1.0)] * len(self.places)
        sizes = self.sizes(self.mass)
        for j, run in self.runs.items():
            held = self.mass[run] > 0
            cdf = cumulative_share(self.mass[run][held])
            found[j] = Distribution(self.y[run][held], cdf, sizes[j])
        return found
