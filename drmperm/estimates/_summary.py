"""The table and the summary of estimates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from drmperm._utils.typing import Array
from drmperm.data._labels import show
from drmperm.design._notes import intervals_use
from drmperm.estimates._axes import Axes
from drmperm.estimates._contrast import period_label
from drmperm.estimates._hypothesis import NO_CHANGE, Hypothesis
from drmperm.estimates._intervals import SIMULTANEOUS
from drmperm.exceptions import InputError
from drmperm.reporting import _format
from drmperm.reporting._format import all_of
from drmperm.reporting._summary import Summary, Table, facts

if TYPE_CHECKING:
    from drmperm.estimates._results import Estimates

_LONGEST_FACT = 30
_DETAILS = {"nobs": ",.0f", "clusters": ",.0f", "df": ",.1f", "deff": ".2f"}


def key_columns(axes: Axes) -> dict[str, pd.Index]:
    """Return the columns that say what each estimate is of."""

    def column(labels: list, codes: Array) -> pd.Index:
        return pd.Index(labels, tupleize_cols=False).take(codes)

    measure, group, time = np.indices(axes.shape).reshape(3, -1)
    keys = {"measure": column(list(axes.measures), measure)}
    if axes.groups is not None:
        keys["group"] = column(list(axes.groups), group)
    if axes.gap:
        keys["gap"] = column([axes.gap], 0 * group)
    if not axes.contrasts:
        keys["occasion"] = axes.occasions.index(time)
    for side in axes.contrasts[0].sides if axes.contrasts else ():
        periods = (contrast.sides[side] for contrast in axes.contrasts)
        keys[side] = column([period_label(axes.occasions, p) for p in periods], time)
    return keys


def frame(
    estimates: Estimates,
    alpha: float,
    adjust: str | None = None,
    details: bool = False,
    asked: Hypothesis = NO_CHANGE,
) -> pd.DataFrame:
    """Return a row for each estimate."""
    lower, upper = estimates._adjusted_limits(adjust, alpha, asked).T
    columns = {"estimate": estimates._values, "std_err": estimates._errors}
    columns |= {
        "ci_lower": lower,
        "ci_upper": upper,
        "pvalue": estimates._pvalues_of(asked),
    }
    if adjust is not None:
        columns["pvalue_adj"] = estimates._adjusted_pvalues(adjust, alpha, asked)
    if details:
        columns |= _details(estimates)
    return pd.DataFrame(key_columns(estimates._axes) | columns, copy=True)


def _details(estimates: Estimates) -> dict[str, Array]:
    """Return the columns of ``details=True``, such as counts and design effects."""
    uses = estimates._recipe.uses(len(estimates._counts.rows), estimates._domain_of)
    clusters = estimates._counts.clusters(uses)
    if estimates._counts.hidden:
        clusters = np.full(len(clusters), np.nan)
    variances = np.where(estimates._simple > 0, estimates._errors**2, np.nan)
    deff = variances / estimates._simple.clip(1e-300)
    nobs = uses @ estimates._counts.rows
    columns = {"nobs": nobs, "clusters": clusters, "df": estimates._df, "deff": deff}
    if not np.isnan(estimates._widths).all():
        pairs = [(a, b) if abs(a - b) > 0 else a for a, b in estimates._widths.tolist()]
        columns["width"] = pd.Series(pairs).to_numpy()
    return columns | ({"gain": estimates._gains} if estimates._plain else {})


def bias_frame(estimates: Estimates) -> pd.DataFrame:
    """Return the tests for rotation group bias."""
    plain = estimates._plain
    if plain is None:
        raise InputError(
            "rotation_bias() checks composite estimates, and these are plain. Use "
            "drmperm.estimate(..., composite=True)."
        )
    measure, group = np.indices(plain.pvalues.shape).reshape(2, -1)
    columns: dict[str, Any] = {
        "measure": pd.Index(estimates._axes.measures).take(measure)
    }
    if plain.groups is not None:
        columns["group"] = pd.Index(plain.groups, tupleize_cols=False).take(group)
    statistic, df = plain.bias.reshape(-1, 2).T
    columns |= {"statistic": statistic, "df": df.astype(int)}
    return pd.DataFrame(columns | {"pvalue": plain.pvalues.ravel()}, copy=True)


def _beside(estimates: Estimates) -> tuple[dict[str, Array], str]:
    """Return the columns of unadjusted estimates, and the heading of the main one.

    Standardised estimates are shown beside the unstandardised. Composite ones are shown
    beside the plain only if there is rotation group bias.
    """
    levels, title = {}, "estimate"
    if estimates._unstandardised is not None:
        levels, title = {"plain": estimates._unstandardised}, "standardised"
    if estimates._plain:
        if estimates._plain.bias_notes(estimates._axes.subjects):
            levels[title if levels else "plain"] = estimates._plain.levels
        title = "composite"
    return {
        key: estimates._recipe.applied(values) for key, values in levels.items()
    }, title


def _by_family(axes: Axes, parts: list[Table]) -> list[Table]:
    """Let the values of one measure share a table."""
    tables = []
    for family in axes.families():
        of_family = [parts[i] for i in family]
        if len(family) > 1:
            is_quantile = axes.about[family[0]].level is not None
            title = axes.title(axes.subject(family))
            for i in family:
                parts[i].part_of = title, "q" if is_quantile else "", axes.member(i)
            # Programs index each quantile's table, so only the printing joins them.
            of_family = of_family if is_quantile else [Table.joined(of_family)]
        tables += of_family
    return tables


def summarise(
    estimates: Estimates,
    alpha: float,
    adjust: str | None,
    details: bool,
    asked: Hypothesis = NO_CHANGE,
) -> Summary:
    """Lay out a table for each measure, which all its values share."""
    axes = estimates._axes
    table = frame(estimates, alpha, adjust, details, asked)
    keys = [key for key in key_columns(axes) if key not in ("measure", "gap")]
    titles = {"group": str(axes.by), "occasion": str(axes.occasions.name)}
    tested = not (axes.is_level and asked.is_default)  # Nobody asks if a mean is 0.
    if adjust and not tested and adjust not in SIMULTANEOUS:
        raise InputError(
            f"adjust={adjust!r} has no effect: it adjusts only p-values, and levels "
            "are shown without. For simultaneous limits, use adjust='minp'."
        )
    headers = [titles.get(key, key) for key in keys]
    beside, title = _beside(estimates)
    before = asked.columns() | beside
    table = table.assign(**before)
    headers += [*before, title, "std err", *asked.headings(alpha)]
    shown = {"pvalue": "p-value", "pvalue_adj": "adjusted"} if tested else {}
    shown = {key: title for key, title in shown.items() if key in table}
    others = _DETAILS if details else {}
    if estimates._plain:
        table["gain"] = estimates._gains
        others = {"gain": ".2f"} | others
    headers += [*shown.values(), *others]
    parts = []
    for i, measure in enumerate(axes.measures):
        part = table[table["measure"] == measure]
        values = part[["estimate", "ci_lower", "ci_upper"]].to_numpy()
        estimate, low, high = np.reshape(
            _format.numbers(values.ravel()), (-1, 3)
        ).T.tolist()
        columns = [list(map(show, part[key])) for key in keys]
        columns += [_format.numbers(part[key]) for key in before]
        estimate = [text or "missing" for text in estimate]
        columns += [estimate, list(map(_format.number, part["std_err"])), low, high]
        columns += [list(map(_format.pvalue, part[key])) for key in shown]
        for key, form in others.items():
            columns.append(["" if np.isnan(x) else format(x, form) for x in part[key]])
        rows = list(zip(*columns, strict=True))
        title_of_one = axes.title(axes.subject([i]))
        parts.append(Table(title_of_one, rows, headers, "l" * len(keys)))
    items = {fact[0]: fact[1] for fact in estimates._facts}
    if len(estimates._response) > _LONGEST_FACT and len(axes.responses) > 1:
        items["Response"] = "in each title"
    head = facts("Estimates", list(items.items()))
    tables = [head, *_by_family(axes, parts)]
    no_width = estimates._no_width_notes(table[["ci_lower", "ci_upper"]].to_numpy())
    return Summary(
        tables, [*reading_notes(estimates, adjust, asked), *estimates._notes, *no_width]
    )


# --------------------------------------------------------------------------------------
# How to read a table of estimates.


def reading_notes(
    estimates: Estimates, adjust: str | None, asked: Hypothesis
) -> list[str]:
    """Say how to read the estimates, their p-values and their intervals."""
    notes = relative_notes(estimates._axes.is_relative) + estimates._hypothesis_notes(
        asked
    )
    if (df := estimates._df[estimates._has_error]).size:
        family = ""
        if adjust:
            what = "Intervals and p-values" if adjust in SIMULTANEOUS else "P-values"
            family = f" {what} allow for all {len(df):,} estimates ({adjust})."
        notes.append(intervals_use(df) + family)
    return notes + skewness_notes(estimates)


def relative_notes(is_relative: bool) -> list[str]:
    """Say how to read a relative change or gap."""
    note = "Relative values are fractions of the first value's size: -0.05 is 5% lower."
    return [note] if is_relative else []


def skewness_notes(estimates: Estimates) -> list[str]:
    """Name the measures whose p-values are not those of the estimate over its error."""
    axes = estimates._axes
    skewed = axes.is_skewed if estimates._skewness is not None else []
    subjects = axes.subjects_of(map(bool, estimates._recipe.curves)) + axes.subjects_of(
        skewed
    )
    if not subjects:
        return []
    return [
        f"For the {all_of(subjects)}, intervals and p-values allow for skewness, and "
        "do not follow from the standard error."
    ]
