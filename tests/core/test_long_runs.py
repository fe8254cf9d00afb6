"""The short cuts that only long runs take, against plain fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import drmperm as dp
from benchmarks import panels
from drmperm.core._quadrature import cubic_runs
from tests.panels import model, rotating, run

DATA = rotating(clusters=36, replaced=6).assign(w=lambda d: 1 + d.index % 4)
CASES = {
    "normal": (lambda: DATA, "normal", {}),
    "weights": (lambda: DATA, "normal", {"weights": "w"}),
    "a large shift": (lambda: DATA.assign(y=DATA.y + 3 * DATA.time), "cr(y, df=4)", {}),
    "outliers": (lambda: DATA.assign(y=np.sinh(DATA.y - 20)), "cr(y, df=5)", {}),
    "ties": (lambda: panels.load("rwm5yr docvis"), "bs(y, df=4)", {}),
    "a spline in logs": (
        lambda: panels.load("wagepan wage"),
        "qspline(y, 5, log=True)",
        {},
    ),
    "a limit": (lambda: panels.load("jtrain hrsemp"), "I(y > 140) + qspline(y, 2)", {}),
    "many occasions": (
        lambda: panels.load("Cigar price").query("time > 80"),
        "lognormal",
        {},
    ),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", CASES)
def test_the_most_extreme_permutations_equal_refits(name):
    load, basis, options = CASES[name]
    data, levels = load(), [0.05, 0.5, 0.9]
    null = run(model(data, basis, **options), "el", 1000, q=levels).null_distribution
    built = model(data, basis, **options)
    pairs, sides = [], []

    class Collect(dp.Statistic):
        def prepare(self, comparison):
            pairs.append(comparison)
            return lambda batch: sides.extend(batch) or np.zeros(len(batch))

    run(built, Collect(), 1000)
    for i in {*range(8), *null.idxmax(), *null.idxmin()}:
        time = pairs[0]._occasions(sides[i + 1])  # The data themselves come first.
        frame = data.assign(time=pairs[0]._panel._sample.unsort(time))
        quantiles = model(frame, basis, **options).fit().quantile(levels)
        assert_array_equal(null.iloc[i], quantiles.diff(axis=1).iloc[:, -1])


def test_knots_are_found():
    x = np.linspace(0, 1, 1000)
    q = np.column_stack([x**2, (x - 0.3).clip(0) ** 3, (x - 0.8).clip(0) ** 3])
    assert_allclose(cubic_runs(x, q, 9), [0, 300, 800, 1000], atol=3)
    assert cubic_runs(x, np.exp(5 * q), 9) is None


@pytest.mark.parametrize("size", [5, 25])  # in a batch, and by way of bins
def test_each_resample_equals_a_fit_of_its_rows(size):
    data = rotating(clusters=36, replaced=6, size=size)
    fit = model(data.assign(y=np.exp(data.y / 4)), "np.log(y) + y").fit(
        cov_type="nonrobust"
    )

    def gap(resampled):
        sample = resampled._fit.sample
        plain = dp.DensityRatioModel(
            sample.y, sample.time, basis="gamma", weights=sample.weight
        )
        return (plain.fit().cdf(150) - resampled.cdf(150)).abs().max()

    assert fit.bootstrap(gap, 20, rng=1).distribution.max().item() < 1e-10


def test_a_long_runs_limits_are_within_half_a_percent_of_the_width():
    lower, upper = run(model(DATA), "mean", 2000).conf_int().iloc[0]
    near = 0.005 * (upper - lower)
    rejected = [
        run(
            model(DATA.assign(y=DATA.y - x * (DATA.time == 2))), "mean", 2000
        ).pvalues.item()
        <= 0.05
        for x in (lower, lower + near, upper - near, upper)
    ]
    assert rejected == [True, False, False, True]
