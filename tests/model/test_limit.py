"""Partial separation: coefficients run off, and the fit is their limit."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

import drmperm as dp
from benchmarks import panels
from tests.panels import model, rotating, run

DATA = rotating()
# Only the last two occasions have zeros, so the first has no row under that term.
HELD = DATA.assign(y=DATA.y.mask((DATA.time > 0) & (DATA.index % 7 == 0), 0.0))
BASIS = "I(y == 0) + y"


def limit(data, columns, absent):
    """Maximise the likelihood with the shares marked ``absent`` held at 0."""
    time = np.unique(data.time, return_inverse=True)[1]
    own = np.eye(time.max() + 1)[time]
    q = np.linalg.qr(np.column_stack([np.ones(len(data)), columns]))[0]

    def logs(beta):
        eta = q @ beta.reshape(q.shape[1], -1)
        return special.log_softmax(np.where(absent, -np.inf, eta), axis=1)

    found = optimize.least_squares(
        lambda beta: (q.T @ (own - np.exp(logs(beta)))).ravel(),
        np.zeros(q.shape[1] * own.shape[1]),
        gtol=1e-15,
    )
    masses = pd.DataFrame(np.exp(logs(found.x))).groupby(data.y.to_numpy()).sum()
    return (masses / masses.sum()).cumsum()


def test_the_limit_of_an_indicator():
    fit = model(HELD, BASIS, baseline=1).fit()
    absent = np.outer(HELD.y == 0, [True, False, False])
    wanted = limit(HELD, np.column_stack([HELD.y == 0, HELD.y]), absent)
    assert fit.converged
    assert_allclose(fit.cdf(wanted.index), wanted, atol=1e-11)
    assert fit.params[np.isinf(fit.params)].to_dict() == {
        "I(y == 0)[T.True][0]": -np.inf
    }
    assert fit.bse.isna().equals(np.isinf(fit.params))
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())
    with pytest.raises(dp.InputError, match="no finite value"):
        fit.wald_test(np.eye(6)[[1]])
    assert fit.el_test(equal=[0, 1]).pvalue < 0.01 < fit.el_test(equal=[1, 2]).pvalue


def test_the_limit_of_a_spline():
    data = dp.datasets.load_flights().set_axis(["time", "cluster", "y", ""], axis=1)
    data = data[data.time.isin([1, 2, 5, 12])]
    basis = "bs(y, knots=(104, 112, 122))"
    absent = np.outer(data.y < 104, [False, False, False, True])
    wanted = limit(data, patsy.dmatrix(basis + " - 1", data), absent)
    assert_allclose(model(data, basis).fit().cdf(wanted.index), wanted, atol=1e-8)


def test_errors_are_those_of_a_fit_that_is_nearly_at_the_limit():
    near = pd.concat([HELD.assign(w=1.0), HELD[:1].assign(y=0.0, w=1e-5)])
    fits = model(HELD, BASIS).fit(), model(near, BASIS, weights="w").fit()
    assert np.isfinite(fits[1].params).all()
    assert_allclose(*(fit.cdf_ci(19).std_err for fit in fits), rtol=1e-5)


@pytest.mark.parametrize("zeros", ["in the pair", "in two clusters"])
@pytest.mark.slow
def test_permutations_equal_refits(zeros):
    data = HELD
    if zeros == "in two clusters":  # Half of the arrangements leave one side without.
        data = HELD.assign(y=HELD.y.where(HELD.cluster == 10, DATA.y))
        data.loc[data.cluster == 11, "y"] *= data.time != 1

    def refit(read):
        return dp.Statistic.from_frame(lambda f, a, b: read(model(f, BASIS).fit()))

    plain = [
        refit(lambda fit: fit.quantile(0.3).diff()[2]),
        refit(lambda fit: fit.el_ratio(0.3).signed_root),
    ]
    null = run(model(data, BASIS), ["el", "elr", *plain], 24, q=0.3).null_distribution
    assert_allclose(null.iloc[:, :2], null.iloc[:, 2:], atol=1e-6, equal_nan=False)


def test_the_bootstrap_returns_limits():
    drawn = model(HELD, BASIS).fit().bootstrap(lambda fit: fit.cdf(0), 30, rng=1)
    assert drawn.n_failed == 0
    assert drawn.distribution[0].max() < 1e-12 < drawn.distribution[1].min()


def test_separation_names_the_occasions_that_lie_apart():
    data = rotating(occasions=5)
    data["y"] += 100 * data.time.isin([1, 3])
    with pytest.raises(dp.SeparationError, match="tells '1', '3' from"):
        model(data, "bs(y, df=4)").fit()


@pytest.mark.mostly_slow
@pytest.mark.parametrize("basis", ["cr(y, df=7)", "I(y == 998) + qspline(y, 6)"])
def test_a_top_code_in_one_year(basis):
    fit = model(panels.load("PSID7682 wage"), basis).fit()
    assert np.isinf(fit.params).any()
    assert fit.cdf(1150)[1976] > 1 - 1e-12
    assert np.isfinite(fit.quantile_ci(0.5).iloc[:, 2:]).all(axis=None)
    result = run(fit, ["el", "elr"], 19, occasions=(1976, 1977), q=0.3)
    assert not result.summary_frame().n_failed.any()


@pytest.mark.filterwarnings("ignore::drmperm.TiesWarning")
@pytest.mark.parametrize("event", [0, 1])
def test_a_share_that_is_zero_on_two_occasions_does_not_change(event):
    data = rotating()
    happens = (data.time == 0) & (data.index % 9 == 0)
    fit = model(data.assign(y=np.where(happens, event, 1 - event)), "y").fit()
    assert (fit.mean()[[1, 2]] == 1 - event).all()
    change = fit.estimate(["mean", "std"]).change()
    assert change.params.tolist() == [0, 0]
    assert_array_equal(change.pvalues, [1, np.nan])  # Only a share has limits at 0.
