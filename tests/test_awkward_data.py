"""Data that leave one number without a value, or that strain a fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import drmperm as dp
from drmperm.measures import Coefficient, Mean
from tests.panels import panel, rotating, run, words

DATA = rotating(occasions=4).assign(g=lambda d: d.index % 2)
LOOKS = {"horizon": 4, "n_resamples": 399, "rng": 1}
pytestmark = pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")


def slope(data, family):
    own = panel(data.assign(time=0), cluster=None)
    return dp.estimate(own, Coefficient("y ~ x", "x", family=family)).params.item()


@pytest.mark.parametrize("seed", range(6))
def test_a_log_binomial_fit_is_that_of_statsmodels(seed):
    rng = np.random.default_rng(seed)
    x = 4 * rng.random(1000)
    data = pd.DataFrame({"x": x, "y": 1.0 * (rng.random(1000) < np.exp(-0.2 - x / 2))})
    family = sm.families.Binomial(sm.families.links.Log())
    found = slope(data, family)
    with pytest.warns(Warning, match="domain"):
        wanted = smf.glm("y ~ x", data, family=family)
    fit = wanted.fit(start_params=[-0.25, -0.5], tol=1e-13)
    assert found == pytest.approx(fit.params["x"], rel=1e-5)


def test_an_extreme_covariate_leaves_a_logit_its_fit():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=300)
    data = pd.DataFrame({"x": x, "y": 1.0 * (x + rng.logistic(size=300) > 1)})
    extreme = pd.concat([data, pd.DataFrame({"x": [2000.0], "y": [1.0]})])
    logit = sm.families.Binomial()
    assert slope(extreme, logit) == pytest.approx(slope(data, logit))


@pytest.mark.parametrize(
    "family",
    [sm.families.NegativeBinomial(alpha=1), sm.families.Tweedie(var_power=1.5)],
)
def test_a_negative_count_is_named(family):
    with pytest.raises(dp.InputError, match="holds -1"):
        slope(pd.DataFrame({"x": range(9), "y": np.arange(9.0) - 1}), family)


def test_a_response_of_true_and_false_serves_in_an_expression():
    data = DATA.assign(y=DATA.y > 20, young=DATA.g == 1)
    found = dp.estimate(panel(data), Mean().of("y & young")).params
    assert found.tolist() == pytest.approx(
        (data.y & data.young).groupby(data.time).mean().tolist()
    )


def test_a_key_may_have_a_comma():
    own = panel(DATA.assign(**{"a, b": DATA.cluster % 2}))
    levels = dp.estimate(own, "mean", by=["a, b", "g"])
    gaps = levels.between(0, 1, key="g").params
    assert gaps.iloc[0] == pytest.approx(levels.params.iloc[4] - levels.params.iloc[0])


def test_a_group_that_vanishes_has_a_summary_and_a_plot():
    own = panel(DATA.assign(g=DATA.g * (DATA.time < 3)))
    result = run(own, Mean(), by="g", value=(-5, 5), alternative="equivalence")
    assert result.pvalues.isna().tolist() == [False, True]
    assert "missing" in words(result)
    gap = dp.estimate(own, Mean(), by="g").change().between(0, 1)
    assert len(dp.graphics.plot_estimates(gap).axes) == 1


def test_no_change_in_a_few_people_shows_no_equivalence():
    time, person = np.indices((2, 30)).reshape(2, -1)
    options = {"value": (-0.01, 0.01), "alternative": "equivalence"}
    shares = dp.Panel(person < 9, time, person)
    assert run(shares, Mean(), **options).pvalues.item() > 0.2
    assert (
        run(dp.Panel(np.sqrt(person), time, person), Mean(), **options)
        .pvalues.isna()
        .all()
    )


def test_a_relative_change_can_pass_through_zero_but_not_start_there():
    centred = DATA.y - DATA.groupby("time").y.transform("mean")
    own = panel(DATA.assign(y=centred + np.where(DATA.time < 3, 10, -5)))
    lower, upper = run(own, Mean(), relative=True).conf_int().iloc[0]
    assert -1.7 < lower < -1.5 < upper < -1.3
    own = panel(DATA.assign(y=centred + 5 * (DATA.time == 3)))
    assert run(own, Mean(), relative=True, value=0.05).pvalues.isna().all()


@pytest.mark.parametrize(
    "options", [{"baseline": 0}, {"value": 25, "alternative": "less"}]
)
def test_one_look_without_a_column_spoils_no_other(options):
    own = panel(DATA.assign(x=DATA.y.mask(DATA.time == 3)))
    report = dp.monitor(own, {"y": Mean(), "x": Mean().of("x")}, **LOOKS, **options)
    table = report.summary_frame()
    assert table.pvalue.isna().equals((table.measure == "x") & (table.occasion == 3))


def test_a_look_keeps_the_reference_category():
    grade = pd.Series(np.array(list("pqr"))[DATA.index % 3])
    data = DATA.assign(y=DATA.y + 20 * (grade == "r") + 10 * (grade == "q"))
    data["grade"] = grade.mask((grade == "q") & (DATA.time == 3), "a")
    gap = Coefficient("grade", "grade[T.r]")
    report = dp.monitor(panel(data), gap, value=15, alternative="less", horizon=4)
    assert report.summary_frame().estimate.between(18, 22).all()


def test_a_statistic_without_limits_can_be_monitored():
    table = dp.monitor(panel(DATA), "ks", baseline=0, **LOOKS).summary_frame()
    assert table.pvalue.notna().all()
    assert table.ci_lower.isna().all()
