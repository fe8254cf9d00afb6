"""The basis that is chosen from the data, and the summary's line on the fit."""

import pickle

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from benchmarks import panels
from benchmarks.auto import distance
from drmperm.basis._terms import qspline
from drmperm.simulation import NormalPopulation, RotatingPlan, power_study
from tests.panels import model, panel, rotating, run

DATA = rotating(clusters=60, size=8)
Z = (DATA.y - 20) / 2.5
LUCK = np.random.default_rng(1).random(len(DATA))
RESPONSES = {
    "zeros": (np.exp(Z) * (0.2 + 0.1 * DATA.time < LUCK), "I(y == 0)"),
    "negative values": (np.sinh(1.5 * Z + DATA.time / 3), ""),
    "a top code": (np.exp(Z).clip(upper=4.5), "I(y == 4.5)"),
    "heaps": (DATA.y.mask(LUCK < 0.5, 5 * (DATA.y / 5).round()), "I(y == 20)"),
    "a heavy tail": (np.exp(Z) / LUCK**2, ""),
    "counts": (np.floor(np.exp(Z + DATA.time / 2)), ""),
    "two values": (1.0 * (Z > 0), ""),
    "two values, one occasion constant": ((Z > 0) * np.sign(DATA.time), ""),
    "five values": (Z.round().clip(-2, 2), ""),
    "a bent change": (Z + 2 * DATA.time * Z.clip(0), "qspline"),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", RESPONSES)
def test_what_surveys_bring(name):
    y, term = RESPONSES[name]
    data = DATA.assign(y=y)
    fit = model(data, "auto").fit()
    text = fit.model.basis
    assert term in text
    assert distance(fit) < 1
    again = dp.DensityRatioModel(data.y, data.time, data.cluster, basis=text).fit()
    assert again.params.equals(fit.params)
    assert model(data.sample(frac=1, random_state=1), "auto").basis == text
    rescaled = model(data.assign(y=1000.1 * y), "auto").fit()
    assert_allclose(rescaled.el_weights, fit.el_weights, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", panels.SOURCES | panels.FURTHER)
def test_real_panels(name):
    assert distance(model(panels.load(name), "auto").fit()) < 1


@pytest.mark.slow
def test_the_choice_is_shown_saved_and_usable():
    data = DATA.assign(y=RESPONSES["a bent change"][0], w=1 + LUCK, s=DATA.cluster % 3)
    fit = model(data, "auto", weights="w", strata="s").fit()
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.model.basis == fit.model.basis
    assert f"auto: {fit.model.basis}" in str(loaded.summary())
    result = run(loaded, "el", 59)
    assert f"auto: {fit.model.basis}" in str(result.summary())
    assert np.isfinite(result.conf_int()).all(axis=None)


def test_no_fit_points_to_the_statistics_without_a_model():
    with pytest.raises(dp.SeparationError, match="No basis.*'2'.*need no model"):
        model(DATA.assign(y=DATA.y + 100 * (DATA.time == 2)), "auto")


def test_compare_bases_and_power_study_take_auto():
    data = DATA.assign(y=RESPONSES["a bent change"][0])
    table = dp.compare_bases(panel(data), ["normal", "auto", "gamma"])
    assert list(table.index) == ["auto", "normal", "gamma"]
    assert table.reason["gamma"] == "a log needs positive values"
    study = power_study(
        RotatingPlan(2),
        NormalPopulation([8, 4]),
        "el",
        basis="auto",
        n_repetitions=2,
        rng=1,
    )
    assert (study.pvalues < 0.05).all(axis=None)


def test_the_spline_is_patsys_with_knots_where_the_rows_are():
    y = np.exp(Z.to_numpy())
    low, *inner, high = np.quantile(
        y, np.linspace(0.002, 0.998, 5), method="inverted_cdf"
    )
    theirs = patsy.cr(y, knots=inner, lower_bound=low, upper_bound=high)
    assert_allclose(qspline(y, 4), theirs[:, 1:], atol=1e-10)


def test_the_summary_shows_misfit():
    fit = model(DATA.assign(y=RESPONSES["a bent change"][0]), "y").fit()
    text = " ".join(str(fit.summary()).split())
    y = np.unique(fit.model.panel.to_frame().y)
    own = [
        (rows.y.to_numpy() <= y[:, None]).mean(axis=1)
        for _, rows in fit.model.panel.to_frame().groupby("time")
    ]
    gaps = (fit.cdf(y) - np.transpose(own)).abs()
    assert f"Goodness of fit: p = {fit.goodness_of_fit(rng=0).pvalue:.3f}" in text
    assert f"up to {100 * gaps.max(axis=None):.1f} percentage points" in text
    assert f"in {gaps.max().idxmax()}. Try the basis 'auto'" in text
    assert "does not fit" not in str(model(DATA).fit().summary())


@pytest.mark.parametrize("cluster", ["cluster", None])
def test_the_quick_test_of_fit_is_close_to_the_full_one(cluster):
    fit = model(rotating(occasions=2, clusters=2400, size=2), cluster=cluster).fit()
    shown = float(str(fit.summary()).split("p = ")[1][:5])
    assert shown == pytest.approx(fit.goodness_of_fit(rng=0).pvalue, abs=0.06)
