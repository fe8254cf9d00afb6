"""The statistics that have a name, and the ways in which a user lists statistics."""

from collections.abc import Mapping
from typing import Any

from drmperm._utils.checks import distinct_labels, listing, unknown
from drmperm._utils.typing import Array
from drmperm.data._panel import Panel
from drmperm.exceptions import InputError, InputTypeError
from drmperm.measures._base import Measure, definition_of
from drmperm.measures._definition import subject_of
from drmperm.measures._gini import Gini
from drmperm.measures._moments import Mean, Std
from drmperm.measures._names import labelled
from drmperm.measures._poverty import PovertyRate
from drmperm.measures._totals import Total
from drmperm.reporting._format import test_label
from drmperm.statistics._base import Builtin, Statistic, Wrapped, levels_of, needs_model
from drmperm.statistics._classical import (
    Composite,
    KolmogorovSmirnov,
    MeanDifference,
    T,
    Wilcoxon,
)
from drmperm.statistics._quantiles import (
    EmpiricalQuantile,
    FittedQuantile,
    MeanELRatio,
    QuantileELRatio,
)
from drmperm.statistics._score import QuantileScore
from drmperm.statistics._spec import TestSpec
from drmperm.statistics._studentised import MeasureTest, Studentised


def test_of(measure: Measure) -> Builtin:
    """Return the statistic that tests a measure."""
    definition = definition_of(measure)
    test_class = MeasureTest if definition.level is None else QuantileScore
    test = test_class(measure, definition)
    test.response_name = definition.response_name
    if definition.level is not None and definition.response is not None:
        test.name = subject_of(test.name, definition.response)
    return test


BUILTIN: dict[str, Builtin] = {
    statistic.name: statistic
    for statistic in (
        T(),
        Wilcoxon(),
        MeanDifference(),
        Composite(),
        KolmogorovSmirnov(),
        EmpiricalQuantile(),
        FittedQuantile(),
        QuantileELRatio(),
        MeanELRatio(),
        QuantileScore(),
        *map(test_of, [Std(), PovertyRate(), Gini(), Total()]),
    )
}
# The statistics that saved results can name and rebuild. Other measures are "measure".
KINDS = {
    statistic.kind: statistic
    for statistic in (*BUILTIN.values(), test_of(Mean()))
    if statistic.effects
}


def names_for(spec: TestSpec) -> Mapping[str, Statistic]:
    """Return the statistics that a string can name in this test.

    With an option that needs a measure, "mean" is the studentised ``Mean()``.
    """
    if spec.options_for_measures:
        return BUILTIN | {"mean": KINDS["studentised_mean"]}
    return BUILTIN


def is_measure(kind: str | None) -> bool:
    """Return whether a ``Builtin.kind`` tests one measure, not exchangeability."""
    return kind == "measure" or isinstance(KINDS.get(str(kind)), Studentised)


def resolve(
    given: Any, panel: Panel | None, named: Mapping[str, Statistic] = BUILTIN
) -> dict[str, Statistic]:
    """Read the argument ``statistic``: return its statistics by label, in order."""
    items = [(k, _one(x, named)) for k, x in labelled(given, panel, "statistics")]
    return distinct_labels((_label(x) if k is None else k, x) for k, x in items)


def as_given(statistic: Statistic) -> Any:
    """Return what a user would write for a statistic, which ``resolve`` undoes."""
    if isinstance(statistic, Studentised) and statistic.measure:
        return statistic.measure
    return statistic.name if isinstance(statistic, Builtin) else statistic


def _label(statistic: Statistic) -> str:
    if isinstance(statistic, Builtin) and statistic.own_level is not None:
        return test_label(statistic.name, statistic.own_level)
    return statistic.name or type(statistic).__name__


def _one(item: Any, named: Mapping[str, Statistic]) -> Statistic:
    """Return the statistic that a name, a measure or a function stands for."""
    if isinstance(item, Statistic):
        return item
    if isinstance(item, Measure):
        return test_of(item)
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


def tests_of(
    label: str, statistic: Statistic, levels: Array
) -> list[tuple[str, float]]:
    """Return the label and the quantile level of each test that a statistic makes.

    A default label loses its level: "quantile[0.05]" gives ("quantile", 0.05).
    """
    is_unlabelled = isinstance(statistic, Builtin) and label == _label(statistic)
    shown = statistic.name if is_unlabelled else label
    return [(shown, level) for level in levels_of(statistic, levels)]


def check_statistics(statistics: Mapping[str, Statistic], spec: TestSpec) -> None:
    """Refuse a statistic that cannot serve what a test asks, and an unused q."""
    if spec.composite and not spec.permute_unmatched:
        raise InputError(
            "composite=True weighs the matched and the unmatched clusters itself, so "
            "it needs both. Leave out permute_unmatched=False."
        )
    measure = "'quantile', or a measure such as drmperm.measures.Mean()"
    contrast = spec.contrasts[0]
    for label, item in statistics.items():
        if spec.options_for_measures and not isinstance(item, Studentised):
            raise InputError(
                f"{spec.options_for_measures[0]} works with measures, and {label!r} is "
                f"none. Use {measure}."
            )
        if isinstance(item, MeasureTest):
            item.definition.check_adjustable(bool(spec.composition or spec.composite))
        only_pairs = not isinstance(item, Builtin) or item.only_pairs
        if only_pairs and not contrast.is_pair:
            raise InputError(
                f"The statistic {label!r} compares two occasions, and has no "
                f"{contrast.words.quantity}. For a {contrast.words.noun}, use 'el', "
                f"'em', {measure}."
            )
        sees_all_rows = isinstance(item, Wrapped) and item.sees_all_rows
        if spec.groups and (needs_model(item) or sees_all_rows):
            raise InputError(
                f"The statistic {label!r} uses the rows of all groups together, so it "
                f"cannot be tested with by=. Use 'em', {measure}."
            )
    # A user's own class may read the levels without saying so.
    uses_q = (
        s.by_level or not isinstance(s, Builtin | Wrapped) for s in statistics.values()
    )
    if spec.levels.tolist() != [0.5] and not any(uses_q):
        raise InputError(
            f"q= has no effect on {listing(statistics)}. It sets the levels of "
            "'quantile', 'em', 'el' and 'elr'; a measure has its own, as in "
            "Quantile(0.05)."
        )
