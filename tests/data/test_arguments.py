"""Arguments that are slips: without effect, of another shape, or of no sense."""

import pytest

import drmperm as dp
from tests.panels import panel, rotating, run

DATA = rotating(occasions=5).assign(g=lambda d: d.index % 2)
PANEL = panel(DATA)
MEANS = dp.estimate(PANEL, "mean", by="g")
PERIODS = r"change\(before=\[\.\.\.\], after="


@pytest.mark.parametrize("occasions", [([0, 1, 2], [3, 4]), ([0, 1], 4), [0, 1, 2]])
def test_lists_where_a_pair_belongs_name_the_call_for_periods(occasions):
    for call in (MEANS.change, lambda occasions: run(PANEL, occasions=occasions)):
        with pytest.raises(dp.InputError, match=PERIODS):
            call(occasions)


def test_a_pair_of_lists_is_said_to_be_two_pairs():
    with pytest.warns(dp.DrmpermWarning, match=f"two pairs.*{PERIODS}"):
        found = MEANS.change(([0, 1], [3, 4]))
    assert found.params.equals(MEANS.change([(0, 1), (3, 4)]).params)
