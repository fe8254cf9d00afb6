"""A smaller sample that stands for a large one where two digits are enough."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from drmperm._utils.random import stream
from drmperm._utils.typing import Array
from drmperm.data._sample import Sample

# A covariance from so many groups of clusters is within a few percent of its own.
_MOST_CLUSTERS = 1000


def coarsened(sample: Sample, most_values: int) -> Sample:
    """Round the responses to some of their own values, and merge clusters at random."""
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
