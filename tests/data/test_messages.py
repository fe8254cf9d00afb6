"""Ambiguous data get a message that names the column, a value and the cure."""

import io

import numpy as np
import pandas as pd
import pytest

import drmperm as dp
from tests.panels import model, panel, rotating, run

DATA = rotating()


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "labels",
    [
        ("Jan", "Feb", "Mar"),
        ("start", "before", "after"),
        ("Q3 19", "Q4 19", "Q1 20"),
        ("03/12/2019", "02/01/2020", "01/02/2020"),
        ("1.12.2019", "1.1.2020", "1.2.2020"),
        ("FY98", "FY99", "FY00"),
        ("3 years ago", "2 years ago", "1 years ago"),
    ],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_text_without_an_evident_order(labels, dtype):
    fit = model(DATA.assign(time=DATA.time.map(labels.__getitem__).astype(dtype))).fit()
    for needs_order in (
        lambda: run(fit),
        lambda: run(fit, occasions="consecutive"),
        lambda: run(fit, occasions="baseline"),
        lambda: fit.el_ratio(0.5),
        lambda: fit.compare_quantiles(0.5),
        lambda: fit.model.panel.rotation(),
        lambda: dp.graphics.plot_quantiles(fit),
    ):
        with pytest.raises(
            dp.InputError, match="'time'.*ordered categorical.*occasions="
        ):
            needs_order()
    explicit = run(fit, occasions=labels[1:]).statistics
    assert explicit.iloc[0] == run(model(DATA)).statistics.iloc[0]


@pytest.mark.parametrize(
    ("usual", "other"), [("Mill 7", "mill 7"), ("7", "007"), ("M07", "M7")]
)
def test_labels_that_would_break_the_pairing(usual, other):
    labels = np.where(
        DATA.cluster == 7,
        np.where(DATA.time == 1, other, usual),
        DATA.cluster.map("x{}".format),
    )
    with pytest.raises(dp.InputError, match="'cluster'.*one spelling") as caught:
        panel(DATA.assign(cluster=labels))
    assert usual in str(caught.value)
    assert other in str(caught.value)
    as_they_are = panel(DATA.assign(cluster=labels), strict=False)
    assert as_they_are.n_clusters == DATA.cluster.nunique() + 1


def test_occasions_that_share_no_cluster():
    fit = model(rotating(replaced=24)).fit()
    assert "1 2 0 24 24" in " ".join(str(run(fit).summary()).split())
    with pytest.raises(dp.InputError, match="nothing to permute.*permute_unmatched"):
        run(fit, permute_unmatched=False)


@pytest.mark.parametrize(
    ("value", "cure"),
    [
        ("12,5", "decimal=','"),
        ("1,234.5", "thousands="),
        ("1 234", "thousands="),
        ("1,234", "decimal=',' or with thousands=','"),
        ("<5", "bound"),
        ("n/a", "na_values"),
        ("12 kg", "without units"),
        ("1_000", "Convert"),
        (np.inf, "infinite"),
        ("-inf", "infinite"),
    ],
)
def test_responses_that_are_not_numbers(value, cure):
    data = DATA.astype({"y": object})
    data.loc[17, "y"] = value
    with pytest.raises(dp.InputError, match=f"'y' holds '?{value}.*{cure}"):
        model(data)


def test_a_misspelt_name_gets_the_nearest():
    with pytest.raises(KeyError, match="Did you mean 'cluster'"):
        panel(DATA, cluster="clustre")
    with pytest.raises(dp.DrmpermError, match="Did you mean 'wilcoxon'"):
        run(panel(DATA), "wilcoxen")
    with pytest.raises(ValueError, match="Did you mean 'normal'"):
        model(DATA, "nromal")
    with pytest.raises(ValueError, match="Did you mean 'two-sided'"):
        run(panel(DATA), alternative="two_sided")


def test_several_columns_for_a_role_that_takes_one():
    with pytest.raises(TypeError, match="weights must name one column"):
        panel(DATA, weights=["time", "cluster"])


def test_a_wrong_separator():
    data = pd.read_csv(io.StringIO(DATA.to_csv(sep=";", index=False)))
    with pytest.raises(dp.InputError, match="only one column.*sep=';'"):
        model(data)


def test_a_title_above_the_header():
    data = pd.read_csv(io.StringIO("Survey,,\n" + DATA.to_csv(index=False)))
    with pytest.raises(dp.InputError, match="skiprows"):
        model(data)


def test_series_are_never_paired_by_position():
    with pytest.raises(dp.InputError, match="indexes of response and time disagree"):
        dp.Panel(DATA.y, DATA.time[::-1], DATA.cluster)
    with pytest.raises(dp.InputError, match="lengths differ"):
        dp.Panel(DATA.y, [0, 1])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA[:0], "no rows"),
        (DATA.assign(y=np.nan), "No rows are left"),
        (DATA.assign(time=2020), r"only one occasion \(2020\)"),
        (DATA.assign(y=3.5), r"constant \(3.5\)"),
        (pd.concat([DATA, DATA.y], axis=1), "2 columns named 'y'"),
        ("data.csv", "must be a DataFrame"),
    ],
)
def test_frames_with_nothing_to_fit(data, message):
    with pytest.raises(dp.InputError, match=message):
        model(data)


@pytest.mark.parametrize(
    ("occasions", "message"),
    [
        ((1, 5), "Unknown occasion in 'time': 5.*0, 1, 2"),
        ((1, "1"), "repeated"),
        ([(0, 1), (0, 1)], "repeated"),
        ((0, 1, 2), "must be a pair"),
        (1, "must be a pair"),
        ([], "must be a pair"),
        ("consecutiv", "Did you mean 'consecutive'"),
    ],
)
def test_bad_occasions(occasions, message):
    with pytest.raises(dp.InputError, match=message):
        run(panel(DATA), occasions=occasions)


@pytest.mark.parametrize(
    ("value", "message"), [(-1, "negative value -1"), (np.nan, "missing")]
)
def test_bad_weights(value, message):
    data = DATA.assign(w=np.where(DATA.index == 5, value, 1))
    with pytest.raises(dp.InputError, match=f"'w'.*{message}.*row 5"):
        panel(data, weights="w")


def test_a_cluster_that_changes_stratum():
    data = DATA.assign(area=np.where((DATA.cluster == 9) & (DATA.time == 2), "S", "N"))
    with pytest.raises(dp.InputError, match="Cluster 9 .*changes stratum.*'N' and 'S'"):
        panel(data, strata="area")


def test_rotation_counts_clusters_that_leave_and_return():
    built = dp.Panel(range(8), [1, 1, 1, 2, 2, 3, 3, 3], list("aabbcabd"))
    assert built.rotation().to_dict("list") == {
        "nobs": [3, 2, 3],
        "clusters": [2, 2, 3],
        "retained": [0, 1, 1],
        "entered": [2, 1, 2],
        "left": [0, 1, 1],
    }
    assert list(built.occasions) == list(built.rotation().index) == [1, 2, 3]
    assert built.rotation(occasions=[1, 3]).retained.tolist() == [0, 2]
    pd.testing.assert_frame_equal(panel(DATA).to_frame()[DATA.columns], DATA)
