"""Declared turnover, and the estimated one of totals and of single occasions."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm._utils.arrays import CACHE_CELLS
from tests.design import sampled
from tests.panels import model, panel, run, stratified, words

pytestmark = pytest.mark.filterwarnings("ignore:The sum of the weights")
R = json.loads(sampled.ANSWERS.read_text())
DESIGN = {"strata": "area", "weights": "w"}
DATA = sampled.simulated()


@pytest.mark.peer
@pytest.mark.parametrize("name", ["simulated", "real"])
def test_declared_turnover_gives_the_errors_of_r(name):
    data = getattr(sampled, name)()
    random, planned = (panel(data, **DESIGN, turnover=x) for x in ("random", "planned"))
    for measure in ("mean", "total"):
        ours = dp.estimate(random, measure).cov_params().to_numpy().ravel()
        assert_allclose(ours, R[name][f"{measure}, random"], 1e-10)
        ours = dp.estimate(planned, measure).bse
        assert_allclose(ours, R[name][f"{measure}, planned"], 1e-10)


@pytest.mark.parametrize("turnover", ["planned", "random"])
def test_the_test_of_a_total_has_the_t_of_its_estimate(turnover):
    own = panel(DATA, **DESIGN, turnover=turnover)
    wanted = dp.estimate(own, "total").change().tvalues.item()
    assert run(own, "total", 9).statistics.item() == pytest.approx(wanted, 1e-10)


@pytest.mark.parametrize("turnover", [None, "planned", "random"])
@pytest.mark.parametrize("cluster", ["cluster", None])
def test_a_saturated_fit_has_the_errors_of_the_rows(turnover, cluster):
    data = DATA.assign(y=(DATA.y > 1.8).where(DATA.y.notna()).astype(float))
    built = model(data, "y", cluster=cluster, **DESIGN, turnover=turnover)
    wanted = dp.estimate(built, "mean").cov_params()
    assert_allclose(built.fit().estimate("mean").cov_params(), wanted, atol=1e-10)


@pytest.mark.parametrize("turnover", ["planned", "random"])
def test_the_bootstrap_follows_the_declaration(turnover):
    data = stratified(strata=3, size=60, missing=0.2)
    data["y"] += 2 * data.area  # Random turnover then more than doubles the error.
    fit = model(data, strata="area", turnover=turnover).fit()
    drawn = fit.bootstrap(lambda f: f.mean().diff().iloc[-1], 300, rng=1)
    wanted = fit.estimate("mean").change().bse.item()
    assert drawn.std_err.item() == pytest.approx(wanted, rel=0.12)  # 3 of its errors


@pytest.mark.parametrize("turnover", [None, "random"])
def test_a_large_table_of_totals_has_the_covariance_of_its_parts(turnover):
    data = stratified(occasions=3, size=100, missing=0.2)
    own = panel(data, strata="area", turnover=turnover)
    group = data.index.to_numpy() % 40
    many = dp.estimate(own, "total", by=group).cov_params()
    few = dp.estimate(own, "total", by=group.clip(max=2)).cov_params()
    assert len(many) * len(data) > CACHE_CELLS > len(few) * len(data)
    assert_allclose(many.iloc[:6, :6], few.iloc[:6, :6], atol=1e-9)


def test_a_total_allows_for_a_number_of_clusters_that_plainly_moves():
    data = stratified(strata=1, size=200).eval("y = y + 10")
    data = data[(data.time == 0) | (data.cluster >= 20)]

    def error(rows, **options):
        return dp.estimate(panel(rows, **options), "total").change().bse.item()

    assert error(data) == pytest.approx(error(data, turnover="random"), rel=0.02)
    assert error(data) > 3 * error(data, turnover="planned")
    fixed = data.assign(w=1 / data.groupby("time").y.transform("size"))
    assert error(fixed, weights="w") == error(fixed, weights="w", turnover="planned")


def test_calm_occasions_do_not_hide_one_with_non_response():
    data = stratified(occasions=12, size=40, replaced=10)
    lost = (data.time == 11) & (np.random.default_rng(0).random(len(data)) < 0.3)
    data = data[~lost]
    whole, pair = (
        dp.estimate(panel(rows, strata="area"), "mean").change().bse.item()
        for rows in (data, data[data.time >= 10])
    )
    assert whole == pytest.approx(pair, rel=0.1)


def test_the_summaries_say_which_turnover_was_used(tmp_path):
    def summaries(**options):
        built = model(DATA, **options)
        built = pickle.loads(pickle.dumps(built))
        built.fit().save(tmp_path / "fit")
        fit = dp.DensityRatioResults.load(tmp_path / "fit")
        found = fit, dp.estimate(fit, "mean"), run(built, "std", 9)
        return list(map(words, found))

    for text in summaries(**DESIGN, turnover="random"):
        assert "Turnover random" in text.replace(":", "")


def test_an_unknown_turnover_is_refused():
    with pytest.raises(dp.InputError, match="turnover.*planned"):
        dp.Panel([1, 2], [1, 1], turnover="fixed")


def test_only_a_stratum_of_one_cluster_is_lonely_under_random_turnover():
    data = pd.concat([DATA, DATA[DATA.time == 0].head(2).assign(area=7, cluster=99)])
    data = pd.concat([data, data.tail(2).assign(time=1, cluster=98)])
    with pytest.warns(dp.DesignWarning, match="only one cluster"):
        dp.estimate(panel(data, **DESIGN), "mean")
    dp.estimate(panel(data, **DESIGN, turnover="random"), "mean")
    with pytest.warns(dp.DesignWarning, match="only one cluster"):
        dp.estimate(panel(data[:-2], **DESIGN, turnover="random"), "mean")


@pytest.mark.filterwarnings("ignore::drmperm.DesignWarning")
@pytest.mark.parametrize(("turnover", "centre"), [("planned", 12), ("random", 0)])
def test_what_a_lone_cluster_is_compared_with(turnover, centre):
    y = np.array([10.0, 11, 15])
    data = pd.DataFrame({"y": y, "time": 0, "cluster": range(3), "area": range(3)})
    total = dp.estimate(panel(data, strata="area", turnover=turnover), "total")
    assert total.bse.item() == pytest.approx(np.linalg.norm(y - centre))


@pytest.mark.filterwarnings("ignore::drmperm.DesignWarning")
def test_a_heavy_lone_cluster_is_not_promised_to_be_conservative():
    # The variance is quadratic in y, so unit vectors add up to its expectation.
    w = np.array([5.0, 1, 1, 1, 1, 1])
    data = pd.DataFrame({"time": 0, "cluster": range(6), "area": w == 5, "w": w})
    means = [
        dp.estimate(panel(data.assign(y=y + 2), **DESIGN), "mean") for y in np.eye(6)
    ]
    assert sum(mean.bse.item() ** 2 for mean in means) < 0.5 * (w @ w) / w.sum() ** 2
    assert "unless it holds much of the weight" in words(means[0])


@pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")
def test_turnover_that_balances_only_overall_is_judged_by_stratum():
    # Cluster 0 leaves one stratum, and cluster 11 enters the other.
    data = pd.DataFrame({"cluster": np.r_[0:11, 1:12], "time": np.repeat([0, 1], 11)})
    data = data.assign(y=np.sin(np.arange(22)), area=data.cluster // 6)
    for strata in ("area", None):
        (outcome,) = run(panel(data, strata=strata), "total")._outcomes
        assert outcome.is_uneven == bool(strata)
