"""Speed and memory, as ratios to one MNLogit fit of the same data on one core.

Run from the checkout:  python -m benchmarks.speed [section ...]
"""

import argparse
import os
import platform
import resource
import subprocess
import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import patsy
import scipy.stats
from statsmodels.discrete.discrete_model import MNLogit
from threadpoolctl import threadpool_limits

import drmperm as dp
from benchmarks import panels
from benchmarks.study import exit_if_missed, require_headline
from drmperm.simulation import NormalPopulation, RotatingPlan, power_study

BY_LEVEL = ("quantile", "em", "el", "elr")
PERMUTATIONS = 10001
SAME_FIT = 1e-5  # L-BFGS stops about 2e-6 short of the likelihood ratio.
COLUMNS = {
    "normal": lambda y: [y, y**2],
    "gamma": lambda y: [np.log(y), y],
    "lognormal": lambda y: [np.log(y), np.log(y) ** 2],
    "cr(y, df=4)": lambda y: patsy.cr(y, df=4).T[1:],
    "cr(y, df=7)": lambda y: patsy.cr(y, df=7).T[1:],
}
PLAIN = ["t", "wilcoxon", "mean", "em", "quantile"]


def seconds(work, budget=1.5):
    """Return the median CPU time of at least three calls."""
    times = []
    while len(times) < 3 or sum(times) < budget:
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return float(np.median(times))


def simulate(occasions=5, clusters=36, size=5):
    plan = RotatingPlan(occasions, clusters, clusters // 6, size)
    return plan.sample(NormalPopulation(8), rng=0)


def baseline(data, basis="normal"):
    """Time MNLogit on arrays that are ready, so that no formula slows it down.

    Its Newton method can diverge and still report convergence, so the fit must reach
    our likelihood ratio. Where it does not, L-BFGS on orthonormal columns is timed.
    """
    y, codes = data.y.to_numpy(), pd.factorize(data.time, sort=True)[0]
    exog = np.column_stack([np.ones(len(y)), *COLUMNS[basis](y)])
    orthonormal = np.linalg.qr(exog)[0] * np.sqrt(len(y))
    ways = [
        lambda: MNLogit(codes, exog).fit(disp=0),
        lambda: MNLogit(codes, orthonormal).fit(disp=0, method="lbfgs", maxiter=1000),
    ]
    sizes, llr = np.bincount(codes), fitted(data, basis).llr
    all_alike = sizes @ np.log(sizes / len(y))
    for way in ways:
        with np.errstate(all="ignore"):
            reached = 2 * (way().llf - all_alike)
        if np.isclose(reached, llr, rtol=SAME_FIT):
            return seconds(way)
    raise RuntimeError("The baseline did not converge, so its time means nothing.")


def fitted(data, basis="normal"):
    return dp.DensityRatioModel.from_formula(
        f"y ~ {basis}", data, "time", "cluster"
    ).fit()


def time_of(data, statistic, basis="normal", n=PERMUTATIONS, q=0.05, n_jobs=1):
    """Time building and running a test, each time on a fit with nothing cached."""
    times = []
    has_level = isinstance(statistic, list) or statistic in BY_LEVEL
    level = {"q": q} if has_level else {}
    while len(times) < 3 or sum(times) < 1.0:
        clock = time.process_time if n_jobs == 1 else time.perf_counter
        fit, start = fitted(data, basis), clock()
        test = dp.RotatingPermutationTest(fit, statistic, **level)
        result = test.run(n, rng=1, n_jobs=n_jobs, progress=False)
        times.append(clock() - start)
    if result.summary_frame().n_failed.any():
        raise RuntimeError("A permutation failed, so the time means nothing.")
    return float(np.median(times))


def refits(args):
    """Times faster than a baseline fit for each permutation, or time over el's."""
    cases = [
        ("900 rows", simulate(), "normal"),
        ("900 rows", simulate(), "cr(y, df=4)"),
        ("900 rows", simulate(), "cr(y, df=7)"),
        ("100,000 rows", simulate(5, 2000, 10), "normal"),
        ("wagepan", panels.load("wagepan wage"), "lognormal"),
        ("nlswork", panels.load("nlswork wage"), "cr(y, df=4)"),
        ("nlswork", panels.load("nlswork wage"), "cr(y, df=7)"),
    ]
    for name, data, basis in cases:
        base, el = baseline(data, basis), time_of(data, "el", basis)
        gain = PERMUTATIONS * base / el
        if basis == "normal":
            require_headline(f"el against refits, {name}", gain)
        yield {
            "data": name,
            "basis": basis,
            "baseline ms": 1e3 * base,
            "el, times faster": gain,
            "elr, times faster": PERMUTATIONS * base / time_of(data, "elr", basis),
            **{f"{s} / el": time_of(data, s, basis) / el for s in PLAIN},
            "quantile / em": time_of(data, "quantile") / time_of(data, "em"),
        }


def whole_job():
    dp.RotatingPermutationTest(fitted(simulate(5, 20000, 10)), q=0.05).run(rng=1)
    print_peak()


def print_peak():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024))


def million(args):
    """From the frame to the p-value on 1,000,000 rows."""
    # First, because a child starts with the peak of its parent.
    script = "from benchmarks.speed import whole_job; whole_job()"
    peak = float(subprocess.check_output([sys.executable, "-c", script]))
    data = simulate(5, 20000, 10)
    whole = seconds(
        lambda: dp.RotatingPermutationTest(fitted(data), q=0.05).run(
            rng=1, progress=False
        )
    )
    base, el = baseline(data), time_of(data, "el")
    yield {
        "baseline s": base,
        "whole job / baseline": whole / base,
        "peak GB": peak,
        **{f"{s} / el": time_of(data, s) / el for s in PLAIN},
    }


def grouped_data():
    data = simulate(20, 5000, 10)
    return data.assign(group=np.random.default_rng(0).integers(50, size=len(data)))


def grouped_job(data):
    panel = dp.Panel.from_frame(data, "y", "time", "cluster")
    dp.estimate(panel, ["mean", "gini"], by="group").change().between(0, 1).summary()


def grouped(args):
    """Means and Ginis of 1,000,000 rows, 50 groups and 20 occasions, beside pandas."""
    script = "from benchmarks.speed import *; grouped_job(grouped_data()); print_peak()"
    peak = float(subprocess.check_output([sys.executable, "-c", script]))
    data = grouped_data()
    base = seconds(lambda: data.groupby(["group", "time", "cluster"]).y.sum())
    ours = seconds(lambda: grouped_job(data))
    yield {"seconds": ours, "ours / sums by groupby": ours / base, "peak GB": peak}


def paired(args):
    """The statistic mean beside SciPy's vectorised test, on one row a cluster."""
    for pairs in (36, 2000):
        data = RotatingPlan(2, pairs, 0, 1).sample(NormalPopulation(8), rng=0)
        samples = data.y.to_numpy().reshape(2, pairs)
        theirs = seconds(
            lambda samples=samples: scipy.stats.permutation_test(
                samples,
                lambda a, b, axis: b.mean(axis) - a.mean(axis),
                permutation_type="samples",
                n_resamples=PERMUTATIONS,
                batch=1000,
            )
        )
        yield {"pairs": pairs, "SciPy / ours": theirs / time_of(data, "mean")}


def shared(args):
    """Several statistics and levels in one run, against separate runs."""
    data, names, levels = simulate(), ["em", "el", "elr"], [0.05, 0.5]
    apart = sum(time_of(data, name, q=q) for name in names for q in levels)
    yield {"together / apart": time_of(data, names, q=levels) / apart}


def peak_megabytes(data, basis, n):
    test = dp.RotatingPermutationTest(fitted(data, basis), q=0.05)
    tracemalloc.start()
    test.run(n, rng=1, progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def growth(args):
    """The cost of el when one thing is ten times as large as in the paper's design."""
    cases = {
        "as in the paper": (simulate(), "normal", PERMUTATIONS),
        "rows in a cluster": (simulate(size=50), "normal", PERMUTATIONS),
        "clusters": (simulate(clusters=360), "normal", PERMUTATIONS),
        "occasions": (simulate(occasions=50), "normal", PERMUTATIONS),
        "basis terms (a spline)": (simulate(), "cr(y, df=21)", PERMUTATIONS),
        "permutations": (simulate(), "normal", 10 * PERMUTATIONS),
    }
    usual = None
    for name, (data, basis, n) in cases.items():
        cost = np.array([time_of(data, "el", basis, n), peak_megabytes(data, basis, n)])
        usual = cost if usual is None else usual
        yield {
            "ten times the": name,
            "time": cost[0] / usual[0],
            "memory": cost[1] / usual[1],
        }


def custom(args):
    """A user's function of the results, as times faster than a baseline fit."""
    functions = {
        "params": lambda fit, before, after: fit.params.iloc[-1],
        "quantile": lambda fit, before, after: fit.quantile(0.05)[after],
    }
    for name, data in (
        ("900 rows", simulate()),
        ("100,000 rows", simulate(5, 2000, 10)),
    ):
        base = 200 * baseline(data)
        yield {
            "data": name,
            **{k: base / time_of(data, f, n=200) for k, f in functions.items()},
        }


def power(args):
    """One of the paper's settings, in baseline fits."""
    cost = seconds(
        lambda: power_study(
            RotatingPlan(),
            lambda rng: NormalPopulation([8, 7.6, *rng.normal(8, 0.5, 3)]),
            ["t", "wilcoxon", "em", "el", "elr"],
            q=[0.05, 0.5],
            rng=1,
            progress=False,
        )
    )
    yield {"1,000 repetitions / baseline": cost / baseline(simulate())}


def workers(args):
    """Two workers against one, for elr with 200,000 permutations."""
    one, two = (time_of(simulate(), "elr", n=200_000, n_jobs=n) for n in (1, 2))
    yield {"times faster": one / two}


SECTIONS = {
    f.__name__: f
    for f in (grouped, million, refits, paired, shared, growth, custom, power, workers)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    args = parser.parse_args()
    warnings.simplefilter("ignore", dp.TiesWarning)
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, NumPy {np.__version__}"
    )
    with threadpool_limits(1):
        for name in args.sections or SECTIONS:
            table = pd.DataFrame(SECTIONS[name](args))
            print(f"\n{name}: {SECTIONS[name].__doc__}")
            print(
                table.to_string(index=False, float_format="{:,.2f}".format), flush=True
            )
    exit_if_missed()


if __name__ == "__main__":
    main()
