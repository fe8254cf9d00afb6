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
from drmperm.permutation._pvalues import Outcome, default_tolerance
from drmperm.permutation._scheme import Arrangements, Scheme
from drmperm.reporting._format import test_label
from drmperm.statistics._base import Builtin, Caveat, Statistic, needs_model
from drmperm.statistics._catalogue import as_given, resolve
from drmperm.statistics._comparison import Batch, Comparison, observed_batch
from drmperm.statistics._pair import no_model
from drmperm.statistics._studentised import Studentised

# Permuted z values count as off centre beyond this. With fewer clusters than so many,
# chance alone often puts them there.
_OFF_CENTRE = 0.5
_MANY_CLUSTERS = 100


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
        }

    @classmethod
    def load(cls, state: State) -> Self:
        """Undo ``dump``."""
        spec = Specification.load(state["model"]) if state["model"] else None
        panel = spec.panel if spec else load_panel(state["panel"])
        statistics = resolve(state["statistics"])
        return cls(panel, spec, statistics, state["levels"], state["cov_type"])


class Observed(NamedTuple):
    """A statistic on the data themselves, with an entry for each level."""

    values: Array
    tolerance: Array | None = None
    estimates: Array | None = None
    caveats: Sequence[Caveat] = ()


class Prepared:
    """The statistics, ready for the arrangements of one pair of occasions."""

    def __init__(self, question: Question, scheme: Scheme) -> None:
        self.question = question
        self.comparison = Comparison(
            question.panel, question.spec, scheme, question.levels, question.cov_type
        )
        self._computes = {}
        for label, statistic in question.statistics.items():
            if question.spec is None and needs_model(statistic):
                raise no_model(statistic.name)
            self._computes[label] = statistic.prepare(self.comparison)
            if not callable(self._computes[label]):
                raise InputTypeError(
                    f"prepare() of the statistic {label!r} must return a function that "
                    "maps a batch to an array."
                )

    def _values(self, label: str, batch: Batch) -> Array:
        count = self.question.n_values(label)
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
        batch = Batch(self.comparison, swapped)
        return {label: self._values(label, batch) for label in labels}

    def _observed(self, label: str, batch: Batch, values: Array) -> Observed:
        statistic = self.question.statistics[label]
        if not isinstance(statistic, Builtin):
            return Observed(values)
        return Observed(values, statistic.tolerance(self.comparison, batch, values))

    def observe(self) -> dict[str, Observed]:
        """Return the statistics for the data as they are; NaN where there is none."""
        comparison = self.comparison
        batch = observed_batch(comparison)
        found = {}
        for label, statistic in self.question.statistics.items():
            values = self._values(label, batch)[:, 0]
            found[label] = self._observed(label, batch, values)
            if isinstance(statistic, Builtin) and not np.isnan(values).any():
                levels = levels_of(statistic, self.question.levels)
                found[label] = found[label]._replace(
                    caveats=[statistic.caveat(comparison, batch, q) for q in levels],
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
        batch = Batch(self.comparison, np.vstack([unmoved, swapped]))
        observed = {}
        permuted = {}
        for label in self.question.statistics:
            values = self._values(label, batch)
            observed[label] = self._observed(label, batch, values[:, 0])
            permuted[label] = values[:, 1:]
        return observed, permuted


def outcomes_of(
    question: Question,
    arrangements: Arrangements,
    observed: Mapping[str, Observed],
    nulls: Mapping[str, Array],
) -> Iterator[Outcome]:
    """Yield an outcome for each statistic and level."""
    for label, statistic in question.statistics.items():
        values, tolerances, estimates, caveats = observed[label]
        builtin = statistic if isinstance(statistic, Builtin) else None
        for i, (shown, level) in enumerate(tests_of(label, statistic, question.levels)):
            value = float(values[i])
            null = nulls[label][i]
            tie = (
                default_tolerance(value, null) if tolerances is None else tolerances[i]
            )
            before, after = (np.nan, np.nan) if estimates is None else estimates[:, i]
            yield Outcome(
                pair=arrangements.scheme.pair,
                label=shown,
                builtin=builtin.kind if builtin else None,
                level=level,
                observed=value,
                tolerance=float(tie) if np.isfinite(value) else 0.0,
                estimates=(float(before), float(after)),
                null=null,
                exact=arrangements.exact,
                about=builtin.subject if builtin else "",
                caveat=caveats[i] if caveats else Caveat(),
                offset=_offset(statistic, arrangements, null),
            )


def _offset(statistic: Statistic, arrangements: Arrangements, null: Array) -> float:
    """Return how far the turnover has moved a measure's permuted values from 0.

    If the clusters that enter and leave are unlike those that stay, and unequal in
    number, no deal undoes that. A z of 0 could then pass for extreme.
    """
    scheme = arrangements.scheme
    applies = scheme.permute_unmatched and len(scheme.clusters) >= _MANY_CLUSTERS
    if not (applies and isinstance(statistic, Studentised)):
        return 0.0
    finite = null[np.isfinite(null)]
    mean = float(finite.mean()) if finite.size else 0.0
    return mean if abs(mean) > _OFF_CENTRE else 0.0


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
