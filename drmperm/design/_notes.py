"""What the reader of a standard error should know of the design."""

from functools import partial

import numpy as np

from drmperm._utils.arrays import kish_size
from drmperm._utils.checks import listing
from drmperm.data._labels import show
from drmperm.data._panel_data import PanelData
from drmperm.design._base import Design
from drmperm.design._clusters import ClusterDesign, design_of
from drmperm.design._degrees import FEW_DEGREES
from drmperm.design._replicates import ReplicateDesign

# Clusters are very unequal if they count as this many times fewer equal ones.
_MUCH_FEWER = 4
# A cluster's factors on two occasions correlate by nearly 1 if it keeps them, and by
# nearly 0 if not. So many clusters are enough to tell which.
_RELATED = 0.5
_ENOUGH_CLUSTERS = 500


def lonely_notes(design: Design, panel: PanelData) -> list[str]:
    """Name the strata whose variance their own clusters cannot show."""
    if not isinstance(design, ClusterDesign):
        return []
    if panel.about.strata is None or not design.lonely.size:
        return []
    labels = listing((panel.about.strata[code] for code in design.lonely), 8)
    return [
        f"Some strata of {panel.about.names['strata']!r} have only one cluster on an "
        f"occasion: {labels}. Each such cluster is compared with its whole occasion "
        "instead, so the standard errors are too large if anything. Merge those "
        "strata with similar ones."
    ]


def dominance_notes(design: Design, panel: PanelData) -> list[str]:
    """Name the cluster whose weight leaves an occasion few degrees of freedom."""
    if not isinstance(design, ClusterDesign):
        return []
    counts = np.bincount(design.occasion)
    effective = kish_size(design.weight**2, partial(np.bincount, design.occasion))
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
        "test does not rely on degrees of freedom."
    ]


def unrelated_notes(design: Design, panel: PanelData) -> list[str]:
    """Say if a cluster's replicate factors are drawn anew on each occasion."""
    if not isinstance(design, ReplicateDesign) or not panel.clustered:
        return []
    blocks = design_of(panel.sample)
    # Blocks run by cluster and then by occasion, so these are followed by their next.
    earlier = np.flatnonzero(np.diff(blocks.cluster) == 0)
    row_of = np.empty(len(blocks), np.intp)
    row_of[blocks.of_row] = np.arange(panel.sample.nobs)
    unrelated = []
    for k in np.unique(blocks.occasion[earlier + 1]):
        own = earlier[blocks.occasion[earlier + 1] == k][:_ENOUGH_CLUSTERS]
        before, after = (
            design.weights_of(rows, slice(None)) / panel.row_weights[rows, None] - 1
            for rows in (row_of[own], row_of[own + 1])
        )
        most = np.linalg.norm(before) * np.linalg.norm(after)
        if np.vdot(before, after) < _RELATED * most:
            unrelated.append(panel.occasions.names[k])
    if not unrelated:
        return []
    return [
        f"In {listing(unrelated, 4)}, the clusters' replicate factors are unrelated to "
        "their earlier ones. The replicates then miss the overlap of the occasions, "
        "and the errors of changes are usually too large. For changes, leave out "
        "replicates=, so that the clusters are used."
    ]


def replicate_notes(design: Design, panel: PanelData) -> list[str]:
    """Say what replicates must assume when no clusters are there to check it."""
    if not isinstance(design, ReplicateDesign):
        return []
    note = "Standard errors come from the replicate weights."
    if len(panel.occasions) > 1 and not panel.clustered:
        note += (
            " They allow for the overlap of occasions only if each unit keeps its "
            "replicate factors over time."
        )
    return [note]
