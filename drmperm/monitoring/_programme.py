"""The plan of a monitoring programme."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from drmperm._utils.checks import check_count, check_flag, check_level
from drmperm._utils.typing import Label
from drmperm.data._occasions import Occasions
from drmperm.estimates._hypothesis import Hypothesis
from drmperm.exceptions import InputError


@dataclass(frozen=True)
class Programme:
    """Which occasions are compared with what.

    Attributes
    ----------
    baseline, looks : tuple
        Codes of the ``occasions``. Without a baseline, each look compares a level with
        the design value.
    """

    occasions: Occasions
    baseline: tuple[int, ...]
    looks: tuple[int, ...]
    horizon: int
    window: int
    relative: bool
    alpha: float

    def pooled_at(self, look: int) -> tuple[int, ...]:
        """Return the occasions that a look pools; the first is look 0."""
        return self.looks[max(look + 1 - self.window, 0) : look + 1]

    def threshold(self, n_tests: int) -> float:
        """Return Bonferroni's level for each of the tests of a look."""
        return self.alpha / (self.horizon * n_tests)

    def hypothesis(self, value: Any, alternative: Any) -> tuple[Any, Any]:
        """Return both arguments; a baseline lets them default to 0 and two-sided."""
        if not self.baseline and (value is None or alternative is None):
            raise InputError(
                "Without baseline=, each level is compared with a design value. Give "
                "value=, and alternative='less' for an alarm below it or 'greater' for "
                "one above it."
            )
        return (
            0 if value is None else value,
            "two-sided" if alternative is None else alternative,
        )

    def span_name(self, codes: Sequence[int]) -> str:
        """Name some occasions: 2019 to 2021."""
        names = [self.occasions.names[k] for k in codes]
        is_run = len(codes) > 2 and codes[-1] - codes[0] == len(codes) - 1
        return f"{names[0]} to {names[-1]}" if is_run else ", ".join(names)


def read_programme(
    occasions: Occasions,
    baseline: Any,
    horizon: Any,
    window: Any,
    relative: Any,
    alpha: Any,
) -> Programme:
    """Interpret the arguments that say when to look, and how."""
    looks = occasions.in_order()
    codes = []
    if baseline is not None:
        given = baseline if occasions.is_group(baseline) else [baseline]
        if not len(given):
            raise InputError("baseline is empty. Name its occasions, or leave it out.")
        codes = sorted(occasions.sequence(given))
        if isinstance(given, tuple) and len(codes) == 2 and codes[1] - codes[0] > 1:
            raise InputError(
                f"baseline={given!r} may be a range, or those two occasions. Give a "
                "list of all that you mean."
            )
        looks = looks[codes[-1] + 1 :]
        if not looks:
            raise InputError(
                f"No occasion follows the baseline, which ends with "
                f"{occasions.names[-1]}, so there is nothing to look at yet. Add the "
                "next occasion's rows."
            )
    horizon = check_count(horizon, "horizon")
    if len(looks) > horizon:
        raise InputError(
            f"{occasions.names[looks[horizon]]} would be look {horizon + 1}, beyond "
            f"the horizon of {horizon}. The programme has used up its chance of a "
            "false alarm: leave that occasion out, or start a new programme with it."
            + (
                " Without baseline=, every occasion is a look: leave out those before "
                "the programme began."
                if baseline is None
                else ""
            )
        )
    relative = check_flag(relative, "relative")
    if relative and not codes:
        raise InputError(
            "relative=True needs baseline=, of which value is then a fraction. Without "
            "one, give the design value itself."
        )
    window = check_count(window, "window")
    return Programme(
        occasions,
        tuple(codes),
        tuple(looks),
        horizon,
        window,
        relative,
        check_level(alpha),
    )


@dataclass(frozen=True)
class Watched:
    """One test that every look repeats.

    Attributes
    ----------
    measure : str
        The label of the measure or statistic in tables.
    subject : str
        What is estimated, in words: "5th percentile of mor".
    values : tuple
        The null value; for equivalence, the two bounds.
    is_labelled : bool
        Whether the user chose that label.
    of_distribution : bool
        Whether its statistic tests exchangeability, and not the subject alone.
    """

    measure: str
    subject: str
    group: Label
    values: tuple[float, ...]
    alternative: str
    is_labelled: bool = False
    of_distribution: bool = False

    @property
    def hypothesis(self) -> Hypothesis:
        return Hypothesis.of(self.values, self.alternative)

    @property
    def passes_no_change(self) -> bool:
        """Whether a true change of 0 satisfies the one-sided alternative."""
        signs = {"less": 1, "greater": -1}
        return signs.get(self.alternative, 0) * self.values[0] > 0
