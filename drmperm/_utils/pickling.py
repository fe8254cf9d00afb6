"""Pickles that name only public paths, and so outlive any move of the code."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

# For a public class, what turns the state that any release stored into today's.
UPGRADES: dict[type, Callable[[Any], Any]] = {}


def upgraded(kind: type, state: Any) -> Any:
    """Return the stored state of an object of this class, as it is stored today."""
    for base in kind.__mro__:
        if base in UPGRADES:
            return UPGRADES[base](state)
    return state


@dataclass(frozen=True)
class ByPath:
    """Stands for a class or function in a pickle, and is that once unpickled."""

    path: str

    def __call__(self, *arguments: Any) -> Any:
        return pkgutil.resolve_name(self.path)(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self.path,)


class PicklesPublicly:
    """A class that pickles under ``_public_module``, not where it is defined."""

    _public_module: ClassVar[str] = "drmperm"

    def __reduce__(self) -> tuple[Any, ...]:
        kind: Any = type(self)
        if kind.__module__.startswith("drmperm."):  # not a subclass of the user's
            kind = ByPath(f"{self._public_module}:{kind.__name__}")
        # object.__new__ for most, but statsmodels' tables are lists.
        return type(self).__new__, (kind,), self.__getstate__()

    def __setstate__(self, state: Any) -> None:
        vars(self).update(upgraded(type(self), state))

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self))
        return twin
