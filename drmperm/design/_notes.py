"""What the reader of a standard error should know of the design."""

import numpy as np

from drmperm._utils.checks import listing
from drmperm.data._labels import show
from drmperm.data._panel_data import PanelData
from drmperm.design._clusters import ClusterDesign
from drmperm.design._degrees import FEW_DEGREES

# Clusters are very unequal if they count as this many times fewer equal ones.
_MUCH_FEWER = 4


def lonely_notes(design: ClusterDesign, panel: PanelData) -> list[str]:
    """Name the strata whose variance their own clusters cannot show."""
    if panel.about.strata is None or not design.lonely.size:
        return []
    labels = listing((panel.about.strata[code] for code in design.lonely), 8)
    return [
        f"Some strata of {panel.about.names['strata']!r} have only one cluster on an "
        f"occasion: {labels}. Each such cluster is compared with its whole occasion "
        "instead, so the standard errors are too large if anything. Merge those "
        "strata with similar ones."
    ]


def dominance_notes(design: ClusterDesign, panel: PanelData) -> list[str]:
    """Name the cluster whose weight leaves an occasion few degrees of freedom."""
    squares, fourths = (np.bincount(design.occasion, design.weight**k) for k in (2, 4))
    counts = np.bincount(design.occasion)
    effective = squares**2 / fourths
    few = np.flatnonzero(effective < np.minimum(FEW_DEGREES, counts / _MUCH_FEWER))
    if not few.size or panel.about.clusters is None:
        return []
    occasion = few[effective[few].argmin()]
    weights = design.weight * (design.occasion == occasion)
    label = panel.about.clusters[design.cluster[weights.argmax()]]
    return [
        f"The clusters are very unequal: in {panel.occasions.names[occasion]}, "
        f"{panel.about.names['cluster']} {show(label)} alone holds "
        f"{weights.max() / weights.sum():.0%} of the weight. "
        "That leaves few degrees of freedom, and so wide intervals. The permutation "
        "test does not need them."
    ]
