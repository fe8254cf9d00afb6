"""``Panel.pool``, against panels that were pooled by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import drmperm as dp
from drmperm.measures import Coefficient, Mean, Quantile, Total
from drmperm.simulation import NormalPopulation, RotatingPlan, power_study
from tests.panels import panel, rotating, run, words

RNG = np.random.default_rng(5)
DATA = rotating(occasions=7, clusters=40).sample(frac=1, random_state=1)
DATA = DATA.assign(
    w=RNG.uniform(1, 3, len(DATA)),
    x=RNG.normal(size=len(DATA)),
    g=RNG.integers(0, 2, len(DATA)),
    area=DATA.cluster % 2,
)
COPIES = [f"r{k}" for k in range(12)]
DATA[COPIES] = (
    DATA.w.to_numpy()[:, None] * RNG.uniform(0.5, 1.5, (70, 12))[DATA.cluster]
)
PERIODS = {"early": [0, 1, 2], "late": [5, 6]}
DESIGNS = {
    "rows": {"cluster": None},
    "clusters": {},
    "weights": {"weights": "w", "strata": "area"},
    "random": {"weights": "w", "turnover": "random"},
    "replicates": {"weights": "w", "replicates": dp.Replicates(COPIES, scale=1.0)},
}
MEASURES = [Mean(), Quantile(0.3), Total(), Coefficient("y ~ x", "x"), Mean().of("x")]
pytestmark = pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")


def by_hand(data, design):
    data = data[~data.time.isin([3, 4])].copy()
    data["w"] = data.w if "weights" in design else 1.0
    data[["w", *COPIES]] = data[["w", *COPIES]].div(3 - (data.time > 2), axis=0)
    return panel(data.assign(time=1 * (data.time > 2)), **design | {"weights": "w"})


@pytest.mark.mostly_slow
@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_periods_are_a_panel_of_their_rows_with_divided_weights(design, missing):
    data = DATA.assign(y=DATA.y.mask(missing & (DATA.x > 1)))
    found, wanted = panel(data, **design).pool(PERIODS), by_hand(data, design)
    found = pickle.loads(pickle.dumps(found))
    tables = [dp.estimate(p, MEASURES, by="g").change() for p in (found, wanted)]
    tables = [t.summary_frame(details=True).loc[:, "estimate":] for t in tables]
    if design.get("turnover") != "random" and "replicates" not in design:
        tables = [table[["estimate"]] for table in tables]  # Errors follow the waves.
    assert_frame_equal(*tables, rtol=1e-10)
    tests = [run(p, MEASURES, 49, by="g") for p in (found, wanted)]
    nulls = [test.null_distribution for test in tests]
    if missing and design == DESIGNS["rows"]:
        # The total and the mean of x also permute the rows without a response. Without
        # clusters those are ordered by their columns, in which the two frames differ.
        nulls = [null.iloc[:, [0, 1, 2, 3, 6, 7]] for null in nulls]
    assert_allclose(*nulls, 1e-8)


def test_a_total_is_the_average_of_the_occasions_totals():
    whole = panel(DATA, weights="w")
    each = dp.estimate(whole, "total")
    periods = dp.estimate(whole.pool(PERIODS), "total")
    assert_allclose(periods.params, [each.params[:3].mean(), each.params[5:].mean()])
    assert "A period averages: 2 to 3 occasions" in words(periods)


def test_groups_may_be_a_vector_of_all_the_rows_or_the_old_occasions():
    periods = panel(DATA).pool(PERIODS)
    wanted = dp.estimate(periods, "mean", by="g").params
    for by in (DATA.g, DATA.g.to_numpy()):
        assert_allclose(dp.estimate(periods, "mean", by=by).params, wanted)
    found = dp.estimate(periods, "mean", by="time").params.dropna()
    assert_allclose(found, DATA.groupby("time").y.mean()[[0, 1, 2, 5, 6]])


QUARTERS = pd.period_range("2019Q1", periods=7, freq="Q")


@pytest.mark.parametrize(
    "labels",
    [
        QUARTERS,
        QUARTERS.start_time,
        QUARTERS.end_time.normalize(),
        QUARTERS.astype(str),
    ],
    ids=["periods", "first days", "last days", "text"],
)
def test_a_frequency_pools_by_the_calendar_and_names_the_short_periods(labels):
    data = DATA.assign(time=labels[DATA.time])
    with pytest.raises(dp.InputError, match=r"\(2020 has 3 of 4\)"):
        panel(data).pool("Y")
    years = panel(data, strict=False).pool("Y")
    assert list(map(str, years.occasions)) == ["2019", "2020"]
    found = dp.estimate(years, "mean")
    assert_allclose(found.params, DATA.groupby(DATA.time // 4).y.mean())


@pytest.mark.filterwarnings("error")
def test_only_a_period_that_lacks_an_occasion_is_refused():
    data = DATA.assign(time=QUARTERS[DATA.time])
    assert len(panel(data[DATA.time < 4]).pool("Y").occasions) == 1
    with pytest.raises(dp.InputError, match="2019 has 3 of 4; 2020 has 3 of 4"):
        panel(data[DATA.time != 1]).pool("Y")


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        ({"a": [0, 1], "b": [1, 2]}, "is in two periods"),
        ({"a": [4, 5], "b": [1, 2]}, "would reverse each change"),
        ({"a": [], "b": [1]}, "is empty"),
        ({"a": [9]}, "occasion in 'time'"),
        ({}, "at least one"),
        ([[0, 1], [2, 3]], "must be a dict"),
        ("Y", "needs dates"),
    ],
)
def test_unsound_periods_are_refused(periods, message):
    with pytest.raises(dp.DrmpermError, match=message):
        panel(DATA).pool(periods)


@pytest.mark.parametrize(
    ("frequency", "message"),
    [("M", "is shorter than"), ("2Y", "where periods begin"), ("year", "no pandas")],
)
def test_unsound_frequencies_are_refused(frequency, message):
    with pytest.raises(dp.InputError, match=message):
        panel(DATA.assign(time=QUARTERS[DATA.time])).pool(frequency)


@pytest.mark.slow
def test_a_study_of_periods_has_the_power_of_the_t_test_on_their_rows():
    plan = RotatingPlan(4, 20, 20, 1)
    fall = NormalPopulation([0, 0, -0.6, -0.6], (0, 0, 1))
    pool = {"before": [0, 1], "after": [2, 3]}
    study = power_study(plan, fall, Mean(), pool=pool, n_repetitions=200, rng=1)
    wanted = stats.nct.sf(stats.t.isf(0.025, 78), 78, 0.6 * 20**0.5)
    error = np.sqrt(wanted * (1 - wanted) / 200)
    assert abs(study.summary_frame().rejection_rate.item() - wanted) < 3 * error
    assert "before = 0, 1" in words(study)


@pytest.mark.parametrize("design", ["rows", "clusters", "weights"])
@pytest.mark.parametrize("turnover", ["planned", "random"])
def test_a_declared_turnover_gives_a_periods_total_its_occasions_error(
    design, turnover
):
    data = DATA.assign(y=(DATA.y + 100).mask(DATA.x > 1))
    own = panel(data, **DESIGNS[design], turnover=turnover)
    totals = [Total(), Total().of("x")]
    periods = {"before": [0, 1, 2], "after": [3, 4, 5, 6]}
    pooled = dp.estimate(pickle.loads(pickle.dumps(own.pool(periods))), totals, by="g")
    apart = dp.estimate(own, totals, by="g").change(**periods)
    assert_allclose(pooled.change().params, apart.params)
    assert_allclose(pooled.change().cov_params(), apart.cov_params(), 1e-9)
    assert "take it for chance" not in words(pooled)


def test_periods_of_periods_keep_their_first_occasions():
    own = panel(DATA, turnover="planned")
    twice = own.pool({"a": [0, 1], "b": [2, 3]}).pool({"all": ["a", "b"]})
    once = own.pool({"all": [0, 1, 2, 3]})
    assert_allclose(*(dp.estimate(each, Total()).bse for each in (twice, once)))


@pytest.mark.parametrize("composite", [False, True])
def test_a_rotation_within_periods_is_not_taken_for_chance(composite):
    whole = panel(DATA, turnover="planned")
    wanted = dp.estimate(whole, Total()).change(before=[0, 1, 2], after=[5, 6])
    for own in (whole.pool(PERIODS), panel(DATA).pool(PERIODS)):
        found = dp.estimate(own, Total(), composite=composite).change()
        if composite:
            assert found.bse.item() < 1.2 * wanted.bse.item()
            continue
        assert_allclose(found.bse, wanted.bse)
        assert_allclose(run(own, Total(), 9).statistics, wanted.params / wanted.bse)


def test_a_group_that_was_not_surveyed_once_has_no_total_for_that_period():
    data = DATA.assign(island=DATA.cluster % 2 == 0)
    periods = panel(data[~(data.island & (data.time == 1))]).pool(PERIODS)
    found = dp.estimate(periods, Total(), by="island")
    assert found.params.isna().tolist() == [False, False, True, False]
    assert run(periods, Total(), by="island").pvalues.isna().tolist() == [False, True]


@pytest.mark.parametrize("frequency", ["WOM-1MON", pd.offsets.BMonthEnd(), "BMS"])
def test_a_year_of_twelve_such_days_is_whole(frequency):
    days = pd.date_range("2020-01-01", periods=24, freq=frequency)
    own = dp.Panel(np.arange(48.0), days.repeat(2), [0, 1] * 24)
    assert len(own.pool("Y").occasions) == 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("measure", [Total(), Mean()])
def test_a_period_has_no_value_if_a_column_lacks_one_of_its_occasions(measure):
    periods = panel(DATA.assign(z=DATA.y.mask(DATA.time == 1))).pool(PERIODS)
    with pytest.warns(
        dp.DataWarning, match="No row has 'z' on some occasions of early"
    ):
        found = dp.estimate(periods, measure.of("z"))
    assert found.params.isna().tolist() == [True, False]
    with pytest.raises(dp.InputError, match="No row has 'z' on some occasions"):
        run(periods, measure.of("z"))


def test_periods_are_not_headed_as_their_occasions_were():
    table = dp.estimate(panel(DATA).pool(PERIODS), "mean").summary().tables[1]
    assert "period" in str(table)
    assert "time" not in str(table).split()
