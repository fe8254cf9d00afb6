"""Plots of a fitted density ratio model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from drmperm._utils.checks import check_levels
from drmperm._utils.typing import Array
from drmperm.data._sample import cumulative_share, quantile_index
from drmperm.graphics._axes import (
    check_kind,
    get_axes,
    label_places,
    legend,
    plain,
    style,
)
from drmperm.inference._fitted_model import FittedModel
from drmperm.model._results import DensityRatioResults, unwrap_results
from drmperm.reporting import _format

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROW_HEIGHT = 0.85


def _unwrap(results: DensityRatioResults) -> FittedModel:
    check_kind(results, DensityRatioResults, "DensityRatioModel.fit")
    return unwrap_results(results)


def _codes(model: FittedModel, occasions: Any) -> list[int]:
    """Return the occasions to draw, where their order does not matter."""
    known = model.occasions
    return list(range(len(known))) if occasions is None else known.sequence(occasions)


def _rows(
    model: FittedModel, codes: list[int], ax: "Axes | None", what: str
) -> tuple["Figure", "Axes"]:
    """Set up a row for each occasion, which stays readable when there are many."""
    figure, ax = get_axes(ax, min(max(4.4, 1 + 0.55 * len(codes)), 12))
    names = [model.occasions.names[k] for k in codes]
    label_places(ax.yaxis, names, f"{what}, by {model.occasions.name}")
    ax.set_xlabel(plain(model.spec.panel.response_name))
    ax.grid(color="0.88")
    ax.set_axisbelow(True)
    return figure, ax


def _grid(model: FittedModel) -> Array:
    """Span the responses, without the far tails."""
    sample = model.fit.sample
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
    model = _unwrap(results)
    codes = _codes(model, occasions)
    x = _grid(model)
    figure, ax = _rows(model, codes, ax, "CDF from 0 to 1")
    sample = model.fit.sample
    fitted = model.fit.cdf(x)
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
    model = _unwrap(results)
    codes = _codes(model, occasions)
    x = _grid(model)
    figure, ax = _rows(model, codes, ax, "density")
    heights = np.array([model.fit.density(k, x) for k in codes])
    heights *= _ROW_HEIGHT / heights.max()
    medians = model.fit.quantile(np.array([0.5]))[0, codes]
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
    model = _unwrap(results)
    codes = _codes(model, occasions)
    fit = model.fit
    curves = []
    for k in codes:
        places = np.unique(quantile_index(fit.cdfs[k], np.linspace(0, 1, 201)))
        fitted = fit.cdfs[k, places]
        curves.append(
            (fitted, cumulative_share(fit.sample.mass_on(k))[places] - fitted)
        )
    band = np.ceil(100 * max(np.abs(gaps).max() for _, gaps in curves) + 1e-6) / 100
    figure, ax = _rows(model, codes, ax, "empirical minus fitted CDF")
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
    model = _unwrap(results)
    codes = model.occasions.sequence(occasions)
    levels = np.sort(check_levels(q))
    table = results.quantile_ci(levels, alpha)[["estimate", "ci_lower", "ci_upper"]]
    values = table.to_numpy().reshape(-1, len(levels), 3)[codes]
    finite = values[np.isfinite(values)]
    margin = 0.06 * np.ptp(finite) or 1.0
    bottom = finite.min() - margin
    top = finite.max() + margin
    figure, ax = get_axes(ax)
    places = np.arange(len(codes))
    for number, (estimate, low, high) in enumerate(
        values.clip(bottom, top).transpose(1, 2, 0)
    ):
        look = style(number)
        ax.vlines(places, low, high, color=look["color"], linewidth=5, alpha=0.3)
        ax.plot(places, estimate, label=_format.percentile(levels[number]), **look)
    names = [model.occasions.names[k] for k in codes]
    label_places(ax.xaxis, names, model.occasions.name)
    ax.set(ylabel=plain(results.model.endog_names), ylim=(bottom, top))
    legend(ax, f"with {_format.percent(1 - alpha)} intervals", reverse=True)
    return figure
