"""Formulas over the frame's columns: their factors, their checks and their matrix."""

import ast
import math
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import patsy
from patsy.categorical import categorical_to_int
from patsy.parse_formula import parse_formula

from drmperm._utils.arrays import LARGEST, slices
from drmperm._utils.checks import SlipError, check_cells, check_limit, refuse_slips
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array, Label
from drmperm.data._columns import factorize, is_missing, names_in
from drmperm.data._labels import respelled, skeleton
from drmperm.data._other_columns import later_column, missing_notes
from drmperm.data._panel import Panel
from drmperm.data._scope import (
    BUILTINS,
    FUNCTIONS,
    PATSY_NAMES,
    Scope,
    borrow,
    for_pickle,
    identifier,
    parse,
    quoted_name,
    unquoted,
    variables,
)
from drmperm.data._slips import missing_value_codes
from drmperm.exceptions import DataWarning, InputError, InputTypeError
from drmperm.reporting._format import counted

# --------------------------------------------------------------------------------------
# One Python expression of a formula, with its missing values and its slips.


MAX_COLUMNS = 500
# So few dates can be meant as categories, such as cohorts.
_FEW_DATES = 12
_DATES = ("date", "datetime", "datetime64", "timedelta", "timedelta64")
# Two computations of a factor agree to this share of its largest value.
_ROUNDING = 1e-9
# Functions that are meant for missing values, and those that take one for "false".
_FOR_GAPS = {
    *("fillna", "isna", "isnull", "notna", "notnull", "combine_first", "replace"),
    *("isnan", "isfinite", "nan_to_num", "fmax", "fmin"),
}
_COMPARISONS = {
    *("eq", "ne", "lt", "le", "gt", "ge", "between", "isin", "digitize"),
    *("contains", "startswith", "endswith"),
}
# Functions that choose between values, by the condition that comes first.
_CHOICES = {"where", "mask", "select"}
_MATCHES = {"eq", "ne", "isin"}
# Functions that give a row a value from other rows.
_OF_OTHER_ROWS = {"shift", "transform", "ffill", "bfill", "interpolate"}


class Factor:
    """One Python expression of a formula, such as ``log(age)``, and its values.

    ``code`` is computed from ``columns``, which have ``nobs`` rows in the frame's
    order, and from the functions and variables in ``names``. ``value`` is a Series or a
    DataFrame, indexed by the rows that were computed. ``missing`` : (nobs,) marks the
    rows without a value.
    """

    def __init__(
        self, code: str, columns: dict[Any, pd.Series], names: Scope, nobs: int
    ) -> None:
        self.code = code
        self._tree = parse(code)
        used = variables(self._tree)[0]
        self._columns = {name: columns[name] for name in used if name in columns}
        for name in _logical(self._tree) & self._columns.keys():
            column = self._columns[name]  # A response of True and False is 1 and 0.
            if column.dtype.kind == "f" and column.dropna().isin([0, 1]).all():
                self._columns[name] = column.astype("boolean")
        self._names = patsy.EvalEnvironment([names])
        self._coding: tuple[Any, Any] | None = None  # contrast and levels, from C()
        self._nobs = nobs
        self._follows_order = False
        name = getattr(self._tree, "id", quoted_name(self._tree))
        self.value = columns[name] if name in columns else self._with_gaps()
        gaps = self.value.isna()
        gaps = gaps.any(axis=1) if gaps.ndim == 2 else gaps
        self.missing = gaps.reindex(pd.RangeIndex(nobs), fill_value=True).to_numpy()

    def _rows_with(self, names: Any) -> Array:
        """Return the places of the rows that have a value in all the named columns."""
        gaps = [
            column.isna() for name, column in self._columns.items() if name in names
        ]
        return np.flatnonzero(~np.any([np.zeros(self._nobs, bool), *gaps], axis=0))

    def _with_gaps(self) -> Any:
        """Compute the factor, also in incomplete rows if its code can, as fillna can.

        A row is still left out if it lacks a column that is compared, since NaN would
        count as false, unless the code also tests or fills that column's missing
        values.
        """
        complete = self._rows_with(self._columns)
        compared = _arguments(self._tree, _COMPARISONS, ast.Compare)
        for node in ast.walk(self._tree):
            if isinstance(node, ast.Call) and _called(node) in _CHOICES and node.args:
                compared.update(variables(node.args[0])[0])
        rows = self._rows_with(compared - _arguments(self._tree, _FOR_GAPS))
        if len(rows) > len(complete):
            with suppress(InputError):  # A spline, or center(), needs every value.
                if (value := self._checked(rows)).notna().any(axis=None):
                    return value
        return (
            self._checked(complete) if len(complete) else pd.Series([], complete, float)
        )

    def _checked(self, rows: Array) -> Any:
        """Compute the factor in ``rows``, in floats if whole numbers would go wrong.

        A second computation, with the rows reversed, sets ``_follows_order``.
        """
        self._check_bar(rows)
        code, as_floats = self.code, False
        in_floats = ast.unparse(_InFloats().visit(parse(code)))
        float_value = None
        if self._may_overflow():
            with suppress(InputError):
                float_value = self._computed(in_floats, rows, True)
        try:
            value = self._computed(code, rows)
        except InputError:  # NumPy refuses negative powers of whole numbers.
            if float_value is None:
                raise
            value = None
        if float_value is not None and (
            value is None
            or (_are_numbers(float_value) and not _agree(float_value, value))
        ):
            code, as_floats, value = in_floats, True, float_value
        with suppress(InputError):
            backwards = self._computed(code, rows[::-1], as_floats)
            self._follows_order = not _agree(value, backwards.iloc[::-1])
        return value

    def _may_overflow(self) -> bool:
        """Return whether the factor may use integers that floats can hold exactly."""
        columns = self._columns.values()
        exact = all(c.abs().max() < 2**53 for c in columns if c.dtype.kind in "iu")
        has_whole = any(c.dtype.kind != "f" for c in columns) or "int" in self.code
        nodes = ast.walk(self._tree)
        as_text = any("str" in (_called(n), getattr(n, "id", "")) for n in nodes)
        return exact and has_whole and not as_text

    def _check_bar(self, rows: Array) -> None:
        """Refuse ``a | b``, R's fixed or random effects, unless both are Boolean."""
        match self._tree:
            case ast.BinOp(left, ast.BitOr(), right):
                with suppress(InputError):
                    operands = [ast.unparse(side) for side in (left, right)]
                    if all(self._computed(s, rows).dtype.kind == "b" for s in operands):
                        return
                raise InputError(
                    f"In a formula, {self.code!r} gives no fixed or random effects: | "
                    "is Python's 'or'. Write fixed effects as + C(state). For "
                    "correlated rows, give the panel cluster=. For 'or', use I()."
                )

    def _computed(self, code: str, rows: Array, as_floats: bool = False) -> Any:
        """Evaluate ``code`` in ``rows`` by patsy, and record the coding of any C()."""
        data = {}
        for name, column in self._columns.items():
            part = column.take(rows).reset_index(drop=True)
            if part.dtype.kind in "iu" and as_floats:
                part = part.astype(float)
            data[name] = part if part.hasnans else for_numpy(part)
        factor, state = patsy.EvalFactor(code), {}  # type: ignore[var-annotated]
        try:
            with np.errstate(all="ignore"):
                for turn in range(factor.memorize_passes_needed(state, self._names)):
                    factor.memorize_chunk(state, turn, data)
                    factor.memorize_finish(state, turn)
                value = factor.eval(state, data)
            if hasattr(value, "contrast") and hasattr(value, "levels"):
                self._coding, value = (value.contrast, value.levels), value.data
                value = pd.Series(value)
            return _as_rows(value, len(rows)).set_axis(rows)
        except Exception as error:
            raise cannot_compute(f"The term {self.code}", error) from error

    def causes(self) -> dict[Any, Array]:
        """Map each column to a mask of the factor's missing rows that lack that column.

        The missing rows that no column explains are under the factor's ``code``.
        """
        gaps = {n: self.missing & c.isna().to_numpy() for n, c in self._columns.items()}
        explained = np.any([np.zeros(self._nobs, bool), *gaps.values()], axis=0)
        return {self.code: self.missing & ~explained} | gaps

    def for_patsy(self, rows: Array, known: Sequence[Any] = ()) -> Any:
        """Return the factor in ``rows``, as floats or as categories in patsy's ``C``.

        No row may be missing. ``known`` categories come first, to fix the reference.
        """
        if len(self.value) < self._nobs:
            rows = self.value.index.get_indexer(rows)
        if self._coding is None and _are_numbers(self.value, "iuf"):
            return self.value.to_numpy(float, na_value=np.nan)[rows]
        value = for_numpy(self.value.take(rows).reset_index(drop=True))
        given = [column.dtype for column in self._columns.values()]
        if value.dtype == "category" and "category" in given:
            value = value.cat.remove_unused_categories()
        count = value.nunique()
        if self._is_bare(_DATES) and count > _FEW_DATES:
            raise InputError(self._date_advice(count))
        check_limit(
            count,
            MAX_COLUMNS,
            f"{self.code!r} has {count:,} categories",
            "Group them; if they are numbers stored as text, convert them.",
        )
        if value.dtype.kind in "mMO" and value.dtype != "category":
            value = value.astype(object)
        contrast, levels = self._coding or (None, None)
        if known and levels is None:
            levels = list(dict.fromkeys([*known, *value.unique().tolist()]))
            value = value.astype(object)
        return PATSY_NAMES["C"](value, contrast, levels)

    def _is_bare(self, kinds: tuple[str, ...]) -> bool:
        """Return whether the factor holds dates or durations, and is not inside C().

        ``kinds`` are the names that pandas' ``infer_dtype`` gives to such values.
        """
        value = self.value
        if self._coding is not None or value.ndim == 2:
            return False
        return value.dtype.kind in "mM" or pd.api.types.infer_dtype(value) in kinds

    def _date_advice(self, count: int) -> str:
        return (
            f"{self.code} holds dates or durations, which a formula reads as "
            f"{count:,} categories. Write a number, as in date.dt.year, "
            "I((date - date.min()).dt.days) or duration.dt.days. If you mean "
            f"categories, write C({self.code})."
        )

    def check_order(self, has_all_rows: bool) -> None:
        """Refuse a lag, or another order-dependent factor, if rows were dropped."""
        if self._follows_order and not (has_all_rows and len(self.value) == self._nobs):
            raise SlipError(
                f"{self.code} depends on the order of the rows, and some of the "
                "frame's are not used here. Compute it as a column first."
            )

    def slips(self, used: Array) -> list[str]:
        """Describe misspelt labels, and ``used`` rows where a missing input is hidden.

        In such a row, the factor has a value although one of its columns has none.
        """
        meant = _arguments(self._tree, _FOR_GAPS | _CHOICES | _OF_OTHER_ROWS)
        return self._misspelt() + [
            f"{self.code} has a value in {counted(count, 'row')} where {name!r} is "
            "missing. If you mean that, fill the column first; if not, make the term "
            "NaN there."
            for name, column in self._columns.items()
            if name not in meant and (count := int(column.isna()[used].sum()))
        ]

    def _misspelt(self) -> list[str]:
        """Say if a column is compared with a label that it spells otherwise."""
        slips = []
        for node in ast.walk(self._tree):
            if not (isinstance(node, ast.Compare) or _called(node) in _MATCHES):
                continue
            inside = list(ast.walk(node))
            if any(getattr(part, "attr", "") == "str" for part in inside):
                continue  # It respells the column itself.
            constants = [part.value for part in inside if type(part) is ast.Constant]
            texts = {text for text in constants if isinstance(text, str)}
            for name in set(variables(node)[0] if texts else ()) & self._columns.keys():
                labels = set(self._columns[name].dropna().unique())
                spelled = {skeleton(label): label for label in labels}
                slips += [
                    f"{self.code} compares with {text!r}, but {name!r} holds "
                    f"{spelled[skeleton(text)]!r}. Write it so."
                    for text in sorted(texts - labels)
                    if skeleton(text) in spelled and text != name
                ]
        return slips


class _InFloats(ast.NodeTransformer):
    """Make powers and products floats, also of such whole numbers as date.dt.year."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.BinOp:
        self.generic_visit(node)
        if isinstance(node.op, ast.Pow | ast.Mult):
            node.left = ast.BinOp(ast.Constant(1.0), ast.Mult(), node.left)
        return node


def _called(node: ast.AST) -> str:
    """Return the name of the function or method that a node calls, if any."""
    function = getattr(node, "func", None)
    return getattr(function, "attr", getattr(function, "id", ""))


def _arguments(tree: ast.AST, functions: set[str], *kinds: type) -> set[Any]:
    """Return the variables in calls of ``functions``, or nodes of types ``kinds``."""
    nodes = [n for n in ast.walk(tree) if _called(n) in functions or type(n) in kinds]
    return {name for node in nodes for name in variables(node)[0]}


def _logical(tree: ast.AST) -> set[Any]:
    """Return the names that stand right beside &, | or ~."""
    operators = ast.BitAnd | ast.BitOr | ast.Invert
    return {
        getattr(operand, "id", quoted_name(operand))
        for node in ast.walk(tree)
        if isinstance(getattr(node, "op", None), operators)
        for operand in ast.iter_child_nodes(node)
    }


def _as_rows(value: Any, nobs: int) -> Any:
    """Return what an expression gave as a Series, or as a DataFrame of floats."""
    is_labelled = isinstance(value, pd.Series | pd.DataFrame)
    if np.shape(value)[:1] != (nobs,) or (
        is_labelled and not value.index.equals(pd.RangeIndex(nobs))
    ):
        raise ValueError("it must give one value for each row, in their order")
    if np.ndim(value) == 1:
        column = pd.Series(value)
        return widened(column, column.isna().to_numpy())
    table = pd.DataFrame(value).astype(float)
    return table.iloc[:, 0] if table.shape[1] == 1 else table


def _are_numbers(value: Any, kinds: str = "iufb") -> bool:
    """Return whether a value is a table, or a column whose dtype is of ``kinds``."""
    return value.ndim == 2 or value.dtype.kind in kinds


def _agree(first: Any, second: Any) -> bool:
    """Return whether two computations of a factor are equal, but for rounding."""
    if not (_are_numbers(first) and _are_numbers(second)):
        return bool(first.astype(object).equals(second.astype(object)))
    a, b = (value.astype(float).to_numpy() for value in (first, second))
    slack = _ROUNDING * np.abs(a[np.isfinite(a)]).max(initial=0)
    return a.shape == b.shape and np.allclose(a, b, 0, slack, equal_nan=True)


def cannot_compute(what: str, error: Exception) -> InputError:
    """Build the error for a term or a formula whose code failed."""
    cause = str(error).partition("\n")[0].rstrip(".")
    return InputError(f"{what} cannot be computed: {cause}. Correct that term.")


def widened(column: pd.Series, gaps: Array) -> pd.Series:
    """Return a column as float64, int64, bool or object, missing where ``gaps`` marks.

    Integers and Booleans with gaps get pandas' nullable types. Times and categories
    keep their type. The index is reset.
    """
    column = column.reset_index(drop=True)
    kind = column.dtype.kind
    if kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return column
    if kind == "f":
        return pd.Series(column.to_numpy(float, na_value=np.nan), name=column.name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.mask(gaps)
    if kind not in "iub":
        column = column.astype(object).mask(gaps)
        inferred = pd.api.types.infer_dtype(column)
        if inferred not in ("integer", "boolean"):
            with suppress(TypeError, ValueError):  # Decimals, or numbers among objects.
                if not any(isinstance(item, str | bool) for item in column):
                    return column.astype(float)
            return column
        kind = inferred[0]
    if kind == "b":
        return column.astype("boolean" if gaps.any() else bool)
    if not gaps.all() and max(int(column.max()), -int(column.min())) >= 2**63:
        return column.astype(object).mask(gaps).clip(-LARGEST, LARGEST).astype(float)
    return column.astype("Int64" if gaps.any() else np.int64)


def for_numpy(column: pd.Series) -> pd.Series:
    """Return a column without gaps in a type that NumPy and patsy know."""
    kinds = {"i": np.int64, "b": bool}
    kind = column.dtype.kind
    return column.astype(kinds[kind]) if kind in kinds else column


# --------------------------------------------------------------------------------------
# A formula's matrix, whose rows are computed when they are wanted.
#
# With an effect for each of 51 states, a labour force survey's matrix would take 5 GB.
# Its factors take a hundredth of that.


# Whitening so many columns takes seconds, and the time grows with their cube.
MAX_WIDTH = 2000
# A matrix of so many numbers, 270 MB, is still computed once and kept.
_HELD_CELLS = 1 << 25
_KEEP_ALL = patsy.NAAction(NA_types=[])


class Matrix:
    """A model matrix whose rows are computed on demand, and indexed like an array's.

    ``compute(rows)`` returns the numbers of some rows: (len(rows), shape[1]).
    """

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
        numbers = np.empty((len(rows), self.shape[1]))
        for run in slices(*numbers.shape):
            numbers[run] = self._compute(rows[run])
        return numbers

    def then(self, change: Callable[[Array, Array], Array], width: int) -> "Matrix":
        """Return the Matrix of ``change(numbers, rows)``, with ``width`` columns."""
        return Matrix((len(self), width), lambda at: change(self._compute(at), at))

    def held(self) -> "Array | Matrix":
        """Return the matrix as an array or, if too large, with a cache of rows."""
        return self[:] if math.prod(self.shape) <= _HELD_CELLS else _Recent(self)


class _Recent(Matrix):
    """A Matrix that caches the rows last asked for, since an estimator asks again."""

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
        Each factor by its code, in the complete rows: an array, or patsy's ``C``.
    complete : (n_rows,)
        Marks the rows in which every factor has a value.
    """

    def __init__(self, values: Mapping[str, Any], complete: Array) -> None:
        self._complete = complete
        # For each row its numbers : (n, k), or its place among the examples : (n,).
        self._rows: dict[str, Array] = {}
        self._examples: dict[str, Any] = {}
        for code, value in values.items():
            if isinstance(value, np.ndarray):
                self._examples[code] = value[:1].copy()
                rows = value.reshape(len(value), -1)
            else:
                rows, distinct = factorize(value.data)
                first = np.empty(len(distinct), np.intp)
                first[rows[::-1]] = np.arange(len(rows))[::-1]
                examples = value.data.iloc[first].set_axis(range(len(first)))
                coding = value.contrast, value.levels
                self._examples[code] = PATSY_NAMES["C"](examples, *coding)
                rows = rows.astype(np.int16)
            if not complete.all():
                rows, given = (
                    np.zeros((len(complete), *rows.shape[1:]), rows.dtype),
                    rows,
                )
                rows[complete] = given
            self._rows[code] = rows

    def describe(self, terms: Sequence[patsy.Term], text: str) -> patsy.DesignInfo:
        """Return patsy's description of the columns of ``terms``; refuse too many.

        A lower bound is checked before patsy names them all. ``text`` is the formula.
        """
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
        """Return the model matrix of ``info``, and a bound on its absolute entries.

        It is what patsy would build, with 0 in each row that is not complete.
        """
        # Each subterm is a product of factors, given as ``_coded`` returns them.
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
                for k, (x, table) in enumerate(factors):
                    x = x[rows] if table is None else table.take(x[rows], axis=0)
                    # The first factor's columns change the most quickly.
                    block = x[:, :, None] * block[:, None] if k else x
                    block = block.reshape(len(rows), -1)
                numbers[:, start : start + block.shape[1]] = block
                start += block.shape[1]
            numbers[~complete[rows]] = 0.0
            return numbers

        sizes = (
            math.prod(_size(x if table is None else table) for x, table in factors)
            for factors in products
        )
        return Matrix((len(complete), width), compute), sum(sizes)

    def _coded(self, factor: Any, info: Any, part: Any) -> tuple[Array, Array | None]:
        """Return a factor's entry for each row, and its coding in the subterm ``part``.

        For numbers, those are (n_rows, k) and None. For categories, they are codes
        (n_rows,) and the contrast matrix that the codes index, (n_categories, k).
        """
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


# --------------------------------------------------------------------------------------
# A whole formula: its names and operators, and its values on all occasions of a panel.


class Covariates(NamedTuple):
    """A formula's numbers, in the sample's order; 0 in a row that is not ``complete``.

    ``response`` is None without a left side, and (n, 2) for successes and failures.
    ``terms`` has the term of each column, and ``levels`` the categories of each factor.
    """

    response: Array | None
    matrix: Matrix
    names: list[str]
    terms: list[str]
    complete: Array
    notes: list[Note]
    levels: dict[str, tuple[Any, ...]]


@dataclass(frozen=True)
class Formula:
    """A formula's ``text``, with the caller's functions and variables in ``scope``.

    ``levels`` fixes the first categories of some factors, by their code.
    """

    text: str
    scope: dict[str, Any]
    levels: Mapping[str, tuple[Any, ...]] = field(
        default_factory=dict, metadata={"saved": False}
    )

    @classmethod
    def of(cls, text: Any, scope: Scope, role: str) -> Self:
        """Check a formula's text, and keep what it names of the caller's ``scope``.

        ``role`` is the name of the argument that gave the text, for error messages.
        """
        if not isinstance(text, str) or not text.strip():
            raise InputTypeError(
                f"{role} must be text such as 'C(educ) + age', not {text!r:.40}."
            )
        data, funcs = _names(text)
        _check_operators(text)
        # Something with a value for each row belongs in the frame.
        fixed = [name for name in data if name in scope and not _is_vector(scope[name])]
        return cls(text, borrow(fixed + funcs, scope, _unknown_function, FUNCTIONS))

    def for_pickle(self) -> Self:
        """Return the formula with a scope that names nothing private."""
        scope = {name: for_pickle(value) for name, value in self.scope.items()}
        return replace(self, scope=scope)

    @property
    def has_left_side(self) -> bool:
        return bool(_described(self.text).lhs_termlist)

    @property
    def left_side(self) -> str:
        """The text of its left side, which may be empty."""
        return " + ".join(term.name() for term in _described(self.text).lhs_termlist)

    def numbers(self, panel: Panel) -> tuple[Array, list[Note]]:
        """Evaluate a formula of one factor as a response; return it and any notes.

        The response is (n_rows,), in the sample's order, and NaN where missing.
        """
        columns = self._columns(panel)
        code, *others = _codes(self.text)
        nobs = panel._sample.nobs
        factor = Factor(code, columns, FUNCTIONS | self.scope, nobs)
        value = factor.value
        if others or value.ndim == 2 or value.dtype.kind not in "iufb":
            raise InputError(
                f"The response {code} must be one number, or true or false, for each "
                "row. For categories, use Shares."
            )
        y = value.astype(float).reindex(pd.RangeIndex(nobs)).to_numpy()
        if (np.abs(y) >= LARGEST).any():
            raise _not_usable(code)
        _check_factor(factor, ~factor.missing, panel)
        notes = missing_notes({code: int(factor.causes()[code].sum())}, DataWarning)
        if value.dtype.kind == "b" and not value.any():
            text = f"{code} is false in every row. Check its spelling."
            notes.append(Note(text, DataWarning))
        return y[panel._sample.position], notes

    def on(self, panel: Panel) -> Covariates:
        """Evaluate the formula on a panel. Rows that lack a factor are incomplete."""
        values, complete, notes = self._factors(panel)
        with np.errstate(all="ignore"):
            left, matrix, info = self._matrices(values, complete)
        rows = np.bincount(panel._sample.time).max()
        check_cells(
            int(rows) * matrix.shape[1], "An occasion's covariates", "Use fewer terms."
        )
        terms = [
            term
            for term, part in info.term_name_slices.items()
            for _ in range(part.start, part.stop)
        ]
        response = left[:] if left.shape[1] else None
        if response is not None and response.shape[1] == 1:
            response = response[:, 0]
        levels = {
            factor.name(): about.categories
            for factor, about in info.factor_infos.items()
            if about.categories
        }
        names = info.column_names
        return Covariates(response, matrix, names, terms, complete, notes, levels)

    def _columns(self, panel: Panel) -> dict[Any, pd.Series]:
        """Return the columns that the formula names, in the rows with a response.

        They are in the frame's order, and have been checked for slips.
        """
        known = {identifier(name): name for name in names_in(panel._columns)}
        not_columns = {*PATSY_NAMES, *FUNCTIONS, *BUILTINS} - {*_codes(self.text)}
        columns = {}
        for name in _names(self.text)[0]:
            if identifier(name) in known or name not in {*not_columns, *self.scope}:
                label = known.get(identifier(name), name)
                column = later_column(panel, label, "part of a formula")
                if panel._responded is not None:  # Other rows serve only the design.
                    column = column[panel._responded]
                columns[name] = widened(column, is_missing(column))
                refuse_slips(_slips(columns[name].dropna(), name), panel._about.strict)
        if not columns:
            raise self._no_rows("it names none")
        return columns

    def _no_rows(self, cause: str) -> InputError:
        return InputError(
            f"The formula {self.text!r} needs columns of the frame, but {cause}. "
            "Check its names, and how those columns were read."
        )

    def _factors(self, panel: Panel) -> tuple[dict[str, Any], Array, list[Note]]:
        """Return the factors' values by their code, the complete rows, and any notes.

        The mask is (n_rows,), in the sample's order. The values are of the rows it
        marks.
        """
        columns = self._columns(panel)
        nobs = int(panel._has_response.sum())
        factors = [
            Factor(code, columns, FUNCTIONS | self.scope, nobs)
            for code in _codes(self.text)
        ]
        lost = np.any([factor.missing for factor in factors], axis=0)
        causes: dict[Any, Any] = dict.fromkeys(columns, False)
        for factor in factors:
            for name, rows in factor.causes().items():
                causes[name] = causes.get(name, False) | rows
        counts = {name: n for name, rows in causes.items() if (n := np.sum(rows))}
        where = ", ".join(f"{count:,} in {name!r}" for name, count in counts.items())
        if lost.all():
            raise self._no_rows(f"every row lacks one ({where})")
        # Each row's place among those with a response, in the frame's order.
        place = panel._sample.unsort(panel._has_response).cumsum() - 1
        place = place[panel._sample.position]
        complete = panel._has_response & ~lost[place]
        rows = place[complete]
        values = {
            factor.code: factor.for_patsy(rows, self.levels.get(factor.code, ()))
            for factor in factors
        }
        for factor in factors:
            _check_factor(factor, ~lost, panel)
        _check_ratios(self.text, values)
        # A term without a value, as the log of a negative number, may be unforeseen.
        category = DataWarning if counts.keys() - columns.keys() else None
        return values, complete, missing_notes(counts, category)

    def _matrices(
        self, values: dict[str, Any], complete: Array
    ) -> tuple[Matrix, Matrix, patsy.DesignInfo]:
        """Return the matrices of the left and the right side, and the right's columns.

        ``values`` has each factor by its code, in the rows that ``complete`` marks.
        """
        described = _described(self.text)
        sides = [
            [patsy.Term([patsy.LookupFactor(f.code) for f in t.factors]) for t in side]
            for side in (described.lhs_termlist, described.rhs_termlist)
        ]
        try:
            factors = Factors(values, complete)
            infos = [factors.describe(side, self.text) for side in sides]
            (left, _), (right, _) = built = list(map(factors.matrix, infos))
        except InputError:
            raise
        except Exception as error:
            raise cannot_compute(f"The formula {self.text!r}", error) from error
        if left.shape[1] > max(len(sides[0]), 1) or left.shape[1] > 2:
            raise InputError(
                f"The left of {self.text!r} must be one number for each row. Code true "
                "and false as 1 and 0, as in I(1 * employed)."
            )
        if not right.shape[1]:
            raise InputError(f"The formula {self.text!r} has no term left. Add one.")
        for (matrix, bound), info in zip(built, infos, strict=True):
            if not bound < LARGEST:
                _check_usable(matrix, info.column_names)
        return left, right, infos[1]


def _described(text: str) -> patsy.ModelDesc:
    if "^" in unquoted(text):
        raise InputError(f"In {text!r}, ^ is no power. Write I(age**2).")
    try:
        return patsy.ModelDesc.from_formula(text)
    except Exception as error:  # patsy lets its tokenizer's errors through.
        raise InputError(
            f"The formula {text!r} cannot be read: {getattr(error, 'message', error)}. "
            "Write arithmetic inside I(), and a column name with spaces as "
            "Q('the name')."
        ) from error


def _codes(text: str) -> list[str]:
    """Return the Python expressions that a formula's terms are products of."""
    described = _described(text)
    terms = [*described.lhs_termlist, *described.rhs_termlist]
    return list(dict.fromkeys(f.code for term in terms for f in term.factors))


def _names(text: str) -> tuple[list[Any], list[str]]:
    """Return the names that a formula uses as data, and as functions."""
    by_factor = [variables(parse(code)) for code in _codes(text)]
    data = dict.fromkeys(name for names, _ in by_factor for name in names)
    return list(data), [name for _, names in by_factor for name in names]


def _operations(node: Any) -> Iterator[tuple[str, list[set[str]]]]:
    """Yield each operator of a formula, with the expressions on each of its sides."""
    if node.args:
        yield node.type, list(map(_leaves, node.args))
    for side in node.args:
        yield from _operations(side)


def _leaves(node: Any) -> set[str]:
    """Return the Python expressions under a node of patsy's parse tree."""
    if node.type == "PYTHON_EXPR":
        return {patsy.EvalFactor(node.token.extra).code}
    return set().union(*map(_leaves, node.args))


def _check_operators(text: str) -> None:
    """Refuse operators that can only be meant as arithmetic, which they are not."""
    tree = parse_formula(text)
    for operator, name in _powers(tree):
        raise InputError(
            f"In {text!r}, {operator} gives no power: that term would be read as "
            f"{name} itself. Write powers inside I(), as in I({name}**2)."
        )
    for operator, _ in _operations(tree.args[0]) if len(tree.args) == 2 else ():
        if operator not in ("+", ":"):
            raise InputError(
                f"On the left of {text!r}, {operator} does not mean arithmetic. Put "
                "the left side inside I()."
            )


def _powers(node: Any) -> Iterator[tuple[str, str]]:
    """Yield the operator and the factor of each x**2, x*x or x:x in a parse tree."""
    for part in node.args:
        yield from _powers(part)
    if node.type == "**" and len(codes := _leaves(node.args[0])) == 1:
        yield node.type, codes.pop()
    product = _multiplied(node) if node.type in ("*", ":") else []
    yield from ((node.type, code) for code in product if product.count(code) > 1)


def _multiplied(node: Any) -> list[str]:
    """Return the factors of a product, without those in sums within it."""
    if node.type in ("*", ":"):
        return [code for part in node.args for code in _multiplied(part)]
    return list(_leaves(node)) if node.type == "PYTHON_EXPR" else []


def _check_ratios(text: str, values: dict[str, Any]) -> None:
    """Refuse a / b of numbers, unless a is a dummy to nest b in."""
    numbers = {code for code, value in values.items() if isinstance(value, np.ndarray)}
    for operator, operands in _operations(parse_formula(text)):
        if operator == "/" and all(operands) and operands[0] | operands[1] <= numbers:
            a, b = map(min, operands)
            if not np.isin(values[a], (0, 1)).all():
                raise SlipError(
                    f"In a formula, {a} / {b} is no ratio. For that, write "
                    f"I({a} / {b}); to nest the one in the other, {a} + {a}:{b}."
                )


def _check_factor(factor: Factor, used: Array, panel: Panel) -> None:
    """Refuse a factor's slips in the ``used`` rows, and a lag if rows were dropped."""
    is_whole = panel._kept is None or bool(panel._kept.all())
    factor.check_order(is_whole and len(used) == panel._sample.nobs)
    refuse_slips(factor.slips(used), panel._about.strict)


def _is_vector(value: Any) -> bool:
    """Return whether a caller's variable looks like data with a value for each row."""
    is_long = isinstance(value, Sized) and len(value) > MAX_COLUMNS
    is_table = isinstance(value, pd.Series | pd.DataFrame)
    return is_table or (is_long and not isinstance(value, Mapping | set))


def _unknown_function(name: Any) -> Exception:
    if name == "offset":
        return InputError(
            "A formula here takes no offset. In least squares, subtract it on the "
            "left: I(y - z) ~ x. For a Poisson rate, write I(count / exposure) ~ x, "
            "and multiply the panel's weights by the exposure."
        )
    return InputError(
        f"Unknown function {name!r} in the formula. Define it first, or give eval_env=."
    )


def _slips(column: pd.Series, name: Label) -> list[str]:
    """Describe codes for missing among a column's numbers, or respelled labels."""
    if column.dtype.kind in "if" and len(column):
        return missing_value_codes(for_numpy(column).to_numpy(), name)
    if column.dtype == object:
        return respelled(column.unique().tolist(), name)
    return []


def _not_usable(term: str) -> InputError:
    return InputError(
        f"{term} is not a usable number in some rows: it is infinite or too large, as "
        "for the log of 0. No row is dropped for that: set those values to NaN, or "
        "change the term."
    )


def _check_usable(matrix: Matrix, names: list[str]) -> None:
    usable = np.ones(len(names), bool)
    for _, numbers in runs_of(matrix):
        usable &= (np.abs(numbers) < LARGEST).all(axis=0)
    if not usable.all():
        raise _not_usable(names[usable.argmin()])
