"""Plots of a fitted density ratio model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from drmperm._checks import check_levels
from drmperm._typing import Array
from drmperm.data._sample import cumulative_share, quantile_index
from drmperm.drm._results import DensityRatioResults
from drmperm.graphics._axes import (
    check_kind,
    get_axes,
    label_places,
    legend,
    plain,
    style,
)
from drmperm.reporting import _format

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROW_HEIGHT = 0.85


def _codes(results: DensityRatioResults, occasions: Any) -> list[int]:
    """Return the occasions to draw, where their order does not matter."""
    check_kind(results, DensityRatioResults, "DensityRatioModel.fit")
    known = results._occasions
    return list(range(len(known))) if occasions is None else known.sequence(occasions)


def _rows(
    results: DensityRatioResults, codes: list[int], ax: "Axes | None", what: str
) -> tuple["Figure", "Axes"]:
    """Set up a row for each occasion, which stays readable when there are many."""
    figure, ax = get_axes(ax, min(max(4.4, 1 + 0.55 * len(codes)), 12))
    names = [results._occasions.names[k] for k in codes]
    label_places(ax.yaxis, names, f"{what}, by {results._occasions.name}")
    ax.set_xlabel(plain(results.model.endog_names))
    ax.grid(color="0.88")
    ax.set_axisbelow(True)
    return figure, ax


def _grid(results: DensityRatioResults) -> Array:
    """Span the responses, without the far tails."""
    sample = results._fit.sample
    ends = quantile_index(cumulative_share(sample.mass), np.array([0.005, 0.995]))
    low, high = sample.values[ends if ends[0] < ends[1] else [0, -1]]
    return low + (high - low) * np.linspace(-0.03, 1.03, 400)


def plot_cdf(
    results: DensityRatioResults, *, occasions: Any = None, ax: "Axes | None" = None
) -> "Figure":
    """Draw each occasion's fitted CDF over its empirical one, in a row of its own.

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
    """
    codes, x = _codes(results, occasions), _grid(results)
    figure, ax = _rows(results, codes, ax, "CDF from 0 to 1")
    sample, fitted = results._fit.sample, results._fit.cdf(x)
    count = np.searchsorted(sample.values, x, side="right")
    for row, k in enumerate(codes):
        empirical = np.r_[0, cumulative_share(sample.mass_on(k))][count]
        for cdf, name, colour, width in (
            (empirical, "empirical", "0.68", 2.5),
            (fitted[:, k], "fitted", "black", 0.8),
        ):
            label = None if row else name
            ax.plot(x, row + _ROW_HEIGHT * cdf, color=colour, lw=width, label=label)
    legend(ax)
    return figure


def plot_pdf(
    results: DensityRatioResults, *, occasions: Any = None, ax: "Axes | None" = None
) -> "Figure":
    """Draw each occasion's fitted density in a row of its own, all on one scale.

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
    """
    codes, x = _codes(results, occasions), _grid(results)
    figure, ax = _rows(results, codes, ax, "density")
    heights = np.array([results._fit.density(k, x) for k in codes])
    heights *= _ROW_HEIGHT / heights.max()
    medians = results._fit.quantile(np.array([0.5]))[0, codes]
    for row, height in enumerate(heights):
        ax.fill_between(x, row, row + height, color="0.85", linewidth=0)
        ax.plot(x, row + height, color="black", linewidth=1)
    rows = np.arange(len(codes))
    tops = [np.interp(m, x, height) for m, height in zip(medians, heights, strict=True)]
    ax.vlines(medians, rows, rows + tops, color="black", linewidth=1.5, label="median")
    legend(ax)
    return figure


def plot_pp(
    results: DensityRatioResults, *, occasions: Any = None, ax: "Axes | None" = None
) -> "Figure":
    """Check the fit by a P-P plot, with the diagonal subtracted so that gaps show.

    A good basis leaves small, ragged gaps. A wrong one leaves smooth waves.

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
    """
    codes, fit, curves = _codes(results, occasions), results._fit, []
    for k in codes:
        places = np.unique(quantile_index(fit.cdfs[k], np.linspace(0, 1, 201)))
        fitted = fit.cdfs[k, places]
        curves.append(
            (fitted, cumulative_share(fit.sample.mass_on(k))[places] - fitted)
        )
    band = np.ceil(100 * max(np.abs(gaps).max() for _, gaps in curves) + 1e-6) / 100
    figure, ax = _rows(results, codes, ax, "empirical minus fitted CDF")
    half = _ROW_HEIGHT / 2
    for row, (fitted, gaps) in enumerate(curves):
        label = None if row else f"gaps up to\n\N{PLUS-MINUS SIGN}{band:g}"
        ax.axhspan(row - half, row + half, color="0.93", label=label)
        ax.plot([0, 1], [row, row], color="0.5", linewidth=0.6)
        ax.plot(fitted, row + half * gaps / band, color="black", linewidth=1)
    ax.set(xlabel=f"fitted CDF of {plain(results.model.endog_names)}", xlim=(0, 1))
    legend(ax)
    return figure


def plot_quantiles(
    results: DensityRatioResults,
    q: Any = (0.05, 0.5, 0.95),
    *,
    alpha: float = 0.05,
    occasions: Any = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw fitted quantiles over time, with their pointwise intervals.

    Parameters
    ----------
    results : DensityRatioResults
        The fitted model.
    q : float or list
        The levels.
    alpha : float
        One minus the confidence level. An unbounded interval runs off the plot.
    occasions : list, optional
        The occasions to draw, in time order. By default, all.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    check_kind(results, DensityRatioResults, "DensityRatioModel.fit")
    codes, levels = results._occasions.sequence(occasions), np.sort(check_levels(q))
    table = results.quantile_ci(levels, alpha)[["estimate", "ci_lower", "ci_upper"]]
    values = table.to_numpy().reshape(-1, len(levels), 3)[codes]
    finite = values[np.isfinite(values)]
    margin = 0.06 * np.ptp(finite) or 1.0
    bottom, top = finite.min() - margin, finite.max() + margin
    (figure, ax), places = get_axes(ax), np.arange(len(codes))
    for number, (estimate, low, high) in enumerate(
        values.clip(bottom, top).transpose(1, 2, 0)
    ):
        look = style(number)
        ax.vlines(places, low, high, color=look["color"], linewidth=5, alpha=0.3)
        ax.plot(places, estimate, label=_format.percentile(levels[number]), **look)
    names = [results._occasions.names[k] for k in codes]
    label_places(ax.xaxis, names, results._occasions.name)
    ax.set(ylabel=plain(results.model.endog_names), ylim=(bottom, top))
    legend(ax, f"with {_format.percent(1 - alpha)} intervals", reverse=True)
    return figure
