"""Replicates that show larger sampling units than the given clusters."""

import numpy as np
import pytest
from scipy.linalg import hadamard

import drmperm as dp
from drmperm.measures import Mean
from tests.panels import run

TIME, HOUSE = np.divmod(np.arange(1200), 600)
PSU = HOUSE // 10
FACTORS = 1 + 0.5 * hadamard(32)[1:][PSU // 2] * (2 * (PSU % 2) - 1)[:, None]


def survey(cluster, shock):
    rng = np.random.default_rng(0)
    y = rng.normal(size=600)[HOUSE] + 0.7 * rng.normal(size=1200)
    y += shock * rng.normal(size=(60, 2))[PSU, TIME]
    fay = dp.Replicates(FACTORS, "fay", rho=0.5)
    return dp.Panel(y, TIME, cluster, weights=np.ones(1200), replicates=fay)


def test_households_within_psus_draw_a_warning():
    with pytest.warns(dp.DesignWarning, match="not the sampling units"):
        run(survey(HOUSE, 0.6), Mean(), 19)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("cluster", "shock"), [(PSU, 0.6), (HOUSE, 0)])
def test_the_sampling_units_draw_none(cluster, shock):
    assert "sampling units" not in str(
        run(survey(cluster, shock), Mean(), 19).summary()
    )
