"""Each short cut of the measures' tests runs, and gives what the plain route gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from drmperm.measures import (
    Gini,
    Mean,
    PovertyRate,
    QuantileRatio,
    Ratio,
    Std,
    Total,
    _estimator,
)
from drmperm.measures._estimator import Estimator, OfMeans
from drmperm.measures._gini import _OfDistances
from drmperm.measures._quantiles import OfQuantiles, _OfSpread
from drmperm.measures._standardised import Standardised
from drmperm.measures._totals import _Sum
from drmperm.permutation._inversion import _ByUndoing
from drmperm.statistics import _contrast
from drmperm.statistics._contrast import BlockSums
from tests.panels import panel, rotating, run, stratified, tiny

pytestmark = pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")
OF_QUANTILES = [PovertyRate(0.9), PovertyRate(0.7), QuantileRatio(0.9, 0.25)]
OF_QUANTILES += [QuantileRatio(0.9, 0.25, width=1), QuantileRatio(0.6, 0.3, width=2.5)]


def untidy(data, decimals, weighted):
    weights = np.random.default_rng(0).lognormal(size=len(data)) if weighted else 1.0
    return panel(data.assign(y=data.y.round(decimals), w=weights), weights="w")


def spy(monkeypatch, owner, name):
    """Return the list that collects what a method returns."""
    results, method = [], getattr(owner, name)

    def recorded(*arguments):
        results.append(method(*arguments))
        return results[-1]

    monkeypatch.setattr(owner, name, recorded)
    return results


@pytest.mark.mostly_slow
@pytest.mark.parametrize("occasions", [None, "trend"])
@pytest.mark.parametrize(("decimals", "weighted"), [(0, False), (0, True), (9, True)])
@pytest.mark.parametrize("data", [tiny(), rotating(size=2)], ids=["tiny", "usual"])
def test_sums_of_blocks_and_picked_rows_give_what_all_rows_give(
    data, decimals, weighted, occasions, monkeypatch
):
    measures = [*OF_QUANTILES, Mean(), Std(), Total(), Gini()]
    rows = untidy(data, decimals, weighted)
    by_rows = spy(monkeypatch, _estimator._ByRows, "__call__")
    closed_form = spy(monkeypatch, BlockSums, "arranged")

    def null():
        by_rows.clear(), closed_form.clear()
        return run(rows, measures, 49, occasions=occasions).null_distribution

    quick = null()
    assert not by_rows
    assert bool(closed_form) == (occasions is None)

    for estimator in (OfQuantiles, _OfSpread, OfMeans, _Sum, _OfDistances):
        monkeypatch.setattr(estimator, "on_blocks", Estimator.on_blocks)
    monkeypatch.setattr("drmperm.statistics._studentised._closed_form", lambda *_: None)
    evaluated = spy(monkeypatch, _Sum, "evaluate")
    for others, is_picked in ((10**6, False), (0, True)):
        monkeypatch.setattr(_estimator, "_MANY_OTHERS", others)
        assert_allclose(quick, null(), rtol=1e-9, atol=1e-11)
        assert len(by_rows) >= len(measures)
        assert not closed_form
        assert (len(evaluated[-1].values) == 1) == is_picked


def survey(turnover=None, occasions=2):
    """Strata of unequal size with drop-out, one with a lone cluster; heaped values."""
    data = stratified(occasions=occasions, strata=3, size=40, replaced=8, missing=0.2)
    data = data[(data.area > 0) | (data.cluster < 60)]
    data.loc[data.cluster == data.cluster.iloc[-1], "area"] = 3
    data = data.loc[data.index.repeat(3)].reset_index(drop=True)
    rng = np.random.default_rng(0)
    data["sex"], data["age"] = rng.integers([[2], [4]], size=(2, len(data)))
    y = 10 + data.y + 0.3 * data.age + rng.normal(size=len(data))
    data = data.assign(y=y.mask(data.age < 2, y.round()), half=data.cluster % 2)
    data["w"] = rng.lognormal(size=len(data))
    return panel(data, strata="area", weights="w", turnover=turnover)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("by", [None, "half"])
@pytest.mark.parametrize("composite", [False, True])
@pytest.mark.parametrize("turnover", [None, "planned", "random"])
def test_sums_by_kind_give_what_clusters_give(turnover, composite, by, monkeypatch):
    rows = survey(turnover)
    by_cluster = spy(monkeypatch, BlockSums, "_by_cluster")

    def null(least):
        monkeypatch.setattr(_contrast, "_LEAST_OF_A_KIND", least)
        statistics = [Mean(), Std(), Ratio("age"), "quantile"]
        options = {"q": [0.3, 0.5], "composite": composite, "by": by}
        return run(rows, statistics, 49, **options).null_distribution

    quick = null(0)
    assert all(len(shift) == 1 for shift, *_ in by_cluster)  # as observed
    assert_allclose(quick, null(10**6), rtol=1e-9, atol=1e-11)
    assert any(len(shift) > 1 for shift, *_ in by_cluster)


@pytest.mark.parametrize("composite", [False, True])
def test_sums_by_kind_give_way_where_they_lose_digits(composite, monkeypatch):
    data = stratified(strata=3, size=40, replaced=8)
    rows = panel(data.assign(y=data.y + 1e6 * data.area), strata="area")
    by_cluster = spy(monkeypatch, BlockSums, "_by_cluster")
    by_kind = spy(monkeypatch, BlockSums, "_by_kind")
    quick = run(rows, Mean(), 49, composite=composite).null_distribution
    assert by_kind
    assert any(len(shift) > 1 for shift, *_ in by_cluster)
    monkeypatch.setattr(_contrast, "_LEAST_OF_A_KIND", 10**6)
    plain = run(rows, Mean(), 49, composite=composite).null_distribution
    assert_allclose(quick, plain, atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"composite": True},
        {"occasions": "trend"},
        {"by": "half", "between": (0, 1)},
    ],
    ids=str,
)
def test_sets_of_covariates_give_what_their_rows_give(options, monkeypatch):
    rows = survey(occasions=3)
    by_rows = spy(monkeypatch, _estimator._ByRows, "__call__")

    def null():
        measures = [Mean(), Std(), Ratio("age")]
        result = run(rows, measures, 19, standardize="sex + age", **options)
        return result.null_distribution

    quick = null()
    assert not by_rows
    monkeypatch.setattr(Standardised, "on_blocks", Estimator.on_blocks)
    assert_allclose(quick, null(), rtol=1e-9, atol=1e-9)
    assert by_rows


@pytest.mark.mostly_slow
@pytest.mark.parametrize("effect", ["shift", "ratio"])
@pytest.mark.parametrize(("clusters", "decimals"), [(12, 9), (60, 1), (60, 9)])
def test_borrowed_permutations_give_the_limits_of_the_whole_test(
    clusters, decimals, effect, monkeypatch
):
    rows = untidy(rotating(clusters=clusters), decimals, weighted=True)
    result = run(rows, [Mean(), "quantile"], 1999)
    settled = spy(monkeypatch, _ByUndoing, "_borrowing")
    quick = result.conf_int(effect=effect).to_numpy()
    assert [len(sides) for sides in settled] == [2, 2]
    monkeypatch.setattr(_ByUndoing, "_borrowing", lambda *_: {})
    plain = result.conf_int(effect=effect).to_numpy()
    assert (np.abs(quick - plain) <= 0.01 * np.diff(plain)).all()
