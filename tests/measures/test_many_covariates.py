"""A formula with many columns is never held whole, and gives what a held one gives."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.genmod.families import Binomial

import drmperm as dp
from drmperm.data import _covariates
from drmperm.data._covariates import Formula
from drmperm.design._clusters import design_of
from drmperm.measures import Coefficient, _coefficient
from drmperm.measures._regression import SparseColumns
from drmperm.measures._standardised import read_composition

pytestmark = pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    time, seat = np.divmod(np.flatnonzero(rng.random(3 * 200) < 0.9).repeat(2), 200)
    home, n = seat + 50 * time, len(time)
    age = np.where(rng.random(n) < 0.03, np.nan, rng.integers(16, 66, n))
    y = rng.normal(size=n) + home % 6 / 5 + np.nan_to_num(age) / 40
    columns = {"y": y, "time": time, "home": home, "state": home % 6, "age": age}
    return pd.DataFrame(columns).assign(
        w=rng.uniform(1, 3, n), job=rng.choice([*"cab"], n), high=1 * (y > 1.5)
    )


@pytest.fixture(scope="module")
def panel(data):
    return dp.Panel.from_frame(data, "y", "time", "home", strata="state", weights="w")


@pytest.fixture
def returns(monkeypatch):
    """Return a function that gathers what a method of SparseColumns returns."""

    def watch(name):
        method, found = getattr(SparseColumns, name), []

        def watched(*arguments):
            found.append(method(*arguments))
            return found[-1]

        monkeypatch.setattr(SparseColumns, name, watched)
        return found

    return watch


@pytest.mark.parametrize(
    "formula",
    [
        "C(state) * job * age",
        "0 + job:C(state, Sum) + I(w > 2):age",
        "bs(w, df=4):C(job, levels=['c', 'b', 'a']) + C(state, Poly) + age",
        "C(job, [[1], [2], [4]]):w + age",
    ],
)
def test_the_matrix_is_patsys(data, panel, formula):
    held = panel
    found = Formula.of(formula, {}, "formula").on(held)
    wanted = patsy.dmatrix(formula, data, return_type="dataframe")
    assert found.names == list(wanted)
    wanted = wanted.reindex(data.index, fill_value=0).to_numpy()[held._sample.position]
    assert_allclose(found.matrix[:], wanted, rtol=1e-13)
    assert_array_equal(found.matrix[np.array([7, 2])], found.matrix[:][[7, 2]])


@pytest.mark.parametrize(
    ("measure", "standardize", "is_sparse"),
    [
        (Coefficient("age + C(state)", "age"), None, False),
        (Coefficient("high ~ age + C(state)", "age", family=Binomial()), None, False),
        (["mean", "total"], "C(state) + I(age + 1e6)", True),
        ("mean", "I(age + 1e4) + I((age + 1e4) ** 2)", False),
    ],
)
def test_rows_on_demand_give_the_same_estimates(
    panel, measure, standardize, is_sparse, monkeypatch, returns
):
    def numbers():
        found = dp.estimate(panel, measure, standardize=standardize)
        return np.column_stack([found.params, found.df, found.cov_params()])

    wanted, sums = numbers(), returns("errors_of_means")
    monkeypatch.setattr(_covariates, "_HELD_CELLS", 0)
    assert_allclose(numbers(), wanted, rtol=1e-9)
    assert bool(sums) == is_sparse


def test_the_targets_units_need_no_dense_sums(panel, monkeypatch):
    monkeypatch.setattr(_covariates, "_HELD_CELLS", 0)
    held = panel
    design = design_of(held._sample)
    composition = read_composition(held, "C(state) + age", 1, {})
    wanted = design.units(composition.target_sums(design).toarray())
    assert_allclose(composition.target_units(design), wanted, atol=1e-13)


@pytest.mark.parametrize("options", [{}, {"occasions": "trend"}, {"by": "job"}])
@pytest.mark.parametrize(
    ("formula", "is_sparse"),
    [("age + C(state)", True), ("age + C(state) + I(w + 1e4)", False)],
)
def test_a_wide_coefficient_has_the_same_test(
    panel, formula, is_sparse, options, monkeypatch, returns
):
    def numbers():
        test = dp.RotatingPermutationTest(panel, Coefficient(formula, "age"), **options)
        found = test.run(19, rng=1)
        return np.r_[np.ravel(found.statistics), np.ravel(found.null_distribution)]

    wanted, tables = numbers(), returns("products")
    assert not tables
    monkeypatch.setattr(_coefficient.LeastSquares, "_is_wide", lambda *_: True)
    assert_allclose(numbers(), wanted, rtol=1e-9, atol=1e-10)
    assert {table is not None for table in tables} == {is_sparse}
