"""Enumerated null distributions against brute force and SciPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import drmperm as dp
from tests import oracles
from tests.panels import ALL, model, panel, run, tiny

pytestmark = pytest.mark.peer


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pair", "unmatched", "count"),
    [
        pytest.param((1, 2), True, 48, marks=pytest.mark.slow),
        pytest.param((2, 0), False, 16, marks=pytest.mark.slow),
        ((0, 1), True, 32),
    ],
)
def test_every_statistic_equals_a_refit_of_each_arrangement(pair, unmatched, count):
    data = tiny()
    columns = np.column_stack([data.y, data.y**2])
    brute = pd.DataFrame(
        oracles.all_statistics(data, time, pair, 0.3, columns)
        for time in oracles.arrangements(data, pair, unmatched)
    )
    observed = oracles.all_statistics(data, data.time.to_numpy(), pair, 0.3, columns)
    options = {"q": 0.3, "occasions": pair, "permute_unmatched": unmatched}
    test = dp.RotatingPermutationTest(model(data), ALL, alternative="less", **options)
    if count < 20:
        with pytest.warns(dp.SmallSampleWarning, match="needs more clusters"):
            result = test.run()
    else:
        result = test.run()
    assert len(brute) == len(result.null_distribution) == count
    assert_allclose(result.statistics, list(observed.values()), atol=1e-7)
    assert_allclose(
        np.sort(result.null_distribution, axis=0), np.sort(brute, axis=0), atol=1e-7
    )
    assert_allclose(result.pvalues, (brute <= pd.Series(observed) + 1e-9).mean())
    assert not result.summary_frame().pvalue_se.any()


def test_strata_restrict_the_enumeration():
    rng = np.random.default_rng(3)
    blocks = [(0, c) for c in "abdefh"] + [(1, c) for c in "abcgij"]
    data = pd.DataFrame(blocks * 2, columns=["time", "cluster"])
    data["y"] = rng.normal(size=len(data))
    data["area"] = data.cluster.map(dict(zip("abcdefghij", "NSNNNSSWSS", strict=True)))
    brute = [
        data.y[time == 1].mean() - data.y[time == 0].mean()
        for time in oracles.arrangements(data, (0, 1), strata="area")
    ]
    result = run(panel(data, strata="area"), "mean")
    assert len(brute) == 4 * 3 * 4
    assert_allclose(
        np.sort(result.null_distribution["mean"]), np.sort(brute), atol=1e-12
    )


DEFINITIONS = {
    "mean": lambda a, b: b.mean() - a.mean(),
    "t": lambda a, b: stats.ttest_ind(b, a).statistic,
    "wilcoxon": lambda a, b: stats.mannwhitneyu(b, a, method="asymptotic").statistic,
    "em": lambda a, b: np.diff(
        [np.quantile(x, 0.5, method="inverted_cdf") for x in (a, b)]
    )[0],
}


@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore:Precision loss")  # SciPy, on a constant sample
@pytest.mark.parametrize("name", DEFINITIONS)
@pytest.mark.parametrize("alternative", ["less", "greater", "two-sided"])
@pytest.mark.parametrize("kind", ["samples", "independent"])
def test_one_row_a_cluster_equals_scipy(name, alternative, kind):
    before = np.array([3.0, 1, 4, 1, 5, 9, 2])
    after = np.array([2.0, 7, 1, 8, 2, 8, 6])[: 7 if kind == "samples" else 3]
    cluster = [*range(7), *range(7)] if kind == "samples" else None
    data = dp.Panel(np.r_[before, after], [0] * 7 + [1] * len(after), cluster)
    ours = run(data, name, alternative=alternative)
    theirs = stats.permutation_test(
        (before, after),
        DEFINITIONS[name],
        permutation_type=kind,
        alternative=alternative,
        vectorized=False,
    )
    null = np.sort(ours.null_distribution.iloc[:, 0])
    assert_allclose(null, np.sort(theirs.null_distribution), atol=1e-12)
    assert ours.pvalues.iloc[0] == pytest.approx(theirs.pvalue, abs=1e-12)


def test_random_draws_are_uniform_over_the_arrangements():
    data = tiny()
    every = np.sort(run(panel(data), "mean").null_distribution["mean"])
    test = dp.RotatingPermutationTest(panel(data), "mean")
    drawn = np.concatenate(
        [test.run(47, rng=seed).null_distribution["mean"] for seed in range(100)]
    )
    place = np.searchsorted(every, drawn - 1e-12)
    assert_allclose(every[place], drawn, atol=1e-12)
    assert stats.chisquare(np.bincount(place, minlength=48)).pvalue > 1e-3
