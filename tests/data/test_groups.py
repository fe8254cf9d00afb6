"""The groups of by=, and columns that changed after the panel was built."""

import numpy as np
import pandas as pd
import pytest

import drmperm as dp
from drmperm.measures import Ratio
from tests.panels import model, panel, rotating

DATA = rotating().assign(g=lambda d: np.array(["farm", "mine", "shop"])[d.cluster % 3])


@pytest.mark.parametrize("by", ["g", ["g", "odd"], DATA.g.to_numpy()])
def test_a_group_without_responses_is_left_out(by):
    data = DATA.assign(y=DATA.y.mask(DATA.g == "mine"), odd=DATA.index % 2)
    found = dp.estimate(panel(data), "mean", by=by).params
    assert found.notna().all()
    assert not found.index.str.contains("mine").any()


def test_groups_of_several_columns_keep_their_declared_order():
    order = ["low", "middle", "high"]
    data = DATA.assign(level=pd.Categorical.from_codes(DATA.index % 3, order))
    table = dp.estimate(panel(data), "mean", by=["g", "level"]).change().summary_frame()
    assert [level for _, level in table.group] == 3 * order


@pytest.mark.parametrize("build", [panel, model])
def test_a_panel_is_a_snapshot_of_its_frame(build):
    data = DATA.assign(x=2.0)
    own = build(data)
    wanted = dp.estimate(own, Ratio("x"), by="g").params
    data["later"] = 1
    for options in ({"measure": "mean", "by": "later"}, {"measure": Ratio("later")}):
        with pytest.raises(dp.UnknownNameError, match="build it again"):
            dp.estimate(own, **options)
    data["g"] = data.g.replace("mine", "farm")
    data.loc[3, "x"] = 5
    assert dp.estimate(own, Ratio("x"), by="g").params.equals(wanted)
