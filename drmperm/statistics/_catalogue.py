"""The statistics that have a name, and the ways in which a user lists statistics."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from drmperm._utils.checks import check_levels, distinct_labels, unknown
from drmperm._utils.typing import Array
from drmperm.exceptions import InputError, InputTypeError
from drmperm.measures._base import Measure
from drmperm.measures._coefficient import Coefficient
from drmperm.measures._gini import Gini
from drmperm.measures._moments import Mean, MomentMeasure, Std
from drmperm.measures._quantiles import PovertyRate, Quantile
from drmperm.measures._totals import Ratio, Total
from drmperm.reporting._format import test_label
from drmperm.statistics._aim import Aim
from drmperm.statistics._base import Builtin, Statistic
from drmperm.statistics._classical import Composite, MeanDifference, T, Wilcoxon
from drmperm.statistics._el_ratios import MeanELRatio, QuantileELRatio
from drmperm.statistics._quantiles import EmpiricalQuantile, FittedQuantile
from drmperm.statistics._score import QuantileScore
from drmperm.statistics._studentised import (
    MeasureChange,
    MomentChange,
    Studentised,
)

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
        QuantileScore(),
        MomentChange(Std()),
        MeasureChange(PovertyRate()),
        MeasureChange(Gini()),
        MeasureChange(Total()),
    )
}
# The statistics that saved results can name and rebuild. Other measures are "measure".
KINDS = {
    statistic.kind: statistic
    for statistic in (*BUILTIN.values(), MomentChange(Mean()))
    if statistic.effects
}


def names_for(aim: Aim) -> Mapping[str, Statistic]:
    """Return the named statistics. Where only measures serve, "mean" is the measure."""
    return (
        BUILTIN | {"mean": KINDS["studentised_mean"]} if aim.needs_measures else BUILTIN
    )


def is_measure(kind: str | None) -> bool:
    """Return whether a kind of statistic tests one measure, not exchangeability."""
    return kind == "measure" or isinstance(KINDS.get(str(kind)), Studentised)


def resolve(
    given: Any, named: Mapping[str, Statistic] = BUILTIN
) -> dict[str, Statistic]:
    """Map a distinct label to each statistic, in the order given."""
    if isinstance(given, Mapping):
        items = [(str(label), _one(item, named)) for label, item in given.items()]
    else:
        given = given.tolist() if isinstance(given, np.ndarray) else given
        listed = given if isinstance(given, list | tuple) else [given]
        statistics = [_one(item, named) for item in listed]
        items = [(_label(statistic), statistic) for statistic in statistics]
    if not items:
        raise InputError("The list of statistics is empty. Name one, such as 'em'.")
    return distinct_labels(items)


def as_given(statistic: Statistic) -> Any:
    """Return what a user would write for a statistic, which ``resolve`` undoes."""
    if isinstance(statistic, MeasureChange):
        return statistic.measure
    if not isinstance(statistic, Builtin):
        return statistic
    return Quantile(statistic.own_level) if statistic.own_level else statistic.name


def _label(statistic: Statistic) -> str:
    if isinstance(statistic, Builtin) and statistic.own_level is not None:
        return test_label(statistic.name, statistic.own_level)
    return statistic.name or type(statistic).__name__


def _one(item: Any, named: Mapping[str, Statistic]) -> Statistic:
    if isinstance(item, Statistic):
        return item
    if isinstance(item, Quantile):
        return QuantileScore(item.q)
    is_linear = isinstance(item, Coefficient) and item.family is None
    if isinstance(item, MomentMeasure | Ratio) or is_linear:
        return MomentChange(item)
    if isinstance(item, Measure):
        return MeasureChange(item)
    if isinstance(item, str):
        if item not in named:
            raise unknown("statistic", item, named)
        return named[item]
    if isinstance(item, type) and issubclass(item, Statistic | Measure):
        raise InputTypeError(f"Pass an instance, {item.__name__}(), not the class.")
    if callable(item):
        return Statistic.from_results(item)
    raise InputTypeError(
        "A statistic must be a name, a Measure, a Statistic or a function, or a list "
        f"or dict of them, not {item!r:.40}. Give probabilities as q=."
    )


def distinct_levels(q: Any) -> Array:
    """Return the levels of a test."""
    levels = check_levels(q)
    if len(set(levels)) < len(levels):
        raise InputError(f"A probability is repeated in q={q!r}. Give each once.")
    return levels
