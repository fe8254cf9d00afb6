import os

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


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    """Threads only slow down matrices as small as these."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def lumber():
    data = dp.datasets.load_lumber()
    return dp.DensityRatioModel.from_formula("mor ~ normal", data, "year", "mill").fit()
