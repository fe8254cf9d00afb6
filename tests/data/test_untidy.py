"""An untidy frame gives the same result as the clean one."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import drmperm as dp
from tests.panels import ALL, model, panel, rotating, run

CLEAN = rotating().assign(y=lambda d: d.y.round(2), time=lambda d: d.time + 2018)
PAIR = {"q": [0.1, 0.5], "n": 99}


def numbers(data, **options):
    fit = (model(data) if not isinstance(data, dp.DensityRatioModel) else data).fit()
    result = run(fit, ALL, **PAIR, **options)
    return np.r_[fit.params, fit.bse, result.statistics, result.pvalues]


EXPECTED = numbers(CLEAN)


def mixed(column):
    spellings = [int, float, str, lambda x: f" {x} ", lambda x: f"{x}.0\xa0"]
    return pd.Series([spellings[i % 5](x) for i, x in enumerate(column)], dtype=object)


def unused(column):
    return pd.Categorical(column, [-5, *sorted(set(column)), 9999])


FRAMES = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "repeated index": lambda d: d.set_axis([7] * len(d)),
    "text index": lambda d: d.set_axis([f"r{i}" for i in range(len(d))][::-1]),
    "index levels": lambda d: d.set_index(["time", "cluster"]),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "str": lambda d: d.astype(str),
    "string": lambda d: d.astype("string"),
    "object": lambda d: d.astype(object),
    "categorical": lambda d: d.astype("category"),
    "unused categories": lambda d: d.assign(
        time=unused(d.time), cluster=unused(d.cluster)
    ),
    "float32": lambda d: d.astype("float32"),
    "padded numbers": lambda d: d.assign(y=d.y.map(" {} ".format)),
    "polars": pl.from_pandas,
    "dict": lambda d: d.to_dict("list"),
    "7, 7.0 and '7'": lambda d: d.assign(time=mixed(d.time), cluster=mixed(d.cluster)),
    "gaps in a column not used": lambda d: d.assign(remark=None),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", FRAMES)
def test_frames(name):
    assert_array_equal(numbers(FRAMES[name](CLEAN)), EXPECTED)


def labelled(*labels):
    return CLEAN.time.map(dict(zip([2018, 2019, 2020], labels, strict=True)))


DATES = ["2019-12-31", "2020-01-02", "2020-02-01"]
OCCASIONS = {
    "floats": labelled(-1.5, 0.25, 10),
    "dates": labelled(*pd.to_datetime(DATES)),
    "dates with a zone": labelled(*pd.to_datetime(DATES).tz_localize("Europe/Oslo")),
    "datetime.date": labelled(*pd.to_datetime(DATES).date),
    "periods": labelled(*pd.period_range("2019Q4", periods=3, freq="Q")),
    "ordered": pd.Categorical(
        labelled("low", "mid", "high"), ["low", "no", "mid", "high"], True
    ),
    "quarters": labelled("2015Q3", "2015Q4", "2016Q1"),
    "ISO dates": labelled(*DATES),
    "waves": labelled("wave 8", "wave 9", "wave 10"),
    "numbers as text": labelled("8", "9", "10"),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", OCCASIONS)
def test_occasions_with_an_evident_order(name):
    data = CLEAN.assign(time=OCCASIONS[name]).sample(frac=1, random_state=1)
    assert_array_equal(numbers(data), EXPECTED)


@pytest.mark.parametrize(
    "pair", [("2019", "2020"), [2019.0, " 2020"], np.r_[2019, 2020]]
)
def test_occasions_are_found_in_any_spelling(pair):
    assert_array_equal(numbers(CLEAN, occasions=pair), EXPECTED)


@pytest.mark.parametrize(
    ("name", "pair"), [("dates", DATES[1:]), ("periods", ["2020Q1", "2020Q2"])]
)
def test_dates_and_periods_are_found_by_their_text(name, pair):
    assert_array_equal(
        numbers(CLEAN.assign(time=OCCASIONS[name]), occasions=pair), EXPECTED
    )


@pytest.mark.parametrize(
    "formula",
    ["Q('résistance MPa') ~ normal", "résistance MPa ~ y + I(Q('résistance MPa')**2)"],
)
def test_names_with_spaces_and_accents(formula):
    data = CLEAN.set_axis(["année ", "mill no.", "résistance MPa"], axis=1)
    built = dp.DensityRatioModel.from_formula(formula, data, "année ", "mill no.")
    assert_allclose(numbers(built), EXPECTED, rtol=1e-12)


@pytest.mark.parametrize("kind", [np.asarray, list, tuple, pd.Series, pl.Series])
def test_vectors(kind):
    vectors = [kind(CLEAN[name].tolist()) for name in ("y", "time", "cluster")]
    assert_array_equal(
        numbers(dp.DensityRatioModel(*vectors, basis="normal")), EXPECTED
    )


def test_whole_number_responses_do_not_overflow():
    data = CLEAN.assign(y=(CLEAN.y * 100).round())
    assert_array_equal(numbers(data.astype("int16")), numbers(data))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("gap", [np.nan, None, pd.NA, pd.NaT, "", "  "])
def test_incomplete_rows_are_dropped_only_if_that_is_asked(gap):
    seen = CLEAN.iloc[0].tolist()[:2]  # A row without a response would add its block.
    extra = [[gap, 1, 20.0], [2020, gap, 20.0], [*seen, gap], [gap, gap, gap]]
    rows = [*extra[:2], *CLEAN.to_numpy(dtype=object).tolist(), *extra[2:]]
    data = pd.DataFrame(rows, columns=CLEAN.columns, dtype=object)
    with pytest.raises(dp.InputError, match="1 in 'time', 1 in 'cluster'"):
        model(data)
    built = model(data, missing="drop")
    assert_array_equal(numbers(built), EXPECTED)
    assert list(built.fit().el_weights.index) == list(range(2, 362))
    for summary in (built.fit().summary(), run(built).summary()):
        assert "Rows dropped" in str(summary)
    with pytest.raises(dp.InputError, match="missing .*2 in 'y'"):
        model(data, missing="raise")


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e7)])
def test_units(scale, offset):
    usual, fit = (
        model(CLEAN).fit(),
        model(CLEAN.assign(y=CLEAN.y * scale + offset)).fit(),
    )
    assert_allclose(fit.el_weights, usual.el_weights, rtol=1e-7)
    assert_array_equal(fit.quantile(0.05), usual.quantile(0.05) * scale + offset)
    assert fit.llr_pvalue == pytest.approx(usual.llr_pvalue, rel=1e-6)
    assert_allclose(fit.tvalues.iloc[2::3], usual.tvalues.iloc[2::3], rtol=1e-6)
    slopes = np.eye(6)[[1, 2, 4, 5]]
    assert_allclose(fit.wald_test(slopes).pvalue, usual.wald_test(slopes).pvalue, 1e-6)
    found, wanted = (run(f, ALL, 999, q=[0.1, 0.5]).pvalues for f in (fit, usual))
    assert_array_equal(found, wanted)


def test_the_panel_does_not_follow_later_changes_to_the_frame():
    data = CLEAN.copy()
    built = panel(data)
    statistic = dp.Statistic.from_frame(
        lambda f, before, after: f.y[f.time == after].mean()
    )
    first = run(built, [statistic, "t"], 49).statistics
    data.loc[:, "y"] = 0.0
    assert_array_equal(run(built, [statistic, "t"], 49).statistics, first)


WRITERS = {
    "semicolons": ({"sep": ";", "decimal": ","}, {"sep": ";", "decimal": ","}),
    "tabs, read as text": ({"sep": "\t"}, {"sep": "\t", "dtype": str}),
    "byte order mark": ({"encoding": "utf-8-sig", "lineterminator": "\r\n"}, {}),
    "exponents": ({"float_format": "%.6E"}, {}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_csv_files(name, tmp_path):
    CLEAN.to_csv(tmp_path / "a.csv", index=False, **WRITERS[name][0])
    assert_array_equal(
        numbers(pd.read_csv(tmp_path / "a.csv", **WRITERS[name][1])), EXPECTED
    )


def test_a_spreadsheet_with_a_title_and_dates(tmp_path):
    path = tmp_path / "a.xlsx"
    with pd.ExcelWriter(path) as writer:
        pd.DataFrame([["Strength survey"]]).to_excel(writer, header=False, index=False)
        CLEAN.assign(time=OCCASIONS["dates"]).to_excel(writer, startrow=2, index=False)
    assert_array_equal(numbers(pd.read_excel(path, skiprows=2)), EXPECTED)
    with pytest.raises(dp.UnknownNameError, match="title above its header"):
        model(pd.read_excel(path))
