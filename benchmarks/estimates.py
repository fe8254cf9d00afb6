"""Coverage of the 95% intervals of Estimates.

Run from the checkout:  python -m benchmarks.estimates [section ...]
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import drmperm as dp
from benchmarks import panels
from benchmarks.equal_measure import standard, surveyed
from benchmarks.study import repeat, run_sections
from drmperm import measures
from drmperm.simulation import RotatingPlan

TIMES = np.array([0, 1, 3])
# Each maps a normal score, which rises over time and faster in group 1, to a response.
LAWS = {"normal": lambda z: 10 + 2.5 * z, "lognormal": lambda z: 10 * np.exp(z / 2)}


def measures_at(threshold):
    return {
        "Mean": measures.Mean(),
        "Std": measures.Std(),
        "Quantile(0.1)": measures.Quantile(0.1),
        "Quantile(0.5)": measures.Quantile(0.5),
        "QuantileRatio": measures.QuantileRatio(),
        "ShareBelow": measures.ShareBelow(threshold),
        "PovertyRate": measures.PovertyRate(line="group"),
        "Gini": measures.Gini(),
    }


def respond(data, law):
    rise = data.time * (0.05 + 0.05 * data.group)
    return data.assign(y=LAWS[law](data.y + rise), time=TIMES[data.time])


def quantities(data, wanted, grouped=True):
    """Return each measure, its change, its trend, and the groups' gap in changes."""
    design = {"strata": data.get("stratum"), "weights": data.get("weight")}
    panel = dp.Panel(data.y, data.time, data.get("cluster"), **design)
    levels = dp.estimate(panel, wanted)
    found = {"level": levels, "change": levels.change(), "trend": levels.trend()}
    if grouped:
        found["DiD"] = dp.estimate(panel, wanted, by=data.group).change().between(0, 1)
    return found


def coverage(draw, population, wanted, setting, count, n_jobs):
    """Yield a row for each quantity, and how often the summary has a caution."""
    grouped = "group" in population
    truth = {
        k: e.params.to_numpy()
        for k, e in quantities(population, wanted, grouped).items()
    }

    def once(rng):
        found = {}
        estimates = quantities(draw(rng), wanted, grouped)
        for kind, own in estimates.items():
            low, high = own.conf_int().to_numpy().T
            covered = ((low <= truth[kind]) & (truth[kind] <= high)).reshape(
                len(wanted), -1
            )
            found[kind] = covered.mean(axis=1)
        notes = estimates["trend"].summary().extra_txt.splitlines()
        skewed = "".join(note for note in notes if note.startswith("A few rows"))
        found["cautioned"] = [f"the {k} " in skewed.replace(",", " ") for k in wanted]
        return {
            (k, name): x
            for k in found
            for name, x in zip(wanted, found[k], strict=True)
        }

    rates = repeat(once, setting, count, n_jobs).mean()
    for kind in dict.fromkeys(kind for kind, _ in rates.index):
        yield (*setting, kind), pd.Series({name: rates[kind, name] for name in wanted})


def exact_population(law, survey):
    """Return a fine grid of the scores' distribution, for each occasion and group."""
    count = 60_000
    z = stats.norm.ppf((np.arange(count) + 0.5) / count)
    grid = pd.MultiIndex.from_product(
        [range(3), range(2), range(6 if survey else 1), z]
    )
    data = grid.to_frame(index=False, name=["time", "group", "cluster", "y"])
    if survey:
        data = surveyed(data, np.random.default_rng(0))
    return respond(data[["time", "group", "y"]], law)


def draw_simulated(law, survey, clusters, rng):
    data = standard(rng, RotatingPlan(3, clusters, round(clusters / 6), 10))
    data["group"] = rng.integers(2, size=len(data))
    return respond(surveyed(data, rng) if survey else data, law)


def simulated(clusters, designs, count, n_jobs):
    for law in LAWS:
        for survey in designs:
            draw = partial(draw_simulated, law, survey, clusters)
            setting = (clusters, law, "weights, strata" if survey else "plain")
            population = exact_population(law, survey)
            yield from coverage(
                draw, population, measures_at(8), setting, count, n_jobs
            )


def usual(n_jobs):
    """36 clusters of 10 rows, on three uneven occasions; 1,000 repetitions."""
    return simulated(36, [False, True], 1000, n_jobs)


def few(n_jobs):
    """The same with 10 clusters; 1,000 repetitions."""
    return simulated(10, [False], 1000, n_jobs)


def real(n_jobs):
    """500 clusters from the last three occasions of real panels; 500 repetitions."""
    for name in ("nlswork wage", "rwm5yr hhninc", "PSID7682 wage", "wagepan wage"):
        data = panels.last(name, 3)
        draw = panels.sampler(data, 500)
        wanted = measures_at(data.y.quantile(0.25))
        yield from coverage(draw, data, wanted, (name,), 500, n_jobs)


if __name__ == "__main__":
    run_sections(__doc__, usual, few, real)
