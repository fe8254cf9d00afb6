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
from drmperm.measures._composition import Composition, Reweighted, Standardised
from drmperm.measures._definition import Definition
from drmperm.measures._estimator import Estimator, GroupEstimator, Linearised
from drmperm.measures._width import Cells
from drmperm.statistics._base import (
    Builtin,
    NothingToTestError,
    Observed,
    levels_of,
)
from drmperm.statistics._closed_form import ChangeOfMeans
from drmperm.statistics._comparison import Batch, Comparison, unwrap_comparison
from drmperm.statistics._contrast import StudentisedContrast, ZScore, bases_of
from drmperm.statistics._data import TestData
from drmperm.statistics._guard import design_knows_more, full_guard, guard_of, no_error

# The relative error of z: by its formula, and with a numerical influence.
_ERROR = 1e-9
_NUMERICAL_ERROR = 1e-7
# If each permutation would read more blocks or rows than one of these keys, no cluster
# matters once (sum u^2)^2 / sum u^4 reaches its value. Each cell also needs so many
# clusters for each parameter that is fitted.
_EFFECTIVE_CLUSTERS = {5000: 75, 100_000: 35}
_CLUSTERS_PER_TERM = 25


@dataclass(frozen=True)
class StudentisedTests:
    """A studentised statistic at each of its levels, ready for any batch.

    A level that has ``units``, the clusters' linearised values, takes its null
    distribution from those. It is NaN in a batch, unless that starts as observed.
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


def _large_sample(data: TestData, score: ZScore, measure: Definition) -> Array | None:
    """Return the clusters' linearised values, if those may stand for the permutations.

    That is if no cluster matters, and the permutations themselves would be slow.
    """
    whole, composition = data.whole or data, data.spec.composition
    estimator = data.estimator(measure)
    work = len(whole.moving)
    if isinstance(score, StudentisedContrast):
        work = (
            len(whole.rows) * estimator.cost * (Standardised.cost if composition else 1)
        )
    needed = [count for least, count in _EFFECTIVE_CLUSTERS.items() if work > least]
    if not needed or len(data.layout.clusters) < min(needed):
        return None
    n_terms = estimator.n_terms + (composition.width if composition else 0)
    blocks = [np.bincount(data.moving.time, own > 0) for own in data.group_weights]
    if np.min(blocks) < _CLUSTERS_PER_TERM * n_terms:
        return None
    units = data.moving.centred(score.units())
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
        """Return what is tested at one of its levels."""

    @abstractmethod
    def z_scores(self, comparison: Comparison) -> list[ZScore]:
        """Prepare the statistic at each of its levels."""

    def prepare(self, comparison: Comparison) -> "StudentisedTests":
        data = unwrap_comparison(comparison)
        scores = self.z_scores(comparison)
        measures = map(self.measure_at, levels_of(self, comparison.levels))
        pairs = zip(scores, measures, strict=True)
        return StudentisedTests(scores, [_large_sample(data, *pair) for pair in pairs])

    def may_reject(
        self, comparison: Comparison, tests: StudentisedTests, alpha: float
    ) -> bool:
        """Return False if the floor of every p-value is sure to lie above alpha.

        With uneven turnover that floor is a t distribution's, so above the normal's.
        """
        data = unwrap_comparison(comparison)
        measures = map(self.measure_at, levels_of(self, comparison.levels))
        if not data.is_uneven or any(
            design_knows_more(data.panel, m) for m in measures
        ):
            return True
        z = np.array([score.z(data.unmoved)[0] for score in tests.scores])
        z = {"less": -z, "greater": z}.get(data.spec.alternative, np.abs(z))
        return not (ndtr(-z) > alpha).all()

    def compares_shares(self, data: TestData) -> bool:
        """Return whether its z is another than the estimate over its error."""
        return False

    def tolerance(
        self, comparison: Comparison, observed: Batch, values: Array
    ) -> Array:
        return (_NUMERICAL_ERROR if self.one_by_one else _ERROR) * (1 + np.abs(values))

    def guarded(self, comparison: Comparison, found: Observed) -> Observed:
        data = unwrap_comparison(comparison)
        measure = self.measure_at(found.level)
        groups = map(measure.of_group, data.contrast.groups or [0])
        widths = tuple(width for group in groups for width in group.widths)
        found = replace(
            found,
            widths=widths,
            is_uneven=data.is_uneven,
            is_linearised=found.is_flipped or measure.is_of_frame,
        )
        if data.is_uneven:
            found = replace(found, df=data.df(measure))
        by_design = design_knows_more(data.panel, measure)
        # A flipped null distribution is that of every null value: a pivot serves.
        has_pivot = by_design or (found.is_flipped and not self.compares_shares(data))
        found = replace(found, by_design=by_design, is_movable=not has_pivot)
        if not (guard := (full_guard if by_design else guard_of)(data, measure)):
            obstacle = no_error(measure.subject) if by_design else None
            return replace(found, obstacle=obstacle)
        t, tails = guard.tested(data.contrast.scaled(False))  # No change is no ratio.
        if np.isnan(tails[0]):
            obstacle = guard.obstacle(measure.subject, list(data.cells))
            return replace(found, obstacle=obstacle)
        found = replace(found, guard=guard, tails=tails)
        if by_design:
            return replace(found, value=t)
        return replace(found, heap=guard.strength)

    def estimates(self, comparison: Comparison, observed: Batch) -> Array:
        data = unwrap_comparison(comparison)
        measures = map(self.measure_at, levels_of(self, comparison.levels))
        if data.spec.composite:
            found = [_by_blocks(data, measure).estimates(True) for measure in measures]
        else:
            found = [contrast_of(data, measure).estimates() for measure in measures]
        return np.column_stack(found)

    def described(
        self, comparison: Comparison, observed: Batch, found: Observed
    ) -> Observed:
        data = unwrap_comparison(comparison)
        spec, measure = data.spec, self.measure_at(found.level)
        estimator = data.estimator(measure)
        notes = [*data.panel.response_notes, *estimator.notes, *_stratum_notes(data)]
        found = replace(found, notes=notes)
        if not found.guard and _shows_too_little(data, measure, found.value):
            found = replace(found, guard=full_guard(data, measure), is_movable=False)
        if found.is_movable and self._can_be_undone(data, measure):
            found = replace(found, guard=None)
        else:
            found = replace(found, pivot=_by_blocks(data, measure).pivot())
        if not (spec.composite or spec.composition):
            return found
        plain = contrast = _by_blocks(data, measure)
        if spec.composite:
            found = replace(found, rotation_bias=contrast.rotation_bias())
        if spec.composition:
            worst = min(_reweighted(data), key=lambda cell: cell.kept)
            notes = [*spec.composition.notes(), *found.notes]
            found = replace(found, notes=notes, sizes=worst)
            plain = StudentisedContrast(data, _on_blocks(data, measure, None))
        return replace(found, plain=float(data.factors @ plain.estimates()))

    def _can_be_undone(self, data: TestData, measure: Definition) -> bool:
        """Return whether moving the responses can test each null value that it has."""
        if len(self.effects) < 2 or data.spec.composition:
            return False
        if data.spec.is_between:
            return not data.contrast.relative
        # A rescaling keeps every sign, so it cannot reach a later value of 0 or below.
        negative = np.mean(data.panel.sample.y[data.rows] < 0)
        may_turn = negative > min(measure.levels, default=0) / 2
        estimates = contrast_of(data, measure).estimates()
        has_base = bases_of(estimates[None])[0] > 0
        is_positive = has_base and estimates[-1] > 0 and not may_turn
        return is_positive or not data.contrast.is_pair


def _shows_too_little(data: TestData, measure: Definition, z: float) -> bool:
    """Return whether a margin needs the limits of ``estimate``.

    The variance of a share, or of a count that is mostly 0, follows its value. And
    rows that show none at all prove nothing.
    """
    if measure.levels:
        return False
    if data.estimator(measure).base is not None:
        return True
    y = data.panel.sample.y[data.rows]
    if y[0] == y[len(y) // 2] == 0 and measure.is_sum:
        return True
    return not 0 < abs(z) < np.inf and not _by_blocks(data, measure).pivot().varies


def _by_blocks(data: TestData, measure: Definition) -> StudentisedContrast:
    """Return a measure's contrast in the form that knows each block's error."""
    contrast = contrast_of(data, measure)
    if isinstance(contrast, StudentisedContrast):
        return contrast
    if (key := (measure, "by blocks")) not in data.memo:
        data.memo[key] = StudentisedContrast(data, _on_blocks(data, measure, None))
    return data.memo[key]


def contrast_of(
    data: TestData, measure: Definition
) -> StudentisedContrast | ChangeOfMeans:
    """Prepare a measure's contrast once, in the quickest form that it allows."""
    if measure not in data.memo:
        closed = _closed_form(data, data.estimator(measure))
        data.memo[measure] = closed or StudentisedContrast(
            data, _on_blocks(data, measure, data.spec.composition), measure.is_total
        )
    return data.memo[measure]


def _on_blocks(
    data: TestData, measure: Definition, composition: Composition | None
) -> list[GroupEstimator]:
    """Prepare to estimate each group under test, perhaps standardised."""
    found = []
    for code, rows in zip(data.contrast.groups or [0], data.group_rows, strict=True):
        estimator = data.estimator(measure).of_group(code)
        if composition:
            estimator = Standardised(estimator, composition)
        found.append(estimator.on_blocks(rows))
    return found


def _closed_form(data: TestData, estimator: Estimator) -> ChangeOfMeans | None:
    """Return the contrast that needs no block's own error, where there is one."""
    if not data.is_plain_pair:
        return None
    moments = estimator.moments(data.rows)
    return ChangeOfMeans(data, moments) if moments else None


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


def check_not_thin(data: TestData, least: int) -> None:
    """Refuse cells that have fewer clusters than ``least``, which is 1 or 2."""
    clusters = {place: data.cluster[rows] for place, rows in data.cells.items()}
    thin = {
        place: min(len(codes), 1)
        for place, codes in clusters.items()
        if not len(codes) or (least > 1 and not np.ptp(codes))
    }
    if thin:
        raise NothingToTestError(*thin_cell_note(thin, data.panel))


def _stratum_notes(data: TestData) -> list[Note]:
    """Name the strata that cannot show their own variance on the occasions tested."""
    panel = data.panel
    if panel.about.strata is None:
        return []
    return lonely_notes(design_of(panel.sample), panel, data.layout.span)


def check_cells_suffice(data: TestData) -> None:
    """Refuse cells of which ``estimate`` would give no estimate."""
    spec = data.spec
    if spec.groups or spec.composite or spec.composition:
        check_not_thin(data, 2)
    if spec.composition:
        _reweighted(data)


def _reweighted(data: TestData) -> list[Reweighted]:
    """Return each cell's effective size before and after; refuse one out of reach."""
    composition = data.spec.composition
    assert composition is not None
    if "reweighted" not in data.memo:
        sizes = []
        for place, rows in data.cells.items():
            given = data.weights[rows]
            tilted = composition.as_observed(data.rows[rows], given, place)
            before, after = (float(kish_size(weights)) for weights in (given, tilted))
            sizes.append(Reweighted(place, before, after))
        data.memo["reweighted"] = sizes
    return data.memo["reweighted"]


def _check_values(data: TestData, measure: Definition, values: Array) -> None:
    if (missing := np.isnan(values).ravel()).any():
        place = list(data.cells)[missing.argmax()]
        raise NothingToTestError(measure.no_value(f"in {place}"))


class MeasureTest(Studentised):
    """The test of any measure."""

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
        settled = copy.copy(self)
        settled.definition = self.definition.with_widths(cells(self.response))
        return settled

    def z_scores(self, comparison: Comparison) -> list[ZScore]:
        data = unwrap_comparison(comparison)
        measure = self.definition
        moments = data.estimator(measure).moments(data.rows)
        if moments and (moments.columns == moments.columns[0]).all():
            if measure.is_part:
                raise NothingToTestError(
                    f"The {self.subject} is 0 or 1 throughout: that category has no "
                    "rows there, or all of them."
                )
            raise no_variance(comparison, self.subject)
        check_cells_suffice(data)
        for level in measure.levels:
            check_not_extreme(len(comparison.y), level)
        contrast = contrast_of(data, measure)
        if isinstance(contrast, ChangeOfMeans) and not data.spec.composite:
            _check_values(data, measure, contrast.estimates())
        else:
            self._check_varies(comparison, _by_blocks(data, measure).unmoved)
        return [contrast]

    def _check_varies(self, comparison: Comparison, found: list[Linearised]) -> None:
        """Refuse a measure that has no value, or no variance, as observed."""
        data = unwrap_comparison(comparison)
        measure = self.definition
        values = np.array([group.values for group in found])
        _check_values(data, measure, values)
        errors = np.array([group.linearised for group in found])
        _check_values(data, measure, values + errors.sum())
        # What standardising fixes follows its target, and is equal only to rounding.
        varies = errors.any() or any(np.any(group.in_target) for group in found)
        is_still = not (varies or np.ptp(values, axis=1).any())
        is_constant = comparison.y[0] == comparison.y[-1]
        if is_still or (is_constant and measure.is_of_distribution):
            raise no_variance(comparison, self.subject)
