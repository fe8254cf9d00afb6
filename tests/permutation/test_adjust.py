"""Adjustment for several tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import drmperm as dp
from tests.panels import model, panel, rotating, run

DATA = rotating(occasions=4, drop=1.5)


@pytest.mark.parametrize("alternative", ["less", "greater", "two-sided"])
def test_westfall_young_by_its_definition(alternative):
    data = DATA.assign(y=DATA.y.round())
    result = run(
        panel(data), ["wilcoxon", "em"], q=[0.1, 0.5, 0.9], alternative=alternative
    )
    values = np.vstack([result.statistics, result.null_distribution])
    less = (values[:, None] >= values).mean(axis=1)
    greater = (values[:, None] <= values).mean(axis=1)
    both = np.minimum(2 * np.minimum(less, greater), 1)
    p = {"less": less, "greater": greater, "two-sided": both}[alternative]
    order, wanted, floor = np.argsort(p[0], kind="stable"), np.empty(4), 0
    for place, j in enumerate(order):
        rejected = np.mean(p[:, order[place:]].min(axis=1) <= p[0, j])
        wanted[j] = floor = max(floor, rejected, p[0, j])
    assert_allclose(result.summary_frame(adjust="minp").pvalue_adj, wanted)


def test_a_statistic_given_twice_costs_nothing():
    table = run(panel(DATA), ["t", "mean"], alternative="less").summary_frame(
        adjust="minp"
    )
    assert_allclose(table.pvalue_adj, table.pvalue)


@pytest.mark.parametrize(("ours", "theirs"), [("minp", "holm"), ("fdr_bh", "fdr_bh")])
def test_across_pairs(ours, theirs):
    table = run(panel(DATA), "t", 999, occasions="all").summary_frame(adjust=ours)
    assert_allclose(table.pvalue_adj, multipletests(table.pvalue, method=theirs)[1])


def test_the_summary_marks_what_changed_after_adjustment():
    result = run(model(DATA), ["em", "el"], 999, q=[0.1, 0.5], occasions="consecutive")
    table = result.summary_frame(adjust="minp")
    assert (table.pvalue_adj <= (12 * table.pvalue).clip(upper=1) + 1e-12).all()
    lines = str(result.summary(adjust="minp")).splitlines()
    marks = [line.endswith("*") for line in lines if line.startswith(("em[", "el["))]
    assert marks == (table.pvalue_adj <= 0.05).tolist()
    assert 0 < sum(marks) < len(marks)


def test_the_two_stage_methods_use_alpha(lumber):
    result = run(lumber, "mean", 999, occasions="all")
    rejected, wanted = multipletests(result.pvalues, 0.3, "fdr_tsbh")[:2]
    table = result.summary_frame(adjust="fdr_tsbh", alpha=0.3)
    assert table.pvalue_adj.tolist() == wanted.tolist()
    assert not table.equals(result.summary_frame(adjust="fdr_tsbh"))
    lines = str(result.summary(0.3, adjust="fdr_tsbh")).splitlines()
    assert sum(line.endswith("*") for line in lines) == rejected.sum()


def test_a_pair_counts_until_all_its_tests_reject():
    # The second group rises in each of three pairs, and the first in none.
    rng = np.random.default_rng(0)
    time, cluster = np.divmod(np.arange(160), 40)
    steps = rng.normal(size=(4, 40)) + 3 * (np.arange(40) % 2)
    own = dp.Panel(steps.cumsum(axis=0).ravel(), time, cluster)
    table = run(own, "mean", 499, by=cluster % 2, lag=1).summary_frame(adjust="minp")
    assert (table.query("group == 1").pvalue_adj < 0.05).all()
    first = table.query("group == 0").nsmallest(1, "pvalue").iloc[0]
    assert first.pvalue < 1 / 3
    assert first.pvalue_adj == pytest.approx(3 * first.pvalue)
