"""Bring frames and vectors of any library into plain pandas types, losing nothing.

pandas' own conversions, which narwhals calls too, turn whole numbers into floats as
soon as one is missing.
"""

from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

_LARGEST_EXACT = 2**53


def library_of(thing: Any) -> str:
    """Return the name of the package that defines a thing's type."""
    return type(thing).__module__.partition(".")[0]


def from_other_frame(data: Any) -> pd.DataFrame:
    """Convert a frame that has ``to_pandas``."""
    if library_of(data) == "polars":
        return pd.DataFrame({column.name: from_polars(column) for column in data})
    frame = data.to_pandas()
    if library_of(data) == "pyarrow":
        for name, column in zip(data.schema.names, data.columns, strict=True):
            if list(frame.columns).count(name) == 1 and _has_long_ints(column):
                frame[name] = from_arrow(column).set_axis(frame.index)
    return frame


def _has_long_ints(column: Any) -> bool:
    return column.null_count > 0 and str(column.type) in ("int64", "uint64")


def from_arrow(column: Any) -> pd.Series:
    """Convert an Arrow array."""
    return (
        from_list(column.to_pylist()) if _has_long_ints(column) else column.to_pandas()
    )


def from_polars(column: Any) -> pd.Series:
    """Convert a Polars series."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        order = column.dtype.categories.to_list()
        series = pd.Series(pd.Categorical(column.to_list(), order, ordered=True))
    elif kind.endswith("Int128") or (kind.endswith("Int64") and column.null_count()):
        series = from_list(column.to_list())
    elif kind == "Categorical":
        series = pd.Series(pd.Categorical(column.to_list()))
    else:  # Polars' own to_pandas needs pyarrow, which may be absent.
        values = column.to_numpy()
        series = pd.Series(values if values.ndim == 1 else list(values))
        if zone := getattr(column.dtype, "time_zone", None):
            series = series.dt.tz_localize("UTC").dt.tz_convert(zone)
    return series.rename(column.name or None)


def from_list(values: Any) -> pd.Series:
    """Convert a list. Whole numbers that a float would round stay Python's own."""
    try:
        series = pd.Series(values)
    except OverflowError:
        return pd.Series(values, dtype=object)
    rounded = series.dtype.kind == "f" and (series.abs() >= _LARGEST_EXACT).any()
    return pd.Series(values, dtype=object) if rounded else series


def from_index(index: pd.Index, level: Any = None) -> pd.Series:
    """Convert an index, or one level of it, whose gaps would make floats of it."""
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
    """Return a column in a type that the rest of the package knows."""
    dtype = column.dtype
    if is_awkward(dtype):
        values = np.asarray(column)
        kind = values.dtype.newbyteorder("=")
        if kind.kind == "f":
            kind = np.dtype("f4" if kind.itemsize <= 4 else "f8")
        return pd.Series(values.astype(kind), column.index, name=column.name)
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "ordered"):
        categorical = column.array.__arrow_array__().to_pandas()
        if not categorical.cat.ordered:  # Its categories come as the rows brought them.
            categorical = categorical.cat.reorder_categories(
                categorical.cat.categories.sort_values()
            )
        return categorical.set_axis(column.index).rename(column.name)
    if dtype == np.dtype(object) and StataMissingValue in set(map(type, column.array)):
        return column.mask([isinstance(x, StataMissingValue) for x in column], None)
    return column
