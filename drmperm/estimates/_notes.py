"""How to read a table of estimates."""

import numpy as np

from drmperm.design._degrees import FEW_DEGREES, degrees_in_words
from drmperm.estimates._data import SIMULTANEOUS, EstimatesData
from drmperm.estimates._hypothesis import Hypothesis
from drmperm.reporting._format import all_of


def reading_notes(
    data: EstimatesData, adjust: str | None, final: str | None, asked: Hypothesis
) -> list[str]:
    """Return the notes; ``final`` names the estimates if others are beside them."""
    notes = contrast_notes(data) + data.hypothesis_notes(asked)
    if final:
        notes.append(f"The columns after {final} belong to that estimate.")
    return notes + _interval_notes(data, adjust) + _shape_notes(data)


def _has_overlap(data: EstimatesData) -> bool:
    """Return whether some cluster is, or may be, seen on two occasions."""
    count = len(data.axes.occasions)
    return count > 1 and data.counts.may_recur(count)


def contrast_notes(data: EstimatesData) -> list[str]:
    """Say how to read a change or a gap, and how not to compare levels."""
    axes = data.axes
    notes = []
    if axes.contrasts:
        notes.append(axes.contrasts[0].explained(axes.occasions))
    elif _has_overlap(data):
        notes.append(
            "Occasions share clusters, so two estimates can differ significantly even "
            "if their intervals overlap: use change()."
        )
    if axes.relative_gap:
        notes.append(
            "A relative gap is a fraction of the first group's value: -0.05 means that "
            "the second's is 5% lower."
        )
    elif axes.negative:
        notes.append(
            "Where the value before is negative, the change is divided by its absolute "
            "value, so that a fall is negative: from -5 to -10 is -1."
        )
    return notes


def _interval_notes(data: EstimatesData, adjust: str | None) -> list[str]:
    df = data.df[data.has_error]
    family = " They are not simultaneous." * (len(df) > 1)
    if adjust in SIMULTANEOUS:
        family = f" All {len(df):,} are simultaneous ({adjust})."
    notes = []
    if np.isfinite(df).all() and df.size:
        overlap = " and for the overlap of occasions" * _has_overlap(data)
        notes.append(
            f"Intervals allow for the design{overlap} ({degrees_in_words(df)}).{family}"
        )
    elif adjust:
        notes.append(f"Intervals take the rows as independent.{family}")
    if adjust:
        notes.append(f"Adjusted p-values allow for all {len(df):,} tests ({adjust}).")
    return notes


def not_from_errors(data: EstimatesData) -> list[str]:
    """Name the measures whose p-values are not those of the estimate over its error."""
    skewed = data.axes.is_skewed if data.skewness is not None else []
    return data.axes.subjects_of(map(bool, data.recipe.curves)) + data.axes.subjects_of(
        skewed
    )


def _shape_notes(data: EstimatesData) -> list[str]:
    """Say which intervals are not symmetric, and which rest on few clusters."""
    notes = []
    if subjects := not_from_errors(data):
        notes.append(
            f"For the {all_of(subjects)}, the intervals and p-values allow for "
            "skewness, and so do not follow from the standard error."
        )
    if (fewest := data.df[data.has_error].min(initial=np.inf)) < FEW_DEGREES:
        notes.append(
            f"Few clusters carry the weight of {data.names[int(np.nanargmin(data.df))]}"
            f", so its interval has only {fewest:.1f} Satterthwaite degrees of freedom."
        )
    return notes
