"""Hypotheses with a value and an alternative."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.weightstats import ttost_paired

import drmperm as dp
from drmperm.measures import Gini, PovertyRate, Quantile, QuantileRatio, ShareBelow
from tests.panels import panel, rotating, words

DATA = rotating(clusters=30, replaced=5, size=10)
MEASURES = ["mean", Gini(), Quantile(0.2), Quantile(0.5, width=1), QuantileRatio()]
LEVELS = dp.estimate(panel(DATA), [*MEASURES, PovertyRate(0.9), ShareBelow(18)])
MEANS = dp.estimate(panel(DATA), "mean")
SIDES = ["two-sided", "less", "greater"]


@pytest.mark.parametrize("alternative", SIDES)
def test_a_mean_and_a_share_of_independent_rows(alternative):
    y = DATA.y[:50].to_numpy()
    options = {"value": 0.3, "alternative": alternative}
    mean, share = (
        dp.estimate(dp.Panel(own, [0] * 50), "mean").summary_frame(**options).iloc[0]
        for own in (y - 20, y < 18)
    )
    wanted = stats.ttest_1samp(y - 20, 0.3, alternative=alternative)
    assert_allclose(mean.iloc[-3:].tolist(), [*wanted.confidence_interval(), wanted[1]])
    # The variance has n - 1, so that the effective size is 49.
    count = 49 * np.mean(y < 18)
    less = stats.beta.sf(0.3, count + 1, 49 - count)
    greater = stats.beta.cdf(0.3, count, 50 - count)
    tails = {"less": less, "greater": greater, "two-sided": 2 * min(less, greater)}
    assert share.pvalue == pytest.approx(tails[alternative], rel=1e-8)


def test_equivalence_is_two_one_sided_tests():
    before, after = DATA.y.to_numpy()[:80].reshape(2, 40)
    own = dp.Panel(np.r_[before, after], np.arange(80) // 40, np.arange(80) % 40)
    change = dp.estimate(own, "mean").change()
    row = change.summary_frame(value=(-2, 1.5), alternative="equivalence").iloc[0]
    assert row.pvalue == pytest.approx(ttost_paired(after, before, -2, 1.5)[0])
    assert_allclose([row.ci_lower, row.ci_upper], change.conf_int(0.1).iloc[0])


@pytest.mark.filterwarnings("ignore::drmperm.SmallSampleWarning")
@pytest.mark.parametrize(("rank", "count"), [(1, 28), (2, 53), (3, 78), (4, 102)])
def test_the_tolerance_limit_is_the_standard_order_statistic(rank, count):
    for rows, wanted in ((count, rank), (count - 1, rank - 1 or -np.inf)):
        y = np.arange(1.0, rows + 1)
        low = dp.estimate(dp.Panel(y, [0] * rows), Quantile(0.05))
        assert low.conf_int(0.25, alternative="greater").iloc[0, 0] == wanted
        high = dp.estimate(dp.Panel(-y, [0] * rows), Quantile(0.95))
        assert high.conf_int(0.25, alternative="less").iloc[0, 1] == -wanted


def test_a_quantile_of_independent_rows_has_the_sign_test():
    found = dp.estimate(dp.Panel(np.arange(200.0), [0] * 200), Quantile(0.1))
    for alternative, wanted in (("greater", "less"), ("less", "greater")):
        pvalue = found.summary_frame(value=13.5, alternative=alternative).pvalue.item()
        assert pvalue == pytest.approx(stats.binomtest(14, 200, 0.1, wanted).pvalue)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("found", [LEVELS, LEVELS.change(relative=True)])
@pytest.mark.parametrize(
    ("alternative", "alpha", "adjust"),
    [
        ("two-sided", 0.05, "minp"),
        ("less", 0.05, None),
        ("less", 0.7, None),
        ("greater", 0.1, "minp"),
        ("greater", 0.25, "bonferroni"),
        ("equivalence", 0.05, "minp"),
    ],
)
def test_a_pvalue_is_small_just_where_the_limits_leave_out_the_value(
    found, alternative, alpha, adjust
):
    options = {"adjust": adjust, "alternative": alternative}
    limits = found.conf_int(alpha, **options).to_numpy()
    side = -1 if alternative == "less" else 1
    limit = limits[:, int(side < 0)]
    for inwards in (-1, 1):
        value = limit + inwards * side * 0.03 * found.bse.to_numpy()
        if alternative == "equivalence":
            value = value, 1e6
        table = found.summary_frame(alpha, value=value, **options)
        assert_array_equal(table.iloc[:, -1] <= alpha, inwards < 0)
        assert_allclose(table[["ci_lower", "ci_upper"]], limits, atol=1e-12)


def test_one_sided_minp_against_the_joint_normal_distribution():
    table = MEANS.summary_frame(value=19, alternative="greater", adjust="minp")
    correlation = MEANS.cov_params() / np.outer(MEANS.bse, MEANS.bse)
    normal = stats.multivariate_normal(cov=correlation, seed=0)
    wanted = [1 - normal.cdf([stats.norm.isf(p)] * 3) for p in table.pvalue]
    assert_allclose(table.pvalue_adj, wanted, rtol=0.02, atol=1e-5)


def test_values_are_matched_by_label():
    values = pd.Series([19.0, 20.0, 21.0], MEANS.params.index)
    wanted = MEANS.t_test((np.eye(3), values.to_numpy())).pvalue
    for given in (values[::-1], values.to_dict(), values.tolist()):
        assert_allclose(MEANS.summary_frame(value=given).pvalue, wanted)
    assert "null value" in words(MEANS, value=values)


def test_the_summary_states_the_hypothesis():
    assert "p-value" not in words(MEANS)
    text = words(MEANS, value=35, alternative="less")
    assert "[0 0.95] p-value" in text
    assert "the mean is at least 35. A small p-value shows that it is below 35" in text
    assert "does not show that the null hypothesis holds" in text
    text = words(MEANS.change(), value=(-1, 2), alternative="equivalence")
    assert "the change in the mean is at most -1, or at least 2" in text
    assert "[0.05 0.95]" in text


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"alternative": "smaller"}, "Unknown alternative"),
        ({"alternative": "equivalence"}, "two margins"),
        ({"alternative": "equivalence", "value": (1, -1)}, "must lie below"),
        ({"alternative": "equivalence", "value": (0, 1), "alpha": 0.5}, "below 0.5"),
        ({"value": (-1, 1)}, "needs alternative='equivalence'"),
        ({"value": [1, 2, 3, 4]}, "4 entries"),
        ({"value": {"mean[0]": 1}}, "each of"),
        ({"value": {"mean[9]": 1}}, "Unknown label"),
        ({"value": np.nan}, "finite"),
        ({"value": "35"}, "one number"),
    ],
)
def test_bad_hypotheses(options, match):
    with pytest.raises(dp.DrmpermError, match=match):
        MEANS.summary_frame(**options)
