"""Power studies, and a small version of the paper's tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import drmperm as dp
from benchmarks import paper
from drmperm.simulation import NormalPopulation, RotatingPlan, power_study

PLAN = RotatingPlan(3, 12, 3, 4)


class Recorded:
    """A population of the user's own, with ties."""

    def __init__(self):
        self.samples = []

    def sample(self, time, cluster, rng):
        y = rng.poisson(5 + time)
        self.samples.append((y[time == 1], y[time == 0]))
        return y


class Capped:
    def sample(self, time, cluster, rng):
        return rng.normal(size=len(time)).clip(max=1.28)


@pytest.mark.peer
@pytest.mark.parametrize("alternative", ["less", "greater", "two-sided"])
def test_the_classical_tests_are_scipys(alternative):
    population, names = Recorded(), ["t_classical", "wilcoxon_classical"]
    study = power_study(
        PLAN, population, names, alternative=alternative, n_repetitions=5, rng=0
    )
    wanted = [
        [
            test(*pair, alternative=alternative).pvalue
            for test in (stats.ttest_ind, stats.mannwhitneyu)
        ]
        for pair in population.samples
    ]
    assert_allclose(study.pvalues, wanted, rtol=1e-10)


def test_any_statistic_runs_and_a_function_gives_a_population_each_time():
    calls = []
    own = {
        "mean": "mean",
        "frame": dp.Statistic.from_frame(
            lambda f, a, b: f.y[f.time == b].mean() - f.y[f.time == a].mean()
        ),
        "results": lambda fit, a, b: fit.mean()[b] - fit.mean()[a],
    }
    study = power_study(
        PLAN,
        lambda rng: calls.append(1) or NormalPopulation([0, 1, 0]),
        own,
        alpha=0.2,
        n_repetitions=8,
        n_resamples=19,
        rng=0,
    )
    assert len(calls) == 8
    assert (study.pvalues.nunique(axis=1) == 1).all()
    table, rate = study.summary_frame(), (study.pvalues["mean"] <= 0.2).mean()
    assert list(table.columns) == [
        "statistic",
        "q",
        "rejection_rate",
        "std_err",
        "n_failed",
    ]
    assert_allclose(
        table.iloc[0, 2:].astype(float), [rate, np.sqrt(rate * (1 - rate) / 8), 0]
    )
    assert f"{rate:.1%}" in str(study.summary())


def test_failed_repetitions_are_counted_not_dropped():
    with pytest.warns(
        dp.DrmpermWarning, match="count as not rejecting.*positive values"
    ):
        study = power_study(
            PLAN,
            NormalPopulation(6),
            ["t", "el"],
            basis="gamma",
            n_repetitions=30,
            rng=0,
        )
    failed = study.summary_frame().n_failed
    assert failed[0] == 0 < failed[1] == study.pvalues["el[0.5]"].isna().sum() < 30
    with pytest.raises(dp.InputError, match="Every repetition failed.*positive values"):
        power_study(
            PLAN, NormalPopulation(0), "el", basis="gamma", n_repetitions=3, rng=0
        )


@pytest.mark.slow
@pytest.mark.peer
def test_a_setting_of_the_paper(tmp_path, monkeypatch):
    """All settings, with ten times the repetitions, are in benchmarks/paper.py."""
    design = "effects == '1 1 2' and after == 7.2"
    cells = paper.printed().query(
        f"cluster_size == 5 and n_clusters == 36 and {design}"
    )
    table = paper.rerun_all(cells, None, tmp_path, 100)
    assert len(table) == 10
    assert (table.z.abs() <= 3).all()
    assert not table.n_failed.any()
    monkeypatch.delattr(paper, "rerun")  # A second call resumes from the files.
    assert paper.rerun_all(cells, None, tmp_path, 100).equals(table)


def test_the_stand_in_has_the_moments_of_the_papers_strengths():
    values = paper.stand_in()
    assert_allclose([len(values), values.mean(), values.var(ddof=1)], [825, 6.57, 2.82])


def test_a_level_that_some_panels_do_not_allow_fails_only_there():
    with pytest.warns(dp.ConvergenceWarning, match="too extreme"):
        study = power_study(
            PLAN,
            Capped(),
            ["em", "elr"],
            q=0.9,
            n_repetitions=10,
            n_resamples=19,
            rng=0,
        )
    failed = study.summary_frame().n_failed
    assert failed[0] == 0 < failed[1] < 10
