"""Plots of a fitted density ratio model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from drmperm._utils.checks import check_flag, check_levels
from drmperm._utils.typing import Array
from drmperm.data._panel import Panel
from drmperm.data._sample import cumulative_share, quantile_index
from drmperm.design._degrees import critical_values
from drmperm.graphics._axes import (
    ALERT,
    bend_of,
    bounded,
    check_kind,
    get_axes,
    ink,
    label_places,
    legend,
    plain,
    style,
    time_axis,
    use_log,
)
from drmperm.model._auto import point_masses
from drmperm.model._goodness import gap_errors, quick_sandwich
from drmperm.model._model import DensityRatioResults
from drmperm.reporting import _format

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROW_HEIGHT = 0.85
_LEAST_SHOWN = 0.005
_MOST_STYLES = 5


def _codes(results: DensityRatioResults, occasions: Any) -> list[int]:
    """Return the occasions to draw, where their order does not matter."""
    known = results._occasions
    return list(range(len(known))) if occasions is None else known.sequence(occasions)


def _rows(
    results: DensityRatioResults, codes: list[int], ax: "Axes | None", what: str
) -> tuple["Figure", "Axes"]:
    """Return a figure and axes with a row for each occasion; ``what`` labels y."""
    figure, ax = get_axes(ax, min(max(4.4, 1 + 0.55 * len(codes)), 12))
    names = [results._occasions.names[k] for k in codes]
    label_places(ax.yaxis, names, f"{what}, by {results._occasions.name}")
    ax.set_xlabel(plain(results._model._panel._response_name))
    ax.grid(color=ink(ax, 0.12))
    ax.set_axisbelow(True)
    return figure, ax


def _scale(
    values: Array, log: bool
) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """Return the function that the axis applies to the response, and its inverse."""
    if not log:
        return np.asarray, np.asarray
    if values[0] > 0:
        return np.log, np.exp
    bend = bend_of(values)
    return lambda y: np.arcsinh(y / bend), lambda z: bend * np.sinh(z)


def _grid(results: DensityRatioResults, log: bool) -> Array:
    return _span(results._fit.sample.values, results._fit.sample.mass, log)


def _span(values: Array, mass: Array, log: bool) -> Array:
    """Return a grid over about the central 99% of the mass, evenly spaced as drawn."""
    forward, back = _scale(values, log)
    ends = values[quantile_index(cumulative_share(mass), np.array([0.005, 0.995]))]
    low, high = forward(ends if ends[0] < ends[1] else values[[0, -1]])
    return back(low + (high - low) * np.linspace(-0.03, 1.03, 400))


def _density(z: Array, masses: Array, nobs: int, at: Array) -> Array:
    """Return a normal kernel density of ``masses`` at ascending z, on the grid ``at``.

    The grid is even, and the masses need not sum to 1. The bandwidth is half the range
    of the central 68%, times nobs^(-1/5), and at least about two steps of the grid.
    """
    low, high = z[quantile_index(cumulative_share(masses), np.array([0.16, 0.84]))]
    width = max((high - low) / 2 * nobs**-0.2, 2 * np.ptp(at) / len(at))
    step = at[1] - at[0]
    binned = np.histogram(
        z, len(at), (at[0] - step / 2, at[-1] + step / 2), weights=masses
    )[0]
    return gaussian_filter1d(binned / step, width / step, mode="constant")


def _look_in_time(ax: "Axes", number: int, count: int) -> dict[str, Any]:
    """Return the style of one of ``count`` occasions; many go from violet to yellow."""
    if count <= _MOST_STYLES:
        return style(ax, number, marker="")
    from matplotlib import colormaps

    colour = colormaps["plasma"](0.1 + 0.75 * number / (count - 1))
    return {"color": colour, "linewidth": 2.0 if number in (0, count - 1) else 0.9}


def plot_cdf(
    results: DensityRatioResults | Panel,
    *,
    occasions: Any = None,
    log: bool = False,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw the occasions' CDFs over one another.

    For a model they are the fitted ones, and the legend has each one's largest gap from
    the empirical CDF. ``plot_pp`` says whether that is chance. For a panel they are the
    weighted empirical ones.

    Parameters
    ----------
    results : DensityRatioResults or Panel
        The fitted model, or the data alone.
    occasions : list, optional
        The occasions to draw. By default, all.
    log : bool
        Whether to draw the response on a log axis, which suits skewed data.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> fit = dp.DensityRatioModel(data.mor, data.year, data.mill).fit()
    >>> figure = dp.graphics.plot_cdf(fit, occasions=[2023, 2024])
    """
    fit = None
    if isinstance(results, Panel):
        panel = results
    else:
        check_kind(results, DensityRatioResults, "DensityRatioModel.fit or Panel")
        panel, fit = results._model._panel, results._fit
    known, sample = panel._occasions, panel._sample
    codes = known.in_order() if occasions is None else known.sequence(occasions)
    used = panel._has_response & np.isin(sample.time, codes)
    x = _span(sample.y[used], sample.weight[used], check_flag(log, "log"))
    figure, ax = get_axes(ax)
    fitted = np.empty(0) if fit is None else fit.cdf(x)
    for number, k in enumerate(codes):
        rows = used & (sample.time == k)
        if not rows.any():
            continue
        label, look = known.names[k], _look_in_time(ax, number, len(codes))
        if fit is None:
            cdf = np.r_[0, cumulative_share(sample.weight[rows])]
            shares = cdf[np.searchsorted(sample.y[rows], x, side="right")]
        else:
            gap = np.abs(cumulative_share(sample.mass_on(k)) - fit.cdfs[k]).max()
            label, shares = f"{label} ({gap:.3f})", fitted[:, k]
        ax.plot(x, shares, label=plain(label), **look)
    if log:
        use_log(ax, "x", sample.y[used])
    what = "share at or below" if fit is None else "fitted share at or below"
    ax.set(xlabel=plain(panel._response_name), ylabel=what, ylim=(0, 1))
    legend(ax, known.name if fit is None else f"{known.name} (largest gap)")
    return figure


def plot_pdf(
    results: DensityRatioResults,
    *,
    occasions: Any = None,
    log: bool = False,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw each occasion's fitted density in a row of its own, all on one scale.

    A point mass, as at zero or at a top code, is drawn as a spike with its share.

    Parameters
    ----------
    results : DensityRatioResults
        The fitted model.
    occasions : list, optional
        The occasions to draw. By default, all.
    log : bool
        Whether to draw the response on a log axis, which suits skewed data.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> fit = dp.DensityRatioModel(data.mor, data.year, data.mill).fit()
    >>> figure = dp.graphics.plot_pdf(fit)
    """
    check_kind(results, DensityRatioResults, "DensityRatioModel.fit")
    codes = _codes(results, occasions)
    x = _grid(results, check_flag(log, "log"))
    figure, ax = _rows(results, codes, ax, "density")
    fit = results._fit
    values = fit.sample.values
    forward = _scale(values, log)[0]
    heaped = np.isin(values, point_masses(fit.sample))
    smooth = fit.masses[codes] * ~heaped + 1e-300
    heights = np.array(
        [
            _density(forward(values), masses, fit.sample.nobs, forward(x))
            for masses in smooth
        ]
    )
    heights *= _ROW_HEIGHT / heights.max()
    medians = fit.quantile(np.array([0.5]))[0, codes]
    for row, height in enumerate(heights):
        ax.fill_between(x, row, row + height, color=ink(ax, 0.15), linewidth=0)
        ax.plot(x, row + height, color=ink(ax), linewidth=1)
    rows = np.arange(len(codes))
    tops = [np.interp(m, x, height) for m, height in zip(medians, heights, strict=True)]
    ax.vlines(medians, rows, rows + tops, color=ink(ax), linewidth=1.5, label="median")
    spikes = np.argwhere(fit.masses[codes] * heaped >= _LEAST_SHOWN)
    for number, (row, place) in enumerate(spikes):
        label = "" if number else "point mass"
        top = row + 0.6 * _ROW_HEIGHT
        ax.vlines(values[place], row, top, color=ALERT, linewidth=2.5, label=label)
        ax.text(
            values[place],
            top,
            f" {fit.masses[codes[row], place]:.0%}",
            color=ALERT,
            size="small",
        )
    if log:
        use_log(ax, "x", values)
    legend(ax)
    return figure


def plot_pp(
    results: DensityRatioResults, *, occasions: Any = None, ax: "Axes | None" = None
) -> "Figure":
    """Check the fit by a P-P plot, with the diagonal subtracted so that gaps show.

    The band holds 95% of the deviations under a correct basis, point by point and
    allowing for the clusters. A wrong basis leaves waves that stray far outside it.

    Parameters
    ----------
    results : DensityRatioResults
        The fitted model.
    occasions : list, optional
        The occasions to draw. By default, all.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    drmperm.DensityRatioResults.goodness_of_fit : Tests what this shows.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> fit = dp.DensityRatioModel(data.mor, data.year, data.mill).fit()
    >>> figure = dp.graphics.plot_pp(fit)
    """
    check_kind(results, DensityRatioResults, "DensityRatioModel.fit")
    codes = _codes(results, occasions)
    fit = results._fit
    sandwich = quick_sandwich(results)
    critical = critical_values(0.05, sandwich.df_of(np.array(codes)))
    curves = []
    for k, factor in zip(codes, critical, strict=True):
        places = np.unique(quantile_index(fit.cdfs[k], np.linspace(0, 1, 101)))
        fitted = fit.cdfs[k, places]
        gaps = cumulative_share(fit.sample.mass_on(k))[places] - fitted
        curves.append(
            (fitted, gaps, factor * gap_errors(sandwich, k, fit.sample.values[places]))
        )
    reach = np.ceil(100 * max(np.abs(curve[1:]).max() for curve in curves) + 1e-6) / 100
    what = f"empirical minus fitted CDF\n(a row spans \N{PLUS-MINUS SIGN}{reach:g})"
    figure, ax = _rows(results, codes, ax, what)
    scale = 1 / (2 * reach)
    for row, (fitted, gaps, band) in enumerate(curves):
        labels = [None, None] if row else ["95% band", "beyond chance"]
        edges = row + scale * np.array([-band, band, gaps, gaps.clip(-band, band)])
        ax.fill_between(fitted, *edges[:2], color=ink(ax, 0.15), lw=0, label=labels[0])
        ax.fill_between(fitted, *edges[2:], color=ALERT, lw=0, label=labels[1])
        ax.plot(fitted, edges[2], color=ink(ax), linewidth=0.8)
    ax.set(xlabel=f"fitted CDF of {plain(results.model.endog_names)}", xlim=(0, 1))
    legend(ax)
    return figure


def plot_quantiles(
    results: DensityRatioResults,
    q: Any = (0.05, 0.5, 0.95),
    *,
    alpha: float = 0.05,
    occasions: Any = None,
    log: bool = False,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw fitted quantiles over time, with their pointwise intervals.

    Parameters
    ----------
    results : DensityRatioResults
        The fitted model.
    q : float or list
        The probabilities of the quantiles.
    alpha : float
        One minus the confidence level. An unbounded interval runs off the plot.
    occasions : list, optional
        The occasions to draw, in time order. By default, all.
    log : bool
        Whether to draw the response on a log axis, which suits skewed data.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    plot_estimates : The same without a model.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> fit = dp.DensityRatioModel(data.mor, data.year, data.mill).fit()
    >>> figure = dp.graphics.plot_quantiles(fit, [0.05, 0.5])
    """
    check_kind(results, DensityRatioResults, "DensityRatioModel.fit")
    codes = results._occasions.sequence(occasions)
    levels = np.sort(check_levels(q))
    table = results.quantile_ci(levels, alpha)[["estimate", "ci_lower", "ci_upper"]]
    values = table.to_numpy().reshape(-1, len(levels), 3)[codes]
    figure, ax = get_axes(ax)
    values = bounded(ax, values)
    if check_flag(log, "log"):
        use_log(ax, "y", values)
    places = time_axis(ax, results._occasions, codes)
    for number, (estimate, low, high) in enumerate(values.transpose(1, 2, 0)):
        look = style(ax, number)
        ax.vlines(places, low, high, color=look["color"], linewidth=5, alpha=0.3)
        ax.plot(places, estimate, label=_format.percentile(levels[number]), **look)
    ax.set_ylabel(plain(results.model.endog_names))
    legend(ax, f"with {_format.percent(1 - alpha)} intervals", reverse=True)
    return figure
