"""How to read a table of estimates."""

from drmperm.design._notes import intervals_use
from drmperm.estimates._data import SIMULTANEOUS, EstimatesData
from drmperm.estimates._hypothesis import Hypothesis
from drmperm.reporting._format import all_of


def reading_notes(
    data: EstimatesData, adjust: str | None, asked: Hypothesis
) -> list[str]:
    """Say how to read the estimates, their p-values and their intervals."""
    notes = relative_notes(data.axes.is_relative) + data.hypothesis_notes(asked)
    if (df := data.df[data.has_error]).size:
        family = " They are not simultaneous." * (len(df) > 1)
        if adjust:
            what = "Intervals and p-values" if adjust in SIMULTANEOUS else "P-values"
            family = f" {what} allow for all {len(df):,} estimates ({adjust})."
        notes.append(intervals_use(df) + family)
    return notes + skewness_notes(data)


def relative_notes(is_relative: bool) -> list[str]:
    """Say how to read a relative change or gap."""
    note = (
        "A relative change or gap is a fraction of the first value's size: -0.05 means "
        "5% lower."
    )
    return [note] * is_relative


def skewness_notes(data: EstimatesData) -> list[str]:
    """Name the measures whose p-values are not those of the estimate over its error."""
    axes = data.axes
    skewed = axes.is_skewed if data.skewness is not None else []
    subjects = axes.subjects_of(map(bool, data.recipe.curves)) + axes.subjects_of(
        skewed
    )
    if not subjects:
        return []
    return [
        f"For the {all_of(subjects)}, the intervals and p-values allow for skewness, "
        "and so do not follow from the standard error."
    ]
