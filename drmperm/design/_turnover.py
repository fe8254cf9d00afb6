"""The variance that arises when the numbers of clusters move by chance.

Centring within each stratum and occasion takes those numbers as fixed. They are fixed
under a planned rotation, and by post-stratified weights, but not when clusters drop
out. So their movement is compared with what random presence would give, and that
fraction, kappa, of the variance of random presence is added. ``chance_in_counts`` has
the formula; see also "Strata whose shares vary by chance" in docs/method.md.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.fft import dct
from scipy.special import gammaincinv

from drmperm._utils.arrays import slices
from drmperm._utils.checks import check_cells
from drmperm._utils.typing import Array

# What is judged: the strata's shares of each occasion, or all its clusters together.
SHARES = "shares"
NUMBER = "number"
# Shares that differ by less than this are equal but for rounding.
_SAME_SHARE = 1e-12
# A count's variance below this is rounding, which a root would magnify.
_NO_VARIANCE = 1e-9
# One stratum's own ratio exceeds the common one by so many times about once in twenty.
_BY_CHANCE = 3


class _Movement(NamedTuple):
    """Some series over the occasions, and their covariance if presence were random."""

    series: Array  # (n_series, n_occasions)
    expected: Array  # (n_series, n_occasions, n_occasions)
    df: int  # how many of the series are free

    def along(self, directions: Array) -> tuple[Array, Array]:
        """Return (d'x)^2 and its expectation d'E d, for each series x and contrast d.

        E is the series' covariance under random presence. The contrasts are the rows of
        ``directions`` : (m, n_occasions), and both results are (n_series, m).
        """
        expected = (directions @ self.expected * directions).sum(axis=2)
        return np.square(self.series @ directions.T), expected


def chance_in_counts(
    presence: sparse.csr_array, sizes: Array, counts: Array, weights: Array, what: str
) -> sparse.csr_array | None:
    """Return F, with F'F the covariance of the cells' counts; None if they are fixed.

    Let R_h be the covariance of stratum h's counts under random presence, and let the
    rows of C be the orthonormal cosines over the occasions. F is block diagonal, with

        F_h = R_h^(1/2) C' diag(sqrt(kappa_h)) C,

    so that a constant kappa gives F_h'F_h = kappa R_h. Each cosine's kappa is the
    observed squared movement over that of random presence: the smaller of the ratios
    for counts and for weights, and at most 1. If a step between two occasions moved by
    more than this allows, each stratum gets one more row. F has n_cells columns.

    Parameters
    ----------
    presence : (n_clusters, n_cells)
        1 where a cluster has a block. A cell is one stratum on one occasion.
    sizes : (n_strata,)
        Each stratum's clusters, on all occasions together.
    counts, weights : (n_strata, n_occasions)
        The blocks and the weight of each cell.
    what : {SHARES, NUMBER}
        Whether kappa comes from the strata's shares, or from the occasions' totals.
    """
    tables = [_scaled(totals, what) for totals in (counts, weights)]
    if any(np.ptp(_series(t, what), axis=1).max() < _SAME_SHARE for t in tables):
        return None
    n_strata, n_occasions = counts.shape
    covariances = _random_presence(presence, sizes, counts)
    movements = [_movement(table, counts, covariances, what) for table in tables]
    # Slow and quick movements are judged apart: rotation fixes the first, whatever
    # non-response does to the second. Row 0 is the constant.
    cosines = dct(np.eye(n_occasions), norm="ortho", axis=0)
    kappas = [_fractions(movement, cosines[1:]) for movement in movements]
    scales = np.sqrt(np.minimum(*kappas).clip(max=1))[:, None]
    roots, factors = np.empty((2, *covariances.shape))
    for run in slices(n_strata, n_occasions**2):
        damping = cosines.T * scales[run if what == SHARES else slice(None)] @ cosines
        variances, vectors = np.linalg.eigh(covariances[run])
        roots[run] = (
            vectors * np.sqrt(variances.clip(0))[:, None] @ vectors.swapaxes(1, 2)
        )
        factors[run] = roots[run] @ damping
    step_rows = _step_rows(movements, roots, factors)[:, None]
    places = np.arange(n_strata + 1)
    parts = [
        sparse.bsr_array((blocks, places[:-1], places))
        for blocks in [factors, *([step_rows] if step_rows.any() else [])]
    ]
    return sparse.csr_array(sparse.vstack(parts))


def _scaled(totals: Array, what: str) -> Array:
    """Divide the cells' totals by their occasion's sum or, for NUMBER, by all."""
    return totals / (totals.sum(axis=0) if what == SHARES else totals.sum())


def _series(table: Array, what: str) -> Array:
    """Return each stratum's row of a table or, for NUMBER, the sum of the rows."""
    return table if what == SHARES else table.sum(axis=0, keepdims=True)


def _movement(table: Array, counts: Array, random: Array, what: str) -> _Movement:
    """Return the series that show turnover, and their covariance if it were random.

    ``table`` and ``counts`` : (n_strata, n_occasions) hold the cells' scaled totals
    x_hk and their blocks n_hk. ``random`` holds the covariance R_h of each stratum's
    counts under random presence. With a_hk = x_hk / n_hk, x_h then has the covariance

        E_h = diag(a_h) R_h diag(a_h).

    The SHARES of H strata add up to 1, so they have (1 - 1/H) E_h, and H - 1 degrees of
    freedom. NUMBER has the one series sum_h x_h, with the covariance sum_h E_h.
    """
    per_block = table / counts.clip(1)
    covariances = per_block[:, :, None] * random * per_block[:, None]
    if what == SHARES:
        return _Movement(table, (1 - 1 / len(table)) * covariances, len(table) - 1)
    return _Movement(_series(table, what), _series(covariances, what), 1)


def _random_presence(presence: sparse.csr_array, sizes: Array, counts: Array) -> Array:
    """Return the covariance R_h of each stratum's counts, if presence were random.

    Of the N_h clusters of stratum h (``sizes``), let n_hk be seen on occasion k
    (``counts``), and n_hkl on both k and l (from ``presence``). Then

        R_h[k, l] = (n_hkl - n_hk n_hl / N_h) N_h / (N_h - 1).

    The result is (n_strata, n_occasions, n_occasions).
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


def _fractions(movement: _Movement, cosines: Array) -> Array:
    """Estimate kappa, the observed over the random movement: (n_series, n_occasions).

    Let O_h and E_h be the squared coefficients of series h on a pool of ``cosines``,
    summed, as observed and as expected under random presence. Then

        kappa = sum_h O_h / sum_h E_h / median(chi2_df / df),
        kappa_h = max(kappa, O_h / E_h - 3 kappa),

    where df is the free series times the cosines in the pool. The median corrects a
    ratio from few series, which is usually too small. The first column pools all
    ``cosines`` : (n_occasions - 1, n_occasions), and each of the others pools one
    cosine with its neighbours.
    """
    observed, expected = movement.along(cosines)
    order = np.arange(len(cosines))
    pools = np.vstack([np.ones(len(order)), np.abs(order[:, None] - order) <= 1])
    half_df = movement.df * pools.sum(axis=1) / 2
    median = gammaincinv(half_df, 0.5) / half_df
    observed, expected = observed @ pools.T, (expected @ pools.T).clip(_SAME_SHARE**2)
    common = observed.sum(axis=0) / expected.sum(axis=0) / median
    # Strata that keep to a plan must not hide one that does not.
    return np.maximum(common, observed / expected - _BY_CHANCE * common)


def _step_rows(movements: list[_Movement], roots: Array, factors: Array) -> Array:
    """Return a row for each stratum's F that adds the variance which a step lacks.

    Kappa is smoothed over time, so calm occasions could hide one that is not. For the
    step in stratum h's count from occasion k to k + 1, let v_hk be the variance under
    random presence, from the ``roots`` R_h^(1/2), and g_hk the variance that the
    ``factors`` F_h give already. Let r_k be the step's observed over its expected
    square, pooled over the series, and the smaller of the two ``movements``' ratios.
    The step gains the variance

        e_hk = max(0, min(r_k v_hk - g_hk (1 + sqrt(2 / df)), v_hk - g_hk)),

    where g_hk sqrt(2 / df) is one standard error. The row is the running sum of
    sqrt(e_hk), signed as the observed steps of the counts' series are, less its median.
    So the two steps around a single outlying occasion offset each other.

    ``roots`` and ``factors`` are (n_strata, n_occasions, n_occasions), and the result
    is (n_strata, n_occasions).
    """
    steps = np.diff(np.eye(roots.shape[1]), axis=0)
    ratio = np.full(len(steps), np.inf)
    for movement in movements:
        observed, expected = (squares.sum(axis=0) for squares in movement.along(steps))
        ratio = np.minimum(ratio, observed / expected.clip(_SAME_SHARE**2))
    if_random, modelled = (
        np.square(np.diff(rows)).sum(axis=1) for rows in (roots, factors)
    )
    observed_steps = np.diff(movements[0].series)
    signs = np.sign(observed_steps) * (np.abs(observed_steps) > _SAME_SHARE)
    excess = ratio * if_random - modelled * (1 + np.sqrt(2 / movements[0].df))
    extra = np.minimum(excess, if_random - modelled)
    extra[extra < _NO_VARIANCE] = 0.0
    running_sum = np.pad((signs * np.sqrt(extra)).cumsum(axis=1), ((0, 0), (1, 0)))
    return running_sum - np.median(running_sum, axis=1, keepdims=True)
