"""Rewrite the content of earlier formats as today's.

Formats 1 to 3 only ever added keys, so one step takes all three to format 4, once the
durations of format 1 are rewritten. A second step takes format 4 to format 5.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from drmperm._utils.saving import FORMAT_VERSION, State
from drmperm.data._occasions import Occasions
from drmperm.data._panel import Panel
from drmperm.data._sample import QUANTILE_SLACK
from drmperm.data._saving import dump_label, from_state, to_state
from drmperm.estimates._contrast import Slope
from drmperm.estimates._results import Estimates
from drmperm.estimates._woodruff import Curve, CurveTable
from drmperm.model._model import DensityRatioModel, DensityRatioResults
from drmperm.monitoring._results import MonitoringResults
from drmperm.permutation._pvalues import ALTERNATIVES, Outcome
from drmperm.permutation._results import PermutationResults
from drmperm.permutation._test import RotatingPermutationTest
from drmperm.statistics._catalogue import KINDS

# Slopes whose weights agree to this share have one unit: months differ in length.
_SAME_UNIT = 0.05
# The stored QuantileForm of each kind of curve that format 3 named.
_QUANTILE = {"top": [1.0]}
_FORMS = {
    "quantile": _QUANTILE,
    "ratio": {"top": [0.0, 1.0], "base": [1.0, 0.0], "least": 1.0},
    "share": None,
    "poverty": _QUANTILE,
}


def _taken(old: State, *names: str) -> State:
    """Return the entries of ``old`` with these names, skipping any that it lacks."""
    return {name: old[name] for name in names if name in old}


def _notes(texts: Any, category: str | None = None) -> list[State]:
    """Make a stored ``Note`` of each text, with a warning's name (formats 1-3 to 4)."""
    return [{"text": text, "category": category} for text in texts]


def _with_durations(item: Any) -> Any:
    """Rewrite the durations that were stored as text, at any depth (format 1 to 2)."""
    match item:
        case ["timedelta", str(text), "s" | "ms" | "us" | "ns" as unit]:
            return dump_label(pd.Timedelta(text).as_unit(unit))
        case list():
            return list(map(_with_durations, item))
        case dict():
            return {key: _with_durations(value) for key, value in item.items()}
    return item


def _panel(old: State) -> State:
    """Gather a panel's labels and notes under ``about`` (formats 1-3 to 4)."""
    if "about" in old:  # A pickle's panel can have been upgraded before its model.
        return old
    occasions = {
        "labels": old["occasions"],
        "ordered": old["ordered"],
        "name": old["names"]["time"],
    }
    about = _taken(old, "names", "clusters", "strata", "n_dropped", "notes")
    return {
        **_taken(old, "weights", "index", "frame", "kept", "replicates"),
        "sample": old["sample"] | {"n_occasions": len(old["occasions"])},
        "about": about | {"occasions": occasions},
    }


def _with_panel(old: State) -> State:
    """Rewrite the model in some content, or else its panel (formats 1-3 to 4)."""
    if old.get("model"):
        return old | {"model": _model(old["model"])}
    return old | {"panel": _panel(old["panel"])}


def _model(old: State) -> State:
    """Rewrite a model's panel, and set an absent ``chosen`` (formats 1-3 to 4)."""
    return {"chosen": False} | _with_panel(old)


def _sparse(old: list[Any]) -> State:
    """Name the parts of a CSR matrix, which were stored as a list (format 3 to 4)."""
    data, indices, indptr, *shape = old
    return {"data": data, "indices": indices, "indptr": indptr, "shape": shape}


def _curves(old: State) -> State:
    """Rewrite the ``WoodruffCurves`` of one measure (format 3 to 4).

    Format 3 joined four arrays of each curve end to end in ``steps``, with their
    ``lengths``. Format 4 has one array for each of the four, over all curves.
    """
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
    """Return the stored ``Slope``, or each stored ``Change`` (formats 1-3 to 4).

    ``axes`` are those of the old estimates. Estimates of levels have no contrast.
    """
    if axes["kind"] == "trend":
        # Its weights were applied already, and were not saved.
        span = axes.get("span") or list(range(n_occasions))
        unit = axes["times"][0]
        return [{"occasions": span, "weights": [np.nan] * len(span), "unit": unit}]
    relative = axes["kind"] == "relative"
    return [{"before": a, "after": b, "relative": relative} for a, b in axes["times"]]


def _estimates(old: State) -> State:
    """Rewrite ``Estimates``, moving their labels into ``axes`` (formats 1-3 to 4)."""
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


def _occasions(panel: State) -> Occasions:
    """Return the occasions of a panel's content, which is in format 4."""
    return from_state(Occasions, panel["about"]["occasions"])


def _slope(occasions: Occasions, weights: list[float] | None) -> State:
    """Return the stored ``Slope`` of a test for a trend (formats 1-3 to 4).

    A test that has run keeps its ``weights``. If today's differ from those, the unit of
    time is inferred from the old weights.
    """
    slope = to_state(Slope.through(occasions))
    if weights is None or np.allclose(weights, slope["weights"], rtol=_SAME_UNIT):
        return slope | {"weights": weights or slope["weights"]}
    steps = np.arange(len(weights)) - (len(weights) - 1) / 2
    is_by_step = np.allclose(weights, steps / (steps @ steps))
    unit = "step, as if evenly spaced" if is_by_step else f"unit of {occasions.name}"
    return slope | {"weights": weights, "unit": unit}


def _spec(old: State, spans: list[list[int]], weights: list[float] | None) -> State:
    """Return a stored ``TestSpec``, from a test's settings (formats 1-3 to 4).

    ``spans`` has the occasions' codes of each contrast. ``weights`` are those of the
    slope, if the test is of a trend and has run.
    """
    new = _with_panel(_taken(old, "model", "panel"))
    panel = (new.get("model") or new)["panel"]
    new |= _taken(old, "levels", "alternative", "permute_unmatched", "cov_type")
    new["contrasts"] = [{"before": span[:1], "after": span[1:]} for span in spans]
    if not (aim := old.get("aim")):
        return new
    is_trend, new["composite"], is_standardised = aim["flags"]
    new["domains"] = aim["domains"]
    if is_trend:
        new["contrasts"] = [_slope(_occasions(panel), weights)]
    if groups := aim["groups"]:
        new["groups"] = groups | {
            "codes": groups["codes"][panel["sample"]["position"]],
            "notes": _notes(groups["notes"], "DataWarning"),
        }
    if is_standardised:  # Results did not keep the formula.
        unknown = {"formula": {"text": "", "scope": {}}, "reference": None}
        new["composition"] = aim["standardize"] or unknown
    return new


def _test(old: State) -> State:
    """Rewrite a test that has not run (formats 1-3 to 4)."""
    return {"spec": _spec(old, old["pairs"], None), "statistics": old["statistics"]}


def _outcome(old: State, contrast: State) -> State:
    """Rewrite one ``Outcome``, whose ``contrast`` is in format 4 (formats 1-3 to 4)."""
    level, value, tolerance = old["numbers"].tolist()
    kind = old["builtin"]
    new = {
        "value": value,
        "level": level,
        "tolerance": tolerance,
        "estimates": old["estimates"].tolist(),
        "contrast": contrast | {"groups": old.get("domain", [])},
        "about": KINDS[kind].subject if kind in KINDS else "",
        "notes": _notes(old.get("doubts", []), "DataWarning")
        + _notes(old.get("notes", [])),
        **_taken(old, "label", "builtin", "about", "null", "exact", "on_matched"),
        **_taken(old, "target", "heap", "tails", "plain", "rotation_bias"),
        **_taken(old, "centre", "floors"),
    }
    if old.get("obstacle"):
        (new["obstacle"],) = _notes([old["obstacle"]], "DataWarning")
    for name, keys in (
        ("tie", ["value", "included", "before", "after"]),
        ("sizes", ["before", "after", "place"]),
    ):
        if old.get(name):
            new[name] = dict(zip(keys, old[name], strict=True))
    if offset := old.get("offset"):  # Format 2 took the larger of two p-values.
        floors = map(from_state(Outcome, new).pvalue, ALTERNATIVES)
        new |= {"centre": offset, "floors": list(floors)}
    return new


def _results(old: State) -> State:
    """Rewrite ``PermutationResults`` as a spec and its outcomes (formats 1-3 to 4)."""
    spans = list(dict.fromkeys(tuple(item["pair"]) for item in old["outcomes"]))
    spec = _spec(old, list(map(list, spans)), old["outcomes"][0].get("contrast"))
    contrasts = dict(zip(spans, spec["contrasts"], strict=True))
    return {
        "spec": spec,
        "outcomes": [_outcome(o, contrasts[tuple(o["pair"])]) for o in old["outcomes"]],
        "n_resamples": old["n_resamples"],
        "entropy": int(old["entropy"]),
    }


def _with_scope(old: State) -> State:
    """Give an empty scope to a model without one, at any depth (format 4 to 5)."""
    for key in ("spec", "model"):
        if old.get(key):
            return old | {key: _with_scope(old[key])}
    return {"scope": {}} | old if "basis" in old else old


def _curve(steps: State, i: int, is_spread: bool) -> Curve:
    """Turn curve ``i`` into points of a quantile function (format 4 to 5).

    Format 4 held the quantile as a step function of the normal score z, at the
    probability level + error * z. The first row of its ``ends`` has the scores at which
    that is 0 and 1, and so gives the level and the CDF's standard error. ``is_spread``
    is whether the values were spread over a width.
    """
    first, stop = steps["edges"][i : i + 2]
    knots, values = (
        steps["knots"][first - i : stop - i - 1],
        steps["values"][first:stop],
    )
    (low, high), (farthest, _) = steps["ends"][i]
    error = 1 / (high - low)
    level = -low * error
    # The second end is where n rows leave out the true quantile by chance.
    size = log_ndtr(farthest) / np.log1p(-level)
    if is_spread and len(knots):
        shares = (level + error * knots).clip(0, 1)
        shares[[0, -1]] = 0.0, 1.0
        points = np.column_stack([values[1:], shares, shares])
    else:
        shares = np.r_[0, (level + error * knots - QUANTILE_SLACK).clip(0, 1), 1]
        points = np.column_stack([values, shares[:-1], shares[1:]])
    return Curve(points, level, error, size, np.inf, is_spread)


def _curves_5(old: State) -> State:
    """Give one measure's ``WoodruffCurves`` their ``CurveTable`` (format 4 to 5)."""
    if not old["form"]:  # Format 3 did not count a share's rows.
        rows = old.get("rows")
        return old | {"table": None, "rows": old["sizes"] if rows is None else rows}
    count = len(old["steps"]["edges"]) - 1
    # The curves ran domain by domain, and now run quantile by quantile.
    order = np.arange(count).reshape(len(old["sizes"]), -1).T.ravel()
    is_spread = old.get("is_straight", False)
    table = CurveTable.of([_curve(old["steps"], i, is_spread) for i in order.tolist()])
    return old | {"table": to_state(table)}


def _about(label: str, subject: str, response: str) -> State:
    """Return a stored ``About`` for a measure, from its names alone (format 4 to 5)."""
    return {"response": response, "in_full": subject, "is_labelled": label == subject}


def _estimates_5(old: State) -> State:
    """Rewrite the curves of ``Estimates``, and add absent keys (format 4 to 5).

    Counts and design effects that were not stored become NaN, as all widths do.
    """
    axes, count = old["axes"], len(old["values"])
    n_measures = len(axes["measures"])
    recipe = old.get("recipe") or {
        "curves": [None] * n_measures,
        "top": _sparse(
            [np.ones(count), np.arange(count), np.arange(count + 1), count, count]
        ),
    }
    curves = [curve and _curves_5(curve) for curve in recipe["curves"]]
    n_domains = recipe["top"]["shape"][1] // n_measures
    defaults = {
        "heaped": np.zeros(count, bool),
        "simple": np.full(count, np.nan),
        "counts": {"rows": np.full(n_domains, np.nan), "members": None, "hidden": True},
    }
    about = axes.get("about") or [
        _about(*names, old["response"])
        for names in zip(axes["measures"], axes["subjects"], strict=True)
    ]
    return (
        old
        | {key: item for key, item in defaults.items() if old.get(key) is None}
        | {
            "axes": axes | {"about": about},
            "recipe": recipe | {"curves": curves, "normal": [None] * n_measures},
            "widths": np.full((count, 2), np.nan),
        }
    )


def _outcome_5(old: State) -> State:
    """Give an ``Outcome`` its widths, and keep its p-values (format 4 to 5).

    An exact quantile gets the width 0. Format 5 discards failed permutations, so in a
    test without groups the p-values that counted them become floors.
    """
    new = dict(old)
    if old["builtin"] == "quantile" or old.get("width"):
        n_groups = len(old["contrast"].get("groups") or [0])
        new["widths"] = [old.get("width") or 0.0] * n_groups
    if guard := old.get("guard"):
        new["guard"] = guard | {"levels": _estimates_5(guard["levels"])}
    if np.isnan(old["null"]).any() and not old["contrast"].get("groups"):
        new["floors"] = np.maximum(old.get("floors", 0.0), _with_failures(old)).tolist()
    return new


def _with_failures(old: State) -> list[float]:
    """Return format 4's p-values, which counted failed permutations in both tails.

    They are in the order of ``ALTERNATIVES``: two-sided, less, greater.
    """
    centre = old.get("centre", 0.0)
    null = old["null"] - centre
    total = len(null) + (not old["exact"] or centre != 0)
    less = 1 - np.sum(null > old["value"] + old["tolerance"]) / total
    greater = 1 - np.sum(null < old["value"] - old["tolerance"]) / total
    return [min(2 * less, 2 * greater, 1.0), less, greater]


def _results_5(old: State) -> State:
    """Rewrite the model and the outcomes of ``PermutationResults`` (format 4 to 5)."""
    return _with_scope(old) | {"outcomes": list(map(_outcome_5, old["outcomes"]))}


# For each kind, the step from formats 1-3 to 4, and that from 4 to 5. ``dict`` is a
# step that changes nothing.
STEPS: dict[type, tuple[Callable[[State], State], ...]] = {
    Panel: (_panel, dict),
    DensityRatioModel: (_model, _with_scope),
    DensityRatioResults: (_with_panel, _with_scope),
    Estimates: (_estimates, _estimates_5),
    RotatingPermutationTest: (_test, _with_scope),
    PermutationResults: (_results, _results_5),
    MonitoringResults: (dict, dict),
}


def in_todays_format(state: State) -> State:
    """Return a stamped state with today's content. A newer one is left as it is."""
    version = state["format"]
    if version >= FORMAT_VERSION:
        return state
    (steps,) = (pair for kind, pair in STEPS.items() if kind.__name__ == state["kind"])
    content = _with_durations(state["content"]) if version == 1 else state["content"]
    for step in steps[max(version - 3, 0) :]:
        content = step(content)
    return state | {"format": FORMAT_VERSION, "content": content}
