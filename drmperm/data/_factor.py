"""One Python expression of a formula, with its missing values and its slips."""

import ast
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import patsy

from drmperm._utils.arrays import LARGEST
from drmperm._utils.checks import SlipError, check_limit
from drmperm._utils.typing import Array
from drmperm.data._labels import skeleton
from drmperm.data._scope import (
    PATSY_NAMES,
    Scope,
    parse,
    quoted_name,
    variables,
)
from drmperm.exceptions import InputError
from drmperm.reporting._format import counted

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
    """One Python expression of a formula, computed on the rows in the frame's order.

    ``value`` is a Series or a DataFrame whose index has the rows that were computed.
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
        gaps = [own.isna() for name, own in self._columns.items() if name in names]
        return np.flatnonzero(~np.any([np.zeros(self._nobs, bool), *gaps], axis=0))

    def _with_gaps(self) -> Any:
        """Compute it with the missing values if it can take them, as fillna can."""
        whole = self._rows_with(self._columns)
        compared = _arguments(self._tree, _COMPARISONS, ast.Compare)
        for node in ast.walk(self._tree):
            if isinstance(node, ast.Call) and _called(node) in _CHOICES and node.args:
                compared.update(variables(node.args[0])[0])
        rows = self._rows_with(compared - _arguments(self._tree, _FOR_GAPS))
        if len(rows) > len(whole):
            with suppress(InputError):  # A spline, or center(), needs every value.
                if (value := self._checked(rows)).notna().any(axis=None):
                    return value
        return self._checked(whole) if len(whole) else pd.Series([], whole, float)

    def _checked(self, rows: Array) -> Any:
        """Compute it, and again to see if overflow or the rows' order changes it."""
        self._check_bar(rows)
        code, as_floats = self.code, False
        in_floats = ast.unparse(_InFloats().visit(parse(code)))
        safe = None
        if self._may_overflow():
            with suppress(InputError):
                safe = self._computed(in_floats, rows, True)
        try:
            value = self._computed(code, rows)
        except InputError:  # NumPy refuses negative powers of whole numbers.
            if safe is None:
                raise
            value = None
        if safe is not None and (
            value is None or (_are_numbers(safe) and not _agree(safe, value))
        ):
            code, as_floats, value = in_floats, True, safe
        with suppress(InputError):
            backwards = self._computed(code, rows[::-1], as_floats)
            self._follows_order = not _agree(value, backwards.iloc[::-1])
        return value

    def _may_overflow(self) -> bool:
        """Return whether it has whole numbers that floats can stand in for."""
        columns = self._columns.values()
        exact = all(c.abs().max() < 2**53 for c in columns if c.dtype.kind in "iu")
        has_whole = any(c.dtype.kind != "f" for c in columns) or "int" in self.code
        nodes = ast.walk(self._tree)
        as_text = any("str" in (_called(n), getattr(n, "id", "")) for n in nodes)
        return exact and has_whole and not as_text

    def _check_bar(self, rows: Array) -> None:
        match self._tree:
            case ast.BinOp(left, ast.BitOr(), right):
                with suppress(InputError):
                    sides = [ast.unparse(side) for side in (left, right)]
                    if all(self._computed(s, rows).dtype.kind == "b" for s in sides):
                        return
                raise InputError(
                    f"In a formula, {self.code!r} gives no fixed or random effects: | "
                    "is Python's 'or'. Write fixed effects as + C(state). For "
                    "correlated rows, give the panel cluster=. For 'or', use I()."
                )

    def _computed(self, code: str, rows: Array, as_floats: bool = False) -> Any:
        data = {}
        for name, column in self._columns.items():
            own = column.take(rows).reset_index(drop=True)
            if own.dtype.kind in "iu" and as_floats:
                own = own.astype(float)
            data[name] = own if own.hasnans else for_numpy(own)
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
        """Return its missing rows by the column that they lack, or else by its code."""
        gaps = {n: self.missing & c.isna().to_numpy() for n, c in self._columns.items()}
        explained = np.any([np.zeros(self._nobs, bool), *gaps.values()], axis=0)
        return {self.code: self.missing & ~explained} | gaps

    def for_patsy(self, rows: Array, known: Sequence[Any] = ()) -> Any:
        """Return its value in ``rows``, none of which is missing.

        Categories that are ``known`` come first, so the reference stays the same.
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
        """Return whether it holds such times, and is not wrapped in C()."""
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
        """Refuse a lag, or the like, among rows from which some were dropped."""
        if self._follows_order and not (has_all_rows and len(self.value) == self._nobs):
            raise SlipError(
                f"{self.code} depends on the order of the rows, and some of the "
                "frame's are not used here. Compute it as a column first."
            )

    def slips(self, used: Array) -> list[str]:
        """Say what may be a slip, given the rows that are ``used``."""
        meant = _arguments(self._tree, _FOR_GAPS | _CHOICES | _OF_OTHER_ROWS)
        return self._misspelt() + [
            f"{self.code} has a value in {counted(count, 'row')} where {name!r} is "
            "missing. If you mean that, fill the column first; if not, make the term "
            "NaN there."
            for name, column in self._columns.items()
            if name not in meant and (count := int(column.isna()[used].sum()))
        ]

    def _misspelt(self) -> list[str]:
        """Name the labels that it compares with, which a column spells otherwise."""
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
    """Return the names inside calls of ``functions``, and inside nodes of ``kinds``."""
    nodes = [n for n in ast.walk(tree) if _called(n) in functions or type(n) in kinds]
    return {name for node in nodes for name in variables(node)[0]}


def _logical(tree: ast.AST) -> set[Any]:
    """Return the names that stand right beside &, | or ~."""
    operators = ast.BitAnd | ast.BitOr | ast.Invert
    return {
        getattr(side, "id", quoted_name(side))
        for node in ast.walk(tree)
        if isinstance(getattr(node, "op", None), operators)
        for side in ast.iter_child_nodes(node)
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
    return value.ndim == 2 or value.dtype.kind in kinds


def _agree(first: Any, second: Any) -> bool:
    if not (_are_numbers(first) and _are_numbers(second)):
        return bool(first.astype(object).equals(second.astype(object)))
    a, b = (own.astype(float).to_numpy() for own in (first, second))
    slack = _ROUNDING * np.abs(a[np.isfinite(a)]).max(initial=0)
    return a.shape == b.shape and np.allclose(a, b, 0, slack, equal_nan=True)


def cannot_compute(what: str, error: Exception) -> InputError:
    """Build the error for a term or a formula whose code failed."""
    cause = str(error).partition("\n")[0].rstrip(".")
    return InputError(f"{what} cannot be computed: {cause}. Correct that term.")


def widened(column: pd.Series, gaps: Array) -> pd.Series:
    """Return a column in the widest type of its kind, with NaN or NA in its gaps."""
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
        held = pd.api.types.infer_dtype(column)
        if held not in ("integer", "boolean"):
            with suppress(TypeError, ValueError):  # Decimals, or numbers among objects.
                if not any(isinstance(item, str | bool) for item in column):
                    return column.astype(float)
            return column
        kind = held[0]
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
