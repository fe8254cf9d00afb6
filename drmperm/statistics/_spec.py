"""What a test asks: its data, its contrasts and its options."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Self

import numpy as np

from drmperm._utils.checks import check_flag
from drmperm._utils.saving import State
from drmperm._utils.typing import Array, Label
from drmperm.data._groups import Groups
from drmperm.data._other_columns import with_other_response
from drmperm.data._panel import Panel
from drmperm.data._saving import from_state, to_state
from drmperm.estimates._contrast import AnyContrast, GroupCodes
from drmperm.estimates._hypothesis import Hypothesis, read_hypothesis
from drmperm.exceptions import InputError
from drmperm.measures._rounding import Cells
from drmperm.measures._standardised import Composition
from drmperm.model._model import DensityRatioModel


@dataclass(frozen=True, eq=False)
class TestSpec:
    """The validated arguments of a permutation test, except its statistics.

    Attributes
    ----------
    contrasts : list
        The changes, or the one slope, over time. Each has its own permutations.
    domains : list
        The group codes with which each contrast is tested: () for all rows, (g,) for
        one group, or (a, b) for group b less group a.
    levels : ndarray
        The test's ``q``.
    composition : Composition, optional
        The covariates and target means of ``standardize=``.
    values : tuple
        The contrast under the null hypothesis; for equivalence, its two bounds.
    """

    __test__ = False  # pytest would collect a class of this name.

    panel: Panel
    model: DensityRatioModel | None
    contrasts: Sequence[AnyContrast]
    levels: Array = field(default_factory=lambda: np.array([0.5]))
    alternative: str = "two-sided"
    permute_unmatched: bool = True
    groups: Groups | None = None
    domains: Sequence[GroupCodes] = ((),)
    composition: Composition | None = None
    composite: bool = False
    cov_type: str | None = None
    values: tuple[float, ...] = (0.0,)

    @property
    def is_between(self) -> bool:
        """Whether one group is compared with another."""
        return len(self.domains[0]) == 2

    @property
    def relative(self) -> bool:
        """Whether its changes are fractions of the values before."""
        return self.contrasts[0].relative

    @property
    def hypothesis(self) -> Hypothesis:
        return Hypothesis.of(self.values, self.alternative)

    @property
    def has_margin(self) -> bool:
        """Whether a null value is not 0, or groups' relative changes are compared."""
        return any(self.values) or (self.relative and self.is_between)

    @property
    def options_for_measures(self) -> list[str]:
        """The options in use that only a measure can serve."""
        options = {
            "standardize=": self.composition,
            "composite=True": self.composite,
            "between=": self.is_between,
        }
        return [option for option, is_used in options.items() if is_used]

    def with_hypothesis(self, alternative: Any, value: Any, relative: Any) -> Self:
        """Return the spec with these arguments of the user's, once validated."""
        relative = check_flag(relative, "relative")
        stated = read_hypothesis(value, alternative)
        alternative, values = stated.alternative, stated.values
        if relative and min(values) <= -1:
            raise InputError(
                f"With relative=True, value={min(values):g} is a fall of 100% or more. "
                "Write a fall of 5% as -0.05."
            )
        contrasts = [contrast.scaled(relative) for contrast in self.contrasts]
        return replace(
            self, contrasts=contrasts, alternative=alternative, values=values
        )

    def on(self, panel: Panel, model: DensityRatioModel | None) -> Self:
        """Return the spec for a panel with the same rows, sorted by other responses."""
        groups = self.groups and self.groups.reordered(
            self.panel._sample, panel._sample
        )
        composition = self.composition and replace(self.composition, panel=panel)
        return replace(
            self, panel=panel, model=model, groups=groups, composition=composition
        )

    def with_ties_ordered(self) -> Self:
        """Return the spec with tied rows in an order that is free of the frame's."""
        panel = self.panel._with_ties_ordered(
            self.groups.codes if self.groups else None
        )
        if panel is self.panel:
            return self
        return self.on(panel, self.model and self.model._with(panel=panel))

    def of_sampled(self) -> Self:
        """Return the spec for all sampled rows, those without a response included."""
        whole = self.panel._all_rows
        if whole is None:
            return self
        groups = self.groups and self.groups.of_sampled(self.panel)
        composition = self.composition and replace(self.composition, panel=whole)
        return replace(
            self, panel=whole, model=None, groups=groups, composition=composition
        )

    def of(self, response: Label) -> Self:
        """Return the spec with another column as its response; unchanged for None."""
        if response is None:
            return self
        return self.on(with_other_response(self.panel, response), None)

    def cells(self) -> Callable[[Label], Cells]:
        """Return a map from a response to its ``Cells``, from which widths are chosen.

        None stands for the panel's own response.
        """

        @cache
        def of_response(response: Label) -> Cells:
            spec = self if response is None else self.of_sampled().of(response)
            return Cells(spec.panel, spec.groups)

        return of_response

    def dump(self, whole: bool = False) -> State:
        """Return plain data; if ``whole``, with the frame and the user's own names."""
        state = to_state(self, leave_out=["panel", "model"])
        if self.composition:
            scope = self.composition.formula.for_pickle().scope if whole else {}
            state["composition"]["formula"]["scope"] = scope
        if self.model:
            return state | {"model": self.model._dump(whole)}
        return state | {"panel": self.panel._dump(whole)}

    @classmethod
    def load(cls, state: State) -> Self:
        """Rebuild a spec from the plain data of ``dump``."""
        model = (
            DensityRatioModel._restored(state["model"]) if state.get("model") else None
        )
        panel = model._panel if model else from_state(Panel, state["panel"])
        return from_state(cls, state, panel=panel, model=model)
