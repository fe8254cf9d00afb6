"""Checks of arguments and of users' functions, and the one way to warn."""

import decimal
import difflib
import inspect
import numbers
import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drmperm._utils.typing import Array
from drmperm.exceptions import (
    ConvergenceError,
    InputError,
    InputTypeError,
    UnknownNameError,
)

# --------------------------------------------------------------------------------------
# Warnings, the wording of errors, and checks of arguments, of sizes and for slips.


# The most numbers that one result may hold: 800 MB.
MAX_CELLS = 100_000_000
# Enough for 51 states in 120 months. Their covariance takes 400 MB, in a few copies.
MAX_ESTIMATES = 7000
# LAPACK cannot be interrupted while it factors a covariance.
MAX_JOINT = 5000


def warn(warning: Warning) -> None:
    """Warn, pointing at the first caller outside the package."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(
        ("drmperm.", "contextlib", "functools")
    ):
        frame = frame.f_back
        level = level + 1
    warnings.warn(warning, stacklevel=level)


def listing(items: Iterable[Any], most: int = 12) -> str:
    """Show the first few items."""
    shown = [repr(item) for item in items]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """Name the nearest of the known names, if one is near."""
    if isinstance(name, numbers.Real):  # 2016 is spelled like 2011, but is not near it.
        known = [item for item in known if not isinstance(item, numbers.Real)]
    folded = {str(item).strip().casefold(): item for item in known}
    near = difflib.get_close_matches(str(name).strip().casefold(), folded, 1, 0.5)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def unknown(
    what: str, name: Any, known: Iterable[Any], most: int = 12
) -> UnknownNameError:
    """Build the error for a ``name`` that is not ``known``; ``what`` is its noun."""
    known = list(known)
    return UnknownNameError(
        f"Unknown {what} {name!r}.{suggestion(name, known)} "
        f"Choose from {listing(known, most)}."
    )


def distinct_labels(items: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Map labels to items, with _2, _3 after a label that is repeated."""
    labelled: dict[str, Any] = {}
    for label, item in items:
        unique = label
        count = 1
        while unique in labelled:
            count += 1
            unique = f"{label}_{count}"
        labelled[unique] = item
    return labelled


def check_choice(value: Any, name: str, choices: Iterable[str]) -> str:
    """Return the option if it is one of the choices."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise unknown(name, value, choices)
    return value


def is_label(value: Any) -> bool:
    """Return whether a value can be compared with names; an array or NA cannot."""
    if isinstance(value, tuple):
        return all(map(is_label, value))
    return isinstance(value, Hashable) and value is not pd.NA


def check_flag(value: Any, name: str) -> bool:
    """Refuse truthy stand-ins: the text "False" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _as_float(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return np.inf


def check_count(value: Any, name: str, least: int = 1) -> int:
    """Return a whole number that is at least ``least``."""
    whole = isinstance(value, numbers.Real) and _as_float(value).is_integer()
    if isinstance(value, bool) or not whole:
        raise InputTypeError(f"{name} must be a whole number, not {value!r}.")
    if value < least:
        raise InputError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def check_numbers(value: Any, name: str) -> Array:
    """Return a number or a flat list of numbers as a vector."""
    try:
        array = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        array = np.empty(0)
    if array.ndim != 1 or not array.size or np.isnan(array).any():
        raise InputTypeError(
            f"{name} must be a number or a flat list of numbers, not {value!r}."
        )
    return array


def check_number(value: Any, name: str) -> float:
    """Return one finite number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real | decimal.Decimal):
        raise InputTypeError(f"{name} must be one number, not {value!r}.")
    if not np.isfinite(number := _as_float(value)):
        raise InputError(f"{name} must be finite, not {value}.")
    # A float32's 0.1 is 0.100000001.
    return float(str(value)) if isinstance(value, np.float32) else number


def check_levels(value: Any, name: str = "q") -> Array:
    """Return levels that lie strictly between 0 and 1."""
    levels = check_numbers(value, name)
    if np.asarray(value).dtype == np.float32:  # Its 0.05 is 0.0500000007.
        levels = levels.astype(np.float32).astype(str).astype(float)
    outside = levels[(levels <= 0) | (levels >= 1)]
    if outside.size:
        raise InputError(
            f"{name} must lie strictly between 0 and 1, not {outside[0]:g}. "
            "Write 5% as 0.05."
        )
    return levels


def distinct_levels(q: Any) -> Array:
    """Return levels of which none is repeated."""
    levels = check_levels(q)
    if len(set(levels)) < len(levels):
        raise InputError(f"A probability is repeated in q={q!r}. Give each once.")
    return levels


def check_level(value: Any, name: str = "alpha") -> float:
    """Return one level that lies strictly between 0 and 1."""
    if isinstance(value, list | tuple) or np.ndim(value):
        raise InputTypeError(f"{name} must be one number, not {value!r}.")
    return float(check_levels(value, name)[0])


def check_limit(count: int, limit: int, what: str, cure: str) -> None:
    """Refuse a ``count`` above ``limit``, before the work starts.

    The message begins with ``what``, which states the count, and ends with ``cure``.
    """
    if count > limit:
        raise InputError(
            f"{what}, above the limit of {limit:,}. {cure}",
            reason="too large for memory",
        )


def check_cells(cells: int, what: str, cure: str) -> None:
    """Refuse a result too large for memory before it is allocated."""
    check_limit(
        cells, MAX_CELLS, f"{what} would hold {cells:,} numbers in memory", cure
    )


def check_estimates(
    count: int,
    what: str,
    cure: str = "Ask for fewer at once; if by= is continuous, bin it with pandas.cut.",
) -> None:
    """Refuse too many estimates, which ``what`` would make."""
    check_limit(count, MAX_ESTIMATES, f"{what} make {count:,} estimates", cure)


def check_joint(count: int, what: str, cure: str) -> None:
    """Refuse a joint test or adjustment, ``what``, of too many estimates."""
    check_limit(count, MAX_JOINT, f"{what} would join {count:,} estimates", cure)


class SlipError(InputError):
    """Data that look like a slip. No caller may turn this into a missing estimate."""


def refuse_slips(slips: Sequence[str], strict: bool) -> None:
    """Refuse data that look like a slip, unless they are to be taken as they are."""
    if strict and slips:
        raise SlipError(
            " ".join(dict.fromkeys(slips))
            + " If the data are right as they are, pass strict=False with them."
        )


# --------------------------------------------------------------------------------------
# A function of the user's, with checks of what it takes and returns.


class UserFunction:
    """A user's function, checked to take ``arguments`` and to return one number.

    ``arguments`` has their names, and ``role`` is what the function serves as, both for
    error messages. A call gives NaN if one of our solvers fails to converge.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: tuple[str, ...],
        name: str | None,
        role: str = "statistic",
    ) -> None:
        if not takes(function, len(arguments)):
            hint = (
                " Statistic.from_frame, from_results and from_samples each wrap a "
                "different kind."
            )
            raise InputTypeError(
                f"This {role} must be a function of ({', '.join(arguments)}), which "
                f"{function!r:.60} is not.{hint if role == 'statistic' else ''}"
            )
        self.role = role
        self.function = function
        self.name = name_for(function, name)

    def __call__(self, *arguments: Any) -> float:
        try:
            value = self.function(*arguments)
        except ConvergenceError:  # One of our solvers, such as el_ratio's, failed.
            return np.nan
        if isinstance(value, float):
            return float(value)
        if isinstance(value, np.ndarray | pd.Series) and value.size == 1:
            value = value.item()
        if value is pd.NA:
            return np.nan
        if not isinstance(value, numbers.Real | np.bool_):
            shape = getattr(value, "shape", None)
            got = f"an array of shape {shape}" if shape else f"{value!r:.40}"
            raise InputTypeError(
                f"The {self.role} {self.name!r} must return one number, but returned "
                f"{got}. Check its return statement; for several numbers, pass a list "
                f"of {self.role}s."
            )
        return float(value)


def name_for(function: Any, name: Any) -> str:
    """Return the name that was given, or else the function's own."""
    default = getattr(function, "__name__", "<lambda>")
    return ("" if name is None else str(name)) or (
        "custom" if default == "<lambda>" else default
    )


def takes(function: Any, count: int) -> bool:
    """Return whether this is a function that can be called with so many arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # Some compiled functions do not tell.
        return True
    return True
