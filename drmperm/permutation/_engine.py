"""The loop over pairs of occasions, or one trend, and batches of arrangements."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from drmperm._utils.checks import check_cells
from drmperm._utils.parallel import run_tasks
from drmperm._utils.typing import Array, Progress
from drmperm.core._fit import fit_sample
from drmperm.exceptions import ConvergenceError, InputError
from drmperm.permutation._evaluation import Observed, Prepared, outcomes_of
from drmperm.permutation._pvalues import Outcome
from drmperm.permutation._question import Question
from drmperm.permutation._scheme import Arrangements, Scheme
from drmperm.statistics._base import Builtin, Wrapped

# A user's function takes arrangements one by one, so it runs in tasks this short.
_SHORT_TASK = 32


class _Task(NamedTuple):
    pair: int
    chunk: int
    start: int  # within the chunk
    stop: int
    labels: tuple[str, ...]
    counted: bool  # by the progress bar
    observes: bool = False  # The first task of a pair also takes the data as they are.


class _Answer(NamedTuple):
    permuted: dict[str, Array]
    observed: list[dict[str, Observed]] | None


class _Worker:
    """Evaluates tasks. It keeps one pair prepared, which bounds the memory."""

    def __init__(self, question: Question, runs: Sequence[Arrangements]) -> None:
        self.question = question
        self.runs = runs
        self._latest: tuple[int, Prepared] | None = None

    def _prepared(self, pair: int) -> Prepared:
        latest = self._latest  # Another thread may replace it meanwhile.
        if latest is None or latest[0] != pair:
            prepared = Prepared(
                self.question, self.runs[pair].scheme, len(self.runs) > 1
            )
            latest = self._latest = (pair, prepared)
        return latest[1]

    def __call__(self, task: _Task) -> _Answer:
        run = self.runs[task.pair]
        prepared = self._prepared(task.pair)
        observed = None
        if task.observes:
            observed = prepared.observe()
            for own in observed:
                _check_observed(self.question, run.scheme, own)
        swapped = run.chunk(task.chunk)[task.start : task.stop]
        return _Answer(prepared.evaluate(swapped, task.labels), observed)


def _tasks(question: Question, pair: int, run: Arrangements) -> Iterator[_Task]:
    statistics = question.statistics
    slow = tuple(
        label
        for label, item in statistics.items()
        if isinstance(item, Builtin | Wrapped) and item.one_by_one
    )
    fast = tuple(k for k in statistics if k not in slow)
    for chunk in run.starts:
        size = min(run.scheme.chunk, len(run) - chunk)
        if fast:
            yield _Task(pair, chunk, 0, size, fast, not slow, observes=not chunk)
        for start in range(0, size if slow else 0, _SHORT_TASK):
            stop = min(start + _SHORT_TASK, size)
            first = not (fast or chunk or start)
            yield _Task(pair, chunk, start, stop, slow, True, observes=first)


def run_all(
    question: Question,
    runs: Sequence[Arrangements],
    n_jobs: int | None,
    progress: Progress,
) -> list[Outcome]:
    """Run every pair. An observed value that cannot be computed is an error."""
    counts = {label: question.n_values(label) for label in question.statistics}
    total = sum(map(len, runs))
    n_domains = len(question.aim.domains)
    check_cells(
        total * n_domains * sum(counts.values()),
        "The null distribution",
        "Lower n_resamples (10,001 is usually enough), or run fewer tests.",
    )
    nulls = [
        {k: np.empty((n_domains, n, len(run))) for k, n in counts.items()}
        for run in runs
    ]
    observed: dict[int, list[dict[str, Observed]]] = {}

    def store(task: _Task, answer: _Answer) -> int:
        if answer.observed is not None:
            observed[task.pair] = answer.observed
        part = slice(task.chunk + task.start, task.chunk + task.stop)
        for label in task.labels:
            nulls[task.pair][label][..., part] = answer.permuted[label]
        return task.counted * (task.stop - task.start)

    run_tasks(
        _Worker(question, runs),
        [task for item in enumerate(runs) for task in _tasks(question, *item)],
        store,
        total=total,
        unit="permutations",
        n_jobs=n_jobs,
        progress=progress,
    )
    outcomes = [
        outcome
        for pair, run in enumerate(runs)
        for outcome in outcomes_of(question, run, observed[pair], nulls[pair])
    ]
    for label in {outcome.label: None for outcome in outcomes}:
        obstacles = [o.caveat.obstacle for o in outcomes if o.label == label]
        if all(obstacles):
            raise InputError(str(obstacles[0]))
    return outcomes


def _check_observed(
    question: Question, scheme: Scheme, observed: Mapping[str, Observed]
) -> None:
    names = question.panel.occasions.names
    for label, statistic in question.statistics.items():
        failed = np.isnan(observed[label].values)
        if not failed.any() or any(own.obstacle for own in observed[label].caveats):
            continue
        if question.spec is not None:  # If the model has no fit, that is the cause.
            fit_sample(question.panel.sample, question.spec.table, names)
        level = f" at q={question.levels[failed][0]:g}" if statistic.by_level else ""
        where = (
            f"{label!r}{level} for {names[scheme.span[0]]} and {names[scheme.span[-1]]}"
        )
        if isinstance(statistic, Builtin):
            raise ConvergenceError(
                f"The statistic {where} cannot be computed: the model has no fit under "
                "which the two agree. They are too far apart, or q is too "
                "extreme for the data. Use 'el' or 'em'."
            )
        raise InputError(
            f"The statistic {where} is NaN on the data themselves, so there is nothing "
            "to test. Make it return a number."
        )
