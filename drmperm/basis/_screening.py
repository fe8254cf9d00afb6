"""The terms of a basis that a saved file may ask us to compute.

A formula is Python code, and anyone can write a file. So a term is rebuilt from its
syntax tree, and only if it consists of the response, numbers, operators, NumPy's
elementwise functions and the splines. It can then reach no other object.
"""

import ast
from collections.abc import Sequence

import numpy as np

from drmperm._utils.storage import State
from drmperm.basis._formula import check_spline_sizes
from drmperm.data._scope import parse
from drmperm.exceptions import InputError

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
    """Return whether a spline can take this: also knots, or a word."""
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
