"""Plans, and the populations against their theory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import drmperm as dp
from drmperm.simulation import (
    EmpiricalPopulation,
    GammaPopulation,
    NormalPopulation,
    RotatingPlan,
    TiltedPopulation,
)
from tests.panels import panel

N = 20_000
VALUES, TILTS = np.array([1.0, 2, 3, 5, 8]), [3, 1]


def tilted_theory():
    """Integrate over the two uniform effects with a Gauss-Legendre rule."""
    nodes, w = np.polynomial.legendre.leggauss(30)
    u, w = (nodes + 1) / 2, w / 2
    powers = 2 * u[:, None] + np.multiply.outer(TILTS, u)[:, None]
    chances = VALUES ** powers[..., None]
    chances /= chances.sum(axis=-1, keepdims=True)
    marginal, block = np.einsum("kuvx,u,v->kx", chances, w, w), chances @ VALUES
    mean = marginal @ VALUES
    variance = marginal @ VALUES**2 * 1.05 - mean**2
    within = (w @ block[0] ** 2 @ w - mean[0] ** 2) / variance[0]
    across = (w @ np.prod(block @ w, axis=0) - mean.prod()) / np.sqrt(variance.prod())
    noise = stats.gamma(20, scale=VALUES / 20)
    return [lambda x, p=p: noise.cdf(x[:, None]) @ p for p in marginal], within, across


CASES = {
    "normal": (
        NormalPopulation([8, 7], (1, 2, 3)),
        ([stats.norm(m, 14**0.5).cdf for m in (8, 7)], 5 / 14, 1 / 14),
    ),
    "gamma": (
        GammaPopulation([8, 4], (2, 1.5), [1, 3]),
        (
            [stats.gamma(11.5).cdf, stats.gamma(7.5, scale=3).cdf],
            3.5 / 11.5,
            2 / (11.5 * 7.5) ** 0.5,
        ),
    ),
    "tilted": (TiltedPopulation(VALUES, TILTS), tilted_theory()),
}


@pytest.mark.parametrize("name", CASES)
def test_marginals_and_both_correlations(name):
    population, (cdfs, within, across) = CASES[name]
    y = RotatingPlan(2, N, 0, 2).sample(population, rng=0).y.to_numpy().reshape(2, N, 2)
    for k, cdf in enumerate(cdfs):
        assert stats.kstest(y[k, :, 0], cdf).pvalue > 1e-3
    found = [np.corrcoef(y[0, :, 0], other)[0, 1] for other in (y[0, :, 1], y[1, :, 1])]
    assert_allclose(found, [within, across], atol=4 / np.sqrt(N))


def test_the_rotation():
    data = RotatingPlan().sample(NormalPopulation(0), rng=0)
    assert list(data.columns) == ["time", "cluster", "y"]
    assert (
        panel(data).rotation().iloc[1:].to_numpy().tolist() == [[180, 36, 30, 6, 6]] * 4
    )
    assert data.equals(RotatingPlan().sample(lambda rng: NormalPopulation(0), rng=0))


@pytest.mark.parametrize("size", [[1, 4], lambda rng, n: rng.choice([1, 4], n)])
def test_unequal_sizes_and_drop_out(size):
    data = RotatingPlan(5, 400, 40, size, 0.25).sample(NormalPopulation(0), rng=0)
    blocks = data.groupby(["time", "cluster"]).size()
    assert set(blocks) == {1, 4}
    assert stats.binomtest(len(blocks), 2000, 0.75).pvalue > 1e-3
    assert (
        RotatingPlan(5, 2, 0, 1, 0.99).sample(NormalPopulation(0), rng=0).time.nunique()
        == 5
    )


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: RotatingPlan(n_replaced=40), "cannot exceed"),
        (lambda: RotatingPlan(dropout=10), "Write 10% as 0.1"),
        (lambda: RotatingPlan(cluster_size=[3, 0]), "at least 1"),
        (
            lambda: RotatingPlan(cluster_size=lambda rng, n: [0] * n).sample(
                NormalPopulation(0)
            ),
            "whole numbers",
        ),
        (
            lambda: RotatingPlan().sample(NormalPopulation([8, 7])),
            "2 entries.*5 occasions",
        ),
        (lambda: RotatingPlan().sample([1, 2]), "must be a Population"),
        (lambda: NormalPopulation(0, (1, 2)), "3 finite numbers"),
        (lambda: GammaPopulation(0), "positive"),
        (lambda: TiltedPopulation([1, -1], 2), "positive"),
    ],
)
def test_bad_arguments(work, message):
    with pytest.raises(dp.InputError, match=message):
        work()


def test_an_empirical_population_keeps_its_values_and_has_the_correlations():
    values = np.random.default_rng(0).gamma(3, size=2000)
    population = EmpiricalPopulation(values, [1, 0.5], correlations=(0.3, 0.2))
    data = RotatingPlan(2, 20000, 0, 2).sample(population, rng=1)
    y = data.y / (1 - 0.5 * data.time)
    assert y.isin(values).all()
    assert stats.ks_2samp(y, values).statistic < 0.01
    scores = stats.norm.ppf(y.rank() / (len(y) + 1)).reshape(2, -1, 2)
    found = np.corrcoef([scores[0, :, 0], scores[0, :, 1], scores[1, :, 0]])[0, 1:]
    assert np.abs(found - [0.5, 0.3]).max() < 0.02
    with pytest.raises(dp.InputError, match="at most 1"):
        EmpiricalPopulation(values, correlations=(0.6, 0.6))
