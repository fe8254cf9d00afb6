"""The protocol of a statistic, its observed result, and wrappers of user functions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from drmperm._utils.arrays import EPS
from drmperm._utils.checks import UserFunction, check_cells
from drmperm._utils.notes import Note
from drmperm._utils.saving import ByPath
from drmperm._utils.typing import Array, Label
from drmperm.core._fit import Fit
from drmperm.exceptions import DataWarning, InputError, InputTypeError
from drmperm.measures._rounding import Cells
from drmperm.measures._standardised import Reweighted
from drmperm.model._model import DensityRatioResults
from drmperm.statistics._comparison import Batch, Comparison
from drmperm.statistics._contrast import Pivot
from drmperm.statistics._guard import Guard
from drmperm.statistics._spec import TestSpec

# --------------------------------------------------------------------------------------
# Call a function of the user's, one arrangement at a time.


def on_results(call: UserFunction, comparison: Comparison) -> Callable[[Batch], Array]:
    """Prepare to call ``function(results, before, after)`` on each refitted model."""
    model = comparison._model
    cov_type = comparison._spec.cov_type or model._default_cov_type

    def value(is_after: Array, beta: Array) -> float:
        if np.isnan(beta[0]):
            return np.nan
        panel = model._panel._with_time(comparison._occasions(is_after))
        fit = Fit(panel._sample, model._table, beta[:, None].copy())
        results = DensityRatioResults(model._with(panel=panel), fit, cov_type)
        try:
            return call(results, comparison.before, comparison.after)
        except Exception as error:
            if "'DensityRatioResults' object" not in str(error):
                raise
            raise InputTypeError(
                f"The statistic {call.name!r} is given the fitted results, and fails "
                f"on them: {error}. For a function of the frame, use "
                "Statistic.from_frame."
            ) from error

    def compute(batch: Batch) -> Array:
        betas = batch.fits._batch.polished(np.arange(len(batch))).T
        return np.array(list(map(value, batch, betas)))

    return compute


def on_samples(call: UserFunction, comparison: Comparison) -> Callable[[Batch], Array]:
    """Prepare to call ``function(y_before, y_after)`` on each arrangement."""
    if np.ptp(comparison.weights) > 0:
        raise InputError(
            f"The statistic {call.name!r} sees only the responses, so it would "
            "ignore the weights. Use Statistic.from_frame, or leave out weights=."
        )
    order = np.argsort(comparison.cluster, kind="stable")
    y = comparison.y[order]
    return lambda batch: np.array(
        [call(y[~after[order]], y[after[order]]) for after in batch]
    )


def on_frame(call: UserFunction, comparison: Comparison) -> Callable[[Batch], Array]:
    """Prepare to call ``function(frame, before, after)`` with the times permuted."""
    sample = comparison._panel._sample
    name = comparison._panel._about.names["time"]
    frame = comparison._panel._columns
    in_index = name in frame.index.names
    column = frame[name] if name in frame else frame.index.get_level_values(name)
    # Each occasion gets one of the user's own spellings, so that == finds it.
    seen, rows = np.unique(sample.unsort(sample.time), return_index=True)
    first = np.zeros(sample.n_occasions, np.intp)
    first[seen] = rows
    labels = column.array.take(first)
    before, after = (pd.Series(labels).tolist()[k] for k in comparison._scheme.span)

    def value(is_after: Array) -> float:
        permuted = frame.copy()
        times = labels.take(sample.unsort(comparison._occasions(is_after)))
        if name in frame:
            permuted[name] = times
        if in_index:
            permuted.index = _with_level(frame.index, name, times)
        return call(permuted, before, after)

    return lambda batch: np.array(list(map(value, batch)))


def _with_level(index: pd.Index, name: Any, values: Any) -> pd.Index:
    """Return an index in which the level ``name`` has new values."""
    if index.nlevels == 1:
        return pd.Index(values, name=name)
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    levels[index.names.index(name)] = values
    return pd.MultiIndex.from_arrays(levels, names=index.names)


# --------------------------------------------------------------------------------------
# What a statistic must provide, and what it reports of the observed data.


Compute: TypeAlias = Callable[[Batch], Array]


class Tie(NamedTuple):
    """A value of the response, and each occasion's share of the rows up to that value.

    The value is a point mass that holds a quantile or, for ``ks``, the point where the
    two CDFs are farthest apart.
    """

    value: float
    included: bool  # whether the shares are at or below it, or strictly below
    before: float
    after: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Observed:
    """A statistic on the observed data, with all that its p-value and summary need.

    Attributes
    ----------
    level : float
        The probability of the quantile that is tested; NaN for other statistics.
    tolerance : float, optional
        How near to ``value`` a permuted value must be to count as a tie.
    estimates : tuple
        The estimate that is compared, on each occasion; empty if that is unknown.
    obstacle : Note, optional
        Why the test has no p-value.
    tie : Tie, optional
        The shares that an EL ratio compared in place of the quantiles.
    target : float, optional
        The share or mean that an EL ratio demands, if not the paper's.
    heap : float
        The strength, from 0 to 1, of the greatest heap near the measure's quantiles.
    tails : tuple
        The least p-values for "less" and for "greater" that a ``Guard`` allows.
    widths : tuple
        The widths of a measure's quantiles: in the first group, then in the second.
    df : float, optional
        The degrees of freedom of a studentised statistic, if ``is_uneven``.
    is_uneven : bool
        Whether unequal turnover or asymmetric times may move the null mean off 0.
    pivot : Pivot, optional
        Gives z for a null value that cannot be taken out of the responses.
    guard : Guard, optional
        Gives the ``tails`` for a null value that is tested by the ``pivot``.
    is_movable : bool
        Whether shifting or rescaling the responses may test a null value.
    by_design : bool
        Whether ``value`` is the t of ``estimate``, and not the z that is permuted.
    is_linearised : bool
        Whether the null distribution comes from sign flips or from pseudo-values.
    is_flipped : bool
        Whether the null distribution comes from sign flips.
    plain : float, optional
        The contrast before it was standardised or made composite.
    sizes : Reweighted, optional
        The cell whose effective sample size standardising lowered most.
    rotation_bias : tuple
        For a composite contrast, each group's p-value in the test of rotation bias.
    is_size : bool
        Whether the statistic has no sign, so a two-sided p-value is its upper tail.
    largest_gap : Tie, optional
        Where two CDFs are farthest apart, and their values at that point.
    response : str
        The name of what was measured, if not the panel's response.
    """

    value: float
    level: float
    tolerance: float | None = None
    estimates: tuple[float, ...] = ()
    notes: Sequence[Note] = ()
    obstacle: Note | None = None
    tie: Tie | None = None
    target: float | None = None
    heap: float = 0.0
    tails: tuple[float, ...] = ()
    widths: tuple[float, ...] = ()
    df: float | None = None
    is_uneven: bool = False
    pivot: Pivot | None = None
    guard: Guard | None = None
    is_movable: bool = True
    by_design: bool = False
    is_linearised: bool = False
    is_flipped: bool = False
    plain: float | None = None
    sizes: Reweighted | None = None
    rotation_bias: tuple[float, ...] = ()
    is_size: bool = False
    largest_gap: Tie | None = None
    response: str = ""


class NothingToTestError(InputError):
    """A statistic has no value or no variance on some occasions, or in a group."""

    def __init__(self, text: str, category: type[Warning] | None = DataWarning) -> None:
        super().__init__(text)
        self.note = Note(text, category)


class Statistic(ABC):
    """A number that compares two occasions, and is larger when the later is higher.

    Wrap a function with ``from_results``, ``from_frame`` or ``from_samples``. For
    speed, write a subclass whose ``prepare`` handles many permutations at once.

    Attributes
    ----------
    name : str
        The label in tables. By default, the name of the class.
    by_level : bool
        Whether there is one value for each probability ``q``.

    See Also
    --------
    drmperm.measures.Measure : To test that one number, such as a mean, is equal.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> panel = dp.Panel.from_frame(data, "mor", "year", "mill")
    >>> spread = dp.Statistic.from_samples(lambda y0, y1: y1.std() - y0.std())
    >>> dp.RotatingPermutationTest(panel, spread).run(99, rng=1).pvalues.item()
    0.44
    """

    name: str = ""
    by_level: bool = False

    @abstractmethod
    def prepare(self, comparison: Comparison) -> Compute:
        """Do the work that all permutations share.

        Parameters
        ----------
        comparison : Comparison
            The rows of the two occasions.

        Returns
        -------
        callable
            Maps a ``Batch`` to an array with a value for each arrangement, or with
            a row of them for each level if ``by_level``. NaN marks a failure.
        """

    @staticmethod
    def from_results(
        function: Callable[[Any, Label, Label], float], *, name: str | None = None
    ) -> "Statistic":
        """Compute the statistic from the model, refitted to each permutation.

        Parameters
        ----------
        function : callable
            ``function(results, before, after)`` returns one number.
        name : str, optional
            The label in tables. By default, the function's name.

        Returns
        -------
        Statistic
        """
        call = UserFunction(function, ("results", "before", "after"), name)
        return Wrapped(call, on_results)

    @staticmethod
    def from_frame(
        function: Callable[[Any, Any, Any], float], *, name: str | None = None
    ) -> "Statistic":
        """Compute the statistic from the frame, with its time column permuted.

        Parameters
        ----------
        function : callable
            ``function(frame, before, after)`` returns one number. The frame has
            the rows used, of all occasions, in their order and with all columns.
        name : str, optional
            The label in tables. By default, the function's name.

        Returns
        -------
        Statistic
        """
        call = UserFunction(function, ("frame", "before", "after"), name)
        return Wrapped(call, on_frame)

    @staticmethod
    def from_samples(
        function: Callable[[Array, Array], float], *, name: str | None = None
    ) -> "Statistic":
        """Compute the statistic from the responses of the two occasions.

        Parameters
        ----------
        function : callable
            ``function(y_before, y_after)`` returns one number. Both arrays run
            cluster by cluster, the matched clusters first and in the same order.
        name : str, optional
            The label in tables. By default, the function's name.

        Returns
        -------
        Statistic
        """
        call = UserFunction(function, ("y_before", "y_after"), name)
        return Wrapped(call, on_samples)


class Wrapped(Statistic):
    """A user's function as a statistic.

    ``way`` is ``on_results``, ``on_frame`` or ``on_samples``, and decides which
    arguments the function gets for each arrangement.
    """

    def __init__(
        self, call: UserFunction, way: Callable[[UserFunction, Comparison], Compute]
    ) -> None:
        self.name = call.name
        self.needs_model = way is on_results
        self.sees_all_rows = way is not on_samples
        self.one_by_one = True
        self._call = call
        self._way = way

    def prepare(self, comparison: Comparison) -> Compute:
        return self._way(self._call, comparison)

    def __reduce__(self) -> tuple[Any, ...]:
        source = self._way.__name__.removeprefix("on_")
        build = ByPath(f"drmperm:Statistic.from_{source}")
        return build, (self._call.function,), {"name": self.name}


class Builtin(Statistic):
    """A statistic that the summary can explain, and that knows its own precision.

    These members are not on ``Statistic``, where they could clash with a user's.
    """

    subject = "mean"  # what it compares, unless it has a level
    needs_model = False
    only_pairs = True  # whether its only contrast is after minus before
    response: Label = None  # a column, in place of the panel's response
    response_name = ""  # that, or the left side of its formula, for summaries
    own_level: float | None = None  # in place of the test's levels
    one_by_one = False  # whether it calls a user's function on each arrangement
    uses_all_groups = False  # whether a group's error needs the clusters of the others
    reads_clusters = False  # whether its value depends on which rows share a cluster
    effects: tuple[str, ...] = ("shift", "ratio")  # which conf_int can take out

    @property
    def kind(self) -> str:
        """The name by which saved results identify the statistic; see ``KINDS``."""
        return self.name

    @abstractmethod
    def tolerance(
        self, comparison: Comparison, observed: Batch, values: Array
    ) -> Array:
        """Return how near to each observed value another must be to count as a tie."""

    def with_widths(self, levels: Array, cells: Callable[[Label], Cells]) -> "Builtin":
        """Return the statistic with a width chosen for each of its quantiles.

        ``cells`` maps a response to its values by group and occasion.
        """
        return self

    def estimates(self, comparison: Comparison, observed: Batch) -> Array | None:
        """Return the estimates that are compared, (n_occasions, n_levels), if any."""
        return None

    def guarded(self, comparison: Comparison, found: Observed) -> Observed:
        """Return ``found`` with what its p-value needs besides the permuted values."""
        return found

    def described(
        self, comparison: Comparison, observed: Batch, found: Observed
    ) -> Observed:
        """Return ``found`` with what only summaries, margins and intervals need."""
        return found


def needs_model(statistic: Statistic) -> bool:
    """Return whether a statistic is known to need a density ratio model."""
    return isinstance(statistic, Builtin | Wrapped) and statistic.needs_model


def levels_of(statistic: Statistic, levels: Array) -> list[float]:
    """Return the quantile level of each of a statistic's tests; [NaN] without any."""
    if isinstance(statistic, Builtin) and statistic.own_level is not None:
        return [statistic.own_level]
    return levels.tolist() if statistic.by_level else [np.nan]


def check_level_count(comparison: Comparison, n_levels: int, per_block: int) -> None:
    """Refuse so many levels that the sums of the blocks would fill the memory."""
    cells = 2 * (int(comparison.cluster.max()) + 1) * n_levels * per_block
    check_cells(
        cells, f"The clusters' sums at {n_levels} percentiles", "Test fewer at once."
    )


def rounding_error(comparison: Comparison, size: float | Array = 0.0) -> Array:
    """Bound the rounding error in a difference of two responses.

    Their magnitude is taken as the largest of ``size`` and the absolute values of the
    pooled 10th and 90th percentiles.
    """
    bulk = np.abs(comparison.y[[len(comparison.y) // 10, -1 - len(comparison.y) // 10]])
    return 8 * EPS * np.maximum(bulk.max(), size)


def with_widths(
    statistics: Mapping[str, Statistic], spec: TestSpec
) -> dict[str, Statistic]:
    """Return the statistics with each open width chosen from all occasions."""
    cells = spec.cells()
    return {
        label: item.with_widths(spec.levels, cells)
        if isinstance(item, Builtin)
        else item
        for label, item in statistics.items()
    }
