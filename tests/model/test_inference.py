"""Standard errors, intervals and tests, against derivatives found by refitting."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.stats.multitest import multipletests

import drmperm as dp
from drmperm.simulation import GammaPopulation, RotatingPlan
from tests import oracles
from tests.panels import model, rotating

DATA = rotating(clusters=12, replaced=3, size=[3, 6, 9])
FIT = model(DATA).fit()


def influence(data, estimate, **options):
    """Differentiate an estimate by the weight of each block, with sizes held fixed."""
    rows = {}
    for key, own in data.groupby(["time", "cluster"]).groups.items():
        sides = []
        for step in (1e-4, -1e-4):
            w = data.w * (1 + step * data.index.isin(own))
            w *= data.w.groupby(data.time).transform("sum") / w.groupby(
                data.time
            ).transform("sum")
            sides.append(
                estimate(model(data.assign(w=w), weights="w", **options).fit())
            )
        rows[key] = (sides[0] - sides[1]) / 2e-4
    return pd.DataFrame(rows).T.rename_axis(["time", "cluster"])


@pytest.mark.mostly_slow
@pytest.mark.parametrize("survey", [False, True])
def test_the_sandwich_is_the_infinitesimal_jackknife(survey):
    data = DATA.assign(w=np.random.default_rng(0).lognormal(0, 0.5 * survey, len(DATA)))
    data["area"] = data.cluster % 2 * survey
    blocks = influence(data, lambda fit: np.r_[fit.params, fit.cdf(19)])
    time, cluster = (blocks.index.get_level_values(i) for i in (0, 1))
    cells = blocks.groupby([time, cluster % 2 * survey])
    count = cells.transform("count")
    totals = (
        ((blocks - cells.transform("mean")) * np.sqrt(count / (count - 1)))
        .groupby("cluster")
        .sum()
    )
    wanted = (totals.T @ totals).to_numpy()
    fit = model(data, **({"weights": "w", "strata": "area"} if survey else {})).fit()
    assert_allclose(fit.cov_params(), wanted[:6, :6], rtol=1e-5)
    assert_allclose(fit.cdf_ci(19).std_err, np.sqrt(np.diag(wanted)[6:]), rtol=1e-5)
    assert fit.df_resid == 18 - 1 - survey


def test_a_saturated_model_has_binomial_errors():
    data = DATA.assign(y=np.digitize(DATA.y, [19, 21]))
    table = model(data, cluster=None).fit().cdf_ci(0)
    share = (data.y == 0).groupby(data.time).agg(["mean", "size"])
    assert_allclose(table.estimate, share["mean"])
    assert_allclose(
        table.std_err**2, share["mean"] * (1 - share["mean"]) / share["size"]
    )


def test_repeating_each_row_within_its_cluster_adds_no_information():
    thrice = model(pd.concat([DATA] * 3)).fit()
    assert_allclose(thrice.bse, FIT.bse)
    assert thrice.llr == pytest.approx(3 * FIT.llr)
    assert thrice.llr_pvalue == pytest.approx(FIT.llr_pvalue)
    assert thrice.el_test(equal=[0, 2]).pvalue == pytest.approx(
        FIT.el_test(equal=[0, 2]).pvalue
    )
    assert thrice.goodness_of_fit(rng=1).pvalue == FIT.goodness_of_fit(rng=1).pvalue
    ours, theirs = (dp.compare_bases(fit) for fit in (thrice, FIT))
    assert_allclose(ours.delta, 3 * theirs.delta, atol=1e-7)


@pytest.mark.parametrize("cov_type", ["cluster", "nonrobust"])
def test_the_tests_agree_with_one_another(cov_type):
    fit = model(DATA).fit(cov_type=cov_type)
    each = fit.t_test(np.eye(6))
    assert_allclose(each.pvalue, fit.pvalues)
    assert_allclose(each.conf_int(0.1), fit.conf_int(0.1))
    one = fit.t_test("y[1] - y[2] = 0.1")
    assert one.effect[0] == pytest.approx(fit.params["y[1]"] - fit.params["y[2]"])
    assert_allclose(fit.wald_test("y[1] - y[2] = 0.1").pvalue, one.pvalue)
    names = ["y[2]", "I(y ** 2)[2]"]
    theta, cov = fit.params[names], fit.cov_params().loc[names, names]
    joint = fit.wald_test(", ".join(names), use_f=False)
    assert joint.statistic == pytest.approx(theta @ np.linalg.solve(cov, theta))
    assert joint.pvalue == pytest.approx(stats.chi2.sf(joint.statistic, 2))
    assert fit.el_test(equal=[0, 1, 2]).pvalue == pytest.approx(fit.llr_pvalue)
    assert fit.el_test(", ".join(names)).pvalue == pytest.approx(
        fit.el_test(equal=[0, 2]).pvalue
    )
    assert fit.t_test("I(y**2)[2]").effect[0] == theta.iloc[1]
    assert "std err" in str(each)
    assert "Wald test" in str(joint)


@pytest.mark.peer
def test_equal_occasions_are_one_occasion_to_mnlogit():
    columns, rows = np.column_stack([DATA.y, DATA.y**2]), np.arange(len(DATA))

    def loglike(time):
        return np.log(oracles.Refit(DATA.y, time, columns).masses[rows, time]).sum()

    test = model(DATA).fit(cov_type="nonrobust").el_test(equal=[1, 2])
    assert test.statistic == pytest.approx(
        2 * (loglike(DATA.time) - loglike(DATA.time.clip(0, 1)))
    )
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))
    at_estimate = (np.eye(6)[[1]], FIT.params.iloc[[1]].to_numpy())
    assert FIT.el_test(at_estimate).statistic == pytest.approx(0, abs=1e-9)


def test_bad_restrictions():
    for work, message in (
        (lambda: FIT.t_test("x[1] = 0"), r"cannot be read.*y\[1\]"),
        (lambda: FIT.t_test([1, 0]), "6 columns"),
        (lambda: FIT.wald_test("y[1] = 0, y[1] = 1"), "contradict"),
        (lambda: FIT.el_test("Intercept[1] = 0"), "intercept"),
        (lambda: FIT.el_test(equal=[1]), "at least two"),
        (FIT.el_test, "one hypothesis"),
        (
            lambda: (
                model(rotating(clusters=3, replaced=0, size=20))
                .fit()
                .wald_test(np.eye(6))
            ),
            "singular",
        ),
    ):
        with pytest.raises(dp.InputError, match=message):
            work()


def test_quantile_intervals_invert_those_of_the_cdf():
    row = FIT.quantile_ci([0.3, 0.5], alpha=0.1).iloc[2]
    assert (row.occasion, row.q) == (1, 0.3)
    error = FIT.cdf_ci(row.estimate).std_err[1]
    levels = 0.3 + stats.t.ppf([0.05, 0.95], FIT.estimate("mean").df.iloc[1]) * error
    assert_allclose([row.ci_lower, row.ci_upper], FIT.quantile(levels)[1])
    z, reach = stats.norm.ppf(0.3), 2 * FIT.nobs ** (-1 / 3)
    low, high = FIT.quantile(stats.norm.cdf([z - reach, z + reach]))[1]
    assert row.std_err == pytest.approx(
        error * (high - low) / (2 * reach * stats.norm.pdf(z))
    )
    assert (FIT.quantile_ci(0.001).ci_lower == -np.inf).any()
    assert (FIT.quantile_ci(0.9999).std_err > 0).all()


def test_comparisons_follow_from_the_joint_covariance():
    cov = FIT.cov_quantiles([0.2, 0.5])
    assert_allclose(np.sqrt(np.diag(cov)), FIT.quantile_ci([0.2, 0.5]).std_err)
    table = FIT.compare_quantiles([0.2, 0.5], occasions="all", adjust="holm")
    assert list(zip(table.before, table.after, strict=True))[::2] == [
        (0, 1),
        (0, 2),
        (1, 2),
    ]
    row, keys = table.iloc[3], [(0, 0.5), (2, 0.5)]
    assert row.estimate == FIT.quantile(0.5)[2] - FIT.quantile(0.5)[0]
    assert row.std_err**2 == pytest.approx(
        [-1, 1] @ cov.loc[keys, keys].to_numpy() @ [-1, 1]
    )
    assert_allclose(table.pvalue_adj, multipletests(table.pvalue, method="holm")[1])
    joint = FIT.wald_test_quantiles([0.2, 0.5], "q0.5[2] = q0.5[0]")
    assert joint.pvalue == pytest.approx(row.pvalue)
    same = FIT.estimate(dp.measures.Quantile(0.5)).change((0, 2)).summary_frame()
    assert same.iloc[0, 3:].tolist() == row.iloc[3:-1].tolist()
    assert len(FIT.compare_quantiles(0.5, occasions="consecutive")) == 2


def test_one_cluster_on_an_occasion_gives_no_standard_errors():
    fit = model(DATA.assign(cluster=DATA.cluster.mask(DATA.time == 2, 99))).fit()
    with pytest.raises(dp.InputError, match="only one cluster"):
        fit.conf_int()
    assert "No standard errors" in str(fit.summary())


def test_summary_col():
    text = str(summary_col([FIT, model(DATA, "gamma").fit()], stars=True))
    assert f"{FIT.params['y[2]']:.4f}" in text
    assert f"({FIT.bse['y[2]']:.4f})" in text
    assert "np.log(y)[1]" in text


SKEWED = RotatingPlan(3, 60, 10, 20).sample(
    GammaPopulation([0.5, 2, 4], (0.2, 0.2), [3, 1, 0.5]), rng=0
)


def test_a_wrong_basis_is_ranked_low_and_rejected():
    table = dp.compare_bases(model(SKEWED), {"right": "gamma", "wrong": "normal"})
    assert list(table.index) == ["right", "wrong"]
    assert table.delta.iloc[0] == 0 < table.delta.iloc[1]
    assert model(SKEWED, "normal").fit().goodness_of_fit(rng=0).pvalue <= 0.01
    assert model(SKEWED, "gamma").fit().goodness_of_fit(rng=0).pvalue > 0.01


def test_bases_that_the_data_rule_out_are_listed():
    table = dp.compare_bases(model(DATA.assign(y=DATA.y - 20), "y", cluster=None))
    assert set(table.index[-2:]) == {"gamma", "lognormal"}
    assert table.reason.iloc[-2:].str.contains("positive values").all()
    assert_allclose(table.penalty.iloc[:3], table.n_slopes.iloc[:3].astype(float))
    assert "y" in table.index
