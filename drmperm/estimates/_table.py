"""The table of a paper: estimates side by side, over their errors or intervals."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from itertools import groupby, product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.data._labels import show
from drmperm.estimates._axes import Axes
from drmperm.estimates._intervals import SIMULTANEOUS
from drmperm.estimates._summary import frame, relative_notes, skewness_notes
from drmperm.reporting import _format
from drmperm.reporting._summary import Summary, Table

if TYPE_CHECKING:
    from drmperm.estimates._results import Estimates

COLUMNS = ("measure", "group", "time")
_STARS = (0.1, 0.05, 0.01)
# A measure's decimals show so many digits of its usual standard error.
_ERROR_DIGITS = 2
_MOST_DECIMALS = 10
# The four lines of text that one estimate has.
_ESTIMATE, _BRACKET, _ROWS, _CLUSTERS = range(4)


class Style(NamedTuple):
    """The options of ``Estimates.summary_table``."""

    intervals: bool
    stars: bool
    alpha: float
    adjust: str | None
    title: str | None
    labels: Mapping[str, str]
    digits: int | None
    notes: bool

    def renamed(self, text: str) -> str:
        """Return the user's name for a label, or for both sides of a difference."""
        sides = (self.labels.get(side, side) for side in text.split(" - "))
        return self.labels.get(text, " - ".join(sides))


def paper_table(parts: Sequence[Estimates], columns: str, style: Style) -> Summary:
    """Lay out ``summary_table``. ``parts`` are estimates, and any changes of them."""
    axes = parts[0]._axes
    has_models = columns == "measure" and _are_models(axes)
    decimals = _decimals(parts[0], has_models)
    if style.digits is not None:
        decimals = [style.digits] * len(decimals)
    # Beside their changes, levels get no stars.
    styles = [style._replace(stars=False)] * (len(parts) - 1) + [style]
    cells = np.concatenate(list(map(_cells, parts, [decimals] * 2, styles)), axis=2)
    shown = zip(axes.measures, _measure_labels(axes), strict=True)
    labels = [
        [measure if measure in style.labels else label for measure, label in shown],
        list(map(show, axes.groups or [""])),
        [name for part in parts for name in part._axes.time_names()],
    ]
    labels = [list(map(style.renamed, names)) for names in labels]
    stubs = ["", str(axes.by or ""), str(axes.occasions.name)]
    if has_models:
        headers, rows, width = _models_across(axes, cells, labels, stubs, style)
        fixed = [names[0] for names in labels[1:] if len(names) == 1]
    else:
        across = COLUMNS.index(columns)
        # The measures of one group or time stand together, over their counts.
        down = [axis for axis in (1, 2, 0) if axis != across]
        named = [axis for axis in down if len(labels[axis]) > 1] or down[-1:]
        rows = _rows(
            cells.transpose(*down, across, 3),
            [labels[axis] if axis in named else None for axis in down],
            down[-1] == 0,
            style,
        )
        headers = [*(style.renamed(stubs[axis]) for axis in named), *labels[across]]
        headers[-1] = headers[-1] or style.renamed("estimate")
        fixed = [labels[a][0] for a in (1, 2) if a != across and a not in named]
        width = len(named)
    title = ", ".join(filter(None, [_title(axes, has_models), *fixed]))
    if style.title is not None:
        title = style.title
    table = Table(title, rows, headers, ("l" * width).ljust(len(headers), "c"))
    models = headers[width:] if has_models else []
    return Summary([table], _notes(parts, style, models) if style.notes else [])


def _are_models(axes: Axes) -> bool:
    """Return whether there are several regressions, or other measures with terms."""
    families = axes.families()
    has_terms = all(about.level is None and about.member for about in axes.about)
    return has_terms and 1 < len(families) < len(axes.measures)


def _model_name(axes: Axes, place: int, number: int) -> str:
    """Name a regression by its key in a dict, or else by its number."""
    label, about = axes.measures[place], axes.about[place]
    if about.is_labelled:
        return label
    keys = (label[: colon.start()] for colon in re.finditer(": ", label))
    return next((k for k in keys if about.family.endswith(f" ({k})")), f"({number})")


def _models_across(
    axes: Axes,
    cells: Array,
    labels: Sequence[list[str]],
    stubs: Sequence[str],
    style: Style,
) -> tuple[list[str], list[list[str]], int]:
    """Give each regression a column, and each term a row.

    Returns the headers, the rows, and the number of columns that label them.
    """
    families = axes.families()
    terms = list(dict.fromkeys(about.member for about in axes.about))
    cells = cells.reshape(len(cells), -1, 4)
    table = np.full((cells.shape[1], len(terms), len(families), 4), "", object)
    for column, family in enumerate(families):
        table[:, :, column, _ROWS:] = cells[family[0], :, None, _ROWS:]
        for place in family:
            table[:, terms.index(axes.member(place)), column] = cells[place]
    varying = [axis for axis in (1, 2) if len(labels[axis]) > 1]
    blocks = list(map(", ".join, product(*(labels[axis] for axis in varying))))
    headers = [""]
    if varying:
        headers.insert(0, ", ".join(style.renamed(stubs[axis]) for axis in varying))
    width = len(headers)
    names = [blocks if varying else None, list(map(style.renamed, terms))]
    rows = _rows(table, names, True, style)
    for number, family in enumerate(families, 1):
        headers.append(style.renamed(_model_name(axes, family[0], number)))
    if len(axes.responses) > 1:
        responses = [
            "Response",
            *(axes.about[members[0]].response for members in families),
        ]
        rows.append([*[""] * (width - 1), *map(style.renamed, responses)])
    return headers, rows, width


def _title(axes: Axes, has_models: bool) -> str:
    first, *others = axes.families()
    if others:
        return axes.title("coefficients" if has_models else "estimates")
    if len(first) == 1 and not axes.about[0].is_labelled:
        return axes.title(axes.about[0].in_full)
    return axes.title(axes.subject(first))


def _measure_labels(axes: Axes) -> list[str]:
    families = axes.families()
    if len(families) == 1 and len(families[0]) > 1 and axes.about[0].level is None:
        return list(map(axes.member, families[0]))
    labels = [
        label if axes.about[i].is_labelled else axes.subject([i])
        for i, label in enumerate(axes.measures)
    ]
    return labels if len(set(labels)) == len(labels) else list(axes.measures)


def _decimals(estimates: Estimates, by_term: bool) -> list[int]:
    """Return each measure's decimals, which show two digits of its median error.

    With ``by_term``, a term has the most that it needs in any regression.
    """
    decimals = []
    count = len(estimates._axes.measures)
    pairs = zip(
        *(x.reshape(count, -1) for x in (estimates._values, estimates._errors)),
        strict=True,
    )
    for values, errors in pairs:
        sizes = errors if (errors > 0).any() else np.abs(values) / 100
        usual = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 1.0
        decimals.append(max(_ERROR_DIGITS - 1 - math.floor(math.log10(usual)), 0))
    if not by_term:
        return decimals
    terms = [about.member for about in estimates._axes.about]
    return pd.Series(decimals).groupby(terms).transform("max").tolist()


def _fixed(value: float, decimals: int, keep: bool = False) -> str:
    """Format a value to so many decimals. With ``keep``, it never rounds to 0."""
    if decimals > _MOST_DECIMALS or (keep and value and not round(value, decimals)):
        return f"{value + 0.0:.{_ERROR_DIGITS + 2 * (not keep)}g}"
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def _cells(estimates: Estimates, decimals: Sequence[int], style: Style) -> Array:
    """Return each estimate's text: (n_measures, n_groups, n_times, 4).

    The four lines are the value, its error or interval, its rows, and its clusters.
    """
    table = frame(estimates, style.alpha, style.adjust, True)
    if estimates._counts.members is None:
        table["clusters"] = np.nan
    pvalues = table["pvalue_adj" if style.adjust else "pvalue"]
    digits_of_rows = np.repeat(decimals, len(table) // len(decimals)).tolist()
    cells = []
    for row, pvalue, digits in zip(
        table.itertuples(), pvalues, digits_of_rows, strict=True
    ):
        estimate, bracket = "missing", ""
        if not math.isnan(row.estimate):
            stars = sum(pvalue <= level for level in _STARS) if style.stars else 0
            estimate = _fixed(row.estimate, digits, bool(stars)) + "*" * stars
        if style.intervals and not math.isnan(row.ci_lower):
            limits = (_fixed(x, digits, True) for x in (row.ci_lower, row.ci_upper))
            bracket = "[{}, {}]".format(*limits)
        elif not (style.intervals or math.isnan(row.std_err)):
            bracket = f"({_fixed(row.std_err, digits, True)})"
        counts = (
            "" if math.isnan(n) else f"{n:,.0f}" for n in (row.nobs, row.clusters)
        )
        cells.append([estimate, bracket, *counts])
    return np.array(cells, dtype=object).reshape(*estimates._axes.shape, 4)


def _rows(
    cells: Array, labels: Sequence[list[str] | None], by_measure: bool, style: Style
) -> list[list[str]]:
    """Return the rows of text for ``cells`` : (n_outer, n_inner, n_columns, 4).

    ``labels`` name the outer and the inner axis; None hides one. A line of counts
    follows each estimate's two lines. If the inner axis runs ``by_measure``, neighbours
    with equal counts share that line.
    """
    width = sum(names is not None for names in labels)
    places = list(product(*map(range, cells.shape[:2])))

    def counted(place: tuple[int, ...]) -> tuple[object, ...]:
        return place[0] if by_measure else place, *cells[place][:, _ROWS]

    runs = [list(run) for _, run in groupby(places, counted)]
    rows = []
    for run in runs:
        for outer, inner in run:
            stub = [labels[0][outer] if not inner else ""] if labels[0] else []
            stub += [labels[1][inner]] if labels[1] else []
            rows.append([*stub, *cells[outer, inner, :, _ESTIMATE]])
            rows.append([*[""] * width, *cells[outer, inner, :, _BRACKET]])
        lines = (
            {"(rows)": _ROWS} if runs[1:] else {"Rows": _ROWS, "Clusters": _CLUSTERS}
        )
        for name, line in lines.items():
            if any(counts := cells[run[0]][:, line]):
                rows.append([*[""] * (width - 1), style.renamed(name), *counts])
    return rows


def _notes(
    parts: Sequence[Estimates], style: Style, models: Sequence[str]
) -> list[str | Note]:
    """Return the notes of a table, whose columns may be those ``models``."""
    data = parts[-1]
    what = "Standard errors in parentheses."
    if style.intervals:
        kind = "simultaneous " if style.adjust in SIMULTANEOUS else ""
        what = f"{_format.percent(1 - style.alpha)} {kind}intervals in brackets."
    notes = [what]
    if style.stars:
        marks = (f"{'*' * k} p <= {level:g}" for k, level in enumerate(_STARS, 1))
        how = f", adjusted by {style.adjust}" if style.adjust else ""
        notes[0] += f" {', '.join(marks)}{how}, for a difference from 0."
        if skewness_notes(data) and not style.intervals:
            notes[0] += (
                " Stars allow for skewness, and need not follow from the errors."
            )
    kinds = ["standardised"] if data._unstandardised is not None else []
    if data._plain:
        kinds.append("composite")
    if kinds:
        notes.append(f"The estimates are {' and '.join(kinds)}.")
    facts = [
        f"{name}: {style.renamed(value)}"
        for name, value in data._facts
        if value != "none" and not name.startswith("Rows")  # The table has its counts.
    ]
    if len(data._axes.responses) > 1:  # Then each row, or this note, names its own.
        facts = facts[1:]
        notes += [
            f"{label}: the {about.in_full}."
            for label, about in zip(data._axes.measures, data._axes.about, strict=True)
            if about.is_labelled and not _are_models(data._axes)
        ]
    reading = relative_notes(data._axes.is_relative)
    no_width = []
    if style.intervals:
        no_width = data._no_width_notes(data._bare_limits(style.alpha))
    of_data = _by_model(data._notes, models) if models else data._notes
    if facts:
        reading.append("; ".join(facts) + ".")
    return [*notes, *reading, *of_data, *no_width]


def _by_model(notes: Sequence[Note], models: Sequence[str]) -> list[Note]:
    """Start the note that gives each regression's formula with its column's name."""
    formulas = [
        note for note in dict.fromkeys(notes) if note.text.startswith("The coefficient")
    ]
    if len(formulas) != len(models):
        return list(notes)
    named = [
        Note(f"{name}: {note.text.partition(' from ')[2]}")
        for name, note in zip(models, formulas, strict=True)
    ]
    return named + [note for note in notes if note not in formulas]
