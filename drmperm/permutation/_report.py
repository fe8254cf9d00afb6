"""The summary of a permutation test."""

import math

from drmperm._utils.typing import Array
from drmperm.permutation._pvalues import Outcome
from drmperm.permutation._record import Record
from drmperm.reporting import _format
from drmperm.reporting._summary import Summary, Table, facts
from drmperm.statistics._catalogue import BUILTIN

_DIRECTIONS = {
    "two-sided": ("any change", "higher or lower {} than"),
    "less": ("a decline", "lower {} than"),
    "greater": ("a rise", "higher {} than"),
}


def subject(outcome: Outcome) -> str:
    """Name what a statistic compares: 5th percentile, mean."""
    if not math.isnan(outcome.level):
        return _format.percentile(outcome.level)
    return BUILTIN[outcome.builtin].subject if outcome.builtin else ""


def summarise(record: Record, alpha: float, adjust: str | None) -> Summary:
    """Describe the hypothesis, the clusters and each statistic."""
    panel = record.panel
    head = [("Response", str(panel.response_name))]
    if record.spec:
        head.append(("Basis", record.spec.basis.text))
    head += [
        ("Alternative", f"{record.alternative} ({_DIRECTIONS[record.alternative][0]})"),
        *panel.facts(),
        ("Unmatched", "dealt again" if record.permute_unmatched else "kept in place"),
    ]
    pvalues = record.pvalues(adjust)
    tables = [facts("Rotating permutation test", head), _cluster_table(record)]
    tables += [
        _pair_table(record, pair, pvalues, alpha, adjust) for pair in record.pairs
    ]
    notes = [
        *_hypotheses(record),
        _mark_note(record, alpha, adjust),
        *_legend(record),
        *_overlap_notes(record),
        *resolution_notes(record, alpha),
        *failure_notes(record),
        *panel.about.notes,
    ]
    return Summary(tables, notes)


def _names(record: Record, pair: tuple[int, int]) -> list[str]:
    return [record.panel.occasions.names[k] for k in pair]


def _cluster_table(record: Record) -> Table:
    rows = []
    for pair in record.pairs:
        run = record.arrangements(pair)
        counts = run.scheme.n_matched, run.scheme.n_leaving, run.scheme.n_entering
        used = (
            f"all {len(run):,} enumerated" if run.exact else f"{len(run):,} at random"
        )
        rows.append([*_names(record, pair), *(f"{n:,}" for n in counts), used])
    headers = ["before", "after", "matched", "leaving", "entering", "permutations"]
    return Table("Clusters", rows, headers, "ll")


def _pair_table(
    record: Record,
    pair: tuple[int, int],
    pvalues: Array,
    alpha: float,
    adjust: str | None,
) -> Table:
    rows = []
    for outcome, final in zip(record.outcomes, pvalues, strict=True):
        if outcome.pair != pair:
            continue
        error = outcome.pvalue_se(record.alternative)
        cells = [
            ("statistic", outcome.label),
            ("compares", subject(outcome)),
            *zip(_names(record, pair), _format.numbers(outcome.estimates), strict=True),
            ("observed", _format.number(outcome.observed)),
            ("p-value", _format.pvalue(outcome.pvalue(record.alternative))),
            ("MC error", _format.pvalue(error) if error else "0"),
        ]
        if adjust:
            cells.append(("adjusted", _format.pvalue(final)))
        if any(other.n_failed for other in record.outcomes):
            cells.append(("failed", f"{outcome.n_failed:,}"))
        headers, row = zip(*cells, ("", "*" if final <= alpha else " "), strict=True)
        rows.append(row)
    return Table(
        "Change from {} to {}".format(*_names(record, pair)), rows, headers, "ll"
    )


def _hypotheses(record: Record) -> list[str]:
    before, after = _names(record, record.pairs[0])
    both = f"{before} and {after}"
    when = f"in {after}"
    if len(record.pairs) > 1:
        both = "the two occasions of a pair"
        when = "after"
        before = "before"
    else:
        before = f"in {before}"
    direction = _DIRECTIONS[record.alternative][1].format(when)
    response = record.panel.response_name
    return [
        f"Null hypothesis: {both} are exchangeable, so {response} has the same "
        "distribution on both.",
        f"Alternative: what is compared is {direction} {before}.",
    ]


def _mark_note(record: Record, alpha: float, adjust: str | None) -> str:
    note = f"* marks a change that is significant at the {_format.percent(alpha)} level"
    if adjust:
        note += f", after adjusting for all {len(record.outcomes)} tests ({adjust})"
    elif len(record.outcomes) > 1:
        note += ", each test taken alone (see adjust='minp')"
    return f"{note}. MC error is the p-value's standard error from random permuting."


def _legend(record: Record) -> list[str]:
    known = {o.label: BUILTIN[o.builtin].meaning for o in record.outcomes if o.builtin}
    return [f"{label}: {meaning}." for label, meaning in known.items()]


def _overlap_notes(record: Record) -> list[str]:
    cure = "If they should, check how the clusters are labelled."
    if not record.panel.clustered:
        cure = "No clusters were given, so each row counts as independent."
    return [
        "{} and {} share no cluster. {}".format(*_names(record, pair), cure)
        for pair in record.pairs
        if not record.arrangements(pair).scheme.n_matched
    ]


def resolution_notes(
    record: Record, alpha: float, only_exact: bool = False
) -> list[str]:
    """Say where there are too few permutations for any result to be significant."""
    notes = []
    sides = 2 if record.alternative == "two-sided" else 1
    for pair, outcome in {o.pair: o for o in record.outcomes}.items():
        count = len(outcome.null)
        least = min(sides / (count + (not outcome.exact)), 1)
        if least > alpha and (outcome.exact or not only_exact):
            what = "permutations"
            cure = "Raise n_resamples."
            if outcome.exact:
                what = "arrangements"
                cure = "The test needs more clusters."
            notes.append(
                "Too few {} for {} and {}: ".format(what, *_names(record, pair))
                + f"with {count:,}, no p-value can be below {least:.3g}, so none can "
                f"reach {_format.percent(alpha)}. {cure}"
            )
    return notes


def failure_notes(record: Record) -> list[str]:
    """Say how many permutations failed."""
    failed: dict[str, int] = {}
    for outcome in record.outcomes:
        failed[outcome.label] = max(failed.get(outcome.label, 0), outcome.n_failed)
    counts = ", ".join(f"{n:,} for {label}" for label, n in failed.items() if n)
    if not counts:
        return []
    return [
        f"Some permutations failed to give a value (up to {counts}). They count as "
        "extreme in both tails, so those p-values are too large if anything."
    ]
