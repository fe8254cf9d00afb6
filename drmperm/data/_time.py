"""The one reader of time: the order, the periods and the spacing that labels tell."""

import datetime
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drmperm._utils.typing import Array, Label

EVENLY = "step, as if evenly spaced"
_DAYS_A_YEAR = 365.25
# Times on one grid are whole steps apart, to this share of a step.
_ON_GRID = 0.1
# Numbers from here up count a calendar, as 78 and Stata's month 708 do, and not waves.
_LEAST_COUNT = 50
# Two-digit years: so many lie between the old and the new, and the turn is so short.
_CENTURY_GAP, _TURN = 50, 5

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTH = rf"(?P<part>{_MONTHS.replace(' ', '|')})[a-z]*"
_YEAR, _RECENT = r"(?P<year>[12]\d{3})", r"(?P<year>(19|20)\d\d)"
_PART, _DAY = r"(?P<part>\d\d?)", r"(?P<day>\d\d?)(st|nd|rd|th)?"
_GAP, _MARK = r"[-/_., ]*", r"[-/_., ]+"
_HOUR = r"([ t](?P<hour>\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?(z|[+-]\d\d:?\d\d)?))?"
_YEAR_FIRST = rf"{_YEAR}{_MARK}{_PART}{_MARK}{_DAY}{_HOUR}"
_DATES = [
    _YEAR_FIRST + r"(/\d{4}-\d\d-\d\d)?",  # pandas writes a week with its last day.
    rf"{_RECENT}(?P<part>\d\d)(?P<day>\d\d)",
    rf"{_DAY}{_MARK}{_PART}{_MARK}{_YEAR}{_HOUR}",
    rf"{_PART}{_MARK}{_DAY}{_MARK}{_YEAR}{_HOUR}",
    rf"{_DAY}{_GAP}{_MONTH}{_GAP}{_YEAR}{_HOUR}",
    rf"{_MONTH}{_GAP}{_DAY}{_MARK}{_YEAR}{_HOUR}",
    rf"{_YEAR}{_GAP}{_MONTH}{_GAP}{_DAY}",
]
# The parts of a year, by their number: their name, how a label marks them on either
# side of the year, and how a column's name does.
_PARTS = {
    4: ("quarter", "q|qtr|quarter|t|trim", r"quart|qtr|trim|\bq\b"),
    12: ("month", "m|month", r"mon(?!i)|\bmo?\b"),
    2: ("half", "h|s", "half|semest"),
    53: ("ISO week", "w|wk|week", "week|wk"),
}
_MARKED = [
    (form, count)
    for count, (_, marks, _) in _PARTS.items()
    for part in [rf"({marks}){_GAP}{_PART}"]
    + ([rf"{_PART}({marks})"] if count == 4 else [])
    + ([_MONTH] if count == 12 else [])
    for form in (_YEAR + _GAP + part, part + _GAP + _YEAR)
]
_BARE = [_YEAR + _MARK + _PART, _RECENT + _PART, _PART + _MARK + _YEAR]
# Codes that a reader of files makes numbers of, which then sort wrongly.
_MISSORTED = {
    "a month or quarter before the year": r"(?P<part>1[0-2]|0?[1-9])" + _RECENT,
    "a month before the year": r"(?P<part>1[0-2]|0?[1-9])\.(?P<year>(19|20)\d?\d?|2)",
    "a year with an unpadded month": _RECENT + r"\.(?P<part>1[0-2]|[1-9])",
    "a year with an unpadded month or week": _RECENT + r"(?P<part>[1-5]?\d)",
    "a day before the month": r"(?P<day>[0-3]?\d)(?P<part>1[0-2]|0[1-9])" + _RECENT,
    "a month before the day": r"(?P<part>1[0-2]|0?[1-9])(?P<day>[0-3]\d)" + _RECENT,
    "an unpadded date": _RECENT + r"\d{2,4}",
}
_WORDS = [
    _MONTHS,
    "mon tue wed thu fri sat sun",
    "before during after",
    "pre mid post",
    "base mid end",
    "start mid end",
    "early mid late",
    "first second third fourth fifth sixth",
]
_COUNTS_DOWN = re.compile(r"\b(ago|before|prior|pre|lag|minus|bce?)(\b|_)|(^|\s|\bt)-$")


class TimeScale(NamedTuple):
    """When each occasion was.

    Attributes
    ----------
    times : (n_occasions,)
        Ascending, in the ``unit`` of a trend.
    steps : (n_occasions,), optional
        Whole steps of the calendar from the first, if the occasions keep to one.
    periods : PeriodIndex, optional
        The year, half, quarter, month, week, day or instant that each label tells.
        Dates on one day of each month stand for their months.
    doubt : str
        Why the labels tell no certain time, if they do not.
    """

    times: Array
    unit: str
    steps: Array | None = None
    periods: pd.PeriodIndex | None = None
    doubt: str = ""


class _Fields(NamedTuple):
    """The numbers in one time label. ``part`` is its half, quarter, month or week.

    A part or a day that the label lacks is 0, and an hour is "".
    """

    year: int
    part: int
    day: int
    hour: str


def _text(label: Label) -> str:
    parts = label if isinstance(label, tuple) else [label]
    return ", ".join(map(str, parts)).casefold()


def _is_number(label: Label) -> bool:
    return isinstance(label, int | float) and not isinstance(label, bool)


def _ascending(keys: Any) -> bool:
    return all(a <= b for a, b in pairwise(keys))


def _fields(form: str, texts: Sequence[str]) -> list[_Fields]:
    """Return the fields of each text, or [] unless all match the pattern ``form``."""
    fields = []
    for text in texts:
        if not (match := re.fullmatch(form, text, re.ASCII)):
            return []
        named = {"part": "", "day": "0", "hour": ""} | match.groupdict("")
        part = named["part"] or "0"
        number = int(part) if part.isdigit() else _MONTHS.split().index(part) + 1
        year = int(named["year"].ljust(4, "0"))  # As a number, 1.2020 is 1.202.
        fields.append(_Fields(year, number, int(named["day"]), named["hour"].upper()))
    return fields


def _date(fields: _Fields) -> pd.Timestamp:
    return pd.Timestamp(f"{datetime.date(*fields[:3])} {fields.hour}".strip())


def as_date(label: Label) -> Label:
    """Read text that is a date with its year first; return anything else as it is."""
    if isinstance(label, str) and (fields := _fields(_YEAR_FIRST, [_text(label)])):
        with suppress(ValueError):
            return _date(fields[0])
    return label


def _of_dates(dates: Sequence[pd.Timestamp]) -> pd.PeriodIndex:
    """Return dates as periods: months if all are on one day of the month, else days.

    Dates whose times of day differ become instants, in UTC.
    """
    index = pd.DatetimeIndex([date.tz_localize(None) for date in dates])
    if len(set(index.time)) > 1:  # Hours elapse evenly, also when the clocks change.
        return pd.to_datetime(list(dates), utc=True).tz_localize(None).to_period("us")
    monthly = (index.day == np.minimum(index.day.max(), index.days_in_month)).all()
    return index.to_period("M" if monthly or index.is_month_end.all() else "D")


def _of_parts(fields: Sequence[_Fields], count: int) -> pd.PeriodIndex:
    """Return labels as periods, ``count`` to a year: 1, 2, 4, 12 or 53 ISO weeks."""
    if count == 53:
        mondays = [datetime.date.fromisocalendar(*label[:2], 1) for label in fields]
        return pd.PeriodIndex([pd.Period(monday, "W") for monday in mondays])
    length = 12 // count
    starts = [datetime.date(f.year, (f.part - 1) * length + 1, 1) for f in fields]
    frequency = {1: pd.offsets.YearEnd(), 2: "6M", 4: "Q", 12: "M"}[count]
    return pd.PeriodIndex([pd.Period(start, frequency) for start in starts])


def _named_parts(name: Label) -> list[int]:
    """Return the parts per year that a column's name suggests: [4] for "quarter"."""
    words = str(name).casefold().replace("_", " ")
    return [count for count, (*_, form) in _PARTS.items() if re.search(form, words)]


def _bare_count(fields: Sequence[_Fields], texts: Sequence[str], is_code: bool) -> int:
    """Infer the parts per year of labels such as 2019-03: 12, 4, 53, or 0 if unclear.

    ``texts`` are the labels, and ``is_code`` is whether they are numbers, as 20193 is.
    """
    largest = max(label.part for label in fields)
    padded = all(re.fullmatch(r"\d{4}[-/_.]?\d\d|\d\d[-/_.]\d{4}", t) for t in texts)
    if largest == 12 or (padded and largest < 12):
        return 12
    if largest == 4 or (is_code and largest < 4):
        return 4
    several = len({label.year for label in fields}) < len(fields)
    is_weekly = largest >= 52 or (padded and several)
    return 53 if is_weekly and "." not in texts[0] else 0  # 2019.25 is a decimal.


def _readings(labels: Sequence[Any], name: Label) -> Iterator[tuple[Any, str]]:
    """Yield each way to read the labels of the column ``name`` as a PeriodIndex.

    Each comes with "" if it is certain. A guess comes with what the labels were taken
    for, such as "a year and its quarter".
    """
    label_types = set(map(type, labels))
    if label_types == {pd.Period} and len({label.freq for label in labels}) == 1:
        yield pd.PeriodIndex(labels), ""
        return
    if label_types <= {pd.Timestamp, pd.Period}:
        with suppress(ValueError, OverflowError):
            yield _of_dates([getattr(x, "start_time", x) for x in labels]), ""
        return
    texts = list(map(_text, labels))
    is_code = all(map(_is_number, labels))
    if label_types == {float} and any(
        re.fullmatch(r"\d{4}\.\d\d", text) for text in texts
    ):
        texts = [text.ljust(7, "0") for text in texts]  # October has lost its zero.
    # 2009-10 and 2010-11 are spans of years, and not months.
    years = _fields(rf"{_YEAR}([-/_\u2013](\d\d)?(?P<part>\d\d))?", texts)
    spans = zip(years, texts, strict=False)
    if years and all(len(t) == 4 or (f.year + 1) % 100 == f.part for f, t in spans):
        yield _of_parts([label._replace(part=1) for label in years], 1), ""
        return
    named = _named_parts(name)
    # (year, quarter, month) is no date.
    for form in [] if label_types == {tuple} and set(named) - {12} else _DATES:
        with suppress(ValueError, OverflowError):
            if fields := _fields(form, texts):
                yield _of_dates(list(map(_date, fields))), ""
    for form, marked in [*_MARKED, *((form, 0) for form in _BARE)]:
        if not (fields := _fields(form, texts)):
            continue
        largest = max(label.part for label in fields)
        stated = marked or next((count for count in named if count >= largest), 0)
        if count := stated or _bare_count(fields, texts, is_code):
            # T and W may also number the terms or the waves of each year.
            letter = re.search(r"(?<![a-z])(t|w(?!\d\d))(?![a-z])", texts[0])
            restarts = len({label.year for label in fields}) > 1
            vague = letter and restarts and largest < min(count, 13)
            # So may the last digits of a number, if they stop short of a full year.
            parts = {label.part for label in fields}
            stops_short = largest < count and parts == set(range(1, largest + 1))
            is_ambiguous = not stated and (
                largest < 52 if count == 53 else is_code and stops_short
            )
            guess = vague or is_ambiguous or (count == 53 and _lacks_53(fields))
            words = f"a year and its {_PARTS[count][0]}"
            with suppress(ValueError):
                yield _of_parts(fields, count), words if guess else ""


def _lacks_53(fields: Sequence[_Fields]) -> bool:
    """Return whether the labels skip an ISO week 53, as Stata's 52 weeks do."""
    weeks = {label[:2] for label in fields}
    return any(
        datetime.date(year, 12, 28).isocalendar().week == 53 and (year, 53) not in weeks
        for year in range(min(weeks)[0], max(weeks)[0])
    )


def _only_reading(labels: Sequence[Label], name: Label) -> tuple[Any, str]:
    """Return the labels as a PeriodIndex, and what they were guessed to be, or "".

    The periods are None unless there is exactly one reading: 01/02/2020 has two.
    """
    distinct = {
        tuple(reading[0].astype(str)): reading for reading in _readings(labels, name)
    }
    return distinct.popitem()[1] if len(distinct) == 1 else (None, "")


def read_time(labels: Sequence[Label], name: Label) -> TimeScale:
    """Return the time scale of the ordered labels of the column ``name``.

    Labels that can be read as ascending periods are timed by the calendar, and
    durations in days. Others are taken as plain numbers, or else as evenly spaced.
    """
    if set(map(type, labels)) == {pd.Timedelta}:
        days = np.array([label / pd.Timedelta(days=1) for label in labels])
        return TimeScale(days, "day", _grid_steps(days))
    numeric = _of_numbers(labels, name)
    periods, guess = _only_reading(labels, name)
    if periods is None or not (np.diff(periods.asi8) > 0).all():
        return numeric
    scale = _of_periods(periods)
    if not (np.diff(scale.times) > 0).all():
        return numeric
    if all(map(_is_number, labels)):
        # Years, and the codes within one year, are as good as time.
        rates = np.diff(scale.times) / np.diff(numeric.times)
        in_step = np.ptp(periods.year) == 0 and np.allclose(
            rates, rates[:1], _ON_GRID, 0
        )
        if in_step or periods.freqstr[0] in "AY":
            return scale._replace(times=numeric.times, unit=numeric.unit)
    doubt = f"In {name!r}, {labels[0]} may be {guess}, but that is not certain."
    return scale._replace(doubt=doubt if guess else "")


def _of_periods(periods: pd.PeriodIndex) -> TimeScale:
    """Return the time scale of ascending periods, in years.

    For periods of whole months, each month is a twelfth of a year. For shorter periods,
    a year has 365.25 days.
    """
    months = periods.asfreq("M", "start").asi8
    starts = periods.asfreq("us", "start")
    if re.match(r"\d*[AYQM](-|$)", periods.freqstr):
        return TimeScale(1970 + months / 12, "year", _whole_steps(months), periods)
    days = starts.asi8 / (86400 * 1e6)
    steps: Array | None
    if re.match(r"\d*[WB]", periods.freqstr):
        steps = _whole_steps(periods.asi8)
    elif one_a_month(periods):
        steps = _whole_steps(months)
    else:
        steps = _grid_steps(days)
    return TimeScale(1970 + days / _DAYS_A_YEAR, "year", steps, periods)


def one_a_month(days: pd.PeriodIndex) -> bool:
    """Return whether days keep to one week of their months, as first Mondays do."""
    starts = days.asfreq("D", "start")
    return bool(np.diff(starts.asfreq("M").asi8).all() and np.ptp(starts.day) < 7)


def _whole_steps(counts: Array) -> Array:
    """Return the steps from the first of some integers, in units of the gaps' gcd."""
    return (counts - counts[0]) // (np.gcd.reduce(np.diff(counts)) or 1)


def _grid_steps(times: Array) -> Array | None:
    """Return the whole steps from the first of some times, or None if off a grid.

    A step is the typical shortest gap, and every gap must be nearly a multiple of it.
    """
    gaps = np.diff(times)
    if not gaps.size or gaps.min() <= 1e-12 * gaps.max():
        return None
    steps = gaps / np.median(gaps[gaps < 1.5 * gaps.min()])
    on_grid = np.abs(steps - steps.round()).max() <= _ON_GRID
    return np.r_[0, steps.round().cumsum()].astype(int) if on_grid else None


def _of_numbers(labels: Sequence[Any], name: Label) -> TimeScale:
    """Return the time scale of labels such as 3, "wave 5" or "May", with no calendar.

    Other labels are taken as evenly spaced, with a ``doubt`` if they contain digits.
    """
    texts = list(map(_text, labels))
    even = TimeScale(np.arange(len(labels), dtype=float), EVENLY)
    parts = [re.split(r"(\d{1,15})", text) for text in texts]
    months = [re.fullmatch(_MONTH + r"\.?", text) for text in texts]
    is_calendar = bool(
        _named_parts(name) or re.search("year|day", str(name).casefold())
    )
    numbers = all(_is_number(x) and (not x or 1e-100 < abs(x) < 1e100) for x in labels)
    times = None
    if numbers:
        times = np.array(labels, dtype=float)
    elif all(len(part) == 3 and part[::2] == parts[0][::2] for part in parts):
        times = np.array([float(part[1]) for part in parts])
    elif all(months):
        places = [_MONTHS.split().index(month["part"]) for month in months if month]
        times, is_calendar = np.r_[0.0, np.cumsum(np.diff(places) % 12)], True
    elif not any(re.search(r"\d", text) for text in texts):
        return even
    if times is not None and not numbers and len(set(np.diff(times))) <= 1:
        return even
    if times is not None and (np.diff(times) > 0).all():
        steps = _grid_steps(times) if is_calendar or times[0] >= _LEAST_COUNT else None
        return TimeScale(times, "month" if all(months) else f"unit of {name}", steps)
    doubt = f"The labels in {name!r}, such as {labels[0]}, tell no certain time."
    return even._replace(doubt=doubt)


def order_keys(labels: Sequence[Label], name: Label) -> list[Any] | None:
    """Return a key for each label that sorts it in time, or None if that is unclear."""
    keys: list[Any] | None = list(labels)
    if any(isinstance(label, str) for label in labels):
        keys = _pattern_keys([str(label).casefold() for label in labels])
    # Tuples would sort the "Apr" of (2019, "Apr") by the alphabet.
    worded = any(isinstance(x, tuple) and str in map(type, x) for x in labels)
    if (keys is None or worded) and (
        periods := _only_reading(labels, name)[0]
    ) is not None:
        keys = periods.asi8.tolist()
    if keys is None or len(set(keys)) < len(keys):
        return None
    try:
        sorted(keys)
    except (TypeError, ValueError):  # such as dates among numbers
        return None
    return keys


def _pattern_keys(texts: list[str]) -> list[Any] | None:
    """Return sort keys for texts that differ only in their numbers, or else None.

    Texts with several numbers must start with a year. There are no keys if the numbers
    may count down ("2 years ago"), or may be two-digit years across a century.
    """
    # 2019.10 may come after 2019.9, and 012020 may be a month and a year.
    if all(re.fullmatch(r"-?\d+(\.\d+)?", text) for text in texts) and not any(
        re.fullmatch(r"\d{4}\.\d+", text) for text in texts
    ):
        padded = any(re.match(r"0\d{3}", text) for text in texts)
        return None if padded else [float(text) for text in texts]
    parts = [re.split(r"(\d+)", text) for text in texts]
    forms = {tuple(word.strip() for word in part[::2]) for part in parts}
    digits = [part[1::2] for part in parts]
    if len(forms) > 1 or not digits[0]:
        return None
    keys = [tuple(map(int, runs)) for runs in digits]
    if len(digits[0]) > 1:
        return keys if all(re.fullmatch(_YEAR, runs[0]) for runs in digits) else None
    two_digits = all(len(runs[0]) == 2 for runs in digits)
    widest = max((b[0] - a[0] for a, b in pairwise(sorted(keys))), default=0)
    counts_down = any(_COUNTS_DOWN.search(word) for word in forms.pop())
    return None if (two_digits and widest > _CENTURY_GAP) or counts_down else keys


def is_out_of_time(labels: Sequence[Label], name: Label) -> bool:
    """Return whether labels, in the order given, contradict the time that they tell.

    That time is read from periods, from numbers, or from words such as "May" or "pre".
    """
    periods = _only_reading(labels, name)[0]
    if periods is not None:
        return not _ascending(periods.asi8)
    if not isinstance(labels[0], tuple) and (keys := order_keys(labels, name)):
        return not _ascending(keys)
    texts = list(map(_text, labels))
    matches = [re.search(rf"(?<!\d){_RECENT}(?!\d)", text) for text in texts]
    years = [year[0] if year and all(matches) else "" for year in matches]
    for words in map(str.split, _WORDS):
        matches = [re.search(rf"(?<![a-z])({'|'.join(words)})", text) for text in texts]
        if all(matches):
            places = [words.index(word[1]) for word in matches if word]
            return not _ascending(zip(years, places, strict=True))
    return not _ascending(years)


def missorted_code(labels: Sequence[Label]) -> str | None:
    """Name the date code that ascending numbers look like, if it sorts out of time.

    For example, 12020 and 122019 look like "a month or quarter before the year". Return
    None if the order raises no doubt.
    """
    texts = list(map(str, labels))
    if len(texts) < 2 or not all(re.fullmatch(r"\d+(\.\d+)?", text) for text in texts):
        return None
    if str in map(type, labels) and _fields(r"(?P<year>\d{4})\.\d+", texts):
        return None  # Text such as "2019.10" is ordered by its parts, and so rightly.
    # 2023.1 after 2023.9 was 2023.10, unless February is there too.
    years = {text[:4] for text in texts}
    if any({f"{y}.1", f"{y}.9"} <= set(texts) and f"{y}.2" not in texts for y in years):
        return "a year with an unpadded month"
    readings = {words: _fields(form, texts) for words, form in _MISSORTED.items()}
    if any(readings.values()):
        return next(
            (w for w, fields in readings.items() if not _ascending(fields)), None
        )
    if not all(text.isdigit() and len(text) <= 4 for text in texts):
        return None
    numbers = np.array(list(map(int, texts)))
    for scale, parts in ((1, [0]), (10, range(1, 5)), (100, range(1, 13))):
        short = np.unique(numbers // scale)
        if short[-1] < 100 and np.isin(numbers % scale, parts).all():
            turns = short[0] + 100 - short[-1] <= _TURN * min((short >= 70).sum(), 2)
            if turns and (np.diff(short) > _CENTURY_GAP).any():
                return "a two-digit year across a century"
    months = numbers % 100 * 12 + numbers // 100
    close = np.diff(np.sort(months)).max() <= 3 and not _ascending(months)
    if close and np.isin(numbers // 100, range(1, 13)).all():
        return "a month before a two-digit year"
    return None
