"""What the reader of a standard error should know of the design."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np
from scipy import stats

from drmperm._utils.checks import listing
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.data._panel import Panel
from drmperm.design._base import Design
from drmperm.design._clusters import ClusterDesign, design_of
from drmperm.design._degrees import degrees_in_words
from drmperm.design._replicates import ReplicateDesign
from drmperm.exceptions import DataWarning, DesignWarning, SmallSampleWarning
from drmperm.reporting._format import some

_MOST_CELLS = 12
# Replicates show more variance than the clusters if they show so many times as much,
# which makes a type I error of 5% one of 8%, and chance would give that so rarely.
_MORE_VARIANCE = 1.25
_MORE_BY_CHANCE = 0.01
# A variance below this, where the largest row's part is 1, is rounding.
_NO_VARIANCE = 1e-12
NO_CLUSTERS = Note("The errors use no clusters: each row counts as independent.")


def intervals_use(df: Array) -> str:
    """Name the distribution that intervals and p-values rest on."""
    how = degrees_in_words(df) if np.isfinite(df).all() else "the normal distribution"
    return f"Intervals use {how}."


def design_notes(design: Design, panel: Panel) -> list[Note]:
    """Return all that a table of standard errors must say of the design."""
    if not isinstance(design, ReplicateDesign):
        assert isinstance(design, ClusterDesign)
        return lonely_notes(design, panel)
    occasions = some(compress(panel._occasions.names, design.absent), ", ")
    text = f"There are no replicates for {occasions}, and so no standard errors."
    return [Note(text, DataWarning)] if design.absent.any() else []


def lonely_notes(
    design: ClusterDesign, panel: Panel, span: Sequence[int] | None = None
) -> list[Note]:
    """Name the strata that have one cluster on an occasion, or on one of a span."""
    lonely = np.flatnonzero(design.lonely(slice(None) if span is None else list(span)))
    if panel._about.strata is None or not lonely.size:
        return []
    labels = listing((panel._about.strata[code] for code in lonely.tolist()), 8)
    text = (
        f"Some strata of {panel._about.names['strata']!r} have only one cluster on an "
        f"occasion: {labels}. Each such cluster is compared with its whole occasion, "
        "which errs on the safe side unless it holds much of the weight. Merge those "
        "strata with similar ones."
    )
    return [Note(text, DesignWarning)]


def thin_cell_note(clusters: Mapping[str, int], panel: Panel) -> Note:
    """Name the cells that have fewer than two clusters, from their counts."""
    one = (
        "only one cluster" if panel._clustered or panel._replicates else "only one row"
    )
    cells = [f"{place} ({one if n else 'no rows'})" for place, n in clusters.items()]
    return Note(
        f"Some cells are too thin for a standard error: {some(cells, most=_MOST_CELLS)}"
        ". Whatever uses one is missing. Merge small groups, or compare other "
        "occasions.",
        SmallSampleWarning if any(clusters.values()) else None,
    )


def hidden_units(panel: Panel, contrasts: Array) -> str:
    """Return a clause if the replicates show far more variance than the clusters do.

    Otherwise return "". The variances are those of ``contrasts`` : (n, n_occasions) of
    the mean and of the mean rank, and an F test with Bonferroni's correction compares
    them.
    """
    sample = panel._sample
    designs = ReplicateDesign(panel), design_of(sample)
    weight = sample.weight * panel._has_response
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
        return ""
    return (
        f"the replicate weights show {max(ratios):.3g} times the variance that the "
        f"clusters of {panel._about.names['cluster']!r} do"
    )
