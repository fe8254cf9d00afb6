"""The known faults. Take one out when it is cured: its cases then fail for passing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tests.combinations.cases import named
from tests.combinations.factors import OF_QUANTILES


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
    raises: type = AssertionError


def has_drawn_limits(case):
    is_share = case.is_in(measure={"mean"}, response={"binary"})
    return is_share or case.is_in(
        measure={"share", "category", "several", *OF_QUANTILES}
    )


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


OF_THE_TEST = {"statistic", "printed_change", "enumeration"}
ROTATING = {"design": "clusters", "presence": "rotating", "occasions": "three"}
KNOWN = [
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
        named(
            "share/weights/balanced/binary/three/two of clusters/to a reference/"
            "lag/save/occasion added"
        ),
        certain=False,
        symptom="are (limits|p-values)",
    ),
    Fault(
        "The p-value of a poverty rate's level turns on rounding.",
        {"invariance"},
        tests_a_rate_against_zero,
        named(
            "poverty/brr/drop-out/partly missing/many/two of clusters/composite/"
            "between, relative/plot/time reversed"
        ),
        certain=False,
        symptom="are p-values",
    ),
]
