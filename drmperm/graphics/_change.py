"""The change at each quantile."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from drmperm._utils.arrays import slices
from drmperm._utils.checks import check_flag, check_level, check_levels
from drmperm._utils.notes import Note, give_warnings
from drmperm._utils.typing import Array
from drmperm.data._panel import Panel
from drmperm.estimates._contrast import changes_of
from drmperm.estimates._data import EstimatesData
from drmperm.estimates._derived import contrasted
from drmperm.estimates._rows import from_rows
from drmperm.graphics._axes import bounded, check_kind, get_axes, legend, plain, style
from drmperm.inference._estimates import from_fit
from drmperm.measures._names import resolve_measures
from drmperm.measures._quantiles import Quantile
from drmperm.model._model import unpack
from drmperm.model._results import DensityRatioResults, unwrap_results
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
    relative: bool = False,
    alpha: float = 0.05,
    simultaneous: bool = False,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw where the distribution changed: the change at each quantile, with its band.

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
    relative : bool
        Whether to draw the change in percent, which suits skewed data.
    alpha : float
        One minus the confidence level of the bands.
    simultaneous : bool
        Whether each band holds at all its quantiles together, and not point by point.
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
    known = panel.occasions
    span = known.pair(occasions)
    levels = np.arange(2, 39) / 40 if q is None else np.sort(check_levels(q))
    relative, alpha = check_flag(relative, "relative"), check_level(alpha)
    adjust = "minp" if check_flag(simultaneous, "simultaneous") else None
    sources: dict[str, Callable[..., EstimatesData]] = {}
    if isinstance(results, DensityRatioResults):
        sources["fitted"] = partial(from_fit, unwrap_results(results))
    sources["empirical"] = partial(from_rows, panel, groups=None)
    tables: dict[str, list[Array]] = {name: [] for name in sources}
    kinds: dict[Any, Note] = {}  # Many levels give much the same warnings.
    for part in [slice(None)] if adjust else slices(len(levels), len(known), _AT_ONCE):
        measures = resolve_measures(list(map(Quantile, levels[part])))
        for name, source in sources.items():
            data = source(measures, span=span)
            found = contrasted(data, changes_of([span], relative))
            kinds |= {note.category: note for note in found.notes}
            limits = (
                found.adjusted_limits(adjust, alpha)
                if adjust
                else found.bare_limits(alpha)
            )
            tables[name] += [*np.column_stack([found.values, limits])]
    figure, ax = get_axes(ax)
    ax.axhline(0, color="0.6", linewidth=0.8)
    drawn = bounded(ax, (100 if relative else 1) * np.array(list(tables.values())))
    for number, name in enumerate(tables):
        value, low, high = drawn[number].T
        look = style(number)
        look["marker"] = ""
        ax.fill_between(levels, low, high, color=look["color"], alpha=0.15, linewidth=0)
        ax.plot(levels, value, label=name, **look)
    before, after = (known.names[k] for k in span)
    what = f"change in {panel.response_name}{' (%)' * relative}"
    ax.set(xlabel="quantile", ylabel=plain(f"{what}, {known.name} {before} to {after}"))
    give_warnings(kinds.values())
    kind = "simultaneous" if adjust else "pointwise"
    legend(ax, f"with {_format.percent(1 - alpha)}\n{kind} bands")
    return figure
