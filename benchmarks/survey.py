"""What a user waits for on a survey, and how that grows.

Run from the checkout:  python -m benchmarks.survey [section ...]

The last section needs the package svy.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from statsmodels.genmod.families import Binomial
from threadpoolctl import threadpool_limits

import drmperm as dp
from benchmarks import large, panels
from benchmarks.study import cost, peak, require, run_sections
from drmperm.measures import Coefficient, Mean, Measure, Quantile

MEDIAN = Quantile(0.5)


def once(work):
    with threadpool_limits(1):
        start = time.process_time()
        work()
        return time.process_time() - start


def waits(n_jobs):
    """In 29 strata, in percent of one clustered WLS fit; 10,001 permutations."""
    data = panels.stratified().assign(band=lambda d: d.cluster % 10)
    design = {"strata": "stratum", "weights": "w"}
    panel = dp.Panel.from_frame(data, "y", "time", "cluster", **design)
    formula = "np.log(y) ~ sex + age"
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data.cluster}}
    baseline = cost(lambda: smf.wls(formula, data, weights=data.w).fit(**clustered))
    print(f"The baseline takes {baseline:.3f} s.")

    def fit():
        given = "y ~ cr(np.log(y), df=4)", data, "time", "cluster"
        return dp.DensityRatioModel.from_formula(*given, **design).fit()

    def estimate(measure, **options):
        return lambda: dp.estimate(panel, measure, **options).change().summary()

    def test(statistic, data=panel, **options):
        return lambda: dp.RotatingPermutationTest(data, statistic, **options).run(rng=1)

    def log_mean(rows, weights):
        return np.average(np.log(rows.y), weights=weights)

    fitted, low = fit(), f"I(1 * (y < {data.y.median()})) ~ sex + age"
    works = {
        "estimate, mean": estimate("mean"),
        "estimate, median": estimate(MEDIAN),
        "estimate, median, composite": estimate(MEDIAN, composite=True),
        "estimate, median, standardised": estimate(MEDIAN, standardize="sex + age"),
        "estimate, median, 10 groups": estimate(MEDIAN, by="band"),
        "fit": fit,
        "plot_change": lambda: dp.graphics.plot_change(fitted, ax=Figure().subplots()),
        "test, Mean": test(Mean()),
        "test, quantile": test("quantile"),
        "test, median with a width": test(Quantile(0.5, width=100)),
        "test, nine deciles": test("quantile", q=np.arange(1, 10) / 10),
        "test, ks": test("ks"),
        "test, el": test("el", fitted),
        "test, Coefficient": test(Coefficient(formula, "age")),
        "test, poverty_rate": test("poverty_rate"),
        "test, gini": test("gini"),
        "test, quantile, composite": test("quantile", composite=True),
        "test, quantile, 10 groups": test("quantile", by="band"),
        "test, Mean, standardised": test(Mean(), standardize="sex + age"),
        "test, median, standardised": test(MEDIAN, standardize="sex + age"),
        "test, logistic": test(Coefficient(low, "age", family=Binomial())),
        "test, from_function": test(Measure.from_function(lambda y, m: m @ np.log(y))),
        "test, from_frame": test(Measure.from_frame(log_mean)),
        "trend, Mean": test(Mean(), occasions="trend"),
        "trend, quantile": test("quantile", occasions="trend"),
        "summary of a test, median": test(MEDIAN)().summary,
        "monitoring_study": large.study(None),
    }
    for name, work in works.items():
        seconds = once(work)
        yield (
            name,
            {"of the baseline": (cost(work) if seconds < 1 else seconds) / baseline},
        )


def simulate(rows=4, clusters=300, groups=3, occasions=3):
    """Return a stratified rotating panel, with covariates and 20 replicates."""
    rng = np.random.default_rng(0)
    when, seat, _ = np.indices((occasions, clusters, rows)).reshape(3, -1)
    cluster = seat + when * (clusters // 5)
    x, noise = rng.normal(size=(2, len(when)))
    factors = rng.choice([0.5, 1.5], (cluster.max() + 1, 20))[cluster]
    data = pd.DataFrame(100 * factors).add_prefix("rep")
    y = np.exp((rng.normal(size=cluster.max() + 1)[cluster] + x + noise) / 3)
    own = {"area": cluster % 10, "group": rng.integers(groups, size=len(y)), "w": 100.0}
    return data.assign(time=when, cluster=cluster, x=x, y=y, **own)


def _estimating(measure, replicates=None, **options):
    def work(data):
        design = {"strata": "area", "weights": "w", "replicates": replicates}
        panel = dp.Panel.from_frame(data, "y", "time", "cluster", **design)
        found = dp.estimate(panel, measure, by="group", **options)
        return found.change("consecutive").summary_frame()

    return work


def _testing(statistic, **options):
    def work(data):
        panel = dp.Panel.from_frame(data, "y", "time", "cluster", strata="area")
        return dp.RotatingPermutationTest(panel, statistic, **options).run(499, rng=1)

    return work


def growth(n_jobs):
    """Time, and memory, with ten times the rows, clusters, groups or occasions."""
    works = {
        "estimate, median": _estimating(MEDIAN),
        "estimate, replicates": _estimating(
            "mean", dp.Replicates("^rep", "fay", rho=0.5)
        ),
        "estimate, standardised": _estimating("mean", standardize="x"),
        "estimate, composite": _estimating("mean", composite=True),
        "test, strata": _testing("quantile"),
        "test, groups": _testing(Mean(), by="group"),
        "test, composite": _testing("quantile", composite=True),
        "test, coefficient": _testing(Coefficient("x", "x")),
        "test, standardised": _testing(Mean(), standardize="x"),
        "trend, quantile": _testing("quantile", occasions="trend"),
        "trend, poverty": _testing("poverty_rate", occasions="trend"),
    }
    larger = {"rows": 40, "clusters": 3000, "groups": 30, "occasions": 30}
    usual = simulate()
    panels = {name: simulate(**{name: size}) for name, size in larger.items()}
    for name, work in works.items():
        base = cost(lambda w=work: w(usual)), peak(lambda w=work: w(usual))
        row = {}
        for size, data in panels.items():
            row["time", size] = once(lambda w=work, d=data: w(d)) / base[0]
            row["memory", size] = peak(lambda w=work, d=data: w(d)) / base[1]
        yield name, dict(sorted(row.items()))


def monthly_survey(persons=100_000, months=120, states=51):
    """Return a simulated monthly survey: homes of two stay 8 months; 3% miss each."""
    rng = np.random.default_rng(0)
    homes = int(persons / 2 / 0.97)
    month, seat = np.divmod(np.flatnonzero(rng.random(months * homes) < 0.97), homes)
    month, home = month.repeat(2), (seat + month * (homes // 8)).repeat(2)
    count = home.max() + 1
    state = rng.integers(states, size=count)[home]
    age = rng.integers(16, 66, len(home))
    logs = rng.normal(size=count)[home] + rng.normal(size=len(home))
    pay = np.exp(6 + logs / 3 + age / 100 + state / 200).round(2)
    weight = rng.uniform(1000, 4000, count)[home]
    columns = {"pay": pay, "month": month, "home": home, "state": state}
    return pd.DataFrame(columns | {"weight": weight, "age": age}, copy=False)


def labour_force(n_jobs):
    """12 million rows, 51 states, 120 months: time over pandas' medians; peak of 6 GB.

    The peak is the process's so far, with the frame and the panel.
    """
    import resource

    data = monthly_survey()
    baseline = once(lambda: data.groupby(["state", "month"]).pay.median())
    print(f"The baseline takes {baseline:.2f} s.")
    effects, built = Coefficient("age + C(state)", "age"), []

    def build(rows):
        design = {"strata": "state", "weights": "weight"}
        return dp.Panel.from_frame(rows, "pay", "month", "home", **design)

    def table(measure, **options):
        found = dp.estimate(built[0], measure, **options)
        return found.summary(), found.summary_frame(), found.change().summary()

    def test(measure, **options):
        last = build(data[data.month >= data.month.max() - 1])
        return dp.RotatingPermutationTest(last, measure, **options).run(999, rng=1)

    works = {
        "Panel.from_frame": lambda: built.append(build(data)),
        "mean by state": lambda: table("mean", by="state"),
        "total by state": lambda: table("total", by="state"),
        "median by state": lambda: table(MEDIAN, by="state"),
        "coefficient, state effects": lambda: table(effects),
        "mean, standardised by state": lambda: table("mean", standardize="C(state)"),
        "test of the coefficient, 2 months": lambda: test(effects),
        "test, standardised, 2 months": lambda: test(Mean(), standardize="C(state)"),
    }
    for name, work in works.items():
        seconds = once(work)
        held = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        held *= 1 if sys.platform == "darwin" else 1024
        require(held < 6e9, f"the memory of {name}")
        print(f"{name}: {seconds:.0f} s, {held / 1e9:.1f} GB", flush=True)
        yield name, {"of the baseline": seconds / baseline, "of 6 GB": held / 6e9}


def against_svy(n_jobs):
    """A mean and a median for 20 groups on 500,000 rows: svy's time over ours."""
    import polars as pl
    import svy

    for size in (50, 5):
        data = simulate(size, 500_000 // size, 20, 1).filter(regex="^(?!rep)")
        panel = dp.Panel.from_frame(
            data, "y", "time", "cluster", strata="area", weights="w"
        )
        frame = pl.DataFrame({name: data[name].to_numpy() for name in data})
        sample = svy.Sample(frame, svy.Design(stratum="area", psu="cluster", wgt="w"))

        def theirs(own=sample.estimation):
            return own.mean("y", by="group"), own.median("y", by="group")

        def ours(panel=panel):
            return dp.estimate(panel, ["mean", MEDIAN], by="group").summary_frame()

        # They take turns, so that a busy machine slows both alike.
        least = np.min([(once(theirs), once(ours)) for _ in range(5)], axis=0)
        ratio = least[0] / least[1]
        require(ratio > 5, f"clusters of {size}")
        yield f"svy {svy.__version__}, clusters of {size}", {"ratio": ratio}


if __name__ == "__main__":
    warnings.simplefilter("ignore", dp.DrmpermWarning)
    run_sections(__doc__, waits, growth, labour_force, against_svy)
