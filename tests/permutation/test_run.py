"""The test and its results."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import drmperm as dp
from drmperm.design import _scheme as _scheme
from tests.panels import ALL, model, panel, rotating, run, tiny

DATA = rotating()
FIT = model(DATA).fit()


def test_the_table_has_a_row_for_each_pair_statistic_and_level():
    result = run(
        FIT, {"fitted": "el", "plain": "t"}, q=[0.5, 0.1], occasions="consecutive"
    )
    table = result.summary_frame()
    assert list(table.columns) == [
        *("before", "after", "statistic", "q", "observed"),
        *("pvalue", "pvalue_se", "n_resamples", "n_failed"),
    ]
    assert table.before.tolist() == [0, 0, 0, 1, 1, 1]
    assert table.statistic.tolist() == ["fitted", "fitted", "plain"] * 2
    assert_array_equal(table.q, [0.5, 0.1, np.nan] * 2)
    assert result.null_distribution.shape == (199, 6)
    assert result.statistics[1, 2, "fitted[0.1]"] == np.diff(FIT.quantile(0.1))[1]


def test_defaults():
    assert list(run(FIT).pvalues.index) == ["quantile[0.5]", "el[0.5]"]
    assert run(panel(DATA)).summary_frame().iloc[0, :4].tolist() == [
        1,
        2,
        "quantile",
        0.5,
    ]
    table = run(model(DATA, baseline=1), "t", occasions="baseline").summary_frame()
    assert table[["before", "after"]].to_numpy().tolist() == [[1, 0], [1, 2]]


def test_pvalues_count_the_observed_value():
    results = {
        a: run(FIT, "t", alternative=a) for a in ("less", "greater", "two-sided")
    }
    null, observed = results["less"].null_distribution.t, results["less"].statistics.t
    less, greater = (
        (1 + (null <= observed).sum()) / 200,
        (1 + (null >= observed).sum()) / 200,
    )
    assert [r.pvalues.t for r in results.values()] == [
        less,
        greater,
        2 * min(less, greater),
    ]
    error = np.sqrt(less * (1 - less) / 199)
    assert results["less"].summary_frame().pvalue_se[0] == pytest.approx(error)
    assert results["two-sided"].summary_frame().pvalue_se[0] == pytest.approx(2 * error)


def test_a_decline_is_less():
    result = run(model(rotating(drop=4)), ALL, alternative="less")
    assert (result.pvalues <= 0.02).all()


@pytest.mark.filterwarnings("ignore::drmperm.TiesWarning")
def test_ties_that_rounding_splits_still_count():
    whole = DATA.assign(y=(DATA.y * 2).round())
    tenths = whole.assign(y=whole.y * 0.1 + 0.3)
    for alternative in ("less", "greater"):
        found = [
            run(model(d), ALL, 999, alternative=alternative).pvalues
            for d in (whole, tenths)
        ]
        assert_array_equal(*found)


@pytest.mark.parametrize("cluster", ["cluster", None])
@pytest.mark.filterwarnings("ignore::drmperm.TiesWarning")
def test_one_seed_gives_one_result_whatever_the_row_order(cluster):
    data = DATA.assign(y=DATA.y.round())
    orders = (data, data.sample(frac=1, random_state=0))
    first, second = (
        run(model(d, cluster=cluster), ALL).null_distribution for d in orders
    )
    assert_array_equal(first, second)
    other = run(model(data, cluster=cluster), ALL, rng=2).null_distribution
    assert not first.equals(other)


def test_tied_rows_without_clusters_get_their_permutations_in_the_order_given():
    """A sort that left ties to the processor would give each machine its own result."""
    data = DATA.assign(y=DATA.y.round(), half=DATA.index % 2)
    first, second = (
        run(
            dp.Panel.from_frame(d, "y", "time"), dp.measures.Mean(), by="half"
        ).null_distribution
        for d in (data, data.sort_values("y", ascending=False, kind="stable"))
    )
    assert_array_equal(first, second)


@pytest.mark.slow
def test_a_statistic_does_not_depend_on_its_company():
    def own(fit, before, after):
        return fit.params.iloc[-1]

    together = run(FIT, [*ALL, own], 1100, q=[0.1, 0.5], occasions="consecutive")
    for name in [*ALL, own]:
        alone = run(FIT, name, 1100).null_distribution
        assert_array_equal(
            alone.iloc[:, 0], together.null_distribution[1, 2, alone.columns[0]]
        )


def test_a_constant_response_has_a_pvalue_of_one():
    names = ["t", "wilcoxon", "mean", "composite", "em"]
    assert (
        run(panel(DATA.assign(y=0.1)), names, alternative="less").pvalues == 1
    ).all()


def test_an_infinite_t_is_the_most_extreme():
    data = dp.Panel([0] * 5 + [1] * 5, [0] * 5 + [1] * 5)
    result = run(data, "t", 999, alternative="greater")
    assert (result.statistics.t, result.pvalues.t) == (np.inf, 1 / 252)


def test_too_few_arrangements():
    with pytest.warns(
        dp.SmallSampleWarning, match="reach 5%. The test needs more clusters"
    ):
        result = run(panel(tiny()), "t", permute_unmatched=False)
    assert "all 8 enumerated" in str(result.summary())
    assert "Raise n_resamples" in " ".join(str(run(FIT, n=9).summary()).split())


def test_a_permutation_without_a_fit_is_left_out():
    y = np.repeat(np.arange(12.0), 2) + np.tile([0, 0.5], 12)
    built = dp.DensityRatioModel(
        y, np.arange(24) // 2 % 2, np.arange(24) // 2, basis="y"
    )
    result = run(built, ["el", "t"], 999, alternative="greater")
    assert result.summary_frame().n_failed.tolist() == [2, 0]
    null, observed = result.null_distribution.iloc[:, 0], result.statistics.iloc[0]
    assert result.pvalues.iloc[0] == (null >= observed).sum() / 922


def test_unmatched_clusters_stay_within_their_stratum():
    data = DATA.assign(area=DATA.cluster % 3)

    def sizes(frame, before, after):
        return frame[frame.time == after].groupby("area").size() @ [1, 1e3, 1e6]

    statistic = dp.Statistic.from_frame(sizes)
    with pytest.warns(dp.DataWarning, match="one value on every permutation"):
        assert run(panel(data, strata="area"), statistic, 50).pvalues.isna().all()
    assert run(panel(data), statistic, 50).null_distribution.sizes.nunique() > 1


def test_a_tie_among_the_keys_is_dealt_again(monkeypatch):
    words = _scheme._random_words
    monkeypatch.setattr(_scheme, "_random_words", lambda *a: words(*a) % 8)
    dealt = _scheme.ExchangeGroup(0, (0, 1), (4, 3)).draw(200, np.random.default_rng(0))
    assert (dealt.sum(axis=1) == 3).all()


def test_whole_number_weights_are_repeated_rows():
    data = DATA.assign(w=np.random.default_rng(0).integers(0, 4, len(DATA)))
    data.loc[::5, "w"] = 1
    weighted, repeated = (
        model(data, weights="w"),
        model(data.loc[data.index.repeat(data.w)]),
    )
    for member in ("params", "bse", "llr_pvalue"):
        assert_allclose(
            getattr(weighted.fit(), member), getattr(repeated.fit(), member), 1e-9
        )
    ours, theirs = (run(m, ALL, q=0.2).null_distribution for m in (weighted, repeated))
    # Weights average 1, so whatever grows with the sample size differs by a factor.
    pair = data[data.time > 0]
    n, total = (pair.w > 0).sum(), pair.w.sum()
    root = np.sqrt(data.w[data.w > 0].mean())
    factors = [np.sqrt((total - 2) / (n - 2)), (total / n) ** 2, 1, 1, 1, 1, root, root]
    assert_allclose(ours * factors, theirs, rtol=1e-10, atol=1e-7)


def test_a_common_factor_in_the_weights_changes_nothing():
    w = np.random.default_rng(0).lognormal(size=len(DATA))
    fits = [model(DATA.assign(w=c * w), weights="w").fit() for c in (1, 1234.5)]
    assert_allclose(
        *(np.r_[f.params, f.bse, f.llr, f.el_ratio(0.3).value] for f in fits), 1e-9
    )
    results = [run(fit, ALL) for fit in fits]
    assert_allclose(*(r.null_distribution for r in results), rtol=1e-10, atol=1e-7)
    assert_array_equal(*(r.pvalues for r in results))


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: run(DATA), "Panel.from_frame"),
        (lambda: run(panel(DATA), "el"), "needs a density ratio model"),
        (lambda: run(FIT, []), "empty"),
        (lambda: run(FIT, 0.05), "Give probabilities as q="),
        (lambda: run(FIT, q=[0.5, 0.5]), "repeated"),
        (lambda: run(FIT, n=0), "n_resamples must be at least 1"),
        (lambda: run(FIT, n=10.5), "whole number"),
        (lambda: run(FIT, rng="one"), "rng must be"),
        (lambda: run(FIT, n_jobs=0), "n_jobs must be"),
        (lambda: run(FIT, permute_unmatched="no"), "True or False"),
        (lambda: run(FIT).summary_frame(adjust="mnip"), "Did you mean 'minp'"),
        (lambda: run(panel(DATA[DATA.time == 0])), "only one occasion"),
    ],
)
def test_bad_arguments(work, message):
    with pytest.raises(dp.InputError, match=message):
        work()


def test_pairs_with_different_numbers_of_arrangements():
    result = run(panel(tiny()), "t", occasions=[(1, 2), (0, 1)], alternative="less")
    assert result.summary_frame().n_resamples.tolist() == [48, 32]
    assert result.null_distribution.count().tolist() == [48, 32]
    assert isinstance(result.pvalues.index, pd.MultiIndex)


def test_a_float32_level_is_the_level_that_was_typed():
    found = [run(panel(DATA), q=q).statistics for q in (np.float32(0.05), 0.05)]
    pd.testing.assert_series_equal(*found)
