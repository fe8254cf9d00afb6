"""The fit: its invariances, its shapes, and when it does not exist."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import drmperm as dp
from tests import oracles
from tests.core.constraints import check_ratio
from tests.panels import model, rotating, run

DATA = rotating()
FIT = model(DATA).fit()


@pytest.mark.parametrize("baseline", [1, 2])
def test_the_distributions_do_not_depend_on_the_baseline(baseline):
    fit = model(DATA, baseline=baseline).fit()
    assert_allclose(fit.cdf([17, 20, 23]), FIT.cdf([17, 20, 23]), atol=1e-13)
    own = slice(3 * baseline - 3, 3 * baseline)
    assert_allclose(fit.params.iloc[:3], -FIT.params.iloc[own], rtol=1e-10)
    assert_allclose(fit.bse.iloc[:3], FIT.bse.iloc[own], rtol=1e-10)
    assert fit.llr_pvalue == pytest.approx(FIT.llr_pvalue)


def test_shapes_follow_pandas():
    for method, point in ((FIT.cdf, 20), (FIT.pdf, 20), (FIT.quantile, 0.5)):
        one, several = method(point), method([point, point / 2])
        assert list(one.index) == list(several.columns) == [0, 1, 2]
        assert list(several.index) == [point, point / 2]
        assert_allclose(one, several.iloc[0], rtol=1e-14)
    assert FIT.cdf([-np.inf, np.inf]).to_numpy().tolist() == [[0] * 3, [1] * 3]


def test_the_fit_reproduces_each_mean_when_y_is_in_the_basis():
    assert_allclose(FIT.mean(), DATA.groupby("time").y.mean(), rtol=1e-13)


def test_the_likelihood_is_that_of_the_masses():
    own = FIT.el_weights.to_numpy()[np.arange(len(DATA)), DATA.time]
    assert FIT.llf == pytest.approx(np.log(own).sum(), rel=1e-13)


def test_the_density_is_a_weighted_kernel_estimate():
    masses, x = FIT.el_weights[2], np.linspace(5, 35, 601)
    sd = np.sqrt(np.cov(DATA.y, aweights=masses, ddof=0))
    iqr = FIT.quantile(0.75)[2] - FIT.quantile(0.25)[2]
    width = 1.06 * len(DATA) ** -0.2 * min(sd, iqr / 1.34)
    assert_allclose(
        FIT.pdf(x)[2], stats.norm.pdf(x[:, None], DATA.y, width) @ masses, atol=1e-14
    )
    assert_allclose(integrate.trapezoid(FIT.pdf(x), x, axis=0), 1, rtol=1e-6)


def test_changing_what_was_returned_changes_nothing():
    before = FIT.params.copy()
    params = FIT.params
    params.iloc[:] = 0
    assert_array_equal(FIT.params, before)


@pytest.mark.peer
@pytest.mark.parametrize("shift", [3, 5])
def test_the_el_ratio_survives_large_changes(shift):
    data = DATA.assign(y=DATA.y + shift * (DATA.time == 2))
    fit = model(data).fit()
    refit = oracles.Refit(data.y, data.time, np.column_stack([data.y, data.y**2]))
    for level in (0.05, 0.5, "mean"):
        root = fit.el_ratio(level).signed_root
        assert root == pytest.approx(refit.signed_root(level, (1, 2), 20), abs=1e-7)
        assert fit.el_ratio(level, occasions=(2, 1)).signed_root == pytest.approx(-root)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("shift", [7, 9])
@pytest.mark.parametrize("level", [0.05, 0.5, None])
def test_changes_too_large_for_a_plain_root_finder(shift, level):
    fit = model(DATA.assign(y=DATA.y + shift * (DATA.time == 1))).fit()
    check_ratio(fit, level)
    result = run(
        fit, "elr" if level else "elr_mean", 9, q=level or 0.5, occasions=(0, 1)
    )
    root = fit.el_ratio(level or "mean", occasions=(0, 1)).signed_root
    assert result.statistics.iloc[0] == pytest.approx(root, abs=1e-7)


def test_identical_occasions_have_a_ratio_of_zero():
    first = DATA[DATA.time == 0]
    fit = model(pd.concat([first, first.assign(time=1)])).fit()
    assert fit.el_ratio("mean").signed_root == fit.el_ratio(0.5).signed_root == 0
    assert (run(fit, ["el", "elr", "elr_mean", "composite"]).pvalues == 1).all()


@pytest.mark.parametrize("outlier", [1e6, 1e9, -1e12])
def test_a_huge_outlier_gives_the_limit_of_large_ones(outlier):
    def cdf(value):
        data = DATA.assign(y=DATA.y.mask(DATA.index == 200, value))
        return model(data).fit().cdf([17, 20, 23])

    assert_allclose(cdf(outlier), cdf(np.sign(outlier) * 1e4), atol=1e-4)
    assert_allclose(cdf(outlier), cdf(10 * outlier), atol=1e-6)


@pytest.mark.parametrize("size", 10.0 ** np.arange(4, 12))
def test_several_outliers_give_the_right_fit_or_are_named(size):
    def cdf(size):
        data = DATA.copy()
        data.loc[[200, 201, 202], "y"] = size * np.r_[1, 2, 3]
        return model(data).fit().cdf(18)

    if size < 1e6:
        assert_allclose(cdf(size), cdf(1e3), atol=1e-4)
    else:
        with pytest.raises(dp.InputError, match=r"such as 3e\+\d+ lie so far"):
            cdf(size)


SEPARATED = {
    "one far away": DATA.y + 100 * (DATA.time == 2),
    "the baseline far away": DATA.y + 100 * (DATA.time == 0),
    "in a gap of the others": np.where(
        DATA.time == 1, 20 + DATA.y / 1e3, DATA.y + np.sign(DATA.y - 20)
    ),
    "touching": np.where(DATA.time == 2, DATA.y.clip(20), DATA.y.clip(upper=20)),
    "one is constant": DATA.y.mask(DATA.time == 2, 20),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", SEPARATED)
def test_separated_occasions(name):
    built = model(DATA.assign(y=SEPARATED[name]))
    for work in (
        built.fit,
        lambda: built.fit(maxiter=5),
        lambda: run(built),
        lambda: run(built, "elr"),
    ):
        with pytest.raises(dp.SeparationError, match="separated.*no maximum"):
            work()


def test_a_fit_that_is_cut_short_is_refused():
    with pytest.raises(dp.ConvergenceError, match="maxiter=1"):
        model(DATA).fit(maxiter=1)


@pytest.mark.parametrize("level", [0, 1, 5, -0.1, np.nan, "half", None, []])
def test_levels_outside_the_unit_interval(level):
    for work in (
        FIT.quantile,
        FIT.el_ratio,
        FIT.quantile_ci,
        FIT.conf_int,
        FIT.summary,
        lambda q: run(FIT, q=q),
        run(FIT).conf_int,
    ):
        with pytest.raises(dp.InputError, match="q |alpha "):
            work(level)


@pytest.mark.parametrize("level", [1e-4, 0.9999])
def test_a_level_too_extreme_for_the_data(level):
    for work in (
        FIT.el_ratio,
        *(lambda q, s=s: run(FIT, s, q=q) for s in ("em", "el", "elr")),
    ):
        with pytest.raises(dp.InputError, match="too extreme"):
            work(level)


@pytest.mark.parametrize("decimals", [2, 12])
def test_the_cdf_at_a_float32_value_includes_that_value(decimals):
    data = DATA.assign(y=DATA.y.round(decimals).astype("float32"))
    fit = model(data).fit()
    for value in data.y.to_numpy()[:20]:
        assert_allclose(fit.cdf(value), fit.el_weights[data.y <= value].sum())
