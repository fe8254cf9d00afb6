"""Shares, several responses and relative gaps: against R, and their joint tests."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.measures import Mean, Quantile, ShareBelow, Shares
from tests.measures.several import DATA, PANEL, agrees_with_r, from_r
from tests.panels import panel, rotating, run
from tests.release.test_release import check_public

BANDS = [Mean().of(f"band == '{band}'") for band in ("low", "mid", "high")]
SHARES = dp.estimate(PANEL, Shares("band"))


@pytest.mark.peer
def test_against_svymean_and_svyby():
    agrees_with_r(SHARES, "shares")
    means = [Mean(), Mean().of("age"), Mean().of("np.log(y)")]
    agrees_with_r(dp.estimate(PANEL, means), "means")
    agrees_with_r(dp.estimate(PANEL, Mean().of("hours")), "hours")
    cells = dp.estimate(PANEL, "mean", by=["group", "sex"])
    agrees_with_r(cells.between("f", "m", key="sex", relative=True), "relative_gaps")


def test_shares_are_the_means_of_their_indicators():
    options = {"by": "sex", "standardize": "age", "composite": True}
    ours, theirs = (
        dp.estimate(PANEL, given, **options).change().summary_frame(details=True)
        for given in (Shares("band"), BANDS)
    )
    assert ours.measure[::2].tolist()[:2] == ["share(band: low)", "share(band: mid)"]
    assert_allclose(ours.loc[:, "estimate":], theirs.loc[:, "estimate":], rtol=1e-6)
    check_public(
        pickled := pickle.dumps(dp.RotatingPermutationTest(PANEL, Shares("band")))
    )
    tested = pickle.loads(pickled).run(19, rng=1).null_distribution
    assert_allclose(tested, run(PANEL, BANDS, 19).null_distribution, atol=1e-9)


def test_rows_without_a_category_count_in_no_share():
    data = DATA.assign(sex=DATA.sex.where(DATA.index % 3 > 0))
    wanted = data.groupby("time").sex.value_counts(normalize=True).swaplevel()
    assert_allclose(dp.estimate(panel(data), Shares("sex")).params, wanted.sort_index())


def test_the_joint_test_is_walds_on_all_shares_but_one():
    estimates, covariance = from_r("shares")
    # Each occasion gets a row of each category, beside its effective number.
    shares = estimates.reshape(3, 3).copy()
    sizes = (shares * (1 - shares) / np.diag(covariance).reshape(3, 3)).mean(axis=0)
    for k, category in np.ndindex(3, 3):
        part = np.kron(
            (np.eye(3)[category] - shares[:, k]) / (sizes[k] + 3), np.eye(3)[k]
        )
        estimates, covariance = estimates + part, covariance + np.outer(part, part)
    last_change = np.kron(np.eye(3)[1:], [0, -1, 1])  # Here without the first share.
    all_changes = np.kron(np.eye(3)[1:], np.diff(np.eye(3), axis=0))
    for table, matrix in [
        (SHARES.change().joint_test(), last_change),
        (SHARES.joint_test("time"), all_changes),
    ]:
        (test,) = table.itertuples()
        misses = matrix @ estimates
        wald = misses @ np.linalg.solve(matrix @ covariance @ matrix.T, misses)
        df = test.df_denom + len(matrix) - 1
        assert test.df_num == len(matrix)
        assert test.statistic == pytest.approx(wald * test.df_denom / len(matrix) / df)


def test_the_joint_test_between_groups():
    shares = dp.estimate(PANEL, Shares("band"), by="sex")
    table = shares.joint_test("group")
    assert table.occasion.tolist() == [2021, 2022, 2023]
    assert_allclose(table.pvalue, shares.between("f", "m").joint_test().pvalue)
    one = dp.estimate(PANEL, "mean").change()
    assert_allclose(one.joint_test().pvalue, one.pvalues)
    for across, message in [(None, "are levels"), ("group", "only one group")]:
        with pytest.raises(dp.InputError, match=message):
            SHARES.joint_test(across)


@pytest.mark.filterwarnings("ignore::drmperm.TiesWarning")
def test_the_joint_test_leaves_out_a_category_without_rows():
    band = DATA.band.astype(str).mask((DATA.time == 2021) & (DATA.age < 30), "old")
    rows = panel(DATA.assign(band=band), strata="stratum", weights="weight")
    ours = dp.estimate(rows, Shares("band")).change().joint_test()
    wanted = SHARES.change().joint_test()
    assert ours.df_num.item() == 2
    assert_allclose(ours.statistic, wanted.statistic, rtol=1e-3)  # The df differ.


@pytest.mark.parametrize("common", [["p"], ["p", "q"]])
def test_a_rare_category_that_a_small_group_lacks_is_no_finding(common):
    """One in 100 is expected, so none is no surprise: Fisher's exact test gives 0.6."""
    category = np.r_[np.resize(common, 2080), ["rare"] * 20]
    data = pd.DataFrame({"category": category, "time": 0, "y": np.arange(2100.0)})
    rows = panel(data, cluster=None)
    shares = dp.estimate(rows, Shares("category"), by=data.index < 100)
    assert shares.joint_test("group").pvalue.item() > 0.1


def test_bad_shares():
    with pytest.raises(dp.InputError, match="pandas.cut"):
        dp.estimate(PANEL, Shares("y"))
    with pytest.raises(dp.InputError, match="its own response, band"):
        dp.estimate(PANEL, Shares("band").of("age"))
    with pytest.raises(dp.InputTypeError, match="name a column"):
        Shares(DATA.band)


@pytest.mark.parametrize("relative", [False, True])
def test_a_gap_within_a_key_is_that_of_each_pair(relative):
    measures = [Mean(), Quantile(0.4), ShareBelow(20000)]
    cells = dp.estimate(PANEL, measures, by=["group", "sex"])
    ours = cells.between("f", "m", key="sex", relative=relative).change()
    table = ours.summary_frame(details=True)
    for group in ("rural", "urban"):
        pair = cells.between((group, "f"), (group, "m"), relative=relative).change()
        wanted = pair.summary_frame(details=True).loc[:, "estimate":]
        assert_allclose(table[table.group == group].loc[:, "estimate":], wanted)
    gap = "m / f - 1" if relative else "m - f"
    assert ours.params.index[0] == f"mean[rural, {gap}, 2023 - 2022]"
    assert set(table.gap) == {gap}


def test_a_relative_gap_is_a_relative_change_with_groups_for_occasions():
    last = DATA[DATA.time == 2023]
    measures = [Mean(), Quantile(0.4), ShareBelow(20000)]
    gap = dp.estimate(panel(last), measures, by="sex").between("f", "m", relative=True)
    as_times = panel(last.assign(time=1 * (last.sex == "m")))
    change = dp.estimate(as_times, measures).change(relative=True)
    assert_allclose(gap.params, change.params)
    assert_allclose(gap.conf_int(), change.conf_int(), rtol=1e-6)
    assert_allclose(gap.pvalues, change.pvalues, rtol=1e-5)


def test_gaps_that_cannot_be_had():
    data = DATA[(DATA.group == "urban") | (DATA.sex == "f")]
    cells = dp.estimate(panel(data.assign(y=-data.y)), "mean", by=["group", "sex"])
    gap = cells.between("f", "m", key="sex", relative=True)
    assert gap.params.index[0] == "mean[urban, (m - f) / |f|, 2021]"
    with pytest.raises(dp.InputError, match="relative already"):
        gap.change(relative=True)
    with pytest.raises(dp.InputError, match="relative already"):
        cells.change(relative=True).between(
            "rural", "urban", key="group", relative=True
        )
    with pytest.raises(dp.InputError, match="key of by=.*'sex'"):
        cells.between("f", "m", key="gender")


def with_categories():
    data, rng = rotating(), np.random.default_rng(0)
    data = data.assign(
        x=rng.normal(size=len(data)), c=rng.choice(["a", "b"], len(data))
    )
    return panel(data.assign(c=data.c.mask((data.time == 0) & (data.x > 1), "rare")))


def test_a_category_without_rows_leaves_the_others_their_tests():
    with pytest.warns(dp.DataWarning, match="that category has no rows"):
        pvalues = run(with_categories(), Shares("c")).pvalues
    assert pvalues.isna().tolist() == [False, False, True]


def test_what_standardising_holds_fixed_does_not_change():
    data, mean = with_categories(), dp.measures.Mean().of("x")
    change = dp.estimate(data, mean, standardize="x").change("all")
    assert change.params.tolist() == [0, 0, 0]
    assert change.pvalues.isna().all()
    assert run(data, mean, standardize="x").pvalues.item() == 1
