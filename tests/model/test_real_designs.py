"""Intervals with few clusters, lonely strata, ties and short tails."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import drmperm as dp
from drmperm.measures import Quantile
from tests.panels import model, panel, rotating

DATA = rotating(clusters=36, replaced=6, size=10)


def test_an_occasion_of_three_clusters_has_two_degrees_of_freedom():
    data = DATA[(DATA.time < 2) | (DATA.cluster >= 45)]
    fit = model(data).fit()
    assert_allclose(fit.estimate("mean").df, [35, 35, 2])
    row = fit.cdf_ci(20).iloc[2]
    reach = np.log(
        row.ci_upper / (1 - row.ci_upper) * (1 - row.estimate) / row.estimate
    )
    assert reach * row.estimate * (1 - row.estimate) == pytest.approx(
        stats.t.isf(0.025, 2) * row.std_err
    )
    assert fit.t_test("y[2]").df_denom < 3 < 30 < fit.t_test("y[1]").df_denom
    assert "t on 2 to" in " ".join(str(fit.summary()).split())


def test_the_wald_test_is_adjusted_and_refused_when_that_is_not_enough():
    slopes = np.eye(6)[[1, 2, 4, 5]]
    fit = model(rotating(replaced=0)).fit()
    w = fit.wald_test(slopes, use_f=False).statistic
    assert fit.wald_test(slopes).pvalue == pytest.approx(
        stats.f.sf(w * 20 / (4 * 23), 4, 20)
    )
    with pytest.raises(dp.InputError, match="too few for a Wald test"):
        model(rotating(replaced=0, clusters=7)).fit().wald_test(slopes)


def test_a_fits_own_quantiles_stay_exact_and_have_one_pvalue():
    fit = model(DATA.round()).fit()
    table = fit.compare_quantiles(0.5)
    assert (table[["estimate", "ci_lower", "ci_upper"]] % 1 == 0).all(axis=None)
    joint = fit.wald_test_quantiles(0.5, [0, 1, -1])
    assert joint.pvalue == pytest.approx(table.pvalue.item())
    assert (fit.estimate(Quantile(0.5)).summary_frame(details=True).width == 1).all()


def test_lonely_strata_are_named():
    data = DATA.assign(area=DATA.cluster)
    plain = dp.estimate(panel(data), "mean")
    with pytest.warns(dp.DesignWarning, match="only one cluster on an occasion: 0, 1"):
        lonely = dp.estimate(panel(data, strata="area"), "mean")
    assert_allclose(lonely.bse, plain.bse * np.sqrt(35 / 36))
    assert_allclose(lonely.df, plain.df)
    with pytest.warns(dp.DesignWarning, match="only one cluster"):
        assert model(data, strata="area").fit().df_resid == 47


def test_the_error_of_a_quantile_in_a_short_tail():
    law = stats.lognorm(1)
    y = law.ppf((np.arange(1000) + 0.5) / 1000)
    fit = dp.DensityRatioModel(y, np.arange(1000) % 2, basis="lognormal").fit()
    row = fit.quantile_ci(0.05).iloc[0]
    wanted = fit.cdf_ci(row.estimate).std_err[0] / law.pdf(law.ppf(0.05))
    assert row.std_err == pytest.approx(wanted, rel=0.02)
