"""Pickles that name only public paths, and so outlive any move of the code."""

import pkgutil
import sys
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar, Self

# What the pickles of the first release name, and where it is now.
_MOVED = {
    "drmperm.drm._bootstrap": "BootstrapResults",
    "drmperm.drm._goodness": "GoodnessOfFit",
    "drmperm.drm._ratio": "ELRatio",
    "drmperm.drm._restrictions": "ELTest",
}


def provide_old_modules(package: ModuleType) -> None:
    """Let pickle find the classes of the package under their first paths."""
    sys.modules["drmperm.drm"] = ModuleType("drmperm.drm")
    for path, name in _MOVED.items():
        sys.modules[path] = ModuleType(path)
        setattr(sys.modules[path], name, getattr(package, name))


@dataclass(frozen=True)
class _ByPath:
    """Stands for a class in a pickle, and is that class once unpickled."""

    path: str

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self.path,)


class PicklesPublicly:
    """A class that pickles under ``_public_module``, not where it is defined."""

    _public_module: ClassVar[str] = "drmperm"

    def __reduce__(self) -> tuple[Any, ...]:
        kind: Any = type(self)
        if kind.__module__.startswith("drmperm."):  # not a subclass of the user's
            kind = _ByPath(f"{self._public_module}:{kind.__name__}")
        # object.__new__ for most, but statsmodels' tables are lists.
        return type(self).__new__, (kind,), self.__getstate__()

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self))
        return twin
