"""A measure states its own properties: also several values, and another response."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.measures import Mean, PovertyRate, Quantile, Total
from drmperm.measures._base import BuiltinMeasure, definition_of
from tests.panels import model, panel, rotating, run

pytestmark = pytest.mark.filterwarnings("ignore::drmperm.SmallSampleWarning")
DATA = rotating().assign(
    x=lambda d: np.exp(np.cos(d.index**2) + d.cluster % 3 / 2),
    g=lambda d: d.index % 2,
    age=lambda d: d.index % 7,
    w=lambda d: 1 + d.index % 3,
)
MEASURES = [Mean(), Quantile(0.3), Total(), PovertyRate(line="shared")]


class Of(BuiltinMeasure):
    def __init__(self, inner, column):
        self.inner, self.column, self.name = inner, column, inner.name

    def _define(self):
        definition = definition_of(self.inner)
        definition.response = self.column
        return definition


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
    ours = panel(DATA, weights="w"), [Of(measure, "x") for measure in MEASURES]
    theirs = panel(DATA.assign(y=DATA.x), weights="w"), MEASURES
    a, b = (dp.estimate(*given, **options).change() for given in (ours, theirs))
    assert_allclose(numbers(a), numbers(b), rtol=1e-8)
    a, b = (run(*given, 9, **options).null_distribution for given in (ours, theirs))
    assert_allclose(a, b, atol=1e-9)


def test_two_responses_have_one_covariance():
    both = dp.estimate(panel(DATA), [Mean(), Of(Mean(), "x")]).change()
    of_gap = dp.estimate(panel(DATA.assign(y=DATA.y - DATA.x)), "mean").change()
    assert_allclose(both.t_test([1, -1]).sd.item(), of_gap.bse.item(), rtol=1e-10)
    with pytest.raises(dp.InputError, match="only its own response"):
        model(DATA).fit().estimate(Of(Mean(), "x"))


def test_rows_without_that_response_stay_in_the_design():
    known = (DATA.cluster % 5 > 0) & (DATA.index % 4 > 0)
    rows = panel(DATA.assign(x=DATA.x.where(known), whole=DATA.x, known=known))
    ours = dp.estimate(rows, [Mean(), *(Of(m, "x") for m in MEASURES[:3])]).change()
    domain = [Of(measure, "whole") for measure in MEASURES[:3]]
    theirs = dp.estimate(rows, domain, by="known").change()
    assert_allclose(numbers(ours)[1:], numbers(theirs)[1::2], rtol=1e-8)
    tested = run(rows, [Of(m, "x") for m in MEASURES[:3]], 9).null_distribution
    assert_allclose(
        tested, run(rows, domain, 9, by="known").null_distribution[True], atol=1e-9
    )
