"""What a summary must say of a measure, lest it be misread."""

from collections.abc import Sequence

import numpy as np

from drmperm._utils.notes import Note
from drmperm.data._panel_data import PanelData
from drmperm.exceptions import DataWarning
from drmperm.measures._base import Measure, subject_of
from drmperm.measures._coefficient import Coefficient
from drmperm.measures._gini import Gini
from drmperm.measures._quantiles import PovertyRate
from drmperm.measures._totals import Total
from drmperm.reporting._format import percent

# No population grows or shrinks by this factor from one occasion to the next.
_PLAIN_RATIO = 1.2
_OWN_LINES = Note(
    "Each group has a poverty line of its own, so these rates do not say which "
    "group is poorer. For one line, use PovertyRate(line='shared'); to keep these, "
    "line='group'.",
    DataWarning,
)


def notes_on(
    measure: Measure, panel: PanelData, codes: Sequence[int], grouped: bool = False
) -> list[Note]:
    """Return the notes for a measure of some occasions."""
    sample = panel.sample
    if isinstance(measure, PovertyRate):
        whose = "each occasion's median"
        if grouped and measure.line == "shared":
            whose = "the median of all groups together, on each occasion"
        elif grouped:
            whose = "each group's own median, on each occasion"
        notes = [Note(f"The poverty line is {percent(measure.fraction)} of {whose}.")]
        return notes + [_OWN_LINES] * (grouped and not measure.line)
    if isinstance(measure, Coefficient):
        how = "least squares"
        if (family := measure.family) is not None:
            how = f"a {type(family).__name__} model, {type(family.link).__name__} link"
        return [
            Note(
                f"The {subject_of(measure)} is from {measure.formula} ({how}). It is "
                "an association, and no causal effect."
            )
        ]
    if isinstance(measure, Gini) and sample.y[np.isin(sample.time, codes)][0] < 0:
        return [
            Note(
                "Some responses are negative, so the Gini coefficient can exceed 1, "
                "and grows as the mean nears zero."
            )
        ]
    return scale_notes(panel, codes) if isinstance(measure, Total) else []


def scale_notes(panel: PanelData, codes: Sequence[int]) -> list[Note]:
    """Say if the weights of neighbouring occasions plainly are not on one scale."""
    steps = np.diff(np.log(panel.sample.sizes[list(codes)]))
    if not (np.abs(steps) > np.log(_PLAIN_RATIO)).any():
        return []
    first = int(np.abs(steps).argmax())
    before, after = (panel.occasions.names[codes[k]] for k in (first, first + 1))
    what = "sum of the weights" if panel.weighted else "number of rows"
    text = (
        f"The {what} is {np.exp(steps[first]):.3g} times as large in {after} as in "
        f"{before}, and a change in the total includes that. Unless the population "
        "changed so much, put the weights on one scale, or use the mean."
    )
    return [Note(text, DataWarning)]
