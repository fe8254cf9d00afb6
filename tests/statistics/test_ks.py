"""The statistic "ks", against SciPy and against its definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import drmperm as dp
from tests.panels import panel, rotating, run, tiny, words

DATA = rotating(occasions=2).assign(
    y=lambda d: d.y.round(),
    w=lambda d: 1 + d.index % 3,
    g=lambda d: d.index % 2,
    area=lambda d: d.cluster % 2,
)


class Plain(dp.Statistic):
    def __init__(self, pick):
        self.pick = pick

    def prepare(self, comparison):
        y, w = comparison.y, comparison.weights
        below = y[:, None] <= y

        def gaps(after):
            return (w * ~after / (w @ ~after) - w * after / (w @ after)) @ below

        return lambda batch: [self.pick(gaps(after)) for after in batch]


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize(
    ("alternative", "pick"),
    [("two-sided", lambda x: abs(x).max()), ("less", np.min), ("greater", np.max)],
)
def test_with_weights_strata_ties_and_groups(alternative, pick, by):
    rows = panel(DATA, weights="w", strata="area")
    ours, plain = (
        run(rows, statistic, 49, alternative=alternative, by=by)
        for statistic in ("ks", Plain(pick))
    )
    assert_allclose(ours.statistics, plain.statistics, atol=1e-13)
    assert_allclose(ours.null_distribution, plain.null_distribution, atol=1e-13)
    sign = -1 if alternative == "less" else 1
    beyond = sign * (plain.null_distribution - plain.statistics) > -1e-12
    assert_allclose(ours.pvalues, (1 + beyond.sum()) / 50)


@pytest.mark.parametrize("side", ["two-sided", "less", "greater"])
def test_single_rows_get_scipys_exact_pvalue(side):
    y = np.random.default_rng(0).normal(size=12) + np.repeat([0, 1], 6)
    result = run(dp.Panel(y, np.repeat([0, 1], 6)), "ks", 999, alternative=side)
    wanted = stats.ks_2samp(y[:6], y[6:], side, "exact")
    assert abs(result.statistics.item()) == pytest.approx(wanted.statistic)
    assert result.pvalues.item() == pytest.approx(wanted.pvalue)


def test_minp_counts_its_one_tail():
    table = run(panel(tiny()), {"a": "ks", "b": "ks"}).summary_frame(adjust="minp")
    assert_allclose(table.pvalue_adj, table.pvalue)


def test_the_summary_says_where_the_gap_is_largest():
    before, after = (DATA.y[DATA.time == k] for k in (0, 1))
    x = stats.ks_2samp(before, after).statistic_location
    text = words(run(panel(DATA), "ks"))
    assert (
        f"(share > {x:g}) same distribution {(before > x).mean():.4f} "
        f"{(after > x).mean():.4f}" in text
    )
    assert "the null hypothesis is that the occasions are exchangeable" in text


def test_it_has_no_margin_and_no_limits():
    with pytest.raises(dp.InputError, match="cannot serve"):
        run(panel(DATA), "ks", 9, value=1)
    with pytest.raises(dp.InputError, match="cannot serve"):
        run(panel(DATA), "ks", 99).conf_int()


def test_too_few_permutations_are_counted_with_its_one_tail():
    assert "at least 19." in words(run(panel(DATA), "ks", 9))
    for both in ["ks", "t"], ["t", "ks"]:
        assert "at least 39." in words(run(panel(DATA), both, 29))
