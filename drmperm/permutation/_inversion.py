"""Confidence limits: the effects that the test does not reject."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq

from drmperm._utils.arrays import LARGEST
from drmperm._utils.checks import warn
from drmperm._utils.parallel import run_tasks
from drmperm._utils.typing import Array, Progress
from drmperm.data._panel_data import PanelData
from drmperm.exceptions import InputError, ModelFitWarning, TiesWarning
from drmperm.permutation._cautions import row_name
from drmperm.permutation._evaluation import run_here
from drmperm.permutation._pvalues import Outcome
from drmperm.permutation._question import Question
from drmperm.permutation._record import Record
from drmperm.reporting._format import some
from drmperm.statistics._catalogue import KINDS, is_measure

_MOST_DOUBLINGS = 24
# A limit is found to this share of the first step or, in a run of more than so many
# random permutations, to this share of its distance from the estimate. With 10,001
# permutations the Monte Carlo error is twice that.
_PRECISION = 1e-6
_LONG_RUN = 1000
_ENOUGH = 0.007
_LARGEST_LOG_RATIO = 100.0
_MOST_DECIMALS = 3
# The relative error of adding an effect, or of multiplying by its exponential.
_ROUNDING = 1e-15


class _Inversion:
    """The test of one outcome, as a function of a shift or of the log of a ratio."""

    def __init__(self, record: Record, outcome: Outcome, ratio: bool) -> None:
        self.record = record
        self.outcome = outcome
        self.ratio = ratio
        self.arrangements = record.arrangements(outcome.span)
        sample = record.panel.sample
        contrast = np.array(outcome.contrast)
        times = contrast / (contrast @ contrast)
        # How often each occasion has had the effect since the first, and until the
        # last.
        self._since, self._until = np.zeros((2, sample.n_occasions))
        self._since[list(outcome.span)] = times - times[0]
        self._until[list(outcome.span)] = times[-1] - times
        self._affected = np.ones(sample.nobs, bool)
        if groups := record.aim.groups:
            self._affected = groups.codes == outcome.domain[-1]
        sides = [sample.y[self._affected & (sample.time == k)] for k in outcome.span]
        centres = np.array(outcome.estimates)
        if np.isnan(centres).any():
            centres = np.array([np.median(y) for y in sides])
        self.decimals = None
        if not (ratio or record.aim.is_trend):
            self.decimals = _decimals(np.concatenate(sides))
        if ratio:
            # A standard deviation has a ratio also where the responses have no log.
            sides = [np.zeros(1)] if outcome.builtin == "std" else [*map(np.log, sides)]
            centres = np.log(centres.clip(1e-300))
        self.guess = float(contrast @ centres)
        deviations = np.abs(np.concatenate([y - np.median(y) for y in sides]))
        self.step = float(np.median(deviations) or deviations.mean() or 1.0) / 2
        self.step *= np.abs(contrast).sum() / 2

    def _moved(self, effects: Array) -> PanelData:
        values = self.record.panel.sample.values

        def change(y: Array, time: Array) -> Array:
            rows = np.flatnonzero(self._affected & (effects != 0)[time])
            own, effect = y[rows], effects[time[rows]]
            moved = own * np.exp(effect) if self.ratio else own + effect
            y = y.copy()
            y[rows] = _snapped(moved, values, own)
            return y

        return self.record.panel.with_response(change)

    def _question(self, effect: float) -> Question:
        """Take the effect out of the later occasion."""
        outcome = self.outcome
        statistic = KINDS[str(outcome.builtin)]
        panel = self._moved(-effect * self._since)
        spec = None
        if statistic.needs_model and (model := self.record.spec):
            try:
                spec = model.on(panel)
            except InputError:  # That left the domain of a log: raise the other one.
                panel = self._moved(effect * self._until)
                spec = model.on(panel)
        old = self.record.panel.sample
        aim = self.record.aim.within(outcome.domain, old, panel.sample)
        levels = np.array([outcome.level])
        return Question(panel, spec, {"": statistic}, levels, aim=aim)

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
        run = self.arrangements
        long = len(run) > _LONG_RUN and not run.exact
        enough = long * _ENOUGH * min(np.sqrt(10001 / len(run)), 1)
        accepted, rejected = _bracket(
            margin, sign * self.guess, self.step, reach, enough
        )
        if self.outcome.caveat.heap and accepted == sign * self.guess:
            rejected = accepted  # Nothing beyond the estimate was accepted.
        found = sign * _closed_limit(margin, accepted, rejected, self.decimals) + 0.0
        return float(np.exp(found)) if self.ratio else found


def _snapped(moved: Array, values: Array, y: Array) -> Array:
    """Put responses that miss one of the values only by rounding on that value."""
    slack = _ROUNDING * (np.abs(moved) + np.abs(y))
    near = values.take(np.searchsorted(values, moved - slack), mode="clip")
    return np.where(np.abs(near - moved) <= slack, near, moved)


def _decimals(y: Array) -> int | None:
    """Return the decimals to which responses with many ties were rounded, if any."""
    if 2 * len(np.unique(y)) > len(y):
        return None
    return next((d for d in range(_MOST_DECIMALS) if (y.round(d) == y).all()), None)


def _bracket(
    margin: Callable[[float], float],
    guess: float,
    step: float,
    reach: float,
    enough: float,
) -> tuple[float, float]:
    """Return an accepted and a rejected effect, either side of where a margin rises.

    The search starts from 0, so that the limit agrees with the test's own p-value.
    Where no crossing can be shown, both are the last word that the data allow.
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
            return _narrow(
                margin,
                near,
                far,
                max(_PRECISION * step, enough * _distance(margin, near, far, guess)),
            )
        near = far
    return (np.inf, np.inf) if direction > 0 else (near, near)


def _distance(
    margin: Callable[[float], float], near: float, far: float, guess: float
) -> float:
    """Estimate how far the crossing is from the guess, by a straight line."""
    rise = margin(far) - margin(near)
    if not np.isfinite(rise):
        return 0.0
    return abs(near - margin(near) * (far - near) / rise - guess)


def _narrow(
    margin: Callable[[float], float], near: float, far: float, precision: float
) -> tuple[float, float]:
    ends = {}

    def recorded(x: float) -> float:
        # An effect that cannot be tested is not rejected.
        value = np.clip(np.nan_to_num(margin(x), nan=-1.0), -LARGEST, LARGEST)
        ends[value > 0] = x  # Brent's method brackets by the latest of each sign.
        return value

    brentq(recorded, near, far, xtol=precision, disp=False)
    return ends[False], ends[True]


def _closed_limit(
    margin: Callable[[float], float],
    accepted: float,
    rejected: float,
    decimals: int | None,
) -> float:
    """Choose a limit that leaves out no accepted effect, and lets in no round one.

    A shift by a whole unit of rounded data makes new ties. The test can accept it
    and yet reject the effects on both sides.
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

    of_shares = [row for row, o in enumerate(record.outcomes) if o.caveat.tie]
    limits[np.isnan(record.pvalues())] = limits[of_shares] = np.nan
    rows = np.flatnonzero(~np.isnan(limits[:, 0])).tolist()
    tasks = [(row, side) for row in rows for side in sides]
    run_tasks(
        find,
        tasks,
        store,
        total=len(tasks),
        unit="limits",
        n_jobs=n_jobs,
        progress=progress,
    )
    for row in rows:
        outcome = record.outcomes[row]
        rejected = outcome.pvalue(record.alternative) <= alpha
        limits[row] = _coherent(limits[row], outcome, rejected, ratio)
    if of_shares:
        names = some(row_name(record, record.outcomes[row]) for row in of_shares)
        warn(
            TiesWarning(
                f"There is no interval for {names}, which compared shares at a tied "
                "value. Use the statistic 'quantile' for the percentile, or "
                "drmperm.estimate with ShareBelow for the share."
            )
        )
    _warn_if_no_pure_change(record, limits, ratio)
    return limits


def _coherent(limits: Array, outcome: Outcome, rejected: bool, ratio: bool) -> Array:
    """Return an interval that holds both limits, and agrees with the test.

    With ties a p-value need not fall steadily, so the two searches can cross. The
    interval of a measure also holds its estimate.
    """
    held = list(limits)
    before, *_, after = outcome.estimates
    if is_measure(outcome.builtin) and (before > 0 or not ratio):
        held.append(after / before if ratio else outcome.change)
    lower, upper = min(held), max(held)
    none = float(ratio)
    if not rejected:
        return np.array([min(lower, none), max(upper, none)])
    if outcome.rose:
        return np.maximum([lower, upper], np.nextafter(none, np.inf))
    return np.minimum([lower, upper], np.nextafter(none, -np.inf))


def _warn_if_no_pure_change(record: Record, limits: Array, ratio: bool) -> None:
    """Warn where taking the effect out has left the model unable to fit."""
    if record.spec is None:
        return
    # A point mass moves with the effect, and its term stays behind.
    has_point_mass = record.spec.has_point_mass
    for outcome, (lower, upper) in zip(record.outcomes, limits, strict=True):
        if outcome.caveat.tie or not KINDS[str(outcome.builtin)].needs_model:
            continue
        before, *_, after = outcome.estimates
        with np.errstate(all="ignore"):
            seen = np.divide(after, before) if ratio else outcome.change
        slack = _PRECISION * abs(seen)
        misses = seen < lower - slack or seen > upper + slack
        if misses or has_point_mass:
            sign = (
                f"it leaves out the fitted {'ratio' if ratio else 'change'}, {seen:.4g}"
                if misses
                else "the basis has a point mass, which stays where it is"
            )
            warn(
                ModelFitWarning(
                    f"The interval for {outcome.label!r} assumes that the whole "
                    f"distribution {'was rescaled' if ratio else 'shifted'}, but "
                    f"{sign}. Use the statistic 'quantile' or Mean, or "
                    "drmperm.estimate."
                )
            )
            return


def _check_invertible(record: Record, ratio: bool) -> None:
    sample = record.panel.sample
    effect = "ratio" if ratio else "shift"
    aim = record.aim
    if aim.is_standardised or (ratio and (aim.is_trend or aim.is_between)):
        what = "a standardised test" if aim.is_standardised else "this test for a ratio"
        raise InputError(
            f"conf_int cannot invert {what}. drmperm.estimate gives the same contrast, "
            "with its interval."
        )
    for outcome in record.outcomes:
        if outcome.builtin is None:
            raise InputError(
                f"conf_int cannot invert the statistic {outcome.label!r}: only the "
                "built-in ones are known to rise with a shift. Run the test with those "
                "alone, or use DensityRatioResults.bootstrap."
            )
        if outcome.builtin not in KINDS or effect not in KINDS[outcome.builtin].effects:
            cure = (
                "Run the test without it; drmperm.estimate gives its change and "
                "interval."
            )
            if outcome.builtin == "std":
                cure = "Use effect='ratio'."
            raise InputError(
                f"conf_int cannot invert the statistic {outcome.label!r}: a {effect} "
                f"of the responses is no {effect} of the {outcome.subject}. {cure}"
            )
    kinds = {str(outcome.builtin) for outcome in record.outcomes}
    if record.spec and any(KINDS[kind].needs_model for kind in kinds):
        record.spec.check_basis_unchanged()
    lowest = sample.y[np.isin(sample.time, record.spans)][0]
    if ratio and lowest <= 0 and kinds != {"std"}:
        raise InputError(
            f"effect='ratio' needs positive responses, but "
            f"{record.panel.response_name!r} has {lowest:g}. Use effect='shift'."
        )
