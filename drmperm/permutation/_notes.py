"""What the reader of a p-value must know, for warnings and for the summary."""

import math

import numpy as np
from scipy import sparse, stats

from drmperm._utils.notes import Note, as_notes
from drmperm._utils.typing import Array
from drmperm.data._labels import show
from drmperm.design._clusters import ClusterDesign, design_of
from drmperm.design._notes import hidden_unit_notes
from drmperm.estimates._composite import bias_notes
from drmperm.exceptions import (
    ConvergenceWarning,
    DesignWarning,
    SmallSampleWarning,
    TiesWarning,
)
from drmperm.measures._composition import size_notes
from drmperm.permutation._pvalues import Outcome
from drmperm.permutation._record import Record
from drmperm.reporting import _format
from drmperm.reporting._adjust import adjusted
from drmperm.reporting._format import some
from drmperm.statistics._catalogue import is_measure

# Blocks differ plainly between two occasions if their typical sizes are in this
# ratio, and chance would give that less often than this.
_PLAIN_RATIO = 1.4
_PLAIN_CHANCE = 1e-4


def names(record: Record, span: tuple[int, ...]) -> list[str]:
    """Return the names of the first and the last occasion of a span."""
    return [record.panel.occasions.names[span[k]] for k in (0, -1)]


def row_name(record: Record, outcome: Outcome) -> str:
    """Name a test, with its group, and with its pair if the run has several."""
    label = _format.test_label(outcome.label, outcome.level)
    if groups := record.spec.groups:
        label += f" in {groups.name} {show(record.group_of(outcome))}"
    if len(record.spans) == 1:
        return label
    return "{} from {} to {}".format(label, *names(record, outcome.span))


def run_notes(record: Record) -> list[Note]:
    """Return the notes that hold however the p-values are read. ``run`` gives them."""
    outcomes = record.outcomes
    return [
        *_data_notes(record),
        *size_notes([o.sizes for o in outcomes if o.sizes]),
        *rotation_bias_notes(record),
        *_tie_notes(record),
        *_balance_notes(record),
        *_matched_notes(record),
        *_apart_notes(record),
        *_replicate_notes(record),
        *_failure_notes(record),
        *_conditional_notes(record),
    ]


def reading_notes(record: Record, alpha: float, adjust: str | None) -> list[Note]:
    """Return all that a table of p-values must say, at one level and adjustment."""
    return [
        *dict.fromkeys(run_notes(record)),
        *_contrary_notes(record, alpha, adjust),
        *resolution_notes(record, alpha),
        *adjustment_notes(record, alpha, adjust),
    ]


def _data_notes(record: Record) -> list[Note]:
    """Say which rows had nothing to test, and what the measures say of the data."""
    notes = [note for outcome in record.outcomes for note in outcome.notes]
    if groups := record.spec.groups:
        notes += groups.notes
    notes += record.spec.contrasts[0].notes
    if obstacles := [(o, o.obstacle) for o in record.outcomes if o.obstacle]:
        rows = some(row_name(record, outcome) for outcome, _ in obstacles)
        first = obstacles[0][1]
        notes.append(Note(f"Some tests are missing ({rows}). {first}", first.category))
    return notes


def rotation_bias_notes(record: Record) -> list[Note]:
    """Say where a composite test rests on entering or leaving clusters that differ."""
    return bias_notes(
        (row_name(record, outcome), pvalue)
        for outcome in record.outcomes
        for pvalue in outcome.rotation_bias
    )


def _conditional_notes(record: Record) -> list[Note]:
    """Say which groups had no value in some permutations."""
    rows = [row_name(record, o) for o in record.outcomes if o.domain and o.n_failed]
    if not rows:
        return []
    text = (
        f"Some permutations leave a small group without a value ({some(rows)}). Its "
        "p-value comes from the others."
    )
    return [Note(text)]


def resolution_notes(
    record: Record, alpha: float, only_exact: bool = False
) -> list[Note]:
    """Say where there are too few permutations for any result to be significant."""
    notes = []
    for pair, outcome in {o.span: o for o in record.tested}.items():
        least = outcome.least_pvalue(record.spec.alternative)
        if least > alpha and (outcome.exact or not only_exact):
            what = "arrangements" if outcome.exact else "permutations"
            notes.append(
                "Too few {} for {} and {}: ".format(what, *names(record, pair))
                + f"with {len(outcome.null):,}, no p-value can be below {least:.3g}, "
                f"so none can reach {_format.percent(alpha)}. "
                + _more_permutations(record, outcome, alpha)
            )
    return as_notes(notes, SmallSampleWarning)


def _more_permutations(record: Record, outcome: Outcome, least: float) -> str:
    """Say what it takes for a p-value to be as small as ``least``."""
    if outcome.exact:
        return "The test needs more clusters."
    sides = 2 if record.spec.alternative == "two-sided" else 1
    return f"Raise n_resamples to at least {math.ceil(sides / least - 1e-6) - 1:,}."


def adjustment_notes(record: Record, alpha: float, adjust: str | None) -> list[Note]:
    """Say if an adjustment asks for smaller p-values than the permutations can give."""
    outcomes = record.tested
    if adjust is None or len(outcomes) == 1:
        return []
    least = np.array(
        [outcome.least_pvalue(record.spec.alternative) for outcome in outcomes]
    )
    # "minp" is Holm's method across pairs, and never stricter than Holm's on all.
    method = "holm" if adjust == "minp" else adjust
    best = (
        least * len({outcome.family for outcome in outcomes})
        if adjust == "minp"
        else adjusted(least, method, alpha)
    )
    raw, final = record.pvalues(), record.pvalues(adjust, alpha)
    missed = final[~np.isnan(raw)] > alpha
    hidden = missed & ((raw[~np.isnan(raw)] <= least) | (best > alpha))
    if not hidden.any():
        return []
    # The factor by which the method multiplies a small p-value that stands alone.
    tiny = 1e-9
    factor = adjusted(np.r_[tiny, np.ones(len(least) - 1)], method, alpha)[0] / tiny
    worst = outcomes[int(np.argmax(least * hidden))]
    cure = _more_permutations(record, worst, alpha / round(factor, 4))
    text = (
        f"Too few permutations to adjust {len(outcomes):,} tests by {adjust}: with "
        f"{len(worst.null):,}, even the largest change can fail to reach "
        f"{_format.percent(alpha)}. {cure[:-1]}, or run fewer tests."
    )
    return [Note(text, SmallSampleWarning)]


def _failure_notes(record: Record) -> list[Note]:
    """Say how many permutations failed."""
    failed: dict[str, int] = {}
    for outcome in record.outcomes:
        failed[outcome.label] = max(
            failed.get(outcome.label, 0), 0 if outcome.domain else outcome.n_failed
        )
    counts = ", ".join(f"{n:,} for {label}" for label, n in failed.items() if n)
    if not counts:
        return []
    text = (
        f"Some permutations failed to give a value (up to {counts}). They count as "
        "extreme in both tails, so those p-values are too large if anything."
    )
    return [Note(text, ConvergenceWarning)]


def _tie_notes(record: Record) -> list[Note]:
    """Say where a level fell in a point mass, so that shares were compared."""
    tied = [(o, o.tie) for o in record.outcomes if o.tie]
    if not tied:
        return []
    rows = some(f"{row_name(record, o)} at {_format.exact(t.value)}" for o, t in tied)
    text = (
        f"A percentile lies in a point mass, where many rows are tied ({rows}). Such a "
        "row tests the share of rows above that value, not the percentile, which need "
        "not have moved. Report it as a share, or test the percentile with 'quantile'."
    )
    return [Note(text, TiesWarning)]


def is_withheld(outcome: Outcome, pvalue: float, alpha: float) -> bool:
    """Return whether a row's estimates would seem to be what its test found."""
    return pvalue <= alpha and outcome.is_contrary


def _contrary_notes(record: Record, alpha: float, adjust: str | None) -> list[Note]:
    """Say which significant results point the other way than their estimates."""
    pvalues = record.pvalues(adjust, alpha)
    rows = [
        f"{row_name(record, outcome)} finds a {'rise' if outcome.rose else 'fall'}"
        for outcome, pvalue in zip(record.outcomes, pvalues, strict=True)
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


def _matched_notes(record: Record) -> list[Note]:
    """Say which rows describe only the matched clusters."""
    labels = [outcome.label for outcome in record.outcomes if outcome.on_matched]
    if not labels:
        return []
    text = (
        f"For {some(labels, ', ')}, the estimates and the test use only the matched "
        "clusters, which were seen more than once."
    )
    return [Note(text)]


def _apart_notes(record: Record) -> list[Note]:
    """Say which rows of the table rest on more clusters than the summary counts."""
    labels = [outcome.label for outcome in record.outcomes if outcome.apart]
    if not labels:
        return []
    text = (
        f"For {some(labels, ', ')}, the rows without {record.panel.response_name!r} "
        "are permuted too, so there are more clusters than are counted here."
    )
    return [Note(text)]


def _replicate_notes(record: Record) -> list[Note]:
    """Say that the test has no use for replicate weights; warn if it should have."""
    if not record.panel.replicates:
        return []
    count = len(record.panel.occasions)
    contrasts = np.array([each.factors(count) for each in record.spec.contrasts])
    return [
        Note("The test uses the clusters, and not the replicate weights."),
        *hidden_unit_notes(record.panel, contrasts),
    ]


def _balance_notes(record: Record) -> list[Note]:
    """Say if the two blocks of a cluster are too unlike to be exchanged."""
    labels = [o.label for o in record.outcomes if not is_measure(o.builtin)]
    if not labels or not (record.panel.clustered or record.panel.weighted):
        return []
    design = design_of(record.panel.sample)
    rows = np.bincount(design.of_row)
    # Reversing time exchanges the first occasion with the last, and so on inwards.
    pairs = [
        (span[k], span[-1 - k]) for span in record.spans for k in range(len(span) // 2)
    ]
    notes = []
    for what, sizes, cure in (
        ("rows per cluster", rows, ""),
        ("weights", design.weight / rows, ", or put the weights on one scale"),
    ):
        found = [
            f"{ratio:.3g} times as large in "
            + " as in ".join(names(record, pair)[::-1])
            for pair in pairs
            if (ratio := _plain_ratio(design, sizes, pair))
        ]
        if found:
            notes.append(
                f"The {what} differ between the occasions ({some(found)}), so they "
                f"are not exchangeable, and the p-values of {some(labels, ', ')} are "
                "not valid. Use a studentised statistic ('quantile', or "
                f"drmperm.measures.Mean()){cure}."
            )
    return as_notes(notes, DesignWarning)


def _plain_ratio(
    design: ClusterDesign, sizes: Array, pair: tuple[int, int]
) -> float | None:
    """Return the ratio of the blocks' mean sizes, if it is plainly not 1."""
    before, after = (design.occasion == k for k in pair)
    ratio = sizes[after].mean() / sizes[before].mean()
    fewest = min(before.sum(), after.sum())
    if 1 / _PLAIN_RATIO < ratio < _PLAIN_RATIO or fewest < 3:
        return None
    logs = np.log(sizes)  # One giant cluster then hides nothing.
    terms = [on * (logs - logs[on].mean()) / on.sum() for on in (before, after)]
    error = design.errors(sparse.csr_array((terms[1] - terms[0])[:, None]))[0]
    change = logs[after].mean() - logs[before].mean()
    critical = stats.t.isf(_PLAIN_CHANCE / 2, fewest - 1)
    return float(ratio) if abs(change) > critical * error else None
