"""Linear algebra on stacks of symmetric matrices, with the stack as the first axis."""

import numpy as np

from drmperm._utils.arrays import EPS, slices
from drmperm._utils.typing import Array

# The Hessians of one part of a batch take about 4 MB.
_MATRIX_CELLS = 1 << 19
# Added to a unit diagonal. It is below the rounding error of the entries, and keeps
# a direction without curvature from stopping the whole stack.
_RIDGE = 4 * EPS
_TINY = 1e-300


def matrix_batches(n_params: int, n_fits: int) -> list[slice]:
    """Cut a batch so that its Hessians fit in the cache, or at least in memory."""
    return list(slices(n_fits, n_params**2, _MATRIX_CELLS))


def unit_diagonal(matrices: Array) -> tuple[Array, Array]:
    """Return S M S with a diagonal of +-1, and S as an array of shape (stack, n, 1)."""
    diagonal = np.abs(np.einsum("bii->bi", matrices))
    scale = 1 / np.sqrt(diagonal + _TINY)[:, :, None]
    return matrices * scale * scale.transpose(0, 2, 1), scale


def solve_each(matrices: Array, right: Array) -> Array:
    """Solve each system for ``right`` : (stack, n, k); NaN for a singular one."""
    scaled, scale = unit_diagonal(matrices)
    np.einsum("bii->bi", scaled)[:] += _RIDGE
    try:
        return scale * np.linalg.solve(scaled, scale * right)
    except np.linalg.LinAlgError:
        if len(right) == 1:
            return np.full_like(right, np.nan)
        middle = len(right) // 2
        first = solve_each(matrices[:middle], right[:middle])
        second = solve_each(matrices[middle:], right[middle:])
        return np.concatenate([first, second])


def column_products(left: Array, right: Array) -> Array:
    """Return the inner product of each column with its counterpart."""
    return np.einsum("pb,pb->b", left, right)


def column_norms(columns: Array) -> Array:
    """Return the length of each column."""
    return np.sqrt(column_products(columns, columns))
