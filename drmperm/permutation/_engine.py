"""The one loop over contrasts and batches of arrangements."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from drmperm._utils.checks import check_cells
from drmperm._utils.parallel import run_tasks
from drmperm._utils.typing import Array, Progress
from drmperm.core._fit import fit_sample
from drmperm.estimates._contrast import Contrast
from drmperm.exceptions import ConvergenceError, InputError
from drmperm.permutation._evaluation import (
    AsObserved,
    AsPermuted,
    Prepared,
    is_part,
    outcomes_of,
)
from drmperm.permutation._pvalues import Outcome
from drmperm.permutation._scheme import Arrangements
from drmperm.statistics._base import (
    Builtin,
    Observed,
    Statistic,
    Wrapped,
    levels_of,
    with_widths,
)
from drmperm.statistics._spec import TestSpec

# A user's function takes arrangements one by one, so it runs in tasks this short.
_SHORT_TASK = 32


class _Task(NamedTuple):
    contrast: int
    chunk: int
    start: int  # within the chunk
    stop: int
    labels: tuple[str, ...]
    counted: bool  # by the progress bar


class _Answer(NamedTuple):
    """What a task found for one spec."""

    observed: list[AsObserved]
    permuted: AsPermuted
    flipped: dict[tuple[str, int, int], Array]


class _Worker:
    """Evaluates tasks. It keeps one contrast prepared, which bounds the memory."""

    def __init__(
        self,
        specs: Sequence[TestSpec],
        statistics: Mapping[str, Statistic],
        runs: Sequence[Arrangements],
        described: bool,
        alpha: float | None,
    ) -> None:
        self._specs = specs
        self._statistics = statistics
        self._runs = runs
        self._described = described
        self._alpha = alpha
        self._latest: tuple[int, list[Prepared]] | None = None

    def _prepared(self, k: int) -> list[Prepared]:
        latest = self._latest  # Another thread may replace it meanwhile.
        if latest is None or latest[0] != k:
            scheme = self._runs[k].scheme
            prepared = [
                Prepared(spec, self._statistics, spec.contrasts[k], scheme)
                for spec in self._specs
            ]
            if self._alpha and not all(p.may_reject(self._alpha) for p in prepared):
                raise InputError(f"No p-value can be as small as {self._alpha:g}.")
            latest = self._latest = (k, prepared)
        return latest[1]

    def __call__(self, task: _Task) -> list[_Answer]:
        """Evaluate a task for each spec. A statistic's first task also observes it."""
        prepared, run = self._prepared(task.contrast), self._runs[task.contrast]
        is_permuted = any(each.is_permuted(task.labels) for each in prepared)
        moves = np.zeros((0, len(run.scheme.chance)), bool)
        if is_permuted:
            moves = run.chunk(task.chunk)[task.start : task.stop]
        if task.chunk or task.start:
            return [
                _Answer(
                    [], each.evaluate(moves, task.labels) if is_permuted else {}, {}
                )
                for each in prepared
            ]
        answers = []
        for each in prepared:
            if self._described:
                observed = self._observed(each, task)
                permuted = each.evaluate(moves, task.labels)
            else:
                observed, permuted = each.observe(moves, task.labels, False)
            flipped = each.flip_signs(task.labels, run)
            answers.append(_Answer(observed, permuted if is_permuted else {}, flipped))
        return answers

    def _observed(self, prepared: Prepared, task: _Task) -> list[AsObserved]:
        """Alone in its batch, a value that is shown cannot depend on the seed."""
        (spec,) = self._specs
        none = np.zeros((0, len(self._runs[task.contrast].scheme.chance)), bool)
        observed = prepared.observe(none, task.labels, True)[0]
        for label, in_domain in product(task.labels, observed):
            statistic, contrast = self._statistics[label], spec.contrasts[task.contrast]
            _check_observed(spec, contrast, label, statistic, in_domain[label])
        return observed


def _tasks(
    statistics: Mapping[str, Statistic], contrast: int, run: Arrangements
) -> Iterator[_Task]:
    slow = tuple(
        label
        for label, item in statistics.items()
        if isinstance(item, Builtin | Wrapped) and item.one_by_one
    )
    fast = tuple(label for label in statistics if label not in slow)
    for chunk in run.starts:
        size = min(run.scheme.chunk, len(run) - chunk)
        if fast:
            yield _Task(contrast, chunk, 0, size, fast, not slow)
        for start in range(0, size if slow else 0, _SHORT_TASK):
            stop = min(start + _SHORT_TASK, size)
            yield _Task(contrast, chunk, start, stop, slow, True)


def run_tests(
    specs: Sequence[TestSpec],
    statistics: Mapping[str, Statistic],
    runs: Sequence[Arrangements],
    *,
    described: bool = False,
    alpha: float | None = None,
    n_jobs: int | None = 1,
    progress: Progress = False,
) -> list[list[Outcome]]:
    """Return the outcomes of each spec, from one pass over the arrangements.

    Parameters
    ----------
    specs : list
        They differ only in their responses. The first chooses any widths.
    runs : list
        The arrangements of each of their contrasts.
    described : bool
        Whether the outcomes of the one spec are for a summary. If not, they have only
        what a p-value needs, and an observed value that is NaN is no error.
    alpha : float, optional
        If only a rejection at this level matters, a test that plainly cannot give one
        is not run, and is an error.
    """
    first = specs[0]
    statistics = with_widths(statistics, first)
    counts = {k: len(levels_of(item, first.levels)) for k, item in statistics.items()}
    total = sum(map(len, runs))
    n_domains = len(first.domains)
    check_cells(
        total * n_domains * sum(counts.values()),
        "The null distribution",
        "Lower n_resamples (10,001 is usually enough), or run fewer tests.",
    )
    # These have an entry for each spec and contrast.
    nulls, observed = {}, {}
    flipped: dict[tuple[int, int], dict[tuple[str, int, int], Array]] = defaultdict(
        dict
    )
    for key in np.ndindex(len(specs), len(runs)):
        length = len(runs[key[1]])
        nulls[key] = {k: np.empty((n_domains, n, length)) for k, n in counts.items()}
        observed[key] = [AsObserved() for _ in first.domains]

    def store(task: _Task, answers: list[_Answer]) -> int:
        part = slice(task.chunk + task.start, task.chunk + task.stop)
        for i, (seen, permuted, by_signs) in enumerate(answers):
            flipped[i, task.contrast].update(by_signs)
            for known, new in zip(observed[i, task.contrast], seen, strict=False):
                known.update(new)
            for label, values in permuted.items():
                nulls[i, task.contrast][label][..., part] = values
        return task.counted * (task.stop - task.start)

    run_tasks(
        _Worker(specs, statistics, runs, described, None if described else alpha),
        [task for k, run in enumerate(runs) for task in _tasks(statistics, k, run)],
        store,
        total=total,
        unit="permutations",
        n_jobs=n_jobs,
        progress=progress,
    )
    results: list[list[Outcome]] = [[] for _ in specs]
    for (i, k), null in nulls.items():
        spec = specs[i]
        for (label, domain, level), values in flipped[i, k].items():
            null[label][domain, level] = values
        results[i] += outcomes_of(
            spec, statistics, spec.contrasts[k], runs[k], observed[i, k], null
        )
    for outcomes in results:
        _check_some_tested(outcomes, statistics)
    return results


def _check_some_tested(
    outcomes: Sequence[Outcome], statistics: Mapping[str, Statistic]
) -> None:
    """Refuse a statistic that had nothing to test anywhere. Categories count as one."""
    parts = {label for label, item in statistics.items() if is_part(item)}
    for label in dict.fromkeys(outcome.label for outcome in outcomes):
        together = parts if label in parts else {label}
        own = [outcome for outcome in outcomes if outcome.label in together]
        if all(outcome.obstacle and np.isnan(outcome.value) for outcome in own):
            raise InputError(str(own[0].obstacle))


def _check_observed(
    spec: TestSpec,
    contrast: Contrast,
    label: str,
    statistic: Statistic,
    observed: Sequence[Observed],
) -> None:
    """Refuse a statistic that cannot be computed on the data themselves."""
    failed = [found for found in observed if np.isnan(found.value)]
    if not failed or failed[0].obstacle:
        return
    names = spec.panel._occasions.names
    if spec.model is not None:  # If the model has no fit, that is the cause.
        fit_sample(spec.panel._sample, spec.model._table, names)
    level = f" at q={failed[0].level:g}" if statistic.by_level else ""
    first, last = (names[contrast.span[k]] for k in (0, -1))
    where = f"{label!r}{level} for {first} and {last}"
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
