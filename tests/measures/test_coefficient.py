"""Regression coefficients as measures."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.measures import Coefficient
from tests import oracles
from tests.estimates.agency import DATA, R, agree, survey
from tests.panels import panel, run, tiny, words

PANEL = survey("income")
FAMILIES = sm.families


def estimate(formula, term, data=DATA, **options):
    return dp.estimate(
        survey("income", data=data), Coefficient(formula, term, **options)
    )


@pytest.mark.peer
def test_against_r():
    linear = estimate("np.log(income) ~ female + educ + age", "female")
    agree(linear, R["coefficient_female_on_log_income"])
    logit = estimate(
        "active ~ female + educ + age", "female", family=FAMILIES.Binomial()
    )
    agree(logit, R["coefficient_female_on_active_logit"], 1e-6, 1e-6)


@pytest.mark.peer
@pytest.mark.filterwarnings("ignore:cov_type not fully")
@pytest.mark.parametrize(
    ("left", "family"),
    [
        ("income", FAMILIES.Gaussian()),
        ("active", FAMILIES.Binomial(FAMILIES.links.Probit())),
        ("unemployed", FAMILIES.Poisson()),
        ("income", FAMILIES.Gamma(FAMILIES.links.Log())),
        ("income", FAMILIES.Gaussian(FAMILIES.links.Log())),
    ],
)
def test_against_statsmodels(left, family):
    data = DATA.query("year == 2022").assign(c=lambda d: d.stratum * 2 + d.psu)
    formula = f"{left} ~ female * age + educ"
    fit = smf.glm(formula, data, family=family).fit(tol=1e-13, atol=0, rtol=1e-14)
    scores = (
        pd.DataFrame(fit.model.score_obs(fit.params)).groupby(data.c.to_numpy()).sum()
    )
    parts = scores.to_numpy() @ np.linalg.inv(
        fit.model.hessian(fit.params, observed=True)
    )
    own = dp.Panel.from_frame(data, "income", "year", "c")
    found = dp.estimate(own, Coefficient(formula, "female:age", family=family))
    assert found.params.item() == pytest.approx(fit.params["female:age"], rel=1e-6)
    wanted = np.linalg.norm(parts[:, -1]) * np.sqrt(30 / 29)
    assert found.bse.item() == pytest.approx(wanted, rel=1e-6)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("family", [None, FAMILIES.Poisson()])
def test_replicates_refit(family):
    measure = Coefficient("active ~ female + age", "female", family=family)
    found = dp.estimate(survey("income", "fay"), measure)
    again = [
        dp.estimate(survey("income", data=DATA.assign(weight=DATA[f"fay{r}"])), measure)
        for r in range(1, 17)
    ]
    moves = np.array([own.params - found.params for own in again])
    assert_allclose(found.cov_params(), moves.T @ moves / 4, rtol=1e-7)


@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")
@pytest.mark.parametrize("strata", [None, "area"])
@pytest.mark.parametrize(
    "measure",
    [
        Coefficient("x", "x"),
        Coefficient("x + I(x**2) + z", "z"),
        Coefficient("x", "x", family=FAMILIES.Poisson()),
    ],
)
def test_every_arrangement_has_the_t_value_of_estimate(measure, strata):
    data = tiny().query("time > 0").reset_index(drop=True)
    x, z = np.random.default_rng(0).normal(size=(2, len(data)))
    data = data.assign(
        w=1 + data.index % 4, x=x, z=z, area=data.cluster.isin(list("adx"))
    )

    def t(time):
        own = panel(data.assign(time=time), weights="w", strata=strata)
        return dp.estimate(own, measure).change().tvalues.item()

    result = run(panel(data, weights="w", strata=strata), measure)
    every = oracles.arrangements(data, (1, 2), True, strata)
    null = np.sort(result.null_distribution.iloc[:, 0])
    assert_allclose(null, np.sort(list(map(t, every))), atol=1e-7)


def test_a_term_means_the_same_on_every_occasion():
    data = DATA.assign(age=DATA.age + 4 * (DATA.year - 2021))
    knots = sm.add_constant(pd.DataFrame(patsy.dmatrix("bs(age, df=5) - 1", data)))
    wanted = [
        sm.WLS(d.income, knots.loc[d.index], d.weight).fit().params[2]
        for _, d in data.groupby("year")
    ]
    assert_allclose(estimate("bs(age, df=5)", "bs(age, df=5)[2]", data).params, wanted)


def test_a_large_offset_costs_no_digits():
    moved = DATA.assign(income=DATA.income + 1e9, age=DATA.age + 1e6)
    ours, theirs = (estimate("age + female", "age", data) for data in (moved, DATA))
    assert_allclose(ours.params, theirs.params, rtol=1e-7)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-7)


def test_an_absent_category_matters_only_to_its_own_coefficients():
    data = DATA.assign(
        educ=DATA.educ.mask((DATA.year == 2022) & (DATA.educ == "low"), "high")
    )
    assert estimate("educ + age", "age", data).params.notna().all()
    with pytest.warns(dp.DataWarning, match=r"educ\[T.low\] has no value in 2022"):
        found = estimate("educ + age", "educ[T.low]", data)
    assert found.params.isna().tolist() == [False, True, False]
    slope = found.trend().params.item()
    assert slope == pytest.approx((found.params.iloc[2] - found.params.iloc[0]) / 3)
    with pytest.raises(dp.InputError, match="no value in 2022"):
        run(survey("income", data=data), Coefficient("educ + age", "educ[T.low]"))


def test_separation():
    all_active = (DATA.year == 2024) & (DATA.female == 1)
    data = DATA.assign(active=DATA.active.mask(all_active, 1))
    logit = {"data": data, "family": FAMILIES.Binomial()}
    with pytest.warns(dp.DataWarning, match="female has no value in 2024.*separation"):
        estimate("active ~ female + age", "female", **logit)
    # Another coefficient has a limit: that of the rows that are not separated.
    found = estimate("active ~ female + age", "age", **logit)
    men = data.query("year == 2024 and female == 0")
    wanted = smf.glm(
        "active ~ age", men, family=logit["family"], var_weights=men.weight
    )
    assert found.params.iloc[2] == pytest.approx(wanted.fit().params["age"], rel=1e-6)


@pytest.mark.parametrize("kind", ["Float64", "int64[pyarrow]", "object"])
def test_rows_without_a_covariate_stay_in_the_design(kind):
    lacking = (DATA.index % 9 == 0) | (DATA.stratum + DATA.psu == 2)
    data = DATA.assign(
        **{"the age": DATA.age.astype(kind).mask(lacking)},
        educ=DATA.educ.astype("string[pyarrow]"),
        female=DATA.female.astype("boolean"),
    )
    found = estimate("female + educ + Q('the age')", "female", data)
    assert f"{lacking.sum()} in 'the age'" in words(found)
    own = dp.estimate(PANEL, Coefficient("female + educ + age", "female"), by=~lacking)
    assert_allclose(found.cov_params(), own.cov_params().iloc[3:, 3:], rtol=1e-8)
    assert_allclose(found.params, own.params[3:], rtol=1e-9)


def test_the_callers_names_and_results_without_them():
    def decades(age):
        return age / years

    years = age = 10
    assert age  # A column goes before a variable of its name.
    measure = Coefficient("decades(age) + I(female * years)", "decades(age)")
    found = dp.estimate(PANEL, measure)
    assert_allclose(found.params, 10 * estimate("age + female", "age").params)
    for result in (found.trend(), run(PANEL, measure, 99)):
        assert words(pickle.loads(pickle.dumps(result))) == words(result)
        assert "(least squares)" in words(result)


@pytest.mark.parametrize(
    ("formula", "term", "family", "message"),
    [
        ("educ + age", "educ", None, r"Choose from 'Intercept', 'educ\[T.low\]'"),
        ("age + I(2 * age)", "age", None, "collinear"),
        ("agee", "agee", None, "no column 'agee'"),
        ("f(age)", "age", None, "Unknown function 'f'"),
        ("age +", "age", None, "cannot be read"),
        ("I(age^2)", "age", None, "no power"),
        ("np.log(active)", "Intercept", None, "not a usable number"),
        ("educ ~ age", "age", None, "one number for each row"),
        ("C(income)", "Intercept", None, "categories"),
        ("age", "age", FAMILIES.Binomial(), "cannot fit"),
        ("active ~ age", "age", FAMILIES.Gamma(), "cannot fit"),
        ("age", "age", FAMILIES.Binomial, "an instance"),
    ],
)
def test_refusals(formula, term, family, message):
    with pytest.raises(dp.InputError, match=message):
        estimate(formula, term, family=family)


def test_the_summaries_say_which_category_a_short_name_stands_for():
    own = survey("income", data=DATA.assign(sex=np.where(DATA.female, "f", "m")))
    gap = Coefficient("income ~ sex", "sex")
    for result in (dp.estimate(own, gap), run(own, gap, 19)):
        assert "The coefficient of sex[T.m] is from income ~ sex" in words(result)


@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")
@pytest.mark.parametrize("options", [{}, {"standardize": "x"}, {"composite": True}])
@pytest.mark.parametrize(
    ("family", "level", "intercept"),
    [(None, 0, 0), (None, 1, 1), (FAMILIES.Poisson(), 1, 0)],
)
def test_an_exact_fit_has_no_noise(family, level, intercept, options):
    rng = np.random.default_rng(0)
    time, seat, _ = np.indices((2, 20, 4)).reshape(3, -1)
    data = pd.DataFrame({"time": time, "cluster": seat + 4 * time, "g": seat % 2})
    data["x"] = rng.random(len(data))
    data["y"] = np.where(data.g, level, rng.poisson(2, len(data)))
    own = dp.Panel.from_frame(data, "y", "time", "cluster")
    measure = Coefficient("x", family=family)
    levels = dp.estimate(own, measure, by="g", **options)
    table = levels.summary_frame().query("group == 1")
    assert table.estimate.tolist() == [intercept, intercept, 0, 0]
    assert (table.std_err == 0).all()
    assert levels.change().summary_frame().query("group == 1").pvalue.isna().all()
    test = dp.RotatingPermutationTest(own, measure, by="g", **options).run(19, rng=0)
    assert not (test.summary_frame().query("group == 1").pvalue < 1).any()
