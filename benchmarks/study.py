"""What the simulation studies share."""

import argparse
import time
import tracemalloc
import warnings
import zlib

import joblib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import drmperm as dp
from benchmarks.accepted import ACCEPTED, HEADLINES


def seed_of(*setting):
    """Derive a seed from a setting's description, so that nobody picks it."""
    return zlib.crc32(repr(setting).encode())


def repeat(function, setting, count, n_jobs):
    """Return a row for each call of ``function(rng)``."""

    def one(number):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dp.DrmpermWarning)
            return function(np.random.default_rng([seed_of(setting), number]))

    def some(numbers):
        with threadpool_limits(1):
            return list(map(one, numbers))

    runs = np.array_split(np.arange(count), 20)
    parts = joblib.Parallel(n_jobs)(map(joblib.delayed(some), runs))
    return pd.DataFrame([row for part in parts for row in part])


def cost(work):
    """Return the least CPU time of three calls, on one thread."""
    times = []
    with threadpool_limits(1):
        for _ in range(3):
            start = time.process_time()
            work()
            times.append(time.process_time() - start)
    return min(times)


def peak(work):
    """Return the most gigabytes that a call holds, with its data."""
    tracemalloc.start()
    work()
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size / 1e9


MISSED = []


def require(holds, what, figure=None):
    """Note a missed target, unless its ``figure`` is within an accepted miss's bound.

    The tables are still printed, then the run fails.
    """
    if holds:
        return
    if figure is None:
        MISSED.append(what)
    elif (miss := ACCEPTED.get(what)) and miss.allows(figure):
        print(f"Accepted: {what}: {figure:.4g}, bound {miss.bound:.4g}. {miss.reason}")
    else:
        MISSED.append(f"{what}: {figure:.4g}")


def require_headline(what, figure):
    """Note a figure that no longer bears out the README."""
    prints, low, high = HEADLINES[what]
    require(low <= figure <= high, f"the README's {prints} ({what})", figure)


def exit_if_missed():
    if MISSED:
        raise SystemExit(f"Targets missed: {'; '.join(MISSED)}")


def model(data, basis):
    return dp.DensityRatioModel.from_formula(f"y ~ {basis}", data, "time", "cluster")


def run_sections(description, *functions):
    """Print, in percent, the table of each section named on the command line."""
    sections = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    for name in args.sections or sections:
        table = 100 * pd.DataFrame(dict(sections[name](args.jobs))).T
        print(f"\n{name}: {sections[name].__doc__}")
        print(table.to_string(float_format="{:.1f}".format, na_rep=""), flush=True)
    exit_if_missed()
