"""The chart of a monitoring programme."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from drmperm._utils.checks import check_choice
from drmperm.exceptions import InputError
from drmperm.graphics._axes import (
    ALERT,
    bounded,
    check_kind,
    get_panels,
    ink,
    label_places,
    legend,
    panels_across,
    plain,
    style,
)
from drmperm.monitoring._results import (
    MonitoringResults,
    alarm_word,
    status,
    title_of,
    value_name,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LETTERS_IN_TITLE = 56


def plot_monitoring(
    results: MonitoringResults, measure: str | None = None, *, ax: "Axes | None" = None
) -> "Figure":
    """Draw each look's estimate and limit against the value, and mark the alarms.

    Each measure and group gets a panel. The looks that remain are shaded.

    Parameters
    ----------
    results : MonitoringResults
        What ``monitor`` returned.
    measure : str, optional
        The label of one measure. By default, all.
    ax : matplotlib.axes.Axes, optional
        Where to draw, if there is one panel.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import drmperm as dp
    >>> panel = dp.Panel.from_frame(dp.datasets.load_lumber(), "mor", "year", "mill")
    >>> report = dp.monitor(panel, "mean", value=45, alternative="less", horizon=10)
    >>> figure = dp.graphics.plot_monitoring(report)
    """
    check_kind(results, MonitoringResults, "monitor")
    labels = [watched.measure for watched in results._watched]
    if measure is not None:
        check_choice(measure, "measure", list(dict.fromkeys(labels)))
    places = [k for k, label in enumerate(labels) if measure in (None, label)]
    if ax is not None and len(places) > 1:
        raise InputError(
            f"One ax holds one test, and there are {len(places)}. Name one in "
            "measure=, or leave out ax= for a panel of each."
        )
    figure, panels = get_panels(ax, len(places), 4.0 if len(places) == 1 else 2.8)
    for place, panel in zip(places, panels, strict=True):
        _draw(panel, results, place)
    legend(panels[-1] if panels_across(len(panels)) > 1 else panels[0])
    if ax is None:
        figure.suptitle(plain(status(results)))
    return figure


def _draw(ax: "Axes", results: MonitoringResults, place: int) -> None:
    """Draw the looks of the watched test at ``place``: estimates, limits and alarms."""
    programme, watched = results._programme, results._watched[place]
    count = len(programme.looks)
    x = np.arange(count)
    scale = 100 if programme.relative else 1
    estimates = scale * results._estimates[:, place]
    limits = scale * np.array([results._lower[:, place], results._upper[:, place]])
    values = scale * np.array(watched.values)
    # The open side of an interval runs off the axis.
    has_side = watched.hypothesis.sides
    for limit, is_closed, end in zip(limits, has_side, (-np.inf, np.inf), strict=True):
        limit[~np.isnan(limit) & (not is_closed)] = end
    ends = bounded(ax, np.r_[limits.ravel(), estimates, values])[: limits.size]
    lower, upper = ends.reshape(limits.shape)
    ax.vlines(x, lower, upper, color=ink(ax, 0.4), linewidth=1)
    name = "Limit" if all(has_side) else "Lower limit" if has_side[0] else "Upper limit"
    options = style(ax, 0, marker="_", linestyle="", markersize=10, color=ink(ax, 0.7))
    for number, limit in enumerate(limits[list(has_side)]):
        finite = np.where(np.isfinite(limit), limit, np.nan)
        ax.plot(x, finite, label=None if number else name, **options)
    ax.plot(x, estimates, label="Estimate", **style(ax, 0))
    name = value_name(results)
    for number, value in enumerate(values):
        ax.axhline(value, label=None if number else name, **style(ax, 1, marker=""))
    alarms = results._alarms[:, place]
    word = alarm_word(results)
    mark = {"color": ALERT, "marker": "X"} if word == "alarm" else {"marker": "D"}
    options = style(ax, 0, linestyle="", markersize=11, **mark)
    ax.plot(x[alarms], estimates[alarms], label=word.capitalize(), **options)
    if count < programme.horizon:
        ax.axvspan(
            count - 0.5,
            programme.horizon - 0.5,
            color=ink(ax, 0.06),
            zorder=0,
            label="Looks that remain",
        )
    names = [programme.occasions.names[k] for k in programme.looks]
    names += [""] * (programme.horizon - count)
    label_places(ax.xaxis, names, programme.occasions.name)
    ax.set_xlim(-0.5, programme.horizon - 0.5)
    ax.set_title(
        plain(textwrap.fill(title_of(results, watched), _LETTERS_IN_TITLE)),
        fontsize="medium",
    )
    if programme.baseline:
        since = programme.span_name(programme.baseline)
        ax.set_ylabel(
            plain(f"Change since {since}" + (", %" if programme.relative else ""))
        )
    else:
        ax.set_ylabel(plain(textwrap.fill(watched.subject, _LETTERS_IN_TITLE // 2)))
