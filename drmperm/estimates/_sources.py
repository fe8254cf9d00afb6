"""Gather the estimates of measures in a grid, whatever they were taken from."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from drmperm._utils.notes import Note, as_notes
from drmperm._utils.typing import Array
from drmperm.data._groups import Groups
from drmperm.data._panel_data import PanelData
from drmperm.design._degrees import Degrees
from drmperm.design._notes import NO_CLUSTERS
from drmperm.estimates._axes import Axes
from drmperm.estimates._composite import Plain
from drmperm.estimates._curves import (
    Curves,
    Distribution,
    is_share,
    of_quantiles,
    of_shares,
)
from drmperm.estimates._details import Counts
from drmperm.estimates._grid import Grid
from drmperm.estimates._intervals import Recipe
from drmperm.exceptions import TiesWarning
from drmperm.measures._base import Measure, name_of, subject_of
from drmperm.measures._estimator import PanelMeasure
from drmperm.measures._moments import Mean
from drmperm.measures._notes import notes_on
from drmperm.measures._quantiles import levels_in
from drmperm.measures._shared_line import has_shared_line
from drmperm.measures._ties import tie_notes

# Wald intervals cover too rarely if an estimate's own skewness is above this.
_SKEWED = 0.2


class Found(NamedTuple):
    """Measures in every domain: all but ``covariance`` are (n_measures, n_domains).

    A missing value is NaN, and has no variance yet. ``simple`` is the variance under
    simple random sampling.
    ``row_skewness`` is that of each estimate if its rows were independent.
    ``skewness`` is the design's, where intervals can allow for it. ``bases`` has the
    ``Source.sizes`` of each measure that is a share of only some rows.
    """

    values: Array
    covariance: Array
    simple: Array
    row_skewness: Array
    skewness: Array | None = None
    bases: Mapping[int, Array] | None = None
    plain: Plain | None = None  # if the values are composite


class Source(ABC):
    """Distributions of domains, and the errors of what is estimated from them."""

    panel: PanelData
    groups: Groups | None = None
    places: Sequence[str]  # the name of each domain
    model: tuple[str, str]  # for the head of the summary
    degrees: Degrees
    df: float
    counts: Counts

    @abstractmethod
    def estimate(self, measures: Sequence[Measure]) -> Found:
        """Take each measure of each domain."""

    @abstractmethod
    def sizes(self) -> Array:
        """Return the rows of each domain, as so many equal ones."""

    @abstractmethod
    def distributions(self, shared: bool) -> list[Distribution]:
        """Return that of each domain or, if ``shared``, of its whole occasion."""

    @abstractmethod
    def errors_of_shares(
        self, x: Array, part: Array, shared: bool
    ) -> tuple[Array, Array]:
        """Return the covariance and the shifts of shares below x; see ``of_quantiles``.

        If ``shared``, the first share is that of each domain's whole occasion.
        """

    @abstractmethod
    def notes(self, levels: list[float]) -> list[Note]:
        """Return the notes, for measures that use these levels."""


def build_grid(source: Source, measures: Mapping[str, Measure]) -> Grid:
    """Estimate the measures, with all that their intervals and summary need."""
    panel = source.panel
    listed = list(measures.values())
    found = source.estimate(listed)
    covariance = found.covariance
    np.fill_diagonal(covariance, np.diag(covariance).clip(0))
    levels = levels_in(*listed)
    distributions = source.distributions(shared=False) if levels else []
    curves = [_curves(source, m, found, i, distributions) for i, m in enumerate(listed)]
    is_wald = np.array([own is None for own in curves])
    axes = _axes(source, measures, is_wald)
    if found.plain:  # The overlap must not move a value off its curve.
        for values, own in zip(found.values, curves, strict=True):
            values[:] = own.shares if own else values

    # A shared line does not rest on the groups' own medians.
    own_levels = [
        [] if source.groups and has_shared_line(m) else levels_in(m) for m in listed
    ]
    heaps = {q: [own.heap(q) for own in distributions] for q in chain(*own_levels)}
    heaped = np.zeros(found.values.shape, bool)
    for row, used in zip(heaped, own_levels, strict=True):
        for q in used:
            row |= [heap.strength > 0 for heap in heaps[q]]
    notes = source.notes(levels)
    if found.plain:
        notes += found.plain.bias_notes(axes.subjects)
    missing = np.isnan(found.values).ravel()
    covariance[missing] = covariance[:, missing] = np.nan
    exact = (np.diag(covariance) == 0) & is_wald.repeat(len(source.places))
    if exact.any():
        text = (
            f"{axes.names()[exact.argmax()]} has a standard error of 0. That shows "
            "only that these rows do not vary, not that it is certain."
        )
        notes.append(Note(text, TiesWarning))
    for measure in listed:
        every = range(len(panel.occasions))
        notes += notes_on(measure, panel, every, source.groups is not None)
    notes += tie_notes(heaps, source.places)
    notes += _skew_notes(axes, found.row_skewness * is_wald[:, None])
    if not (panel.clustered or panel.replicates):
        notes.append(NO_CLUSTERS)

    notes.sort(key=lambda note: note.category is None)  # Warnings come first.
    n_estimates, n_domains = found.values.size, len(source.places)
    variances = np.zeros((n_estimates, n_domains))
    rows = np.arange(n_estimates)
    variances[rows, rows % n_domains] = np.diag(covariance)
    skewness = found.skewness
    if skewness is not None:
        skewness = (skewness * ~np.array(axes.plain)[:, None]).ravel()
    response = str(panel.response_name)
    return Grid(
        axes,
        found.values.ravel(),
        covariance,
        variances,
        source.degrees,
        source.df,
        panel.sample.nobs,
        response,
        facts=[("Response", response), source.model, *panel.facts()],
        notes=[*notes, *as_notes(panel.about.notes)],
        skewness=skewness,
        recipe=Recipe(curves, sparse.csr_array(sparse.identity(n_estimates))),
        heaped=heaped.ravel(),
        counts=source.counts,
        simple=found.simple.ravel(),
        plain=found.plain,
    )


def _curves(
    source: Source,
    measure: Measure,
    found: Found,
    place: int,
    distributions: list[Distribution],
) -> Curves | None:
    values = found.values[place]
    sizes = (found.bases or {}).get(place)
    if is_share(measure, source.panel.sample.values):
        sizes = source.sizes()
    if sizes is not None:
        own = slice(place * len(values), (place + 1) * len(values))
        return of_shares(values, found.covariance[own, own], sizes)
    if not levels_in(measure):
        return None
    shared = has_shared_line(measure) and source.groups is not None
    of_levels = source.distributions(shared) if shared else distributions
    errors_of = partial(source.errors_of_shares, shared=shared)
    plain = found.plain.levels.reshape(found.values.shape) if found.plain else None
    values = values if plain is None else plain[place]
    return of_quantiles(measure, values, distributions, errors_of, of_levels)


def allows_for_skewness(measure: Measure) -> bool:
    """Return whether a measure's Wald interval, if it has one, is made asymmetric."""
    return not isinstance(measure, Mean | PanelMeasure)


def _axes(source: Source, measures: Mapping[str, Measure], is_wald: Array) -> Axes:
    subjects = [
        subject_of(measure) if label == name_of(measure) else label
        for label, measure in measures.items()
    ]
    groups = source.groups
    own = (groups.labels, groups.name) if groups else (None, None)
    plain = [
        not (wald and allows_for_skewness(measure))
        for measure, wald in zip(measures.values(), is_wald, strict=True)
    ]
    return Axes(list(measures), subjects, plain, source.panel.occasions, *own)


def _skew_notes(axes: Axes, skewness: Array) -> list[Note]:
    skewed = [
        subject
        for subject, own in zip(axes.subjects, skewness, strict=True)
        if np.abs(own).mean() > _SKEWED
    ]
    if not skewed:
        return []
    text = (
        f"A few rows carry much of the error of the {' and the '.join(skewed)}, so "
        "those intervals can cover less often than stated. Quantiles, or a response "
        "in logs, are safer in a heavy tail."
    )
    return [Note(text)]
