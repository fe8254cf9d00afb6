"""Sharpen estimates by the overlap of occasions: generalised least squares on clusters.

Let z_c be cluster c's standardised residuals, and A_c the inverse of their working
correlation on the occasions when it was seen. The estimates move by

    (sum A_c)^-1 sum A_c z_c.

Residuals are taken within strata, so that move has mean 0 whenever a cluster's pattern
of presence is unrelated to its response there, whatever the working correlation.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import minimize_scalar

from drmperm._utils.arrays import distinct_rows, slices
from drmperm._utils.checks import check_cells
from drmperm._utils.typing import Array
from drmperm.design._clusters import ClusterDesign

# Residuals below this share of the largest occasion's linearised values are rounding.
_ROUNDING = 1e-12
# Occasions get scales of their own only as the spread of their log SDs exceeds so many
# times its sampling variance. A noisy scale costs precision and coverage.
_SCALE_EVIDENCE = 3
# The correlation is shrunk as if so many more pairs of blocks had shown none.
_PRIOR_PAIRS = 4
# A contrast's variance below this, in a correlation matrix, is rounding.
_NO_VARIANCE = 1e-9
# These rates of fading are tried, to check the search for the best.
_FADINGS = np.r_[0, 1e-4, 1e-3, 5e-3, np.linspace(0.02, 1, 50)]
_WORK_CELLS = 1 << 20


class Sharpened(NamedTuple):
    """The shift from plain to composite estimates, with its linearised values.

    ``shift`` has an entry for each of the ``occasions``. The linearised values
    ``errors`` : (len(clusters), len(occasions)) need no centring.
    """

    occasions: Array
    shift: Array
    clusters: Array
    errors: Array


class Overlap:
    """The residuals of one measure in one group, on the occasions where they vary.

    Parameters
    ----------
    linearised, mass : (n_blocks,)
        Each block's linearised value in its occasion's estimate, and its weight.
    """

    def __init__(self, design: ClusterDesign, linearised: Array, mass: Array) -> None:
        n_occasions = design.counts.shape[1]
        in_cell = np.bincount(design.cell, mass, design.counts.size).clip(1e-300)
        share = mass / in_cell[design.cell]
        residuals = (
            linearised - share * np.bincount(design.cell, linearised)[design.cell]
        )
        size, spread = (
            np.bincount(design.occasion, np.abs(values), n_occasions)
            for values in (linearised, residuals)
        )
        varies = spread > _ROUNDING * size.max()
        is_member = np.bincount(design.cluster, mass * varies[design.occasion]) > 0
        # Presence is that in the panel: being in the group may follow the response.
        used = np.flatnonzero(is_member[design.cluster] & varies[design.occasion])
        self._occasions = np.flatnonzero(varies)
        self._clusters = np.flatnonzero(is_member)
        self._shape = len(self._clusters), len(self._occasions)
        # Each of these has an entry for each block in use.
        self._cluster = (is_member.cumsum() - 1)[design.cluster[used]]
        self._time = (varies.cumsum() - 1)[design.occasion[used]]
        self._cell = pd.factorize(design.cell[used])[0]
        self._share = share[used]
        self._correction = design.correction[design.cell[used]]
        self._seen = self._by_cluster(np.ones(len(used), bool))
        residuals = residuals[used] * np.bincount(self._time)[self._time]
        self._scales = _scales(residuals, self._time) if used.size else np.empty(0)
        self._z = residuals / self._scales[self._time]

    def _by_cluster(self, values: Array) -> Array:
        """Lay out the blocks' values as a table of clusters by occasions."""
        table = np.zeros(self._shape, values.dtype)
        table[self._cluster, self._time] = values
        return table

    @property
    def _is_idle(self) -> bool:
        """Whether there is no overlap, or no turnover."""
        return len(self._z) == len(self._clusters) or bool(self._seen.all())

    def sharpened(self, corrected: bool) -> Sharpened | None:
        """Return the composite shift (sum A_c)^-1 sum A_c z_c, in the measure's units.

        z_c are cluster c's standardised residuals, and A_c is the inverse of their
        working correlation. The result is None without overlap or without turnover.
        ``corrected`` is whether to allow for n / (n - 1), as replicates do themselves.
        """
        if self._is_idle:
            return None
        pattern, patterns = distinct_rows(self._seen)
        correlation = _working_correlation(self._by_cluster(self._z), self._seen)
        # A slot is one occasion of one pattern, and has one row of that pattern's A.
        inverses = _inverse_rows(patterns, correlation)
        slots = patterns.cumsum().reshape(patterns.shape) - 1
        slot = slots[pattern[self._cluster], self._time]

        def summed(group: Array, member: Array, values: Array, rows: Array) -> Array:
            shape = int(group.max()) + 1, len(rows)
            return sparse.csr_array((values, (group, member)), shape) @ rows

        information = summed(self._time, slot, np.ones(len(slot)), inverses)
        moves = inverses @ (np.linalg.inv(information) * self._scales)
        cell_means = summed(self._cell, slot, self._share, moves)
        z = self._z * self._correction if corrected else self._z
        errors = summed(self._cluster, slot, z, moves)
        errors -= summed(self._cluster, self._cell, z, cell_means)
        shift = np.bincount(slot, self._z, len(moves)) @ moves
        return Sharpened(self._occasions, shift, self._clusters, errors)

    def rotation_bias(self) -> tuple[float, int]:
        """Return the chi-square score statistic for rotation group bias, and its df.

        On each occasion, the clusters that were absent just before, and those that are
        absent just after, are compared with the rest of their stratum. A score is the
        sum of the residuals times that indicator, centred within the stratum.
        """
        if self._is_idle:
            return np.nan, 0
        absent = np.pad(~self._seen, ((0, 0), (1, 1)))
        sums, errors_by_cluster, pooled = [], [], []
        of_cells = np.bincount(self._cell, (self._z * self._correction) ** 2)[
            self._cell
        ]
        for step in (0, 2):
            marked = absent[self._cluster, self._time + step]
            share_marked = np.bincount(self._cell, self._share * marked)[self._cell]
            contrast = np.where(
                np.abs(marked - share_marked) > _ROUNDING, marked - share_marked, 0
            )
            sums.append(np.bincount(self._time, contrast * self._z))
            errors_by_cluster.append(
                self._by_cluster(contrast * self._z * self._correction)
            )
            pooled.append(np.bincount(self._time, contrast**2 * self._share * of_cells))
        covariance = np.block(
            [[a.T @ b for b in errors_by_cluster] for a in errors_by_cluster]
        )
        # A few entrants that lack the long tail show too little variance of their own.
        np.fill_diagonal(covariance, np.diag(covariance).clip(np.concatenate(pooled)))
        errors = np.sqrt(np.diag(covariance)).clip(1e-150)
        variances, vectors = np.linalg.eigh(covariance / errors / errors[:, None])
        free = variances > _NO_VARIANCE
        scores = np.concatenate(sums) / errors @ vectors[:, free]
        return float(scores**2 @ (1 / variances[free])), int(free.sum())


def _scales(residuals: Array, time: Array) -> Array:
    """Return each occasion's SD, shrunk towards a common one (James and Stein 1961).

    The log SDs keep the fraction max(1 - 3 v / s^2, 0) of their distance from their
    mean, where s^2 is their variance and v their mean sampling variance.
    """
    unit = np.abs(residuals).max()
    squares = (residuals / unit) ** 2
    totals, counts = np.bincount(time, squares), np.bincount(time)
    logs = np.log(totals / counts) / 2
    noise = np.mean(np.bincount(time, squares**2) / totals**2 - 1 / counts) / 4
    shrinkage = max(1 - _SCALE_EVIDENCE * noise / max(logs.var(), 1e-300), 0)
    return unit * np.exp(logs.mean() + min(shrinkage, 1) * (logs - logs.mean()))


def _working_correlation(z: Array, seen: Array) -> Array:
    """Return the occasions' working correlation matrix, which is a b^lag.

    a and b, in [0, 1], are fitted to each lag's correlation by least squares, weighted
    by its pairs of blocks. For P pairs in all, the fit is shrunk by P / (P + 4). The
    residuals ``z`` and the marks ``seen`` are (n_clusters, n_occasions).
    """
    steps = np.arange(z.shape[1])
    lag = np.abs(steps[:, None] - steps)
    present = seen.astype(float)
    products, squares, pairs = (
        np.bincount(lag.ravel(), table.ravel())[1:]
        for table in (z.T @ z, (z**2).T @ present, present.T @ present / 2)
    )
    observed = products / squares.clip(1e-300)

    def fitted(fading: float) -> Array:
        decay = fading ** steps[1:]
        scale = pairs @ (observed * decay) / max(pairs @ decay**2, 1e-300)
        return min(max(scale, 0), 1) * decay

    def misfit(fading: float) -> float:
        return pairs @ (observed - fitted(fading)) ** 2

    def search(low: float, high: float) -> Any:
        return minimize_scalar(misfit, bounds=(low, high), options={"xatol": 1e-9})

    # The misfit is flat wherever the best a is 0, and a search can stop there.
    best = search(0, 1)
    k = min(range(1, len(_FADINGS)), key=lambda k: misfit(_FADINGS[k]))
    if misfit(_FADINGS[k]) < best.fun * (1 - _ROUNDING):
        best = search(*_FADINGS.take([k - 1, k + 1], mode="clip"))
    shrinkage = pairs.sum() / (pairs.sum() + _PRIOR_PAIRS)
    return np.r_[1, shrinkage * fitted(best.x)][lag]


def _inverse_rows(patterns: Array, correlation: Array) -> Array:
    """Invert the correlation matrix on the occasions of each pattern of presence.

    ``patterns`` is (n_patterns, n_occasions). The result stacks the inverses' rows, one
    for each occasion of each pattern, with 0 in the columns of the other occasions.
    """
    lengths = patterns.sum(axis=1)
    first = lengths.cumsum() - lengths
    check_cells(
        2 * int(lengths.sum()) * len(correlation),
        "The patterns of presence",
        "Use fewer occasions at once.",
    )
    rows = np.zeros((lengths.sum(), len(correlation)))
    for length in np.unique(lengths):
        alike = np.flatnonzero(lengths == length)
        for run in slices(len(alike), length**2, _WORK_CELLS):
            chosen = alike[run]
            times = np.nonzero(patterns[chosen])[1].reshape(-1, 1, length)
            slots = first[chosen, None, None] + np.arange(length)[:, None]
            rows[slots, times] = np.linalg.inv(correlation[times.swapaxes(1, 2), times])
    return rows
