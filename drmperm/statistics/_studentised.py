"""A contrast of a measure over its standard error, both anew for each arrangement.

With h_k the influence on occasion k, of weight W_k, let U_ck be the sum of w h_k / W_k
over the rows of cluster c. For the factors a_k of a change or of a slope,

    z = sum_k a_k m_k / error,

with the error that the design gives to sum_c sum_k a_k U_ck.
"""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.core._el_ratio import check_not_extreme
from drmperm.design._clusters import design_of
from drmperm.design._notes import lonely_notes, thin_cell_note
from drmperm.exceptions import InputError
from drmperm.measures._base import (
    BuiltinMeasure,
    Measure,
    name_of,
    no_value,
    subject_of,
)
from drmperm.measures._estimator import OfMeans, PanelMeasure
from drmperm.measures._moments import Mean, Std
from drmperm.measures._notes import notes_on
from drmperm.measures._quantiles import levels_in
from drmperm.measures._totals import Total
from drmperm.statistics._as_estimated import (
    adjustments,
    estimates_of,
    least_tails,
    reweighted_sizes,
)
from drmperm.statistics._base import Builtin, Caveat, Compute, NothingToTestError
from drmperm.statistics._compared import Compared
from drmperm.statistics._comparison import Batch, Comparison, unwrap_comparison
from drmperm.statistics._contrast import studentise, z_function
from drmperm.statistics._sides import Side, rounding_size, side_of
from drmperm.statistics._variance import BlockSums

# The relative error of z: by its formula, and with a numerical influence.
_ERROR = 1e-9
_NUMERICAL_ERROR = 1e-7


class Studentised(Builtin):
    """A statistic whose null hypothesis is only that one measure's contrast is 0."""

    meaning = "the estimate divided by its standard error"
    has_trend = True

    def tolerance(
        self, comparison: Comparison, observed: Batch, values: Array
    ) -> Array:
        return (_NUMERICAL_ERROR if self.one_by_one else _ERROR) * (1 + np.abs(values))

    @abstractmethod
    def heaps(self, comparison: Comparison, level: float) -> Caveat:
        """Return the ``heap`` and the ``tails`` that guard a p-value."""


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


def stratum_notes(compared: Compared) -> list[Note]:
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
        reweighted_sizes(compared, aim.composition)


def _check_values(compared: Compared, measure: Measure, values: Array) -> None:
    if (missing := np.isnan(values).ravel()).any():
        place = list(compared.cells)[missing.argmax()]
        raise NothingToTestError(*no_value(measure, f"in {place}").args)


def check_sides(
    comparison: Comparison, measure: Measure, sides: Sequence[Side]
) -> None:
    """Refuse a measure that has no value, or no variance, on the data themselves."""
    compared = unwrap_comparison(comparison)
    with np.errstate(divide="ignore", invalid="ignore"):
        found = [side(compared.placed(compared.unmoved)) for side in sides]
    values = np.array([own.values for own in found])
    _check_values(compared, measure, values)
    errors = np.array([own.blocks for own in found])
    _check_values(compared, measure, values + errors.sum())
    still = not np.ptp(values, axis=1).any() and not errors.any()
    is_constant = comparison.y[0] == comparison.y[-1]
    if still or (is_constant and not isinstance(measure, PanelMeasure)):
        raise no_variance(comparison, subject_of(measure))


class MeasureChange(Studentised):
    """Any measure."""

    def __init__(self, measure: Measure) -> None:
        self.measure = measure
        self.name = name_of(measure)
        self.subject = subject_of(measure)
        self.one_by_one = not isinstance(measure, BuiltinMeasure)
        self.effects = ()

    @property
    def kind(self) -> str:
        return "measure"

    def estimates(self, comparison: Comparison, observed: Batch) -> Array:
        return estimates_of(unwrap_comparison(comparison), self.measure)[:, None]

    def heaps(self, comparison: Comparison, level: float) -> Caveat:
        return Caveat(tails=least_tails(unwrap_comparison(comparison), self.measure))

    def caveat(self, comparison: Comparison, observed: Batch, level: float) -> Caveat:
        compared = unwrap_comparison(comparison)
        measure = self.measure
        notes = notes_on(
            measure, compared.panel, compared.layout.span, bool(compared.domain)
        )
        notes += [*compared.estimator(measure).notes, *stratum_notes(compared)]
        found = adjustments(compared, measure)
        return found._replace(notes=[*found.notes, *notes])

    def prepare(self, comparison: Comparison) -> Compute:
        compared = unwrap_comparison(comparison)
        check_cells_suffice(compared)
        for level in levels_in(self.measure):
            check_not_extreme(len(comparison.y), level)
        sides = [side_of(compared, self.measure, own) for own in compared.sides]
        check_sides(comparison, self.measure, sides)
        z = z_function(compared, sides, isinstance(self.measure, Total))
        return lambda batch: z(batch.swapped)


class MomentChange(MeasureChange):
    """A function of a few means, whose plain change needs no block's own part."""

    def __init__(self, measure: Measure) -> None:
        super().__init__(measure)
        if isinstance(measure, Mean):  # "mean" is the plain difference.
            self.name = "studentised_mean"
            self.effects = ("shift", "ratio")
        elif isinstance(measure, Std):
            self.effects = ("ratio",)

    @property
    def kind(self) -> str:
        return self.name if self.effects else "measure"

    def prepare(self, comparison: Comparison) -> Compute:
        compared = unwrap_comparison(comparison)
        estimator = compared.estimator(self.measure)
        assert isinstance(estimator, OfMeans)
        columns, finish = moments = estimator.moments(compared.rows)
        if (columns == columns[0]).all():
            raise no_variance(comparison, self.subject)
        if not compared.is_plain_pair or compared.aim.composite:
            return super().prepare(comparison)
        check_cells_suffice(compared)
        sums = BlockSums(compared, columns)
        observed = sums.arranged(compared.unmoved).means
        _check_values(
            compared, self.measure, np.array([finish(x)[0] for x in observed])
        )
        size = rounding_size(moments, comparison.weights)

        def compute(batch: Batch) -> Array:
            arranged = sums.arranged(batch.swapped)
            (before, b), (after, a) = map(finish, arranged.means)
            change = after - before
            if columns.shape[1] == 1:  # The means themselves carry no offset to round.
                change = arranged.means[1, 0] - arranged.means[0, 0]
            return studentise(change, arranged.variance(np.array([b, a])), size)

        return compute
