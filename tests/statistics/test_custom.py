"""Statistics of the user's own."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import drmperm as dp
from drmperm import Statistic
from tests.panels import model, panel, rotating, run

DATA = rotating(size=[2, 5, 7])


class BatchMean(Statistic):
    def prepare(self, comparison):
        totals = comparison.totals(np.column_stack([comparison.y, comparison.weights]))

        def compute(batch):
            (sum0, n0), (sum1, n1) = totals(batch)
            return sum1 / n1 - sum0 / n0

        return compute


class Quantiles(Statistic):
    name, by_level = "own", True

    def prepare(self, comparison):
        def of(y):
            return np.quantile(y, comparison.levels, method="inverted_cdf")

        y = comparison.y
        return lambda batch: np.transpose(
            [of(y[after]) - of(y[~after]) for after in batch]
        )


def ols(frame, before, after):
    both = frame[frame.time.isin([before, after])].assign(
        later=lambda f: 1.0 * (f.time == after)
    )
    return smf.ols("y ~ later", both).fit().params["later"]


def test_every_route_gives_the_difference_of_means():
    routes = [
        "mean",
        lambda fit, before, after: fit.mean()[after] - fit.mean()[before],
        Statistic.from_samples(lambda before, after: after.mean() - before.mean()),
        Statistic.from_frame(ols),
        BatchMean(),
    ]
    result = run(model(DATA), routes, 70)
    assert list(result.pvalues.index) == [
        "mean",
        "custom",
        "custom_2",
        "ols",
        "BatchMean",
    ]
    null = result.null_distribution.to_numpy()
    assert_allclose(null - null[:, :1], 0, atol=1e-11)
    assert result.pvalues.nunique() == 1


def test_a_subclass_with_levels():
    null = run(panel(DATA), [Quantiles(), "em"], q=[0.1, 0.5]).null_distribution
    assert_array_equal(null.filter(like="own"), null.filter(like="em"))


@pytest.mark.parametrize("cov_type", ["cluster", "nonrobust"])
def test_permuted_results_are_those_of_a_fresh_fit(cov_type):
    def read(fit, before=1, after=2):
        return fit.tvalues.iloc[-1] + fit.quantile(0.3)[before] + fit.llr

    def refit(frame, before, after):
        return read(model(frame, baseline=1).fit(cov_type=cov_type))

    fit = model(DATA, baseline=1).fit(cov_type=cov_type)
    null = run(fit, [read, Statistic.from_frame(refit)], 20).null_distribution
    assert_allclose(null.read, null.refit, rtol=1e-10)


def test_permuted_results_compute_only_what_is_asked_for():
    def cached(fit, before, after):
        assert len(fit.params) == 6
        return len({"shares", "masses", "information"} & set(vars(fit._fit)))

    assert not run(model(DATA), cached, 20).null_distribution.cached.any()


@pytest.mark.parametrize("levels", [[], ["time"], ["cluster", "time"]])
def test_the_frame_is_the_callers_with_its_time_permuted(levels):
    data = DATA.sample(frac=1, random_state=0).assign(
        time=lambda d: d.time.astype(str), note="x"
    )
    data = data.set_index(levels) if levels else data
    seen = []

    def record(frame, before, after):
        seen.append((frame.copy(), before, after))
        frame["y"] = 0.0
        return 0

    run(panel(data), Statistic.from_frame(record), 5)
    pd.testing.assert_frame_equal(seen[0][0], data)
    old = data.reset_index()
    for frame, *pair in seen[1:]:
        new = frame.reset_index()
        assert pair == ["1", "2"]
        pd.testing.assert_frame_equal(
            new.drop(columns="time"), old.drop(columns="time")
        )
        assert (new.time != old.time).any()
        assert ((new.time == "0") == (old.time == "0")).all()
        assert (new.groupby([old.cluster, old.time]).time.nunique() == 1).all()


def test_samples_are_paired_by_cluster():
    data = rotating(replaced=0, size=1)
    wanted = (
        data.pivot(index="cluster", columns="time", values="y")
        .diff(axis=1)[2]
        .abs()
        .sum()
    )

    def paired(before, after):
        return np.abs(after - before).sum() / wanted + after.mean() - before.mean()

    result = run(panel(data), [Statistic.from_samples(paired), "mean"])
    assert_allclose(
        result.null_distribution.paired, result.null_distribution["mean"] + 1
    )


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.nan, "NaN on the data"),
        (None, "returned None"),
        (np.ones(2), r"shape \(2,\)"),
        ("1", "one number"),
    ],
)
def test_a_function_that_returns_no_number(value, message):
    with pytest.raises(dp.InputError, match=f"'mine'.*{message}"):
        run(
            panel(DATA),
            {"mine": Statistic.from_samples(lambda a, b: value, name="mine")},
        )


@pytest.mark.parametrize("alternative", ["less", "greater"])
def test_failed_permutations_are_left_out(alternative):
    first = run(panel(DATA), "mean").null_distribution["mean"]
    limit = np.quantile(first, 0.9)

    def patchy(before, after):
        change = after.mean() - before.mean()
        return np.nan if change > limit else change

    result = run(panel(DATA), Statistic.from_samples(patchy), alternative=alternative)
    tail = (
        first <= result.statistics.patchy
        if alternative == "less"
        else first >= result.statistics.patchy
    )
    assert result.pvalues.patchy == (1 + (tail & (first <= limit)).sum()) / 180
    assert result.summary_frame().n_failed[0] == 20
    assert "failed" in str(result.summary())


def test_misuse():
    class Short(Statistic):
        def prepare(self, comparison):
            return lambda batch: 1.0

    for statistic, message in (
        (
            lambda before, after: 0,
            r"function of \(results, before, after\).*from_samples",
        ),
        (Short, r"instance, Short\(\)"),
        (Short(), r"shape \(1, 199\)"),
    ):
        with pytest.raises(TypeError, match=message):
            run(model(DATA), statistic)
    with pytest.raises(dp.InputError, match="would ignore the weights"):
        run(
            panel(DATA.assign(w=1 + DATA.cluster % 2), weights="w"),
            Statistic.from_samples(max),
        )
