"""A time, cluster, stratum or group that is given by several columns."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drmperm._utils.checks import refuse_slips
from drmperm._utils.typing import Label
from drmperm.data._columns import align, is_missing, names_in
from drmperm.data._labels import as_declared, encode
from drmperm.data._occasions import read_occasions
from drmperm.data._slips import label_slips

# A longer list is a vector, whatever it holds.
_MOST_PARTS = 8


def lists_columns(frame: pd.DataFrame, given: Any) -> bool:
    """Return whether ``given`` lists names of columns, and not a label for each row."""
    if not isinstance(given, list) or not 0 < len(given) <= _MOST_PARTS:
        return False
    if not all(isinstance(name, Hashable) for name in given):
        return False
    return len(given) != len(frame) or set(given) <= set(names_in(frame))


def vectors_in(given: Any) -> list[Any]:
    """Return the vectors in a list, or in a frame of several columns; otherwise []."""
    if isinstance(given, pd.DataFrame) and given.shape[1] > 1:
        return [column for _, column in given.items()]
    if isinstance(given, list) and 0 < len(given) <= _MOST_PARTS:
        vectors = (hasattr(v, "__len__") and not isinstance(v, Hashable) for v in given)
        return given if all(vectors) else []
    return []


def combine_vectors(vectors: list[Any], role: str, strict: bool) -> Any:
    """Join vectors into one key of tuples, which is a Series only if one of them is."""
    aligned = align({f"{role} {i}": vector for i, vector in enumerate(vectors, 1)})
    parts = [
        part if part.name is not None else part.rename(k) for k, part in aligned.items()
    ]
    key = combine(parts, role, strict)
    return key if any(isinstance(v, pd.Series) for v in vectors) else key.array


def combine(parts: Sequence[pd.Series], role: str, strict: bool) -> pd.Series:
    """Join aligned columns into a categorical of tuples, missing wherever a part is.

    ``role`` is "time", "cluster", "strata" or "by". Times are ordered by the first
    part, then the second, if each has an order. With ``strict``, slips are refused.
    """
    known = ~np.logical_or.reduce([is_missing(part) for part in parts])
    joint = np.zeros(known.sum(), np.int64)
    encoded = []
    ordered = role == "time"
    for part in parts if known.any() else []:
        if role == "time":
            codes, occasions, slips = read_occasions(part[known])
            labels = list(occasions.labels)
            ordered &= occasions.ordered
        else:
            codes, labels = encode(part[known])
            slips = label_slips(part[known], labels, of_design=role != "by")
        if role == "by":
            codes, labels = as_declared(part[known], codes, labels)
        refuse_slips(slips, strict)
        encoded.append((codes, labels))
        joint = np.unique(joint * len(labels) + codes, return_inverse=True)[1]
    first = np.unique(joint, return_index=True)[1]
    columns = ([labels[code] for code in codes[first]] for codes, labels in encoded)
    keys = pd.Index(list(zip(*columns, strict=True)), dtype=object, tupleize_cols=False)
    row_codes = np.full(len(known), -1)
    row_codes[known] = joint
    name = ", ".join(str(part.name) for part in parts)
    key = pd.Series(
        pd.Categorical.from_codes(row_codes, keys, ordered), parts[0].index, name=name
    )
    key.attrs["parts"] = [part.name for part in parts]
    return key


def parts_of(key: pd.Series) -> list[Label]:
    """Name the columns of which a key was made."""
    return key.attrs.get("parts", [key.name])
