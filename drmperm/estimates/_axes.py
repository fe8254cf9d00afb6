"""What estimates are of, and their names."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from drmperm._utils.typing import Label
from drmperm.data._labels import show
from drmperm.data._occasions import Occasions
from drmperm.estimates._contrast import AnyContrast


@dataclass(frozen=True)
class Axes:
    """The measures, groups and times of some estimates.

    Attributes
    ----------
    measures, subjects : list of str
        Their labels, and their names in a sentence.
    is_skewed : list of bool
        Whether each measure's Wald interval of a level allows for skewness.
    is_gap : bool
        Whether the one group is a difference of two.
    contrasts : list
        The times, all of one kind. Without any, the times are the occasions.
    negative : list of int
        The places of the relative changes whose base is negative.
    """

    measures: Sequence[str]
    subjects: Sequence[str]
    is_skewed: Sequence[bool]
    occasions: Occasions
    groups: Sequence[Label] | None = None
    by: Label = None
    is_gap: bool = False
    contrasts: Sequence[AnyContrast] = ()
    negative: Sequence[int] = ()

    @property
    def shape(self) -> tuple[int, int, int]:
        n_times = len(self.contrasts or self.occasions)
        return len(self.measures), len(self.groups or [None]), n_times

    @property
    def is_level(self) -> bool:
        """Whether each estimate is of one domain alone."""
        return not (self.contrasts or self.is_gap)

    def phrase(self, subject: str) -> str:
        """Say what the estimates of one measure are, within a sentence."""
        if not self.contrasts:
            return subject
        return self.contrasts[0].phrase(subject) + self.contrasts[0].per

    def title(self, subject: str) -> str:
        """Say what the estimates of one measure are, as a heading."""
        phrase = self.phrase(subject) + ": difference between groups" * self.is_gap
        return phrase[0].upper() + phrase[1:]

    def time_names(self, negative: bool = False) -> list[str]:
        """Name each time briefly: 2020, 2021 - 2020, trend."""
        names = [contrast.name(self.occasions, negative) for contrast in self.contrasts]
        return names or self.occasions.names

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
