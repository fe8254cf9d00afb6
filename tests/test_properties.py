"""What holds for any panel."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import drmperm as dp
from tests.core.constraints import check_ratio
from tests.panels import ALL, model, panel, run

pytestmark = pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")
BASES = st.sampled_from(["normal", "gamma", "lognormal", "general", "y", "cr(y, df=3)"])


@st.composite
def panels(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n, occasions = draw(st.integers(40, 200)), draw(st.integers(2, 4))
    time = np.arange(n) % occasions
    y = rng.gamma(draw(st.floats(1, 20)) * rng.uniform(1, 1.5, occasions)[time])
    y = np.round(y, draw(st.sampled_from([0, 1, 9]))) + 0.5
    cluster = rng.integers(draw(st.integers(3, 30)), size=n)
    return pd.DataFrame(
        {
            "time": time,
            "cluster": cluster,
            "y": y * draw(st.sampled_from([1e-4, 1, 1e5])),
        }
    )


def fitted(data, basis):
    try:
        return model(data, basis).fit()
    except dp.DrmpermError:
        assume(False)


@given(panels(), BASES, st.floats(0.01, 0.99))
def test_masses_sum_to_one_and_cdfs_invert_to_the_quantiles(data, basis, level):
    fit, values = fitted(data, basis), np.unique(data.y)
    assert_allclose(fit.el_weights.sum(), 1, rtol=1e-12)
    cdfs = fit.cdf(values)
    assert (np.diff(cdfs, axis=0) >= 0).all()
    assert_array_equal(cdfs.iloc[-1], 1)
    assert_array_equal(fit.quantile(level), (cdfs >= level - 1e-10).idxmax())
    assert (
        fit.quantile(level, method="linear") <= fit.quantile(level + 1e-9) * (1 + 1e-12)
    ).all()


@pytest.mark.slow
@given(panels(), BASES, st.sampled_from([None, 0.1, 0.5]))
def test_the_ratio_is_the_loss_under_masses_that_meet_the_constraints(
    data, basis, level
):
    check_ratio(fitted(data, basis), level)


@pytest.mark.slow
@given(panels(), st.sampled_from(["less", "greater", "two-sided"]))
def test_pvalues_are_probabilities_and_the_frame_is_unchanged(data, alternative):
    original = data.copy()
    table = run(fitted(data, "gamma"), ALL, 30, alternative=alternative).summary_frame(
        adjust="minp"
    )
    assert (
        (table.pvalue > 0)
        & (table.pvalue <= table.pvalue_adj)
        & (table.pvalue_adj <= 1)
    ).all()
    pd.testing.assert_frame_equal(data, original)


NUMBERS = st.one_of(st.integers(1, 6), st.floats(0.01, 100), st.floats(-1e3, 1e3))
ODD = st.sampled_from(
    [None, np.nan, np.inf, "", "x", "1,5", 1e-300, 1e140, 1e300, True]
)


@st.composite
def small_frames(draw):
    row = st.tuples(
        st.integers(0, draw(st.integers(1, 2))),
        st.integers(0, 4),
        NUMBERS,
        st.integers(0, 3),
    )
    rows = draw(st.lists(row, min_size=draw(st.sampled_from([0, 12])), max_size=24))
    data = pd.DataFrame(rows, columns=["time", "cluster", "y", "w"], dtype=object)
    if rows and draw(st.integers(0, 3)) == 0:
        data.iloc[0, draw(st.integers(0, 3))] = draw(ODD)
    return data


@pytest.mark.slow
@given(
    small_frames(),
    BASES,
    st.sampled_from([None, "w"]),
    st.sampled_from(["cluster", None]),
)
def test_any_small_panel_gives_an_answer_or_one_of_our_errors(
    data, basis, weights, cluster
):
    options = {"weights": weights, "cluster": cluster}

    def fit():
        return model(data, basis, **options).fit()

    for work in (
        lambda: run(panel(data, **options), ALL[:5], 20).summary(adjust="minp"),
        lambda: run(model(data, basis, **options), ALL[5:], 8).summary(),
        lambda: fit().summary(),
        lambda: fit().compare_quantiles(0.5),
        lambda: fit().goodness_of_fit(9, rng=0),
        lambda: fit().bootstrap(lambda f: f.mean(), 3, rng=0),
        lambda: dp.compare_bases(panel(data, **options)),
    ):
        try:
            outcome = work()
        except dp.DrmpermError as error:
            outcome = error
        assert str(outcome)
