"""Values and influences."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import drmperm as dp
from drmperm.measures import (
    Gini,
    Measure,
    PovertyRate,
    Quantile,
    QuantileRatio,
    ShareBelow,
)
from tests.measures.plain import CASES

RNG = np.random.default_rng(0)
Y = np.sort(RNG.lognormal(2.3, 0.4, 600)).round(1)
MASS = RNG.dirichlet(np.full(600, 3))


@pytest.mark.parametrize("name", CASES)
def test_against_the_definition(name):
    measure, definition = CASES[name]
    value, influence = definition(Y, MASS)
    assert measure.value(Y, MASS) == pytest.approx(value, rel=1e-13)
    found = measure.influence(Y, MASS)
    assert_allclose(
        found - MASS @ found, influence, atol=1e-7 if name == "function" else 1e-12
    )


@pytest.mark.parametrize("name", ["mean", "std", "share", "gini"])
def test_influence_is_the_derivative(name):
    measure, step = CASES[name][0], 1e-5
    for i in range(0, 600, 57):
        towards = np.eye(600)[i] - MASS
        rise = measure.value(Y, MASS + step * towards) - measure.value(
            Y, MASS - step * towards
        )
        assert measure.influence(Y, MASS)[i] == pytest.approx(
            rise / (2 * step), abs=1e-7
        )


@pytest.mark.parametrize(
    "measure", [Quantile(0.05), Quantile(0.5), QuantileRatio(), PovertyRate()], ids=repr
)
def test_influence_of_quantiles_is_the_derivative_on_a_fine_grid(measure):
    count, step = 400_000, 2e-3
    y = stats.lognorm(0.6).ppf((np.arange(count) + 0.5) / count)
    mass = np.full(count, 1 / count)
    influence = measure.influence(y, mass)
    for start in (0, 0.3, 0.6, 0.95):
        part = np.zeros(count)
        part[int(start * count) :][: count // 40] = 40 / count
        high, low = (measure.value(y, mass + s * (part - mass)) for s in (step, -step))
        assert influence @ part == pytest.approx(
            (high - low) / (2 * step), abs=0.005 * influence.std()
        )


@pytest.mark.parametrize("measure", [Gini(), ShareBelow(11)], ids=repr)
def test_a_numerical_influence_of_many_values_finds_bends_and_jumps(measure):
    y = np.sort(np.random.default_rng(1).lognormal(2.3, 1, 5000))
    mass = np.full(5000, 1 / 5000)
    wanted = measure.influence(y, mass)
    found = Measure.from_function(measure.value).influence(y, mass)
    assert_allclose(found, wanted, atol=3e-5 * wanted.std())


def test_a_function_that_jumps_is_refused():
    for n in (599, 600):
        with pytest.raises(dp.InputError, match="moves in jumps"):
            Measure.from_function(Quantile(0.5).value).influence(
                np.arange(n), np.ones(n) / n
            )


def test_a_value_at_the_poverty_line_is_not_poor():
    for median in range(5, 3000, 5):
        y = [median * 3 // 5, median, median + 1]
        assert PovertyRate().value(y, np.ones(3) / 3) == 0


def test_a_large_offset_costs_no_digits():
    std = CASES["std"][0]
    whole = np.round(10 * Y)
    assert std.value(whole + 1e12, MASS) == pytest.approx(
        std.value(whole, MASS), rel=1e-13
    )


def test_measures_pickle():
    for measure in (Gini(), QuantileRatio(0.8, 0.2)):
        assert pickle.loads(pickle.dumps(measure)).value(Y, MASS) == measure.value(
            Y, MASS
        )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Quantile(5), "Write 5% as 0.05"),
        (lambda: QuantileRatio(0.1, 0.9), "must be above lower"),
        (lambda: PovertyRate(60), "Write 60% as 0.6"),
        (lambda: ShareBelow("3"), "one number"),
        (lambda: ShareBelow(np.nan), "finite"),
        (lambda: Measure.from_function(lambda y: 1), r"function of \(y, mass\)"),
        (lambda: Gini().value([2, 1], [0.5, 0.5]), "ascending"),
        (lambda: Gini().value([1, 2], [1, 1]), "sum to 1"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(dp.InputError, match=message):
        make()


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_sums_of_a_constant_have_no_spread(level):
    """A test finds an occasion's sums by subtraction, which leaves rounding."""
    y = np.repeat([0.0, 1.0], 10)
    columns, finish, _ = dp.measures.Std()._define().moments(y, 1.0)
    means = columns[y == level].mean(axis=0) + np.array([0, 2e-16])
    assert finish(means[:, None])[0] == 0
