"""The change at each quantile."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from drmperm._utils.arrays import slices
from drmperm._utils.checks import check_flag, check_level, check_levels
from drmperm._utils.notes import Note, give_warnings
from drmperm._utils.typing import Array
from drmperm.data._groups import read_groups
from drmperm.data._labels import show
from drmperm.data._panel import Panel
from drmperm.estimates._changes import contrasted
from drmperm.estimates._contrast import changes_of
from drmperm.estimates._estimate import from_rows
from drmperm.estimates._results import Estimates
from drmperm.exceptions import InputError
from drmperm.graphics._axes import (
    bounded,
    check_kind,
    draw_curves,
    get_axes,
    ink,
    legend,
    plain,
)
from drmperm.measures._names import resolve_measures
from drmperm.measures._quantiles import Quantile
from drmperm.model._estimates import from_fit
from drmperm.model._model import DensityRatioResults, unpack
from drmperm.reporting import _format

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The covariance of so many levels and occasions is formed at once.
_AT_ONCE = 600


def plot_change(
    results: DensityRatioResults | Panel,
    q: Any = None,
    *,
    occasions: Any = None,
    by: Any = None,
    relative: bool = False,
    width: float | None = None,
    alpha: float = 0.05,
    simultaneous: bool = False,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw where the distribution changed: the change at each quantile, with its band.

    With ``relative=True`` that is the growth incidence curve.
    For a model, the fitted change is drawn beside the empirical one. Where they differ
    by more than the bands, believe the empirical one.

    Parameters
    ----------
    results : DensityRatioResults or Panel
        The fitted model, or the data alone.
    q : list, optional
        The probabilities. By default, 0.05 to 0.95 in steps of 0.025.
    occasions : tuple, optional
        The pair (before, after). By default, the last two.
    by : str, list or array_like, optional
        As for ``estimate``: a curve for each group. It needs a Panel. More than two
        curves get bars in place of bands.
    relative : bool
        Whether to draw the change in percent, which suits skewed data.
    width : float, optional
        As for ``Quantile``. By default each quantile has its own, from the data.
    alpha : float
        One minus the confidence level of the bands.
    simultaneous : bool
        Whether each band holds at all its quantiles together, and not point by point.
        With ``by=``, those of all groups hold together.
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
    >>> figure = dp.graphics.plot_change(panel, simultaneous=True)
    """
    if not isinstance(results, Panel):
        check_kind(results, DensityRatioResults, "DensityRatioModel.fit or Panel")
    panel = unpack(results)[0]  # It refuses a fit that did not converge.
    all_occasions = panel._occasions
    span = all_occasions.pair(occasions)
    levels = np.arange(2, 39) / 40 if q is None else np.sort(check_levels(q))
    relative, alpha = check_flag(relative, "relative"), check_level(alpha)
    adjust = "minp" if check_flag(simultaneous, "simultaneous") else None
    sources: dict[str, Callable[..., Estimates]] = {}
    if isinstance(results, DensityRatioResults):
        if by is not None:
            raise InputError(
                "The model has no groups, so by= needs the data alone. Pass a Panel."
            )
        sources["fitted"] = partial(from_fit, results)
    groups = None if by is None else read_groups(panel, by).of_sampled(panel)
    sources["empirical"] = partial(from_rows, panel._sampled, groups=groups)
    names = list(map(show, groups.labels)) if groups else list(sources)
    tables: list[Array] = []  # each (n_levels, n_curves, 3)
    n_cells = len(all_occasions) * (len(names) if groups else 1)
    notes: dict[Any, Note] = {}  # Many levels give much the same warnings.
    for part in [slice(None)] if adjust else slices(len(levels), n_cells, _AT_ONCE):
        measures = resolve_measures([Quantile(x, width=width) for x in levels[part]])
        curves = []
        for source in sources.values():
            data = source(measures, span=span)._thinned()
            changes = contrasted(data, changes_of([span], relative))
            limits = (
                changes._adjusted_limits(adjust, alpha)
                if adjust
                else changes._bare_limits(alpha)
            )
            notes |= {note.category: note for note in changes._notes}
            table = np.column_stack([changes._values, limits])
            curves.append(table.reshape(len(measures), -1, 3))
        tables.append(np.hstack(curves))
    figure, ax = get_axes(ax)
    ax.axhline(0, color=ink(ax, 0.4), linewidth=0.8)
    drawn = bounded(ax, (100 if relative else 1) * np.vstack(tables))
    limits_as = draw_curves(ax, levels, drawn, names)
    before, after = (all_occasions.names[k] for k in span)
    what = f"change in {panel._response_name}"
    if relative:
        what += " (%)"
    spread = "" if not width else f" (width {_format.exact(width)})"
    ax.set_xlabel(f"quantile{spread}")
    ax.set_ylabel(plain(f"{what}, {all_occasions.name} {before} to {after}"))
    give_warnings(notes.values())
    kind = "simultaneous" if adjust else "pointwise"
    of_groups = f"{groups.name}, " if groups else ""
    legend(ax, f"{of_groups}with {_format.percent(1 - alpha)}\n{kind} {limits_as}")
    return figure
