"""A natural cubic spline with its knots where the rows are."""

from typing import Any

import numpy as np
import patsy
from scipy.interpolate import CubicSpline

from drmperm._utils.checks import check_count
from drmperm._utils.typing import Array

# The outer knots leave this share of the rows beyond them, where the spline is a line.
_TAIL = 0.002
# Where a log cannot be taken, the scale bends at this quantile of the sizes of y.
_BEND = 0.1
_MOST_TERMS = 50


class _QuantileSpline:
    """``df`` terms, without the intercept, or as many as the values allow.

    With ``log`` it is a spline in log y or, if some values are not positive, in
    asinh(y / c), which is like a log far from 0. Neither depends on the units.

    As a stateful transform of patsy's, it keeps its knots for new values.
    """

    def memorize_chunk(self, y: Any, df: int, log: bool = False) -> None:
        y = np.asarray(y, dtype=float)
        df = min(check_count(df, "df"), _MOST_TERMS + 1)
        self._bend = 0.0
        if log and y.min() <= 0:
            self._bend = np.quantile(np.abs(y[y != 0]), _BEND)
        values, counts = np.unique(self._scaled(y, log), return_counts=True)
        self._knots = values[_knot_places(counts, min(df + 1, len(values)))]

    def memorize_finish(self) -> None:
        """Do nothing more: all responses come in one chunk."""

    def transform(self, y: Any, df: int, log: bool = False) -> Array:
        knots = self._knots
        scaled = self._scaled(np.asarray(y, dtype=float), log)
        values, place = np.unique(scaled, return_inverse=True)
        # Each term is 1 at a knot of its own and 0 at the others.
        terms = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
        inside = values.clip(knots[0], knots[-1])
        table = terms(inside)
        beyond = values != inside
        table[beyond] += (values - inside)[beyond, None] * terms(inside[beyond], 1)
        return table[place]

    def _scaled(self, y: Array, log: bool) -> Array:
        if not log:
            return y
        return np.arcsinh(y / self._bend) if self._bend else np.log(y)


qspline = patsy.stateful_transform(_QuantileSpline)


def _knot_places(counts: Array, n_knots: int) -> Array:
    """Choose distinct values at even quantiles of the rows.

    A tied value can take only one knot, so it counts for no more than one gap.
    """
    weights = counts.astype(float)
    for _ in range(n_knots):
        weights = np.minimum(weights, np.ceil(weights.sum() / n_knots))
    levels = np.linspace(_TAIL, 1 - _TAIL, n_knots)
    places = np.searchsorted(weights.cumsum(), levels * weights.sum() * (1 - 1e-12))
    steps = np.arange(n_knots)
    apart = np.maximum.accumulate(places - steps)
    return np.minimum(apart, len(counts) - n_knots) + steps
