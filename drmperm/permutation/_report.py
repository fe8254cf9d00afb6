"""The summary of a permutation test."""

import math
from dataclasses import replace

from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.data._labels import show
from drmperm.design._notes import NO_CLUSTERS
from drmperm.estimates._contrast import AnyContrast
from drmperm.estimates._notes import relative_notes
from drmperm.measures._definition import subject_of
from drmperm.permutation import _notes as test_notes
from drmperm.permutation._notes import names, row_name
from drmperm.permutation._pvalues import ALTERNATIVES, Outcome
from drmperm.permutation._record import Record
from drmperm.reporting import _format
from drmperm.reporting._format import some
from drmperm.reporting._summary import Summary, Table, facts
from drmperm.statistics._catalogue import BUILTIN, is_measure
from drmperm.statistics._spec import TestSpec
from drmperm.statistics._studentised import Studentised

# With more measures than this, a note does not name each.
_MOST_NAMED = 4
_DIRECTIONS = {"two-sided": "any change", "less": "a decline", "greater": "a rise"}


def summarise(record: Record, alpha: float, adjust: str | None) -> Summary:
    """Describe the hypothesis, the clusters and each statistic."""
    panel = record.panel
    head = [("Response", responses_of(record))]
    if model := record.spec.model:
        head.append(("Basis", model.basis_label))
    head += [
        (
            "Alternative",
            _alternative(record.spec),
        ),
        *panel.facts(),
        (
            "Unmatched clusters",
            "permuted" if record.spec.permute_unmatched else "held fixed",
        ),
    ]
    pvalues = record.pvalues(adjust, alpha)
    tables = [facts("Rotating permutation test", head), _cluster_table(record)]
    places: dict[tuple[int, ...], list[int]] = {pair: [] for pair in record.spans}
    for place, outcome in enumerate(record.outcomes):
        places[outcome.span].append(place)
    tables += [
        _contrast_table(record, rows, pvalues, alpha, adjust)
        for rows in places.values()
    ]
    notes: list[str | Note] = [
        _mark_note(record, alpha, adjust),
        *what_is_rejected(record),
        *relative_notes(record.spec.relative),
        *_model_notes(record),
        *test_notes.reading_notes(record, alpha, adjust),
        *[NO_CLUSTERS] * (not panel.clustered),
        _legend(record),
        *panel.about.notes,
    ]
    return Summary(tables, notes)


def _alternative(spec: TestSpec) -> str:
    claim = _DIRECTIONS.get(spec.alternative)
    if spec.has_margin:
        claim = spec.hypothesis.claim(spec.relative).removeprefix("is ")
    return f"{spec.alternative} ({claim})"


def response_of(record: Record, outcome: Outcome) -> str:
    """Name the response of one test."""
    return outcome.response or str(record.panel.response_name)


def responses_of(record: Record) -> str:
    """Name the responses of all tests."""
    return some((response_of(record, outcome) for outcome in record.outcomes), ", ")


def as_shown(outcome: Outcome) -> Outcome:
    """Let a test of two CDFs show the shares where they are farthest apart."""
    if (gap := outcome.largest_gap) is None:
        return outcome
    return replace(outcome, tie=gap._replace(value=float(f"{gap.value:.7g}")))


def _cluster_table(record: Record) -> Table:
    rows = []
    for contrast in record.spec.contrasts:
        run = record.arrangements(contrast.span)
        scheme = run.scheme
        n_once = len(scheme.clusters) - scheme.n_matched
        counts = {"in 2 or more": scheme.n_matched, "in only 1": n_once}
        if contrast.is_pair:
            counts = {
                "matched": scheme.n_matched,
                "leaving": scheme.n_leaving,
                "entering": scheme.n_entering,
            }
        used = (
            f"all {len(run):,} enumerated" if run.exact else f"{len(run):,} at random"
        )
        ends = names(record, contrast.span)
        rows.append([*ends, *(f"{n:,}" for n in counts.values()), used])
    headers = [*(contrast.sides or ["first", "last"]), *counts, "permutations"]
    return Table("Clusters", rows, headers, "ll")


def _contrast_table(
    record: Record,
    places: list[int],
    pvalues: Array,
    alpha: float,
    adjust: str | None,
) -> Table:
    rows = []
    spec = record.spec
    contrast = record.outcomes[places[0]].contrast
    has_plain = spec.composition or test_notes.rotation_bias_notes(record)
    any_failed = any(record.outcomes[place].n_failed for place in places)
    for place in places:
        outcome = record.outcomes[place]
        final = pvalues[place]
        subject, estimates = as_shown(outcome).compared
        if not outcome.response and any(o.response for o in record.outcomes):
            subject = subject and subject_of(subject, record.panel.response_name)
        error = outcome.pvalue_se(record.spec.alternative)
        change, plain = as_shown(outcome).change, outcome.plain
        if test_notes.is_withheld(outcome, final, alpha):
            change, estimates = math.nan, (math.nan, math.nan)
        cells = [
            ("statistic", outcome.label),
            ("compares", subject),
            ("null", null_of(record, outcome)),
        ]
        if spec.groups:
            cells.append((str(spec.groups.name), show(record.group_of(outcome))))
        if contrast.is_pair:
            occasions = names(record, contrast.span)
            cells += zip(occasions, _format.numbers(estimates), strict=True)
        cells.append((contrast.words.quantity, _format.number(change)))
        if has_plain:
            cells.append(
                ("plain", _format.number(math.nan if plain is None else plain))
            )
        cells += [
            (
                "observed",
                "missing" if outcome.obstacle else _format.number(outcome.value),
            ),
            ("p-value", _format.pvalue(outcome.pvalue(record.spec.alternative))),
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
    return Table(
        title_of(record, contrast), rows, headers, "llll" if spec.groups else "lll"
    )


def null_of(record: Record, outcome: Outcome) -> str:
    """Say in two words what a row's null hypothesis is about."""
    if not is_measure(outcome.builtin):
        return "distribution moved" if record.spec.has_margin else "same distribution"
    if record.spec.has_margin:
        return f"given {record.words.quantity}"
    if record.spec.is_between:
        return f"same {record.words.quantity}"
    if not outcome.contrast.is_pair:
        return "no slope"
    return "same value" if math.isnan(outcome.level) else "same percentile"


def title_of(record: Record, contrast: AnyContrast) -> str:
    """Say in words which contrast was tested."""
    spec = record.spec
    words = ["standardised"] * bool(spec.composition) + ["composite"] * spec.composite
    words += ["relative"] * contrast.relative
    title = " ".join([*words, contrast.words.noun]).capitalize()
    title += " from {} to {}".format(*names(record, contrast.span)) + contrast.per
    return title + ": difference between groups" * spec.is_between


def _mark_note(record: Record, alpha: float, adjust: str | None) -> str:
    note = f"* is significant at the {_format.percent(alpha)} level"
    if adjust:
        note += f", after adjusting for all {len(record.tested)} tests ({adjust})"
    elif len(record.outcomes) > 1:
        note += ", not adjusted for multiple tests (see adjust='minp')"
    return f"{note}."


def _finding(record: Record, subject: str) -> str:
    """Say what a significant test shows of a measure: "median fell"."""
    spec, words = record.spec, record.words
    a = b = ""
    if spec.is_between and spec.groups:
        a, b = (
            f"{spec.groups.name} {show(spec.groups.labels[g])}" for g in spec.domains[0]
        )
    if spec.has_margin:
        gap = f" for {b}, less that for {a}," * spec.is_between
        claim = spec.hypothesis.claim(spec.relative)
        return f"{spec.contrasts[0].phrase(subject)}{gap} {claim}"
    findings = words.findings_between if spec.is_between else words.findings
    finding = findings[ALTERNATIVES.index(spec.alternative)]
    return f"{subject} {finding}" + f" for {b} than for {a}" * spec.is_between


def what_is_rejected(record: Record) -> list[str]:
    """Say for each kind of row what a significant result means."""
    spec = record.spec
    subjects: dict[str, dict[str, None]] = {}
    others: dict[str, None] = {}
    for outcome in record.outcomes:
        if is_measure(outcome.builtin):
            subjects.setdefault(outcome.label, {})[outcome.compared[0]] = None
        else:
            others[outcome.label] = None
    notes = [
        f"{label} tests whether the {_finding(record, ' or the '.join(compared))}."
        for label, compared in subjects.items()
    ]
    if sum(map(len, subjects.values())) > _MOST_NAMED:
        rows = "row of a measure" if others else "row"
        notes = [f"Each {rows} tests whether the {_finding(record, 'value compared')}."]
    if not others:
        return notes
    null = record.words.exchangeable
    if spec.has_margin:
        moved = "rescaled" if spec.relative else "shifted"
        null = f"the whole distribution was {moved} by that value"
    return [*notes, of_distribution(list(others), null)]


def of_distribution(labels: list[str], null: str) -> str:
    """Say what a statistic that is no measure tests."""
    return (
        f"For {_format.all_of(labels)}, the null hypothesis is that {null}. A "
        "significant result need not mean that the value shown has changed."
    )


def _model_notes(record: Record) -> list[str]:
    """Show both changes wherever the model and the data disagree."""
    found = []
    for place, check in record.checks.items():
        if check.failed:
            name = row_name(record, record.outcomes[place])
            sign = -1 if record.outcomes[place].tie else 1  # the share above
            fitted, empirical = (_format.number(sign * change) for change in check[:2])
            found.append(f"{name}: fitted {fitted}, empirical {empirical}")
    if not found:
        return []
    chosen = record.spec.model and record.spec.model.chosen
    other_basis = "" if chosen else ", or a basis that fits ('auto')"
    return [
        "! The model misfits here: its change and the data's own disagree beyond "
        f"chance ({some(found)}). For the change itself, use 'quantile' "
        f"or a measure{other_basis}; see "
        "model_check()."
    ]


def _legend(record: Record) -> str:
    meanings: dict[str, dict[str, None]] = {}
    for outcome in record.outcomes:
        if outcome.builtin:
            kind = outcome.builtin
            if kind == "measure" and not math.isnan(outcome.level):
                kind = "quantile"  # of another response
            meaning = BUILTIN.get(kind, Studentised).meaning
            if is_measure(outcome.builtin) and not _is_plain_pair(record, outcome):
                meaning = Studentised.meaning
            elif not outcome.contrast.is_pair:
                meaning = meaning.replace("difference", record.words.quantity)
            meanings.setdefault(meaning, {})[outcome.label] = None
    undone = ", once the null value is taken out" * record.spec.has_margin
    parts = [
        f"{some(labels, ', ')} is {meaning}{undone}"
        for meaning, labels in meanings.items()
    ]
    observed = "".join(f"Observed for {part}. " for part in parts)
    note = f"{observed}MC error is the p-value's Monte Carlo error"
    if any(_is_raised(record, outcome) for outcome in record.tested):
        note += "; none marks a large-sample p-value"
    if labels := [o.label for o in record.tested if o.is_linearised]:
        note += f". For {some(labels, ', ')}, the test is linearised, and so not exact"
    return f"{note}."


def _is_raised(record: Record, outcome: Outcome) -> bool:
    """Return whether a p-value is its floor, and so not that of the permutations."""
    floor = outcome.floor(record.spec.alternative)
    return outcome.pvalue(record.spec.alternative) == floor


def _is_plain_pair(record: Record, outcome: Outcome) -> bool:
    spec = record.spec
    return len(outcome.span) == 2 and not (spec.composition or spec.is_between)
