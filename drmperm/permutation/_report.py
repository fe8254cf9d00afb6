"""The summary of a permutation test."""

import math

import numpy as np

from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.data._labels import show
from drmperm.design._notes import NO_CLUSTERS
from drmperm.permutation import _cautions as cautions
from drmperm.permutation._cautions import names, row_name
from drmperm.permutation._pvalues import ALTERNATIVES, Outcome
from drmperm.permutation._record import Record
from drmperm.reporting import _format
from drmperm.reporting._format import some
from drmperm.reporting._summary import Summary, Table, facts
from drmperm.statistics._catalogue import KINDS, is_measure
from drmperm.statistics._studentised import Studentised

_DIRECTIONS = {"two-sided": "any change", "less": "a decline", "greater": "a rise"}
# What a significant measure did, for each alternative: by (between groups, a trend).
_FINDINGS = {
    (False, False): ("changed", "fell", "rose"),
    (False, True): ("has a trend", "has a falling trend", "has a rising trend"),
    (True, False): (
        "changed differently",
        "rose less, or fell more,",
        "rose more, or fell less,",
    ),
    (True, True): ("has another slope", "has a lower slope", "has a higher slope"),
}


def summarise(record: Record, alpha: float, adjust: str | None) -> Summary:
    """Describe the hypothesis, the clusters and each statistic."""
    panel = record.panel
    head = [("Response", str(panel.response_name))]
    if record.spec:
        head.append(("Basis", record.spec.basis_label))
    head += [
        ("Alternative", f"{record.alternative} ({_DIRECTIONS[record.alternative]})"),
        *panel.facts(),
        (
            "Unmatched clusters",
            "permuted" if record.permute_unmatched else "held fixed",
        ),
    ]
    pvalues = record.pvalues(adjust, alpha)
    tables = [facts("Rotating permutation test", head), _cluster_table(record)]
    places: dict[tuple[int, ...], list[int]] = {pair: [] for pair in record.spans}
    for place, outcome in enumerate(record.outcomes):
        places[outcome.span].append(place)
    tables += [
        _pair_table(record, own, pvalues, alpha, adjust) for own in places.values()
    ]
    notes: list[str | Note] = [
        _mark_note(record, alpha, adjust),
        *what_is_rejected(record),
        *_aim_notes(record),
        *_model_notes(record),
        *cautions.reading_notes(record, alpha, adjust),
        *overlap_notes(record),
        _legend(record),
        *_guard_notes(record),
        *_target_notes(record),
        *panel.about.notes,
    ]
    return Summary(tables, notes)


def _cluster_table(record: Record) -> Table:
    rows = []
    headers = ["before", "after", "matched", "leaving", "entering", "permutations"]
    if record.aim.is_trend:
        headers[:5] = ["first", "last", "in 2 or more", "in only 1"]
    for pair in record.spans:
        run = record.arrangements(pair)
        scheme = run.scheme
        counts = [scheme.n_matched, scheme.n_leaving, scheme.n_entering]
        if record.aim.is_trend:
            counts[1:] = [len(scheme.clusters) - scheme.n_matched]
        used = (
            f"all {len(run):,} enumerated" if run.exact else f"{len(run):,} at random"
        )
        rows.append([*names(record, pair), *(f"{n:,}" for n in counts), used])
    return Table("Clusters", rows, headers, "ll")


def _pair_table(
    record: Record,
    places: list[int],
    pvalues: Array,
    alpha: float,
    adjust: str | None,
) -> Table:
    rows = []
    aim = record.aim
    pair = record.outcomes[places[0]].span
    has_plain = aim.is_standardised or bool(cautions.rotation_bias_notes(record))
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
        ]
        if aim.groups:
            cells.append((str(aim.groups.name), show(aim.label(outcome.domain))))
        if not aim.is_trend:
            cells += zip(names(record, pair), _format.numbers(estimates), strict=True)
        cells.append(("slope" if aim.is_trend else "change", _format.number(change)))
        if has_plain:
            cells.append(
                ("plain", _format.number(math.nan if plain is None else plain))
            )
        cells += [
            ("observed", _format.number(outcome.observed) or "missing"),
            ("p-value", _format.pvalue(outcome.pvalue(record.alternative))),
            (
                "MC error",
                "none"
                if _is_raised(record, outcome)
                else _format.pvalue(error)
                if error
                else "0",
            ),
        ]
        if adjust:
            cells.append(("adjusted", _format.pvalue(final)))
        if any_failed:
            cells.append(("failed", f"{outcome.n_failed:,}"))
        marks = "!" * record.is_doubted(place) + ("*" if final <= alpha else " ")
        headers, row = zip(*cells, ("", marks), strict=True)
        rows.append(row)
    return Table(title_of(record, pair), rows, headers, "lll" if aim.groups else "ll")


def title_of(record: Record, span: tuple[int, ...]) -> str:
    """Say in words which contrast was tested."""
    aim = record.aim
    words = ["standardised"] * aim.is_standardised + ["composite"] * aim.composite
    title = " ".join([*words, "trend" if aim.is_trend else "change"]).capitalize()
    title += " from {} to {}".format(*names(record, span))
    if aim.is_trend:
        title += f", per {record.panel.occasions.slope(np.ones(len(span), bool))[1]}"
    return title + ": difference between groups" * aim.is_between


def _mark_note(record: Record, alpha: float, adjust: str | None) -> str:
    note = f"* is significant at the {_format.percent(alpha)} level"
    if adjust:
        note += f", after adjusting for all {len(record.tested)} tests ({adjust})"
    elif len(record.outcomes) > 1:
        note += ", not adjusted for multiple tests (see adjust='minp')"
    return f"{note}."


def what_is_rejected(record: Record) -> list[str]:
    """Say for each kind of row what a significant result means."""
    aim = record.aim
    subjects: dict[str, dict[str, None]] = {}
    others: dict[str, None] = {}
    for outcome in record.outcomes:
        if is_measure(outcome.builtin):
            subjects.setdefault(outcome.label, {})[outcome.compared[0]] = None
        else:
            others[outcome.label] = None
    finding = _FINDINGS[aim.is_between, aim.is_trend][
        ALTERNATIVES.index(record.alternative)
    ]
    if aim.is_between:
        assert aim.groups is not None
        a, b = (show(aim.groups.labels[g]) for g in aim.domains[0])
        finding += f" for {aim.groups.name} {b} than for {aim.groups.name} {a}"
    notes = []
    for label, own in subjects.items():
        notes.append(f"{label} tests whether the {some(own, ' or the ')} {finding}.")
    if others:
        null = "the occasions are exchangeable"
        if aim.is_trend:
            null = "the series are stationary"
        notes.append(
            f"For {' and '.join(others)}, the null hypothesis is that {null}. A "
            "significant result shows that the distribution changed, but not "
            "necessarily the percentile or mean shown."
        )
    return notes


def _aim_notes(record: Record) -> list[str]:
    notes = []
    if record.aim.is_trend:
        notes.append(
            "The slope is in the units of what is compared, and the trend need not be "
            "linear. The test is exact if each cluster's series is stationary and "
            "reversible in time; for a measure, it is otherwise valid in large samples."
        )
    if record.aim.composite:
        notes.append(
            "The composite test uses only the occasions that it compares. It assumes "
            "that entering and leaving clusters are like those that stay."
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
            meaning = KINDS.get(outcome.builtin, Studentised).meaning
            if is_measure(outcome.builtin) and not _is_plain_pair(record, outcome):
                meaning = Studentised.meaning
            elif record.aim.is_trend:
                meaning = meaning.replace("difference", "slope")
            meanings.setdefault(meaning, {})[outcome.label] = None
    parts = [
        f"{', '.join(labels)} is {meaning}" for meaning, labels in meanings.items()
    ]
    observed = "".join(f"Observed for {part}. " for part in parts)
    note = f"{observed}MC error is the p-value's Monte Carlo error"
    if any(_is_raised(record, outcome) for outcome in record.tested):
        note += "; none marks a large-sample p-value"
    return f"{note}."


def _is_raised(record: Record, outcome: Outcome) -> bool:
    """Return whether a p-value is its floor, and so not that of the permutations."""
    floor = outcome.floors[ALTERNATIVES.index(record.alternative)]
    return outcome.pvalue(record.alternative) == floor


def _is_plain_pair(record: Record, outcome: Outcome) -> bool:
    aim = record.aim
    return len(outcome.span) == 2 and not (aim.is_standardised or aim.is_between)


def _guard_notes(record: Record) -> list[str]:
    """Say where a studentised p-value does not come from the permutations alone."""
    guarded = [outcome for outcome in record.outcomes if any(outcome.floors)]
    notes = []
    if rows := [row_name(record, o) for o in guarded if o.caveat.heap]:
        notes.append(
            f"For {some(rows)}, many rows are tied at the percentile. The statistic "
            "is 0 if both percentiles equal the tied value. To see smaller changes, "
            "test ShareBelow."
        )
    near = [o for o in guarded if o.caveat.tails and not o.caveat.heap]
    if rows := [row_name(record, outcome) for outcome in near]:
        notes.append(
            f"For {some(rows)}, values are heaped near a quantile, so the p-value is "
            "conservative: it is raised, at most to that of drmperm.estimate."
        )
    if labels := [o.label for o in guarded if o.centre]:
        cause = "Unequal numbers of clusters enter and leave"
        if record.aim.is_trend:
            cause = (
                "Entries and exits are unbalanced, or the occasions are unevenly spaced"
            )
        notes.append(
            f"{cause}, so the p-value of "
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
        cure = NO_CLUSTERS.text
    apart = [
        "{} and {}".format(*names(record, span))
        for span in record.spans
        if not record.arrangements(span).scheme.n_matched
    ]
    what = "The occasions" if record.aim.is_trend else some(apart)
    return [f"{what} share no cluster. {cure}"] if apart else []
