"""Intervals that rest on few clusters, or on many occasions. All data are simulated.

Run from the checkout:  python -m benchmarks.errors [section ...]
Every setting has 1,000 repetitions. Widths are medians, times 100.
"""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import hadamard

import drmperm as dp
from benchmarks.study import repeat, require, run_sections
from drmperm.measures import Coefficient, Quantile, Ratio

REPETITIONS = 1000


def judged(name, estimates, truth, row=-1):
    """Return whether one interval holds the truth, and its width."""
    lower, upper = estimates.conf_int().iloc[row]
    return {(name, "covered"): lower <= truth <= upper, (name, "width"): upper - lower}


def summarised(once, setting, n_jobs, low=0.92, high=0.98):
    """Return the coverages and the median widths, and require those to be in bounds."""
    table = repeat(once, setting, REPETITIONS, n_jobs).astype(float)
    found = {
        key: column.median() if key[1] == "width" else column.mean()
        for key, column in table.items()
    }
    for (name, what), rate in found.items():
        if what == "covered":
            require(low <= rate <= high, f"{name} covered, {setting}", rate)
    return pd.Series(found)


def clustered(rng, clusters, size=10):
    """Draw two occasions of the same clusters, with lasting and passing effects."""
    cluster = np.tile(np.arange(clusters).repeat(size), 2)
    time = np.arange(2).repeat(clusters * size)
    y = rng.normal(size=clusters)[cluster] + rng.normal(size=len(time))
    y += rng.normal(size=(2, clusters))[time, cluster]
    return pd.DataFrame({"y": y, "time": time, "cluster": cluster})


def few_clusters(n_jobs):
    """A ratio and a dummy's coefficient that rest on some of 60 clusters of 10."""
    for count in (4, 30):

        def once(rng, count=count):
            data = clustered(rng, 60)
            data["x"] = 1.0 * (data.cluster < count)
            data["outcome"], data["y"] = data.y, data.y * data.x
            data["z"] = rng.normal(size=60)[data.cluster]
            panel = dp.Panel.from_frame(data, "y", "time", "cluster")
            wanted = [Ratio("x"), Coefficient("outcome ~ x + z", "x")]
            levels = dp.estimate(panel, wanted)
            changes = levels.change()
            return (
                judged("ratio", levels, 0, 1)
                | judged("its change", changes, 0, 0)
                | judged("coefficient", levels, 0)
                | judged("the coefficient's change", changes, 0)
            )

        yield count, summarised(once, ("few clusters", count), n_jobs)


def continuous(n_jobs):
    """A ratio to a lognormal column, and a slope, on 60 clusters of 10."""

    def once(rng):
        data = clustered(rng, 60)
        data["z"] = rng.normal(size=60)[data.cluster] + rng.normal(size=len(data))
        data["x"] = np.exp(data.z / 3)
        panel = dp.Panel.from_frame(data, "y", "time", "cluster")
        levels = dp.estimate(panel, [Ratio("x"), Coefficient("y ~ z", "z")])
        return judged("ratio", levels, 0, 1) | judged("slope", levels, 0)

    yield 60, summarised(once, "continuous", n_jobs)


def replicates(n_jobs):
    """A mean over some of 30 strata of two PSUs, known by 32 of Fay's replicates."""
    signs = hadamard(32)[1:31].repeat(2, axis=0) * np.tile([1, -1], 30)[:, None]
    for count in (3, 30):

        def once(rng, count=count):
            data = clustered(rng, 60, 5)
            fay = dp.Replicates(1 + 0.5 * signs[data.cluster], "fay", rho=0.5)
            panel = dp.Panel(data.y, data.time, weights=np.ones(600), replicates=fay)
            levels = dp.estimate(panel, "mean", by=data.cluster.to_numpy() < 2 * count)
            return judged("mean", levels, 0) | judged("change", levels.change(), 0)

        yield count, summarised(once, ("replicates", count), n_jobs)


def halves(levels, count):
    """Compare the average of the first ``count`` occasions with that of the rest."""
    return levels.change(before=list(range(count)), after=list(range(count, 2 * count)))


def rare_share(n_jobs):
    """A share of 2% in two periods, of 100 and then of 400 rows an occasion."""
    for count in (1, 3, 24):
        time = np.arange(2 * count).repeat(np.repeat([100, 400], count))

        def once(rng, count=count, time=time):
            panel = dp.Panel(rng.random(len(time)) < 0.02, time)
            return judged("change", halves(dp.estimate(panel, "mean"), count), 0)

        yield count, summarised(once, ("rare share", count), n_jobs)


def fifth_percentile(n_jobs):
    """Two periods of lognormal rows: no change, and whether a loss of 90% shows."""
    for count, clusters in (
        (1, 6),
        (1, 36),
        (3, 3),
        (3, 6),
        (3, 12),
        (3, 36),
        (12, 12),
    ):
        time, cluster = np.indices((2 * count, clusters, 10))[:2].reshape(2, -1)

        def once(rng, count=count, time=time, cluster=cluster):
            z = 0.4 * rng.normal(size=cluster.max() + 1)[cluster]
            y = np.exp(0.2 * (z + 0.84**0.5 * rng.normal(size=len(z))))
            loss = np.where(time < count, 1, 0.1)
            same, lost = (
                halves(dp.estimate(dp.Panel(own, time, cluster), Quantile(0.05)), count)
                for own in (y, y * loss)
            )
            lower, upper = lost.conf_int().iloc[0]
            truth = -0.9 * np.exp(0.2 * stats.norm.ppf(0.05))
            return judged("no change", same, 0) | {
                ("loss", "covered"): lower <= truth <= upper,
                ("loss", "significant"): upper < 0,
            }

        setting = "fifth percentile", count, clusters
        found = summarised(once, setting, n_jobs, high=1 if clusters < 12 else 0.98)
        require(found["loss", "significant"] >= 0.95, f"the loss shows, {setting}")
        yield (count, 10 * clusters), found


if __name__ == "__main__":
    run_sections(
        __doc__, few_clusters, continuous, replicates, rare_share, fifth_percentile
    )
