"""All that a finished run knows, and how it is saved."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from drmperm._utils.storage import State
from drmperm._utils.typing import Array
from drmperm.basis._specification import Specification
from drmperm.data._panel_data import PanelData
from drmperm.data._saving import dump_panel, load_panel
from drmperm.permutation._pvalues import Outcome, min_p
from drmperm.permutation._scheme import Arrangements, Scheme
from drmperm.reporting._adjust import adjusted


@dataclass(frozen=True, eq=False)
class Record:
    """The data, the settings and the outcomes of a run."""

    panel: PanelData
    spec: Specification | None
    outcomes: Sequence[Outcome]
    alternative: str
    permute_unmatched: bool
    n_resamples: int
    entropy: int

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(dict.fromkeys(outcome.pair for outcome in self.outcomes))

    def arrangements(self, pair: tuple[int, int]) -> Arrangements:
        """Return the very arrangements that the run used."""
        scheme = Scheme(self.panel.sample, pair, self.permute_unmatched)
        return Arrangements(scheme, self.n_resamples, self.entropy)

    def pvalues(self, adjust: str | None = None) -> Array:
        """Return the p-values, adjusted if a method is given."""
        if adjust == "minp":
            return min_p(self.outcomes, self.alternative)
        raw = np.array([outcome.pvalue(self.alternative) for outcome in self.outcomes])
        return raw if adjust is None else adjusted(raw, adjust, ["minp"])

    def dump(self) -> State:
        """Return plain data."""
        return {
            "panel": None if self.spec else dump_panel(self.panel),
            "model": self.spec.dump() if self.spec else None,
            "outcomes": [
                {
                    "pair": list(outcome.pair),
                    "label": outcome.label,
                    "builtin": outcome.builtin,
                    "numbers": np.array(
                        [outcome.level, outcome.observed, outcome.tolerance]
                    ),
                    "estimates": np.array(outcome.estimates),
                    "null": outcome.null,
                    "exact": outcome.exact,
                }
                for outcome in self.outcomes
            ],
            "alternative": self.alternative,
            "permute_unmatched": self.permute_unmatched,
            "n_resamples": self.n_resamples,
            "entropy": str(self.entropy),
        }

    @classmethod
    def load(cls, state: State) -> Self:
        """Undo ``dump``."""
        spec = Specification.load(state["model"]) if state["model"] else None
        return cls(
            spec.panel if spec else load_panel(state["panel"]),
            spec,
            [_load_outcome(item) for item in state["outcomes"]],
            state["alternative"],
            state["permute_unmatched"],
            state["n_resamples"],
            int(state["entropy"]),
        )


def _load_outcome(item: State) -> Outcome:
    level, observed, tolerance = item["numbers"].tolist()
    return Outcome(
        tuple(item["pair"]),
        item["label"],
        item["builtin"],
        level,
        observed,
        tolerance,
        tuple(item["estimates"].tolist()),
        item["null"],
        item["exact"],
    )
