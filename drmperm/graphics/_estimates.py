"""Plots of estimates."""

from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np

from drmperm._utils.checks import (
    check_choice,
    check_flag,
    check_level,
    warn,
)
from drmperm._utils.typing import Array
from drmperm.data._labels import show
from drmperm.estimates._axes import Axes as EstimateAxes
from drmperm.estimates._results import Estimates, unwrap_estimates
from drmperm.exceptions import DrmpermWarning
from drmperm.graphics._axes import (
    bounded,
    check_kind,
    get_panels,
    label_places,
    legend,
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
_INCHES_PER_ROW = 0.16
_MOST_INCHES = 200
_LETTERS_PER_INCH = 10


def plot_estimates(
    estimates: Estimates,
    measure: str | None = None,
    *,
    alpha: float = 0.05,
    log: bool = False,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw estimates over time, or their changes or trends, with their intervals.

    Each measure gets a panel, and each group a line. A few estimates of many groups are
    drawn as a forest plot, sorted by the last of them.

    Parameters
    ----------
    estimates : Estimates
        What ``estimate`` or one of its methods returned.
    measure : str, optional
        The label of one measure. By default, all; on a given ``ax``, the first.
    alpha : float
        One minus the confidence level of each interval.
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
    data = unwrap_estimates(estimates)
    axes = data.axes
    labels = list(axes.measures)
    chosen = list(range(len(labels)))
    if measure is not None:
        chosen = [labels.index(check_choice(measure, "measure", labels))]
    elif ax is not None and len(labels) > 1:
        chosen = [0]
        warn(
            DrmpermWarning(
                f"One ax holds one measure, so only {labels[0]!r} is drawn. Name it in "
                "measure=, or leave out ax= for a panel of each."
            )
        )
    log = check_flag(log, "log")
    table = np.column_stack([data.values, data.limits(check_level(alpha))])
    table = table.reshape(*axes.shape, 3)
    _, n_groups, n_times = axes.shape
    in_rows = n_groups > _MOST_LINES and n_times <= _MOST_TIMES_IN_ROWS
    in_rows |= n_groups > 1 and len(axes.occasions) == 1
    height = 4.4 if len(chosen) == 1 else 3.0
    if in_rows:
        height = max(height, 1.2 + _INCHES_PER_ROW * n_groups * (n_times + 1) / 2)
    figure, panels = get_panels(
        ax, len(chosen), min(height, _MOST_INCHES / len(chosen))
    )
    for i, panel in zip(chosen, panels, strict=True):
        (_draw_rows if in_rows else _draw_lines)(panel, axes, table[i])
        if log:
            use_log(panel, "x" if in_rows else "y", table[i][np.isfinite(table[i])])
        title = axes.title(axes.subjects[i])
        level = f", with {_format.percent(1 - alpha)} intervals"
        panel.set_title(plain(title + level), loc="left", fontsize="medium")
        what = axes.phrase(f"{axes.subjects[i]} of {data.response}")
        what = "difference in the " * axes.is_gap + what
        if in_rows and n_times == 1 and all(c.sides for c in axes.contrasts):
            what += f", {axes.time_names()[0]}"
        if in_rows:
            panel.set_xlabel(plain(what))
            continue
        panel.set_ylabel(plain(fill(what, int(_LETTERS_PER_INCH * height))))
        if panel is not panels[-1]:  # The panels share their times.
            panel.tick_params(labelbottom=False)
            panel.set_xlabel("")
    return figure


def _draw_lines(ax: "Axes", axes: EstimateAxes, table: Array) -> None:
    """Draw ``table`` : (n_groups, n_times, 3), with the times along the x axis."""
    if not axes.contrasts:
        places = time_axis(ax, axes.occasions, axes.occasions.in_order())
    else:
        places = np.arange(axes.shape[2])
        label_places(ax.xaxis, axes.time_names(), axes.occasions.name)
        ax.set_xlim(-0.5, len(places) - 0.5)
    if not axes.is_level:
        ax.axhline(0, color="0.6", linewidth=0.8)
    step = np.diff(places).min() if len(places) > 1 else 1.0
    shifts = _DODGE * step * (np.arange(len(table)) - (len(table) - 1) / 2) / len(table)
    for number, (value, low, high) in enumerate(bounded(ax, table).transpose(0, 2, 1)):
        look = style(number)
        if axes.contrasts:
            look["linestyle"] = "none"
        x = places + shifts[number]
        label = plain(show(axes.groups[number])) if axes.groups else None
        ax.vlines(x, low, high, color=look["color"], linewidth=3, alpha=0.35)
        ax.plot(x, value, label=label, **look)
    if axes.groups:
        legend(ax, axes.by)


def _draw_rows(ax: "Axes", axes: EstimateAxes, table: Array) -> None:
    """Draw the same with a row for each group, and missing ones at the bottom."""
    assert axes.groups is not None
    order = np.argsort(np.nan_to_num(table[:, -1, 0], nan=-np.inf), kind="stable")
    rows = np.arange(len(order))
    if axes.contrasts:
        ax.axvline(0, color="0.6", linewidth=0.8)
    times = axes.time_names()
    for number, (value, low, high) in enumerate(
        bounded(ax, table[order], "x").transpose(1, 2, 0)
    ):
        look = style(number, linestyle="none")
        y = rows - _DODGE * (number - (len(times) - 1) / 2)
        ax.hlines(y, low, high, color=look["color"], linewidth=3, alpha=0.35)
        ax.plot(value, y, label=plain(times[number]), **look)
    ax.set_yticks(rows, [plain(show(axes.groups[g])) for g in order], fontsize="small")
    ax.set(ylabel=plain(axes.by), ylim=(-1, len(rows)))
    if len(times) > 1:
        legend(ax, axes.occasions.name)
