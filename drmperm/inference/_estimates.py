"""Measures of the fitted distributions, with the model's influence."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from drmperm._utils.arrays import kish_size
from drmperm._utils.checks import check_cells
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.design._clusters import skewness_of
from drmperm.estimates._curves import Distribution
from drmperm.estimates._details import Counts
from drmperm.estimates._grid import Grid
from drmperm.estimates._sources import Found, Source, build_grid
from drmperm.inference._fitted_model import FittedModel
from drmperm.measures._base import Measure, evaluate, no_value


def from_fit(
    fitted: FittedModel,
    measures: Mapping[str, Measure],
    span: Sequence[int] | None = None,
) -> Grid:
    """Take each measure of each occasion's fitted distribution."""
    sample = fitted.fit.sample
    count = len(measures) * sample.n_occasions
    cells = count * max(len(sample.values), count)
    check_cells(cells, "These estimates", "Ask for fewer at once.")
    return build_grid(_FittedDistributions(fitted, span), measures)


class _FittedDistributions(Source):
    def __init__(self, fitted: FittedModel, span: Sequence[int] | None) -> None:
        self.panel = fitted.spec.panel
        self.places = self.panel.occasions.names
        self.model = ("Basis", fitted.spec.basis_label)
        self.degrees = fitted.covariance.degrees
        self.df = fitted.covariance.df
        sample = fitted.fit.sample
        rows = np.arange(sample.nobs)
        self.counts = Counts.of(self.panel, rows, sample.time, sample.n_occasions)
        self._fitted = fitted
        self._fit = fitted.fit
        self._span = np.arange(sample.n_occasions) if span is None else np.array(span)

    def _covariance(self, h: Array) -> Array:
        """Return that of the means of h : (n, len(span), n_values)."""
        model = self._fitted.covariance
        codes = np.tile(self._span, len(h))
        count = len(self.places)
        places = codes + count * np.arange(len(h)).repeat(len(self._span))
        covariance = np.zeros((len(h) * count,) * 2)
        terms = model.terms(codes, h.reshape(len(codes), -1))
        covariance[np.ix_(places, places)] = model.of(*terms)
        return covariance

    def estimate(self, measures: Sequence[Measure]) -> Found:
        fit = self._fit
        sample = fit.sample
        span, masses = self._span, fit.masses[self._span]
        nobs = np.full(len(span), sample.nobs)
        values = np.full((len(measures), sample.n_occasions), np.nan)
        simple, skewness = np.zeros((2, *values.shape))
        influences = np.empty((len(measures), *masses.shape))
        for i, measure in enumerate(measures):
            values[i, span], h = evaluate(measure, sample.values, masses.T, nobs)
            if (missing := np.isnan(values[i, span])).any():
                raise no_value(measure, f"in {self.places[span[missing.argmax()]]}")
            influences[i] = h.T
            scale = np.abs(h).max() or 1.0
            scaled = influences[i] / scale
            squares = masses * scaled**2
            simple[i, span] = scale**2 * squares.sum(axis=1)
            skewness[i, span] = skewness_of(
                squares.sum(axis=1), (squares * scaled).sum(axis=1)
            )
        simple /= (self.counts.rows - 1).clip(1)
        skewness /= np.sqrt(sample.sizes)
        return Found(values, self._covariance(influences), simple, skewness)

    def sizes(self) -> Array:
        sample = self._fit.sample
        return kish_size(sample.weight, partial(np.bincount, sample.time))

    def distributions(self, shared: bool) -> list[Distribution]:
        sample = self._fit.sample
        sizes = self.sizes()
        tied = np.bincount(sample.rank) > 1
        return [
            Distribution(sample.values, cdf, size, sizes.sum(), tied)
            for cdf, size in zip(self._fit.cdfs, sizes, strict=True)
        ]

    def errors_of_shares(
        self, x: Array, part: Array, shared: bool
    ) -> tuple[Array, Array]:
        y = self._fit.sample.values
        cut, part = x[:, self._span, None], part[:, self._span, None]
        counted = (y < cut) + part * (y == cut)
        return self._covariance(counted), np.zeros(x.shape)

    def notes(self, levels: list[float]) -> list[Note]:
        notes = [
            Note(
                "These are measures of the fitted distributions, so they need a basis "
                "that fits: see the fit's summary."
            ),
            *self._fitted.design_notes(),
        ]
        has_design = self.panel.clustered or self.panel.replicates
        if has_design and not self._fitted.is_robust:
            notes.append(Note("The covariance is nonrobust: it ignores the clusters."))
        return notes
