"""Columns of the frame that are named after the panel was built."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from drmperm._utils.checks import refuse_slips
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array, Label
from drmperm.data._conversion import plain
from drmperm.data._numbers import numbers_or_nan
from drmperm.data._panel_data import PanelData, named_column
from drmperm.data._suspicions import missing_value_codes
from drmperm.exceptions import InputError, UnknownNameError


def later_column(panel: PanelData, name: object, role: str) -> pd.Series:
    """Return a column or several as one, unless the caller's has changed."""
    strict = panel.about.strict
    try:
        column = named_column(panel.columns, name, role, strict)
    except UnknownNameError as error:
        raise UnknownNameError(f"{error} {_why_absent(panel, name)}") from None
    refuse_slips(_changed(panel, name if isinstance(name, list) else [name]), strict)
    return column


def _why_absent(panel: PanelData, name: object) -> str:
    if panel.frame is None:
        return (
            "Saved results keep no other columns: build the panel from the frame "
            "again, or give by= as a vector."
        )
    source = panel.origin.frame
    names = name if isinstance(name, list) else [name]
    if source is not None and all(part in source.columns for part in names):
        return "It was added to the frame after the panel was built: build it again."
    return "A panel has a copy of the frame: if the column came later, build it again."


def _changed(panel: PanelData, names: list[Label]) -> list[str]:
    """Name the columns that the caller has recoded since the panel copied them."""
    source, copy = panel.origin.frame, panel.frame
    if source is None or copy is None or panel.kept is None:
        return []
    changed = []
    for name in names:
        if list(source.columns).count(name) != 1 or name not in copy:
            continue
        now = source[name]
        kept = slice(None) if panel.kept.all() else panel.kept
        if len(now) == len(panel.kept) and now.index[kept].equals(copy.index):
            now = now.iloc[kept]
        elif now.index.is_unique and copy.index.isin(now.index).all():
            now = now.loc[copy.index]
        else:  # Its rows can no longer be paired with ours.
            continue
        if not _is_same(now, copy[name]):
            changed.append(name)
    return [
        f"Column {name!r} has changed in the frame since the panel was built. The "
        "panel has a copy of the old values: build it again to use the new ones."
        for name in changed
    ]


def _is_same(now: pd.Series, copied: pd.Series) -> bool:
    """Compare columns. A response or weights may have become numbers in the copy."""
    if copied.dtype.kind != "f" or now.dtype.kind in "iuf":
        return bool(plain(now).equals(plain(copied)))
    try:
        return np.array_equal(numbers_or_nan(now), copied, equal_nan=True)
    except InputError:
        return False


def numbers_in(panel: PanelData, name: Label, role: str) -> Array:
    """Return a column in the sample's order, with NaN where missing.

    A row without a response is not read. Its stand-in value is 1.
    """
    column = later_column(panel, name, role)
    rows = slice(None) if panel.responded is None else panel.responded
    values = np.ones(len(column))
    values[rows] = found = numbers_or_nan(column[rows])
    if (known := ~np.isnan(found)).any():
        refuse_slips(missing_value_codes(found[known], name), panel.about.strict)
    return values[panel.sample.position]


def with_other_response(panel: PanelData, name: Label) -> PanelData:
    """Return the same rows and design with a column as their response.

    A row that lacks it stays in the design. Its stand-in value is the lowest one.
    """
    panel = replace(panel, responded=None, all_rows=None)
    if callable(name):  # It computes the numbers; see ``Definition.response``.
        (y, notes), name = name(panel), str(name)
    else:
        y, notes = numbers_in(panel, name, "response"), []
    known = ~np.isnan(y)
    if not known.any():
        raise InputError(f"No row has a value in {name!r}. Check how it was read.")
    return replace(
        panel.with_response(lambda *_: np.where(known, y, y[known].min())),
        about=replace(panel.about, names={**panel.about.names, "response": name}),
        frame=panel.frame,
        responded=None if known.all() else panel.sample.unsort(known),
        response_notes=[*notes, *missing_notes({name: int((~known).sum())})],
    )


def missing_notes(
    counts: Mapping[Label, int], category: type[Warning] | None = None
) -> list[Note]:
    """Count the rows in which some columns, or terms, have no value."""
    where = ", ".join(f"{n:,} in {name!r}" for name, n in counts.items() if n)
    text = f"Values are missing ({where}). Those rows count only for the design."
    return [Note(text, category)] if where else []
