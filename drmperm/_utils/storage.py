"""The saved file: a zip of plain NumPy arrays and one JSON document.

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

import io
import itertools
import json
import math
import os
import stat
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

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
    """Return the content, if this release can read it as ``kind``."""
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
    old = target.stat()
    mode = stat.S_IMODE(old.st_mode)
    if draft.stat().st_gid != old.st_gid:
        try:
            os.chown(draft, -1, old.st_gid)
        except OSError:  # Another group must not gain the old group's rights.
            mode &= ~stat.S_IRWXG
    draft.chmod(mode)


def _fill(archive: zipfile.ZipFile, state: State) -> None:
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
