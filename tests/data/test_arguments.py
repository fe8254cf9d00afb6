"""Arguments that are slips: without effect, of another shape, or of no sense."""

import numpy as np
import pandas as pd
import pytest

import drmperm as dp
from drmperm.measures import Quantile
from drmperm.simulation import NormalPopulation, RotatingPlan, power_study
from tests.panels import model, panel, rotating, run

DATA = rotating(occasions=5).assign(g=lambda d: d.index % 2)
PANEL = panel(DATA)
MEANS = dp.estimate(PANEL, "mean", by="g")
PERIODS = "use Panel.pool"


@pytest.mark.parametrize("occasions", [([0, 1, 2], [3, 4]), ([0, 1], 4), [0, 1, 2]])
def test_lists_where_a_pair_belongs_name_the_call_for_periods(occasions):
    for call in (MEANS.change, lambda occasions: run(PANEL, occasions=occasions)):
        with pytest.raises(dp.InputError, match=PERIODS):
            call(occasions)


def test_a_pair_of_lists_is_refused():
    with pytest.raises(dp.InputError, match=f"two pairs.*{PERIODS}"):
        MEANS.change(([0, 1], [3, 4]))


def study(statistic, **options):
    plan, population = RotatingPlan(2, 8, 1), NormalPopulation([1, 1])
    options |= {"n_repetitions": 1, "n_resamples": 19, "rng": 1}
    return power_study(plan, population, statistic, **options)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("q", lambda: dp.RotatingPermutationTest(PANEL, Quantile(0.5), q=0.05)),
        ("q", lambda: dp.RotatingPermutationTest(PANEL, ["t", "gini"], q=[0.1, 0.5])),
        ("q", lambda: study("mean", q=0.05)),
        ("basis", lambda: study("em", basis="gamma")),
        ("rho", lambda: dp.Replicates("^r", "fay", rho=0.5, scale=0.05)),
        ("adjust", lambda: MEANS.summary(adjust="holm")),
    ],
)
def test_an_argument_without_effect_is_refused(name, call):
    with pytest.raises(dp.InputError, match=f"^{name}=.* has no effect"):
        call()


def test_levels_that_one_statistic_uses_are_taken_quietly():
    found = run(PANEL, ["mean", "em"], q=0.25).pvalues
    assert found.index.tolist() == ["mean", "em[0.25]"]


@pytest.mark.parametrize(
    "function",
    [
        lambda frame, before, after: frame.y[frame.time == after].mean(),
        lambda frame, before, after: frame["y"].mean(),
        lambda frame: frame.y.mean(),
    ],
)
def test_a_bare_function_of_the_frame_names_its_wrapper(function):
    for data in (PANEL, model(DATA)):
        with pytest.raises(dp.InputError, match=r"Statistic\.from_frame"):
            run(data, function)


NONSENSE = [
    pd.NA,
    np.array(["a", "b"]),
    np.array(0.0),
    ([0], [1, 2]),
    10**400,
    lambda: 1,
]
CALLS = {
    "cluster": lambda x: dp.Panel.from_frame(DATA, "y", "time", x),
    "columns": lambda x: panel(DATA, weights="g", replicates=dp.Replicates(x, "brr")),
    "method": lambda x: dp.Replicates("^r", x),
    "by": lambda x: dp.estimate(PANEL, "mean", by=x),
    "between": lambda x: MEANS.between(x, 1),
    "before": lambda x: MEANS.change(before=x, after=4),
    "lag": lambda x: MEANS.change(lag=x),
    "alpha": MEANS.conf_int,
    "adjust": lambda x: MEANS.summary(adjust=x),
    "restriction": MEANS.t_test,
    "use_f": lambda x: MEANS.wald_test(np.eye(10)[0], use_f=x),
    "save": MEANS.save,
    "load": dp.Estimates.load,
    "statistic": lambda x: dp.RotatingPermutationTest(PANEL, x),
    "progress": lambda x: dp.RotatingPermutationTest(PANEL).run(9, progress=x),
    "cluster_size": lambda x: RotatingPlan(cluster_size=x),
    "population": RotatingPlan().sample,
}


@pytest.mark.parametrize("name", CALLS)
def test_nonsense_gets_our_own_error(name):
    for value in NONSENSE:
        with pytest.raises(dp.DrmpermError):
            CALLS[name](value)


def test_a_year_is_not_taken_for_a_misspelling_of_another():
    lumber = dp.Panel.from_frame(dp.datasets.load_lumber(), "mor", "year", "mill")
    with pytest.raises(dp.UnknownNameError, match=r"2014\. Choose from 2019"):
        dp.estimate(lumber, "mean").change((2014, 2020))
