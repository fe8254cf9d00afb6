"""Bring frames and vectors of any library into plain pandas types, losing nothing."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

_LARGEST_EXACT = 2**53


def library_of(thing: Any) -> str:
    """Return the name of the package that defines a thing's type."""
    return type(thing).__module__.partition(".")[0]


def to_pandas(data: Any) -> pd.DataFrame | pd.Series:
    """Convert a frame or a column of Polars or Arrow."""
    # Otherwise whole numbers with a gap would become floats, and long ids would merge.
    found = data.to_pandas(integer_object_nulls=True)
    return (
        _as_pandas_has_it(found) if found.ndim == 1 else found.apply(_as_pandas_has_it)
    )


def _as_pandas_has_it(column: pd.Series) -> pd.Series:
    """Sort unordered categories, and make floats of whole numbers if that is exact."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered:
        return column.cat.reorder_categories(column.cat.categories.sort_values())
    if column.dtype == object and pd.api.types.infer_dtype(column) == "integer":
        return from_list(column.tolist()).set_axis(column.index).rename(column.name)
    return column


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
        categorical = to_pandas(column.array.__arrow_array__())
        return categorical.set_axis(column.index).rename(column.name)
    if dtype == np.dtype(object) and StataMissingValue in set(map(type, column.array)):
        return column.mask([isinstance(x, StataMissingValue) for x in column], None)
    return column
