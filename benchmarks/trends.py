"""The tests of a trend, and those within and between groups.

Run from the checkout:  python -m benchmarks.trends [section ...]

Simulated panels have 6 occasions and clusters of 5, a sixth replaced each time.
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import ndtri

import drmperm as dp
from benchmarks.study import cost, model, repeat, require, run_sections
from drmperm.measures import Mean, Quantile

REPETITIONS = 1000
COUNTS = (36, 12)
LEVELS = [0.1, 0.5]
# Three standard errors of a rate of 5%.
CHANCE = 3 * np.sqrt(0.05 * 0.95 / REPETITIONS)
# It has a least-squares slope of 0, and is not symmetric.
HUMP = np.array([0, 2.4, 2, 1.2, 1.1, 0.94])


def simulate(rng, count, fading=1.0, size=5, occasions=6):
    """Return standard normal rows, of whose variance a third is the clusters'."""
    time, seat, _ = np.indices((occasions, count, size)).reshape(3, -1)
    cluster = seat + time * (count // 6)
    shocks = rng.normal(size=(2, occasions, cluster.max() + 1))
    for k in range(1, occasions):
        shocks[0, k] = fading * shocks[0, k - 1] + np.sqrt(1 - fading**2) * shocks[0, k]
    y = shocks.sum(axis=0)[time, cluster] + 2 * rng.normal(size=len(time))
    return pd.DataFrame({"time": time, "cluster": cluster, "y": y / np.sqrt(6)})


def panel_of(data):
    return dp.Panel.from_frame(data, "y", "time", "cluster")


def rejections(data, statistics, rng, **options):
    if isinstance(statistics, list) and "el" in statistics:
        options = {"q": LEVELS} | options
    test = dp.RotatingPermutationTest(data, statistics, **options)
    return test.run(199, rng=rng).pvalues <= 0.05


def no_change(n_jobs):
    """Type I error of a trend, with lasting and with AR(1) cluster effects."""
    statistics = [Mean(), "std", "quantile", "mean", "em", "el"]
    for count in COUNTS:
        for fading in (1.0, 0.7):

            def once(rng, count=count, fading=fading):
                fit = model(simulate(rng, count, fading), "normal")
                return rejections(fit, statistics, rng, occasions="trend")

            rates = repeat(once, ("null", count, fading), REPETITIONS, n_jobs).mean()
            require((abs(rates - 0.05) <= CHANCE).all(), f"{count} {fading}")
            yield (count, fading), rates


def _skewed(y):
    return np.exp(y / 2)


# Each gives responses whose mean, or quantile at a level, has a slope of 0.
FLAT = {
    "spread trebles": lambda d, y, centre: (y - centre) * (1 + 0.4 * d.time),
    "a hump": lambda d, y, centre: y + 0.3 * HUMP[d.time],
}


def no_slope(n_jobs):
    """Type I error of a measure whose slope is 0, while the rest changes."""
    measures = {
        "mean": (Mean(), np.exp(1 / 8)),
        "10th": (Quantile(0.1), _skewed(ndtri(0.1))),
        "median": (Quantile(0.5), 1.0),
    }
    for count in COUNTS:
        for name, change in (*FLAT.items(), ("unlike leavers", None)):

            def once(rng, count=count, change=change):
                data = simulate(rng, count) if change else _with_leavers(rng, count)
                found = {}
                for label, (measure, centre) in measures.items():
                    y = _skewed(data.y)
                    own = data.assign(y=change(data, y, centre) if change else y)
                    test = rejections(panel_of(own), measure, rng, occasions="trend")
                    found[label] = test.item()
                return found

            rates = repeat(once, (name, count), REPETITIONS, n_jobs).mean()
            require(count < 36 or rates.max() <= 0.08, name)
            yield (count, name), rates


def _with_leavers(rng, count):
    """No cluster enters, and each time the lowest leave; the rest fall to make up."""
    time, cluster, _ = np.indices((6, count, 5)).reshape(3, -1)
    uniform = rng.random(count)
    kept = uniform[cluster] >= 0.08 * time
    kept |= cluster < 2  # so that no occasion is empty
    rank = ((uniform[cluster] - 0.08 * time) / (1 - 0.08 * time)) % 1
    y = (ndtri(rank) + rng.normal(size=len(time))) / np.sqrt(2)
    return pd.DataFrame({"time": time, "cluster": cluster, "y": y})[kept]


def groups(n_jobs):
    """Type I error between two groups that change alike, and among 20 after minp."""
    for count in COUNTS:

        def between(rng, count=count):
            data = simulate(rng, count, size=10)
            found = {}
            for name, group in (
                ("across", np.arange(len(data)) % 2),
                ("of clusters", data.cluster % 2),
            ):
                # The second group is higher and more spread.
                own = panel_of(
                    data.assign(y=data.y * (1 + group) + group + data.time / 2)
                )
                for label, occasions in (("change", None), ("trend", "trend")):
                    options = {"by": group, "between": (0, 1), "occasions": occasions}
                    test = rejections(own, [Mean(), Quantile(0.5)], rng, **options)
                    found[name, label, "mean"], found[name, label, "median"] = test
            return found

        def among(rng, count=count):
            data = simulate(rng, count, size=20, occasions=2)
            by = rng.integers(20, size=len(data))
            result = dp.RotatingPermutationTest(panel_of(data), Mean(), by=by).run(
                999, rng=rng
            )
            table = result.summary_frame(adjust="minp")
            return {
                ("20 groups", name, "mean"): table[name].min() <= 0.05
                for name in ("pvalue", "pvalue_adj")
            }

        rates = repeat(between, ("between", count), REPETITIONS, n_jobs).mean()
        family = repeat(among, ("among", count), REPETITIONS, n_jobs).mean()
        require(rates.max() <= 0.07, f"between, {count}")
        require(family.iloc[1] <= 0.06, f"minp, {count}")
        for key, rate in (*rates.items(), *family.items()):
            yield (count, *key), {"rejected": rate}


def power(n_jobs):
    """Power for a linear decline."""
    measures = [Mean(), *map(Quantile, LEVELS)]
    labels = ["mean", "10th", "median", "el 10th", "el median"]
    for count, slope in zip(COUNTS, (0.07, 0.12), strict=True):

        def once(rng, count=count, slope=slope):
            data = simulate(rng, count)
            fit = model(data.assign(y=data.y - slope * data.time), "normal")
            found = {
                "estimate": dp.estimate(fit, measures).trend().pvalues <= 0.05,
                "trend": rejections(fit, [*measures, "el"], rng, occasions="trend"),
                "first and last": rejections(
                    fit, [*measures, "el"], rng, occasions=(0, 5)
                ),
            }
            return {
                (k, labels[i]): x for k, own in found.items() for i, x in enumerate(own)
            }

        rates = repeat(once, ("power", count), REPETITIONS, n_jobs).mean()
        for label in labels[:3]:
            require(rates["trend", label] >= rates["estimate", label] - 0.05, label)
        for way in ("estimate", "trend", "first and last"):
            yield (count, way), {k[1]: rate for k, rate in rates.items() if k[0] == way}


def speed(n_jobs):
    """Times over a baseline, in percent."""
    rng = np.random.default_rng(0)

    def timed(data, statistic, **options):
        test = dp.RotatingPermutationTest(data, statistic, **options)
        return cost(lambda: test.run(rng=1, progress=False))

    data = simulate(rng, 36, occasions=5)
    terms = np.column_stack([np.ones(len(data)), data.y, data.y**2])
    refit = cost(lambda: sm.MNLogit(data.time, terms).fit(disp=0))
    gain = 10001 * refit / timed(model(data, "normal"), "el", q=0.05, occasions="trend")
    require(gain >= 100, "el")
    yield "refitting over el", {"ratio": gain}
    few, many = (panel_of(simulate(rng, 36, size=size)) for size in (10, 1000))
    for name, statistic in (("mean", Mean()), ("quantile", "quantile")):
        times = [timed(own, statistic, occasions="trend") for own in (few, many)]
        yield f"{name}, 100 times the rows", {"ratio": times[1] / times[0]}
    data = simulate(rng, 6000, size=2, occasions=2)
    own = panel_of(data)
    one = timed(own, Mean())
    for name, by in (
        ("of clusters", data.cluster % 50),
        ("across clusters", rng.integers(50, size=len(data))),
    ):
        yield (
            f"50 groups {name} over one test",
            {"ratio": timed(own, Mean(), by=by) / one},
        )


if __name__ == "__main__":
    run_sections(__doc__, no_change, no_slope, groups, power, speed)
