"""The fit against drmdel, MNLogit and two separate solvers of the EL ratio."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.discrete.discrete_model import MNLogit

import drmperm as dp
from tests.panels import EXPECTED, reference, run

pytestmark = pytest.mark.peer


@pytest.fixture(scope="module", params=list(EXPECTED))
def case(request):
    data, expected = reference(request.param), EXPECTED[request.param]
    model = dp.DensityRatioModel.from_formula(
        expected["formula"], data, "time", "cluster"
    )
    return model.fit(cov_type="nonrobust"), expected, data


def test_parameters_and_their_errors(case):
    fit, drmdel = case[0], case[1]["drmdel"]
    # drmdel's BFGS fit is good to about 1e-4.
    assert_allclose(fit.params, drmdel["params"], rtol=0, atol=5e-5)
    assert_allclose(fit.bse, drmdel["bse_nonrobust"], rtol=3e-7)


def test_likelihood_ratio(case):
    fit, drmdel = case[0], case[1]["drmdel"]
    assert fit.llr == pytest.approx(drmdel["llr"], abs=1e-9)
    assert fit.df_model == drmdel["llr_df"]
    assert fit.llnull == pytest.approx(-fit.nobs * np.log(fit.nobs))


def test_cdfs(case):
    fit, drmdel = case[0], case[1]["drmdel"]
    assert_allclose(fit.cdf(drmdel["cdf_at"]), drmdel["cdf"], atol=1e-7)


def test_both_kinds_of_quantile(case):
    fit, drmdel = case[0], case[1]["drmdel"]
    levels = drmdel["quantile_levels"]
    assert_allclose(fit.quantile(levels), drmdel["quantile"], rtol=1e-13)
    if "quantile_linear" in drmdel:
        linear = fit.quantile(levels, method="linear")
        assert_allclose(linear, drmdel["quantile_linear"], atol=5e-7)


@pytest.mark.parametrize("name", ["normal_balanced", "gamma_unbalanced", "large_shift"])
def test_error_of_the_median(name):
    expected = EXPECTED[name]
    model = dp.DensityRatioModel.from_formula(
        expected["formula"], reference(name), "time"
    )
    fit, wanted = model.fit(), expected["drmdel"]["median_se_nonrobust"]
    # drmdel divides by a kernel density, and quantile_ci by one from spacings.
    by_kernel = [
        fit.cdf_ci(x).std_err[k] / fit.pdf(x).iloc[k]
        for k, x in enumerate(fit.quantile(0.5))
    ]
    assert_allclose(by_kernel, wanted, rtol=2e-3)
    assert_allclose(fit.quantile_ci(0.5).std_err, wanted, rtol=0.12)


def test_el_ratios(case):
    fit, expected, _ = case
    for level, wanted in expected["elr_occasions_0_1"].items():
        found = fit.el_ratio(
            level if level == "mean" else float(level), occasions=(0, 1)
        )
        assert found.pooled == pytest.approx(wanted["pooled"], abs=1e-8)
        assert found.value == pytest.approx(wanted["R"], abs=1e-8)
        assert found.signed_root == pytest.approx(wanted["signed_root"], abs=1e-8)


@pytest.mark.filterwarnings("ignore::drmperm.TiesWarning")
def test_observed_statistics(case):
    fit, expected, _ = case
    names = ["t", "wilcoxon", "elr", "elr_mean", "el"]
    result = run(fit, names, q=[0.05, 0.5], occasions=(0, 1))
    roots = [r["signed_root"] for r in expected["elr_occasions_0_1"].values()]
    changes = np.diff(np.array(expected["drmdel"]["quantile"])[:2, :2])[:, 0]
    wanted = [*expected["scipy_occasions_0_1"].values(), *roots, *changes]
    assert_allclose(result.statistics, wanted, rtol=0, atol=1e-7)
    assert not result.summary_frame().n_failed.any()


def test_slopes_and_their_errors_match_mnlogit(case):
    fit, expected, data = case
    right = expected["formula"].split("~")[1]
    logit = MNLogit.from_formula(f"time ~ {right}", data).fit(disp=0, tol=1e-9)
    shape = logit.params.T.shape
    for ours, theirs in ((fit.params, logit.params), (fit.bse, logit.bse)):
        slopes = ours.to_numpy().reshape(shape)[:, 1:]
        assert_allclose(slopes, theirs.to_numpy().T[:, 1:], rtol=1e-7, atol=1e-10)
