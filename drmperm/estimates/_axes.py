"""What estimates are of, and their names."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress, groupby, product
from typing import NamedTuple

from drmperm._utils.typing import Label
from drmperm.data._labels import show
from drmperm.data._occasions import Occasions
from drmperm.estimates._contrast import AnyContrast, Change
from drmperm.measures._definition import Definition, subject_of

# With more values of one family than this, a sentence names only the family.
_MOST_NAMED = 2


class About(NamedTuple):
    """What tables and plots say of one measure.

    Attributes
    ----------
    response, in_full : str
        The name of its response, and its full name, such as "mean of wage".
    is_labelled : bool
        Whether the user gave it its label.
    family, member : str
        The name of its family, and its label there. A family is the values of one
        measure, such as a regression's terms, or all single quantiles of a response.
    level, is_part
        As in ``Definition``.
    """

    response: str
    in_full: str
    is_labelled: bool = False
    family: str = ""
    member: str = ""
    level: float | None = None
    is_part: bool = False


def described(labelled: tuple[str, Definition], response: Label) -> About:
    """Describe a measure that has this label, and is taken of a panel's response."""
    label, measure = labelled
    name = measure.left_side or str(response)
    family, member, in_full = measure.family_name, measure.member, measure.subject
    if measure.level is not None:
        family, member = "quantiles", f"{measure.level:.10g}"
    if measure.response is None:
        in_full = subject_of(in_full, name)
    # We add a dict's key before the name of a value, and a count after a repeated name.
    default_label = re.fullmatch(
        rf"(?:(.*): )?{re.escape(measure.name)}(_\d+)?", label, re.DOTALL
    )
    is_labelled, key = not default_label, default_label and default_label[1]
    if family and (measure.response_name or key):
        family = subject_of(family, name) + (f" ({key})" if key else "")
    if is_labelled and (family or not member):  # A lone term keeps its name.
        member = label
    return About(
        name, in_full, is_labelled, family, member, measure.level, measure.is_part
    )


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
        Whether each group is a gap between two.
    contrasts : list
        The times, all of one kind. Without any, the times are the occasions.
    negative : list of int
        The places of the relative changes whose base is negative.
    about : list of About
        One for each measure.
    gap : str
        If the groups are those within which a gap was taken, the name of that.
    relative_gap : {"", "levels", "contrasts"}
        Of what a gap was taken relative to its first group, if at all.
    keys : list of str
        The columns of ``by``, if it is several.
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
    about: Sequence[About] = ()
    gap: str = ""
    relative_gap: str = ""
    keys: Sequence[str] = ()

    @property
    def shape(self) -> tuple[int, int, int]:
        n_times = len(self.contrasts or self.occasions)
        return len(self.measures), len(self.groups or [None]), n_times

    @property
    def is_level(self) -> bool:
        """Whether each estimate is of one domain alone."""
        return not (self.contrasts or self.is_gap)

    @property
    def is_relative(self) -> bool:
        """Whether each estimate is a fraction of another."""
        first = self.contrasts[0] if self.contrasts else None
        return bool(self.relative_gap) or (isinstance(first, Change) and first.relative)

    @property
    def responses(self) -> set[str]:
        """The names of the measures' responses."""
        return {about.response for about in self.about}

    def families(self) -> list[list[int]]:
        """Return the places of the measures, with those of one family together."""
        keys = [
            (a.family, a.response) if a.family else i for i, a in enumerate(self.about)
        ]
        places = range(len(self.measures))
        runs = groupby(places, keys.__getitem__)
        families: list[list[int]] = []
        for _, run in runs:
            families.append([])
            for i in run:  # A member that comes again starts another family.
                if self.member(i) in map(self.member, families[-1]):
                    families.append([])
                families[-1].append(i)
        return families

    def member(self, place: int) -> str:
        """Label a measure within its family."""
        return self.about[place].member

    def subject(self, places: Sequence[int]) -> str:
        """Name a measure or a family, with its response if there are several."""
        first = places[0]
        about = self.about[first]
        is_mixed = len(self.responses) > 1
        if len(places) > 1:
            is_named = not is_mixed or f" of {about.response}" in about.family
            return (
                about.family if is_named else subject_of(about.family, about.response)
            )
        if not is_mixed:
            return self.subjects[first]
        if about.is_labelled:
            return f"{self.subjects[first]} ({about.in_full})"
        return about.in_full

    def subjects_of(self, marked: Iterable[bool]) -> list[str]:
        """Name the ``marked`` measures; more than two of one family by its name."""
        chosen = set(compress(range(len(self.measures)), marked))
        names = []
        for family in self.families():
            places = [i for i in family if i in chosen]
            if len(places) > _MOST_NAMED:
                names.append(self.about[places[0]].family)
            else:
                names += [self.subjects[i] for i in places]
        return list(dict.fromkeys(names))

    def phrase(self, subject: str) -> str:
        """Say what the estimates of one measure are, within a sentence."""
        gap = "relative gap in the "
        phrase = gap * (self.relative_gap == "levels") + subject
        if self.contrasts:
            phrase = self.contrasts[0].phrase(phrase) + self.contrasts[0].per
        return gap * (self.relative_gap == "contrasts") + phrase

    def title(self, subject: str) -> str:
        """Say what the estimates of one measure are, as a heading."""
        phrase = self.phrase(subject)
        if self.gap:
            phrase += f": {self.gap}"
        elif self.is_gap and not self.relative_gap:
            phrase += ": difference between groups"
        return phrase[0].upper() + phrase[1:]

    def time_names(self, negative: bool = False) -> list[str]:
        """Name each time briefly: 2020, 2021 - 2020, trend."""
        names = [contrast.name(self.occasions, negative) for contrast in self.contrasts]
        return names or self.occasions.names

    def names(self) -> list[str]:
        """Name each estimate: mean[2020], gini[north, 2021 - 2020]."""
        gap = f"{self.gap}, " if self.gap else ""
        groups = [f"{show(group)}, {gap}" for group in self.groups or []] or [""]
        times = zip(self.time_names(), self.time_names(negative=True), strict=True)
        negative = set(self.negative)
        return [
            f"{measure}[{group}{time[i in negative]}]"
            for i, (measure, group, time) in enumerate(
                product(self.measures, groups, times)
            )
        ]
