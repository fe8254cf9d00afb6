"""Run independent tasks through joblib, with a progress bar and each warning once."""

import functools
import math
import numbers
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from drmperm._utils.checks import warn
from drmperm._utils.typing import Progress
from drmperm.exceptions import InputError

_QUIET_SECONDS = 2.0
# The function travels to a worker with every batch of tasks.
_BATCHES_PER_WORKER = 16
_libraries = functools.cache(ThreadpoolController)  # Finding them takes milliseconds.
# glibc hands memory back once more is free than twice the largest block freed so far.
# Freeing 16 MB spares each batch from asking for its pages anew: up to half its time.
np.empty(1 << 21)


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread, so that sums round alike in every process."""
    return _libraries().limit(limits=1, user_api="blas")


def _distinct(caught: Sequence[warnings.WarningMessage]) -> list[Any]:
    return list(
        {(each.category, str(each.message)): each.message for each in caught}.values()
    )


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Hold warnings back, and give each distinct one at the end."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    finally:
        for warning in _distinct(caught):
            warn(warning)


def _in_worker(function: Callable[[Any], Any], task: Any) -> tuple[Any, list[Any]]:
    """Return a task's result, and the warnings that its caller must give."""
    with one_blas_thread(), warnings.catch_warnings(record=True) as caught:
        return function(task), _distinct(caught)


def _results(
    function: Callable[[Any], Any], tasks: Sequence[Any], n_jobs: int | None
) -> Iterator[Any]:
    if len(tasks) < 2 or n_jobs == 1 or joblib.effective_n_jobs(n_jobs) == 1:
        yield from map(function, tasks)
        return
    n_batches = _BATCHES_PER_WORKER * joblib.effective_n_jobs(n_jobs)
    parallel = joblib.Parallel(
        n_jobs,
        return_as="generator",
        batch_size=math.ceil(len(tasks) / n_batches),
        max_nbytes=None,  # Arrays that are mapped into memory would be read-only.
    )
    calls = (joblib.delayed(_in_worker)(function, task) for task in tasks)
    for result, caught in parallel(calls):
        for warning in caught:
            warn(warning)
        yield result


def check_run_options(n_jobs: Any, progress: Any) -> None:
    """Refuse what is no number of workers, or no choice of a progress bar."""
    whole = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and (not whole or not 0 < abs(n_jobs) < 2**31):
        raise InputError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    if not isinstance(progress, bool) and str(progress) != "auto":
        raise InputError(f"progress must be True, False or 'auto', not {progress!r}.")


def run_tasks(
    function: Callable[[Any], Any],
    tasks: Sequence[Any],
    store: Callable[[Any, Any], int],
    *,
    total: int,
    unit: str,
    n_jobs: int | None,
    progress: Progress,
) -> None:
    """Call ``store(task, function(task))`` for each task, in order.

    ``store`` returns how many of the bar's ``total`` units the task completed.
    """
    check_run_options(n_jobs, progress)
    # With disable=None, tqdm draws only on a terminal. A notebook is none.
    disable = (
        None if progress == "auto" and "ipykernel" not in sys.modules else not progress
    )
    delay = 0 if progress is True else _QUIET_SECONDS
    with (
        _each_warning_once(),
        one_blas_thread(),
        tqdm(total=total, unit=f" {unit}", disable=disable, delay=delay) as bar,
    ):
        for task, result in zip(tasks, _results(function, tasks, n_jobs), strict=True):
            bar.update(store(task, result))
