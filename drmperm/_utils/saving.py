"""Saved files and pickles, and the base classes of the objects that they hold.

A file is a zip of plain NumPy arrays and one JSON document. A pickle holds that
document's dictionary.

Nothing in a file names a class or module. In the document, ``{"__array__": "3.npy"}``
stands for an array. An infinity or a NaN, which JSON lacks, is an array without an
axis. ``data/_saving.py`` says how keys and fields correspond.

The content of each kind is:

``DensityRatioResults``
    ``model``; ``beta``, the solver's coefficients; ``converged``; ``cov_type``. A
    ``model`` is a ``panel`` with the whitened basis ``q`` at the distinct values, and
    the ``transform`` to the user's scale.
``PermutationResults``
    Its fields: the ``spec``, with its ``model`` or ``panel``; the ``outcomes``;
    ``entropy``, from which the permutations follow.
``Estimates``, ``MonitoringResults``
    Their fields.
``Panel``, ``DensityRatioModel``, ``RotatingPermutationTest``
    Pickles only: a panel with its ``frame``; a model with its ``function`` or
    ``scope``; a ``spec`` with its ``statistics``.
"""

import inspect
import io
import itertools
import json
import math
import os
import pkgutil
import stat
import uuid
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from drmperm.exceptions import FileFormatError, InputTypeError

FORMAT_VERSION = 5
_HEADER = "drmperm.json"

State: TypeAlias = dict[str, Any]
FilePath: TypeAlias = str | os.PathLike[str]


class StoredAs(NamedTuple):
    """The key of a field whose name is another: ``Annotated[int, StoredAs("key")]``."""

    key: str


def stamp(kind: str, content: State) -> State:
    """Label the content with its kind and the format version."""
    return {"format": FORMAT_VERSION, "kind": kind, "content": content}


def unstamp(state: State, kind: str) -> State:
    """Return a stamped state's content; refuse a newer format, or another ``kind``."""
    if state["format"] > FORMAT_VERSION:
        raise FileFormatError(
            f"These results were saved in format {state['format']} by a newer "
            f"drmperm; this one reads up to format {FORMAT_VERSION}. Upgrade drmperm."
        )
    if state["kind"] != kind:
        raise FileFormatError(
            f"The file holds {state['kind']}, not {kind}. "
            f"Open it with {state['kind']}.load()."
        )
    return state["content"]


def _check_path(path: Any) -> None:
    # open() would take a number for a file that is open already, and close it.
    name = os.fspath(path) if isinstance(path, str | bytes | os.PathLike) else ""
    if not name or "\0" in os.fsdecode(name):
        raise InputTypeError(f"path must be the name of a file, not {path!r:.40}.")


def write(path: FilePath, state: State) -> None:
    """Write beside the target, then rename, so that no half-written file shows."""
    _check_path(path)
    target = Path(os.path.realpath(os.fsdecode(path)))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"No such folder: {str(target.parent)!r}")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    # The draft of an existing file is its owner's alone until it is complete.
    opener = partial(os.open, mode=0o600 if target.exists() else 0o666)
    try:
        with open(draft, "xb", opener=opener) as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                _fill(archive, state)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            _copy_access(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_access(target: Path, draft: Path) -> None:
    """Give the draft the group and the permissions of the file that it replaces."""
    old = target.stat()
    mode = stat.S_IMODE(old.st_mode)
    if draft.stat().st_gid != old.st_gid:
        try:
            os.chown(draft, -1, old.st_gid)
        except OSError:  # Another group must not gain the old group's rights.
            mode &= ~stat.S_IRWXG
    draft.chmod(mode)


def _fill(archive: zipfile.ZipFile, state: State) -> None:
    """Write a state into an archive: its arrays as .npy members, the rest as JSON."""
    numbers = itertools.count()

    def as_json(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: as_json(value) for key, value in item.items()}
        if isinstance(item, list | tuple):
            return list(map(as_json, item))
        # JSON has no infinity and no NaN, so those are arrays without an axis.
        is_special = isinstance(item, float) and not math.isfinite(item)
        if not (is_special or isinstance(item, np.ndarray | np.integer | np.bool_)):
            return item
        name = f"{next(numbers)}.npy"
        with archive.open(name, "w", force_zip64=True) as member:
            np.lib.format.write_array(member, np.asarray(item), allow_pickle=False)
        return {"__array__": name}

    archive.writestr(_HEADER, json.dumps(as_json(state), allow_nan=False))


def read(path: FilePath) -> State:
    """Read what ``write`` wrote, without running any code."""
    _check_path(path)
    with (
        open(path, "rb") as file,
        damage_reported(path),
        zipfile.ZipFile(file) as archive,
    ):
        return _parse(archive)


@contextmanager
def damage_reported(path: FilePath) -> Iterator[None]:
    """Name the file as the cause: a damaged byte can raise any kind of error."""
    try:
        yield
    except (FileFormatError, MemoryError):
        raise
    except Exception as error:
        raise FileFormatError(
            f"{os.fspath(path)!r} is truncated or damaged, or was not written by "
            "save(). Restore it from a copy, or save the results again."
        ) from error


def _parse(archive: zipfile.ZipFile) -> State:
    """Read the JSON document of an archive, with its arrays put back in place."""

    def load_array(item: State) -> Any:
        if "__array__" not in item:
            return item
        # zipfile checks a member's CRC only once it has been read to its end.
        member = io.BytesIO(archive.read(item["__array__"]))
        array = np.lib.format.read_array(member, allow_pickle=False)
        return array if array.ndim else array.item()

    state = json.loads(archive.read(_HEADER), object_hook=load_array)
    if not isinstance(state, dict) or not isinstance(state["format"], int):
        raise ValueError("no format version")
    if state["format"] <= FORMAT_VERSION and not {"kind", "content"} <= set(state):
        raise ValueError("no content")
    return state


# --------------------------------------------------------------------------------------
# Pickles that name only public paths, and so outlive any move of the code.


# For a public class, what turns the state that any release stored into today's.
UPGRADES: dict[type, Callable[[Any], Any]] = {}


def upgraded(kind: type, state: Any) -> Any:
    """Rewrite the stored state of an object of the class ``kind`` in today's form."""
    for base in kind.__mro__:
        if base in UPGRADES:
            return UPGRADES[base](state)
    return state


@dataclass(frozen=True)
class ByPath:
    """A stand-in that unpickles as the object at ``path``, such as "drmperm:Panel"."""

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


# --------------------------------------------------------------------------------------
# Saving, pickling and copying of results.


class Versioned(PicklesPublicly, ABC):
    """An object that never changes, and pickles as content of the saved format."""

    _kind: ClassVar[str]

    @abstractmethod
    def _dump(self) -> State: ...

    @abstractmethod
    def _restore(self, content: State) -> None: ...

    @classmethod
    def _of(cls, **fields: Any) -> Self:
        """Build an object without its constructor: ``name=`` sets its ``_name``."""
        built = cls.__new__(cls)
        vars(built).update({f"_{name}": value for name, value in fields.items()})
        return built

    @classmethod
    def _restored(cls, content: State) -> Self:
        """Build an object from the content that ``_dump`` returned."""
        built = cls._of()
        built._restore(content)
        return built

    def _with(self, **changes: Any) -> Self:
        """Return a copy in which some fields differ."""
        kept = {name[1:]: getattr(self, name) for name in self.__dataclass_fields__}  # type: ignore[attr-defined]
        return self._of(**kept | changes)

    def __getstate__(self) -> State:
        """Return the stamped content, with any attributes that the user has added."""
        state = stamp(self._kind, self._dump())
        # Each class annotates what it holds, but for its cached properties. A user
        # or a subclass may have added more.
        declared = {
            name
            for kind in type(self).__mro__
            if kind.__module__.startswith("drmperm.")
            for name in inspect.get_annotations(kind)
        }
        added = {
            name: item
            for name, item in vars(self).items()
            if name not in declared
            and not (name[0] == "_" and hasattr(type(self), name))
        }
        return state | {"attributes": added} if added else state

    def __setstate__(self, state: State) -> None:
        state = upgraded(type(self), state)
        self._restore(unstamp(state, self._kind))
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
        write(path, stamp(self._kind, self._dump()))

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
        state = read(path)
        with damage_reported(path):
            content = unstamp(upgraded(cls, state), cls._kind)
            results._restore(cls._without_code(content))
        return results

    @staticmethod
    def _without_code(content: State) -> State:
        """Return the content of a file, less any code that it must not make us run."""
        return content
