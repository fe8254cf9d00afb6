"""A formula over the frame's columns, as one matrix for all occasions."""

import ast
from collections.abc import Sized
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import patsy

from drmperm._utils.arrays import LARGEST
from drmperm._utils.checks import check_cells
from drmperm._utils.typing import Array, Label
from drmperm.data._columns import is_missing, names_in
from drmperm.data._labels import doubts
from drmperm.data._other_columns import later_column
from drmperm.data._panel_data import PanelData
from drmperm.data._scope import (
    FUNCTIONS,
    PATSY_NAMES,
    Scope,
    borrow,
    identifier,
    parse,
    unquoted,
    variables,
)
from drmperm.data._suspicions import missing_value_codes
from drmperm.exceptions import InputError, InputTypeError
from drmperm.reporting._format import counted

MAX_COLUMNS = 500


class Covariates(NamedTuple):
    """A formula's numbers, in the sample's order; 0 in a row that is not ``complete``.

    ``response`` is None without a left side. ``terms`` has the term of each column.
    """

    response: Array | None
    matrix: Array
    names: list[str]
    terms: list[str]
    complete: Array
    notes: list[str]


@dataclass(frozen=True)
class Formula:
    """Its ``text``, and what it may need of its author's names."""

    text: str
    scope: dict[str, Any]

    @classmethod
    def of(cls, text: Any, scope: Scope, role: str) -> Self:
        """Check a formula, and take the names that might not be columns."""
        if not isinstance(text, str) or not text.strip():
            raise InputTypeError(
                f"{role} must be text such as 'C(educ) + age', not {text!r:.40}."
            )
        data, tools = _names(text)
        # Something with a value for each row belongs in the frame.
        own = [name for name in data if name in scope and not _is_vector(scope[name])]
        return cls(text, borrow(own + tools, scope, _unknown_function, FUNCTIONS))

    @property
    def has_left_side(self) -> bool:
        return bool(_described(self.text).lhs_termlist)

    def on(self, panel: PanelData) -> Covariates:
        """Evaluate it on the rows that have all of its columns."""
        columns, complete, notes = self._columns(panel)
        left, right = self._matrices(columns, int(complete.sum()))
        info = right.design_info
        terms = [
            term
            for term, part in info.term_name_slices.items()
            for _ in range(part.start, part.stop)
        ]
        response = None if left is None else _spread(left, complete)[:, 0]
        matrix = _spread(right, complete)
        return Covariates(response, matrix, info.column_names, terms, complete, notes)

    def _columns(self, panel: PanelData) -> tuple[dict[Any, Any], Array, list[str]]:
        known = {identifier(name): name for name in names_in(panel.columns)}
        others = {*self.scope, *PATSY_NAMES, *FUNCTIONS}
        found = {}
        notes = []
        for name in _names(self.text)[0]:
            if identifier(name) in known or name not in others:
                label = known.get(identifier(name), name)
                column, changed = later_column(panel, label, "part of a formula")
                found[name] = column.take(panel.sample.position)
                notes += changed
        gaps = {name: is_missing(column) for name, column in found.items()}
        complete = ~np.any([np.zeros(panel.sample.nobs, bool), *gaps.values()], axis=0)
        where = ", ".join(f"{g.sum():,} in {n!r}" for n, g in gaps.items() if g.any())
        if not found or not complete.any():
            cause = f"every row lacks one ({where})" if found else "it names none"
            raise InputError(
                f"The formula {self.text!r} needs columns of the frame, but {cause}. "
                "Check its names, and how those columns were read."
            )
        if where:
            notes.append(
                f"A covariate is missing in {counted(int((~complete).sum()), 'row')} "
                f"({where}). They stay in the design, but are not used for "
                f"{self.text!r}."
            )
        columns = {}
        for name, column in found.items():
            columns[name], own = _for_patsy(column[complete], name)
            notes += own
        return columns, complete, notes

    def _matrices(self, columns: dict[Any, Any], nobs: int) -> tuple[Any, Any]:
        described = _described(self.text)
        _check_categories(described, columns)
        keep_all = patsy.NAAction(NA_types=[])
        names = patsy.EvalEnvironment([FUNCTIONS | self.scope])
        sides = [described.lhs_termlist, described.rhs_termlist]
        try:
            with np.errstate(all="ignore"):
                infos = patsy.design_matrix_builders(
                    sides, lambda: iter([columns]), names, keep_all
                )
                width = len(infos[1].column_names)
                check_cells(width * nobs, "The covariates", "Use fewer terms.")
                left, right = patsy.build_design_matrices(infos, columns, keep_all)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The formula {self.text!r} cannot be computed: "
                f"{str(error).splitlines()[0]}. Correct that term."
            ) from error
        if left.shape[1] > 1:
            raise InputError(
                f"The left of {self.text!r} must be one number for each row. Code true "
                "and false as 1 and 0, as in I(1 * employed)."
            )
        return left if left.shape[1] else None, right


def _described(text: str) -> patsy.ModelDesc:
    if "^" in unquoted(text):
        raise InputError(f"In {text!r}, ^ is no power. Write I(age**2).")
    try:
        return patsy.ModelDesc.from_formula(text)
    except Exception as error:  # patsy lets its tokenizer's errors through.
        raise InputError(
            f"The formula {text!r} cannot be read: {getattr(error, 'message', error)}. "
            "Write a column name with spaces as Q('the name')."
        ) from error


def _trees(described: patsy.ModelDesc) -> list[ast.expr]:
    terms = [*described.lhs_termlist, *described.rhs_termlist]
    return [parse(factor.code) for term in terms for factor in term.factors]


def _names(text: str) -> tuple[list[Any], list[str]]:
    """Return the names that a formula uses as data, and as functions."""
    found = list(map(variables, _trees(_described(text))))
    data = dict.fromkeys(name for own, _ in found for name in own)
    return list(data), [name for _, own in found for name in own]


def _is_vector(value: Any) -> bool:
    is_table = isinstance(value, pd.Series | pd.DataFrame)
    return is_table or (isinstance(value, Sized) and len(value) > MAX_COLUMNS)


def _unknown_function(name: Any) -> Exception:
    return InputError(
        f"Unknown function {name!r} in the formula. Define it first, or give eval_env=."
    )


def _for_patsy(column: pd.Series, name: Label) -> tuple[Any, list[str]]:
    """Return a column without gaps in a type that patsy knows, and any doubts."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().reset_index(drop=True), []
    if column.dtype.kind in "iuf":
        values = column.to_numpy(np.int64 if column.dtype.kind == "i" else float)
        return pd.Series(values, copy=False), missing_value_codes(values, name)
    values = column.to_numpy(bool if column.dtype.kind == "b" else object)
    with suppress(TypeError, ValueError):  # Decimals, or numbers among objects.
        if values.dtype == object and not any(
            isinstance(x, str | bool) for x in values
        ):
            return pd.Series(values.astype(float)), []
    own = pd.Series(values, dtype=values.dtype)
    return own, doubts(own.unique().tolist(), name, "categories")


def _check_categories(described: patsy.ModelDesc, columns: dict[Any, Any]) -> None:
    """Refuse so many categories that their contrasts would fill the memory."""
    for tree in _trees(described):
        declared = isinstance(tree, ast.Call) and getattr(tree.func, "id", "") == "C"
        is_plain = isinstance(tree, ast.Name) or ast.unparse(tree).startswith("Q(")
        for name in variables(tree)[0] if declared or is_plain else ():
            column = columns.get(name)
            if column is None or (is_plain and column.dtype.kind in "if"):
                continue
            if (count := column.nunique()) > MAX_COLUMNS:
                raise InputError(
                    f"{name!r} has {count:,} categories, above the limit of "
                    f"{MAX_COLUMNS}. Group them; if they are numbers stored as text, "
                    "convert them."
                )


def _spread(matrix: Any, complete: Array) -> Array:
    """Check a matrix of the complete rows, and give it a row for each of the sample."""
    numbers = np.asarray(matrix)
    usable = (numbers.max(axis=0) < LARGEST) & (numbers.min(axis=0) > -LARGEST)
    if not usable.all():
        raise InputError(
            f"{matrix.design_info.column_names[usable.argmin()]} is not a usable "
            "number in some rows. A log needs positive values, and no row is dropped "
            "for you: set those values to NaN, or do without the transformation."
        )
    if complete.all():
        return numbers
    spread = np.zeros((len(complete), numbers.shape[1]))
    spread[complete] = numbers
    return spread
