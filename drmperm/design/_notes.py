"""What the reader of a standard error should know of the design."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from scipy import stats

from drmperm._utils.arrays import kish_size
from drmperm._utils.checks import listing
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.data._labels import show
from drmperm.data._panel_data import PanelData
from drmperm.design._base import Design
from drmperm.design._clusters import ClusterDesign, design_of
from drmperm.design._degrees import FEW_DEGREES
from drmperm.design._periods import WaveDesign, rotates_within_periods
from drmperm.design._replicates import ReplicateDesign
from drmperm.exceptions import DesignWarning, SmallSampleWarning
from drmperm.reporting._format import some

# Clusters are very unequal if they count as this many times fewer equal ones.
_MUCH_FEWER = 4
# A cluster's factors on two occasions correlate by nearly 1 if it keeps them, and by
# nearly 0 if not. So many clusters are enough to tell which.
_RELATED = 0.5
_ENOUGH_CLUSTERS = 500
_MOST_CELLS = 12
# Replicates show more variance than the clusters if they show so many times as much,
# which makes a type I error of 5% one of 8%, and chance would give that so rarely.
_MORE_VARIANCE = 1.25
_MORE_BY_CHANCE = 0.01
# A variance below this, where the largest row's part is 1, is rounding.
_NO_VARIANCE = 1e-12
NO_CLUSTERS = Note("No clusters were given, so each row counts as independent.")


def design_notes(design: Design, panel: PanelData) -> list[Note]:
    """Return all that a table of standard errors must say of the design."""
    if isinstance(design, ReplicateDesign):
        return [*_unrelated_notes(design, panel), _replicate_note(panel)]
    assert isinstance(design, ClusterDesign)
    return [
        *lonely_notes(design, panel),
        *_dominance_notes(
            design.periods if isinstance(design, WaveDesign) else design, panel
        ),
        *turnover_notes(design, panel),
    ]


def turnover_notes(
    design: ClusterDesign, panel: PanelData, of_total: bool = False
) -> list[Note]:
    """Say how to declare the turnover, if errors rest on a guess at it."""
    if not (of_total or len(design.counts) > 1):
        return []
    notes = _period_notes(design, panel)
    if panel.sample.turnover or not design.has_turnover:
        return notes
    text = (
        "The errors depend on how far the turnover of clusters is random, which was "
        "estimated from the data. If you know, build the panel with turnover='planned' "
        "(the plan or the weights fix the size of each stratum on each occasion) or "
        "turnover='random' (clusters come and go by chance, as R's survey assumes)."
    )
    return [Note(text), *notes]


def _period_notes(design: ClusterDesign, panel: PanelData) -> list[Note]:
    """Say if errors take for chance a rotation within periods that may be planned."""
    is_right = isinstance(design, WaveDesign) or panel.sample.turnover == "random"
    if is_right or not rotates_within_periods(panel):
        return []
    text = (
        "These errors take it for chance that clusters are seen on only some of a "
        "period's occasions. Under a planned rotation they are then too large, for a "
        "total up to several times. drmperm.estimate allows for the plan, with "
        "turnover='planned' and without composite=."
    )
    return [Note(text)]


def lonely_notes(
    design: ClusterDesign, panel: PanelData, span: Sequence[int] | None = None
) -> list[Note]:
    """Name the strata that have one cluster on an occasion, or on one of a span."""
    lonely = np.flatnonzero(design.lonely(slice(None) if span is None else list(span)))
    if panel.about.strata is None or not lonely.size:
        return []
    labels = listing((panel.about.strata[code] for code in lonely.tolist()), 8)
    treatment = "is compared with its whole occasion instead"
    if panel.sample.turnover == "random":
        treatment = "is compared with its whole occasion instead or, in a total, with 0"
    text = (
        f"Some strata of {panel.about.names['strata']!r} have only one cluster on an "
        f"occasion: {labels}. Each such cluster {treatment}. The standard errors are "
        "then usually too large, but can be too small if it holds much of the weight. "
        "Merge those strata with similar ones or, if the cluster was taken with "
        "certainty, give the units sampled within it as clusters."
    )
    return [Note(text, DesignWarning)]


def thin_cell_note(clusters: Mapping[str, int], panel: PanelData) -> Note:
    """Name the cells that have fewer than two clusters, from their counts."""
    one = "only one cluster" if panel.clustered else "only one row"
    cells = [f"{place} ({one if n else 'no rows'})" for place, n in clusters.items()]
    return Note(
        f"Some cells are too thin for a standard error: {some(cells, most=_MOST_CELLS)}"
        ". Whatever uses one is missing. Merge small groups, or compare other "
        "occasions.",
        SmallSampleWarning,
    )


def _dominance_notes(design: ClusterDesign, panel: PanelData) -> list[Note]:
    """Name the cluster whose weight leaves an occasion few degrees of freedom."""
    held = design.weight
    if panel.responded is not None:
        held = np.bincount(design.of_row, panel.sample.weight * panel.has_response)
    counts = np.bincount(design.occasion, held > 0)
    effective = kish_size(held**2, partial(np.bincount, design.occasion))
    few = np.flatnonzero(effective < np.minimum(FEW_DEGREES, counts / _MUCH_FEWER))
    has_clusters = panel.clustered and design.n_clusters == panel.sample.n_clusters
    if not few.size or not has_clusters:
        return []
    assert panel.about.clusters is not None
    occasion = few[effective[few].argmin()]
    weights = held * (design.occasion == occasion)
    label = panel.about.clusters[design.cluster[weights.argmax()]]
    text = (
        f"The clusters are very unequal: in {panel.occasions.names[occasion]}, "
        f"{panel.about.names['cluster']} {show(label)} alone holds "
        f"{weights.max() / weights.sum():.0%} of the weight. "
        "That leaves few degrees of freedom, and so wide intervals. The permutation "
        "test does not rely on degrees of freedom."
    )
    return [Note(text)]


def _unrelated_notes(design: ReplicateDesign, panel: PanelData) -> list[Note]:
    """Say if a cluster's replicate factors are drawn anew on each occasion."""
    if not panel.clustered:
        return []
    blocks = design_of(panel.sample)
    # Blocks run by cluster and then by occasion, so these are followed by their next.
    earlier = np.flatnonzero(np.diff(blocks.cluster) == 0)
    row_of = np.empty(len(blocks), np.intp)
    row_of[blocks.of_row] = np.arange(panel.sample.nobs)
    unrelated = []
    for k in np.unique(blocks.occasion[earlier + 1]):
        matched = earlier[blocks.occasion[earlier + 1] == k][:_ENOUGH_CLUSTERS]
        before, after = (
            design.weights_of(rows, slice(None)) / panel.row_weights[rows, None] - 1
            for rows in (row_of[matched], row_of[matched + 1])
        )
        most = np.linalg.norm(before) * np.linalg.norm(after)
        if np.vdot(before, after) < _RELATED * most:
            unrelated.append(panel.occasions.names[k])
    if not unrelated:
        return []
    text = (
        f"In {listing(unrelated, 4)}, the clusters' replicate factors are unrelated to "
        "their earlier ones. The replicates then miss the overlap of the occasions, "
        "and the errors of changes are usually too large. For changes, leave out "
        "replicates=, so that the clusters are used."
    )
    return [Note(text, DesignWarning)]


def hidden_unit_notes(panel: PanelData, contrasts: Array) -> list[Note]:
    """Warn if the replicates show far more variance than the given clusters do.

    That is judged on ``contrasts`` : (n, n_occasions) of the mean and of the mean rank,
    by an F test with Bonferroni's correction.
    """
    sample = panel.sample
    designs = ReplicateDesign(panel), design_of(sample)
    if _unrelated_notes(designs[0], panel):  # Such replicates overstate any change's.
        contrasts = np.eye(sample.n_occasions)[contrasts.any(axis=0)]
    weight = sample.weight * panel.has_response
    mass = weight / np.bincount(sample.time, weight)[sample.time]
    ratios = []
    for y in (sample.y, stats.rankdata(sample.rank)):
        linearised = mass * (y - np.bincount(sample.time, mass * y)[sample.time])
        linearised /= np.abs(linearised).max() or 1.0
        of_replicates, of_clusters = (
            (contrasts @ design.covariance(sums) * contrasts).sum(axis=1)
            for design in designs
            for sums in [design.sums(linearised, sample.time, sample.n_occasions)]
        )
        ratios += list(of_replicates / of_clusters.clip(_NO_VARIANCE))
    chance = _MORE_BY_CHANCE / len(ratios)
    critical = stats.f.isf(chance, designs[0].df, designs[1].df)
    if not max(ratios) > max(critical, _MORE_VARIANCE):
        return []
    text = (
        f"The replicate weights show up to {max(ratios):.3g} times the variance that "
        f"the clusters of {panel.about.names['cluster']!r} do. So those are not the "
        "sampling units, and the test's p-values are too small. Give the primary "
        "sampling units as cluster=, or use drmperm.estimate(panel, measure).change(), "
        "whose p-value comes from the replicates."
    )
    return [Note(text, DesignWarning)]


def _replicate_note(panel: PanelData) -> Note:
    """Say what replicates must assume when no clusters are there to check it."""
    note = "Standard errors come from the replicate weights."
    if len(panel.occasions) > 1 and not panel.clustered:
        note += (
            " They allow for the overlap of occasions only if each unit keeps its "
            "replicate factors over time."
        )
    return Note(note)
