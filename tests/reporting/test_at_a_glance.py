"""A summary shows the finding and little else, and results show as tables."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.measures import Coefficient, Gini, Mean, Quantile, QuantileRatio
from drmperm.simulation import NormalPopulation, RotatingPlan, power_study
from tests.panels import model, panel, rotating, run, words

DATA = rotating(clusters=36, replaced=6, size=10, drop=2).assign(
    x=lambda d: d.index % 7
)
PANEL, FIT = panel(DATA), model(DATA).fit()
TWO = Quantile([0.05, 0.5])


def cells(table):
    header, *rows = ([str(cell).strip() for cell in row] for row in table.data)
    return pd.DataFrame(rows, columns=header)


@pytest.mark.parametrize(
    ("found", "most_lines"),
    [
        (lambda: run(PANEL, TWO, 1999), 28),
        (lambda: dp.estimate(PANEL, TWO).change(), 20),
        (lambda: dp.estimate(PANEL, TWO).change(relative=True), 20),
    ],
)
def test_two_rows_of_clean_data_are_short(found, most_lines):
    text = str(found().summary())
    assert len(text.splitlines()) <= most_lines
    assert max(map(len, text.splitlines())) <= 80
    assert len(text.rpartition("===\n")[2].split()) <= 45


@pytest.mark.parametrize(
    "measure", [Mean(), Quantile(0.1), Gini(), Coefficient("x", "x")], ids=str
)
@pytest.mark.parametrize(
    "options", [{}, {"occasions": "trend"}, {"value": 0.01}], ids=str
)
def test_a_row_has_the_tests_own_interval(measure, options):
    result = run(PANEL, measure, **options)
    row = cells(result.summary(0.1).tables[2])
    shown = row[["[0.05", "0.95]"]].astype(float)
    limits = result.conf_int(0.1).to_numpy()
    assert_allclose(shown, limits, atol=1e-3 * np.abs(limits).max())
    assert float(row["p-value"].item()) == pytest.approx(result.pvalues.item(), 1e-3)


def test_a_one_sided_row_has_one_limit():
    result = run(PANEL, Mean(), alternative="less")
    row = cells(result.summary().tables[2])
    assert list(row)[1:] == ["1", "2", "change", "upper 95%", "p-value", ""]
    limit = result.conf_int().ci_upper.item()
    assert float(row["upper 95%"].item()) == pytest.approx(limit, 1e-3)


@pytest.mark.parametrize("statistic", ["el", "wilcoxon", "t", ["quantile", "elr"]])
def test_no_column_is_blank_or_repeats_another(statistic):
    result = run(FIT, statistic)
    table = cells(result.summary().tables[2])
    assert (table != "").any().all()
    assert not table.T.duplicated().any()
    assert {"observed", "pvalue_se", "n_failed"} <= set(result.summary_frame())


def test_stars_name_their_null_value():
    ratio = dp.estimate(PANEL, QuantileRatio(0.5, 0.45))
    assert "a difference from 0" in " ".join(
        str(ratio.summary_table(stars=True)).split()
    )


@pytest.mark.parametrize(
    "found",
    [
        lambda: run(PANEL, TWO, occasions="consecutive"),
        lambda: dp.estimate(PANEL, {"<b>": Mean()}).change(),
        lambda: dp.monitor(PANEL, Mean(), value=19, alternative="less", horizon=5),
        lambda: power_study(
            RotatingPlan(2, 12, 3, 3), NormalPopulation(0), "t", n_repetitions=5, rng=1
        ),
        lambda: FIT.bootstrap(lambda own: own.quantile(0.5), 49, rng=1),
    ],
)
def test_results_show_every_column(found):
    result = found()
    with pd.option_context("display.max_columns", 3):
        text, page = repr(result), result._repr_html_()
    assert "..." not in text
    assert "<b>" not in page
    shown = set(re.findall("<th>(.*?)</th>", page))
    assert set(result.summary_frame()) <= shown


def test_a_fit_shows_its_percentiles():
    median = f"{FIT.quantile(0.5)[2]:.3f}"[:-1]
    assert median in repr(FIT)
    assert median in FIT._repr_html_().partition("<table")[2]


@pytest.mark.parametrize(
    ("call", "is_used"),
    [
        (lambda data: dp.estimate(data, Mean()), False),
        (lambda data: run(data, Quantile(0.05)), False),
        (lambda data: run(data, ["quantile", "el"]), True),
        (lambda data: dp.monitor(data, Quantile(0.05), baseline=[0], horizon=3), False),
        (lambda data: dp.monitor(data, "el", baseline=[0], horizon=3), True),
    ],
)
def test_a_model_given_in_vain_is_named(call, is_used):
    assert ("Model: not used" in words(call(FIT))) != is_used
    assert is_used or "not used" not in words(call(PANEL))
