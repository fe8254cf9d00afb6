"""Limits found by inverting the test."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from tests.panels import ALL, model, panel, rotating, run, tiny

DATA = rotating(drop=1.5)


def without(effect, value):
    moved = DATA.y - value if effect == "shift" else DATA.y / value
    return DATA.assign(y=DATA.y.mask(DATA.time == 2, moved))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("effect", ["shift", "ratio"])
def test_the_pvalue_crosses_alpha_at_each_limit(name, effect):
    q = 0.2 if name in ("em", "el", "elr") else 0.5
    lower, upper = run(model(DATA), name, q=q).conf_int(0.1, effect=effect).iloc[0]
    near = 1e-5 * (upper - lower)
    trials = [lower - near, lower + near, upper - near, upper + near]
    pvalues = [
        run(model(without(effect, x)), name, q=q).pvalues.iloc[0] for x in trials
    ]
    assert [p <= 0.1 for p in pvalues] == [True, False, False, True]


def test_paired_means_give_hartigans_subsample_interval():
    before, change = np.arange(8.0), np.random.default_rng(0).normal(1, 1, 8)
    data = dp.Panel(
        np.r_[before, before + change], np.arange(16) // 8, np.arange(16) % 8
    )
    means = sorted(
        change[list(s)].mean() for s in product([True, False], repeat=8) if any(s)
    )
    assert_allclose(
        run(data, "mean", 256).conf_int().iloc[0], [means[5], means[-6]], atol=1e-5
    )


def test_a_one_sided_test_gives_one_limit():
    both = run(panel(DATA), "t").conf_int(0.1).iloc[0]
    less, greater = (run(panel(DATA), "t", alternative=a) for a in ("less", "greater"))
    assert less.conf_int().iloc[0].tolist() == [-np.inf, both.ci_upper]
    assert greater.conf_int().iloc[0].tolist() == [both.ci_lower, np.inf]
    assert less.conf_int(effect="ratio").ci_lower.t == 0


def test_limits_that_the_data_cannot_bound():
    assert run(panel(tiny()), "mean").conf_int(0.01).iloc[0].tolist() == [
        -np.inf,
        np.inf,
    ]


def test_a_shift_beyond_the_domain_of_a_log():
    data = DATA.assign(y=np.exp((DATA.y - 20) / 2) + 0.01)
    result = run(model(data, "lognormal"), "el")
    lower, upper = result.conf_int().iloc[0]
    assert -np.inf < lower < result.statistics.iloc[0] < upper < np.inf


def test_what_cannot_be_inverted():
    own = dp.Statistic.from_samples(lambda a, b: b.std() - a.std(), name="spread")
    with pytest.raises(dp.InputError, match="cannot serve the statistic 'spread'"):
        run(panel(DATA), own).conf_int()
    with pytest.raises(dp.InputError, match="needs positive responses"):
        run(panel(DATA.assign(y=DATA.y - 20)), "em").conf_int(effect="ratio")


@pytest.mark.mostly_slow
@pytest.mark.parametrize("basis", ["I(y == 24) + y", "y"])
def test_an_interval_that_a_top_code_spoils_is_missing(basis):
    data = rotating(clusters=150, replaced=0, size=10)
    data["y"] = (data.y + 4 * (data.time == 2)).clip(upper=24)
    result = run(model(data, basis), "el", 99, q=0.1)
    with pytest.warns(dp.ModelFitWarning, match="no interval"):
        assert result.conf_int().isna().all(axis=None)
