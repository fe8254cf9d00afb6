"""The known faults. Take one out when it is cured: its cases then fail for passing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tests.combinations import definitions as plain
from tests.combinations.factors import COMPOSITE, OF_QUANTILES
from tests.combinations.outputs import PRINTED
from tests.combinations.permuted import tested
from tests.permutation.test_trend import every_arrangement


class Fault(NamedTuple):
    """Why some ``checks`` fail in the cases to which it ``applies``.

    If it is not ``certain``, some data hide it. Its ``example`` must fail all the same.
    """

    reason: str
    checks: set
    applies: Callable
    example: dict
    certain: bool = True
    symptom: str = ""  # a pattern that the failure must show


def lags_across_a_gap(case):
    return case.is_in(contrast={"lag"}, occasions={"a gap"})


def drops_a_cluster(case):
    has_error = np.nansum(case.wanted.errors) > 0
    return case.is_in(design={"rows"}, response={"partly missing"}) and has_error


def interpolates_a_quantile(case):
    test = tested(case)
    return (
        any(type(own) is plain.Quantile for own in case.definitions)
        and "standardize" not in case.has.options
        and not test.refusals
        and not test.is_score.any()
    )


def prints_another_composite(case):
    test = tested(case)
    if not case.is_in(adjustment=COMPOSITE) or test.refusals:
        return False
    return not np.allclose(test.estimated, test.shown, PRINTED / 10, 1e-9, True)


def has_drawn_limits(case):
    is_share = case.is_in(measure={"mean"}, response={"binary"})
    return is_share or case.is_in(measure={"share", "several", *OF_QUANTILES})


def reverses_drawn_limits(case):
    return has_drawn_limits(case) and case.is_in(invariance={"time reversed"})


def borrows_its_degrees(case):
    is_added = case.is_in(invariance={"group added", "occasion added"})
    errors = np.r_[case.wanted_levels.errors.ravel(), case.wanted.errors.ravel()]
    return is_added and has_drawn_limits(case) and (errors < 1e-12).any()


def tests_a_rate_against_zero(case):
    is_of_levels = case.is_in(invariance={"time reversed", "occasion added"})
    is_of_levels |= case.is_in(contrast={"levels"})
    is_of_levels |= case.is_in(contrast={"between"}, invariance={"one group or none"})
    return is_of_levels and case.is_in(measure={"poverty", "shared line"})


def leaves_one_cluster(case):
    test = tested(case)
    rows = test.frame[test.frame.time.isin(test.spans[0])]
    return case.by and any(
        (own.groupby(["g", "time"]).cluster.nunique() == 1).any()
        for own in every_arrangement(rows, "area")
    )


def shares_a_composite_line(case):
    return case.is_in(
        measure={"shared line"},
        adjustment=COMPOSITE,
        presence={"rotating", "drop-out"},
        invariance={"one group or none"},
    )


ROTATING = {"design": "clusters", "presence": "rotating", "occasions": "three"}
KNOWN = [
    Fault(
        "lag= counts plain years by their places, and so pairs them across a gap.",
        {"values", "covariance", "statistic", "printed_change"},
        lags_across_a_gap,
        {"contrast": "lag", "occasions": "a gap"},
    ),
    Fault(
        "A row that lacks only its response is dropped from the design.",
        {"covariance"},
        drops_a_cluster,
        {"design": "rows", "response": "partly missing"},
    ),
    Fault(
        "The test of a quantile's trend or gap interpolates, so z is not the t value.",
        {"statistic", "enumeration"},
        interpolates_a_quantile,
        ROTATING | {"measure": "quantile", "contrast": "trend"},
        certain=False,
    ),
    Fault(
        "The composite test prints one estimator's change, and tests another's.",
        {"printed_change"},
        prints_another_composite,
        ROTATING | {"adjustment": "composite"},
        certain=False,
    ),
    Fault(
        "Limits from the fixed draws depend on the order of the occasions.",
        {"invariance"},
        reverses_drawn_limits,
        ROTATING | {"measure": "share", "invariance": "time reversed"},
        certain=False,
        symptom="a trend's (limits|p-values)",
    ),
    Fault(
        "An estimate without variance takes its degrees of freedom from all the cells.",
        {"invariance"},
        borrows_its_degrees,
        {"measure": "share", "design": "weights", "response": "binary"}
        | {"occasions": "three", "groups": "two of clusters"}
        | {"adjustment": "to a reference", "contrast": "lag", "output": "save"}
        | {"invariance": "occasion added"},
        certain=False,
        symptom="are (limits|p-values)",
    ),
    Fault(
        "The p-value of a poverty rate's level turns on rounding.",
        {"invariance"},
        tests_a_rate_against_zero,
        {"measure": "poverty", "design": "brr", "presence": "drop-out"}
        | {"response": "partly missing", "occasions": "many"}
        | {"groups": "two of clusters", "adjustment": "composite"}
        | {"contrast": "between, relative", "output": "plot"},
        certain=False,
        symptom="are p-values",
    ),
    Fault(
        "The test refuses a cell of one cluster, but counts arrangements with one.",
        {"enumeration"},
        leaves_one_cluster,
        {"design": "clusters", "presence": "no overlap", "occasions": "two"}
        | {"groups": "two of clusters"},
        certain=False,
        symptom="nan location",
    ),
    Fault(
        "A composite rate under a shared line has another error in a single group.",
        {"invariance"},
        shares_a_composite_line,
        ROTATING
        | {"measure": "shared line", "adjustment": "composite"}
        | {"invariance": "one group or none"},
        certain=False,
    ),
]
