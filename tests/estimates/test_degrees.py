"""One rule for the degrees of freedom, whatever the measure and the design."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

import drmperm as dp
from drmperm.exceptions import SmallSampleWarning
from drmperm.measures import Coefficient, Ratio, ShareBelow
from tests.panels import model, panel

RNG = np.random.default_rng(0)
TIME, CLUSTER = np.indices((2, 24, 5))[:2].reshape(2, -1)
DATA = pd.DataFrame(
    {
        "time": TIME,
        "cluster": CLUSTER,
        "y": RNG.normal(size=24)[CLUSTER] + RNG.normal(size=240),
        "z": RNG.normal(size=24)[CLUSTER],
        "w": RNG.uniform(100, 300, 240),
        "x": 1.0 * (CLUSTER < 4),
        "one": 1.0 * (CLUSTER == 7),
    }
)
SIGNS = hadamard(16)[1:13].repeat(2, axis=0) * np.tile([1, -1], 12)[:, None]
FAY = DATA.w.to_numpy()[:, None] * (1 + 0.5 * SIGNS[CLUSTER])
DESIGNS = {
    "clusters": {"weights": "w"},
    "replicates": {
        "weights": "w",
        "cluster": None,
        "replicates": dp.Replicates(FAY, "fay", rho=0.5),
    },
}
each_design = pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)


@each_design
@pytest.mark.parametrize("is_share", [False, True])
@pytest.mark.filterwarnings("ignore::drmperm.TiesWarning")  # The other group is all 0.
def test_a_ratio_has_the_interval_of_its_group(design, is_share):
    data = DATA.assign(x=DATA.x * (DATA.index % 3 > 0))
    data["y"] = data.x * (data.y > 0 if is_share else data.y)
    ratio = dp.estimate(panel(data, **design), Ratio("x"))
    group = dp.estimate(panel(data, **design), "mean", by="x")
    assert_allclose(ratio.conf_int(), group.conf_int()[2:], rtol=1e-9)
    assert_allclose(ratio.change().conf_int(), group.change().conf_int()[1:], rtol=1e-9)
    assert (ratio.df <= 3 + 1e-9).all()


def test_a_dummy_has_the_interval_of_the_gap():
    own = panel(DATA, weights="w")
    dummy = dp.estimate(own, Coefficient("y ~ x", "x"))
    gap = dp.estimate(own, "mean", by="x").between(0, 1)
    assert_allclose(dummy.conf_int(), gap.conf_int(), rtol=1e-8)
    assert_allclose(dummy.change().conf_int(), gap.change().conf_int(), rtol=1e-8)


def test_a_slope_is_near_bell_and_mccaffreys_exact_df():
    first = DATA[DATA.time == 0].groupby("cluster").z.first()
    x = sm.add_constant(first.to_numpy())
    loadings = np.linalg.pinv(x)[1]
    g = loadings[:, None] * (np.eye(24) - x @ np.linalg.pinv(x)) * loadings
    found = dp.estimate(panel(DATA), Coefficient("y ~ z", "z")).df
    assert_allclose(found, np.trace(g) ** 2 / np.trace(g @ g), rtol=0.25)


@each_design
@pytest.mark.parametrize(
    "measure",
    [
        Ratio("one"),
        Coefficient("y ~ one", "one"),
        Coefficient("y ~ one + z + w", "one"),
        Coefficient("np.exp(y) ~ one + w", "one", family=sm.families.Poisson()),
    ],
)
def test_what_rests_on_one_cluster_is_missing(design, measure):
    with pytest.warns(SmallSampleWarning, match="too thin.*only one"):
        found = dp.estimate(panel(DATA, **design), {"lone": measure, "mean": "mean"})
    assert found.params.isna().tolist() == [True, True, False, False]
    assert found.change().pvalues.isna().tolist() == [True, False]


def test_a_dummy_for_each_cluster_leaves_a_slope_its_error():
    found = dp.estimate(panel(DATA), Coefficient("y ~ w + C(cluster)", "w"))
    assert (found.df > 10).all()


@pytest.mark.parametrize("most", [None, 5])
def test_replicates_have_their_rank_less_one(most):
    given = dp.Replicates(FAY, "fay", rho=0.5, df=most)
    own = panel(DATA, cluster=None, weights="w", replicates=given)
    ranks = [np.linalg.matrix_rank(FAY[DATA.x == x]) for x in (0, 1)]
    wanted = np.minimum(np.array(ranks) - 1, most or 99)
    found = dp.estimate(own, "mean", by="x")
    assert_allclose(found.df, wanted.repeat(2))
    assert_allclose(found.change().df, wanted)
    fit = model(DATA, cluster=None, weights="w", replicates=given).fit()
    assert found.df_resid == fit.df_resid == (most or np.linalg.matrix_rank(FAY) - 1)
    assert_allclose(fit.estimate("mean").df, fit.df_resid)


def test_occasions_with_their_own_strata_add_their_ranks():
    data = DATA[DATA.time == 0]
    data = pd.concat([data[:60], data[:60].assign(time=1)], ignore_index=True)
    table = data.w.to_numpy()[:, None] * (
        1 + 0.5 * SIGNS[data.cluster + 12 * data.time]
    )
    given = dp.Replicates(table, "fay", rho=0.5)
    found = dp.estimate(
        panel(data, cluster=None, weights="w", replicates=given), "mean"
    )
    assert_allclose([*found.df, found.change().df.item()], [6, 6, 12], rtol=1e-5)


def test_a_domain_within_one_unit_of_the_replicates_is_missing():
    given = dp.Replicates(FAY.round(2), "fay", rho=0.5)
    own = panel(DATA, cluster=None, weights="w", replicates=given)
    with pytest.warns(SmallSampleWarning, match="too thin.*only one"):
        found = dp.estimate(own, "mean", by="one")
    assert found.params.isna().tolist() == [False, False, True, True]


def test_an_estimate_without_variance_keeps_its_own_degrees():
    found = dp.estimate(panel(DATA), ShareBelow(-99), by="x")
    assert_allclose(found.df, [19, 19, 3, 3])
