"""The groups of ``by=``: a label for each row, which may cut across clusters."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from drmperm._utils.checks import check_estimates, refuse_slips
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array, Label
from drmperm.data._columns import as_series, factorize, is_missing
from drmperm.data._keys import combine_vectors, lists_columns, vectors_in
from drmperm.data._labels import as_declared, encode
from drmperm.data._other_columns import later_column, missing_notes
from drmperm.data._panel import Panel
from drmperm.data._sample import Sample
from drmperm.data._slips import label_slips
from drmperm.exceptions import InputError


@dataclass(frozen=True)
class Groups:
    """The group of each row of a panel.

    ``codes`` : (n_rows,) are places in ``labels``, in the sample's order, and -1 for a
    row without a label. ``others`` has the codes of the rows without a response, in the
    caller's order, if their labels were read.
    """

    name: Label
    labels: list[Label]
    codes: Array
    notes: list[Note]
    others: Array | None = None
    keys: Sequence[str] = ()  # the names of its columns, if it has several

    def reordered(self, old: Sample, new: Sample) -> Self:
        """Return the groups once the sample ``old`` is sorted anew, as ``new``."""
        return replace(self, codes=old.unsort(self.codes)[new.position])

    def of_sampled(self, panel: Panel) -> Self:
        """Return the groups of ``panel._sampled``, which adds rows without a response.

        The added rows get the codes in ``others`` or, without those, -1.
        """
        whole = panel._all_rows
        if whole is None:
            return self
        codes = np.full(whole._sample.nobs, -1)
        if self.others is not None:
            codes[~whole._sample.unsort(whole._has_response)] = self.others
        codes = codes[whole._sample.position]
        codes[panel._places_in_sampled] = self.codes
        return replace(self, codes=codes, others=None)


def read_groups(panel: Panel, by: Any, all_rows: bool = False) -> Groups:
    """Read the groups from ``by``: a column's name, a list of names, or vectors.

    The labels of the rows without a response are read only with ``all_rows``.
    """
    if all_rows and (whole := panel._all_rows):
        groups = read_groups(whole, by)
        without_response = whole._sample.unsort(groups.codes)[
            ~whole._sample.unsort(whole._has_response)
        ]
        return replace(
            groups,
            codes=groups.codes[panel._places_in_sampled],
            others=without_response,
        )
    column = _column(panel, by)
    name = "group" if column.name is None else column.name
    known = ~is_missing(column)
    if not known.any():
        raise InputError(
            f"No row has a label in {name!r}. Check how that column was read."
        )
    codes = np.full(len(column), -1, np.int16)  # Its rows are quicker to reorder.
    labelled = column if known.all() else column[known]
    if labelled.dtype.kind == "f":  # Spelling millions of values would take minutes.
        check_estimates(len(factorize(labelled)[1]), f"The groups of {name!r}")
    of_known, labels = encode(labelled)
    check_estimates(len(labels), f"The groups of {name!r}")
    refuse_slips(label_slips(labelled, labels, of_design=False), panel._about.strict)
    of_known, labels = as_declared(labelled, of_known, labels)
    codes[known] = of_known
    codes = codes.take(panel._sample.position).astype(np.intp)
    notes = missing_notes({name: int((~known).sum())})
    keys = list(map(str, column.attrs.get("parts", ())))
    return Groups(name, labels, codes, notes, keys=keys)


def _column(panel: Panel, by: Any) -> pd.Series:
    """Return the label that ``by`` gives each row used, in the caller's order."""
    frame = panel._columns
    is_name = isinstance(by, Hashable) and not isinstance(by, range)
    if is_name or lists_columns(frame, by):
        return later_column(panel, by, "by")
    if vectors := vectors_in(by):
        by = combine_vectors(vectors, "by", panel._about.strict)
    column = as_series(by, "by")
    if panel._kept is not None and len(column) == len(panel._kept):
        column = column[panel._kept]
    if isinstance(by, pd.Series) and not column.index.equals(frame.index):
        if not (by.index.is_unique and frame.index.isin(by.index).all()):
            raise InputError(
                "The index of by= disagrees with that of the data, so their rows "
                "cannot be paired. Name a column of the frame, or pass .to_numpy() to "
                "pair them by position."
            )
        column = by.loc[frame.index]
    if len(column) != len(frame):
        raise InputError(
            f"by= has {len(column):,} entries, but the panel has {len(frame):,} rows. "
            "Give one for each row, or name a column of the frame."
        )
    return column
