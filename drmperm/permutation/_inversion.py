"""Confidence limits: the effects that the test does not reject."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq

from drmperm._utils.arrays import LARGEST
from drmperm._utils.notes import Note
from drmperm._utils.parallel import run_tasks
from drmperm._utils.typing import Array, Progress
from drmperm.design._scheme import Arrangements
from drmperm.exceptions import InputError, ModelFitWarning, TiesWarning
from drmperm.measures._definition import QuantileForm
from drmperm.measures._quantiles import SpreadDefinition
from drmperm.permutation._engine import run_tests
from drmperm.permutation._margin import (
    by_pivot,
    can_undo,
    cannot_move,
    check_margin,
    moved_by,
    rows_of_last_group,
    undone,
)
from drmperm.permutation._notes import row_name
from drmperm.permutation._pvalues import Outcome
from drmperm.reporting._format import some
from drmperm.statistics._catalogue import KINDS, is_measure
from drmperm.statistics._comparison import Comparison
from drmperm.statistics._score import QuantileScore, z_of_responses
from drmperm.statistics._spec import TestSpec

if TYPE_CHECKING:
    from drmperm.permutation._results import PermutationResults

# --------------------------------------------------------------------------------------
# Find where a margin first becomes positive. A margin is here ``Outcome.margin`` as a
# function of the effect: positive where the test rejects, and not always smooth.


_MOST_DOUBLINGS = 24
# A crossing is found to this share of the first step, unless less is enough.
PRECISION = 1e-6


def bracket(
    margin: Callable[[float], float],
    start: float,
    guess: float,
    step: float,
    reach: float,
    enough: float,
) -> tuple[float, float]:
    """Return an accepted and a rejected effect that enclose an upper confidence limit.

    ``margin`` is positive where an effect is rejected. The search starts at the null
    value ``start``, so that the limit agrees with the p-value, and doubles its ``step``
    up to effects of the size ``reach``. The bracket is narrowed to the share ``enough``
    of its distance from the estimate, ``guess``. Without a crossing, both results are
    infinity if no effect was rejected, and else the lowest rejected one.
    """
    direction = -1 if margin(start) > 0 else 1
    origin = direction * max(direction * guess, direction * start)
    trials = [origin] + [
        origin + direction * step * 2**k for k in range(_MOST_DOUBLINGS)
    ]
    near = start
    for far in trials:
        if abs(far) > reach or np.isnan(margin(far)):
            break
        if (margin(far) > 0) == (direction > 0):
            return _narrow(
                margin,
                near,
                far,
                max(PRECISION * step, enough * _distance(margin, near, far, guess)),
            )
        near = far
    return (np.inf, np.inf) if direction > 0 else (near, near)


def _distance(
    margin: Callable[[float], float], near: float, far: float, guess: float
) -> float:
    """Return how far the margin's root is from ``guess``, by linear interpolation."""
    rise = margin(far) - margin(near)
    if not np.isfinite(rise):
        return 0.0
    return abs(near - margin(near) * (far - near) / rise - guess)


def _narrow(
    margin: Callable[[float], float], near: float, far: float, precision: float
) -> tuple[float, float]:
    """Narrow a bracket by Brent's method; return its accepted and its rejected end."""
    ends = {}

    def recorded(x: float) -> float:
        # An effect that cannot be tested is not rejected.
        value = np.clip(np.nan_to_num(margin(x), nan=-1.0), -LARGEST, LARGEST)
        ends[value > 0] = x  # Brent's method brackets by the latest of each sign.
        return value

    brentq(recorded, near, far, xtol=precision, disp=False)
    return ends[False], ends[True]


def closed_limit(
    margin: Callable[[float], float],
    accepted: float,
    rejected: float,
    decimals: int | None,
) -> float:
    """Return an upper limit from its bracket, allowing for rounded responses.

    A shift by a whole unit of data with so many ``decimals`` makes new ties, and the
    test can accept it yet reject the effects on both sides. So such shifts are tried
    upwards, until ``margin`` is positive. The limit includes those that were accepted.
    """
    if decimals is None or accepted == rejected:
        return rejected or accepted
    unit = 10.0**-decimals
    trial = round(np.ceil(accepted / unit) * unit, decimals)
    limit = accepted if trial <= rejected else rejected
    while margin(trial) <= 0:
        limit = max(trial, limit)
        trial = round(trial + unit, decimals)
    return limit


# --------------------------------------------------------------------------------------
# Invert each outcome's test, by its pivot or by moving the responses.


# In a run of more than so many random permutations, a limit is found to this share of
# its distance from the estimate. With 10,001, its Monte Carlo error is twice that.
_LONG_RUN = 1000
_ENOUGH = 0.007
# The permuted values of one effect serve for others within this share of that distance.
_NEAR = 0.03
_MOST_PASSES = 3
# A limit of a median of n independent rows lies about this over sqrt(n) steps away.
_STEP_IN_ROOTS = 20
_LARGEST_LOG_RATIO = 100.0
_MOST_DECIMALS = 3


class _Inversion(ABC):
    """The test of one outcome as a function of an effect, which the search moves.

    Attributes
    ----------
    guess, step : float
        The estimated effect, and a distance of about its error or more.
    decimals : int, optional
        The decimals of rounded responses, whose shifts make new ties.
    reach : float
        The largest absolute effect that is tried.
    """

    guess: float
    step: float
    decimals: int | None = None
    reach = np.inf

    def __init__(
        self, results: PermutationResults, outcome: Outcome, ratio: bool
    ) -> None:
        self.results = results
        self.outcome = outcome
        self.ratio = ratio
        self.arrangements = results._arrangements(outcome.span, outcome.n_bundles > 0)
        # No change is the same hypothesis on both scales.
        self._is_known = ratio == results._spec.relative or not results._spec.has_margin

    def _effect(self, value: float) -> float:
        """Return the effect that stands for a null value."""
        return value

    def _value(self, effect: float) -> float:
        """Return the null value for which an effect stands."""
        return effect

    @abstractmethod
    def _test(self, effect: float) -> Outcome | None:
        """Test an effect; None where that cannot be done."""

    def _tested(self, effect: float) -> Outcome | None:
        return self.outcome if self._is_own(effect) else self._test(effect)

    def _is_own(self, effect: float) -> bool:
        """Return whether an effect is the null value that the run itself tested."""
        return self._is_known and effect == self._effect(self.outcome.null_value)

    def _search(
        self, tested: Callable[[float], Outcome | None], side: str, alpha: float
    ) -> float:
        """Return the upper limit for the side "less", and the lower for "greater".

        ``tested`` maps an effect to the outcome of its test, or to None.
        """
        sign = 1 if side == "less" else -1
        values = self.results._spec.values if self._is_known else (0.0,)
        start = sign * self._effect(values[-1 if side == "less" else 0])
        guess = sign * self.guess

        @cache
        def margin(x: float) -> float:
            """Return a number that is positive just when an effect is rejected."""
            outcome = tested(sign * x)
            return (
                np.nan if outcome is None else outcome.rejection_distance(side, alpha)
            )

        run = self.arrangements
        enough = _is_long(run) * _ENOUGH * min(np.sqrt(10001 / len(run)), 1)
        accepted, rejected = bracket(
            margin, start, guess, self.step, self.reach, enough
        )
        if self.outcome.heap and accepted == guess:
            rejected = accepted  # Nothing beyond the estimate was accepted.
        decimals = self.decimals
        if decimals is not None and 10.0**-decimals < enough * abs(rejected - guess):
            decimals = None  # The data's unit is below the precision.
        return sign * closed_limit(margin, accepted, rejected, decimals) + 0.0

    def _borrowing(self, sides: Sequence[str], alpha: float) -> dict[str, float]:
        """Return, by side, any limits that can be found by reusing permuted values."""
        return {}

    def limits(self, sides: Sequence[str], alpha: float) -> list[float]:
        """Return the upper limit for "less" and the lower for "greater", at alpha."""
        known = self._borrowing(sides, alpha)
        return [
            self._value(
                known[side]
                if side in known
                else self._search(self._tested, side, alpha)
            )
            for side in sides
        ]


class _ByPivot(_Inversion):
    """Inverts (estimate - value) / se against one fixed null distribution."""

    def __init__(
        self, results: PermutationResults, outcome: Outcome, ratio: bool
    ) -> None:
        super().__init__(results, outcome, ratio)
        assert outcome.pivot is not None
        base = (outcome.pivot.base if ratio else 0.0) or 1.0
        self.guess = outcome.pivot.change / base
        self.step = (np.sqrt(outcome.pivot.variance) or abs(self.guess) or 1.0) / base

    def _test(self, effect: float) -> Outcome | None:
        return by_pivot(self.outcome, effect, self.ratio)


class _ByUndoing(_Inversion):
    """Inverts the test by taking each effect out of the responses, and testing anew.

    The effect is a shift of the later responses or, if ``ratio``, the log of a ratio.
    """

    def __init__(
        self, results: PermutationResults, outcome: Outcome, ratio: bool
    ) -> None:
        super().__init__(results, outcome, ratio)
        self._statistic = KINDS[str(outcome.builtin)]
        if outcome.builtin == "quantile":
            self._statistic = _as_it_was_run(results, outcome)
        sample = results._panel._sample
        factors = outcome.contrast.over_time
        affected = rows_of_last_group(results._spec, outcome.contrast)
        rows = np.flatnonzero(affected)
        y, time = sample.values[sample.rank[rows]], sample.time[rows]
        samples = [y[time == k] for k in outcome.span]
        centres = np.array(outcome.estimates)
        if np.isnan(centres).any():
            centres = np.array([np.median(y) for y in samples])
        if outcome.contrast.is_pair and not (ratio or any(outcome.widths)):
            self.decimals = _decimals(np.concatenate(samples))
        if ratio:
            # A measure has a ratio also where the responses have no log.
            has_log = "shift" in self._statistic.effects and min(map(min, samples)) > 0
            samples = [*map(np.log, samples)] if has_log else [np.zeros(1)]
            centres = np.log(centres.clip(1e-300))
            self.reach = _LARGEST_LOG_RATIO
        self.guess = float(factors @ centres)
        deviations = np.abs(np.concatenate([y - np.median(y) for y in samples]))
        self.step = float(np.median(deviations) or deviations.mean() or 1.0) / 2
        self.step *= np.abs(factors).sum() / 2
        if outcome.is_flipped:  # That would be dozens of standard errors.
            self.step *= _STEP_IN_ROOTS / np.sqrt(len(deviations))

    def _effect(self, value: float) -> float:
        return float(np.log1p(value)) if self.ratio else value

    def _value(self, effect: float) -> float:
        return float(np.expm1(effect)) if self.ratio else effect

    def _outcomes(
        self, effects: Sequence[float], run: Arrangements
    ) -> list[Outcome | None]:
        """Test each effect; None where that cannot be done."""
        spec = replace(self.results._spec, levels=np.array([self.outcome.level]))
        contrast, refit = self.outcome.contrast, self._statistic.needs_model
        try:
            specs = [undone(spec, contrast, x, self.ratio, refit) for x in effects]
            outcomes = run_tests(specs, {"": self._statistic}, [run])
        except InputError:
            if len(effects) == 1:
                return [None]
            return [self._outcomes([effect], run)[0] for effect in effects]
        return [None if o.obstacle or np.isnan(o.value) else o for (o,) in outcomes]

    def _test(self, effect: float) -> Outcome | None:
        return self._outcomes([effect], self.arrangements)[0]

    def _observed(self, effect: float) -> Outcome | None:
        """Return an effect's observed statistic and floors, with no valid null."""
        if (data := self._plain_pair) is None:
            return self._outcomes([effect], replace(self.arrangements, n_resamples=1))[
                0
            ]
        # One change in a quantile needs no new panel.
        sample, outcome, later = data._panel._sample, self.outcome, data._time > 0
        y = data.y.copy()
        y[later] = moved_by(y[later], -effect, self.ratio, sample.values)
        z = z_of_responses(data, y, outcome.level, outcome.widths[0])
        return replace(outcome, value=z, null_value=0.0).with_floors()

    @cached_property
    def _plain_pair(self) -> Comparison | None:
        """The rows of a test that compares the shares below a quantile, or None."""
        outcome = self.outcome
        if outcome.builtin != "quantile" or outcome.on_matched:
            return None
        data = self.results._rows(outcome.span)
        data = data._of_groups(outcome.domain, False, 2) if outcome.domain else data
        return data if data._is_plain_pair else None

    def _borrowing(self, sides: Sequence[str], alpha: float) -> dict[str, float]:
        """Return limits by side, each from the null distribution of one nearby effect.

        A studentised statistic's null distribution hardly moves with the effect, so a
        search computes only the observed value anew. The permutations are then run at
        the limit, and the search is repeated. A limit that does not settle is left out.
        """
        if not _can_borrow(self.results, self.outcome):
            return {}
        observed = cache(self._observed)

        def tested(near: Outcome, effect: float) -> Outcome | None:
            if self._is_own(effect):
                return self.outcome
            outcome = observed(effect)
            return outcome and replace(outcome, null=near.null, centre=near.centre)

        def search(side: str, near: Outcome) -> float:
            return self._search(partial(tested, near), side, alpha)

        trials = {side: search(side, self.outcome) for side in sides}
        if self.outcome.is_flipped:  # Those values are the same for any effect.
            return trials
        settled = {}
        for _ in range(_MOST_PASSES):
            trials = {side: x for side, x in trials.items() if np.isfinite(x)}
            if not trials:
                break
            outcomes = self._outcomes(list(trials.values()), self.arrangements)
            for (side, trial), near in zip(list(trials.items()), outcomes, strict=True):
                trials[side] = np.nan if near is None else search(side, near)
                if abs(trials[side] - trial) <= _NEAR * abs(trial - self.guess):
                    settled[side] = trials.pop(side)
        return settled


def _as_it_was_run(results: PermutationResults, outcome: Outcome) -> QuantileScore:
    """Return the test of a quantile with the widths that an outcome had."""
    groups = results._spec.groups
    chosen = dict.fromkeys(groups.labels if groups else [None], (0.0,))
    labels = list(chosen)
    for code, width in zip(outcome.domain or [0], outcome.widths, strict=True):
        chosen[labels[code]] = (width,)
    definition = SpreadDefinition(
        outcome.subject, [outcome.level], QuantileForm(), None
    )
    definition.level = outcome.level
    return QuantileScore(None, definition.with_chosen(chosen))


def _is_long(run: Arrangements) -> bool:
    return len(run) > _LONG_RUN and not run.exact


def _can_borrow(results: PermutationResults, outcome: Outcome) -> bool:
    """Return whether one effect's null distribution may serve for effects near it."""
    is_smooth = is_measure(outcome.builtin) and not outcome.heap
    return is_smooth and (
        outcome.is_flipped or _is_long(results._arrangements(outcome.span))
    )


def _decimals(y: Array) -> int | None:
    """Return the decimals to which responses with many ties were rounded, if any."""
    if 2 * len(np.unique(y)) > len(y):
        return None
    return next((d for d in range(_MOST_DECIMALS) if (y.round(d) == y).all()), None)


def confidence_limits(
    results: PermutationResults,
    alpha: float,
    ratio: bool,
    n_jobs: int | None,
    progress: Progress,
) -> tuple[Array, list[Note]]:
    """Return the limits, (n_outcomes, 2), and notes on why some are missing.

    If ``ratio``, they are of after over before. Otherwise they are on the scale of the
    test's null value.
    """
    spec = results._spec
    offset = float(ratio)
    ratio = ratio or spec.relative
    _check_invertible(results, ratio, bool(offset))
    hypothesis = spec.hypothesis
    sides = list(compress(["greater", "less"], hypothesis.sides))
    each_alpha = hypothesis.tail(alpha)
    methods = [
        _ByUndoing if can_undo(o, spec, ratio) else _ByPivot for o in results._outcomes
    ]
    limits = np.tile([-np.inf, np.inf], (len(methods), 1))
    limits[[ratio and method is _ByUndoing for method in methods], 0] = -1.0

    def find(task: tuple[int, list[str]]) -> list[float]:
        # In a worker the results come from a pickle, which lacks the code of a basis.
        restored = results if results._spec is spec else results._with(spec=spec)
        inversion = methods[task[0]](restored, restored._outcomes[task[0]], ratio)
        return inversion.limits(task[1], each_alpha)

    def store(task: tuple[int, list[str]], found: list[float]) -> int:
        limits[task[0], [int(side == "less") for side in task[1]]] = found
        return len(found)

    of_shares = [row for row, o in enumerate(results._outcomes) if o.tie]
    for row, (outcome, method) in enumerate(
        zip(results._outcomes, methods, strict=True)
    ):
        if method is _ByPivot and (
            not outcome.pivot or by_pivot(outcome, 1, ratio).obstacle
        ):
            limits[row] = np.nan  # It has no standard error, or no base.
    if len(results._panel._sample.values) == 2:
        # A shift of two values is no change in their shares.
        of_shares += [row for row, method in enumerate(methods) if method is _ByUndoing]
    limits[np.isnan(results._pvalues())] = limits[of_shares] = np.nan
    rows = np.flatnonzero(~np.isnan(limits[:, 0])).tolist()
    apart = [[side] for side in sides]
    tasks = [
        (row, together)
        for row in rows
        for together in (
            [sides] if _can_borrow(results, results._outcomes[row]) else apart
        )
    ]
    run_tasks(
        find,
        tasks,
        store,
        total=len(rows) * len(sides),
        unit="limits",
        n_jobs=n_jobs,
        progress=progress,
    )
    limits += offset
    if ratio == spec.relative or not spec.has_margin:
        for row in rows:
            outcome = results._outcomes[row]
            limits[row] = _coherent(limits[row], outcome, spec, alpha, ratio, offset)
    limits[limits[:, 0] == limits[:, 1]] = np.nan  # Ties give no certainty.
    unfitted = _untrusted_model_limits(results, limits + (ratio - offset), ratio)
    limits[unfitted] = np.nan
    notes = []
    for missing, category in ((of_shares, TiesWarning), (unfitted, ModelFitWarning)):
        if names := some(row_name(results, results._outcomes[row]) for row in missing):
            notes.append(cannot_move(names, category))
    return limits, notes


def limits_of_measures(results: PermutationResults, alpha: float) -> Array:
    """Return a summary's limits, (n_outcomes, 2), which only measures get.

    The limits of other statistics would assume that the whole distribution moved.
    """
    rows = [row for row, o in enumerate(results._outcomes) if is_measure(o.builtin)]
    limits = np.full((len(results._outcomes), 2), np.nan)
    if rows:
        measures = results._with(outcomes=[results._outcomes[row] for row in rows])
        limits[rows] = confidence_limits(measures, alpha, False, 1, "auto")[0]
    return limits


def _coherent(
    limits: Array,
    outcome: Outcome,
    spec: TestSpec,
    alpha: float,
    ratio: bool,
    offset: float,
) -> Array:
    """Adjust two limits, so that their interval agrees with the test's p-value.

    With ties a p-value need not fall steadily, so the two searches can cross. The
    interval of a measure also holds its estimate, where the summary shows that.
    ``offset`` is 1 if the limits are of after over before, and otherwise 0.
    """
    rejected = outcome.pvalue(spec.alternative) <= alpha
    points = list(limits)
    change = replace(outcome, contrast=outcome.contrast.scaled(ratio)).change
    is_shown = not (rejected and outcome.is_contrary)
    if is_measure(outcome.builtin) and is_shown and not np.isnan(change):
        points.append(change + offset)
    ends = np.array([min(points), max(points)])
    if not rejected:
        # For equivalence, the bound in doubt stands beyond one limit only.
        null = outcome.null_value + offset
        lower = ends[0] if outcome.side == "less" else min(ends[0], null)
        upper = ends[1] if outcome.side == "greater" else max(ends[1], null)
        return np.array([lower, upper])
    values = np.add(spec.values, offset)
    above, below = np.nextafter(values[0], np.inf), np.nextafter(values[-1], -np.inf)
    if spec.alternative == "equivalence":
        return ends.clip(above, below)
    return ends.clip(min=above) if outcome.rose else ends.clip(max=below)


def _untrusted_model_limits(
    results: PermutationResults, limits: Array, ratio: bool
) -> list[int]:
    """Return the places of the model's outcomes whose limits cannot be trusted.

    Taking an effect out spoils the fit if the basis has a term for a point mass. Limits
    that exclude the fitted change, or if ``ratio`` the fitted ratio, show a misfit too.
    """
    if (model := results._spec.model) is None:
        return []
    rows = []
    for row, outcome in enumerate(results._outcomes):
        if outcome.tie or outcome.obstacle or not outcome.is_fitted:
            continue
        before, *_, after = outcome.estimates
        with np.errstate(all="ignore"):
            estimate = np.divide(after, before) if ratio else outcome.change
        slack, (lower, upper) = PRECISION * abs(estimate), limits[row]
        # A point mass moves with the effect, and its term stays behind.
        if (
            model._has_point_mass
            or estimate < lower - slack
            or estimate > upper + slack
        ):
            rows.append(row)
    return rows


def _check_invertible(results: PermutationResults, ratio: bool, as_ratio: bool) -> None:
    """Refuse results whose tests cannot be inverted.

    ``ratio`` is whether the effect is a rescaling, and ``as_ratio`` whether the user
    asked for ``effect="ratio"``.
    """
    spec = results._spec
    for outcome in results._tested:
        check_margin(outcome, spec, ratio, "conf_int")
        if as_ratio and (spec.is_between or outcome.estimates[0] <= 0):
            raise InputError(
                "effect='ratio' needs one positive value before, which "
                f"{outcome.label!r} lacks. Leave it out; for a relative change, give "
                "the test relative=True."
            )
    if spec.model and any(outcome.is_fitted for outcome in results._outcomes):
        spec.model._check_basis_unchanged()
