"""Estimates and tests at a fixed composition."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.measures import Coefficient, Mean, PovertyRate, Quantile, Ratio, ShareBelow
from tests.estimates.agency import DATA, R, agree, survey
from tests.panels import run, words

PANEL = survey("income")
SMOOTH = [Mean(), "total", "std", Ratio("age"), Coefficient("female", "female")]


@pytest.mark.peer
@pytest.mark.parametrize("reference", [None, 2021])
@pytest.mark.parametrize("measure", ["mean", "gini"])
def test_against_r(measure, reference):
    found = dp.estimate(PANEL, measure, standardize="educ + age", reference=reference)
    wanted = R["standardized_by_educ_and_age"][f"reference_{reference or 'all'}"]
    agree(found, wanted[f"{measure}_income"], errors=0.02)


def test_categories_alone_give_direct_standardisation():
    cells = DATA.assign(wy=DATA.weight * DATA.income).groupby(
        ["region", "year", "educ"]
    )
    sums = cells[["wy", "weight"]].sum()
    shares = sums.weight.groupby(["year", "educ"]).sum().unstack()
    target = shares.div(shares.sum(axis=1), axis=0).mean()
    wanted = (sums.wy / sums.weight).unstack() @ target
    found = dp.estimate(PANEL, ["mean", "total"], by="region", standardize="educ")
    assert_allclose(found.params[:6], wanted, rtol=1e-10)
    assert_allclose(
        found.params[6:], wanted * sums.weight.unstack().sum(axis=1), rtol=1e-10
    )


def test_the_reference_is_left_as_it_is():
    every = [*SMOOTH, Quantile(0.3), ShareBelow(1e4), PovertyRate()]
    ours = dp.estimate(PANEL, every, standardize="educ * age", reference=2021)
    columns = ["estimate", "std_err", "ci_lower", "ci_upper"]
    assert_allclose(
        ours.summary_frame()[columns][::3],
        dp.estimate(PANEL, every).summary_frame()[columns][::3],
        rtol=1e-6,
    )


def test_the_summary_shows_the_plain_change_and_the_effective_size():
    found = dp.estimate(PANEL, "mean", standardize="educ + age")
    result = run(PANEL, Mean(), standardize="educ + age")
    plain = dp.estimate(PANEL, "mean")
    assert "plain standardised" in words(found)
    assert f"{plain.change(relative=True).params.item():.5f}" in words(
        found.change(relative=True)
    )
    for shown, numbers in ((found.change(), "1042 -370.8"), (result, "-370.8 1042")):
        text = words(pickle.loads(pickle.dumps(shown)))
        assert numbers in text
        assert "effective sample size most in" in text


def test_a_pickled_test_keeps_its_target():
    options = {"standardize": "educ + age", "reference": 2021}
    wanted = dp.estimate(PANEL, Mean(), **options).change().tvalues.item()
    test = dp.RotatingPermutationTest(PANEL, Mean(), **options)
    result = pickle.loads(pickle.dumps(test)).run(19, rng=1)
    assert result.statistics.item() == pytest.approx(wanted, rel=1e-8)


def test_a_change_that_is_all_composition_is_not_significant():
    noise = np.random.default_rng(0).normal(size=len(DATA))
    weight = DATA.weight * np.exp(0.06 * DATA.age * (DATA.year == 2024))
    own = survey("income", data=DATA.assign(weight=weight, income=DATA.age + noise))
    statistics = [Mean(), "quantile"]
    assert (run(own, statistics).pvalues == 0.01).all()
    assert run(own, statistics, standardize="age").pvalues.min() > 0.05


def test_rows_without_a_covariate_and_few_rows_that_carry_the_result():
    data = DATA.assign(age=DATA.age.mask(DATA.index % 10 == 0))
    found = dp.estimate(
        survey("income", data=data), ["mean", "total"], standardize="age"
    )
    wanted = dp.estimate(
        survey("income", data=data.dropna()), "mean", standardize="age"
    )
    assert_allclose(found.params[:3], wanted.params, rtol=1e-10)
    assert_allclose(
        found.params[3:], wanted.params * DATA.groupby("year").weight.sum().to_numpy()
    )
    far = survey("income", data=DATA.assign(age=DATA.age + 20 * (DATA.year == 2021)))
    with pytest.warns(dp.SmallSampleWarning, match="few rows carry"):
        dp.estimate(far, "mean", standardize="age", reference=2021)


@pytest.mark.parametrize(
    "level", ["high", "low"]
)  # the reference category, and another
def test_a_target_out_of_reach_names_the_term_and_the_occasion(level):
    absent = (DATA.year == 2024) & (DATA.educ == level)
    own = survey("income", data=DATA[~absent])
    for work in (dp.estimate, run):
        with pytest.raises(dp.InputError, match=r"In 2024, no reweighting gives educ"):
            work(own, Mean(), standardize="age + educ + female")
    # It can be the reference: the others' rows in that category lose their weight.
    assert (
        dp.estimate(own, "mean", standardize="educ", reference=2024).bse.notna().all()
    )


@pytest.mark.parametrize(
    ("statistic", "options", "message"),
    [
        ("em", {"standardize": "age"}, "works with measures"),
        (Mean(), {"standardize": "income ~ age"}, "only the right side"),
        (Mean(), {"standardize": ["age"]}, "must be text"),
        (Mean(), {"standardize": "I(0 * age)"}, "varies"),
        (Mean(), {"standardize": "year"}, "gives year its target"),
        (Mean(), {"reference": 2021}, "give both"),
        (Mean(), {"standardize": "age", "reference": 1999}, "Unknown occasion"),
    ],
)
def test_refusals(statistic, options, message):
    with pytest.raises(dp.InputError, match=message):
        run(PANEL, statistic, **options)
