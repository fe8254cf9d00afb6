"""Open the pickles of commits 5eae5d0 and 5411cb4, which name private classes.

Such a class is read only for its attributes, whether it still exists or not.
"""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from typing import Any

from drmperm._utils.saveable import UPGRADES
from drmperm._utils.storage import State
from drmperm.basis import _terms as terms
from drmperm.basis._specification import Specification
from drmperm.data._panel import Panel, unwrap_panel
from drmperm.data._panel_data import PanelData
from drmperm.data._saving import dump_panel
from drmperm.estimates._contrast import changes_of
from drmperm.inference._bootstrap import BootstrapResults
from drmperm.inference._el_tests import ELRatio, ELTest
from drmperm.inference._goodness import GoodnessOfFit
from drmperm.model._model import DensityRatioModel
from drmperm.statistics._base import Statistic, Wrapped
from drmperm.statistics._catalogue import BUILTIN, as_given
from drmperm.statistics._spec import TestSpec
from drmperm.statistics._studentised import MeasureTest


class _Attributes:
    """Stands for a class that is gone."""


def _wrapper(build: Any) -> type:
    class Wrapper(Wrapped):
        def __setstate__(self, state: State) -> None:
            vars(self).update(vars(build(state["function"], name=state["name"])))

    return Wrapper


def _gone(*names: str) -> dict[str, type]:
    return dict.fromkeys(names, _Attributes)


def _statistics(**names: str) -> dict[str, type]:
    return {old: type(BUILTIN[name]) for old, name in names.items()}


_OLD_NAMES: dict[str, dict[str, Any]] = {
    "core._design": _gone("Design"),
    "drm": {},
    "drm._basis": vars(terms),
    "drm._bootstrap": {"BootstrapResults": BootstrapResults},
    "drm._design": _gone("Design"),
    "drm._goodness": {"GoodnessOfFit": GoodnessOfFit},
    "drm._likelihood": _gone("Rule"),
    "drm._model": {"DensityRatioModel": DensityRatioModel},
    "drm._quadrature": _gone("Source", "Piece", "GaussPiece", "Quadrature"),
    "drm._ratio": {"ELRatio": ELRatio},
    "drm._restrictions": {"ELTest": ELTest},
    "drm._specification": _gone("Specification"),
    "permutation._engine": _gone("Question"),
    "permutation._evaluation": _gone("Question"),
    "permutation._scheme": _gone("_Deck"),
    "statistics._classical": _statistics(Mean="mean"),
    "statistics._custom": {
        "FromFrame": _wrapper(Statistic.from_frame),
        "FromResults": _wrapper(Statistic.from_results),
        "FromSamples": _wrapper(Statistic.from_samples),
    },
    "statistics._quantiles": _statistics(Empirical="em", Fitted="el"),
    "statistics._studentised": dict.fromkeys(
        ["MeasureChange", "MomentChange"], MeasureTest
    ),
    "statistics._ratios": _statistics(QuantileRatio="elr", MeanRatio="elr_mean"),
}


def _panel(old: Panel | PanelData) -> PanelData:
    return unwrap_panel(old) if isinstance(old, Panel) else old


def _specification(old: Any) -> Specification:
    panel = _panel(old.panel)
    chosen = vars(old).get("chosen", False)
    return Specification(
        panel, old.basis, old.design, old.baseline, old.formula, chosen
    )


def _upgrade_panel(state: State) -> State:
    names = ("sample", "about", "weights", "index", "frame")
    fields = {name: state.pop(f"_{name}", None) for name in names}
    return dump_panel(state.pop("_data", None) or PanelData(**fields), whole=True)


def _upgrade_model(state: State) -> State:
    return _specification(state.pop("_spec")).dump(whole=True)


def _upgrade_test(state: State) -> State:
    old = state.pop("_question")
    spec = TestSpec(
        _panel(old.panel),
        old.spec and _specification(old.spec),
        changes_of([scheme.pair for scheme in state.pop("_schemes")]),
        old.levels,
        state.pop("_alternative"),
        state.pop("_permute_unmatched"),
        cov_type=old.cov_type,
    )
    statistics = {label: as_given(item) for label, item in old.statistics.items()}
    return {"spec": spec.dump(whole=True), "statistics": statistics}


def provide_old_names() -> None:
    """Let pickle find every class under its old path."""
    for path, names in _OLD_NAMES.items():
        name = f"drmperm.{path}"
        module = sys.modules.setdefault(name, module_from_spec(ModuleSpec(name, None)))
        vars(module).update({k: v for k, v in names.items() if k not in vars(module)})
    UPGRADES["Panel"] = _upgrade_panel
    UPGRADES["DensityRatioModel"] = _upgrade_model
    UPGRADES["RotatingPermutationTest"] = _upgrade_test
