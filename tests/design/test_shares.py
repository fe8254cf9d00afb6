"""Strata whose shares are fixed, and strata whose shares move by chance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm._utils.arrays import CACHE_CELLS
from tests.design import plain
from tests.panels import model, panel, stratified

pytestmark = pytest.mark.filterwarnings("ignore:Some strata")


def blocks_of_the_mean(data):
    share = data.w / data.groupby("time").w.transform("sum")
    parts = share * (data.y - (share * data.y).groupby(data.time).transform("sum"))
    columns = pd.get_dummies(data.time).mul(parts, axis=0)
    return columns.groupby([data.time, data.area, data.cluster]).sum()


def means(data):
    return dp.estimate(panel(data, strata="area", weights="w"), "mean")


@pytest.mark.parametrize("occasions", [2, 3, 7])
@pytest.mark.parametrize("size", [3, 12])
def test_the_covariance_by_its_definition(occasions, size):
    data = stratified(occasions=occasions, size=size, replaced=1, missing=0.25)
    data["w"] = 1 + data.cluster % 3 / 2
    wanted = plain.covariance(data, blocks_of_the_mean(data))
    assert_allclose(means(data).cov_params(), wanted, rtol=1e-7)

    # With two values the model is saturated, so it has the rows' own influence.
    data["y"] = 1.0 * (data.y > 0)
    fit = model(data, "y", strata="area", weights="w").fit()
    assert_allclose(
        fit.estimate("mean").cov_params(), means(data).cov_params(), atol=1e-9
    )


@pytest.mark.parametrize("missing", [0, 0.3])
def test_shares_that_a_plan_or_the_weights_fix_add_nothing(missing):
    data = stratified(replaced=4, missing=missing)
    data["w"] = 1 / data.groupby(["area", "time"]).y.transform("size")
    apart = data.assign(y=data.y + 100 * data.area)
    assert_allclose(means(apart).cov_params(), means(data).cov_params(), rtol=1e-8)


@pytest.mark.slow
def test_the_error_of_a_change_under_drop_out():
    changes = [means(stratified(seed, missing=0.2)).change() for seed in range(150)]
    found = np.array([[c.params.item(), c.bse.item()] for c in changes])
    # Fixed shares would give a third of the true error, which is known to 6% here.
    assert found[:, 1].mean() == pytest.approx(found[:, 0].std(), rel=0.15)


def test_the_bootstrap_lets_the_shares_move():
    fit = model(stratified(missing=0.2), strata="area").fit()
    drawn = fit.bootstrap(lambda f: f.mean().diff().iloc[-1], 400, rng=1)
    wanted = fit.estimate("mean").change().bse.item()
    assert drawn.std_err.item() == pytest.approx(wanted, rel=0.1)


def test_a_large_table_has_the_covariance_of_its_parts():
    data = stratified(occasions=3, size=100, missing=0.2)
    own = panel(data, strata="area")
    group = data.index.to_numpy() % 40
    many = dp.estimate(own, "mean", by=group).cov_params()
    few = dp.estimate(own, "mean", by=np.where(group < 2, group, 2)).cov_params()
    assert len(many) * len(data) > CACHE_CELLS > len(few) * len(data)
    assert_allclose(many.iloc[:6, :6], few.iloc[:6, :6], atol=1e-14)


@pytest.mark.slow
def test_planned_strata_do_not_hide_one_with_non_response():
    def change(seed):
        data = stratified(seed, strata=11, size=50, replaced=12)
        lost = (data.area == 10) & (np.random.default_rng(seed).random(len(data)) < 0.2)
        data["y"] += 8 * (data.area == 10)
        return means(data[~lost]).change().pvalues.item()

    # With one fraction for all strata, about a quarter of these reject.
    assert np.mean([change(seed) <= 0.05 for seed in range(200)]) < 0.1
