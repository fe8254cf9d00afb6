"""Several coefficients from one fit."""

import pickle

import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.genmod.families import Binomial

import drmperm as dp
from drmperm.measures import Coefficient, _coefficient
from tests.measures.several import DATA, PANEL, agrees_with_r
from tests.panels import panel, run
from tests.release.test_release import check_public

pytestmark = pytest.mark.filterwarnings("ignore:A covariate is missing")
MODELS = {
    "least_squares": ("np.log(y) ~ sex + hours", None, "hours"),
    "logistic": ("I(1 * (y > 20000)) ~ sex + age", Binomial(), "age"),
}


@pytest.mark.peer
@pytest.mark.parametrize(
    ("key", "tolerance"), [("least_squares", 1e-9), ("logistic", 1e-7)]
)
def test_against_svyglm(key, tolerance):
    formula, family, _ = MODELS[key]
    agrees_with_r(
        dp.estimate(PANEL, Coefficient(formula, family=family)), key, tolerance
    )


@pytest.mark.parametrize(("formula", "family", "last"), MODELS.values())
def test_each_is_what_it_is_alone_and_the_fit_is_shared(
    formula, family, last, monkeypatch
):
    calls, grams = [], _coefficient.grams
    monkeypatch.setattr(_coefficient, "grams", lambda *a: calls.append(1) or grams(*a))
    together = Coefficient(formula, family=family)
    alone = [Coefficient(formula, t, family=family) for t in ("Intercept", "sex", last)]
    ours = dp.estimate(PANEL, together, by="group")
    shared = len(calls)
    theirs = dp.estimate(PANEL, alone, by="group")
    assert shared < 0.6 * (len(calls) - shared)
    assert_array_equal(ours.conf_int(), theirs.conf_int())
    assert_array_equal(*(run(PANEL, x, 5).null_distribution for x in (together, alone)))


def test_a_listed_term_brings_all_its_coefficients():
    measure = Coefficient("age ~ band + sex + y", ["y", "band"])
    test = pickle.loads(
        pickled := pickle.dumps(dp.RotatingPermutationTest(PANEL, measure))
    )
    check_public(pickled)
    names = [f"coefficient({term})" for term in ("y", "band[T.mid]", "band[T.high]")]
    assert test.run(5, rng=1).pvalues.index.tolist() == names
    with pytest.raises(dp.InputError, match="'sex"):
        dp.estimate(PANEL, Coefficient("age ~ sex", ["sx"]))
    with pytest.raises(dp.InputError, match="its own response, age"):
        dp.estimate(PANEL, measure.of("y"))


def test_the_table_names_its_response_and_counts_the_rows_used():
    found = dp.estimate(PANEL, Coefficient("np.log(y) ~ sex + hours"))
    assert found.model.endog_names == "np.log(y)"
    (table,) = found.summary_table().tables
    assert table.title == "Regression coefficients of np.log(y)"
    assert [row[0] for row in table.data[1:7:2]] == ["Intercept", "sex[T.m]", "hours"]
    assert table.data[7] == ["Rows", *map(str, DATA.groupby("time").hours.count())]
    assert len(found.summary().tables) == 2
    assert str(found.summary()).count("least squares") == 1
    of_logs = dp.estimate(panel(DATA), Coefficient("sex").of("np.log(y)"))
    wanted = dp.estimate(panel(DATA), Coefficient("np.log(y) ~ sex"))
    assert_allclose(of_logs.conf_int(), wanted.conf_int(), rtol=1e-9)
