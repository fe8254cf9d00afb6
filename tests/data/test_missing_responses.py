"""A row that lacks only its response stays in the design."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import drmperm as dp
from drmperm.measures import Coefficient, Mean, Ratio, Total
from drmperm.measures._base import definition_of
from tests.design.sampled import simulated
from tests.panels import model, panel, run, words

pytestmark = pytest.mark.filterwarnings(
    "ignore:The sum of the weights", "ignore:The number of rows"
)
DATA = simulated()
WORKERS = DATA.dropna()
DESIGN = {"strata": "area", "weights": "w"}


class Rate(Ratio):
    """The ratio of another column, whatever the panel's response."""

    def _define(self):
        definition = super()._define()
        definition.response = "jobless"
        return definition


def with_replicates(data):
    factors = np.random.default_rng(0).choice([0.5, 1.5], (60, 16))[data.cluster]
    return dp.Replicates(factors * data[["w"]].to_numpy(), "fay", rho=0.5)


def same(ours, theirs):
    assert_allclose(ours.params, theirs.params, 1e-9)
    assert_allclose(ours.cov_params(), theirs.cov_params(), 1e-8)


def test_the_panel_shows_the_rows_with_a_response():
    ours, theirs = panel(DATA, **DESIGN), panel(WORKERS, **DESIGN)
    assert (ours.nobs, ours.n_clusters) == (theirs.nobs, theirs.n_clusters)
    assert ours.n_dropped == len(DATA) - len(WORKERS)
    assert_frame_equal(ours.to_frame(), theirs.to_frame())
    found, wanted = dp.estimate(ours, "mean"), dp.estimate(theirs, "mean")
    assert (found.nobs, found.df_resid) == (wanted.nobs, wanted.df_resid)
    assert f"Rows with y {len(WORKERS)}" in words(found).replace(":", "")
    assert_array_equal(model(DATA).fit().params, model(WORKERS).fit().params)


@pytest.mark.parametrize("cluster", ["cluster", None])
def test_a_total_is_that_of_zeros_in_place_of_the_gaps(cluster):
    ours, theirs = (panel(d, cluster=cluster, **DESIGN) for d in (DATA, DATA.fillna(0)))
    same(dp.estimate(ours, "total", by="sex"), dp.estimate(theirs, "total", by="sex"))
    if cluster:
        found, wanted = (run(own, "total", by="sex") for own in (ours, theirs))
        assert_allclose(found.statistics, wanted.statistics, 1e-10)
        assert_array_equal(found.pvalues, wanted.pvalues)


def test_each_statistic_has_the_p_value_that_it_has_alone():
    own = panel(DATA, **DESIGN)
    options = {"occasions": "consecutive", "q": [0.3, 0.5]}
    together = run(own, ["em", Total(), Mean()], **options)
    table = together.summary_frame(adjust="minp")
    alone = pd.concat(
        run(data, statistic, **options | q).summary_frame()
        for data, statistic, q in [
            (panel(WORKERS, **DESIGN), ["em", Mean()], {}),
            (own, "total", {"q": 0.5}),
        ]
    )
    keys = ["after", "statistic", "q"]
    assert table.statistic.tolist() == ["em", "em", "total", "studentised_mean"] * 2
    assert_array_equal(table.sort_values(keys).pvalue, alone.sort_values(keys).pvalue)
    assert table.pvalue_adj.min() >= min(4 * table.pvalue.min(), 1)


@pytest.mark.parametrize("replicated", [False, True])
@pytest.mark.parametrize("options", [{}, {"by": "sex"}, {"standardize": "age"}])
def test_another_column_is_measured_on_all_rows(replicated, options):
    design = DESIGN | {"replicates": with_replicates(DATA) if replicated else None}
    wages = pickle.loads(pickle.dumps(panel(DATA, **design)))
    jobless = dp.Panel.from_frame(DATA, "jobless", "time", "cluster", **design)
    assert definition_of(Rate("active")).response == "jobless"
    found = dp.estimate(wages, Rate("active"), **options)
    same(found, dp.estimate(jobless, Ratio("active"), **options))
    assert found.nobs == len(DATA)
    ours = run(wages, {"rate": Rate("active"), "pay": Mean()}, 19, **options)
    theirs = run(jobless, Ratio("active"), 19, **options)
    assert_allclose(ours.statistics[: len(theirs.statistics)], theirs.statistics, 1e-8)


def test_groups_without_a_response_count_only_for_another_column():
    data = DATA.assign(kind=np.where(DATA.y.isna() & (DATA.age > 40), "idle", "other"))
    own = panel(data, **DESIGN)
    assert len(dp.estimate(own, "mean", by="kind").params) == 3
    assert dp.estimate(own, Rate("age"), by="kind").params.notna().sum() == 6
    same(dp.estimate(own, "total", by=WORKERS.sex), dp.estimate(own, "total", by="sex"))


def test_saved_results_keep_the_design(tmp_path):
    fit = model(DATA, **DESIGN).fit()
    fit.save(tmp_path / "fit")
    loaded = dp.DensityRatioResults.load(tmp_path / "fit")
    assert_array_equal(loaded.bse, fit.bse)
    same(dp.estimate(loaded, "total"), dp.estimate(fit, "total"))
    for statistics in ("total", ["el", "total"]):
        result = run(fit, statistics, 19)
        result.save(tmp_path / "test")
        assert words(dp.PermutationResults.load(tmp_path / "test")) == words(result)


@pytest.mark.parametrize(
    "flaw",
    [
        {"w": np.nan},
        {"w": -1},
        {"w": 0},
        {"w": "n/a"},
        {"cluster": np.nan},
    ],
)
def test_a_row_that_lacks_more_is_left_out(flaw):
    extra = DATA[DATA.y.isna()].head(3).assign(cluster=99, area=0).assign(**flaw)
    data = pd.concat([DATA, extra], ignore_index=True)
    found = dp.estimate(panel(data, **DESIGN), "total")
    same(found, dp.estimate(panel(DATA, **DESIGN), "total"))
    assert "Rows dropped: 3" in words(found)


def test_a_row_without_a_response_takes_the_stratum_of_its_cluster():
    has_wages = DATA.cluster.isin(WORKERS.cluster)
    moved = DATA.assign(area=DATA.area.mask(DATA.y.isna() & has_wages, 7))
    same(*(dp.estimate(panel(d, **DESIGN), "total") for d in (moved, DATA)))


def test_rows_without_a_response_need_no_replicates_and_no_denominator():
    table = with_replicates(DATA).columns.copy()
    table[DATA.y.isna()] = np.nan
    ours = panel(DATA, weights="w", replicates=dp.Replicates(table, "fay", rho=0.5))
    theirs = panel(WORKERS, weights="w", replicates=with_replicates(WORKERS))
    same(dp.estimate(ours, "total"), dp.estimate(theirs, "total"))
    data = DATA.assign(hours=DATA.age.astype(object).mask(DATA.y.isna(), "not asked"))
    same(*(dp.estimate(panel(data), Ratio(name)) for name in ("hours", "age")))


def test_the_bootstrap_draws_clusters_without_a_response():
    # Each occasion has 40 clusters in each stratum, of which chance lets half respond.
    rng = np.random.default_rng(0)
    time, cluster = np.divmod(np.arange(160), 80)
    y = np.where(rng.random(160) < 0.5, rng.normal(3 * (cluster % 2)), np.nan)
    options = {"strata": cluster % 2, "turnover": "planned"}
    fit = dp.DensityRatioModel(y, time, cluster, **options).fit()
    drawn = fit.bootstrap(lambda f: f.mean().iloc[-1], 300, rng=1)
    wanted = dp.estimate(fit, "mean").bse.iloc[-1]  # Without them it is half of this.
    assert drawn.std_err.item() == pytest.approx(wanted, rel=0.12)  # 3 of its errors


def test_a_formula_sees_only_the_rows_with_a_response():
    trade = np.where(DATA.age > 40, "a", "b")
    idle = np.where(DATA.jobless > 0, "none", None)
    data = DATA.assign(trade=np.where(DATA.y.notna(), trade, idle))
    slope = Coefficient("trade * center(age)", "trade[T.b]")
    for measure, options in [(slope, {}), ("mean", {"standardize": "trade"})]:
        ours, theirs = (
            dp.estimate(panel(rows), measure, **options)
            for rows in (data, data[data.y.notna()])
        )
        assert_allclose(ours.params, theirs.params, 1e-9)
