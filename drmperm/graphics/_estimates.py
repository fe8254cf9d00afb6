"""Plots of estimates."""

from itertools import product
from textwrap import fill
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from drmperm._utils.checks import check_choice, check_flag, check_level
from drmperm._utils.typing import Array
from drmperm.data._labels import show
from drmperm.estimates._axes import Axes as EstimateAxes
from drmperm.estimates._contrast import Change
from drmperm.estimates._intervals import MaxTAdjustment
from drmperm.estimates._results import Estimates
from drmperm.exceptions import InputError
from drmperm.graphics._axes import (
    bounded,
    check_kind,
    draw_curves,
    get_panels,
    ink,
    label_places,
    legend,
    panels_across,
    plain,
    style,
    time_axis,
    use_log,
)
from drmperm.reporting import _format

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The groups' bars stand side by side, within this share of the shortest step.
_DODGE = 0.3
# With more groups than styles and at most so many times, they get a row each.
_MOST_LINES = 5
_MOST_TIMES_IN_ROWS = 3
# Without groups, so many contrasts get a row each.
_MOST_CONTRASTS_IN_ROWS = 6
# Fewer quantiles than this get a panel each, unless they make only a few curves.
_LEAST_QUANTILES = 5
_INCHES_PER_ROW = 0.16
_MOST_INCHES = 200
_LETTERS_PER_INCH = 10


class _Panel(NamedTuple):
    """The measures that share one axes, and whether as "lines", "rows" or "curves"."""

    measures: list[int]
    kind: str


def plot_estimates(
    estimates: Estimates,
    measure: str | None = None,
    *,
    alpha: float = 0.05,
    log: bool = False,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw estimates over time, or their changes or trends, with their intervals.

    Each measure gets a panel, and each group a line. A few contrasts, or a few
    estimates of many groups, are drawn as a forest plot. A list of quantiles is drawn
    as a curve for each group and time, with bands that all hold together.

    Parameters
    ----------
    estimates : Estimates
        What ``estimate`` or one of its methods returned.
    measure : str, optional
        The label of one measure. By default, all, which on ``ax`` must be one panel.
    alpha : float
        One minus the confidence level of each interval, or of the bands.
    log : bool
        Whether to draw the estimates on a log axis.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> panel = dp.Panel.from_frame(data, "mor", "year", "mill")
    >>> figure = dp.graphics.plot_estimates(dp.estimate(panel, ["mean", "std"]))
    """
    check_kind(estimates, Estimates, "estimate")
    axes = estimates._axes
    labels = list(axes.measures)
    families = axes.families()
    if measure is not None:
        families = [[labels.index(check_choice(measure, "measure", labels))]]
    panels = [panel for family in families for panel in _panels(axes, family)]
    if ax is not None and len(panels) > 1:
        raise InputError(
            f"One ax holds one measure, such as {labels[0]!r}. Name it in measure=, or "
            "leave out ax= for a panel of each."
        )
    log, alpha = check_flag(log, "log"), check_level(alpha)
    height = max(_height(axes, panel, len(panels)) for panel in panels)
    figure, places = get_panels(
        ax, len(panels), min(height, _MOST_INCHES / len(panels))
    )
    across = panels_across(len(panels))
    tables: dict[float, Array] = {}
    for number, (panel, place) in enumerate(zip(panels, places, strict=True)):
        is_band = panel.kind == "curves"
        point_alpha = (
            _each_alpha(estimates, panel.measures, alpha) if is_band else alpha
        )
        if point_alpha not in tables:
            table = np.column_stack([estimates._values, estimates._limits(point_alpha)])
            tables[point_alpha] = table.reshape(*axes.shape, 3)
        table = tables[point_alpha][panel.measures]
        _DRAW[panel.kind](place, axes, panel.measures, table)
        if log:
            side = "x" if panel.kind == "rows" else "y"
            use_log(place, side, table[np.isfinite(table)])
        around = "simultaneous intervals" if is_band else "intervals"
        title = f"{axes.title(axes.subject(panel.measures))}, with "
        title += f"{_format.percent(1 - alpha)} {around}"
        title = fill(title, 80 if across == 1 else 52)
        place.set_title(plain(title), loc="left", fontsize="medium")
        what = _quantity(estimates, panel)
        if panel.kind == "rows":
            place.set_xlabel(plain(fill(what, 70 // across)))
        else:
            place.set_ylabel(plain(fill(what, int(_LETTERS_PER_INCH * height))))
        below = panels[number + across :][:1]
        if panel.kind == "lines" and below and below[0].kind == "lines":
            place.tick_params(labelbottom=False)  # The panels share their times.
            place.set_xlabel("")
    return figure


def _panels(axes: EstimateAxes, family: list[int]) -> list[_Panel]:
    """Return the panels for a ``family``: the places of one measure's values."""
    _, n_groups, n_times = axes.shape
    is_short = n_times <= _MOST_TIMES_IN_ROWS and (bool(axes.contrasts) or n_times == 1)
    if len(family) > 1:
        about, is_few = axes.about[family[0]], n_groups * n_times <= _MOST_LINES
        if about.level is not None:
            if len(family) >= _LEAST_QUANTILES or (is_few and len(family) > 2):
                return [_Panel(family, "curves")]
        elif is_short and is_few:
            return [_Panel(family, "rows")]
        elif about.is_part and n_groups == 1:
            return [_Panel(family, "lines")]
    if n_groups == 1:
        in_rows = 0 < len(axes.contrasts) <= _MOST_CONTRASTS_IN_ROWS
    else:
        in_rows = is_short or (
            n_groups > _MOST_LINES and n_times <= _MOST_TIMES_IN_ROWS
        )
    return [_Panel([i], "rows" if in_rows else "lines") for i in family]


def _height(axes: EstimateAxes, panel: _Panel, n_panels: int) -> float:
    """Return a panel's height in inches; a forest plot's grows with its rows."""
    if panel.kind != "rows":
        return 4.4 if n_panels == 1 else 3.0
    sizes = [len(panel.measures), *axes.shape[1:]]
    n_rows = next((size for size in sizes if size > 1), 1)
    return max(2.0, 1.6 + _INCHES_PER_ROW * (n_rows + float(np.prod(sizes))) / 2)


def _each_alpha(estimates: Estimates, measures: list[int], alpha: float) -> float:
    """Return the pointwise alpha at which some measures' intervals hold together."""
    places = (
        np.arange(len(estimates._values))
        .reshape(estimates._axes.shape)[measures]
        .ravel()
    )
    places = places[estimates._has_error[places]]
    if not places.size:
        return alpha
    return MaxTAdjustment(estimates._covariance[np.ix_(places, places)]).level(alpha)


def _quantity(estimates: Estimates, panel: _Panel) -> str:
    """Say what the axis of the estimates shows."""
    axes, first = estimates._axes, panel.measures[0]
    what = f"{axes.subjects[first]} of {estimates._response}"
    if axes.about:
        about = axes.about[first]
        what = axes.subjects[first] if about.is_labelled else about.in_full
        if len(panel.measures) > 1:
            what = (
                about.family if about.level is None else f"quantile of {about.response}"
            )
    contrast = axes.contrasts[0] if axes.contrasts else None
    if contrast and not (contrast.sides or axes.relative_gap):
        what = f"{contrast.words.quantity} of the {what}"
    else:
        what = axes.phrase(what)
    if axes.is_gap and not axes.relative_gap:
        what = f"difference in the {what}"
    has_time_row = panel.kind == "rows" and len(panel.measures) * axes.shape[1] == 1
    has_one_time = axes.shape[2] == 1 and (contrast is None or bool(contrast.sides))
    if has_one_time and panel.kind != "lines" and not has_time_row:
        what += f", {_times(axes)[0]}"
    return what


def _times(axes: EstimateAxes) -> list[str]:
    """Name each time briefly, and a period by its ends."""

    def period(codes: tuple[int, ...]) -> str:
        names = [axes.occasions.names[k] for k in codes]
        if len(codes) > 2 and (np.diff(codes) == 1).all():
            return f"avg({names[0]} to {names[-1]})"
        return f"avg({', '.join(names)})" if names[1:] else names[0]

    names = list(axes.time_names())
    for k, contrast in enumerate(axes.contrasts):
        if isinstance(contrast, Change) and not contrast.is_pair:
            names[k] = f"{period(contrast.after)}\nagainst {period(contrast.before)}"
    return names


def _labels(axes: EstimateAxes, measures: list[int]) -> list[tuple[str, list[str]]]:
    """Return the title and the labels of the measures, the groups and the times."""
    return [
        ("", list(map(axes.member, measures))),
        (str(axes.by or ""), list(map(show, axes.groups or [""]))),
        (str(axes.occasions.name), _times(axes)),
    ]


def _series(dimensions: list[tuple[str, list[str]]]) -> tuple[str, list[str]]:
    """Return a legend's title, and a label for each combination of the dimensions.

    A dimension is a title with its labels. One that has a single label is left out.
    """
    varying = [pair for pair in dimensions if len(pair[1]) > 1]
    names = product(*(labels for _, labels in varying))
    return ", ".join(t for t, _ in varying if t), list(map(", ".join, names))


def _draw_lines(
    ax: "Axes", axes: EstimateAxes, measures: list[int], table: Array
) -> None:
    """Draw estimates and intervals over time, with a line for each measure or group.

    ``table`` : (n_measures, n_groups, n_times, 3) has each estimate and its limits.
    """
    if not axes.contrasts:
        places = time_axis(ax, axes.occasions, axes.occasions.in_order())
    else:
        places = np.arange(axes.shape[2])
        label_places(ax.xaxis, _times(axes), axes.occasions.name)
        ax.set_xlim(-0.5, len(places) - 0.5)
    if not axes.is_level:
        ax.axhline(0, color=ink(ax, 0.4), linewidth=0.8)
    dimensions = _labels(axes, measures)[:2]
    title, names = _series(dimensions)
    if len(names) == 1:
        title, names = dimensions[1]
    table = table.reshape(len(names), -1, 3)
    step = np.diff(places).min() if len(places) > 1 else 1.0
    shifts = _DODGE * step * (np.arange(len(table)) - (len(table) - 1) / 2) / len(table)
    for number, (value, low, high) in enumerate(bounded(ax, table).transpose(0, 2, 1)):
        look = style(ax, number)
        if axes.contrasts:
            look["linestyle"] = "none"
        x = places + shifts[number]
        ax.vlines(x, low, high, color=look["color"], linewidth=3, alpha=0.35)
        ax.plot(x, value, label=plain(names[number]), **look)
    if any(names):
        legend(ax, title)


def _draw_rows(
    ax: "Axes", axes: EstimateAxes, measures: list[int], table: Array
) -> None:
    """Draw a forest plot, with a row for each measure, or else group, or else time.

    ``table`` : (n_measures, n_groups, n_times, 3) has each estimate and its limits.
    Many groups are sorted by their last estimate, with missing ones at the bottom.
    """
    dimensions = _labels(axes, measures)
    row_axis = next((k for k in (0, 1) if table.shape[k] > 1), 2)
    row_title, labels = dimensions.pop(row_axis)
    if row_axis and axes.groups and len(axes.groups) == 1:
        labels = [f"{dimensions[1][1][0]},\n{label}" for label in labels]
    title, names = _series(dimensions)
    table = np.moveaxis(table, row_axis, 0).reshape(len(labels), len(names), 3)
    rows = np.arange(len(labels))
    order = rows[::-1]
    if row_axis == 1 and len(labels) > _MOST_LINES:
        order = np.argsort(np.nan_to_num(table[:, -1, 0], nan=-np.inf), kind="stable")
    if not axes.is_level:
        ax.axvline(0, color=ink(ax, 0.4), linewidth=0.8)
    dodge = min(_DODGE, 2 * _DODGE / len(names))
    for number, (value, low, high) in enumerate(
        bounded(ax, table[order], "x").transpose(1, 2, 0)
    ):
        look = style(ax, number, linestyle="none")
        y = rows - dodge * (number - (len(names) - 1) / 2)
        ax.hlines(y, low, high, color=look["color"], linewidth=3, alpha=0.35)
        ax.plot(value, y, label=plain(names[number]), **look)
    ax.set_yticks(rows, [plain(labels[k]) for k in order], fontsize="small")
    ax.set(ylabel=plain(row_title), ylim=(-0.7, len(rows) - 0.3))
    if len(names) > 1:
        legend(ax, title)


def _draw_quantiles(
    ax: "Axes", axes: EstimateAxes, measures: list[int], table: Array
) -> None:
    """Draw quantiles against their levels, with a curve for each group and time.

    ``table`` : (n_measures, n_groups, n_times, 3) has each estimate and its limits.
    """
    levels = np.array([axes.about[i].level for i in measures], dtype=float)
    order = np.argsort(levels, kind="stable")
    dimensions = _labels(axes, measures)[1:]
    title, names = _series(dimensions)
    if len(names) == 1:
        title, names = dimensions[0]
    if not axes.is_level:
        ax.axhline(0, color=ink(ax, 0.4), linewidth=0.8)
    curves = bounded(ax, table[order].reshape(len(levels), len(names), 3))
    draw_curves(ax, levels[order], curves, names)
    ax.set_xlabel("quantile")
    if any(names):
        legend(ax, title)


_DRAW = {"lines": _draw_lines, "rows": _draw_rows, "curves": _draw_quantiles}
