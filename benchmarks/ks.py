"""Did the distribution change? Type I error, power and cost of "ks" and of Shares.

Run from the checkout:  python -m benchmarks.ks [section ...]
"""

import numpy as np
import pandas as pd

import drmperm as dp
from benchmarks.study import cost, repeat, require, run_sections
from drmperm.measures import Gini, Mean, Shares
from drmperm.simulation import NormalPopulation, RotatingPlan

PLAN = RotatingPlan(2, 36, 6, 10)
N_NULL, N_POWER = 1000, 300
# What happens to the later occasion's responses, whose mean is 8.
CHANGES = {
    "none": lambda y: y,
    "shift of 0.7": lambda y: y - 0.7,
    "spread times 1.4": lambda y: 8 + 1.4 * (y - 8),
}


def sample(plan, change, rng):
    data = plan.sample(NormalPopulation(8), rng=rng)
    return data.assign(y=data.y.where(data.time == 0, CHANGES[change](data.y)))


def rates(name, pvalues, n_jobs):
    """Yield the rejections at 5% under each change, and check those under none."""
    for change in CHANGES:
        count = N_NULL if change == "none" else N_POWER
        found = repeat(
            lambda rng, c=change: pvalues(c, rng), (name, change), count, n_jobs
        )
        rejected = (found <= 0.05).mean()
        if change == "none":
            most = 0.05 + 3 * np.sqrt(0.05 * 0.95 / count)
            require(rejected.iloc[0] <= most, f"size, {name}", rejected.iloc[0])
        yield f"{name}, {change}", rejected


def size(n_jobs):
    """Two-sided rejections at 5%: 36 clusters of 10, 6 replaced; 199 permutations."""
    designs = {
        "continuous": lambda data: (data, {}),
        "whole numbers": lambda data: (data.assign(y=data.y.round()), {}),
        "weights and strata": lambda data: (
            data.assign(w=1 + data.cluster % 4, area=data.cluster % 3),
            {"weights": "w", "strata": "area"},
        ),
    }
    for name, design in designs.items():

        def pvalues(change, rng, design=design):
            data, options = design(sample(PLAN, change, rng))
            panel = dp.Panel.from_frame(data, "y", "time", "cluster", **options)
            test = dp.RotatingPermutationTest(panel, {"ks": "ks", "mean": Mean()})
            return test.run(199, rng=rng).pvalues.to_dict()

        yield from rates(name, pvalues, n_jobs)


def shares(n_jobs):
    """The same for joint_test of four categories, of which the least has about 10%."""

    def pvalues(change, rng):
        data = sample(PLAN, change, rng)
        data["grade"] = np.digitize(data.y, [5, 8, 10])
        found = dp.estimate(
            dp.Panel.from_frame(data, "y", "time", "cluster"), Shares("grade")
        )
        return {"joint_test": found.change().joint_test().pvalue.item()}

    yield from rates("four categories", pvalues, n_jobs)


def rare(n_jobs):
    """joint_test of groups of 100 and 2,000 rows, where a third category is rare."""
    group = np.arange(2100) < 100
    for share, in_small in ((0.01, 0.01), (0.03, 0.03), (0.01, 0.08)):

        def once(rng, share=share, in_small=in_small):
            is_rare = rng.random(len(group)) < np.where(group, in_small, share)
            grade = np.where(is_rare, 2, rng.integers(2, size=len(group)))
            data = pd.DataFrame({"grade": grade, "time": 0})
            panel = dp.Panel.from_frame(data, "grade", "time")
            found = dp.estimate(panel, Shares("grade"), by=group).joint_test("group")
            return {"rejects": found.pvalue.item() <= 0.05}

        found = repeat(once, ("rare", share, in_small), 1000, n_jobs).mean()
        require(share != in_small or found.rejects <= 0.07, f"a share of {share}")
        yield f"{share:.0%}, and {in_small:.0%} in the small group", found


def speed(n_jobs):
    """CPU time of "ks" as a percentage of the Gini's, for 499 permutations."""
    for clusters, rows in [(36, 10), (400, 25), (5000, 1)]:
        data = RotatingPlan(2, clusters, clusters // 4, rows).sample(
            NormalPopulation(20), rng=1
        )
        found = {}
        for name, y in {"continuous": data.y, "whole numbers": data.y.round()}.items():
            panel = dp.Panel(y, data.time, data.cluster)
            tests = (dp.RotatingPermutationTest(panel, s) for s in ("ks", Gini()))
            ours, gini = (cost(lambda t=test: t.run(499, rng=1)) for test in tests)
            found[name] = ours / gini
            require(ours < 1.5 * gini, f"the cost of ks, {clusters} clusters, {name}")
        yield f"{clusters} clusters of {rows}", found


if __name__ == "__main__":
    run_sections(__doc__, size, shares, rare, speed)
