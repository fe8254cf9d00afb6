"""Plots of estimates and of changes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from drmperm._utils.arrays import slices
from drmperm._utils.checks import (
    check_choice,
    check_flag,
    check_level,
    check_levels,
    warn,
)
from drmperm._utils.typing import Array
from drmperm.data._labels import show
from drmperm.estimates._contrasts import change
from drmperm.estimates._report import title_of
from drmperm.estimates._results import Estimates, unwrap_grid
from drmperm.estimates._rows import from_rows
from drmperm.graphics._axes import (
    bounded,
    check_kind,
    get_axes,
    label_places,
    legend,
    plain,
    style,
    time_axis,
    use_log,
)
from drmperm.inference._estimates import from_fit
from drmperm.measures._names import resolve_measures
from drmperm.measures._quantiles import Quantile
from drmperm.model._model import unpack
from drmperm.model._results import DensityRatioResults, unwrap_results
from drmperm.reporting import _format

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The groups' bars stand side by side, within this share of the shortest step.
_DODGE = 0.3
_AT_ONCE = 600


def plot_estimates(
    estimates: Estimates,
    measure: str | None = None,
    *,
    alpha: float = 0.05,
    log: bool = False,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw one measure over time, or its changes or trends, with a line for each group.

    Parameters
    ----------
    estimates : Estimates
        What ``estimate`` or one of its methods returned.
    measure : str, optional
        The label of the measure. By default, the first.
    alpha : float
        One minus the confidence level of each interval.
    log : bool
        Whether to draw the estimates on a log axis.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    check_kind(estimates, Estimates, "estimate")
    grid = unwrap_grid(estimates)
    axes = grid.axes
    labels = list(axes.measures)
    chosen = (
        0 if measure is None else labels.index(check_choice(measure, "measure", labels))
    )
    table = np.column_stack([grid.values, grid.limits(check_level(alpha))])
    table = table.reshape(*axes.shape, 3)[chosen]
    figure, ax = get_axes(ax)
    if axes.kind == "level":
        places = time_axis(ax, axes.occasions, axes.occasions.in_order())
    else:
        places = np.arange(axes.shape[2])
        label_places(ax.xaxis, axes.time_names(), axes.occasions.name)
        ax.set_xlim(-0.5, len(places) - 0.5)
    if axes.kind != "level" or axes.is_gap:
        ax.axhline(0, color="0.6", linewidth=0.8)
    step = np.diff(places).min() if len(places) > 1 else 1.0
    shifts = _DODGE * step * (np.arange(len(table)) - (len(table) - 1) / 2) / len(table)
    for number, (value, low, high) in enumerate(bounded(ax, table).transpose(0, 2, 1)):
        look = style(number)
        if axes.kind != "level":
            look["linestyle"] = "none"
        x = places + shifts[number]
        label = plain(show(axes.groups[number])) if axes.groups else None
        ax.vlines(x, low, high, color=look["color"], linewidth=3, alpha=0.35)
        ax.plot(x, value, label=label, **look)
    if check_flag(log, "log"):
        use_log(ax, "y", table[np.isfinite(table)])
    title = (
        f"{title_of(axes, axes.subjects[chosen])}, with {_format.percent(1 - alpha)} "
        "intervals"
    )
    ax.set_title(plain(title), loc="left", fontsize="medium")
    ax.set_ylabel(plain(f"{axes.subjects[chosen]} of {grid.response}"))
    if axes.groups:
        legend(ax, axes.by)
    return figure


def plot_change(
    results: DensityRatioResults,
    q: Any = None,
    *,
    occasions: Any = None,
    relative: bool = False,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw where the distribution changed: the change at each quantile, with its band.

    The fitted change is drawn beside the empirical one. Where they part by more than
    the bands, believe the empirical.

    Parameters
    ----------
    results : DensityRatioResults
        The fitted model.
    q : list, optional
        The levels. By default, 0.05 to 0.95 in steps of 0.025.
    occasions : tuple, optional
        The pair (before, after). By default, the last two.
    relative : bool
        Whether to draw the change in percent, which suits skewed data.
    alpha : float
        One minus the confidence level of the bands, point by point.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    check_kind(results, DensityRatioResults, "DensityRatioModel.fit")
    unpack(results)  # It refuses a fit that did not converge.
    fitted = unwrap_results(results)
    known = fitted.occasions
    codes = known.pair(occasions)
    levels = np.arange(2, 39) / 40 if q is None else np.sort(check_levels(q))
    periods = [[[codes[0]], [codes[1]]]]
    tables: dict[str, list[Array]] = {"fitted": [], "empirical": []}
    kinds: dict[type, Warning] = {}  # Many levels give much the same warnings.
    # A few levels at a time, since all occasions' covariance is formed.
    for part in slices(len(levels), len(known), _AT_ONCE):
        measures = resolve_measures(list(map(Quantile, levels[part])))
        grids = from_fit(fitted, measures), from_rows(fitted.spec.panel, measures, None)
        for rows, grid in zip(tables.values(), grids, strict=True):
            found = change(grid, periods, check_flag(relative, "relative"))
            kinds |= {type(w): w for w in (*grid.warnings, *found.warnings)}
            rows += [*np.column_stack([found.values, found.limits(check_level(alpha))])]
    figure, ax = get_axes(ax)
    ax.axhline(0, color="0.6", linewidth=0.8)
    drawn = bounded(ax, (100 if relative else 1) * np.array(list(tables.values())))
    for number, name in enumerate(tables):
        value, low, high = drawn[number].T
        look = style(number)
        look["marker"] = ""
        ax.fill_between(levels, low, high, color=look["color"], alpha=0.15, linewidth=0)
        ax.plot(levels, value, label=name, **look)
    before, after = (known.names[k] for k in codes)
    what = f"change in {results.model.endog_names}{' (%)' * relative}"
    ax.set(
        xlabel="quantile level",
        ylabel=plain(f"{what}, {known.name} {before} to {after}"),
    )
    for warning in kinds.values():
        warn(warning)
    legend(ax, f"with {_format.percent(1 - alpha)} bands")
    return figure
