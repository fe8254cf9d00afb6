"""Each measure by its definition, and each contrast as arithmetic on a table.

A measure takes a ``Cell`` and returns a value for each row of its weights. A quantile
moves in jumps, so it is written as the straight line that docs/method.md puts in its
place. Weights may be complex: see ``reference.py``.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

NORMAL = NormalDist()
# A CDF reaches a probability when it comes this near.
SLACK = 1e-10


class Cell(NamedTuple):
    """The rows of one group on one occasion, under weights ``w`` : (k, n_rows)."""

    rows: np.ndarray  # a record for each
    w: np.ndarray
    whole: "Cell | None" = None  # all groups together

    @property
    def y(self):
        return self.rows["y"]

    @property
    def mass(self):
        """The masses under the sample's own weights."""
        return self.w[0].real / self.w[0].real.sum()

    def average(self, values):
        return (self.w * values).sum(axis=1) / self.w.sum(axis=1)

    def moved(self, marked):
        """Return how far each row of weights moves the share of some rows."""
        if (marked == marked[0]).all():
            return np.zeros(len(self.w))
        return self.average(marked) - self.mass @ marked

    def at(self, level):
        order = np.argsort(self.y)
        return self.y[order][np.argmax(self.mass[order].cumsum() >= level - SLACK)]

    def sparsity(self, level):
        """Return one over the density at a quantile."""
        score, reach = NORMAL.inv_cdf(level), 2 * (self.mass @ self.mass) ** (1 / 3)
        rise = self.at(NORMAL.cdf(score + reach)) - self.at(NORMAL.cdf(score - reach))
        if rise:
            return rise / (2 * reach * NORMAL.pdf(score))
        x = self.at(level)  # A heap spreads halfway to the values either side.
        lower = max(self.y[self.y < x], default=x)
        upper = min(self.y[self.y > x], default=x)
        return (upper - lower) / 2 / (self.mass @ (self.y == x))


def mean(cell):
    return cell.y[0] + cell.average(cell.y - cell.y[0])


def total(cell):
    return cell.w @ cell.y


def std(cell):
    return np.sqrt(cell.average((cell.y - mean(cell)[:, None]) ** 2))


def gini(cell):
    p = cell.w / cell.w.sum(axis=1, keepdims=True)
    distance = (p @ np.abs(cell.y[:, None] - cell.y) * p).sum(axis=1)
    return np.where(mean(cell).real > 0, distance / (2 * mean(cell)), np.nan)


def share_below(x):
    return lambda cell: mean(cell._replace(rows={"y": 1.0 * (cell.y <= x)}))


def mean_square(cell):
    return cell.average(cell.y**2)


def share_of_z(cell):
    return cell.average(cell.rows["z"])


def ratio(cell):
    return cell.w @ cell.y / (cell.w @ cell.rows["x"])


def slope(cell):
    """The coefficient of x in the least-squares fit of y."""
    x = cell.rows["x"] - cell.average(cell.rows["x"])[:, None]
    return cell.average(x * (cell.y - cell.y[0])) / cell.average(x**2)


def intercept(cell):
    return mean(cell) - slope(cell) * cell.average(cell.rows["x"])


def log_rate_ratio(cell):
    """The coefficient of z, which is 0 or 1, in Poisson's regression of the count."""
    z, count = cell.rows["z"], cell.rows["count"]
    without, within = (cell.w @ (own * count) / (cell.w @ own) for own in (1 - z, z))
    return np.log(within / without)


class Linearised:
    """A measure to whose linearised values replicates are applied."""

    def __init__(self, definition):
        self.definition = definition

    def __call__(self, cell):
        return self.definition(cell)


class Quantile(Linearised):
    def __init__(self, q):
        self.q = q

    def __call__(self, cell):
        x = cell.at(self.q)
        below = cell.y <= x if x < cell.y.max() else cell.y < x
        return x - cell.sparsity(self.q) * cell.moved(below)

    def cdf(self, cell):
        """The CDF at the quantile. The rows of a heap share the level between them."""
        q, x = self.q, cell.at(self.q)
        below, tied = cell.y < x, cell.y == x
        error = np.sqrt(q * (1 - q) * cell.mass @ cell.mass)
        heap = np.clip(cell.mass @ tied / error - 1, 0, 1) * (tied.sum() > 1)
        needed = (q - cell.mass @ below) / (cell.mass @ tied)
        counted = below + tied * (heap * needed + (1 - heap) * (x < cell.y.max()))
        return mean(cell._replace(rows={"y": counted}))

    def composite(self, survey):
        """Invert the composite CDF."""
        levels = self.q - survey.sharpened(self.cdf).shift
        return survey.each(Cell.at, levels.clip(2 * SLACK, 1 - 2 * SLACK))


class SpreadQuantile(Quantile):
    """Each value is spread evenly over a width."""

    def __init__(self, q, width):
        self.q, self.width = q, width

    def part_below(self, cell, x):
        return np.clip(np.subtract.outer(x, cell.y) / self.width + 0.5, 0, 1)

    def at(self, cell, level):
        knots = np.sort([*cell.y - self.width / 2, *cell.y + self.width / 2])
        cdf = self.part_below(cell, knots) @ cell.mass
        end = max(np.argmax(cdf >= level - SLACK), 1)
        return np.interp(level, cdf[end - 1 : end + 1], knots[end - 1 : end + 1])

    def __call__(self, cell):
        x, score = self.at(cell, self.q), NORMAL.inv_cdf(self.q)
        reach = 2 * (cell.mass @ cell.mass) ** (1 / 3)
        low, high = (self.at(cell, NORMAL.cdf(score + r)) for r in (-reach, reach))
        sparsity = (high - low) / (2 * reach * NORMAL.pdf(score))
        return x - sparsity * cell.moved(self.part_below(cell, x))

    def cdf(self, cell):
        counted = self.part_below(cell, self.at(cell, self.q))
        return mean(cell._replace(rows={"y": counted}))

    def composite(self, survey):
        levels = self.q - survey.sharpened(self.cdf).shift
        return survey.each(self.at, levels.clip(2 * SLACK, 1 - 2 * SLACK))


class QuantileRatio(Linearised):
    def __init__(self, upper, lower):
        self.upper, self.lower = upper, lower

    def __call__(self, cell):
        lower = self.lower(cell)
        return np.where(lower.real > 0, self.upper(cell) / lower, np.nan)

    def composite(self, survey):
        upper, lower = self.upper.composite(survey), self.lower.composite(survey)
        plain = survey.linearised(self).values
        return np.where(lower > 0, np.maximum(upper / lower, 1), plain)


class PovertyRate(Linearised):
    median = Quantile(0.5)

    def __init__(self, fraction, shared):
        self.fraction, self.shared = fraction, shared

    def poor(self, cell, median):
        return cell.y < self.fraction * median - 1e-12

    def own_median(self, cell):
        return self.median(cell.whole if self.shared else cell)

    def at_fixed_line(self, cell):
        median = self.own_median(cell)[0].real
        poor = self.poor(cell, median)
        return cell.mass @ poor + cell.moved(poor) + (0 if median > 0 else np.nan)

    def rise(self, cell):
        """Return the derivative of the rate in the median."""
        poor = self.poor(cell, self.own_median(cell)[0].real)
        sparsity = cell.sparsity(cell.mass @ poor) if 0 < poor.mean() < 1 else 0
        return self.fraction / sparsity if sparsity else 0.0

    def __call__(self, cell):
        median = self.own_median(cell)
        return self.at_fixed_line(cell) + self.rise(cell) * (median - median[0].real)

    def composite(self, survey):
        medians = self.median.composite(survey.whole if self.shared else survey)
        rates = survey.each(lambda cell, x: cell.mass @ self.poor(cell, x), medians)
        return (rates + survey.sharpened(self.at_fixed_line).shift).clip(0, 1)


# A contrast maps a table (..., n_groups, n_occasions), given its years, to another.


def last_two(years):
    return [([years[-2]], [years[-1]])]


def all_pairs(years):
    return [([a], [b]) for a in years for b in years if a < b]


def a_year_apart(years):
    return [([year - 1], [year]) for year in years if year - 1 in years]


def halves(years):
    return [(years[: len(years) // 2], years[len(years) // 2 :])]


def change(periods, relative=False):
    def contrast(table, years):
        found = []
        for pair in periods(years):
            before, after = (
                table[..., np.isin(years, own)].mean(axis=-1) for own in pair
            )
            is_zero = np.abs(before.real) < 1e-12
            size = np.where(is_zero, np.nan, before * np.sign(before.real))
            found.append((after - before) / (size if relative else 1))
        return np.stack(found, axis=-1)

    return contrast


def trend(table, years):
    used = ~np.isnan(table).reshape(-1, len(years)).all(axis=0)
    used |= used.sum() < 2
    time = np.array(years) - np.mean(np.array(years)[used])
    used &= time != 0  # That one has no part in the slope.
    time = time[used]
    return (table[..., used] * time).sum(axis=-1, keepdims=True) / (time @ time)


def between(table, years):
    """The second group less the first, and with two keys the fourth less the third."""
    return table[..., 1::2, :] - table[..., :-1:2, :]


def relative_gap(table, years):
    base = table[..., :-1:2, :]
    size = np.where(np.abs(base.real) < 1e-12, np.nan, base * np.sign(base.real))
    return between(table, years) / size
