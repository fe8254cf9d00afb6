"""The test of a null value other than 0.

Where a statistic follows a shift or a rescaling, that value is taken out of the later
occasion, and the usual test is run. Otherwise (estimate - value) / se is referred to
the permutations of the measure's usual z.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.data._panel import Panel
from drmperm.design._scheme import Arrangements
from drmperm.estimates._contrast import AnyContrast, Contrast
from drmperm.exceptions import DataWarning, InputError
from drmperm.permutation._engine import run_tests
from drmperm.permutation._pvalues import Outcome
from drmperm.statistics._base import Statistic, levels_of, needs_model, with_widths
from drmperm.statistics._catalogue import KINDS, is_measure
from drmperm.statistics._guard import no_error
from drmperm.statistics._spec import TestSpec

# The relative error of adding an effect, or of multiplying by its exponential.
_ROUNDING = 1e-15
# What only the data themselves can say of an outcome.
_DESCRIPTION = (
    *("contrast", "estimates", "notes", "pivot", "target"),
    *("plain", "sizes", "rotation_bias"),
)


def undone(
    spec: TestSpec, contrast: AnyContrast, effect: float, ratio: bool, refit: bool
) -> TestSpec:
    """Return the spec of one contrast, with an effect taken out of the responses.

    ``effect`` is a shift or, if ``ratio``, the log of a ratio; for a trend it is per
    unit of time. If the contrast has groups, only the last one's rows move. ``refit``
    is whether a statistic needs the model, which is then built on the new responses.
    """
    sample = spec.panel._sample
    times = contrast.over_time / (contrast.over_time @ contrast.over_time)
    # How often each occasion has had the effect since the first, and until the last.
    since, until = np.zeros((2, sample.n_occasions))
    since[list(contrast.span)] = times - times[0]
    until[list(contrast.span)] = times[-1] - times
    affected = rows_of_last_group(spec, contrast)

    def moved(effects: Array) -> Panel:
        def change(y: Array, time: Array) -> Array:
            rows = np.flatnonzero(affected & (effects != 0)[time])
            y = y.copy()
            y[rows] = moved_by(y[rows], effects[time[rows]], ratio, sample.values)
            return y

        return spec.panel._with_response(change)

    panel, model = moved(-effect * since), None
    if refit and spec.model:
        try:
            model = spec.model._on(panel)
        except InputError:  # Outside the basis's domain: move the earlier rows instead.
            panel = moved(effect * until)
            model = spec.model._on(panel)
    return replace(
        spec.on(panel, model),
        contrasts=[replace(contrast.scaled(False), groups=())],
        domains=[contrast.groups] if contrast.groups else spec.domains,
    )


def rows_of_last_group(spec: TestSpec, contrast: Contrast) -> Array:
    """Mark the rows of a contrast's last group; all rows if it names none."""
    if spec.groups and contrast.groups:
        return spec.groups.codes == contrast.groups[-1]
    return np.ones(spec.panel._sample.nobs, bool)


def moved_by(y: Array, effect: Array | float, ratio: bool, values: Array) -> Array:
    """Return y + effect or, if ``ratio``, y exp(effect).

    A result that misses one of the ascending ``values`` only by rounding is set to that
    value, so that ties stay ties.
    """
    moved = y * np.exp(effect) if ratio else y + effect
    slack = _ROUNDING * (np.abs(moved) + np.abs(y))
    near = values.take(np.searchsorted(values, moved - slack), mode="clip")
    return np.where(np.abs(near - moved) <= slack, near, moved)


def can_undo(outcome: Outcome, spec: TestSpec, ratio: bool) -> bool:
    """Return whether a shift, or if ``ratio`` a rescaling, can test a null value."""
    statistic = KINDS.get(str(outcome.builtin))
    if statistic is None or spec.composition or (ratio and spec.is_between):
        return False
    # A measure that follows both has a pivot only where a ratio cannot be undone.
    needs_pivot = outcome.pivot is not None and "shift" in statistic.effects
    if ratio and (needs_pivot or outcome.estimates[0] <= 0):
        return False
    return outcome.is_movable and ("ratio" if ratio else "shift") in statistic.effects


def by_pivot(outcome: Outcome, value: float, relative: bool) -> Outcome:
    """Return the outcome for a null ``value``, with the permuted values unchanged.

    The observed statistic becomes (estimate - value) / se, Fieller's pivot for a
    relative change in one group, or the t of ``estimate`` if ``by_design``.
    """
    assert outcome.pivot is not None
    z = outcome.pivot.z(value, relative and len(outcome.domain) < 2)
    tails: tuple[float, ...] = ()
    if guard := outcome.guard:
        t, tails = guard.tested(outcome.contrast.scaled(relative), value)
        z = t if outcome.by_design else z
    if np.isnan([z, *tails]).any():
        why = no_error(outcome.subject)
        return replace(outcome, value=np.nan, obstacle=why, null=np.empty(0))
    return replace(outcome, value=z, tails=tails, null_value=value).with_floors()


def check_margin(outcome: Outcome, spec: TestSpec, ratio: bool, what: str) -> None:
    """Refuse an outcome that has no test of a shift, or of a ratio.

    ``what`` names the caller in the message: "value=" or "conf_int".
    """
    if outcome.obstacle:
        return
    if outcome.builtin not in KINDS and not is_measure(outcome.builtin):
        raise InputError(
            f"{what} cannot serve the statistic {outcome.label!r}: only measures and "
            "the paper's statistics are known to rise with a shift. Run the test with "
            "those alone, or use DensityRatioResults.bootstrap."
        )
    if ratio and not (outcome.contrast.is_pair and spec.is_between <= spec.relative):
        cure = (
            "Give the test relative=True."
            if outcome.contrast.is_pair
            else "Use a shift."
        )
        raise InputError(f"{what} has no ratio for this contrast. {cure}")
    if is_measure(outcome.builtin):
        return
    sample = spec.panel._sample
    if ratio and (lowest := sample.y[np.isin(sample.time, outcome.span)][0]) <= 0:
        raise InputError(
            f"A ratio for {outcome.label!r} needs positive responses, but "
            f"{spec.panel._response_name!r} has {lowest:g}. Use a shift, or a measure."
        )


def run_with_margin(
    spec: TestSpec,
    statistics: Mapping[str, Statistic],
    runs: Sequence[Arrangements],
    **options: Any,
) -> list[Outcome]:
    """Return the outcomes for a spec's null value; ``options`` go to ``run_tests``."""
    if not spec.has_margin:
        return run_tests([spec], statistics, runs, **options)[0]
    statistics = with_widths(statistics, spec)  # before any response is moved
    options["described"] = True
    once = [replace(run, n_resamples=1) for run in runs]
    (usual,) = run_tests([spec], statistics, once, described=True)
    for outcome in usual:
        check_margin(outcome, spec, spec.relative, "value=")
    if not all(o.obstacle or can_undo(o, spec, spec.relative) for o in usual):
        (usual,) = run_tests([spec], statistics, runs, **options)
    options["described"] = False
    outcomes: list[Outcome] = []
    remaining = iter(usual)
    for contrast, run in zip(spec.contrasts, runs, strict=True):
        by_label = {
            label: list(
                islice(remaining, len(spec.domains) * len(levels_of(item, spec.levels)))
            )
            for label, item in statistics.items()
        }
        outcomes += _of_contrast(spec, statistics, contrast, run, by_label, options)
    return outcomes


def _of_contrast(
    spec: TestSpec,
    statistics: Mapping[str, Statistic],
    contrast: AnyContrast,
    run: Arrangements,
    usual: Mapping[str, list[Outcome]],
    options: Mapping[str, Any],
) -> Iterator[Outcome]:
    """Yield one contrast's outcomes at the spec's null value, or its two bounds.

    ``usual`` has, by label, the outcomes of the test of no change.
    """
    ratio = spec.relative
    movable = {
        label: statistics[label]
        for label, outcomes in usual.items()
        if any(can_undo(o, spec, ratio) and not o.obstacle for o in outcomes)
    }
    # For each null value, the outcomes of those statistics in their order.
    moved: list[Iterator[Outcome]] = []
    if movable:
        asked = replace(contrast, groups=spec.domains[0] if spec.is_between else ())
        refit = any(map(needs_model, movable.values()))
        effects = np.log1p(spec.values) if ratio else spec.values
        specs = [undone(spec, asked, effect, ratio, refit) for effect in effects]
        moved = list(map(iter, run_tests(specs, movable, [run], **options)))
    for label, outcomes in usual.items():
        for outcome in outcomes:
            tested = list(map(next, moved)) if label in movable else []
            if outcome.obstacle:  # Its value is that for no change.
                yield replace(outcome, value=np.nan)
            elif can_undo(outcome, spec, ratio):
                pairs = zip(tested, spec.values, strict=True)
                yield _most_in_doubt([_described(x, outcome, v) for x, v in pairs])
            else:
                yield _most_in_doubt([by_pivot(outcome, v, ratio) for v in spec.values])


def cannot_move(what: str, category: type[Warning] = DataWarning) -> Note:
    """Say why a statistic that is no measure has no margin, and so no interval."""
    return Note(
        f"There is no interval for {what}, and it cannot test value=: ties or the "
        "model rule out that the whole distribution moves together. Use 'quantile', "
        "a measure, or drmperm.estimate.",
        category,
    )


def _described(tested: Outcome, usual: Outcome, value: float) -> Outcome:
    """Return ``tested``, a test of moved responses, with the estimates of ``usual``.

    ``usual`` is the test of the real responses, and ``value`` what was taken out.
    """
    description = {name: getattr(usual, name) for name in _DESCRIPTION}
    if usual.tie or (np.isnan(tested.value) and not tested.obstacle):
        description |= {"obstacle": cannot_move(repr(usual.label)), "null": np.empty(0)}
    return replace(tested, null_value=value, **description)


def _most_in_doubt(outcomes: list[Outcome]) -> Outcome:
    """Return the only outcome or, of two bounds, the one with the larger p-value."""
    if len(outcomes) == 1:
        return outcomes[0]
    low, high = outcomes
    both = replace(low, side="greater"), replace(high, side="less")
    return max(both, key=lambda o: np.nan_to_num(o.pvalue("equivalence"), nan=2.0))
