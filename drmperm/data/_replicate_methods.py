"""The scales of the methods of replication, and what weights show of their method.

Throughout, ``weights`` : (n_rows, R) are the replicates of ``main`` : (n_rows,).
"""

import numpy as np

from drmperm._utils.typing import Array, Label

# A weight that differs from the main one by a smaller share is the same.
SAME_WEIGHT = 1e-6
# Replicates fit a method if they vary as its own do, to within this factor.
_SAME_VARIANCE = 1.5
# So many rows are enough to tell how much the replicates vary.
_ENOUGH_ROWS = 5000


def scale_of(method: str, count: int, rho: float) -> float:
    """Return the scale of each of so many replicates of a method."""
    return {
        "brr": 1 / count,
        "fay": 1 / (count * (1 - rho) ** 2),
        "jackknife": (count - 1) / count,
        "bootstrap": 1 / (count - 1),
        "sdr": 4 / count,
    }[method]


def stratified_scale(weights: Array, main: Array, strata: Array) -> Array | None:
    """Return each replicate's scale, if each reweights only one stratum.

    A stratum of n units with m replicates has the scale (n - 1) / m.
    """
    moved = np.column_stack([abs(w - main) > SAME_WEIGHT * main for w in weights.T])
    # Unless they were calibrated, the rows of a stratum move in the same replicates.
    first = moved.argmax(axis=1)
    moves = moved.any(axis=1)
    if (moved[moves] == moved[moved.argmax(axis=0)[first[moves]]]).all():
        strata = np.where(moves, first + 1, 0)
    size = np.bincount(strata, main)
    active = np.flatnonzero(moved.any(axis=0))
    home = np.empty(len(active), np.intp)
    inside, outside = np.empty((2, len(active)))
    for i, column in enumerate(weights.T[r] for r in active):
        shifted = np.bincount(strata, abs(column - main))
        home[i] = h = np.argmax(shifted / np.where(size > 0, size, np.inf))
        # How much weight the rows that stay gain, in that stratum and elsewhere.
        stay = np.bincount(strata, main * (column > 0))
        gain = np.bincount(strata, column) - stay
        inside[i] = gain[h] / (stay[h] or np.inf)
        outside[i] = (gain.sum() - gain[h]) / ((stay.sum() - stay[h]) or np.inf)
    m = np.bincount(home)[home]
    if m[0] == weights.shape[1] or np.median(inside - 2 * abs(outside)) <= SAME_WEIGHT:
        return None
    # A paired jackknife has one replicate for two units, and two for three.
    staying = np.bincount(home, 1 / (1 + inside.clip(0)))[home] / m
    n = np.where((m == 2) & np.isclose(staying, 2 / 3, atol=0.05), 3, m.clip(2))
    scale = np.ones(weights.shape[1])
    scale[active] = (n - 1) / m
    return scale


def method_misfits(
    weights: Array, main: Array, scale: Array, method: str, names: list[Label]
) -> list[str]:
    """Say if the replicates vary by much more or less than those of the method.

    Under each method, a row's sum of scale * (replicate / weight - 1)^2 is near 1.
    """
    rows = slice(None, None, len(main) // _ENOUGH_ROWS + 1)
    squares = (weights[rows] / main[rows, None] - 1) ** 2
    squares = squares[squares.max(axis=1) > SAME_WEIGHT**2]
    if not len(squares):
        return []
    notes = []
    copies = np.flatnonzero(squares.max(axis=0) <= SAME_WEIGHT**2)
    if copies.size and method in ("brr", "fay"):
        notes.append(
            f"The replicate {names[copies[0]]!r} equals the main weight, as none of "
            f"the method {method!r} does. Leave it out."
        )
    # In a stratified jackknife it is the small strata that stand out.
    level = 0.75 if method == "jackknife" else 0.5
    variance = np.quantile((squares * scale).sum(axis=1), level)
    if 1 / _SAME_VARIANCE < variance < _SAME_VARIANCE:
        return notes
    usual = np.median(squares.mean(axis=1))
    left_out = np.mean(weights[rows] == 0)
    if not left_out and usual < 1:
        guess = f"use the method 'fay', with rho={1 - np.sqrt(usual):.1f}"
        guess += ", or 'sdr'" * bool(np.isclose(usual, 1 / 4, atol=0.05))
    elif usual > 1 / _SAME_VARIANCE:
        guess = "use the method 'brr' or 'bootstrap'"
    else:
        guess = "use the method 'jackknife', with strata= or scale= if it is stratified"
    return [
        *notes,
        f"The replicates do not vary as those of the method {method!r} do, so the "
        f"standard errors would be {np.sqrt(variance):.2g} times the right ones. To "
        f"judge by the weights, {guess}. If the survey's documentation gives a scale, "
        "pass it as scale=.",
    ]
