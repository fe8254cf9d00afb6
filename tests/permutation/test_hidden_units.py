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


def test_a_measure_has_the_t_of_the_replicates():
    own = survey(HOUSE, 0.6)
    change = dp.estimate(own, Mean()).change()
    for value in (0, 0.2):
        result = run(own, Mean(), value=value)
        t = (change.params - value) / change.bse
        assert result.statistics.item() == pytest.approx(t.item())
        floor = change.summary_frame(value=value).pvalue.item()
        assert result.pvalues.item() >= floor * (1 - 1e-9)
    (lower, upper), wanted = result.conf_int().iloc[0], change.conf_int().iloc[0]
    assert (
        lower
        <= wanted[0] + 1e-6
        < wanted[1] - 1e-6
        <= upper
        < lower + 1.3 * np.ptp(wanted)
    )


def test_other_statistics_have_no_p_value_if_the_clusters_lie_within_psus():
    with pytest.warns(dp.DesignWarning, match="replicate weights show"):
        assert run(survey(HOUSE, 0.6), "wilcoxon", 19).pvalues.isna().all()


@pytest.mark.parametrize(("cluster", "shock"), [(PSU, 0.6), (HOUSE, 0)])
def test_they_have_one_if_the_clusters_are_the_sampling_units(cluster, shock):
    assert run(survey(cluster, shock), "wilcoxon", 19).pvalues.notna().all()
