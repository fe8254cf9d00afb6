"""A function of a DataFrame as a measure, from its values on half-samples.

The function is called on each cell (one group on one occasion), and on the cell's rows
in each half-sample or replicate. That gives each row a linearised value, and from there
the measure is the mean of its pseudo-values.
"""

import inspect
import numbers
import re
import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import hadamard

from drmperm._utils.checks import listing, name_for, takes, warn
from drmperm._utils.parallel import run_tasks
from drmperm._utils.random import fixed_uniforms
from drmperm._utils.typing import Array, Label, Progress
from drmperm.data._labels import show
from drmperm.data._panel import Panel
from drmperm.data._periods import POOLING_WEIGHT
from drmperm.data._replicates import has_main_weight
from drmperm.design._halves import N_HALVES, HalfSamples
from drmperm.exceptions import InputError, InputTypeError
from drmperm.measures._definition import Definition, Setting
from drmperm.measures._estimator import (
    Estimator,
    Linearised,
    Moments,
    OfMeans,
    of_pseudo_values,
)

# Two halves of a sum add up to the whole within this share of their sizes.
_ADDITIVE = 1e-6
# Halves estimate something else than the whole if they lie so many SDs from it.
_FAR = 2.0
# A value that is 0 on more than this share of the halves rests on one cluster.
_ONE_CLUSTER = 0.4
# A row that has this share of its weight counts for next to nothing.
_FAINT = 1e-6
# A move below this share of the estimate is rounding.
_ROUNDING = 1e-13
# A jackknife's scales are at least 1/2, and those of other replicates about 1/R.
_JACKKNIFE_SCALE = 0.45


class Answer(NamedTuple):
    """What one call gave: numbers with their labels, or why it has none.

    A single number has the one label None.
    """

    labels: tuple[Label, ...] = ()
    values: tuple[float, ...] = ()
    error: Exception | None = None


class FrameFunction:
    """A user's ``function(rows)`` or ``function(rows, weights)``."""

    def __init__(self, function: Callable[..., Any], name: str | None) -> None:
        self.function = function
        self.name = name_for(function, name)
        self.takes_weights = _takes_weights(function)
        if not (self.takes_weights or takes(function, 1)):
            raise InputTypeError(
                "This measure must be a function of (rows) or of (rows, weights), "
                f"which {function!r:.60} is not."
            )

    def check_weights(self, panel: Panel) -> None:
        """Refuse a panel whose weights the function would ignore."""
        if self.takes_weights or not panel._weighted:
            return
        is_pooling = panel._about.names["weights"] == POOLING_WEIGHT
        if not is_pooling or _has_own_weights(panel):
            raise InputTypeError(
                f"The data have weights, but the measure {self.name!r} takes none, so "
                "it would describe the sample and not the population. Write it as a "
                "function of (rows, weights), or leave out weights=."
            )

    def __call__(self, frame: pd.DataFrame, places: Array, weights: Array) -> Answer:
        """Call the function on the frame's rows at ``places`` that have weight.

        The rows come in the frame's order. An exception is returned in the answer.
        """
        order = np.flatnonzero(weights)
        order = order[np.argsort(places[order])]
        arguments = [frame.take(places[order])]
        if self.takes_weights:
            arguments.append(pd.Series(weights[order], arguments[0].index))
        try:
            return _read_answer(self.function(*arguments))
        except Exception as error:  # Any failure of a fit is named in a note or error.
            return Answer(error=error)

    def labels(self, panel: Panel) -> tuple[Label, ...]:
        """Call the function on each occasion, and return its most common labels."""
        self.check_weights(panel)
        sample, frame = panel._sample, panel._columns
        answers, places = {}, {}
        # The later calls, which give the estimates, pass on any warnings.
        with warnings.catch_warnings(action="ignore"):
            for k in np.unique(sample.time[panel._has_response])[::-1].tolist():
                places[k] = rows = np.flatnonzero(
                    (sample.time == k) & panel._has_response
                )
                answers[k] = self(
                    frame, sample.position[rows], panel._row_weights[rows]
                )
            if self.takes_weights and (panel._replicates or _has_own_weights(panel)):
                k = max(answers, key=lambda k: len(places[k]))
                self._check_heeds_weights(panel, places[k], answers[k])
        counts = Counter(reply.labels for reply in answers.values() if not reply.error)
        if counts:
            return counts.most_common(1)[0][0]
        k, answer = next(iter(answers.items()))
        kind = InputTypeError if isinstance(answer.error, TypeError) else InputError
        raise kind(
            f"The measure {self.name!r} fails on every occasion. In "
            f"{panel._occasions.names[k]}, its function {_failure(answer, ())}."
        ) from answer.error

    def _check_heeds_weights(self, panel: Panel, rows: Array, whole: Answer) -> None:
        """Refuse a function that ignores its argument ``weights``.

        ``whole`` is its answer on all ``rows``. Giving half of them a tiny weight must
        act like dropping them, for the lower responses or else for the higher.
        """
        frame, places = panel._columns, panel._sample.position[rows]
        is_low = np.arange(len(rows)) < len(rows) / 2
        for kept in is_low, ~is_low:
            dropped, faint = (
                self(
                    frame, places, panel._row_weights[rows] * np.where(kept, 1, factor)
                )
                for factor in (0, _FAINT)
            )
            if not dropped.labels == faint.labels == whole.labels != ():
                return
            gap, miss = np.abs(
                np.subtract([whole.values, faint.values], dropped.values)
            )
            if not (gap > 0).any() or (miss < gap / 2).any():
                return
        raise InputTypeError(
            f"The measure {self.name!r} does not weigh each row by its entry of "
            "weights. Use that argument, and no column of the frame. If you sort or "
            "filter the rows, first attach it: rows.assign(weights=weights)."
        )


def _has_own_weights(panel: Panel) -> bool:
    """Return whether the rows of an occasion differ in weight."""
    sample = panel._sample
    mean_weight = (sample.sizes / sample.row_counts.clip(1))[sample.time]
    return not np.allclose(sample.weight, mean_weight)


def _takes_weights(function: Any) -> bool:
    """Return whether a second argument is for weights, and is no setting like q=0.1."""
    if not takes(function, 2):
        return False
    if not takes(function, 1):
        return True
    try:
        names = list(inspect.signature(function).parameters)
    except ValueError:  # Some compiled functions do not tell.
        return False
    return len(names) > 1 and bool(re.search("^w[gts]*$|weight", names[1].lower()))


class _NoNumberError(TypeError):
    """A function returned something else than numbers."""


def _read_answer(value: Any) -> Answer:
    """Read a number, or a Series, dict or sequence of numbers, with their labels."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Mapping | pd.Series):
        items = list(value.items())
    elif isinstance(value, tuple | list | np.ndarray):
        items = list(
            zip(getattr(value, "_fields", range(len(value))), value, strict=True)
        )
    else:
        items = [(None, value)]
    entries = [np.nan if x is pd.NA else x for _, x in items]
    entries = [x[()] if isinstance(x, np.ndarray) else x for x in entries]
    if not entries or not all(isinstance(x, numbers.Real | np.bool_) for x in entries):
        cure = ". Return its .params" if hasattr(value, "params") else ""
        raise _NoNumberError(
            f"returned {' '.join(repr(value).split()):.60}, which is no number and no "
            f"Series of numbers{cure}"
        )
    labels = tuple(label for label, _ in items)
    if len(set(labels)) < len(labels):
        raise _NoNumberError(f"returned a label twice, among {listing(labels)}")
    return Answer(labels, tuple(map(float, entries)))


def _failure(answer: Answer, labels: Sequence[Label]) -> str:
    """Say what a function did in place of returning numbers with these labels."""
    if isinstance(answer.error, _NoNumberError):
        return str(answer.error)
    if error := answer.error:
        text = " ".join(str(error).split()).rstrip(".")
        return f"raised {type(error).__name__}: {text:.200}"
    if odd := [
        x for x in (*labels, *answer.labels) if (x in labels) != (x in answer.labels)
    ]:
        verb = "lacked" if odd[0] in labels else "also returned"
        if None in odd:
            return "returned several numbers where one was expected, or the reverse"
        return f"{verb} the label {odd[0]!r}, as when a rare category is absent"
    return "returned NaN or infinity"


class _Resamples(ABC):
    """The ``count`` sets of weights under which one cell is estimated.

    The first is the full sample's. ``rows`` are the cell's places in the sample, and
    ``places`` are those in the frame. ``noun`` names the resamples in messages.
    """

    count: int
    noun: str

    def __init__(self, panel: Panel, rows: Array) -> None:
        self.rows = rows
        self.places = panel._sample.position[rows]
        self.weight = panel._row_weights[rows]

    @abstractmethod
    def weights(self, number: int) -> Array:
        """Return the rows' weights in one of the calls."""

    @abstractmethod
    def errors(self, values: Array) -> tuple[Array, Array]:
        """Return the rows' linearised values, and the resamples' deviations.

        ``values`` : (count, k) has the function's k numbers in each call, and NaN where
        a call had no rows. The results are (n_rows, k) and (n_resamples, k). The first
        is NaN for a number whose error cannot be estimated.
        """

    def sums(self, values: Array) -> Array:
        """Mark the values that are sums over the rows."""
        return np.zeros(values.shape[1], bool)


class _Halves(_Resamples):
    """A cell's full sample, its 64 half-samples, and the complement of one half.

    That half is the one nearest to half of the weight. A value is taken for a sum if
    the half and its complement add up to the whole.
    """

    count = N_HALVES + 2
    noun = "half-samples"

    def __init__(self, panel: Panel, rows: Array, halves: HalfSamples) -> None:
        super().__init__(panel, rows)
        self._halves = halves
        self._surplus = halves.surplus[panel._sample.time[rows[0]], :, None]

    @cached_property
    def _shares(self) -> Array:
        """Each half's share of the cell's weight."""
        halves = (self._halves.members(self.rows, r) for r in range(N_HALVES))
        return np.array([self.weight @ half for half in halves]) / self.weight.sum()

    @cached_property
    def _most_even(self) -> int:
        return int(np.abs(self._shares - 0.5).round(9).argmin())

    def weights(self, number: int) -> Array:
        if number == self.count - 1:
            return self.weight * ~self._halves.members(self.rows, self._most_even)
        if number:
            return self.weight * self._halves.members(self.rows, number - 1)
        return self.weight

    def sums(self, values: Array) -> Array:
        whole, half, rest = values[[0, 1 + self._most_even, -1]]
        return np.abs(half + rest - whole) < _ADDITIVE * (np.abs(half) + np.abs(rest))

    def errors(self, values: Array) -> tuple[Array, Array]:
        """Return the linearised values, (n_rows, k), and the deviations D, (64, k).

        For a half with the share p_r of the weight, D_r = 2 p_r (theta_r - theta). For
        a sum, D_r = 2 theta_r - theta (1 + the half's surplus of clusters). The
        linearised values are NaN if D is far from centred, or if an estimate that is no
        sum is 0 on too many halves.
        """
        whole, halves, is_sum = values[0], values[1:-1], self.sums(values)
        deviations = halves - whole
        moves = np.where(
            is_sum,
            2 * np.nan_to_num(halves) - whole * (1 + self._surplus),
            2 * self._shares[:, None] * np.nan_to_num(deviations),
        )
        moves[np.abs(moves) < _ROUNDING * np.abs(whole)] = 0.0
        mass = self.weight / self.weight.sum()
        linearised = self._halves.linearised(self.rows, mass, moves)
        linearised -= np.outer(mass, linearised.sum(axis=0) * ~is_sum)
        is_far = np.abs(moves.mean(axis=0)) > _FAR * moves.std(axis=0)
        # Many fits give a dummy the coefficient 0 where none of its rows is left.
        vanishes = np.mean(np.abs(halves) < 1e3 * _ROUNDING * np.abs(whole), axis=0)
        is_lone = (vanishes > _ONE_CLUSTER) & ~is_sum
        return np.where(is_far | is_lone, np.nan, linearised), moves


class _Replicated(_Resamples):
    """The cell under a file's own replicates.

    A jackknife fails for a quantile, since it moves the weights too little. Signed sums
    of its replicates move them about as far as halves do (Fay 1989). Any move is damped
    until no weight is negative. Row i of ``_mixing`` : (count - 1, n_replicates) has
    the multiples of the replicates' changes in weight that make up resample i.
    """

    noun = "replicates"

    def __init__(self, panel: Panel, rows: Array) -> None:
        super().__init__(panel, rows)
        assert panel._replicates is not None
        self._table, scale = panel._replicates.weights, panel._replicates.scale
        self._scale = scale
        table = self._table[self.places]
        usable = has_main_weight(table, self.weight)
        steps = table[usable] / self.weight[usable, None] - 1
        self._mixing, reach = np.eye(len(scale)), -steps.min(initial=0)
        if scale.mean() >= _JACKKNIFE_SCALE:
            signs = hadamard(1 << len(scale).bit_length())[:, 1 : len(scale) + 1]
            flips = np.sign(fixed_uniforms(len(scale)) - 0.5)
            self._mixing = signs * flips * np.sqrt(scale)
            reach = (np.abs(steps) @ np.sqrt(scale)).max(initial=0)
        self._mixing = self._mixing / max(reach, 1)
        self.count = 1 + len(self._mixing)

    def weights(self, number: int) -> Array:
        if not number:
            return self.weight
        used = np.flatnonzero(mixing := self._mixing[number - 1])
        steps = self._table[np.ix_(self.places, used)] - self.weight[:, None]
        moved = self.weight + steps @ mixing[used]
        return np.where(moved > 1e-12 * self.weight, moved, 0.0)

    def errors(self, values: Array) -> tuple[Array, Array]:
        """Return the linearised values, and each original replicate's deviation d_r.

        Undoing the mixing gives d : (n_replicates, k). The linearised values,
        (n_rows, k), are sum_r c_r (w_r - w) d_r for the replicates' scales c_r. They
        are centred, and rescaled by least squares so that they best reproduce d.
        """
        moves = np.nan_to_num(values[1:] - values[0])
        moves[np.abs(moves) < _ROUNDING * np.abs(values[0])] = 0.0
        squares = np.square(self._mixing).sum(axis=0).clip(1e-300)
        moves = self._mixing.T @ moves / squares[:, None]
        steps = self._table[self.places] - self.weight[:, None]
        linearised = steps @ (self._scale[:, None] * moves)
        linearised -= np.outer(self.weight / self.weight.sum(), linearised.sum(axis=0))
        implied = steps.T @ (linearised / self.weight[:, None])
        linearised *= (implied * moves).sum(axis=0) / (implied**2).sum(axis=0).clip(
            1e-300
        )
        if len(self._mixing) == len(self._scale):  # One may leave the cell no rows.
            moves[np.isnan(values[1:])] = np.nan
        return linearised, moves


class _Cell(NamedTuple):
    """A function's k values in one cell, NaN where it has none, and their errors."""

    values: Array  # (k,)
    linearised: Array  # (n_rows, k)
    moves: Array  # (n_resamples, k): the resamples' deviations


class Calls:
    """The calls of one function on one panel, each made once for all its values."""

    def __init__(
        self, function: FrameFunction, labels: tuple[Label, ...], panel: Panel
    ) -> None:
        function.check_weights(panel)
        self.panel = panel
        self.halves = None if panel._replicates else HalfSamples(panel)
        self.causes: dict[int, str] = {}  # why each value first had none
        self._function = function
        self._labels = labels
        self._cells: dict[bytes, _Cell] = {}
        self._warned: set[tuple[type, str]] = set()

    def cell(self, rows: Array) -> _Cell:
        """Return the function's values and errors in the cell of these ``rows``."""
        self.make([rows], 1, False)
        return self._cells[rows.tobytes()]

    def make(
        self, cells: Sequence[Array], n_jobs: int | None, progress: Progress
    ) -> None:
        """Call the function on each resample of the ``cells`` that are not yet kept."""
        panel, halves, function = self.panel, self.halves, self._function
        plans = [
            _Halves(panel, rows, halves) if halves else _Replicated(panel, rows)
            for rows in cells
            if rows.tobytes() not in self._cells
        ]
        if not plans:
            return
        frame = panel._columns
        answers: list[list[Answer | None]] = [[] for _ in plans]

        def call(task: tuple[int, int]) -> tuple[Answer | None, list[Any]]:
            plan = plans[task[0]]
            if not (weights := plan.weights(task[1])).any():
                return None, []
            with warnings.catch_warnings(record=True) as caught:
                answer = function(frame, plan.places, weights)
            if answer.error:  # Not every exception can travel between processes.
                answer = Answer(error=_NoNumberError(_failure(answer, ())))
            return answer, [record.message for record in caught]

        def store(task: tuple[int, int], found: tuple[Any, list[Any]]) -> int:
            answers[task[0]].append(found[0])
            for warning in found[1]:
                self._warn_once(warning)
            return 1

        tasks = [(i, r) for i, plan in enumerate(plans) for r in range(plan.count)]
        run_tasks(
            call,
            tasks,
            store,
            total=len(tasks),
            unit="calls",
            n_jobs=n_jobs,
            progress=progress,
        )
        for plan, cell_answers in zip(plans, answers, strict=True):
            self._cells[plan.rows.tobytes()] = self._gathered(plan, cell_answers)

    def _warn_once(self, warning: Warning) -> None:
        """Give a warning unless one came that differed only in its numbers."""
        key = type(warning), re.sub(r"[\d.]+(e[+-]?\d+)?", "", str(warning))
        if key not in self._warned:
            self._warned.add(key)
            warn(warning)

    def _gathered(self, plan: _Resamples, answers: Sequence[Answer | None]) -> _Cell:
        """Turn one cell's answers, one for each resample, into values and errors.

        An answer is None if its resample had no rows. A value that failed in a call, or
        has no error, becomes NaN, and ``causes`` keeps the reason.
        """
        labels = self._labels
        values = np.full((len(answers), len(labels)), np.nan)
        for row, answer in zip(values, answers, strict=True):
            if answer and set(answer.labels) == set(labels):
                row[:] = [answer.values[answer.labels.index(x)] for x in labels]
        values[np.isinf(values)] = np.nan
        failed = np.isnan(values) & np.array([bool(x) for x in answers])[:, None]
        if self.halves:  # The last call only shows what is a sum.
            failed[-1] = False
        if not self._function.takes_weights:  # A period averages its occasions' sums.
            values[:, plan.sums(values)] *= plan.weight[0]
        linearised, moves = plan.errors(values)
        is_missing = failed.any(axis=0) | np.isnan(linearised[0])
        for j in np.flatnonzero(is_missing).tolist():
            self.causes.setdefault(j, self._cause(plan, answers, failed[:, j]))
        linearised[:, is_missing] = 0.0
        return _Cell(np.where(is_missing, np.nan, values[0]), linearised, moves)

    def _cause(self, plan: _Resamples, answers: Sequence[Any], failed: Array) -> str:
        """Say why a value is missing in a cell; ``failed`` marks the failed calls."""
        occasion = self.panel._occasions.names[self.panel._sample.time[plan.rows[0]]]
        if not failed.any():
            return (
                f"In {occasion}, its half-samples show no error for it: it rests on "
                "one cluster, or they lie far from the whole. Merge rare categories, "
                "and return a plain sum, or a number that does not follow the size."
            )
        what = _failure(answers[int(failed.argmax())], self._labels)
        if failed[0]:
            return f"In {occasion}, its function {what}."
        return (
            f"On {failed.sum()} of the {plan.noun} of {occasion}, which give its "
            f"error, its function {what}. It must also work on half of the clusters: "
            "merge small groups or categories, or fit fewer terms."
        )


class Family:
    """All the values of one function of the frame, which share one set of calls."""

    def __init__(self, function: FrameFunction, labels: tuple[Label, ...]) -> None:
        self.function = function
        self.labels = labels
        self.latest: Calls | None = None

    def on(self, panel: Panel) -> Calls:
        """Return the calls on a panel. Only those on the latest panel are kept."""
        calls = self.latest  # Another thread may replace it meanwhile.
        if calls is None or calls.panel is not panel:
            calls = self.latest = Calls(self.function, self.labels, panel)
        return calls


class FrameDefinition(Definition):
    """One value of a function of the frame."""

    is_of_frame = True
    is_of_distribution = False

    def __init__(self, name: str, family: Family, place: int) -> None:
        super().__init__("custom measure" if name == "custom" else name)
        self._family = family
        self._place = place
        if len(family.labels) > 1:
            title = family.function.name
            self.family_name = "estimates" if title == "custom" else title
            self.member = show(family.labels[place])

    def call_ahead(
        self, setting: Setting, n_jobs: int | None, progress: Progress
    ) -> None:
        cells = _cells_of(setting, np.flatnonzero(setting.panel._has_response))
        self._family.on(setting.panel).make(cells, n_jobs, progress)

    def estimator(self, setting: Setting) -> Estimator:
        return _OfCalls(self._family.on(setting.panel), self._place, setting)

    def no_value(self, where: str) -> str:
        causes = self._family.latest.causes if self._family.latest else {}
        cause = causes.get(self._place, "")
        return f"The measure {self.name!r} has no value {where}. {cause}".strip()


def _cells_of(setting: Setting, rows: Array) -> list[Array]:
    """Split some rows of the sample by group and by occasion of the span."""
    panel, span, groups = setting
    time = panel._sample.time[rows]
    group = groups.codes[rows] if groups else np.zeros(len(rows), np.intp)
    cells = (
        rows[(group == g) & (time == k)]
        for g, k in product(range(group.max() + 1), span)
    )
    return [cell for cell in cells if len(cell)]


class _OfCalls(OfMeans):
    """The estimator of the value at ``place`` among those that a function returns.

    ``evaluate`` takes the rows of one cell, and ignores its ``weights``: the calls use
    the panel's. The test permutes pseudo-values, so it makes no further calls.
    """

    def __init__(self, calls: Calls, place: int, setting: Setting) -> None:
        self.halves = calls.halves
        self._calls = calls
        self._place = place
        self._setting = setting

    def evaluate(self, rows: Array, weights: Array) -> Linearised:
        cell, place = self._calls.cell(rows), [self._place]
        return Linearised(cell.values[place], cell.linearised[:, place])

    def under_replicates(self, rows: Array) -> Array:
        cell = self._calls.cell(rows)
        return cell.values[self._place] + cell.moves[:, self._place]

    def moments(self, rows: Array) -> Moments:
        return of_pseudo_values(
            self, self._setting.panel, rows, _cells_of(self._setting, rows)
        )
