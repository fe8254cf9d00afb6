"""A formula's matrix, whose rows are computed when they are wanted.

With an effect for each of 51 states, that of a labour force survey would take 5 GB. Its
factors take a hundredth of that.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import patsy
from patsy.categorical import categorical_to_int

from drmperm._utils.arrays import slices
from drmperm._utils.checks import check_cells, check_limit
from drmperm._utils.typing import Array
from drmperm.data._columns import factorize
from drmperm.data._scope import PATSY_NAMES

# Whitening so many columns takes seconds, and the time grows with their cube.
MAX_WIDTH = 2000
# A matrix of so many numbers, 270 MB, is still computed once and kept.
_HELD_CELLS = 1 << 25
_KEEP_ALL = patsy.NAAction(NA_types=[])


class Matrix:
    """It is indexed by rows like an array, and calls ``compute`` on runs of them."""

    def __init__(self, shape: tuple[int, int], compute: Callable[[Array], Array]):
        self.shape = shape
        self._compute = compute

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Array | slice) -> Array:
        if isinstance(rows, slice):
            rows = np.arange(*rows.indices(len(self)))
        cure = "Use fewer terms, or test fewer occasions at once."
        check_cells(len(rows) * self.shape[1], "The covariates", cure)
        found = np.empty((len(rows), self.shape[1]))
        for run in slices(*found.shape):
            found[run] = self._compute(rows[run])
        return found

    def then(self, change: Callable[[Array, Array], Array], width: int) -> "Matrix":
        """Return the matrix of ``change(numbers, rows)``, with so many columns."""
        return Matrix((len(self), width), lambda at: change(self._compute(at), at))

    def held(self) -> "Array | Matrix":
        """Return it as an array, unless that is too large."""
        return self[:] if math.prod(self.shape) <= _HELD_CELLS else _Recent(self)


class _Recent(Matrix):
    """Remembers the last rows, since an estimator asks for its own several times."""

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix.shape, matrix._compute)
        self._last: tuple[Array, Array] | None = None

    def __getitem__(self, rows: Array | slice) -> Array:
        if isinstance(rows, slice):
            return super().__getitem__(rows)
        last = self._last
        if last is None or not np.array_equal(last[0], rows):
            last = self._last = rows.copy(), super().__getitem__(rows)
            last[1].flags.writeable = False
        return last[1]


def runs_of(matrix: Array | Matrix) -> Iterator[tuple[slice, Array]]:
    """Yield runs of rows that stay in the processor's cache, with their numbers."""
    for run in slices(*matrix.shape):
        yield run, matrix[run]


def centred(matrix: Matrix, centre: Array, complete: Array) -> Matrix:
    """Return a matrix less a ``centre``, and 0 in a row that is not ``complete``."""

    def change(numbers: Array, rows: Array) -> Array:
        moved = numbers - centre
        moved[~complete[rows]] = 0.0
        return moved

    return matrix.then(change, len(centre))


def weighted_sum(weights: Array, matrix: Array | Matrix) -> Array:
    """Return ``weights @ matrix``."""
    parts = (weights[run] @ numbers for run, numbers in runs_of(matrix))
    return sum(parts, np.zeros(matrix.shape[1]))


class Factors:
    """The factors of a formula, which patsy codes from their distinct values alone.

    Parameters
    ----------
    values : dict
        Each factor in the ``complete`` rows: an array, or what patsy's ``C`` gives.
    """

    def __init__(self, values: Mapping[str, Any], complete: Array) -> None:
        self._complete = complete
        # For each row its numbers : (n, k), or its place among the examples : (n,).
        self._rows: dict[str, Array] = {}
        self._examples: dict[str, Any] = {}
        for code, value in values.items():
            if isinstance(value, np.ndarray):
                self._examples[code] = value[:1].copy()
                own = value.reshape(len(value), -1)
            else:
                own, distinct = factorize(value.data)
                first = np.empty(len(distinct), np.intp)
                first[own[::-1]] = np.arange(len(own))[::-1]
                examples = value.data.iloc[first].set_axis(range(len(first)))
                coding = value.contrast, value.levels
                self._examples[code] = PATSY_NAMES["C"](examples, *coding)
                own = own.astype(np.int16)
            if not complete.all():
                own, given = np.zeros((len(complete), *own.shape[1:]), own.dtype), own
                own[complete] = given
            self._rows[code] = own

    def describe(self, terms: Sequence[patsy.Term], text: str) -> patsy.DesignInfo:
        """Return the columns of some terms; refuse too many before naming them all."""
        codes = {factor.name() for term in terms for factor in term.factors}
        least = {code: self._least(code) for code in codes}
        count = sum(math.prod(least[f.name()] for f in term.factors) for term in terms)
        _check_width(count, text)
        info = self._info(terms)
        _check_width(len(info.column_names), text)
        return info

    def _least(self, code: str) -> int:
        """Return the fewest columns that a factor has in any term."""
        example = self._examples[code]
        if isinstance(example, np.ndarray):
            return example.size
        term = patsy.Term([patsy.LookupFactor(code)])
        return len(self._info([patsy.INTERCEPT, term]).column_names) - 1

    def _info(self, terms: Sequence[patsy.Term]) -> patsy.DesignInfo:
        data = [self._examples]
        empty = patsy.EvalEnvironment([])
        return patsy.design_matrix_builders([terms], data.__iter__, empty, _KEEP_ALL)[0]

    def matrix(self, info: patsy.DesignInfo) -> tuple[Matrix, float]:
        """Return what patsy would build, 0 where not complete; and a bound on it."""
        # A product is of factors: the rows of each, and its table if it is a category.
        products: list[list[tuple[Array, Array | None]]] = [
            [self._coded(factor, info, part) for factor in part.factors]
            for parts in info.term_codings.values()
            for part in parts
        ]
        complete, width = self._complete, len(info.column_names)

        def compute(rows: Array) -> Array:
            numbers, start = np.empty((len(rows), width)), 0
            for factors in products:
                block = np.ones((len(rows), 1))
                for k, (own, table) in enumerate(factors):
                    own = own[rows] if table is None else table.take(own[rows], axis=0)
                    # The first factor's columns change the most quickly.
                    block = own[:, :, None] * block[:, None] if k else own
                    block = block.reshape(len(rows), -1)
                numbers[:, start : start + block.shape[1]] = block
                start += block.shape[1]
            numbers[~complete[rows]] = 0.0
            return numbers

        sizes = (
            math.prod(_size(own if table is None else table) for own, table in factors)
            for factors in products
        )
        return Matrix((len(complete), width), compute), sum(sizes)

    def _coded(self, factor: Any, info: Any, part: Any) -> tuple[Array, Array | None]:
        code, about = factor.name(), info.factor_infos[factor]
        if about.type == "numerical":
            return self._rows[code], None
        places = categorical_to_int(self._examples[code], about.categories, _KEEP_ALL)
        table = part.contrast_matrices[factor].matrix[np.asarray(places)]
        return self._rows[code], table.astype(float)


def _check_width(count: int, text: str) -> None:
    check_limit(
        count,
        MAX_WIDTH,
        f"The formula {text!r} has {count:,} columns or more",
        "Merge categories, or leave out an interaction.",
    )


def _size(numbers: Array) -> float:
    return float(np.abs(numbers).max(initial=0))
