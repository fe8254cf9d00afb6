"""What the plots share: axes, styles that read in grey, and labels."""

import sys
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from drmperm._utils.typing import Array
from drmperm.data._occasions import Occasions
from drmperm.data._time import EVENLY
from drmperm.exceptions import InputTypeError, MissingDependencyError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The first series has the colour of the axes' own text.
_COLOURS = (
    *("", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"),
    *("#56b4e9", "#882255", "#999933", "#6a3d9a", "#888888", "#8c510a", "#e7298a"),
)
_MARKERS = "os^DvPX<>*hp"
_DASHES = ("-", "--", ":", "-.")
_MOST_TICKS = 24
# More panels than this stand in two columns.
_MOST_STACKED = 4
# More curves than this get bars at so many places, since their bands would overlap.
_MOST_BANDS = 2
_BARS = 10
_LEGEND_ROWS = 7
_OWN = "drmperm"
ALERT = "#d55e00"


def get_axes(ax: "Axes | None", height: float = 4.4) -> tuple[Any, "Axes"]:
    """Return the figure and the axes to draw on."""
    figure, (only,) = get_panels(ax, 1, height)
    return figure, only


def get_panels(
    ax: "Axes | None", count: int, height: float
) -> tuple[Any, list["Axes"]]:
    """Return the figure and ``count`` new axes, row by row; or the user's ``ax``.

    ``height`` is that of one panel, in inches.
    """
    if ax is not None:
        if not hasattr(ax, "xaxis"):
            raise InputTypeError(f"ax must be one matplotlib Axes, not {ax!r:.40}.")
        return ax.figure.figure, [ax]  # the whole figure, also for a subfigure
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise MissingDependencyError(
            "Plots need matplotlib, which is in drmperm's extra 'plot'. Install it "
            "with: pip install matplotlib"
        ) from error
    width = panels_across(count)
    depth = -(-count // width)
    size = (7.5, depth * height) if width == 1 else (11, depth * height)
    figure, axes = pyplot.subplots(
        depth, width, figsize=size, layout="constrained", squeeze=False
    )
    for spare in axes.flat[count:]:
        spare.remove()
    if "inline" in pyplot.get_backend():
        vars(figure)["_ipython_display_"] = partial(_show_once, figure)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_gid(_OWN)
    return figure, list(axes.flat[:count])


def panels_across(count: int) -> int:
    """Return how many of so many panels stand side by side."""
    return 1 if count <= _MOST_STACKED else 2


def _show_once(figure: Any) -> None:
    """Keep a notebook from showing a figure as a cell's value and again at its end."""
    from matplotlib import pyplot

    hook = vars(figure).pop("_ipython_display_")
    try:
        sys.modules["IPython.display"].display(figure)
    finally:
        vars(figure)["_ipython_display_"] = hook
    pyplot.close(figure)


def check_kind(value: Any, kind: type, source: str) -> None:
    """Refuse a value that is no ``kind``; ``source`` names the call that gives one."""
    if not isinstance(value, kind):
        raise InputTypeError(
            f"This plot needs what {source} returns, not a {type(value).__name__}."
        )


def plain(label: Any) -> str:
    """Keep matplotlib from reading a label as mathematics, or from hiding it."""
    text = str(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def ink(ax: "Axes", strength: float = 1.0) -> Any:
    """Return a colour between that of the axes' background, 0, and of their text, 1."""
    from matplotlib.colors import to_rgb, to_rgba

    text = np.array(to_rgb(ax.xaxis.label.get_color()))
    *paper, opacity = to_rgba(ax.get_facecolor())
    if not opacity:  # Transparent axes have no colour of their own.
        paper = list(1 - text.round())
    return tuple((paper + strength * (text - paper)).tolist())


def style(ax: "Axes", number: int, **changes: Any) -> dict[str, Any]:
    """Return a line style that differs from its neighbours by more than colour."""
    return {
        "color": _COLOURS[number % len(_COLOURS)] or ink(ax),
        "marker": _MARKERS[number % len(_MARKERS)],
        "linestyle": _DASHES[number % len(_DASHES)],
        "markersize": 4.5,
        "linewidth": 1.2,
        **changes,
    }


def draw_curves(ax: "Axes", x: Array, curves: Array, names: Sequence[str]) -> str:
    """Draw curves with their confidence limits, and return "bands" or "bars".

    ``curves`` : (len(x), len(names), 3) has the estimate, the lower limit and the
    upper. Many curves get bars at a few places, since their bands would overlap.
    """
    has_bands = len(names) <= _MOST_BANDS
    at = np.arange(0, len(x), -(-len(x) // _BARS))
    gap = np.diff(x[at]).min(initial=1 / _BARS)  # Bars must stay by their quantile.
    for number, (value, low, high) in enumerate(curves.transpose(1, 2, 0)):
        look = style(ax, number, marker="")
        if has_bands:
            ax.fill_between(x, low, high, color=look["color"], alpha=0.15, linewidth=0)
        else:
            beside = x[at] + 0.4 * gap * (number - (len(names) - 1) / 2) / len(names)
            ax.vlines(
                beside, low[at], high[at], color=look["color"], alpha=0.55, lw=1.5
            )
        ax.plot(x, value, label=plain(names[number]), **look)
    return "bands" if has_bands else "bars"


def legend(ax: "Axes", title: Any = None, reverse: bool = False) -> None:
    """Put the legend beside our own axes, and within the user's, which have no room."""
    place: dict[str, Any] = {
        "loc": "upper left",
        "bbox_to_anchor": (1.01, 1),
        "frameon": False,
    }
    if ax.get_gid() != _OWN:
        count = len(ax.get_legend_handles_labels()[1])
        place = {"loc": "best", "ncols": max(-(-count // _LEGEND_ROWS), 1)}
        place |= {"fontsize": "x-small", "title_fontsize": "x-small", "framealpha": 0.6}
    ax.legend(title=None if title is None else plain(title), reverse=reverse, **place)


def label_places(
    axis: Any, names: Sequence[Any], title: Any, at: Array | None = None
) -> None:
    """Put ``names`` on an axis's ticks, ``at`` 0, 1, ... by default; thin out many."""
    places = range(0, len(names), -(-len(names) // _MOST_TICKS))
    shown = [plain(names[place]) for place in places]
    crowded = axis.axis_name == "x" and len(shown) * (max(map(len, shown)) + 2) > 56
    options = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    axis.set_ticks(
        places if at is None else at[places], shown, **(options if crowded else {})
    )
    axis.set_label_text(plain(title))


def time_axis(ax: "Axes", occasions: Occasions, codes: Sequence[int]) -> Array:
    """Label the x axis; return each occasion's place, by real time if it has one."""
    names = [occasions.names[k] for k in codes]
    places = occasions.scale.times[list(codes)]
    if occasions.scale.unit == EVENLY or (np.diff(places) <= 0).any():
        label_places(ax.xaxis, names, occasions.name)
        return np.arange(len(codes))
    shown = [0]
    for i, place in enumerate(places):
        if place - places[shown[-1]] > np.ptp(places) / _MOST_TICKS:
            shown.append(i)
    label_places(ax.xaxis, [names[i] for i in shown], occasions.name, places[shown])
    return places


def use_log(ax: "Axes", side: str, values: Array) -> None:
    """Put the ``side`` "x" or "y" on a log scale; symlog unless all values exceed 0."""
    from matplotlib import ticker

    scale, axis = (
        (ax.set_xscale, ax.xaxis) if side == "x" else (ax.set_yscale, ax.yaxis)
    )
    if values.min() > 0:
        scale("log")
        if values.max() < 300 * values.min():
            axis.set_major_locator(ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    else:
        scale("symlog", linthresh=bend_of(values))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def bounded(ax: "Axes", values: Array, side: str = "y") -> Array:
    """Return the values with infinite ones moved to the ends of the x or y axis.

    If there are both finite and other values, the axis is fixed around the finite ones.
    """
    finite = values[np.isfinite(values)]
    if finite.size in (0, values.size):
        return values
    margin = 0.06 * np.ptp(finite) or 1.0
    bottom = finite.min() - margin
    if finite.min() > 0:  # The axis may be in logs.
        bottom = max(bottom, 0.9 * finite.min())
    set_limits = ax.set_xlim if side == "x" else ax.set_ylim
    return values.clip(*set_limits(bottom, finite.max() + margin))


def bend_of(values: Array) -> float:
    """Return the size below which a log axis that must show 0 is straight."""
    return (
        float(np.quantile(np.abs(values[values != 0]), 0.02)) if values.any() else 1.0
    )
