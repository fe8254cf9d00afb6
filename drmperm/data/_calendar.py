"""Notice occasions whose order, by number or as declared, is not that of time."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

from drmperm._utils.typing import Label

_YEAR = r"(?P<year>(19|20)\d\d)"
_MONTH = r"(?P<part>1[0-2]|0?[1-9])"
# How codes are written, once a reader of files has made numbers of them.
_CODES = {
    "a month or quarter before the year": _MONTH + _YEAR,
    "a month before the year": _MONTH + r"\.(?P<year>(19|20)\d?\d?|2)",
    "a year with an unpadded month": _YEAR + r"\.(?P<part>1[0-2]|[1-9])",
    "a year with an unpadded month or week": _YEAR + r"(?P<part>[1-5]?\d)",
    "a day before the month": r"(?P<day>[0-3]?\d)(?P<part>1[0-2]|0[1-9])" + _YEAR,
    "a month before the day": _MONTH + r"(?P<day>[0-3]\d)" + _YEAR,
    "an unpadded date": _YEAR + r"(?P<part>\d{2,4})",
}
# Two-digit years: so many lie between the old and the new, and the turn is so short.
_CENTURY_GAP = 50
_TURN = 5
MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_WORD_ORDERS = [
    words.split()
    for words in (
        MONTHS,
        "mon tue wed thu fri sat sun",
        "before during after",
        "pre mid post",
        "base mid end",
        "start mid end",
        "early mid late",
        "first second third fourth fifth sixth",
    )
]


def misread_code(labels: Sequence[Label]) -> str | None:
    """Name the calendar code that ascending numbers look like, if it sorts wrongly."""
    texts = [str(label) for label in labels]
    if len(texts) < 2 or not all(re.fullmatch(r"\d+(\.\d+)?", text) for text in texts):
        return None
    readings = {
        name: [_date_key(found) for found in matches if found]
        for name, form in _CODES.items()
        if all(matches := [re.fullmatch(form, text) for text in texts])
    }
    # 2023.1 after 2023.9 was 2023.10, unless February is there too.
    years = {text[:4] for text in texts}
    if any({f"{y}.1", f"{y}.9"} <= set(texts) and f"{y}.2" not in texts for y in years):
        return "a year with an unpadded month"
    for name, keys in readings.items():
        if not _ascending(keys):
            # Only the year of an unpadded date is sure.
            sure = name != "an unpadded date" or not _ascending([k[:1] for k in keys])
            if sure:
                return name
    return _short_year(texts) if not readings else None


def _date_key(found: re.Match[str]) -> tuple[int, int, int]:
    day = found.groupdict().get("day", 0)
    return int(found["year"].ljust(4, "0")), int(found["part"]), int(day)


def _ascending(keys: Sequence[Any]) -> bool:
    return all(a <= b for a, b in pairwise(keys))


def _short_year(texts: list[str]) -> str | None:
    """Notice two-digit years: across a century, or after a month."""
    if not all(text.isdigit() and len(text) <= 4 for text in texts):
        return None
    numbers = list(map(int, texts))
    for scale, parts in ((1, [0]), (10, range(1, 5)), (100, range(1, 13))):
        years = sorted({number // scale for number in numbers})
        if years[-1] < 100 and all(number % scale in parts for number in numbers):
            old = sum(year >= 70 for year in years)
            wide = any(b - a > _CENTURY_GAP for a, b in pairwise(years))
            if wide and years[0] + 100 - years[-1] <= _TURN * min(old, 2):
                return "a two-digit year across a century"
    if all(1 <= number // 100 <= 12 for number in numbers):
        months = [number % 100 * 12 + number // 100 for number in numbers]
        close = all(b - a <= 3 for a, b in pairwise(sorted(months)))
        if close and not _ascending(months):
            return "a month before a two-digit year"
    return None


def is_only_alphabetical(
    labels: Sequence[Label], evident: Callable[[list[Label]], list[Any] | None]
) -> bool:
    """Return whether a declared order is that of the text, and is not that of time."""
    texts = [str(label) for label in labels]
    folded = [text.casefold() for text in texts]
    if texts != sorted(texts) and folded != sorted(folded):
        return False
    keys = evident(list(labels)) or _word_keys(folded)
    return keys is not None and not _ascending(keys)


def _word_keys(texts: list[str]) -> list[tuple[int, int]] | None:
    """Order by a year, if each label has one, and then by a word such as a month."""
    years = [re.search(r"(?<!\d)(19|20)\d\d(?!\d)", text) for text in texts]
    first = [int(year[0]) for year in years if year] if all(years) else [0] * len(texts)
    for words in _WORD_ORDERS:
        found = [re.search(rf"(?<![a-z])({'|'.join(words)})", text) for text in texts]
        if all(found):
            second = [words.index(word[1]) for word in found if word]
            return list(zip(first, second, strict=True))
    return [(year, 0) for year in first] if all(years) else None
