"""What estimates are of, and their names."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from drmperm._utils.typing import Label
from drmperm.data._labels import show
from drmperm.data._occasions import Occasions


@dataclass(frozen=True)
class Axes:
    """What the estimates are of.

    ``kind`` says what ``times`` holds:

    ``"level"``
        Nothing: the times are the occasions.
    ``"change"``, ``"relative"``
        The codes of the occasions before, and of those after, for each change.
    ``"trend"``
        The unit of the one slope.
    """

    measures: Sequence[str]
    subjects: Sequence[str]
    plain: Sequence[bool]  # whether its interval needs no allowance for skewness
    occasions: Occasions
    groups: Sequence[Label] | None = None
    by: Label = None
    is_gap: bool = False  # whether the one group is a difference of two
    kind: str = "level"
    times: Sequence[Any] = ()
    span: Sequence[int] = ()  # the occasions of a trend, unless they are all
    negative: Sequence[int] = ()  # the relative changes whose base is negative

    @property
    def shape(self) -> tuple[int, int, int]:
        n_times = len(self.occasions if self.kind == "level" else self.times)
        return len(self.measures), len(self.groups or [None]), n_times

    def period(self, codes: Sequence[int]) -> Label:
        """Return the label of an occasion, or of the average of several."""
        if len(codes) == 1:
            return self.occasions.labels[codes[0]]
        return ", ".join(self.occasions.names[k] for k in codes)

    def time_names(self, negative: bool = False) -> list[str]:
        """Name each time briefly: 2020, 2021 - 2020, trend."""
        if self.kind in ("level", "trend"):
            return self.occasions.names if self.kind == "level" else ["trend"]

        def name(codes: Sequence[int]) -> str:
            text = show(self.period(codes))
            return text if len(codes) == 1 else f"avg({text})"

        relative = "({1} - {0}) / |{0}|" if negative else "{1} / {0} - 1"
        form = "{1} - {0}" if self.kind == "change" else relative
        return [form.format(*map(name, pair)) for pair in self.times]

    def names(self) -> list[str]:
        """Name each estimate: mean[2020], gini[north, 2021 - 2020]."""
        groups = [f"{show(group)}, " for group in self.groups or []] or [""]
        times = zip(self.time_names(), self.time_names(negative=True), strict=True)
        negative = set(self.negative)
        return [
            f"{measure}[{group}{time[i in negative]}]"
            for i, (measure, group, time) in enumerate(
                product(self.measures, groups, times)
            )
        ]
