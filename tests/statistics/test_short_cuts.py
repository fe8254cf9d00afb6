"""Each short cut of the measures' tests, against the plain computation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from drmperm.measures import Mean, PovertyRate, QuantileRatio
from drmperm.permutation import _inversion
from drmperm.statistics import _sides
from tests.panels import panel, rotating, run, tiny

pytestmark = pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")


def untidy(data, decimals, weighted):
    weights = np.random.default_rng(0).lognormal(size=len(data)) if weighted else 1.0
    return panel(data.assign(y=data.y.round(decimals), w=weights), weights="w")


@pytest.mark.parametrize("occasions", [None, "trend"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("decimals", [0, 9])
@pytest.mark.parametrize("data", [tiny(), rotating(size=2)], ids=["tiny", "usual"])
def test_bins_and_picked_rows_give_what_all_rows_give(
    data, decimals, weighted, occasions, monkeypatch
):
    measures = [PovertyRate(0.9), PovertyRate(0.7), QuantileRatio(0.9, 0.25), "gini"]
    own = untidy(data, decimals, weighted)

    def null():
        return run(own, measures, 49, occasions=occasions).null_distribution

    quick = null()
    monkeypatch.setattr(_sides, "StepMeasure", type(None))
    assert_allclose(quick, null(), rtol=1e-9, atol=1e-12)
    monkeypatch.setattr(_sides, "_MANY_OTHERS", 0)
    assert_allclose(quick, null(), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("effect", ["shift", "ratio"])
@pytest.mark.parametrize(("clusters", "decimals"), [(12, 9), (60, 1), (60, 9)])
def test_borrowed_permutations_give_the_limits_of_the_whole_test(
    clusters, decimals, effect, monkeypatch
):
    own = untidy(rotating(clusters=clusters), decimals, weighted=True)
    result = run(own, [Mean(), "quantile"], 1999)
    quick = result.conf_int(effect=effect).to_numpy()
    monkeypatch.setattr(_inversion, "_MOST_PASSES", 0)
    plain = result.conf_int(effect=effect).to_numpy()
    assert (np.abs(quick - plain) <= 0.01 * np.diff(plain)).all()
