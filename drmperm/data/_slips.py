"""Data that can be used as they are, but probably do not mean what they say."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from drmperm._utils.typing import Array, Label
from drmperm.data._labels import missing_marks, respelled
from drmperm.data._occasions import Occasions
from drmperm.data._sample import Sample
from drmperm.reporting._format import counted, exact

_SCIENTIFIC = re.compile(r"\d([.,]\d+)?e\+\d+", re.IGNORECASE)
# 99, 9998, 999.9, -99, 8888, -7 and the like.
_CODE = re.compile(r"-?(9+[4-9]|9{2,}\.9*[7-9]|8{3,}|7{3,})|-[1-9]|-(66|77|88)")
_FEWEST_CODED = 3
# A code is far from the nearest other value if their gap exceeds this share of that
# value's distance from the median.
_FAR = 0.5
# A lone value must be much farther, and have this many digits.
_FAR_ALONE = 10.0
_DIGITS_ALONE = 3
# A small negative code stands out among values that are usually this much larger.
_LARGE = 20
# Two dates belong to one wave if they are this much closer than waves are.
_WITHIN_WAVE = 0.5
_WITHIN_WAVE_WITHOUT_RETURNS = 0.05


def label_slips(
    column: pd.Series, labels: Sequence[Label], of_design: bool
) -> list[str]:
    """Describe the labels of a column that probably do not mean what they say.

    A label such as "n/a" is a slip only if the column is ``of_design``: that of the
    clusters or of the strata.
    """
    marks = missing_marks(labels, column.name) if of_design else []
    return respelled(labels, column.name) + marks + _inexact_ids(column, labels)


def _inexact_ids(column: pd.Series, labels: Sequence[Label]) -> list[str]:
    """Say if labels arrive as floats that are too large to be exact."""
    if column.dtype.kind in "iub":
        return []
    distinct = pd.Series(column.unique())
    if isinstance(distinct.dtype, pd.CategoricalDtype):
        distinct = distinct.astype(distinct.dtype.categories.dtype)
    single = distinct.dtype.kind == "f" and distinct.dtype.itemsize == 4
    largest = 2.0 ** (24 if single else 53)
    parts = (p for x in distinct.tolist() for p in (x if type(x) is tuple else [x]))
    large: list[Label] = [
        p for p in parts if isinstance(p, float) and largest <= abs(p) < np.inf
    ]
    large += [x for x in labels if isinstance(x, str) and _SCIENTIFIC.fullmatch(x)]
    if not large:
        return []
    return [
        f"Column {column.name!r} holds labels such as {large[0]} as floats, which have "
        "too few digits to keep them apart: different ones may have merged. Read the "
        "column as text or as 'Int64', with dtype=."
    ]


def missing_value_codes(y: Array, name: Label) -> list[str]:
    """Say if the lowest or highest values look like a survey's codes for missing."""
    if not any(_is_code(end) for end in (y.min(), y.max())):
        return []
    values, counts = np.unique(y, return_counts=True)
    coded = [
        f"{exact(values[place])} in {counted(counts[place], 'row')}"
        for order in (np.arange(len(values)), np.arange(len(values))[::-1])
        for place in order[: _n_codes(values[order], counts[order])]
    ]
    if not coded:
        return []
    return [
        f"Column {name!r} holds {', '.join(coded)}, far from the other values. If that "
        "is a code for missing, set it to NaN, as with na_values=."
    ]


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(exact(value)))


def _n_codes(values: Array, counts: Array) -> int:
    """Count the leading ``values`` that are probably codes for missing, as -999 is.

    ``values`` are a column's distinct values, from either end inwards, and ``counts``
    their numbers of rows. A code must be spelled like one. It must also lie far from
    the other values, or be a frequent negative one among large values.
    """
    run = next((i for i, x in enumerate(values) if not _is_code(x)), len(values))
    for n in range(min(run, len(values) - 2), 0, -1):
        rest = values[n:]
        if _is_code(values[-1]) and len(rest) > 2:  # The other end has a code too.
            rest = rest[:-1]
        gap = abs(values[n - 1] - rest[0])
        reach = abs(rest[0] - np.median(rest))
        spacing = np.median(np.abs(np.diff(rest)))
        many = counts[:n].sum() >= _FEWEST_CODED
        if many and gap > max(_FAR * reach, 3 * spacing):
            return n
        if abs(values[n - 1]) >= 10**_DIGITS_ALONE - 6 and gap > _FAR_ALONE * reach:
            return n
        # Among incomes, -9 is near the zeros, but no less a code.
        only_negatives = values[n - 1] < 0 <= rest.min() and np.median(rest) > _LARGE
        nearby = counts[n:][(values[n:] > 0) & (values[n:] <= 3)].sum()
        if only_negatives and counts[:n].sum() >= 2 * (_FEWEST_CODED + nearby):
            return n
    return 0


def split_waves(occasions: Occasions, sample: Sample) -> list[str]:
    """Say if nearby dates share no cluster, as the interview days of one wave do.

    Neighbouring dates are near if their gap is under half the median time after which a
    cluster returns or, if none returns, under 5% of the longest gap.
    """
    days = _days(occasions)
    if days is None or len(days) < 3:
        return []
    gaps = np.diff(days)
    blocks = np.unique(sample.cluster * len(days) + sample.time)
    cluster, time = np.divmod(blocks, len(days))
    returns = np.flatnonzero(np.diff(cluster) == 0)
    near = _WITHIN_WAVE_WITHOUT_RETURNS * gaps.max()
    if returns.size:
        near = _WITHIN_WAVE * np.median(days[time[returns + 1]] - days[time[returns]])
    split = gaps < near
    split[time[returns][time[returns + 1] == time[returns] + 1]] = False
    if not split.any():
        return []
    first = int(split.argmax())
    return [
        f"In {occasions.name!r}, {occasions.names[first]} and "
        f"{occasions.names[first + 1]} are close together and share no cluster, like "
        "two interview dates of one wave. If so, "
        "give the wave as time, as with .dt.to_period('Y')."
    ]


def _days(occasions: Occasions) -> Array | None:
    """Return the occasions' times in seconds if they are single days, and else None."""
    periods = occasions.scale.periods
    if periods is None:
        return None
    # Dates on one day of each month have become months, but are still written as days.
    as_days = re.fullmatch(r"\d{8}|\d{4}-\d\d-\d\d.*", occasions.names[0])
    if periods.freqstr != "D" and (not as_days or periods.freqstr[0] == "W"):
        return None
    return periods.asfreq("s", "start").asi8.astype(float)
