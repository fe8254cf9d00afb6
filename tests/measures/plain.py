"""The measures and their tests by their definitions, one row at a time."""

import numpy as np
import pandas as pd
from scipy.stats import norm

from drmperm import measures
from tests.design.plain import covariance
from tests.oracles import quantile


def slope(y, p, q):
    reach, z = 2 * np.sum(p**2) ** (1 / 3), norm.ppf(q)
    low, high = (quantile(y, p, norm.cdf(z + side * reach)) for side in (-1, 1))
    return (high - low) / (2 * reach * norm.pdf(z))


def mean(y, p):
    return p @ y, y - p @ y


def std(y, p):
    squares = (y - p @ y) ** 2
    return np.sqrt(p @ squares), (squares - p @ squares) / (2 * np.sqrt(p @ squares))


def at_level(y, p, q):
    x = quantile(y, p, q)
    return x, (p @ (y <= x) - (y <= x)) * slope(y, p, q)


def ratio(y, p):
    (high, h1), (low, h0) = at_level(y, p, 0.8), at_level(y, p, 0.3)
    return high / low, high / low * (h1 / high - h0 / low)


def poverty(y, p):
    median, h = at_level(y, p, 0.5)
    rate, own = mean(1.0 * (y < 0.9 * median), p)
    return rate, own + (0.9 * h / slope(y, p, rate) if rate else 0)


def gini(y, p):
    distance = np.abs(y[:, None] - y) @ p
    value = p @ distance / (2 * p @ y)
    return value, (distance - value * (y + p @ y)) / (p @ y)


class Geometric(measures.Measure):
    def value(self, y, mass):
        return np.exp(mass @ np.log(y))

    def influence(self, y, mass):
        return self.value(y, mass) * np.log(y)


def geometric(y, p):
    centre, h = mean(np.log(y), p)
    return np.exp(centre), np.exp(centre) * h


CASES = {
    "mean": (measures.Mean(), mean),
    "std": (measures.Std(), std),
    "share": (measures.ShareBelow(9.5), lambda y, p: mean(1.0 * (y <= 9.5), p)),
    "ratio": (measures.QuantileRatio(0.8, 0.3), ratio),
    "poverty": (measures.PovertyRate(0.9), poverty),
    "gini": (measures.Gini(), gini),
    "subclass": (Geometric(), geometric),
    "function": (measures.Measure.from_function(Geometric().value), geometric),
}


def error(data, time, pair, parts):
    """Return that of a change, from each side's parts by cluster."""
    rows = data.assign(time=time)[np.isin(time, pair)]
    blocks = pd.concat(
        {pair[0]: -parts[0], pair[1]: parts[1]}, names=["time", "cluster"]
    )
    blocks = blocks.rename("u").reset_index()
    blocks["area"] = blocks.cluster.map(rows.groupby("cluster").area.first())
    blocks = blocks.set_index(["time", "area", "cluster"])
    return np.sqrt(covariance(rows, blocks, data[data.time.isin(pair)]).item())


def z(data, time, pair, definition):
    values, parts = [], []
    for k in pair:
        rows = data[time == k]
        p = (rows.w / rows.w.sum()).to_numpy()
        value, h = definition(rows.y.to_numpy(), p)
        values.append(value)
        parts.append(pd.Series(p * h).groupby(rows.cluster.to_numpy()).sum())
    return np.diff(values)[0] / error(data, time, pair, parts)


def score(data, time, pair, q):
    rows = data.assign(time=time)[np.isin(time, pair)]
    y, w = rows.y.to_numpy(), rows.w.to_numpy()
    x = norm.ppf(q) - norm.ppf((np.sign(y[:, None] - y) + 1) @ w / (2 * w.sum()))
    v = x / (1.75 * len(y) ** (-1 / 3))
    below, height = norm.cdf(v) + v * norm.pdf(v) / 2, norm.pdf(v * 1.75)
    shares, parts = [], []
    for k, other in (pair, pair[::-1]):
        p, p_other = (
            w * (rows.time == t) / w[rows.time == t].sum() for t in (k, other)
        )
        shares.append(p @ below)
        density = p_other @ height / np.average(height, weights=w)
        own = (p * (below - p @ below))[rows.time == k]
        parts.append(own.groupby(rows.cluster).sum() * density)
    return (shares[0] - shares[1]) / error(data, time, pair, parts)
