"""Under unequal turnover, the t distribution's tail is the least p-value."""

import pytest
from scipy import stats

from drmperm.measures import Ratio
from tests.panels import panel, rotating, run


def test_a_ratio_on_few_clusters_has_their_degrees_of_freedom():
    data = rotating(occasions=2, clusters=40, replaced=0, drop=6)
    data = data[(data.time == 0) | (data.cluster < 30)]
    data = data.assign(x=1.0 * (data.cluster < 8))
    data["y"] *= data.x
    own = panel(data)
    found = run(own, Ratio("x"))._outcomes[0]
    assert found.df == pytest.approx(7)
    assert found.floors[0] == pytest.approx(2 * stats.t.sf(abs(found.value), 7))
