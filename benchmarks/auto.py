"""The basis that auto chooses: its fit to real panels, its cost, and its p-values.

Run from the checkout:  python -m benchmarks.auto [section ...]
"""

import time

import numpy as np
import pandas as pd

import drmperm as dp
from benchmarks import equal_measure, panels
from benchmarks.study import model, repeat, require, run_sections
from drmperm.simulation import GammaPopulation, NormalPopulation, RotatingPlan

LEVELS = [0.1, 0.25, 0.5, 0.75, 0.9]


def distance(fit):
    """Return the fitted CDFs' RMS distance from the empirical, in standard errors.

    They are compared at five quantiles of each occasion. The error allows for the
    clusters, and is no less than the binomial one.
    """
    frame = fit.model.panel.to_frame()
    gaps = []
    for occasion, rows in frame.groupby("time"):
        for x in np.quantile(rows.y, LEVELS, method="inverted_cdf"):
            below = rows.y <= x
            share = below.mean()
            squares = ((below - share).groupby(rows.cluster).sum() ** 2).sum()
            variance = max(squares, len(rows) * share * (1 - share), 1)
            gaps.append((fit.cdf(x)[occasion] - share) * len(rows) / np.sqrt(variance))
    return float(np.sqrt(np.mean(np.square(gaps))))


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def fits(n_jobs):
    """Distance from the empirical CDFs, in percent of a standard error."""
    for name in panels.SOURCES | panels.FURTHER:
        fit = model(panels.load(name), "auto").fit()
        require(distance(fit) <= 1, name)
        yield (name, fit.model.basis), {"distance": distance(fit)}


def cost(n_jobs):
    """Time to choose on nlswork, in percent of building and fitting cr(y, df=7)."""
    data = panels.load("nlswork wage")
    one = min(seconds(lambda: model(data, "cr(y, df=7)").fit()) for _ in range(3))
    ratio = min(seconds(lambda: model(data, "auto")) for _ in range(3)) / one
    require(ratio <= 15, "time to choose")
    yield "nlswork", {"time": ratio}


def rejections(data, basis, rng, q=(0.05, 0.5), alternative="two-sided"):
    test = dp.RotatingPermutationTest(
        model(data, basis),
        ["el", "elr"],
        q=q,
        occasions=(0, 1),
        alternative=alternative,
    )
    return test.run(199, rng=rng, progress=False).pvalues <= 0.05


def size(n_jobs):
    """Type I error on exchangeable occasions, two-sided; 1,000 repetitions."""
    for clusters, plan in ((36, RotatingPlan()), (8, RotatingPlan(5, 8, 2, 10))):

        def once(rng, plan=plan):
            return rejections(plan.sample(NormalPopulation(8), rng=rng), "auto", rng)

        found = repeat(once, ("auto", clusters), 1000, n_jobs).mean()
        require(found.max() <= 0.06, f"size with {clusters} clusters")
        yield f"{clusters} clusters", found


def power(n_jobs):
    """Power for a drop of 0.8, under the true basis and auto; 500 repetitions."""
    centres = [8, 7.2, 8, 8, 8]
    for basis, kind in (("normal", NormalPopulation), ("gamma", GammaPopulation)):

        def once(rng, basis=basis, kind=kind):
            data = RotatingPlan().sample(kind(centres), rng=rng)
            seed = rng.integers(2**32)
            both = {"true": basis, "auto": "auto"}
            return pd.concat(
                {
                    k: rejections(data, b, seed, alternative="less")
                    for k, b in both.items()
                }
            )

        found = repeat(once, ("auto", basis), 500, n_jobs).mean()
        require((found["true"] - found["auto"]).max() <= 0.03, f"power, {basis}")
        yield (basis, "true basis"), found["true"]
        yield (basis, "auto"), found["auto"]


def after_auto(name, draw, q, count, n_jobs):
    def once(rng):
        return rejections(draw(rng), "auto", rng, q).set_axis(["el", "elr"])

    return repeat(once, (name, q), count, n_jobs).mean()


def stretched(n_jobs):
    """Type I error on the 5th percentile after the top changed; 1,000 repetitions."""
    for name, (q, draw) in equal_measure.UNEQUAL.items():
        if "stretched" in name:
            found = after_auto(name, draw, q, 1000, n_jobs)
            require(found["elr"] <= 0.08, name)
            yield name, found


def real(n_jobs):
    """Type I error on real populations with an equal quantile; 250 repetitions."""
    found = {
        (name, q): after_auto(name, draw, q, 250, n_jobs)
        for name, q, draw in equal_measure.real_populations()
    }
    yield from found.items()
    yield ("average", ""), pd.DataFrame(found).mean(axis=1)


if __name__ == "__main__":
    run_sections(__doc__, fits, cost, size, power, stretched, real)
