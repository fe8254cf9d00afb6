import os
from collections import Counter

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import drmperm as dp

matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile(
    "long", settings.get_profile("seeded"), derandomize=False, max_examples=4000
)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))
# Of the cases of a test that is marked mostly_slow, one in so many runs by default.
ONE_IN = 6


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = Counter()
    for item in items:
        if item.get_closest_marker("mostly_slow"):
            if seen[item.function] % ONE_IN:
                item.add_marker("slow")
            seen[item.function] += 1


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    """Threads only slow down matrices as small as these."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def lumber():
    data = dp.datasets.load_lumber()
    return dp.DensityRatioModel.from_formula("mor ~ normal", data, "year", "mill").fit()
