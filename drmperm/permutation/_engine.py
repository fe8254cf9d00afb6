"""The loop over batches of arrangements."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drmperm._checks import check_cells
from drmperm._parallel import run_tasks
from drmperm._typing import Array, Progress
from drmperm.data._panel import Panel
from drmperm.drm._fit import fit_sample
from drmperm.drm._specification import Specification
from drmperm.exceptions import ConvergenceError, InputError, InputTypeError
from drmperm.permutation._pvalues import Outcome, default_tolerance
from drmperm.permutation._scheme import Arrangements, Scheme
from drmperm.statistics._base import Builtin, Statistic
from drmperm.statistics._comparison import Batch, Comparison

_SHORT_TASK = 32


@dataclass(frozen=True)
class Question:
    """The data and the statistics of a test."""

    panel: Panel
    spec: Specification | None
    statistics: Mapping[str, Statistic]
    levels: Array
    cov_type: str | None = None

    def levels_of(self, statistic: Statistic) -> Sequence[float]:
        return self.levels.tolist() if statistic.by_level else [np.nan]


class Observed(NamedTuple):
    """A statistic on the data themselves, with an entry for each level."""

    values: Array
    tolerance: Array | None
    estimates: Array | None


class Prepared:
    """The statistics, ready for the arrangements of one pair of occasions."""

    def __init__(self, question: Question, scheme: Scheme) -> None:
        self.question = question
        self.comparison = Comparison(
            question.panel, question.spec, scheme, question.levels, question.cov_type
        )
        self._computes = {}
        for label, statistic in question.statistics.items():
            self._computes[label] = statistic.prepare(self.comparison)
            if not callable(self._computes[label]):
                raise InputTypeError(
                    f"prepare() of the statistic {label!r} must return a function that "
                    "maps a batch to an array."
                )

    def _values(self, label: str, batch: Batch) -> Array:
        count = len(self.question.levels_of(self.question.statistics[label]))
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

    def observe(self, describe: bool = True) -> dict[str, Observed]:
        """Return the statistics for the data as they are; NaN where there is none."""
        comparison, batch, found = self.comparison, self.comparison._observed, {}
        for label, statistic in self.question.statistics.items():
            values = self._values(label, batch)[:, 0]
            known = describe and not np.isnan(values).any()
            found[label] = Observed(
                values,
                statistic._tolerance(comparison, values),
                statistic._estimates(comparison, batch) if known else None,
            )
        return found


def _outcomes(
    question: Question,
    arrangements: Arrangements,
    observed: Mapping[str, Observed],
    nulls: Mapping[str, Array],
) -> Iterator[Outcome]:
    for label, statistic in question.statistics.items():
        values, tolerances, estimates = observed[label]
        for i, level in enumerate(question.levels_of(statistic)):
            value, null = float(values[i]), nulls[label][i]
            tie = (
                default_tolerance(value, null) if tolerances is None else tolerances[i]
            )
            before, after = (np.nan, np.nan) if estimates is None else estimates[:, i]
            yield Outcome(
                pair=arrangements.scheme.pair,
                label=label,
                builtin=statistic.name if isinstance(statistic, Builtin) else None,
                level=level,
                observed=value,
                tolerance=float(tie) if np.isfinite(value) else 0.0,
                estimates=(float(before), float(after)),
                null=null,
                exact=arrangements.exact,
            )


def run_here(question: Question, arrangements: Arrangements) -> list[Outcome]:
    """Run one pair quietly, in this process. An observed value may be NaN."""
    prepared, labels = (
        Prepared(question, arrangements.scheme),
        list(question.statistics),
    )
    observed = prepared.observe(describe=False)
    chunks = [
        prepared.evaluate(arrangements.chunk(start), labels)
        for start in arrangements.starts
    ]
    nulls = {label: np.hstack([chunk[label] for chunk in chunks]) for label in labels}
    return list(_outcomes(question, arrangements, observed, nulls))


class _Task(NamedTuple):
    pair: int
    chunk: int
    start: int  # within the chunk
    stop: int
    labels: tuple[str, ...]
    counted: bool  # by the progress bar


class _Worker:
    """Evaluates tasks. It keeps one pair prepared, which bounds the memory."""

    def __init__(self, question: Question, runs: Sequence[Arrangements]) -> None:
        self.question, self.runs = question, runs
        self._latest: tuple[int, Prepared] | None = None

    def prepared(self, pair: int) -> Prepared:
        latest = self._latest
        if latest is None or latest[0] != pair:
            latest = self._latest = (
                pair,
                Prepared(self.question, self.runs[pair].scheme),
            )
        return latest[1]

    def __call__(self, task: _Task) -> dict[str, Array]:
        swapped = self.runs[task.pair].chunk(task.chunk)[task.start : task.stop]
        return self.prepared(task.pair).evaluate(swapped, task.labels)


def _tasks(question: Question, runs: Sequence[Arrangements]) -> Iterator[_Task]:
    statistics = question.statistics
    slow = tuple(label for label in statistics if statistics[label]._one_by_one)
    fast = tuple(label for label in statistics if label not in slow)
    for pair, run in enumerate(runs):
        for chunk in run.starts:
            size = min(run.scheme.chunk, len(run) - chunk)
            if fast:
                yield _Task(pair, chunk, 0, size, fast, not slow)
            for start in range(0, size if slow else 0, _SHORT_TASK):
                yield _Task(
                    pair, chunk, start, min(start + _SHORT_TASK, size), slow, True
                )


def run_all(
    question: Question,
    runs: Sequence[Arrangements],
    n_jobs: int | None,
    progress: Progress,
) -> list[Outcome]:
    """Run every pair. An observed value that cannot be computed is an error."""
    counts = {k: len(question.levels_of(s)) for k, s in question.statistics.items()}
    total = sum(map(len, runs))
    check_cells(
        total * sum(counts.values()),
        "The null distribution",
        "Lower n_resamples (10,001 is usually enough), or test less at once.",
    )
    worker, observed = _Worker(question, runs), {}
    for pair in reversed(range(len(runs))):  # The first is then ready for its tasks.
        observed[pair] = worker.prepared(pair).observe()
        _check_observed(question, runs[pair].scheme, observed[pair])
    nulls = [{k: np.empty((n, len(run))) for k, n in counts.items()} for run in runs]

    def store(task: _Task, values: Mapping[str, Array]) -> int:
        part = slice(task.chunk + task.start, task.chunk + task.stop)
        for label in task.labels:
            nulls[task.pair][label][:, part] = values[label]
        return task.counted * (task.stop - task.start)

    run_tasks(
        worker,
        list(_tasks(question, runs)),
        store,
        total=total,
        unit="permutations",
        n_jobs=n_jobs,
        progress=progress,
    )
    return [
        outcome
        for pair, run in enumerate(runs)
        for outcome in _outcomes(question, run, observed[pair], nulls[pair])
    ]


def _check_observed(
    question: Question, scheme: Scheme, observed: Mapping[str, Observed]
) -> None:
    names = question.panel._occasions.names
    for label, statistic in question.statistics.items():
        if not (failed := np.isnan(observed[label].values)).any():
            continue
        if question.spec is not None:  # If the model has no fit, that is the cause.
            fit_sample(question.panel._sample, question.spec.design, names)
        level = f" at q={question.levels[failed][0]:g}" if statistic.by_level else ""
        where = (
            f"{label!r}{level} for {names[scheme.pair[0]]} and {names[scheme.pair[1]]}"
        )
        if isinstance(statistic, Builtin):
            raise ConvergenceError(
                f"The statistic {where} cannot be computed: the model has no fit under "
                "which the two agree. They are too far apart, or the level is too "
                "extreme for the data. Use 'el' or 'em'."
            )
        raise InputError(
            f"The statistic {where} is NaN on the data themselves, so there is nothing "
            "to test. Make it return a number."
        )
