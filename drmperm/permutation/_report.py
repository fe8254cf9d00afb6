"""The summary of a permutation test."""

import math

from drmperm._utils.typing import Array
from drmperm.permutation import _cautions as cautions
from drmperm.permutation._cautions import names, row_name
from drmperm.permutation._record import Record
from drmperm.reporting import _format
from drmperm.reporting._format import some
from drmperm.reporting._summary import Summary, Table, facts
from drmperm.statistics._catalogue import KINDS, is_measure

_DIRECTIONS = {"two-sided": "any change", "less": "a decline", "greater": "a rise"}
_MOVES = {"two-sided": "", "less": " (it fell)", "greater": " (it rose)"}


def summarise(record: Record, alpha: float, adjust: str | None) -> Summary:
    """Describe the hypothesis, the clusters and each statistic."""
    panel = record.panel
    head = [("Response", str(panel.response_name))]
    if record.spec:
        head.append(("Basis", record.spec.basis_label))
    head += [
        ("Alternative", f"{record.alternative} ({_DIRECTIONS[record.alternative]})"),
        *panel.facts(),
        ("Unmatched", "dealt again" if record.permute_unmatched else "kept in place"),
    ]
    pvalues = record.pvalues(adjust, alpha)
    tables = [facts("Rotating permutation test", head), _cluster_table(record)]
    places: dict[tuple[int, int], list[int]] = {pair: [] for pair in record.pairs}
    for place, outcome in enumerate(record.outcomes):
        places[outcome.pair].append(place)
    tables += [
        _pair_table(record, own, pvalues, alpha, adjust) for own in places.values()
    ]
    notes = [
        _mark_note(record, alpha, adjust),
        *star_meanings(record),
        *_model_notes(record),
        *cautions.of_the_test(record, alpha, adjust),
        *overlap_notes(record),
        _legend(record),
        *_guard_notes(record),
        *_target_notes(record),
        *panel.about.notes,
    ]
    return Summary(tables, notes)


def _cluster_table(record: Record) -> Table:
    rows = []
    for pair in record.pairs:
        run = record.arrangements(pair)
        counts = run.scheme.n_matched, run.scheme.n_leaving, run.scheme.n_entering
        used = (
            f"all {len(run):,} enumerated" if run.exact else f"{len(run):,} at random"
        )
        rows.append([*names(record, pair), *(f"{n:,}" for n in counts), used])
    headers = ["before", "after", "matched", "leaving", "entering", "permutations"]
    return Table("Clusters", rows, headers, "ll")


def _pair_table(
    record: Record,
    places: list[int],
    pvalues: Array,
    alpha: float,
    adjust: str | None,
) -> Table:
    rows = []
    pair = record.outcomes[places[0]].pair
    has_plain = any(outcome.caveat.plain is not None for outcome in record.outcomes)
    any_failed = any(record.outcomes[place].n_failed for place in places)
    for place in places:
        outcome = record.outcomes[place]
        final = pvalues[place]
        subject, estimates = outcome.compared
        error = outcome.pvalue_se(record.alternative)
        change, plain = outcome.change, outcome.caveat.plain
        if cautions.is_withheld(outcome, final, alpha):
            change, estimates = math.nan, (math.nan, math.nan)
        cells = [
            ("statistic", outcome.label),
            ("compares", subject),
            *zip(names(record, pair), _format.numbers(estimates), strict=True),
            ("change", _format.number(change)),
            *[("plain", _format.number(math.nan if plain is None else plain))]
            * has_plain,
            ("observed", _format.number(outcome.observed) or "missing"),
            ("p-value", _format.pvalue(outcome.pvalue(record.alternative))),
            ("MC error", _format.pvalue(error) if error else "0"),
        ]
        if adjust:
            cells.append(("adjusted", _format.pvalue(final)))
        if any_failed:
            cells.append(("failed", f"{outcome.n_failed:,}"))
        marks = "!" * record.is_doubted(place) + ("*" if final <= alpha else " ")
        headers, row = zip(*cells, ("", marks), strict=True)
        rows.append(row)
    return Table(
        "Change from {} to {}".format(*names(record, pair)), rows, headers, "ll"
    )


def _mark_note(record: Record, alpha: float, adjust: str | None) -> str:
    note = f"* is significant at the {_format.percent(alpha)} level"
    if adjust:
        note += f", after adjusting for all {len(record.tested)} tests ({adjust})"
    elif len(record.outcomes) > 1:
        note += ", each test taken alone (see adjust='minp')"
    return f"{note}."


def star_meanings(record: Record) -> list[str]:
    """Say for each kind of row what a star on it rejects."""
    subjects: dict[str, dict[str, None]] = {}
    others: dict[str, None] = {}
    for outcome in record.outcomes:
        if is_measure(outcome.builtin):
            subjects.setdefault(outcome.label, {})[outcome.compared[0]] = None
        else:
            others[outcome.label] = None
    notes = []
    for label, own in subjects.items():
        tied = any(o.caveat.tie for o in record.outcomes if o.label == label)
        move = "" if tied else _MOVES[record.alternative]
        listed = some(own, " or the ")
        if len(own) == 1:
            notes.append(f"If {label} has a *, the {listed} changed{move}.")
        else:
            notes.append(
                f"If {label} has a *, what that row compares changed{move}: the "
                f"{listed}."
            )
    if others:
        notes.append(
            f"If {' or '.join(others)} has a *, the distribution changed; this is "
            "where it shows. The null hypothesis is that the occasions are "
            "exchangeable, so what the row compares may itself be equal."
        )
    return notes


def _model_notes(record: Record) -> list[str]:
    """Show both changes wherever the model and the data disagree."""
    found = []
    for place, check in record.checks.items():
        if check.failed:
            name = row_name(record, record.outcomes[place])
            sign = -1 if record.outcomes[place].caveat.tie else 1  # the share above
            fitted, empirical = (_format.number(sign * change) for change in check[:2])
            found.append(f"{name}: fitted {fitted}, empirical {empirical}")
    if not found:
        return []
    chosen = record.spec and record.spec.chosen
    other_basis = "" if chosen else ", or a basis that fits ('auto')"
    return [
        "! The model misfits here: its change and the data's own disagree beyond "
        f"chance ({some(found)}). Do not report such a row. Use a studentised "
        f"statistic ('quantile', or drmperm.measures.Mean()){other_basis}; see "
        "model_check()."
    ]


def _legend(record: Record) -> str:
    meanings: dict[str, dict[str, None]] = {}
    for outcome in record.outcomes:
        if outcome.builtin:
            kind = "std" if outcome.builtin == "measure" else outcome.builtin
            meanings.setdefault(KINDS[kind].meaning, {})[outcome.label] = None
    parts = [f"{', '.join(labels)}: {meaning}" for meaning, labels in meanings.items()]
    observed = f"Observed is, for {'; for '.join(parts)}. " if parts else ""
    return f"{observed}MC error is the p-value's error from random permuting."


def _guard_notes(record: Record) -> list[str]:
    """Say where a studentised p-value does not come from the permutations alone."""
    guarded = [outcome for outcome in record.outcomes if any(outcome.floors)]
    notes = []
    if rows := [row_name(record, o) for o in guarded if o.caveat.heap]:
        notes.append(
            f"For {some(rows)}, many rows are tied at the percentile. The observed "
            "value then measures how clearly the two percentiles lie on different "
            "sides of an edge of that heap, and is 0 if both are within it."
        )
    if rows := [row_name(record, o) for o in guarded if o.caveat.tails]:
        notes.append(
            f"For {some(rows)}, values are heaped at or near a quantile that it uses, "
            "so the p-value is raised towards that of drmperm.estimate, if that is "
            "larger."
        )
    if labels := [o.label for o in guarded if o.centre]:
        notes.append(
            "Unequal numbers of clusters enter and leave, so the p-value of "
            f"{some(labels, ', ')} is the larger of those from the permutations and "
            "from the t distribution."
        )
    return notes


def _target_notes(record: Record) -> list[str]:
    rows = [row_name(record, o) for o in record.outcomes if o.caveat.target is not None]
    if not rows:
        return []
    return [
        f"For {some(rows)}, ties or the basis put the pooled quantile or mean out of "
        "the model's reach, so the ratio demands the share or mean that it fits to "
        "both occasions together."
    ]


def overlap_notes(record: Record) -> list[str]:
    """Name the pairs that share no cluster."""
    cure = "If they should, check how the clusters are labelled."
    if not record.panel.clustered:
        cure = "No clusters were given, so each row counts as independent."
    return [
        "{} and {} share no cluster. {}".format(*names(record, pair), cure)
        for pair in record.pairs
        if not record.arrangements(pair).scheme.n_matched
    ]
