"""Estimate measures from the rows themselves, or from the fitted distributions."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from drmperm._utils.checks import check_cells, warn
from drmperm._utils.typing import Array
from drmperm.data._groups import Groups
from drmperm.data._panel_data import PanelData
from drmperm.estimates._domains import Domains
from drmperm.estimates._grid import Axes, Grid
from drmperm.exceptions import (
    DataWarning,
    DesignWarning,
    InputError,
    SmallSampleWarning,
    TiesWarning,
)
from drmperm.inference._blocks import dominance_notes, lonely_notes, skewness_of
from drmperm.inference._covariance import Sandwich
from drmperm.inference._degrees import Degrees
from drmperm.inference._fitted_model import FittedModel
from drmperm.inference._quantiles import fitted_tie_notes
from drmperm.inference._ties import LARGE_MASS, tie_notes
from drmperm.measures._base import Measure, evaluate, name_of, no_value, subject_of
from drmperm.measures._moments import Mean, ShareBelow
from drmperm.measures._quantiles import Quantile, levels_in
from drmperm.reporting._format import percentile

# Their covariance takes 200 MB, and a few copies are needed.
MAX_ESTIMATES = 5000
# Wald intervals cover too rarely if an estimate's own skewness is above this.
_SKEWED = 0.2
# A quantile's density cannot be judged with fewer rows than this beyond it.
_FEW_BEYOND = 5
# Heaps of this many errors of the CDF, too small to warn of, still cost some coverage.
_SMALL_MASS = 0.5


def from_rows(
    panel: PanelData, measures: Mapping[str, Measure], groups: Groups | None
) -> Grid:
    """Take each measure of each domain's own rows."""
    axes = _axes(panel, measures, groups)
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
    blocks = domains.blocks
    covariance = blocks.covariance(sparse.csr_array(sparse.hstack(sums)))

    levels = _levels(measures)
    ties = [tie for level in levels for tie in domains.ties(level)]
    sizes = np.array([run.stop - run.start for run in domains.runs])
    warnings: list[Warning] = [
        *map(DataWarning, groups.notes if groups else []),
        *map(DesignWarning, lonely_notes(blocks, panel)),
        *map(TiesWarning, tie_notes([tie for size, tie in ties if size > LARGE_MASS])),
        *map(SmallSampleWarning, _tail_notes(levels, sizes, domains.places)),
    ]
    degrees = Degrees(blocks.overlap(domains.sums(domains.mass)))
    found = (np.concatenate(values), covariance, degrees, blocks.df)
    notes = dominance_notes(blocks, panel) + _skew_notes(axes, skewness)
    if _SMALL_MASS < max((size for size, _ in ties), default=0) <= LARGE_MASS:
        notes.append(
            "The values are heaped at a quantile, so intervals that rest on it can "
            "cover less often than stated."
        )
    grid = _grid(panel, axes, found, ("Model", "none"), warnings, notes)
    lopsided = [
        blocks.skewness(own) * (not plain)
        for own, plain in zip(sums, axes.plain, strict=True)
    ]
    return replace(grid, skewness=np.concatenate(lopsided))


def from_fit(fitted: FittedModel, measures: Mapping[str, Measure]) -> Grid:
    """Take each measure of the fitted distributions, with the model's influence."""
    fit = fitted.fit
    panel = fitted.spec.panel
    sample = fit.sample
    axes = _axes(panel, measures, None)
    count = len(measures) * sample.n_occasions
    check_cells(count * len(sample.values), "These estimates", "Ask for fewer at once.")
    if not fit.converged:
        raise InputError("The fit did not converge. Fit again with a larger maxiter.")
    nobs = np.full(sample.n_occasions, sample.nobs)
    values = []
    influences = []
    skewness = []
    for measure in measures.values():
        value, h = evaluate(measure, sample.values, fit.masses.T, nobs)
        if np.isnan(value).any():
            raise no_value(
                measure, f"in {panel.occasions.names[np.isnan(value).argmax()]}"
            )
        values.append(value)
        influences.append(h.T)
        scaled = h.T / (np.abs(h).max() or 1.0)
        moments = ((fit.masses * scaled**k).sum(axis=1) for k in (2, 3))
        skewness.append(skewness_of(*moments) / np.sqrt(sample.sizes))
    codes = np.arange(sample.n_occasions)
    model = fitted.covariance
    covariance = model.of(
        *model.terms(np.tile(codes, len(measures)), np.vstack(influences))
    )

    levels = np.array(_levels(measures))
    ties = fitted_tie_notes(fitted, levels, codes) if levels.size else []
    warnings: list[Warning] = list(map(TiesWarning, ties))
    notes = [
        "These are measures of the fitted distributions, so they need a basis that "
        "fits: see the fit's summary.",
        *_skew_notes(axes, skewness),
    ]
    if isinstance(model, Sandwich):
        notes += lonely_notes(model.blocks, panel)
        if fitted.cov_type == "cluster":
            notes += dominance_notes(model.blocks, panel)
    if fitted.cov_type == "nonrobust" and panel.clustered:
        notes.append("The covariance is nonrobust: it ignores the clusters.")
    found = (np.concatenate(values), covariance, model.degrees, model.df)
    return _grid(
        panel, axes, found, ("Basis", fitted.spec.basis_label), warnings, notes
    )


def _levels(measures: Mapping[str, Measure]) -> list[float]:
    return sorted(
        {level for measure in measures.values() for level in levels_in(measure)}
    )


def _axes(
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
    axes = Axes(list(measures), subjects, plain, panel.occasions, *own)
    if (count := np.prod(axes.shape)) > MAX_ESTIMATES:
        raise InputError(
            f"Measures, groups and occasions make {count:,} estimates, above the limit "
            f"of {MAX_ESTIMATES:,}. Ask for fewer at once; if by= is continuous, bin "
            "it with pandas.cut."
        )
    return axes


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


def _skew_notes(axes: Axes, skewness: list[Array]) -> list[str]:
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


def _grid(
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
    for warning in warnings:
        warn(warning)
    if not panel.clustered:
        notes = [*notes, "No clusters were given, so each row counts as independent."]
    response = str(panel.response_name)
    facts = [("Response", response), source, *panel.facts()]
    every = [*map(str, warnings), *notes, *panel.about.notes]
    nobs = panel.sample.nobs
    return Grid(
        axes, values, covariance, variances, degrees, df, nobs, response, facts, every
    )
