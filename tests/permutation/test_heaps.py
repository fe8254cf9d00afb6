"""The test of a quantile that lies in a heap."""

import numpy as np
import pytest
from scipy import stats

import drmperm as dp
from drmperm.measures import PovertyRate, Quantile
from tests.panels import panel, rotating, run, words


def hours(below, at, count=1000):
    """Values with these shares below 40 and at 40."""
    u = (np.arange(count) + 0.5) / count
    return np.where(u < below, 39 * u / below, np.where(u < below + at, 40, 40 + u))


def two(before, after):
    return dp.Panel(np.r_[before, after], np.repeat([0, 1], [len(before), len(after)]))


@pytest.mark.parametrize(
    ("before", "after", "nearer"),
    [
        ((0.54, 0.3), (0.35, 0.5), 0.04),  # up into the heap
        ((0.2, 0.35), (0.2, 0.27), 0.03),  # up out of it
        ((0.35, 0.5), (0.54, 0.3), -0.04),
        ((0.1, 0.5), (0.4, 0.5), 0.0),  # The shares move, and the median does not.
    ],
)
def test_both_edges_count(before, after, nearer):
    own = two(hours(*before), hours(*after))
    result = run(own, "quantile", 999)
    z = nearer / np.sqrt(0.25 / 999)
    assert result.statistics.item() == pytest.approx(z, abs=1e-9)
    least = dp.estimate(own, Quantile(0.5)).change().pvalues.item()
    wanted = max(2 * stats.t.sf(abs(z), 1998), least)
    assert result.pvalues.item() == pytest.approx(wanted)
    assert least < 1.1 * 2 * stats.t.sf(abs(z), 1998)
    assert "compares" in words(result)
    assert "share" not in words(result).split("* is significant")[0]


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
        pvalues.append(run(own, "quantile", 499).pvalues.item())
    # A jump would be as large between near weights as between far ones.
    assert np.abs(np.diff(pvalues)).max() < 0.5 * np.abs(np.diff(pvalues[::3])).max()


def test_minp_counts_each_test_in_a_heap():
    own = two(hours(0.54, 0.3), hours(0.35, 0.5))
    table = run(own, "quantile", 999, q=[0.5, 0.6, 0.7]).summary_frame(adjust="minp")
    assert table.pvalue_adj[0] == pytest.approx(3 * table.pvalue[0], abs=0.003)


@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore:Many rows are tied at a quantile")
@pytest.mark.parametrize("unit", [1, 0.1, 1 / 3])
@pytest.mark.parametrize("seed", range(4))
def test_limits_on_heaps_are_in_order_and_agree_with_the_test(unit, seed):
    data = rotating(seed, occasions=2, clusters=200, drop=0.4 * seed)
    data["y"] = (data.y / 1.5).round() * unit
    result = run(panel(data), ["quantile", "em", "wilcoxon"], 99)
    lower, upper = result.conf_int().to_numpy().T
    assert (lower <= upper).all()
    assert ((result.pvalues <= 0.05) == ((lower > 0) | (upper < 0))).all()
    assert lower[0] <= result.statistics.iloc[1] <= upper[0]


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
