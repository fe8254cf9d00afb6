"""The test of a composite change."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.measures import Mean, Quantile
from drmperm.simulation import NormalPopulation, RotatingPlan, power_study
from tests.estimates.test_composite import rotating
from tests.panels import panel, run, words
from tests.permutation.test_trend import every_arrangement, same_values


def by_hand(data):
    """Weigh the unmatched by Q (1 - rho) / (1 - Q rho), for single rows."""
    table = data.pivot(index="cluster", columns="time", values="y")
    residuals = (table - table.mean()).fillna(0).to_numpy()
    matched = table.notna().all(axis=1).to_numpy()
    before, after = residuals[matched].T
    rho = max(2 * before @ after / (before @ before + after @ after), 0)
    count = table.count().iloc[0]
    share = 1 - matched.sum() / count
    weight = share * (1 - rho) / (1 - share * rho)
    factors = np.where(matched, (1 - weight) / (1 - share), weight / share) / count
    change = factors @ table.fillna(0).to_numpy() @ [-1, 1]
    parts = factors * (residuals @ [-1, 1])
    return change / np.sqrt(parts @ parts * count / (count - 1))


def test_its_weights_are_found_anew_on_every_arrangement():
    plan = RotatingPlan(2, 6, 2, 1)
    data = plan.sample(NormalPopulation(8, (3, 0, 1)), rng=1)
    wanted = [[by_hand(own)] for own in every_arrangement(data)]
    same_values(run(panel(data), Mean(), composite=True), wanted)


def test_a_trend_is_near_that_of_estimate():
    data = rotating(size=2000)
    own = panel(data.assign(y=data.y + 0.05 * data.time))
    wanted = dp.estimate(own, "mean", composite=True).trend()
    result = run(own, Mean(), 3, composite=True, occasions="trend")
    assert result.statistics.item() == pytest.approx(wanted.tvalues.item(), rel=0.02)


def test_without_turnover_it_is_the_plain_test():
    data = rotating(missing=0).assign(cluster=lambda d: d.groupby("time").cumcount())
    ours, plain = (
        run(panel(data), [Mean(), Quantile(0.3), "gini"], composite=own)
        for own in (True, False)
    )
    assert_allclose(ours.null_distribution, plain.null_distribution, atol=1e-10)


def test_unlike_entrants_get_a_warning_and_the_plain_change():
    data = rotating(size=400, occasions=2, missing=0)
    entered = data.groupby("cluster").time.transform("min")
    own = panel(data.assign(y=data.y + 3 * entered))
    with pytest.warns(dp.DesignWarning, match="rotation group bias"):
        result = run(own, Mean(), composite=True)
    text = words(pickle.loads(pickle.dumps(result)))
    assert "Composite change from 0 to 1" in text
    assert f" {dp.estimate(own, 'mean').change().params.item():.4g}" in text


def test_its_interval_and_its_power_gain_from_lasting_effects():
    plan, drop = RotatingPlan(2, 40, 15, 2), NormalPopulation([8, 7], (6, 0, 1))
    own = panel(plan.sample(drop, rng=1))
    ours, plain = (run(own, Mean(), composite=c).conf_int() for c in (True, False))
    assert np.ptp(ours.to_numpy()) < np.ptp(plain.to_numpy()) / 2
    options = {"n_repetitions": 10, "n_resamples": 99, "rng": 1}
    ours, plain = (
        power_study(plan, drop, Mean(), composite=c, **options).pvalues
        for c in (True, False)
    )
    assert (ours <= 0.05).mean().item() > 0.5 > (plain <= 0.05).mean().item()


@pytest.mark.parametrize(
    ("statistic", "design", "options", "message"),
    [
        ("composite", {}, {}, "works with measures"),
        (None, {"cluster": None}, {}, "Give cluster="),
        (None, {}, {"permute_unmatched": False}, "needs both"),
    ],
)
def test_refusals(statistic, design, options, message):
    with pytest.raises(dp.InputError, match=message):
        run(panel(rotating(), **design), statistic, composite=True, **options)
