"""Tests of the fitted CDFs and changes against the empirical ones.

Where two digits are enough, a coarsened sample stands for a large one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtri

from drmperm._utils.arrays import slices
from drmperm._utils.checks import check_cells
from drmperm._utils.random import generator, stream
from drmperm._utils.saving import PicklesPublicly
from drmperm._utils.typing import Array
from drmperm.core._fit import Fit
from drmperm.data._sample import Sample, cumulative_share, quantile_index
from drmperm.design._clusters import design_of
from drmperm.exceptions import InputError
from drmperm.model._covariance import Sandwich

if TYPE_CHECKING:
    from drmperm.model._model import DensityRatioResults

# --------------------------------------------------------------------------------------
# A smaller sample that stands for a large one where two digits are enough.


# A covariance from so many groups of clusters is within a few percent of its own.
_MOST_CLUSTERS = 1000


def coarsened(sample: Sample, most_values: int) -> Sample:
    """Round the responses to about ``most_values``, and merge clusters if very many."""
    if len(sample.values) > most_values:
        sample = _rounded(sample, most_values)
    if sample.n_clusters > _MOST_CLUSTERS:
        group = _groups(sample.stratum)
        stratum = np.zeros(group.max() + 1, np.intp)
        stratum[group] = sample.stratum
        sample = replace(sample, cluster=group[sample.cluster], stratum=stratum)
    return sample


def _rounded(sample: Sample, n_bins: int) -> Sample:
    """Bin by normal scores, so that the tails stay sharp. Large ties stay apart."""
    counts = np.bincount(sample.rank)
    middle = counts.cumsum() - counts / 2
    scores = ndtri(middle / sample.nobs)
    coarse = np.floor((scores - scores[0]) / np.ptp(scores) * n_bins)
    heavy = counts > sample.nobs / n_bins
    heavy[[0, -1]] = True
    bins = np.r_[0, np.cumsum((np.diff(coarse) > 0) | heavy[1:] | heavy[:-1])]
    sizes = np.bincount(bins, counts)
    medians = np.searchsorted(counts.cumsum(), sizes.cumsum() - sizes / 2)
    return replace(
        sample,
        values=sample.values[medians],
        mass=np.bincount(bins, sample.mass),
        rank=bins[sample.rank],
    )


def _groups(stratum: Array) -> Array:
    """Deal the clusters of each stratum into groups, the same way at every call."""
    sizes = np.bincount(stratum)
    n_groups = np.ceil(sizes * _MOST_CLUSTERS / len(stratum)).clip(2).astype(int)
    order = np.lexsort([stream(0).bit_generator.random_raw(len(stratum)), stratum])
    turn = np.argsort(order) % n_groups[stratum]
    return np.unique(stratum * n_groups.max() + turn, return_inverse=True)[1]


# --------------------------------------------------------------------------------------
# The Cramer-von Mises test of fit, with random signs for the clusters.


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
    """Return the summary's test of fit, from a coarsened sample and fixed signs."""
    fit = fitted._fit
    sample = fit.sample
    sandwich = quick_sandwich(fitted)
    pvalue = _pvalue(_distance(fit), sandwich, _SUMMARY_RESAMPLES, generator(0))
    gaps = np.abs([_gaps(fit, k) for k in range(sample.n_occasions)])
    occasion, place = np.unravel_index(gaps.argmax(), gaps.shape)
    return Misfit(pvalue, gaps.max(), int(occasion), sample.values[place])


def quick_sandwich(fitted: DensityRatioResults) -> Sandwich:
    """Return the fit's sandwich covariance, computed on a coarsened sample."""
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
    """Return standard errors of an occasion's empirical less fitted CDF at ``x``."""
    places = np.searchsorted(sandwich.fit.sample.values, x, side="right") - 1
    return np.linalg.norm(_influence(sandwich, occasion, places.clip(0)), axis=0)


def _gaps(fit: Fit, occasion: int) -> Array:
    """Return an occasion's empirical less its fitted CDF, at each distinct value."""
    return cumulative_share(fit.sample.mass_on(occasion)) - fit.cdfs[occasion]


def _grid(fit: Fit) -> Array:
    levels = (np.arange(_GRID) + 0.5) / _GRID
    return quantile_index(cumulative_share(fit.sample.mass), levels)


def _distance(fit: Fit) -> float:
    """Return sum_k n_k mean (empirical - fitted CDF)^2, over the pooled quantiles."""
    grid = _grid(fit)
    sizes = fit.sample.sizes
    return float(sizes @ [np.mean(_gaps(fit, k)[grid] ** 2) for k in range(len(sizes))])


def _pvalue(
    statistic: float, sandwich: Sandwich, n_resamples: int, rng: np.random.Generator
) -> float:
    """Return the p-value of the Cramer-von Mises distance ``statistic``.

    A null draw is |sum_c e_c U_c|^2, for random signs e_c. U_c is cluster c's influence
    on the gaps between the CDFs, scaled as they are in the distance.
    """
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
    """Return each cluster's influence on occasion k's empirical less fitted CDF.

    ``grid`` has places among the distinct values. The shape is (n_units, len(grid)).
    """
    sample = sandwich.fit.sample
    codes = np.full(len(grid), k)
    below = (np.arange(len(sample.values))[:, None] <= grid) / sample.sizes[k]
    fitted = sandwich.influence(*sandwich.cdf_terms(codes, sample.values[grid]))
    return sandwich.totals(below, codes) - fitted


# --------------------------------------------------------------------------------------
# Compare a fitted change with the empirical one, in the manner of Hausman.
#
# Under a right basis both estimate the same number. Their gap is a difference of means
# of functions of the response, so its error follows from the clusters' influence.


# A gap below this share of the function's mean size is rounding: the basis spans it.
_NO_GAP = 1e-8


def gap_pvalue(sandwich: Sandwich, codes: Array, signs: Array, h: Array) -> float:
    """Return the p-value of a t test that the empirical and fitted contrasts agree.

    The contrast is sum_j signs_j E h_j, where row j of ``h`` : (len(codes), n_values)
    is averaged over the occasion ``codes[j]``.
    """
    fit = sandwich.fit
    sample = fit.sample
    empirical = sample.masses_of(codes)
    gap = signs @ ((empirical - fit.masses[codes]) * h).sum(axis=1)
    if abs(gap) <= _NO_GAP * (empirical * np.abs(h)).sum():
        return 1.0
    of_empirical = sandwich.totals(h.T / sample.sizes[codes], codes)
    influence = (of_empirical - sandwich.influence(*sandwich.terms(codes, h))) @ signs
    n_clusters = sample.cluster_counts[codes].min()
    if n_clusters < 2 or not influence.any():
        return np.nan
    # The influences are residuals, so each term of the basis takes a degree of freedom.
    df = max(n_clusters - fit.table.n_terms, (n_clusters - 1) / 2)
    error = np.linalg.norm(influence) * np.sqrt((n_clusters - 1) / df)
    return float(2 * stats.t.sf(abs(gap) / error, df))
