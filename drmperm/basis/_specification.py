"""A panel with a basis: all that a model is, and how it is saved."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from drmperm._utils.storage import State
from drmperm._utils.typing import Array, Label
from drmperm.basis._screening import screened
from drmperm.basis._terms import (
    Basis,
    FormulaBasis,
    FunctionBasis,
    LostBasis,
    NamedBasis,
)
from drmperm.basis._whitening import SAME_BASIS, build_table, extended
from drmperm.core._table import BasisTable
from drmperm.data._panel_data import PanelData
from drmperm.data._saving import dump_panel, load_panel
from drmperm.exceptions import InputError

# A value with a term of its own has a leverage of 1 among the distinct values.
_OWN_TERM = 1 - 1e-12


@dataclass(frozen=True, eq=False)
class Specification:
    """``baseline`` is the code of the occasion that the user chose, if any."""

    panel: PanelData
    basis: Basis
    table: BasisTable
    baseline: int | None = None
    formula: str | None = None
    chosen: bool = False  # whether the basis was chosen from the data

    @classmethod
    def build(
        cls,
        panel: PanelData,
        basis: Basis,
        baseline: Label = None,
        formula: str | None = None,
    ) -> Self:
        """Check that the basis suits the panel."""
        if len(panel.occasions) < 2:
            raise panel.occasions.too_few()
        code = None if baseline is None else panel.occasions.find(baseline)
        table = build_table(panel.sample, basis, panel.response_name)
        return cls(panel, basis, table, code, formula)

    def on(self, panel: PanelData) -> Self:
        """Return the same model for a panel with other responses."""
        return replace(self, panel=panel, table=self.build(panel, self.basis).table)

    def check_basis_unchanged(self) -> None:
        """Refuse to evaluate anew a basis that is lost, or no longer what it was."""
        if isinstance(self.basis, NamedBasis):
            return
        old = self.table.rule.q
        new = self.on(self.panel).table.rule.q
        if new.shape != old.shape or not np.allclose(new, old, SAME_BASIS, SAME_BASIS):
            raise InputError(
                f"The basis {self.basis.text!r} no longer gives what it gave when the "
                "model was built: a variable that its function reads has changed. "
                "Bind the value, as in lambda y, cut=cut: ..., and build the model "
                "again."
            )

    def terms_at(self, y: Array) -> Array:
        """Return the solver's basis at any responses: (len(y), n_terms)."""
        table = self.table
        place = np.searchsorted(table.values, y).clip(max=len(table.values) - 1)
        terms, is_new = table.rule.q[place], table.values[place] != y
        if is_new.any():
            terms[is_new] = extended(table, self.basis, self.panel.sample.y, y[is_new])
        return terms

    @property
    def has_point_mass(self) -> bool:
        """Whether the basis gives some tied value a term of its own."""
        leverage = np.square(np.linalg.qr(self.table.rule.q)[0]).sum(axis=1)
        tied = np.bincount(self.panel.sample.rank) > 1
        return bool((leverage[tied] > _OWN_TERM).any())

    @property
    def basis_label(self) -> str:
        """The basis, as summaries show it."""
        return "auto: " * self.chosen + self.basis.text

    @property
    def default_cov_type(self) -> str:
        if self.panel.replicates:
            return "replicates"
        return "cluster" if self.panel.clustered else "nonrobust"

    @property
    def compared(self) -> list[int]:
        """The occasions that have parameters."""
        return [k for k in range(self.table.n_occasions) if k != (self.baseline or 0)]

    @property
    def param_names(self) -> list[str]:
        names = self.panel.occasions.names
        return [f"{t}[{names[k]}]" for k in self.compared for t in self.table.terms]

    def dump(self, whole: bool = False) -> State:
        """Return plain data. The basis is stored as numbers, so no code need run.

        The ``whole`` of it, for a pickle, has the frame and the user's own code too.
        """
        basis = self.basis
        table = self.table
        code: State = {"factors": None, "scope": {}}
        if isinstance(basis, FormulaBasis) and (whole or not basis.scope):
            code = {"factors": basis.terms, "scope": dict(basis.scope)}
        elif isinstance(basis, FunctionBasis) and whole:
            code["function"] = basis.function
        return code | {
            "panel": dump_panel(self.panel, whole),
            "basis": basis.text,
            "named": isinstance(basis, NamedBasis),
            "terms": table.terms,
            "q": table.rule.q,
            "z": table.rule.z,
            "transform": table.transform,
            "baseline": self.baseline,
            "formula": self.formula,
            "chosen": self.chosen,
        }

    @classmethod
    def load(cls, state: State) -> Self:
        """Undo ``dump``."""
        panel = load_panel(state["panel"])
        table = BasisTable.of(
            panel.sample, state["q"], state["z"], state["transform"], state["terms"]
        )
        basis: Basis = LostBasis(state["basis"])
        if state["named"]:
            basis = NamedBasis(basis.text)
        elif state["factors"]:
            basis = FormulaBasis(basis.text, state["factors"], state["scope"])
        elif "function" in state:
            basis = FunctionBasis(basis.text, state["function"])
        return cls(
            panel,
            basis,
            table,
            state["baseline"],
            state["formula"],
            state["chosen"],
        )


def without_code(model: State) -> State:
    """Return what ``dump`` gave, with a basis only if it is plain arithmetic."""
    kept = {key: item for key, item in model.items() if key != "function"}
    return kept | {"factors": screened(model["factors"] or []), "scope": {}}
