"""Every way of writing a basis, and the mistakes that patsy would let through."""

import logging

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from tests import oracles
from tests.panels import model, rotating

DATA = rotating().rename(columns={"y": "mor"}).assign(age=3)
Y = DATA.mor.to_numpy()
log = logging.getLogger(__name__)  # must not hide log() in a formula


def masses(formula, data=DATA):
    def cube(x):
        return x**3

    knot = 20
    assert cube(knot) == 8000
    return (
        dp.DensityRatioModel.from_formula(formula, data, "time", "cluster")
        .fit()
        .el_weights
    )


@pytest.mark.peer
@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("mor ~ normal", [Y, Y**2]),
        ("mor ~ y + I(mor**2)", [Y, Y**2]),
        ("mor ~ 0 + mor + I(mor**2)", [Y, Y**2]),
        ("mor ~ center(y) + I(center(y)**2) - 1", [Y, Y**2]),
        ("mor ~ gamma", [np.log(Y), Y]),
        ("mor ~ log(y) + sqrt(y)", [np.log(Y), Y**0.5]),
        ("mor ~ lognormal", [np.log(Y), np.log(Y) ** 2]),
        ("np.log(mor) ~ normal", [np.log(Y), np.log(Y) ** 2]),
        ("np.log(mor) ~ np.log(mor) + I(np.log(mor)**2)", [np.log(Y), np.log(Y) ** 2]),
        ("I(mor / age) ~ y", [Y]),
        ("mor ~ general", [np.log(Y), Y, Y**2]),
        ("mor ~ cube(y) + abs(y - knot)", [Y**3, abs(Y - 20)]),
        ("mor ~ y + y:exp(-y / 9)", [Y, Y * np.exp(-Y / 9)]),
        ("mor ~ bs(y, df=4)", patsy.dmatrix("0 + bs(Y, df=4)").T),
        ("mor ~ cr(mor, df=4)", patsy.dmatrix("0 + cr(Y, df=4)").T[:-1]),
    ],
)
def test_formulas_give_the_masses_of_mnlogit(formula, columns):
    refit = oracles.Refit(Y, DATA.time, np.column_stack(list(columns)))
    assert_allclose(masses(formula), refit.masses, rtol=1e-7)


@pytest.mark.parametrize(
    "basis",
    [
        "y + I(y**2)",
        lambda y: np.column_stack([y, y**2]),
        lambda y: [y, y**2],
        lambda y: np.vander(y, 3, increasing=True),
    ],
)
def test_the_basis_argument(basis):
    fit = dp.DensityRatioModel(Y, DATA.time, basis=basis).fit()
    assert_allclose(
        fit.params,
        dp.DensityRatioModel(Y, DATA.time, basis="normal").fit().params,
        rtol=1e-9,
    )


def test_parameters_are_named_and_on_the_users_scale():
    fit = dp.DensityRatioModel.from_formula(
        "mor ~ I(mor**2 / 3) + mor", DATA, "time", baseline="1"
    ).fit()
    terms = ["Intercept", "I(mor ** 2 / 3)", "mor"]
    assert list(fit.params.index) == [f"{t}[{k}]" for k in (0, 2) for t in terms]
    tilts = np.column_stack([Y**0, Y**2 / 3, Y]) @ fit.params.to_numpy().reshape(2, 3).T
    weights = fit.el_weights
    assert_allclose(weights[[0, 2]].div(weights[1], axis=0), np.exp(tilts), rtol=1e-9)


def test_the_quantiles_are_those_of_the_left_side():
    logs = dp.DensityRatioModel.from_formula("np.log(mor) ~ normal", DATA, "time").fit()
    plain = dp.DensityRatioModel.from_formula("mor ~ lognormal", DATA, "time").fit()
    assert_allclose(logs.quantile(0.1), np.log(plain.quantile(0.1)), rtol=1e-14)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("mor ~ y + y**2", r"I\(y\*\*2\)"),
        ("mor ~ mor + (mor)**2", r"I\(y\*\*2\)"),
        ("mor ~ y + y*y", "arithmetic"),
        ("mor ~ y + I(y^2)", r"\^ does not mean"),
        ("mor ~ y + 2*y", "arithmetic"),
        ("mor**2 ~ normal", r"I\(mor\*\*2\)"),
        ("mor + age ~ normal", "only one response"),
        ("mor ~ y + age", "column 'age'.*standardize="),
        ("mor ~ C(time)", "column 'time'"),
        ("np.log(mor) ~ mor", "column 'mor'.*written as y"),
        ("mor ~ y + I(2 * y + 1)", r"I\(2 \* y \+ 1\) is collinear.*y"),
        ("mor ~ log(y) + log(y**2)", "collinear"),
        ("mor ~ y + I(0 * y + 1)", "constant"),
        ("mor ~ y + I(knot)", "does not depend"),
        ("mor ~ 1", "no term"),
        ("mor ~ np.cumsum(y)", "function of the response alone"),
        ("mor ~ I(y * Y)", "function of the response alone"),
        ("I(mor * Y) ~ normal", "variable 'Y'"),
        ("mor ~ spline(y)", "Unknown name 'spline'"),
        ("mor ~ bs(y, df=1)", "cannot be computed"),
        ("mor ~ bs(y, df=100000)", "limit of 50"),
        ("mor ~ C(y)", "limit of 50"),
        ("mor ~ y +", "cannot be read"),
        ("mor ~ log(y", "cannot be read"),
        ("mor", "left of ~"),
        ("~ normal", "left of ~"),
        ("mro ~ normal", "Did you mean 'mor'"),
        ("np.log(mro) ~ normal", "Did you mean 'mor'"),
        (None, "must be text"),
    ],
)
def test_mistakes(formula, message):
    with pytest.raises(dp.InputError, match=message):
        masses(formula)


@pytest.mark.parametrize("value", [0, -2.5])
@pytest.mark.parametrize(
    "formula", ["mor ~ gamma", "mor ~ np.log(mor)", "np.log(mor) ~ normal"]
)
def test_a_log_never_drops_a_row(formula, value):
    data = DATA.assign(mor=DATA.mor.mask(DATA.index == 3, value))
    with pytest.raises(dp.InputError, match=f"is {value} .1 of 360 rows.*positive"):
        masses(formula, data)


def test_a_column_named_y_under_a_transformation_can_be_ambiguous():
    with pytest.raises(dp.InputError, match="could be the column or the response"):
        masses("np.log(y) ~ np.log(y) + y", rotating())


def test_fewer_distinct_values_than_terms():
    with pytest.raises(dp.InputError, match="only 2 distinct values"):
        model(rotating().assign(y=lambda d: d.y > 20))


@pytest.mark.parametrize(
    "function", [lambda y: None, lambda y: y[:5], lambda y: y.astype(str)]
)
def test_a_basis_function_that_returns_something_else(function):
    with pytest.raises(TypeError, match="a row for each"):
        dp.DensityRatioModel(Y, DATA.time, basis=function)


@pytest.mark.parametrize("basis", ["gamma", "lognormal", "general"])
def test_terms_that_differ_by_little_more_than_rounding(basis):
    with pytest.raises(dp.InputError, match="collinear.*subtract that value"):
        masses(f"mor ~ {basis}", DATA.assign(mor=Y + 1e7))


@pytest.mark.parametrize("rows", [2000, 2160])
def test_a_formula_behaves_alike_at_any_number_of_rows(rows):
    data = dp.datasets.load_lumber().head(rows)
    with pytest.raises(dp.InputError, match="cannot be computed.*outside"):
        dp.DensityRatioModel(data.mor, data.year, basis="bs(y, df=4, lower_bound=30)")
    y = np.r_[np.linspace(1, 2, rows - 1), 9]
    built = dp.DensityRatioModel(
        y, np.arange(rows) % 2, basis="cr(y, knots=[1.5, 2.5])"
    )
    assert len(built.exog_names) == 4


def test_a_response_named_like_a_function():
    data = dp.datasets.load_lumber().rename(columns={"mor": "I"})
    built = dp.DensityRatioModel.from_formula("I ~ y + I(I**2)", data, "year")
    wanted = dp.DensityRatioModel(data.I, data.year, basis="normal")
    assert built.fit().llf == pytest.approx(wanted.fit().llf, abs=1e-9)


class Subclass(dp.DensityRatioModel):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)

    @classmethod
    def of_frame(cls, formula, data):
        power = 2  # noqa: F841
        return cls.from_formula(formula, data, "time")


def test_a_subclass_sees_its_own_names_and_its_callers():
    def raised(y, power=2):
        return y**power

    data = rotating()
    wanted = dp.DensityRatioModel(data.y, data.time, basis="normal").fit().llf
    for own in (
        Subclass(data.y, data.time, basis="y + raised(y)"),
        Subclass.of_frame("y ~ y + raised(y, power)", data),
    ):
        assert own.fit().llf == pytest.approx(wanted, rel=1e-12)


def test_eval_env():
    def bend(y):
        return y**2

    def build(eval_env):
        return dp.DensityRatioModel.from_formula(
            "y ~ y + bend(y)", data, "time", eval_env=eval_env
        )

    data = rotating()
    wanted = dp.DensityRatioModel(data.y, data.time, basis="normal").fit().llf
    for eval_env in (1, {"bend": bend}, patsy.EvalEnvironment.capture()):
        assert build(eval_env).fit().llf == pytest.approx(wanted, rel=1e-12)
    table = dp.compare_bases(build(1), "y + f(y)", eval_env={"f": bend})
    assert table.llf.item() == pytest.approx(wanted, rel=1e-12)
    for eval_env, cause in (
        (0, "bend"),
        (-1, "bend"),
        (999, "beyond"),
        ("up", "whole"),
    ):
        with pytest.raises(dp.InputError, match=cause):
            build(eval_env)
