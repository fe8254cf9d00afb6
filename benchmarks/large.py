"""Tests of large surveys: their speed against a commit, and their validity.

Run from the checkout:  python -m benchmarks.large [section ...]

`gains` and `middle` need git. They time the release 0.3.0 and this checkout in turn, on
one core. A slow test is timed on few permutations, and scaled up to 10,001.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Binomial

import drmperm as dp
from benchmarks.study import repeat, require, run_sections
from drmperm.measures import Coefficient, Gini, Mean, Measure, PovertyRate, Quantile
from drmperm.simulation import (
    EmpiricalPopulation,
    NormalPopulation,
    RotatingPlan,
    monitoring_study,
)

ROOT = Path(__file__).parents[1]
RELEASE = "823f030"
N_RESAMPLES = 10001
# A route can get a fifth of the samples, and its rate must be known to half a point.
REPETITIONS = 3000
# The clusters on an occasion, their rows, the occasions, and the strata.
SURVEYS = {
    "independent rows": (127_000, 1, 2, 1),
    "rotating": (32_000, 2, 4, 40),
    "60 schools": (60, 58, 2, 1),
    "300 PSUs": (300, 250, 2, 10),
    "8,000 households": (8000, 2, 2, 1),
}


@cache
def survey(name):
    """Return simulated wages, with weights and covariates; a quarter rotate."""
    count, size, n_occasions, n_strata = SURVEYS[name]
    rng = np.random.default_rng(0)
    when, seat, _ = np.indices((n_occasions, count, size)).reshape(3, -1)
    cluster = seat + when * (count // 4 if size > 1 else count)
    n, total = len(when), cluster.max() + 1
    data = pd.DataFrame({"time": when, "cluster": cluster, "area": cluster % n_strata})
    data["state"] = rng.choice(51, total, p=rng.dirichlet(np.full(51, 4)))[cluster]
    data["female"] = rng.integers(2, size=n)
    data["school"] = rng.integers(5, size=n)
    data["age"] = rng.uniform(16, 66, n) if size > 1 else rng.integers(16, 66, n)
    data["w"] = rng.lognormal(8, 0.5, n)
    logs = 2.4 + 0.15 * data.school - 0.2 * data.female + data.age / 100
    logs += data.area / 200 + rng.normal(0, 0.3, total)[cluster] + rng.normal(0, 0.4, n)
    unit = np.where(rng.random(n) < 0.5, 1, 0.01)  # Half are in whole dollars.
    data["y"] = np.ceil(np.exp(logs) / unit) * unit
    data["low"] = 1.0 * (data.y < 15)
    design = {"cluster": "cluster" if size > 1 else None, "weights": "w"}
    return dp.Panel.from_frame(
        data, "y", "time", strata="area" if n_strata > 1 else None, **design
    )


TERMS = "female + age + C(school)"
MEDIAN = Quantile(0.5)
# A statistic, the options of its test, and the gain that it must reach.
TESTS = {
    "Mean": (Mean(), {}, 5),
    "a median": (MEDIAN, {}, 5),
    "nine deciles": (Quantile(np.arange(1, 10) / 10), {}, 10),
    "a median in 51 groups": (MEDIAN, {"by": "state"}, 10),
    "Gini": ("gini", {}, 15),
    "poverty": ("poverty_rate", {}, 15),
    "a median's trend": (MEDIAN, {"occasions": "trend"}, 15),
    "a standardised median": (MEDIAN, {"standardize": TERMS}, 40),
    "a least-squares coefficient": (
        Coefficient(f"np.log(y) ~ {TERMS}", "female"),
        {},
        40,
    ),
    "a logistic coefficient": (
        Coefficient(f"low ~ {TERMS}", "female", family=Binomial()),
        {},
        100,
    ),
    "from_function": (Measure.from_function(lambda y, m: m @ np.log(y)), {}, 100),
    "em": ("em", {}, 1),
}


def run(name, work, count=N_RESAMPLES):
    statistic, options, _ = TESTS[work]
    return dp.RotatingPermutationTest(survey(name), statistic, **options).run(
        count, rng=1
    )


def estimate(name, work):
    statistic, options, _ = TESTS[work]
    options = {k: v for k, v in options.items() if k != "occasions"}
    levels = dp.estimate(survey(name), MEDIAN if work == "em" else statistic, **options)
    return (levels.trend() if "trend" in work else levels.change()).summary()


def limits(name, measure):
    result = run(name, measure)
    return result.conf_int


def look(name):
    times = range(SURVEYS[name][2])
    options = {"baseline": list(times)[:-1], "horizon": 12, "alternative": "less"}
    survey(name)
    return lambda: dp.monitor(survey(name), MEDIAN, rng=1, **options)


def study(_):
    strengths = dp.datasets.load_lumber().mor
    population = EmpiricalPopulation(strengths, [1] * 15, correlations=(0.18, 0.1))
    plan = RotatingPlan(15, 72, 12, 10)
    options = {"baseline": [0, 1, 2], "alternative": "less", "n_repetitions": 40}
    return partial(monitoring_study, plan, population, Quantile(0.05), rng=1, **options)


def bootstrap(_):
    """Incomes with zeros and a top code, which some occasions lack."""
    data = RotatingPlan(6, 300, 50, 5).sample(NormalPopulation(8), rng=0)
    y = np.exp(data.y / 4).clip(upper=np.where(data.time < 3, 16, 20))
    y = y.mask(y < 3.5, 0)
    fit = dp.DensityRatioModel(y, data.time, data.cluster, basis="auto").fit()
    return partial(fit.bootstrap, lambda own: own.quantile(0.5), 19, rng=1)


def median(_):
    """The estimate of a median of 500,000 wages in whole dollars, with its width."""
    y = np.random.default_rng(0).lognormal(3, 0.6, 500_000).round()
    panel = dp.Panel(y, np.arange(len(y)) % 2)
    return lambda: dp.estimate(panel, MEDIAN).change().summary()


# What prepares each other call, and the gain that it must reach.
OTHERS = {
    "conf_int of Mean": (partial(limits, measure="Mean"), 10),
    "conf_int of a median": (partial(limits, measure="a median"), 10),
    "a look of monitor": (look, 10),
    "monitoring_study": (study, 2),
    "bootstrap": (bootstrap, 3),
    "estimate of a rounded median": (median, 1 / 1.5),
}


def seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def child(name, work, patience):
    """Print the seconds of one work, those of its estimate, and its peak memory."""
    warnings.simplefilter("ignore")
    if work in OTHERS:
        taken = seconds(call := OTHERS[work][0](name))
        if taken < 1:
            taken = min(taken, seconds(call), seconds(call))
        print(json.dumps([taken, np.nan, np.nan]))
        return
    survey(name)
    least = min(seconds(partial(run, name, work, 1)) for _ in range(2))
    count, taken = 1, least
    while count < N_RESAMPLES and taken - least < patience:
        count = min(count * (3 if taken > 1.3 * least else 10), N_RESAMPLES)
        taken = seconds(partial(run, name, work, count))
    if taken < 1:  # A short time is noisy.
        taken = min(seconds(partial(run, name, work, count)) for _ in range(3))
    taken = least + (taken - least) * (N_RESAMPLES - 1) / (count - 1)
    of_estimate = seconds(partial(estimate, name, work))
    tracemalloc.start()
    run(name, work, count if patience > 10 else min(count, 100))
    print(json.dumps([taken, of_estimate, tracemalloc.get_traced_memory()[1]]))


def timed(folder, name, work, patience):
    script = f"import sys; sys.path[:0] = {[str(folder), str(ROOT)]!r}; "
    script += f"from benchmarks.large import child; child{name, work, patience!r}"
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    command = [sys.executable, "-c", script]
    return json.loads(subprocess.check_output(command, env=os.environ | threads))


def compared(cases, has_targets):
    with tempfile.TemporaryDirectory() as old:
        command = ["git", "archive", RELEASE, "drmperm"]
        archive = subprocess.check_output(command, cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for name, work in cases:
            theirs, ours = timed(old, name, work, 1.5), timed(ROOT, name, work, 1.5)
            gain, memory = theirs[0] / ours[0], ours[2] / theirs[2]
            least = (TESTS | OTHERS)[work][-1] if has_targets else 1
            require(
                gain >= 0.8 * least if least == 1 else gain >= least,
                f"gain, {name}, {work}",
                gain,
            )
            require(not memory > 1, f"memory, {name}, {work}", memory)
            row = {"release, s": theirs[0], "now, s": ours[0], "gain": gain}
            row |= {"estimate, s": ours[1], "memory": memory}
            print(name, work, row, file=sys.stderr, flush=True)
            yield (name, work), pd.Series(row) / 100


def gains(n_jobs):
    """254,000 rows: seconds, the gain, and the peak memory over the release's."""
    works = [*TESTS, *list(OTHERS)[:3]]
    cases = [(name, work) for name in list(SURVEYS)[:2] for work in works]
    yield from compared([*cases, *(("", work) for work in list(OTHERS)[3:])], True)


def middle(n_jobs):
    """The same for middle sizes."""
    works = [work for work in TESTS if "groups" not in work and "trend" not in work]
    yield from compared([(n, w) for n in list(SURVEYS)[2:] for w in works], False)


# The clusters on an occasion, their rows, the SDs of log wages and log weights, and the
# change for the power. In each, some measures have about as many effective clusters as
# the sign flips need.
BORDERS = {
    "heavy tails": (3000, 1, 0.9, 0.0, 2.5),
    "unequal weights": (1000, 3, 0.3, 0.7, 2),
    "small groups": (3000, 1, 0.3, 0.3, 8),
    "many rows": (50_500, 1, 0.6, 0.3, 8),
    "large PSUs": (160, 320, 0.4, 0.3, 0.3),
}
WATCHED = {
    "Mean": Mean(),
    "5th": Quantile(0.05),
    "Gini": Gini(),
    "poverty": PovertyRate(0.8),
}


def border(name, rng, rise=0.0):
    """Return a test. With a ``rise``, the later wages are lower and more unequal."""
    count, size, sigma, spread, _ = BORDERS[name]
    when, seat, _ = np.indices((2, count, size)).reshape(3, -1)
    cluster = seat + when * (count // 4)
    z = 0.5 * rng.normal(size=cluster.max() + 1)[cluster] + 0.85 * rng.normal(
        size=len(when)
    )
    step = rise * when / np.sqrt(count)
    y, weights = (
        np.exp(sigma * (z * (1 + step) - step)),
        rng.lognormal(0, spread, len(z)),
    )
    by = np.where(cluster % 10 == 0, "small", None) if "groups" in name else None
    measures = WATCHED
    if "PSUs" in name:  # The others are quick there, and so stay exact.
        measures = {k: WATCHED[k] for k in ("Gini", "poverty")}
    if (
        "rows" in name
    ):  # It is the smallest in which a poverty rate's signs are flipped.
        measures = {"poverty": WATCHED["poverty"]}
    return dp.RotatingPermutationTest(
        dp.Panel(y, when, cluster, weights=weights), measures, by=by
    )


def routes_once(name, rise, rng):
    outcomes = border(name, rng, rise).run(199, rng=rng)._outcomes
    return {
        (outcome.label, "flipped" if outcome.is_flipped else "permuted"): 1.0
        * (outcome.pvalue("two-sided") <= 0.05)
        for outcome in outcomes
    }


def size(n_jobs):
    """Type I error by the route that each sample took, of 3,000; power, of 200."""
    for name in BORDERS:
        found = repeat(partial(routes_once, name, 0), name, REPETITIONS, n_jobs)
        rise = BORDERS[name][-1]
        power = repeat(
            partial(routes_once, name, rise), (name, rise), REPETITIONS // 15, n_jobs
        )
        for route in "permuted", "flipped":
            own = [key for key in found if key[1] == route]
            rate = found[own].stack().mean()
            if not own:
                continue
            require(0.035 <= rate <= 0.065, f"type I error, {name}, {route}", rate)
            yield (
                (name, route),
                {
                    "tests": found[own].count().sum() / 100,
                    "type I error": rate,
                    "power": power[[key for key in power if key[1] == route]]
                    .stack()
                    .mean(),
                },
            )
        for label in WATCHED:
            if own := [key for key in found if key[0] == label]:
                rate = found[own].stack().mean()
                require(0.035 <= rate <= 0.065, f"type I error, {name}, {label}", rate)
                yield (name, label), {"type I error": rate}


def as_in_a_small_sample():
    """Switch off the sign flips and the bundles."""
    stack = ExitStack()
    stack.enter_context(
        patch("drmperm.statistics._studentised._EFFECTIVE_CLUSTERS", {})
    )
    stack.enter_context(patch("drmperm.design._scheme._LEAST_SIZE", np.inf))
    return stack


def gaps_once(name, rng):
    """Give both routes the observed value at which the quick one has p = 0.05."""
    build = partial(border, name, np.random.default_rng(seed := rng.integers(2**32)))
    if name == "bundles":
        y, when = rng.lognormal(0, 0.6, 20_000), np.arange(20_000) % 2
        build = partial(
            dp.RotatingPermutationTest, dp.Panel(y, when), ["t", "wilcoxon"]
        )
    quick = build().run(rng=rng)._outcomes
    if name != "bundles":
        build = partial(border, name, np.random.default_rng(seed))
    with as_in_a_small_sample():
        exact = build().run(rng=rng)._outcomes
    found = {}
    for ours, theirs in zip(quick, exact, strict=True):
        if ours.is_flipped or ours.n_bundles:
            value = np.quantile(ours.null, rng.choice([0.025, 0.975]))
            pvalues = [
                replace(own, value=value).with_floors().pvalue("two-sided")
                for own in (ours, theirs)
            ]
            found[ours.label] = pvalues[0] - pvalues[1]
    return found


def agreement(n_jobs):
    """A p-value of 0.05 less the exact route's, each from 10,001 permutations."""
    every = []
    for name in [*BORDERS, "bundles"]:
        count = 12 if "PSUs" in name else 25
        gaps = repeat(partial(gaps_once, name), name, count, n_jobs).stack().dropna()
        every += gaps.tolist()
        yield (
            name,
            {
                "tests": len(gaps) / 100,
                "within 0.01": (gaps.abs() <= 0.01).mean(),
                "mean": gaps.mean(),
                "SD": gaps.std(),
            },
        )
    within = np.mean(np.abs(every) <= 0.01)
    require(within >= 0.9, "agreement with the exact route", within)
    yield "all", {"tests": len(every) / 100, "within 0.01": within}


if __name__ == "__main__":
    run_sections(__doc__, gains, middle, size, agreement)
