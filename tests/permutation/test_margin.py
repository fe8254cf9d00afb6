"""The test of a null value other than 0, and the interval that goes with it."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.measures import (
    Coefficient,
    Gini,
    Mean,
    PovertyRate,
    Quantile,
    QuantileRatio,
    Ratio,
    ShareBelow,
    Std,
    Total,
)
from drmperm.simulation import NormalPopulation, RotatingPlan, power_study
from tests.panels import ALL, model, panel, rotating, run, words

DATA = rotating(drop=1.5).assign(
    x=lambda d: 5 + np.random.default_rng(3).random(len(d)) + d.y / 9,
    g=lambda d: d.cluster % 2,
    s=lambda d: np.arange(len(d)) % 2,
    w=lambda d: 1 + d.cluster % 3,
)
MEASURES = {
    "mean": Mean(),
    "quantile": Quantile(0.25),
    "wide": Quantile(0.25, width=0.5),
    "std": Std(),
    "gini": Gini(),
    "share": ShareBelow(19),
    "poverty": PovertyRate(0.9, line="group"),
    "p90/p10": QuantileRatio(0.9, 0.1),
    "total": Total(),
    "ratio": Ratio("x"),
    "slope": Coefficient("y ~ x", "x"),
    "other median": Quantile(0.5).of("x"),
    "other mean": Mean().of("x"),
}
OPTIONS = {
    "pair": {},
    "relative": {"relative": True},
    "trend": {"occasions": "trend"},
    "between": {"by": "g", "between": (0, 1)},
    "relative between": {"by": "g", "between": (0, 1), "relative": True},
    "standardised": {"standardize": "C(s)"},
    "composite": {"composite": True},
}
pytestmark = pytest.mark.filterwarnings("ignore::drmperm.SmallSampleWarning")


def weighted(measure, **options):
    return run(panel(DATA, weights="w"), measure, 99, **options)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("relative", [False, True])
def test_a_margin_is_the_usual_test_once_it_is_taken_out(name, relative):
    value = -0.05 if relative else -1.0
    moved = DATA.y / (1 + value) if relative else DATA.y - value
    undone = DATA.assign(y=DATA.y.mask(DATA.time == 2, moved))
    found = run(model(DATA), name, value=value, relative=relative, alternative="less")
    wanted = run(model(undone), name, alternative="less")
    assert found.pvalues.item() == wanted.pvalues.item()
    assert_allclose(found.statistics, wanted.statistics, 1e-7)


@pytest.mark.parametrize("measure", [Gini(), ShareBelow(19), Ratio("x")], ids=str)
def test_otherwise_the_distance_in_errors_meets_the_usual_permutations(measure):
    change = dp.estimate(panel(DATA, weights="w"), measure).change().summary_frame()
    usual, found = weighted(measure), weighted(measure, value=0.01, alternative="less")
    z = (change.estimate.item() - 0.01) / change.std_err.item()
    assert_allclose(found.statistics, z, 1e-9)
    assert_allclose(found.null_distribution, usual.null_distribution)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("name", MEASURES)
def test_each_measure_rejects_just_the_values_outside_its_interval(name, options):
    if (name, options) == ("total", "standardised"):
        pytest.skip("A total has no standardised form.")
    measure, options = MEASURES[name], OPTIONS[options]
    lower, upper = weighted(measure, **options).conf_int(0.1).iloc[0]
    near = 1e-4 * (upper - lower)
    trials = [lower - near, lower + near, upper - near, upper + near]
    pvalues = [weighted(measure, value=x, **options).pvalues.item() for x in trials]
    assert [p <= 0.1 for p in pvalues] == [True, False, False, True]


@pytest.mark.parametrize("measure", ["quantile", "gini", "wilcoxon"])
@pytest.mark.parametrize("relative", [False, True])
def test_equivalence_is_the_larger_of_two_one_sided_tests(measure, relative):
    bounds = (-0.12, 0.1) if relative or measure == "gini" else (-2.5, 1.0)
    both = weighted(measure, value=bounds, alternative="equivalence", relative=relative)
    sides = [
        weighted(measure, value=value, alternative=side, relative=relative)
        for value, side in zip(bounds, ["greater", "less"], strict=True)
    ]
    assert both.pvalues.item() == max(side.pvalues.item() for side in sides)
    limits = [side.conf_int().iloc[0, k] for k, side in enumerate(sides)]
    assert_allclose(both.conf_int().iloc[0], limits, 1e-5)
    is_inside = bounds[0] < limits[0] and limits[1] < bounds[1]
    assert (both.pvalues.item() <= 0.05) == is_inside


def test_each_group_and_pair_is_tested_at_the_value():
    options = {"by": "g", "occasions": "consecutive"}
    found = weighted(["quantile", "gini"], value=-0.01, **options).pvalues
    alone = [weighted(m, value=-0.01, **options).pvalues for m in ("quantile", "gini")]
    assert found.to_dict() == alone[0].to_dict() | alone[1].to_dict()


def test_the_summary_states_the_hypothesis_and_survives_a_pickle():
    result = weighted(Quantile(0.25), value=-0.2, relative=True, alternative="greater")
    text = words(result)
    assert "relative change in the 25th percentile is above -20%" in text
    copy = pickle.loads(pickle.dumps(result))
    assert words(copy) == text
    assert_allclose(copy.conf_int(), result.conf_int())


@pytest.mark.parametrize(
    ("statistic", "options", "message"),
    [
        ("mean", {"value": (0, 1)}, "needs alternative='equivalence'"),
        ("mean", {"value": 1, "alternative": "equivalence"}, "needs the two margins"),
        ("mean", {"value": -5, "relative": True}, "Write a fall of 5% as -0.05"),
        ("mean", {"relative": True, "occasions": "trend"}, "relative"),
        (lambda a, b: b.std() - a.std(), {"value": 1}, "cannot serve the statistic"),
        ("ks", {"value": 1}, "cannot serve the statistic"),
    ],
)
def test_what_has_no_margin_is_refused(statistic, options, message):
    if callable(statistic):
        statistic = dp.Statistic.from_samples(statistic, name="spread")
    with pytest.raises(dp.InputError, match=message):
        run(panel(DATA), statistic, 9, **options)


def test_a_study_at_the_margin_is_one_of_no_change():
    plan, options = RotatingPlan(2), {"n_repetitions": 20, "n_resamples": 49, "rng": 1}
    at = power_study(plan, NormalPopulation([8, 7]), Mean(), value=-1, **options)
    none = power_study(plan, NormalPopulation([8, 8]), Mean(), **options)
    assert_allclose(at.pvalues, none.pvalues)


@pytest.mark.parametrize("bounds", [(5, 6), (-9, -8)], ids=str)
def test_an_interval_far_from_equivalence_does_not_reach_for_the_bounds(bounds):
    found = weighted(Mean(), value=bounds, alternative="equivalence").conf_int()
    assert_allclose(found, weighted(Mean()).conf_int(0.1), 1e-5)
