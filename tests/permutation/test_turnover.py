"""Clusters that enter and leave in unequal numbers, and are unlike those that stay."""

import pickle

import pytest
from scipy import stats

import drmperm as dp
from drmperm.measures import Mean
from drmperm.simulation import NormalPopulation, RotatingPlan
from tests.panels import panel, rotating, run, stratified, words


def unlike_entrants(gap, change):
    data = RotatingPlan(2, 300, 150, 1).sample(NormalPopulation(0), rng=0)
    data = data[data.cluster >= 140].copy()
    data["y"] += gap * ~data.cluster.between(150, 299)
    data["y"] += change * data.time - data.groupby("time").y.transform("mean")
    return panel(data)


def test_a_measure_that_the_turnover_keeps_equal_is_not_significant():
    result = run(unlike_entrants(-3, -0.01), Mean())
    assert abs(result.statistics.item()) < 0.1
    assert result.null_distribution.max().item() < result.statistics.item()
    assert pickle.loads(pickle.dumps(result)).pvalues.item() > 0.5
    assert result.summary_frame(adjust="minp").pvalue_adj.item() > 0.5
    lower, upper = result.conf_int().iloc[0]
    assert lower < 0 < upper


@pytest.mark.parametrize("change", [-1, 1])
def test_a_change_is_found_whichever_way_the_turnover_pulls(change):
    assert run(unlike_entrants(3, change), Mean()).pvalues.item() == 0.01


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
@pytest.mark.parametrize("seed", range(4))
def test_the_rule_by_its_definition(alternative, seed):
    data = rotating(seed, occasions=2, clusters=12, replaced=0)
    data = data[(data.time == 0) | (data.cluster > 3)]
    result = run(panel(data), Mean(), alternative=alternative)
    z = result.statistics.item()
    null = result.null_distribution.iloc[:, 0]
    null -= null.mean()
    # For 12 and 8 equal blocks, of which 8 are matched.
    df = (1 / 12 + 1 / 8) ** 2 / (
        1 / (144 * 11) + 1 / (64 * 7) + 2 * 8 / (12 * 8) ** 1.5 / (11 * 7) ** 0.5
    )
    less = max((1 + (null <= z).sum()) / 200, stats.t.cdf(z, df))
    greater = max((1 + (null >= z).sum()) / 200, stats.t.sf(z, df))
    wanted = {"less": less, "greater": greater}.get(alternative, 2 * min(less, greater))
    assert result.pvalues.item() == pytest.approx(min(wanted, 1), rel=1e-10)


def test_without_the_unmatched_a_measure_is_that_of_the_matched():
    data = rotating(occasions=2)
    matched = data[data.groupby("cluster").time.transform("nunique") == 2]
    statistics = [Mean(), "quantile", "gini"]
    result = run(panel(data), [*statistics, "mean"], permute_unmatched=False)
    wanted = run(panel(matched), statistics)
    assert result.null_distribution.iloc[:, :3].equals(wanted.null_distribution)
    text = words(pickle.loads(pickle.dumps(result)))
    for rows in (matched, data):
        assert " {:.2f} {:.2f} ".format(*rows.groupby("time").y.mean()) in text
    assert "For studentised_mean, quantile, gini, the estimates and the test" in text


def test_a_significant_result_is_not_shown_beside_the_opposite_change():
    result = run(unlike_entrants(-3, -0.01), "mean")
    assert result.pvalues.item() == 0.01
    for text in (words(result), " ".join(str(dp.summary_tests([result])).split())):
        assert "mean finds a rise, but the estimate did not move that way" in text
        assert text.count("-0.01000") <= ("observed" in text)


def test_separate_surveys_are_sent_to_the_call_that_tests_them():
    data = stratified().eval("area = area + 100 * time")
    own = panel(data, cluster=["area", "cluster"], strata="area")
    with pytest.raises(dp.InputError, match=r"estimate\(panel, measure\).change"):
        run(own, Mean())
    variances = data.groupby(["time", "area"]).y.var() * 20 / 200**2
    found = dp.estimate(own, Mean()).change().bse.item()
    assert found == pytest.approx(variances.sum() ** 0.5, rel=1e-12)
