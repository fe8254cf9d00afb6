"""A panel as plain arrays and built-in types, and back."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import pandas_dtype

from drmperm._utils.storage import State
from drmperm.data._conversion import library_of
from drmperm.data._labels import canonical
from drmperm.data._occasions import Occasions
from drmperm.data._panel_data import PanelData
from drmperm.data._reading import Description
from drmperm.data._replicates import ReplicateWeights
from drmperm.data._sample import Sample

_ARRAYS = ("values", "mass", "rank", "time", "cluster", "weight", "position", "stratum")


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
        case ["timedelta", text, unit]:  # Format 1; its text overflows at 292 years.
            return pd.Timedelta(text).as_unit(unit)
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
    """Return a column without pandas' own objects. The user's stay as they are."""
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


def _dump_frame(frame: pd.DataFrame) -> State:
    return {
        "columns": [_dump_column(column) for _, column in frame.items()],
        "axes": [dump_index(frame.index), dump_index(frame.columns)],
    }


def _load_frame(state: State) -> pd.DataFrame:
    frame = pd.concat(map(_load_column, state["columns"]), axis=1)
    frame.index, frame.columns = map(load_index, state["axes"])
    return frame


def dump_panel(panel: PanelData, whole: bool = False) -> State:
    """Return the columns in use or, for a pickle, the ``whole`` of the frame."""
    about = panel.about
    rest: State = {}
    if whole and panel.frame is not None:
        frames = {"frame": panel.frame, "unused": panel.unused}
        rest = {key: _dump_frame(own) for key, own in frames.items() if own is not None}
        rest["kept"] = panel.kept
    return rest | {
        "sample": {name: getattr(panel.sample, name) for name in _ARRAYS},
        "occasions": dump_labels(about.occasions.labels),
        "ordered": about.occasions.ordered,
        "names": {role: dump_label(name) for role, name in about.names.items()},
        "clusters": dump_labels(about.clusters),
        "strata": dump_labels(about.strata),
        "n_dropped": about.n_dropped,
        "notes": list(about.notes),
        "weights": panel.weights,
        "index": dump_index(panel.row_index),
        "replicates": panel.replicates and dict(vars(panel.replicates)),
    }


def load_panel(state: State) -> PanelData:
    """Undo ``dump_panel``."""
    names = {role: load_label(name) for role, name in state["names"].items()}
    labels = tuple(load_labels(state["occasions"]))
    about = Description(
        Occasions(labels, state["ordered"], names["time"]),
        names,
        load_labels(state["clusters"]),
        load_labels(state["strata"]),
        state["n_dropped"],
        tuple(state["notes"]),
    )
    arrays = {name: state["sample"][name] for name in _ARRAYS}
    sample = Sample(**arrays, n_occasions=len(labels))
    frame, unused = (
        _load_frame(state[key]) if key in state else None for key in ("frame", "unused")
    )
    return PanelData(
        sample,
        about,
        state["weights"],
        load_index(state["index"]),
        frame,
        state.get("kept"),
        state.get("replicates") and ReplicateWeights(**state["replicates"]),
        unused,
    )
