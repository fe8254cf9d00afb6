"""Ties at a quantile: when they matter, and the width over which they are spread."""

from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from drmperm._utils.arrays import distinct_codes, kish_size
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array, Label
from drmperm.data._groups import Groups
from drmperm.data._panel import Panel
from drmperm.data._sample import cumulative_share, quantile_index
from drmperm.reporting._format import exact, some

# --------------------------------------------------------------------------------------
# The one rule for when ties at a quantile matter.


# A tie starts to matter when it is wider than the first of these, in standard errors
# of the CDF. From the second on it can hold a quantile while the shares plainly differ.
_WIDTHS = (1.0, 2.0)
# A tie still counts in full, and then no longer, at these times n^(-1/3) normal scores
# from a quantile. That is as far as the densities and the test's kernel look.
_REACHES = (2.5, 4.0)
# With fewer rows, a tie at the least or the greatest value is taken for chance.
END_ROWS = 5


class Heap(NamedTuple):
    """A quantile, with the shares below it and up to it.

    ``error`` is that of the CDF there, for independent rows. ``strength`` rises from
    0, for a single row or a tie too small to matter, to 1.
    """

    value: float
    below: float
    up_to: float
    error: float
    strength: float


def heap_at(y: Array, cdf: Array, level: float, size: float, tied: Any = None) -> Heap:
    """Describe the tie at the quantile ``level`` of ascending y with this ``cdf``.

    ``size`` is the effective number of rows. If y has only the distinct values,
    ``tied`` marks those that several rows have.
    """
    value = y[quantile_index(cdf, level)]
    start, stop = np.searchsorted(y, value), np.searchsorted(y, value, side="right")
    below, up_to = float(cdf[start - 1] if start else 0), float(cdf[stop - 1])
    error = np.sqrt(level * (1 - level) / size)
    several = stop - start > 1 if tied is None else tied[start]
    strength = heap_strength(several * (up_to - below) / error)
    return Heap(float(value), below, up_to, error, float(strength))


def heap_strength(masses: Any) -> Array:
    """Return the strength of ties of these masses, in standard errors of the CDF."""
    return np.interp(masses, _WIDTHS, (0, 1))


def strength_near(
    y: Array, cdf: Array, level: float, size: float, least: float
) -> float:
    """Return the greatest strength, from 0 to 1, of a tie near a quantile.

    ``y`` ascends, and ``size`` is its effective number of rows. A tie's strength fades
    with its distance from ``level`` in normal scores. Ties at values below ``least``
    are ignored.
    """
    first = np.flatnonzero(np.r_[True, y[1:] != y[:-1]])
    tied = (np.diff(np.r_[first, len(y)]) > 1) & (y[first] >= least)
    edges = np.r_[0.0, cdf[first[1:] - 1], 1.0]
    below, up_to = edges[:-1][tied], edges[1:][tied]
    widths = (up_to - below) / np.sqrt(level * (1 - level) / size)
    distances = np.abs(ndtri(np.clip(level, below, up_to)) - ndtri(level))
    nearness = np.interp(distances * size ** (1 / 3), _REACHES, (1, 0))
    return float((heap_strength(widths) * nearness).max(initial=0.0))


def top_code(y: Array) -> float:
    """Return the value at which ascending rows are capped; infinity if they are not.

    A tail thins out, so its last value has far fewer rows than the one before.
    """
    first = int(y.searchsorted(y[-1]))
    if y[-1] in (0, 1) and (first == 0 or y[0] == y[first - 1] == 0):  # yes or no
        return np.inf
    before = first - int(y.searchsorted(y[max(first - 1, 0)]))
    return float(y[-1]) if len(y) - first >= max(END_ROWS, before / 2) else np.inf


def top_code_note(subject: str, bounds: Mapping[str, float]) -> Note:
    """Say that a quantile lies in a top code; ``bounds`` has each cell's code."""
    places: dict[str, list[str]] = {}
    for place, value in bounds.items():
        places.setdefault(exact(float(f"{value:.6g}")), []).append(place)
    where = some(
        f"at least {value} in {some(cells)}" for value, cells in places.items()
    )
    return Note(
        f"The {subject} lies in a top code, so it is {where}. A change between two "
        "such bounds is unknown."
    )


# --------------------------------------------------------------------------------------
# Choose the width over which rounded values are spread before a quantile is taken.
#
# Rounding to a unit u leaves a ripple of period u in the density, also where only some
# round, or after deflating. For masses m_i and the quantile x, its amplitude is
#
#     A(u) = |sum_i m_i exp(-d_i^2 / 2) exp(2 pi i d_i)|,    d_i = (y_i - x) / u.
#
# The width is the longest period at which A has a peak that is no noise, that matters,
# and that no single mass explains. It is 0 if there is none, or if a true mass holds
# the quantile.


# The longest period is the spacing of the quantiles so many normal scores either side.
_SCALE = 0.75
# Periods are tried in these steps.
_STEP = 1.04
# The bins of one period in that search, and in the check of what it finds. They differ,
# so that a fine grid of values that beats against the first is found out by the second.
_BINS = 8, 27
# The unit lies within this share of a peak's period. So many gaps are tried for it, and
# a value this near to a multiple of one is on its grid.
_DOUBT = 0.2
_GAPS = 16
_ON_GRID = 0.002
# So many gaps that are multiples of the least one are no chance.
_GRID_GAPS = 6
# The taper is cut off so many periods from the quantile.
_REACH = 3.5
# A^2 over its variance is exponential if there is no ripple. So with this bound, and
# the log of the number of occasions, about one sample in 1,000 shows one by chance.
_NOISE = 9.0
# A single mass gives the same A at all periods. A ripple's is halved at this multiple.
_OFF_PERIOD = 1.4
# A tie is a heap if those a round distance either side average this share of its mass.
_LIKE_MASS = 0.5
# That distance divides its value at most so often, and is less than so many widths.
_MOST_UNITS, _MOST_WIDTHS = 21, 11
_CLEARLY = 2.5  # standard errors
# So many significant digits are kept, so that the width in a summary is the one used.
_DIGITS = 3


class Cell:
    """The responses of one group on one occasion.

    Attributes
    ----------
    values, mass, rows : (n_values,)
        The distinct responses, ascending; their shares; and their numbers of rows.
    size : float
        The effective number of rows. Equal responses of one cluster count as one, since
        a household's income on each member's row is no rounding.
    """

    def __init__(self, y: Array, weights: Array, cluster: Array | None) -> None:
        is_new = np.r_[True, y[1:] != y[:-1]]
        first = np.flatnonzero(is_new)
        self.values = y[first]
        self.mass = np.add.reduceat(weights, first) / weights.sum()
        self.rows = np.diff(first, append=len(y))
        if cluster is None:
            self.size = float(kish_size(weights))
        else:
            is_new[1:] |= cluster[1:] != cluster[:-1]
            self.size = float(
                kish_size(np.add.reduceat(weights, np.flatnonzero(is_new)))
            )
        self._cdf = cumulative_share(self.mass)
        self._of_rows = y, weights / weights.sum(), cluster

    def quantile(self, level: float | Array) -> Array:
        """Return exact quantiles."""
        return self.values[quantile_index(self._cdf, level)]

    def period(self, level: float, least_score: float) -> float:
        """Return the unit of rounding at the quantile ``level``, or 0.

        It is the longest period u at which the density's ripple A(u) has a peak that
        passes the checks of "Choosing a width" in docs/method.md. A^2 over its variance
        must exceed ``least_score``. Failing that, it is the spacing of a grid of
        values.
        """
        if self.rows.max() == 1 or len(self.values) < 4:
            return 0.0
        z = ndtri(level)
        low, x, high = self.quantile(
            np.array([ndtr(z - _SCALE), level, ndtr(z + _SCALE)])
        )
        if low == high:
            return 0.0
        error = np.sqrt(level * (1 - level) / self.size)
        # The taper of a shorter period holds less mass than that error.
        shortest = error / (ndtr(z + _SCALE) - ndtr(z - _SCALE)) / 8
        count = int(np.log(1 / shortest) / np.log(_STEP))
        periods = (high - low) * _STEP ** np.arange(3.0, -count, -1)
        ripple = _Ripple(self, float(x), _REACH * _OFF_PERIOD * periods[0])
        amplitude, taper, variance = ripple(periods, _BINS[0])
        is_real = (amplitude**2 > least_score * variance) & (amplitude > error)
        # Two modes look like one long period, unless most of the rows are in its heaps.
        is_real &= (periods < (high - low) / (2 * _SCALE)) | (amplitude > taper / 2)
        rises = np.diff(amplitude) > 0
        for peak in periods[is_real & np.r_[False, rises] & np.r_[~rises, True]]:
            if unit := self._unit(float(x), peak):
                at_unit, _, variance = ripple(
                    unit * np.array([1, _OFF_PERIOD]), _BINS[1]
                )
                square = at_unit[0] ** 2
                is_ripple = (
                    square > least_score * variance[0] and at_unit[0] > 2 * at_unit[1]
                )
                if is_ripple and square > self._by_chance(float(x), unit, least_score):
                    return unit
        return self._grid(low, high)

    def _grid(self, low: float, high: float) -> float:
        """Return the least gap of the values from ``low`` to ``high``, or 0.

        It is 0 unless they fill much of a grid with that spacing. A grid can be plain
        where there are too few rows to show its ripple.
        """
        between = slice(
            self.values.searchsorted(low), self.values.searchsorted(high) + 1
        )
        steps = np.diff(self.values[between])
        unit = steps.min()
        steps = steps / unit
        is_grid = (
            len(steps) >= _GRID_GAPS and np.abs(steps - steps.round()).max() < _ON_GRID
        )
        return float(unit) if is_grid and np.median(steps) < 2.5 else 0.0

    def _by_chance(self, x: float, period: float, score: float) -> float:
        """Return the critical value of the ripple's squared amplitude A^2 at x.

        Clusters that lie far apart make a lumpy density, which is no rounding. A^2 over
        its variance between k + 1 effective clusters is referred to F(2, 2k), at the
        level exp(-score). Without clusters, the critical value is 0.
        """
        y, mass, cluster = self._of_rows
        if cluster is None:
            return 0.0
        near = slice(*y.searchsorted([x - _REACH * period, x + _REACH * period]))
        d = (y[near] - x) / period
        taper = mass[near] * np.exp(-(d**2) / 2)
        code, angle = cluster[near], (2 * np.pi * d).astype(np.float32)
        shares = np.bincount(code, taper) / taper.sum()
        waves = (np.bincount(code, taper * f(angle)) for f in (np.cos, np.sin))
        spread = sum(np.square(wave - shares * wave.sum()).sum() for wave in waves)
        k = max(1 / (shares @ shares) - 1, 1.0)
        return float(spread * (k + 1) * np.expm1(score / k))

    def _heaviest(self, centre: float, reach: float) -> int | None:
        """Return the place of the heaviest value within reach of a point."""
        first = self.values.searchsorted(centre - reach)
        stop = self.values.searchsorted(centre + reach, "right")
        return int(first + self.mass[first:stop].argmax()) if stop > first else None

    def _unit(self, x: float, period: float) -> float:
        """Return the gap between ties near x that is close to ``period``, or 0.

        Of the gaps from the heaviest tie to others about a period away, it is that
        whose multiples hold the most mass.
        """
        heap = self._heaviest(x, period)
        if heap is None or self.rows[heap] == 1:
            return 0.0
        value, reach = self.values[heap], (1 + _DOUBT) * period
        near = np.arange(*self.values.searchsorted([value - reach, value + reach]))
        gaps = np.abs(self.values[near] - value)
        places = np.flatnonzero((gaps > (1 - _DOUBT) * period) & (self.rows[near] > 1))
        if not places.size:
            return 0.0
        gaps = gaps[places[np.argsort(-self.mass[near[places]], kind="stable")[:_GAPS]]]
        grids = value + gaps[:, None] * np.r_[-3:0, 1:4]
        masses = self._mass_at(grids, _ON_GRID * gaps[:, None]).sum(axis=1)
        return float(gaps[masses.round(12).argmax()])

    def has_true_mass(self, level: float, width: float) -> bool:
        """Return whether a width would move a quantile by spreading a true mass.

        A true mass, such as zeros or a top code, is a tie that rounding does not
        explain, because it is much heavier than the ties a round distance away.
        """
        place = self._heaviest(float(self.quantile(level)), 0.75 * width)
        assert place is not None
        value, mass = self.values[place], self.mass[place]
        if self.rows[place] < END_ROWS:
            return False
        if len(self.values) == 1:
            return True
        if place in (0, len(self.values) - 1):  # a floor, or a top code
            return bool(mass > _LIKE_MASS * self.mass[1 if place == 0 else -2])
        if mass < 2 * np.sqrt(level * (1 - level) / self.size):  # It cannot hold it.
            return False
        # A heap has others like it: a width away, or at a unit that divides its value.
        units = np.r_[width, abs(value) / np.arange(2, _MOST_UNITS)]
        units = units[units < _MOST_WIDTHS * width]
        beside = self._mass_at(value + np.outer([-1, 1], units), _ON_GRID * units)
        # Far away, the density can have fallen on one side.
        alike = np.where(
            units > 2 * width, beside.max(axis=0), beside.mean(axis=0)
        ).max()
        variance = (_LIKE_MASS**2 * mass + alike / 2) / self.size
        return bool(_LIKE_MASS * mass - alike > _CLEARLY * np.sqrt(variance))

    def _mass_at(self, points: Array, reach: Array) -> Array:
        """Return the mass within reach of each point."""
        below = np.r_[0, self._cdf]
        first, stop = (self.values.searchsorted(points + s * reach) for s in (-1, 1))
        return below[stop] - below[first]


class _Ripple:
    """The amplitude A(u) of the density's ripple of period u, about a point x.

        A(u) = |sum_i m_i exp(-d_i^2 / 2) exp(2 pi i d_i)|,    d_i = (y_i - x) / u

    The masses m_i are binned linearly, so the cost does not grow with the rows. The
    bins' masses are the second differences of the integral of the CDF.
    """

    def __init__(self, cell: Cell, x: float, reach: float) -> None:
        # The least and the greatest value can be a floor and a top code.
        first, stop = cell.values.searchsorted([x - 2 * reach, x + 2 * reach])
        run = slice(max(first, 1), min(stop, len(cell.values) - 1))
        self._y = cell.values[run] - x
        self._cdf = np.r_[0, cell.mass[run].cumsum()]
        self._moment = np.r_[0, (cell.mass[run] * self._y).cumsum()]
        self._size = cell.size

    def __call__(self, periods: Array, bins: int) -> tuple[Array, Array, Array]:
        """Return A, the mass under its taper, and its variance, for each period.

        ``bins`` is the number of bins in one period.
        """
        half = int(_REACH * bins) + 1
        d = np.arange(-half, half + 1) / bins
        points = periods[:, None] * d
        count = self._y.searchsorted(points)
        integral = points * self._cdf[count] - self._moment[count]
        masses = (np.diff(integral, 2) * (bins / periods[:, None])).clip(0)
        taper, angle = np.exp(-(d[1:-1] ** 2) / 2), 2 * np.pi * d[1:-1]
        waves = np.hypot(
            masses @ (taper * np.cos(angle)), masses @ (taper * np.sin(angle))
        )
        return (
            waves / np.sinc(1 / bins) ** 2,
            masses @ taper,
            masses @ taper**2 / self._size,
        )


class Cells:
    """A panel's responses by group and occasion, which are sorted out when needed."""

    def __init__(self, panel: Panel, groups: Groups | None) -> None:
        self.labels: list[Label] = groups.labels if groups else [None]
        self._panel = panel
        self._groups = groups

    @cached_property
    def _of_groups(self) -> list[list[Cell]]:
        """Each group's cells that have rows; none if no two responses are tied."""
        sample, count = self._panel._sample, len(self._panel._occasions)
        cells: list[list[Cell]] = [[] for _ in self.labels]
        if len(sample.values) == sample.nobs:
            return cells
        group = self._groups.codes if self._groups else np.zeros(1, np.intp)
        cell = np.where(
            self._panel._has_response & (group >= 0), group * count + sample.time, -1
        )
        order = np.argsort(cell.astype(np.int16), kind="stable")  # a radix sort
        edges = cell[order].searchsorted(np.arange(len(cells) * count + 1))
        for j, (first, stop) in enumerate(pairwise(edges.tolist())):
            if len(rows := order[first:stop]):
                y = sample.values[sample.rank[rows]]
                cluster = None
                if self._panel._clustered:  # Small codes make small tables of sums.
                    cluster = distinct_codes(sample.cluster[rows])[1]
                cells[j // count].append(Cell(y, sample.weight[rows], cluster))
        return cells

    def width(self, group: int, level: float) -> float:
        """Return one group's width at a quantile: the longest of its occasions'."""
        cells = self._of_groups[group]
        least_score = _NOISE + np.log(max(len(cells), 1))
        periods = {cell.period(level, least_score) for cell in cells} - {0.0}
        for width in sorted(periods, reverse=True):
            if not any(cell.has_true_mass(level, width) for cell in cells):
                return float(f"{width:.{_DIGITS}g}")
        return 0.0
