"""One table for the results of several tests."""

from collections.abc import Mapping
from typing import Any

from drmperm._utils.checks import check_level, distinct_labels
from drmperm.data._labels import show
from drmperm.exceptions import InputTypeError
from drmperm.permutation import _notes as test_notes
from drmperm.permutation._results import PermutationResults
from drmperm.permutation._summary import (
    as_shown,
    claims_of_measures,
    claims_of_others,
    marks_of,
    responses_of,
    title_of,
)
from drmperm.reporting import _format
from drmperm.reporting._summary import Summary, Table


def summary_tests(
    results: Any, *, alpha: float = 0.05, adjust: str | None = None
) -> Summary:
    """Set several permutation tests side by side, as ``summary_col`` does for models.

    Parameters
    ----------
    results : list or dict of PermutationResults
        A column for each. A dict names them; by default, by their responses.
    alpha : float
        The significance level at which changes are marked.
    adjust : str, optional
        As for ``PermutationResults.summary_frame``, within each column.

    Returns
    -------
    statsmodels.iolib.summary.Summary
        Each cell has the change in what is compared, and the p-value.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> panel = dp.Panel.from_frame(data, "mor", "year", "mill")
    >>> tests = {
    ...     name: dp.RotatingPermutationTest(panel, name).run(99, rng=1)
    ...     for name in ("quantile", "gini")
    ... }
    >>> latex = dp.summary_tests(tests).as_latex()
    """
    alpha = check_level(alpha)
    given = list(results.values()) if isinstance(results, Mapping) else results
    if not isinstance(given, list | tuple) or {type(r) for r in given} != {
        PermutationResults
    }:
        raise InputTypeError(
            "summary_tests needs a list or dict of what run() returns, not "
            f"{results!r:.40}. For Estimates, use their summary_table()."
        )
    tests = list(given)
    names = results if isinstance(results, Mapping) else list(map(responses_of, tests))
    columns = distinct_labels(zip(map(str, names), tests, strict=True))
    cells = [_cells(test, alpha, adjust) for test in tests]
    keys = dict.fromkeys(key for column in cells for key in column)
    rows = [[*key, *(column.get(key, "") for column in cells)] for key in keys]
    headers = ["before", "after", "statistic", "compares", *columns]
    how = f"adjusted by {adjust} within each column" if adjust else "not adjusted"
    notes = [
        f"Each cell has the change and, in brackets, its p-value, {how}. * is "
        f"significant at the {_format.percent(alpha)} level."
    ]
    for test in tests:
        notes += claims_of_measures(test) + claims_of_others(test)
    if any(check.failed for test in tests for check in test._checks.values()):
        notes[0] += " ! marks a model that misfits: see that test's own summary."
    for name, test in columns.items():
        remarks = list(map(str, test_notes.reading_notes(test, alpha, adjust)))
        remarks += test._panel._about.notes
        spec, contrast = test._spec, test._spec.contrasts[0]
        if spec.composite or spec.composition or spec.relative or not contrast.is_pair:
            remarks.insert(0, f"{title_of(test, contrast)}.")
        if test._spec.alternative != "two-sided":
            remarks.insert(0, f"The alternative is {test._spec.alternative!r}.")
        notes += [f"{name}: {note}" for note in remarks]
    return Summary([Table("Rotating permutation tests", rows, headers, "llll")], notes)


def _cells(
    results: PermutationResults, alpha: float, adjust: str | None
) -> dict[tuple[str, ...], str]:
    """Return one test's column: "change (p-value)" and marks, by the row's labels."""
    cells = {}
    for place, pvalue in enumerate(results._pvalues(adjust, alpha)):
        outcome = results._outcomes[place]
        subject = outcome.compared[0]
        marks = marks_of(results, place, pvalue <= alpha)
        change = _format.number(as_shown(outcome).change)
        if test_notes.is_withheld(outcome, pvalue, alpha):
            change = ""
        label = outcome.label
        if outcome.tie:  # Two levels can fall in one point mass.
            label = _format.test_label(label, outcome.level)
        if outcome.domain:
            subject += f", {show(results._group_of(outcome))}"
        if not outcome.contrast.is_pair:
            subject = f"{results._words.quantity} of the {subject}"
        key = (*test_notes.names(results, outcome.span), label, subject)
        cells[key] = f"{change} ({_format.pvalue(pvalue)}){marks}".strip()
    return cells
