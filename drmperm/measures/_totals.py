"""A total, and the ratio of two."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from drmperm._utils.arrays import distinct_codes
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array, Label
from drmperm.data._other_columns import missing_notes, numbers_in
from drmperm.data._panel import Panel
from drmperm.data._scope import callers_scope, for_pickle
from drmperm.exceptions import DataWarning, InputTypeError
from drmperm.measures._base import BuiltinMeasure, Expression, is_code, names_for
from drmperm.measures._definition import Definition, Setting
from drmperm.measures._estimator import (
    Estimator,
    GroupEstimator,
    GroupRows,
    Linearised,
    Moments,
    OfMeans,
)

# A denominator below this share of the mean of its sizes is 0 but for rounding.
_ZERO = 1e-12
# No population grows or shrinks by this factor from one occasion to the next.
_PLAIN_RATIO = 1.2
# A group that usually has so many clusters is hardly ever absent by chance.
_USUAL_CLUSTERS = 5


class Total(BuiltinMeasure):
    """The weighted sum of the response, on the scale of your weights.

    Its variance depends on the panel's ``turnover``. For the total of a group, use
    ``by=``, or a response that is missing outside it: filtering the frame would hide
    how much its size varies.

    Examples
    --------
    >>> import drmperm as dp
    >>> panel = dp.Panel([1, 0, 1, 1], [2024] * 4, weights=[10, 20, 30, 40])
    >>> dp.estimate(panel, "total").params.to_dict()
    {'total[2024]': 80.0}
    """

    name = "total"

    def _define(self) -> Definition:
        return _Total("total")


class _Total(Definition):
    is_total = True
    is_skewed = is_of_distribution = False
    needs = "rows on each of a period's occasions"

    def estimator(self, setting: Setting) -> Estimator:
        return _Sum(setting)


class _Sum(Estimator):
    """The estimator of a total, sum(w y), in which a row's linearised value is w y."""

    def __init__(self, setting: Setting) -> None:
        self._y = setting.panel._sample.y
        self._panel = setting.panel
        self.notes = _scale_notes(setting.panel, setting.span)

    def _lacks_a_wave(self, rows: Array) -> bool:
        """Return whether a domain was plainly not surveyed on a wave of its period.

        That is if some wave has none of its ``rows``, while the others average too many
        clusters for that to be chance.
        """
        sample, waves = self._panel._sample, self._panel._waves
        if waves is None:
            return False
        count = len(waves.period)
        wave = waves.of_row[sample.position[rows]]
        blocks = distinct_codes(sample.cluster[rows] * count + wave)[0]
        clusters = np.bincount(blocks % count, minlength=count)
        clusters = clusters[waves.period == sample.time[rows[0]]]
        return not clusters.all() and clusters[clusters > 0].mean() >= _USUAL_CLUSTERS

    def evaluate(self, rows: Array, weights: Array) -> Linearised:
        y = self._y[rows]
        totals = y @ weights * (np.nan if self._lacks_a_wave(rows) else 1.0)
        return Linearised(totals, weights * y[:, None])

    def replicated(self, rows: Array, weights: Array) -> Array:
        return self._y[rows] @ weights

    def on_blocks(self, group: GroupRows) -> GroupEstimator:
        terms = group.weights * self._y[group.rows]
        sums = np.bincount(group.block, terms, group.n_blocks)[:, None]
        size = np.abs(sums).sum()
        return lambda permuted: Linearised(
            permuted.sums(sums)[:, 0],
            np.broadcast_to(sums, permuted.at.shape),
            size=size / permuted.blocks.n_occasions,
        )


def _scale_notes(panel: Panel, span: Sequence[int]) -> list[Note]:
    """Say if the weights of neighbouring occasions plainly are not on one scale."""
    span = [k for k in span if panel._sample.sizes[k]]
    steps = np.diff(np.log(panel._sample.sizes[span]))
    if not (np.abs(steps) > np.log(_PLAIN_RATIO)).any():
        return []
    first = int(np.abs(steps).argmax())
    before, after = (panel._occasions.names[span[k]] for k in (first, first + 1))
    what = "sum of the weights" if panel._weighted else "number of rows"
    text = (
        f"The {what} is {np.exp(steps[first]):.3g} times as large in {after} as in "
        f"{before}, and a change in the total includes that. Unless the population "
        "changed so much, put the weights on one scale, or use the mean."
    )
    return [Note(text, DataWarning)]


class Ratio(BuiltinMeasure):
    """The total of the response over that of another column.

    Parameters
    ----------
    denominator : str
        That column, or an expression of columns as for ``Measure.of``. Rows in which
        it is missing count in neither total.
    eval_env : int, dict or patsy.EvalEnvironment
        As for ``DensityRatioModel``.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = {"jobless": [1, 0, 0, 0], "active": [1, 1, 0, 0], "year": [2024] * 4}
    >>> panel = dp.Panel.from_frame(data, "jobless", "year")
    >>> dp.estimate(panel, dp.measures.Ratio("active")).params.to_dict()
    {'ratio(active)[2024]': 0.5}
    """

    def __init__(self, denominator: Label, *, eval_env: Any = 0) -> None:
        if not isinstance(denominator, str | int | tuple):
            raise InputTypeError(
                f"denominator must name a column of the panel's frame, not "
                f"{denominator!r:.40}. Add it to the frame, and give its name."
            )
        self.denominator = denominator
        self.name = f"ratio({denominator})"
        self._scope = names_for(denominator, callers_scope(eval_env))

    def __getstate__(self) -> dict[str, Any]:
        scope = {name: for_pickle(value) for name, value in self._scope.items()}
        return vars(self) | {"_scope": scope}

    def _define(self) -> Definition:
        if is_code(self.denominator):
            return _Ratio(Expression(str(self.denominator), dict(self._scope)))
        return _Ratio(self.denominator)


class _Ratio(Definition):
    is_skewed = is_of_distribution = False

    def __init__(self, denominator: Label) -> None:
        super().__init__(f"ratio to {denominator}")
        self.needs = f"a total of {str(denominator)!r} other than zero"
        self._denominator = denominator

    def estimator(self, setting: Setting) -> Estimator:
        return _RatioOfMeans(setting.panel, self._denominator)


class _RatioOfMeans(OfMeans):
    """The estimator of sum(w y) / sum(w x), for the column or expression ``name``.

    If y and x are 0 or 1 and y <= x, the ratio is a share of the rows with x = 1.
    """

    def __init__(self, panel: Panel, name: Label) -> None:
        if isinstance(name, Expression):
            (x, notes), name = name(panel), str(name)
            x = np.where(panel._has_response, x, 1.0)
        else:
            x, notes = numbers_in(panel, name, "denominator"), []
        missing = np.isnan(x)
        self.notes = [*notes, *missing_notes({name: int(missing.sum())})]
        self._columns = np.where(missing, 0.0, [panel._sample.y, x]).T
        numerator, denominator = self._columns.T
        if np.isin(self._columns, [0, 1]).all() and (numerator <= denominator).all():
            self.base = denominator > 0

    def loadings(self, rows: Array, weights: Array) -> Array:
        denominator = self._columns[rows, 1]
        return denominator / (denominator @ weights or np.nan)

    def moments(self, rows: Array) -> Moments:
        columns = self._columns[rows]
        least = _ZERO * np.abs(columns[:, 1]).mean()

        def finish(means: Array) -> tuple[Array, Array]:
            denominator = np.where(np.abs(means[1]) > least, means[1], np.nan)
            ratio = means[0] / denominator
            return ratio, np.array([1 / denominator, -ratio / denominator])

        return Moments(columns, finish)
