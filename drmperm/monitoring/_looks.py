"""Taking the looks. Each sees no later data, so an earlier report never changes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from drmperm._utils.checks import SlipError, distinct_levels
from drmperm._utils.notes import Note
from drmperm._utils.random import draw_entropy, stream
from drmperm._utils.typing import Label
from drmperm.basis._formula import make_basis
from drmperm.data._groups import read_groups
from drmperm.data._occasions import Occasions
from drmperm.data._panel import Panel
from drmperm.data._periods import Periods, pooled
from drmperm.estimates._estimate import estimates_of
from drmperm.estimates._hypothesis import Hypothesis, read_hypothesis
from drmperm.estimates._levels import top_code_notes
from drmperm.estimates._results import Estimates
from drmperm.exceptions import (
    ConvergenceError,
    DataWarning,
    InputError,
    InputTypeError,
    UnknownNameError,
)
from drmperm.measures._definition import Definition, subject_of
from drmperm.measures._names import resolve_measures
from drmperm.model._model import DensityRatioModel
from drmperm.monitoring._programme import Programme, Watched
from drmperm.permutation._inversion import confidence_limits
from drmperm.permutation._notes import run_notes
from drmperm.permutation._results import PermutationResults
from drmperm.permutation._test import RotatingPermutationTest, results_of
from drmperm.reporting._format import exact, percent, percentile, test_label
from drmperm.statistics._base import (
    Builtin,
    Statistic,
    levels_of,
    needs_model,
    with_widths,
)
from drmperm.statistics._catalogue import BUILTIN, KINDS, is_measure, resolve
from drmperm.statistics._spec import TestSpec

# With so many times the fewest permutations that will do, little power is lost.
_AMPLE = 20

# The label of a measure, and that of a group or None.
Key = tuple[str, Label]
Result = TypeVar("Result")


class Found(NamedTuple):
    """The result of one look for one measure and group; NaN where there is none."""

    estimate: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    pvalue: float = np.nan
    is_blind: bool = False  # whether too few arrangements exist to reach the threshold
    start: float = np.nan  # the estimate on the baseline


@dataclass(frozen=True, eq=False)
class Looks(ABC):
    """The looks of a programme, with the arguments of ``monitor`` as they were given.

    The first look settles what is watched, and with which widths. Unless ``described``,
    a look skips its confidence limits, since a simulation needs only the p-values.
    """

    programme: Programme
    panel: Panel
    model: DensityRatioModel | None
    measure: Any
    value: Any
    alternative: Any
    by: Any
    q: Any
    n_resamples: int
    entropy: int
    described: bool = True

    @property
    @abstractmethod
    def watched(self) -> list[Watched]:
        """The tests of each look."""

    @abstractmethod
    def take(self, look: int) -> tuple[dict[Key, Found], list[Note]]:
        """Return one look's results by measure and group, and the notes on them."""

    @property
    def fits_model(self) -> bool:
        """Whether some test rests on the model."""
        return False

    @property
    def threshold(self) -> float:
        return self.programme.threshold(len(self.watched))

    @cached_property
    def _first(self) -> int:
        """The first look at which anybody responded."""
        counts = self.panel._sample.row_counts[list(self.programme.looks)]
        return int(np.argmax(counts > 0))

    def _pooled(self, *members: Sequence[int]) -> Panel:
        """Return a panel with one period for each sequence of occasion codes."""
        labels = tuple(map(self.programme.span_name, members))
        occasions = Occasions(labels, True, self.panel._occasions.name)
        return pooled(self.panel, Periods(occasions, members))

    def _spec_of(self, panel: Panel, items: Iterable[Any]) -> TestSpec:
        """Return a spec without contrasts, which holds a panel and its groups.

        ``items``, the measures or statistics, decide which rows need a group.
        """
        of_others = any(getattr(item, "response", None) is not None for item in items)
        groups = None if self.by is None else read_groups(panel, self.by, of_others)
        return TestSpec(panel, None, (), distinct_levels(self.q), groups=groups)

    def _unseen(
        self, label: str, subject: str, stated: Hypothesis, panel: Panel, item: Any
    ) -> list[Watched]:
        """Return a ``Watched`` for each group, where the first look could not test.

        ``item`` is the measure or statistic, and ``panel`` the data of that look.
        """
        groups = self._spec_of(panel, [item]).groups
        is_labelled = isinstance(self.measure, Mapping)
        subject = (
            subject_of(subject, panel._response_name)
            if getattr(item, "response", None) is None
            else subject
        )
        return [
            Watched(label, subject, group, stated.values, self.alternative, is_labelled)
            for group in (groups.labels if groups else [None])
        ]

    def _hypotheses(self, labels: Sequence[str]) -> dict[str, Hypothesis]:
        """Return the hypothesis of each measure, which may have a value of its own."""
        stated = read_hypothesis(self.value, self.alternative, labels)
        by_label = {label: stated.of_one(k) for k, label in enumerate(labels)}
        largest = max(max(null.values) for null in by_label.values())
        if self.programme.relative and largest > 1 and self.alternative != "greater":
            raise SlipError(
                f"With relative=True, value={largest:g} is a rise of "
                f"{percent(largest)}. For 5%, give 0.05. A design value needs a "
                "programme of its own, without baseline=."
            )
        return by_label


def _apart(
    compute: Callable[[Any], Result], labels: Iterable[Any], notes: list[Note]
) -> dict[Any, Result]:
    """Return ``compute(label)`` by label, without the labels whose data fail.

    Each failure is appended to ``notes``. A slip or a mistake in the call is raised.
    """
    results = {}
    for label in labels:
        try:
            results[label] = compute(label)
        except (SlipError, InputTypeError, UnknownNameError):
            raise
        except (InputError, ConvergenceError) as error:
            notes.append(Note(str(error), DataWarning))
    return results


class AgainstValue(Looks):
    """Each look compares a level with the design value, by ``estimate``."""

    @cached_property
    def _measures(self) -> dict[str, Definition]:
        """The measures of the first look, with its categories and its widths."""
        first = self._pooled(self.programme.pooled_at(self._first))
        measures = resolve_measures(self.measure, first._sampled)
        cells = self._spec_of(first, measures.values()).cells()
        return {
            k: item.with_widths(cells(item.response))
            if item.levels
            else item.with_categories(first._sampled)
            for k, item in measures.items()
        }

    def _estimates(self, look: int, notes: list[Note]) -> dict[str, Estimates]:
        """Estimate each measure apart, so that one without a value spoils no other."""
        panel = cache(lambda: self._pooled(self.programme.pooled_at(look)))
        return _apart(
            lambda label: estimates_of(
                panel(), {label: self._measures[label]}, self.by
            ),
            self._measures,
            notes,
        )

    @cached_property
    def watched(self) -> list[Watched]:
        notes: list[Note] = []
        first = self._estimates(self._first, notes)
        if not first and self._first == len(self.programme.looks) - 1:
            raise InputError(notes[0].text)
        stated = self._hypotheses(list(self._measures))
        tests = []
        for label, measure in self._measures.items():
            if (data := first.get(label)) is None:
                panel = self._pooled(self.programme.pooled_at(self._first))
                tests += self._unseen(
                    label, measure.subject, stated[label], panel, measure
                )
                continue
            tests += [
                Watched(
                    label,
                    data._axes.about[0].in_full + _width_of(measure, group),
                    group,
                    stated[label].values,
                    self.alternative,
                    isinstance(self.measure, Mapping),
                )
                for group in data._axes.groups or [None]
            ]
        return tests

    def take(self, look: int) -> tuple[dict[Key, Found], list[Note]]:
        stated = self._hypotheses(list(self._measures))
        results = {}
        notes: list[Note] = []
        for label, data in self._estimates(look, notes).items():
            notes += [
                note
                for note in data._notes
                if note.category or not data._is_known.all()
            ]
            notes += top_code_notes(data._axes, data._recipe.curves)
            pvalues = data._pvalues_of(stated[label])
            limits = np.full((len(pvalues), 2), np.nan)
            if self.described:
                limits = data._adjusted_limits(None, self.threshold, stated[label])
                notes += data._no_width_notes(limits)
            for row, group in enumerate(data._axes.groups or [None]):
                lower, upper = limits[row]
                results[label, group] = Found(
                    data._values[row], lower, upper, pvalues[row]
                )
        return results, notes


def _width_of(measure: Definition, group: Label) -> str:
    """Return " (width 5)" for a group whose quantiles have widths, or else ""."""
    widths = measure.chosen.get(group, ())[::-1]
    return f" (width {', '.join(map(exact, widths))})" if any(widths) else ""


def _label(label: str, statistic: Statistic, level: float) -> str:
    """Return a test's label with its quantile level, unless the label has it."""
    has_level = isinstance(statistic, Builtin) and statistic.own_level
    return label if has_level else test_label(label, level)


class AgainstBaseline(Looks):
    """Each look compares its occasions with the baseline, by the permutation test."""

    @cached_property
    def _statistics(self) -> dict[str, Statistic]:
        """The statistics by label, with the categories and widths of the first look."""
        programme = self.programme
        first = self._pooled(programme.baseline, programme.pooled_at(self._first))
        named = BUILTIN | {"mean": KINDS["studentised_mean"]}
        statistics = resolve(self.measure, first._sampled, named)
        if "mean" not in statistics:  # It has the label that ``estimate`` gives it.
            statistics = {
                "mean" if label == named["mean"].name else label: item
                for label, item in statistics.items()
            }
        fitted = [label for label, item in statistics.items() if needs_model(item)]
        if fitted and (len(programme.baseline) > 1 or programme.window > 1):
            raise InputError(
                f"The statistic {fitted[0]!r} needs blocks that are exchangeable, and "
                "pooled ones are not. Give it one baseline occasion and window=1, or "
                "use a measure, such as Quantile(0.05)."
            )
        return with_widths(statistics, self._spec_of(first, statistics.values()))

    def _records(
        self, look: int, count: int, described: bool, notes: list[Note]
    ) -> dict[str, tuple[list[Key], PermutationResults]]:
        """Run each statistic's test of one look, on the same ``count`` permutations.

        Return, by label, the key of each outcome and the results. A statistic that
        cannot be tested is left out, and the reason is appended to ``notes``.
        """
        programme = self.programme
        entropy = draw_entropy(stream(self.entropy, look))
        periods = self._pooled(programme.baseline, programme.pooled_at(look))
        stated = self._hypotheses(list(self._statistics))

        def run(label: str) -> tuple[list[Key], PermutationResults]:
            statistic = self._statistics[label]
            data: Any = periods
            if self.model and needs_model(statistic):
                data = self._model_until(programme.looks[look])
            test = RotatingPermutationTest(
                data,
                {label: statistic},
                q=self.q,
                occasions=periods._occasions.labels,
                alternative=self.alternative,
                value=stated[label].value,
                relative=programme.relative,
                by=self.by,
            )
            alpha = None if described else self.threshold
            result = results_of(test, count, entropy, described=described, alpha=alpha)
            keys = [
                (
                    _label(label, statistic, outcome.level),
                    result._group_of(outcome) if result._spec.groups else None,
                )
                for outcome in result._outcomes
            ]
            return keys, result

        return _apart(run, self._statistics, notes)

    @property
    def fits_model(self) -> bool:
        return any(map(needs_model, self._statistics.values()))

    def _model_until(self, last: int) -> DensityRatioModel:
        """Build the model anew, its basis too, on the occasions up to ``last``."""
        assert self.model is not None
        basis = make_basis("auto", {}) if self.model._chosen else self.model._basis
        return DensityRatioModel._build(
            self._pooled(*([k] for k in range(last + 1))), basis
        )

    @cached_property
    def watched(self) -> list[Watched]:
        notes: list[Note] = []
        first = self._records(self._first, 1, True, notes)
        programme = self.programme
        if not first and self._first == len(programme.looks) - 1:
            raise InputError(notes[0].text)
        tests = []
        for name, statistic in self._statistics.items():
            if name not in first:
                panel = self._pooled(
                    programme.baseline, programme.pooled_at(self._first)
                )
                stated = self._hypotheses(list(self._statistics))[name]
                for level in levels_of(statistic, distinct_levels(self.q)):
                    subject = (
                        getattr(statistic, "subject", "")
                        if np.isnan(level)
                        else percentile(level)
                    )
                    label = _label(name, statistic, level)
                    tests += self._unseen(label, subject, stated, panel, statistic)
                continue
            keys, result = first[name]
            tests += [
                Watched(
                    label,
                    outcome.subject
                    if outcome.response
                    else subject_of(outcome.subject, result._panel._response_name),
                    group,
                    result._spec.values,
                    self.alternative,
                    isinstance(self.measure, Mapping),
                    not is_measure(outcome.builtin),
                )
                for (label, group), outcome in zip(keys, result._outcomes, strict=True)
            ]
        return tests

    @cached_property
    def _count(self) -> int:
        """The number of permutations; an error if too few to reach the threshold."""
        n_tails = 2 if self.alternative == "two-sided" else 1
        least = math.ceil(n_tails / self.threshold) - 1
        if n_tails / (self.n_resamples + 1) > self.threshold:
            raise InputError(
                f"With {self.n_resamples:,} permutations no p-value can reach the "
                f"threshold, {self.threshold:.3g}. It needs n_resamples={least} or "
                f"more; with {_AMPLE * (least + 1)}, little power is lost."
            )
        return self.n_resamples

    def take(self, look: int) -> tuple[dict[Key, Found], list[Note]]:
        by_key = {}
        notes: list[Note] = []
        tests = self._records(look, self._count, self.described, notes)
        for keys, result in tests.values():
            limits = np.full((len(result._outcomes), 2), np.nan)
            if self.described:
                with suppress(InputError):  # Some statistics, such as "ks", have none.
                    limits, why = confidence_limits(
                        result, self.threshold, False, 1, False
                    )
                    notes += why
                notes += [note for note in run_notes(result) if note.category]
                notes += [
                    o.obstacle
                    for o in result._outcomes
                    if o.obstacle and not o.obstacle.category
                ]
            rows = zip(keys, result._outcomes, limits, strict=True)
            for key, outcome, (lower, upper) in rows:
                by_key[key] = Found(pvalue=outcome.pvalue(self.alternative))
                if self.described and not outcome.obstacle:
                    # Each look's fit gives the baseline another value.
                    start = np.nan if result._spec.model else outcome.estimates[0]
                    by_key[key] = by_key[key]._replace(
                        estimate=np.nan if outcome.tie else outcome.change,
                        lower=lower,
                        upper=upper,
                        is_blind=outcome.least_pvalue(self.alternative)
                        > self.threshold,
                        start=start,
                    )
        return by_key, notes
