"""The two routes of a large survey, against the permutations of every cluster."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.genmod.families import Binomial

import drmperm as dp
from drmperm.design import _scheme as _scheme
from drmperm.design._scheme import Scheme
from drmperm.measures import Coefficient, Gini, Mean, Measure, Quantile, Total
from drmperm.measures._standardised import read_composition
from drmperm.simulation import NormalPopulation, RotatingPlan, monitoring_study
from drmperm.statistics import _studentised
from tests.panels import panel


def survey(count=3000, occasions=2, seed=0):
    rng = np.random.default_rng(seed)
    time, seat = np.indices((occasions, count)).reshape(2, -1)
    cluster = seat + time * (count // 3)
    x = rng.normal(size=len(time))
    logs = rng.normal(size=cluster.max() + 1)[cluster] + x + rng.normal(size=len(x))
    columns = {"time": time, "cluster": cluster, "area": cluster % 4, "x": x}
    return pd.DataFrame(columns).assign(
        y=np.exp(3 + logs / 6),
        w=rng.uniform(1, 3, len(x)),
        g=np.where(cluster % 100, np.where(x > 0, "a", "b"), "few"),
    )


DATA = survey()
LARGE = panel(DATA, strata="area", weights="w")


def run(own, statistic, count=999, **options):
    return dp.RotatingPermutationTest(own, statistic, **options).run(count, rng=1)


def outcomes(result):
    return result._outcomes


@pytest.fixture
def exactly(monkeypatch):
    def call(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(_studentised, "_EFFECTIVE_CLUSTERS", {})
            patch.setattr(_scheme, "_LEAST_SIZE", np.inf)
            return run(*arguments, **options)

    return call


CASES = {
    "mean": (Mean(), {}),
    "total": (Total(), {}),
    "quantile": (Quantile(0.3), {}),
    "margin": (Quantile(0.3, width=1), {"value": 0.01, "relative": True}),
    "gini": (Gini(), {}),
    "composite": (Quantile(0.5), {"composite": True}),
    "between": (Mean(), {"by": "g", "between": ("a", "b")}),
    "standardised": (Mean(), {"standardize": "x"}),
    "glm": (Coefficient("I(1 * (y > 20)) ~ x", "x", family=Binomial()), {}),
    "function": (Measure.from_function(lambda y, mass: mass @ np.log(y)), {}),
}


@pytest.mark.parametrize(("statistic", "options"), CASES.values(), ids=CASES)
def test_sign_flips_leave_the_observed_value_alone(exactly, statistic, options):
    ours, theirs = (
        run(LARGE, statistic, **options),
        exactly(LARGE, statistic, 1, **options),
    )
    assert outcomes(ours)[0].is_flipped
    assert not outcomes(theirs)[0].is_flipped
    assert_allclose(ours.statistics, theirs.statistics, 1e-9)
    assert "not exact" in " ".join(str(ours.summary()).split())
    assert stats.kstest(ours.null_distribution.iloc[:, 0], "norm").pvalue > 0.001


@pytest.mark.parametrize("turnover", [None, "random"])
def test_flipped_statistics_are_correlated_as_permuted_ones(exactly, turnover):
    own = panel(DATA, strata="area", weights="w", turnover=turnover)
    several = [Mean(), Quantile([0.1, 0.5]), Gini()]
    if not turnover:  # Permutations keep the number of clusters, whose chance it lacks.
        several.append(Total())
    ours, theirs = (
        call(own, several, 1999).null_distribution for call in (run, exactly)
    )
    # Bundles blur a correlation by 0.03, and so do 1,999 draws of each.
    assert_allclose(ours.corr(), theirs.corr(), 0, 0.12)


@pytest.mark.parametrize("name", ["mean", "quantile", "margin", "gini"])
def test_their_intervals_are_those_of_the_exact_route(exactly, name):
    statistic, options = CASES[name]
    ours, theirs = (
        c(LARGE, statistic, 2999, **options).conf_int() for c in (run, exactly)
    )
    assert_allclose(ours, theirs, 0, 0.04 * np.ptp(theirs.to_numpy()))


def test_an_error_that_rests_on_a_density_keeps_its_permutations_longer():
    several = [dp.measures.PovertyRate(0.9), Gini()]
    assert [own.is_flipped for own in outcomes(run(LARGE, several, 9))] == [False, True]


@pytest.mark.slow
def test_a_trend_is_flipped_too(exactly):
    own = panel(survey(33_400, 3), weights="w")
    ours, theirs = (c(own, "quantile", 999, occasions="trend") for c in (run, exactly))
    assert outcomes(ours)[0].is_flipped
    assert_allclose(ours.statistics, theirs.statistics, 1e-9)
    assert_allclose(ours.pvalues, theirs.pvalues, 0, 0.1)


def test_where_a_few_clusters_matter_the_route_is_the_exact_one(exactly):
    outlier = panel(DATA.assign(y=DATA.y.mask(DATA.index == 0, 1000)))
    ours, theirs = (c(outlier, [Mean(), "quantile"]) for c in (run, exactly))
    assert [own.is_flipped for own in outcomes(ours)] == [False, True]
    assert ours.pvalues.iloc[0] == theirs.pvalues.iloc[0]
    ours, theirs = (c(LARGE, Mean(), by="g") for c in (run, exactly))
    assert [own.is_flipped for own in outcomes(ours)] == [True, True, False]
    assert ours.pvalues.iloc[2] == theirs.pvalues.iloc[2]
    adjusted = ours.summary_frame(adjust="minp")
    assert adjusted.pvalue_adj.between(adjusted.pvalue, 3.1 * adjusted.pvalue).all()


def test_small_samples_and_large_models_are_not_flipped():
    assert not outcomes(run(panel(survey(2000)), Mean(), 9))[0].is_flipped
    effects = Coefficient("x + C(cluster % 150)", "x")
    assert not outcomes(run(LARGE, effects, 1))[0].is_flipped


def test_no_flipped_test_depends_on_its_company():
    alone = run(LARGE, Quantile(0.5)).null_distribution
    together = run(LARGE, [Gini(), Quantile([0.001, 0.5])]).null_distribution
    assert_array_equal(alone.iloc[:, 0], together.iloc[:, 2])


@pytest.mark.parametrize("count", [40, 3000])
def test_without_clusters_the_order_of_tied_rows_does_not_matter(count):
    data = survey(count).assign(y=lambda d: d.y.round())
    found = []
    for own in data, data.sample(frac=1, random_state=0):
        rows = panel(own.assign(y=own.y.mask(own.x > 2)), cluster=None)
        results = (
            run(rows, Mean(), 99, by=(own.x > 0).to_numpy()),
            run(rows, [Coefficient("x", "x"), Mean().of("x")], 99),
            run(rows, Mean(), 99, standardize="x"),
        )
        found.append(np.hstack([result.null_distribution for result in results]))
    assert_allclose(*found, 1e-6, 1e-9)


BUNDLED = survey(14_000)


def test_bundles_make_a_subgroup_of_the_permutations():
    sample = dp.Panel.from_frame(BUNDLED, "y", "time", "cluster", strata="area")._sample
    scheme = Scheme(sample, (0, 1), True).bundled(sample, 1)
    assert 4096 <= len(scheme.clusters) < 5000
    place = np.empty(sample.n_clusters, int)
    place[scheme.clusters] = np.arange(len(scheme.clusters))
    before = pd.crosstab(sample.stratum[sample.cluster], sample.time)
    for moves in scheme.draw(5, np.random.default_rng(0)):
        swapped = np.r_[moves, np.zeros(len(place), bool)][place[scheme.bundle]]
        time = sample.time ^ swapped[sample.cluster]
        assert (time != sample.time).mean() == pytest.approx(0.5, abs=0.05)
        assert pd.crosstab(sample.stratum[sample.cluster], time).equals(before)


def test_the_papers_statistics_move_in_bundles(exactly, tmp_path):
    model = dp.DensityRatioModel(
        BUNDLED.y, BUNDLED.time, BUNDLED.cluster, basis="lognormal"
    )
    names = ["t", "em", "el", "composite"]
    ours, theirs = (call(model, names, 1999) for call in (run, exactly))
    assert [own.n_bundles > 0 for own in outcomes(ours)] == [True] * 3 + [False]
    assert_allclose(ours.statistics, theirs.statistics, 1e-9)
    assert_allclose(ours.null_distribution.std(), theirs.null_distribution.std(), 0.08)
    assert "not exact" not in " ".join(str(ours.summary()).split())
    ours = run(model, "t", 1999)
    ours.save(tmp_path / "t")
    limit = dp.PermutationResults.load(tmp_path / "t").conf_int().iloc[0, 1]
    assert run(model, "t", 1999, value=limit).pvalues.item() == pytest.approx(
        0.05, 0.05
    )


@pytest.mark.slow
def test_the_monte_carlo_error_includes_the_bundling(monkeypatch):
    monkeypatch.setattr(_scheme, "_N_BUNDLES", 100)
    data = survey(600)
    data["y"] -= data.time * (np.diff(data.groupby("time").y.mean()).item() - 0.4)
    test = dp.RotatingPermutationTest(panel(data), "t")
    tables = pd.concat([test.run(rng=seed).summary_frame() for seed in range(150)])
    plain = 2 * np.sqrt(tables.pvalue.mean() / 2 / 10001)
    assert tables.pvalue.std() > 2 * plain
    assert tables.pvalue_se.mean() == pytest.approx(tables.pvalue.std(), 0.25)


@pytest.mark.slow
def test_workers_change_neither_route():
    test = dp.RotatingPermutationTest(panel(BUNDLED), ["em", "quantile", "composite"])
    found = [test.run(2999, rng=1, n_jobs=n).null_distribution for n in (1, 2)]
    assert_array_equal(*found)


def test_a_study_skips_only_looks_that_cannot_alarm(monkeypatch):
    def study():
        plan, fall = RotatingPlan(5, 24, 4), NormalPopulation([8, 8, 7.6, 7.2, 7])
        options = {"baseline": [0, 1], "alternative": "less", "n_resamples": 199}
        return monitoring_study(plan, fall, "mean", n_repetitions=12, rng=1, **options)

    quick = study()
    assert 0 < quick.alarm_rate.iloc[-1] < 1
    monkeypatch.setattr(_studentised.Studentised, "may_reject", lambda *_: True)
    assert quick.equals(study())


def test_rows_that_whitening_rounded_apart_are_one_set():
    data = DATA.assign(a=DATA.index % 7, b=DATA.index % 3)
    own = panel(data)
    composition = read_composition(own, "C(a) + C(b) + a:b", None, {})
    composition._columns.x[0] *= 1 + 2e-16
    assert len(composition.distinct(np.arange(len(data)))[0]) == 21
