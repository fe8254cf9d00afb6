"""A contrast of a measure over its standard error, both anew for each arrangement.

With h_k the influence on occasion k, of weight W_k, let U_ck be the sum of w h_k / W_k
over the rows of cluster c. For the factors a_k of a change or of a slope,

    z = sum_k a_k m_k / error,

with the error that the design gives to sum_c sum_k a_k U_ck.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from drmperm._utils.arrays import kish_size
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array, Label
from drmperm.core._el_ratio import check_not_extreme
from drmperm.design._clusters import design_of
from drmperm.design._notes import lonely_notes, thin_cell_note
from drmperm.exceptions import InputError
from drmperm.measures._base import Measure
from drmperm.measures._definition import Definition
from drmperm.measures._estimator import Estimator, GroupEstimator, Linearised
from drmperm.measures._rounding import Cells
from drmperm.measures._standardised import Composition, Reweighted, Standardised
from drmperm.statistics._base import (
    Builtin,
    NothingToTestError,
    Observed,
    levels_of,
)
from drmperm.statistics._comparison import Batch, Comparison
from drmperm.statistics._contrast import (
    ChangeOfMeans,
    StudentisedContrast,
    ZScore,
    bases_of,
)
from drmperm.statistics._guard import design_knows_more, full_guard, guard_of, no_error

# The relative error of z: by its formula, and with a numerical influence.
_ERROR = 1e-9
_NUMERICAL_ERROR = 1e-7
# Sign flips serve if a permutation would read more blocks or rows than a key, and the
# effective number of clusters reaches that key's value. Each cell also needs so many
# clusters for each parameter that is fitted.
_EFFECTIVE_CLUSTERS = {5000: 75, 100_000: 35}
_CLUSTERS_PER_TERM = 25
# An error that rests on a density is noisy, which only the permutations show. So they
# are kept for up to this much work.
_WITH_A_DENSITY = 100_000


@dataclass(frozen=True)
class StudentisedTests:
    """A studentised statistic, prepared: maps a batch to z, (n_levels, len(batch)).

    A level that has ``units``, the clusters' linearised values, takes its null
    distribution from sign flips. Its z is NaN, except in a batch's first column if that
    is the observed arrangement.
    """

    scores: list[ZScore]
    units: list[Array | None]

    def __call__(self, batch: Batch) -> Array:
        moves = batch.swapped
        values = np.full((len(self.scores), len(batch)), np.nan)
        for row, score, units in zip(values, self.scores, self.units, strict=True):
            if units is None:
                row[:] = score.z(moves)
            elif not moves[0].any():
                row[0] = score.z(moves[:1])[0]
        return values


def _large_sample(
    comparison: Comparison, score: ZScore, measure: Definition
) -> Array | None:
    """Return the clusters' linearised values u if sign flips may serve, or else None.

    Sign flips replace the permutations if those would be slow, and the effective number
    of clusters, (sum u^2)^2 / sum u^4, is large.
    """
    whole, composition = comparison._whole or comparison, comparison._spec.composition
    estimator = comparison._estimator(measure)
    work = len(whole._moving)
    if isinstance(score, StudentisedContrast):
        work = (
            len(whole._rows)
            * estimator.cost
            * (Standardised.cost if composition else 1)
        )
        if measure.levels and work <= _WITH_A_DENSITY:
            return None
    needed = [count for least, count in _EFFECTIVE_CLUSTERS.items() if work > least]
    if not needed or len(comparison._scheme.clusters) < min(needed):
        return None
    n_terms = estimator.n_terms + (composition.width if composition else 0)
    blocks = [
        np.bincount(comparison._moving.time, weights > 0)
        for weights in comparison._group_weights
    ]
    if np.min(blocks) < _CLUSTERS_PER_TERM * n_terms:
        return None
    units = comparison._moving.centred(score.units())
    if not 0 < np.abs(units).max() < np.inf:
        return None
    squares = (units / np.abs(units).max()) ** 2
    return units if kish_size(squares) >= min(needed) else None


class Studentised(Builtin):
    """A statistic whose null hypothesis is only that one measure's contrast is 0."""

    only_pairs = False
    reads_clusters = True
    measure: Measure | None = None  # as the user gave it

    @abstractmethod
    def measure_at(self, level: float) -> Definition:
        """Return the measure that is tested at one of the statistic's levels."""

    @abstractmethod
    def z_scores(self, comparison: Comparison) -> list[ZScore]:
        """Prepare the statistic at each of its levels."""

    def prepare(self, comparison: Comparison) -> "StudentisedTests":
        scores = self.z_scores(comparison)
        measures = map(self.measure_at, levels_of(self, comparison.levels))
        pairs = zip(scores, measures, strict=True)
        return StudentisedTests(
            scores, [_large_sample(comparison, *pair) for pair in pairs]
        )

    def may_reject(
        self, comparison: Comparison, tests: StudentisedTests, alpha: float
    ) -> bool:
        """Return False if no p-value can be at most alpha, whatever the permutations.

        With unequal turnover a p-value is at least the t tail of the observed z, which
        exceeds the normal tail that is checked here.
        """
        measures = map(self.measure_at, levels_of(self, comparison.levels))
        if not comparison._is_uneven or any(
            design_knows_more(comparison._panel, m) for m in measures
        ):
            return True
        z = np.array([score.z(comparison._unmoved)[0] for score in tests.scores])
        z = {"less": -z, "greater": z}.get(comparison._spec.alternative, np.abs(z))
        return not (ndtr(-z) > alpha).all()

    def compares_shares(self, comparison: Comparison) -> bool:
        """Return whether z compares the shares below a quantile, not the estimates."""
        return False

    def tolerance(
        self, comparison: Comparison, observed: Batch, values: Array
    ) -> Array:
        return (_NUMERICAL_ERROR if self.one_by_one else _ERROR) * (1 + np.abs(values))

    def guarded(self, comparison: Comparison, found: Observed) -> Observed:
        """Record, from the observed data alone, what must bound a measure's p-value.

        Unequal turnover sets ``is_uneven`` and ``df``. A heap, or a design that the
        blocks misjudge, calls for a ``Guard``, whose bounds become ``tails``; with such
        a design, the t of ``estimate`` also replaces the observed z. If ``estimate`` is
        needed and has no test, the result has an obstacle.

        The ``Guard`` computes the bounds, and this method only stores them.
        ``Outcome.with_floors`` applies them, once the permuted values are known.
        """
        measure = self.measure_at(found.level)
        groups = map(measure.of_group, comparison._contrast.groups or [0])
        widths = tuple(width for group in groups for width in group.widths)
        found = replace(
            found,
            widths=widths,
            is_uneven=comparison._is_uneven,
            is_linearised=found.is_flipped or measure.is_of_frame,
        )
        if comparison._is_uneven:
            found = replace(found, df=comparison._df(measure))
        by_design = design_knows_more(comparison._panel, measure)
        # A flipped null distribution is that of every null value: a pivot serves.
        has_pivot = by_design or (
            found.is_flipped and not self.compares_shares(comparison)
        )
        found = replace(found, by_design=by_design, is_movable=not has_pivot)
        if not (guard := (full_guard if by_design else guard_of)(comparison, measure)):
            obstacle = no_error(measure.subject) if by_design else None
            return replace(found, obstacle=obstacle)
        # A relative change is 0 just when the plain change is, which needs no base.
        t, tails = guard.tested(comparison._contrast.scaled(False))
        if np.isnan(tails[0]):
            obstacle = guard.obstacle(measure.subject, list(comparison._cells))
            return replace(found, obstacle=obstacle)
        found = replace(found, guard=guard, tails=tails)
        if by_design:
            return replace(found, value=t)
        return replace(found, heap=guard.strength)

    def estimates(self, comparison: Comparison, observed: Batch) -> Array:
        measures = map(self.measure_at, levels_of(self, comparison.levels))
        if comparison._spec.composite:
            columns = [
                _by_blocks(comparison, measure).estimates(True) for measure in measures
            ]
        else:
            columns = [
                contrast_of(comparison, measure).estimates() for measure in measures
            ]
        return np.column_stack(columns)

    def described(
        self, comparison: Comparison, observed: Batch, found: Observed
    ) -> Observed:
        """Add the notes, the pivot for margins, and any adjustment's diagnostics."""
        spec, measure = comparison._spec, self.measure_at(found.level)
        estimator = comparison._estimator(measure)
        notes = [
            *comparison._panel._response_notes,
            *estimator.notes,
            *_stratum_notes(comparison),
        ]
        found = replace(found, notes=notes)
        if not found.guard and _shows_too_little(comparison, measure, found.value):
            found = replace(
                found, guard=full_guard(comparison, measure), is_movable=False
            )
        if found.is_movable and self._can_be_undone(comparison, measure):
            found = replace(found, guard=None)
        else:
            found = replace(found, pivot=_by_blocks(comparison, measure).pivot())
        if not (spec.composite or spec.composition):
            return found
        plain = contrast = _by_blocks(comparison, measure)
        if spec.composite:
            found = replace(found, rotation_bias=contrast.rotation_bias())
        if spec.composition:
            worst = min(_reweighted(comparison), key=lambda cell: cell.kept)
            notes = [*spec.composition.notes(), *found.notes]
            found = replace(found, notes=notes, sizes=worst)
            plain = StudentisedContrast(
                comparison, _on_blocks(comparison, measure, None)
            )
        return replace(found, plain=float(comparison._factors @ plain.estimates()))

    def _can_be_undone(self, comparison: Comparison, measure: Definition) -> bool:
        """Return whether shifting or rescaling the responses can test every margin."""
        if len(self.effects) < 2 or comparison._spec.composition:
            return False
        if comparison._spec.is_between:
            return not comparison._contrast.relative
        # A rescaling keeps every sign, so it cannot reach a later value of 0 or below.
        negative = np.mean(comparison.y < 0)
        may_be_negative = negative > min(measure.levels, default=0) / 2
        estimates = contrast_of(comparison, measure).estimates()
        has_base = bases_of(estimates[None])[0] > 0
        is_positive = has_base and estimates[-1] > 0 and not may_be_negative
        return is_positive or not comparison._contrast.is_pair


def _shows_too_little(comparison: Comparison, measure: Definition, z: float) -> bool:
    """Return whether a margin's p-value must be at least that of ``estimate``.

    That holds for a share and for a count that is mostly 0, whose variance follows the
    value. It also holds if the contrast has no variance, which proves nothing.
    """
    if measure.levels:
        return False
    if comparison._estimator(measure).base is not None:
        return True
    y = comparison.y
    if y[0] == y[len(y) // 2] == 0 and measure.is_sum:
        return True
    return (
        not 0 < abs(z) < np.inf and not _by_blocks(comparison, measure).pivot().varies
    )


def _by_blocks(comparison: Comparison, measure: Definition) -> StudentisedContrast:
    """Return a measure's ``StudentisedContrast``, also where a faster form exists.

    Only that form has pivots, composite estimates and blocks' linearised values.
    """
    contrast = contrast_of(comparison, measure)
    if isinstance(contrast, StudentisedContrast):
        return contrast
    if (key := (measure, "by blocks")) not in comparison._memo:
        comparison._memo[key] = StudentisedContrast(
            comparison, _on_blocks(comparison, measure, None)
        )
    return comparison._memo[key]


def contrast_of(
    comparison: Comparison, measure: Definition
) -> StudentisedContrast | ChangeOfMeans:
    """Prepare a measure's contrast once, in the quickest form that it allows."""
    if measure not in comparison._memo:
        closed = _closed_form(comparison, comparison._estimator(measure))
        comparison._memo[measure] = closed or StudentisedContrast(
            comparison,
            _on_blocks(comparison, measure, comparison._spec.composition),
            measure.is_total,
        )
    return comparison._memo[measure]


def _on_blocks(
    comparison: Comparison, measure: Definition, composition: Composition | None
) -> list[GroupEstimator]:
    """Return each tested group's estimator, standardised if given a composition."""
    estimators = []
    for code, rows in zip(
        comparison._contrast.groups or [0], comparison._group_rows, strict=True
    ):
        estimator = comparison._estimator(measure).of_group(code)
        if composition:
            estimator = Standardised(estimator, composition)
        estimators.append(estimator.on_blocks(rows))
    return estimators


def _closed_form(comparison: Comparison, estimator: Estimator) -> ChangeOfMeans | None:
    """Return the fast z of one plain change in a function of means, or else None."""
    if not comparison._is_plain_pair:
        return None
    moments = estimator.moments(comparison._rows)
    return ChangeOfMeans(comparison, moments) if moments else None


def no_variance(comparison: Comparison, subject: str) -> InputError:
    """Build the error for a measure that no arrangement could change."""
    low, high = comparison.y[[0, -1]]
    spread = f"is always {low:g}" if low == high else f"runs from {low:g} to {high:g}"
    return NothingToTestError(
        f"The {subject} has no variance in {comparison.before} and {comparison.after}, "
        f"where the response {spread}, so there is nothing to test. Check the "
        "response, or choose a measure that varies, such as ShareBelow of a value "
        "within that range."
    )


def check_not_thin(comparison: Comparison, least: int) -> None:
    """Refuse cells that have fewer clusters than ``least``, which is 1 or 2."""
    clusters = {
        place: comparison._cluster[rows] for place, rows in comparison._cells.items()
    }
    thin = {
        place: min(len(codes), 1)
        for place, codes in clusters.items()
        if not len(codes) or (least > 1 and not np.ptp(codes))
    }
    if thin:
        raise NothingToTestError(*thin_cell_note(thin, comparison._panel))


def _stratum_notes(comparison: Comparison) -> list[Note]:
    """Name the strata that cannot show their own variance on the occasions tested."""
    panel = comparison._panel
    if panel._about.strata is None:
        return []
    return lonely_notes(design_of(panel._sample), panel, comparison._scheme.span)


def check_cells_suffice(comparison: Comparison) -> None:
    """Refuse cells of which ``estimate`` would give no estimate."""
    spec = comparison._spec
    if spec.groups or spec.composite or spec.composition:
        check_not_thin(comparison, 2)
    if spec.composition:
        _reweighted(comparison)


def _reweighted(comparison: Comparison) -> list[Reweighted]:
    """Return each cell's effective sample size before and after standardising.

    A cell that cannot be reweighted to the target means is refused.
    """
    composition = comparison._spec.composition
    assert composition is not None
    if "reweighted" not in comparison._memo:
        sizes = []
        for place, rows in comparison._cells.items():
            given = comparison._weights[rows]
            tilted = composition.as_observed(comparison._rows[rows], given, place)
            before, after = (float(kish_size(weights)) for weights in (given, tilted))
            sizes.append(Reweighted(place, before, after))
        comparison._memo["reweighted"] = sizes
    return comparison._memo["reweighted"]


def _check_values(comparison: Comparison, measure: Definition, values: Array) -> None:
    """Refuse a measure whose ``values``, one for each cell, include a NaN."""
    if (missing := np.isnan(values).ravel()).any():
        place = list(comparison._cells)[missing.argmax()]
        raise NothingToTestError(measure.no_value(f"in {place}"))


class MeasureTest(Studentised):
    """The studentised test of any measure but a lone quantile (``QuantileScore``)."""

    def __init__(self, measure: Measure, definition: Definition) -> None:
        self.measure = measure
        self.definition = definition
        self.name = definition.test_name or definition.name
        self.subject = definition.subject
        self.response = definition.response
        self.effects = definition.effects if definition.response is None else ()
        self.one_by_one = definition.is_users
        self.uses_all_groups = definition.is_shared

    @property
    def kind(self) -> str:
        return self.name if self.effects else "measure"

    def measure_at(self, level: float) -> Definition:
        return self.definition

    def with_widths(self, levels: Array, cells: Callable[[Label], Cells]) -> Builtin:
        if not self.definition.levels:
            return self
        statistic = copy.copy(self)
        statistic.definition = self.definition.with_widths(cells(self.response))
        return statistic

    def z_scores(self, comparison: Comparison) -> list[ZScore]:
        measure = self.definition
        moments = comparison._estimator(measure).moments(comparison._rows)
        if moments and (moments.columns == moments.columns[0]).all():
            if measure.is_part:
                raise NothingToTestError(
                    f"The {self.subject} is 0 or 1 throughout: that category has no "
                    "rows there, or all of them."
                )
            raise no_variance(comparison, self.subject)
        check_cells_suffice(comparison)
        for level in measure.levels:
            check_not_extreme(len(comparison.y), level)
        contrast = contrast_of(comparison, measure)
        if isinstance(contrast, ChangeOfMeans) and not comparison._spec.composite:
            _check_values(comparison, measure, contrast.estimates())
        else:
            self._check_varies(comparison, _by_blocks(comparison, measure).unmoved)
        return [contrast]

    def _check_varies(self, comparison: Comparison, found: list[Linearised]) -> None:
        """Refuse a measure that has no value, or no variance, as observed."""
        measure = self.definition
        values = np.array([group.values for group in found])
        _check_values(comparison, measure, values)
        errors = np.array([group.linearised for group in found])
        _check_values(comparison, measure, values + errors.sum())
        # What standardising fixes follows its target, and is equal only to rounding.
        varies = errors.any() or any(np.any(group.in_target) for group in found)
        is_still = not (varies or np.ptp(values, axis=1).any())
        is_constant = comparison.y[0] == comparison.y[-1]
        if is_still or (is_constant and measure.is_of_distribution):
            raise no_variance(comparison, self.subject)
