"""Tell the reader what rounding does to a quantile, and which width to give."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.data._sample import QUANTILE_SLACK, quantile_index
from drmperm.estimates._curves import Distribution
from drmperm.exceptions import TiesWarning
from drmperm.measures._definition import Definition
from drmperm.measures._ties import Heap
from drmperm.reporting._format import exact, percentile

_MOST_LISTED = 3
# The unit of rounding is sought among the gaps between so many of the largest ties.
_N_TIES = 20
# A value is a multiple of a unit if it misses one by less than this share of the unit.
_ON_GRID = 1e-6
# Ties this many widths apart leave a gap. Deflated ones can be a little more than one.
_GAP = 1.5
_TRUE_MASS = "A width is wrong where many truly have one value, such as a flat benefit."


class Rounded(NamedTuple):
    """The ties at one measure's quantiles.

    Attributes
    ----------
    cases : tuple of str
        Each quantile with its tied value and its domain.
    call : str
        What to ask for in its place; empty if no width would help.
    is_misaligned : bool
        Whether the heaps of two domains lie at different values.
    is_too_narrow : bool
        Whether the measure has a width already, which leaves gaps.
    """

    cases: tuple[str, ...]
    call: str
    is_misaligned: bool = False
    is_too_narrow: bool = False


class _Case(NamedTuple):
    level: float
    place: str
    heap: Heap


def find_rounding(
    measure: Definition, domains: Mapping[str, Distribution], always: bool = False
) -> Rounded | None:
    """Describe the ties that matter to a measure; if ``always``, any tied quantile."""
    found = [
        _Case(level, place, heap)
        for level in measure.levels
        for place, domain in domains.items()
        if _matters(measure, domain, heap := domain.heap(level), level, always)
    ]
    if not found:
        return None
    cases = tuple(
        f"the {percentile(level)} of {exact(float(f'{heap.value:.6g}'))} in {place}"
        for level, place, heap in found[: _MOST_LISTED + 1]
    )
    # A tie at an end of the range is a floor or a top code, and not rounding.
    inside = [
        x for x in found if x.heap.below > 0 and x.heap.up_to < 1 - QUANTILE_SLACK
    ]
    call = ""
    if inside and measure.with_width:
        unit = max(
            _unit(domains[p], heap.value) for _, p, heap in inside[:_MOST_LISTED]
        )
        unit = max(unit, 2 * (measure.width or 0))
        call = measure.with_width.format(exact(float(f"{unit:.3g}")))
    is_misaligned = any(
        a.level == b.level
        and min(a.heap.strength, b.heap.strength) > 0
        and _lacks(domains[a.place], b.heap.value)
        and _lacks(domains[b.place], a.heap.value)
        for a, b in pairwise(found)
    )
    return Rounded(cases, call, is_misaligned, measure.width is not None)


def _matters(
    measure: Definition, domain: Distribution, heap: Heap, level: float, always: bool
) -> bool:
    if measure.width is None:
        return heap.strength > 0 or (always and _is_tied(domain, heap.value))
    # The spread CDF is flat at the level, or beside a heap that holds it.
    if heap.up_to < level + QUANTILE_SLACK:
        above = domain.y[domain.y.searchsorted(heap.value, "right") :][:1] - heap.value
        # A thin tail has gaps too, but they are small beside the quantile's error.
        if (above > max(_GAP * measure.width, _margin(domain, heap, level))).any():
            return True
    if not heap.strength:
        return False
    distances = np.abs(_ties(domain)[0] - heap.value)
    return distances[distances > 0].min(initial=np.inf) > _GAP * measure.width


def _margin(domain: Distribution, heap: Heap, level: float) -> float:
    """Return half the width of a quantile's interval, for independent rows."""
    ends = np.clip(level + np.array([-2, 2]) * heap.error, 0, 1)
    return float(np.ptp(domain.y[quantile_index(domain.cdf, ends)])) / 2


def _is_tied(domain: Distribution, value: float) -> bool:
    first, end = domain.y.searchsorted(value), domain.y.searchsorted(value, "right")
    return bool(end - first > 1 if domain.tied is None else domain.tied[first])


def _ties(domain: Distribution) -> tuple[Array, Array]:
    """Return the values that several rows have, and their masses."""
    last = np.flatnonzero(np.r_[domain.y[1:] != domain.y[:-1], True])
    several = np.diff(last, prepend=-1) > 1 if domain.tied is None else domain.tied
    return domain.y[last][several], np.diff(domain.cdf[last], prepend=0)[several]


def _lacks(domain: Distribution, value: float) -> bool:
    """Return whether a value lies within a domain's range, and no row has it."""
    place = domain.y.searchsorted(value)
    return bool(0 < place < len(domain.y) and domain.y[place] != value)


def _unit(domain: Distribution, heap: float) -> float:
    """Return the largest unit to which most rows beside a heap are rounded."""
    values, masses = _ties(domain)
    heaviest = np.argsort(-masses, kind="stable")[:_N_TIES]
    largest = np.unique(np.r_[values[heaviest], heap])
    gaps = np.diff(largest if len(largest) > 1 else np.unique(domain.y))
    finest = np.diff(np.unique(domain.y)).min()
    others = np.diff(domain.cdf, prepend=0) * (domain.y != heap)
    for unit in np.unique(gaps)[::-1]:
        steps = (domain.y - heap) / unit
        share = others @ (np.abs(steps - steps.round()) < _ON_GRID) / others.sum()
        # Of values on a finer grid, some are multiples by chance.
        if share > max(0.5, 0.25 + finest / unit):
            return float(unit)
    return float(gaps.min())


def rounding_notes(found: Sequence[Rounded], misleads: bool = False) -> list[Note]:
    """Say once what ties do to exact quantiles, and once which widths are too narrow.

    ``misleads`` is whether a finding rests on a contrast of many occasions.
    """
    notes = []
    if tied := [each for each in found if not each.is_too_narrow]:
        harm = (
            "An exact quantile of such values moves in steps. Its test and interval "
            "miss small changes, and neither its standard error nor the interval of a "
            "trend or of periods can be trusted."
        )
        if is_misaligned := any(each.is_misaligned for each in tied):
            harm = (
                "The heaps lie at different values, as after deflating, so an exact "
                "quantile can show a change where there is none."
            )
        text = (
            f"Many rows are tied at a quantile ({_cases(tied)}). {harm} {_cure(tied)}"
        )
        notes.append(Note(text, TiesWarning if is_misaligned or misleads else None))
    if narrow := [each for each in found if each.is_too_narrow]:
        text = (
            "The width is narrower than the gaps between the values at a quantile "
            f"({_cases(narrow)}). The quantile then still moves in steps, and its "
            f"interval can be far too short. {_cure(narrow)}"
        )
        notes.append(Note(text, TiesWarning))
    return notes


def _cases(found: Sequence[Rounded]) -> str:
    cases = list(dict.fromkeys(case for each in found for case in each.cases))
    return "; ".join(cases[:_MOST_LISTED] + ["and more"] * (len(cases) > _MOST_LISTED))


def _cure(found: Sequence[Rounded]) -> str:
    if calls := [each.call for each in found if each.call]:
        return f"If the values are rounded, use {calls[0]}. {_TRUE_MASS}"
    return "To see smaller changes, use ShareBelow at a fixed value."
