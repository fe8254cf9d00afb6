"""Run independent tasks through joblib, with progress and each warning once."""

import functools
import numbers
import sys
import traceback
import uuid
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import cloudpickle
import joblib

from drmperm._utils.checks import warn
from drmperm._utils.process import Caught, distinct_warnings, one_blas_thread
from drmperm._utils.typing import Progress
from drmperm.exceptions import InputError

_QUIET_SECONDS = 2.0
_BUNDLES_PER_WORKER = 16
_BYTES_PER_WORKER = 1 << 26
# The runs of this process that were interrupted. Threads cannot be killed, so they
# look here between tasks.
_STOPPED: set[str] = set()


class _Shipped:
    """A function that is pickled once, by value, whatever the back end."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    @functools.cached_property
    def _pickled(self) -> bytes:
        return cloudpickle.dumps(self.function)

    @functools.cached_property
    def size(self) -> int | None:
        """The bytes that travel; None if the function cannot leave this process."""
        try:
            return len(self._pickled)
        except Exception:  # Objects refuse to be pickled with any kind of error.
            return None

    def __reduce__(self) -> tuple[Any, ...]:
        return _unship, (self._pickled,)


def _unship(pickled: bytes) -> _Shipped:
    return _Shipped(cloudpickle.loads(pickled))


class _Report(NamedTuple):
    """What a worker sends back. An error waits its turn, behind the warnings."""

    results: list[Any]
    caught: list[Caught]
    error: Exception | None = None
    trace: str = ""


def _run_bundle(shipped: _Shipped, tasks: Sequence[Any], run: str) -> _Report:
    with one_blas_thread(), distinct_warnings(shown=False) as seen:
        try:
            results = [shipped.function(task) for task in tasks if run not in _STOPPED]
        except Exception as error:
            return _Report([], list(seen.values()), error, traceback.format_exc())
        return _Report(results, list(seen.values()))


def _deliver(report: _Report) -> list[Any]:
    for item in report.caught:
        warn(item.warning)
    if report.error is None:
        return report.results
    if report.error.__traceback__ is None:  # It came from another process.
        report.error.add_note(f"In a worker:\n{report.trace}")
    raise report.error


def _in_workers(
    function: Callable[[Any], Any], tasks: Sequence[Any], n_jobs: int | None
) -> Generator[Any, None, None]:
    shipped = _Shipped(function)
    workers = joblib.effective_n_jobs(n_jobs)
    # The function travels with every bundle, so a large one gets fewer.
    bundles = min(_BUNDLES_PER_WORKER, 1 + _BYTES_PER_WORKER // (shipped.size or 1))
    size = -(-len(tasks) // (bundles * workers))
    options: dict[str, Any] = {"batch_size": 1}
    if shipped.size is None:
        options["backend"] = "threading"
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator", **options)
    except ValueError:  # The "multiprocessing" back end cannot stream its results.
        parallel = joblib.Parallel(n_jobs, **options)
    run = uuid.uuid4().hex
    reports = None
    try:
        reports = parallel(
            joblib.delayed(_run_bundle)(shipped, tasks[start : start + size], run)
            for start in range(0, len(tasks), size)
        )
        for report in reports:
            yield from _deliver(report)
    except BaseException as error:
        _STOPPED.add(run)
        if isinstance(reports, Generator) and isinstance(error, Exception):
            reports.throw(error)  # If merely dropped, joblib warns of unused tasks.
        raise


def _is_watched() -> bool:
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, OSError, ValueError):  # It is a log, None, or closed.
        return False


@contextmanager
def _progress_bar(
    progress: Progress, total: int, unit: str
) -> Iterator[Callable[[int], Any]]:
    wanted = progress is True or (progress == "auto" and _is_watched())
    if not wanted or sys.stderr is None or getattr(sys.stderr, "closed", False):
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
    if n_jobs is not None and (not whole or not 0 < abs(n_jobs) < 2**31):
        raise InputError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    if not isinstance(progress, bool) and str(progress) != "auto":
        raise InputError(f"progress must be True, False or 'auto', not {progress!r}.")
    alone = len(tasks) < 2 or n_jobs == 1 or joblib.effective_n_jobs(n_jobs) == 1
    with (
        distinct_warnings(shown=True),
        one_blas_thread(),
        _progress_bar(progress, total, unit) as advance,
    ):
        here = (function(task) for task in tasks)
        with closing(
            here if alone else _in_workers(function, tasks, n_jobs)
        ) as results:
            for task, result in zip(tasks, results, strict=True):
                advance(store(task, result))
