"""What a statsmodels script expects of a fit: predict, aic, bic and f_test."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.discrete.discrete_model import MNLogit

import drmperm as dp
from tests.panels import model, rotating

DATA = rotating(drop=2).drop(range(0, 200, 3))
NEW = np.array([12.5, 18.0, 20.25, 23.0, 29.0])


@pytest.mark.peer
@pytest.mark.parametrize(
    "terms",
    [
        "y",
        "y + I(y ** 2)",
        "np.log(y) + I(y > 20)",
        "cr(y, df=3, constraints='center')",
    ],
)
@pytest.mark.parametrize("baseline", [0, 2])
def test_predict_gives_mnlogits_odds_over_those_of_the_sizes(terms, baseline):
    logit = MNLogit.from_formula(f"time ~ {terms}", DATA).fit(disp=0, tol=1e-10)
    chances = logit.predict(pd.DataFrame({"y": NEW})) / DATA.groupby("time").size()
    found = model(DATA, terms, baseline=baseline).fit().predict(NEW)
    assert_allclose(found, chances.div(chances[baseline], axis=0), 1e-6)
    assert found.index.tolist() == NEW.tolist()


@pytest.mark.parametrize("basis", ["auto", "qspline(y, 3)", "I(y == 15) + y"])
def test_predict_is_the_ratio_of_the_fitted_masses(basis, tmp_path):
    """A spline keeps its knots, and a mass that an occasion lacks has a ratio of 0."""
    y = DATA.y.round(1).mask((DATA.y < 15.5) & (DATA.time < 2), 15)
    y = y.mask((y == 15) & (DATA.time == 2), 15.1)
    fit = model(DATA.assign(y=y), basis).fit()
    masses = np.diff(fit.cdf(np.r_[0, np.unique(y)]), axis=0)
    assert_allclose(fit.predict(), masses / masses[:, :1], 1e-7, 1e-9)
    few = np.unique(y)[5:8]
    assert_allclose(fit.predict(few), fit.predict().loc[few])
    assert_allclose(fit.predict(few[0]), fit.predict().loc[few[0]])
    fit.save(tmp_path / "fit")
    assert_allclose(type(fit).load(tmp_path / "fit").predict(NEW), fit.predict(NEW))


def test_predict_is_missing_where_the_basis_is_not_defined():
    found = model(DATA, "gamma").fit().predict([-1, 20])
    assert found[1].isna().tolist() == [True, False]


def test_the_criteria_are_those_of_compare_bases():
    fit = model(DATA, "gamma").fit()
    row = dp.compare_bases(fit, ["gamma", "normal"]).loc["gamma"]
    assert fit.aic == pytest.approx(row.clic)
    assert fit.bic == pytest.approx(
        row.penalty * np.log(DATA.cluster.nunique()) - 2 * row.llf
    )


def test_without_clusters_the_penalty_is_near_the_number_of_slopes():
    fit = model(rotating(clusters=300, size=1), "y", cluster=None).fit()
    assert fit.aic / 2 + fit.llf == pytest.approx(2, abs=0.2)


def test_f_test_is_walds_with_the_f_distribution():
    fit = model(DATA).fit(cov_type="nonrobust")
    for results, rows in ((fit, [1, 2]), (fit.estimate("mean").change("all"), [0, 1])):
        matrix = np.eye(len(results.params))[rows]
        found, wanted = results.f_test(matrix), results.wald_test(matrix, use_f=True)
        assert (found.fvalue, found.pvalue) == (wanted.fvalue, wanted.pvalue)
        assert found.df_num == 2
