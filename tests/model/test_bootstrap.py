import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import drmperm as dp
from drmperm.model._bootstrap import resampling_groups
from tests.panels import model, panel, rotating

DATA = rotating(clusters=36, replaced=6)
FIT = model(DATA).fit()


def test_errors_of_means_match_the_formula_for_stratified_clusters():
    found = FIT.bootstrap(lambda fit: fit.mean(), 1000, rng=0)
    pattern = DATA.groupby("cluster").time.transform(lambda t: t.min() + 10 * t.max())
    means = DATA.groupby(["time", pattern.rename("pattern"), "cluster"]).y.mean()
    groups = means.groupby(["time", "pattern"])
    wanted = np.sqrt((groups.var() * groups.size()).groupby("time").sum()) / 36
    assert_allclose(found.std_err, wanted, rtol=3 / np.sqrt(2 * 1000))
    ordered = np.sort(found.distribution, axis=0)
    assert_array_equal(found.conf_int(0.1).T, ordered[[49, -50]])
    assert_array_equal(found.summary_frame().estimate, FIT.mean())


def test_resamples_keep_the_rotation_and_the_strata():
    fit = model(DATA.assign(area=DATA.cluster % 2), strata="area").fit()

    def shares(resampled):
        frame = resampled.model.panel.to_frame()
        sizes = frame.groupby(["time", "area"]).size()
        return np.r_[sizes, resampled.model.panel.rotation().retained]

    assert (fit.bootstrap(shares, 20, rng=0).std_err == 0).all()


def test_rare_patterns_are_pooled_within_their_stratum():
    blocks = dict.fromkeys("abc", (0, 1)) | {"d": (0,), "e": (1,)}
    blocks |= dict.fromkeys("fgh", (0, 1)) | {"i": (0,), "j": (1,)}
    data = pd.DataFrame(
        [(t, c) for c in blocks for t in blocks[c]], columns=["time", "cluster"]
    )
    data = data.assign(y=1.0, area=np.searchsorted(["e", "i"], data.cluster))
    group = resampling_groups(panel(data, strata="area")._sample)
    assert pd.factorize(group)[0].tolist() == [0, 0, 0, 1, 1, 2, 2, 2, 2, 2]


@pytest.mark.slow
def test_one_seed_gives_one_result_for_any_workers():
    one, two = (
        FIT.bootstrap(lambda fit: fit.quantile([0.1, 0.5]), 40, rng=3, n_jobs=n)
        for n in (1, 2)
    )
    pd.testing.assert_frame_equal(one.distribution, two.distribution, check_exact=True)
    assert list(one.estimate.index[:2]) == [(0.1, 0), (0.1, 1)]


def test_failures_are_counted_and_widen_the_interval():
    centre = FIT.mean()[0]
    with pytest.warns(dp.ConvergenceWarning, match="gave no value"):
        found = FIT.bootstrap(
            lambda fit: 1 if fit.mean()[0] <= centre else np.nan, 99, rng=0
        )
    assert 20 < found.n_failed < 80
    assert found.conf_int().to_numpy().tolist() == [[-np.inf, np.inf]]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda fit: None, "must return a number"),
        (lambda fit: np.nan, "NaN"),
        (lambda fit: fit.el_weights, "same entries"),
        ("mean", "function"),
    ],
)
def test_functions_that_cannot_be_bootstrapped(function, message):
    with pytest.raises(dp.InputError, match=message):
        FIT.bootstrap(function, 9, rng=0)
