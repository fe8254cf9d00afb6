"""Find the columns that the caller means, and line them up."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from drmperm._utils.checks import is_label, listing, suggestion
from drmperm.data import _conversion as conversion
from drmperm.exceptions import InputError, InputTypeError, UnknownNameError


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas frame for a pandas, Polars or Arrow one, or a dict."""
    if isinstance(data, Mapping):
        return pd.DataFrame(align({name: data[name] for name in data}))
    if not isinstance(data, pd.DataFrame):
        if not (hasattr(data, "to_pandas") and hasattr(data, "columns")):
            raise InputTypeError(
                f"data must be a DataFrame, not {type(data).__name__}. Read a file "
                "with pandas.read_csv or pandas.read_excel first, and collect a lazy "
                "frame."
            )
        data = conversion.to_pandas(data)
    awkward = [i for i, dtype in enumerate(data.dtypes) if conversion.is_awkward(dtype)]
    if awkward:
        data = data.copy(deep=False)
        for place in awkward:
            data.isetitem(place, conversion.plain(data.iloc[:, place]))
    return data


def names_in(frame: pd.DataFrame) -> list[Hashable]:
    """List the columns and the named index levels."""
    return [*frame.columns, *(name for name in frame.index.names if name is not None)]


def get_column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """Return the column or index level ``name``; a vector stands for itself."""
    if not isinstance(name, Hashable) or isinstance(name, range):
        given = align({"data": pd.Series(0, index=frame.index), role: name})
        return given[role]
    if not is_label(name):
        raise InputTypeError(f"{role} must name a column, not {name!r:.40}.")
    found = [place for place, column in enumerate(frame.columns) if column == name]
    if len(found) > 1:
        raise InputError(
            f"The frame has {len(found)} columns named {name!r}. Rename or drop all "
            "but one."
        )
    if found:
        return conversion.plain(frame.iloc[:, found[0]])
    if name is not None and name in frame.index.names:
        level = conversion.from_index(frame.index, frame.index.names.index(name))
        return conversion.plain(level.set_axis(frame.index))
    raise no_such_column(frame, name, role)


def no_such_column(frame: pd.DataFrame, name: Any, role: str) -> UnknownNameError:
    """Explain a missing column by what most likely went wrong in reading the file."""
    known = names_in(frame)
    header = [str(column) for column in frame.columns]
    marks = [mark for mark in ";\t|, " if len(header) == 1 and mark in header[0]]
    top = frame.head(10).reset_index(allow_duplicates=True).to_numpy(dtype=object)
    alike = [column for column in known if str(column) == str(name)]
    if name is None and role == "time":
        hint = " For a single cross-section, add a constant column and name that."
    elif alike:
        hint = (
            f" It has {alike[0]!r}, of type {type(alike[0]).__name__}: give that, as "
            f"Q({alike[0]!r}) in a formula."
        )
    elif marks and str(name) in header[0]:
        hint = (
            " The frame has only one column, so the file was probably read with the "
            f"wrong separator: try pandas.read_csv(..., sep={marks[0]!r})."
        )
    elif any(
        isinstance(cell, str) and str(name) in cell.replace(";", " ").split()
        for cell in top.flat
    ):
        hint = (
            " That name appears among the first rows, so the file probably has a "
            "title above its header: read it with skiprows= or header=."
        )
    else:
        hint = suggestion(name, known)
    return UnknownNameError(
        f"The data have no column {name!r} (given as {role}).{hint} "
        f"The columns are {listing(known) or 'none'}."
    )


def as_series(values: Any, role: str) -> pd.Series:
    """Return a vector of any kind as a Series."""
    return conversion.plain(_convert(values, role))


def _convert(values: Any, role: str) -> pd.Series:
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.Index):
        return conversion.from_index(values)
    if hasattr(values, "null_count") and not hasattr(values, "columns"):
        column = conversion.to_pandas(values)
        return column.rename(column.name or None)
    if isinstance(values, np.ndarray) and values.shape[1:] == (1,):
        values = values[:, 0]
    flat = getattr(values, "ndim", 1) == 1 and hasattr(values, "__len__")
    if not flat or isinstance(values, str | bytes | Mapping | set | frozenset):
        raise InputTypeError(
            f"{role} must be a Series, list or array with one entry for each row, not "
            f"{values!r:.60}. To name columns, use from_frame or from_formula."
        )
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iu":
        values = values.tolist()
    return (
        conversion.from_list(values)
        if isinstance(values, list | tuple)
        else pd.Series(values)
    )


def align(given: Mapping[str, Any]) -> dict[str, pd.Series]:
    """Make Series on one index. Those that bring an index must agree on it."""
    columns = {role: as_series(values, role) for role, values in given.items()}
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{role} has {len(c)}" for role, c in columns.items())
        raise InputError(f"The lengths differ: {lengths}. Give one entry for each row.")
    indexed = [
        role for role in given if isinstance(given[role], pd.Series | pd.DataFrame)
    ]
    if not indexed:
        return columns
    index = columns[indexed[0]].index
    for role in indexed[1:]:
        if not columns[role].index.equals(index):
            raise InputError(
                f"The indexes of {indexed[0]} and {role} disagree "
                f"({listing(index[:3])}, ... and {listing(columns[role].index[:3])}, "
                "...), so their rows cannot be paired. Put them in one frame, or "
                "pass .to_numpy() to pair them by position."
            )
    return {role: column.set_axis(index) for role, column in columns.items()}


def is_missing(column: pd.Series) -> np.ndarray:
    """Mark NaN, None, NA, NaT, blank text, and a tuple with such a part."""
    if column.dtype.kind == "f":  # Arrow and masked floats keep NaN apart from NA.
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    if column.dtype.kind in "iubmM":
        return column.isna().to_numpy()
    codes, distinct = factorize(column)
    return np.array([*map(_is_blank, distinct.tolist()), True])[codes]


def _is_blank(item: Any) -> bool:
    if isinstance(item, tuple):
        return any(_is_blank(part) or pd.isna(part) is True for part in item)
    return isinstance(item, str) and not strip(item)


def factorize(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return a code for each row (-1 where missing) and the distinct entries."""
    try:
        return pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        odd = (item for item in column if not pd.api.types.is_hashable(item))
        culprit = next(odd, column.iloc[0])
        raise InputTypeError(
            f"Column {column.name!r} holds entries such as {culprit!r:.40}. "
            "Give one number or label in each cell (see DataFrame.explode)."
        ) from error


def strip(text: str) -> str:
    """Remove stray spaces, also the invisible ones that spreadsheets leave."""
    return " ".join(text.replace("\ufeff", "").replace("\u200b", "").split())
