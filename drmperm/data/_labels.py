"""Labels of clusters, strata and occasions: one spelling for each, in one order."""

import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from drmperm._utils.arrays import distinct_codes
from drmperm._utils.typing import Array, Label
from drmperm.data._columns import MISSING_MARKS, factorize, strip
from drmperm.data._time import as_date

_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,999})(\.00?)?")
_DIGITS = re.compile(r"[0-9]{1,1000}")
_DECIMAL = re.compile(r"-?[0-9]+\.[0-9]+")


def canonical(label: Any) -> Label:
    """Give 7, 7.0, "7" and " 7 " one spelling. "07" and "1.10" stay text."""
    if isinstance(label, str):
        text = unicodedata.normalize("NFC", strip(label))
        if whole := _WHOLE.fullmatch(text):
            return int(whole[1])
        return float(text) if _DECIMAL.fullmatch(text) and _round_trips(text) else text
    if isinstance(label, bytes):
        return canonical(label.decode(errors="backslashreplace"))
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if isinstance(label, datetime.date | np.datetime64):
        return _in_pandas(pd.Timestamp, label)
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return _in_pandas(pd.Timedelta, label)
    if isinstance(label, numbers.Integral):
        return int(label)
    if isinstance(label, numbers.Real | decimal.Decimal):
        return int(label) if float(label).is_integer() else float(label)  # type: ignore[arg-type]
    if isinstance(label, tuple):
        return tuple(map(canonical, label))
    return label


def _in_pandas(kind: type, label: Any) -> Label:
    """Convert a label to ``kind``, which is Timestamp or Timedelta, or else to text."""
    try:
        return kind(label)
    except (OverflowError, ValueError):
        return str(label)  # It is beyond pandas' range, but still a label.


def _round_trips(text: str) -> bool:
    return repr(float(text)) == text


def show(label: Label) -> str:
    """Return a label as a reader would write it."""
    if isinstance(label, pd.Timestamp) and not (
        label.hour
        or label.minute
        or label.second
        or label.microsecond
        or label.nanosecond
    ):
        return label.strftime("%Y-%m-%d")
    if isinstance(label, tuple):
        return f"({', '.join(map(show, label))})"
    return str(label)


def _sort_key(label: Label) -> tuple[int, Any, str]:
    """Return a key that sorts numbers and digits by value, before all other labels."""
    if isinstance(label, int | float):
        return 0, label, ""
    if isinstance(label, str) and _DIGITS.fullmatch(label):
        return 0, int(label), label
    return 1, str(label), type(label).__name__


def encode(column: pd.Series) -> tuple[Array, list[Label]]:
    """Return a code for each row, and the labels in an order fixed by their values."""
    if column.dtype == np.int64 and 0 <= column.min() <= column.max() < len(column):
        whole, codes = distinct_codes(column.to_numpy())
        return codes, whole.tolist()
    if column.dtype.kind in "iu":
        codes, distinct = pd.factorize(column, sort=True)
        return codes, distinct.tolist()
    codes, distinct = factorize(column)
    if distinct.dtype == np.float32:
        # A float32's 0.1 is 0.100000001, and its text for a long id has an exponent.
        distinct = distinct.to_numpy().astype(str).astype(float)
    spelled = [canonical(item) for item in distinct.tolist()]
    if any(isinstance(label, pd.Timestamp) for label in spelled):
        spelled = [as_date(label) for label in spelled]
    labels = sorted(set(spelled), key=_sort_key)
    place = {label: code for code, label in enumerate(labels)}
    return np.array([place[label] for label in spelled])[codes], labels


def as_declared(
    column: pd.Series, codes: Array, labels: list[Label]
) -> tuple[Array, list[Label]]:
    """Renumber a column's codes and labels in the order of its categories, if any."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return codes, labels
    order = np.argsort(column.cat.codes.groupby(codes).min().to_numpy())
    return np.argsort(order)[codes], [labels[code] for code in order]


def skeleton(label: Label) -> str:
    """Return a label without its letter case, spaces and leading zeros."""
    text = str(label).casefold()
    if _DECIMAL.fullmatch(text):
        return repr(float(text))
    return re.sub(r"(?<!\d)0+(?=\d)", "", text).replace(" ", "")


def respelled(labels: Sequence[Label], name: Any) -> list[str]:
    """Say if some labels differ only in their spelling."""
    if not any(isinstance(label, str) for label in labels):
        return []
    groups: dict[str, list[Label]] = {}
    for label in labels:
        groups.setdefault(skeleton(label), []).append(label)
    alike = [" and ".join(map(repr, g)) for g in groups.values() if len(g) > 1]
    if not alike:
        return []
    more = f" (and {len(alike) - 3} more)" if len(alike) > 3 else ""
    return [
        f"Column {name!r} has labels that differ only in letter case, spaces or "
        f"leading zeros: {'; '.join(alike[:3])}{more}. If they are the same, give "
        "them one spelling."
    ]


def missing_marks(labels: Sequence[Label], name: Any) -> list[str]:
    """Say if a label, such as "n/a", may stand for a missing value.

    This is for occasions, clusters and strata. Among groups and categories, "none" is
    an ordinary label, and has its own row in the results.
    """
    return [
        f"Column {name!r} has the label {label!r}. If it means missing, read the file "
        f"with na_values=[{label!r}]."
        for label in labels
        if isinstance(label, str) and label.casefold() in MISSING_MARKS
    ][:1]
