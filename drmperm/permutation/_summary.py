"""The summary of a permutation test."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING

from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.data._labels import show
from drmperm.design._notes import NO_CLUSTERS
from drmperm.estimates._contrast import AnyContrast
from drmperm.estimates._summary import relative_notes
from drmperm.measures._definition import subject_of
from drmperm.permutation import _notes as test_notes
from drmperm.permutation._inversion import limits_of_measures
from drmperm.permutation._notes import names, row_name
from drmperm.permutation._pvalues import ALTERNATIVES, Outcome
from drmperm.reporting import _format
from drmperm.reporting._format import some
from drmperm.reporting._summary import Summary, Table, facts
from drmperm.statistics._catalogue import is_measure
from drmperm.statistics._spec import TestSpec

if TYPE_CHECKING:
    from drmperm.permutation._results import PermutationResults

# With more measures than this, a note does not name each.
_MOST_NAMED = 4
# A p-value within so many Monte Carlo errors of alpha gets a note.
_CLOSE = 2
_DIRECTIONS = {"two-sided": "any change", "less": "a decline", "greater": "a rise"}


def summarise(results: PermutationResults, alpha: float, adjust: str | None) -> Summary:
    """Describe the hypothesis, the clusters and each statistic."""
    panel = results._panel
    head = [("Response", responses_of(results))]
    if model := results._spec.model:
        is_used = any(o.is_fitted or not o.builtin for o in results._outcomes)
        head.append(("Basis", model._basis_label) if is_used else _format.UNUSED_MODEL)
    head += [
        ("Alternative", _alternative(results._spec)),
        *panel._facts(),
        (
            "Unmatched clusters",
            "permuted" if results._spec.permute_unmatched else "held fixed",
        ),
    ]
    pvalues = results._pvalues(adjust, alpha)
    tables = [facts("Rotating permutation test", head), _cluster_table(results)]
    places: dict[tuple[int, ...], list[int]] = {pair: [] for pair in results._spans}
    for place, outcome in enumerate(results._outcomes):
        places[outcome.span].append(place)
    limits = limits_of_measures(results, alpha)
    tables += [
        _contrast_table(results, rows, pvalues, limits, alpha, adjust)
        for rows in places.values()
    ]
    spec = results._spec
    notes: list[str | Note] = [
        _mark_note(results, alpha, adjust),
        *(claims_of_measures(results) if spec.has_margin or spec.is_between else []),
        *claims_of_others(results),
        *relative_notes(spec.relative),
        *_model_notes(results),
        *test_notes.reading_notes(results, alpha, adjust),
        *([NO_CLUSTERS] if not panel._clustered else []),
        *_accuracy_notes(results, alpha),
        *panel._about.notes,
    ]
    return Summary(tables, notes)


def _alternative(spec: TestSpec) -> str:
    claim = _DIRECTIONS.get(spec.alternative)
    if spec.has_margin:
        claim = spec.hypothesis.claim(spec.relative).removeprefix("is ")
    return f"{spec.alternative} ({claim})"


def response_of(results: PermutationResults, outcome: Outcome) -> str:
    """Name the response of one test."""
    return outcome.response or str(results._panel._response_name)


def responses_of(results: PermutationResults) -> str:
    """Name the responses of all tests."""
    return some((response_of(results, outcome) for outcome in results._outcomes), ", ")


def as_shown(outcome: Outcome) -> Outcome:
    """Return an outcome for display: ``ks`` gets the shares at its largest gap."""
    if (gap := outcome.largest_gap) is None:
        return outcome
    return replace(outcome, tie=gap._replace(value=float(f"{gap.value:.7g}")))


def _cluster_table(results: PermutationResults) -> Table:
    """Tabulate each contrast's matched and unmatched clusters, and its permutations."""
    rows = []
    for contrast in results._spec.contrasts:
        run = results._arrangements(contrast.span)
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
        ends = names(results, contrast.span)
        rows.append([*ends, *(f"{n:,}" for n in counts.values()), used])
    headers = [*(contrast.sides or ["first", "last"]), *counts, "permutations"]
    return Table("Clusters", rows, headers, "ll")


def _contrast_table(
    results: PermutationResults,
    places: list[int],
    pvalues: Array,
    limits: Array,
    alpha: float,
    adjust: str | None,
) -> Table:
    """Tabulate the tests of one contrast, without the columns that would be blank.

    ``places`` picks those tests from the outcomes, from their ``pvalues`` (adjusted if
    asked for) and from their ``limits`` : (n_outcomes, 2).
    """
    spec, outcomes = results._spec, results._outcomes
    contrast = outcomes[places[0]].contrast
    needs_label = any(o.is_labelled or not is_measure(o.builtin) for o in outcomes)
    has_plain = spec.composition or test_notes.rotation_bias_notes(results)
    has_responses = any(o.response for o in outcomes)
    rows = []
    for place in places:
        outcome, final = outcomes[place], pvalues[place]
        subject, estimates = as_shown(outcome).compared
        if has_responses and subject and not outcome.response:
            subject = subject_of(subject, results._panel._response_name)
        change, ends = as_shown(outcome).change, limits[place]
        # A statistic that estimates nothing has only its own value to show.
        observed = outcome.value if math.isnan(change) else math.nan
        if test_notes.is_withheld(outcome, final, alpha):
            change, estimates = math.nan, (math.nan, math.nan)
        plain = outcome.plain if has_plain and outcome.plain is not None else math.nan
        cells = [
            ("test", _test_name(outcome, subject) if needs_label else ""),
            ("null hypothesis", _null_of(results, outcome, subject)),
        ]
        if spec.groups:
            cells.append((str(spec.groups.name), show(results._group_of(outcome))))
        if contrast.is_pair:
            occasions = names(results, contrast.span)
            cells += zip(occasions, _format.numbers(estimates), strict=True)
        shown, lower, upper = _format.alike([change, *ends])
        cells += [(contrast.words.quantity, shown), ("plain", _format.number(plain))]
        has_limit, level = spec.hypothesis.sides, _format.percent(1 - alpha)
        if all(has_limit):
            cells += zip(spec.hypothesis.headings(alpha), (lower, upper), strict=True)
        else:
            cells += [
                (f"lower {level}", lower) if has_limit[0] else (f"upper {level}", upper)
            ]
        cells += [
            ("observed", "" if outcome.obstacle else _format.number(observed)),
            ("p-value", _format.pvalue(outcome.pvalue(spec.alternative)) or "missing"),
            ("adjusted", _format.pvalue(final) if adjust else ""),
            ("failed", f"{outcome.n_failed:,}" if outcome.n_failed else ""),
            ("", marks_of(results, place, final <= alpha)),
        ]
        headers, row = zip(*cells, strict=True)
        rows.append(row)
    kept = [any(column) for column in zip(*rows, strict=True)]
    return Table(
        title_of(results, contrast),
        [list(compress(row, kept)) for row in rows],
        list(compress(headers, kept)),
        "l" * sum(kept[: 3 if spec.groups else 2]),
    )


def marks_of(results: PermutationResults, place: int, is_significant: bool) -> str:
    """Return "!" for a test whose model misfits, and "*" for a significant one."""
    doubt = "!" if results._is_doubted(place) else ""
    return f"{doubt}*" if is_significant else doubt


def _test_name(outcome: Outcome, subject: str) -> str:
    """Name a row's statistic, with what it compares unless the null says that."""
    if is_measure(outcome.builtin):
        return outcome.label
    name = _format.test_label(outcome.label, outcome.level)
    is_said = subject == outcome.label or subject == outcome.subject != outcome.about
    return name if is_said or not subject else f"{name} ({subject})"


def _null_of(results: PermutationResults, outcome: Outcome, subject: str) -> str:
    """Say in a few words what a row's null hypothesis is."""
    spec, quantity = results._spec, results._words.quantity
    if not is_measure(outcome.builtin):
        return "distribution moved" if spec.has_margin else "same distribution"
    if spec.has_margin:
        return f"given {quantity} in {subject}"
    if spec.is_between:
        return f"same {quantity} in {subject}"
    return f"same {subject}" if outcome.contrast.is_pair else f"no slope in {subject}"


def title_of(results: PermutationResults, contrast: AnyContrast) -> str:
    """Say in words which contrast was tested."""
    spec = results._spec
    options = {
        "standardised": spec.composition,
        "composite": spec.composite,
        "relative": contrast.relative,
    }
    words = [word for word, applies in options.items() if applies]
    title = " ".join([*words, contrast.words.noun]).capitalize()
    title += " from {} to {}".format(*names(results, contrast.span)) + contrast.per
    if spec.is_between:
        title += ": difference between groups"
    return title


def _mark_note(results: PermutationResults, alpha: float, adjust: str | None) -> str:
    """Say what the mark * means, and whether the p-values are adjusted."""
    note = f"* rejects the null hypothesis at the {_format.percent(alpha)} level"
    if adjust:
        note += f", after adjusting for all {len(results._tested)} tests ({adjust})"
        if any(is_measure(outcome.builtin) for outcome in results._tested):
            note += "; the intervals are not adjusted"
    elif len(results._outcomes) > 1:
        note += " (p-values not adjusted)"
    return f"{note}."


def _finding(results: PermutationResults, subject: str) -> str:
    """Say what a significant test shows of a measure: "median fell"."""
    spec, words = results._spec, results._words
    a = b = ""
    if spec.is_between and spec.groups:
        a, b = (
            f"{spec.groups.name} {show(spec.groups.labels[g])}" for g in spec.domains[0]
        )
    if spec.has_margin:
        gap = f" for {b}, less that for {a}," if spec.is_between else ""
        claim = spec.hypothesis.claim(spec.relative)
        return f"{spec.contrasts[0].phrase(subject)}{gap} {claim}"
    findings = words.findings_between if spec.is_between else words.findings
    finding = findings[ALTERNATIVES.index(spec.alternative)]
    if spec.is_between:
        finding += f" for {b} than for {a}"
    return f"{subject} {finding}"


def claims_of_measures(results: PermutationResults) -> list[str]:
    """Say for each measure what a significant result means."""
    subjects: dict[str, dict[str, None]] = {}
    for outcome in results._outcomes:
        if is_measure(outcome.builtin):
            subjects.setdefault(outcome.label, {})[outcome.compared[0]] = None
    if sum(map(len, subjects.values())) > _MOST_NAMED:
        finding = _finding(results, "value compared")
        return [f"Each row of a measure tests whether the {finding}."]
    return [
        f"{label} tests whether the {_finding(results, ' or the '.join(compared))}."
        for label, compared in subjects.items()
    ]


def claims_of_others(results: PermutationResults) -> list[str]:
    """State the null hypothesis of the statistics that are no measures."""
    spec = results._spec
    null = results._words.exchangeable
    if spec.has_margin:
        moved = "rescaled" if spec.relative else "shifted"
        null = f"the whole distribution was {moved} by that value"
    others = [o.label for o in results._outcomes if not is_measure(o.builtin)]
    return [of_distribution(others, null)] if others else []


def of_distribution(labels: list[str], null: str) -> str:
    """Say what a statistic that is no measure tests."""
    return (
        f"For {some(labels, ', ')}, the null hypothesis is that {null}. A "
        "significant result need not mean that the value shown has changed."
    )


def _model_notes(results: PermutationResults) -> list[str]:
    """Show both changes wherever the model and the data disagree."""
    misfits = []
    for place, check in results._checks.items():
        if check.failed:
            name = row_name(results, results._outcomes[place])
            sign = -1 if results._outcomes[place].tie else 1  # the share above
            fitted, empirical = (_format.number(sign * change) for change in check[:2])
            misfits.append(f"{name}: fitted {fitted}, empirical {empirical}")
    if not misfits:
        return []
    chosen = results._spec.model and results._spec.model._chosen
    other_basis = "" if chosen else ", or a basis that fits ('auto')"
    return [
        "! The model misfits here: its change and the data's own disagree beyond "
        f"chance ({some(misfits)}). For the change itself, use 'quantile' "
        f"or a measure{other_basis}; see "
        "model_check()."
    ]


def _accuracy_notes(results: PermutationResults, alpha: float) -> list[str]:
    """Name the tests that are not exact, and those that another seed could turn."""
    side = results._spec.alternative
    inexact, close = [], []
    for outcome in results._tested:
        pvalue, name = outcome.pvalue(side), row_name(results, outcome)
        if outcome.is_linearised or pvalue == outcome.floor(side):
            inexact.append(outcome.label if outcome.is_labelled else outcome.subject)
        is_close = abs(pvalue - alpha) < _CLOSE * outcome.pvalue_se(side)
        if is_close and outcome.least_pvalue(side) <= alpha:  # Else a note says more.
            close.append(name)
    notes = []
    if inexact:
        is_all = len(inexact) == len(results._tested)
        which = "" if is_all else f" for the {some(inexact, ', ')}"
        notes.append(f"The p-values{which} rest on a large sample, and are not exact.")
    if close:
        notes.append(
            f"Within Monte Carlo error of {_format.percent(alpha)}: {some(close)}. "
            "Raise n_resamples."
        )
    return notes
