"""A total, and the ratio of two."""

import numpy as np

from drmperm._utils.notes import as_notes
from drmperm._utils.typing import Array, Label
from drmperm.data._other_columns import numbers_in
from drmperm.data._panel_data import PanelData
from drmperm.exceptions import DataWarning, InputTypeError
from drmperm.measures._estimator import Estimator, OfMeans, PanelMeasure
from drmperm.measures._moments import Moments
from drmperm.reporting._format import counted

# A denominator below this share of the mean of its sizes is 0 but for rounding.
_ZERO = 1e-12


class Total(PanelMeasure):
    """The weighted sum of the response, on the scale of your weights.

    Its variance takes the number of clusters on each occasion as fixed. For the total
    of a group, use ``by=``: filtering the frame would hide how much its size varies.

    Examples
    --------
    >>> import drmperm as dp
    >>> panel = dp.Panel([1, 0, 1, 1], [2024] * 4, weights=[10, 20, 30, 40])
    >>> dp.estimate(panel, "total").params.to_dict()
    {'total[2024]': 80.0}
    """

    name = "total"
    _subject = "total"

    def _estimator(self, panel: PanelData) -> Estimator:
        return _Sum(panel.sample.y)


class _Sum(Estimator):
    def __init__(self, y: Array) -> None:
        self._y = y

    def evaluate(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        return self.replicated(rows, weights), weights * self._y[rows, None]

    def replicated(self, rows: Array, weights: Array) -> Array:
        return self._y[rows] @ weights


class Ratio(PanelMeasure):
    """The total of the response over that of another column.

    Parameters
    ----------
    denominator : str
        The name of that column. Rows in which it is missing count in neither total.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = {"jobless": [1, 0, 0, 0], "active": [1, 1, 0, 0], "year": [2024] * 4}
    >>> panel = dp.Panel.from_frame(data, "jobless", "year")
    >>> dp.estimate(panel, dp.measures.Ratio("active")).params.to_dict()
    {'ratio(active)[2024]': 0.5}
    """

    def __init__(self, denominator: Label) -> None:
        if not isinstance(denominator, str | int | tuple):
            raise InputTypeError(
                f"denominator must name a column of the panel's frame, not "
                f"{denominator!r:.40}. Add it to the frame, and give its name."
            )
        self.denominator = denominator
        self.name = f"ratio({denominator})"
        self._subject = f"ratio to {denominator}"
        self._needs = f"a total of {denominator!r} other than zero"

    def _estimator(self, panel: PanelData) -> Estimator:
        return _RatioOfMeans(panel, self.denominator)


class _RatioOfMeans(OfMeans):
    def __init__(self, panel: PanelData, name: Label) -> None:
        x, notes = numbers_in(panel, name, "denominator")
        if (missing := np.isnan(x)).any():
            notes.append(
                f"{name!r} is missing in {counted(int(missing.sum()), 'row')}. They "
                "stay in the design, but count in neither total of the ratio."
            )
        self.notes = as_notes(notes, DataWarning)
        self._columns = np.where(missing, 0.0, [panel.sample.y, x]).T
        above, below = self._columns.T
        if np.isin(self._columns, [0, 1]).all() and (above <= below).all():
            self.base = below > 0

    def moments(self, rows: Array) -> Moments:
        columns = self._columns[rows]
        least = _ZERO * np.abs(columns[:, 1]).mean()

        def finish(means: Array) -> tuple[Array, Array]:
            below = np.where(np.abs(means[1]) > least, means[1], np.nan)
            ratio = means[0] / below
            return ratio, np.array([1 / below, -ratio / below])

        return Moments(columns, finish)
