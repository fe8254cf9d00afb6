"""Linear algebra for regressions and raking: whitening, solving and sparse sums."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import CACHE_CELLS, side_by_side, slices, stable_order
from drmperm._utils.checks import check_cells
from drmperm._utils.typing import Array
from drmperm.data._covariates import Matrix
from drmperm.design._base import Design, summing
from drmperm.measures._estimator import GroupRows

# On whitened columns, this ridge leaves a combination that the rows fix as it is, and
# makes one that they do not fix plain to see.
RIDGE = 1e-12
# Columns that others match to this share of their size add only rounding.
_COLLINEAR = 1e-10
# The rows do not fix a coefficient if the ridge does more than this share of it.
UNFIXED = 1e-6
_GRAM_CELLS = 1 << 20
# Whitening after summing magnifies the products' rounding by at most this, squared.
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


def can_whiten_sums(transform: Array, sizes: Array) -> bool:
    """Return whether columns can be summed first and whitened later, accurately.

    ``sizes`` : (p,) are their root mean squares, and ``transform`` whitens them.
    Summing first keeps dummies sparse, but the transform magnifies its rounding.
    """
    return bool(np.linalg.norm(sizes[:, None] * transform, 2) < _MOST_MAGNIFIED)


def grams(x: Array | Matrix, weights: Array) -> Array:
    """Return x' W x for each column of ``weights``: (n, p, p)."""
    gram = np.zeros((weights.shape[1], x.shape[1], x.shape[1]))
    runs = slices(len(x), x.shape[1] * weights.shape[1], _GRAM_CELLS)
    for run in runs:
        part = x[run]
        gram += (part.T * weights[run].T[:, None]) @ part
    return gram


def solve(matrices: Array, vectors: Array, ridge: float = RIDGE) -> Array:
    """Solve each of ``matrices`` : (n, p, p) for its column of ``vectors`` : (p, n)."""
    raised = np.nan_to_num(matrices) + ridge * np.eye(matrices.shape[1])
    return np.linalg.solve(raised, vectors.T[:, :, None])[:, :, 0].T


def without_noise(values: Array, parts: Array, rounding: float) -> tuple[Array, Array]:
    """Round the coefficients of exact fits, and set their linearised values to 0.

    Else a constant response has a slope and an error of noise, and any p-value.
    ``values`` is (n,), and their linearised ``parts`` are (n_rows, n). A fit is exact
    if the absolute parts add up to less than the error ``rounding``.
    """
    is_exact = np.abs(parts).sum(axis=0) < rounding
    if not is_exact.any():
        return values, parts
    rounded = values.round(-int(np.ceil(np.log10(rounding)))) + 0.0
    return np.where(is_exact, rounded, values), np.where(is_exact, 0.0, parts)


def direction_of(information: Array, wanted: Array, ridge: float = RIDGE) -> Array:
    """Return information^-1 wanted, (p, n), for ``information`` : (n, p, p).

    A row's score times this is its influence on ``wanted @ beta``. A column is NaN
    where that combination is not estimable.
    """
    direction = solve(information, np.tile(wanted[:, None], len(information)), ridge)
    is_estimable = ridge * np.linalg.norm(direction, axis=0) < UNFIXED * np.linalg.norm(
        wanted
    )
    return np.where(is_estimable, direction, np.nan)


# --------------------------------------------------------------------------------------
# Sums by block of covariates that are mostly 0, as the dummies of states are.
#
# Whitening would fill them in, so it comes after the sums.


_RUN_CELLS = 1 << 21
_ENOUGH_ROWS = 2000


class SparseColumns(NamedTuple):
    """A ``matrix`` of covariates, and the ``transform`` that whitens it."""

    matrix: Matrix
    transform: Array

    def errors_of_means(
        self, design: Design, masses: Array
    ) -> tuple[sparse.csr_array, Array]:
        """Return the blocks' linearised values of the whitened means, as two factors.

        The product of the sparse table and the small matrix is (n_blocks, p). It sums
        mass * (x - the occasion's mean of x) by block, for the rows' ``masses``.
        """
        order = stable_order([design.of_row])
        edges = np.r_[0, np.bincount(design.of_row, minlength=len(design)).cumsum()]
        width = self.matrix.shape[1] * len(order) // len(design)
        parts, count = [], 0
        for run in slices(len(design), width, _RUN_CELLS):
            run_edges = edges[run.start : run.stop + 1]
            rows = order[run_edges[0] : run_edges[-1]]
            in_block = summing(
                design.of_row[rows] - run.start, len(run_edges) - 1, masses[rows]
            )
            parts.append(sparse.csr_array(in_block @ self.matrix[rows]))
            count += parts[-1].nnz
            check_cells(2 * count, "The sums of standardize=", "Use fewer terms.")
        sums = sparse.csr_array(sparse.vstack(parts))
        del parts, order
        n_occasions = design.occasion.max() + 1
        weights = np.bincount(design.of_row, masses, len(design))
        totals = np.bincount(design.occasion, weights).clip(1e-300)
        means = (summing(design.occasion, n_occasions) @ sums).toarray() / totals[
            :, None
        ]
        in_occasion = sparse.csr_array(summing(design.occasion, n_occasions, weights).T)
        factors = np.vstack([self.transform, -means @ self.transform])
        return side_by_side([sums, in_occasion]), factors

    def cost(self, rows: Array) -> float:
        """Estimate the mean number of nonzero products in a row, from a subsample.

        It is infinite if summing the columns unwhitened would lose too many digits.
        """
        numbers = self.matrix[rows[:: 1 + len(rows) // _ENOUGH_ROWS]]
        if not can_whiten_sums(self.transform, np.sqrt((numbers**2).mean(axis=0))):
            return np.inf
        return float(np.mean((np.count_nonzero(numbers, axis=1) + 1) ** 2))

    def products(
        self, group: GroupRows, y: Array, most: int
    ) -> sparse.csr_array | None:
        """Sum w x [x', y] by block, for the unwhitened rows x: (n_blocks, p (p + 1)).

        The weights w are scaled to average 1. Return None if there are over ``most``
        products, or if digits would be lost.
        """
        parts, count = [], 0
        for run in slices(len(y), self.matrix.shape[1]):
            numbers = np.column_stack([self.matrix[group.rows[run]], y[run]])
            parts.append(sparse.csr_array(numbers))
            if (count := count + (np.diff(parts[-1].indptr) ** 2).sum()) > most:
                return None
        z = sparse.csr_array(sparse.vstack(parts))
        sizes = np.sqrt(np.bincount(z.indices, z.data**2, z.shape[1]) / len(y))
        if not can_whiten_sums(self.transform, sizes[:-1]):
            return None
        # Each entry is paired with every entry of its row.
        lengths = np.diff(z.indptr)
        row = np.arange(len(y)).repeat(lengths)
        first = np.flatnonzero(z.indices < len(self.transform))
        row, counts = row[first], lengths[row[first]]
        starts = z.indptr[row] - (counts.cumsum() - counts)
        second = starts.repeat(counts) + np.arange(counts.sum())
        first, row = first.repeat(counts), row.repeat(counts)
        weights = group.weights / group.weights.mean()
        column = z.indices[first].astype(np.intp) * z.shape[1] + z.indices[second]
        return sparse.csr_array(
            (weights[row] * z.data[first] * z.data[second], (group.block[row], column)),
            (group.n_blocks, len(self.transform) * z.shape[1]),
        )
