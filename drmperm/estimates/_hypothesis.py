"""A null value and an alternative: the arguments ``value`` and ``alternative``."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drmperm._utils.checks import check_choice, check_number, listing, unknown
from drmperm._utils.typing import Array
from drmperm.exceptions import InputError
from drmperm.reporting._format import exact, percent

ALTERNATIVES = ("two-sided", "less", "greater", "equivalence")


class Hypothesis(NamedTuple):
    """What a p-value tests.

    ``value`` is a number, or an array with one for each estimate. For equivalence it is
    a pair of those, low and high.
    """

    value: Any = 0.0
    alternative: str = "two-sided"

    @classmethod
    def of(cls, values: Sequence[float], alternative: str) -> "Hypothesis":
        """Build one from its null value, or its two bounds, as they are saved."""
        return cls(tuple(values) if len(values) == 2 else values[0], alternative)

    @property
    def values(self) -> tuple[Any, ...]:
        """The null value or, for equivalence, the two bounds."""
        return self.value if self.alternative == "equivalence" else (self.value,)

    def of_one(self, place: int) -> "Hypothesis":
        """Return the hypothesis of one of the estimates."""
        values = [float(x[place] if np.ndim(x) else x) for x in self.values]
        return self.of(values, self.alternative)

    @property
    def is_default(self) -> bool:
        """Whether the null value is 0 and the alternative two-sided."""
        return self.alternative == "two-sided" and not np.any(self.value)

    @property
    def bounds(self) -> tuple[Any, Any]:
        """The null values of the two one-sided tests, "greater" and then "less"."""
        return self.value if self.alternative == "equivalence" else (self.value,) * 2

    @property
    def sides(self) -> tuple[bool, bool]:
        """Whether its interval has a lower limit, and an upper one."""
        return self.alternative != "less", self.alternative != "greater"

    def tail(self, alpha: float) -> float:
        """Return the chance that one limit misses, for a test at the level alpha."""
        if self.alternative == "equivalence" and alpha >= 0.5:
            raise InputError(
                "An interval for equivalence has the level 1 - 2 alpha, so alpha must "
                f"be below 0.5, not {alpha:g}."
            )
        return alpha / 2 if self.alternative == "two-sided" else alpha

    def pvalue(self, greater: Any, less: Any) -> Any:
        """Return the p-value, from those of the one-sided tests against ``bounds``."""
        if self.alternative == "two-sided":
            return np.minimum(2 * np.minimum(greater, less), 1.0)
        if self.alternative == "equivalence":
            return np.maximum(greater, less)
        return less if self.alternative == "less" else greater

    def headings(self, alpha: float) -> list[str]:
        """Head the two columns of limits with their probabilities."""
        lower, upper = (self.tail(alpha) * side for side in self.sides)
        return [f"[{lower:g}", f"{1 - upper:g}]"]

    def _named(self) -> list[tuple[str, Any]]:
        is_pair = self.alternative == "equivalence"
        names = ["low margin", "high margin"] if is_pair else ["null value"] * 2
        return list(zip(names, self.bounds, strict=True))

    def _shown(self, relative: bool = False) -> list[str]:
        show = percent if relative else exact
        return [f"its {name}" if np.ndim(x) else show(x) for name, x in self._named()]

    def columns(self) -> dict[str, Any]:
        """Return the values that differ between estimates, by their headings."""
        return {name: values for name, values in self._named() if np.ndim(values)}

    def claim(self, relative: bool = False) -> str:
        """Say what a significant result shows of its subject: "is below 35"."""
        low, high = self._shown(relative)
        if self.alternative == "equivalence":
            return f"lies between {low} and {high}"
        verbs = {"two-sided": "differs from", "less": "is below", "greater": "is above"}
        return f"{verbs[self.alternative]} {low}"

    def in_words(self, subject: str) -> str:
        """State the null hypothesis of a ``subject``, and how to read its test."""
        low, high = self._shown()
        null = {
            "two-sided": f"equals {low}",
            "less": f"is at least {low}",
            "greater": f"is at most {low}",
            "equivalence": f"is at most {low}, or at least {high}",
        }[self.alternative]
        return (
            f"The null hypothesis is that {subject} {null}. A small p-value shows that "
            f"it {self.claim()}. A large one does not show that the null hypothesis "
            "holds: the interval has the values that remain possible."
        )


NO_CHANGE = Hypothesis()


def of_limits(alternative: Any) -> Hypothesis:
    """Interpret ``alternative`` for an interval alone, which needs no value."""
    alternative = check_choice(alternative, "alternative", ALTERNATIVES)
    return Hypothesis((0.0, 0.0) if alternative == "equivalence" else 0.0, alternative)


def read_hypothesis(
    value: Any, alternative: Any, names: Sequence[str] | None = None
) -> Hypothesis:
    """Interpret the arguments. With the estimates' ``names``, each may have a value."""
    alternative = check_choice(alternative, "alternative", ALTERNATIVES)
    is_pair = isinstance(value, tuple | list | np.ndarray) and np.iterable(value)
    is_pair = is_pair and len(value) == 2
    if alternative != "equivalence":
        if is_pair and len(names or ()) != 2:
            raise InputError(
                f"value={value!r:.40} is a pair, which needs alternative='equivalence'."
                " Otherwise give one number."
            )
        return Hypothesis(_read_value(value, names), alternative)
    if not is_pair:
        raise InputError(
            "alternative='equivalence' needs the two margins, as in value=(-2, 2), not "
            f"value={value!r:.40}."
        )
    low, high = (_read_value(margin, names) for margin in value)
    if not np.all(low < high):
        raise InputError(
            "In value=(low, high), the low margin must lie below the high one."
        )
    return Hypothesis((low, high), alternative)


def _read_value(value: Any, names: Sequence[str] | None) -> float | Array:
    """Return one null value or, in the order of ``names``, one for each estimate."""
    if names is None or isinstance(value, str) or not np.iterable(value):
        return check_number(value, "value")
    if isinstance(value, pd.Series) and value.index.equals(pd.RangeIndex(len(value))):
        value = value.tolist()  # It has no labels.
    if isinstance(value, pd.Series | Mapping):
        labels = list(value.keys())
        for label in labels:
            if label not in names:
                raise unknown("label in value:", label, names)
        if sorted(labels) != sorted(names):
            raise InputError(f"value must have each of {listing(names)} once.")
        value = [value[name] for name in names]
    if len(entries := list(value)) != len(names):
        raise InputError(
            f"value has {len(entries)} entries, but there are {len(names)} estimates. "
            "Give one number, or one for each."
        )
    return np.array([check_number(entry, "each value") for entry in entries])
