"""The table and the summary of estimates."""

import numpy as np
import pandas as pd

from drmperm._utils.typing import Array
from drmperm.data._labels import show
from drmperm.design._degrees import (
    FEW_DEGREES,
    degrees_in_words,
)
from drmperm.estimates._grid import Axes, Grid
from drmperm.reporting import _format
from drmperm.reporting._summary import Summary, Table, facts

# With fewer degrees of freedom, the intervals for the level of a fitted measure of
# spread or of a tail cover too rarely.
_FEW_FOR_LEVELS = 60


def _keys(axes: Axes) -> dict[str, pd.Index]:
    """Return the columns that say what each estimate is of."""

    def column(labels: list, codes: Array) -> pd.Index:
        return pd.Index(labels, tupleize_cols=False).take(codes)

    measure, group, time = np.indices(axes.shape).reshape(3, -1)
    keys = {"measure": column(list(axes.measures), measure)}
    if axes.groups is not None:
        keys["group"] = column(list(axes.groups), group)
    if axes.kind == "level":
        keys["occasion"] = axes.occasions.index(time)
    elif axes.kind != "trend":
        for side, name in enumerate(["before", "after"]):
            keys[name] = column([axes.period(pair[side]) for pair in axes.times], time)
    return keys


def frame(grid: Grid, alpha: float) -> pd.DataFrame:
    """Return a row for each estimate."""
    lower, upper = grid.limits(alpha).T
    numbers = {"estimate": grid.values, "std_err": grid.errors}
    tests = {"ci_lower": lower, "ci_upper": upper, "pvalue": grid.pvalues}
    return pd.DataFrame({**_keys(grid.axes), **numbers, **tests}, copy=True)


def title_of(axes: Axes, subject: str) -> str:
    """Say in words what the estimates of one measure are."""
    title = {
        "level": subject[0].upper() + subject[1:],
        "change": f"Change in the {subject}",
        "relative": f"Relative change in the {subject}",
        "trend": (f"Trend in the {subject}, per {''.join(map(str, axes.times[:1]))}"),
    }[axes.kind]
    return title + ": difference between groups" * axes.is_gap


def summarise(grid: Grid, alpha: float) -> Summary:
    """Lay out a table for each measure."""
    axes = grid.axes
    table = frame(grid, alpha)
    keys = list(table.columns[1:-5])
    titles = {"group": str(axes.by), "occasion": str(axes.occasions.name)}
    tested = axes.kind != "level" or axes.is_gap  # Nobody asks if a mean is 0.
    headers = [titles.get(key, key) for key in keys]
    headers += ["estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    headers += ["p-value"] * tested
    tables = [facts("Estimates", [(name, value) for name, value in grid.facts])]
    for measure, subject in zip(axes.measures, axes.subjects, strict=True):
        own = table[table["measure"] == measure]
        values = own[["estimate", "ci_lower", "ci_upper"]].to_numpy()
        estimate, low, high = np.reshape(
            _format.numbers(values.ravel()), (-1, 3)
        ).T.tolist()
        columns = [list(map(show, own[key])) for key in keys]
        columns += [estimate, list(map(_format.number, own["std_err"])), low, high]
        columns += [list(map(_format.pvalue, own["pvalue"]))] * tested
        rows = list(zip(*columns, strict=True))
        tables.append(Table(title_of(axes, subject), rows, headers, "l" * len(keys)))
    return Summary(tables, [*_reading_notes(grid), *grid.notes])


def _reading_notes(grid: Grid) -> list[str]:
    axes = grid.axes
    names = axes.occasions.names
    notes = {
        "level": (
            "Occasions share clusters, so two intervals that overlap can still "
            "differ: use change()."
        ),
        "change": (
            "A change is after minus before; of their averages, if there are several."
        ),
        "relative": (
            "A relative change is a fraction of the value before: 0.05 is a rise of 5%."
        ),
        "trend": (
            f"The slope is that of a straight line through the {len(names)} occasions "
            f"from {names[0]} to {names[-1]}. Its error is that of sampling: it does "
            "not say that the course is straight, or that it will go on."
        ),
    }
    found = [notes[axes.kind]]
    if np.isfinite(grid.df).all():
        found.append(
            "Intervals allow for the design and for the overlap of occasions "
            f"({degrees_in_words(grid.df)}), each taken alone."
        )
    others = [
        s for s, plain in zip(axes.subjects, axes.plain, strict=True) if not plain
    ]
    if others and grid.skewness is not None:
        found.append(
            f"Intervals for the {' and the '.join(others)} reach farther on the side "
            "to which their error is skewed."
        )
    elif (
        axes.kind == "level"
        and others
        and FEW_DEGREES <= grid.df.min() < _FEW_FOR_LEVELS
    ):
        found.append(
            "With so few clusters, intervals for the level of the "
            f"{' and the '.join(others)} cover a few points less often than stated. "
            "Those for changes do better."
        )
    if grid.df.min() < FEW_DEGREES:
        found.append(
            f"Few clusters carry {axes.names()[grid.df.argmin()]}, so such intervals "
            "can cover less often than stated."
        )
    return found
