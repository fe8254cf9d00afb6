"""Rewrite the content of formats 1 to 3 as that of format 4.

Those formats only ever added keys, so one function serves all three.
"""

from typing import Any

import numpy as np

from drmperm._utils.saveable import MIGRATIONS
from drmperm._utils.storage import State

_QUANTILE = {"top": [1.0]}
_FORMS = {
    "quantile": _QUANTILE,
    "ratio": {"top": [0.0, 1.0], "base": [1.0, 0.0], "least": 1.0},
    "share": None,
    "poverty": _QUANTILE,
}


def _taken(old: State, *names: str) -> State:
    """Return those of the entries that a format has."""
    return {name: old[name] for name in names if name in old}


def _notes(texts: Any, category: str | None = None) -> list[State]:
    return [{"text": text, "category": category} for text in texts]


def _panel(old: State) -> State:
    occasions = {
        "labels": old["occasions"],
        "ordered": old["ordered"],
        "name": old["names"]["time"],
    }
    about = _taken(old, "names", "clusters", "strata", "n_dropped", "notes")
    return {
        **_taken(old, "weights", "index", "frame", "kept", "replicates", "unused"),
        "sample": old["sample"] | {"n_occasions": len(old["occasions"])},
        "about": about | {"occasions": occasions},
    }


def _with_panel(old: State) -> State:
    """Rewrite the panel of a model, or of whatever holds a model or a panel."""
    if old.get("model"):
        return old | {"model": _with_panel(old["model"])}
    return old | {"panel": _panel(old["panel"])}


def _sparse(old: list[Any]) -> State:
    data, indices, indptr, *shape = old
    return {"data": data, "indices": indices, "indptr": indptr, "shape": shape}


def _curves(old: State) -> State:
    arrays = np.split(old["steps"], old["lengths"].cumsum())[:-1]
    knots, values, ends, outside = (arrays[i::4] for i in range(4))
    steps = {
        "edges": np.cumsum([0, *map(len, values)]),
        "knots": np.concatenate([[], *knots]),
        "values": np.concatenate([[], *values]),
        "ends": np.reshape(ends, (-1, 2, 2)),
        "outside": np.array(outside),
    }
    return _taken(old, "shares", "sizes", "correlation") | {
        "form": _FORMS[old["kind"]],
        "is_share": old["kind"] in ("share", "poverty"),
        "steps": steps,
    }


def _contrasts(axes: State, n_occasions: int) -> list[State]:
    if axes["kind"] == "trend":
        # Its weights were applied already, and were not saved.
        span = axes.get("span") or list(range(n_occasions))
        unit = axes["times"][0]
        return [{"occasions": span, "weights": [np.nan] * len(span), "unit": unit}]
    relative = axes["kind"] == "relative"
    return [{"before": a, "after": b, "relative": relative} for a, b in axes["times"]]


def _estimates(old: State) -> State:
    axes = old["axes"]
    new = _taken(old, "values", "covariance", "variances", "df_design", "nobs")
    new |= _taken(old, "response", "facts", "skewness")
    new |= _taken(old, "heaped", "simple", "unstandardised", "plain")
    new["degrees"] = {"overlap": old["overlap"]}
    new["notes"] = _notes(old["notes"])
    new["axes"] = {
        **_taken(axes, "measures", "subjects", "is_gap", "negative"),
        **_taken(old, "groups", "by"),
        "is_skewed": [not plain for plain in axes["plain"]],
        "contrasts": _contrasts(axes, len(old["occasions"])),
        "occasions": {
            "labels": old["occasions"],
            "ordered": old["ordered"],
            "name": old["time"],
        },
    }
    if recipe := old.get("recipe"):  # Format 2 has only Wald's intervals.
        matrices = map(_sparse, recipe["matrices"])
        new["recipe"] = dict(zip(["top", "base", "outer"], matrices, strict=False))
        new["recipe"]["curves"] = [item and _curves(item) for item in recipe["curves"]]
        members = old["counts"]["members"]
        new["counts"] = old["counts"] | {"members": members and _sparse(members)}
    return new


def provide_migrations() -> None:
    """Let every kind of content be read from the earlier formats."""
    MIGRATIONS[4, "Panel"] = _panel
    MIGRATIONS[4, "DensityRatioModel"] = _with_panel
    MIGRATIONS[4, "DensityRatioResults"] = _with_panel
    MIGRATIONS[4, "Estimates"] = _estimates
    MIGRATIONS[4, "RotatingPermutationTest"] = _with_panel
    MIGRATIONS[4, "PermutationResults"] = _with_panel
