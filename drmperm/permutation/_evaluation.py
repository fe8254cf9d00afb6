"""The statistics of a test, evaluated for one pair of occasions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from drmperm._utils.storage import State
from drmperm._utils.typing import Array
from drmperm.basis._specification import Specification
from drmperm.data._panel_data import PanelData
from drmperm.data._saving import dump_panel, load_panel
from drmperm.exceptions import InputTypeError
from drmperm.measures._composition import Composition
from drmperm.permutation._pvalues import Outcome, default_tolerance
from drmperm.permutation._scheme import Arrangements, Scheme
from drmperm.reporting._format import test_label
from drmperm.statistics._base import (
    Builtin,
    Caveat,
    NothingToTestError,
    Statistic,
    needs_model,
)
from drmperm.statistics._catalogue import as_given, resolve, standardised
from drmperm.statistics._comparison import (
    Batch,
    Comparison,
    observed_batch,
    unwrap_comparison,
)
from drmperm.statistics._pair import no_model
from drmperm.statistics._studentised import Studentised


def levels_of(statistic: Statistic, levels: Array) -> list[float]:
    """Return the level of each of a statistic's values; NaN if it has none."""
    if isinstance(statistic, Builtin) and statistic.own_level is not None:
        return [statistic.own_level]
    return levels.tolist() if statistic.by_level else [np.nan]


def tests_of(
    label: str, statistic: Statistic, levels: Array
) -> list[tuple[str, float]]:
    """Return the label and level of each test, without a level within the label."""
    tests = [(label, level) for level in levels_of(statistic, levels)]
    if isinstance(statistic, Builtin) and label == test_label(
        statistic.name, tests[0][1]
    ):
        return [(statistic.name, level) for _, level in tests]
    return tests


@dataclass(frozen=True)
class Question:
    """The data and the statistics of a test."""

    panel: PanelData
    spec: Specification | None
    statistics: Mapping[str, Statistic]
    levels: Array
    cov_type: str | None = None
    composition: Composition | None = None  # that of the standardised statistics

    def n_values(self, label: str) -> int:
        """Return how many values a statistic has on each arrangement."""
        return len(levels_of(self.statistics[label], self.levels))

    def dump(self) -> State:
        """Return all of it for a pickle, with the user's own statistics as they are."""
        return {
            "panel": None if self.spec else dump_panel(self.panel, whole=True),
            "model": self.spec.dump(whole=True) if self.spec else None,
            "statistics": {k: as_given(item) for k, item in self.statistics.items()},
            "levels": self.levels,
            "cov_type": self.cov_type,
            "standardize": self.composition and self.composition.dump(),
        }

    @classmethod
    def load(cls, state: State) -> Self:
        """Undo ``dump``."""
        spec = Specification.load(state["model"]) if state["model"] else None
        panel = spec.panel if spec else load_panel(state["panel"])
        composition = state["standardize"] and Composition.load(
            panel, state["standardize"]
        )
        statistics = standardised(resolve(state["statistics"]), composition)
        return cls(
            panel, spec, statistics, state["levels"], state["cov_type"], composition
        )


class Observed(NamedTuple):
    """A statistic on the data themselves, with an entry for each level.

    ``df`` is that of a studentised statistic, where its p-value needs one.
    """

    values: Array
    tolerance: Array | None = None
    estimates: Array | None = None
    caveats: Sequence[Caveat] = ()
    df: float | None = None


class Prepared:
    """The statistics, ready for the arrangements of one pair of occasions.

    If ``tolerant``, one with nothing to test there gets NaN, and is no error.
    """

    def __init__(
        self, question: Question, scheme: Scheme, tolerant: bool = False
    ) -> None:
        self.question = question
        self._obstacles: dict[str, str] = {}
        self._is_uneven = _is_uneven(scheme)
        self._comparisons: dict[str, Comparison] = {}
        self._computes = {}
        built: dict[bool, Comparison] = {}
        for label, statistic in question.statistics.items():
            if question.spec is None and needs_model(statistic):
                raise no_model(statistic.name)
            if (matched := _on_matched(statistic, scheme)) not in built:
                built[matched] = Comparison(
                    question.panel,
                    question.spec,
                    scheme.of_matched() if matched else scheme,
                    question.levels,
                    question.cov_type,
                )
            self._comparisons[label] = built[matched]
            try:
                check_movable(question.panel, scheme)
                self._computes[label] = statistic.prepare(built[matched])
            except NothingToTestError as error:
                if not tolerant:
                    raise
                self._obstacles[label] = str(error)
                continue
            if not callable(self._computes[label]):
                raise InputTypeError(
                    f"prepare() of the statistic {label!r} must return a function that "
                    "maps a batch to an array."
                )

    def _batches(self, swapped: Array) -> dict[str, Batch]:
        """Return a batch for each statistic. Those that share one share its fits."""
        batches = {own: Batch(own, swapped) for own in self._comparisons.values()}
        return {label: batches[own] for label, own in self._comparisons.items()}

    def _values(self, label: str, batch: Batch) -> Array:
        count = self.question.n_values(label)
        if label in self._obstacles:
            return np.full((count, len(batch)), np.nan)
        result = self._computes[label](batch)
        values = np.array(result, ndmin=2)
        if values.shape != (count, len(batch)) or values.dtype.kind not in "fiub":
            raise InputTypeError(
                f"The statistic {label!r} must return numbers of shape "
                f"{(count, len(batch))}, one for each level and arrangement, not "
                f"{result!r:.60}."
            )
        return values.astype(float)

    def evaluate(self, swapped: Array, labels: Sequence[str]) -> dict[str, Array]:
        """Return some statistics for a batch: levels x arrangements."""
        batches = self._batches(swapped)
        return {label: self._values(label, batches[label]) for label in labels}

    def _observed(self, label: str, batch: Batch, values: Array) -> Observed:
        """Add what a p-value needs."""
        statistic = self.question.statistics[label]
        comparison = self._comparisons[label]
        if label in self._obstacles:
            caveat = Caveat(obstacle=self._obstacles[label])
            return Observed(values, caveats=[caveat] * len(values))
        if not isinstance(statistic, Builtin):
            return Observed(values)
        found = Observed(values, statistic.tolerance(comparison, batch, values))
        if isinstance(statistic, Studentised):
            found = found._replace(caveats=self._caveats(label, batch))
            if self._is_uneven or any(own.heap or own.tails for own in found.caveats):
                return found._replace(df=unwrap_comparison(comparison).design.df)
        return found

    def _caveats(self, label: str, batch: Batch) -> list[Caveat]:
        statistic = self.question.statistics[label]
        assert isinstance(statistic, Builtin)
        levels = levels_of(statistic, self.question.levels)
        return [statistic.caveat(self._comparisons[label], batch, q) for q in levels]

    def observe(self) -> dict[str, Observed]:
        """Return the statistics for the data as they are; NaN where there is none."""
        batches = {own: observed_batch(own) for own in self._comparisons.values()}
        found = {}
        for label, statistic in self.question.statistics.items():
            comparison = self._comparisons[label]
            batch = batches[comparison]
            values = self._values(label, batch)[:, 0]
            found[label] = self._observed(label, batch, values)
            if isinstance(statistic, Builtin) and not np.isnan(values).any():
                found[label] = found[label]._replace(
                    caveats=found[label].caveats or self._caveats(label, batch),
                    estimates=statistic.estimates(comparison, batch),
                )
        return found

    def observe_with(
        self, swapped: Array
    ) -> tuple[dict[str, Observed], dict[str, Array]]:
        """Return the bare observed values, and the statistics for a batch.

        One more column in a batch costs far less than a batch of one.
        """
        unmoved = np.zeros((1, swapped.shape[1]), bool)
        observed = {}
        permuted = {}
        for label, batch in self._batches(np.vstack([unmoved, swapped])).items():
            values = self._values(label, batch)
            observed[label] = self._observed(label, batch, values[:, 0])
            permuted[label] = values[:, 1:]
        return observed, permuted


def check_movable(panel: PanelData, scheme: Scheme) -> None:
    """Refuse a pair of occasions that has only the observed arrangement."""
    if scheme.n_arrangements > 1:
        return
    before, after = (panel.occasions.names[k] for k in scheme.pair)
    cure = "Check the cluster labels, or set permute_unmatched=True."
    if scheme.permute_unmatched:
        cure = (
            "No stratum has clusters of both. If they are separate surveys, each with "
            "its own strata, test the change with drmperm.estimate(panel, "
            "measure).change(). Otherwise check the strata's labels."
        )
    raise NothingToTestError(
        f"There is nothing to permute: {before} and {after} share no cluster. {cure}"
    )


def _on_matched(statistic: Statistic, scheme: Scheme) -> bool:
    """Return whether a statistic sees only the matched clusters.

    Clusters that stay in place would only add a constant to a measure's change.
    """
    is_kept = not scheme.permute_unmatched and scheme.n_matched > 0
    return isinstance(statistic, Studentised) and is_kept


def _is_uneven(scheme: Scheme) -> bool:
    return scheme.permute_unmatched and not scheme.is_balanced


def outcomes_of(
    question: Question,
    arrangements: Arrangements,
    observed: Mapping[str, Observed],
    nulls: Mapping[str, Array],
) -> Iterator[Outcome]:
    """Yield an outcome for each statistic and level."""
    scheme = arrangements.scheme
    for label, statistic in question.statistics.items():
        values, tolerances, estimates, caveats, df = observed[label]
        builtin = statistic if isinstance(statistic, Builtin) else None
        for i, (shown, level) in enumerate(tests_of(label, statistic, question.levels)):
            value = float(values[i])
            caveat = caveats[i] if caveats else Caveat()
            null = np.empty(0) if caveat.obstacle else nulls[label][i]
            tie = (
                default_tolerance(value, null) if tolerances is None else tolerances[i]
            )
            before, after = (np.nan, np.nan) if estimates is None else estimates[:, i]
            outcome = Outcome(
                pair=scheme.pair,
                label=shown,
                builtin=builtin.kind if builtin else None,
                level=level,
                observed=value,
                tolerance=float(tie) if np.isfinite(value) else 0.0,
                estimates=(float(before), float(after)),
                null=null,
                exact=arrangements.exact,
                about=builtin.subject if builtin else "",
                caveat=caveat,
                on_matched=_on_matched(statistic, scheme),
            )
            yield outcome if df is None else outcome.guarded(df, _is_uneven(scheme))


def run_here(question: Question, arrangements: Arrangements) -> list[Outcome]:
    """Run one pair quietly, in this process. An observed value may be NaN."""
    prepared = Prepared(question, arrangements.scheme)
    labels = list(question.statistics)
    observed, first = prepared.observe_with(arrangements.chunk(0))
    chunks = [first] + [
        prepared.evaluate(arrangements.chunk(start), labels)
        for start in arrangements.starts[1:]
    ]
    nulls = {label: np.hstack([chunk[label] for chunk in chunks]) for label in labels}
    return list(outcomes_of(question, arrangements, observed, nulls))
