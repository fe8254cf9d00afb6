"""The ways in which a user lists the measures to estimate."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from drmperm._utils.checks import distinct_labels, unknown
from drmperm.data._panel import Panel
from drmperm.exceptions import InputError, InputTypeError
from drmperm.measures._base import Measure, definition_of, single_valued
from drmperm.measures._definition import Definition
from drmperm.measures._gini import Gini
from drmperm.measures._moments import Mean, Std
from drmperm.measures._poverty import PovertyRate
from drmperm.measures._totals import Total

_NAMED = {
    measure.name: measure for measure in (Mean(), Std(), Gini(), PovertyRate(), Total())
}


def labelled(given: Any, panel: Panel | None, what: str) -> list[Any]:
    """Read one item, a list or a dict as pairs of a label, or None, and an item.

    A measure that yields several numbers gives a pair for each. ``what`` is the plural
    that names the items in an error.
    """
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(given, Mapping):
        items: list[Any] = [(str(label), item) for label, item in given.items()]
    else:
        items = [
            (None, x) for x in (given if isinstance(given, list | tuple) else [given])
        ]
    if not items:
        raise InputError(f"The list of {what} is empty. Name one, such as 'mean'.")
    return [pair for label, item in items for pair in single_valued(label, item, panel)]


def resolve_measures(given: Any, panel: Panel | None = None) -> dict[str, Definition]:
    """Map a distinct label to the definition of each value, in the order given."""
    items = [(k, definition_of(_one(x))) for k, x in labelled(given, panel, "measures")]
    return distinct_labels((x.name if k is None else k, x) for k, x in items)


def _one(item: Any) -> Measure:
    """Return the measure that a user gave as an instance or by name."""
    if isinstance(item, Measure):
        return item
    if isinstance(item, type) and issubclass(item, Measure):
        raise InputTypeError(f"Pass an instance, {item.__name__}(), not the class.")
    if not isinstance(item, str):
        raise InputTypeError(
            "A measure must be a name or a Measure, or a list or dict of them, not "
            f"{item!r:.40}. Wrap a function with Measure.from_frame."
        )
    if item in ("quantile", "median"):
        raise InputError(
            "Give a quantile with its probability, as drmperm.measures.Quantile(0.5)."
        )
    if item not in _NAMED:
        raise unknown("measure", item, _NAMED)
    return _NAMED[item]
