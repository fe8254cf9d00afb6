"""What survey agencies' files bring: long ids, keys, calendar codes, missing codes."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import drmperm as dp
from benchmarks import panels
from tests.panels import model, panel, rotating, run

DATA = rotating().assign(y=lambda d: (100 * d.y).round(), g=lambda d: d.index % 2)


def numbers(data):
    test = run(data, ["mean", "quantile"], 99)
    return np.r_[test.statistics, test.pvalues, dp.estimate(data, "gini").change().bse]


def long_ids(start):
    return [None] + [start + int(c) for c in DATA.cluster[1:]]


def arrow(ids):
    return pa.array(ids, pa.uint64() if ids[1] >= 2**63 else pa.int64())


def polars(ids):
    return pl.Series(ids, dtype=pl.UInt64 if ids[1] >= 2**63 else pl.Int64)


VECTORS = {
    "list": list,
    "tuple": tuple,
    "object": lambda ids: np.array(ids, dtype=object),
    "nullable": lambda ids: pd.array(ids, "UInt64" if ids[1] >= 2**63 else "Int64"),
    "arrow": arrow,
    "chunked": lambda ids: pa.chunked_array([arrow(ids)]),
    "arrow in pandas": lambda ids: pd.arrays.ArrowExtensionArray(arrow(ids)),
    "polars": polars,
    "masked": lambda ids: np.ma.array(
        [ids[1], *ids[1:]], mask=[i is None for i in ids]
    ),
    "text": lambda ids: [i and str(i) for i in ids],
    "pairs": lambda ids: [(7, i) for i in ids],
}
FRAMES = {
    "arrow": lambda ids: pa.table(
        {"y": DATA.y, "time": DATA.time, "cluster": arrow(ids)}
    ),
    "polars": lambda ids: pl.from_pandas(DATA).with_columns(cluster=polars(ids)),
    "dict": lambda ids: {"y": DATA.y, "time": DATA.time, "cluster": ids},
    "index": lambda ids: DATA[["y", "time"]].set_axis(
        pd.MultiIndex(
            [[0], sorted(set(ids[1:]))],
            [[0] * len(ids), [-1, *DATA.cluster[1:]]],
            names=[None, "cluster"],
        )
    ),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("start", [10**17, -(10**18), 2**63 + 5])
def test_long_ids_with_a_gap_stay_exact(start):
    ids, wanted = long_ids(start), numbers(panel(DATA[1:]))
    builders = [
        lambda f=f: dp.Panel(DATA.y, DATA.time, f(ids), missing="drop")
        for f in VECTORS.values()
    ]
    builders += [lambda f=f: panel(f(ids), missing="drop") for f in FRAMES.values()]
    for build in builders:
        found = build()
        assert found.n_clusters == 32
        # The permutations follow the order of the labels, which negative text changes.
        assert_allclose(numbers(found)[[0, 1, 4]], wanted[[0, 1, 4]], rtol=1e-12)


@pytest.mark.parametrize(
    "ids",
    [
        (DATA.cluster + 2 * 10**16).astype(float),
        (DATA.cluster + 4 * 10**7).astype("float32"),
        (DATA.cluster + 2 * 10**16).astype(float).astype("category"),
        (DATA.cluster + 2 * 10**16).map("{:.5E}".format),
    ],
    ids=lambda ids: str(ids.dtype),
)
def test_ids_that_arrive_inexact(ids):
    for cluster in ("cluster", ["g", "cluster"]):
        with pytest.raises(dp.InputError, match="too few digits"):
            panel(DATA.assign(cluster=ids), cluster=cluster)


def test_keys_of_several_columns():
    data = DATA.assign(
        area=DATA.cluster // 8,
        psu=DATA.cluster % 8,
        year=2023 + DATA.time // 2,
        month=pd.Categorical.from_codes(
            (DATA.time + 1) % 3, ["Jan", "Nov", "Dec"], True
        ),
    )
    with pytest.raises(dp.InputError, match=r"cluster=\['area', 'psu'\]"):
        panel(data[data.time == 0], cluster="psu", strata="area")
    time, cluster = ["year", "month"], ["area", "psu"]
    for found in (
        dp.Panel.from_frame(data, "y", time, cluster),
        dp.Panel.from_frame(
            pl.from_pandas(data).with_columns(
                pl.col("month").cast(pl.Enum(["Jan", "Nov", "Dec"]))
            ),
            "y",
            time,
            cluster,
        ),
        dp.Panel(data.y, data[time], [data.area, data.psu.to_numpy()]),
        dp.DensityRatioModel.from_formula("y ~ normal", data, time, cluster).panel,
    ):
        assert list(found.occasions) == [(2023, "Nov"), (2023, "Dec"), (2024, "Jan")]
        assert_array_equal(numbers(found), numbers(panel(DATA)))
    gappy = data.assign(psu=data.psu.mask(data.index == 0))
    with pytest.raises(dp.InputError, match="1 in 'area, psu'.*missing='drop'"):
        panel(gappy, cluster=cluster)
    assert panel(gappy, cluster=cluster, missing="drop").n_clusters == 32
    with pytest.raises(dp.InputError, match=r"cluster=\['area', 'year', 'psu'\]"):
        panel(data, cluster="psu", strata=["area", "year"])


def timed(labels):
    return DATA.assign(time=pd.Series(labels)[DATA.time].array)


def test_a_declared_order_survives_arrow_and_polars():
    order = ["week 51", "week 52", "week 1"]
    data = timed(pd.Categorical(order, order, ordered=True))
    table = pa.Table.from_pandas(data)
    enum = pl.from_pandas(timed(order)).with_columns(
        pl.col("time").cast(pl.Enum(order))
    )
    for frame in (table, table.to_pandas(types_mapper=pd.ArrowDtype), enum):
        assert list(panel(frame).occasions) == order
        assert list(dp.Panel(frame["y"], frame["time"]).occasions) == order


@pytest.mark.parametrize(
    "labels",
    [
        ["wave 8", "wave 9", "wave 10"],
        ["before", "during", "after"],
        ["Nov 2023", "Dec 2023", "Jan 2024"],
        ["Q3 2023", "Q4 2023", "Q1 2024"],
    ],
    ids=str,
)
def test_statas_alphabetical_order(labels):
    file = io.BytesIO()
    timed(pd.Categorical(labels)).to_stata(file)
    with pytest.raises(dp.InputError, match="alphabetical"):
        panel(pd.read_stata(io.BytesIO(file.getvalue())))


@pytest.mark.parametrize(
    "labels",
    [
        [11.2023, 12.2023, 1.2024],
        [11.2019, 12.2019, 1.202],
        [2023.9, 2023.1, 2023.11],
        [2023.8, 2023.9, 2023.1],
        [112023, 122023, 12024],
        [32023, 42023, 12024],
        [202311, 202312, 20241],
        [202351, 202352, 20241],
        [15112023, 15122023, 15012024],
        [12152023, 1152024, 2152024],
        [20231215, 2024115, 2024215],
        [98, 99, 0],
        [80, 90, 0],
        [9911, 9912, 1],
        [1123, 1223, 124],
        ["202311", "202312", "20241"],
    ],
    ids=str,
)
def test_calendar_codes_that_sort_wrongly(labels):
    with pytest.raises(dp.InputError, match="sorts wrongly"):
        panel(timed(labels))


@pytest.mark.parametrize(
    "labels",
    [
        [202311, 202312, 202401],
        [20234, 20241, 20242],
        [20231215, 20240115, 20240215],
        [2023.25, 2023.5, 2023.75],
        [2023.1, 2023.2, 2023.3],
        [2023.09, 2023.1, 2023.11],
        ["2023.9", "2023.10", "2023.11"],
        [12023, 22023, 32023],
        [18, 65, 99],
        [0, 7, 90],
        [101, 102, 201],
        [100, 500, 1200],
        pd.Categorical(["a", "b", "c"], ordered=True),
        pd.Categorical(
            ["week 52", "week 1", "week 2"], ["week 52", "week 1", "week 2"], True
        ),
        pd.to_datetime(["2020-01-01", "2020-01-02", "2023-01-01"]),
        pd.date_range("2023-09-02 12:00", periods=3, tz="America/Santiago"),
    ],
    ids=lambda labels: str(list(labels)),
)
def test_ordinary_labels_are_taken_quietly(labels):
    assert_array_equal(numbers(panel(timed(labels))), numbers(panel(DATA)))


@pytest.mark.parametrize(
    "form", [pd.Timestamp, "{:%Y-%m-%d}".format, "{:%Y%m%d}".format]
)
def test_interview_dates(form):
    dates = pd.to_datetime((2020 + DATA.time).astype(str)) + pd.to_timedelta(
        DATA.cluster % 3, "D"
    )
    with pytest.raises(dp.InputError, match="interview dates of one wave"):
        panel(DATA.assign(time=dates.map(form)))


@pytest.mark.parametrize("lost", [2022, 2023, 2024])
@pytest.mark.parametrize(
    "gaps", [{"y": np.nan}, {"y": np.nan, "w": np.nan}, {"cluster": np.nan}, {"w": 0}]
)
def test_an_occasion_without_responses_stays_with_missing_estimates(gaps, lost):
    whole = timed([2022, 2023, 2024]).assign(w=1.0, area=lambda d: d.cluster % 2)
    data = whole.assign(
        **{k: whole[k].mask(whole.time == lost, x) for k, x in gaps.items()}
    )
    design = {"weights": "w", "strata": "area", "turnover": "planned"}
    own, rest = (
        panel(data, missing="drop", **design),
        panel(whole[whole.time != lost], **design),
    )
    measures = ["mean", "total", dp.measures.Quantile(0.5)]
    found, wanted = (dp.estimate(p, measures).summary_frame() for p in (own, rest))
    assert found[found.occasion == lost].estimate.isna().all()
    assert_allclose(found.dropna().loc[:, "estimate":], wanted.loc[:, "estimate":])
    assert dp.estimate(own, "mean").change().params.isna().item() == (lost > 2022)
    assert own.rotation().nobs[lost] == 0
    pvalues = dp.RotatingPermutationTest(own, "std", occasions="trend").run(9).pvalues
    assert pvalues.notna().all()


def test_empty_rows_and_a_footnote_just_go():
    extra = pd.DataFrame({"time": [None, "Source: a survey"]})
    found = panel(pd.concat([DATA, extra], ignore_index=True))
    assert_array_equal(numbers(found), numbers(panel(DATA)))


@pytest.mark.parametrize("code", [99999999, 9998, 9999.99, -999, -9, -1])
def test_codes_for_missing_are_refused_unless_meant(code):
    data = DATA.assign(y=DATA.y.mask(DATA.index < 12, code))
    with pytest.raises(dp.InputError, match=f"{code} in 12 rows"):
        panel(data)
    assert panel(data, strict=False).nobs == len(DATA)
    with pytest.raises(dp.InputError, match=f"{code} in 12 rows"):
        dp.DensityRatioModel.from_formula("np.arcsinh(y) ~ y", data, "time")


def test_ordinary_values_are_taken_quietly():
    z = (DATA.y - 2000) / 250
    responses = [
        DATA.y * (DATA.index % 3 > 0),
        (95 + 3 * z).round().clip(upper=99),
        (900 + 100 * z).clip(upper=999),
        z.round().clip(-1, 1),
        np.sign(z + 0.001),
        (4 * z).round().clip(-9, 9),
    ]
    for y in responses:
        assert "code" not in str(run(panel(DATA.assign(y=y)), "mean").summary())


@pytest.mark.parametrize("name", panels.SOURCES | panels.FURTHER)
def test_real_panels_are_taken_quietly(name):
    assert panel(panels.load(name)).nobs == len(panels.load(name))


@pytest.mark.parametrize(
    "dtype",
    [
        "Sparse[float]",
        ">f8",
        ">i4",
        "longdouble",
        "uint16",
        "Float32",
        "int32[pyarrow]",
    ],
)
def test_every_numeric_type(dtype):
    data = DATA.astype(dtype)
    assert_array_equal(numbers(panel(data)), numbers(panel(DATA)))
    assert_array_equal(
        numbers(dp.Panel(data.y, data.time, data.cluster)), numbers(panel(DATA))
    )


def test_statas_own_missing_values():
    file = io.BytesIO()
    DATA.assign(y=DATA.y.mask(DATA.index == 0)).to_stata(file)
    found = panel(pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True))
    assert_array_equal(numbers(found), numbers(panel(DATA[1:])))


def test_a_column_named_by_a_number():
    with pytest.raises(dp.InputError, match=r"It has 2, of type int.*Q\(2\)"):
        dp.DensityRatioModel.from_formula(
            'Q("2") ~ normal', DATA.set_axis(range(4), axis=1), 0
        )


@pytest.mark.mostly_slow
@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet", "dta", "sav"])
def test_files(kind, tmp_path):
    path = tmp_path / f"panel.{kind}"
    data = timed(pd.to_datetime(["2019-06-01", "2020-06-01", "2022-06-01"]))
    data["g"] = data.g.map({0: "north", 1: "süd"})
    if kind == "sav":
        pyreadstat.write_sav(data, path)
    else:
        name = {"xlsx": "excel", "dta": "stata"}.get(kind, kind)
        getattr(data, f"to_{name}")(path)
    reader = {"xlsx": "excel", "dta": "stata", "sav": "spss"}.get(kind, kind)
    back = getattr(pd, f"read_{reader}")(path)
    ours, wanted = (model(frame, "auto") for frame in (back, data))
    assert ours.basis == wanted.basis
    assert_array_equal(numbers(ours), numbers(wanted))
    gaps = [
        dp.estimate(m, "mean", by="g").trend().between("north", "süd")
        for m in (ours, wanted)
    ]
    assert gaps[0].summary_frame().equals(gaps[1].summary_frame())
