"""Find where a margin, which need not be smooth, first becomes positive."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from drmperm._utils.arrays import LARGEST

_MOST_DOUBLINGS = 24
# A crossing is found to this share of the first step, unless less is enough.
PRECISION = 1e-6


def bracket(
    margin: Callable[[float], float],
    start: float,
    guess: float,
    step: float,
    reach: float,
    enough: float,
) -> tuple[float, float]:
    """Return an accepted and a rejected effect, either side of where a margin rises.

    The search starts at the null value, so that the limit agrees with the p-value.
    Where no crossing can be shown, both are the last word that the data allow.
    """
    direction = -1 if margin(start) > 0 else 1
    origin = direction * max(direction * guess, direction * start)
    trials = [origin] + [
        origin + direction * step * 2**k for k in range(_MOST_DOUBLINGS)
    ]
    near = start
    for far in trials:
        if abs(far) > reach or np.isnan(margin(far)):
            break
        if (margin(far) > 0) == (direction > 0):
            return _narrow(
                margin,
                near,
                far,
                max(PRECISION * step, enough * _distance(margin, near, far, guess)),
            )
        near = far
    return (np.inf, np.inf) if direction > 0 else (near, near)


def _distance(
    margin: Callable[[float], float], near: float, far: float, guess: float
) -> float:
    """Estimate how far the crossing is from the guess, by a straight line."""
    rise = margin(far) - margin(near)
    if not np.isfinite(rise):
        return 0.0
    return abs(near - margin(near) * (far - near) / rise - guess)


def _narrow(
    margin: Callable[[float], float], near: float, far: float, precision: float
) -> tuple[float, float]:
    ends = {}

    def recorded(x: float) -> float:
        # An effect that cannot be tested is not rejected.
        value = np.clip(np.nan_to_num(margin(x), nan=-1.0), -LARGEST, LARGEST)
        ends[value > 0] = x  # Brent's method brackets by the latest of each sign.
        return value

    brentq(recorded, near, far, xtol=precision, disp=False)
    return ends[False], ends[True]


def closed_limit(
    margin: Callable[[float], float],
    accepted: float,
    rejected: float,
    decimals: int | None,
) -> float:
    """Choose a limit that leaves out no accepted effect, and lets in no round one.

    A shift by a whole unit of rounded data makes new ties. The test can accept it
    and yet reject the effects on both sides.
    """
    if decimals is None or accepted == rejected:
        return rejected or accepted
    unit = 10.0**-decimals
    trial = round(np.ceil(accepted / unit) * unit, decimals)
    limit = accepted if trial <= rejected else rejected
    while margin(trial) <= 0:
        limit = max(trial, limit)
        trial = round(trial + unit, decimals)
    return limit
