"""Real time in trends and lags, however the occasions are spelled."""

import numpy as np
import pandas as pd
import pytest

import drmperm as dp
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
    with pytest.warns(dp.DataWarning, match="calendar code"):
        assert means(labels).trend().params.item() == pytest.approx(slope, rel=1e-9)


@pytest.mark.parametrize(
    "labels", [QUARTERS, QUARTERS.astype(str), MONTHS.to_timestamp()]
)
def test_a_lag_counts_steps_of_the_calendar(labels):
    assert means(labels).change(lag=4).params.tolist() == pytest.approx([4, 4])
    assert means(labels).change(lag=1).params.tolist() == pytest.approx([1, 1, 1])


def test_a_lag_of_plain_numbers_counts_occasions():
    with pytest.warns(dp.DataWarning, match="unequal times: 1 to 3"):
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
