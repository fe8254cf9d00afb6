"""Estimates that use the overlap of occasions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.design import _overlap
from drmperm.measures import (
    Coefficient,
    PovertyRate,
    Quantile,
    QuantileRatio,
    Ratio,
    ShareBelow,
)
from tests.panels import panel, run, stratified, words

EVERY = [
    *("mean", "total", "std", "gini", Quantile(0.3), QuantileRatio()),
    *(ShareBelow(17), PovertyRate(0.9, line="shared"), Ratio("x")),
    Coefficient("x", "x"),
]


def rotating(seed=0, size=120, occasions=4, missing=0.1):
    """Single rows with strong lasting effects, a quarter replaced, some missing."""
    data = stratified(
        seed,
        occasions=occasions,
        strata=2,
        size=size // 2,
        replaced=size // 8,
        missing=missing,
    )
    rng = np.random.default_rng(seed)
    return data.assign(
        y=20 + 3 * data.y,
        x=rng.lognormal(size=len(data)),
        w=1 + data.cluster % 3,
        side=data.cluster // 2 % 2,
    )


def composite(data, measure="mean", design=None, **options):
    own = panel(data, **design or {})
    return dp.estimate(own, measure, composite=True, **options)


def test_against_generalised_least_squares(monkeypatch):
    data = rotating(size=24)
    steps = np.arange(4)
    correlation = 0.8 ** np.abs(steps[:, None] - steps) * 0.9 + 0.1 * np.eye(4)
    scales = np.array([1, 2, 1.5, 3])
    monkeypatch.setattr(_overlap, "_working_correlation", lambda *_: correlation)
    monkeypatch.setattr(_overlap, "_scales", lambda *_: scales)
    time, cluster = data.time.to_numpy(), data.cluster.to_numpy()
    x = np.eye(4)[time]
    within = (correlation * scales * scales[:, None])[np.ix_(time, time)]
    precision = np.linalg.inv(within * (cluster[:, None] == cluster))
    linear = np.linalg.solve(x.T @ precision @ x, x.T @ precision)
    found = composite(data)
    assert_allclose(found.params, linear @ data.y, rtol=1e-12)
    count = data.groupby("time").y.transform("size")
    residuals = (data.y - data.groupby("time").y.transform("mean")) * np.sqrt(
        count / (count - 1)
    )
    units = pd.DataFrame((linear * residuals.to_numpy()).T).groupby(cluster).sum()
    assert_allclose(found.cov_params(), units.T @ units, rtol=1e-10)


def test_the_working_correlation_finds_a_fading_effect():
    steps = np.arange(5)
    lag = np.abs(steps[:, None] - steps)
    wanted = np.where(lag, 0.9 * 0.8**lag, 1)
    z = np.linalg.cholesky(wanted).T.repeat(2000, axis=0)
    found = _overlap._working_correlation(z, np.ones(z.shape, bool))
    assert_allclose(found, wanted, rtol=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        {"cluster": lambda d: np.arange(len(d))},
        {"cluster": lambda d: d.groupby("time").cumcount()},
    ],
)
def test_without_overlap_or_turnover_they_are_plain(change):
    data = rotating(missing=0).assign(**change)
    found, plain = composite(data, EVERY), dp.estimate(panel(data), EVERY)
    assert_allclose(found.params, plain.params, rtol=1e-14)
    assert_allclose(found.change().conf_int(), plain.change().conf_int(), rtol=1e-9)
    assert found.rotation_bias().pvalue.isna().all()


@pytest.mark.mostly_slow
@pytest.mark.parametrize("standardize", [None, "x"])
def test_every_measure_gains_with_groups_weights_and_strata(standardize):
    design = {"strata": "area", "weights": "w"}
    options = {"by": "side", "standardize": standardize}
    data = rotating(size=800)
    found = composite(data, EVERY, design, **options)
    plain = dp.estimate(panel(data, **design), EVERY, **options)
    trend = pickle.loads(pickle.dumps(found)).trend()
    gain = trend.summary_frame(details=True).gain
    assert_allclose(gain, (plain.trend().bse / trend.bse) ** 2, rtol=1e-9)
    assert gain[:2].min() > 1.5
    assert gain.min() > 0.95
    levels = found.params.to_numpy().reshape(-1, 4)
    assert_allclose(found.change().params, levels[:, 3] - levels[:, 2], atol=1e-12)
    limits = found.conf_int()
    assert ((limits[0] <= found.params) & (found.params <= limits[1])).all()
    # The move has the variance that was gained, so it cannot be much larger.
    assert (np.abs(found.params - plain.params) < 3 * plain.bse).all()


def test_strata_that_rotate_differently_bring_no_bias():
    data = rotating(missing=0)
    fixed = data.groupby(["time", "area"]).cumcount() + 10_000
    data = data.assign(cluster=data.cluster.where(data.area == 0, fixed))
    found, moved = (
        composite(data.assign(y=data.y + gap * data.area), design={"strata": "area"})
        for gap in (0, 1000)
    )
    assert_allclose(moved.params - 500, found.params, rtol=1e-9)
    assert_allclose(moved.cov_params(), found.cov_params(), rtol=1e-6)


def test_a_total_keeps_its_sum_of_weights():
    data = rotating()
    found = composite(data, ["mean", "total"], {"weights": "w"}).params.to_numpy()
    assert_allclose(found[4:], found[:4] * data.groupby("time").w.sum(), rtol=1e-3)


def test_a_jackknife_of_the_clusters_gives_their_errors():
    data = rotating(missing=0)
    codes = pd.factorize(data.cluster)[0]
    count = codes.max() + 1
    copies = data.w.to_numpy()[:, None] * (codes[:, None] != np.arange(count))
    given = dp.Replicates(copies, scale=120 / 119)
    ours = composite(data, design={"weights": "w", "replicates": given})
    theirs = composite(data, design={"weights": "w"})
    assert_allclose(ours.params, theirs.params, rtol=1e-12)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-9)


def test_the_test_of_rotation_bias_by_hand():
    data = rotating(occasions=2)
    alone = data.groupby("cluster").y.transform("size") == 1
    centred = pd.DataFrame({"y": data.y, "alone": alone.astype(float)})
    centred -= centred.groupby(data.time).transform("mean")
    parts = (centred.y * centred.alone).set_axis([data.cluster, data.time])
    parts = parts.unstack(fill_value=0)
    count = data.groupby("time").size()
    units = (parts * np.sqrt(count / (count - 1))).to_numpy()
    covariance = units.T @ units
    pooled = centred.groupby(data.time).var().prod(axis=1) * (count - 1)
    np.fill_diagonal(covariance, np.maximum(np.diag(covariance), pooled))
    wanted = parts.sum() @ np.linalg.solve(covariance, parts.sum())
    row = composite(data).rotation_bias().iloc[0]
    assert (row.statistic, row.df) == (pytest.approx(wanted, rel=1e-10), 2)
    assert row.pvalue == pytest.approx(np.exp(-wanted / 2))


def test_unlike_entrants_get_a_warning_and_the_plain_estimate():
    data = rotating(size=400)
    assert "plain composite" not in words(composite(data).change())
    entered = data.groupby("cluster").time.transform("min")
    data = data.assign(y=data.y + 2 * entered)
    with pytest.warns(dp.DesignWarning, match="rotation group bias: the mean in 0"):
        found = composite(data, by="side")
    plain = dp.estimate(panel(data), "mean", by="side").change()
    text = words(pickle.loads(pickle.dumps(found.change())))
    assert "plain composite" in text
    assert f" {plain.params.iloc[0]:.4g}" in text
    table = found.between(0, 1).rotation_bias()
    assert list(table) == ["measure", "group", "statistic", "df", "pvalue"]


def test_a_missing_cell_and_a_share_of_zero_leave_the_others_sharpened():
    data = rotating(size=400)
    data = data.assign(
        y=((data.y < 18) & (data.time > 0)).astype(float),
        side=data.side.where(data.time < 3, 0),
    )
    found = composite(data, by="side")
    table = found.change((1, 2)).summary_frame(details=True)
    assert table.gain.min() > 1
    assert found.params.iloc[[0, 4]].tolist() == [0, 0]
    assert found.params.isna().tolist() == [False] * 7 + [True]


def test_refusals():
    with pytest.raises(dp.InputError, match="Give cluster="):
        composite(rotating(), design={"cluster": None})
    with pytest.raises(dp.InputError, match="these are plain"):
        dp.estimate(panel(rotating()), "mean").rotation_bias()
    with pytest.raises(dp.InputTypeError, match="True or False"):
        dp.estimate(panel(rotating()), "mean", composite="yes")


@pytest.mark.parametrize("replaced", [0, 50])
def test_a_status_that_nobody_left_or_entered_is_not_certain(replaced):
    time, seat = np.indices((2, 200)).reshape(2, -1)
    cluster = seat + replaced * time
    own = dp.Panel(cluster % 10 < 3, time, cluster)
    lower, upper = dp.estimate(own, "mean", composite=True).change().conf_int().iloc[0]
    # No switch in 200 rows leaves room for about three, by the rule of three.
    assert 2.5 / 200 < min(-lower, upper) < 4.5 / 200
    lower, upper = run(own, dp.measures.Mean()).conf_int().iloc[0]
    assert min(-lower, upper) > 2.5 / 200
