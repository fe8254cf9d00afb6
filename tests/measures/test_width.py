"""Quantiles of values that are spread over a given width."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import drmperm as dp
from drmperm.measures import Quantile, QuantileRatio, _quantiles
from drmperm.simulation import NormalPopulation, RotatingPlan, power_study
from tests import oracles
from tests.panels import model, panel, rotating, run, tiny, words

DATA = rotating(clusters=36, replaced=6, size=10).round()


def below(y, x, width):
    return np.clip((x - np.asarray(y)) / width + 0.5, 0, 1)


def defined(y, mass, q, width):
    """Bisect for the first point at which the spread CDF reaches q."""
    low, high = min(y) - width, max(y) + width
    for _ in range(200):
        x = (low + high) / 2
        low, high = (low, x) if mass @ below(y, x, width) >= q - 1e-13 else (x, high)
    return high


@given(
    st.lists(
        st.tuples(st.integers(-30, 30), st.integers(0, 5)), min_size=1, max_size=25
    ),
    st.sampled_from([0.05, 0.25, 0.5, 0.9]),
    st.sampled_from([0.01, 0.1, 0.25, 1, 40]),
    st.sampled_from([0, 1e6]),
)
def test_the_value_is_the_definition(rows, q, width, offset):
    y, mass = np.array(sorted([*rows, (0, 1)]), float).T
    y, mass = y / 10 + offset, mass / mass.sum()
    found = Quantile(q, width=width).value(y, mass)
    if offset:  # The grid itself is then rounded, so it is the CDF that must agree.
        assert mass @ below(y, found, width) == pytest.approx(q, abs=1e-7)
    else:
        assert found == pytest.approx(defined(y, mass, q, width), abs=1e-9)


def test_it_interpolates_within_classes_as_grouped_data_do():
    # 8 of the 20 values lie below the class from 25 to 35, which holds 8 more.
    y = np.repeat([-1e15, 20.0, 30, 40], [1, 7, 8, 4])
    assert Quantile(0.5, width=10).value(y, np.full(20, 0.05)) == pytest.approx(27.5)
    ratio = QuantileRatio(0.9, 0.5, width=10).value(y, np.full(20, 0.05))
    assert ratio == pytest.approx(40 / 27.5)


def test_a_level_has_woodruffs_interval():
    rows = DATA[DATA.time == 0]
    found = dp.estimate(panel(rows), Quantile(0.2, width=1))
    mass = np.full(len(rows), 1 / len(rows))
    share = dp.estimate(
        panel(rows.assign(y=below(rows.y, found.params.item(), 1))), "mean"
    )
    reach = stats.t.ppf(0.975, found.df.item()) * share.bse.item()
    wanted = [defined(rows.y, mass, 0.2 + sign * reach, 1) for sign in (-1, 1)]
    assert_allclose(found.conf_int().iloc[0], wanted, rtol=1e-10)


def test_a_pairs_p_value_is_that_of_a_plain_enumeration():
    data = tiny().round()
    data = data[data.time > 0]
    mass = np.full(len(data), 1 / len(data))
    nodes = np.arange(-16, 17) / 4
    levels = stats.norm.cdf(stats.norm.ppf(0.4) + 1.75 * nodes / len(data) ** (1 / 3))
    parts = np.array([below(data.y, defined(data.y, mass, q, 1), 1) for q in levels])
    share = np.average(parts, 0, (3 - nodes**2) * stats.norm.pdf(nodes))
    steps = stats.norm.pdf(1.75 * (nodes - 1 / 8)) - stats.norm.pdf(
        1.75 * (nodes + 1 / 8)
    )
    height = steps @ parts
    rows = data.assign(share=share, height=height / height.mean())

    def z(time):
        sides = [rows[np.asarray(time) == k] for k in (1, 2)]
        errors = []
        for side, other in zip(sides, sides[::-1], strict=True):
            sums = (side.share - side.share.mean()).groupby(side.cluster).sum() / len(
                side
            )
            errors.append(
                sums * other.height.mean() * np.sqrt(len(sums) / (len(sums) - 1))
            )
        error = np.linalg.norm(errors[0].sub(errors[1], fill_value=0))
        return (sides[0].share.mean() - sides[1].share.mean()) / error

    null = np.array([z(time) for time in oracles.arrangements(data, (1, 2), True)])
    result = run(panel(data), Quantile(0.4, width=1), alternative="less")
    assert_allclose(
        np.sort(result.null_distribution.iloc[:, 0]), np.sort(null), atol=1e-9
    )
    assert result.pvalues.item() == np.mean(null <= z(data.time) + 1e-9)


def test_a_tests_limits_are_where_its_p_value_crosses_alpha(tmp_path):
    measure = Quantile(0.5, width=1)
    run(panel(DATA), measure).save(tmp_path / "test")
    lower, upper = dp.PermutationResults.load(tmp_path / "test").conf_int().iloc[0]
    shifts = [lower - 1e-4, lower + 1e-4, upper - 1e-4, upper + 1e-4]
    moved = (DATA.assign(y=DATA.y - shift * (DATA.time == 2)) for shift in shifts)
    rejected = [run(panel(rows), measure).pvalues.item() <= 0.05 for rows in moved]
    assert rejected == [True, False, False, True]


def test_the_fit_and_a_power_study_take_a_width():
    fit = model(DATA).fit()
    values = np.unique(DATA.y)
    masses = np.diff(fit.cdf(values).to_numpy(), axis=0, prepend=0)
    found = fit.estimate(Quantile(0.1, width=1))
    assert_allclose(found.params, [defined(values, m, 0.1, 1) for m in masses.T])
    limits = found.conf_int()
    assert_allclose(limits[1] - limits[0], 2 * 2.03 * found.bse, rtol=0.1)

    class Rounded(NormalPopulation):
        def sample(self, *arguments):
            return 2 * np.round(super().sample(*arguments) / 2)

    both = [Quantile(0.5, width=0), Quantile(0.5, width=2)]
    plan, fall = RotatingPlan(2), Rounded([20.4, 19.4])
    study = power_study(plan, fall, both, n_repetitions=20, n_resamples=99, rng=1)
    exact, spread = study.summary_frame().rejection_rate
    assert exact < 0.1 < 0.5 < spread


def test_summaries_name_the_width_and_a_list_is_its_members():
    measure = pickle.loads(pickle.dumps(Quantile([0.1, 0.5], width=1)))
    found = dp.estimate(panel(DATA), measure)
    assert found.bse.equals(
        dp.estimate(panel(DATA), [Quantile(q, width=1) for q in (0.1, 0.5)]).bse
    )
    assert found.params.index[0] == "quantile(0.1, width=1)[0]"
    assert "(width 1)" in words(found)
    assert "same median (width 1)" in words(run(panel(DATA), measure))
    assert "tied" not in words(found) + words(run(panel(DATA), measure))


@pytest.mark.parametrize("width", [-1, np.nan, np.inf, "1", True, [1]])
def test_a_width_must_be_a_number_of_at_least_0(width):
    for measure in (Quantile, QuantileRatio):
        with pytest.raises(dp.InputError, match="width"):
            measure(0.5, width=width)


def test_an_interval_spans_a_gap_that_a_width_leaves():
    split = dp.Panel(np.r_[np.arange(50), np.arange(50) + 1000], np.zeros(100))
    lower, upper = dp.estimate(split, Quantile(0.5, width=1)).conf_int().iloc[0]
    assert lower < 50 < 1000 < upper


@pytest.mark.parametrize("width", [0.01, 1, 50])
def test_many_values_are_trimmed_to_those_that_matter(monkeypatch, width):
    data = rotating(clusters=60, size=20).assign(w=lambda d: 1 + d.index % 3)
    rows = panel(data, weights="w")
    measures = [
        Quantile([0.01, 0.5], width=width),
        QuantileRatio(0.99, 0.6, width=width),
    ]

    def numbers():
        found = dp.estimate(rows, measures)
        tests = run(rows, measures, 9), run(rows, measures, 9, occasions="trend")
        return np.r_[
            found.params, found.bse, *(np.ravel(t.null_distribution) for t in tests)
        ]

    calls, trimmed = [], _quantiles.trimmed
    monkeypatch.setattr(
        _quantiles, "trimmed", lambda *a: calls.append(1) or trimmed(*a)
    )
    ours, count = numbers(), len(calls)
    monkeypatch.setattr(_quantiles, "_MANY_VALUES", np.inf)
    assert_allclose(ours, numbers(), 1e-9, 1e-9)
    assert len(calls) == count > 0
