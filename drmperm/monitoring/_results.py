"""The results of a monitoring programme, and the page that its committee gets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drmperm._utils.notes import Note
from drmperm._utils.typing import Array, Label
from drmperm.data._labels import show
from drmperm.data._saving import SavedFields
from drmperm.monitoring._programme import Programme, Watched
from drmperm.permutation._summary import of_distribution
from drmperm.reporting import _format
from drmperm.reporting._format import all_of, counted, percent, some
from drmperm.reporting._summary import ShownAsTable, Summary, Table, facts

# --------------------------------------------------------------------------------------
# The public class, which holds every look's numbers.


@dataclass(eq=False, repr=False)
class MonitoringResults(ShownAsTable, SavedFields):
    """Every look so far, as ``monitor`` returns them. They hold no row of the data.

    Examples
    --------
    >>> import drmperm as dp
    >>> panel = dp.Panel.from_frame(dp.datasets.load_lumber(), "mor", "year", "mill")
    >>> report = dp.monitor(panel, "mean", baseline=[2019, 2020], horizon=10, rng=1)
    >>> report.summary_frame().occasion.tolist()
    [2021, 2022, 2023, 2024]
    """

    _kind = "MonitoringResults"
    # The tables are (n_looks, n_watched), and NaN where a look had nothing to test.
    _programme: Programme
    _watched: Sequence[Watched]
    _estimates: Array
    _lower: Array
    _upper: Array
    _pvalues: Array
    _is_blind: Array  # whether too few clusters kept every p-value above the threshold
    _starts: Array  # (n_watched,): the baseline's own estimates, or NaN
    _by: Label  # the name of the groups
    _facts: Sequence[Sequence[str]]
    _notes: Sequence[Note]

    @property
    def first_alarm(self) -> Label:
        """The occasion of the first alarm, or None."""
        programme, look = self._programme, self._first_alarm
        return (
            None if look is None else programme.occasions.labels[programme.looks[look]]
        )

    def summary_frame(self) -> pd.DataFrame:
        """Return a row for each look, measure and group. New looks come last.

        Returns
        -------
        DataFrame
            Columns ``measure``; ``group``, with ``by=``; ``occasion``; ``estimate``,
            the change since the baseline or, without one, the level; ``ci_lower`` and
            ``ci_upper``, which hold together over the whole programme; ``pvalue``, not
            adjusted; ``threshold``; and ``alarm``, whether it is at most that.
        """
        programme, watched = self._programme, self._watched
        count = len(programme.looks)
        keys = {"measure": pd.Index([test.measure for test in watched] * count)}
        if self._by is not None:
            groups = [test.group for test in watched] * count
            keys["group"] = pd.Index(groups, tupleize_cols=False)
        codes = np.repeat(programme.looks, len(watched))
        return pd.DataFrame(
            {
                **keys,
                "occasion": programme.occasions.index(codes),
                "estimate": self._estimates.ravel(),
                "ci_lower": self._lower.ravel(),
                "ci_upper": self._upper.ravel(),
                "pvalue": self._pvalues.ravel(),
                "threshold": self._threshold,
                "alarm": self._alarms.ravel(),
            },
            copy=True,
        )

    def summary(self) -> Summary:
        """Report each look, its limit and its verdict, and the looks that remain.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return summarise(self)

    def _shown(self) -> tuple[str, pd.DataFrame]:
        return f"<MonitoringResults: {status(self)}>", self.summary_frame()

    @property
    def _threshold(self) -> float:
        return self._programme.threshold(len(self._watched))

    @property
    def _alarms(self) -> Array:
        return self._pvalues <= self._threshold

    @property
    def _first_alarm(self) -> int | None:
        """The first look with an alarm."""
        looks = np.flatnonzero(self._alarms.any(axis=1))
        return int(looks[0]) if looks.size else None


# --------------------------------------------------------------------------------------
# The page that a standards committee gets.


def alarm_word(results: MonitoringResults) -> str:
    """Return "alarm" for a significant look, or "proof" where that is good news.

    It is good news in a test of equivalence, or if no change satisfies the alternative.
    """
    is_proof = _is_equivalence(results) or _passes_no_change(results)
    return "proof" if is_proof else "alarm"


def _is_equivalence(results: MonitoringResults) -> bool:
    return results._watched[0].alternative == "equivalence"


def _passes_no_change(results: MonitoringResults) -> bool:
    has_baseline = bool(results._programme.baseline)
    return has_baseline and all(test.passes_no_change for test in results._watched)


def value_name(results: MonitoringResults) -> str:
    """Name the null value."""
    return "Tolerated change" if results._programme.baseline else "Design value"


def _value_facts(results: MonitoringResults) -> list[tuple[str, str]]:
    """Return the summary's line for the null value; none if the tests differ in it."""
    values, *others = {watched.values for watched in results._watched}
    show_value = percent if results._programme.relative else _format.exact
    sign = "+" if results._programme.baseline else ""
    shown = " to ".join((sign if x > 0 else "") + show_value(x) for x in values)
    return [] if others else [(value_name(results), shown)]


def _first_alarm(results: MonitoringResults) -> str:
    programme, look = results._programme, results._first_alarm
    return "none" if look is None else programme.occasions.names[programme.looks[look]]


def status(results: MonitoringResults) -> str:
    """Say how far a programme has come: 4 of 15 looks, first alarm: none."""
    programme = results._programme
    return (
        f"{len(programme.looks)} of {counted(programme.horizon, 'look')}, first "
        f"{alarm_word(results)}: {_first_alarm(results)}"
    )


def quantity(results: MonitoringResults, watched: Watched) -> str:
    """Name what a look estimates: relative change in the mean of mor."""
    programme = results._programme
    if not programme.baseline:
        return watched.subject
    change = "relative change" if programme.relative else "change"
    return f"{change} in the {watched.subject}"


def title_of(results: MonitoringResults, watched: Watched) -> str:
    """Name one test, with its group."""
    text = quantity(results, watched)
    group = f", {results._by} {show(watched.group)}" if results._by is not None else ""
    namesakes = {w.measure for w in results._watched if w.subject == watched.subject}
    is_named = len(namesakes) > 1 or watched.is_labelled or watched.of_distribution
    label = f" ({watched.measure})" if is_named else ""
    return text[0].upper() + text[1:] + label + group


def summarise(results: MonitoringResults) -> Summary:
    """Build the summary."""
    programme = results._programme
    word = alarm_word(results)
    head = [
        ("Baseline", programme.span_name(programme.baseline) or "none"),
        *_value_facts(results),
        ("Looks taken", f"{len(programme.looks)} of {programme.horizon}"),
        ("Looks that remain", str(programme.horizon - len(programme.looks))),
        (f"First {word}", _first_alarm(results)),
        (f"Any false {word}", f"at most {percent(programme.alpha)}"),
        ("Threshold for p", f"{results._threshold:.3g}"),
        *((name, value) for name, value in results._facts),
    ]
    tables = [
        facts("Monitoring report", head),
        *(_looks_table(results, place) for place in range(len(results._watched))),
    ]
    return Summary(tables, [*_reading_notes(results), *results._notes])


def _looks_table(results: MonitoringResults, place: int) -> Table:
    """Tabulate every look of the watched test at ``place``."""
    programme, watched = results._programme, results._watched[place]
    columns = {"Change" if programme.baseline else "Estimate": results._estimates}
    has_lower, has_upper = watched.hypothesis.sides
    columns |= {"Lower limit": results._lower} if has_lower else {}
    columns |= {"Upper limit": results._upper} if has_upper else {}
    values = np.array([column[:, place] for column in columns.values()])
    if programme.relative:
        texts = ["" if np.isnan(x) else f"{x:+.2%}" for x in values.flat]
    else:
        # Each look is rounded alone, so that next year's report repeats it.
        texts = np.transpose(list(map(_format.numbers, values.T))).ravel().tolist()
    numbers = np.reshape(texts, values.shape).T
    rows = [
        [
            str(look + 1),
            programme.span_name(programme.pooled_at(look)),
            *numbers[look],
            _format.pvalue(results._pvalues[look, place]),
            _verdict(results, look, place),
        ]
        for look in range(len(programme.looks))
    ]
    title = title_of(results, watched)
    if not np.isnan(start := results._starts[place]):
        title += f" (baseline: {_format.number(start)})"
    headers = ["Look", str(programme.occasions.name), *columns, "p-value", "Verdict"]
    return Table(title, rows, headers, "ll" + "r" * (len(columns) + 2))


def _verdict(results: MonitoringResults, look: int, place: int) -> str:
    word = alarm_word(results)
    if results._alarms[look, place]:
        return word.upper()
    if results._is_blind[look, place]:
        return "too few clusters"
    return "not tested" if np.isnan(results._pvalues[look, place]) else f"no {word}"


def _reading_notes(results: MonitoringResults) -> list[str]:
    """Say what an alarm shows, and how the threshold follows from alpha."""
    programme, word = results._programme, alarm_word(results)
    since = " since the baseline" if programme.baseline else ""
    quantities: dict[str, dict[str, None]] = {}
    for watched in results._watched:
        claim = watched.hypothesis.claim(programme.relative)
        quantities.setdefault(claim, {})[quantity(results, watched)] = None
    claims = [
        f"{all_of(list(names), 'or') if len(names) < 3 else 'quantity of its table'}"
        f"{since} {claim}"
        for claim, names in quantities.items()
    ]
    n_tests = len(results._watched)
    tests = f" of {counted(n_tests, 'test')} each" if n_tests > 1 else ""
    looks = counted(programme.horizon, "look")
    together = 1 - programme.alpha * (2 if _is_equivalence(results) else 1)
    notes = [
        f"{word.upper()} shows that the {', or that the '.join(claims)}; no {word} "
        f"does not show the opposite. The threshold is {percent(programme.alpha)} "
        f"divided by {looks}{tests}, so all limits hold together with "
        f"{percent(together)} confidence."
    ]
    if labels := {w.measure: None for w in results._watched if w.of_distribution}:
        notes.append(
            of_distribution(
                list(labels), "the whole distribution moved by the tolerated change"
            )
        )
    return notes


def named(keys: Sequence[tuple[str, Label]]) -> str:
    """Name some tests by their measures' labels and their groups."""
    return some(
        label if group is None else f"{label} in {show(group)}" for label, group in keys
    )
