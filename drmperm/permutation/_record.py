"""All that a finished run knows, and how it is saved."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from drmperm._utils.storage import State
from drmperm._utils.typing import Array, Label
from drmperm.data._panel_data import PanelData
from drmperm.data._saving import from_state, to_state
from drmperm.estimates._contrast import Words, group_label
from drmperm.permutation._model_check import Check, check_model
from drmperm.permutation._pvalues import Outcome, min_p
from drmperm.permutation._scheme import Arrangements, Scheme
from drmperm.reporting._adjust import adjusted
from drmperm.statistics._data import TestData
from drmperm.statistics._spec import TestSpec


@dataclass(frozen=True, eq=False)
class Record:
    """What a run asked, its outcomes, and what its permutations follow from."""

    spec: TestSpec
    outcomes: Sequence[Outcome]
    n_resamples: int
    entropy: int

    @property
    def panel(self) -> PanelData:
        return self.spec.panel

    @property
    def words(self) -> Words:
        """How summaries speak of its contrasts."""
        return self.spec.contrasts[0].words

    @property
    def spans(self) -> list[tuple[int, ...]]:
        """The occasions of each contrast."""
        return [contrast.span for contrast in self.spec.contrasts]

    def group_of(self, outcome: Outcome) -> Label:
        """Return the label of an outcome's group, or of its gap between two."""
        assert self.spec.groups is not None
        return group_label(self.spec.groups.labels, outcome.domain)

    @property
    def tested(self) -> list[Outcome]:
        """The outcomes that had something to test."""
        return [outcome for outcome in self.outcomes if not outcome.obstacle]

    @cached_property
    def schemes(self) -> dict[tuple[int, ...], Scheme]:
        """The scheme of each span."""
        sample, unmatched = self.panel.sample, self.spec.permute_unmatched
        return {span: Scheme(sample, span, unmatched) for span in self.spans}

    def arrangements(
        self, span: tuple[int, ...], in_bundles: bool = False
    ) -> Arrangements:
        """Return the very arrangements that the run used."""
        scheme = self.schemes[span]
        if in_bundles:
            scheme = scheme.bundled(self.panel.sample, self.entropy)
        return Arrangements(scheme, self.n_resamples, self.entropy)

    @cached_property
    def _rows(self) -> dict[tuple[int, ...], TestData]:
        return {}

    def rows(self, span: tuple[int, ...]) -> TestData:
        """Return the rows of all groups that one contrast compared."""
        if span not in self._rows:
            contrast = self.spec.contrasts[self.spans.index(span)]
            self._rows[span] = TestData(self.spec, contrast, self.schemes[span])
        return self._rows[span]

    @cached_property
    def checks(self) -> dict[int, Check]:
        """The check of the model for each outcome that rests on it, by its place."""
        model = self.spec.model
        return check_model(model, self.outcomes) if model else {}

    def is_doubted(self, place: int) -> bool:
        """Return whether an outcome rests on a model that failed its check there."""
        return place in self.checks and self.checks[place].failed

    def pvalues(self, adjust: str | None = None, alpha: float = 0.05) -> Array:
        """Return the p-values, adjusted if a method is given."""
        if str(adjust) == "minp" and self.spec.alternative == "equivalence":
            adjust = "holm"  # No one set of permutations holds at both bounds.
        if str(adjust) == "minp":
            return min_p(self.outcomes, self.spec.alternative)
        raw = np.array(
            [outcome.pvalue(self.spec.alternative) for outcome in self.outcomes]
        )
        return raw if adjust is None else adjusted(raw, adjust, alpha, ["minp"])

    def dump(self) -> State:
        """Return plain data."""
        return to_state(self, leave_out=["spec"]) | {"spec": self.spec.dump()}

    @classmethod
    def load(cls, state: State) -> Self:
        """Undo ``dump``."""
        return from_state(cls, state, spec=TestSpec.load(state["spec"]))
