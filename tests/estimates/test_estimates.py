"""Estimates: their covariance, their contrasts, and how they are shown and kept."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import drmperm as dp
from drmperm.measures import Gini, Mean, Measure, PovertyRate, Quantile, ShareBelow
from tests.design.plain import covariance as plain_covariance
from tests.measures import plain
from tests.panels import model, panel, rotating, run

DATA = rotating(clusters=36, replaced=6, size=[6, 9, 12]).assign(
    w=lambda d: 1 + d.index % 4 / 3,
    area=lambda d: d.cluster % 3,
    g=lambda d: np.where(d.index % 5 < 2, "a", "<b & c>"),
)
PANEL = panel(DATA, weights="w", strata="area")
GROUPS = dp.estimate(PANEL, ["mean", Gini()], by="g")


@pytest.mark.parametrize("cluster", ["cluster", "row"])
def test_the_covariance_by_its_definition(cluster):
    data = DATA.assign(cluster=DATA.index if cluster == "row" else DATA.cluster)
    parts = {}
    for measure in (plain.mean, plain.gini):
        for _, rows in data.groupby(["g", "time"]):
            p = rows.w / rows.w.sum()
            parts[len(parts)] = p * measure(rows.y.to_numpy(), p.to_numpy())[1]
    keys = [data.time, data.area, data.cluster]
    blocks = pd.DataFrame(parts).fillna(0).groupby(keys).sum()
    cells = blocks.groupby(["time", "area"])
    count = cells.transform("count")
    totals = (
        ((blocks - cells.transform("mean")) * np.sqrt(count / (count - 1)))
        .groupby("cluster")
        .sum()
    )
    own = panel(
        data, weights="w", strata="area", cluster=cluster if cluster != "row" else None
    )
    found = dp.estimate(own, ["mean", "gini"], by="g")
    assert_allclose(found.cov_params(), plain_covariance(data, blocks), atol=1e-15)

    # Only the Gini's intervals allow for skewness, and only by growing.
    skewness = ((totals**3).sum() / (totals**2).sum() ** 1.5).to_numpy()
    z = stats.norm.isf(0.025)
    stretch = stats.t.isf(0.025, found.df) / z
    shift = skewness * (2 * z**2 + 1) / 4 * stretch * found.bse * np.repeat([0, 1], 6)
    reach = stats.t.isf(0.025, found.df) * found.bse
    added = found.conf_int() - np.c_[found.params - reach, found.params + reach]
    assert_allclose(added, np.c_[shift.clip(upper=0), shift.clip(lower=0)], atol=1e-13)


def test_one_row_a_cluster_gives_students_tests():
    data = rotating(replaced=0, size=1)
    y = data.pivot(index="cluster", columns="time", values="y")
    found = dp.estimate(panel(data), "mean")
    assert_allclose(
        found.conf_int().iloc[0], stats.ttest_1samp(y[0], 0).confidence_interval()
    )
    assert_allclose(found.change().pvalues, stats.ttest_rel(y[2], y[1]).pvalue)
    steps = y.diff(axis=1).iloc[:, 1:]
    t2 = 24 * steps.mean() @ np.linalg.solve(steps.cov(), steps.mean())
    hotelling = stats.f.sf(t2 * 22 / (2 * 23), 2, 22)
    joint = found.wald_test("mean[0] = mean[1], mean[1] = mean[2]")
    assert joint.pvalue == pytest.approx(hotelling)
    apart = data[(data.time < 2) | (data.cluster < 5)]
    welch = stats.ttest_ind(y[2][:5], y[1], equal_var=False)
    found = dp.estimate(panel(apart, cluster=None), "mean").change()
    assert_allclose([found.pvalues.item(), found.df.item()], [welch.pvalue, welch.df])


@pytest.mark.slow
def test_fitted_measures_against_the_bootstrap():
    fit = model(rotating(clusters=150, replaced=25)).fit()
    wanted = [Mean(), "std", "gini", Quantile(0.2), PovertyRate(0.9), plain.Geometric()]
    found = fit.estimate(wanted)
    assert_allclose(found.params[:3], fit.mean())
    assert_allclose(found.bse[9:12], fit.quantile_ci(0.2).std_err)
    assert_allclose(fit.estimate(ShareBelow(19)).bse, fit.cdf_ci(19).std_err)

    def both(fit):
        own = fit.estimate(wanted)
        return pd.concat([own.params, own.change().params])

    drawn = fit.bootstrap(both, 200, rng=1).std_err
    # 200 draws leave a standard error uncertain by 5%.
    assert_allclose(pd.concat([found.bse, found.change().bse]), drawn, rtol=0.2)


@pytest.mark.slow
def test_a_users_function_is_estimated_like_the_built_in():
    own = Measure.from_function(Gini().value, name="gini")
    for source in (lambda m: dp.estimate(PANEL, m, by="g"), model(DATA).fit().estimate):
        assert_allclose(source(own).bse, source("gini").bse, rtol=1e-5)


def test_changes():
    means = dp.estimate(PANEL, "mean")
    m, cov = means.params.to_numpy(), means.cov_params().to_numpy()
    periods = means.change(before=[0, 1], after=2)
    assert_allclose(periods.bse, means.t_test([-0.5, -0.5, 1]).sd)
    assert list(periods.params.index) == ["mean[2 - avg(0, 1)]"]
    relative = means.change((0, 2), relative=True)
    gradient = np.array([-m[2] / m[0] ** 2, 0, 1 / m[0]])
    assert_allclose(relative.params, m[2] / m[0] - 1)
    assert_allclose(relative.bse**2, gradient @ cov @ gradient)
    every = GROUPS.change("all")
    assert list(every.summary_frame())[:5] == [
        "measure",
        "group",
        "before",
        "after",
        "estimate",
    ]
    assert_allclose(every.t_test(np.eye(12)).conf_int(), every.conf_int())


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        ([1990, 1991, 1995], [0, 1, 5]),
        (pd.to_datetime(["2019-01-01", "2020-01-01", "2020-07-01"]), [0, 1, 1.5]),
        (pd.PeriodIndex(["2019Q4", "2020Q1", "2021Q1"], freq="Q"), [0, 0.25, 1.25]),
        (["2019-01-01", "2020-01-01", "2023-01-01"], [0, 1, 4]),
        (["2019/06/13", "2020/06/13", "2023/06/13"], [0, 1, 4]),
        (["2019Q4", "2020Q1", "2021Q1"], [0, 0.25, 1.25]),
        (["wave 1", "wave 2", "wave 10"], [0, 1, 9]),
        (["wave 2", "wave 4", "wave 6"], [0, 1, 2]),
    ],
)
def test_trends_follow_real_time(labels, times):
    found = dp.estimate(panel(DATA.assign(time=pd.Index(labels)[DATA.time])), "mean")
    assert found.trend().params.item() == pytest.approx(
        np.polyfit(times, found.params, 1)[0]
    )


def test_groups_as_vectors_and_several_columns():
    data = DATA.assign(y=DATA.y.mask(DATA.index == 3))
    own = panel(data)
    wanted = dp.estimate(own, "mean", by="g").params
    for by in (
        data.g,
        data.g.to_numpy(),
        list(data.g),
        data.g[::-1],
        data.g.drop(3),
        ["g"],
    ):
        assert dp.estimate(own, "mean", by=by).params.equals(wanted)
    crossed = dp.estimate(own, "mean", by=["g", "area"]).between(("a", 0), ("a", 2))
    means = data[data.g == "a"].groupby(["area", "time"]).y.mean()
    assert_allclose(crossed.params, means[2] - means[0])


def test_rows_without_a_group_stay_in_the_design():
    found = dp.estimate(PANEL, "mean", by=DATA.g.where(DATA.g == "a"))
    assert_allclose(found.bse, GROUPS.bse[3:6])


def test_saving_and_tables(tmp_path):
    for found in (
        GROUPS,
        GROUPS.change(before=[0, 1], after=[2]),
        GROUPS.trend().between("a", "<b & c>"),
        model(DATA).fit(cov_type="nonrobust").estimate("std"),
    ):
        found.save(tmp_path / "file")
        for twin in (
            dp.Estimates.load(tmp_path / "file"),
            pickle.loads(pickle.dumps(found)),
        ):
            pd.testing.assert_frame_equal(twin.summary_frame(), found.summary_frame())
            assert str(twin.summary()) == str(found.summary())
    summary = GROUPS.change().summary()
    assert "&lt;b &amp; c&gt;" in summary.as_html()
    assert r"b \& c" in summary.as_latex()
    assert "<b & c>" in summary.as_csv()
    table = str(
        summary_col([GROUPS.change(), GROUPS.change(relative=True)], stars=True)
    )
    assert f"{GROUPS.change().params.iloc[0]:.4f}" in table


def test_tests_side_by_side():
    results = {
        "all": run(panel(DATA), ["quantile", "mean"]),
        "a": run(panel(DATA[DATA.g == "a"]), "mean"),
    }
    text = " ".join(str(dp.summary_tests(results)).split())
    cells = [
        f"{r.statistics['mean']:.4f} ({r.pvalues['mean']:.4f})"
        for r in results.values()
    ]
    assert " ".join(cells) in text.replace("*", "")
    assert "the median changed" in text


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: dp.estimate(PANEL, "mean", by="cluster"), "only one cluster"),
        (lambda: dp.estimate(PANEL, "mean", by="gg"), "no column 'gg'"),
        (lambda: dp.estimate(PANEL, "mean", by=np.arange(9)), "9 entries"),
        (lambda: dp.estimate(PANEL, ["mean"] * 3, by="y"), "above the limit"),
        (lambda: dp.estimate(PANEL, "quantile"), r"Quantile\(0.5\)"),
        (lambda: dp.estimate(panel(DATA.assign(y=-DATA.y)), "gini"), "no value in 0"),
        (lambda: GROUPS.change((0, 7)), "Unknown occasion"),
        (lambda: GROUPS.change(before=[0]), "both before= and after="),
        (lambda: GROUPS.change(before=[0, 1], after=[1, 0]), "are the same"),
        (lambda: GROUPS.change().trend(), "changes already"),
        (lambda: GROUPS.between("a", "c"), "Unknown group"),
        (lambda: dp.estimate(PANEL, "mean").between("a", "b"), "no groups"),
    ],
)
def test_errors(work, message):
    with pytest.raises(dp.InputError, match=message):
        work()


def test_shares_of_zero():
    constant = dp.estimate(panel(DATA.assign(y=3)), "mean").summary_frame()
    assert constant[["ci_lower", "ci_upper", "pvalue"]].isna().all(axis=None)
    found = dp.estimate(PANEL, ShareBelow(0))
    lower, upper = found.change().conf_int().iloc[0]
    assert -0.02 < lower < 0 < upper < 0.02
    with pytest.raises(dp.InputError, match="relative change from zero"):
        found.change(relative=True)
    near = dp.estimate(panel(DATA.assign(y=DATA.y - 20)), "mean").change(relative=True)
    assert np.isinf(near.conf_int()).any(axis=None)


def test_the_shared_occasions_of_a_relative_moving_average_cancel():
    time, row = np.indices((5, 200)).reshape(2, -1)
    own = dp.Panel(row < np.array([0, 20, 20, 20, 8])[time], time, row)
    ends = {"before": [0, 1, 2, 3], "after": [1, 2, 3, 4]}
    changes = (
        dp.estimate(own, "mean").change(**ends, relative=r) for r in (False, True)
    )
    assert_allclose(*(change.pvalues for change in changes), rtol=1e-3)


@pytest.mark.parametrize("events", [[], [1, 1], [1, 1, 2]])
def test_a_rare_count_has_the_limits_of_a_share(events):
    y = np.r_[events, np.zeros(400 - len(events))]
    own = dp.Panel(y, np.zeros(400), weights=np.full(400, 100))
    total, mean = dp.estimate(own, ["total", "mean"]).conf_int().to_numpy()
    assert_allclose(total, 40_000 * mean)
    assert 0 <= total[0] <= 100 * y.sum() < total[1] - 300
    if not events:  # Clopper and Pearson's limit
        assert mean[1] == pytest.approx(1 - 0.025 ** (1 / 400))


def test_moving_averages_may_overlap():
    means = dp.estimate(PANEL, "mean")
    found, ends = means.change(before=[0, 1], after=[1, 2]), means.change((0, 2))
    assert_allclose(2 * found.conf_int(), ends.conf_int())
    relative = means.change(before=[0, 1], after=[1, 2], relative=True)
    assert_allclose(
        relative.params, means.params[1:].sum() / means.params[:2].sum() - 1
    )
