"""A function of the user's, with checks of what it takes and returns."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from drmperm.exceptions import ConvergenceError, InputTypeError


class UserFunction:
    """A function that must take these arguments, and return one number."""

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: tuple[str, ...],
        name: str | None,
        role: str = "statistic",
    ) -> None:
        if not takes(function, len(arguments)):
            kinds = (
                " Statistic.from_frame, from_results and from_samples each wrap a "
                "different kind."
            )
            raise InputTypeError(
                f"This {role} must be a function of ({', '.join(arguments)}), which "
                f"{function!r:.60} is not.{kinds if role == 'statistic' else ''}"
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
