"""A natural cubic spline with its knots where the rows are."""

from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from drmperm._utils.checks import check_count
from drmperm._utils.typing import Array

# The outer knots leave this share of the rows beyond them, where the spline is a line.
_TAIL = 0.002
# Where a log cannot be taken, the scale bends at this quantile of the sizes of y.
_BEND = 0.1
_MOST_TERMS = 50


def qspline(y: Any, df: int, log: bool = False) -> Array:
    """Return ``df`` terms, without the intercept, or as many as the values allow.

    With ``log`` it is a spline in log y or, if some values are not positive, in
    asinh(y / c), which is like a log far from 0. Neither depends on the units.
    """
    y = np.asarray(y, dtype=float)
    df = min(check_count(df, "df"), _MOST_TERMS + 1)
    if log and y.min() > 0:
        y = np.log(y)
    elif log:
        y = np.arcsinh(y / np.quantile(np.abs(y[y != 0]), _BEND))
    values, place, counts = np.unique(y, return_inverse=True, return_counts=True)
    knots = values[_knot_places(counts, min(df + 1, len(values)))]
    # Each term is 1 at a knot of its own and 0 at the others.
    terms = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    inside = values.clip(knots[0], knots[-1])
    table = terms(inside)
    beyond = values != inside
    table[beyond] += (values - inside)[beyond, None] * terms(inside[beyond], 1)
    return table[place]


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
