"""Find the columns that the caller means, line them up, and read them as numbers."""

import decimal
import numbers
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from drmperm._utils.arrays import LARGEST
from drmperm._utils.checks import is_label, listing, suggestion
from drmperm._utils.typing import Array
from drmperm.exceptions import InputError, InputTypeError, UnknownNameError

# --------------------------------------------------------------------------------------
# Bring frames and vectors of any library into plain pandas types, losing nothing.


_LARGEST_EXACT = 2**53


def library_of(thing: Any) -> str:
    """Return the name of the package that defines a thing's type."""
    return type(thing).__module__.partition(".")[0]


def to_pandas(data: Any) -> pd.DataFrame | pd.Series:
    """Convert a frame or a column of Polars or Arrow."""
    # Otherwise whole numbers with a gap would become floats, and long ids would merge.
    converted = data.to_pandas(integer_object_nulls=True)
    return (
        _as_pandas_has_it(converted)
        if converted.ndim == 1
        else converted.apply(_as_pandas_has_it)
    )


def _as_pandas_has_it(column: pd.Series) -> pd.Series:
    """Sort unordered categories, and make floats of whole numbers if that is exact."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered:
        return column.cat.reorder_categories(column.cat.categories.sort_values())
    if column.dtype == object and pd.api.types.infer_dtype(column) == "integer":
        return from_list(column.tolist()).set_axis(column.index).rename(column.name)
    return column


def from_list(values: Any) -> pd.Series:
    """Make a Series of a list, of type object if floats would round its integers."""
    try:
        series = pd.Series(values)
    except OverflowError:
        return pd.Series(values, dtype=object)
    rounded = series.dtype.kind == "f" and (series.abs() >= _LARGEST_EXACT).any()
    return pd.Series(values, dtype=object) if rounded else series


def from_index(index: pd.Index, level: Any = None) -> pd.Series:
    """Make a Series of an index or of one level, without making floats of integers."""
    if not isinstance(index, pd.MultiIndex):
        return pd.Series(index)
    if level is None:
        parts = [from_index(index, i).astype(object) for i in range(index.nlevels)]
        return pd.Series(list(zip(*parts, strict=True)), dtype=object)
    values = index.levels[level]
    if values.dtype.kind in "iu" and index.codes[level].min(initial=0) < 0:
        return pd.Series(
            pd.Categorical.from_codes(index.codes[level], values), name=values.name
        )
    return pd.Series(index.get_level_values(level))


def is_awkward(dtype: Any) -> bool:
    """Return whether pandas can hold a type, but not sort, take or hash it."""
    if isinstance(dtype, np.dtype):
        return not dtype.isnative or (
            dtype.kind == "f" and dtype.itemsize not in (4, 8)
        )
    return isinstance(dtype, pd.SparseDtype)


def plain(column: pd.Series) -> pd.Series:
    """Return a column in a type that the rest of the package can handle.

    Sparse, byte-swapped and unusual float types become plain NumPy ones, Arrow's
    dictionaries become categoricals, and Stata's missing values become None.
    """
    dtype = column.dtype
    if is_awkward(dtype):
        values = np.asarray(column)
        target = values.dtype.newbyteorder("=")
        if target.kind == "f":
            target = np.dtype("f4" if target.itemsize <= 4 else "f8")
        return pd.Series(values.astype(target), column.index, name=column.name)
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "ordered"):
        categorical = to_pandas(column.array.__arrow_array__())
        return categorical.set_axis(column.index).rename(column.name)
    if dtype == np.dtype(object) and StataMissingValue in set(map(type, column.array)):
        return column.mask([isinstance(x, StataMissingValue) for x in column], None)
    return column


# --------------------------------------------------------------------------------------
# Columns by name or as vectors, on one index, and their missing entries.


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
        data = to_pandas(data)
    awkward = [i for i, dtype in enumerate(data.dtypes) if is_awkward(dtype)]
    if awkward:
        data = data.copy(deep=False)
        for place in awkward:
            data.isetitem(place, plain(data.iloc[:, place]))
    return data


def names_in(frame: pd.DataFrame) -> list[Hashable]:
    """List the columns and the named index levels."""
    return [*frame.columns, *(name for name in frame.index.names if name is not None)]


def get_column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """Return the column or index level ``name`` or, if that is a vector, the vector.

    ``role`` says what the caller gave it as, such as "time", for error messages.
    """
    if not isinstance(name, Hashable) or isinstance(name, range):
        given = align({"data": pd.Series(0, index=frame.index), role: name})
        return given[role]
    if not is_label(name):
        raise InputTypeError(f"{role} must name a column, not {name!r:.40}.")
    places = [place for place, column in enumerate(frame.columns) if column == name]
    if len(places) > 1:
        raise InputError(
            f"The frame has {len(places)} columns named {name!r}. Rename or drop all "
            "but one."
        )
    if places:
        return plain(frame.iloc[:, places[0]])
    if name is not None and name in frame.index.names:
        level = from_index(frame.index, frame.index.names.index(name))
        return plain(level.set_axis(frame.index))
    raise no_such_column(frame, name, role)


def no_such_column(frame: pd.DataFrame, name: Any, role: str) -> UnknownNameError:
    """Explain a missing column by what most likely went wrong in reading the file."""
    known = names_in(frame)
    header = [str(column) for column in frame.columns]
    separators = [mark for mark in ";\t|, " if len(header) == 1 and mark in header[0]]
    top = frame.head(10).reset_index(allow_duplicates=True).to_numpy(dtype=object)
    alike = [column for column in known if str(column) == str(name)]
    if name is None and role == "time":
        hint = " For a single cross-section, add a constant column and name that."
    elif alike:
        hint = (
            f" It has {alike[0]!r}, of type {type(alike[0]).__name__}: give that, as "
            f"Q({alike[0]!r}) in a formula."
        )
    elif separators and str(name) in header[0]:
        hint = (
            " The frame has only one column, so the file was probably read with the "
            f"wrong separator: try pandas.read_csv(..., sep={separators[0]!r})."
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
    return plain(_convert(values, role))


def _convert(values: Any, role: str) -> pd.Series:
    """Make a Series of a vector or of a table with one column; refuse anything else."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.Index):
        return from_index(values)
    if hasattr(values, "null_count") and not hasattr(values, "columns"):
        column = to_pandas(values)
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
    return from_list(values) if isinstance(values, list | tuple) else pd.Series(values)


def align(given: Mapping[str, Any]) -> dict[str, pd.Series]:
    """Turn each role's vector into a Series, all of one length and on one index.

    Vectors that have a pandas index must agree on it. The others pair by position.
    """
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


# --------------------------------------------------------------------------------------
# Read a column as numbers, or say why it is not one.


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
    """Recover 10.1 from a float32's 10.100000381, so that equal differences tie.

    Nothing changes unless every value is the float32 of a number of 7 digits.
    """
    distinct, codes = np.unique(values, return_inverse=True)
    typed = []
    for value in distinct:
        typed.append(float(f"{value:.7g}"))
        if np.float32(typed[-1]) != value:
            return values
    return np.array(typed)[codes]


def _parse(item: Any, name: Any) -> float:
    """Read one entry of the column ``name`` as a float, or say how to correct it."""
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
