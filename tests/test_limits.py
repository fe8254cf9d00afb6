"""Past the limits comes a refusal, before any large allocation."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import resource
import numpy as np, pandas as pd, drmperm as dp
from drmperm.simulation import *

n = 200_000
rng = np.random.default_rng(0)
data = pd.DataFrame({"y": rng.normal(size=n), "time": np.arange(n) % 4})
data["stamp"] = pd.date_range("2020", periods=n, freq="min")
data["day"] = np.arange(n) % 400
small = dp.Panel.from_frame(data[:400], "y", "time")
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 400_000_000,) * 2)

model = dp.DensityRatioModel.from_formula
many = np.arange(1, 100) / 100
def wide(occasions, clusters):
    time, cluster = np.divmod(np.arange(occasions * clusters), clusters)
    return np.sin(np.arange(len(time))), time, cluster
for work in (
    lambda: model("y ~ normal", data, "stamp"),
    lambda: model("y ~ bs(y, df=5000)", data, "time"),
    lambda: model("y ~ C(y)", data, "time"),
    lambda: dp.DensityRatioModel(data.y, data.time, basis=lambda y: np.vander(y, 900)),
    lambda: model("y ~ bs(y, df=10)", data, "day"),
    lambda: dp.RotatingPermutationTest(small).run(10**10),
    lambda: power_study(RotatingPlan(), NormalPopulation(0), "t", n_repetitions=10**10),
    lambda: RotatingPlan(5, 10**9),
    lambda: dp.DensityRatioModel(data.y, data.time, basis="bs(y, 20000)"),
    lambda: dp.DensityRatioModel(*wide(200, 30), basis="y").fit().cdf(np.zeros(10**6)),
    lambda: dp.RotatingPermutationTest(dp.Panel(*wide(500, 999)), occasions="all"),
    lambda: dp.RotatingPermutationTest(dp.Panel(*wide(2, 200_000)[:2]), q=many).run(),
):
    try:
        work()
    except dp.InputError as error:
        print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_refusals_under_a_memory_cap():
    env = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    lines = subprocess.check_output(
        [sys.executable, "-c", SCRIPT], text=True, env=env
    ).splitlines()
    wanted = [
        "timestamps",
        *["limit of 50"] * 3,
        "limit of 2,500",
        "Lower n_resamples",
        "Lower n_repetitions",
        "smaller",
        "limit of 50",
        "fewer points",
        "fewer pairs",
        "99 percentiles",
    ]
    for text, line in zip(wanted, lines, strict=True):
        assert text in line
