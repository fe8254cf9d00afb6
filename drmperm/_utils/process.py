"""Settings of the whole process, which runs that overlap in threads must share."""

import functools
import pickle
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import cloudpickle
from threadpoolctl import ThreadpoolController


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _has_threads() -> bool:
    return any(library.num_threads != 1 for library in _blas().lib_controllers)


@contextmanager
def _limit_from_a_keeper() -> Iterator[None]:
    """Hold the limit in a thread of its own: only the one that set it can undo it."""
    ready = threading.Event()
    done = threading.Event()

    def keep() -> None:
        try:
            with _blas().limit(limits=1):
                ready.set()
                done.wait()
        finally:
            ready.set()

    keeper = threading.Thread(target=keep, daemon=True)
    keeper.start()
    try:
        ready.wait()
        yield
    finally:
        done.set()
        keeper.join()


class _Shared:
    """A setting that the first thread in makes, and the last one out undoes."""

    def __init__(self, enter: Callable[[], Any]) -> None:
        self._enter = enter
        self._lock = threading.Lock()
        self._users = 0
        self._stack = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._enter())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._stack.close()


_shared_limit = _Shared(
    lambda: _limit_from_a_keeper() if _has_threads() else nullcontext()
)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Avoid oversubscription, and make sums round alike in every process."""
    # Some libraries have a limit for each thread, which the keeper cannot set.
    with _shared_limit(), _blas().limit(limits=1) if _has_threads() else nullcontext():
        yield


class Caught:
    """A warning that can travel between processes, whatever its constructor takes."""

    def __init__(self, warning: Warning) -> None:
        self.warning = warning

    def __reduce__(self) -> tuple[Any, ...]:
        warning = self.warning
        try:
            parts = cloudpickle.dumps((type(warning), warning.args, vars(warning)))
        except Exception:
            parts = pickle.dumps((UserWarning, (str(warning),), {}))
        return _rebuild, (parts,)


def _rebuild(parts: bytes) -> Caught:
    category, arguments, attributes = pickle.loads(parts)
    warning = category.__new__(category)
    warning.args = arguments
    vars(warning).update(attributes)
    return Caught(warning)


class _Holders(threading.local):
    """A thread's functions that may hold a warning back, the innermost last."""

    stack: tuple[Callable[[Warning], bool], ...] = ()


_holders = _Holders()


@contextmanager
def _ask_holders() -> Iterator[None]:
    previous = warnings.showwarning

    def show(message: Any, *where: Any, **options: Any) -> None:
        if not any(holds(message) for holds in reversed(_holders.stack)):
            previous(message, *where, **options)

    # This makes Python forget what it has shown, so a second run warns like the first.
    with warnings.catch_warnings():
        pass
    warnings.showwarning = show
    try:
        yield
    finally:
        if warnings.showwarning is show:
            warnings.showwarning = previous


_shared_hook = _Shared(_ask_holders)


@contextmanager
def distinct_warnings(shown: bool) -> Iterator[dict[Any, Caught]]:
    """Collect this thread's distinct warnings. Each is ``shown`` once, or never."""
    seen: dict[Any, Caught] = {}

    def holds(warning: Warning) -> bool:
        key = type(warning), str(warning)
        repeated = key in seen
        seen.setdefault(key, Caught(warning))
        return repeated or not shown

    outer = _holders.stack
    _holders.stack = (*outer, holds)
    try:
        with _shared_hook():
            yield seen
    finally:
        _holders.stack = outer
