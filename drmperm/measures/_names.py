"""The ways in which a user lists the measures to estimate."""

from collections.abc import Mapping
from typing import Any

from drmperm._utils.checks import distinct_labels, unknown
from drmperm.exceptions import InputError, InputTypeError
from drmperm.measures._base import Measure, definition_of, name_of
from drmperm.measures._definition import Definition
from drmperm.measures._gini import Gini
from drmperm.measures._moments import Mean, Std
from drmperm.measures._poverty import PovertyRate
from drmperm.measures._totals import Total

_NAMED = {
    measure.name: measure for measure in (Mean(), Std(), Gini(), PovertyRate(), Total())
}


def resolve_measures(given: Any) -> dict[str, Definition]:
    """Map a distinct label to each measure's definition, in the order given."""
    if isinstance(given, Mapping):
        items = [(str(label), _one(item)) for label, item in given.items()]
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        items = [(name_of(measure), measure) for measure in map(_one, listed)]
    if not items:
        raise InputError("The list of measures is empty. Name one, such as 'mean'.")
    return distinct_labels((label, definition_of(item)) for label, item in items)


def _one(item: Any) -> Measure:
    if isinstance(item, Measure):
        return item
    if isinstance(item, type) and issubclass(item, Measure):
        raise InputTypeError(f"Pass an instance, {item.__name__}(), not the class.")
    if not isinstance(item, str):
        raise InputTypeError(
            "A measure must be a name or a Measure, or a list or dict of them, not "
            f"{item!r:.40}. Wrap a function with Measure.from_function."
        )
    if item in ("quantile", "median"):
        raise InputError(
            "Give a quantile with its probability, as drmperm.measures.Quantile(0.5)."
        )
    if item not in _NAMED:
        raise unknown("measure", item, _NAMED)
    return _NAMED[item]
