"""Type I error when one measure is equal and the rest has changed.

Run from the checkout:  python -m benchmarks.equal_measure [section ...]
Tests are two-sided at 5%, with 199 permutations.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, stats

import drmperm as dp
from benchmarks import panels
from benchmarks.study import repeat, require, require_headline, run_sections
from drmperm import measures
from drmperm.simulation import NormalPopulation, RotatingPlan

REPETITIONS = 2000
BESIDE = ["quantile", "em", "el", "elr"]
MEASURES = {
    "Mean": measures.Mean(),
    "Std": measures.Std(),
    "Quantile": measures.Quantile(0.1),
    "QuantileRatio": measures.QuantileRatio(),
    "ShareBelow": measures.ShareBelow(0.7),
    "PovertyRate": measures.PovertyRate(),
    "Gini": measures.Gini(),
}


def standard(rng, plan=None, sigma=(1, 1, 2)):
    """Draw a panel whose responses are standard normal on every occasion."""
    population = NormalPopulation(0, sigma / np.linalg.norm(sigma))
    return (plan or RotatingPlan()).sample(population, rng=rng)


def after(data, change):
    return data.assign(y=data.y.mask(data.time == 1, change(data.y)))


def spread(factor, q, data):
    fixed = stats.norm.ppf(q)
    return after(data, lambda y: fixed + factor * (y - fixed))


def fewer_clusters(rng):
    data = standard(rng, RotatingPlan(2, 60, 60))
    return data[data.cluster < 75]


def fewer_rows(rng, n_occasions=5):
    data = standard(rng, RotatingPlan(n_occasions, cluster_size=10))
    return data[(data.time != 1) | (data.index % 10 < 3)]


def stretched(clusters, rng):
    data = standard(rng, RotatingPlan(5, clusters, clusters // 6, 10))
    return after(data, lambda y: y + np.maximum(y - 0.5, 0) / 2)


UNEQUAL = {
    "spread halved": (0.05, lambda r: spread(0.5, 0.05, standard(r))),
    "spread doubled": (0.05, lambda r: spread(2, 0.05, standard(r))),
    "doubled, lasting effects": (
        0.5,
        lambda r: spread(2, 0.5, standard(r, RotatingPlan(n_replaced=2), (3, 1, 1))),
    ),
    "doubled, 60 then 15 clusters": (0.1, lambda r: spread(2, 0.1, fewer_clusters(r))),
    "doubled, 10 then 3 rows": (0.5, lambda r: spread(2, 0.5, fewer_rows(r))),
    "top stretched, 36 clusters": (0.05, partial(stretched, 36)),
    "top stretched, 200 clusters": (0.05, partial(stretched, 200)),
}


def rejections(data, q, rng, basis="normal", statistics=BESIDE, **options):
    """Return which statistics reject, and whether the model check warns of it."""
    model = dp.DensityRatioModel(data.y, data.time, data.cluster, basis=basis)
    test = dp.RotatingPermutationTest(
        model, statistics, q=q, occasions=(0, 1), **options
    )
    result = test.run(199, rng=rng, progress=False)
    found = dict(zip(statistics, result.pvalues <= 0.05, strict=True))
    found["flagged"] = result.model_check().pvalue.min() <= 0.05
    rejected = found.get("el", False) or found.get("elr", False)
    return found | {"unflagged": rejected and not found["flagged"]}


def rates(name, draw, q, n_jobs, **options):
    def once(rng):
        return rejections(draw(rng), q, rng, **options)

    return repeat(once, (name, q), REPETITIONS, n_jobs).mean()


def unequal(n_jobs):
    """Normal data and basis; the quantile is equal; 2,000 repetitions."""
    for name, (q, draw) in UNEQUAL.items():
        found = rates(name, draw, q, n_jobs)
        require(found["quantile"] <= 0.07, name)
        require(found["flagged"] <= 0.07 or "stretched" in name, f"flags, {name}")
        require(found["unflagged"] <= 0.12 or "200" not in name, "unflagged errors")
        yield (name, q), found


def power(n_jobs):
    """The paper's plan, tested for a decline; 2,000 repetitions."""
    for drop in (0, 0.8):
        population = NormalPopulation([8, 8 - drop, 8, 8, 8])
        for q in (0.05, 0.5):
            found = rates(
                ("drop", drop),
                lambda rng, p=population: RotatingPlan().sample(p, rng=rng),
                q,
                n_jobs,
                alternative="less",
            )
            require(found["quantile"] >= found["em"] - 0.03, f"power at {q}")
            require(found["flagged"] <= 0.07, f"flags after a drop of {drop}")
            yield (drop, q), found


class RealPopulation:
    """The last two occasions of a real panel, made continuous, with equal quantiles.

    Noise is added whose deviation is half the distance between the quantiles at
    q - 0.02 and q + 0.02 or, within a tie, to the nearest other value.
    """

    def __init__(self, data, q, n_clusters=200):
        times = np.unique(data.time)[-2:]
        data = data[data.time.isin(times)].assign(
            time=lambda d: 1 * (d.time == times[1])
        )
        self.n_clusters = n_clusters
        self.noise = np.empty(2)
        quantiles = np.empty(2)
        for k, y in data.groupby("time").y:
            low, high = y.quantile([q - 0.02, q + 0.02])
            sd = self.noise[k] = ((high - low) or (y - low).abs()[y != low].min()) / 2
            quantiles[k] = optimize.brentq(
                lambda x, y=y, sd=sd: stats.norm.cdf(x, y, sd).mean() - q,
                y.min() - 9 * sd,
                y.max() + 9 * sd,
            )
        self.data = data.assign(y=data.y - quantiles[data.time])
        self.rows = list(self.data.groupby("cluster").indices.values())

    def __call__(self, rng):
        rows = [
            self.rows[c] for c in rng.integers(len(self.rows), size=self.n_clusters)
        ]
        data = self.data.iloc[np.concatenate(rows)].reset_index(drop=True)
        return data.assign(
            cluster=np.arange(len(rows)).repeat(list(map(len, rows))),
            y=rng.normal(data.y, self.noise[data.time]),
        )


def real_populations():
    for name in panels.SOURCES:
        data = panels.load(name)
        if name.endswith(("wage", "price", "hhninc", "docvis")):
            data = data.assign(y=np.log(data.y + (data.y.min() == 0)))
        for q in (0.5, 0.9) if "docvis" in name else (0.1, 0.5):
            yield name, q, RealPopulation(data, q)


def require_each(found):
    for (name, q), row in found.items():
        rate = row["quantile"]
        require(rate <= 0.09, f"quantile rejects, {name}, {q}", rate)


def real(n_jobs):
    """200 clusters from real panels; the quantile is made equal; 2,000 repetitions."""
    found = {
        (name, q): rates(name, draw, q, n_jobs) for name, q, draw in real_populations()
    }
    yield from found.items()
    table = pd.DataFrame(found).T
    require(table["quantile"].mean() <= 0.065, "real populations on average")
    require_each(found)
    yield ("average", ""), table.mean()


def further(n_jobs):
    """The same on panels that played no part in setting the widths of 'quantile'."""
    found = {}
    for name in ("airfare fare", "EmplUK emp", "Guns violent", "LaborSupply lnhr"):
        data = panels.load(name)
        data = data if name.endswith("lnhr") else data.assign(y=np.log(data.y))
        for q in (0.1, 0.5):
            found[name, q] = rates(name, RealPopulation(data, q), q, n_jobs)
    yield from found.items()
    require_each(found)
    average = pd.DataFrame(found).T.mean()
    for statistic in ("quantile", "el"):
        require_headline(f"{statistic} on further panels", average[statistic])
    yield ("average", ""), average


def equalised(measure):
    """Return a lognormal law, and one of another shape with the same measure.

    Both map normal scores to responses.
    """

    def before(z):
        return np.exp(z / 2)

    def other(z, free):
        if isinstance(measure, measures.Mean | measures.Quantile | measures.ShareBelow):
            return free * np.exp(0.75 * z)
        return 2 * np.exp(free * z - 0.05 * z * np.abs(z) * free)

    z = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    mass = np.full(len(z), 1 / len(z))
    wanted = measure.value(before(z), mass)
    free = optimize.brentq(lambda x: measure.value(other(z, x), mass) - wanted, 0.1, 2)
    return before, partial(other, free=free)


def surveyed(data, rng):
    """Add weights that vary by cluster and row, and six strata that differ."""
    stratum = data.cluster % 6
    effects = stats.zscore(stats.norm.ppf((np.arange(6) + 0.5) / 6))
    lasting = rng.lognormal(0, 0.4, data.cluster.max() + 1)[data.cluster]
    return data.assign(
        y=0.3 * effects[stratum] + np.sqrt(1 - 0.3**2) * data.y,
        stratum=stratum,
        weight=lasting * rng.lognormal(0, 0.3, len(data)),
    )


def others(n_jobs):
    """Skewed data, 36 clusters of 10; that measure is equal; 1,000 repetitions."""
    plan = RotatingPlan(2, cluster_size=10)

    def once(measure, laws, rng):
        def rejects(data, laws, permute_unmatched=True):
            y = np.where(data.time == 0, laws[0](data.y), laws[1](data.y))
            design = {"strata": data.get("stratum"), "weights": data.get("weight")}
            panel = dp.Panel(y, data.time, data.cluster, **design)
            test = dp.RotatingPermutationTest(
                panel, measure, permute_unmatched=permute_unmatched
            )
            return test.run(199, rng=rng, progress=False).pvalues.iloc[0] <= 0.05

        data = standard(rng, plan)
        survey = surveyed(data, rng)
        return {
            "exchangeable": rejects(survey, laws[:1] * 2),
            "shape changed": rejects(data, laws),
            "weights, strata": rejects(survey, laws),
            "unmatched kept": rejects(data, laws, False),
            "10 then 3 rows": rejects(fewer_rows(rng, 2), laws),
        }

    for name, measure in MEASURES.items():
        found = repeat(
            partial(once, measure, equalised(measure)), name, 1000, n_jobs
        ).mean()
        require(abs(found["exchangeable"] - 0.05) <= 0.021, f"{name}, exchangeable")
        yield name, found


if __name__ == "__main__":
    run_sections(__doc__, unequal, power, real, further, others)
