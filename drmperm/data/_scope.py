"""The names in a formula, and the caller's variables and functions behind them."""

import ast
import copy
import math
import re
import sys
import unicodedata
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from scipy import stats

from drmperm._utils.checks import check_count
from drmperm._utils.saving import ByPath
from drmperm.exceptions import InputError

Scope = Mapping[str, Any]

BUILTINS = {
    *("bool", "dict", "float", "int", "list", "object", "set", "str", "tuple"),
    *("abs", "all", "any", "len", "map", "max", "min", "pow", "range", "round"),
    *("sorted", "sum", "zip"),
}
_STRING = re.compile(r'"(\\.|[^"\\])*"' + r"|'(\\.|[^'\\])*'")
PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
FUNCTIONS = {"np": np, "log": np.log, "sqrt": np.sqrt, "exp": np.exp}


def callers_scope(eval_env: Any = 0, owner: object = None) -> Scope:
    """Return the names seen by whoever called the function that calls this.

    ``eval_env`` is as in statsmodels. Methods of ``owner``, such as the constructor
    of a subclass, are looked through: their own names come first, then their caller's.
    """
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    depth = check_count(eval_env, "eval_env, if it is no dict or EvalEnvironment,", -1)
    if depth < 0:
        return {}
    try:
        frame = sys._getframe(2 + depth)
    except ValueError:
        raise InputError(
            f"eval_env={depth} lies beyond the outermost caller. Give a smaller number."
        ) from None
    scopes = [dict(frame.f_locals), frame.f_globals]
    while owner is not None and frame.f_back and _first_argument(frame) is owner:
        frame = frame.f_back
        scopes += [dict(frame.f_locals), frame.f_globals]
    return ChainMap(*scopes)


def _first_argument(frame: FrameType) -> Any:
    code = frame.f_code
    return frame.f_locals.get(code.co_varnames[0]) if code.co_argcount else None


def unquoted(code: str) -> str:
    """Blank out what is in quotes, where no character is an operator."""
    return _STRING.sub(lambda found: " " * len(found[0]), code)


def parse(code: str) -> ast.expr:
    """Return the syntax tree of an expression."""
    try:
        return ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError, RecursionError) as error:
        raise InputError(
            f"{code!r} in the formula cannot be read. Check its brackets, and write a "
            "column name with spaces as Q('the name')."
        ) from error


def quoted_name(node: ast.AST) -> Any:
    """Return the name in Q('name'), or None."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return name
    return None


def variables(tree: ast.AST) -> tuple[list[Any], list[str]]:
    """Return the names that an expression uses as data, and as functions or ``np``."""
    nodes = list(ast.walk(tree))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    functions = [n.id for n in names if id(n) in called or n.id == "np"]
    data = [n.id for n in names if n.id not in {*functions, *bound}]
    data += [name for name in map(quoted_name, nodes) if name is not None]
    return list(dict.fromkeys(data)), functions


def identifier(name: Any) -> Any:
    """Spell a name as Python does after parsing it."""
    return unicodedata.normalize("NFKC", name) if isinstance(name, str) else name


def _snapshot(value: Any) -> Any:
    """Copy data, so that a model does not follow a later change to them."""
    data = list | tuple | dict | set | np.ndarray | pd.Series | pd.DataFrame
    with suppress(Exception):
        return copy.deepcopy(value) if isinstance(value, data) else value
    return value


def borrow(
    names: Iterable[Any],
    scope: Scope,
    missing: Callable[[Any], Exception],
    supplied: Scope,
) -> dict[str, Any]:
    """Return the values that a formula's ``names`` have in the caller's ``scope``.

    Data are copied. A name that patsy or ``supplied`` defines is taken only if the
    caller has another function of that name. A name that is defined nowhere, and is
    none of ``BUILTINS``, raises ``missing(name)``.
    """
    provided = {**PATSY_NAMES, **supplied}
    borrowed = {}
    for name in names:
        if name in provided:
            # A logger named `log`, or math.log, is not what a formula means.
            callers = scope.get(name)
            standard = (None, provided[name], getattr(math, name, None))
            if callable(callers) and not any(callers is item for item in standard):
                borrowed[name] = callers
        elif name in scope:
            borrowed[name] = _snapshot(scope[name])
        elif name not in BUILTINS:
            raise missing(name)
    return borrowed


@dataclass(frozen=True)
class _Call:
    """Stands in a pickle for what ``function`` returns."""

    function: Callable[[], Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, ()


def for_pickle(value: Any) -> Any:
    """Replace a module, or one of SciPy's distributions, by its public name.

    A module cannot be pickled, and a distribution opens only under similar versions
    of SciPy and NumPy.
    """
    if isinstance(value, ModuleType):
        return ByPath(value.__name__)
    dist: Any = getattr(value, "dist", value)
    if not isinstance(dist, stats.rv_continuous | stats.rv_discrete):
        return value
    name = getattr(dist, "name", "")
    if type(getattr(stats, name, None)) is not type(dist):  # The user's own.
        return value
    path = ByPath(f"scipy.stats:{name}")
    return path if dist is value else _Call(partial(path, *value.args, **value.kwds))
