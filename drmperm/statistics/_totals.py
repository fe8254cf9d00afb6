"""Sums over each occasion under any arrangement, from the sums of the blocks."""

import numpy as np

from drmperm._utils.arrays import slices
from drmperm._utils.typing import Array

# The swap indicators are turned into floats half a megabyte at a time.
_INDICATOR_CELLS = 1 << 16
# With more clusters at once, that would be too few arrangements for a quick product.
_MOST_CLUSTERS = 1 << 12


def weighted_sums(moves: Array, gain: Array) -> Array:
    """Add up the gains of the swapped clusters, with the arrangements last."""
    gain = gain[: moves.shape[1]]
    sums = np.zeros((*gain.shape[1:], len(moves)))
    for part in slices(len(moves), min(len(gain), _MOST_CLUSTERS), _INDICATOR_CELLS):
        runs = slices(len(gain), 1, _MOST_CLUSTERS)
        sums[..., part] += sum(
            (moves[part, run].astype(float) @ gain[run]).T for run in runs
        )
    return sums


def midranks(y: Array, weights: Array) -> Array:
    """Return the weight below each of ascending values, and half of that at it."""
    tie = np.r_[0, np.cumsum(y[1:] != y[:-1])]
    mass = np.bincount(tie, weights)
    return (np.cumsum(mass) - mass / 2)[tie]


class Totals:
    """The observed sums, corrected for the clusters that are swapped.

    ``blocks`` has the shape (2, n_clusters, ...), with the earlier occasion first.
    """

    def __init__(self, blocks: Array) -> None:
        self.observed = blocks.sum(axis=1)[..., None]
        self.gain = blocks[0] - blocks[1]  # of the later occasion, by a swap

    def of(self, moves: Array) -> tuple[Array, Array]:
        """Return the sums before and after for rows of swap indicators."""
        moved = weighted_sums(moves, self.gain)
        return self.observed[0] - moved, self.observed[1] + moved
