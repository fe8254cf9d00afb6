"""Past the limits comes a refusal, before any large allocation. Within them it runs."""

import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import drmperm as dp
from drmperm.estimates._intervals import MaxTAdjustment
from drmperm.measures import Coefficient, Mean

pytestmark = pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")

SCRIPT = """
import resource
import numpy as np, pandas as pd, drmperm as dp
from drmperm.measures import Coefficient, Mean
from drmperm.simulation import *

n = 200_000
rng = np.random.default_rng(0)
data = pd.DataFrame({"y": rng.normal(size=n), "time": np.arange(n) % 4})
data["stamp"] = pd.date_range("2020", periods=n, freq="min")
data["day"] = np.arange(n) % 400
data["a"], data["b"] = rng.integers(400, size=(2, n))
large = dp.Panel.from_frame(data, "y", "time")
long = dp.Panel(data.y, np.arange(n) // 500, np.arange(n) % 100_000)
small = dp.Panel.from_frame(data[:400], "y", "time")
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 400_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))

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
    lambda: dp.estimate(large, "mean", by="y"),
    lambda: dp.RotatingPermutationTest(large, Mean(), by="y"),
    lambda: dp.estimate(large, Coefficient("y ~ C(day):C(a):C(b)", "Intercept")),
    lambda: dp.estimate(large, "mean", standardize="C(day) * C(a)"),
    lambda: dp.estimate(large, Coefficient("C(day) + C(a)")),
    lambda: dp.estimate(long, "mean", composite=True),
    lambda: dp.RotatingPermutationTest(long, Mean(), occasions="trend", composite=True),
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
        *["limit of 7,000"] * 2,
        *["limit of 2,000"] * 2,
        "799 coefficients",
        *["limit of 33,000,000"] * 2,
    ]
    for text, line in zip(wanted, lines, strict=True):
        assert text in line


@pytest.fixture(scope="module")
def panel():
    """8,000 clusters on two occasions, with a size that nearly each has to itself."""
    rng = np.random.default_rng(0)
    time, cluster = np.divmod(np.arange(16_000), 8000)
    data = pd.DataFrame(rng.integers(60, size=(len(time), 3)), columns=[*"abc"])
    data = data.assign(y=rng.normal(size=len(time)), time=time, cluster=cluster)
    data = data.assign(size=cluster / 7, half=cluster // 2)
    return dp.Panel.from_frame(data, "y", "time", "cluster")


def run_test(panel, measure, **options):
    return dp.RotatingPermutationTest(panel, measure, **options).run(9, rng=1)


def assert_refused(words, work, *arguments, **options):
    tracemalloc.start()
    try:
        with pytest.raises(dp.InputError, match=words):
            work(*arguments, **options)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("work", [dp.estimate, run_test])
@pytest.mark.parametrize(
    ("measure", "options", "words"),
    [
        (Mean(), {"by": "size"}, "8,000 estimates.*pandas.cut"),
        (Mean(), {"by": "half"}, "8,000 estimates.*pandas.cut"),
        (Coefficient("size + C(a):C(b)", "size"), {}, "limit of 2,000"),
        (Coefficient("size + C(a):C(b):C(c)", "size"), {}, "limit of 2,000"),
        (Mean(), {"standardize": "C(a) * C(b)"}, "limit of 2,000"),
        (Mean(), {"standardize": "C(half)"}, "limit of 500"),
    ],
)
def test_estimate_and_the_test_refuse_alike(panel, work, measure, options, words):
    assert_refused(words, work, panel, measure, **options)


def test_a_composite_is_limited_on_the_occasions_that_it_uses():
    time, seat = np.divmod(np.arange(400 * 300), 300)
    panel = dp.Panel(np.sin(np.arange(len(time))), time, seat + 250 * time)
    words = "100,050 clusters on 400 occasions"
    assert_refused(words, dp.estimate, panel, "mean", composite=True)
    assert_refused(words, run_test, panel, Mean(), composite=True, occasions="trend")
    assert run_test(panel, Mean(), composite=True).pvalues.notna().all()
    # Each group has a table of its own.
    dp.RotatingPermutationTest(
        panel, Mean(), composite=True, occasions="trend", by=seat % 2
    )


def test_too_many_estimates_are_not_judged_together(monkeypatch):
    monkeypatch.setattr("drmperm._utils.checks.MAX_JOINT", 2000)  # It is quicker.
    time, cluster = np.divmod(np.arange(2004 * 3), 1002 * 3)
    panel = dp.Panel(np.sin(np.arange(len(time))), time, cluster)
    found = dp.estimate(panel, "mean", by=cluster // 3)
    assert_refused("limit of 2,000.*holm", MaxTAdjustment, found._covariance)
    with pytest.raises(dp.InputError, match="limit of 2,000"):
        found.summary_frame(adjust="minp")
    with pytest.raises(dp.InputError, match="limit of 2,000"):
        found.wald_test(np.eye(2004))
    assert found.summary_frame(adjust="holm")["pvalue_adj"].notna().all()


@pytest.mark.slow
def test_51_states_by_120_months_are_each_states_own_estimates():
    rng = np.random.default_rng(0)
    month, state, seat = np.indices((120, 51, 8)).reshape(3, -1)
    data = pd.DataFrame(
        {"month": month, "state": state, "y": rng.normal(size=len(seat))}
    )
    data["home"] = 1000 * state + month + seat

    def changes(rows, **options):
        design = {"strata": "state", "turnover": "planned"}
        panel = dp.Panel.from_frame(rows, "y", "month", "home", **design)
        found = dp.estimate(panel, "mean", **options).change("consecutive")
        return found.summary_frame()[["estimate", "std_err", "ci_lower", "pvalue"]]

    alone = changes(data[data.state == 50])
    np.testing.assert_allclose(changes(data, by="state")[-119:], alone, rtol=1e-9)
