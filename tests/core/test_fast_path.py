"""Speed never changes an answer: the batch path against refits, one by one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import drmperm as dp
from drmperm.core import _quadrature
from drmperm.core._batch import Refitter
from drmperm.simulation import NormalPopulation, RotatingPlan
from tests import oracles
from tests.panels import model, rotating, run

LEVELS = [0.01, 0.05, 0.5, 0.99]


def base(size=8):
    return RotatingPlan(3, 30, 5, size).sample(NormalPopulation(0), rng=5)


def changed(function, size=8):
    data = base(size)
    return data.assign(y=function(data.y.to_numpy() / 6**0.5, np.random.default_rng(6)))


def with_outlier(z, rng):
    return np.where(np.arange(len(z)) == len(z) // 2, 1e4, z)


def with_shared_log():
    """The two smallest values differ in the last bit, which their logs lose."""
    data = base().eval("y = y + 50")
    first, second = data.y.nsmallest(2).index
    data.loc[second, "y"] = np.nextafter(data.y[first], np.inf)
    return data


CASES = {
    "plain": (base(), "normal"),
    "many rows": (base(200), "normal"),
    "heavy tails": (
        changed(lambda z, r: z / np.sqrt(r.chisquare(2, len(z)))),
        "normal",
    ),
    "lognormal tail": (changed(lambda z, r: np.exp(1.5 * z)), "normal"),
    "one huge outlier": (changed(with_outlier), "normal"),
    "few values": (changed(lambda z, r: np.round(3 * z)), "normal"),
    "ties": (changed(lambda z, r: np.round(10 * z) + 50), "gamma"),
    "near zero under a log": (changed(lambda z, r: np.exp(4 * z - 6)), "gamma"),
    "values that share a log": (with_shared_log(), "gamma"),
    "log across zero": (base(), "general"),
    "splines": (base(), "bs(y, df=5)"),
    "natural splines": (base(), "cr(y, df=4)"),
    "kink": (base(), "y + np.abs(y - 0.3)"),
    "jump": (base(), "y + I(y > 1)"),
    "very unequal clusters": (base([1, 1, 2, 3, 60]), "normal"),
    "large shift": (base().eval("y = y + 4 * (time == 2)"), "normal"),
}


def permuted_frames(data, n, **options):
    """Collect the frames that a run with the seed of ``run`` sees."""
    frames = []
    collect = dp.Statistic.from_frame(lambda f, before, after: frames.append(f) or 0)
    run(dp.Panel.from_frame(data, "y", "time", "cluster", **options), collect, n)
    return frames[1:]


def compare_with_refits(data, basis, n, **options):
    fast = run(model(data, basis, **options), ["el", "elr", "elr_mean"], n, q=LEVELS)
    null = fast.null_distribution.to_numpy()
    for row, frame in zip(null, permuted_frames(data, n, **options), strict=True):
        fit = model(frame, basis, **options).fit()
        quantiles = fit.quantile(LEVELS)
        assert_array_equal(row[:4], quantiles[2] - quantiles[1])
        roots = [fit.el_ratio(level).signed_root for level in [*LEVELS, "mean"]]
        assert_allclose(row[4:], roots, rtol=0, atol=1e-7)


SLOW_TO_REFIT = (
    "one huge outlier",
    "near zero under a log",
    "many rows",
    "lognormal tail",
    "heavy tails",
    "few values",
)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW_TO_REFIT))
        for name in CASES
    ],
)
@pytest.mark.filterwarnings("ignore::drmperm.TiesWarning")
def test_each_permutation_equals_a_full_refit(name):
    compare_with_refits(*CASES[name], n=24)


@pytest.mark.slow
def test_weights_stay_on_the_fast_path():
    data = base().assign(w=np.random.default_rng(0).lognormal(size=720))
    compare_with_refits(data, "normal", 24, weights="w")


@pytest.mark.slow
def test_full_sums_take_over_when_no_short_cut_is_short(monkeypatch):
    monkeypatch.setattr(_quadrature, "_MOST_NODES", 96)
    monkeypatch.setattr(_quadrature, "_RUNS_PER_TERM", 0)
    data, basis = CASES["splines"]
    assert model(data, basis)._table.quadrature is None
    compare_with_refits(data, basis, 24)


@pytest.mark.mostly_slow
@pytest.mark.peer
@pytest.mark.parametrize("name", ["plain", "heavy tails", "kink"])
def test_quantiles_equal_those_from_mnlogit(name):
    data, basis = CASES[name]
    y = data.y.to_numpy()
    columns = np.column_stack([y, np.abs(y - 0.3) if name == "kink" else y**2])
    null = run(model(data, basis), "el", 60, q=LEVELS).null_distribution.to_numpy()
    for row, frame in zip(null, permuted_frames(data, 60), strict=True):
        refit = oracles.Refit(y, frame.time, columns)
        assert_array_equal(
            row, [refit.quantile(q, 2) - refit.quantile(q, 1) for q in LEVELS]
        )


def test_a_saturated_model_gives_the_empirical_quantiles():
    """Its CDFs land exactly on the levels, where rounding could move a quantile."""
    data = rotating(clusters=20).assign(y=lambda d: np.digitize(d.y, [19, 21]))
    null = run(
        model(data), ["el", "em"], 500, q=np.arange(25, 75) / 100
    ).null_distribution
    assert_array_equal(null.iloc[:, :50], null.iloc[:, 50:])


@pytest.mark.mostly_slow
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "name", ["many rows", "few values", "very unequal clusters", "large shift"]
)
def test_windowed_empirical_quantiles_equal_sorting(name, weighted):
    data = CASES[name][0]
    data = data.assign(w=np.random.default_rng(0).lognormal(size=len(data)) ** weighted)
    options = {"weights": "w"} if weighted else {}
    null = run(model(data, **options), "em", 60, q=LEVELS).null_distribution.to_numpy()
    for row, frame in zip(null, permuted_frames(data, 60, **options), strict=True):
        y, w, time = (frame[name].to_numpy() for name in ("y", "w", "time"))
        found = [
            [oracles.quantile(y, w * (time == k), q) for q in LEVELS] for k in (1, 2)
        ]
        assert_array_equal(row, np.diff(found, axis=0)[0])


def test_the_work_does_not_grow_with_the_rows():
    nodes = [
        len(
            dp.RotatingPermutationTest(
                model(base(size))
            )._spec.model._table.quadrature.fine.mass
        )
        for size in (8, 300)
    ]
    assert nodes[1] <= nodes[0] <= 48


def test_statistics_and_levels_share_one_fit(monkeypatch):
    sizes, fit = [], Refitter.fit
    monkeypatch.setattr(
        Refitter,
        "fit",
        lambda self, totals: sizes.append(totals.shape[1]) or fit(self, totals),
    )
    run(model(base()), ["em", "el", "elr", "elr_mean"], 1500, q=LEVELS)
    assert sum(sizes) == 1 + 1500
