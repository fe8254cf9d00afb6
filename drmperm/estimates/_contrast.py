"""What is compared: occasions, and perhaps two groups. Estimates and tests share it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from drmperm._utils.checks import check_choice, check_count, is_label, unknown
from drmperm._utils.typing import Array, Label
from drmperm.data._labels import canonical, show
from drmperm.data._occasions import RULES, Occasions, is_list
from drmperm.data._time import as_date
from drmperm.exceptions import InputError

# The codes of groups: none for all rows, one, or two for the second less the first.
GroupCodes: TypeAlias = tuple[int, ...]


class Words(NamedTuple):
    """How summaries speak of one kind of contrast."""

    noun: str  # the ... from 2019 to 2024
    quantity: str  # the ... of the mean is 0.4
    # What a significant measure did, for each alternative; and against another group.
    findings: tuple[str, str, str]
    findings_between: tuple[str, str, str]
    exchangeable: str  # the null hypothesis of a statistic that is no measure


@dataclass(frozen=True)
class Contrast(ABC):
    """Factors for some occasions, which add up to 0, and for some ``groups``."""

    groups: GroupCodes = field(default=(), kw_only=True)
    words: ClassVar[Words]

    @property
    @abstractmethod
    def span(self) -> tuple[int, ...]:
        """The codes of the occasions that it uses, from first to last."""

    @property
    @abstractmethod
    def over_time(self) -> Array:
        """The factor of each occasion of the ``span``."""

    @property
    def over_groups(self) -> Array:
        """The factor of each group, or of all rows together."""
        return over_groups(self.groups)

    @property
    def sides(self) -> dict[str, tuple[int, ...]]:
        """The occasions "before" and "after", for a table's keys; none for a slope."""
        return {}

    @property
    def is_pair(self) -> bool:
        """Whether it is one occasion less another."""
        return len(self.sides) == len(self.span)

    @property
    def per(self) -> str:
        """What follows its name if it has a unit of time: ", per year"."""
        return ""

    def scaled(self, relative: bool) -> Self:
        """Return the contrast as relative to the value before, or as absolute."""
        if relative:
            raise InputError(
                f"A {self.words.noun} has no value before, and so cannot be relative. "
                "For a rate of growth, take the log of the response."
            )
        return self

    def factors(self, n_occasions: int) -> Array:
        """Return the factor of every occasion of the panel."""
        factors = np.zeros(n_occasions)
        np.add.at(factors, list(self.span), self.over_time)  # Averages may overlap.
        return factors

    @abstractmethod
    def name(self, occasions: Occasions, negative: bool = False) -> str:
        """Name the contrast briefly. ``negative`` is whether its base is below 0."""

    def phrase(self, subject: str) -> str:
        """Name the contrast of a measure: change in the mean."""
        return f"{self.words.noun} in the {subject}"


@dataclass(frozen=True)
class Change(Contrast):
    """The average of the occasions ``after`` less that of those ``before``.

    If ``relative``, that is divided by the size of the value before.
    """

    before: tuple[int, ...]
    after: tuple[int, ...]
    relative: bool = False
    words: ClassVar[Words] = Words(
        "change",
        "change",
        ("changed", "fell", "rose"),
        ("changed differently", "rose less, or fell more,", "rose more, or fell less,"),
        "the occasions are exchangeable",
    )

    @property
    def span(self) -> tuple[int, ...]:
        return self.before + self.after

    @property
    def over_time(self) -> Array:
        sizes = len(self.before), len(self.after)
        return np.repeat([-1 / sizes[0], 1 / sizes[1]], sizes)

    @property
    def sides(self) -> dict[str, tuple[int, ...]]:
        return {"before": self.before, "after": self.after}

    def name(self, occasions: Occasions, negative: bool = False) -> str:
        before, after = (
            occasions.names[codes[0]]
            if len(codes) == 1
            else f"avg({period_label(occasions, codes)})"
            for codes in (self.before, self.after)
        )
        if not self.relative:
            return f"{after} - {before}"
        if negative:
            return f"({after} - {before}) / |{before}|"
        return f"{after} / {before} - 1"

    def scaled(self, relative: bool) -> Self:
        return replace(self, relative=relative)

    def phrase(self, subject: str) -> str:
        return ("relative " if self.relative else "") + super().phrase(subject)


@dataclass(frozen=True)
class Slope(Contrast):
    """The least-squares slope through some occasions, each counted once."""

    occasions: tuple[int, ...]
    weights: tuple[float, ...]
    unit: str
    relative: ClassVar[bool] = False
    words: ClassVar[Words] = Words(
        "trend",
        "slope",
        ("has a trend", "has a falling trend", "has a rising trend"),
        ("has another slope", "has a lower slope", "has a higher slope"),
        "the series are stationary",
    )

    @classmethod
    def through(cls, occasions: Occasions, used: Array | None = None) -> Self:
        """Return the slope through the occasions that ``used`` marks, or all."""
        used = np.ones(len(occasions), bool) if used is None else used
        weights, unit = occasions.slope(used)
        codes = tuple(np.flatnonzero(used).tolist())
        return cls(codes, tuple(weights[used].tolist()), unit)

    @property
    def span(self) -> tuple[int, ...]:
        return self.occasions

    @property
    def over_time(self) -> Array:
        return np.array(self.weights)

    @property
    def per(self) -> str:
        return f", per {self.unit}"

    def name(self, occasions: Occasions, negative: bool = False) -> str:
        return "trend"


AnyContrast: TypeAlias = Change | Slope


def period_label(occasions: Occasions, codes: Sequence[int]) -> Label:
    """Return the label of an occasion, or of the average of several."""
    if len(codes) == 1:
        return occasions.labels[codes[0]]
    return ", ".join(occasions.names[k] for k in codes)


def over_groups(groups: GroupCodes) -> Array:
    """Return the groups' factors: 1 for all rows or one group, -1 and 1 for two."""
    return np.array([-1.0, 1.0] if len(groups) == 2 else [1.0])


def group_label(labels: Sequence[Label], groups: GroupCodes) -> Label:
    """Return a group's label, or the name of the gap between two."""
    chosen = [labels[g] for g in groups]
    return " - ".join(map(show, chosen[::-1])) if len(chosen) > 1 else chosen[0]


def changes_of(pairs: Sequence[Sequence[int]], relative: bool = False) -> list[Change]:
    """Return the change within each pair of codes (before, after)."""
    return [Change((int(a),), (int(b),), relative) for a, b in pairs]


def read_contrasts(
    occasions: Occasions,
    wanted: Any,
    lag: Any = None,
    baseline: int | None = None,
    used: Array | None = None,
) -> Sequence[AnyContrast]:
    """Interpret the arguments ``occasions`` and ``lag`` of a test.

    A trend is through the occasions that are marked as ``used``, or all.
    """
    if len(occasions) < 2:
        raise occasions.too_few()
    if lag is not None and wanted is not None:
        raise InputError("Give the test either lag= or occasions=, not both.")
    if lag is not None:
        return _lagged(occasions, lag)
    is_rule = isinstance(wanted, str) and wanted not in set(occasions.names) - {"trend"}
    if is_rule and check_choice(wanted, "occasions", [*RULES, "trend"]) == "trend":
        return [Slope.through(occasions, used)]
    return changes_of(occasions.pairs(wanted, baseline))


def _lagged(occasions: Occasions, lag: Any, relative: bool = False) -> list[Change]:
    return changes_of(occasions.lag_pairs(check_count(lag, "lag")), relative)


def read_changes(
    occasions: Occasions, wanted: Any, before: Any, after: Any, lag: Any, relative: bool
) -> list[Change]:
    """Interpret the arguments of ``Estimates.change``."""
    if lag is not None and any(x is not None for x in (wanted, before, after)):
        raise InputError("Give change() either lag= or the occasions, not both.")
    if lag is not None:
        return _lagged(occasions, lag, relative)
    if before is None and after is None:
        return changes_of(occasions.pairs(wanted), relative)
    if before is None or after is None or wanted is not None:
        raise InputError("Give change() both before= and after=, or else occasions.")
    first, second = (
        occasions.sequence(
            side if is_list(side) and occasions.is_group(side) else [side]
        )
        for side in (before, after)
    )
    if set(first) == set(second):
        raise InputError("before= and after= are the same. Name different occasions.")
    return [Change(tuple(first), tuple(second), relative)]


def find_groups(labels: Sequence[Label], by: Label, a: Any, b: Any) -> GroupCodes:
    """Return the codes of two different groups."""
    first, second = (_find(list(labels), label, by) for label in (a, b))
    if first == second:
        raise InputError(f"between needs two different groups, not {a!r} twice.")
    return first, second


def _find(labels: list[Label], label: Any, by: Label) -> int:
    if is_label(label):
        for spelled in (canonical(label), as_date(canonical(label))):
            if spelled in labels:
                return labels.index(spelled)
    raise unknown(f"group in {by!r}:", label, labels)
