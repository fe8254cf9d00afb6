"""Intervals and tests for quantiles, poverty rates and shares, in heaps and tails.

Run from the checkout:  python -m benchmarks.intervals [section ...]
Every setting has 1,000 repetitions.
"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

import drmperm as dp
from benchmarks import panels
from benchmarks.equal_measure import standard
from benchmarks.estimates import LAWS
from benchmarks.study import repeat, require, run_sections
from drmperm.measures import Mean, PovertyRate, Quantile, ShareBelow
from drmperm.simulation import RotatingPlan

REPETITIONS = 1000
LEVELS = np.array([0.1, 0.5, 0.9])
QUANTILES = {f"{q:g}": Quantile(q, width=0) for q in LEVELS}
REAL = [
    "nlswork wage",
    "nlswork hours",
    "rwm5yr hhninc",
    "rwm5yr docvis",
    "PSID7682 wage",
    "PSID7682 weeks",
    "wagepan wage",
    "wagepan hours",
    "airfare fare",
]


def covered(estimates, truth):
    """Return whether each interval holds the truth, but for rounding."""
    lower, upper = estimates.conf_int().to_numpy().T
    slack = 1e-12 * np.abs(truth)
    return (lower - slack <= truth) & (truth <= upper + slack)


def real(n_jobs):
    """Coverage for clusters drawn from a real panel's last two occasions."""
    for name, count in product(REAL, (100, 500)):
        data = panels.last(name, 2)
        wanted = QUANTILES | {"poverty": PovertyRate()}
        if name.endswith("docvis"):  # A sample's median can be 0.
            wanted = QUANTILES
        truth = dp.estimate(dp.Panel(data.y, data.time), wanted)
        draw = panels.sampler(data, count)

        def once(rng, draw=draw, wanted=wanted, truth=truth):
            rows = draw(rng)
            found = dp.estimate(dp.Panel(rows.y, rows.time, rows.cluster), wanted)
            levels = covered(found, truth.params.to_numpy())[1::2]
            changes = covered(found.change(), truth.change().params.to_numpy())
            keys = product(("level", "change"), wanted)
            return dict(zip(keys, [*levels, *changes], strict=True))

        rates = repeat(once, (name, count), REPETITIONS, n_jobs).mean()
        for (what, label), rate in rates.items():
            require(rate >= 0.93, f"{what} of {label} covered, {name}, {count}", rate)
        yield (name, count), rates


def simulated(n_jobs):
    """Changes on 36 clusters of 10: coverage, and the median width over Wald's."""
    for law, source in product(LAWS, ("rows", "fit")):
        scores = stats.norm.ppf(LEVELS)
        truth = LAWS[law](scores + 0.2) - LAWS[law](scores)

        def once(rng, law=law, source=source, truth=truth):
            data = standard(rng, RotatingPlan(2, cluster_size=10))
            y = LAWS[law](data.y + 0.2 * data.time)
            if source == "fit":
                model = dp.DensityRatioModel(y, data.time, data.cluster, basis=law)
                found = model.fit().estimate(QUANTILES).change()
            else:
                panel = dp.Panel(y, data.time, data.cluster)
                found = dp.estimate(panel, QUANTILES).change()
            wald = 2 * stats.t.isf(0.025, found.df) * found.bse.to_numpy()
            widths = np.ptp(found.conf_int().to_numpy(), axis=1) / wald
            keys = product(("covered", "width"), QUANTILES)
            return dict(zip(keys, [*covered(found, truth), *widths], strict=True))

        table = repeat(once, (law, source), REPETITIONS, n_jobs)
        rates, widths = table.iloc[:, :3].mean(), table.iloc[:, 3:].median()
        require(rates.between(0.93, 0.97).all(), f"coverage, {law}, {source}")
        require(widths.max() <= 1.25, f"width, {law}, {source}")
        yield (law, source), pd.concat([rates, widths])


def events(design, shares, rng):
    """Draw 360 rows on each occasion, with these shares of zeros."""
    size, correlation, spread = design
    cluster, time = np.tile(np.arange(360) // size, 2), np.arange(720) // 360
    z = correlation**0.5 * rng.normal(size=360)[cluster]
    z += (1 - correlation) ** 0.5 * rng.normal(size=720)
    y = 1.0 * (z > stats.norm.ppf(shares)[time])
    if not spread:
        return dp.Panel(y, time, cluster)
    weights = rng.lognormal(0, spread, 720)
    return dp.Panel(y, time, cluster, strata=cluster // 2, weights=weights)


def shares(n_jobs):
    """Coverage of a share, and of its change when it stays and when it doubles."""
    designs = {
        "single rows": (1, 0.5, 0),
        "36 clusters": (10, 0.2, 0),
        "60 clusters, weights, strata": (6, 0.1, 0.8),
    }
    for (name, design), share in product(designs.items(), (0.01, 0.02, 0.05, 0.1)):

        def once(rng, design=design, share=share):
            same, doubled = (
                dp.estimate(events(design, [share, k * share], rng), ShareBelow(0))
                for k in (1, 2)
            )
            return {
                "level": covered(same, share)[0],
                "no change": covered(same.change(), 0)[0],
                "doubled": covered(doubled.change(), share)[0],
            }

        rates = repeat(once, (name, share), REPETITIONS, n_jobs).mean()
        require(rates.level >= 0.93, f"{name}, {share}")
        yield (name, share), rates


def hours(below, at, rng):
    """Draw 1,000 rows, with these shares below 40 and at 40."""
    u = rng.random(1000)
    others = np.where(u < below, rng.integers(10, 40, 1000), rng.integers(41, 60, 1000))
    return np.where((below <= u) & (u < below + at), 40, others)


def pension(rng):
    """Draw 1,000 incomes, 8% of them a flat pension just below the poverty line."""
    return np.where(
        rng.random(1000) < 0.08, 1130, rng.lognormal(np.log(2000), 0.5, 1000)
    )


def rounded(low, high, rng):
    """Draw 1,000 incomes; those between two ranks are rounded to the middle one."""
    u = rng.random(1000)
    u[(low < u) & (u < high)] = (low + high) / 2
    return np.exp(0.6 * stats.norm.ppf(u))


def heaps(n_jobs):
    """Rejections at 5% by the test and by estimate, on independent rows."""
    medians = {
        "equal, the shares at both edges change": ((0.3, 0.5), (0.42, 0.2)),
        "equal, one at an edge": ((0.499, 0.3), (0.35, 0.5)),
        "equal, one at each edge": ((0.499, 0.3), (0.2, 0.301)),
        "moves into the heap": ((0.55, 0.3), (0.35, 0.5)),
        "moves out of it": ((0.2, 0.4), (0.2, 0.25)),
    }
    settings = {
        f"median {name}": (
            Quantile(0.5, width=0),
            [partial(hours, *own) for own in both],
        )
        for name, both in medians.items()
    }
    settings["poverty rate equal, a heap at its line"] = PovertyRate(), [pension] * 2
    smooth = partial(rounded, 0, 0)
    settings["median equal, a heap forms beside it"] = (
        Quantile(0.5, width=0),
        [smooth, partial(rounded, 0.52, 0.72)],
    )
    settings["poverty rate equal, a heap forms above its line"] = (
        PovertyRate(),
        [smooth, partial(rounded, 0.198, 0.228)],
    )
    for name, (measure, draws) in settings.items():

        def once(rng, measure=measure, draws=draws):
            y = np.concatenate([draw(rng) for draw in draws])
            panel = dp.Panel(y, np.arange(2000) // 1000)
            test = dp.RotatingPermutationTest(panel, measure).run(199, rng=rng)
            change = dp.estimate(panel, measure).change()
            return {"test": test.pvalues.item(), "estimate": change.pvalues.item()}

        rates = (repeat(once, name, REPETITIONS, n_jobs) <= 0.05).mean()
        require("equal" not in name or rates.test <= 0.07, name)
        yield name, rates


def tails(n_jobs):
    """Coverage for 500 Pareto rows, and then for 500 normal ones with the same mean."""
    for shape in (1.5, 2.5):
        mean = shape / (shape - 1)

        def once(rng, shape=shape, mean=mean):
            y = np.r_[1 + rng.pareto(shape, 500), rng.normal(mean, 0.5, 500)]
            panel = dp.Panel(y, np.arange(1000) // 500)
            found = dp.estimate(panel, "mean")
            test = dp.RotatingPermutationTest(panel, Mean()).run(199, rng=rng)
            return {
                "mean": covered(found, mean)[0],
                "change": covered(found.change(), 0)[0],
                "the test accepts": test.pvalues.item() > 0.05,
            }

        yield shape, repeat(once, shape, REPETITIONS, n_jobs).mean()


if __name__ == "__main__":
    run_sections(__doc__, real, simulated, shares, heaps, tails)
