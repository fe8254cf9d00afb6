"""The test of a quantile that lies in a heap."""

import numpy as np
import pytest
from scipy import stats

import drmperm as dp
from drmperm.measures import PovertyRate, Quantile
from tests.panels import panel, rotating, run


def hours(below, at, count=1000):
    """Values with these shares below 40 and at 40."""
    u = (np.arange(count) + 0.5) / count
    return np.where(u < below, 39 * u / below, np.where(u < below + at, 40, 40 + u))


def two(before, after):
    return dp.Panel(np.r_[before, after], np.repeat([0, 1], [len(before), len(after)]))


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ((0.54, 0.3), (0.35, 0.5)),  # up into the heap
        ((0.2, 0.35), (0.2, 0.27)),  # up out of it
        ((0.35, 0.5), (0.54, 0.3)),
        ((0.1, 0.5), (0.4, 0.5)),  # The shares move, and the median does not.
    ],
)
def test_in_a_true_mass_the_pvalue_is_that_of_estimate(before, after):
    own = two(hours(*before), hours(*after))
    wanted = dp.estimate(own, Quantile(0.5)).change().pvalues.item()
    assert np.isnan(wanted) == (before == (0.1, 0.5))
    found = run(own, "quantile", 999).pvalues.item()
    assert found == pytest.approx(wanted, nan_ok=True)


@pytest.mark.slow
def test_the_pvalue_does_not_jump_as_a_heap_grows():
    y = np.random.default_rng(0).normal(size=(2, 2500)) + np.array([[0], [0.06]])
    y = y.ravel()
    heaped = np.argsort(np.abs(y - np.median(y)))[:75]
    y[heaped] = np.median(y)
    pvalues = []
    for weight in np.linspace(0.5, 1.5, 61):  # from 0.75 to 2.25 errors wide
        w = np.ones(len(y))
        w[heaped] = weight
        own = dp.Panel(y, np.arange(len(y)) // 2500, weights=w)
        pvalues.append(run(own, dp.measures.Quantile(0.5, width=0), 499).pvalues.item())
    # A jump would be as large between near weights as between far ones.
    assert np.abs(np.diff(pvalues)).max() <= 0.5 * np.abs(np.diff(pvalues[::3])).max()


def test_minp_counts_only_the_quantiles_that_have_a_test():
    own = two(hours(0.54, 0.3), hours(0.35, 0.5))
    table = run(own, "quantile", 999, q=[0.5, 0.6, 0.7]).summary_frame(adjust="minp")
    assert table.pvalue_adj[0] == pytest.approx(table.pvalue[0], abs=0.002)
    assert table.pvalue_adj[1:].isna().all()


@pytest.mark.mostly_slow
@pytest.mark.parametrize("unit", [1, 0.1, 1 / 3])
@pytest.mark.parametrize("seed", range(4))
def test_limits_on_heaps_are_in_order_and_agree_with_the_test(unit, seed):
    data = rotating(seed, occasions=2, clusters=200, drop=0.4 * seed)
    data["y"] = (data.y / 1.5).round() * unit
    result = run(
        panel(data), ["quantile", Quantile(0.5, width=0), "em", "wilcoxon"], 99
    )
    limits = result.conf_int().dropna()
    lower, upper = limits.to_numpy().T
    assert "quantile[0.5]" in limits.index
    assert (lower < upper).all()
    assert ((result.pvalues[limits.index] <= 0.05) == ((lower > 0) | (upper < 0))).all()


@pytest.mark.parametrize(
    ("measure", "ranks"), [(Quantile(0.5), (0.52, 0.72)), (PovertyRate(), (0.2, 0.34))]
)
def test_beside_a_heap_the_test_rejects_no_sooner_than_estimate(measure, ranks):
    raised = []
    for seed in range(8):
        u = np.random.default_rng(seed).random((2, 400))
        u[1, (ranks[0] < u[1]) & (u[1] < ranks[1])] = np.mean(ranks)
        own = two(*stats.lognorm(0.6).ppf(u))
        wanted = dp.estimate(own, measure).change().pvalues.item()
        found = run(own, measure).pvalues.item()
        assert found >= wanted * (1 - 1e-6)
        raised.append(found == pytest.approx(wanted))
    assert any(raised)
