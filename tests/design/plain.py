"""The design's covariance by its definition in docs/method.md, on dense tables."""

import numpy as np
import pandas as pd
from scipy import stats


def fractions(totals, counts, s, area, cosines):
    shares = totals / totals.sum()
    moved = shares.sub(shares.mean(axis=1), axis=0).to_numpy()
    p = s * (shares / counts).fillna(0).loc[area].to_numpy()
    observed = (moved @ cosines) ** 2
    expected = pd.DataFrame((p @ cosines) ** 2, area).groupby("area").sum().to_numpy()
    expected = (1 - 1 / len(shares)) * expected
    order = range(observed.shape[1])
    pools = [list(order), *([i for i in order if abs(i - j) <= 1] for j in order)]
    found = []
    for pool in pools:
        df = (len(shares) - 1) * len(pool)
        seen, due = observed[:, pool].sum(1), expected[:, pool].sum(1).clip(1e-24)
        common = seen.sum() / due.sum() * df / stats.chi2.median(df)
        found.append(np.maximum(common, seen / due - 3 * common))
    return pd.DataFrame(np.transpose(found), shares.index).loc[area]


def chance(data, weighed):
    """Return each cluster's factor of its stratum's mean in B, on each occasion."""
    seen = pd.crosstab([data.area, data.cluster], data.time).clip(upper=1)
    area = seen.index.get_level_values("area")
    counts = seen.groupby("area").sum()
    size = seen.groupby("area").transform("count")
    s = (seen - seen.groupby("area").transform("mean")) * np.sqrt(
        size / (size - 1).clip(lower=1)
    )
    n = seen.shape[1]
    cosines = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(n)) / n)
    cosines /= np.linalg.norm(cosines, axis=0)
    weights = weighed.groupby(["area", "time"]).w.sum().unstack(fill_value=0)
    both = [
        fractions(totals, counts, s.to_numpy(), area, cosines[:, 1:])
        for totals in (counts, weights)
    ]
    s = s.to_numpy() @ cosines * np.sqrt(np.min(both, axis=0).clip(max=1)) @ cosines.T
    return pd.DataFrame(s, seen.index, seen.columns)


def covariance(data, blocks, weighed=None):
    """Return V for the sums ``blocks``, indexed by time, area and cluster.

    ``data`` has those columns and w. The shares are judged on ``weighed``, if given.
    """
    cells = blocks.groupby(["time", "area"])
    count = cells.transform("count")
    means = cells.transform("mean").where(count > 1, 0)
    factor = np.sqrt(count / (count - 1).clip(lower=1))
    a = ((blocks - means) * factor).groupby("cluster").sum().to_numpy()
    if data.area.nunique() == 1:
        return a.T @ a

    s = chance(data, data if weighed is None else weighed)
    area = s.index.get_level_values("area")
    means = means.groupby(["time", "area"]).first()
    b = sum(
        s[[time]].to_numpy() * means.loc[time].reindex(area, fill_value=0).to_numpy()
        for time in s.columns
    )
    return a.T @ a + b.T @ b
