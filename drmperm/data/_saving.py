"""Dataclasses as plain arrays and built-in types, and back.

A field's key is its name, less any leading underscore, and its annotation says how to
read it. The format does not hang on the classes:

- To add a field, give it a default, which a file without its key then gets.
- To delete one, just do so. A key that no field has is passed over.
- To rename one, keep its key: ``new_name: Annotated[int, StoredAs("old_name")]``.
"""

import dataclasses
import types
import typing
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import pandas_dtype
from scipy import sparse

from drmperm._utils.saving import Saveable, State, StoredAs
from drmperm._utils.typing import Label
from drmperm.data._columns import library_of
from drmperm.data._labels import canonical
from drmperm.exceptions import DrmpermWarning

Saved = typing.TypeVar("Saved")
_WARNINGS = {kind.__name__: kind for kind in DrmpermWarning.__subclasses__()}


def dump_label(label: Any) -> Any:
    """Return a label as built-in types. One of an unknown class becomes its text."""
    if isinstance(label, np.number | np.bool_) and label.dtype.kind != "m":
        return label.item()
    if label is None or type(label) in (bool, int, float, str):
        return label
    if label is pd.NA or label is pd.NaT:
        return None
    if isinstance(label, tuple):
        return ["tuple", [dump_label(item) for item in label]]
    if isinstance(label, pd.Period):
        return ["period", label.start_time.isoformat(), label.freqstr]
    if isinstance(label, pd.Interval):
        return ["interval", *map(dump_label, (label.left, label.right)), label.closed]
    if isinstance(time := canonical(label), pd.Timestamp):
        zone = getattr(time.tz, "key", None) or getattr(time.tz, "zone", None)
        return ["timestamp", time.isoformat(), zone, time.unit]
    if isinstance(time, pd.Timedelta):
        return ["duration", int(time.to_timedelta64().view("i8")), time.unit]
    return str(label)


def load_label(item: Any) -> Any:
    """Undo ``dump_label``."""
    match item:
        case ["tuple", items]:
            return tuple(map(load_label, items))
        case ["period", start, frequency]:
            return pd.Period(start, _frequency(frequency))
        case ["interval", left, right, closed]:
            return pd.Interval(load_label(left), load_label(right), closed)
        case ["timestamp", text, zone, unit]:
            time = pd.Timestamp(text).as_unit(unit)
            return time.tz_convert(zone) if zone else time
        case ["duration", count, unit]:
            return pd.Timedelta(np.timedelta64(count, unit))
    return item


def _frequency(name: str) -> str:
    """Translate the names that pandas 2.2 changed, in either direction."""
    count = name[: len(name) - len(name.lstrip("0123456789"))]
    unit, dash, anchor = name[len(count) :].partition("-")
    year = pd.offsets.YearEnd().rule_code[0]
    unit = {"A": year, "Y": year, "H": "h", "T": "min", "S": "s"}.get(unit, unit)
    return count + unit + dash + anchor


def dump_labels(labels: Any) -> Any:
    """Return labels, or None, as an array or a list of built-in types."""
    if labels is None:
        return None
    dtype = getattr(labels, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "iufbmM":
        return np.asarray(labels)
    return [dump_label(label) for label in labels]


def load_labels(items: Any) -> Any:
    """Undo ``dump_labels``."""
    return [load_label(item) for item in items] if isinstance(items, list) else items


def dump_index(index: pd.Index) -> State:
    """Return an index as plain data."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    return {
        "names": dump_labels(index.names),
        "levels": [dump_labels(level) for level in levels],
    }


def load_index(state: State) -> pd.Index:
    """Undo ``dump_index``."""
    levels = [
        pd.Index(load_labels(level), name=name, tupleize_cols=False)
        for level, name in zip(
            state["levels"], load_labels(state["names"]), strict=True
        )
    ]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _dump_column(column: pd.Series | pd.Index) -> State:
    """Return a column as plain data, with pandas' scalars rewritten as built-in types.

    Objects of other classes, such as the user's, stay as they are.
    """
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"values": column.to_numpy()}
    if isinstance(dtype, pd.CategoricalDtype):
        categories = _dump_column(dtype.categories)
        return {"codes": column.array.codes, "of": categories, "ordered": dtype.ordered}
    cells = column.to_numpy(dtype=object, copy=True)
    places = np.flatnonzero([library_of(cell) == "pandas" for cell in cells])
    labels = dump_labels(cells[places])
    cells[places] = None
    return {"values": cells, "places": places, "labels": labels, "dtype": str(dtype)}


def _load_column(state: State) -> pd.Series:
    """Undo ``_dump_column``."""
    if "codes" in state:
        known = pd.Index(_load_column(state["of"]))
        return pd.Series(
            pd.Categorical.from_codes(state["codes"], known, state["ordered"])
        )
    cells = state["values"]
    if "dtype" in state:
        cells = cells.copy()
        cells[state["places"]] = load_labels(state["labels"])
        # This pandas may lack the type, or the library behind it.
        with suppress(TypeError, ValueError, ImportError, NotImplementedError):
            if not isinstance(dtype := pandas_dtype(state["dtype"]), np.dtype):
                return pd.Series(pd.array(cells, dtype))
    return pd.Series(cells, dtype=cells.dtype)


def dump_frame(frame: pd.DataFrame) -> State:
    return {
        "columns": [_dump_column(column) for _, column in frame.items()],
        "axes": [dump_index(frame.index), dump_index(frame.columns)],
    }


def _load_frame(state: State) -> pd.DataFrame:
    frame = pd.concat(map(_load_column, state["columns"]), axis=1)
    frame.index, frame.columns = map(load_index, state["axes"])
    return frame


def _dump_sparse(matrix: sparse.csr_array) -> State:
    arrays = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
    return arrays | {"shape": list(map(int, matrix.shape))}


def _load_sparse(state: State) -> sparse.csr_array:
    arrays = state["data"], state["indices"], state["indptr"]
    return sparse.csr_array(arrays, tuple(state["shape"]))


# The annotations that are neither plain nor containers: how to dump and to load each.
_CODECS: dict[Any, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    Label: (dump_label, load_label),
    Sequence[Label]: (dump_labels, load_labels),
    sparse.csr_array: (_dump_sparse, _load_sparse),
    pd.Index: (dump_index, load_index),
    pd.DataFrame: (dump_frame, _load_frame),
    type[Warning]: (
        lambda kind: kind.__name__,
        lambda name: _WARNINGS.get(name, DrmpermWarning),
    ),
}


class _Field(NamedTuple):
    """A saved field's name, its annotation, and whether it lacks a default."""

    name: str
    kind: Any
    is_required: bool


@cache
def _fields(kind: Any) -> dict[str, _Field]:
    """Return the saved fields of a dataclass or a named tuple, by their keys."""
    if dataclasses.is_dataclass(kind):
        saved = [f for f in dataclasses.fields(kind) if f.metadata.get("saved", True)]
        names = [field.name for field in saved]
        # Without a default, both of these are dataclasses.MISSING.
        optional = {f.name for f in saved if f.default is not f.default_factory}
    else:
        names = getattr(kind, "_fields", [])
        optional = set(getattr(kind, "_field_defaults", ()))
    if not names:
        return {}
    hints = typing.get_type_hints(kind)
    annotated = typing.get_type_hints(kind, include_extras=True)
    fields = {}
    for name in names:
        extras = getattr(annotated[name], "__metadata__", ())
        key = next((x.key for x in extras if isinstance(x, StoredAs)), name.lstrip("_"))
        fields[key] = _Field(name, hints[name], name not in optional)
    return fields


def _fits(kind: Any, state: State) -> bool:
    """Return whether a state has a key for each required field of a class."""
    return all(
        key in state for key, field in _fields(kind).items() if field.is_required
    )


def _choices(kind: Any) -> list[Any]:
    """Return the types that the annotation ``kind`` allows, other than None."""
    if typing.get_origin(kind) not in (typing.Union, types.UnionType):
        return [kind]
    return [choice for choice in typing.get_args(kind) if choice is not types.NoneType]


def _each(convert: Callable[[Any, Any], Any], kind: Any, item: Any) -> Any:
    """Apply ``convert(annotation, member)`` to each member of a dict, list or tuple.

    ``kind`` is the annotation of ``item``. Any other item is returned as it is.
    """
    container, arguments = typing.get_origin(kind), typing.get_args(kind)
    if container in (Mapping, dict):
        return {key: convert(arguments[1], value) for key, value in item.items()}
    if container in (Sequence, list, tuple):
        members = [convert(arguments[0], member) for member in item]
        return tuple(members) if container is tuple else members
    return item


def to_state(record: Any, leave_out: Collection[str] = ()) -> State:
    """Return a dataclass or a named tuple as a dict of plain data.

    The keys in ``leave_out`` are omitted, from nested dataclasses too.
    """

    def dump(kind: Any, item: Any) -> Any:
        kind = _choices(kind)[0]
        if item is None:
            return None
        if kind in _CODECS:
            return _CODECS[kind][0](item)
        return to_state(item, leave_out) if _fields(kind) else _each(dump, kind, item)

    record_class: Any = type(record)
    return {
        key: dump(field.kind, getattr(record, field.name))
        for key, field in _fields(record_class).items()
        if key not in leave_out
    }


def from_state(kind: Callable[..., Saved], state: State, **left_out: Any) -> Saved:
    """Build an object of the class ``kind`` from the dict that ``to_state`` returned.

    ``left_out`` gives the values of the keys that were omitted. A field that allows
    several dataclasses gets the first whose required keys are all present.
    """

    def load(kind: Any, item: Any) -> Any:
        choices = _choices(kind)
        if item is None:
            return None
        if choices[0] in _CODECS:
            return _CODECS[choices[0]][1](item)
        if not _fields(choices[0]):
            return _each(load, choices[0], item)
        if len(choices) > 1:
            choices = [choice for choice in choices if _fits(choice, item)]
        return from_state(choices[0], item, **left_out)

    values = {}
    for key, field in _fields(kind).items():
        if key in left_out:
            values[field.name.lstrip("_")] = left_out[key]
        elif key in state:
            values[field.name.lstrip("_")] = load(field.kind, state[key])
    return getattr(kind, "_of", kind)(**values)


class SavedFields(Saveable):
    """Results that are a dataclass, and are saved as its fields."""

    def _dump(self) -> State:
        return to_state(self)

    def _restore(self, content: State) -> None:
        vars(self).update(vars(from_state(type(self), content)))
