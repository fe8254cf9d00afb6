"""Any input to our own parsers gives a right result or a DrmpermError."""

import decimal
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, reject
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import drmperm as dp
from tests.panels import model, panel, rotating, run

pytestmark = pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")
DATA = rotating(clusters=6, replaced=1, size=4)
NUMBER_LIKE = st.text("0123456789.,-+eE _\u2212\u0663\u00b2infa", max_size=8)
TIME_LIKE = st.one_of(
    st.text("0129.-/ QT:w\u0663\u00b2", min_size=1, max_size=11),
    st.integers(0, 10**8),
    st.dates().map(str),
)
ATOMS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.decimals().filter(lambda d: not d.is_snan()),
    st.text(max_size=5),
    st.binary(max_size=3),
    st.dates(),
    st.datetimes(),
    st.timedeltas(),
    TIME_LIKE,
)
LABELS = ATOMS | st.tuples(ATOMS, ATOMS)
TOKENS = ["y", "I(", "np.log(", "bs(y", "qspline(y", ",", "3", ")", "(", "+", "-", "*"]
TOKENS += [
    "**",
    ":",
    "~",
    "^",
    "'",
    "Q(",
    "'y'",
    "auto",
    "normal",
    "time",
    "0",
    " ",
    "[",
]
# Hardly any string of tokens is a formula, but sums of these mostly are.
TERMS = ["y", "np.log(y)", "I(y**2)", "Q('y')", "bs(y, 3)", "qspline(y, 3)", "normal"]


def accepted(read, *arguments):
    """Discard an example that is refused. A test fails if all of them are."""
    try:
        return read(*arguments)
    except dp.DrmpermError:
        reject()


@pytest.mark.slow
@given(
    st.lists(LABELS, min_size=2, max_size=5), st.sampled_from(["time", "cluster", "by"])
)
def test_any_labels(labels, role):
    rows = labels * 4
    y, plain = np.arange(len(rows)) ** 1.5, np.arange(len(rows)) // (2 * len(labels))
    if role == "by":
        found = accepted(lambda: dp.estimate(dp.Panel(y, plain), "mean", by=rows))
    else:
        keys = (rows, plain) if role == "time" else (plain, rows)
        data = accepted(dp.Panel, y, *keys)
        assert data.nobs + data.n_dropped == len(rows)
        assert len(data.to_frame()) == data.nobs
        found = accepted(dp.estimate, data, "mean")
    assert str(pickle.loads(pickle.dumps(found)).summary()) == str(found.summary())
    try:
        slopes = found.trend().params
    except dp.InputError:
        assert role == "time"  # Such labels can be all one, or have no order.
    else:
        assert np.isfinite(slopes).all()


@given(st.lists(st.integers(-(2**70), 2**70) | st.none(), min_size=2), st.booleans())
def test_whole_numbers_are_one_label_each(ids, as_text):
    ids = [*ids, 1]
    given = [str(i) if as_text and i is not None else i for i in ids]
    found = (
        dp.Panel(np.arange(len(ids)), np.zeros(len(ids)), given, missing="drop")
        .to_frame()
        .cluster
    )
    assert found.tolist() == [i for i in ids if i is not None]


@given(st.lists(TIME_LIKE, min_size=2, max_size=5))
def test_the_order_of_occasions_does_not_depend_on_the_rows(labels):
    y = np.arange(len(labels))
    ours = accepted(dp.Panel, y, labels, y % 2)
    assert list(dp.Panel(y, labels[::-1], y % 2).occasions) == list(ours.occasions)


@given(
    st.lists(st.integers(1995 * 12, 2005 * 12), min_size=2, max_size=6, unique=True),
    st.sampled_from(
        [
            "{y}{m:02}",
            "{y}{m}",
            "{m}{y}",
            "{m:02}.{y}",
            "{y}-{m}",
            "{m}/{y}",
            "1{m:02}{y}",
        ]
    ),
    st.booleans(),
)
def test_months_are_in_order_or_in_doubt(months, form, through_csv):
    labels = pd.Series([form.format(y=k // 12, m=k % 12 + 1) for k in months])
    if through_csv and not set(form) & set("-/"):
        labels = pd.to_numeric(labels)
    y = np.repeat(months, 2) + np.tile([-0.5, 0.5], len(months))
    try:
        found = dp.estimate(dp.Panel(y, labels.repeat(2).to_numpy()), "mean")
    except dp.InputError as error:
        in_doubt = "sorts wrongly" in str(error)
        assert in_doubt
        return
    accepted(found.trend)
    assert found.params.tolist() == sorted(months)


@given(NUMBER_LIKE)
def test_numbers_as_text(text):
    found = accepted(dp.Panel, [text, "1"], [0, 1]).to_frame().y.tolist()
    if text.strip():
        assert found == [float(decimal.Decimal(text.replace("\u2212", "-"))), 1]
    else:
        assert found == [1]


@pytest.mark.slow
@given(
    st.lists(st.sampled_from(TOKENS), max_size=7).map("".join)
    | st.lists(st.sampled_from(TERMS), min_size=1, max_size=3).map(" + ".join),
    st.booleans(),
)
def test_any_formula(text, on_the_left):
    formula = f"{text} ~ normal" if on_the_left else f"y ~ {text}"
    read = accepted(dp.DensityRatioModel.from_formula, formula, DATA, "time")
    assert_allclose(accepted(read.fit).el_weights.sum(), 1)


@pytest.mark.slow
@given(
    st.text(max_size=6)
    | st.sampled_from(["I", "np", "log", "Q", "a~b", "x^2", "auto", "1"])
)
def test_any_quoted_name_works_on_both_sides(name):
    data = DATA.set_axis(["the time", "the cluster", name], axis=1)
    formula = f"Q({name!r}) ~ np.log(Q({name!r})) + I(Q({name!r})**2)"
    found = dp.DensityRatioModel.from_formula(formula, data, "the time").fit()
    assert_allclose(found.params, model(DATA, "np.log(y) + I(y**2)").fit().params)


@cache
def saved(folder):
    result = run(panel(DATA), "mean", 9)
    result.save(folder / "whole")
    return (folder / "whole").read_bytes(), str(
        result.summary()
    ) + result.null_distribution.to_csv()


@given(place=st.floats(0, 1, exclude_max=True), change=st.integers(1, 255))
def test_a_damaged_file_is_refused_or_unchanged(tmp_path_factory, place, change):
    folder = tmp_path_factory.getbasetemp()
    whole, shown = saved(folder)
    damaged = bytearray(whole)
    damaged[int(place * len(whole))] ^= change
    (folder / "damaged").write_bytes(damaged)
    try:
        result = dp.PermutationResults.load(folder / "damaged")
    except dp.FileFormatError:
        return
    assert str(result.summary()) + result.null_distribution.to_csv() == shown
