"""Signed roots of empirical likelihood ratios."""

from collections.abc import Sequence

import numpy as np

from drmperm._typing import Array
from drmperm.drm._fit import Fit
from drmperm.drm._ratio import ROOT_ERROR, RatioSolver, pooled_constraint, ratio_noise
from drmperm.statistics._base import Builtin, Compute
from drmperm.statistics._comparison import Batch, Comparison


class QuantileRatio(Builtin):
    """The signed root of the EL ratio for equal quantiles."""

    name, by_level, _needs_model = "elr", True, True
    meaning = "signed root of the empirical likelihood ratio for equal quantiles"

    def _targets(self, comparison: Comparison) -> Sequence[float | None]:
        return list(comparison.levels)

    def prepare(self, comparison: Comparison) -> Compute:
        design, sample = comparison._model(self.name).design, comparison._panel._sample
        constraints = [
            pooled_constraint(sample, design, comparison._layout.pair, level)[0]
            for level in self._targets(comparison)
        ]
        solvers = [RatioSolver(comparison._refitter, c) for c in constraints]
        return lambda batch: np.array([s.signed_roots(batch._fits) for s in solvers])

    def _tolerance(self, comparison: Comparison, observed: Array) -> Array:
        # An error in R grows in its root as that nears 0.
        noise, size = ratio_noise(comparison._refitter.design), np.abs(observed)
        return 3 * ROOT_ERROR + 4 * noise / np.maximum(size, np.sqrt(noise))

    def _estimates(self, comparison: Comparison, observed: Batch) -> Array:
        return observed._fits.quantiles(comparison.levels)[:, :, 0]


class MeanRatio(QuantileRatio):
    """The signed root of the EL ratio for equal means."""

    name, by_level = "elr_mean", False
    meaning = "signed root of the empirical likelihood ratio for equal means"

    def _targets(self, comparison: Comparison) -> Sequence[float | None]:
        return [None]

    def _estimates(self, comparison: Comparison, observed: Batch) -> Array:
        beta = observed._fits.polished(np.arange(1))
        fit = Fit(comparison._panel._sample, comparison._refitter.design, beta)
        return fit.mean()[list(comparison._layout.pair), None]
