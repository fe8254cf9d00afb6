"""A coefficient of least squares."""

import numpy as np

from drmperm._utils.arrays import EPS
from drmperm._utils.checks import MAX_CELLS
from drmperm._utils.typing import Array
from drmperm.data._matrix import Matrix, runs_of, weighted_sum
from drmperm.design._permuted import PermutedBlocks
from drmperm.measures._estimator import (
    Estimator,
    GroupEstimator,
    GroupRows,
    Linearised,
    Moments,
    in_runs,
)
from drmperm.measures._of_means import OfMeans
from drmperm.measures._regression import (
    RIDGE,
    direction_of,
    grams,
    solve,
    without_noise,
)
from drmperm.measures._shared_fits import Fits
from drmperm.measures._sparse_columns import SparseColumns

# A least-squares fit is known to this share of the largest response.
_NOISE = 64 * EPS
# A test sums so many products of columns by block, and needs a few copies of them.
_MOST_PRODUCTS = MAX_CELLS // 3
_FEW_PRODUCTS = 1 << 22
# A product in a sparse table costs about as much as so many in a dense one.
_SPARSE_COST = 8


class LeastSquares(OfMeans):
    """``wanted @ beta``, for the whitened columns ``x``: a function of x x' and x y."""

    def __init__(
        self,
        x: Array | Matrix,
        y: Array,
        wanted: Array,
        fits: Fits,
        columns: SparseColumns,
    ) -> None:
        # Only the residuals of all occasions' fit are summed, so no digits are lost.
        pooled = weighted_sum(y, x) / len(x)
        self._x = x
        self._y = y - np.concatenate([part @ pooled for _, part in runs_of(x)])
        self._columns = columns
        self._wanted = wanted
        self._offset = wanted @ pooled
        self._rounding = float(_NOISE * np.abs(y).max() * np.linalg.norm(wanted))
        self._fits = fits

    def _fit(self, squares: Array, products: Array) -> tuple[Array, Array, Array]:
        """Return the values, beta, and the direction in which scores move them."""
        beta = solve(squares, products)
        direction = direction_of(squares, self._wanted)
        # The second term gives back what the ridge took.
        moved = (direction * (products + RIDGE * beta)).sum(axis=0)
        return self._offset + moved, beta, direction

    def _on_rows(self, rows: Array, masses: Array) -> tuple[Array, Array, Array]:
        def sums() -> tuple[Array, Array]:
            x = self._x[rows]
            return grams(x, masses), (x.T * self._y[rows]) @ masses

        squares, products = self._fits.once(self._fits.key(rows, masses), sums)
        values, beta, direction = self._fit(squares, products)
        return values, beta + solve(squares, RIDGE * beta), direction

    def evaluate(self, rows: Array, weights: Array) -> Linearised:
        masses = weights / weights.sum(axis=0)
        values, beta, direction = self._on_rows(rows, masses)
        x = self._x[rows]
        residuals = self._y[rows, None] - x @ beta
        parts = masses * (x @ direction) * residuals
        return Linearised(*without_noise(values, parts, self._rounding))

    def loadings(self, rows: Array, weights: Array) -> Array:
        direction = self._on_rows(rows, weights[:, None] / weights.sum())[2]
        return self._x[rows] @ direction[:, 0]

    def replicated(self, rows: Array, weights: Array) -> Array:
        return self._on_rows(rows, weights / weights.sum(axis=0))[0]

    def _is_wide(self, rows: Array) -> bool:
        """Return whether a table of all products is too large, or mostly 0."""
        each = self._x.shape[1] * (self._x.shape[1] + 3) // 2
        if not _FEW_PRODUCTS < len(rows) * each <= _MOST_PRODUCTS:
            return len(rows) * each > _MOST_PRODUCTS
        return self._columns.cost(rows) * _SPARSE_COST < each

    def moments(self, rows: Array) -> Moments | None:  # type: ignore[override]
        if self._is_wide(rows):
            return None
        x = self._x[rows]
        width = x.shape[1]
        i, j = np.triu_indices(width)
        halves = np.where(i == j, 0.5, 1.0)[:, None]

        def finish(means: Array) -> tuple[Array, Array]:
            squares = np.empty((means.shape[1], width, width))
            squares[:, i, j] = squares[:, j, i] = means[width:].T
            values, beta, direction = self._fit(squares, means[:width])
            of_squares = -halves * (direction[i] * beta[j] + direction[j] * beta[i])
            return values, np.vstack([direction, of_squares])

        return Moments(np.hstack([x * self._y[rows, None], x[:, i] * x[:, j]]), finish)

    def on_blocks(self, group: GroupRows) -> GroupEstimator:
        """Of many columns, sum only the products that are not 0; or read all rows."""
        if not self._is_wide(group.rows):
            return super().on_blocks(group)
        table = self._columns.products(group, self._y[group.rows], _MOST_PRODUCTS)
        if table is None:
            return Estimator.on_blocks(self, group)
        weights = group.block_table(np.empty((len(group.rows), 0)))
        transform = self._columns.transform
        width = len(transform)

        def on_occasion(sums: Array, total: Array) -> tuple[Array, Array]:
            """Return the values, and each column's factor in the linearised ones."""
            means = transform.T @ (sums / total).T.reshape(-1, width, width + 1)
            values, beta, direction = self._fit(
                means[..., :-1] @ transform, means[..., -1].T
            )
            residual = np.vstack([-transform @ beta, np.ones(len(values))])
            factors = (transform @ direction / total)[:, None] * residual
            return values, factors.reshape(len(sums), -1)

        def estimate(permuted: PermutedBlocks) -> Linearised:
            sums = permuted.sums(table), permuted.sums(weights)[:, 0]
            values, factors = zip(*map(on_occasion, *sums), strict=True)
            linearised = permuted.weighed(table, np.array(factors))
            return Linearised(np.array(values), linearised)

        return in_runs(estimate, table.shape[1] * group.n_occasions)
