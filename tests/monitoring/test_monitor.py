"""A monitoring programme: its looks, its threshold and its report."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import drmperm as dp
from drmperm.measures import Mean, Quantile
from drmperm.simulation import NormalPopulation, RotatingPlan, monitoring_study
from tests.panels import model, panel, run, words

PLAN = RotatingPlan(6, 36, 6, 10)
DATA = PLAN.sample(NormalPopulation([20, 20, 20, 20, 17, 17]), rng=1)
DATA = DATA.assign(time=DATA.time + 2019, g=DATA.cluster % 2, w=1 + DATA.cluster % 3)
BASELINE = {"baseline": [2019, 2020], "n_resamples": 399}
PROGRAMMES = {
    "baseline": (Quantile(0.2), BASELINE | {"alternative": "less"}),
    "margin": (
        ["mean", "gini"],
        BASELINE
        | {"value": -0.05, "relative": True, "window": 2, "by": "g"}
        | {"alternative": "less"},
    ),
    "design value": (
        {"low": Quantile(0.2), "mean": Mean()},
        {
            "value": {"mean": 19, "low": 17},
            "alternative": "less",
            "window": 3,
            "by": "g",
        },
    ),
    "equivalence": (
        "mean",
        BASELINE | {"value": (-2, 2), "alternative": "equivalence"},
    ),
}


def monitor(data, measure, **options):
    return dp.monitor(data, measure, **{"horizon": 6, "alpha": 0.1, "rng": 1} | options)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", PROGRAMMES)
def test_a_new_year_changes_no_earlier_row(name):
    measure, options = PROGRAMMES[name]
    design = {"weights": "w", "strata": "g"}
    now = monitor(panel(DATA, **design), measure, **options).summary_frame()
    past = DATA[DATA.time < 2023].sample(frac=1, random_state=0)
    then = monitor(panel(past, **design), measure, **options).summary_frame()
    assert_frame_equal(now[now.occasion < 2023], then, check_exact=True)
    assert now.alarm.any()
    assert not now.alarm.all()


@pytest.mark.slow
def test_a_model_is_fitted_to_no_later_year():
    options = {"baseline": 2020, "q": 0.2, "alternative": "less", "n_resamples": 99}
    tables = [
        monitor(model(DATA[DATA.time <= last], "auto"), "el", **options).summary_frame()
        for last in (2021, 2022)
    ]
    assert_frame_equal(tables[0], tables[1][:1], check_exact=True)
    fit = model(DATA[DATA.time <= 2021], "auto").fit()
    wanted = run(fit, "el", 9, q=0.2).statistics.item()
    assert tables[0].estimate.item() == pytest.approx(wanted)


@pytest.mark.parametrize("options", [{"baseline": [2019, 2020]}, {"window": 2}])
def test_a_model_is_refused_for_pooled_years(options):
    with pytest.raises(dp.InputError, match="one baseline occasion and window=1"):
        monitor(model(DATA), "el", **{"baseline": 2019} | options)


def test_a_look_is_the_test_of_its_periods_at_the_threshold():
    options = {"value": -0.1, "relative": True, "alternative": "less"}
    table = monitor(
        panel(DATA), Mean(), baseline=[2019, 2020], window=3, **options
    ).summary_frame()
    assert table.occasion.tolist() == [2021, 2022, 2023, 2024]
    assert_allclose(table.threshold, 0.1 / 6)
    means = DATA.groupby("time").y.mean()
    wanted = means[2:].rolling(3, min_periods=1).mean() / means[:2].mean() - 1
    assert_allclose(table.estimate, wanted)
    periods = panel(DATA).pool({"a": [2019, 2020], "b": [2022, 2023, 2024]})
    test, last = run(periods, Mean(), 10001, **options), table.iloc[-1]
    error = test.summary_frame().pvalue_se.item()
    assert last.pvalue == pytest.approx(test.pvalues.item(), abs=5 * error)
    assert last.ci_upper == pytest.approx(test.conf_int(0.1 / 6).iloc[0, 1], abs=0.002)
    assert (table.alarm == (table.ci_upper < -0.1)).all()


def test_without_a_baseline_a_look_is_an_estimate_at_the_threshold():
    result = monitor(
        panel(DATA), ["mean", "std"], value=[19, 2], alternative="two-sided", by="g"
    )
    table = result.summary_frame().sort_values(["measure", "group"], kind="stable")
    assert_allclose(table.threshold, 0.1 / (6 * 4))
    for year, rows in table.groupby("occasion"):
        own = dp.estimate(panel(DATA[DATA.time == year]), ["mean", "std"], by="g")
        assert_allclose(rows[["ci_lower", "ci_upper"]], own.conf_int(0.1 / 24))
    value = table.measure.map({"mean": 19, "std": 2})
    assert (table.alarm == ~value.between(table.ci_lower, table.ci_upper)).all()
    assert result.first_alarm == table.occasion[table.alarm].min()


def test_a_group_that_comes_later_is_not_watched_and_one_that_leaves_has_no_verdict():
    data = DATA.assign(g=DATA.g.mask((DATA.time == 2024) & (DATA.g == 1), 2))
    with pytest.warns(dp.DrmpermWarning) as caught:
        result = monitor(panel(data), "mean", by="g", **BASELINE)
    assert any(
        "2024: The first look lacked mean in 2" in str(w.message) for w in caught
    )
    table = result.summary_frame()
    assert set(table.group) == {0, 1}
    assert_allclose(table.threshold, 0.1 / 12)
    assert table.pvalue.isna().tolist() == [False] * 7 + [True]
    assert "not tested" in words(result)


@pytest.mark.filterwarnings("ignore::drmperm.SmallSampleWarning")
def test_too_few_clusters_are_no_all_clear():
    data = RotatingPlan(2, 4, 0, 10).sample(NormalPopulation([20, 10]), rng=1)
    text = words(monitor(panel(data), "mean", baseline=0))
    assert "0.1250 too few clusters" in text


def test_the_error_for_too_few_permutations_gives_the_least_that_do():
    with pytest.raises(dp.InputError, match="n_resamples=119 or more"):
        monitor(panel(DATA), "mean", baseline=2022, n_resamples=118)
    assert (
        monitor(panel(DATA), "mean", baseline=2022, n_resamples=119).first_alarm == 2023
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 5}, "2024 would be look 6, beyond the horizon"),
        ({"baseline": 2024}, "No occasion follows the baseline"),
        ({"baseline": []}, "baseline is empty"),
        ({"relative": True}, "needs baseline="),
        ({"value": 25}, "Give value=, and alternative="),
        ({"value": {"median": 3}, "alternative": "less"}, "label in value"),
        ({"window": 0}, "window"),
    ],
)
def test_an_unsound_programme_is_refused(options, message):
    with pytest.raises(dp.InputError, match=message):
        monitor(panel(DATA), "mean", **options)


def test_the_report_has_the_verdicts_and_reopens(tmp_path):
    measure, options = PROGRAMMES["margin"]
    result = monitor(panel(DATA), measure, **options, n_jobs=1)
    text = words(result)
    for part in (
        "Looks that remain: 2",
        "Tolerated change: -5%",
        "Seed: 1",
        f"First alarm: {result.first_alarm}",
        "Gini coefficient of y since the baseline is below -5%",
        "no alarm does not show the opposite",
    ):
        assert part in text
    assert text.count(" ALARM ") == result.summary_frame().alarm.sum() + 1
    result.save(tmp_path / "report.drm")
    loaded = dp.MonitoringResults.load(tmp_path / "report.drm")
    for copy in (loaded, pickle.loads(pickle.dumps(result))):
        assert words(copy) == text
        assert_frame_equal(copy.summary_frame(), result.summary_frame())


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", ["baseline", "design value", "equivalence"])
def test_the_plot_shows_the_table(name):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    measure, options = PROGRAMMES[name]
    result = monitor(panel(DATA), measure, **options)
    table = result.summary_frame()
    figure = dp.graphics.plot_monitoring(result)
    rows = table[:: len(figure.axes)]
    lines = {line.get_label(): line.get_ydata() for line in figure.axes[0].lines}
    pyplot.close(figure)
    assert_allclose(lines["Estimate"], rows.estimate)
    is_equivalence = name == "equivalence"
    limit = lines["Limit" if is_equivalence else "Upper limit"]
    assert_allclose(limit, rows.ci_lower if is_equivalence else rows.ci_upper)
    marked = lines["Proof" if is_equivalence else "Alarm"]
    assert_allclose(marked, rows.estimate[rows.alarm])


@pytest.mark.slow
def test_a_study_counts_each_programme_from_its_first_alarm():
    """Against a design value, independent normal looks have a known power."""
    plan = RotatingPlan(3, 30, 30, 1)
    population = NormalPopulation([0, -0.4, -0.4], (0, 0, 1))
    study = monitoring_study(
        plan, population, "mean", value=0, alternative="less", n_repetitions=300, rng=1
    )
    each = stats.nct.sf(
        stats.t.isf(0.05 / 3, 29), 29, np.array([0, 0.4, 0.4]) * 30**0.5
    )
    wanted = 1 - np.cumprod(1 - each)
    error = np.sqrt(wanted * (1 - wanted) / 300)
    assert (np.abs(study.alarm_rate - wanted) < 3 * error).all()


def test_a_category_that_vanishes_has_a_share_of_zero():
    data = DATA.assign(grade=np.where((DATA.time < 2024) & (DATA.y > 20), "a", "b"))
    table = monitor(
        panel(data), dp.measures.Shares("grade"), value=0.3, alternative="two-sided"
    ).summary_frame()
    last = table[-2:].set_index("measure").estimate
    assert last.to_dict() == {"share(grade: a)": 0, "share(grade: b)": 1}
    assert table.alarm[-2:].all()


@pytest.mark.parametrize("options", [{"baseline": [2019]}, {"value": 30}], ids=str)
def test_the_report_names_the_width(options):
    lumber = dp.Panel.from_frame(dp.datasets.load_lumber(), "mor", "year", "mill")
    median = dp.measures.Quantile(0.5, width=1)
    report = dp.monitor(lumber, median, alternative="less", horizon=6, **options)
    assert "edian (width 1) of mor" in str(report.summary())


def test_a_design_value_among_relative_changes_is_doubted():
    lumber = dp.Panel.from_frame(dp.datasets.load_lumber(), "mor", "year", "mill")
    measures, values = {"fall": Mean(), "design": Mean()}, {"fall": -0.05, "design": 30}
    options = {"baseline": 2023, "relative": True, "n_resamples": 199}
    with pytest.raises(dp.InputError, match="value=30 is a rise of 3000%"):
        dp.monitor(lumber, measures, value=values, horizon=1, **options)


def test_the_papers_statistics_are_not_said_to_show_the_percentile_alone():
    options = {"baseline": 2023, "q": 0.2, "alternative": "less", "n_resamples": 99}
    text = words(monitor(model(DATA), "el", **options))
    assert "the null hypothesis is that the whole distribution moved" in text
    assert "(baseline:" not in text  # Each look's fit has another.
    assert "whole distribution" not in words(
        monitor(model(DATA), "quantile", **options)
    )


@pytest.mark.parametrize(
    ("value", "alternative", "word"),
    [(-1, "less", "ALARM"), (1, "less", "PROOF"), (-1, "greater", "PROOF")],
)
def test_what_no_change_would_pass_is_not_called_an_alarm(value, alternative, word):
    options = BASELINE | {"value": value, "alternative": alternative}
    text = words(monitor(panel(DATA), "mean", **options))
    assert f"{word} shows that" in text


def test_a_baseline_that_may_be_meant_as_a_range_is_doubted():
    with pytest.raises(dp.InputError, match="may be a range"):
        monitor(panel(DATA), "mean", baseline=(2019, 2022), n_resamples=199)
    report = monitor(panel(DATA), "mean", baseline=[2019, 2022], n_resamples=199)
    assert "2019, 2022" in str(report.summary())
