"""Intervals that need no density, and their agreement with the p-values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.proportion import confint_proportions_2indep

import drmperm as dp
from drmperm.estimates._intervals import MaxTAdjustment
from drmperm.measures import PovertyRate, Quantile, QuantileRatio, ShareBelow
from tests.panels import model, panel, rotating

DATA = rotating(clusters=48, replaced=8, size=10)
DRAWN = [
    Quantile(0.2),
    QuantileRatio(),
    PovertyRate(0.9, line="shared"),
    ShareBelow(16),
]


def quantile(time, levels):
    y = np.sort(DATA.y[DATA.time == time])
    return y[np.ceil(np.multiply(levels, len(y)) - 1e-7).astype(int).clip(1) - 1]


def cdf_errors(cuts):
    """Return the covariance of the shares at or below a cut on each occasion."""
    below = DATA.assign(y=DATA.y <= np.array(cuts)[DATA.time])
    return dp.estimate(panel(below), "mean").cov_params().to_numpy()


@pytest.mark.parametrize("alpha", [0.5, 0.05, 0.001])
def test_a_level_has_woodruffs_interval(alpha):
    found = dp.estimate(panel(DATA), Quantile(0.2))
    reach = stats.t.isf(alpha / 2, 47) * np.sqrt(np.diag(cdf_errors(found.params)))
    wanted = [quantile(k, [0.2 - reach[k], 0.2 + reach[k]]) for k in range(3)]
    assert_allclose(found.conf_int(alpha), wanted, rtol=0)


def test_a_fitted_quantile_has_one_interval():
    fit = model(DATA).fit()
    wanted = fit.quantile_ci(0.05)[["ci_lower", "ci_upper"]]
    assert_allclose(fit.estimate(Quantile(0.05)).conf_int(), wanted, rtol=0)


@pytest.mark.parametrize(
    ("contrast", "formula"),
    [
        (lambda e: e.change(), lambda x: x[2] - x[1]),
        (lambda e: e.change(relative=True), lambda x: x[2] / x[1] - 1),
        (lambda e: e.change(before=[0, 1], after=2), lambda x: x[2] - x[:2].mean(0)),
        (lambda e: e.trend(), lambda x: (x[2] - x[0]) / 2),
    ],
)
def test_a_contrast_against_many_random_draws(contrast, formula):
    levels = dp.estimate(panel(DATA), Quantile(0.5))
    found = contrast(levels)
    rng = np.random.default_rng(0)
    errors = rng.multivariate_normal([0, 0, 0], cdf_errors(levels.params), 200_000).T
    errors *= stats.t.isf(0.025, found.df.item()) / stats.norm.isf(0.025)
    values = formula(np.array([quantile(k, 0.5 + errors[k]) for k in range(3)]))
    wanted = np.quantile(values, [0.025, 0.975])
    assert_allclose(found.conf_int().iloc[0], wanted, atol=0.015 * np.ptp(wanted))


def test_a_straight_quantile_function_gives_walds_interval():
    u = (np.arange(20_000) + 0.5) / 20_000
    found = dp.estimate(
        dp.Panel(np.r_[u, 3 * u], np.arange(40_000) // 20_000), Quantile(0.3)
    )
    reach = stats.norm.isf(0.025) * np.sqrt(10 * 0.3 * 0.7 / 20_000)
    assert_allclose(
        found.change().conf_int().iloc[0], [0.6 - reach, 0.6 + reach], atol=2e-4
    )


def events(*counts, rows=400):
    y = np.concatenate([np.arange(rows) < count for count in counts])
    return dp.estimate(dp.Panel(y, np.arange(len(y)) // rows), "mean")


@pytest.mark.parametrize("counts", [(0, 0), (0, 3), (4, 12), (200, 230), (398, 400)])
def test_shares_of_independent_rows(counts):
    found = events(*counts)
    exact = [stats.binomtest(count, 400).proportion_ci() for count in counts]
    assert_allclose(found.conf_int(), exact, atol=1e-4)
    newcombe = confint_proportions_2indep(counts[1], 400, counts[0], 400, "newcomb")
    assert_allclose(
        found.change().conf_int().iloc[0], newcombe, atol=0.05 * np.ptp(newcombe)
    )


def test_a_heap_near_the_poverty_line_widens_the_interval():
    y = stats.lognorm(0.5, scale=2000).ppf((np.arange(920) + 0.5) / 920)
    time = np.arange(2000) // 1000
    rates = {}
    for pension in (300, 1130):
        own = dp.Panel(np.tile(np.r_[y, [pension] * 80], 2), time)
        rates[pension] = dp.estimate(own, "poverty_rate").conf_int().iloc[0]
    # Just below the line, the pensioners may or may not be poor.
    assert rates[1130][0] == pytest.approx(rates[300][0] - 0.08, abs=0.015)
    assert rates[1130][1] == pytest.approx(rates[300][1], abs=0.01)


@pytest.mark.parametrize("measure", DRAWN)
def test_a_limit_reaches_zero_at_the_pvalue(measure):
    change = dp.estimate(panel(DATA), measure).change()
    limits = change.conf_int(change.pvalues.item() * 0.999).iloc[0]
    assert np.abs(limits).min() < 0.02 * np.ptp(limits)
    backwards = dp.estimate(panel(DATA), measure).change((2, 1))
    assert_allclose(backwards.conf_int(), -change.conf_int().iloc[:, ::-1], rtol=1e-12)


def test_a_skewed_limit_reaches_zero_at_the_pvalue():
    y = -np.random.default_rng(0).lognormal(size=24)
    found = dp.estimate(dp.Panel(y + 2.2, np.arange(24) % 2), {"m": Centre()})
    for row, pvalue in enumerate(found.pvalues):
        assert np.abs(found.conf_int(pvalue * 0.999999).iloc[row]).min() < 1e-5
    assert (found.pvalues > 2 * stats.t.sf(found.tvalues.abs(), found.df)).any()


class Centre(dp.measures.Measure):
    def value(self, y, mass):
        return mass @ y


def test_a_quantile_that_never_moves_has_no_trend():
    data = rotating(occasions=5, clusters=100).assign(time=lambda d: d.time**2 / 7)
    data["y"] = data.y.mask(data.y.between(18, 22), 19.7)
    row = dp.estimate(panel(data), Quantile(0.5)).trend().summary_frame().iloc[0]
    assert row.estimate == 0
    assert row[["ci_lower", "ci_upper", "pvalue"]].isna().all()


def test_a_quantile_beyond_the_rows_is_unbounded():
    found = dp.estimate(panel(DATA), Quantile(0.002))
    assert (found.conf_int()[0] == -np.inf).all()
    assert found.change().conf_int().iloc[0].tolist() == [-np.inf, np.inf]
    assert np.isfinite(dp.graphics.plot_estimates(found).axes[0].get_ylim()).all()


@pytest.mark.parametrize("measure", [PovertyRate(), QuantileRatio(), Quantile(0.2)])
def test_on_many_smooth_rows_the_limits_are_walds(measure):
    y = stats.lognorm(0.6).ppf((np.arange(20_000) + 0.5) / 20_000)
    own = dp.Panel(np.r_[y, y**1.1], np.arange(40_000) // 20_000)
    for found in (dp.estimate(own, measure), dp.estimate(own, measure).change()):
        wald = found.t_test(np.eye(len(found.params))).conf_int()
        assert_allclose(found.conf_int(), wald, atol=0.04 * np.ptp(wald[0]), rtol=0)


def test_a_share_has_korn_and_graubards_interval():
    found = dp.estimate(panel(DATA), ShareBelow(19))
    share = found.params.to_numpy()
    size = share * (1 - share) / found.bse.to_numpy() ** 2
    size *= (stats.t.isf(0.025, 479) / stats.t.isf(0.025, 47)) ** 2
    count = size * share
    lower = stats.beta.ppf(0.025, count, size - count + 1)
    upper = stats.beta.ppf(0.975, count + 1, size - count)
    assert_allclose(found.conf_int(), np.column_stack([lower, upper]), rtol=1e-8)


def test_periods_of_rare_shares_have_the_interval_of_their_pooled_rows():
    found = events(*[1, 2, 3] * 4, *[0, 4, 8] * 4, rows=100)
    periods = found.change(before=list(range(12)), after=list(range(12, 24)))
    pooled = events(24, 48, rows=1200).change()
    assert_allclose(periods.conf_int(), pooled.conf_int(), atol=2e-4)


def test_a_large_loss_in_a_tail_is_significant():
    data = rotating(occasions=6, clusters=6, replaced=1, size=10, drop=0)
    data["y"] *= np.where(data.time < 3, 1, 0.1)
    found = dp.estimate(panel(data), Quantile(0.05))
    loss = found.change(before=[0, 1, 2], after=[3, 4, 5], relative=True)
    lower, upper = loss.conf_int(0.01).iloc[0]
    assert -1 < lower < -0.9 < upper < -0.8


@pytest.mark.parametrize("measure", DRAWN)
def test_limits_do_not_depend_on_the_direction_of_time(measure):
    data = rotating(occasions=4, size=10)
    ours, theirs = (
        dp.estimate(panel(data.assign(time=sign * data.time)), measure).trend()
        for sign in (1, -1)
    )
    assert_allclose(theirs.conf_int(), -ours.conf_int().iloc[:, ::-1], rtol=1e-9)


def test_adjusting_never_lowers_a_pvalue():
    pvalues = np.linspace(0, 1, 1001)
    assert (MaxTAdjustment(np.eye(1)).adjusted(pvalues) >= pvalues).all()
