"""Where a p-value could be misread: ties, unlike blocks, few permutations, misfit."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import drmperm as dp
from drmperm.measures import Mean
from drmperm.simulation import NormalPopulation, RotatingPlan
from tests.panels import model, panel, rotating, run, words

DATA = rotating(occasions=2, clusters=60, size=10, drop=0)


@pytest.mark.parametrize("level", [0.5, "mean"])
def test_identical_occasions_have_no_el_ratio_despite_ties_and_misfit(level):
    first = DATA.query("time == 0").round()
    other = first.assign(time=2, y=first.y + 5 * (first.y - 22).clip(0))
    data = pd.concat([first, first.assign(time=1), other], ignore_index=True)
    fit = model(data, "np.tanh(y - 20)").fit()
    found = fit.el_ratio(level, occasions=(0, 1))
    assert found.value < 1e-9
    wanted = fit.mean() if level == "mean" else fit.cdf(found.pooled)
    assert found.target == pytest.approx(wanted[0], abs=1e-9)


def test_the_test_and_the_fit_replace_the_same_ratio():
    data = DATA.assign(y=(DATA.y + 3 * DATA.time).round())
    result = run(model(data), "elr")
    found = model(data).fit().el_ratio(0.5)
    assert found.target is not None
    assert result.statistics.item() == pytest.approx(found.signed_root, abs=1e-7)
    assert np.abs(result.null_distribution).min().item() < 0.1


def test_an_el_ratio_in_a_point_mass_is_shown_as_a_share():
    held = np.random.default_rng(1).random(len(DATA)) < 0.45 - 0.15 * DATA.time
    data = DATA.assign(y=DATA.y.mask(held, 0))
    with pytest.warns(dp.TiesWarning, match="point mass"):
        result = run(model(data, "I(y == 0) + y"), ["elr", "quantile"], q=0.1)
    before, after = (~held).groupby(data.time).mean()
    row = f"(share > 0) same distribution {before:.4f} {after:.4f} {after - before:.4f}"
    assert row in words(pickle.loads(pickle.dumps(result)))
    assert result.statistics.iloc[0] > 0 < after - before
    assert_allclose(result.pvalues, [0.01, np.nan])
    with pytest.warns(dp.TiesWarning) as caught:
        limits = result.conf_int()
    assert "no interval for elr" in str(caught[0].message)
    assert_allclose(limits, np.full((2, 2), np.nan))


def test_a_tied_quantile_that_plainly_moved_is_shown_as_one():
    result = run(panel(DATA.assign(y=(DATA.y + 3 * DATA.time).round())), "quantile")
    assert "same median (width 1)" in words(result)


def test_unlike_blocks_have_no_p_value_unless_the_statistic_is_studentised():
    fewer = panel(DATA[(DATA.time == 0) | (DATA.index % 10 < 2)])
    heavier = panel(DATA.assign(w=(1 + DATA.cluster % 3) * 3**DATA.time), weights="w")
    for data, message in ((fewer, "0.2 times the rows"), (heavier, "times the weight")):
        with pytest.warns(dp.DesignWarning, match=message):
            result = run(data, ["wilcoxon", "ks", Mean(), "quantile"])
        assert result.pvalues.isna().tolist() == [True, True, False, False]


def test_periods_of_unequal_lengths_keep_their_p_values():
    periods = panel(rotating(occasions=4, replaced=0)).pool({"a": [0, 1, 2], "b": 3})
    assert run(periods, ["wilcoxon", "ks"]).pvalues.notna().all()


@pytest.mark.mostly_slow
@pytest.mark.parametrize("clusters", [8, 36])
def test_ordinary_unequal_clusters_are_not(clusters):
    plan = RotatingPlan(2, clusters, 2, [1, 2, 3, 5, 30], 0.1)
    for seed in range(60):
        data = plan.sample(NormalPopulation(0), rng=seed)
        data["w"] = np.random.default_rng(seed).lognormal(size=99)[data.cluster]
        assert "not valid" not in words(run(panel(data, weights="w"), "mean", 1))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("adjust", ["minp", "holm", "bonferroni", "fdr_by"])
def test_too_few_permutations_for_an_adjustment(adjust):
    data = rotating(occasions=8, drop=20)

    def table(n):
        return run(panel(data), "mean", n, occasions="consecutive").summary_frame(
            adjust=adjust
        )

    with pytest.warns(dp.SmallSampleWarning, match="n_resamples to at least") as caught:
        table(99)
    needed = int(re.search(r"at least (\d+)", str(caught[0].message))[1])
    assert table(needed).pvalue_adj.iloc[-1] <= 0.05 + 1e-12
    with pytest.warns(dp.SmallSampleWarning, match="n_resamples"):
        table(needed - 1)


def test_limits_on_whole_numbers_hold_every_accepted_shift():
    data = rotating(occasions=2).round()
    for name, q in (("em", 0.25), ("wilcoxon", 0.5)):
        lower, upper = run(panel(data), name, q=q).conf_int().iloc[0]
        for shift in range(-4, 4):
            moved = panel(data.assign(y=data.y - shift * data.time))
            accepted = run(moved, name, q=q).pvalues.item() > 0.05
            assert accepted == (lower <= shift <= upper)


def test_a_change_that_the_basis_carried_elsewhere_is_marked():
    data = rotating(occasions=2, clusters=600, size=10, drop=0)
    data["y"] += data.time * (data.y - 21).clip(0)
    result = run(model(data), ["em", "el", "elr", "elr_mean"], q=0.05)
    table = pickle.loads(pickle.dumps(result)).model_check()
    assert list(table.statistic) == ["el", "elr", "elr_mean"]
    assert_allclose(
        table.loc[0, ["empirical", "fitted"]].tolist(), result.statistics[:2]
    )
    assert table.pvalue[0] == table.pvalue[1] < 1e-4
    assert table.pvalue[2] == 1  # The basis has y, so the fitted means are the data's.
    assert words(result).count("!*") == 2
    assert f"fitted {table.fitted[0]:.4f}" in words(result)
    assert run(panel(data)).model_check().shape == (0, 7)


def test_the_check_has_the_error_that_the_bootstrap_gives():
    data = rotating(occasions=2, clusters=150, drop=1)
    fit = model(data, "np.tanh(y / 3 - 7)").fit()

    def gap(fit):
        own = fit.model.panel.to_frame()
        return (own.groupby("time").y.mean() - fit.mean()).diff().iloc[1]

    drawn = fit.bootstrap(gap, 400, rng=1)
    z = stats.t.isf(run(fit, "elr_mean").model_check().pvalue[0] / 2, 149)
    assert z == pytest.approx(abs(drawn.estimate / drawn.std_err).item(), rel=0.1)
