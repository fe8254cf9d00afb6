"""Where a statistic that is not studentised has no valid p-value."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse, stats

from drmperm._utils.notes import Note
from drmperm.data._panel import Panel
from drmperm.design._clusters import design_of
from drmperm.design._notes import hidden_units
from drmperm.estimates._contrast import AnyContrast
from drmperm.exceptions import DataWarning, DesignWarning
from drmperm.permutation._pvalues import Outcome
from drmperm.statistics._catalogue import is_measure
from drmperm.statistics._spec import TestSpec

# Blocks differ plainly between two occasions if their typical sizes are in this
# ratio, and chance would give that less often than this.
_PLAIN_RATIO = 1.4
_PLAIN_CHANCE = 1e-4


def without_invalid(spec: TestSpec, outcomes: Sequence[Outcome]) -> list[Outcome]:
    """Take the p-value from each outcome whose permutations say nothing of it."""

    @cache
    def unlike(contrast: AnyContrast) -> str:
        return _why_unlike(spec.panel, contrast)

    found = []
    for outcome in outcomes:
        obstacle = None
        if outcome.obstacle or is_measure(outcome.builtin):
            pass
        elif why := unlike(replace(outcome.contrast, groups=())):
            text = (
                f"Its test needs exchangeable occasions, but {why}. Use 'quantile', or "
                "a measure such as drmperm.measures.Mean()."
            )
            obstacle = Note(text, DesignWarning)
        elif _never_moves(outcome):
            text = (
                "It has one value on every permutation. It must tell the occasions "
                "apart by the time column, which is permuted, and by no other."
            )
            obstacle = Note(text, DataWarning)
        found.append(
            replace(outcome, obstacle=obstacle, null=np.empty(0))
            if obstacle
            else outcome
        )
    return found


def _never_moves(outcome: Outcome) -> bool:
    """Return whether a user's statistic shows a change that no permutation alters."""
    if outcome.builtin or not outcome.value or len(outcome.null) < 2:
        return False
    return bool((np.abs(outcome.null - outcome.value) <= outcome.tolerance).all())


def _why_unlike(panel: Panel, contrast: AnyContrast) -> str:
    """Say why the blocks of a contrast cannot be exchanged, if they plainly cannot."""
    span, names = contrast.span, panel._occasions.names
    # Reversing time exchanges the first occasion with the last, and so on inwards.
    for k in range(len(span) // 2):
        before, after = span[k], span[-1 - k]
        if ratio := _plain_ratio(panel, before, after):
            what = "weight" if panel._weighted else "rows"
            return (
                f"a cluster has {ratio:.3g} times the {what} in {names[after]} that "
                f"it has in {names[before]}"
            )
    if panel._replicates:
        return hidden_units(panel, contrast.factors(len(names))[None])
    return ""


def _plain_ratio(panel: Panel, *pair: int) -> float | None:
    """Return the ratio of the blocks' mean weights, if it is plainly not 1.

    It is their weight that counts, so a period may pool more rows than another.
    """
    counts = panel._sample.cluster_counts[list(pair)]
    if counts.min() < 3:
        return None
    means = panel._sample.sizes[list(pair)] / counts
    if 1 / _PLAIN_RATIO < (ratio := means[1] / means[0]) < _PLAIN_RATIO:
        return None
    design = design_of(panel._sample)
    before, after = (design.occasion == k for k in pair)
    logs = np.log(design.weight)  # One giant cluster then hides nothing.
    terms = [on * (logs - logs[on].mean()) / on.sum() for on in (before, after)]
    error = design.errors(sparse.csr_array((terms[1] - terms[0])[:, None]))[0]
    change = logs[after].mean() - logs[before].mean()
    critical = stats.t.isf(_PLAIN_CHANCE / 2, counts.min() - 1)
    return float(ratio) if abs(change) > critical * error else None
