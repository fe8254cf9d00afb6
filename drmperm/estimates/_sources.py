"""Gather the estimates of measures in a grid, whatever they were taken from."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from drmperm._utils.typing import Array
from drmperm.data._groups import Groups
from drmperm.data._panel_data import PanelData
from drmperm.design._degrees import Degrees
from drmperm.estimates._curves import (
    Curves,
    Distribution,
    is_share,
    of_quantiles,
    of_shares,
)
from drmperm.estimates._grid import Axes, Grid
from drmperm.estimates._intervals import Recipe
from drmperm.exceptions import TiesWarning
from drmperm.measures._base import Measure, name_of, subject_of
from drmperm.measures._moments import Mean
from drmperm.measures._quantiles import levels_in
from drmperm.measures._ties import tie_notes

# Wald intervals cover too rarely if an estimate's own skewness is above this.
_SKEWED = 0.2


class Found(NamedTuple):
    """Measures in every domain: ``values`` and both skews are (n_measures, n_domains).

    ``row_skewness`` is that of each estimate if its rows were independent.
    ``skewness`` is the design's, where intervals can allow for it.
    """

    values: Array
    covariance: Array
    row_skewness: Array
    skewness: Array | None = None


class Source(ABC):
    """Distributions of domains, and the errors of what is estimated from them."""

    panel: PanelData
    groups: Groups | None = None
    places: Sequence[str]  # the name of each domain
    model: tuple[str, str]  # for the head of the summary
    degrees: Degrees
    df: float

    @abstractmethod
    def estimate(self, measures: Sequence[Measure]) -> Found:
        """Take each measure of each domain."""

    @abstractmethod
    def sizes(self) -> Array:
        """Return the rows of each domain, as so many equal ones."""

    @abstractmethod
    def distributions(self) -> list[Distribution]:
        """Return that of each domain."""

    @abstractmethod
    def covariance_of_shares(self, x: Array, part: Array) -> Array:
        """Return that of the shares below x; see ``of_quantiles``."""

    @abstractmethod
    def cautions(self, levels: list[float]) -> tuple[list[Warning], list[str]]:
        """Return the warnings and the notes, for measures that use these levels."""


def build_grid(source: Source, measures: Mapping[str, Measure]) -> Grid:
    """Estimate the measures, with all that their intervals and summary need."""
    panel = source.panel
    listed = list(measures.values())
    found = source.estimate(listed)
    covariance = found.covariance
    np.fill_diagonal(covariance, np.diag(covariance).clip(0))
    levels = levels_in(*listed)
    distributions = source.distributions() if levels else []
    curves = [_curves(source, m, found, i, distributions) for i, m in enumerate(listed)]
    is_wald = np.array([own is None for own in curves])
    axes = _axes(source, measures, is_wald)

    heaps = {q: [own.heap(q) for own in distributions] for q in levels}
    heaped = np.zeros(found.values.shape, bool)
    for row, measure in zip(heaped, listed, strict=True):
        for q in levels_in(measure):
            row |= [heap.strength > 0 for heap in heaps[q]]
    warnings, notes = source.cautions(levels)
    exact = (np.diag(covariance) == 0) & is_wald.repeat(len(source.places))
    if exact.any():
        warnings.append(
            TiesWarning(
                f"{axes.names()[exact.argmax()]} has a standard error of 0. That shows "
                "only that these rows do not vary, not that it is certain."
            )
        )
    notes += tie_notes(heaps, source.places)
    notes += _skew_notes(axes, found.row_skewness * is_wald[:, None])
    if not panel.clustered:
        notes.append("No clusters were given, so each row counts as independent.")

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
        notes=[*map(str, warnings), *notes, *panel.about.notes],
        skewness=skewness,
        warnings=warnings,
        recipe=Recipe(curves, sparse.csr_array(sparse.identity(n_estimates))),
        heaped=heaped.ravel(),
    )


def _curves(
    source: Source,
    measure: Measure,
    found: Found,
    place: int,
    distributions: list[Distribution],
) -> Curves | None:
    values = found.values[place]
    if is_share(measure, source.panel.sample.values):
        own = slice(place * len(values), (place + 1) * len(values))
        return of_shares(values, found.covariance[own, own], source.sizes())
    if levels_in(measure):
        return of_quantiles(measure, values, distributions, source.covariance_of_shares)
    return None


def _axes(source: Source, measures: Mapping[str, Measure], is_wald: Array) -> Axes:
    subjects = [
        subject_of(measure) if label == name_of(measure) else label
        for label, measure in measures.items()
    ]
    groups = source.groups
    own = (groups.labels, groups.name) if groups else (None, None)
    plain = [
        isinstance(measure, Mean) or not wald
        for measure, wald in zip(measures.values(), is_wald, strict=True)
    ]
    return Axes(list(measures), subjects, plain, source.panel.occasions, *own)


def _skew_notes(axes: Axes, skewness: Array) -> list[str]:
    skewed = [
        subject
        for subject, own in zip(axes.subjects, skewness, strict=True)
        if np.abs(own).mean() > _SKEWED
    ]
    if not skewed:
        return []
    return [
        f"A few rows carry much of the error of the {' and the '.join(skewed)}, so "
        "those intervals can cover less often than stated. Quantiles, or a response "
        "in logs, are safer in a heavy tail."
    ]
