"""Totals, ratios, design effects and poverty lines."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.measures import PovertyRate, Ratio, Total
from tests.estimates.agency import DATA, R, agree, survey
from tests.panels import model, panel, rotating, run, stratified, words

peer = pytest.mark.peer


@peer
def test_totals_and_ratios():
    own = survey("unemployed")
    agree(dp.estimate(own, "total"), R["total_unemployed"])
    agree(dp.estimate(own, Total(), by="region"), R["total_unemployed_by_region"])
    agree(dp.estimate(own, Ratio("active")), R["ratio_unemployed_per_active"])


@peer
def test_the_design_effect_and_a_shares_interval():
    table = dp.estimate(survey("income"), "mean").summary_frame(details=True)
    assert_allclose(table.deff, R["design_effect_of_mean_income"], rtol=1e-8)
    limits = dp.estimate(survey("unemployed"), "mean").conf_int()
    assert_allclose(limits, R["share_unemployed_korn_graubard"], atol=0.002)


@peer
def test_poverty_under_a_shared_line():
    found = dp.estimate(survey("income"), PovertyRate(line="shared"), by="region")
    agree(found, R["poverty_rate_by_region_shared_line"], errors=0.2)
    assert "60% of the median of all groups together" in words(found)


def test_the_groups_under_a_shared_line_add_up_to_the_whole():
    y = np.random.default_rng(0).lognormal(0, 0.6, 40_000)
    group = np.arange(len(y)) // 2 % 2
    own = dp.Panel(y * (1 + group), np.arange(len(y)) % 2, strata=group)
    whole = dp.estimate(own, "poverty_rate")
    parts = dp.estimate(own, PovertyRate(line="shared"), by=group)
    average = parts.t_test(np.kron([0.5, 0.5], np.eye(2)))
    assert_allclose(average.effect, whole.params, rtol=1e-12)
    assert_allclose(average.sd, whole.bse, rtol=0.03)
    wald = parts.t_test(np.eye(4)).conf_int()
    assert_allclose(parts.conf_int(), wald, atol=0.15 * np.ptp(wald, axis=1).min())


def test_the_summary_always_names_the_line():
    own = survey("income")
    default = dp.estimate(own, "poverty_rate", by="region")
    shared = dp.estimate(own, PovertyRate(line="shared"), by="region")
    chosen = dp.estimate(own, PovertyRate(line="group"), by="region")
    assert default.params.equals(shared.params)
    assert "all groups together" in words(default)
    assert "60% of each group's own median" in words(chosen.change())
    for result in (dp.estimate(own, PovertyRate(0.5)), run(own, PovertyRate(0.5))):
        assert "The poverty line is 50% of each occasion's median" in words(result)


def test_a_rare_rate_stays_within_0_and_1():
    rare = DATA.assign(unemployed=DATA.unemployed * (DATA.index % 20 == 0))
    found = dp.estimate(survey("unemployed", data=rare), Ratio("active"))
    assert (found.params < 2 * found.bse).any()
    assert found.conf_int().stack().between(0, 0.1).all()


def test_rows_without_a_denominator_count_in_neither_total():
    lacking = DATA.index % 7 == 0
    data = DATA.assign(active=DATA.active.astype("Int64").mask(lacking))
    found = dp.estimate(survey("unemployed", data=data), Ratio("active"))
    wanted = dp.estimate(survey("unemployed", data=DATA[~lacking]), Ratio("active"))
    assert_allclose(found.cov_params(), wanted.cov_params(), rtol=1e-10)
    assert_allclose(found.params, wanted.params, rtol=1e-12)


@pytest.mark.filterwarnings("ignore:Some strata")
def test_a_total_with_lonely_strata_ignores_a_constant_in_every_block():
    data = stratified(size=3, missing=0.3)
    own, moved = (panel(data.assign(y=data.y + c), strata="area") for c in (0, 1000))
    assert_allclose(
        dp.estimate(moved, "total").cov_params(),
        dp.estimate(own, "total").cov_params(),
        rtol=1e-8,
    )


def test_a_total_needs_weights_on_one_scale():
    data = rotating().assign(w=lambda d: np.where(d.time == 2, 127.0, 100.0))
    with pytest.warns(dp.DataWarning, match="1.27 times as large in 2 as in 1"):
        run(panel(data, weights="w"), "total")
    with pytest.warns(dp.DataWarning, match="1.27 times as large in 2 as in 1"):
        assert "one scale" in words(dp.estimate(panel(data, weights="w"), "total"))
    assert "one scale" not in words(
        run(panel(data, weights="w"), "total", occasions=(0, 1))
    )


def test_a_fitted_distribution_has_no_total():
    with pytest.raises(dp.InputError, match="drmperm.estimate"):
        model(rotating()).fit().estimate("total")
