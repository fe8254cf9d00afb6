"""A contrast of a measure over its standard error, both anew for each arrangement.

With h_k the influence on occasion k, of weight W_k, let U_ck be the sum of w h_k / W_k
over the rows of cluster c. For the factors a_k of a change or of a slope,

    z = sum_k a_k m_k / error,

with the error that the design gives to sum_c sum_k a_k U_ck.
"""

from abc import abstractmethod

import numpy as np

from drmperm._utils.arrays import kish_size
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.core._el_ratio import check_not_extreme
from drmperm.design._clusters import design_of
from drmperm.design._notes import lonely_notes, thin_cell_note
from drmperm.exceptions import InputError
from drmperm.measures._base import Measure
from drmperm.measures._composition import Reweighted, Standardised
from drmperm.measures._definition import Definition
from drmperm.measures._estimator import Estimator, Linearised
from drmperm.statistics._base import (
    Builtin,
    Caveat,
    Compute,
    NothingToTestError,
    levels_of,
)
from drmperm.statistics._compared import Compared
from drmperm.statistics._comparison import Batch, Comparison, unwrap_comparison
from drmperm.statistics._contrast import StudentisedContrast
from drmperm.statistics._heaps import least_tails
from drmperm.statistics._variance import ChangeOfMeans

# The relative error of z: by its formula, and with a numerical influence.
_ERROR = 1e-9
_NUMERICAL_ERROR = 1e-7


class Studentised(Builtin):
    """A statistic whose null hypothesis is only that one measure's contrast is 0."""

    meaning = "the estimate divided by its standard error"
    has_trend = True

    @abstractmethod
    def measure_at(self, level: float) -> Definition:
        """Return what is tested at one of its levels."""

    def tolerance(
        self, comparison: Comparison, observed: Batch, values: Array
    ) -> Array:
        return (_NUMERICAL_ERROR if self.one_by_one else _ERROR) * (1 + np.abs(values))

    def heaps(self, comparison: Comparison, level: float) -> Caveat:
        """Return the ``heap`` and the ``tails`` that guard a p-value."""
        compared = unwrap_comparison(comparison)
        return Caveat(tails=least_tails(compared, self.measure_at(level)))

    def estimates(self, comparison: Comparison, observed: Batch) -> Array:
        compared = unwrap_comparison(comparison)
        measures = map(self.measure_at, levels_of(self, comparison.levels))
        contrasts = (contrast_of(compared, measure) for measure in measures)
        return np.column_stack([c.estimates(compared.aim.composite) for c in contrasts])

    def caveat(self, comparison: Comparison, observed: Batch, level: float) -> Caveat:
        compared = unwrap_comparison(comparison)
        aim, measure = compared.aim, self.measure_at(level)
        estimator = compared.estimator(measure)
        found = Caveat(notes=[*estimator.notes, *_stratum_notes(compared)])
        if not (aim.composite or aim.composition):
            return found
        plain = contrast = contrast_of(compared, measure)
        assert isinstance(contrast, StudentisedContrast)
        if aim.composite:
            found = found._replace(rotation_bias=contrast.rotation_bias())
        if aim.composition:
            worst = min(_reweighted(compared), key=lambda cell: cell.kept)
            notes = [*aim.composition.notes(), *found.notes]
            found = found._replace(notes=notes, sizes=worst)
            groups = list(map(estimator.on_blocks, compared.group_rows))
            plain = StudentisedContrast(compared, groups)
        return found._replace(plain=float(compared.contrast @ plain.estimates()))


def contrast_of(
    compared: Compared, measure: Definition
) -> StudentisedContrast | ChangeOfMeans:
    """Prepare a measure's contrast once, in the quickest form that it allows."""
    if measure not in compared.memo:
        estimator = compared.estimator(measure)
        if compared.aim.composition:
            estimator = Standardised(estimator, compared.aim.composition)
        compared.memo[measure] = _closed_form(
            compared, estimator
        ) or StudentisedContrast(
            compared,
            list(map(estimator.on_blocks, compared.group_rows)),
            measure.is_total,
        )
    return compared.memo[measure]


def _closed_form(compared: Compared, estimator: Estimator) -> ChangeOfMeans | None:
    """Return the contrast that needs no block's own error, where there is one."""
    if not compared.is_plain_pair or compared.aim.composite:
        return None
    moments = estimator.moments(compared.rows)
    return ChangeOfMeans(compared, moments) if moments else None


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


def check_not_thin(compared: Compared, least: int) -> None:
    """Refuse cells that have fewer clusters than ``least``, which is 1 or 2."""
    clusters = {place: compared.cluster[rows] for place, rows in compared.cells.items()}
    thin = {
        place: min(len(codes), 1)
        for place, codes in clusters.items()
        if not len(codes) or (least > 1 and not np.ptp(codes))
    }
    if thin:
        raise NothingToTestError(*thin_cell_note(thin, compared.panel))


def _stratum_notes(compared: Compared) -> list[Note]:
    """Name the strata that cannot show their own variance on the occasions tested."""
    panel = compared.panel
    if panel.about.strata is None:
        return []
    return lonely_notes(design_of(panel.sample), panel, compared.layout.span)


def check_cells_suffice(compared: Compared) -> None:
    """Refuse cells of which ``estimate`` would give no estimate."""
    aim = compared.aim
    if aim.groups or aim.composite or aim.composition:
        check_not_thin(compared, 2)
    if aim.composition:
        _reweighted(compared)


def _reweighted(compared: Compared) -> list[Reweighted]:
    """Return each cell's effective size before and after; refuse one out of reach."""
    composition = compared.aim.composition
    assert composition is not None
    if "reweighted" not in compared.memo:
        sizes = []
        for place, rows in compared.cells.items():
            given = compared.weights[rows]
            tilted = composition.as_observed(compared.rows[rows], given, place)
            before, after = (float(kish_size(weights)) for weights in (given, tilted))
            sizes.append(Reweighted(place, before, after))
        compared.memo["reweighted"] = sizes
    return compared.memo["reweighted"]


def _check_values(compared: Compared, measure: Definition, values: Array) -> None:
    if (missing := np.isnan(values).ravel()).any():
        place = list(compared.cells)[missing.argmax()]
        raise NothingToTestError(measure.no_value(f"in {place}"))


class MeasureTest(Studentised):
    """The test of any measure."""

    def __init__(self, measure: Measure, definition: Definition) -> None:
        self.measure = measure
        self._definition = definition
        self.name = definition.test_name or definition.name
        self.subject = definition.subject
        self.effects = definition.effects
        self.one_by_one = definition.is_users
        self.uses_all_groups = definition.is_shared

    @property
    def kind(self) -> str:
        return self.name if self.effects else "measure"

    def measure_at(self, level: float) -> Definition:
        return self._definition

    def prepare(self, comparison: Comparison) -> Compute:
        compared = unwrap_comparison(comparison)
        measure = self._definition
        moments = compared.estimator(measure).moments(compared.rows)
        if moments and (moments.columns == moments.columns[0]).all():
            raise no_variance(comparison, self.subject)
        check_cells_suffice(compared)
        for level in measure.levels:
            check_not_extreme(len(comparison.y), level)
        contrast = contrast_of(compared, measure)
        if isinstance(contrast, ChangeOfMeans):
            _check_values(compared, measure, contrast.estimates())
        else:
            self._check_varies(comparison, contrast.unmoved)
        return lambda batch: contrast.z(batch.swapped)

    def _check_varies(self, comparison: Comparison, found: list[Linearised]) -> None:
        """Refuse a measure that has no value, or no variance, as observed."""
        compared = unwrap_comparison(comparison)
        measure = self._definition
        values = np.array([group.values for group in found])
        _check_values(compared, measure, values)
        errors = np.array([group.linearised for group in found])
        _check_values(compared, measure, values + errors.sum())
        is_still = not np.ptp(values, axis=1).any() and not errors.any()
        is_constant = comparison.y[0] == comparison.y[-1]
        if is_still or (is_constant and measure.is_of_distribution):
            raise no_variance(comparison, self.subject)
