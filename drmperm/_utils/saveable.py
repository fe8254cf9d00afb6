"""Saving, pickling and copying of results."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

from drmperm._utils import storage
from drmperm._utils.pickling import PicklesPublicly
from drmperm._utils.storage import FilePath, State


class Saveable(PicklesPublicly, ABC):
    """Results that never change, and that can be written as plain data."""

    _kind: ClassVar[str]

    @abstractmethod
    def _dump(self) -> State: ...

    @abstractmethod
    def _restore(self, content: State) -> None: ...

    def save(self, path: FilePath) -> None:
        """Write the results to a file.

        That of a fit or a test holds the rows used. If saving is interrupted, an
        earlier file at the same path stays whole.

        Parameters
        ----------
        path : str or path
            Where to write.
        """
        storage.write(path, self.__getstate__())

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read results that ``save`` wrote, in this release or an earlier one.

        Parameters
        ----------
        path : str or path
            The file. It can hold a formula, so it must come from a trusted source.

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
            results.__setstate__(state)
        return results

    def __getstate__(self) -> State:
        return storage.stamp(self._kind, self._dump())

    def __setstate__(self, state: State) -> None:
        self._restore(storage.unstamp(state, self._kind))

    def __deepcopy__(self, memo: Any) -> Self:
        # Sharing is safe, and keeps the user's frame and functions as saving cannot.
        return self.__copy__()
