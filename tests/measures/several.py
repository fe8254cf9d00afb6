"""The simulated survey of tests/reference/several.R, and R's answers (survey 4.1.1)."""

import json

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from tests.panels import REFERENCE, panel, reference

R = json.loads((REFERENCE / "several_expected.json").read_text())
DATA = reference("survey_panel").assign(
    age=lambda d: 20 + d.index * 7 % 41,
    sex=lambda d: np.where(d.index % 5 < 2, "f", "m"),
    band=lambda d: pd.cut(
        d.y, [0, 15000, 25000, np.inf], labels=["low", "mid", "high"]
    ),
    hours=lambda d: np.where(d.index % 9 == 0, np.nan, 10 + d.index * 3 % 31),
)
PANEL = panel(DATA, strata="stratum", weights="weight")


def from_r(key):
    estimates = np.array(R[key]["estimate"])
    return estimates, np.reshape(R[key]["covariance"], (len(estimates), -1))


def agrees_with_r(ours, key, tolerance=1e-9):
    estimates, covariance = from_r(key)
    assert_allclose(ours.params, estimates, rtol=tolerance)
    scale = np.sqrt(np.outer(*[np.diag(covariance)] * 2))
    assert_allclose(ours.cov_params() / scale, covariance / scale, atol=tolerance)
