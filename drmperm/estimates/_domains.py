"""The rows of each group on each occasion, and the measures of them."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from drmperm._utils.typing import Array
from drmperm.data._groups import Groups
from drmperm.data._labels import show
from drmperm.data._panel_data import PanelData
from drmperm.data._sample import cumulative_share
from drmperm.design._clusters import design_of, skewness_of
from drmperm.exceptions import InputError
from drmperm.measures._base import Measure, no_value
from drmperm.measures._estimator import estimator_of
from drmperm.measures._ties import Heap, heap_at


class Domains:
    """The rows of each group on each occasion, in ascending order of response."""

    def __init__(self, panel: PanelData, groups: Groups | None) -> None:
        sample = panel.sample
        group = np.zeros(sample.nobs, np.intp) if groups is None else groups.codes
        self.places = panel.occasions.names
        if groups is not None:
            labels = [f"{groups.name} {show(label)}" for label in groups.labels]
            self.places = [
                f"{time}, {label}" for label in labels for time in self.places
            ]
        domain = group * sample.n_occasions + sample.time
        rows = np.flatnonzero(group >= 0)
        rows = rows[np.argsort(domain[rows], kind="stable")]
        self.design = design_of(sample)
        self._domain = domain[rows]
        self.rows = rows
        edges = np.searchsorted(self._domain, np.arange(len(self.places) + 1))
        self.runs = [slice(*edge) for edge in pairwise(edges)]
        self.y = sample.y[rows]
        self.panel = panel
        self.weight = panel.row_weights[rows]
        self.mass = self.weight / np.bincount(self._domain, self.weight)[self._domain]

    def sums(self, values: Array) -> sparse.csr_array:
        """Add up the rows' values: (n_blocks, n_domains)."""
        return self.design.sums(values, self._domain, len(self.runs), self.rows)

    def check_sizes(self, unit: str, grouped: bool) -> None:
        """Refuse a domain whose error cannot be estimated."""
        counts = np.bincount(self.sums(self.mass).indices, minlength=len(self.runs))
        if (few := counts < 2).any():
            first = int(few.argmax())
            what = (
                f"only one {unit}, so no error can be"
                if counts[first]
                else "no rows, so nothing can be"
            )
            others = f" (and so for {few.sum() - 1:,} more)" * int(few.sum() > 1)
            cure = "Merge that group with another, set its label to NaN, or leave"
            raise InputError(
                f"In {self.places[first]} there {'is' if counts[first] else 'are'} "
                f"{what} estimated{others}. {cure if grouped else 'Leave'} out that "
                "occasion."
            )

    def evaluate(self, measure: Measure) -> tuple[Array, Array]:
        """Return the value in each domain, and each row's part of its error."""
        values = np.empty(len(self.runs))
        parts = np.empty(len(self.y))
        estimator = estimator_of(measure, self.panel)
        for j, run in enumerate(self.runs):
            value, own = estimator.evaluate(self.rows[run], self.weight[run, None])
            if np.isnan(value[0]):
                raise no_value(measure, f"in {self.places[j]}")
            values[j] = value[0]
            parts[run] = own[:, 0]
        return values, parts

    def skewness(self, parts: Array) -> Array:
        """Return that of each domain's estimate, as if its rows were independent."""
        parts = parts / (np.abs(parts).max() or 1.0)
        return skewness_of(*(np.bincount(self._domain, parts**k) for k in (2, 3)))

    def heaps(self, level: float) -> list[Heap]:
        """Describe the tie at each domain's quantile."""
        domains = ((self.y[run], self.mass[run]) for run in self.runs)
        return [
            heap_at(y, cumulative_share(m), level, 1 / m.dot(m)) for y, m in domains
        ]
