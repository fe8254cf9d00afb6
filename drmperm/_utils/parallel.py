"""Run independent tasks through joblib, with progress and each warning once."""

import functools
import numbers
import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import cloudpickle
import joblib
from threadpoolctl import ThreadpoolController

from drmperm._utils.checks import warn
from drmperm._utils.typing import Progress
from drmperm.exceptions import InputError

_QUIET_SECONDS = 2.0
_BUNDLES_PER_WORKER = 16
_BYTES_PER_WORKER = 1 << 26
_MOST_WARNINGS = 5

_Caught = list[tuple[type[Warning], str]]


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class _Shared:
    """A process-wide setting that the first thread in sets and the last out undoes."""

    def __init__(self, enter: Callable[[], Any]) -> None:
        self._enter = enter
        self._lock = threading.Lock()
        self._users = 0
        self._stack = ExitStack()
        self._value: Any = None

    @contextmanager
    def __call__(self) -> Iterator[Any]:
        with self._lock:
            if not self._users:
                self._value = self._stack.enter_context(self._enter())
            self._users += 1
        try:
            yield self._value
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._stack.close()


@contextmanager
def _record_warnings() -> Iterator[dict[Any, None]]:
    seen: dict[Any, None] = {}

    def record(message: Any, category: Any, *_: Any, **__: Any) -> None:
        seen[category, str(message)] = None

    with warnings.catch_warnings():
        warnings.showwarning = record
        yield seen


# One BLAS thread avoids oversubscription, and makes sums round the same way in
# every process.
one_blas_thread = _Shared(lambda: _thread_pools().limit(limits=1, user_api="blas"))
_recording = _Shared(_record_warnings)


@contextmanager
def warnings_once() -> Iterator[None]:
    """Hold warnings back, then give each distinct one once."""
    with _recording() as seen:
        yield
        caught = list(seen)
    for category, message in caught[:_MOST_WARNINGS]:
        warn(message, category)


class _Shipped:
    """A function that is pickled once, by value, whatever the back end."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    @functools.cached_property
    def _pickled(self) -> bytes:
        return cloudpickle.dumps(self.function)

    @property
    def size(self) -> int:
        try:
            return len(self._pickled)
        except (pickle.PicklingError, TypeError):  # Threads can run it all the same.
            return 1

    def __reduce__(self) -> tuple[Any, ...]:
        return _unship, (self._pickled,)


def _unship(pickled: bytes) -> _Shipped:
    return _Shipped(cloudpickle.loads(pickled))


def _run_bundle(shipped: _Shipped, tasks: Sequence[Any]) -> tuple[list[Any], _Caught]:
    with one_blas_thread(), _recording() as seen:
        return [shipped.function(task) for task in tasks], list(seen)


def _in_workers(
    function: Callable[[Any], Any], tasks: Sequence[Any], n_jobs: int | None
) -> Iterator[Any]:
    shipped = _Shipped(function)
    workers = joblib.effective_n_jobs(n_jobs)
    # The function travels with every bundle, so a large one gets fewer.
    bundles = min(_BUNDLES_PER_WORKER, 1 + _BYTES_PER_WORKER // shipped.size)
    size = -(-len(tasks) // (bundles * workers))
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator", batch_size=1)
    except ValueError:  # The "multiprocessing" back end cannot stream its results.
        parallel = joblib.Parallel(n_jobs, batch_size=1)
    for results, caught in parallel(
        joblib.delayed(_run_bundle)(shipped, tasks[start : start + size])
        for start in range(0, len(tasks), size)
    ):
        for category, message in caught:
            warn(message, category)
        yield from results


@contextmanager
def _progress_bar(
    progress: Progress, total: int, unit: str
) -> Iterator[Callable[[int], Any]]:
    watched = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
    if not (progress is True or (progress == "auto" and watched)):
        yield lambda count: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A text bar will do without ipywidgets.
        from tqdm.auto import tqdm
    delay = 0 if progress is True else _QUIET_SECONDS
    with tqdm(total=total, unit=f" {unit}", delay=delay) as bar:
        yield bar.update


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

    ``store`` returns how many of the ``total`` units the task completed.
    """
    whole = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and (not whole or n_jobs == 0):
        raise InputError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    if not isinstance(progress, bool) and progress != "auto":
        raise InputError(f"progress must be True, False or 'auto', not {progress!r}.")
    alone = n_jobs == 1 or len(tasks) < 2
    with (
        warnings_once(),
        one_blas_thread(),
        _progress_bar(progress, total, unit) as advance,
    ):
        results = (
            map(function, tasks) if alone else _in_workers(function, tasks, n_jobs)
        )
        for task, result in zip(tasks, results, strict=True):
            advance(store(task, result))
