"""The bundled panels."""

from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.simulation import NormalPopulation, RotatingPlan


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
