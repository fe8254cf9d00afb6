"""Changes to the data or the call that must leave the answer alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.measures import Measure, Quantile

# Iterated fits, numerical influences and the working correlation set this tolerance.
SAME = 1e-6


def numbers(estimates):
    """Return the estimate, error, limits and p-value in each row."""
    columns = [estimates.params, estimates.bse, estimates.conf_int(), estimates.pvalues]
    return np.column_stack(columns)


def check_same(ours, theirs, whose=""):
    for name, own in {"numbers": [0, 1], "limits": [2, 3], "p-values": [4]}.items():
        message = f"Unequal are {whose}{name}."
        assert_allclose(ours[..., own], theirs[..., own], SAME, 1e-8, err_msg=message)


def again(case, frame, **design):
    return case.estimate(case.panel(frame, **design))


def by_cell(case, estimates):
    shape = len(case.definitions), len(case.wanted_levels.values[0]), -1, 5
    return numbers(estimates).reshape(shape)


def time_reversed(case):
    """The years are mirrored about 2020, which can be the reference."""
    ours = case.found_levels
    theirs = again(
        case, case.frame.assign(time=4040 - case.frame.time, half=1 - case.frame.half)
    )
    check_same(by_cell(case, theirs)[:, :, ::-1], by_cell(case, ours))
    if len(case.has.years) > 1:
        mirrored = numbers(theirs.trend())[:, [0, 1, 3, 2, 4]] * [-1, 1, -1, -1, 1]
        check_same(mirrored, numbers(ours.trend()), "a trend's ")


def rows_shuffled(case):
    """Nor do the options for slips and for missing labels touch clean rows."""
    shuffled = case.frame.sample(frac=1, random_state=0)
    for options in ({}, {"strict": False, "missing": "drop"}):
        found = case.contrast(again(case, shuffled, **options))
        check_same(numbers(found), numbers(case.found))


def weights_rescaled(case):
    found = case.contrast(
        again(case, case.frame.assign(w=1000 * case.frame.w), weights="w")
    )
    theirs = numbers(found)
    if "relative" not in case.levels["contrast"]:
        theirs[found.params.index.str.startswith("total"), :4] /= 1000
    check_same(theirs, numbers(case.found))


def group_added(case):
    """Its rows have the others' clusters, weights and covariates."""
    own = case.frame if case.by else case.frame.assign(g="a")
    added = own.assign(y=1 - own.y, **{"h" if case.has.key else "g": "z"})
    frame = pd.concat([own, added], ignore_index=True)
    found = case.contrast(case.estimate(case.panel(frame), by=case.by or "g"))
    is_added = found.params.index.str.contains(r"\[\(?z, ")
    check_same(numbers(found)[~is_added], numbers(case.found))


def occasion_added(case):
    last = case.frame[case.frame.time == case.has.years[-1]]
    later = last.assign(time=2030, y=last.y**2)
    found = again(case, pd.concat([case.frame, later], ignore_index=True))
    check_same(by_cell(case, found)[:, :, :-1], by_cell(case, case.found_levels))


def one_group_or_none(case):
    one = np.zeros(len(case.frame))
    both = [case.estimate(case.own_panel, by=by) for by in (one, None)]
    for step in case.has.steps:
        if "between" not in step.test:
            both = [step.call(own, case.has) for own in both]
    check_same(*map(numbers, both))


def alone_or_in_company(case):
    """Several measures are each taken alone, and a single one after two others."""
    ours = numbers(case.found)
    if len(case.measures) > 1:
        alone = (case.estimate(case.own_panel, measure=own) for own in case.measures)
        theirs = np.vstack([numbers(case.contrast(own)) for own in alone])
    else:
        listed = {"first": "total", "second": "std", "own": case.measures[0]}
        found = case.estimate(case.own_panel, measure=listed)
        theirs = numbers(case.contrast(found))[-len(ours) :]
    check_same(theirs, ours)


def width_chosen_or_given(case):
    """Each group's row is that of the width which it shows."""
    chosen = case.estimate(case.own_panel, measure=Quantile(0.4))
    widths = chosen.summary_frame(details=True).width
    for width in widths.unique():
        given = case.estimate(case.own_panel, measure=Quantile(0.4, width=width))
        check_same(numbers(chosen)[widths == width], numbers(given)[widths == width])


def function_of_the_frame(case):
    """Half-samples give a mean its own errors if each cluster has a column.

    Pairs of clusters, a period's waves and a jackknife give nearly those.
    """
    has = case.has
    own = Measure.from_frame(lambda rows, w: np.average(rows.x, weights=w.to_numpy()))
    if has.options:
        with pytest.raises(dp.InputError, match="half-samples"):
            case.estimate(case.own_panel, measure=own)
        return
    frame = case.frame.assign(y=case.frame.x + 0 * case.frame.y)
    ours, theirs = (
        case.contrast(case.estimate(case.panel(frame), measure=each))
        for each in (own, "mean")
    )
    assert_allclose(ours.params, theirs.params, SAME, 1e-10)
    is_near = has.pooled or case.is_in(design={"rows", "jackknife"})
    ratios = (ours.bse.to_numpy() / theirs.bse).dropna()
    assert_allclose(ratios, 1, 0.5 if is_near else SAME)
