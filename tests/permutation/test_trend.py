"""The test of a trend, against a plain enumeration of every arrangement."""

import pickle
from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

import drmperm as dp
from drmperm.design._scheme import Scheme
from drmperm.measures import (
    Coefficient,
    Mean,
    PovertyRate,
    Quantile,
    QuantileRatio,
    Ratio,
)
from drmperm.simulation import NormalPopulation, RotatingPlan, power_study
from tests.panels import model, panel, rotating, run, stratified, tiny, words

YEARS = [2001, 2002, 2005]
PRESENT = {"a": (0, 1, 2), "b": (0, 1), "c": (0, 2), "d": (1, 2), "e": (0,), "f": (2,)}


def small():
    rng = np.random.default_rng(3)
    rows = [
        (YEARS[k], cluster, rng.normal(10, 2), rng.uniform(1, 2), rng.uniform(1, 2))
        for cluster, times in PRESENT.items()
        for k in times
        for _ in range(rng.integers(4, 8))
    ]
    data = pd.DataFrame(rows, columns=["time", "cluster", "y", "w", "x"])
    return data.assign(area=data.cluster.isin(["a", "d"]))


def every_arrangement(data, strata=None, trade=True):
    """Yield the frame with each cluster reversed or not, and the occasions traded."""
    times = data.groupby("cluster").time.unique().map(sorted)
    stratum = data.groupby("cluster")[strata].first() if strata else 0 * times.map(len)
    decks = list(times.groupby([stratum, times.map(len)]).groups.values())
    deals = [
        set(permutations(map(tuple, times[deck]))) if trade else [times[deck]]
        for deck in decks
    ]
    clusters = [cluster for deck in decks for cluster in deck]
    blocks = list(zip(data.cluster, data.time, strict=True))
    for dealt in product(*deals):
        patterns = [tuple(pattern) for deal in dealt for pattern in deal]
        for orders in product(*({own, own[::-1]} for own in patterns)):
            new = {
                (cluster, old): time
                for cluster, order in zip(clusters, orders, strict=True)
                for old, time in zip(times[cluster], order, strict=True)
            }
            yield data.assign(time=[new[block] for block in blocks])


def same_values(result, wanted, tolerance=1e-9):
    ours = np.sort(result.null_distribution.to_numpy(), axis=0)
    assert_allclose(ours, np.sort(wanted, axis=0), rtol=tolerance, atol=1e-12)


def slope(values):
    return np.polyfit(np.array(YEARS) - 2000, values, 1)[0]


@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")
@pytest.mark.parametrize("trade", [True, False])
def test_the_papers_statistics_on_every_arrangement(trade):
    data = small()
    wanted = [
        [
            slope(own.groupby("time").y.mean()),
            slope(own.groupby("time").y.quantile(0.5, interpolation="lower")),
            slope(model(own).fit().quantile(0.5)),
        ]
        for own in every_arrangement(data, "area", trade)
    ]
    options = {"occasions": "trend", "permute_unmatched": trade}
    result = run(model(data, strata="area"), ["mean", "em", "el"], **options)
    same_values(result, wanted)
    observed = result.statistics.to_numpy()
    assert_allclose(observed, result.summary_frame().slope, rtol=1e-10)
    tails = [np.mean(sign * (wanted - observed) > -1e-9, axis=0) for sign in (1, -1)]
    assert_allclose(result.pvalues, (2 * np.min(tails, axis=0)).clip(max=1))


MEASURES = [
    *(Mean(), "std", "gini", "total", Ratio("x"), Coefficient("x", "x")),
    *(PovertyRate(0.9), QuantileRatio(0.7, 0.3)),
]


@pytest.mark.parametrize("standardize", [None, "x"])
def test_on_many_rows_it_is_the_t_value_of_estimate(standardize):
    """With so many, each occasion's rows are picked out."""
    data = stratified(occasions=4, strata=4, size=30, replaced=5, missing=0.2)
    data = data.loc[data.index.repeat(15)]
    noise = np.random.default_rng(0).uniform(1, 2, (3, len(data)))
    data = data.assign(y=20 + data.y + noise[0], w=noise[1], x=noise[2])
    own = panel(data, strata="area", weights="w")
    measures = MEASURES + [Quantile(0.3)] * bool(standardize)
    wanted = dp.estimate(own, measures, standardize=standardize).trend()
    result = run(own, measures, 3, occasions="trend", standardize=standardize)
    assert_allclose(result.statistics, wanted.tvalues, rtol=1e-8)
    assert_allclose(result.summary_frame().slope, wanted.params, rtol=1e-9, atol=1e-14)


@pytest.mark.filterwarnings("ignore::drmperm.SmallSampleWarning")
@pytest.mark.parametrize("trade", [True, False])
@pytest.mark.parametrize("count", [19, 199])
def test_for_two_occasions_it_is_the_test_of_the_pair(trade, count):
    data = tiny().query("time > 0").assign(time=lambda d: 3 * d.time)
    statistics = ["mean", "em", "el", "quantile", Mean(), "gini"]
    pair, trend = (
        run(model(data), statistics, count, occasions=own, permute_unmatched=trade)
        for own in (None, "trend")
    )
    assert trend.pvalues.equals(pair.pvalues)
    assert_allclose(
        trend.null_distribution * [3, 3, 3, 1, 1, 1], pair.null_distribution
    )


def test_random_arrangements_are_uniform_over_all_of_them():
    sample = panel(small())._sample
    scheme = Scheme(sample, (0, 1, 2), True)
    drawn, counts = np.unique(
        scheme.draw(96_000, np.random.default_rng(0)), axis=0, return_counts=True
    )
    assert (drawn == np.unique(scheme.enumerate(0, 192), axis=0)).all()
    assert np.sum((counts - 500) ** 2 / 500) < 272  # chi-square on 191 df, at 1e-4


def test_the_quantile_is_near_the_t_value_even_along_a_hump():
    data = rotating(occasions=5, clusters=200, replaced=40, size=10, drop=0)
    # Each occasion has the normal quantiles themselves, so both find the true ones.
    scores = ndtri(data.groupby("time").y.rank() / 2001)
    own = panel(data.assign(y=scores + np.array([0, 1.2, 0.4, 0.4, 0.5])[data.time]))
    result = run(own, "quantile", 19, q=[0.1, 0.5], occasions="trend")
    wanted = dp.estimate(own, [Quantile(0.1), Quantile(0.5)]).trend()
    assert_allclose(result.statistics, wanted.tvalues, atol=0.1)
    assert_allclose(result.summary_frame().slope, wanted.params)


def test_a_cohort_that_ages_is_no_trend_of_the_population():
    data = rotating(occasions=6, clusters=60, replaced=20, drop=0)
    age = data.time - data.cluster // 20
    own = panel(data.assign(y=data.y + 3 * age))
    for trade in (True, False):
        result = run(own, Mean(), occasions="trend", permute_unmatched=trade)
        slope = result.summary_frame().slope.item()
        # The clusters that are seen again do grow older, and the summary shows that.
        assert (result.pvalues.item() <= 0.05) == (slope > 0.15) == (not trade)


@pytest.mark.slow
def test_the_summary_workers_saving_and_limits(tmp_path):
    data = rotating(occasions=4, drop=2)
    test = dp.RotatingPermutationTest(model(data), [Mean(), "el"], occasions="trend")
    result = pickle.loads(pickle.dumps(test)).run(399, rng=1)
    result.save(tmp_path / "trend.zip")
    again = dp.PermutationResults.load(tmp_path / "trend.zip")
    assert words(again) == words(result) == words(test.run(399, rng=1))
    for text in (
        "Trend from 0 to 3, per unit of time",
        "no slope in mean",
    ):
        assert text in words(result)
    assert result.model_check().fitted.item() == pytest.approx(
        result.statistics.iloc[1]
    )
    for limit, side in product(again.conf_int().iloc[0], (-1, 1)):
        moved = panel(data.assign(y=data.y - (limit + side * 1e-4) * data.time))
        is_outside = side * (limit - result.summary_frame().slope[0]) > 0
        pvalue = run(moved, Mean(), 399, occasions="trend").pvalues.item()
        assert (pvalue <= 0.05) == is_outside


def test_a_planner_can_ask_for_the_power_of_a_trend():
    plan, decline = RotatingPlan(6, 20, 4), NormalPopulation(8 - 0.6 * np.arange(6))
    options = {"occasions": "trend", "n_repetitions": 5, "n_resamples": 99, "rng": 1}
    study = power_study(plan, decline, ["quantile", "el"], **options)
    assert (study.summary_frame().rejection_rate == 1).all()
    with pytest.raises(dp.InputError, match="has no slope"):
        power_study(plan, decline, "t_classical", **options)


@pytest.mark.parametrize(
    "statistic",
    ["t", "wilcoxon", "composite", "elr", dp.Statistic.from_samples(np.dot)],
)
def test_a_statistic_without_a_slope_is_refused(statistic):
    with pytest.raises(dp.InputError, match="has no slope"):
        run(model(rotating()), statistic, occasions="trend")
