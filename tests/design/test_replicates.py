"""Replicate weights."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.measures import Measure, PovertyRate, Quantile, Ratio, ShareBelow
from tests.estimates.agency import CLUSTERS, DATA, R, agree, replicates, survey
from tests.panels import run, words

BRR = DATA.filter(regex="^brr")


def with_replicates(given, data=DATA, **options):
    options = {"weights": "weight", "replicates": given} | options
    return dp.Panel.from_frame(data, "income", "year", **options)


@pytest.mark.peer
@pytest.mark.parametrize("method", R["replicates"])
def test_against_r(method):
    wanted = R["replicates"][method]
    income, jobless = survey("income", method), survey("unemployed", method)
    agree(dp.estimate(income, "mean"), wanted["mean_income"])
    agree(dp.estimate(income, "gini"), wanted["gini_income"])
    agree(dp.estimate(jobless, "total"), wanted["total_unemployed"])
    agree(dp.estimate(jobless, Ratio("active")), wanted["ratio_unemployed_per_active"])


@pytest.mark.parametrize("mse", [True, False])
def test_the_definition_with_zero_and_negative_weights(mse):
    table = BRR.sub(0.1 * DATA.weight * (DATA.age % 2), axis=0)
    assert (table < 0).any(axis=None)
    assert (table == 0).any(axis=None)
    scale = np.linspace(0, 0.1, 16)
    own = with_replicates(dp.Replicates(table, scale=scale, mse=mse, df=9))
    found = dp.estimate(own, "mean", by="educ")

    def means(w):
        keys = [DATA.educ, DATA.year]
        return (w * DATA.income).groupby(keys).sum() / w.groupby(keys).sum()

    again = np.array([means(table[name]) for name in table])
    moves = again - (means(DATA.weight).to_numpy() if mse else again[1:].mean(axis=0))
    assert_allclose(found.cov_params(), moves.T * scale @ moves, rtol=1e-9)
    assert_allclose(found.change().between("low", "high").df, 9)
    # A user's measure was promised positive masses, so its influence serves.
    mine = dp.estimate(own, Measure.from_function(np.dot), by="educ")
    keys = [DATA.educ, DATA.year]
    factors = table.groupby(keys).sum().div(DATA.weight.groupby(keys).sum(), axis=0)
    moves = (again - means(DATA.weight).to_numpy()) * np.where(
        table.lt(0).groupby(keys).any().T, factors.T, 1
    )
    moves -= 0 if mse else moves[1:].mean(axis=0)  # The first has no scale.
    assert_allclose(mine.bse, np.sqrt(scale @ moves**2), rtol=1e-6)


def test_quantiles_and_the_fit_have_the_errors_of_the_clusters():
    """With two clusters in a stratum, BRR of a sum is its linearised variance."""
    measures = [Quantile(0.3), PovertyRate(line="shared")]
    ours, theirs = (
        dp.estimate(survey("income", method), measures, by="region")
        for method in ("brr", None)
    )
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-8)
    ours, theirs = (
        dp.DensityRatioModel.from_formula(
            "income ~ lognormal", DATA, "year", weights="weight", **design
        ).fit()
        for design in ({"replicates": replicates("brr")}, CLUSTERS)
    )
    assert (ours.cov_type, ours.df_resid) == ("replicates", 15)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-8)
    assert_allclose(ours.cov_quantiles(0.1), theirs.cov_quantiles(0.1), rtol=1e-8)
    assert ours.llr_pvalue == pytest.approx(theirs.llr_pvalue)
    assert ours.goodness_of_fit(rng=1).pvalue == pytest.approx(
        theirs.goodness_of_fit(rng=1).pvalue, abs=0.1
    )


def test_results_are_saved_and_summarised(tmp_path):
    model = dp.DensityRatioModel.from_formula(
        "income ~ auto", DATA, "year", weights="weight", replicates=replicates("fay")
    )
    fit = pickle.loads(pickle.dumps(model)).fit()
    for found in (fit, dp.estimate(model, ["total", ShareBelow(1e4)], by="region")):
        found.save(tmp_path / "file")
        text = words(type(found).load(tmp_path / "file"))
        assert text == words(found)
        assert "Replicates: 16 (fay)" in text
        assert "counts as independent" not in text
    assert found.summary_frame(details=True).clusters.isna().all()
    assert dp.graphics.plot_pp(fit)
    with pytest.raises(dp.InputError, match="bootstrap needs clusters"):
        fit.bootstrap(lambda f: f.llf)


def test_every_way_to_give_them_and_any_order_of_the_rows():
    wanted = dp.estimate(survey("income", "brr"), "gini").cov_params()
    shuffled = DATA.sample(frac=1, random_state=0)
    for given in (list(BRR), BRR.columns, shuffled[list(BRR)].to_numpy()):
        own = with_replicates(dp.Replicates(given, "brr"), shuffled)
        assert_allclose(dp.estimate(own, "gini").cov_params(), wanted, rtol=1e-10)
    own = dp.Panel(
        DATA.income,
        DATA.year,
        weights=DATA.weight,
        replicates=dp.Replicates(BRR, "brr"),
    )
    assert_allclose(dp.estimate(own, "gini").cov_params(), wanted, rtol=1e-10)


def test_a_replicate_that_empties_a_domain_does_not_lose_it():
    few = (DATA.stratum <= 2) & (
        DATA.psu == DATA.groupby("stratum").psu.transform("min")
    )
    assert (BRR[few].groupby(DATA.year).sum() == 0).any(axis=None)
    found = dp.estimate(survey("income", "brr"), "mean", by=few)
    assert np.isfinite(found.bse).all()


def test_the_test_needs_clusters():
    with pytest.raises(dp.InputError, match="needs clusters.*drmperm.estimate"):
        run(survey("income", "brr"), "gini")
    both = run(survey("income", "brr", **CLUSTERS), "gini")
    plain = run(survey("income"), "gini")
    assert_allclose(both.null_distribution, plain.null_distribution)


def test_factors_that_are_drawn_anew_each_year():
    dp.estimate(survey("income", "brr", **CLUSTERS), "mean")
    table = BRR.to_numpy(copy=True)
    table[DATA.year == 2024] = np.roll(table[DATA.year == 2024], 1, axis=1)
    with pytest.raises(dp.InputError, match="In '2024'.*unrelated"):
        dp.estimate(with_replicates(dp.Replicates(table, "brr"), **CLUSTERS), "mean")


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ("^BRR", {}, "matches no column"),
        ("^brr|^weight", {}, "include 'weight'"),
        ("(", {}, "no regular expression"),
        ("^brr1$", {}, "needs several"),
        (["brr1", "brr1"], {}, "named twice"),
        (["brr1", "brr99"], {}, "no column 'brr99'"),
        (BRR.div(DATA.weight, axis=0), {}, "look like factors"),
        (BRR * 10_000, {}, "one scale"),
        (BRR.mask(BRR > 1500), {}, "missing value"),
        (BRR[::-1], {}, "index"),
        (BRR[:9], {}, "a row for each"),
        ("^fay", {"method": "fay"}, "needs rho"),
        ("^fay", {"rho": 0.5}, "method='fay'"),
        ("^fay", {"method": "fay", "rho": 1}, "below 1"),
        ("^brr", {"method": None}, "need a method"),
        ("^brr", {"method": "jk1"}, "Unknown method"),
        ("^brr", {"scale": [1, 2]}, "one for each"),
        ("^brr", {"scale": -1}, "not negative"),
    ],
)
def test_refusals(columns, options, message):
    with pytest.raises(dp.InputError, match=message):
        with_replicates(dp.Replicates(columns, **{"method": "brr"} | options))


def test_the_main_weights():
    with pytest.raises(dp.InputError, match="give weights="):
        with_replicates(replicates("brr"), weights=None)
    data = DATA.assign(weight=DATA.weight * (DATA.index > 0))
    found = dp.estimate(with_replicates(replicates("brr"), data), "total")
    totals = BRR.mul(data.income, axis=0).groupby(data.year).sum()
    wanted = (data.income * data.weight).groupby(data.year).sum()
    assert_allclose(found.params, wanted, rtol=1e-12)
    assert_allclose(found.bse**2, (totals.sub(wanted, axis=0) ** 2).mean(axis=1))


def test_fays_weights_given_as_brr_are_refused():
    with pytest.raises(dp.InputError, match="use the method 'fay'"):
        with_replicates(dp.Replicates("^fay", "brr"))
