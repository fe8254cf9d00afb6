"""The one rule for when ties at a quantile matter."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.data._sample import quantile_index
from drmperm.reporting._format import exact, some

# A tie starts to matter when it is wider than the first of these, in standard errors
# of the CDF. From the second on it can hold a quantile while the shares plainly differ.
_WIDTHS = (1.0, 2.0)
# A tie still counts in full, and then no longer, at these times n^(-1/3) normal scores
# from a quantile. That is as far as the densities and the test's kernel look.
_REACHES = (2.5, 4.0)
# With fewer rows, a tie at the least or the greatest value is taken for chance.
END_ROWS = 5


class Heap(NamedTuple):
    """A quantile, with the shares below it and up to it.

    ``error`` is that of the CDF there, for independent rows. ``strength`` rises from
    0, for a single row or a tie too small to matter, to 1.
    """

    value: float
    below: float
    up_to: float
    error: float
    strength: float


def heap_at(y: Array, cdf: Array, level: float, size: float, tied: Any = None) -> Heap:
    """Describe the tie at a quantile of ascending values, from ``size`` equal rows.

    Where the values are distinct, ``tied`` marks those that several rows have.
    """
    value = y[quantile_index(cdf, level)]
    start, stop = np.searchsorted(y, value), np.searchsorted(y, value, side="right")
    below, up_to = float(cdf[start - 1] if start else 0), float(cdf[stop - 1])
    error = np.sqrt(level * (1 - level) / size)
    several = stop - start > 1 if tied is None else tied[start]
    strength = heap_strength(several * (up_to - below) / error)
    return Heap(float(value), below, up_to, error, float(strength))


def heap_strength(masses: Any) -> Array:
    """Return the strength of ties of these masses, in standard errors of the CDF."""
    return np.interp(masses, _WIDTHS, (0, 1))


def strength_near(
    y: Array, cdf: Array, level: float, size: float, least: float
) -> float:
    """Return the strength of the greatest tie near a quantile of ascending rows.

    It counts for less as it lies farther from the level, and not below ``least``.
    """
    first = np.flatnonzero(np.r_[True, y[1:] != y[:-1]])
    tied = (np.diff(np.r_[first, len(y)]) > 1) & (y[first] >= least)
    edges = np.r_[0.0, cdf[first[1:] - 1], 1.0]
    below, up_to = edges[:-1][tied], edges[1:][tied]
    widths = (up_to - below) / np.sqrt(level * (1 - level) / size)
    distances = np.abs(ndtri(np.clip(level, below, up_to)) - ndtri(level))
    nearness = np.interp(distances * size ** (1 / 3), _REACHES, (1, 0))
    return float((heap_strength(widths) * nearness).max(initial=0.0))


def top_code(y: Array) -> float:
    """Return the value at which ascending rows are capped; infinity if they are not.

    A tail thins out, so its last value has far fewer rows than the one before.
    """
    first = int(y.searchsorted(y[-1]))
    if y[-1] in (0, 1) and (first == 0 or y[0] == y[first - 1] == 0):  # yes or no
        return np.inf
    before = first - int(y.searchsorted(y[max(first - 1, 0)]))
    return float(y[-1]) if len(y) - first >= max(END_ROWS, before / 2) else np.inf


def top_code_note(subject: str, bounds: Mapping[str, float]) -> Note:
    """Say that a quantile lies in a top code in some places, at these values."""
    places: dict[str, list[str]] = {}
    for place, value in bounds.items():
        places.setdefault(exact(float(f"{value:.6g}")), []).append(place)
    where = some(f"at least {value} in {some(own)}" for value, own in places.items())
    return Note(
        f"The {subject} lies in a top code, so it is {where}. A change between two "
        "such bounds is unknown."
    )
