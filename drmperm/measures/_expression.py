"""The response that ``Measure.of`` names: a column, or an expression of columns."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.data._columns import names_in
from drmperm.data._covariates import Formula
from drmperm.data._other_columns import numbers_in
from drmperm.data._panel import Panel
from drmperm.data._scope import Scope
from drmperm.exceptions import InputError


@dataclass(frozen=True, eq=False)
class Expression:
    """Text that is a column's name if the panel has one so named, and otherwise code.

    Equal expressions share one sorting of the panel.
    """

    text: str
    scope: dict[str, Any]

    def __call__(self, panel: Panel) -> tuple[Array, list[Note]]:
        if self.text in names_in(panel._columns):
            return numbers_in(panel, self.text, "response"), []
        return _as_formula(self.text, self.scope).numbers(panel)

    def __str__(self) -> str:
        return self.text

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self._key() == other._key()

    def _key(self) -> tuple[str, dict[str, int]]:
        return self.text, {name: id(value) for name, value in self.scope.items()}


def is_code(response: Any) -> bool:
    """Return whether a response may be more than a column's name."""
    return isinstance(response, str) and not response.isidentifier()


def names_for(response: Any, scope: Scope) -> dict[str, Any]:
    """Take what a response may need of its author's names."""
    with suppress(InputError):  # It may still be a column's name, such as "pay (USD)".
        return _as_formula(response, scope).scope if is_code(response) else {}
    return {}


def _as_formula(text: str, scope: Scope) -> Formula:
    return Formula.of(f"I({text})", scope, "response")
