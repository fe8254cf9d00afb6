"""The work that the coefficients of one regression share."""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from drmperm._utils.typing import Array
from drmperm.data._panel import Panel

Result = TypeVar("Result")

# So many numbers of earlier fits are kept.
_KEPT_CELLS = 1 << 22
# What an entry costs beside its numbers.
_ENTRY_CELLS = 64


class Fits:
    """Remembers the steps of fits, by their rows and weights.

    Each coefficient still computes just what it would alone, so none depends on its
    company. Unless ``is_shared``, nothing is remembered.
    """

    def __init__(self, is_shared: bool) -> None:
        self._is_shared = is_shared
        self._found: dict[Hashable, Any] = {}
        self._cells = 0

    def key(self, *arrays: Array) -> bytes:
        """Return a name for the content of some arrays."""
        digest = hashlib.sha256()
        for array in arrays if self._is_shared else ():
            digest.update(repr(array.shape).encode())
            digest.update(np.ascontiguousarray(array).data)
        return digest.digest()

    def once(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Return a tuple of small arrays, which the caller must not change."""
        if not self._is_shared:
            return compute()
        found: Any = self._found.get(key)
        if found is None:
            if self._cells > _KEPT_CELLS:
                self._found, self._cells = {}, 0
            found = self._found[key] = compute()
            self._cells += _ENTRY_CELLS + sum(map(np.size, found))
        return found


class ByPanel:
    """Keeps what was prepared for a panel while that exists. It pickles as empty."""

    def __init__(self) -> None:
        self._found: WeakKeyDictionary[Panel, Any] = WeakKeyDictionary()

    def once(self, panel: Panel, prepare: Callable[[], Result]) -> Result:
        """Return what ``prepare`` gave for this panel."""
        if panel not in self._found:
            self._found[panel] = prepare()
        return self._found[panel]

    def __reduce__(self) -> tuple[Any, ...]:
        return ByPanel, ()
