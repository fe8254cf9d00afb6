"""Run independent tasks through joblib, with each warning once; show any progress."""

import functools
import numbers
import sys
import traceback
import uuid
import warnings
from collections.abc import (
    Callable,
    Collection,
    Generator,
    Iterable,
    Iterator,
    Sequence,
)
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import joblib

from drmperm._utils.checks import warn
from drmperm._utils.process import Caught, distinct_warnings, one_blas_thread
from drmperm._utils.typing import Progress
from drmperm.exceptions import InputError

Item = TypeVar("Item")

_QUIET_SECONDS = 2.0
# Stages differ too much in length for an estimate of the time that is left.
_STAGE_FORMAT = "{desc}{percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} [{elapsed}]"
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
    with (
        one_blas_thread(),
        distinct_warnings(shown=False) as seen,
        _progress_bar(False, len(tasks), "tasks"),
    ):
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


class _Bar:
    """A bar of tqdm's, or none. While it ``is_free``, a loop may count on it."""

    def __init__(self, shown: Any = None, is_free: bool = False) -> None:
        self.shown = shown
        self.is_free = is_free

    def advance(self, count: int) -> None:
        if self.shown is not None:
            self.shown.update(count)

    def through(self, items: Collection[Item], stage: str) -> Iterator[Item]:
        """Count the items or, within another count, only keep the clock running."""
        counts, self.is_free = self.is_free, False
        try:
            if counts:
                self.shown.n = self.shown.last_print_n = 0
                self.shown.total = len(items)
                self.shown.set_description(stage, refresh=False)
            for item in items:
                yield item
                self.advance(int(counts))
        finally:
            self.is_free = counts


# The bar of the call that is running. A call within it opens none of its own.
_BAR: ContextVar[_Bar | None] = ContextVar("bar", default=None)


@contextmanager
def _progress_bar(progress: Progress, total: int | None, unit: str) -> Iterator[_Bar]:
    """Open a bar for a ``total`` or, without one, for the stages that are tracked."""
    if not isinstance(progress, bool) and str(progress) != "auto":
        raise InputError(f"progress must be True, False or 'auto', not {progress!r}.")
    wanted = progress is True or (progress == "auto" and _is_watched())
    outer = _BAR.get()
    bar = _Bar(outer and outer.shown)
    if wanted and sys.stderr is not None and not getattr(sys.stderr, "closed", False):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A text bar will do without ipywidgets.
            from tqdm.auto import tqdm
        options = {"bar_format": _STAGE_FORMAT, "leave": False} if total is None else {}
        delay = 0 if progress is True else _QUIET_SECONDS
        shown = tqdm(
            total=1 if total is None else total,
            unit=f" {unit}",
            delay=delay,
            miniters=0,
            **options,
        )
        bar = _Bar(shown, total is None)
    is_own = outer is None or bar.shown is not outer.shown
    token = _BAR.set(bar)
    try:
        yield bar if is_own else _Bar()
    finally:
        _BAR.reset(token)
        if is_own and bar.shown is not None:
            bar.shown.close()


@contextmanager
def in_stages(progress: Progress = "auto") -> Iterator[None]:
    """Show on one bar whichever loop is ``tracked``, unless a bar is open already."""
    if _BAR.get() is not None:
        yield
        return
    with _progress_bar(progress, None, "steps"):
        yield


def tracked(items: Collection[Item], stage: str) -> Iterable[Item]:
    """Return the items of a loop that can be long, for any bar that is open."""
    bar = _BAR.get()
    return items if bar is None or bar.shown is None else bar.through(items, stage)


def reached(stage: str) -> None:
    """Tell any bar that is open of a stage that is no loop."""
    for _ in tracked([None], stage):
        pass


def check_workers(n_jobs: Any) -> None:
    """Refuse what is no number of workers."""
    whole = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and (not whole or not 0 < abs(n_jobs) < 2**31):
        raise InputError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )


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
    check_workers(n_jobs)
    counted = tracked(tasks, unit)  # Within a bar of stages, they are one stage.
    alone = len(tasks) < 2 or n_jobs == 1 or joblib.effective_n_jobs(n_jobs) == 1
    with (
        distinct_warnings(shown=True),
        one_blas_thread(),
        _progress_bar(progress, total, unit) as bar,
    ):
        here = (function(task) for task in tasks)
        with closing(
            here if alone else _in_workers(function, tasks, n_jobs)
        ) as results:
            for task, result in zip(counted, results, strict=True):
                bar.advance(store(task, result))
