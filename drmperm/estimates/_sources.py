"""Estimate measures from the rows themselves, and gather them in a grid."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from drmperm._utils.typing import Array
from drmperm.data._groups import Groups
from drmperm.data._panel_data import PanelData
from drmperm.design._degrees import Degrees
from drmperm.design._notes import dominance_notes, lonely_notes
from drmperm.estimates._domains import Domains
from drmperm.estimates._grid import Axes, Grid
from drmperm.exceptions import (
    DataWarning,
    DesignWarning,
    InputError,
    SmallSampleWarning,
    TiesWarning,
)
from drmperm.measures._base import Measure, name_of, subject_of
from drmperm.measures._moments import Mean, ShareBelow
from drmperm.measures._quantiles import Quantile, levels_in
from drmperm.measures._ties import tie_notes
from drmperm.reporting._format import percentile

# Their covariance takes 200 MB, and a few copies are needed.
MAX_ESTIMATES = 5000
# Wald intervals cover too rarely if an estimate's own skewness is above this.
_SKEWED = 0.2
# A quantile's density cannot be judged with fewer rows than this beyond it.
_FEW_BEYOND = 5


def from_rows(
    panel: PanelData, measures: Mapping[str, Measure], groups: Groups | None
) -> Grid:
    """Take each measure of each domain's own rows."""
    axes = axes_of(panel, measures, groups)
    if (count := np.prod(axes.shape)) > MAX_ESTIMATES:
        raise InputError(
            f"Measures, groups and occasions make {count:,} estimates, above the limit "
            f"of {MAX_ESTIMATES:,}. Ask for fewer at once; if by= is continuous, bin "
            "it with pandas.cut."
        )
    domains = Domains(panel, groups)
    domains.check_sizes("cluster" if panel.clustered else "row", groups is not None)
    values = []
    sums = []
    skewness = []
    for measure in measures.values():
        value, parts = domains.evaluate(measure)
        values.append(value)
        sums.append(domains.sums(parts))
        skewness.append(domains.skewness(parts))
    design = domains.design
    covariance = design.covariance(sparse.csr_array(sparse.hstack(sums)))

    levels = levels_in(*measures.values())
    ties = [
        (level, heap, place)
        for level in levels
        for heap, place in zip(domains.heaps(level), domains.places, strict=True)
    ]
    sizes = np.array([run.stop - run.start for run in domains.runs])
    warnings: list[Warning] = [
        *map(DataWarning, groups.notes if groups else []),
        *map(DesignWarning, lonely_notes(design, panel)),
        *map(TiesWarning, tie_notes(ties)),
        *map(SmallSampleWarning, _tail_notes(levels, sizes, domains.places)),
    ]
    degrees = design.degrees(domains.sums(domains.mass))
    found = (np.concatenate(values), covariance, degrees, design.df)
    notes = dominance_notes(design, panel) + skew_notes(axes, skewness)
    grid = build_grid(panel, axes, found, ("Model", "none"), warnings, notes)
    lopsided = [
        design.skewness(own) * (not plain)
        for own, plain in zip(sums, axes.plain, strict=True)
    ]
    return replace(grid, skewness=np.concatenate(lopsided))


def axes_of(
    panel: PanelData, measures: Mapping[str, Measure], groups: Groups | None
) -> Axes:
    subjects = [
        subject_of(measure) if label == name_of(measure) else label
        for label, measure in measures.items()
    ]
    own = (groups.labels, groups.name) if groups else (None, None)
    plain = [
        isinstance(m, Mean | ShareBelow) or (isinstance(m, Quantile) and m.q == 0.5)
        for m in measures.values()
    ]
    return Axes(list(measures), subjects, plain, panel.occasions, *own)


def _tail_notes(levels: list[float], sizes: Array, places: list[str]) -> list[str]:
    """Say if a quantile has too few rows beyond it for a standard error."""
    level = min(levels, key=lambda level: min(level, 1 - level), default=None)
    if level is None or min(level, 1 - level) * sizes.min() >= _FEW_BEYOND:
        return []
    return [
        f"In {places[sizes.argmin()]}, fewer than {_FEW_BEYOND} of {sizes.min():,} "
        f"rows lie beyond the {percentile(level)}, so its interval is too narrow. Use "
        "a level nearer the middle, or the fitted model."
    ]


def skew_notes(axes: Axes, skewness: list[Array]) -> list[str]:
    skewed = [
        subject
        for subject, own in zip(axes.subjects, skewness, strict=True)
        if np.abs(own).mean() > _SKEWED
    ]
    if not skewed:
        return []
    return [
        f"A few rows carry much of the error of the {' and the '.join(skewed)}, so "
        "those intervals can cover less often than stated. For a change, prefer the "
        "permutation test."
    ]


def build_grid(
    panel: PanelData,
    axes: Axes,
    found: tuple[Array, Array, Degrees, float],
    source: tuple[str, str],
    warnings: list[Warning],
    notes: list[str],
) -> Grid:
    """Gather the values, their covariance and both kinds of degrees of freedom."""
    values, covariance, degrees, df = found
    np.fill_diagonal(covariance, np.diag(covariance).clip(0))
    n_domains = len(values) // len(axes.measures)
    variances = np.zeros((len(values), n_domains))
    places = np.arange(len(values))
    variances[places, places % n_domains] = np.diag(covariance)
    if (exact := np.diag(covariance) == 0).any():
        warnings = [
            *warnings,
            TiesWarning(
                f"{axes.names()[exact.argmax()]} has a standard error of 0, as when a "
                "share is 0 or 1. That shows only that these rows do not vary, not "
                "that it is certain."
            ),
        ]
    if not panel.clustered:
        notes = [*notes, "No clusters were given, so each row counts as independent."]
    response = str(panel.response_name)
    facts = [("Response", response), source, *panel.facts()]
    every = [*map(str, warnings), *notes, *panel.about.notes]
    nobs = panel.sample.nobs
    numbers = values, covariance, variances, degrees, df, nobs
    return Grid(axes, *numbers, response, facts, every, warnings=warnings)
