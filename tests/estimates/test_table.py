"""Whole tables: thin cells, lags, adjustments and details."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

import drmperm as dp
from drmperm.measures import Mean, PovertyRate, Quantile, ShareBelow
from tests.panels import model, panel, rotating, run, words

DATA = rotating(clusters=36, replaced=6).assign(g=lambda d: d.cluster % 3)
THIN = DATA.assign(
    g=DATA.g.mask((DATA.g == 2) & (DATA.time == 0), 1).mask(DATA.cluster == 45, 3)
)


@pytest.mark.slow
def test_thin_cells_are_missing_and_leave_the_rest_alone():
    measures = ["mean", "total", "gini", Quantile(0.5), ShareBelow(19)]
    measures.append(PovertyRate(0.9, line="shared"))
    with pytest.warns(dp.SmallSampleWarning) as caught:
        found = dp.estimate(panel(THIN), measures, by="g")
    assert len(caught) == 1
    assert "0, g 2 (no rows)" in str(caught[0].message)
    assert "2, g 3 (only one cluster)" in str(caught[0].message)
    wanted = dp.estimate(panel(THIN), measures, by=THIN.g.where(THIN.g < 2))
    for step, lacking in (
        (lambda e: e, 4),
        (lambda e: e.change("consecutive"), 3),
        (lambda e: e.trend(), 2),
        (lambda e: e.change().between(0, 1), 0),
    ):
        ours = pickle.loads(pickle.dumps(step(found)))
        table = ours.summary_frame(details=True).set_axis(ours.params.index)
        theirs = step(wanted).summary_frame(details=True).loc[:, "estimate":]
        kept = table.loc[step(wanted).params.index, "estimate":]
        assert_allclose(kept, theirs, rtol=1e-7, atol=1e-12)
        missing = table.loc[:, "estimate":"pvalue"].isna()
        assert (missing.sum() == lacking * len(measures)).all()
        assert words(ours, adjust="minp").count(" missing ") >= lacking * len(measures)
    assert dp.graphics.plot_estimates(found, "quantile(0.5)")
    with pytest.raises(dp.InputError, match=r"mean\[2, 0\], which is missing"):
        found.t_test("mean[2, 0] = mean[2, 1]")


def test_a_group_without_a_value_or_with_a_base_of_zero():
    data = DATA.assign(y=DATA.y * ((DATA.g > 0) | (DATA.time == 2)))
    with pytest.warns(dp.DataWarning, match="no value in 0, g 0; 1, g 0"):
        assert dp.estimate(panel(data), "gini", by="g").params.isna().sum() == 2
    means = dp.estimate(panel(data), "mean", by="g")
    with pytest.warns(dp.DataWarning, match="change from zero"):
        assert means.change(relative=True).bse.isna().tolist() == [True, False, False]


@pytest.mark.slow
def test_a_pair_with_nothing_to_test_does_not_stop_the_others():
    data = rotating(occasions=4).eval("y = y - 100 * (time == 3)")
    data["cluster"] += 100 * (data.time == 0)
    options = {"occasions": "consecutive", "permute_unmatched": False}
    with pytest.warns(dp.DataWarning, match="tests are missing.*nothing to permute"):
        result = run(panel(data), [Mean(), ShareBelow(0)], **options)
    result = pickle.loads(pickle.dumps(result))
    table = result.summary_frame(adjust="minp")
    assert table.pvalue_adj.isna().tolist() == [True, True, False, True, False, False]
    assert not table.n_failed.any()
    alone = run(panel(data), Mean(), occasions=(1, 2), permute_unmatched=False)
    assert table.pvalue[2] == alone.pvalues.item()
    assert words(result, adjust="holm").count(" missing ") == 4
    assert dp.graphics.plot_history(result)
    with pytest.warns(dp.DataWarning):
        limits = run(model(data[data.time < 3]), "el", 99, **options).conf_int()
    assert limits.isna().all(axis=1).tolist() == [True, False]
    with pytest.raises(dp.InputError, match="no variance"):
        run(panel(rotating()), ShareBelow(0), occasions="consecutive")


def test_minp_follows_the_joint_distribution():
    changes = dp.estimate(panel(DATA), ["mean", Quantile(0.5)], by="g").change("all")
    table = changes.summary_frame(adjust="minp")
    correlation = changes.cov_params() / np.outer(changes.bse, changes.bse)
    draws = np.random.default_rng(0).multivariate_normal(
        np.zeros(len(table)), correlation, 200_000, check_valid="ignore"
    )
    smallest = 2 * stats.norm.sf(np.abs(draws).max(axis=1))
    wanted = [np.mean(smallest <= p) for p in table.pvalue]
    assert_allclose(table.pvalue_adj, wanted, atol=0.012)
    level = np.quantile(smallest, 0.05)
    assert_allclose(
        changes.conf_int(adjust="minp")[:9], changes.conf_int(level)[:9], atol=0.015
    )


def test_minp_lies_between_no_adjustment_and_sidaks():
    data = DATA.assign(y=DATA.y + 2 * DATA.time)
    same = (
        dp.estimate(panel(data), ["mean", "mean"]).change().summary_frame(adjust="minp")
    )
    assert_allclose(same.pvalue_adj, same.pvalue, rtol=1e-3)
    apart = dp.estimate(panel(data, cluster=None), "mean", by="g").change()
    table = apart.summary_frame(adjust="minp")
    assert_allclose(table.pvalue_adj, 1 - (1 - table.pvalue) ** 3, rtol=0.01)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("adjust", ["minp", "bonferroni", "holm", "fdr_bh"])
def test_adjusted_tables_give_one_answer(adjust):
    changes = dp.estimate(panel(DATA), ["mean", ShareBelow(19)], by="g").change("all")
    for alpha in (0.05, 0.6):
        table = changes.summary_frame(alpha, adjust=adjust)
        together = adjust in ("minp", "bonferroni")
        rejected = (table.pvalue_adj if together else table.pvalue) <= alpha
        assert rejected.equals((table.ci_lower > 0) | (table.ci_upper < 0))
    assert (
        "Intervals and p-values allow for all 18" in words(changes, adjust=adjust)
    ) == together
    if adjust != "minp":
        assert_allclose(table.pvalue_adj, multipletests(table.pvalue, method=adjust)[1])
    if not together:
        with pytest.raises(dp.InputError, match="adjusts only p-values"):
            changes.conf_int(adjust=adjust)


def test_details_count_what_each_estimate_uses():
    levels = dp.estimate(panel(DATA), "mean", by="g")
    for found, used in (
        (levels, "g == 0 and time == 0"),
        (levels.change(), "g == 0 and time > 0"),
        (levels.change(relative=True).between(0, 1), "g < 2 and time > 0"),
    ):
        row, rows = found.summary_frame(details=True).iloc[0], DATA.query(used)
        assert (row.nobs, row.clusters) == (len(rows), rows.cluster.nunique())
        assert row.df == found.df.iloc[0]
    rows = panel(DATA, cluster=None)
    found = dp.estimate(rows, ["mean", "gini", "total"]).change()
    assert_allclose(found.summary_frame(details=True).deff, 1, rtol=1e-10)


def test_labels_stay_text_in_the_new_columns_and_notes():
    data = THIN.assign(g=THIN.g.map({0: "=1+1", 1: "b_1", 2: "<i>&", 3: "50%"}))
    with pytest.warns(dp.SmallSampleWarning):
        summary = dp.estimate(panel(data), "mean", by="g").change()
    summary = summary.summary(adjust="minp", details=True)
    assert "<i>" not in summary.as_html()
    assert "50%" not in summary.as_latex()
    assert "'=1+1" in summary.as_csv()


@pytest.mark.parametrize("kind", [pd.Series, lambda row: pd.DataFrame([row])])
def test_a_labelled_restriction_is_read_by_its_labels(kind):
    means = dp.estimate(panel(DATA), "mean")
    found = means.t_test(kind({"mean[2]": 1, "mean[0]": -1}))
    assert found.effect == pytest.approx(means.change((0, 2)).params.item())
    fit = model(DATA).fit()
    given = kind({"y[2]": 1, "y[1]": -2})
    assert (
        fit.wald_test((given, 1)).pvalue == fit.wald_test("y[2] - 2 * y[1] = 1").pvalue
    )
    assert fit.el_test(given) == fit.el_test("y[2] = 2 * y[1]")
    with pytest.raises(dp.UnknownNameError, match="label in the restriction"):
        means.t_test(kind({"a": 1, "b": -1, "c": 0}))


def test_restrictions_that_cannot_be_tested():
    shares = dp.estimate(panel(DATA.assign(y=DATA.y * (DATA.time < 2))), ShareBelow(1))
    for given in ([], "", np.empty((0, 3))):
        with pytest.raises(dp.InputError, match="no restriction"):
            shares.wald_test(given)
    with pytest.raises(dp.InputError, match="do not vary"):
        shares.wald_test([[1, -1, 0], [0, 1, -1]])
    assert shares.wald_test([1, -1, 0]).pvalue == 1


def test_a_relative_change_from_a_negative_base_is_named_truly():
    data = DATA.assign(y=DATA.y * np.where(DATA.g == 1, -1, 1))
    levels = dp.estimate(panel(data), "mean", by="g")
    found = levels.change(relative=True)
    assert list(found.params.index[:2]) == [
        "mean[0, 2 / 1 - 1]",
        "mean[1, (2 - 1) / |1|]",
    ]
    before, after = levels.params[["mean[1, 1]", "mean[1, 2]"]]
    assert found.params.iloc[1] == pytest.approx((after - before) / abs(before))
    assert "the first value's size" in words(found)


def test_tests_side_by_side_repeat_the_notes_on_the_data():
    own = panel(DATA.assign(z=DATA.y.mask(DATA.index % 9 == 0)))
    assert "60 in 'z'" in str(dp.summary_tests([run(own, Mean().of("z"))]))


def test_a_domain_in_one_psu_of_each_stratum_keeps_its_degrees_of_freedom():
    """Each stratum's squared difference has one, whether one PSU or both have rows."""
    data = DATA.query("time == 0").assign(area=lambda d: d.cluster // 2)
    own = panel(data, strata="area")
    assert dp.estimate(own, "mean").df.item() == pytest.approx(18)
    found = dp.estimate(own, "mean", by=(data.cluster % 2 == 0) & (data.area < 6))
    assert found.df.iloc[1] == pytest.approx(5)


def test_use_t_false_gives_the_normal_p_value():
    fit = model(rotating()).fit()
    for results in (fit, fit.estimate("mean").change()):
        first = np.eye(len(results.params))[0]
        wanted = 2 * stats.norm.sf(abs(results.tvalues.iloc[0]))
        assert results.t_test(first, use_t=False).pvalue == pytest.approx(wanted)
        assert results.t_test(first, use_t=True).pvalue == pytest.approx(
            results.pvalues.iloc[0]
        )


def test_a_single_cross_section_is_told_what_to_do():
    with pytest.raises(dp.InputError, match="add a constant column"):
        dp.Panel.from_frame(rotating(), "y", None)


@pytest.mark.parametrize("adjust", ["minp", "bonferroni", "holm"])
def test_nothing_to_adjust_is_all_missing(adjust):
    data = rotating()
    with pytest.warns(dp.SmallSampleWarning, match="too thin"):
        levels = dp.estimate(panel(data), "mean", by=data.cluster == 10)
    table = levels.change().between(False, True).summary_frame(adjust=adjust)
    assert table[["ci_lower", "pvalue_adj"]].isna().all(axis=None)
