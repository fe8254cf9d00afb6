"""A composite contrast, for many arrangements of the blocks at once.

It is the estimator of ``_overlap`` with one working correlation rho for all lags, which
is found anew for each arrangement. For a cluster of m blocks, A is then I - g 1 1',
with g = rho / (1 + (m - 1) rho). Of two occasions, the unmatched clusters so get the
weight Q (1 - rho) / (1 - Q rho) in place of their share Q.
"""

import numpy as np

from drmperm._utils.typing import Array
from drmperm.design._permuted import MovingBlocks, PermutedBlocks

# At a correlation of 1 the levels would have no solution.
_MOST_CORRELATION = 1 - 1e-4


def working_correlation(products: Array, squares: Array) -> Array:
    """Return rho, from the clusters' products of two blocks, and their squares."""
    return (products / squares.clip(1e-300)).clip(0, _MOST_CORRELATION)


def shared_part(rho: Array, lengths: Array) -> Array:
    """Return g for clusters of so many blocks: (len(lengths), n)."""
    return rho / (1 + (lengths[:, None] - 1) * rho)


def solved_contrast(blocks: MovingBlocks, rho: Array, contrast: Array) -> Array:
    """Return the inverse of the information times a contrast: (n_occasions, n)."""
    lengths, together = blocks.by_length
    information = np.diag(blocks.design.counts.sum(axis=0)) - np.tensordot(
        shared_part(rho, lengths).T, together, 1
    )
    wanted = np.broadcast_to(contrast[:, None], (len(rho), len(contrast), 1))
    return np.linalg.solve(information, wanted)[..., 0].T


def sharpened(
    permuted: PermutedBlocks, linearised: Array, weight: Array, contrast: Array
) -> tuple[Array, Array]:
    """Return how far the overlap moves a contrast, and the clusters' errors in that.

    ``linearised`` : (n_blocks, n) and ``weight`` : (n_blocks,) are one group's.
    """
    blocks = permuted.blocks
    design = blocks.design
    weight = weight[:, None]
    of_cells = permuted.in_cells(weight).clip(1e-300)

    def per_weight(values: Array) -> Array:
        return permuted.pick_of_cells(permuted.in_cells(values) / of_cells)

    residuals = linearised - weight * per_weight(linearised)
    counts = design.counts.sum(axis=0)
    count = permuted.pick(counts[:, None])
    z = count * residuals
    length = np.bincount(blocks.cluster)
    squares = blocks.in_cluster @ z**2
    products = ((blocks.in_cluster @ z) ** 2 - squares).sum(axis=0)
    rho = working_correlation(products, (length - 1) @ squares)
    solved = permuted.pick(solved_contrast(blocks, rho, contrast))
    shared = shared_part(rho, length) * (blocks.in_cluster @ solved)
    factors = count * (solved - shared[blocks.cluster])
    moves = (factors - per_weight(weight * factors)) * residuals
    correction = permuted.pick_of_cells(design.correction.reshape(-1, len(counts), 1))
    return moves.sum(axis=0), blocks.in_cluster @ (correction * moves)
