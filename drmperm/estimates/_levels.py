"""Gather the levels of several measures, from rows or from a fit, as ``Estimates``."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from drmperm._utils.notes import Note, as_notes
from drmperm._utils.typing import Array
from drmperm.data._groups import Groups
from drmperm.data._labels import show
from drmperm.data._panel import Panel
from drmperm.design._degrees import Satterthwaite
from drmperm.design._notes import NO_CLUSTERS
from drmperm.estimates._axes import Axes, described
from drmperm.estimates._composite import WithoutOverlap
from drmperm.estimates._counts import Counts
from drmperm.estimates._intervals import NormalLevels, Recipe
from drmperm.estimates._results import Estimates
from drmperm.estimates._woodruff import (
    Distribution,
    WoodruffCurves,
    of_events,
    of_quantiles,
    of_shares,
)
from drmperm.measures._definition import Definition
from drmperm.measures._rounding import Cells, top_code_note
from drmperm.reporting._format import exact, some

# Wald intervals cover too rarely if an estimate's own skewness is above this.
_SKEWED = 0.2
# A standard error below this share of its estimate is rounding.
_ROUNDING = 1e-13
_TRACE = 1e-250


class Measured(NamedTuple):
    """One measure in every domain. Each array is (n_domains,).

    Attributes
    ----------
    values
        NaN where there is none.
    errors
        Whatever its source needs for a covariance.
    simple, row_skewness
        The variance and the skewness, if the rows were a simple random sample.
    skewness : optional
        The design's, where intervals can allow for it.
    share_sizes : optional
        If it is a share, the effective number of the rows of which it is one.
    share_rows : optional
        The plain number of those rows.
    unstandardised, plain : optional
        The values before they were standardised, and before they were made composite.
    counts : Counts, optional
        Its rows and clusters, if they are not all those of its source.
    share_scale : optional
        If it counts rare events, its value over the share that gives its limits; 0 in
        the domains where they are not rare.
    """

    values: Array
    errors: Any
    simple: Array
    row_skewness: Array
    notes: Sequence[Note]
    skewness: Array | None = None
    share_sizes: Array | None = None
    unstandardised: Array | None = None
    plain: Array | None = None
    share_rows: Array | None = None
    counts: Counts | None = None
    share_scale: Array | None = None


class Source(ABC):
    """One response's distributions, and the errors of what is estimated from them."""

    panel: Panel
    groups: Groups | None = None
    places: Sequence[str]  # the name of each domain
    model: tuple[str, str]  # for the head of the summary
    df: float
    counts: Counts

    @abstractmethod
    def estimate(self, measure: Definition) -> Measured:
        """Take a measure of each domain."""

    @abstractmethod
    def covariance(self, measured: Sequence[Measured]) -> Array:
        """Return the joint covariance of some measures in all domains."""

    @abstractmethod
    def degrees(
        self, sources: Sequence[Self], measured: Sequence[Measured], variances: Array
    ) -> tuple[Array, Satterthwaite]:
        """Return each domain's part of each variance, and Satterthwaite's rule.

        Each measure has its entry in ``sources``, and its row in
        ``variances`` : (n_measures, n_domains). The parts have a row for each estimate,
        and a column for each domain of the rule.
        """

    def plain(self, measured: Sequence[Measured]) -> WithoutOverlap | None:
        """Return the plain estimates behind composite ones, or else None."""
        return None

    @abstractmethod
    def distributions(self, shared: bool) -> list[Distribution]:
        """Return each domain's distribution or, if ``shared``, its whole occasion's."""

    @abstractmethod
    def errors_of_shares(
        self, shared: bool, x: Array, part: Array, widths: Array
    ) -> tuple[Array, Array]:
        """Return the covariance of the shares below x, and their composite shifts.

        The arguments and the shifts are (n_shares, n_domains). Rows at x count for
        ``part``, unless the values are spread over ``widths``. If ``shared``, the first
        share is that of each domain's whole occasion.
        """

    @abstractmethod
    def notes(self) -> list[Note]:
        """Return the notes on its data and its design."""


def build_estimates(
    sources: Sequence[Source], measures: Mapping[str, Definition]
) -> Estimates:
    """Estimate each measure from its source, with all that intervals and summary need.

    The sources differ only in their responses.
    """
    source, distinct = sources[0], list(dict.fromkeys(sources))
    panel = source.panel
    cells = {origin: Cells(origin.panel, origin.groups) for origin in distinct}
    asked = [
        (origin, measure.with_widths(cells[origin]))
        for origin, measure in zip(sources, measures.values(), strict=True)
    ]
    measured = [origin.estimate(measure) for origin, measure in asked]
    covariance = source.covariance(measured)
    np.fill_diagonal(covariance, np.diag(covariance).clip(0))
    n_domains = len(source.places)
    places = np.arange(len(covariance)).reshape(-1, n_domains)
    blocks = [slice(own[0], own[-1] + 1) for own in places]
    curves = [
        _curves(*pair, result, covariance[block, block])
        for pair, result, block in zip(asked, measured, blocks, strict=True)
    ]
    is_wald = np.array([own is None or own.scale is not None for own in curves])
    axes = _axes(sources, measures, is_wald)
    # The overlap must not move a composite estimate off its curve.
    values = np.concatenate(
        [
            of_measure.estimates
            if of_measure and result.plain is not None
            else result.values
            for of_measure, result in zip(curves, measured, strict=True)
        ]
    )
    missing = np.isnan(values)
    covariance[missing] = covariance[:, missing] = np.nan
    pairs = zip(sources, measured, strict=True)
    counts = [result.counts or origin.counts for origin, result in pairs]
    counted = list(dict.fromkeys(counts))
    domain_of = places[list(map(counted.index, counts))].ravel()
    variances, degrees = source.degrees(sources, measured, np.diag(covariance)[places])
    plain = source.plain(measured)

    def joined(name: str) -> Any:
        arrays = [getattr(result, name) for result in measured]
        return None if arrays[0] is None else np.concatenate(arrays)

    skewness = joined("skewness")
    if skewness is not None:
        skewness *= np.repeat(axes.is_skewed, n_domains)
    normal = [
        None if of_measure else NormalLevels(values[block], covariance[block, block])
        for of_measure, block in zip(curves, blocks, strict=True)
    ]
    widths = np.hstack([_widths(*pair)[[-1, 0]] for pair in asked]).T
    notes = [
        *(note for origin in distinct for note in origin.notes()),
        *(note for result in measured for note in result.notes),
        *(plain.bias_notes(axes.subjects) if plain else ()),
        *_width_notes(axes, [measure for _, measure in asked]),
        *top_code_notes(axes, curves),
        *_skew_notes(axes, joined("row_skewness")[places] * is_wald[:, None]),
        *([NO_CLUSTERS] if not (panel._clustered or panel._replicates) else []),
    ]
    notes.sort(key=lambda note: note.category is None)  # Warnings come first.
    response = some((about.response for about in axes.about), ", ")
    return Estimates(
        axes,
        values,
        covariance,
        variances,
        degrees,
        source.df,
        panel._sample.nobs,
        response,
        _facts=[("Response", response), source.model, *panel._facts()],
        _notes=[*notes, *as_notes(panel._about.notes)],
        _skewness=skewness,
        _recipe=Recipe(curves, normal, sparse.csr_array(sparse.identity(len(values)))),
        _heaped=np.concatenate([_heaped(*pair) for pair in asked]),
        _widths=widths,
        _counts=Counts.joined(counted),
        _domain_of=domain_of,
        _simple=joined("simple"),
        _unstandardised=joined("unstandardised"),
        _plain=plain,
    )


def variance_parts(variances: Array, values: Array) -> Array:
    """Return the variances as weights for Satterthwaite's rule.

    A variance that is 0, or only the rounding of its estimate in ``values``, becomes a
    tiny positive number, so that its domain keeps its own degrees of freedom.
    """
    is_rounding = np.sqrt(variances) <= _ROUNDING * np.abs(values)
    return np.where(is_rounding, _TRACE, variances)


def _is_shared(source: Source, measure: Definition) -> bool:
    return measure.is_shared and source.groups is not None


def _curves(
    source: Source, measure: Definition, found: Measured, covariance: Array
) -> WoodruffCurves | None:
    """Return what a measure's intervals follow from; None if they are Wald's."""
    if found.share_sizes is not None:
        shares = found.values, covariance, found.share_sizes, found.share_rows
        scale = found.share_scale
        return of_shares(*shares) if scale is None else of_events(*shares, scale)
    if not measure.levels:
        return None
    shared = _is_shared(source, measure)
    return of_quantiles(
        measure,
        found.values if found.plain is None else found.plain,
        source.distributions(False),
        partial(source.errors_of_shares, shared),
        source.distributions(shared),
        _widths(source, measure),
    )


def _widths(source: Source, measure: Definition) -> Array:
    """Return the width of each quantile in each domain: (n_levels or 1, n_domains)."""
    count = len(source.panel._occasions)
    groups = range(len(source.places) // count)
    widths = [measure.of_group(group).widths or [np.nan] for group in groups]
    return np.transpose(widths).repeat(count, axis=1)


def _heaped(source: Source, measure: Definition) -> Array:
    """Return whether an exact quantile of a measure lies in a heap, in each domain."""
    heaped = np.zeros(len(source.places), bool)
    if measure.levels and not _is_shared(source, measure):
        for level, widths in zip(measure.levels, _widths(source, measure), strict=True):
            for j, domain in enumerate(source.distributions(False)):
                heaped[j] |= not widths[j] and domain.heap(level).strength > 0
    return heaped


def _axes(
    sources: Sequence[Source], measures: Mapping[str, Definition], is_wald: Array
) -> Axes:
    source, responses = sources[0], [each.panel._response_name for each in sources]
    subjects = [
        measure.subject if label == measure.name else label
        for label, measure in measures.items()
    ]
    groups = source.groups
    grouping = (groups.labels, groups.name) if groups else (None, None)
    is_skewed = [
        bool(wald and measure.is_skewed)
        for measure, wald in zip(measures.values(), is_wald, strict=True)
    ]
    axes = Axes(list(measures), subjects, is_skewed, source.panel._occasions, *grouping)
    about = list(map(described, measures.items(), responses))
    return replace(axes, about=about, keys=groups.keys if groups else ())


def _width_notes(axes: Axes, measures: Sequence[Definition]) -> list[Note]:
    """Name the widths that were chosen."""
    subjects: dict[str, list[str]] = {}
    for place, measure in enumerate(measures):
        if widths := [width for items in measure.chosen.values() for width in items]:
            ends = dict.fromkeys(map(exact, (min(widths), max(widths))))
            subjects.setdefault(" to ".join(ends), []).append(axes.subject([place]))
    subjects.pop("0", None)
    if not subjects:
        return []
    parts = (
        f"{width} for the {some(items, ', ')}" for width, items in subjects.items()
    )
    return [Note(f"The values are rounded, so the width is {some(parts, most=9)}.")]


def top_code_notes(axes: Axes, curves: Sequence[WoodruffCurves | None]) -> list[Note]:
    """Say which quantiles are only known to be at least some value."""
    groups = [f", {axes.by} {show(group)}" for group in axes.groups or ()] or [""]
    places = [name + group for group in groups for name in axes.occasions.names]
    return [
        top_code_note(
            axes.subject([i]),
            {
                places[j]: curve.values[j]
                for j in np.flatnonzero(curve.at_top_code).tolist()
            },
        )
        for i, curve in enumerate(curves)
        if curve and curve.at_top_code.any()
    ]


def _skew_notes(axes: Axes, skewness: Array) -> list[Note]:
    skewed = axes.subjects_of(np.abs(skewness).mean(axis=1) > _SKEWED)
    if not skewed:
        return []
    text = (
        f"A few rows carry much of the error of the {' and the '.join(skewed)}, so "
        "those intervals can cover less often than stated. Quantiles, or a response "
        "in logs, are safer in a heavy tail."
    )
    return [Note(text)]
