"""Real time in trends and lags, however the occasions are spelled."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.data._keys import combine
from drmperm.data._occasions import read_occasions
from tests.panels import panel, rotating

DATA = rotating(occasions=5)
# The quarters 2019Q3 to 2020Q4 without 2020Q1, and the same months from November.
QUARTERS = pd.PeriodIndex(["2019Q3", "2019Q4", "2020Q2", "2020Q3", "2020Q4"], freq="Q")
MONTHS = pd.PeriodIndex(
    ["2019-11", "2019-12", "2020-02", "2020-03", "2020-04"], freq="M"
)
STEPS = np.array([0, 1, 3, 4, 5])


def means(labels, time="time", **columns):
    data = DATA.assign(
        y=DATA.y - DATA.groupby("time").y.transform("mean") + STEPS[DATA.time]
    )
    columns = {k: np.asarray(v)[DATA.time] for k, v in columns.items()}
    data = data.assign(**columns, time=pd.Series(labels).take(DATA.time).array)
    return dp.estimate(dp.Panel.from_frame(data, "y", time, "cluster"), "mean")


def ordered(labels):
    return pd.Categorical(labels, labels, ordered=True)


@pytest.mark.parametrize(
    ("labels", "slope"),
    [
        *((QUARTERS.strftime(form), 4) for form in ("%YQ%q", "%Y-q%q", "%Y-%q")),
        *((MONTHS.strftime(form), 12) for form in ("%Y-%m", "%Y/%m", "%YM%m")),
        (ordered(QUARTERS.strftime("Q%q %Y")), 4),
        (ordered(MONTHS.strftime("%B %Y")), 12),
        (QUARTERS, 4),
        ([f"{2006 + k}-{7 + k:02}" for k in STEPS], 1),  # spans of years, not months
        ([f"wave {1 + k}" for k in STEPS], 1),
        (2019 + STEPS / 4, 4),
        (201901 + STEPS, 1),  # Within one year a code is as good as time.
    ],
)
def test_a_trend_allows_for_a_gap(labels, slope):
    assert means(labels).trend().params.item() == pytest.approx(slope, rel=1e-9)


@pytest.mark.parametrize(
    ("periods", "part", "slope"), [(QUARTERS, "quarter", 4), (MONTHS, "month", 12)]
)
def test_a_year_and_its_part(periods, part, slope):
    found = means(
        STEPS, ["year", part], year=periods.year, **{part: getattr(periods, part)}
    )
    assert found.trend().params.item() == pytest.approx(slope, rel=1e-9)
    assert found.change(lag=3).params.tolist() == pytest.approx([3, 3])


@pytest.mark.parametrize(
    ("labels", "slope"),
    [
        (QUARTERS.strftime("%Y.%q").astype(float), 4),
        (QUARTERS.strftime("%Y%q").astype(int), 4),
        (MONTHS.strftime("%Y.%m").astype(float), 12),
        (MONTHS.strftime("%Y%m").astype(int), 12),
        (MONTHS.strftime("%Y%m01").astype(int), 12),
    ],
)
def test_numbers_that_are_calendar_codes(labels, slope):
    assert means(labels).trend().params.item() == pytest.approx(slope, rel=1e-9)


@pytest.mark.parametrize(
    "labels", [QUARTERS, QUARTERS.astype(str), MONTHS.to_timestamp()]
)
def test_a_lag_counts_steps_of_the_calendar(labels):
    assert means(labels).change(lag=4).params.tolist() == pytest.approx([4, 4])
    assert means(labels).change(lag=1).params.tolist() == pytest.approx([1, 1, 1])


def test_a_lag_of_plain_numbers_counts_occasions():
    assert means(STEPS).change(lag=1).params.tolist() == pytest.approx([1, 2, 1, 1])
    found = dp.estimate(panel(DATA), "mean")
    assert found.change(lag=3).params.equals(found.change([(0, 3), (1, 4)]).params)
    for options in ({"lag": 5}, {"lag": 0}, {"lag": 1, "occasions": "all"}):
        with pytest.raises(dp.InputError, match="lag"):
            found.change(**options)


@pytest.mark.parametrize("labels", [MONTHS.to_timestamp(), QUARTERS.astype("string")])
def test_occasions_from_unique(labels):
    waves = pd.Series(labels).unique()
    found = means(labels).change(before=waves[:2], after=waves[2:])
    assert found.params.item() == pytest.approx(3.5)


def occasions(labels, name="time"):
    return read_occasions(pd.Series(labels, name=name))[1]


def of_columns(**columns):
    parts = [pd.Series(np.asarray(v), name=k) for k, v in columns.items()]
    return read_occasions(combine(parts, "time", True))[1]


def spelled(form, kind=str):
    def write(periods):
        days = periods.start_time
        return occasions([kind(d.strftime(form).format(q=d.quarter)) for d in days])

    return write


def iso_columns(periods):
    iso = periods.start_time.isocalendar()
    return of_columns(year=iso.year.astype(int), week=iso.week.astype(int))


def month_names(periods):
    return of_columns(year=periods.year, month=periods.strftime("%b"))


AS_PANDAS = [occasions, lambda p: occasions(p.astype(str))]
STARTS, ENDS = (
    lambda p: occasions(p.start_time),
    lambda p: occasions(p.end_time.normalize().tz_localize("Europe/Oslo")),
)
SPELLINGS = {
    "D": [
        *map(spelled, ["%Y/%m/%d", "%d%b%Y", "%B %d, %Y", "%d.%m.%Y", "%m/%d/%Y"]),
        spelled("%Y%m%d", int),
    ],
    "W": [
        *map(spelled, ["%G-W%V", "%Gw%V", "week %V, %G", "%G-%V"]),
        spelled("%G%V", int),
        iso_columns,
    ],
    "M": [
        *map(spelled, ["%Ym%m", "%b %Y", "%m/%Y", "%Y-%B"]),
        spelled("%Y%m", int),
        spelled("%Y.%m", float),
        month_names,
    ],
    "Q": [*map(spelled, ["%YT{q}", "Q{q} %Y", "{q}Q%Y"]), spelled("%Y{q}", int)],
}
A_YEAR = {"D": 365.25, "W": 365.25 / 7, "M": 12, "Q": 4}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("frequency", SPELLINGS)
def test_any_spelling_has_the_order_spacing_and_lags_of_pandas(frequency):
    rng = np.random.default_rng(33)
    for write in 3 * [*SPELLINGS[frequency], *AS_PANDAS, STARTS, ENDS]:
        # From a December on, so that each crosses the end of a year.
        start = pd.Timestamp(rng.integers(1995, 2030), 12, rng.integers(1, 20))
        whole = pd.period_range(start, periods=64, freq=frequency)
        periods = whole.delete(rng.choice(64, 9, replace=False))
        found = write(periods[rng.permutation(len(periods))])
        assert found.ordered
        lag = int(rng.integers(1, 53))
        earlier = periods.get_indexer(periods - lag)
        pairs = found.lag_pairs(lag)
        assert pairs == [(j, k) for k, j in enumerate(earlier) if j >= 0]
        slope = found.slope(np.ones(len(periods), bool))[0] @ periods.asi8
        assert_allclose(slope, A_YEAR[frequency], rtol=1e-9)
        assert found.scale.periods.asfreq(frequency).equals(periods)


@pytest.mark.parametrize(
    ("labels", "lag", "pairs"),
    [
        ([2018, 2019, 2021, 2022], 1, [(0, 1), (2, 3)]),
        ([2010, 2013, 2015, 2020], 5, [(0, 2), (2, 3)]),
        ([2010, 2012, 2015], 1, [(0, 1), (1, 2)]),
        ([2010, 2012, 2014], 1, [(0, 1), (1, 2)]),
        ([2010, 2012, 2014], 2, [(0, 2)]),
        ([77, 78, 80], 2, [(1, 2)]),
        ([708, 709, 711, 712], 3, [(0, 2), (1, 3)]),  # Stata's months
        (["FY2018", "FY2019", "FY2021"], 2, [(1, 2)]),
        (["2019H1", "2019H2", "2020H2"], 2, [(1, 2)]),
        (ordered(["Nov", "Dec", "Feb"]), 2, [(1, 2)]),
        (["2024-01-01", "2024-02-05", "2024-04-01"], 2, [(1, 2)]),
        (["2019-1", "2019-2", "2020-1"], 2, [(0, 2)]),
        (ordered(["01/01/2020", "01/02/2020"]), 1, [(0, 1)]),
    ],
    ids=str,
)
def test_the_pairs_of_a_lag(labels, lag, pairs):
    assert occasions(labels).lag_pairs(lag) == pairs


@pytest.mark.parametrize(
    ("labels", "lag", "message"),
    [
        ([1, 2, 4, 5], 2, "unevenly spaced"),
        (["2020w51", "2020w52", "2021w1"], 1, "may be a year and its ISO"),
        (["2019T2", "2019T3", "2020T1"], 1, "may be a year and its quarter"),
        ([202201, 202202, 202203, 202204, 202301], 1, "may be a year and its month"),
    ],
    ids=str,
)
def test_a_lag_that_would_be_a_guess_is_refused(labels, lag, message):
    with pytest.raises(dp.InputError, match=message):
        occasions(labels).lag_pairs(lag)


def test_hours_elapse_evenly_when_the_clocks_change():
    hours = pd.date_range("2023-10-29", periods=6, freq="60min", tz="Europe/Oslo")
    assert occasions(hours).lag_pairs(4) == [(0, 4), (1, 5)]


def test_decimal_years_are_no_weeks():
    labels = [2019.25, 2019.5, 2019.75, 2020.25]
    assert occasions(labels).scale.times.tolist() == labels


def test_a_key_with_the_year_last_is_refused():
    data = DATA.assign(year=MONTHS.year[DATA.time], month=MONTHS.month[DATA.time])
    with pytest.raises(dp.InputError, match="Put the year first"):
        dp.Panel.from_frame(data, "y", ["month", "year"])
