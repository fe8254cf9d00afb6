"""The variance that arises when the numbers of clusters move by chance.

Centring within each stratum and occasion takes those numbers as fixed. They are fixed
under a planned rotation, and by post-stratified weights, but not when clusters drop
out. So their movement is compared with what random presence would give, and that
fraction of the variance of random presence is added. See docs/method.md.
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
        """Return the squares of some contrasts, as observed and as expected."""
        expected = (directions @ self.expected * directions).sum(axis=2)
        return np.square(self.series @ directions.T), expected


def chance_in_counts(
    presence: sparse.csr_array, sizes: Array, counts: Array, weights: Array, what: str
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
    what : {SHARES, NUMBER}
        Whose movement shows how much of the presence is random.
    """
    tables = [_scaled(totals, what) for totals in (counts, weights)]
    if any(np.ptp(_series(t, what), axis=1).max() < _SAME_SHARE for t in tables):
        return None
    n_strata, n_occasions = counts.shape
    random = _random_presence(presence, sizes, counts)
    movements = [_movement(table, counts, random, what) for table in tables]
    # Slow and quick movements are judged apart: rotation fixes the first, whatever
    # non-response does to the second. Row 0 is the constant.
    cosines = dct(np.eye(n_occasions), norm="ortho", axis=0)
    fractions = [_fractions(movement, cosines[1:]) for movement in movements]
    scales = np.sqrt(np.minimum(*fractions).clip(max=1))[:, None]
    roots, factors = np.empty((2, *random.shape))
    for run in slices(n_strata, n_occasions**2):
        damping = cosines.T * scales[run if what == SHARES else slice(None)] @ cosines
        variances, vectors = np.linalg.eigh(random[run])
        roots[run] = (
            vectors * np.sqrt(variances.clip(0))[:, None] @ vectors.swapaxes(1, 2)
        )
        factors[run] = roots[run] @ damping
    lacking = _lacking(movements, roots, factors)[:, None]
    places = np.arange(n_strata + 1)
    parts = [
        sparse.bsr_array((blocks, places[:-1], places))
        for blocks in [factors, *([lacking] if lacking.any() else [])]
    ]
    return sparse.csr_array(sparse.vstack(parts))


def _scaled(totals: Array, what: str) -> Array:
    return totals / (totals.sum(axis=0) if what == SHARES else totals.sum())


def _series(table: Array, what: str) -> Array:
    return table if what == SHARES else table.sum(axis=0, keepdims=True)


def _movement(table: Array, counts: Array, random: Array, what: str) -> _Movement:
    per_block = table / counts.clip(1)
    spread = per_block[:, :, None] * random * per_block[:, None]
    if what == SHARES:
        return _Movement(table, (1 - 1 / len(table)) * spread, len(table) - 1)
    return _Movement(_series(table, what), _series(spread, what), 1)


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


def _fractions(movement: _Movement, cosines: Array) -> Array:
    """Return a movement over random presence's: (n_series, n_occasions).

    The first column pools all cosines, and each of the others a cosine with its
    neighbours. A ratio from few series is usually too small, so each is divided by the
    median of its chi-square distribution.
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


def _lacking(movements: list[_Movement], roots: Array, factors: Array) -> Array:
    """Return one more row of each stratum's F: (n_strata, n_occasions).

    Calm occasions must not hide one that is not. So a step between neighbours also
    gets the variance that it shows beyond what it was given, less one standard error.
    The row moves as the counts did, and so comes back after an occasion that stands
    alone.
    """
    steps = np.diff(np.eye(roots.shape[1]), axis=0)
    fraction = np.full(len(steps), np.inf)
    for movement in movements:
        observed, expected = (squares.sum(axis=0) for squares in movement.along(steps))
        fraction = np.minimum(fraction, observed / expected.clip(_SAME_SHARE**2))
    most, given = (np.square(np.diff(rows)).sum(axis=1) for rows in (roots, factors))
    moves = np.diff(movements[0].series)
    signs = np.sign(moves) * (np.abs(moves) > _SAME_SHARE)
    beyond = fraction * most - given * (1 + np.sqrt(2 / movements[0].df))
    lacking = np.minimum(beyond, most - given)
    lacking[lacking < _NO_VARIANCE] = 0.0
    path = np.pad((signs * np.sqrt(lacking)).cumsum(axis=1), ((0, 0), (1, 0)))
    return path - np.median(path, axis=1, keepdims=True)
