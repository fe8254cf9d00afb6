"""Weighted least squares for many columns of weights at once."""

import numpy as np

from drmperm._utils.arrays import slices
from drmperm._utils.typing import Array

# On whitened columns, this ridge leaves a combination that the rows fix as it is, and
# makes one that they do not fix plain to see.
RIDGE = 1e-12
# Columns that others match to this share of their size add only rounding.
_COLLINEAR = 1e-10
_GRAM_CELLS = 1 << 20


def whitening(matrix: Array) -> tuple[Array, Array]:
    """Return T, for which ``matrix @ T`` has a unit Gram matrix, and the null space.

    The null space has a unit row for each combination of scaled columns that is 0.
    """
    width = matrix.shape[1]
    runs = slices(len(matrix), width, _GRAM_CELLS)
    triangle = np.vstack([np.linalg.qr(matrix[run], mode="r") for run in runs])
    scale = np.linalg.norm(triangle, axis=0)
    scale[scale == 0] = 1.0
    _, sizes, vectors = np.linalg.svd(triangle / scale)
    rank = np.count_nonzero(sizes > _COLLINEAR)
    transform = vectors[:rank].T / sizes[:rank] / scale[:, None]
    return np.sqrt(len(matrix)) * transform, vectors[rank:]


def grams(x: Array, weights: Array) -> Array:
    """Return x' W x for each column of ``weights``: (n, p, p)."""
    found = np.zeros((weights.shape[1], x.shape[1], x.shape[1]))
    for run in slices(len(x), x.shape[1] * weights.shape[1], _GRAM_CELLS):
        found += (x[run].T * weights[run].T[:, None]) @ x[run]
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
