"""Prepare a test's statistics, and evaluate them on every batch of arrangements."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from drmperm._utils.checks import check_cells
from drmperm._utils.notes import Note
from drmperm._utils.parallel import run_tasks
from drmperm._utils.typing import Array, Label, Progress
from drmperm.core._fit import fit_sample
from drmperm.data._panel import Panel
from drmperm.design._scheme import Arrangements, Scheme
from drmperm.estimates._contrast import AnyContrast, Contrast, GroupCodes
from drmperm.exceptions import ConvergenceError, DataWarning, InputError, InputTypeError
from drmperm.permutation._pvalues import Outcome, default_tolerance
from drmperm.permutation._sign_flips import flipped
from drmperm.statistics._base import (
    Builtin,
    NothingToTestError,
    Observed,
    Statistic,
    Wrapped,
    levels_of,
    needs_model,
    with_widths,
)
from drmperm.statistics._catalogue import tests_of
from drmperm.statistics._comparison import Batch, Comparison, no_model
from drmperm.statistics._spec import TestSpec
from drmperm.statistics._studentised import (
    MeasureTest,
    Studentised,
    StudentisedTests,
    check_not_thin,
)

# --------------------------------------------------------------------------------------
# The statistics of a test, evaluated for one contrast in each of its groups.


# For each label, a statistic as observed at each level, or its permuted values.
AsObserved: TypeAlias = dict[str, list[Observed]]
AsPermuted: TypeAlias = dict[str, Array]


class _InDomain:
    """A test's statistics, prepared for one domain: a group, two groups or all rows.

    ``wholes`` has, by label, each statistic's ``Comparison`` of all groups together. If
    ``tolerant``, a statistic with nothing to test gets an obstacle, and is no error.
    """

    def __init__(
        self,
        statistics: Mapping[str, Statistic],
        scheme: Scheme,
        wholes: Mapping[str, Comparison],
        domain: GroupCodes,
        tolerant: bool,
    ) -> None:
        self._statistics = statistics
        self._spec = spec = next(iter(wholes.values()))._spec
        self._obstacles: dict[str, Note] = {}
        self._comparisons: dict[str, Comparison] = {}
        self._computes = {}
        built: dict[tuple[Comparison, Any], Comparison] = {}
        # Whatever else is wrong with one group must not stop the others.
        excused = InputError if domain else NothingToTestError
        for label, statistic in statistics.items():
            if spec.model is None and needs_model(statistic):
                raise no_model(statistic.name)
            whole, matched = wholes[label], _on_matched(statistic, scheme)
            needs = _needs_of(statistic, spec) if domain else (False, 1)
            try:
                check_movable(spec.panel, scheme, NothingToTestError)
                for note in whole._panel._empty_wave_notes(scheme.span):
                    raise NothingToTestError(*note)
                if (whole, needs) not in built:
                    data = whole._of_groups(domain, *needs) if domain else whole
                    if matched or not data._has_all_rows:
                        _check_has_rows(data, matched)
                    built[whole, needs] = data
                self._computes[label] = statistic.prepare(built[whole, needs])
            except excused as error:
                # One category without rows must not stop the test of the others.
                is_alone = not (tolerant or is_part(statistic))
                if is_alone and isinstance(error, NothingToTestError):
                    raise InputError(*error.args) from None  # Users know this class.
                if is_alone or isinstance(error, InputTypeError):
                    raise
                usual = Note(str(error), DataWarning)
                self._obstacles[label] = getattr(error, "note", usual)
                continue
            self._comparisons[label] = built[whole, needs]
            if not callable(self._computes[label]):
                raise InputTypeError(
                    f"prepare() of the statistic {label!r} must return a function that "
                    "maps a batch to an array."
                )

    def may_reject(self, alpha: float) -> bool:
        """Return False if no p-value can be at most alpha."""
        return any(
            not isinstance(item := self._statistics[label], Studentised)
            or not isinstance(compute, StudentisedTests)
            or item.may_reject(self._comparisons[label], compute, alpha)
            for label, compute in self._computes.items()
        )

    def units(self, label: str) -> list[Array | None]:
        """Return, by level, the linearised values whose signs are flipped, or None."""
        if isinstance(compute := self._computes.get(label), StudentisedTests):
            return compute.units
        return [None] * len(self._levels(label))

    def clusters(self, label: str) -> Array:
        """Return the clusters that a statistic sees."""
        return self._comparisons[label]._scheme.clusters

    def is_permuted(self, label: str) -> bool:
        """Return whether some level of a statistic is permuted, not sign-flipped."""
        return label in self._comparisons and any(u is None for u in self.units(label))

    def _levels(self, label: str) -> list[float]:
        return levels_of(self._statistics[label], self._spec.levels)

    def _values(self, label: str, batch: Batch) -> Array:
        """Return a statistic's values on a batch, checked: (n_levels, len(batch))."""
        shape = len(self._levels(label)), len(batch)
        result = self._computes[label](batch)
        values = np.array(result, ndmin=2)
        if values.shape != shape or values.dtype.kind not in "fiub":
            raise InputTypeError(
                f"The statistic {label!r} must return numbers of shape {shape}, one "
                f"for each level and arrangement, not {result!r:.60}."
            )
        return values.astype(float)

    def evaluate(
        self, moves: Array, labels: Sequence[str]
    ) -> tuple[AsPermuted, dict[Comparison, Batch]]:
        """Return each label's values, (n_levels, len(moves)), and the batches used.

        An arrangement that leaves a cell too few clusters gives NaN. Statistics that
        share a batch share its fits.
        """
        values = {}
        batches, usable = {}, {}
        for label in labels:
            values[label] = np.full((len(self._levels(label)), len(moves)), np.nan)
            if (comparison := self._comparisons.get(label)) is None:
                continue
            if not (self.is_permuted(label) or (len(moves) and not moves[0].any())):
                continue
            if comparison not in batches:
                own_moves = comparison._scheme.own_moves(moves)
                kept = usable[comparison] = comparison._has_rows(own_moves)
                batches[comparison] = Batch(
                    comparison, own_moves if kept.all() else own_moves[kept]
                )
            if len(batch := batches[comparison]):
                values[label][:, usable[comparison]] = self._values(label, batch)
        return values, batches

    def observed(
        self,
        label: str,
        values: Array,
        batches: Mapping[Comparison, Batch],
        described: bool,
    ) -> list[Observed]:
        """Return a statistic's ``Observed`` at each level, from its ``values``.

        ``batches`` start with the observed arrangement. If ``described``, the results
        also get the estimates and notes that a summary needs.
        """
        statistic = self._statistics[label]
        results = [
            Observed(
                value=value,
                level=level,
                obstacle=self._obstacles.get(label),
                is_flipped=units is not None,
            )
            for value, level, units in zip(
                values.tolist(), self._levels(label), self.units(label), strict=True
            )
        ]
        if label in self._obstacles or not isinstance(statistic, Builtin):
            return results
        comparison = self._comparisons[label]
        batch = batches[comparison]
        tolerances = statistic.tolerance(comparison, batch, values).tolist()
        results = [
            statistic.guarded(comparison, replace(at_level, tolerance=tolerance))
            for at_level, tolerance in zip(results, tolerances, strict=True)
        ]
        if not described or np.isnan(values).any():
            return results
        results = [
            statistic.described(comparison, batch, at_level) for at_level in results
        ]
        if (estimates := statistic.estimates(comparison, batch)) is None:
            return results
        return [
            at_level
            if at_level.by_design and at_level.obstacle  # The design may deny them.
            else replace(at_level, estimates=tuple(column))
            for at_level, column in zip(results, estimates.T.tolist(), strict=True)
        ]


class Prepared:
    """The statistics, ready for the arrangements of one contrast, in every domain."""

    def __init__(
        self,
        spec: TestSpec,
        statistics: Mapping[str, Statistic],
        contrast: AnyContrast,
        scheme: Scheme,
    ) -> None:
        @cache
        def whole(response: Label, matched: bool) -> Comparison:
            used = scheme.restricted(np.arange(scheme.n_matched)) if matched else scheme
            return Comparison(spec.of(response), contrast, used)

        wholes = {
            label: whole(
                item.response if isinstance(item, Builtin) else None,
                _on_matched(item, scheme),
            )
            for label, item in statistics.items()
        }
        tolerant = len(spec.contrasts) * len(spec.domains) > 1
        self._domains = [
            _InDomain(statistics, scheme, wholes, domain, tolerant)
            for domain in spec.domains
        ]

    def may_reject(self, alpha: float) -> bool:
        """Return False if no p-value can be at most alpha."""
        return any(domain.may_reject(alpha) for domain in self._domains)

    def is_permuted(self, labels: Sequence[str]) -> bool:
        """Return whether any of these statistics is permuted, not only sign-flipped."""
        return any(
            part.is_permuted(label) for part in self._domains for label in labels
        )

    def flip_signs(
        self, labels: Sequence[str], run: Arrangements
    ) -> dict[tuple[str, int, int], Array]:
        """Return the sign-flip null distributions, by label, domain and level."""
        tests = {
            (label, place, level): (units, domain.clusters(label))
            for label, (place, domain) in product(labels, enumerate(self._domains))
            for level, units in enumerate(domain.units(label))
            if units is not None
        }
        nulls = flipped(list(tests.values()), len(run), run.entropy, run.scheme.span)
        return dict(zip(tests, nulls, strict=True))

    def evaluate(self, moves: Array, labels: Sequence[str]) -> AsPermuted:
        """Return each label's permuted values: (n_domains, n_levels, len(moves))."""
        by_domain = [domain.evaluate(moves, labels)[0] for domain in self._domains]
        return {
            label: np.array([values[label] for values in by_domain]) for label in labels
        }

    def observe(
        self, moves: Array, labels: Sequence[str], described: bool
    ) -> tuple[list[AsObserved], AsPermuted]:
        """Return each domain's observed statistics, and the values under ``moves``.

        The second are (n_domains, n_levels, len(moves)) for each label. Both come from
        one batch, since one more column costs far less than a batch of one.
        """
        with_unmoved = np.vstack([np.zeros((1, moves.shape[1]), bool), moves])
        observed, by_domain = [], []
        for domain in self._domains:
            values, batches = domain.evaluate(with_unmoved, labels)
            by_domain.append(values)
            observed.append(
                {
                    k: domain.observed(k, values[k][:, 0], batches, described)
                    for k in labels
                }
            )
        return observed, {
            k: np.array([table[k][:, 1:] for table in by_domain]) for k in labels
        }


def is_part(statistic: Statistic) -> bool:
    """Return whether a statistic tests one category, or one value of a user's fit."""
    if not isinstance(statistic, MeasureTest):
        return False
    measure = statistic.definition
    return measure.is_part or (measure.is_of_frame and bool(measure.member))


def needs_all_rows(statistic: Statistic) -> bool:
    """Return whether the rows without a response count in a statistic's error."""
    if not isinstance(statistic, MeasureTest):
        return False
    return statistic.definition.is_total or statistic.definition.is_of_frame


def _check_has_rows(comparison: Comparison, matched: bool) -> None:
    """Refuse an empty cell; ``matched`` is whether only matched clusters count."""
    if not matched:
        check_not_thin(comparison, 1)
    for place, rows in comparison._cells.items():
        if not len(rows):
            raise NothingToTestError(
                f"In {place} there are no rows of matched clusters. Set "
                "permute_unmatched=True."
            )


def _needs_of(statistic: Statistic, spec: TestSpec) -> tuple[bool, int]:
    """Return whether a group's test needs all clusters, and the fewest for a cell."""
    is_shared = isinstance(statistic, Builtin) and statistic.uses_all_groups
    least_clusters = 2 if isinstance(statistic, Studentised) else 1
    return is_shared or spec.composition is not None, least_clusters


def check_movable(
    panel: Panel, scheme: Scheme, error: type[InputError] = InputError
) -> None:
    """Refuse occasions that have only the observed arrangement."""
    if scheme.n_arrangements > 1:
        return
    counts, names = panel._sample.row_counts, panel._occasions.names
    if empty := [names[k] for k in scheme.span if not counts[k]]:
        raise error(
            f"No row has {panel._response_name!r} in {' or '.join(empty)}, so there is "
            "nothing to compare. Choose other occasions."
        )
    *earlier, last = (panel._occasions.names[k] for k in scheme.span)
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


def outcomes_of(
    spec: TestSpec,
    statistics: Mapping[str, Statistic],
    contrast: AnyContrast,
    run: Arrangements,
    observed: Sequence[AsObserved],
    nulls: AsPermuted,
) -> Iterator[Outcome]:
    """Yield an outcome for each statistic, domain and level of one contrast."""
    tests = product(statistics.items(), enumerate(spec.domains))
    for (label, statistic), (place, domain) in tests:
        builtin = statistic if isinstance(statistic, Builtin) else None
        shown = tests_of(label, statistic, spec.levels)[0][0]
        for result, null in zip(
            observed[place][label], nulls[label][place], strict=True
        ):
            tolerance = result.tolerance
            if tolerance is None:
                tolerance = default_tolerance(result.value, null)
            completed: dict[str, Any] = {
                "tolerance": tolerance if np.isfinite(result.value) else 0.0,
                "response": builtin.response_name if builtin else "",
                "estimates": result.estimates or (np.nan,) * len(contrast.span),
            }
            yield Outcome(
                **vars(result) | completed,
                contrast=replace(contrast, groups=domain),
                label=shown,
                is_labelled=not builtin or shown != builtin.name,
                builtin=builtin.kind if builtin else None,
                about=builtin.subject if builtin else "",
                null=np.empty(0) if result.obstacle else null,
                exact=run.exact and not result.is_flipped,
                n_bundles=run.scheme.n_bundles,
                on_matched=_on_matched(statistic, run.scheme),
            ).with_floors()


# --------------------------------------------------------------------------------------
# The loop over contrasts and batches, in tasks that workers can share.


# A user's function takes arrangements one by one, so it runs in tasks this short.
_SHORT_TASK = 32


class _Task(NamedTuple):
    """Some statistics, to be evaluated on a slice of one chunk of arrangements."""

    contrast: int  # its place in the spec
    chunk: int  # the place of the chunk's first arrangement in the run
    start: int  # within the chunk
    stop: int
    labels: tuple[str, ...]
    counted: bool  # by the progress bar


class _Answer(NamedTuple):
    """One task's values for one spec. Only a first task observes and flips signs."""

    observed: list[AsObserved]
    permuted: AsPermuted
    flipped: dict[tuple[str, int, int], Array]


class _Worker:
    """Evaluates tasks. It keeps one contrast prepared, which bounds the memory."""

    def __init__(
        self,
        specs: Sequence[TestSpec],
        statistics: Mapping[str, Statistic],
        runs: Sequence[Arrangements],
        described: bool,
        alpha: float | None,
    ) -> None:
        self._specs = specs
        self._statistics = statistics
        self._runs = runs
        self._described = described
        self._alpha = alpha
        self._latest: tuple[int, list[Prepared]] | None = None

    def _prepared(self, k: int) -> list[Prepared]:
        latest = self._latest  # Another thread may replace it meanwhile.
        if latest is None or latest[0] != k:
            scheme = self._runs[k].scheme
            prepared = [
                Prepared(spec, self._statistics, spec.contrasts[k], scheme)
                for spec in self._specs
            ]
            if self._alpha and not all(p.may_reject(self._alpha) for p in prepared):
                raise InputError(f"No p-value can be as small as {self._alpha:g}.")
            latest = self._latest = (k, prepared)
        return latest[1]

    def __call__(self, task: _Task) -> list[_Answer]:
        """Evaluate a task for each spec. A statistic's first task also observes it."""
        prepared, run = self._prepared(task.contrast), self._runs[task.contrast]
        is_permuted = any(test.is_permuted(task.labels) for test in prepared)
        moves = np.zeros((0, len(run.scheme.chance)), bool)
        if is_permuted:
            moves = run.chunk(task.chunk)[task.start : task.stop]
        if task.chunk or task.start:
            return [
                _Answer(
                    [], test.evaluate(moves, task.labels) if is_permuted else {}, {}
                )
                for test in prepared
            ]
        answers = []
        for test in prepared:
            if self._described:
                observed = self._observed(test, task)
                permuted = test.evaluate(moves, task.labels)
            else:
                observed, permuted = test.observe(moves, task.labels, False)
            flipped = test.flip_signs(task.labels, run)
            answers.append(_Answer(observed, permuted if is_permuted else {}, flipped))
        return answers

    def _observed(self, prepared: Prepared, task: _Task) -> list[AsObserved]:
        """Return the observed statistics for a summary, and refuse any that is NaN.

        They get a batch of their own, so that their rounding cannot depend on the seed.
        """
        (spec,) = self._specs
        no_moves = np.zeros((0, len(self._runs[task.contrast].scheme.chance)), bool)
        observed = prepared.observe(no_moves, task.labels, True)[0]
        for label, in_domain in product(task.labels, observed):
            statistic, contrast = self._statistics[label], spec.contrasts[task.contrast]
            _check_observed(spec, contrast, label, statistic, in_domain[label])
        return observed


def _tasks(
    statistics: Mapping[str, Statistic], contrast: int, run: Arrangements
) -> Iterator[_Task]:
    """Yield one contrast's tasks: whole chunks, but short runs for users' functions."""
    slow = tuple(
        label
        for label, item in statistics.items()
        if isinstance(item, Builtin | Wrapped) and item.one_by_one
    )
    fast = tuple(label for label in statistics if label not in slow)
    for chunk in run.starts:
        size = min(run.scheme.chunk, len(run) - chunk)
        if fast:
            yield _Task(contrast, chunk, 0, size, fast, not slow)
        for start in range(0, size if slow else 0, _SHORT_TASK):
            stop = min(start + _SHORT_TASK, size)
            yield _Task(contrast, chunk, start, stop, slow, True)


def run_tests(
    specs: Sequence[TestSpec],
    statistics: Mapping[str, Statistic],
    runs: Sequence[Arrangements],
    *,
    described: bool = False,
    alpha: float | None = None,
    n_jobs: int | None = 1,
    progress: Progress = False,
) -> list[list[Outcome]]:
    """Return the outcomes of each spec, from one pass over the arrangements.

    Parameters
    ----------
    specs : list
        Tests that differ only in their responses. The first chooses any widths.
    runs : list
        The arrangements of each contrast.
    described : bool
        Whether the outcomes of the one spec are for a summary. If not, they have only
        what a p-value needs, and an observed value that is NaN is no error.
    alpha : float, optional
        If only a rejection at this level matters, a test that plainly cannot give one
        is not run, and is an error.
    """
    first = specs[0]
    statistics = with_widths(statistics, first)
    counts = {k: len(levels_of(item, first.levels)) for k, item in statistics.items()}
    total = sum(map(len, runs))
    n_domains = len(first.domains)
    check_cells(
        total * n_domains * sum(counts.values()),
        "The null distribution",
        "Lower n_resamples (10,001 is usually enough), or run fewer tests.",
    )
    # nulls, observed and flipped are keyed by the places of a spec and a contrast.
    nulls, observed = {}, {}
    flipped: dict[tuple[int, int], dict[tuple[str, int, int], Array]] = defaultdict(
        dict
    )
    for key in np.ndindex(len(specs), len(runs)):
        length = len(runs[key[1]])
        nulls[key] = {k: np.empty((n_domains, n, length)) for k, n in counts.items()}
        observed[key] = [AsObserved() for _ in first.domains]

    def store(task: _Task, answers: list[_Answer]) -> int:
        part = slice(task.chunk + task.start, task.chunk + task.stop)
        for i, (seen, permuted, by_signs) in enumerate(answers):
            flipped[i, task.contrast].update(by_signs)
            for known, new in zip(observed[i, task.contrast], seen, strict=False):
                known.update(new)
            for label, values in permuted.items():
                nulls[i, task.contrast][label][..., part] = values
        return task.counted * (task.stop - task.start)

    run_tasks(
        _Worker(specs, statistics, runs, described, None if described else alpha),
        [task for k, run in enumerate(runs) for task in _tasks(statistics, k, run)],
        store,
        total=total,
        unit="permutations",
        n_jobs=n_jobs,
        progress=progress,
    )
    results: list[list[Outcome]] = [[] for _ in specs]
    for (i, k), null in nulls.items():
        spec = specs[i]
        for (label, domain, level), values in flipped[i, k].items():
            null[label][domain, level] = values
        results[i] += outcomes_of(
            spec, statistics, spec.contrasts[k], runs[k], observed[i, k], null
        )
    for outcomes in results:
        _check_some_tested(outcomes, statistics)
    return results


def _check_some_tested(
    outcomes: Sequence[Outcome], statistics: Mapping[str, Statistic]
) -> None:
    """Refuse a statistic that had nothing to test anywhere. Categories count as one."""
    parts = {label for label, item in statistics.items() if is_part(item)}
    for label in dict.fromkeys(outcome.label for outcome in outcomes):
        together = parts if label in parts else {label}
        tests = [outcome for outcome in outcomes if outcome.label in together]
        if all(outcome.obstacle and np.isnan(outcome.value) for outcome in tests):
            raise InputError(str(tests[0].obstacle))


def _check_observed(
    spec: TestSpec,
    contrast: Contrast,
    label: str,
    statistic: Statistic,
    observed: Sequence[Observed],
) -> None:
    """Refuse a statistic that cannot be computed on the data themselves."""
    failed = [result for result in observed if np.isnan(result.value)]
    if not failed or failed[0].obstacle:
        return
    names = spec.panel._occasions.names
    if spec.model is not None:  # If the model has no fit, that is the cause.
        fit_sample(spec.panel._sample, spec.model._table, names)
    level = f" at q={failed[0].level:g}" if statistic.by_level else ""
    first, last = (names[contrast.span[k]] for k in (0, -1))
    where = f"{label!r}{level} for {first} and {last}"
    if isinstance(statistic, Builtin):
        raise ConvergenceError(
            f"The statistic {where} cannot be computed: the model has no fit under "
            "which the two agree. They are too far apart, or q is too "
            "extreme for the data. Use 'el' or 'em'."
        )
    raise InputError(
        f"The statistic {where} is NaN on the data themselves, so there is nothing "
        "to test. Make it return a number."
    )
