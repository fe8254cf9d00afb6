"""Each short cut of the measures' tests runs, and gives what the plain route gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from drmperm.measures import Mean, PovertyRate, QuantileRatio, Std, Total, _estimator
from drmperm.measures._estimator import Estimator
from drmperm.measures._moments import OfMeans
from drmperm.measures._quantile_function import OfQuantiles
from drmperm.measures._spread import _OfSpread
from drmperm.measures._totals import _Sum
from drmperm.permutation._inversion import _ByUndoing
from drmperm.statistics._closed_form import BlockSums
from tests.panels import panel, rotating, run, tiny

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


@pytest.mark.parametrize("occasions", [None, "trend"])
@pytest.mark.parametrize(("decimals", "weighted"), [(0, False), (0, True), (9, True)])
@pytest.mark.parametrize("data", [tiny(), rotating(size=2)], ids=["tiny", "usual"])
def test_sums_of_blocks_and_picked_rows_give_what_all_rows_give(
    data, decimals, weighted, occasions, monkeypatch
):
    measures = [*OF_QUANTILES, Mean(), Std(), Total()]
    rows = untidy(data, decimals, weighted)
    by_rows = spy(monkeypatch, _estimator._ByRows, "__call__")
    closed_form = spy(monkeypatch, BlockSums, "arranged")

    def null():
        by_rows.clear(), closed_form.clear()
        return run(rows, measures, 49, occasions=occasions).null_distribution

    quick = null()
    assert not by_rows
    assert bool(closed_form) == (occasions is None)

    for estimator in (OfQuantiles, _OfSpread, OfMeans, _Sum):
        monkeypatch.setattr(estimator, "on_blocks", Estimator.on_blocks)
    monkeypatch.setattr("drmperm.statistics._studentised._closed_form", lambda *_: None)
    evaluated = spy(monkeypatch, _Sum, "evaluate")
    for others, is_picked in ((10**6, False), (0, True)):
        monkeypatch.setattr(_estimator, "_MANY_OTHERS", others)
        assert_allclose(quick, null(), rtol=1e-9, atol=1e-11)
        assert len(by_rows) >= len(measures)
        assert not closed_form
        assert (len(evaluated[-1].values) == 1) == is_picked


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
