"""Saving, pickling and copying of results."""

import inspect
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

from drmperm._utils import storage
from drmperm._utils.pickling import PicklesPublicly, upgraded
from drmperm._utils.storage import FilePath, State


class Versioned(PicklesPublicly, ABC):
    """An object that never changes, and pickles as content of the saved format."""

    _kind: ClassVar[str]

    @abstractmethod
    def _dump(self) -> State: ...

    @abstractmethod
    def _restore(self, content: State) -> None: ...

    @classmethod
    def _of(cls, **fields: Any) -> Self:
        """Build a dataclass from its fields, whatever its public constructor takes."""
        built = cls.__new__(cls)
        vars(built).update({f"_{name}": value for name, value in fields.items()})
        return built

    @classmethod
    def _restored(cls, content: State) -> Self:
        """Undo ``_dump``."""
        built = cls._of()
        built._restore(content)
        return built

    def _with(self, **changes: Any) -> Self:
        """Return a copy in which some fields differ."""
        kept = {name[1:]: getattr(self, name) for name in self.__dataclass_fields__}  # type: ignore[attr-defined]
        return self._of(**kept | changes)

    def __getstate__(self) -> State:
        state = storage.stamp(self._kind, self._dump())
        # Each class annotates what it holds, but for its cached properties. A user
        # or a subclass may have added more.
        ours = {
            name
            for kind in type(self).__mro__
            if kind.__module__.startswith("drmperm.")
            for name in inspect.get_annotations(kind)
        }
        added = {
            name: item
            for name, item in vars(self).items()
            if name not in ours and not (name[0] == "_" and hasattr(type(self), name))
        }
        return state | {"attributes": added} if added else state

    def __setstate__(self, state: State) -> None:
        state = upgraded(type(self), state)
        self._restore(storage.unstamp(state, self._kind))
        vars(self).update(state.get("attributes", {}))

    def __deepcopy__(self, memo: Any) -> Self:
        # Sharing is safe, and keeps the user's frame and functions as saving cannot.
        return self.__copy__()


class Saveable(Versioned):
    """Results that can be written to a file."""

    def save(self, path: FilePath) -> None:
        """Write the results to a file.

        That of a fit or a test holds the rows used. If saving is interrupted, an
        earlier file at the same path stays whole.

        Parameters
        ----------
        path : str or path
            Where to write.
        """
        storage.write(path, storage.stamp(self._kind, self._dump()))

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read results that ``save`` wrote, in this release or an earlier one.

        Parameters
        ----------
        path : str or path
            The file. No code in it is run, now or by a later call.

        Returns
        -------
        results

        Raises
        ------
        FileFormatError
            If the file is damaged, of another kind, or from a newer release.
        """
        results = cls.__new__(cls)
        state = storage.read(path)
        with storage.damage_reported(path):
            content = storage.unstamp(upgraded(cls, state), cls._kind)
            results._restore(cls._without_code(content))
        return results

    @staticmethod
    def _without_code(content: State) -> State:
        """Return the content of a file, less any code that it must not make us run."""
        return content
