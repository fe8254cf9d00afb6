"""Limits of contrasts by their definitions, and one p-value for one hypothesis."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.stats.proportion import confint_proportions_2indep

import drmperm as dp
from drmperm.measures import PovertyRate, Quantile, QuantileRatio, ShareBelow
from tests.panels import panel, rotating

DATA = rotating(clusters=60, size=8).assign(y=lambda d: np.exp(d.y / 5 - 3))
MEASURES = [
    "mean",
    "gini",
    Quantile(0.5),
    ShareBelow(2),
    QuantileRatio(),
    PovertyRate(0.8),
]


def test_two_independent_shares_have_newcombes_interval():
    y = np.r_[np.arange(4000) < 12, np.arange(4000) < 31]
    own = dp.Panel(1.0 * y, np.repeat([0, 1], 4000))
    wanted = confint_proportions_2indep(31, 4000, 12, 4000, method="newcomb")
    assert_allclose(dp.estimate(own, "mean").change().conf_int().iloc[0], wanted, 2e-3)


def test_a_change_of_quantiles_joins_the_levels_own_limits():
    balanced = rotating(occasions=2, clusters=40, replaced=0)
    levels = dp.estimate(panel(balanced), Quantile(0.3))
    (a, b), (low, high) = levels.params, levels.conf_int().to_numpy().T
    r = levels.cov_params().iloc[0, 1] / levels.bse.prod()

    def reach(x, y):
        return np.sqrt(x**2 + y**2 - 2 * r * x * y)

    wanted = (
        b - a - reach(b - low[1], high[0] - a),
        b - a + reach(high[1] - b, a - low[0]),
    )
    assert_allclose(levels.change().conf_int().iloc[0], wanted)

    def lower_limit(ratio):  # of after - ratio * before
        return b - ratio * a - reach(b - low[1], ratio * (high[0] - a))

    found = levels.change(relative=True).conf_int().iloc[0, 0]
    assert found == pytest.approx(optimize.brentq(lower_limit, 0.1, b / a) - 1)


@pytest.mark.parametrize("shift", [0, -2.6, -6, 1e9])
def test_a_relative_change_of_means_has_fiellers_interval(shift):
    levels = dp.estimate(panel(DATA.assign(y=DATA.y + shift)), "mean")
    change = levels.change(relative=True)
    (before, after), covariance = levels.params[1:], levels.cov_params().iloc[1:, 1:]
    limits = change.conf_int().iloc[0]
    assert np.isfinite(limits).all() or abs(before) < 2 * levels.bse.iloc[1]
    for limit in limits[np.isfinite(limits)]:
        factors = np.array([-1 - np.sign(before) * limit, 1])
        t = (after - before - limit * abs(before)) / np.sqrt(
            factors @ covariance @ factors
        )
        assert abs(t) == pytest.approx(stats.t.isf(0.025, change.df.item()), rel=1e-4)


@pytest.mark.parametrize("unit", [1e-9, 0.5])
@pytest.mark.parametrize("measure", [*MEASURES, Quantile(0.5, width=0)], ids=str)
def test_one_hypothesis_has_one_pvalue(measure, unit):
    levels = dp.estimate(panel(DATA.assign(y=(DATA.y / unit).round() * unit)), measure)
    change = levels.change()
    wanted = change.summary_frame().iloc[0]
    for test in change.t_test([1]), levels.t_test([0, -1, 1]):
        assert test.pvalue == pytest.approx(wanted.pvalue, nan_ok=True)
        limits = pickle.loads(pickle.dumps(test)).conf_int()[0]
        assert_allclose(limits, wanted[["ci_lower", "ci_upper"]].astype(float))
    if not np.isnan(wanted.pvalue):
        assert levels.wald_test([0, 3, -3]).pvalue == pytest.approx(wanted.pvalue)
    value = 0.93 * levels.params.iloc[0]
    of_level = levels.summary_frame(value=value).pvalue[0]
    found = levels.t_test(([-2, 0, 0], -2 * value)).pvalue
    assert found == pytest.approx(of_level, nan_ok=True)


def test_a_restriction_across_measures_joins_their_limits():
    both = dp.estimate(panel(DATA[DATA.time == 0]), ["mean", Quantile(0.5)])
    r = both.cov_params().iloc[0, 1] / both.bse.prod()
    (mean, median), limits = both.params, both.conf_int().to_numpy()
    x, y = mean - limits[0, 0], limits[1, 1] - median
    wanted = mean - median - np.sqrt(x**2 + y**2 - 2 * r * x * y)
    assert both.t_test([1, -1]).conf_int()[0, 0] == pytest.approx(wanted)


@pytest.mark.parametrize(("q", "most"), [(0.5, 50), (0.05, 50)])
@pytest.mark.parametrize("size", [3, 100])
def test_estimates_hold_a_few_dozen_responses(q, most, size, tmp_path):
    data = rotating(occasions=2, clusters=60, size=size)
    found = dp.estimate(panel(data), Quantile(q))
    stored = pickle.dumps(found.change())
    held = data.assign(held=[value.tobytes() in stored for value in data.y.to_numpy()])
    assert 0 < held.groupby("time").held.sum().max() <= most
    found.save(tmp_path / "file")
    loaded = dp.Estimates.load(tmp_path / "file")
    for alpha in (0.05, 0.0123):
        assert loaded.conf_int(alpha).equals(found.conf_int(alpha))
        assert loaded.trend().conf_int(alpha).equals(found.trend().conf_int(alpha))


@pytest.mark.parametrize("n", [300, 2524, 100_000])
@pytest.mark.parametrize("alpha", [0.25, 0.1, 0.05, 0.01, 0.0777])
def test_a_tolerance_limit_is_the_right_order_statistic(n, alpha):
    y = np.random.default_rng(0).permutation(n) + 1.0
    fifth = pickle.loads(
        pickle.dumps(dp.estimate(dp.Panel(y, np.zeros(n)), Quantile(0.05)))
    )
    rank = np.count_nonzero(stats.binom.cdf(np.arange(n), n, 0.05) <= alpha)
    limit = fifth.conf_int(alpha, alternative="greater").iloc[0, 0]
    if alpha == 0.0777 and n > 300:  # It then errs to the safe side.
        assert rank - 0.4 * np.sqrt(n * 0.05) < limit <= rank
    else:
        assert limit == rank


@pytest.mark.filterwarnings("ignore::drmperm.SmallSampleWarning")
@pytest.mark.parametrize("n", [15, 28, 100])
def test_a_tolerance_limit_with_a_width_is_no_bolder(n):
    own = dp.Panel(np.random.default_rng(n).normal(50, 10, n), np.zeros(n))
    both = dp.estimate(own, [Quantile(0.05, width=h) for h in (0, 0.01)])
    exact, spread = both.conf_int(0.25, alternative="greater")[0]
    assert spread <= exact + 0.005
    assert np.isinf(spread) == np.isinf(exact) == (n == 15)


@pytest.mark.parametrize("relative", [False, True])
def test_steps_between_heaps_do_not_cancel(relative):
    # Of 400 people, 6 move from 10 to 20, and the median with them. Either median may
    # well be either value, however closely the two shares are correlated.
    before = np.where(np.arange(400) < 203, 10.0, 20.0)
    after = np.where(np.arange(400) < 197, 10.0, 20.0)
    before[:20], after[:20], before[-20:], after[-20:] = 5, 5, 30, 30
    own = dp.Panel(np.r_[before, after], np.repeat([0, 1], 400), np.tile(range(400), 2))
    change = dp.estimate(own, Quantile(0.5, width=0)).change(relative=relative)
    assert change.params.item() == (1 if relative else 10)
    assert change.conf_int().iloc[0, 0] <= 0
    assert change.pvalues.item() > 0.5


def test_medians_just_either_side_of_a_heap_may_be_equal():
    def hours(below, at):
        others = np.r_[
            np.linspace(10, 39, below), np.linspace(41, 60, 1000 - below - at)
        ]
        return np.r_[others.round(), [40] * at]

    own = dp.Panel(np.r_[hours(503, 300), hours(200, 297)], np.repeat([0, 1], 1000))
    change = dp.estimate(own, Quantile(0.5, width=0)).change()
    assert change.params.item() == 2
    assert change.conf_int().iloc[0, 0] <= 0
    assert change.pvalues.item() > 0.5
