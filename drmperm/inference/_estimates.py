"""Measures of the fitted distributions, with the model's influence."""

from collections.abc import Mapping, Sequence

import numpy as np

from drmperm._utils.checks import check_cells
from drmperm._utils.typing import Array
from drmperm.design._clusters import skewness_of
from drmperm.estimates._curves import Distribution
from drmperm.estimates._details import Counts
from drmperm.estimates._grid import Grid
from drmperm.estimates._sources import Found, Source, build_grid
from drmperm.inference._fitted_model import FittedModel
from drmperm.measures._base import Measure, evaluate, no_value


def from_fit(fitted: FittedModel, measures: Mapping[str, Measure]) -> Grid:
    """Take each measure of each occasion's fitted distribution."""
    sample = fitted.fit.sample
    count = len(measures) * sample.n_occasions
    cells = count * max(len(sample.values), count)
    check_cells(cells, "These estimates", "Ask for fewer at once.")
    return build_grid(_FittedDistributions(fitted), measures)


class _FittedDistributions(Source):
    def __init__(self, fitted: FittedModel) -> None:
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

    def _covariance(self, h: Array) -> Array:
        """Return that of the means of h : (n, n_occasions, n_values)."""
        model = self._fitted.covariance
        codes = np.tile(np.arange(h.shape[1]), len(h))
        return model.of(*model.terms(codes, h.reshape(len(codes), -1)))

    def estimate(self, measures: Sequence[Measure]) -> Found:
        fit = self._fit
        sample = fit.sample
        nobs = np.full(sample.n_occasions, sample.nobs)
        values = np.empty((len(measures), sample.n_occasions))
        simple, skewness = np.empty((2, *values.shape))
        influences = np.empty((*values.shape, len(sample.values)))
        for i, measure in enumerate(measures):
            values[i], h = evaluate(measure, sample.values, fit.masses.T, nobs)
            if (missing := np.isnan(values[i])).any():
                raise no_value(measure, f"in {self.places[missing.argmax()]}")
            influences[i] = h.T
            simple[i] = np.einsum("ku,uk,uk->k", fit.masses, h, h)
            scaled = influences[i] / (np.abs(h).max() or 1.0)
            squares = fit.masses * scaled**2
            skewness[i] = skewness_of(
                squares.sum(axis=1), (squares * scaled).sum(axis=1)
            )
        simple /= (self.counts.rows - 1).clip(1)
        skewness /= np.sqrt(sample.sizes)
        return Found(values, self._covariance(influences), simple, skewness)

    def sizes(self) -> Array:
        sample = self._fit.sample
        return sample.sizes**2 / np.bincount(sample.time, sample.weight**2)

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
        counted = (y < x[..., None]) + part[..., None] * (y == x[..., None])
        return self._covariance(counted), np.zeros(x.shape)

    def cautions(self, levels: list[float]) -> tuple[list[Warning], list[str]]:
        notes = [
            "These are measures of the fitted distributions, so they need a basis that "
            "fits: see the fit's summary.",
            *self._fitted.design_notes(),
        ]
        has_design = self.panel.clustered or self.panel.replicates
        if has_design and not self._fitted.is_robust:
            notes.append("The covariance is nonrobust: it ignores the clusters.")
        return [], notes
