"""A test of the fitted CDFs against the empirical ones."""

from dataclasses import dataclass

import numpy as np

from drmperm._utils.arrays import slices
from drmperm._utils.checks import check_cells
from drmperm._utils.pickling import PicklesPublicly
from drmperm._utils.typing import Array
from drmperm.data._sample import cumulative_share, quantile_index
from drmperm.exceptions import InputError
from drmperm.inference._covariance import Sandwich

# The CDFs are compared at so many pooled quantiles.
_GRID = 40
# Distances that differ by less than this are ties.
_TIE = 1e-12


@dataclass(frozen=True)
class GoodnessOfFit(PicklesPublicly):
    """A test of the fitted CDFs against the empirical ones.

    Attributes
    ----------
    statistic : float
        The Cramer-von Mises distance: the mean squared gap between the two CDFs over
        a grid of pooled quantiles, times the occasion's size, summed over occasions.
    pvalue : float
        A small value says that the basis does not fit.
    n_resamples : int
        The number of draws of the multipliers.
    """

    statistic: float
    pvalue: float
    n_resamples: int


def goodness_of_fit(
    sandwich: Sandwich, n_resamples: int, rng: np.random.Generator
) -> GoodnessOfFit:
    """Calibrate the distance by flipping the sign of each cluster's influence."""
    fit = sandwich.fit
    sample = fit.sample
    if len(sample.values) == fit.design.n_terms:
        raise InputError(
            "The basis has as many terms as the response has distinct values, so it "
            "fits perfectly and there is nothing to test."
        )
    levels = (np.arange(_GRID) + 0.5) / _GRID
    grid = quantile_index(cumulative_share(sample.mass), levels)
    cure = "Test a subset of the occasions."
    check_cells(
        sandwich.blocks.n_clusters * _GRID * sample.n_occasions, "This test", cure
    )
    gaps = []
    columns = []
    for k, size in enumerate(sample.sizes):
        gap = cumulative_share(sample.mass_on(k))[grid] - fit.cdfs[k, grid]
        gaps.append(gap * np.sqrt(size / _GRID))
        for part in slices(_GRID, len(sample.values), 1 << 22):
            columns.append(_influence(sandwich, k, grid[part]) * np.sqrt(size / _GRID))
    statistic = float(np.sum(np.square(gaps)))
    influence = np.hstack(columns)
    larger = 0
    for part in slices(n_resamples, sum(influence.shape), 1 << 21):
        count = len(range(n_resamples)[part])
        signs = 1.0 - 2 * rng.integers(2, size=(count, len(influence)))
        distances = np.square(signs @ influence).sum(axis=1)
        larger += int((distances >= statistic - _TIE).sum())
    return GoodnessOfFit(statistic, (1 + larger) / (1 + n_resamples), n_resamples)


def _influence(sandwich: Sandwich, k: int, grid: Array) -> Array:
    """Return each cluster's contribution to the empirical less the fitted CDF."""
    sample = sandwich.fit.sample
    codes = np.full(len(grid), k)
    below = (np.arange(len(sample.values))[:, None] <= grid) / sample.sizes[k]
    fitted = sandwich.influence(*sandwich.cdf_terms(codes, sample.values[grid]))
    return sandwich.totals(below, codes) - fitted
