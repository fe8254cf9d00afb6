"""What the plots share: axes, styles that read in grey, and labels."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from drmperm.exceptions import InputTypeError, MissingDependencyError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7")
_MARKERS = "os^DvPX<>*hp"
_DASHES = ("-", "--", ":", "-.")
_MOST_TICKS = 24


def get_axes(ax: "Axes | None", height: float = 4.4) -> tuple[Any, "Axes"]:
    """Return the figure and the axes to draw on."""
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise InputTypeError(f"ax must be one matplotlib Axes, not {ax!r:.40}.")
        return ax.figure, ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise MissingDependencyError(
            "Plots need matplotlib, which is in drmperm's extra 'plot'. Install it "
            "with: pip install matplotlib"
        ) from error
    figure, axes = pyplot.subplots(figsize=(7.5, height), layout="constrained")
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def check_kind(value: Any, kind: type, source: str) -> None:
    """Refuse an object of the wrong kind."""
    if not isinstance(value, kind):
        raise InputTypeError(
            f"This plot needs what {source} returns, not a {type(value).__name__}."
        )


def plain(label: Any) -> str:
    """Keep matplotlib from reading a label as mathematics, or from hiding it."""
    text = str(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def style(number: int) -> dict[str, Any]:
    """Return a line style that differs from its neighbours by more than colour."""
    return {
        "color": _COLOURS[number % len(_COLOURS)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "linestyle": _DASHES[number % len(_DASHES)],
        "markersize": 4.5,
        "linewidth": 1.2,
    }


def legend(ax: "Axes", title: Any = None, reverse: bool = False) -> None:
    """Put the legend beside the axes, where it hides nothing."""
    ax.legend(
        title=None if title is None else plain(title),
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        reverse=reverse,
    )


def label_places(axis: Any, names: Sequence[Any], title: Any) -> None:
    """Name the places 0, 1, ... of an axis, thinning the names if they are many."""
    places = range(0, len(names), -(-len(names) // _MOST_TICKS))
    shown = [plain(names[place]) for place in places]
    crowded = axis.axis_name == "x" and len(shown) * (max(map(len, shown)) + 1) > 60
    options = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    axis.set_ticks(places, shown, **(options if crowded else {}))
    axis.set_label_text(plain(title))
