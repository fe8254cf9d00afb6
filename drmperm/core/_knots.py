"""Find where a tabulated basis passes from one cubic to the next.

Halving would find a knot too, but only by leaving many small pieces around it. What
is found here is a hint: each piece is checked against the basis all the same.
"""

import numpy as np

from drmperm._utils.arrays import patternless
from drmperm._utils.typing import Array

# A run is one cubic if its samples lie on one to this share of their size.
_CUBIC = 3e-12
# Fewer values than this cannot show whether they lie on a cubic.
_SHORT = 6
# Where a run is sampled: first at the four points that fix a cubic, then to check it.
_SAMPLES = np.array([0.0, 0.25, 0.75, 1.0, 0.08, 0.5, 0.92])


def cubic_runs(x: Array, q: Array, most: int) -> list[int] | None:
    """Return the edges of the runs of ``x`` on which all of ``q`` is one cubic.

    Returns None if there are more than ``most``.
    """
    # Any knot of any term shows in a mixture with factors that follow no pattern.
    mixture = q @ patternless(q.shape[1])
    edges = [0]
    while edges[-1] < len(x):
        start = edges[-1]
        good = min(start + _SHORT - 1, len(x))
        bad = len(x) + 1
        trial = len(x)
        while bad - good > 1:
            if _is_cubic(x[start:trial], mixture[start:trial]):
                good = trial
            else:
                bad = trial
            trial = (good + bad) // 2
        edges.append(good)
        if len(edges) - 1 > most:
            return None
    return edges


def _is_cubic(x: Array, f: Array) -> bool:
    places = np.round(_SAMPLES * (len(x) - 1)).astype(int)
    places[4:] = places[4:].clip(1, len(x) - 2)
    at = x[places].tolist()
    if len(set(at[:4])) < 4:  # Distinct values can share a log, and then fix no cubic.
        return False
    known = f[places].tolist()
    for point, value in zip(at[4:], known[4:], strict=True):
        terms = known[:4]
        for i in range(4):  # Lagrange's formula; plain floats are quickest for so few.
            for j in range(4):
                if j != i:
                    terms[i] *= (point - at[j]) / (at[i] - at[j])
        if abs(sum(terms) - value) > _CUBIC * (1 + sum(map(abs, terms))):
            return False
    return True
