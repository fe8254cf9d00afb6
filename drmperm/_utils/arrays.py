"""Small tools for arrays."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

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
_DENSE_CELLS = 1 << 21


def slices(length: int, width: int, cells: int = CACHE_CELLS) -> Iterator[slice]:
    """Cut ``length`` rows of ``width`` numbers into even runs of about ``cells``."""
    n_runs = max(1, -(-length * width // cells))
    step = max(1, -(-length // n_runs))
    return (slice(start, start + step) for start in range(0, length, step))


def patternless(count: int) -> Array:
    """Return fixed factors between -1 and 1 that follow no pattern of any data."""
    return np.cos(2.4 * np.arange(count) ** 2)


def keep_freed_memory(cells: int = CACHE_CELLS) -> None:
    """Spare a loop over batches from asking the system for its pages again and again.

    glibc hands free memory back once that exceeds twice the largest block freed so
    far. So free one block, never touched, that is larger than a batch's arrays, which
    have so many ``cells``.
    """
    np.empty(2 * cells)


def group_sums(group: Array, values: Array, n_groups: int) -> Array:
    """Sum each column of ``values`` within the groups."""
    return np.column_stack([np.bincount(group, col, n_groups) for col in values.T])


def kish_size(weights: Array, add_up: Callable[[Array], Array] | None = None) -> Array:
    """Return Kish's effective sample size: the equal rows that are as precise.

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
    """Return a code for each row of booleans, and the distinct rows.

    Those with an earlier mark come first.
    """
    codes = np.zeros(len(marks), np.intp)
    for octet in np.packbits(~marks, axis=1).T:
        codes = distinct_codes(256 * codes + octet)[1]
    rows = np.empty((codes.max() + 1, marks.shape[1]), bool)
    rows[codes] = marks
    return codes, rows


def distinct_codes(codes: Array) -> tuple[Array, Array]:
    """Return the distinct codes and the place of each among them."""
    if codes.max() > _SPARSE_CODES * len(codes) + 256:
        return np.unique(codes, return_inverse=True)
    used = np.zeros(codes.max() + 1, bool)
    used[codes] = True
    return np.flatnonzero(used), (used.cumsum() - 1)[codes]


def inner_product(left: sparse.csr_array, right: sparse.csr_array) -> Array:
    """Return left' right, by dense runs of rows where that is quicker."""
    left = sparse.csr_array(left)
    right = sparse.csr_array(right)
    n_rows, width = left.shape
    products = np.diff(left.indptr).astype(float) @ np.diff(right.indptr)
    if products * _DENSE_GAIN < n_rows * width**2:
        return (left.T @ right).toarray()
    runs = slices(n_rows, width, _DENSE_CELLS)
    return sum(
        (left[run].toarray().T @ right[run].toarray() for run in runs), np.zeros(1)
    )
