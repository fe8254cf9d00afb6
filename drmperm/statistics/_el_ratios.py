"""Signed roots of empirical likelihood ratios."""

from dataclasses import replace

import numpy as np

from drmperm._utils.typing import Array
from drmperm.statistics._base import Builtin, Compute, Observed, Tie
from drmperm.statistics._comparison import Batch, Comparison
from drmperm.statistics._point_mass import only_shares_differ, point_mass


class _SignedRoot(Builtin):
    needs_model = True

    def tolerance(
        self, comparison: Comparison, observed: Batch, values: Array
    ) -> Array:
        return observed.fits.root_tolerance(values)


class QuantileELRatio(_SignedRoot):
    """The signed root of the EL ratio for equal quantiles."""

    name = "elr"
    by_level = True

    def prepare(self, comparison: Comparison) -> Compute:
        levels = comparison.levels.tolist()
        return lambda batch: np.array([batch.fits.signed_roots(q) for q in levels])

    def estimates(self, comparison: Comparison, observed: Batch) -> Array:
        return observed.fits.quantiles(comparison.levels)[:, :, 0]

    def described(
        self, comparison: Comparison, observed: Batch, found: Observed
    ) -> Observed:
        fits, level = observed.fits, found.level
        mass = point_mass(comparison, level)
        tie = None
        if mass.strength:
            before, after = fits.quantiles(level).ravel()
            counted = comparison.y <= mass.value
            if only_shares_differ(comparison, level, mass, counted, before == after):
                tie = Tie(mass.value, True, *fits.cdfs(mass.value).ravel().tolist())
        return replace(found, tie=tie, target=fits.target(level))


class MeanELRatio(_SignedRoot):
    """The signed root of the EL ratio for equal means."""

    name = "elr_mean"

    def prepare(self, comparison: Comparison) -> Compute:
        return lambda batch: batch.fits.signed_roots()

    def estimates(self, comparison: Comparison, observed: Batch) -> Array:
        return observed.fits.means()

    def described(
        self, comparison: Comparison, observed: Batch, found: Observed
    ) -> Observed:
        return replace(found, target=observed.fits.target())
