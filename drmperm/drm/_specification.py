"""A panel with a basis: all that a model is, and how it is saved."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from drmperm._storage import State
from drmperm._typing import Label
from drmperm.data._panel import Panel
from drmperm.data._saving import dump_panel, load_panel
from drmperm.drm._basis import Basis, FormulaBasis, LostBasis, NamedBasis
from drmperm.drm._design import Design
from drmperm.drm._likelihood import Rule


@dataclass(frozen=True, eq=False)
class Specification:
    """``baseline`` is the code of the occasion that the user chose, if any."""

    panel: Panel
    basis: Basis
    design: Design
    baseline: int | None = None
    formula: str | None = None

    @classmethod
    def build(
        cls,
        panel: Panel,
        basis: Basis,
        baseline: Label = None,
        formula: str | None = None,
    ) -> Self:
        """Check that the basis suits the panel."""
        if len(panel._occasions) < 2:
            raise panel._occasions.too_few()
        code = None if baseline is None else panel._occasions.find(baseline)
        design = Design.build(panel._sample, basis, panel._about.names["response"])
        return cls(panel, basis, design, code, formula)

    def on(self, panel: Panel) -> Self:
        """Return the same model for a panel with other responses."""
        return replace(self, panel=panel, design=self.build(panel, self.basis).design)

    @property
    def default_cov_type(self) -> str:
        return "cluster" if "cluster" in self.panel._about.names else "nonrobust"

    @property
    def compared(self) -> list[int]:
        """The occasions that have parameters."""
        return [k for k in range(self.design.n_occasions) if k != (self.baseline or 0)]

    @property
    def param_names(self) -> list[str]:
        names = self.panel._occasions.names
        return [f"{t}[{names[k]}]" for k in self.compared for t in self.design.terms]

    def dump(self) -> State:
        """Return plain data. The basis is stored as numbers, so no code need run."""
        basis, design = self.basis, self.design
        portable = isinstance(basis, FormulaBasis) and not basis.scope
        return {
            "panel": dump_panel(self.panel),
            "basis": basis.text,
            "named": isinstance(basis, NamedBasis),
            "factors": basis.terms if portable else None,  # type: ignore[attr-defined]
            "terms": design.terms,
            "q": design.rule.q,
            "z": design.rule.z,
            "transform": design.transform,
            "baseline": self.baseline,
            "formula": self.formula,
        }

    @classmethod
    def load(cls, state: State) -> Self:
        """Undo ``dump``."""
        panel = load_panel(state["panel"])
        sample, basis = panel._sample, LostBasis(state["basis"])
        rule = Rule(state["q"], sample.mass, state["z"], np.arange(len(state["z"])))
        design = Design(
            sample.values, rule, state["transform"], state["terms"], sample.n_occasions
        )
        spec = cls(panel, basis, design, state["baseline"], state["formula"])
        if state["named"]:
            return replace(spec, basis=NamedBasis(basis.text))
        if state["factors"]:
            return replace(spec, basis=FormulaBasis(basis.text, state["factors"], {}))
        return spec
