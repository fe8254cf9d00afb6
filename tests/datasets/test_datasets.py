"""The bundled panels, and two real ones that are not part of the project."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.simulation import NormalPopulation, RotatingPlan
from tests.panels import run

REAL = Path(__file__).parents[3] / "shared" / "data"


def test_the_lumber_is_what_its_docstring_says(lumber):
    population = NormalPopulation([50] * 5 + [47], (4, 3, 8))
    drawn = RotatingPlan(6, 36, 6, 10).sample(population, rng=0)
    assert_allclose(dp.datasets.load_lumber().mor, drawn.y, atol=0.005)
    assert lumber.model.panel.rotation().loc[2024].tolist() == [360, 36, 30, 6, 6]


def test_the_flights_are_complete():
    data = dp.datasets.load_flights()
    assert list(data.columns) == ["month", "tailnum", "air_time", "arr_delay"]
    assert len(data.dropna()) == len(data) == 5469
    assert sorted(set(data.month)) == list(range(1, 13))


@pytest.mark.peer
@pytest.mark.skipif(
    not REAL.is_dir(), reason="the real panels are not beside the checkout"
)
@pytest.mark.parametrize(
    ("file", "arguments", "alternative", "clusters", "medians", "pvalue"),
    [
        (
            "ce_spending",
            ("spending_usd", "lognormal", "quarter", "cluster"),
            "less",
            [212, 73, 82],
            [6379.13, 6193.43],
            0.028,
        ),
        (
            "fia_ri_trees",
            ("diameter_in", "gamma", "cycle", "plot"),
            "greater",
            [105, 14, 17],
            [8.7, 9.0],
            0.002,
        ),
    ],
)
def test_real_panels(file, arguments, alternative, clusters, medians, pvalue):
    """The p-values come from refitting on 2,000 permutations."""
    response, basis, *names = arguments
    data = pd.read_csv(REAL / f"{file}.csv").query(f"{response} > 0")
    fit = dp.DensityRatioModel.from_formula(f"{response} ~ {basis}", data, *names).fit()
    assert fit.model.panel.rotation().iloc[-1, 2:].tolist() == clusters
    assert_allclose(fit.quantile(0.5).iloc[-2:], medians, atol=0.005)
    result = run(fit, ["em", "el", "elr"], 10001, alternative=alternative)
    error = np.sqrt(pvalue * (1 - pvalue) * (1 / 2000 + 1 / 10001))
    assert result.pvalues["el[0.5]"] == pytest.approx(pvalue, abs=3 * error)
    assert not result.summary_frame().n_failed.any()
