"""Read a formula's response and basis, and screen the formulas of saved files."""

import ast
from collections.abc import Iterable, Mapping, Sequence, Sized
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.parse_formula import parse_formula

from drmperm._utils.arrays import LARGEST
from drmperm._utils.checks import listing, suggestion
from drmperm._utils.saving import State
from drmperm._utils.typing import Array
from drmperm.basis._terms import (
    IN_SCOPE,
    NAMED,
    AutoBasis,
    Basis,
    FormulaBasis,
    FunctionBasis,
    NamedBasis,
    check_term_count,
)
from drmperm.data._columns import get_column, names_in, no_such_column
from drmperm.data._reading import Response
from drmperm.data._scope import (
    PATSY_NAMES,
    Scope,
    borrow,
    identifier,
    parse,
    quoted_name,
    unquoted,
    variables,
)
from drmperm.exceptions import InputError, InputTypeError, UnknownNameError

_SPLINES = ("bs", "cr", "cc", "qspline")


def split(formula: Any) -> tuple[str, str]:
    """Return the two sides of a formula."""
    if not isinstance(formula, str):
        raise InputTypeError(
            f"formula must be text such as 'y ~ normal', not {formula!r:.60}."
        )
    place = unquoted(formula).find("~")
    left = formula[:place].strip()
    right = formula[place + 1 :].strip()
    if place < 0 or not left or not right:
        raise InputError(
            f"The formula {formula!r} needs the response on the left of ~ and the "
            "basis on its right, as in 'mor ~ mor + I(mor**2)' or 'mor ~ normal'."
        )
    return left, right


def read_response(left: str, frame: pd.DataFrame, scope: Scope) -> Response:
    """Return the columns that the left side uses, and how to combine them."""
    known = {identifier(name): name for name in names_in(frame)}
    plain = left.replace(" ", "_").isidentifier()
    tree = None if plain or identifier(left) in known else parse(left)
    name = left if tree is None else quoted_name(tree)
    if name is not None:
        if name not in names_in(frame):
            name = known.get(identifier(name), name)
        column = get_column(frame, name, "response")
        return Response(column.name, [column])
    assert tree is not None
    if isinstance(tree, ast.BinOp | ast.UnaryOp | ast.Tuple):
        raise InputError(
            f"In a formula, the operators in {left!r} do not mean arithmetic, and "
            f"there is only one response. Write I({left}) to compute it."
        )
    data_names, function_names = variables(tree)
    used = [name for name in data_names if identifier(name) in known]
    if not used:
        raise no_such_column(frame, data_names[0] if data_names else left, "response")
    others = [name for name in data_names + function_names if name not in used]
    borrowed = borrow(
        others, scope, lambda n: no_such_column(frame, n, "response"), IN_SCOPE
    )

    def compute(numbers: list[Array]) -> Array:
        columns = dict(zip(used, map(pd.Series, numbers), strict=True))
        names = {**PATSY_NAMES, **IN_SCOPE, **borrowed, **columns, "Q": columns.get}
        return _evaluate(left, names, columns)

    columns = [get_column(frame, known[identifier(n)], "response") for n in used]
    return Response(left, columns, compute)


def _evaluate(left: str, names: dict[str, Any], used: dict[str, pd.Series]) -> Array:
    """Compute the response from ``left``, a formula's left side, and check it.

    ``names`` is the namespace of the expression, and ``used`` has the columns in it.
    """
    nobs = len(next(iter(used.values())))
    _refuse_vectors({n: v for n, v in names.items() if n not in used}, nobs)
    try:
        with np.errstate(all="ignore"):
            y = np.asarray(eval(left, names), dtype=float).reshape(nobs)
    except Exception as error:
        raise InputError(
            f"The response {left!r} cannot be computed as one number for each row: "
            f"{error}. Correct it, or compute it as a column first."
        ) from error
    if (bad := ~(np.abs(y) < LARGEST)).any():
        where = ", ".join(f"{n!r} is {c[bad].iloc[0]:g}" for n, c in used.items())
        raise InputError(
            f"The response {left} is not a usable number where {where} ({bad.sum():,} "
            f"of {nobs:,} rows). A log needs positive values, and no row is dropped "
            "for you: remove or shift those values, or do without the transformation."
        )
    return y


def _refuse_vectors(borrowed: Mapping[str, Any], nobs: int) -> None:
    """Refuse a variable from outside the frame that seems to hold a value per row."""
    for name, value in borrowed.items():
        if isinstance(value, Sized) and np.ndim(value) and len(value) >= max(nobs, 12):  # type: ignore[arg-type]
            raise InputError(
                f"The formula uses the variable {name!r}, which has a value for each "
                "row but is not a column of the data. Add it to the frame."
            )


class _ToY(ast.NodeTransformer):
    """Replace each spelling of the response in a syntax tree by ``y``.

    ``spelled_out`` records that the response's full name or expression was met, and
    ``short`` that a bare ``y`` was. ``shadowed`` says that the response is computed
    from a variable called y, which makes a bare ``y`` ambiguous.
    """

    def __init__(self, response: Any) -> None:
        self.response = identifier(response)
        self._dump = ""
        self.spelled_out = self.short = self.shadowed = False
        with suppress(InputError):  # A column's name need not be Python.
            tree = parse(str(response))
            self._dump = ast.dump(tree)
            self.shadowed = response != "y" and "y" in variables(tree)[0]

    def visit(self, node: ast.AST) -> Any:
        named = (
            quoted_name(node) is not None
            and identifier(quoted_name(node)) == self.response
        )
        if named or (
            not isinstance(node, ast.Constant) and ast.dump(node) == self._dump
        ):
            self.spelled_out = True
            return ast.Name("y", ast.Load())
        self.short |= isinstance(node, ast.Name) and node.id == "y"
        # A response named I, log or np leaves the function or module of that name be.
        match node:
            case ast.Call(func=ast.Name()):
                node.args = list(map(self.visit, node.args))
                node.keywords = list(map(self.visit, node.keywords))
                return node
            case ast.Attribute(value=ast.Name(id="np")):
                return node
        return self.generic_visit(node)


def _check_operators(node: Any, right: str) -> None:
    """Refuse operators that look like arithmetic but that patsy reads otherwise."""
    operands = [arg.token.extra for arg in node.args if arg.token is not None]
    square = (
        node.type in ("*", ":")
        and len(operands) == 2
        and operands[0] == operands[1] is not None
    )
    number = any(arg.type == "NUMBER" for arg in node.args) and node.type == "*"
    xor = node.type == "PYTHON_EXPR" and "^" in unquoted(node.token.extra)
    if node.type in ("**", "/") or square or number or xor:
        raise InputError(
            f"In the basis {right!r}, {'^' if xor else node.type} does not mean "
            "arithmetic: y**2 would be read as y. Write powers with ** inside I(), as "
            "in 'y + I(y**2)', and likewise products and ratios."
        )
    for arg in node.args:
        _check_operators(arg, right)


def make_basis(
    basis: Any, scope: Scope, response: Any = "y", columns: Iterable[Any] = ()
) -> Basis:
    """Interpret a name, the right side of a formula, or a function."""
    if isinstance(basis, Basis):
        return basis
    if callable(basis):
        return FunctionBasis(getattr(basis, "__name__", "function"), basis)
    if not isinstance(basis, str) or "~" in unquoted(basis):
        raise InputTypeError(
            f"The basis must be one of {listing([*NAMED, 'auto'])}, the right side of "
            f"a formula (without ~), or a function, not {basis!r:.60}."
        )
    if (right := basis.strip()) in NAMED:
        return NamedBasis(right)
    if right == "auto" != response:
        return AutoBasis()
    try:
        _check_operators(parse_formula(right), right)
        described = patsy.ModelDesc.from_formula(right).rhs_termlist
    except InputError:
        raise
    except Exception as error:  # patsy lets its tokenizer's errors through.
        cause = getattr(error, "message", error)
        raise InputError(
            f"The basis {right!r} cannot be read: {cause}. Write it as in "
            "'y + I(y**2)', and a column name with spaces as Q('the name')."
        ) from error
    to_y = _ToY(response)
    trees = {
        factor.code: to_y.visit(parse(factor.code))
        for term in described
        for factor in term.factors
    }
    if to_y.spelled_out and to_y.short and to_y.shadowed:
        raise InputError(
            f"In the basis {right!r}, y could be the column or the response "
            f"{response}. Compute the response as a column first."
        )
    borrowed: dict[str, Any] = {}
    for tree in trees.values():
        borrowed |= _check_names(tree, scope, response, list(columns))
    terms = [
        [(factor.code, ast.unparse(trees[factor.code])) for factor in term.factors]
        for term in described
        if term.factors
    ]
    check_term_count(len(terms))
    return FormulaBasis(right, terms, borrowed)


def _check_names(
    tree: ast.AST, scope: Scope, response: Any, columns: list[Any]
) -> dict[str, Any]:
    """Return the caller's variables and functions that a factor of the basis uses.

    Refuses a factor that uses another of the frame's ``columns`` or an unknown name, or
    that does not depend on y.
    """
    data_names, function_names = variables(tree)
    quoted = [quoted_name(node) for node in ast.walk(tree)]
    others = [name for name in data_names if name != "y" or name in quoted]
    for name in others:
        if identifier(name) in map(identifier, columns):
            raise InputError(
                f"The right of the formula uses the column {name!r}, but it is the "
                f"basis: a function of the response {response} alone, written as y. "
                "Give occasions and clusters as time= and cluster=; to adjust for a "
                "covariate, use standardize= or drmperm.measures.Coefficient."
            )

    def missing(name: Any) -> Exception:
        return UnknownNameError(
            f"Unknown name {name!r} in the basis."
            f"{suggestion(name, [*NAMED, 'auto', response, *IN_SCOPE, 'bs', 'cr'])} "
            f"Give one of {listing([*NAMED, 'auto'])} alone, or terms in the response "
            "y, as in 'y + I(y**2)'."
        )

    borrowed = borrow(others + function_names, scope, missing, IN_SCOPE)
    check_spline_sizes(tree, borrowed)
    if "y" not in data_names:
        raise InputError(
            f"The term {ast.unparse(tree)} does not depend on the response. Write the "
            "response as y, as in 'y + I(y**2)'."
        )
    return borrowed


def check_spline_sizes(tree: ast.AST, borrowed: Mapping[str, Any]) -> None:
    """Refuse a huge spline before patsy spends time and memory on it."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in _SPLINES:
            sizes = [
                k.value for k in node.keywords if k.arg in ("df", "knots", "degree")
            ]
            for argument in (*node.args[1:4], *sizes):
                count = 0
                with suppress(Exception):  # It depends on y, or patsy will complain.
                    value = eval(ast.unparse(argument), {**IN_SCOPE, **borrowed})
                    count = len(value) if np.ndim(value) else int(value) - 1
                check_term_count(max(count, 1))


# --------------------------------------------------------------------------------------
# The terms of a basis that a saved file may ask us to compute.
#
# A formula is Python code, and anyone can write a file. So a term is rebuilt from its
# syntax tree, and only if it consists of the response, numbers, operators, NumPy's
# elementwise functions and the splines. It can then reach no other object.


_TRANSFORMS = {"bs", "cc", "cr", "qspline", "center", "scale", "standardize"}
_FUNCTIONS = {"C", "I", "exp", "log", "sqrt"}
_OF_NUMPY = {"around", "clip", "round", "where"} | {
    name
    for name, item in vars(np).items()
    if isinstance(item, np.ufunc) and item.signature is None
}
_CONSTANTS = {"e", "inf", "pi"}

Terms = Sequence[Sequence[Sequence[str]]]


def screened(terms: Terms) -> Terms | None:
    """Return the terms of a ``FormulaBasis``, or None if any could run other code."""
    try:
        return [[(label, _rebuilt(code)) for label, code in term] for term in terms]
    except (InputError, RecursionError):
        return None


class _InNumPy(ast.NodeTransformer):
    """Replace ``abs``, a builtin, and ``**``, with which 9**9**9 would never end."""

    def visit(self, node: ast.AST) -> ast.AST:
        match self.generic_visit(node):
            case ast.Name(id="abs"):
                return parse("np.abs")
            case ast.BinOp(left=left, op=ast.Pow(), right=right):
                return ast.Call(parse("np.float_power"), [left, right], [])
        return node


def _rebuilt(code: str) -> str:
    """Return a saved factor's code from its syntax tree; refuse all but arithmetic."""
    tree = _InNumPy().visit(parse(code))
    if not _is_numeric(tree):
        raise InputError(f"{code!r} is not plain arithmetic.")
    check_spline_sizes(tree, {})
    return ast.unparse(tree)


def _is_numeric(node: ast.AST) -> bool:
    """Return whether an expression can only compute a number, or one for each row."""
    match node:
        case ast.Name(id="y") | ast.Constant(value=int() | float() | None):
            return True
        case ast.Attribute(value=ast.Name(id="np"), attr=name):
            return name in _CONSTANTS
        case ast.UnaryOp(operand=operand):
            return _is_numeric(operand)
        case ast.BinOp(op=ast.LShift() | ast.MatMult()):
            return False
        case ast.BinOp(left=left, right=right):
            return _is_numeric(left) and _is_numeric(right)
        case ast.Compare(left=left, comparators=others):
            return all(map(_is_numeric, [left, *others]))
        case ast.Call(func=ast.Name(id=name)) if name in _TRANSFORMS:
            options = [option.value for option in node.keywords if option.arg]
            is_named = len(options) == len(node.keywords)
            return is_named and all(map(_is_option, [*node.args, *options]))
        case ast.Call(func=ast.Name(id=name), keywords=[]) if name in _FUNCTIONS:
            return all(map(_is_numeric, node.args))
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np"), attr=name)):
            is_elementwise = name in _OF_NUMPY and not node.keywords
            return is_elementwise and all(map(_is_numeric, node.args))
    return False


def _is_option(node: ast.AST) -> bool:
    """Return whether a spline's argument is harmless: arithmetic, knots or a string."""
    match node:
        case ast.List(elts=knots) | ast.Tuple(elts=knots):
            return all(map(_is_numeric, knots))
        case ast.Constant(value=str()):
            return True
    return _is_numeric(node)


def without_code(model: State) -> State:
    """Return a saved model, with a basis only if it is plain arithmetic."""
    kept = {key: item for key, item in model.items() if key != "function"}
    return kept | {"factors": screened(model["factors"] or []), "scope": {}}
