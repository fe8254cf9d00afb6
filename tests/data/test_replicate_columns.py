"""Replicate columns as files bring them: stray, of another method, or absent."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

import drmperm as dp
from drmperm.measures import Quantile, ShareBelow
from tests.panels import words

RNG = np.random.default_rng(33)
SIZES = np.array([2, 2, 2, 3, 3, 4, 2, 2, 5, 2])
STRATUM = np.repeat(np.arange(len(SIZES)), SIZES)
N = len(STRATUM)
DATA = pd.DataFrame(
    [(t, c, STRATUM[c]) for t in range(3) for c in range(N) for _ in range(6)],
    columns=["t", "c", "h"],
)
DATA["w"] = RNG.uniform(50, 150, len(DATA))
DATA["y"] = 50 + 3 * RNG.normal(size=N)[DATA.c] + 5 * RNG.normal(size=len(DATA))
SIGNS = (hadamard(32) * RNG.choice([-1, 1], (32, 1)))[1 : N + 2]
RAISED = np.where(STRATUM[:, None] == STRATUM, (SIZES / (SIZES - 1))[STRATUM], 1)
FACTORS = {
    "brr": 1.0 + SIGNS[:N],
    "fay": 1 + 0.5 * SIGNS[:N],
    "sdr": 1 + np.diff(SIGNS, axis=0) / 8**0.5,
    "jackknife": (1 - np.eye(N)) * N / (N - 1),
    "bootstrap": RNG.multinomial(N - 1, np.ones(N) / N, 60).T * N / (N - 1),
    "stratified": RAISED * (1 - np.eye(N)),
}


def table(kind):
    return pd.DataFrame(FACTORS[kind][DATA.c]).mul(DATA.w, axis=0).add_prefix("REP")


def survey(columns, method, data=DATA, scale=None, **design):
    rho = 0.5 if method == "fay" else None
    given = dp.Replicates(columns, method, rho=rho, scale=scale)
    return dp.Panel.from_frame(data, "y", "t", weights="w", replicates=given, **design)


def errors(panel):
    return dp.estimate(panel, "total").bse


@pytest.mark.parametrize("values", [1, 0, DATA.c % 2, 1e5 + DATA.index])
@pytest.mark.parametrize("unit", [1, 0.01])
def test_a_stray_column_is_refused_by_name(values, unit):
    data = DATA.assign(w=DATA.w * unit, REP=values).join(table("sdr") * unit)
    with pytest.raises(dp.InputError, match="include 'REP',"):
        survey("^REP", "sdr", data)


def test_a_copy_of_the_main_weight_is_named():
    with pytest.raises(dp.InputError, match="'main' equals the main weight"):
        survey(table("fay").assign(main=DATA.w), "fay")


# The methods of one family have nearly one scale.
FAMILY = {"brr": 0, "bootstrap": 0, "fay": 1, "sdr": 1, "jackknife": 2}


@pytest.mark.parametrize("kind", FAMILY)
@pytest.mark.parametrize("method", FAMILY)
def test_weights_of_another_method(kind, method):
    if FAMILY[kind] == FAMILY[method]:
        survey(table(kind), method)
    else:
        with pytest.raises(dp.InputError, match=f"use the method .*'{kind}'"):
            survey(table(kind), method)


def test_a_stratified_jackknife_has_the_linearised_errors_of_a_total():
    totals = (DATA.w * DATA.y).groupby([DATA.t, DATA.h, DATA.c]).sum()
    by_stratum = totals.groupby(["t", "h"])
    right = np.sqrt((by_stratum.var() * by_stratum.size()).groupby("t").sum())
    assert_allclose(errors(survey(table("stratified"), "jackknife")), right, rtol=1e-10)


def test_strata_show_the_scale_of_calibrated_replicates():
    noisy = table("stratified") * RNG.uniform(0.98, 1.02, (len(DATA), N))
    right = errors(survey(noisy, "jackknife", scale=(1 - 1 / SIZES)[STRATUM]))
    assert_allclose(errors(survey(noisy, "jackknife", strata="h")), right, rtol=1e-12)
    with pytest.raises(dp.InputError, match="strata= or scale="):
        survey(noisy, "jackknife")
    plain = table("jackknife") * RNG.uniform(0.98, 1.02, (len(DATA), N))
    right = errors(survey(plain, "jackknife", scale=(N - 1) / N))
    assert_allclose(errors(survey(plain, "jackknife", strata="h")), right, rtol=1e-12)


def test_a_paired_jackknife_and_a_part_of_the_file():
    data = DATA[SIZES[DATA.h] <= 3]
    every = table("stratified").loc[data.index]
    right = errors(survey(every, "jackknife", data, scale=(1 - 1 / SIZES)[STRATUM]))
    assert_allclose(errors(survey(every, "jackknife", data)), right, rtol=1e-12)
    paired = every.loc[:, np.r_[np.diff(STRATUM) == 0, False]]
    right = errors(survey(paired, "jackknife", data, scale=1))
    assert_allclose(errors(survey(paired, "jackknife", data)), right, rtol=1e-12)


@pytest.mark.parametrize("filling", [np.nan, 0, DATA.w], ids=["nan", "0", "main"])
def test_an_occasion_without_replicates_has_missing_errors(filling):
    measures = ["mean", Quantile(0.5), ShareBelow(50)]
    whole = dp.estimate(survey(table("fay"), "fay"), measures)
    panel = survey(table("fay").apply(lambda r: r.mask(DATA.t == 0, filling)), "fay")
    with pytest.warns(dp.DataWarning, match="no replicates for 0"):
        found = dp.estimate(pickle.loads(pickle.dumps(panel)), measures)
    assert "no replicates for 0" in words(found)
    numbers = ["std_err", "ci_lower", "ci_upper", "pvalue"]
    for ours, theirs, first in [
        (found, whole, "occasion"),
        (found.change("consecutive"), whole.change("consecutive"), "before"),
    ]:
        assert_allclose(ours.params, theirs.params, rtol=1e-12)
        frame = ours.summary_frame()
        lacks = frame[first] == 0
        assert frame.loc[lacks, numbers].isna().all(axis=None)
        wanted = theirs.summary_frame().loc[~lacks, numbers]
        assert_allclose(frame.loc[~lacks, numbers], wanted, rtol=1e-9)
    assert found.trend().conf_int().isna().all(axis=None)


def test_the_model_needs_the_replicates_of_every_occasion():
    given = dp.Replicates(table("brr").mask(DATA.t == 0, axis=0), "brr")
    model = dp.DensityRatioModel(DATA.y, DATA.t, weights=DATA.w, replicates=given)
    with pytest.raises(dp.InputError, match="no replicates for 0"):
        model.fit().cov_params()


def test_zeros_for_the_replicates_that_one_occasion_lacks():
    fewer = table("fay")
    fewer.loc[DATA.t == 1, "REP31"] = 0
    with pytest.raises(dp.InputError, match="In 1, a replicate is 0 in every row"):
        survey(fewer, "fay")
