"""The statistics of a test, evaluated for one pair of occasions or one trend."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.data._panel_data import PanelData
from drmperm.exceptions import DataWarning, InputError, InputTypeError
from drmperm.permutation._pvalues import Outcome, default_tolerance
from drmperm.permutation._question import Question, tests_of
from drmperm.permutation._scheme import Arrangements, Scheme
from drmperm.statistics._aim import Domain
from drmperm.statistics._base import (
    Builtin,
    Caveat,
    NothingToTestError,
    Statistic,
    levels_of,
    needs_model,
)
from drmperm.statistics._compared import Compared, no_model
from drmperm.statistics._comparison import (
    Batch,
    Comparison,
    observed_batch,
    unwrap_comparison,
    wrap_compared,
)
from drmperm.statistics._studentised import Studentised, check_not_thin

# Times that mirror one another to this share are symmetric but for rounding.
_SYMMETRIC = 1e-9


class Observed(NamedTuple):
    """A statistic on the data themselves, with an entry for each level.

    ``df`` is that of a studentised statistic, where its p-value needs one.
    """

    values: Array
    tolerance: Array | None = None
    estimates: Array | None = None
    caveats: Sequence[Caveat] = ()
    df: float | None = None


class _InDomain:
    """The statistics, ready for the rows of one domain.

    ``wholes`` has all the rows of the span or, under True, those of matched clusters.
    """

    def __init__(
        self,
        question: Question,
        scheme: Scheme,
        wholes: Mapping[bool, Compared],
        domain: Domain,
        tolerant: bool,
    ) -> None:
        self.question = question
        self._obstacles: dict[str, Note] = {}
        self._is_uneven = _is_uneven(question, scheme)
        self._comparisons: dict[str, Comparison] = {}
        self._computes = {}
        built: dict[tuple[bool, bool], Comparison] = {}
        # Whatever else is wrong with one group must not stop the others.
        excused = InputError if domain else NothingToTestError
        for label, statistic in question.statistics.items():
            if question.spec is None and needs_model(statistic):
                raise no_model(statistic.name)
            matched = _on_matched(statistic, scheme)
            wide = bool(domain) and _uses_other_groups(statistic, question)
            try:
                check_movable(question.panel, scheme, NothingToTestError)
                if (matched, wide) not in built:
                    own = wholes[matched]
                    own = own.of_domain(domain, wide) if domain else own
                    if domain or matched:
                        _check_has_rows(own, matched)
                    built[matched, wide] = wrap_compared(own, question.levels)
                self._computes[label] = statistic.prepare(built[matched, wide])
            except excused as error:
                if not tolerant and isinstance(error, NothingToTestError):
                    raise InputError(*error.args) from None  # Users know this class.
                if not tolerant or isinstance(error, InputTypeError):
                    raise
                self._obstacles[label] = getattr(
                    error, "note", Note(str(error), DataWarning)
                )
                continue
            self._comparisons[label] = built[matched, wide]
            if not callable(self._computes[label]):
                raise InputTypeError(
                    f"prepare() of the statistic {label!r} must return a function that "
                    "maps a batch to an array."
                )

    def _values(self, label: str, batch: Batch) -> Array:
        count = self.question.n_values(label)
        result = self._computes[label](batch)
        values = np.array(result, ndmin=2)
        if values.shape != (count, len(batch)) or values.dtype.kind not in "fiub":
            raise InputTypeError(
                f"The statistic {label!r} must return numbers of shape "
                f"{(count, len(batch))}, one for each level and arrangement, not "
                f"{result!r:.60}."
            )
        return values.astype(float)

    def evaluate(
        self, moves: Array, labels: Sequence[str]
    ) -> tuple[dict[str, Array], dict[Comparison, Batch]]:
        """Return some statistics, levels x arrangements, and the batches they saw.

        Statistics that share a batch share its fits.
        """
        found = {}
        batches, usable = {}, {}
        for label in labels:
            found[label] = np.full((self.question.n_values(label), len(moves)), np.nan)
            if (comparison := self._comparisons.get(label)) is None:
                continue
            if comparison not in batches:
                compared = unwrap_comparison(comparison)
                own = compared.layout.own_moves(moves)
                kept = usable[comparison] = compared.has_rows(own)
                batches[comparison] = Batch(
                    comparison, own if kept.all() else own[kept]
                )
            if len(batch := batches[comparison]):
                found[label][:, usable[comparison]] = self._values(label, batch)
        return found, batches

    def observed(
        self, label: str, values: Array, batches: Mapping[Comparison, Batch]
    ) -> Observed:
        """Add to the observed values what a p-value needs."""
        statistic = self.question.statistics[label]
        if label in self._obstacles:
            caveat = Caveat(obstacle=self._obstacles[label])
            return Observed(values, caveats=[caveat] * len(values))
        if not isinstance(statistic, Builtin):
            return Observed(values)
        comparison = self._comparisons[label]
        tolerance = statistic.tolerance(comparison, batches[comparison], values)
        found = Observed(values, tolerance)
        if isinstance(statistic, Studentised):
            levels = levels_of(statistic, self.question.levels)
            heaps = [statistic.heaps(comparison, q) for q in levels]
            found = found._replace(caveats=heaps)
            if self._is_uneven or any(own.heap or own.tails for own in heaps):
                return found._replace(df=unwrap_comparison(comparison).df)
        return found

    def observe(self) -> dict[str, Observed]:
        """Return the statistics for the data as they are, with all that is shown."""
        batches = {own: observed_batch(own) for own in self._comparisons.values()}
        found = {}
        for label, statistic in self.question.statistics.items():
            values = np.full(self.question.n_values(label), np.nan)
            if comparison := self._comparisons.get(label):
                values = self._values(label, batches[comparison])[:, 0]
            found[label] = own = self.observed(label, values, batches)
            if (
                comparison
                and isinstance(statistic, Builtin)
                and not np.isnan(values).any()
            ):
                batch = batches[comparison]
                levels = levels_of(statistic, self.question.levels)
                caveats = [statistic.caveat(comparison, batch, q) for q in levels]
                for i, guard in enumerate(own.caveats):
                    caveats[i] = caveats[i]._replace(heap=guard.heap, tails=guard.tails)
                estimates = statistic.estimates(comparison, batch)
                found[label] = own._replace(caveats=caveats, estimates=estimates)
        return found


class Prepared:
    """The statistics, ready for the arrangements of one scheme, in every domain.

    If ``tolerant``, one with nothing to test there gets NaN, and is no error.
    """

    def __init__(
        self, question: Question, scheme: Scheme, tolerant: bool = False
    ) -> None:
        self.question = question
        wholes = {}
        for matched in {
            _on_matched(own, scheme) for own in question.statistics.values()
        }:
            layout = (
                scheme.restricted(np.arange(scheme.n_matched)) if matched else scheme
            )
            wholes[matched] = Compared(
                question.panel, question.spec, layout, question.cov_type, question.aim
            )
        domains = question.aim.domains
        tolerant |= len(domains) > 1
        self._domains = [
            _InDomain(question, scheme, wholes, own, tolerant) for own in domains
        ]

    def evaluate(self, moves: Array, labels: Sequence[str]) -> dict[str, Array]:
        """Return some statistics for a batch: domains x levels x arrangements."""
        found = [own.evaluate(moves, labels)[0] for own in self._domains]
        return {label: np.array([own[label] for own in found]) for label in labels}

    def observe(self) -> list[dict[str, Observed]]:
        """Return each domain's statistics as observed; NaN where there is none."""
        return [own.observe() for own in self._domains]

    def observe_with(
        self, moves: Array
    ) -> tuple[list[dict[str, Observed]], dict[str, Array]]:
        """Return the one domain's bare observed values, and the values for a batch.

        One more column in a batch costs far less than a batch of one.
        """
        (domain,) = self._domains
        unmoved = np.zeros((1, moves.shape[1]), bool)
        labels = list(self.question.statistics)
        found, batches = domain.evaluate(np.vstack([unmoved, moves]), labels)
        observed = {k: domain.observed(k, found[k][:, 0], batches) for k in labels}
        return [observed], {k: found[k][None, :, 1:] for k in labels}


def _check_has_rows(compared: Compared, matched: bool) -> None:
    if not matched:
        check_not_thin(compared, 1)
    for place, rows in compared.cells.items():
        if not len(rows):
            raise NothingToTestError(
                f"In {place} there are no rows of matched clusters. Set "
                "permute_unmatched=True."
            )


def _uses_other_groups(statistic: Statistic, question: Question) -> bool:
    """Return whether a group's error has parts in clusters where it has no rows."""
    is_shared = isinstance(statistic, Builtin) and statistic.uses_all_groups
    return is_shared or question.aim.is_standardised


def check_movable(
    panel: PanelData, scheme: Scheme, error: type[InputError] = InputError
) -> None:
    """Refuse occasions that have only the observed arrangement."""
    if scheme.n_arrangements > 1:
        return
    *earlier, last = (panel.occasions.names[k] for k in scheme.span)
    listed = ", ".join(earlier)
    cure = "Check the cluster labels, or set permute_unmatched=True."
    if scheme.permute_unmatched:
        cure = (
            "No stratum has clusters of both. If they are separate surveys, each with "
            "its own strata, test the change with drmperm.estimate(panel, "
            "measure).change(). Otherwise check the strata's labels."
        )
    raise error(
        f"There is nothing to permute: {listed} and {last} share no cluster. {cure}"
    )


def _on_matched(statistic: Statistic, scheme: Scheme) -> bool:
    """Return whether a statistic sees only the matched clusters.

    Clusters that stay in place would only add a constant to a measure's change.
    """
    is_kept = not scheme.permute_unmatched and scheme.n_matched > 0
    return isinstance(statistic, Studentised) and is_kept


def _is_uneven(question: Question, scheme: Scheme) -> bool:
    """Return whether a measure's permuted values may not be symmetric about 0."""
    contrast = question.aim.contrast(question.panel)
    is_lopsided = np.abs(contrast + contrast[::-1]).max() > _SYMMETRIC * contrast[-1]
    return bool(is_lopsided) or not scheme.is_balanced


def outcomes_of(
    question: Question,
    arrangements: Arrangements,
    observed: Sequence[Mapping[str, Observed]],
    nulls: Mapping[str, Array],
) -> Iterator[Outcome]:
    """Yield an outcome for each statistic, domain and level."""
    scheme = arrangements.scheme
    contrast = tuple(question.aim.contrast(question.panel).tolist())
    is_uneven = _is_uneven(question, scheme)
    tests = product(question.statistics.items(), enumerate(question.aim.domains))
    for (label, statistic), (place, domain) in tests:
        values, tolerances, estimates, caveats, df = observed[place][label]
        builtin = statistic if isinstance(statistic, Builtin) else None
        for i, (shown, level) in enumerate(tests_of(label, statistic, question.levels)):
            value = float(values[i])
            caveat = caveats[i] if caveats else Caveat()
            null = np.empty(0) if caveat.obstacle else nulls[label][place, i]
            tie = (
                default_tolerance(value, null) if tolerances is None else tolerances[i]
            )
            own = (
                np.full(len(contrast), np.nan) if estimates is None else estimates[:, i]
            )
            outcome = Outcome(
                span=scheme.span,
                label=shown,
                builtin=builtin.kind if builtin else None,
                level=level,
                observed=value,
                tolerance=float(tie) if np.isfinite(value) else 0.0,
                estimates=tuple(own.tolist()),
                null=null,
                exact=arrangements.exact,
                about=builtin.subject if builtin else "",
                caveat=caveat,
                on_matched=_on_matched(statistic, scheme),
                contrast=contrast,
                domain=domain,
            )
            yield outcome if df is None else outcome.guarded(df, is_uneven)


def run_here(
    questions: Sequence[Question], arrangements: Arrangements
) -> list[list[Outcome]]:
    """Run each question, of one domain, in one pass over the arrangements.

    It stays in this process, and an observed value may be NaN.
    """
    prepared = [Prepared(question, arrangements.scheme) for question in questions]
    moves = arrangements.chunk(0)
    observed, first = zip(*(own.observe_with(moves) for own in prepared), strict=True)
    chunks = [[own] for own in first]
    for start in arrangements.starts[1:]:
        moves = arrangements.chunk(start)
        for own, found in zip(prepared, chunks, strict=True):
            found.append(own.evaluate(moves, list(own.question.statistics)))
    nulls = ({k: np.dstack([c[k] for c in own]) for k in own[0]} for own in chunks)
    results = zip(questions, observed, nulls, strict=True)
    return [list(outcomes_of(q, arrangements, seen, null)) for q, seen, null in results]
