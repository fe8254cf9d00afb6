"""Signed roots of empirical likelihood ratios."""

import numpy as np

from drmperm._utils.typing import Array
from drmperm.statistics._base import Builtin, Compute
from drmperm.statistics._comparison import Batch, Comparison


class _SignedRoot(Builtin):
    needs_model = True

    def tolerance(
        self, comparison: Comparison, observed: Batch, values: Array
    ) -> Array:
        return observed.fits.root_tolerance(values)


class QuantileELRatio(_SignedRoot):
    """The signed root of the EL ratio for equal quantiles."""

    name = "elr"
    meaning = "signed root of the empirical likelihood ratio for equal quantiles"
    by_level = True

    def prepare(self, comparison: Comparison) -> Compute:
        levels = comparison.levels.tolist()
        return lambda batch: np.array([batch.fits.signed_roots(q) for q in levels])

    def estimates(self, comparison: Comparison, observed: Batch) -> Array:
        return observed.fits.quantiles(comparison.levels)[:, :, 0]


class MeanELRatio(_SignedRoot):
    """The signed root of the EL ratio for equal means."""

    name = "elr_mean"
    meaning = "signed root of the empirical likelihood ratio for equal means"

    def prepare(self, comparison: Comparison) -> Compute:
        return lambda batch: batch.fits.signed_roots()

    def estimates(self, comparison: Comparison, observed: Batch) -> Array:
        return observed.fits.means()
