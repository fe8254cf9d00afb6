"""Confidence limits: the effects that the test does not reject."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from drmperm._utils.checks import warn
from drmperm._utils.notes import give_warnings
from drmperm._utils.parallel import run_tasks
from drmperm._utils.typing import Array, Progress
from drmperm.data._panel_data import PanelData
from drmperm.exceptions import InputError, ModelFitWarning, TiesWarning
from drmperm.measures._quantiles import Quantile
from drmperm.permutation._crossing import PRECISION, bracket, closed_limit
from drmperm.permutation._engine import run_tests
from drmperm.permutation._notes import row_name, ties_at_quantiles
from drmperm.permutation._pvalues import Outcome
from drmperm.permutation._record import Record
from drmperm.permutation._scheme import Arrangements
from drmperm.reporting._format import some
from drmperm.statistics._catalogue import KINDS, is_measure, test_of
from drmperm.statistics._spec import TestSpec

# In a run of more than so many random permutations, a limit is found to this share of
# its distance from the estimate. With 10,001, its Monte Carlo error is twice that.
_LONG_RUN = 1000
_ENOUGH = 0.007
# The permuted values of one effect serve for others within this share of that distance.
_NEAR = 0.03
_MOST_PASSES = 3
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
        self._statistic = KINDS[str(outcome.builtin)]
        if outcome.width:
            self._statistic = test_of(Quantile(outcome.level, width=outcome.width))
        self.arrangements = record.arrangements(outcome.span)
        sample = record.panel.sample
        contrast = outcome.contrast.over_time
        times = contrast / (contrast @ contrast)
        # How often each occasion has had the effect since the first, and until the
        # last.
        self._since, self._until = np.zeros((2, sample.n_occasions))
        self._since[list(outcome.span)] = times - times[0]
        self._until[list(outcome.span)] = times[-1] - times
        self._affected = np.ones(sample.nobs, bool)
        if groups := record.spec.groups:
            self._affected = groups.codes == outcome.domain[-1]
        sides = [sample.y[self._affected & (sample.time == k)] for k in outcome.span]
        centres = np.array(outcome.estimates)
        if np.isnan(centres).any():
            centres = np.array([np.median(y) for y in sides])
        self.decimals = None
        if outcome.contrast.is_pair and not (ratio or outcome.width):
            self.decimals = _decimals(np.concatenate(sides))
        if ratio:
            # A standard deviation has a ratio also where the responses have no log.
            sides = [np.zeros(1)] if _is_spread(outcome) else [*map(np.log, sides)]
            centres = np.log(centres.clip(1e-300))
        self.guess = float(contrast @ centres)
        deviations = np.abs(np.concatenate([y - np.median(y) for y in sides]))
        self.step = float(np.median(deviations) or deviations.mean() or 1.0) / 2
        self.step *= np.abs(contrast).sum() / 2

    def _moved(self, effects: Array) -> PanelData:
        values = self.record.panel.sample.values

        def change(y: Array, time: Array) -> Array:
            rows = np.flatnonzero(self._affected & (effects != 0)[time])
            before, effect = y[rows], effects[time[rows]]
            moved = before * np.exp(effect) if self.ratio else before + effect
            y = y.copy()
            y[rows] = _snapped(moved, values, before)
            return y

        return self.record.panel.with_response(change)

    def _spec(self, effect: float) -> TestSpec:
        """Ask for the one outcome, with the effect taken out of the later occasion."""
        outcome, spec = self.outcome, self.record.spec
        panel = self._moved(-effect * self._since)
        model = None
        if self._statistic.needs_model and spec.model:
            try:
                model = spec.model.on(panel)
            except InputError:  # That left the domain of a log: raise the other one.
                panel = self._moved(effect * self._until)
                model = spec.model.on(panel)
        return replace(
            spec.on(panel, model),
            contrasts=[replace(outcome.contrast, groups=())],
            domains=[outcome.domain],
            levels=np.array([outcome.level]),
        )

    def _outcomes(
        self, effects: Sequence[float], run: Arrangements
    ) -> list[Outcome | None]:
        """Test each effect; None where that cannot be done."""
        try:
            specs = list(map(self._spec, effects))
            found = run_tests(specs, {"": self._statistic}, [run])
        except InputError:
            if len(effects) == 1:
                return [None]
            return [self._outcomes([effect], run)[0] for effect in effects]
        return [None if np.isnan(outcome.value) else outcome for (outcome,) in found]

    def _tested(self, effect: float) -> Outcome | None:
        return (
            self._outcomes([effect], self.arrangements)[0] if effect else self.outcome
        )

    def _search(
        self, tested: Callable[[float], Outcome | None], side: str, alpha: float
    ) -> float:
        """Return the upper limit for the side "less", and the lower for "greater"."""
        sign = 1 if side == "less" else -1

        @cache
        def margin(x: float) -> float:
            """Return a number that is positive just when an effect is rejected."""
            outcome = tested(sign * x)
            return np.nan if outcome is None else outcome.margin(side, alpha)

        reach = _LARGEST_LOG_RATIO if self.ratio else np.inf
        run = self.arrangements
        enough = _is_long(run) * _ENOUGH * min(np.sqrt(10001 / len(run)), 1)
        accepted, rejected = bracket(
            margin, sign * self.guess, self.step, reach, enough
        )
        if self.outcome.heap and accepted == sign * self.guess:
            rejected = accepted  # Nothing beyond the estimate was accepted.
        decimals = self.decimals
        if decimals is not None and 10.0**-decimals < enough * abs(
            rejected - sign * self.guess
        ):
            decimals = None  # The data's unit is below the precision.
        return sign * closed_limit(margin, accepted, rejected, decimals) + 0.0

    def _borrowing(self, sides: Sequence[str], alpha: float) -> dict[str, float]:
        """Find limits with the permuted values of one effect near each.

        Those of a studentised statistic hardly move with the effect, so only the
        observed value is found anew. A limit that does not settle is left out.
        """
        once = replace(self.arrangements, n_resamples=1)
        observed = cache(lambda effect: self._outcomes([effect], once)[0])

        def tested(near: Outcome, effect: float) -> Outcome | None:
            outcome = observed(effect) if effect else None
            if outcome is None:
                return None if effect else self.outcome
            return replace(outcome, null=near.null, centre=near.centre)

        def search(side: str, near: Outcome) -> float:
            return self._search(partial(tested, near), side, alpha)

        trials = {side: search(side, self.outcome) for side in sides}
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

    def limits(self, sides: Sequence[str], alpha: float) -> list[float]:
        """Return the limit of each side, whose test has the level alpha."""
        known = (
            self._borrowing(sides, alpha)
            if _can_borrow(self.record, self.outcome)
            else {}
        )
        found = [
            known[side] if side in known else self._search(self._tested, side, alpha)
            for side in sides
        ]
        return np.exp(found).tolist() if self.ratio else found


def _is_spread(outcome: Outcome) -> bool:
    """Return whether a measure follows a rescaling and ignores a shift."""
    return outcome.builtin in KINDS and KINDS[outcome.builtin].effects == ("ratio",)


def _is_long(run: Arrangements) -> bool:
    return len(run) > _LONG_RUN and not run.exact


def _can_borrow(record: Record, outcome: Outcome) -> bool:
    """Return whether an outcome's permuted values change smoothly with an effect."""
    is_smooth = is_measure(outcome.builtin) and not outcome.heap
    return is_smooth and _is_long(record.arrangements(outcome.span))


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


def confidence_limits(
    record: Record, alpha: float, ratio: bool, n_jobs: int | None, progress: Progress
) -> Array:
    """Return a lower and an upper limit for each outcome."""
    _check_invertible(record, ratio)
    two_sided = record.spec.alternative == "two-sided"
    sides = ["greater", "less"] if two_sided else [record.spec.alternative]
    limits = np.tile([0.0 if ratio else -np.inf, np.inf], (len(record.outcomes), 1))

    def find(task: tuple[int, list[str]]) -> list[float]:
        inversion = _Inversion(record, record.outcomes[task[0]], ratio)
        return inversion.limits(task[1], alpha / len(sides))

    def store(task: tuple[int, list[str]], found: list[float]) -> int:
        limits[task[0], [int(side == "less") for side in task[1]]] = found
        return len(found)

    of_shares = [row for row, o in enumerate(record.outcomes) if o.tie]
    limits[np.isnan(record.pvalues())] = limits[of_shares] = np.nan
    rows = np.flatnonzero(~np.isnan(limits[:, 0])).tolist()
    apart = [[side] for side in sides]
    tasks = [
        (row, together)
        for row in rows
        for together in (
            [sides] if _can_borrow(record, record.outcomes[row]) else apart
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
    for row in rows:
        outcome = record.outcomes[row]
        rejected = outcome.pvalue(record.spec.alternative) <= alpha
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
    if len(record.panel.sample.values) == 2:
        warn(
            TiesWarning(
                "The response has only two values, so a shift of it is no change in a "
                "share, and these limits can be far too close. Use drmperm.estimate, "
                "whose interval is for a share."
            )
        )
    if (limits[:, 0] == limits[:, 1]).any():
        give_warnings(ties_at_quantiles(record, misleads=True))
    _warn_if_no_pure_change(record, limits, ratio)
    return limits


def _coherent(limits: Array, outcome: Outcome, rejected: bool, ratio: bool) -> Array:
    """Return an interval that holds both limits, and agrees with the test.

    With ties a p-value need not fall steadily, so the two searches can cross. The
    interval of a measure also holds its estimate, where the summary shows that.
    """
    held = list(limits)
    before, *_, after = outcome.estimates
    is_shown = not (rejected and outcome.is_contrary)
    if is_measure(outcome.builtin) and is_shown and (before > 0 or not ratio):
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
    if (model := record.spec.model) is None:
        return
    # A point mass moves with the effect, and its term stays behind.
    has_point_mass = model.has_point_mass
    for outcome, (lower, upper) in zip(record.outcomes, limits, strict=True):
        if outcome.tie or not KINDS[str(outcome.builtin)].needs_model:
            continue
        before, *_, after = outcome.estimates
        with np.errstate(all="ignore"):
            seen = np.divide(after, before) if ratio else outcome.change
        slack = PRECISION * abs(seen)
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
    spec = record.spec
    has_ratio = spec.contrasts[0].is_pair and not spec.is_between
    if spec.composition or (ratio and not has_ratio):
        what = "a standardised test" if spec.composition else "this test for a ratio"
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
            if _is_spread(outcome):
                cure = "Use effect='ratio'."
            raise InputError(
                f"conf_int cannot invert the statistic {outcome.label!r}: a {effect} "
                f"of the responses is no {effect} of the {outcome.subject}. {cure}"
            )
    kinds = {str(outcome.builtin) for outcome in record.outcomes}
    if spec.model and any(KINDS[kind].needs_model for kind in kinds):
        spec.model.check_basis_unchanged()
    lowest = sample.y[np.isin(sample.time, record.spans)][0]
    if ratio and lowest <= 0 and not all(map(_is_spread, record.outcomes)):
        raise InputError(
            f"effect='ratio' needs positive responses, but "
            f"{record.panel.response_name!r} has {lowest:g}. Use effect='shift'."
        )
