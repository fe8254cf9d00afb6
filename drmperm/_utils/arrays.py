"""Small tools for arrays."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from drmperm._utils.typing import Array

EPS = float(np.finfo(float).eps)
# The largest usable number: its square is still a float.
LARGEST = 1e150
# A megabyte of floats, which stays in the processor's cache.
CACHE_CELLS = 1 << 17
# Beyond so many possible codes for each row, sorting needs less memory than marking.
_SPARSE_CODES = 8
# A dense product costs about so many times less than a sparse one.
_DENSE_GAIN = 100
# A dense product of fewer rows waits for memory.
_LEAST_RUN = 128
# The side of the squares in which a matrix is made symmetric.
_TILE = 256
# So many sparse products take about a second, in which Ctrl-C must wait.
_PRODUCTS_AT_ONCE = 1 << 27


def slices(length: int, width: int, cells: int = CACHE_CELLS) -> Iterator[slice]:
    """Cut ``length`` rows of ``width`` numbers into even runs of about ``cells``."""
    n_runs = max(1, -(-length * width // cells))
    step = max(1, -(-length // n_runs))
    return (slice(start, start + step) for start in range(0, length, step))


def patternless(count: int) -> Array:
    """Return ``count`` fixed numbers in [-1, 1] that follow no pattern of any data.

    A matrix times this vector is a hash of its rows: unequal rows seldom collide.
    """
    return np.cos(2.4 * np.arange(count) ** 2)


def group_sums(group: Array, values: Array, n_groups: int) -> Array:
    """Sum each column of ``values`` within the groups."""
    return np.column_stack([np.bincount(group, col, n_groups) for col in values.T])


def kish_size(weights: Array, add_up: Callable[[Array], Array] | None = None) -> Array:
    """Return Kish's effective sample size, (sum w)^2 / sum w^2.

    ``add_up`` sums within each sample; by default, along the first axis. A sample
    without weight has the size 0.
    """
    add_up = add_up or partial(np.sum, axis=0)
    scaled = weights / (weights.max() or 1.0)  # Their squares could overflow.
    return add_up(scaled) ** 2 / np.maximum(add_up(scaled**2), 1e-300)


def combined(matrix: Any, values: Array) -> Array:
    """Return ``matrix @ values``, with 0 where the terms cancel but for rounding."""
    sums = matrix @ values
    return np.where(np.abs(sums) < 4 * EPS * (abs(matrix) @ np.abs(values)), 0.0, sums)


def distinct_rows(marks: Array) -> tuple[Array, Array]:
    """Return a code for each row of a Boolean matrix, and the distinct rows.

    The distinct rows are in lexicographic order, with True before False.
    """
    codes = np.zeros(len(marks), np.intp)
    for octet in np.packbits(~marks, axis=1).T:
        codes = distinct_codes(256 * codes + octet)[1]
    rows = np.empty((codes.max() + 1, marks.shape[1]), bool)
    rows[codes] = marks
    return codes, rows


def distinct_codes(codes: Array) -> tuple[Array, Array]:
    """Return ``numpy.unique(codes, return_inverse=True)`` quickly, for codes from 0."""
    most = int(codes.max(initial=0))
    if most <= _SPARSE_CODES * len(codes) + 256:
        used = np.zeros(most + 1, bool)
        used[codes] = True
        distinct = np.flatnonzero(used)
        places = np.empty(most + 1, np.min_scalar_type(len(distinct)))
        places[distinct] = np.arange(len(distinct), dtype=places.dtype)
        return distinct, places.take(codes).astype(np.intp)
    order = stable_order([codes])
    codes = codes[order]
    is_new = starts_of_runs(codes)
    places = np.empty(len(order), np.intp)
    places[order] = is_new.cumsum() - 1
    return codes[is_new], places


def stable_order(keys: Sequence[Array]) -> Array:
    """Return ``numpy.lexsort(keys)`` for codes from 0, in a few quick sorts.

    Each sort is of 64-bit integers, which pack as many keys as fit above the row's
    place. The place, in the lowest bits, makes the sort stable and gives its order.
    """
    count = len(keys[0])
    place_bits = count.bit_length()
    order, waiting = None, [(key, int(key.max(initial=0)).bit_length()) for key in keys]
    if place_bits + max(bits for _, bits in waiting) > 64:
        return np.lexsort(keys)
    while waiting:
        packed, used = np.arange(count, dtype=np.uint64), place_bits
        while waiting and used + waiting[0][1] <= 64:
            key, bits = waiting.pop(0)
            key = (key if order is None else key[order]).astype(np.uint64)
            key <<= np.uint64(used)
            packed |= key
            used += bits
        packed.sort()
        packed &= np.uint64((1 << place_bits) - 1)
        places = packed.view(np.int64)
        order = places if order is None else order[places]
    assert order is not None
    return order


def starts_of_runs(values: Array) -> Array:
    """Mark each value that differs from the one before it."""
    starts = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=starts[1:])
    return starts


def edges_of(group: Array, count: int) -> Array:
    """Return the count + 1 edges of the groups' runs in the sorted codes ``group``."""
    return np.r_[0, np.bincount(group, minlength=count).cumsum()]


def added_up(places: Array, values: Array, count: int) -> Array:
    """Return ``numpy.bincount(places, values, count)``, quickly, for int32 ``places``.

    They must lie from 0 to ``count`` - 1, which is not checked.
    """
    edges = np.array([0, len(places)], np.int32)
    return sparse.csr_array((values, places, edges), (1, count), float).toarray()[0]


def with_entries(matrix: sparse.csr_array, entries: Array) -> sparse.csr_array:
    """Return a sparse matrix with the pattern of ``matrix``, and other entries."""
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)


def side_by_side(matrices: Sequence[Any]) -> sparse.csr_array:
    """Join the columns of sparse matrices. A single one is not copied."""
    return sparse.csr_array(sparse.hstack(matrices) if matrices[1:] else matrices[0])


def _rows_of(matrix: sparse.csr_array, run: slice) -> sparse.csr_array:
    """Return ``matrix[run]``, which shares its entries."""
    edges = matrix.indptr[run.start : run.stop + 1]
    entries = slice(edges[0], edges[-1])
    # The constructor would copy these views.
    part = sparse.csr_array((len(edges) - 1, matrix.shape[1]), dtype=matrix.dtype)
    part.data, part.indices = matrix.data[entries], matrix.indices[entries]
    part.indptr = edges - edges[0]
    return part


def inner_product(left: Any, right: Any) -> Array:
    """Return ``left.T @ right`` as an array, for dense or sparse matrices.

    It is summed over runs of rows, which are made dense where that is quicker.
    """
    if isinstance(left, np.ndarray) and left.size <= CACHE_CELLS:
        return left.T @ right
    is_square = left is right
    left, right = sparse.csr_array(left), sparse.csr_array(right)
    n_rows, width = left.shape
    products = np.diff(left.indptr).astype(float) @ np.diff(right.indptr)
    if products * _DENSE_GAIN < n_rows * width**2:
        runs = slices(n_rows, int(products // n_rows) + 1, _PRODUCTS_AT_ONCE)
        parts = (
            sparse.csr_array(_rows_of(left, run).T) @ _rows_of(right, run)
            for run in runs
        )
        total = next(parts).toarray()
        for part in parts:
            total += part.toarray()
        return total
    # BLAS adds each run's product in place, and of a square only one triangle.
    total = np.zeros((right.shape[1], width), order="F")
    runs = slices(n_rows, width, max(CACHE_CELLS, _LEAST_RUN * width))
    for run in runs:
        dense = _rows_of(left, run).toarray().T
        if is_square:
            total = blas.dsyrk(1.0, dense, 1.0, total, overwrite_c=True)
        else:
            other = _rows_of(right, run).toarray().T
            total = blas.dgemm(1.0, other, dense, 1.0, total, 0, 1, overwrite_c=True)
    if is_square:
        total += np.triu(total, 1).T
    return total.T


def sandwiched(jacobian: sparse.csr_array, covariance: Array) -> Array:
    """Return the delta method's J V J', exactly symmetric, for a sparse Jacobian J.

    It is filled by runs of rows, so that no second array of its size is needed.
    """
    count = jacobian.shape[0]
    product = np.empty((count, count))
    for run in slices(count, len(covariance)):
        product[run] = (jacobian @ (_rows_of(jacobian, run) @ covariance).T).T
    runs = list(slices(count, 1, _TILE))
    for k, rows in enumerate(runs):  # Rounding must not leave it asymmetric.
        for columns in runs[k:]:
            tile = (product[rows, columns] + product[columns, rows].T) / 2
            product[rows, columns], product[columns, rows] = tile, tile.T
    return product
