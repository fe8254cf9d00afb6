"""The real times of occasions, however their labels spell them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drmperm._utils.typing import Array, Label
from drmperm.data._calendar import MONTHS
from drmperm.data._labels import as_date, show

_YEAR = r"(?P<year>[12]\d{3})"
_MONTHS = MONTHS.split()
_MONTH = rf"(?P<part>{'|'.join(_MONTHS)})[a-z]*\.?"
_GAP = r"[-/_., ]*"
# Each form, in lower case, with the parts of a year that it counts.
_TEXTS = {
    rf"{_YEAR}{_GAP}q(?P<part>[1-4])": 4,
    rf"q(?P<part>[1-4]){_GAP}{_YEAR}": 4,
    rf"{_YEAR}{_GAP}[hs](?P<part>[12])": 2,
    rf"{_YEAR}{_GAP}m(?P<part>1[0-2]|0?[1-9])": 12,
    rf"{_YEAR}[-/_.](?P<part>1[0-2]|0[1-9])": 12,
    rf"{_YEAR}{_GAP}{_MONTH}": 12,
    rf"{_MONTH}{_GAP}{_YEAR}": 12,
    rf"(?P<part>1[0-2]|0[1-9])[-/]{_YEAR}": 12,
}
# Numbers that are codes of the calendar, and the words for them.
_CODES = {
    r"(?P<year>(19|20)\d\d)\.?(?P<part>[1-4])": (4, "a year and its quarter"),
    r"(?P<year>(19|20)\d\d)\.?(?P<part>1[0-2]|0[1-9])": (12, "a year and its month"),
}
# What the name of the part in (year, part) says of it.
_PARTS = {r"quart|qtr|trim|\bq\b": 4, r"mon|\bmo?\b": 12, r"half|semest": 2}
# Times on one grid are whole steps apart, to this share of a step.
_ON_GRID = 0.1


class Clock(NamedTuple):
    """Ascending ``times``, their ``unit``, and any doubts about how they were read."""

    times: Array
    unit: str
    doubts: Sequence[str] = ()

    def steps(self) -> Array | None:
        """Count steps of the calendar, if there is one and the times keep to it."""
        if self.unit not in ("year", "day"):
            return None
        gaps = np.diff(self.times)
        steps = gaps / np.median(gaps[gaps < 1.5 * gaps.min()])
        if np.abs(steps - steps.round()).max() > _ON_GRID:
            return None
        return np.r_[0, steps.round().cumsum()].astype(int)


def read_clock(labels: Sequence[Label], name: Label) -> Clock | None:
    """Return the times of labels that are in order, if they tell them."""
    for read in (_of_dates, _of_numbers, _of_text, _of_parts, _of_numbered):
        clock = read(labels, name)
        if clock is not None and (np.diff(clock.times) > 0).all():
            return clock
    return None


def _of_dates(labels: Sequence[Label], name: Label) -> Clock | None:
    dates: list[Any] = list(map(_as_date, labels))
    kinds = set(map(type, dates))
    if kinds <= {pd.Timestamp, pd.Period}:
        return Clock(np.array(list(map(_in_years, dates))), "year")
    if kinds == {pd.Timedelta}:
        return Clock(np.array([time / pd.Timedelta(days=1) for time in dates]), "day")
    return None


def _as_date(label: Label) -> Label:
    """Read a whole date that has its year first: 2019/06/13, or (2019, 6, 13)."""
    text = "-".join(map(str, label)) if isinstance(label, tuple) else label
    if isinstance(text, str) and re.fullmatch(r"[12]\d{3}([-/.]\d\d?){2}", text):
        with suppress(ValueError):
            return pd.Timestamp(*map(int, re.split(r"\D", text)))
    return as_date(label)


def _in_years(label: pd.Timestamp | pd.Period) -> float:
    """Count by the calendar, so that whole months and years are evenly spaced."""
    time = label.start_time if isinstance(label, pd.Period) else label.tz_localize(None)
    days = time.day - 1 + (time - time.normalize()) / pd.Timedelta(days=1)
    return time.year + (time.month - 1 + days / time.days_in_month) / 12


def _years(form: str, per_year: int, texts: Sequence[str]) -> Array | None:
    found = [re.fullmatch(form, text) for text in texts]
    if not all(found):
        return None
    pairs = [(int(own["year"]), own["part"]) for own in found if own]
    parts = [int(p) - 1 if p.isdigit() else _MONTHS.index(p) for _, p in pairs]
    return np.array([year for year, _ in pairs]) + np.array(parts) / per_year


def _of_numbers(labels: Sequence[Label], name: Label) -> Clock | None:
    numbers = [x for x in labels if isinstance(x, int | float) and type(x) is not bool]
    if len(numbers) < len(labels) or any(
        x and not 1e-100 < abs(x) < 1e100 for x in numbers
    ):
        return None
    plain = Clock(np.array(labels, dtype=float), f"unit of {name}")
    texts = list(map(str, labels))
    # As a number, October's 2019.10 has lost its zero.
    padded = [text + "0" * text.endswith(".1") for text in texts]
    readings = [
        (_years(form, count, own), words)
        for (form, (count, words)), own in zip(
            _CODES.items(), (texts, padded), strict=True
        )
    ]
    if all(re.fullmatch(r"(19|20)\d{6}", text) for text in texts):
        days = _of_dates([f"{t[:4]}-{t[4:6]}-{t[6:]}" for t in texts], name)
        readings.append((days and days.times, "a date"))
    for times, words in readings:
        if times is not None and not _in_proportion(times, plain.times):
            note = (
                f"{name!r} looks like a calendar code, so {texts[0]} is read as "
                f"{words}, and a trend is per year. To be sure, convert it to dates."
            )
            return Clock(times, "year", [note])
    return plain


def _in_proportion(times: Array, numbers: Array) -> bool:
    """Return whether codes are as good as time, as those within one year are."""
    rates = np.diff(times) / np.diff(numbers)
    return np.ptp(times // 1) == 0 and np.allclose(rates, rates[:1], _ON_GRID)


def _of_text(labels: Sequence[Label], name: Label) -> Clock | None:
    texts = [show(label).strip("()").casefold() for label in labels]
    # 2009-10 and 2010-11 are spans of years, and not months.
    spans = [re.fullmatch(rf"{_YEAR}[-/_](\d\d)?(?P<next>\d\d)", t) for t in texts]
    if all(own and (int(own["year"]) + 1) % 100 == int(own["next"]) for own in spans):
        return Clock(np.array([float(text[:4]) for text in texts]), "year")
    for form, per_year in _TEXTS.items():
        if (times := _years(form, per_year, texts)) is not None:
            return Clock(times, "year")
    return None


def _of_parts(labels: Sequence[Label], name: Label) -> Clock | None:
    """Read (year, 3) or 2019-3, where only the name or the numbers tell the part."""
    form = rf"{_YEAR}[-/_., ]+(?P<part>1[0-2]|[1-9])"
    texts = [show(label).strip("()") for label in labels]
    if _years(form, 12, texts) is None:
        return None
    largest = max(int(re.split(r"\D+", text)[1]) for text in texts)
    words = str(name).casefold().replace("_", " ")
    counts = [count for word, count in _PARTS.items() if re.search(word, words)]
    counts = [count for count in counts if count >= largest]
    if not counts and largest not in (4, 12):
        return None
    times = _years(form, counts[0] if counts else largest, texts)
    return None if times is None else Clock(times, "year")


def _of_numbered(labels: Sequence[Label], name: Label) -> Clock | None:
    """Read wave1, wave2, wave5, if their numbers show a gap."""
    parts = [re.split(r"(\d{1,15})", str(label)) for label in labels]
    if {len(own) for own in parts} != {3} or len({(p[0], p[2]) for p in parts}) > 1:
        return None
    times = np.array([float(own[1]) for own in parts])
    return Clock(times, f"unit of {name}") if len(set(np.diff(times))) > 1 else None
