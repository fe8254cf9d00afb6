"""Tests within and between groups, and of each occasion against an earlier one."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.measures import Mean, Quantile
from tests.panels import model, panel, rotating, run, stratified, tiny, words
from tests.permutation.test_trend import every_arrangement, same_values


def survey(occasions=2):
    """Groups that cut across clusters (kind), and that do not (half)."""
    data = stratified(occasions=occasions, strata=4, size=24, replaced=5, missing=0.2)
    data = data.loc[data.index.repeat(4)].reset_index(drop=True)
    rng = np.random.default_rng(0)
    noise = rng.uniform(1, 2, (3, len(data)))
    return data.assign(
        y=10 + data.y + noise[0],
        w=noise[1],
        x=noise[2],
        kind=rng.choice(["a", "b", "c"], len(data)),
        half=np.where(data.cluster % 8 < 3, "a", "b"),
    )


@pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")
def test_a_rows_group_moves_with_it_in_every_arrangement():
    data = tiny().query("time > 0")
    data = data.assign(kind=np.arange(len(data)) % 2 + 2 * (data.cluster == "e"))
    data = data[data.kind < 2]
    plain, gaps = [], []
    for own in every_arrangement(data):
        change = dp.estimate(panel(own), ["mean", Quantile(0.5)], by="kind").change()
        plain.append([*change.tvalues[:2], *change.params])
        gaps.append(change.between(0, 1).tvalues[:1])
    same_values(run(panel(data), [Mean(), "mean", "em"], by="kind"), plain)
    same_values(run(panel(data), Mean(), by="kind", between=(0, 1)), gaps)


def test_one_group_of_all_rows_is_the_plain_test():
    data = rotating()
    mine = dp.Statistic.from_samples(lambda a, b: b.max() - a.max())
    statistics = ["t", "wilcoxon", "composite", "em", "quantile", "gini", mine]
    ours = run(panel(data), statistics, by=np.zeros(len(data)))
    assert_allclose(
        ours.null_distribution, run(panel(data), statistics).null_distribution
    )


def test_minp_sees_that_groups_share_their_permutations():
    data = rotating(drop=0.8)
    twice = data.loc[data.index.repeat(2)].assign(copy=[0, 1] * len(data))
    table = run(panel(twice), Mean(), by="copy").summary_frame(adjust="minp")
    assert table.pvalue.max() < 0.5
    assert_allclose(table.pvalue_adj, table.pvalue)


def test_a_thin_group_is_missing_and_a_small_one_is_conditional():
    data = rotating(occasions=2, clusters=24, replaced=8)
    kind = np.select(
        [data.cluster.isin([0, 1, 30, 31]), data.cluster == 12],
        ["small", "thin"],
        "big",
    )
    with pytest.warns(dp.SmallSampleWarning, match="in kind thin.*only one cluster"):
        result = run(panel(data.assign(kind=kind)), Mean(), by="kind")
    big, small, thin = result.summary_frame(adjust="minp").itertuples()
    assert np.isnan(thin.pvalue)
    assert (big.n_failed, small.n_failed > 0) == (0, True)
    null = result.null_distribution["small"].dropna().to_numpy()
    tails = [np.sum(s * (null - small.observed) > -1e-9) + 1 for s in (1, -1)]
    assert small.pvalue == min(2 * min(tails) / (len(null) + 1), 1)
    assert "p-value comes from the others" in words(result)


@pytest.mark.slow
def test_saving_the_summary_and_limits():
    data = survey()
    data = data.assign(y=data.y + data.time * (1 + (data.kind == "b")))
    for between, wanted in ((None, [1, 2, 1]), (("a", "b"), [1])):
        test = dp.RotatingPermutationTest(
            panel(data), [Mean(), "quantile"], by="kind", between=between
        )
        result = pickle.loads(pickle.dumps(test)).run(199, rng=1)
        again = pickle.loads(pickle.dumps(result))
        assert words(again) == words(result)
        assert again.pvalues.index.names == ["group", "statistic"]
        lower, upper = again.conf_int().to_numpy().T
        assert ((lower < 2 * wanted) & (upper > 2 * wanted) & (lower > 0)).all()
    assert "the mean changed differently for kind b than for kind a" in words(result)
    assert "mean, b - a" in str(dp.summary_tests([result]))


def test_a_lag_is_its_pairs():
    own = panel(rotating(occasions=4))
    wanted = run(own, "em", occasions=[(0, 2), (1, 3)])
    assert run(own, "em", lag=2).pvalues.equals(wanted.pvalues)


@pytest.mark.parametrize(
    ("statistic", "options", "message"),
    [
        ("el", {"by": "kind"}, "all groups together"),
        (dp.Statistic.from_frame(lambda f, a, b: 0), {"by": "kind"}, "all groups"),
        ("em", {"by": "kind", "between": ("a", "b")}, "works with measures"),
        (None, {"between": ("a", "b")}, "without by="),
        (None, {"by": "kind", "between": "ab"}, "two of the groups"),
        (None, {"by": "kind", "between": ("a", "a")}, "two different groups"),
        (None, {"by": "kind", "between": ("a", "z")}, "Unknown group"),
        (None, {"lag": 1, "occasions": "all"}, "not both"),
        (None, {"occasions": "trends"}, "trend"),
    ],
)
def test_refusals(statistic, options, message):
    with pytest.raises(dp.InputError, match=message):
        run(model(survey()), statistic, **options)
