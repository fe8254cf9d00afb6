"""What a statistic sees: the rows of two occasions, and batches of arrangements."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from drmperm._utils.checks import check_level, check_levels
from drmperm._utils.typing import Array, Label
from drmperm.core._batch import FitBatch
from drmperm.core._el_ratio import root_tolerance, target_of
from drmperm.exceptions import InputError
from drmperm.statistics._data import TestData
from drmperm.statistics._totals import Totals


class Comparison:
    """The rows of the two occasions being compared, in ascending order of response.

    drmperm builds one for each pair and hands it to ``Statistic.prepare``. With
    ``by=``, there is one for each group, with that group's rows and clusters.

    Attributes
    ----------
    before, after : label
        The two occasions.
    levels : ndarray
        The test's ``q``.
    y : ndarray
        The responses.
    weights : ndarray
        Their survey weights, scaled to average 1.
    cluster : ndarray
        A code for the cluster of each row, counting from 0.
    is_after : ndarray
        Whether each row was observed on the later occasion.
    n_matched : int
        The clusters seen on both occasions. They have the lowest codes.
    swap_chance : ndarray
        For each cluster that can move, its chance of being swapped. Those that
        cannot have the highest codes.

    See Also
    --------
    Statistic : The protocol that receives it.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> panel = dp.Panel.from_frame(data, "mor", "year", "mill")
    >>> class Sum(dp.Statistic):
    ...     def prepare(self, comparison):
    ...         totals = comparison.totals(comparison.y)
    ...         return lambda batch: totals(batch)[1] - totals(batch)[0]
    >>> dp.RotatingPermutationTest(panel, Sum()).run(9).statistics.round().item()
    -1028.0
    """

    before: Label
    after: Label

    def __init__(self, data: TestData) -> None:
        self._data = data
        panel, layout = data.panel, data.layout
        sample = panel.sample
        weights = sample.weight[data.rows]
        self.before, self.after = (
            panel.occasions.labels[layout.span[k]] for k in (0, -1)
        )
        self.levels = _read_only(data.spec.levels)
        self.y = _read_only(sample.values[sample.rank[data.rows]])
        self.weights = _read_only(weights / weights.mean())
        self.cluster = _read_only(data.cluster)
        self.is_after = _read_only(data.time > 0)
        self.n_matched = layout.n_matched
        self.swap_chance = _read_only(layout.chance)

    def blocks(self, values: Array) -> Array:
        """Sum values over the rows of each cluster on each occasion, as observed.

        Parameters
        ----------
        values : ndarray
            A number, or a row of numbers, for each row of ``y``. They are not
            weighted for you.

        Returns
        -------
        ndarray
            Of shape (2, clusters) or (2, clusters, numbers): before, then after.
        """
        values = np.asarray(values, dtype=float)
        if values.ndim not in (1, 2) or len(values) != len(self.y):
            raise InputError(
                f"A sum needs a number, or a row of numbers, for each of the "
                f"{len(self.y)} rows, not an array of shape {values.shape}."
            )
        return self._data.blocks(values)

    def totals(self, values: Array) -> Callable[["Batch"], tuple[Array, Array]]:
        """Prepare to sum values over each occasion, for any arrangement.

        Parameters
        ----------
        values : ndarray
            A number, or a row of numbers, for each row of ``y``. They are not
            weighted for you.

        Returns
        -------
        callable
            Maps a ``Batch`` to the sums before and the sums after. Each has the
            arrangements on its last axis. The cost does not grow with the rows.
        """
        totals = Totals(self.blocks(values))
        return lambda batch: totals.of(batch.swapped)


class Batch:
    """Some arrangements of the blocks between the two occasions.

    ``len(batch)`` is their number. Iterating gives, for each in turn, whether each
    row of the ``Comparison`` now belongs to the later occasion.

    Attributes
    ----------
    swapped : ndarray
        Whether each cluster that can move (column) is swapped in each arrangement.

    See Also
    --------
    Comparison : The rows that are arranged.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> panel = dp.Panel.from_frame(data, "mor", "year", "mill")
    >>> class Highest(dp.Statistic):
    ...     def prepare(self, comparison):
    ...         y = comparison.y
    ...         return lambda batch: [y[a].max() - y[~a].max() for a in batch]
    >>> dp.RotatingPermutationTest(panel, Highest()).run(99, rng=1).pvalues.item()
    1.0
    """

    def __init__(self, comparison: Comparison, swapped: Array) -> None:
        self.swapped = _read_only(swapped)
        self._data = comparison._data
        self._fits: Refits | None = None

    def __len__(self) -> int:
        return len(self.swapped)

    def __iter__(self) -> Iterator[Array]:
        data = self._data
        moved = np.zeros(len(data.layout.clusters), bool)
        for swapped in self.swapped:
            moved[: len(swapped)] = swapped
            yield (data.time > 0) ^ moved[data.cluster]

    @property
    def fits(self) -> "Refits":
        """The model, refitted to each arrangement, once for all statistics.

        It has ``quantiles(q)``, ``cdfs(x)``, ``means()``, ``signed_roots(q)``,
        ``target(q)`` and ``root_tolerance(roots)``.
        """
        # Python 3.11's cached_property would make threads wait for one another.
        if self._fits is None:
            self._fits = Refits(self._data, self._data.refit(self.swapped))
        return self._fits


class Refits:
    """The fits of a batch. Arrangements are on the last axis; NaN marks no fit."""

    def __init__(self, data: TestData, fits: FitBatch) -> None:
        self._data = data
        self._batch = fits

    def quantiles(self, q: Any) -> Array:
        """Return the fitted quantiles: (before, after) x levels x arrangements."""
        return self._batch.quantiles(check_levels(q))

    def means(self) -> Array:
        """Return the fitted means: (before, after) x arrangements."""
        return self._batch.means()

    def signed_roots(self, q: float | None = None) -> Array:
        """Return the signed root of the EL ratio for a quantile, or for the mean."""
        level = None if q is None else check_level(q, "q")
        return self._data.ratio_solver(level).signed_roots(self._batch)

    def target(self, q: float | None = None) -> float | None:
        """Return what that ratio demands if it is not the paper's; see ``ELRatio``."""
        solver = self._data.ratio_solver(None if q is None else check_level(q, "q"))
        return target_of(solver.table, solver.constraint) if solver.replaced else None

    def cdfs(self, x: float) -> Array:
        """Return the fitted shares at or below x: (before, after) x arrangements."""
        return self._batch.expectations(self._data.model.table.values <= x)

    def root_tolerance(self, roots: Array) -> Array:
        """Return how near a root must be to one of these to count as a tie."""
        return root_tolerance(self._data.model.table, roots)


def observed_batch(comparison: Comparison) -> Batch:
    """Return the batch whose one arrangement is the data as they are."""
    return Batch(comparison, comparison._data.unmoved)


def unwrap_comparison(comparison: Comparison) -> TestData:
    """Return the rows within their panel, for the built-in statistics."""
    return comparison._data


def unwrap_refits(refits: Refits) -> FitBatch:
    """Return the solver's own results."""
    return refits._batch


def _read_only(array: Array) -> Array:
    """Return a view through which one statistic cannot spoil the next."""
    view = array.view()
    view.flags.writeable = False
    return view
