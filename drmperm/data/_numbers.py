"""Read a column as numbers, or say why it is not one."""

import decimal
import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

from drmperm._utils.arrays import LARGEST
from drmperm._utils.typing import Array
from drmperm.data._columns import factorize, is_missing, strip
from drmperm.exceptions import InputError

MISSING_MARKS = frozenset(
    ["n/a", "na", "n.a.", "#n/a", "nan", "null", "none", "<na>", "nat", "-", ".", "?"]
)
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.I)
_CURES = [
    (
        r"[+-]?[1-9]\d{0,2},\d{3}",
        "Its comma may mark decimals or thousands: read the file with decimal=',' or "
        "with thousands=','.",
    ),
    (r"[+-]?\d*,\d+(e[+-]?\d+)?", "It has a decimal comma: read with decimal=','."),
    (
        r"[+-]?\d{1,3}([,.' \u2019]\d{3})+([.,]\d+)?",
        "It has thousands separators: read the file with thousands= (and decimal=).",
    ),
    (
        r"[<>\u2264\u2265].*",
        "It is a bound, not a measurement: replace such values with numbers. Dropping "
        "them would bias the quantiles.",
    ),
]


def to_numbers(column: pd.Series) -> Array:
    """Return the finite floats that a column without missing values holds."""
    if column.dtype.kind in "iub":
        values = column.to_numpy(dtype=float)
    elif column.dtype.kind == "f":
        values = column.to_numpy(dtype=float)
        if column.dtype.itemsize == 4:
            values = _undo_float32(values)
    else:
        codes, distinct = factorize(column)
        values = np.array([_parse(item, column.name) for item in distinct.tolist()])
        values = values[codes]
    if not (usable := np.abs(values) < LARGEST).all():
        place = int(np.argmin(usable))
        raise InputError(
            f"Column {column.name!r} holds {values[place]} (row "
            f"{column.index.tolist()[place]!r}), which is infinite or too large. "
            "Correct it, or set it to NaN to drop the row."
        )
    return values


def numbers_or_nan(column: pd.Series) -> Array:
    """Return a column's numbers, with NaN where it has a missing value."""
    if not (gaps := is_missing(column)).any():
        return to_numbers(column)
    values = np.full(len(column), np.nan)
    if not gaps.all():
        values[~gaps] = to_numbers(column[~gaps])
    return values


def _undo_float32(values: Array) -> Array:
    """Recover 10.1 from 10.100000381, so that equal differences stay ties."""
    distinct, codes = np.unique(values, return_inverse=True)
    typed = []
    for value in distinct:
        typed.append(float(f"{value:.7g}"))
        if np.float32(typed[-1]) != value:
            return values
    return np.array(typed)[codes]


def _parse(item: Any, name: Any) -> float:
    if isinstance(item, numbers.Real | decimal.Decimal | np.bool_):
        try:
            return float(item)
        except OverflowError:
            return np.inf
    cure = "Convert the column to numbers, without units or other text."
    if isinstance(item, str):
        text = strip(item).replace("\u2212", "-")
        if _PLAIN.fullmatch(text):
            return float(text)
        if text.casefold() in MISSING_MARKS:
            cure = f"If it means missing, read the file with na_values=[{item!r}]."
        cure = next((c for form, c in _CURES if re.fullmatch(form, text, re.I)), cure)
    raise InputError(f"Column {name!r} holds {item!r}, which is not a number. {cure}")
