"""All that a finished run knows, and how it is saved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from drmperm._utils.storage import State
from drmperm._utils.typing import Array
from drmperm.basis._specification import Specification
from drmperm.data._panel_data import PanelData
from drmperm.data._saving import dump_panel, load_panel
from drmperm.permutation._model_check import Check, check_model
from drmperm.permutation._pvalues import ALTERNATIVES, Outcome, min_p
from drmperm.permutation._scheme import Arrangements, Scheme
from drmperm.reporting._adjust import adjusted
from drmperm.statistics._aim import Aim
from drmperm.statistics._base import Caveat, Tie
from drmperm.statistics._catalogue import KINDS

_CAVEATS = (
    "target",
    "heap",
    "tails",
    "notes",
    "doubts",
    "obstacle",
    "plain",
    "sizes",
    "rotation_bias",
)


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
    aim: Aim

    @cached_property
    def spans(self) -> list[tuple[int, ...]]:
        return list(dict.fromkeys(outcome.span for outcome in self.outcomes))

    @property
    def tested(self) -> list[Outcome]:
        """The outcomes that had something to test."""
        return [outcome for outcome in self.outcomes if not outcome.caveat.obstacle]

    def arrangements(self, span: tuple[int, ...]) -> Arrangements:
        """Return the very arrangements that the run used."""
        scheme = Scheme(self.panel.sample, span, self.permute_unmatched)
        return Arrangements(scheme, self.n_resamples, self.entropy)

    @cached_property
    def checks(self) -> dict[int, Check]:
        """The check of the model for each outcome that rests on it, by its place."""
        return check_model(self.spec, self.outcomes) if self.spec else {}

    def is_doubted(self, place: int) -> bool:
        """Return whether an outcome rests on a model that failed its check there."""
        return place in self.checks and self.checks[place].failed

    def pvalues(self, adjust: str | None = None, alpha: float = 0.05) -> Array:
        """Return the p-values, adjusted if a method is given."""
        if str(adjust) == "minp":
            return min_p(self.outcomes, self.alternative)
        raw = np.array([outcome.pvalue(self.alternative) for outcome in self.outcomes])
        return raw if adjust is None else adjusted(raw, adjust, alpha, ["minp"])

    def dump(self) -> State:
        """Return plain data."""
        return {
            "panel": None if self.spec else dump_panel(self.panel),
            "model": self.spec.dump() if self.spec else None,
            "outcomes": [
                {
                    "pair": list(outcome.span),
                    "label": outcome.label,
                    "builtin": outcome.builtin,
                    "numbers": np.array(
                        [outcome.level, outcome.observed, outcome.tolerance]
                    ),
                    "estimates": np.array(outcome.estimates),
                    "null": outcome.null,
                    "exact": outcome.exact,
                    "about": outcome.about,
                    "tie": outcome.caveat.tie and list(outcome.caveat.tie),
                    **{name: getattr(outcome.caveat, name) for name in _CAVEATS},
                    "on_matched": outcome.on_matched,
                    "centre": outcome.centre,
                    "floors": list(outcome.floors),
                    "contrast": list(outcome.contrast),
                    "domain": list(outcome.domain),
                }
                for outcome in self.outcomes
            ],
            "alternative": self.alternative,
            "permute_unmatched": self.permute_unmatched,
            "n_resamples": self.n_resamples,
            "entropy": str(self.entropy),
            "aim": self.aim.dump(self.panel.sample),
        }

    @classmethod
    def load(cls, state: State) -> Self:
        """Undo ``dump``."""
        spec = Specification.load(state["model"]) if state["model"] else None
        panel = spec.panel if spec else load_panel(state["panel"])
        return cls(
            panel,
            spec,
            [_load_outcome(item) for item in state["outcomes"]],
            state["alternative"],
            state["permute_unmatched"],
            state["n_resamples"],
            int(state["entropy"]),
            Aim.load(panel, state.get("aim")),
        )


def _load_outcome(item: State) -> Outcome:
    level, observed, tolerance = item["numbers"].tolist()
    kind = item["builtin"]
    tie = Tie(*item["tie"]) if item.get("tie") else None
    outcome = Outcome(
        tuple(item["pair"]),
        item["label"],
        kind,
        level,
        observed,
        tolerance,
        tuple(item["estimates"].tolist()),
        item["null"],
        item["exact"],
        # Older formats lack some of these.
        item.get("about", KINDS[kind].subject if kind in KINDS else ""),
        Caveat(tie, **{name: item[name] for name in _CAVEATS if name in item}),
        item.get("on_matched", False),
        item.get("centre", 0.0),
        tuple(item.get("floors", (0.0, 0.0, 0.0))),
        tuple(item.get("contrast", (-1.0, 1.0))),
        tuple(item.get("domain", ())),
    )
    if offset := item.get("offset"):  # Format 2 took the larger of two p-values.
        floors = tuple(map(outcome.pvalue, ALTERNATIVES))
        return replace(outcome, centre=offset, floors=floors)
    return outcome
