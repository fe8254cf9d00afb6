"""How to read a table of estimates."""

from itertools import compress

import numpy as np

from drmperm.design._degrees import FEW_DEGREES, degrees_in_words
from drmperm.estimates._data import SIMULTANEOUS, EstimatesData

# With fewer degrees of freedom, the intervals for the level of a fitted measure of
# spread or of a tail cover too rarely.
_FEW_FOR_LEVELS = 60


def reading_notes(
    data: EstimatesData, adjust: str | None, final: str | None
) -> list[str]:
    """Return the notes; ``final`` names the estimates if others are beside them."""
    notes = _contrast_notes(data)
    if final:
        notes.append(f"The columns after {final} belong to that estimate.")
    return notes + _interval_notes(data, adjust) + _shape_notes(data)


def _has_overlap(data: EstimatesData) -> bool:
    """Return whether some cluster is, or may be, seen on two occasions."""
    count = len(data.axes.occasions)
    return count > 1 and (data.counts is None or data.counts.may_recur(count))


def _contrast_notes(data: EstimatesData) -> list[str]:
    axes = data.axes
    notes = []
    if axes.contrasts:
        notes.append(axes.contrasts[0].explained(axes.occasions))
    elif _has_overlap(data):
        notes.append(
            "Occasions share clusters, so two estimates can differ significantly even "
            "if their intervals overlap: use change()."
        )
    if axes.negative:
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


def _shape_notes(data: EstimatesData) -> list[str]:
    """Say which intervals are not symmetric, and which rest on few clusters."""
    axes = data.axes
    notes = []
    curves = data.recipe.curves if data.recipe else []
    if scored := [
        axes.subjects[i] for i, of_measure in enumerate(curves) if of_measure
    ]:
        notes.append(
            f"For the {' and the '.join(scored)}, intervals and p-values are of "
            "Woodruff or score type, and do not follow from the standard error."
        )
    fewest = data.df[data.has_error].min(initial=np.inf)
    others = list(compress(axes.subjects, axes.is_skewed))
    if others and data.skewness is not None:
        notes.append(
            f"Intervals for the {' and the '.join(others)} allow for skewness."
        )
    elif not axes.contrasts and others and FEW_DEGREES <= fewest < _FEW_FOR_LEVELS:
        notes.append(
            "With so few clusters, intervals for one occasion's "
            f"{' and '.join(others)} cover a few points less often than stated. Those "
            "for changes do better."
        )
    if fewest < FEW_DEGREES:
        note = (
            f"Few clusters carry the weight of {data.names[int(np.nanargmin(data.df))]}"
            f", so its interval has only {fewest:.1f} Satterthwaite degrees of freedom."
        )
        if 2 * fewest < data.df_design:
            note += f" With the design's {data.df_design:,.0f} it would be too narrow."
        if others:
            note += f" That of the {' or the '.join(others)} can still be too narrow."
        notes.append(note)
    return notes
