"""A measure states its own properties: also several values, and another response."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.measures import (
    Mean,
    Measure,
    PovertyRate,
    Quantile,
    Ratio,
    ShareBelow,
    Total,
)
from drmperm.measures._base import BuiltinMeasure
from tests.panels import model, panel, rotating, run, words
from tests.release.test_release import check_public

pytestmark = pytest.mark.filterwarnings("ignore::drmperm.SmallSampleWarning")
DATA = rotating().assign(
    x=lambda d: np.exp(np.cos(d.index**2) + d.cluster % 3 / 2),
    g=lambda d: d.index % 2,
    age=lambda d: d.index % 7,
    w=lambda d: 1 + d.index % 3,
)
MEASURES = [Mean(), Quantile(0.3), Total(), PovertyRate(line="shared")]


class Quartiles(BuiltinMeasure):
    def _define(self):
        raise AssertionError("It has several values.")

    def _split(self, panel):
        return [Quantile(0.25), Quantile(0.75)]


def numbers(estimates):
    return estimates.summary_frame(details=True).loc[:, "estimate":]


def test_several_values_are_what_a_list_gives():
    rows, listed = panel(DATA), [Quantile(0.25), Quantile(0.75)]
    assert dp.estimate(rows, Quartiles()).bse.equals(dp.estimate(rows, listed).bse)
    assert run(rows, Quartiles(), 9).statistics.equals(run(rows, listed, 9).statistics)
    assert (
        dp.estimate(rows, {"pay": Quartiles()}).params.index[0]
        == "pay: quantile(0.25)[0]"
    )


@pytest.mark.parametrize(
    "options", [{}, {"by": "g", "standardize": "age", "composite": True}]
)
def test_another_response_is_what_its_own_panel_gives(options):
    ours = panel(DATA, weights="w"), [measure.of("x") for measure in MEASURES]
    theirs = panel(DATA.assign(y=DATA.x), weights="w"), MEASURES
    a, b = (dp.estimate(*given, **options).change() for given in (ours, theirs))
    assert_allclose(numbers(a), numbers(b), rtol=1e-8)
    a, b = (run(*given, 9, **options).null_distribution for given in (ours, theirs))
    assert_allclose(a, b, atol=1e-9)


def test_two_responses_have_one_covariance():
    both = dp.estimate(panel(DATA), [Mean(), Mean().of("x")]).change()
    of_gap = dp.estimate(panel(DATA.assign(y=DATA.y - DATA.x)), "mean").change()
    assert_allclose(both.t_test([1, -1]).sd.item(), of_gap.bse.item(), rtol=1e-10)
    with pytest.raises(dp.InputError, match="only its own response"):
        model(DATA).fit().estimate(Mean().of("x"))


def test_rows_without_that_response_stay_in_the_design():
    known = (DATA.cluster % 5 > 0) & (DATA.index % 4 > 0)
    rows = panel(DATA.assign(x=DATA.x.where(known), whole=DATA.x, known=known))
    ours = dp.estimate(rows, [Mean(), *(m.of("x") for m in MEASURES[:3])]).change()
    domain = [measure.of("whole") for measure in MEASURES[:3]]
    theirs = dp.estimate(rows, domain, by="known").change()
    assert_allclose(numbers(ours)[1:], numbers(theirs)[1::2], rtol=1e-8)
    tested = run(rows, [m.of("x") for m in MEASURES[:3]], 9).null_distribution
    assert_allclose(
        tested, run(rows, domain, 9, by="known").null_distribution[True], atol=1e-9
    )


def mean_square(y, mass):
    return mass @ y**2


def test_an_expression_is_its_column():
    data = DATA.assign(x=DATA.x.where(DATA.index % 6 > 0), **{"pay (USD)": DATA.y})
    columns = {
        "np.log(x)": np.log(data.x),
        "y / x": data.y / data.x,
        "x > 1": (1.0 * (data.x > 1)).where(data.x.notna()),
        "pay (USD)": data.y,
    }
    rows = panel(data.assign(**{f"c{i}": c for i, c in enumerate(columns.values())}))
    ours = dp.estimate(rows, [Mean().of(text) for text in columns])
    theirs = dp.estimate(rows, [Mean().of(f"c{i}") for i in range(len(columns))])
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-12)
    means = [column.groupby(data.time).mean() for column in columns.values()]
    assert_allclose(ours.params, np.ravel(means), rtol=1e-12)


def test_an_expression_keeps_the_values_of_its_names():
    measures = []
    for line in (19, 21):  # noqa: B007
        measures.append(Mean().of("y <= line"))
    wanted = dp.estimate(panel(DATA), [ShareBelow(19), ShareBelow(21)]).conf_int()
    again = pickle.loads(pickle.dumps(measures))
    for given in (measures, again):
        assert_allclose(dp.estimate(panel(DATA), given).conf_int(), wanted)


def test_a_users_measure_takes_a_response_and_pickles_publicly():
    square = Measure.from_function(mean_square).of("np.sqrt(x)")
    test = dp.RotatingPermutationTest(panel(DATA), [square, Quartiles().of("x")])
    check_public(pickled := pickle.dumps(test))
    ours = pickle.loads(pickled).run(9, rng=1).null_distribution
    plain = run(panel(DATA.assign(y=DATA.x)), [Mean(), Quartiles()], 9)
    assert_allclose(ours, plain.null_distribution, atol=1e-6)
    assert ours.columns[-1] == "quantile of x[0.75]"


def test_summaries_name_each_response():
    measures = [Mean(), Ratio("w").of("x"), Quantile(0.5).of("age")]
    summary = dp.estimate(panel(DATA), measures).summary()
    titles = [table.title for table in summary.tables[1:]]
    assert titles == ["Mean of y", "Ratio of x to w", "Median of age"]
    assert "Response: y, x, age " in words(run(panel(DATA), measures, 9))
    assert "Response: x " in words(run(panel(DATA), Mean().of("x"), 9))
    assert dp.estimate(panel(DATA), Mean().of("x")).model.endog_names == "x"
    gappy = panel(DATA.assign(x=DATA.x.where(DATA.age > 0)))
    found = dp.estimate(gappy, {"mean pay": Mean().of("x"), "other": Mean()})
    assert found.summary().tables[1].title == "Mean pay (mean of x)"
    assert f"missing ({(DATA.age == 0).sum()} in 'x')" in words(found)


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (Mean().of("xx"), "'xx'"),
        (Mean().of("np.log(age)"), "log of 0"),
        (Mean().of("age.astype(str)"), "use Shares"),
        (Mean().of("x").of("age"), "its own response, x"),
        (Mean().of("x ^ 2"), "no power"),
    ],
)
def test_a_bad_response(measure, message):
    with pytest.raises(dp.InputError, match=message):
        dp.estimate(panel(DATA), measure)


def test_an_expression_without_a_value_is_reported():
    with pytest.warns(dp.DataWarning, match=r"52 in 'I.np.log"):
        dp.estimate(panel(DATA), Mean().of("np.log(age - 0.5)"))


def test_a_rate_of_two_expressions():
    data = rotating()
    data["status"] = np.array(["out", "work", "work", "seek"])[data.index % 4]
    data = data.assign(active=data.status != "out", seeks=data.status == "seek")
    wanted = dp.estimate(panel(data), Ratio("active").of("seeks")).change()
    rate = Ratio("np.not_equal(status, 'out')").of("status == 'seek'")
    for measure in (rate, pickle.loads(pickle.dumps(rate))):
        found = dp.estimate(panel(data), measure).change()
        assert_allclose(found.conf_int(), wanted.conf_int(), rtol=1e-12)
    with pytest.warns(dp.DataWarning, match="false in every row"):
        dp.estimate(panel(data), Mean().of("status == 'dead'"))
    for code in (
        "status == 'Seek'",
        "(status != 'OUT') & seeks",
        "status.isin(['Out'])",
    ):
        with pytest.raises(dp.InputError, match="but 'status' holds"):
            dp.estimate(panel(data), Mean().of(code))
