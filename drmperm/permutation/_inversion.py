"""Confidence limits: the effects that the test does not reject."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq

from drmperm._utils.parallel import run_tasks
from drmperm._utils.typing import Array, Progress
from drmperm.data._panel_data import PanelData
from drmperm.exceptions import InputError
from drmperm.permutation._evaluation import Question, run_here
from drmperm.permutation._pvalues import Outcome
from drmperm.permutation._record import Record
from drmperm.statistics._catalogue import BUILTIN

_MOST_DOUBLINGS = 24
_PRECISION = 1e-6  # as a share of the first step
_LARGEST_LOG_RATIO = 100.0


class _Inversion:
    """The test of one outcome, as a function of a shift or of the log of a ratio."""

    def __init__(self, record: Record, outcome: Outcome, ratio: bool) -> None:
        self.record = record
        self.outcome = outcome
        self.ratio = ratio
        self.arrangements = record.arrangements(outcome.pair)
        sample = record.panel.sample
        sides = [sample.y[sample.time == k] for k in outcome.pair]
        centres = np.array(outcome.estimates)
        if np.isnan(centres).any():
            centres = np.array([np.median(y) for y in sides])
        if ratio:
            sides = [np.log(y) for y in sides]
            centres = np.log(centres.clip(1e-300))
        self.guess = float(centres[1] - centres[0])
        deviations = np.abs(np.concatenate([y - np.median(y) for y in sides]))
        self.step = float(np.median(deviations) or deviations.mean() or 1.0) / 2

    def _moved(self, occasion: int, effect: float) -> PanelData:
        def change(y: Array, time: Array) -> Array:
            moved = y * np.exp(effect) if self.ratio else y + effect
            return np.where(time == occasion, moved, y)

        return self.record.panel.with_response(change)

    def _question(self, effect: float) -> Question:
        """Take the effect out of the later occasion."""
        outcome = self.outcome
        before, after = outcome.pair
        statistic = BUILTIN[str(outcome.builtin)]
        panel = self._moved(after, -effect)
        spec = None
        if statistic.needs_model and (model := self.record.spec):
            try:
                spec = model.on(panel)
            except InputError:  # That left the domain of a log: raise the other one.
                panel = self._moved(before, effect)
                spec = model.on(panel)
        return Question(panel, spec, {"": statistic}, np.array([outcome.level]))

    def margin(self, effect: float, side: str, alpha: float) -> float:
        """Return a number that is positive just when this effect is rejected."""
        outcome = self.outcome
        if effect:
            try:
                outcome = run_here(self._question(effect), self.arrangements)[0]
            except InputError:
                return np.nan
        return np.nan if np.isnan(outcome.observed) else outcome.margin(side, alpha)

    def limit(self, side: str, alpha: float) -> float:
        """Return the upper limit for the side "less", and the lower for "greater"."""
        sign = 1 if side == "less" else -1
        margin = cache(lambda x: self.margin(sign * x, side, alpha))
        reach = _LARGEST_LOG_RATIO if self.ratio else np.inf
        found = sign * _crossing(margin, sign * self.guess, self.step, reach)
        return float(np.exp(found)) if self.ratio else found


def _crossing(
    margin: Callable[[float], float], guess: float, step: float, reach: float
) -> float:
    """Find where a rising margin turns positive; infinity if that cannot be shown.

    The search starts from 0, so that the limit agrees with the test's own p-value.
    """
    direction = -1 if margin(0.0) > 0 else 1
    origin = direction * max(direction * guess, 0.0)
    trials = [origin] + [
        origin + direction * step * 2**k for k in range(_MOST_DOUBLINGS)
    ]
    near = 0.0
    for far in trials:
        if abs(far) > reach or np.isnan(margin(far)):
            break
        if (margin(far) > 0) == (direction > 0):
            # An effect that cannot be tested is not rejected.
            return brentq(
                lambda x: np.clip(np.nan_to_num(margin(x), nan=-1.0), -1e150, 1e150),
                near,
                far,
                xtol=_PRECISION * step,
                disp=False,
            )
        near = far
    return np.inf if direction > 0 else near


def confidence_limits(
    record: Record, alpha: float, ratio: bool, n_jobs: int | None, progress: Progress
) -> Array:
    """Return a lower and an upper limit for each outcome."""
    _check_invertible(record, ratio)
    two_sided = record.alternative == "two-sided"
    sides = ["greater", "less"] if two_sided else [record.alternative]
    limits = np.tile([0.0 if ratio else -np.inf, np.inf], (len(record.outcomes), 1))

    def find(task: tuple[int, str]) -> float:
        inversion = _Inversion(record, record.outcomes[task[0]], ratio)
        return inversion.limit(task[1], alpha / len(sides))

    def store(task: tuple[int, str], limit: float) -> int:
        limits[task[0], int(task[1] == "less")] = limit
        return 1

    tasks = [(row, side) for row in range(len(limits)) for side in sides]
    run_tasks(
        find,
        tasks,
        store,
        total=len(tasks),
        unit="limits",
        n_jobs=n_jobs,
        progress=progress,
    )
    return limits


def _check_invertible(record: Record, ratio: bool) -> None:
    sample = record.panel.sample
    for outcome in record.outcomes:
        if outcome.builtin is None:
            raise InputError(
                f"conf_int cannot invert the statistic {outcome.label!r}: only the "
                "built-in ones are known to rise with a shift. Run the test with those "
                "alone, or use DensityRatioResults.bootstrap."
            )
    models = any(
        BUILTIN[str(outcome.builtin)].needs_model for outcome in record.outcomes
    )
    if models and record.spec:
        record.spec.basis.tabulate(sample)  # A basis lost in saving says so here.
    lowest = sample.y[np.isin(sample.time, record.pairs)][0]
    if ratio and lowest <= 0:
        raise InputError(
            f"effect='ratio' needs positive responses, but "
            f"{record.panel.response_name!r} has {lowest:g}. Use "
            "effect='shift'."
        )
