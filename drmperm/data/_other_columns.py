"""Columns of the frame that are named after the panel was built."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from drmperm._utils.checks import refuse_slips
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array, Label
from drmperm.data._columns import numbers_or_nan
from drmperm.data._panel import Panel, named_column
from drmperm.data._slips import missing_value_codes
from drmperm.exceptions import InputError, UnknownNameError


def later_column(panel: Panel, name: object, role: str) -> pd.Series:
    """Return a column of the panel's copy of the frame, or several as one key.

    ``role`` says what the caller gave ``name`` as, such as "by", for error messages.
    """
    try:
        return named_column(panel._columns, name, role, panel._about.strict)
    except UnknownNameError as error:
        why = (
            "A panel has a copy of the frame: if the column came later, build it again."
        )
        if panel._frame is None:
            why = (
                "Saved results keep no other columns: build the panel from the frame "
                "again, or give by= as a vector."
            )
        raise UnknownNameError(f"{error} {why}") from None


def numbers_in(panel: Panel, name: Label, role: str) -> Array:
    """Return a column in the sample's order, with NaN where missing.

    A row without a response is not read. Its stand-in value is 1.
    """
    column = later_column(panel, name, role)
    rows = slice(None) if panel._responded is None else panel._responded
    values = np.ones(len(column))
    values[rows] = numbers = numbers_or_nan(column[rows])
    if (known := ~np.isnan(numbers)).any():
        refuse_slips(missing_value_codes(numbers[known], name), panel._about.strict)
    return values[panel._sample.position]


def with_other_response(panel: Panel, name: Label) -> Panel:
    """Return the panel's rows and design, with the column ``name`` as the response.

    ``name`` may also be a function of the panel that returns values and notes. A row
    without a value stays in the design, with the lowest value as a stand-in.
    """
    panel = panel._with(responded=None, all_rows=None)
    if callable(name):  # It computes the numbers; see ``Definition.response``.
        (y, notes), name = name(panel), str(name)
    else:
        y, notes = numbers_in(panel, name, "response"), []
    known = ~np.isnan(y)
    if not known.any():
        raise InputError(f"No row has a value in {name!r}. Check how it was read.")
    return panel._with_response(lambda *_: np.where(known, y, y[known].min()))._with(
        about=replace(panel._about, names={**panel._about.names, "response": name}),
        frame=panel._frame,
        responded=None if known.all() else panel._sample.unsort(known),
        response_notes=[*notes, *missing_notes({name: int((~known).sum())})],
    )


def missing_notes(
    counts: Mapping[Label, int], category: type[Warning] | None = None
) -> list[Note]:
    """Return a note on any missing values, from their counts by column or term."""
    where = ", ".join(f"{n:,} in {name!r}" for name, n in counts.items() if n)
    text = f"Values are missing ({where}). Those rows count only for the design."
    return [Note(text, category)] if where else []
