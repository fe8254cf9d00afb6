"""Estimates against R's survey 4.1.1 and convey 0.2.5."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.measures import Quantile, ShareBelow
from tests.panels import REFERENCE, panel, reference

pytestmark = pytest.mark.peer
R = json.loads((REFERENCE / "survey_expected.json").read_text())
PANEL = panel(reference("survey_panel"), strata="stratum", weights="weight")


def agree(ours, theirs, errors=1e-9):
    assert_allclose(ours.params, np.ravel([x["estimate"] for x in theirs]), rtol=1e-9)
    assert_allclose(ours.bse, np.ravel([x["std_err"] for x in theirs]), rtol=errors)


@pytest.mark.parametrize(
    ("key", "measure", "errors"),
    [
        ("mean", "mean", 1e-9),
        ("share_below_15000", ShareBelow(15000), 1e-9),
        ("gini", "gini", 0.01),
        ("poverty_rate", "poverty_rate", 0.08),
    ],
)
def test_levels(key, measure, errors):
    agree(dp.estimate(PANEL, measure), [x[key] for x in R["by_time"].values()], errors)


def test_quantiles():
    ours = dp.estimate(PANEL, [Quantile(q) for q in (0.1, 0.5, 0.9)])
    theirs = [
        {name: x["quantiles"][name][i] for name in ("estimate", "std_err")}
        for i in range(3)
        for x in R["by_time"].values()
    ]
    agree(ours, theirs, 0.15)


def test_changes_trends_and_groups():
    means = dp.estimate(PANEL, "mean")
    assert means.df_resid == R["df"]
    agree(means.change(), [R["mean_change_2022_2023"]])
    agree(means.trend(), [R["mean_trend_per_year"]])
    agree(
        dp.estimate(PANEL, "gini").change(),
        [R["gini_change_2022_2023_jackknife"]],
        0.05,
    )
    groups = dp.estimate(PANEL, "mean", by="group")
    agree(groups, [R["mean_by_group"]])
    for gap in (
        groups.change().between("rural", "urban"),
        groups.between("rural", "urban").change(),
    ):
        agree(gap, [R["mean_change_2022_2023_urban_minus_rural"]])
