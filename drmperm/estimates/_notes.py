"""How to read a table of estimates."""

from __future__ import annotations

from typing import TYPE_CHECKING

from drmperm.design._notes import intervals_use
from drmperm.estimates._hypothesis import Hypothesis
from drmperm.estimates._simultaneous import SIMULTANEOUS
from drmperm.reporting._format import all_of

if TYPE_CHECKING:
    from drmperm.estimates._results import Estimates


def reading_notes(
    estimates: Estimates, adjust: str | None, asked: Hypothesis
) -> list[str]:
    """Say how to read the estimates, their p-values and their intervals."""
    notes = relative_notes(estimates._axes.is_relative) + estimates._hypothesis_notes(
        asked
    )
    if (df := estimates._df[estimates._has_error]).size:
        family = ""
        if adjust:
            what = "Intervals and p-values" if adjust in SIMULTANEOUS else "P-values"
            family = f" {what} allow for all {len(df):,} estimates ({adjust})."
        notes.append(intervals_use(df) + family)
    return notes + skewness_notes(estimates)


def relative_notes(is_relative: bool) -> list[str]:
    """Say how to read a relative change or gap."""
    note = "Relative values are fractions of the first value's size: -0.05 is 5% lower."
    return [note] if is_relative else []


def skewness_notes(estimates: Estimates) -> list[str]:
    """Name the measures whose p-values are not those of the estimate over its error."""
    axes = estimates._axes
    skewed = axes.is_skewed if estimates._skewness is not None else []
    subjects = axes.subjects_of(map(bool, estimates._recipe.curves)) + axes.subjects_of(
        skewed
    )
    if not subjects:
        return []
    return [
        f"For the {all_of(subjects)}, intervals and p-values allow for skewness, and "
        "do not follow from the standard error."
    ]
