"""Numbers, and lists of names, as text."""

import math
from collections.abc import Iterable, Sequence

# What the head of a summary says of a model that was given in vain.
UNUSED_MODEL = ("Model", "not used")


def number(value: float, digits: int = 4) -> str:
    """Show significant digits; never round the whole part away."""
    if math.isnan(value):
        return ""
    if 1e-3 <= abs(value) < 1e10:
        rounded = float(f"{value:.{digits}g}")  # 0.099999 has the digits of 0.1.
        decimals = digits - 1 - math.floor(math.log10(abs(rounded)))
        return f"{value:.{max(decimals, 0)}f}"
    return f"{value + 0.0:.{digits}g}"


def numbers(values: Iterable[float]) -> list[str]:
    """Show values with 4 to 12 digits: more if they are close for their size."""
    values = list(values)
    finite = [value for value in values if math.isfinite(value)]
    digits = 4
    if finite and (spread := max(finite) - min(finite)) > 0:
        size = max(map(abs, finite))
        digits = min(max(digits, 2 + math.ceil(math.log10(size / spread))), 12)
    return [number(value, digits) for value in values]


def alike(values: Sequence[float]) -> list[str]:
    """Show an estimate, and then its limits to no more decimals than it has.

    A limit near 0 keeps one digit, and so its sign.
    """
    estimate, *limits = numbers(values)
    decimals = estimate.partition(".")[2]
    if decimals.isdigit():
        for k, limit in enumerate(values[1:]):
            if 0 < abs(limit) < abs(values[0]):
                shorter = f"{limit:.{len(decimals)}f}"
                limits[k] = shorter if float(shorter) else number(limit, 1)
    return [estimate, *limits]


def exact(value: float) -> str:
    """Show a value as it would be typed: 15000, 0.25."""
    return f"{value + 0.0:.15g}"


def pvalue(value: float) -> str:
    """Show a p-value, never as zero."""
    if math.isnan(value):
        return ""
    if value < 1e-300:
        return "<1e-300"
    return f"{value:.4f}" if value >= 9.5e-5 else f"{value:.1e}"


def percent(level: float) -> str:
    """Show 0.05 as 5%."""
    return f"{100 * level:.10g}%"


def percentile(level: float) -> str:
    """Name a level in words: 5th percentile, median."""
    if level == 0.5:
        return "median"
    rank = f"{100 * level:.10g}"
    teen = rank[-2:] in ("11", "12", "13") or "." in rank
    suffix = "th" if teen else {"1": "st", "2": "nd", "3": "rd"}.get(rank[-1], "th")
    return f"{rank}{suffix} percentile"


def counted(count: int, noun: str) -> str:
    """Show a count with its noun: 1 row, 1,200 rows."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def test_label(statistic: str, level: float) -> str:
    """Label a statistic at a level, if it has one: t, el[0.05]."""
    return statistic if math.isnan(level) else f"{statistic}[{level:.10g}]"


def all_of(subjects: Sequence[str], word: str = "and") -> str:
    """Join names for use after a "the", as in "mean, the median and the total"."""
    *others, last = subjects
    return f"{', the '.join(others)} {word} the {last}" if others else last


def some(items: Iterable[str], separator: str = "; ", most: int = 4) -> str:
    """List the first few of the distinct items."""
    distinct = list(dict.fromkeys(items))
    if (n_more := len(distinct) - most) > 0:
        distinct[most:] = [f"and {n_more:,} more"]
    return separator.join(distinct)


def left_out(places: Iterable[str]) -> str:
    """Name the occasions or the groups that a result passes over."""
    return f"This leaves out {some(places, ', ')}, for lack of data."
