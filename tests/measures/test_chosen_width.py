"""A quantile finds the unit of rounding, and leaves all else exact."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.measures import Quantile, QuantileRatio
from drmperm.simulation import NormalPopulation, RotatingPlan
from tests.panels import panel, run, words

LEVELS = [0.05, 0.5, 0.9]


def mills(means=(50, 50, 47), seed=0):
    population = NormalPopulation(list(means), sigma=(4, 3, 8))
    return RotatingPlan(len(means), 36, 6, 10).sample(population, rng=seed)


def rounded(data, unit):
    return data.assign(y=(data.y / unit).round() * unit)


def widths(data, measure=LEVELS, **options):
    measure = Quantile(measure) if isinstance(measure, list | float) else measure
    table = dp.estimate(data, measure, **options).summary_frame(details=True)
    return table[table.occasion == table.occasion[0]].width.tolist()


def wages(count, seed=0):
    """Constant real pay, of which 60% is reported in round nominal amounts."""
    rng, month = np.random.default_rng(seed), np.arange(count) % 24
    prices = 1.04 ** (month / 12)
    pay = rng.lognormal(np.log(22), 0.5, count) * prices
    unit = rng.choice([5, 1, 0.01], count, p=[0.2, 0.4, 0.4])
    return dp.Panel(np.maximum((pay / unit).round(), 1) * unit / prices, month // 12)


@pytest.mark.parametrize("unit", [0.5, 1, 2, 2.54, 5])
def test_the_width_is_the_unit(unit):
    assert widths(panel(rounded(mills(), unit))) == [unit] * 3


@pytest.mark.parametrize("decimals", [2, 12])
def test_unrounded_values_give_the_sample_quantile_to_the_digit(decimals):
    data = mills().round(decimals)
    wanted = [
        np.quantile(y, q, method="inverted_cdf")
        for q in LEVELS
        for _, y in data.groupby("time").y
    ]
    assert dp.estimate(panel(data), Quantile(LEVELS)).params.tolist() == wanted


def test_the_width_follows_the_units_and_not_the_origin():
    data = rounded(mills(), 5)
    assert widths(panel(data.assign(y=100 * data.y + 1e7 + 12.5))) == [500] * 3


def test_pay_that_is_deflated_by_the_month():
    own = wages(200_000)
    assert widths(own, 0.5) == [pytest.approx(5, rel=0.1)]
    deciles = np.arange(2, 9) / 10
    chosen, exact = (
        dp.estimate(own, Quantile(deciles, width=h)).change().pvalues for h in (None, 0)
    )
    assert exact.min() < 1e-4 < 0.05 / len(deciles) < chosen.min()


@pytest.mark.parametrize("unit", [1e-9, 100])
def test_a_true_mass_is_never_spread(unit):
    rng = np.random.default_rng(0)
    y = (rng.lognormal(6.7, 0.6, 6000) / unit).round() * unit
    y = np.select([rng.random(6000) < p for p in (0.12, 0.25)], [0, 500], y).clip(
        0, 1500
    )
    found = dp.estimate(
        dp.Panel(y, np.arange(6000) % 2), Quantile([0.05, 0.35, 0.95, 0.75])
    )
    assert found.params.tolist()[:6] == [0, 0, 500, 500, 1500, 1500]
    assert (found.summary_frame(details=True).width.iloc[-1] == 100) == (unit == 100)


def test_lumps_are_no_rounding():
    rng = np.random.default_rng(0)
    two_modes = rng.normal(17, 2, 20_000) + (rng.random(20_000) < 0.6) * rng.gamma(
        5, 2.4, 20_000
    )
    assert (
        max(widths(dp.Panel(two_modes.round(3), np.zeros(20_000)), [0.3, 0.5])) < 0.01
    )
    homes = rng.lognormal(10, 1, 400).round(2).repeat(5)
    assert widths(dp.Panel(homes, np.zeros(2000), np.arange(2000) // 5)) == [0, 0, 0]


def in_two_currencies():
    data = mills().assign(g=lambda d: d.index % 2)
    return panel(
        data.assign(y=np.where(data.g, rounded(data, 2).y, rounded(data, 5).y))
    )


@pytest.mark.parametrize(
    "options", [{}, {"between": (0, 1)}, {"value": 1}, {"occasions": (0, 1)}]
)
def test_estimate_and_the_test_give_each_group_one_width(options):
    own = in_two_currencies()
    assert widths(own, 0.5, by="g") == [5, 2]
    result = run(own, "quantile", 99, by="g", **options)
    outcomes = result._outcomes
    assert [width for outcome in outcomes for width in outcome.widths] == [5, 2]
    assert pickle.loads(pickle.dumps(result)).conf_int().equals(result.conf_int())


def test_the_width_that_is_shown_gives_the_same_results():
    own = wages(20_000)
    (width,) = widths(own, 0.5)
    both = [Quantile(0.5), Quantile(0.5, width=width)]
    assert f"width is {width:g} for the median" in words(dp.estimate(own, both[0]))
    table = dp.estimate(own, both).change().summary_frame().iloc[:, 3:]
    assert table.iloc[0].equals(table.iloc[1])
    result = run(own, both, 99)
    assert result.pvalues.index.tolist() == [
        "quantile[0.5]",
        f"quantile(width={width:g})[0.5]",
    ]
    assert result.statistics.nunique() == result.conf_int().ci_lower.nunique() == 1


def test_each_quantile_of_a_ratio_has_its_own_width():
    y = np.random.default_rng(0).lognormal(3, 1, 20_000)
    own = dp.Panel(np.where(y > 30, y.round(-1), y.round()), np.arange(20_000) % 2)
    assert widths(own, QuantileRatio()) == [(10, 1)]
    upper, lower = (
        dp.estimate(own, Quantile([0.9, 0.1])).params.to_numpy().reshape(2, 2)
    )
    for ratio in QuantileRatio(), QuantileRatio(width=(10, 1)):
        assert_allclose(dp.estimate(own, ratio).params, upper / lower)


@pytest.mark.parametrize("asked", [{"baseline": 0}, {"value": 30}])
def test_a_programme_keeps_the_width_of_its_first_look(asked):
    data = mills((50, 50, 50, 48))
    own = panel(
        pd.concat([rounded(data, 1)[data.time < 2], rounded(data, 5)[data.time > 1]])
    )
    options = {"alternative": "less", "horizon": 4, "n_resamples": 199, "rng": 1}
    chosen, given = (
        dp.monitor(own, Quantile(0.5, width=h), **asked, **options).summary_frame()
        for h in (None, 1)
    )
    assert chosen.iloc[:, 1:].equals(given.iloc[:, 1:])


def loaded(loads, unit=1e-9, means=(60, 60)):
    data = rounded(mills(means), unit)
    return panel(data.assign(y=np.minimum(data.y, np.take(loads, data.time))))


@pytest.mark.parametrize("unit", [1e-9, 1])
@pytest.mark.parametrize("loads", [(50, 50), (50, 45)])
def test_a_quantile_in_a_top_code_is_at_least_that_value(loads, unit):
    own = loaded(loads, unit)
    levels = dp.estimate(own, Quantile(0.5))
    assert levels.conf_int().to_numpy().tolist() == [[load, np.inf] for load in loads]
    assert levels.change().summary_frame().loc[:, "estimate":].isna().all(axis=None)
    below = levels.summary_frame(value=55, alternative="less")
    assert (below.pvalue > 0.5).all()
    result = run(own)
    assert result.pvalues.isna().all()
    assert result.conf_int().isna().all(axis=None)
    options = {"alternative": "less", "horizon": 1, "n_resamples": 99}
    with pytest.warns(dp.DataWarning, match="tests are missing"):
        report = dp.monitor(own, Quantile(0.5), baseline=0, relative=True, **options)
    assert report.first_alarm is None
    for each in levels, levels.change(), result, report:
        assert "at least 50" in words(each)


@pytest.mark.parametrize("unit", [1e-9, 1])
def test_a_lower_load_is_no_fall_but_a_fall_below_the_load_is(unit):
    lowered = loaded((70, 56), unit)
    assert dp.estimate(lowered, Quantile(0.5)).change().conf_int().iloc[0, 1] == np.inf
    assert run(lowered, alternative="less").pvalues.item() > 0.4
    fallen = loaded((55, 55), unit, (60, 48))
    lower, upper = dp.estimate(fallen, Quantile(0.5)).change().conf_int().iloc[0]
    assert lower == -np.inf < upper < 0
    assert run(fallen, alternative="less").pvalues.item() < 0.01


def test_an_occasion_with_one_value_is_a_true_mass():
    y = np.r_[np.random.default_rng(0).normal(40, 6, 2000).round(), np.full(8, 40.0)]
    found = dp.estimate(dp.Panel(y, np.arange(2008) // 2000), Quantile(0.5))
    table = found.summary_frame(details=True)
    assert table.estimate.tolist() == [np.median(y[:2000]), 40]
    assert table.width.tolist() == [0, 0]
