"""A test of the fitted CDFs against the empirical ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from drmperm._utils.arrays import slices
from drmperm._utils.checks import check_cells
from drmperm._utils.pickling import PicklesPublicly
from drmperm._utils.random import generator
from drmperm._utils.typing import Array
from drmperm.core._fit import Fit
from drmperm.data._sample import cumulative_share, quantile_index
from drmperm.design._clusters import design_of
from drmperm.exceptions import InputError
from drmperm.model._coarse import coarsened
from drmperm.model._covariance import Sandwich

if TYPE_CHECKING:
    from drmperm.model._model import DensityRatioResults

# The CDFs are compared at so many pooled quantiles.
_GRID = 40
# Distances that differ by less than this are ties.
_TIE = 1e-12
# The summary's test draws so often, from responses rounded to about so many values.
_SUMMARY_RESAMPLES = 999
_MOST_VALUES = 2500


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

    See Also
    --------
    DensityRatioResults.goodness_of_fit : Returns it.
    compare_bases : Ranks several bases.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> fit = dp.DensityRatioModel(data.mor, data.year, data.mill).fit()
    >>> round(fit.goodness_of_fit(rng=1).pvalue, 1)
    0.7
    """

    statistic: float
    pvalue: float
    n_resamples: int


class Misfit(NamedTuple):
    """The test of fit, and the largest gap between a fitted and an empirical CDF."""

    pvalue: float
    gap: float
    occasion: int
    value: float


def is_saturated(fit: Fit) -> bool:
    """Return whether the basis can match any distributions on these values."""
    return len(fit.sample.values) == fit.table.n_terms


def goodness_of_fit(
    sandwich: Sandwich, n_resamples: int, rng: np.random.Generator
) -> GoodnessOfFit:
    """Calibrate the distance by flipping the sign of each cluster's influence."""
    if is_saturated(sandwich.fit):
        raise InputError(
            "The basis has as many terms as the response has distinct values, so it "
            "fits perfectly and there is nothing to test."
        )
    statistic = _distance(sandwich.fit)
    pvalue = _pvalue(statistic, sandwich, n_resamples, rng)
    return GoodnessOfFit(statistic, pvalue, n_resamples)


def misfit(fitted: DensityRatioResults) -> Misfit:
    """Test the fit quickly, and with the same signs at every call."""
    fit = fitted._fit
    sample = fit.sample
    sandwich = quick_sandwich(fitted)
    pvalue = _pvalue(_distance(fit), sandwich, _SUMMARY_RESAMPLES, generator(0))
    gaps = np.abs([_gaps(fit, k) for k in range(sample.n_occasions)])
    occasion, place = np.unravel_index(gaps.argmax(), gaps.shape)
    return Misfit(pvalue, gaps.max(), int(occasion), sample.values[place])


def quick_sandwich(fitted: DensityRatioResults) -> Sandwich:
    """Return the robust covariance of a smaller sample that stands for the fit's."""
    fit = fitted._fit
    sample = fit.sample
    if not fitted._is_robust:
        stratum = sample.stratum[sample.cluster]
        sample = replace(sample, cluster=np.arange(sample.nobs), stratum=stratum)
    small = coarsened(sample, _MOST_VALUES)
    # Rounding keeps the rows, so the replicates still serve.
    design = (
        fitted._sandwich.design
        if fitted._cov_type == "replicates"
        else design_of(small)
    )
    return Sandwich(Fit(small, fit.table.on(small), fit.beta), design)


def gap_errors(sandwich: Sandwich, occasion: int, x: Array) -> Array:
    """Return the errors of the empirical less the fitted CDF at some values."""
    places = np.searchsorted(sandwich.fit.sample.values, x, side="right") - 1
    return np.linalg.norm(_influence(sandwich, occasion, places.clip(0)), axis=0)


def _gaps(fit: Fit, occasion: int) -> Array:
    return cumulative_share(fit.sample.mass_on(occasion)) - fit.cdfs[occasion]


def _grid(fit: Fit) -> Array:
    levels = (np.arange(_GRID) + 0.5) / _GRID
    return quantile_index(cumulative_share(fit.sample.mass), levels)


def _distance(fit: Fit) -> float:
    grid = _grid(fit)
    sizes = fit.sample.sizes
    return float(sizes @ [np.mean(_gaps(fit, k)[grid] ** 2) for k in range(len(sizes))])


def _pvalue(
    statistic: float, sandwich: Sandwich, n_resamples: int, rng: np.random.Generator
) -> float:
    sample = sandwich.fit.sample
    grid = _grid(sandwich.fit)
    cells = sandwich.design.n_units * _GRID * sample.n_occasions
    check_cells(cells, "This test", "Test a subset of the occasions.")
    influence = np.hstack(
        [
            _influence(sandwich, k, grid[part]) * np.sqrt(size / _GRID)
            for k, size in enumerate(sample.sizes)
            for part in slices(_GRID, len(sample.values), 1 << 22)
        ]
    )
    larger = 0
    for part in slices(n_resamples, sum(influence.shape), 1 << 21):
        count = len(range(n_resamples)[part])
        signs = 1.0 - 2 * rng.integers(2, size=(count, len(influence)))
        distances = np.square(signs @ influence).sum(axis=1)
        larger += int((distances >= statistic - _TIE).sum())
    return (1 + larger) / (1 + n_resamples)


def _influence(sandwich: Sandwich, k: int, grid: Array) -> Array:
    """Return each cluster's contribution to the empirical less the fitted CDF."""
    sample = sandwich.fit.sample
    codes = np.full(len(grid), k)
    below = (np.arange(len(sample.values))[:, None] <= grid) / sample.sizes[k]
    fitted = sandwich.influence(*sandwich.cdf_terms(codes, sample.values[grid]))
    return sandwich.totals(below, codes) - fitted
