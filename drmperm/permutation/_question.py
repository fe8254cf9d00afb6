"""The data and the statistics of a test, and which of those go together."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from drmperm._utils.checks import listing, warn
from drmperm._utils.storage import State
from drmperm._utils.typing import Array
from drmperm.basis._specification import Specification
from drmperm.data._panel_data import PanelData
from drmperm.data._saving import dump_panel, load_panel
from drmperm.exceptions import DrmpermWarning, InputError
from drmperm.reporting._format import test_label
from drmperm.statistics._aim import Aim
from drmperm.statistics._base import Builtin, Statistic, Wrapped, needs_model
from drmperm.statistics._catalogue import as_given, resolve
from drmperm.statistics._studentised import Studentised


def levels_of(statistic: Statistic, levels: Array) -> list[float]:
    """Return the level of each of a statistic's values; NaN if it has none."""
    if isinstance(statistic, Builtin) and statistic.own_level is not None:
        return [statistic.own_level]
    return levels.tolist() if statistic.by_level else [np.nan]


def tests_of(
    label: str, statistic: Statistic, levels: Array
) -> list[tuple[str, float]]:
    """Return the label and level of each test, without a level within the label."""
    tests = [(label, level) for level in levels_of(statistic, levels)]
    if isinstance(statistic, Builtin) and label == test_label(
        statistic.name, tests[0][1]
    ):
        return [(statistic.name, level) for _, level in tests]
    return tests


@dataclass(frozen=True)
class Question:
    """The data and the statistics of a test."""

    panel: PanelData
    spec: Specification | None
    statistics: Mapping[str, Statistic]
    levels: Array
    cov_type: str | None = None
    aim: Aim = field(default_factory=Aim)

    def n_values(self, label: str) -> int:
        """Return how many values a statistic has on each arrangement, in one domain."""
        return len(levels_of(self.statistics[label], self.levels))

    def dump(self) -> State:
        """Return all of it for a pickle, with the user's own statistics as they are."""
        return {
            "panel": None if self.spec else dump_panel(self.panel, whole=True),
            "model": self.spec.dump(whole=True) if self.spec else None,
            "statistics": {k: as_given(item) for k, item in self.statistics.items()},
            "levels": self.levels,
            "cov_type": self.cov_type,
            "aim": self.aim.dump(self.panel.sample, whole=True),
        }

    @classmethod
    def load(cls, state: State) -> Self:
        """Undo ``dump``."""
        spec = Specification.load(state["model"]) if state["model"] else None
        panel = spec.panel if spec else load_panel(state["panel"])
        aim = Aim.load(panel, state["aim"])
        statistics = resolve(state["statistics"])
        return cls(panel, spec, statistics, state["levels"], state["cov_type"], aim)


def warn_of_unused_levels(statistics: Mapping[str, Statistic], levels: Array) -> None:
    """Warn if ``q`` was set, but no statistic takes its levels from there."""
    # A user's own class may read the levels without saying so.
    used = (
        s.by_level or not isinstance(s, Builtin | Wrapped) for s in statistics.values()
    )
    if levels.tolist() != [0.5] and not any(used):
        warn(
            DrmpermWarning(
                f"q= has no effect on {listing(statistics)}. It sets the levels of "
                "'quantile', 'em', 'el' and 'elr'; a measure has its own, as in "
                "Quantile(0.05)."
            )
        )


def check_statistics(
    statistics: Mapping[str, Statistic], aim: Aim, permute_unmatched: bool
) -> None:
    """Refuse a statistic that cannot serve an aim."""
    if aim.composite and not permute_unmatched:
        raise InputError(
            "composite=True weighs the matched and the unmatched clusters itself, so "
            "it needs both. Leave out permute_unmatched=False."
        )
    measure = "'quantile', or a measure such as drmperm.measures.Mean()"
    options = {
        "standardize=": aim.is_standardised,
        "composite=True": aim.composite,
        "between=": aim.is_between,
    }
    for label, item in statistics.items():
        for option, is_used in options.items():
            if is_used and not isinstance(item, Studentised):
                raise InputError(
                    f"{option} works with measures, and {label!r} is none. Use "
                    f"{measure}."
                )
        if aim.is_trend and not (isinstance(item, Builtin) and item.has_trend):
            raise InputError(
                f"The statistic {label!r} compares two occasions, and has no slope. "
                f"For a trend, use 'el', 'em', {measure}."
            )
        if aim.groups and (
            needs_model(item) or (isinstance(item, Wrapped) and item.sees_all_rows)
        ):
            raise InputError(
                f"The statistic {label!r} uses the rows of all groups together, so it "
                f"cannot be tested with by=. Use 'em', {measure}."
            )
