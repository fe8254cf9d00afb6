"""Intervals and tests with strata and drop-out.

Run from the checkout:  python -m benchmarks.designs [section ...]
Tests are two-sided at 5%.
"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import drmperm as dp
from benchmarks import panels
from benchmarks.study import repeat, require, run_sections
from drmperm.measures import Mean

# The share replaced each time, that drops out for good, and that misses an occasion;
# and whether the weights are post-stratified.
DESIGNS = {
    "planned rotation": (0.25, 0, 0, False),
    "drop-out, post-stratified": (0, 0.2, 0, True),
    "drop-out": (0, 0.2, 0, False),
    "missing": (0, 0, 0.2, False),
    "rotation and missing": (0.25, 0, 0.2, False),
}
# Of a response with a variance of 1 within its stratum.
LASTING, PASSING = 0.9, 0.19**0.5


def stratified(design, n_strata, n_occasions, size, rng):
    """Draw single rows from strata whose means have an SD of 2. Nothing changes."""
    replaced, leaves, misses, calibrated = DESIGNS[design]
    shape = (n_occasions, n_strata, size)
    time, stratum, seat = np.indices(shape)
    cluster = stratum + n_strata * (seat + round(replaced * size) * time)
    stays = ((rng.random(shape) >= leaves) | (time == 0)).cumprod(axis=0)
    seen = (stays > 0) & (rng.random(shape) >= misses)
    means = np.arange(n_strata) - (n_strata - 1) / 2
    y = 2 * means[stratum] / means.std() + PASSING * rng.normal(size=shape)
    y += LASTING * rng.normal(size=cluster.max() + 1)[cluster]
    weight = np.broadcast_to(1 / seen.sum(axis=2, keepdims=True).clip(1), shape)
    return dp.Panel(
        y[seen],
        time[seen],
        cluster[seen],
        strata=stratum[seen],
        weights=weight[seen] if calibrated else None,
    )


def covers(estimates, truth=0.0):
    lower, upper = estimates.conf_int().iloc[-1]
    return lower <= truth <= upper


def stratified_coverage(setting, n_jobs):
    def once(rng):
        levels = dp.estimate(stratified(*setting, rng), "mean")
        change = levels.change()
        return {
            "change": covers(change),
            "trend": covers(levels.trend()),
            "level": covers(levels),
            "value": change.params.item(),
            "error": change.bse.item(),
        }

    table = repeat(once, setting, 2000, n_jobs)
    ratio = np.sqrt((table.error**2).mean() / (table.value**2).mean())
    return pd.Series({**table.iloc[:, :3].mean(), "stated over true error": ratio})


def strata(n_jobs):
    """Coverage for the mean, with 1,000 clusters at first; 2,000 repetitions."""
    for design, n_occasions, n_strata in product(DESIGNS, (2, 6), (2, 10, 50)):
        setting = (design, n_strata, n_occasions, 1000 // n_strata)
        found = stratified_coverage(setting, n_jobs)
        where = f"{design}, {n_strata} strata, {n_occasions} occasions"
        for what, rate in found[["change", "trend"]].items():
            require(0.92 <= rate <= 0.97, f"{what} covered, {where}", rate)
        if design == "planned rotation":
            require(abs(found.iloc[-1] - 1) <= 0.1, f"the error, {setting}")
        yield (design, n_occasions, n_strata), found


def small_strata(n_jobs):
    """The same with 50 strata of 4 and of 8 clusters, on two occasions."""
    for design, size in product(DESIGNS, (4, 8)):
        yield (design, size), stratified_coverage((design, 50, 2, size), n_jobs)


def real_strata(n_jobs):
    """500 clusters of real panels, in 5 strata by their mean; 1,000 repetitions."""
    for name in ("rwm5yr hhninc", "nlswork wage"):
        data = panels.last(name, 3)
        rank = data.groupby("cluster").y.mean().rank(method="first")
        data = data.assign(stratum=data.cluster.map(pd.qcut(rank, 5, labels=False)))
        truth = dp.estimate(dp.Panel(data.y, data.time), "mean")
        draws = [panels.sampler(own, 100) for _, own in data.groupby("stratum")]

        def once(rng, draws=draws, truth=truth):
            rows = pd.concat([draw(rng) for draw in draws], ignore_index=True)
            cluster = rows.stratum + 5 * rows.cluster
            panel = dp.Panel(rows.y, rows.time, cluster, strata=rows.stratum)
            found = dp.estimate(panel, "mean")
            return {
                "change": covers(found.change(), truth.change().params.item()),
                "trend": covers(found.trend(), truth.trend().params.item()),
                "level": covers(found, truth.params.iloc[-1]),
            }

        yield name, repeat(once, name, 1000, n_jobs).mean()


def unlike(who, count, change, rng):
    """A quarter of the clusters are seen once, and lie 1.5 lower."""
    y = LASTING * rng.normal(size=(count, 1)) + PASSING * rng.normal(size=(count, 2))
    once = rng.random(count) < 0.25
    absent = int(who == "leavers")
    y[once] -= 1.5
    y[:, absent] -= 0.375  # Both occasions now have this mean.
    y[:, 1] += change
    cluster, time = np.nonzero((np.arange(2) != absent) | ~once[:, None])
    return dp.Panel(y[cluster, time], time, cluster)


def cross_sections(spread, weighted, change, rng):
    """Ten strata, each of 10 rows and then of 40 others."""
    stratum, seat = np.divmod(np.arange(500), 50)
    time = (seat >= 10).astype(int)
    y = stratum + change * time + np.where(time, 1, spread) * rng.normal(size=500)
    weights = np.where(time, 1.0, 4.0) if weighted else None
    return dp.Panel(y, time, np.arange(500), strata=stratum, weights=weights)


def exchangeable(count, change, rng):
    """Skewed clusters of 5, of which a quarter leave at random."""
    z = LASTING * rng.normal(size=(count, 1, 1)) + PASSING * rng.normal(
        size=(count, 2, 5)
    )
    y = np.exp(z / 2) + change * np.arange(2)[:, None] / 2
    cluster, time, _ = np.indices(z.shape)
    seen = (time == 0) | (cluster >= count // 4)
    return dp.Panel(y[seen], time[seen], cluster[seen])


def turnover(n_jobs):
    """Rejections of Mean() and of estimate; 999 permutations, 1,000 repetitions."""
    settings = {
        (f"unlike {who}", count): (partial(unlike, who, count), 2.2 / count**0.5)
        for who, count in product(("leavers", "entrants"), (40, 100, 400))
    }
    settings["cross-sections, unequal spread", 500] = partial(cross_sections, 2, 0), 0.5
    settings["cross-sections, weighted", 500] = partial(cross_sections, 1, 1), 0.3
    for count in (12, 40):
        settings["random drop-out, skewed", count] = (
            partial(exchangeable, count),
            1.8 / count**0.5,
        )
    for name, (draw, size) in settings.items():

        def once(rng, draw=draw, size=size):
            found = {}
            for what, change in (("no change", 0), ("fall", -size), ("rise", size)):
                panel = draw(change, rng)
                test = dp.RotatingPermutationTest(panel, Mean())
                found[what, "test"] = test.run(999, rng=rng).pvalues.item()
                change = dp.estimate(panel, "mean").change()
                found[what, "estimate"] = change.pvalues.item()
            return found

        rates = (repeat(once, name, 1000, n_jobs) <= 0.05).mean()
        require(rates["no change", "test"] <= 0.07, f"type I error, {name}")
        for what in ("fall", "rise") if "random" not in name[0] else ():
            loss = rates[what, "estimate"] - rates[what, "test"]
            require(loss <= 0.06, f"power for a {what}, {name}")
        yield name, rates


if __name__ == "__main__":
    run_sections(__doc__, strata, small_strata, real_strata, turnover)
