"""Measures of the fitted distributions, with the model's influence."""

from collections.abc import Mapping

import numpy as np

from drmperm._utils.checks import check_cells
from drmperm._utils.typing import Array
from drmperm.design._clusters import skewness_of
from drmperm.design._notes import dominance_notes, lonely_notes
from drmperm.estimates._grid import Grid
from drmperm.estimates._sources import axes_of, build_grid, skew_notes
from drmperm.exceptions import TiesWarning
from drmperm.inference._covariance import Sandwich
from drmperm.inference._fitted_model import FittedModel
from drmperm.measures._base import Measure, evaluate, no_value
from drmperm.measures._quantiles import levels_in
from drmperm.measures._ties import heap_at, tie_notes


def from_fit(fitted: FittedModel, measures: Mapping[str, Measure]) -> Grid:
    """Take each measure of the fitted distributions, with the model's influence."""
    fit = fitted.fit
    panel = fitted.spec.panel
    sample = fit.sample
    axes = axes_of(panel, measures, None)
    count = len(measures) * sample.n_occasions
    check_cells(count * len(sample.values), "These estimates", "Ask for fewer at once.")
    check_cells(count**2, "Their covariance", "Ask for fewer at once.")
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

    levels = np.array(levels_in(*measures.values()))
    ties = fitted_tie_notes(fitted, levels, codes) if levels.size else []
    warnings: list[Warning] = list(map(TiesWarning, ties))
    notes = [
        "These are measures of the fitted distributions, so they need a basis that "
        "fits: see the fit's summary.",
        *skew_notes(axes, skewness),
    ]
    if isinstance(model, Sandwich):
        notes += lonely_notes(model.design, panel)
        if fitted.cov_type == "cluster":
            notes += dominance_notes(model.design, panel)
    if fitted.cov_type == "nonrobust" and panel.clustered:
        notes.append("The covariance is nonrobust: it ignores the clusters.")
    found = (np.concatenate(values), covariance, model.degrees, model.df)
    return build_grid(
        panel, axes, found, ("Basis", fitted.spec.basis_label), warnings, notes
    )


def fitted_tie_notes(fitted: FittedModel, levels: Array, used: Array) -> list[str]:
    """Say which quantiles of the occasions ``used`` lie in large ties."""
    fit = fitted.fit
    sample = fit.sample
    tied = np.bincount(sample.rank) > 1
    sizes = sample.sizes**2 / np.bincount(sample.time, sample.weight**2)
    names = fitted.occasions.names
    return tie_notes(
        [
            (q, heap_at(sample.values, fit.cdfs[k], q, sizes[k], tied), names[k])
            for k in np.unique(used)
            for q in levels
        ]
    )
