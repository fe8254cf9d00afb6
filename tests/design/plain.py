"""The design's covariance by its definition in docs/method.md, on dense tables."""

import numpy as np
import pandas as pd
from scipy import stats


def squares(totals, counts, s, directions, of_shares):
    """Return the squared movements in some directions: as seen, and if random."""
    table = totals / totals.sum() if of_shares else totals
    area = s.index.get_level_values("area")
    p = s.to_numpy() * (table / counts).fillna(0).loc[area].to_numpy()
    expected = pd.DataFrame((p @ directions) ** 2, area).groupby("area").sum()
    if of_shares:
        moved = table.to_numpy() @ directions
        return moved**2, (1 - 1 / len(table)) * expected.to_numpy()
    moved = table.sum().to_numpy() @ directions
    return moved[None] ** 2, expected.sum().to_numpy()[None]


def fractions(observed, expected):
    """Return kappa for each series: of all frequencies, and then of each."""
    order = range(observed.shape[1])
    pools = [list(order), *([i for i in order if abs(i - j) <= 1] for j in order)]
    found = []
    for pool in pools:
        df = max(len(observed) - 1, 1) * len(pool)
        seen, due = observed[:, pool].sum(1), expected[:, pool].sum(1).clip(1e-24)
        common = seen.sum() / due.sum() * df / stats.chi2.median(df)
        found.append(np.maximum(common, seen / due - 3 * common))
    return np.transpose(found)


def chance(data, weighed, of_shares=True):
    """Return the factors of a stratum's mean in B, with a column for each occasion.

    There is a row for each cluster and then, as cluster -1, for each stratum's steps.
    """
    seen = pd.crosstab([data.area, data.cluster], data.time).clip(upper=1)
    counts = seen.groupby("area").sum()
    size = seen.groupby("area").transform("count")
    s = (seen - seen.groupby("area").transform("mean")) * np.sqrt(
        size / (size - 1).clip(lower=1)
    )
    n = seen.shape[1]
    more = pd.MultiIndex.from_product([counts.index, [-1]], names=seen.index.names)
    weights = weighed.groupby(["area", "time"]).w.sum().unstack(fill_value=0)
    series = [
        own / own.sum() if of_shares else own.sum().to_frame().T / own.sum().sum()
        for own in (counts, weights)
    ]
    if any(np.ptp(own.to_numpy(), axis=1).max() < 1e-12 for own in series):
        return pd.DataFrame(0.0, seen.index.append(more), seen.columns)

    def judged(directions):
        return [
            squares(own, counts, s, directions, of_shares) for own in (counts, weights)
        ]

    cosines = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(n)) / n)
    cosines /= np.linalg.norm(cosines, axis=0)
    kappa = np.min([fractions(*own) for own in judged(cosines[:, 1:])], axis=0)
    kappa = pd.DataFrame(np.broadcast_to(kappa, counts.shape), counts.index)
    kappa = kappa.loc[seen.index.get_level_values("area")].to_numpy().clip(max=1)
    b = pd.DataFrame(s.to_numpy() @ cosines * np.sqrt(kappa) @ cosines.T, seen.index)

    path = np.zeros(counts.shape)
    for k in range(1, n):
        step = (np.eye(n)[k] - np.eye(n)[k - 1])[:, None]
        own = min(o.sum() / max(e.sum(), 1e-24) for o, e in judged(step))
        most, given = (((x @ step)[0] ** 2).groupby("area").sum() for x in (s, b))
        sign = np.sign(np.round(series[0].to_numpy() @ step[:, 0], 12))
        error = np.sqrt(2 / max(len(series[0]) - 1, 1))
        more_variance = np.minimum(own * most - error * given, most) - given
        path[:, k] = path[:, k - 1] + sign * np.sqrt(
            more_variance * (more_variance > 1e-9)
        )
    path -= np.median(path, axis=1, keepdims=True)
    return pd.concat([b, pd.DataFrame(path, more)]).set_axis(seen.columns, axis=1)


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
