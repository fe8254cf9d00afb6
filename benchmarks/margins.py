"""One-sided limits of estimates, on 36 simulated clusters of 10.

Run from the checkout:  python -m benchmarks.margins [section ...]
Every setting has 1,000 repetitions. A test at a margin errs just when its limit misses.
"""

from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

import drmperm as dp
from benchmarks.study import repeat, require, run_sections
from drmperm.estimates._hypothesis import of_limits
from drmperm.measures import Gini, Mean, PovertyRate, Quantile, ShareBelow, Std

REPETITIONS = 1000
LAWS = {"normal": lambda z: 50 + 9.4 * z, "skewed": lambda z: 50 * np.exp(0.3 * z)}
# The correlation of a cluster's effects on two occasions.
EFFECTS = {"lasting": 1.0, "AR(1)": 0.5}
MEASURES = {
    "mean": Mean(),
    "std": Std(),
    "5th percentile": Quantile(0.05),
    "median": Quantile(0.5),
    "share": ShareBelow(40),
    "poverty": PovertyRate(0.8),
    "gini": Gini(),
}
TIME, SEAT = np.indices((2, 36, 10))[:2].reshape(2, -1)
CLUSTER = SEAT + 6 * TIME
# The second occasion is lower by 5%.
FACTORS = np.array([1, 0.95])


def scores(rng, correlation):
    """Draw standard normal scores, of whose variance the clusters have 28%."""
    first, other = rng.normal(size=(2, 42))
    effects = np.array(
        [first, correlation * first + (1 - correlation**2) ** 0.5 * other]
    )
    return 0.28**0.5 * effects[TIME, CLUSTER] + 0.72**0.5 * rng.normal(size=len(TIME))


def one_sided(estimates, alpha):
    """Return the lower and the upper limits, without the slow p-values against 0."""
    return estimates._bare_limits(alpha, of_limits("equivalence")).T


def margins(n_jobs):
    """Type I errors at the true value, and how often the 95/75 limit holds."""
    grid = stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000)
    masses = np.full(len(grid), 1 / len(grid))
    for (name, law), (kind, correlation) in product(LAWS.items(), EFFECTS.items()):
        truth = np.array(
            [
                [m.value(f * law(grid), masses) for f in FACTORS]
                for m in MEASURES.values()
            ]
        )

        def once(rng, law=law, correlation=correlation, truth=truth):
            y = FACTORS[TIME] * law(scores(rng, correlation))
            levels = dp.estimate(dp.Panel(y, TIME, CLUSTER), MEASURES)
            found = {}
            for what, (lower, upper), true in (
                ("level", one_sided(levels, 0.05)[:, 1::2], truth[:, 1]),
                ("change", one_sided(levels.change(), 0.05), np.diff(truth)[:, 0]),
            ):
                for side, missed in ("greater", lower > true), ("less", upper < true):
                    keys = product(MEASURES, [what], [side])
                    found |= dict(zip(keys, missed, strict=True))
            limit = one_sided(levels, 0.25)[0, 5]
            return found | {("95/75", "level", "covered"): limit <= truth[2, 1]}

        rates = repeat(once, (name, kind), REPETITIONS, n_jobs).mean()
        rates.index = pd.MultiIndex.from_tuples(rates.index)
        for key, rate in rates.items():
            holds = 0.74 <= rate <= 0.82 if key[0] == "95/75" else rate <= 0.075
            require(holds, f"{' '.join(key)}, {name}, {kind}", rate)
        for measure in [*MEASURES, "95/75"]:
            yield (measure, name, kind), rates[measure]


if __name__ == "__main__":
    run_sections(__doc__, margins)
