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
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    """Threads only slow down matrices as small as these."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def lumber():
    data = dp.datasets.load_lumber()
    return dp.DensityRatioModel.from_formula("mor ~ normal", data, "year", "mill").fit()
