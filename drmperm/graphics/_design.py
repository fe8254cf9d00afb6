"""Plots of a sampling design and of its power."""

import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from drmperm.exceptions import InputTypeError
from drmperm.graphics._axes import (
    check_kind,
    get_axes,
    ink,
    label_places,
    legend,
    plain,
    style,
)
from drmperm.model._model import unpack
from drmperm.reporting import _format
from drmperm.simulation._power import PowerResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED = 24


def plot_rotation(
    data: Any, *, occasions: Any = None, ax: "Axes | None" = None
) -> "Figure":
    """Draw which cluster was seen when, with the clusters in order of entry.

    Parameters
    ----------
    data : Panel, DensityRatioModel or DensityRatioResults
        The data.
    occasions : list, optional
        The occasions to draw, in time order. By default, all.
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
    >>> figure = dp.graphics.plot_rotation(panel)
    """
    panel = unpack(data)[0]
    codes = panel._occasions.sequence(occasions)
    about = panel._about
    present = panel._sample.presence[:, codes].toarray()
    order = np.lexsort(
        [*~present.T[::-1], -present[:, ::-1].argmax(axis=1), present.argmax(axis=1)]
    )
    order = order[present[order].any(axis=1)]
    figure, ax = get_axes(ax)
    from matplotlib.colors import ListedColormap

    ax.imshow(
        present[order],
        cmap=ListedColormap([ink(ax, 0), ink(ax, 0.7)]),
        vmin=0,
        vmax=1,
        aspect="auto",
        interpolation="nearest",
    )
    ax.vlines(np.arange(len(codes) - 1) + 0.5, -0.5, len(order) - 0.5, color=ink(ax, 0))
    label_places(
        ax.xaxis, [about.occasions.names[k] for k in codes], about.occasions.name
    )
    name = about.names.get("cluster", "row")
    if about.clusters is not None and len(order) <= _MOST_NAMED:
        label_places(ax.yaxis, [about.clusters[c] for c in order], name)
    else:
        ax.set_ylabel(plain(f"{name}, counted in order of entry"))
    ax.set_title("Filled: in the sample", loc="left", fontsize="medium")
    return figure


def plot_power(
    studies: Mapping[Any, PowerResults],
    *,
    xlabel: str = "setting",
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw a power curve for each statistic, with bars of two standard errors.

    Parameters
    ----------
    studies : dict
        From a setting, such as an effect size or the name of a plan, to what
        ``power_study`` returned for it.
    xlabel : str
        What the settings are.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    drmperm.simulation.power_study : Returns the studies.

    Examples
    --------
    >>> import drmperm as dp
    >>> from drmperm.simulation import NormalPopulation, RotatingPlan, power_study
    >>> plan, options = RotatingPlan(n_occasions=2), {"n_repetitions": 10, "rng": 1}
    >>> studies = {
    ...     drop: power_study(plan, NormalPopulation([8, 8 - drop]), "em", **options)
    ...     for drop in (0, 1)
    ... }
    >>> figure = dp.graphics.plot_power(studies, xlabel="drop")
    """
    if not isinstance(studies, Mapping) or not studies:
        raise InputTypeError(
            "plot_power needs a dict from each setting to its power study, as in "
            "{drop: power_study(...) for drop in drops}."
        )
    numeric = all(isinstance(setting, numbers.Real) for setting in studies)
    tables = []
    for place, (setting, study) in enumerate(studies.items()):
        check_kind(study, PowerResults, "power_study")
        x = setting if numeric else place
        tables.append(study.summary_frame().assign(x=x, test=study.pvalues.columns))
    figure, ax = get_axes(ax)
    for number, (test, line) in enumerate(
        pd.concat(tables).groupby("test", sort=False)
    ):
        line = line.sort_values("x")
        ax.errorbar(
            line.x,
            100 * line.rejection_rate,
            200 * line.std_err,
            label=plain(test),
            **style(ax, number),
        )
    for alpha in sorted({study._alpha for study in studies.values()}):
        ax.axhline(
            100 * alpha,
            color=ink(ax, 0.4),
            linewidth=0.8,
            label=f"{_format.percent(alpha)} level",
        )
    if not numeric:
        label_places(ax.xaxis, list(studies), xlabel)
    ax.set(xlabel=plain(xlabel), ylabel="rejections (%)", ylim=(0, 101))
    legend(ax)
    return figure
