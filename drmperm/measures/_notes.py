"""What a summary must say of a measure, lest it be misread."""

from collections.abc import Sequence

import numpy as np

from drmperm.data._panel_data import PanelData
from drmperm.measures._base import Measure, subject_of
from drmperm.measures._coefficient import Coefficient
from drmperm.measures._gini import Gini
from drmperm.measures._quantiles import PovertyRate
from drmperm.measures._totals import Total
from drmperm.reporting._format import percent

# No population grows or shrinks by this factor from one occasion to the next.
_PLAIN_RATIO = 1.2


def notes_on(
    measure: Measure, panel: PanelData, codes: Sequence[int], grouped: bool = False
) -> list[str]:
    """Return the notes for a measure of some occasions."""
    sample = panel.sample
    if isinstance(measure, PovertyRate):
        whose = "each occasion's median"
        if grouped and measure.line == "shared":
            whose = "the median of all groups together, on each occasion"
        elif grouped:
            whose = "each group's own median, on each occasion"
        return [f"The poverty line is {percent(measure.fraction)} of {whose}."]
    if isinstance(measure, Coefficient):
        how = "least squares"
        if (family := measure.family) is not None:
            how = f"a {type(family).__name__} model, {type(family.link).__name__} link"
        return [
            f"The {subject_of(measure)} is from {measure.formula} ({how}). It is an "
            "association, and no causal effect."
        ]
    if isinstance(measure, Gini) and sample.y[np.isin(sample.time, codes)][0] < 0:
        return [
            "Some responses are negative, so the Gini coefficient can exceed 1, and "
            "grows as the mean nears zero."
        ]
    return scale_notes(panel, codes) if isinstance(measure, Total) else []


def own_line_notes(measures: Sequence[Measure]) -> list[str]:
    """Say if groups get poverty lines of their own without that being asked for."""
    if not any(isinstance(m, PovertyRate) and not m.line for m in measures):
        return []
    return [
        "Each group has a poverty line of its own, so these rates do not say which "
        "group is poorer. For one line, use PovertyRate(line='shared'); to keep these, "
        "line='group'."
    ]


def scale_notes(panel: PanelData, codes: Sequence[int]) -> list[str]:
    """Say if the weights of neighbouring occasions plainly are not on one scale."""
    steps = np.diff(np.log(panel.sample.sizes[list(codes)]))
    if not (np.abs(steps) > np.log(_PLAIN_RATIO)).any():
        return []
    first = int(np.abs(steps).argmax())
    before, after = (panel.occasions.names[codes[k]] for k in (first, first + 1))
    what = "sum of the weights" if panel.weighted else "number of rows"
    return [
        f"The {what} is {np.exp(steps[first]):.3g} times as large in {after} as in "
        f"{before}, and a change in the total includes that. Unless the population "
        "changed so much, put the weights on one scale, or use the mean."
    ]
