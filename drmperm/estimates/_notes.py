"""How to read a table of estimates."""

from itertools import compress

import numpy as np

from drmperm.design._degrees import FEW_DEGREES, degrees_in_words
from drmperm.estimates._grid import SIMULTANEOUS, Grid

# With fewer degrees of freedom, the intervals for the level of a fitted measure of
# spread or of a tail cover too rarely.
_FEW_FOR_LEVELS = 60


def reading_notes(grid: Grid, adjust: str | None, final: str | None) -> list[str]:
    """Return the notes; ``final`` names the estimates if others are beside them."""
    notes = _contrast_notes(grid)
    if final:
        notes.append(f"The columns after {final} belong to that estimate.")
    return notes + _interval_notes(grid, adjust) + _shape_notes(grid)


def _has_overlap(grid: Grid) -> bool:
    """Return whether some cluster is, or may be, seen on two occasions."""
    count = len(grid.axes.occasions)
    return count > 1 and (grid.counts is None or grid.counts.may_recur(count))


def _contrast_notes(grid: Grid) -> list[str]:
    axes = grid.axes
    notes = []
    if axes.contrasts:
        notes.append(axes.contrasts[0].explained(axes.occasions))
    elif _has_overlap(grid):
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


def _interval_notes(grid: Grid, adjust: str | None) -> list[str]:
    df = grid.df[grid.has_error]
    family = " They are not simultaneous." * (len(df) > 1)
    if adjust in SIMULTANEOUS:
        family = f" All {len(df):,} are simultaneous ({adjust})."
    notes = []
    if np.isfinite(df).all() and df.size:
        overlap = " and for the overlap of occasions" * _has_overlap(grid)
        notes.append(
            f"Intervals allow for the design{overlap} ({degrees_in_words(df)}).{family}"
        )
    elif adjust:
        notes.append(f"Intervals take the rows as independent.{family}")
    if adjust:
        notes.append(f"Adjusted p-values allow for all {len(df):,} tests ({adjust}).")
    return notes


def _shape_notes(grid: Grid) -> list[str]:
    """Say which intervals are not symmetric, and which rest on few clusters."""
    axes = grid.axes
    notes = []
    curves = grid.recipe.curves if grid.recipe else []
    if scored := [axes.subjects[i] for i, own in enumerate(curves) if own]:
        notes.append(
            f"For the {' and the '.join(scored)}, intervals and p-values are of "
            "Woodruff or score type, and do not follow from the standard error."
        )
    fewest = grid.df[grid.has_error].min(initial=np.inf)
    others = list(compress(axes.subjects, axes.is_skewed))
    if others and grid.skewness is not None:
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
            f"Few clusters carry the weight of {grid.names[int(np.nanargmin(grid.df))]}"
            f", so its interval has only {fewest:.1f} Satterthwaite degrees of freedom."
        )
        if 2 * fewest < grid.df_design:
            note += f" With the design's {grid.df_design:,.0f} it would be too narrow."
        if others:
            note += f" That of the {' or the '.join(others)} can still be too narrow."
        notes.append(note)
    return notes
