"""Measures as statistics of the test."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.measures import (
    Gini,
    Mean,
    PovertyRate,
    Quantile,
    QuantileRatio,
    ShareBelow,
)
from drmperm.simulation import NormalPopulation, RotatingPlan, power_study
from tests import oracles
from tests.measures import plain
from tests.panels import panel, rotating, run, stratified, tiny

DATA = rotating(drop=1.5)
EVERY = ["quantile", Quantile(0.2), Mean(), "std", ShareBelow(19), "gini"]
EVERY += [QuantileRatio(), PovertyRate(0.9), plain.Geometric()]


@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore::drmperm.SmallSampleWarning")
@pytest.mark.parametrize(
    ("name", "design"),
    [
        *(("quantile", design) for design in ("plain", "survey", "kept")),
        *((name, "kept") for name in plain.CASES),
        *(pytest.param(name, "survey", marks=pytest.mark.slow) for name in plain.CASES),
    ],
)
def test_every_arrangement_equals_the_definition(name, design):
    """The combinations enumerate the other measures' tests without weights."""
    data = tiny().assign(w=1.0, area=lambda d: 1 * d.cluster.isin(list("adx")))
    options = {}
    if design == "plain":
        data["area"] = 0
    else:
        data["w"] = 1 + data.index % 4 / 3
        options = {"weights": "w", "strata": "area"}

    dealt = design != "kept"
    used = data.cluster.isin(list("abcdexy" if dealt else "abc"))

    def z(time):
        if name == "quantile":
            return plain.score(data[used], time[used], (1, 2), 0.3)
        return plain.z(data[used], time[used], (1, 2), plain.CASES[name][1])

    every = oracles.arrangements(data, (1, 2), dealt, options.get("strata"))
    statistic = plain.CASES[name][0] if name in plain.CASES else name
    q = 0.3 if name == "quantile" else 0.5
    result = run(panel(data, **options), statistic, q=q, permute_unmatched=dealt)
    error = 1e-8 if name == "function" else 1e-11
    assert result.statistics.item() == pytest.approx(z(data.time), abs=error)
    null = result.null_distribution.iloc[:, 0]
    assert_allclose(np.sort(null), np.sort(list(map(z, every))), atol=error)


@pytest.mark.slow
def test_labels_levels_and_workers():
    listed = [Quantile(0.1), "gini", Quantile(0.9), "mean", Mean(), "quantile"]
    result = run(panel(DATA), listed, 1500, q=0.3)
    labels = ["quantile[0.1]", "gini", "quantile[0.9]", "mean", "studentised_mean"]
    assert list(result.pvalues.index) == [*labels, "quantile[0.3]"]
    assert result.null_distribution.equals(
        run(panel(DATA), listed, 1500, q=0.3, n_jobs=2).null_distribution
    )
    by_name = run(panel(DATA), "quantile", 1500, q=[0.1, 0.9])
    assert by_name.pvalues.equals(result.pvalues.iloc[[0, 2]])
    study = power_study(
        RotatingPlan(2),
        NormalPopulation([20, 16]),
        listed,
        q=0.3,
        n_repetitions=3,
        rng=1,
    )
    assert list(study.pvalues) == list(result.pvalues.index)
    assert (study.pvalues.drop(columns="gini") <= 0.05).all(axis=None)


def test_many_pairs_are_saved_summarised_and_drawn():
    result = run(panel(DATA), EVERY, 999, occasions="consecutive")
    twin = pickle.loads(pickle.dumps(result))
    text = str(twin.summary(adjust="minp"))
    assert text == str(result.summary(adjust="minp"))
    assert "same Gini coefficient" in text
    assert f"{DATA.y[DATA.time == 2].std(ddof=0):.3f}" in text
    assert "Gini" in dp.graphics.plot_null(twin, (1, 2, "gini")).axes[0].get_xlabel()
    line = dp.graphics.plot_history(twin, "studentised_mean").axes[0].lines[0]
    assert_allclose(line.get_ydata(), DATA.groupby("time").y.mean())


@pytest.mark.parametrize(
    ("statistic", "effect"),
    [
        (Mean(), "shift"),
        (Mean(), "ratio"),
        (Quantile(0.2), "shift"),
        ("quantile", "ratio"),
        ("std", "ratio"),
    ],
)
def test_limits_are_where_the_pvalue_crosses(statistic, effect):
    data = DATA.assign(y=DATA.y - 20 * (statistic == "std"))
    saved = pickle.loads(pickle.dumps(run(panel(data), statistic)))
    lower, upper = saved.conf_int(effect=effect).iloc[0]
    near = 1e-5 * (upper - lower)
    rejected = []
    for x in (lower - near, lower + near, upper - near, upper + near):
        y = data.y.mask(data.time == 2, data.y - x if effect == "shift" else data.y / x)
        rejected.append(run(panel(data.assign(y=y)), statistic).pvalues.item() <= 0.05)
    assert rejected == [True, False, False, True]


def test_copies_and_exact_shifts():
    first = DATA[DATA.time == 0]
    y, cluster = np.tile(first.y, 2), np.tile(first.cluster, 2)
    time = np.arange(len(y)) // len(first)
    same = run(dp.Panel(y, time, cluster), EVERY)
    assert (same.statistics == 0).all()
    assert (same.pvalues == 1).all()
    shifted = run(dp.Panel(y + time, time, cluster), [Mean(), "std"])
    assert shifted.statistics.tolist() == [np.inf, 0]


def test_units_do_not_matter():
    data = DATA.assign(y=(1024 * DATA.y).round())
    statistics = [Mean(), "std", "quantile"]
    wanted = run(panel(data), statistics).null_distribution
    for y in (data.y + 1e12, data.y * 1e100, data.y * 1e-100):
        assert_allclose(
            run(panel(data.assign(y=y)), statistics).null_distribution,
            wanted,
            atol=1e-11,
        )


@pytest.mark.parametrize(
    ("measure", "y", "message"),
    [
        (
            Gini(),
            DATA.y - DATA.groupby("time").y.transform("mean"),
            "in 1.*positive mean",
        ),
        (QuantileRatio(), (DATA.y - 19).clip(0), "10th percentile above zero"),
        (PovertyRate(), -DATA.y, "median above zero"),
        (ShareBelow(0), DATA.y, "no variance"),
        (PovertyRate(), DATA.y + 100, "no variance"),
        *[
            (m, 0 * DATA.y + 0.1, "no variance")
            for m in (Mean(), "std", "gini", "quantile")
        ],
    ],
)
def test_a_measure_without_a_value(measure, y, message):
    with pytest.raises(dp.InputError, match=message):
        run(panel(DATA.assign(y=y)), measure)


@pytest.mark.parametrize("strata", [None, "area"])
@pytest.mark.parametrize("measure", [Mean(), "std", ShareBelow(0), plain.Geometric()])
def test_the_statistic_is_the_t_value_of_estimate(measure, strata):
    data = stratified(replaced=3, missing=0.2)
    data["y"] += 20 * isinstance(measure, plain.Geometric)
    own = panel(data.assign(w=1 + data.index % 3), strata=strata, weights="w")
    wanted = dp.estimate(own, measure).change().tvalues.item()
    assert run(own, measure, 9).statistics.item() == pytest.approx(wanted, rel=1e-10)
