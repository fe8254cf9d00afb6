"""The design's covariance by its definition in docs/method.md, on dense tables."""

import numpy as np
import pandas as pd
from scipy.special import chdtri


def squares(totals, counts, s, area, directions, of_shares):
    """Return the squared movements in some directions: as seen, and if random."""
    table = totals / totals.sum(axis=0) if of_shares else totals
    p = s * (area @ (table / counts.clip(1)))
    expected = area.T @ (p @ directions) ** 2
    if of_shares:
        return (table @ directions) ** 2, (1 - 1 / len(table)) * expected
    return (table.sum(axis=0) @ directions)[None] ** 2, expected.sum(axis=0)[None]


def fractions(observed, expected):
    """Return kappa for each series: of all frequencies, and then of each."""
    order = range(observed.shape[1])
    pools = [list(order), *([i for i in order if abs(i - j) <= 1] for j in order)]
    found = []
    for pool in pools:
        df = max(len(observed) - 1, 1) * len(pool)
        seen, due = observed[:, pool].sum(1), expected[:, pool].sum(1).clip(1e-24)
        common = seen.sum() / due.sum() * df / chdtri(df, 0.5)
        found.append(np.maximum(common, seen / due - 3 * common))
    return np.transpose(found)


def chance(data, weighed, of_shares=True):
    """Return the factors of a stratum's mean in B, with a column for each occasion.

    There is a row for each cluster and then, as cluster -1, for each stratum's steps.
    """
    pairs = list(zip(data.area, data.cluster, strict=True))
    clusters = {pair: i for i, pair in enumerate(sorted(set(pairs)))}
    areas, times = np.unique(data.area), np.unique(data.time)
    rows = [*clusters, *((h, -1) for h in areas)]
    index, n = pd.MultiIndex.from_tuples(rows, names=["area", "cluster"]), len(times)
    seen = np.zeros((len(clusters), n))
    seen[[clusters[pair] for pair in pairs], times.searchsorted(data.time)] = 1
    area = 1.0 * np.array([h == areas for h, _ in clusters])  # (n_clusters, n_strata)
    counts, size = area.T @ seen, (area @ area.sum(axis=0))[:, None]
    s = (seen - area @ counts / size) * np.sqrt(size / (size - 1).clip(1))
    weights = np.zeros(counts.shape)
    cells = areas.searchsorted(weighed.area), times.searchsorted(weighed.time)
    np.add.at(weights, cells, weighed.w.to_numpy())
    series = [
        own / own.sum(axis=0) if of_shares else own.sum(axis=0)[None] / own.sum()
        for own in (counts, weights)
    ]
    if any(np.ptp(own, axis=1).max() < 1e-12 for own in series):
        return pd.DataFrame(0.0, index, times)

    def judged(directions):
        return [
            squares(own, counts, s, area, directions, of_shares)
            for own in (counts, weights)
        ]

    cosines = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(n)) / n)
    cosines /= np.linalg.norm(cosines, axis=0)
    kappa = np.min([fractions(*own) for own in judged(cosines[:, 1:])], axis=0)
    kappa = area @ np.broadcast_to(kappa.clip(max=1), counts.shape)
    b = s @ cosines * np.sqrt(kappa) @ cosines.T

    path = np.zeros(counts.shape)
    for k in range(1, n):
        step = np.eye(n)[k] - np.eye(n)[k - 1]
        own = min(o.sum() / max(e.sum(), 1e-24) for o, e in judged(step[:, None]))
        most, given = (area.T @ (x @ step) ** 2 for x in (s, b))
        sign = np.sign(np.round(series[0] @ step, 12))
        error = np.sqrt(2 / max(len(series[0]) - 1, 1))
        more_variance = np.minimum(own * most - error * given, most) - given
        path[:, k] = path[:, k - 1] + sign * np.sqrt(
            more_variance * (more_variance > 1e-9)
        )
    path -= np.median(path, axis=1, keepdims=True)
    return pd.DataFrame(np.vstack([b, path]), index, times)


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
