"""A simulated survey, and what R's survey 4.1.1 and convey 1.0.1 give for it."""

import json

from numpy.testing import assert_allclose

import drmperm as dp
from tests.panels import REFERENCE, reference

R = json.loads((REFERENCE / "agency_expected.json").read_text())
FACTORS = reference("agency_factors").set_index(["stratum", "psu"])
DATA = reference("agency_panel")
DATA = DATA.join(
    FACTORS.loc[DATA.set_index(["stratum", "psu"]).index]
    .reset_index(drop=True)
    .mul(DATA.weight, axis=0)
).copy()
CLUSTERS = {"cluster": ["stratum", "psu"], "strata": "stratum"}
OPTIONS = {"fay": {"rho": 0.5}, "jackknife": {"scale": 0.5}}


def replicates(method, **options):
    return dp.Replicates(f"^{method}", method, **OPTIONS.get(method, {}) | options)


def survey(response, method=None, data=DATA, **design):
    """Return the panel with its clusters, or else with one kind of replicates."""
    design |= {"replicates": replicates(method)} if method else CLUSTERS
    return dp.Panel.from_frame(data, response, "year", weights="weight", **design)


def agree(ours, theirs, values=1e-8, errors=1e-8):
    if "levels" in theirs:
        agree(ours.change(), theirs["change"], values, errors)
        theirs = theirs["levels"]
    assert_allclose(ours.params, theirs["estimate"], rtol=values)
    assert_allclose(ours.bse, theirs["std_err"], rtol=errors)
