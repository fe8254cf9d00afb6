"""Weighted least squares for many columns of weights at once."""

from typing import Any

import numpy as np

from drmperm._utils.arrays import CACHE_CELLS, slices
from drmperm._utils.typing import Array
from drmperm.data._matrix import Matrix

# On whitened columns, this ridge leaves a combination that the rows fix as it is, and
# makes one that they do not fix plain to see.
RIDGE = 1e-12
# Columns that others match to this share of their size add only rounding.
_COLLINEAR = 1e-10
# The rows do not fix a coefficient if the ridge does more than this share of it.
UNFIXED = 1e-6
_GRAM_CELLS = 1 << 20
# Sums of products lose the square of this, if they are whitened only afterwards.
_MOST_MAGNIFIED = 300


def whitening(matrix: Array | Matrix) -> tuple[Array, Array]:
    """Return T, for which ``matrix @ T`` has a unit Gram matrix, and the null space.

    The null space has a unit row for each combination of scaled columns that is 0.
    """
    width = matrix.shape[1]
    triangle: Any = np.empty((0, width))
    runs = slices(len(matrix), width, max(CACHE_CELLS, 4 * width**2))
    for run in runs:
        triangle = np.linalg.qr(np.vstack([triangle, matrix[run]]), mode="r")
    scale = np.linalg.norm(triangle, axis=0)
    scale[scale == 0] = 1.0
    _, sizes, vectors = np.linalg.svd(triangle / scale)
    rank = np.count_nonzero(sizes > _COLLINEAR)
    transform = vectors[:rank].T / sizes[:rank] / scale[:, None]
    return np.sqrt(len(matrix)) * transform, vectors[rank:]


def is_mild(transform: Array, sizes: Array) -> bool:
    """Return whether columns of these root mean squares may be summed unwhitened.

    Dummies then stay sparse.
    """
    return bool(np.linalg.norm(sizes[:, None] * transform, 2) < _MOST_MAGNIFIED)


def grams(x: Array | Matrix, weights: Array) -> Array:
    """Return x' W x for each column of ``weights``: (n, p, p)."""
    found = np.zeros((weights.shape[1], x.shape[1], x.shape[1]))
    runs = slices(len(x), x.shape[1] * weights.shape[1], _GRAM_CELLS)
    for run in runs:
        part = x[run]
        found += (part.T * weights[run].T[:, None]) @ part
    return found


def solve(matrices: Array, vectors: Array, ridge: float = RIDGE) -> Array:
    """Solve each of ``matrices`` : (n, p, p) for its column of ``vectors`` : (p, n)."""
    raised = np.nan_to_num(matrices) + ridge * np.eye(matrices.shape[1])
    return np.linalg.solve(raised, vectors.T[:, :, None])[:, :, 0].T


def without_noise(values: Array, parts: Array, rounding: float) -> tuple[Array, Array]:
    """Give exact fits no error, and only the digits that are above their ``rounding``.

    Else a constant response has a slope and an error of noise, and any p-value.
    ``values`` is (n,), and their linearised ``parts`` are (n_rows, n).
    """
    is_exact = np.abs(parts).sum(axis=0) < rounding
    if not is_exact.any():
        return values, parts
    rounded = values.round(-int(np.ceil(np.log10(rounding)))) + 0.0
    return np.where(is_exact, rounded, values), np.where(is_exact, 0.0, parts)


def direction_of(information: Array, wanted: Array, ridge: float = RIDGE) -> Array:
    """Return its inverse times ``wanted``: (p, n). NaN where the rows leave it free."""
    found = solve(information, np.tile(wanted[:, None], len(information)), ridge)
    is_fixed = ridge * np.linalg.norm(found, axis=0) < UNFIXED * np.linalg.norm(wanted)
    return np.where(is_fixed, found, np.nan)
