"""Open the pickles of earlier releases.

Those of 0.1.0 hold panels, models and unrun tests as they stood, under the names of
private classes. Such an object is read only for its attributes, so it does not matter
whether its class still exists. Those attributes are rewritten as content of format 3,
which ``_formats`` takes further. Later pickles name only public paths.
"""

import sys
from collections.abc import Callable
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import pandas as pd

from drmperm._upgrade._formats import STEPS, in_todays_format
from drmperm._utils.checks import UserFunction
from drmperm._utils.saving import UPGRADES, State
from drmperm.data._panel import Panel
from drmperm.data._saving import (
    dump_frame,
    dump_index,
    dump_label,
    dump_labels,
)
from drmperm.measures import PovertyRate, Quantile, QuantileRatio, Ratio
from drmperm.model._bootstrap import BootstrapResults
from drmperm.model._el_tests import ELRatio, ELTest
from drmperm.model._goodness import GoodnessOfFit
from drmperm.model._model import DensityRatioModel
from drmperm.reporting import ContrastResults
from drmperm.simulation._power import PowerResults
from drmperm.statistics._base import (
    Statistic,
    Wrapped,
    on_frame,
    on_results,
    on_samples,
)

# The last format in which a panel, a model and a test had the keys written below.
_FORMAT = 3
# The built-in statistics, by the names that their classes have had.
_STATISTICS = {
    "T": "t",
    "Wilcoxon": "wilcoxon",
    "Mean": "mean",
    "MeanDifference": "mean",
    "Composite": "composite",
    "Empirical": "em",
    "EmpiricalQuantile": "em",
    "Fitted": "el",
    "FittedQuantile": "el",
    "QuantileRatio": "elr",
    "QuantileELRatio": "elr",
    "MeanRatio": "elr_mean",
    "MeanELRatio": "elr_mean",
    "QuantileScore": "quantile",
}


def _plain(names: str) -> dict[str, type]:
    """Return a class that only holds attributes, for each word of ``names``."""
    return {name: type(name, (), {}) for name in names.split()}


def _wrapper(build: Callable[..., Statistic]) -> type:
    """Return a stand-in for the class that wrapped a user's statistic in 0.1.0.

    Unpickling makes today's statistic, by ``build``, since one may be pickled alone.
    """

    class Wrapper(Wrapped):
        def __setstate__(self, state: State) -> None:
            vars(self).update(vars(build(state["function"], name=state["name"])))

    return Wrapper


# The modules and names that are gone, of those that the pickles of 0.1.0 name.
_GONE: dict[str, dict[str, Any]] = {
    "_utils.functions": {"UserFunction": UserFunction},
    "basis._specification": _plain("Specification"),
    "core._design": _plain("Design"),
    "core._gauss": _plain("FullSums GaussPiece"),
    "data._panel_data": _plain("PanelData"),
    "drm": {},
    "drm._basis": _plain("FormulaBasis FunctionBasis LostBasis NamedBasis"),
    "drm._bootstrap": {"BootstrapResults": BootstrapResults},
    "drm._design": _plain("Design"),
    "drm._goodness": {"GoodnessOfFit": GoodnessOfFit},
    "drm._likelihood": _plain("Rule"),
    "drm._model": {"DensityRatioModel": DensityRatioModel},
    "drm._quadrature": _plain("Source Piece GaussPiece Quadrature"),
    "drm._ratio": {"ELRatio": ELRatio},
    "drm._restrictions": {"ELTest": ELTest},
    "drm._specification": _plain("Specification"),
    "permutation._engine": _plain("Question"),
    "permutation._evaluation": _plain("Question"),
    "permutation._scheme": _plain("Scheme _Deck"),
    "simulation._results": {"PowerResults": PowerResults},
    "statistics._classical": _plain("Mean"),
    "statistics._custom": {
        "FromFrame": _wrapper(Statistic.from_frame),
        "FromResults": _wrapper(Statistic.from_results),
        "FromSamples": _wrapper(Statistic.from_samples),
    },
    "statistics._el_ratios": _plain("MeanELRatio QuantileELRatio"),
    "statistics._functions": {
        "on_frame": on_frame,
        "on_results": on_results,
        "on_samples": on_samples,
    },
    "statistics._quantiles": _plain("Empirical Fitted"),
    "statistics._ratios": _plain("QuantileRatio MeanRatio"),
    "statistics._studentised": _plain("MeasureChange MomentChange"),
}


class _GoneModules(MetaPathFinder, Loader):
    """Builds a module that is gone, if and when a pickle asks for it."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        if package == "drmperm" and path in _GONE:
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update(_GONE[module.__name__.removeprefix("drmperm.")])


def _panel(old: Any) -> State:
    """Return the content of a ``PanelData`` (0.1.0 to format 3).

    A ``Panel`` was upgraded when it was unpickled, so its content is in today's format.
    """
    if isinstance(old, Panel):
        return old.__getstate__()["content"]
    return _panel_content(vars(old))


def _panel_content(held: State) -> State:
    """Return a panel's content, from its attributes ``held`` (0.1.0 to format 3)."""
    about, sample = vars(held["about"]), vars(held["sample"])
    frame, index = held["frame"], held["index"]
    return {
        "sample": sample,
        "occasions": dump_labels(vars(about["occasions"])["labels"]),
        "ordered": vars(about["occasions"])["ordered"],
        "names": {role: dump_label(name) for role, name in about["names"].items()},
        "clusters": dump_labels(about["clusters"]),
        "strata": dump_labels(about["strata"]),
        "n_dropped": about["n_dropped"],
        "notes": about["notes"],
        "weights": held["weights"],
        "index": None if index is None else dump_index(index),
        "frame": None if frame is None else dump_frame(frame),
        "kept": held.get("kept"),
    }


def _model(old: Any) -> State:
    """Return a model's content, from its ``Specification`` (0.1.0 to format 3)."""
    attributes = vars(old)
    basis, design = vars(attributes["basis"]), vars(attributes["design"])
    code = {key: basis[key] for key in ("scope", "function") if key in basis}
    return code | {
        "panel": _panel(attributes["panel"]),
        "basis": basis["text"],
        "named": type(attributes["basis"]).__name__ == "NamedBasis",
        "factors": basis.get("terms"),
        "terms": design["terms"],
        "q": vars(design["rule"])["q"],
        "z": vars(design["rule"])["z"],
        "transform": design["transform"],
        "baseline": attributes["baseline"],
        "formula": attributes["formula"],
        "chosen": attributes.get("chosen", False),
    }


def _statistic(old: Any) -> Any:
    """Return what a user would write for a statistic of 0.1.0: a name or a measure.

    A statistic of the user's own is returned as it is.
    """
    if isinstance(old, Wrapped) or not type(old).__module__.startswith("drmperm."):
        return old
    if level := vars(old).get("own_level"):
        return Quantile(level)
    return vars(old).get("measure") or _STATISTICS[type(old).__name__]


def _taken_from_panel(state: State) -> State:
    """Pop a ``Panel``'s own attributes, and return its content (0.1.0 to format 3)."""
    if "_data" in state:
        return _panel(state.pop("_data"))
    names = ("sample", "about", "weights", "index", "frame")
    return _panel_content({name: state.pop(f"_{name}") for name in names})


def _taken_from_test(state: State) -> State:
    """Pop an unrun test's attributes, and return its content (0.1.0 to format 3)."""
    old = vars(state.pop("_question"))
    return {
        "model": old["spec"] and _model(old["spec"]),
        "panel": _panel(old["panel"]),
        "pairs": [list(vars(scheme)["pair"]) for scheme in state.pop("_schemes")],
        "levels": old["levels"],
        "alternative": state.pop("_alternative"),
        "permute_unmatched": state.pop("_permute_unmatched"),
        "cov_type": old["cov_type"],
        "statistics": {k: _statistic(item) for k, item in old["statistics"].items()},
    }


# Each pops our attributes from a state of 0.1.0. Those that remain are the user's.
_CONTENT_OF: dict[str, Callable[[State], State]] = {
    "Panel": _taken_from_panel,
    "DensityRatioModel": lambda state: _model(state.pop("_spec")),
    "RotatingPermutationTest": _taken_from_test,
}


def _versioned(kind: str, state: State) -> State:
    """Upgrade the stored state of the class named ``kind`` (any format to today's).

    A pickle of 0.1.0 that has no format is first rewritten as format 3.
    """
    if "format" not in state:
        content = _CONTENT_OF[kind](state)
        state = {
            "format": _FORMAT,
            "kind": kind,
            "content": content,
            "attributes": state,
        }
    return in_todays_format(state)


def _bootstrap(state: State) -> State:
    """In old ``BootstrapResults``, with no format, make arrays of pandas objects."""
    if not isinstance(state["estimate"], pd.Series):
        return state
    arrays = {name: state[name].to_numpy() for name in ("estimate", "distribution")}
    return arrays | {"entries": dump_index(state["estimate"].index)}


def _contrast_results(state: State) -> State:
    """In old ``ContrastResults``, with no format, replace ``dist`` by its name."""
    if hasattr(state.get("dist"), "name"):  # SciPy's distribution itself
        return state | {"dist": state["dist"].name}
    return state


def _with_defaults(defaults: State, state: State) -> State:
    """Give an old measure, which has no format, the attributes that it lacks."""
    return defaults | state


def install() -> None:
    """Register the upgrades, and the names that are gone, so that old files open."""
    sys.meta_path.append(_GoneModules())
    for path, names in _GONE.items():
        if module := sys.modules.get(f"drmperm.{path}"):
            vars(module).update(names)
    UPGRADES.update({kind: partial(_versioned, kind.__name__) for kind in STEPS})
    UPGRADES[BootstrapResults] = _bootstrap
    UPGRADES[ContrastResults] = _contrast_results
    for measure, defaults in (
        (Quantile, {"width": None}),
        (QuantileRatio, {"width": None}),
        (PovertyRate, {"line": None}),
        (Ratio, {"_scope": {}}),
    ):
        UPGRADES[measure] = partial(_with_defaults, defaults)
