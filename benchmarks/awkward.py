"""Awkward data under default options: periods, replicates, rare events, small bases.

Run from the checkout:  python -m benchmarks.awkward [section ...]
Each setting has 1,000 repetitions. Tests are at 5%, with 199 permutations.
"""

from functools import partial

import numpy as np
import pandas as pd

import drmperm as dp
from benchmarks.study import repeat, require, run_sections
from drmperm.measures import Coefficient, Mean, Total

REPETITIONS = 1000
# Three standard errors above 5%, and below 95%.
MOST_REJECTED, LEAST_COVERED = 0.071, 0.929


def draw(rng, *occasions, between=0.5):
    """Each occasion is its clusters and their rows. All have one distribution."""
    parts = [
        pd.DataFrame({"time": time, "cluster": np.repeat(clusters, size)})
        for time, (clusters, size) in enumerate(occasions)
    ]
    data = pd.concat(parts, ignore_index=True)
    effects = rng.normal(0, between, data.cluster.max() + 1)
    return data.assign(y=10 + effects[data.cluster] + rng.normal(size=len(data)))


def panel(data, **options):
    return dp.Panel.from_frame(data, "y", "time", "cluster", **options)


def pvalue(data, statistic, rng, **options):
    test = dp.RotatingPermutationTest(data, statistic, **options)
    return test.run(199, rng=rng).pvalues.item()


def rates(once, name, n_jobs):
    """Return the mean of each column. Those named "null ..." are type I errors."""
    found = repeat(once, name, REPETITIONS, n_jobs).mean()
    for column, rate in found.items():
        if column.startswith("null"):
            require(rate <= MOST_REJECTED, f"{column}, {name}", rate)
        if column.startswith("covered"):
            require(rate >= LEAST_COVERED, f"{column}, {name}", rate)
    return name, dict(found)


def periods(n_jobs):
    """A total of two periods of 4 occasions; a quarter of 40 clusters rotate.

    Power is for a rise of 0.25 in each row.
    """

    def once(rng):
        data = draw(rng, *[(range(10 * k, 10 * k + 40), 3) for k in range(8)])
        found = {}
        for name, rise in (("null", 0), ("power", 0.25)):
            own = panel(data.assign(y=data.y + rise * (data.time > 3)))
            own = own.pool({"early": [0, 1, 2, 3], "late": [4, 5, 6, 7]})
            found[f"{name}, test"] = pvalue(own, Total(), rng) <= 0.05
            for composite in (False, True):
                change = dp.estimate(own, Total(), composite=composite).change()
                kind = "composite" if composite else "estimate"
                found[f"{name}, {kind}"] = change.pvalues.item() <= 0.05
        return found

    yield rates(once, "pooled total", n_jobs)


def replicates(n_jobs):
    """The test of a mean of 300 homes, whose PSUs only the replicates show.

    Power is for a rise of 0.3.
    """
    time, home = np.indices((2, 300)).reshape(2, -1)

    def once(n_psus, shock, rng):
        psu = home % n_psus
        kept = (psu[:, None] != np.arange(n_psus)) * n_psus / (n_psus - 1)
        design = {
            "weights": np.ones(600),
            "replicates": dp.Replicates(kept, "jackknife"),
        }
        y = rng.normal(0, shock, (2, n_psus))[time, psu] + rng.normal(0, 0.7, 600)
        y += rng.normal(0, 0.7, 300)[home]
        return {
            name: pvalue(dp.Panel(y + rise * time, time, home, **design), Mean(), rng)
            <= 0.05
            for name, rise in (("null", 0), ("power", 0.3))
        }

    for n_psus, shock in ((30, 0.4), (30, 0), (6, 0.2)):
        yield rates(
            partial(once, n_psus, shock), f"{n_psus} PSUs, shocks of {shock}", n_jobs
        )


def rare(n_jobs):
    """The total of Poisson events in 400 rows. Widths are in percent of it."""
    time, row = np.indices((2, 400)).reshape(2, -1)

    def once(expected, rng):
        y = rng.poisson(expected / 400, 800)
        totals = dp.estimate(dp.Panel(y, time, row // 4), Total())
        (low, high), (below, above) = (
            totals.conf_int().iloc[0],
            totals.change().conf_int().iloc[0],
        )
        return {
            "covered, level": low <= expected <= high,
            "width": (high - low) / expected,
            "covered, change": below <= 0 <= above,
            "change's width": (above - below) / expected,
        }

    for expected in (2, 5, 15):
        yield rates(partial(once, expected), f"{expected} events", n_jobs)


def equivalence(n_jobs):
    """The test that a share of 30% moved by under a margin, when few people switch.

    Under the null it rose by the margin. For power, 0.5% switch each way.
    """

    def once(n, margin, rng):
        u, found = rng.random(n), {}
        time, person = np.indices((2, n)).reshape(2, -1)
        for name, after in (
            ("null", u < 0.3 + margin),
            ("power", (u > 0.005) & (u < 0.305)),
        ):
            own = dp.Panel(np.r_[u < 0.3, after], time, person)
            options = {"value": (-margin, margin), "alternative": "equivalence"}
            found[name] = pvalue(own, Mean(), rng, **options) <= 0.05
        return found

    for n, margin in ((30, 0.01), (300, 0.01), (300, 0.03)):
        yield rates(partial(once, n, margin), f"{n} people, margin {margin}", n_jobs)


def relative(n_jobs):
    """A relative change in a mean of 36 rows, and how often its limits are finite."""

    def once(before, after, rng):
        data = draw(rng, (range(36), 1), (range(6, 42), 1))
        own = panel(data.assign(y=data.y - 10 + np.where(data.time, after, before)))
        test = dp.RotatingPermutationTest(own, Mean(), relative=True).run(199, rng=rng)
        change = dp.estimate(own, Mean()).change(relative=True)
        found = {}
        for name, result in (("test", test), ("estimate", change)):
            low, high = result.conf_int().iloc[0]
            found[f"covered, {name}"] = low <= after / before - 1 <= high
            found[f"finite, {name}"] = np.isfinite(high - low)
        return found

    for before, after in ((0.15, 1.5), (1, -0.5), (1, 0)):
        yield rates(partial(once, before, after), f"{before} to {after}", n_jobs)


def unlike(n_jobs):
    """The test "ks" when clusters have fewer rows, or a period more occasions.

    Power is for a rise of 0.3.
    """

    def once(sizes, rng):
        data = draw(
            rng,
            *[(range(3 * k, 3 * k + 36), n) for k, n in enumerate(sizes)],
            between=0.1,
        )
        last, found = len(sizes) - 1, {}
        for name, rise in (("null", 0), ("power", 0.3)):
            own = panel(data.assign(y=data.y + rise * (data.time == last)))
            p = pvalue(
                own.pool({"before": list(range(last)), "after": last}), "ks", rng
            )
            found |= {name: p <= 0.05, "missing": np.isnan(p)}
        return found

    for sizes in ((20, 2), (8, 6), (5, 5, 5, 5)):
        yield rates(partial(once, sizes), f"rows {sizes}", n_jobs)


def failures(n_jobs):
    """A dummy in 3 of 60 clusters, whose coefficient some permutations lack.

    Power is for a rise of 3.
    """

    def once(rng):
        data = draw(rng, (range(60), 5), (range(60, 120), 5), between=0.3)
        data["x"] = 1.0 * (data.cluster % 60 < 3)
        return {
            name: pvalue(
                panel(data.assign(y=data.y + rise * data.x * data.time)),
                Coefficient("x", "x"),
                rng,
            )
            <= 0.05
            for name, rise in (("null", 0), ("power", 3))
        }

    yield rates(once, "3 clusters", n_jobs)


if __name__ == "__main__":
    run_sections(
        __doc__, periods, replicates, rare, equivalence, relative, unlike, failures
    )
