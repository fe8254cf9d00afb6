"""What the reader of a p-value must know, for warnings and for the summary."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from drmperm._utils.notes import Note
from drmperm.data._labels import show
from drmperm.estimates._composite import bias_notes
from drmperm.exceptions import (
    SmallSampleWarning,
    TiesWarning,
)
from drmperm.measures._standardised import size_notes
from drmperm.permutation._pvalues import Outcome
from drmperm.reporting import _format
from drmperm.reporting._adjust import adjusted
from drmperm.reporting._format import some

if TYPE_CHECKING:
    from drmperm.permutation._results import PermutationResults

_MOST_REASONS = 2


def names(results: PermutationResults, span: tuple[int, ...]) -> list[str]:
    """Return the names of the first and the last occasion of a span."""
    return [results._panel._occasions.names[span[k]] for k in (0, -1)]


def row_name(results: PermutationResults, outcome: Outcome) -> str:
    """Name a test, with its group, and with its pair if the run has several."""
    label = _format.test_label(outcome.label, outcome.level)
    if groups := results._spec.groups:
        label += f" in {groups.name} {show(results._group_of(outcome))}"
    if len(results._spans) == 1:
        return label
    return "{} from {} to {}".format(label, *names(results, outcome.span))


def run_notes(results: PermutationResults) -> list[Note]:
    """Return the notes that hold however the p-values are read. ``run`` gives them."""
    outcomes = results._outcomes
    return [
        *_data_notes(results),
        *size_notes([o.sizes for o in outcomes if o.sizes]),
        *rotation_bias_notes(results),
        *_tie_notes(results),
        *_matched_notes(results),
        *_failure_notes(results),
    ]


def reading_notes(
    results: PermutationResults, alpha: float, adjust: str | None
) -> list[Note]:
    """Return all that a table of p-values must say, at one level and adjustment."""
    return [
        *dict.fromkeys(run_notes(results)),
        *_contrary_notes(results, alpha, adjust),
        *resolution_notes(results, alpha),
        *adjustment_notes(results, alpha, adjust),
    ]


def _data_notes(results: PermutationResults) -> list[Note]:
    """Say which rows had nothing to test, and what the measures say of the data."""
    notes = [note for outcome in results._outcomes for note in outcome.notes]
    if groups := results._spec.groups:
        notes += groups.notes
    if obstacles := [(o, o.obstacle) for o in results._outcomes if o.obstacle]:
        rows = some(row_name(results, outcome) for outcome, _ in obstacles)
        reasons = list(dict.fromkeys(reason for _, reason in obstacles))
        category = next((each.category for each in reasons if each.category), None)
        why = " ".join(map(str, reasons[:_MOST_REASONS]))
        notes.append(missing_tests(rows, why, category))
    return notes


def missing_tests(which: str, why: str, category: type[Warning] | None) -> Note:
    """Name the tests that have no p-value."""
    return Note(f"Some tests are missing ({which}). {why}".strip(), category)


def rotation_bias_notes(results: PermutationResults) -> list[Note]:
    """Say where a composite test rests on entering or leaving clusters that differ."""
    return bias_notes(
        (row_name(results, outcome), pvalue)
        for outcome in results._outcomes
        for pvalue in outcome.rotation_bias
    )


def resolution_notes(
    results: PermutationResults, alpha: float, only_exact: bool = False
) -> list[Note]:
    """Say where there are too few permutations for any result to be significant.

    If ``only_exact``, say so only where all arrangements were enumerated.
    """
    notes = []
    side = results._spec.alternative
    coarsest_last = sorted(results._tested, key=lambda o: o.least_pvalue(side))
    for pair, outcome in {o.span: o for o in coarsest_last}.items():
        least = outcome.least_pvalue(side)
        if least > alpha and (outcome.exact or not only_exact):
            what = "{} and {}".format(*names(results, pair))
            notes.append(
                too_few(what, alpha, _more_permutations(results, outcome, alpha))
            )
    return notes


def too_few(what: str, level: float, cure: str) -> Note:
    """Say that the permutations cannot give as small a p-value as is needed."""
    return Note(
        f"Too few permutations for {what}: even the largest change can fail to reach "
        f"{_format.percent(level)}. {cure}",
        SmallSampleWarning,
    )


def _more_permutations(
    results: PermutationResults, outcome: Outcome, least: float
) -> str:
    """Say what it takes for a p-value to be as small as ``least``."""
    if outcome.exact:
        return "The test needs more clusters."
    is_doubled = results._spec.alternative == "two-sided" and not outcome.is_size
    n_tails = 2 if is_doubled else 1
    return f"Raise n_resamples to at least {math.ceil(n_tails / least - 1e-6) - 1:,}."


def adjustment_notes(
    results: PermutationResults, alpha: float, adjust: str | None
) -> list[Note]:
    """Say if an adjustment asks for smaller p-values than the permutations can give."""
    outcomes = results._tested
    if adjust is None or len(outcomes) == 1:
        return []
    least = np.array(
        [outcome.least_pvalue(results._spec.alternative) for outcome in outcomes]
    )
    # "minp" is Holm's method across pairs, and never stricter than Holm's on all.
    method = "holm" if adjust == "minp" else adjust
    best = (
        least * len({outcome.family for outcome in outcomes})
        if adjust == "minp"
        else adjusted(least, method, alpha)
    )
    raw, final = results._pvalues(), results._pvalues(adjust, alpha)
    missed = final[~np.isnan(raw)] > alpha
    hidden = missed & ((raw[~np.isnan(raw)] <= least) | (best > alpha))
    if not hidden.any():
        return []
    # The factor by which the method multiplies a small p-value that stands alone.
    tiny = 1e-9
    factor = adjusted(np.r_[tiny, np.ones(len(least) - 1)], method, alpha)[0] / tiny
    worst = outcomes[int(np.argmax(least * hidden))]
    cure = _more_permutations(results, worst, alpha / round(factor, 4))
    return [too_few(f"{len(outcomes):,} tests by {adjust}", alpha, cure)]


def _failure_notes(results: PermutationResults) -> list[Note]:
    """Say which tests had no value in some permutations."""
    rows = [
        row_name(results, outcome) for outcome in results._outcomes if outcome.n_failed
    ]
    return [without_value(some(rows))] if rows else []


def without_value(which: str) -> Note:
    """Say that some permutations failed."""
    return Note(
        f"Some permutations gave no value ({which}). The p-value comes from the others."
    )


def _tie_notes(results: PermutationResults) -> list[Note]:
    """Say where a level fell in a point mass, so that shares were compared."""
    tied = [(o, o.tie) for o in results._outcomes if o.tie]
    if not tied:
        return []
    rows = some(f"{row_name(results, o)} at {_format.exact(t.value)}" for o, t in tied)
    text = (
        f"A percentile lies in a point mass, where many rows are tied ({rows}). Such a "
        "row tests the share of rows above that value, not the percentile, which need "
        "not have moved. Report it as a share, or test the percentile with 'quantile'."
    )
    return [Note(text, TiesWarning)]


def is_withheld(outcome: Outcome, pvalue: float, alpha: float) -> bool:
    """Return whether to hide estimates that contradict their significant test."""
    return pvalue <= alpha and outcome.is_contrary


def _contrary_notes(
    results: PermutationResults, alpha: float, adjust: str | None
) -> list[Note]:
    """Say which significant results point the other way than their estimates."""
    pvalues = results._pvalues(adjust, alpha)
    rows = [
        f"{row_name(results, outcome)} finds a {'rise' if outcome.rose else 'fall'}"
        for outcome, pvalue in zip(results._outcomes, pvalues, strict=True)
        if is_withheld(outcome, pvalue, alpha)
    ]
    if not rows:
        return []
    text = (
        f"{some(rows)}, but the estimate did not move that way, so it is not shown. A "
        "sample quantile is noisy, entering and leaving clusters may differ from the "
        "rest, or the change may lie elsewhere in the distribution. For the change "
        "itself, use drmperm.estimate."
    )
    return [Note(text)]


def _matched_notes(results: PermutationResults) -> list[Note]:
    """Say which rows describe only the matched clusters."""
    labels = [outcome.label for outcome in results._outcomes if outcome.on_matched]
    if not labels:
        return []
    text = (
        f"For {some(labels, ', ')}, the estimates and the test use only the matched "
        "clusters, which were seen more than once."
    )
    return [Note(text)]
