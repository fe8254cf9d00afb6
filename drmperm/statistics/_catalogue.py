"""The statistics that have a name, and the ways in which a user lists statistics."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from drmperm._utils.checks import check_levels, unknown
from drmperm._utils.typing import Array
from drmperm.exceptions import InputError, InputTypeError
from drmperm.statistics._base import Builtin, Statistic
from drmperm.statistics._classical import Composite, MeanDifference, T, Wilcoxon
from drmperm.statistics._el_ratios import MeanELRatio, QuantileELRatio
from drmperm.statistics._quantiles import EmpiricalQuantile, FittedQuantile

BUILTIN: dict[str, Builtin] = {
    statistic.name: statistic
    for statistic in (
        T(),
        Wilcoxon(),
        MeanDifference(),
        Composite(),
        EmpiricalQuantile(),
        FittedQuantile(),
        QuantileELRatio(),
        MeanELRatio(),
    )
}


def resolve(
    given: Any, named: Mapping[str, Statistic] = BUILTIN
) -> dict[str, Statistic]:
    """Map a distinct label to each statistic, in the order given."""
    if isinstance(given, Mapping):
        items = [(str(label), _one(item, named)) for label, item in given.items()]
    else:
        listed = given if isinstance(given, list | tuple | np.ndarray) else [given]
        statistics = [_one(item, named) for item in listed]
        items = [(s.name or type(s).__name__, s) for s in statistics]
    if not items:
        raise InputError("The list of statistics is empty. Name one, such as 'em'.")
    labelled: dict[str, Statistic] = {}
    for label, statistic in items:
        free = label
        count = 1
        while free in labelled:
            count += 1
            free = f"{label}_{count}"
        labelled[free] = statistic
    return labelled


def _one(item: Any, named: Mapping[str, Statistic]) -> Statistic:
    if isinstance(item, Statistic):
        return item
    if isinstance(item, str):
        if item not in named:
            raise unknown("statistic", item, named)
        return named[item]
    if isinstance(item, type) and issubclass(item, Statistic):
        raise InputTypeError(f"Pass an instance, {item.__name__}(), not the class.")
    if callable(item):
        return Statistic.from_results(item)
    raise InputTypeError(
        "A statistic must be a name, a Statistic or a function, or a list or dict of "
        f"them, not {item!r:.40}. Give levels as q=."
    )


def distinct_levels(q: Any) -> Array:
    """Return the levels of a test."""
    levels = check_levels(q)
    if len(set(levels)) < len(levels):
        raise InputError(f"A level is repeated in q={q!r}. Give each once.")
    return levels
