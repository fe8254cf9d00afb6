"""The variance that arises when the strata's shares of an occasion move by chance.

Centring within each stratum and occasion takes those shares as fixed. They are fixed
under a planned rotation, and by post-stratified weights, but not when clusters drop
out. So the shares' movement is compared with what random presence would give, and
that fraction of the variance of random presence is added. See docs/method.md.
"""

import numpy as np
from scipy import sparse
from scipy.fft import dct
from scipy.special import gammaincinv

from drmperm._utils.checks import check_cells
from drmperm._utils.typing import Array

# Shares that differ by less than this are equal but for rounding.
_SAME_SHARE = 1e-12
# One stratum's own ratio exceeds the common one by so many times about once in twenty.
_BY_CHANCE = 3


def chance_in_counts(
    presence: sparse.csr_array, sizes: Array, counts: Array, weights: Array
) -> sparse.csr_array | None:
    """Return F, with F'F the covariance of the cells' counts; None if they are fixed.

    Parameters
    ----------
    presence : (n_clusters, n_cells)
        1 where a cluster has a block.
    sizes : (n_strata,)
        Their clusters, on all occasions together.
    counts, weights : (n_strata, n_occasions)
        The blocks and the weight of each cell.
    """
    shares = [totals / totals.sum(axis=0) for totals in (counts, weights)]
    fixed = any(np.ptp(table, axis=1).max() < _SAME_SHARE for table in shares)
    if fixed or ((counts == 0) | (counts == sizes[:, None])).all():
        return None
    n_strata, n_occasions = counts.shape
    random = _random_presence(presence, sizes, counts)
    # Slow and quick movements are judged apart: rotation fixes the first, whatever
    # non-response does to the second. Row 0 is the constant.
    cosines = dct(np.eye(n_occasions), norm="ortho", axis=0)
    fractions = [_fractions(table, counts, random, cosines[1:]) for table in shares]
    damping = cosines.T * np.sqrt(np.minimum(*fractions).clip(max=1))[:, None] @ cosines
    variances, vectors = np.linalg.eigh(random)
    roots = vectors * np.sqrt(variances.clip(0))[:, None] @ vectors.swapaxes(1, 2)
    places = np.arange(n_strata + 1)
    return sparse.csr_array(sparse.bsr_array((roots @ damping, places[:-1], places)))


def _random_presence(presence: sparse.csr_array, sizes: Array, counts: Array) -> Array:
    """Return the covariance of each stratum's counts, if presence were random.

    It has the shape (n_strata, n_occasions, n_occasions).
    """
    n_occasions = counts.shape[1]
    check_cells(
        counts.size * n_occasions, "The strata's turnover", "Use fewer occasions."
    )
    both = sparse.coo_array(presence.T @ presence)
    together = np.zeros((*counts.shape, n_occasions))
    together[*np.divmod(both.row, n_occasions), both.col % n_occasions] = both.data
    sizes = sizes[:, None, None]
    expected = counts[:, :, None] * counts[:, None] / sizes
    return (together - expected) * sizes / (sizes - 1).clip(1)


def _fractions(shares: Array, counts: Array, random: Array, cosines: Array) -> Array:
    """Return the shares' movement over random presence's: (n_strata, n_occasions).

    The first column pools all cosines, and each of the others a cosine with its
    neighbours. A ratio from few strata is usually too small, so each is divided by the
    median of its chi-square distribution.
    """
    n_strata = len(shares)
    per_block = shares / counts.clip(1)
    spread = per_block[:, :, None] * random * per_block[:, None]
    expected = (1 - 1 / n_strata) * (cosines @ spread * cosines).sum(axis=2)
    observed = np.square(shares @ cosines.T)
    order = np.arange(len(cosines))
    pools = np.vstack([np.ones(len(order)), np.abs(order[:, None] - order) <= 1])
    half_df = (n_strata - 1) * pools.sum(axis=1) / 2
    median = gammaincinv(half_df, 0.5) / half_df
    observed, expected = observed @ pools.T, (expected @ pools.T).clip(_SAME_SHARE**2)
    common = observed.sum(axis=0) / expected.sum(axis=0) / median
    # Strata that keep to a plan must not hide one that does not.
    return np.maximum(common, observed / expected - _BY_CHANCE * common)
