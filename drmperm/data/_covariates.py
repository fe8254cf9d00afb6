"""A formula over the frame's columns, as one matrix for all occasions."""

from collections.abc import Iterator, Mapping, Sized
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import patsy
from patsy.parse_formula import parse_formula

from drmperm._utils.arrays import LARGEST
from drmperm._utils.checks import SlipError, check_cells, refuse_slips
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array, Label
from drmperm.data._columns import is_missing, names_in
from drmperm.data._factor import MAX_COLUMNS, Factor, cannot_compute, for_numpy, widened
from drmperm.data._labels import respelled
from drmperm.data._matrix import Factors, Matrix, runs_of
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
    unquoted,
    variables,
)
from drmperm.data._suspicions import missing_value_codes
from drmperm.exceptions import DataWarning, InputError, InputTypeError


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
    """Its ``text``, what it needs of its author's names, and any fixed ``levels``."""

    text: str
    scope: dict[str, Any]
    levels: Mapping[str, tuple[Any, ...]] = field(
        default_factory=dict, metadata={"saved": False}
    )

    @classmethod
    def of(cls, text: Any, scope: Scope, role: str) -> Self:
        """Check a formula, and take the names that might not be columns."""
        if not isinstance(text, str) or not text.strip():
            raise InputTypeError(
                f"{role} must be text such as 'C(educ) + age', not {text!r:.40}."
            )
        data, tools = _names(text)
        _check_operators(text)
        # Something with a value for each row belongs in the frame.
        own = [name for name in data if name in scope and not _is_vector(scope[name])]
        return cls(text, borrow(own + tools, scope, _unknown_function, FUNCTIONS))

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
        """Return its one factor in the sample's order, NaN if missing, and notes."""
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
        """Evaluate it, and then leave out the rows in which a factor is missing."""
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
            factor.name(): own.categories
            for factor, own in info.factor_infos.items()
            if own.categories
        }
        names = info.column_names
        return Covariates(response, matrix, names, terms, complete, notes, levels)

    def _columns(self, panel: Panel) -> dict[Any, pd.Series]:
        """Return the columns in use, in the frame's order."""
        known = {identifier(name): name for name in names_in(panel._columns)}
        others = {*PATSY_NAMES, *FUNCTIONS, *BUILTINS} - {*_codes(self.text)}
        found = {}
        for name in _names(self.text)[0]:
            if identifier(name) in known or name not in {*others, *self.scope}:
                label = known.get(identifier(name), name)
                column = later_column(panel, label, "part of a formula")
                if panel._responded is not None:  # The others are only design.
                    column = column[panel._responded]
                found[name] = widened(column, is_missing(column))
                refuse_slips(_slips(found[name].dropna(), name), panel._about.strict)
        if not found:
            raise self._no_rows("it names none")
        return found

    def _no_rows(self, cause: str) -> InputError:
        return InputError(
            f"The formula {self.text!r} needs columns of the frame, but {cause}. "
            "Check its names, and how those columns were read."
        )

    def _factors(self, panel: Panel) -> tuple[dict[str, Any], Array, list[Note]]:
        """Return each factor on the complete rows, in the sample's order."""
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
    found = [variables(parse(code)) for code in _codes(text)]
    data = dict.fromkeys(name for own, _ in found for name in own)
    return list(data), [name for _, own in found for name in own]


def _operations(node: Any) -> Iterator[tuple[str, list[set[str]]]]:
    """Yield each operator of a formula, with the expressions on each of its sides."""
    if node.args:
        yield node.type, list(map(_leaves, node.args))
    for side in node.args:
        yield from _operations(side)


def _leaves(node: Any) -> set[str]:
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
    """Yield each factor that is raised to a power or multiplied by itself, and how."""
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
    numbers = {code for code, own in values.items() if isinstance(own, np.ndarray)}
    for operator, sides in _operations(parse_formula(text)):
        if operator == "/" and all(sides) and sides[0] | sides[1] <= numbers:
            a, b = map(min, sides)
            if not np.isin(values[a], (0, 1)).all():
                raise SlipError(
                    f"In a formula, {a} / {b} is no ratio. For that, write "
                    f"I({a} / {b}); to nest the one in the other, {a} + {a}:{b}."
                )


def _check_factor(factor: Factor, used: Array, panel: Panel) -> None:
    is_whole = panel._kept is None or bool(panel._kept.all())
    factor.check_order(is_whole and len(used) == panel._sample.nobs)
    refuse_slips(factor.slips(used), panel._about.strict)


def _is_vector(value: Any) -> bool:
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
