"""Estimate how often each test rejects."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from drmperm._utils.checks import (
    check_cells,
    check_count,
    check_flag,
    check_level,
    distinct_levels,
)
from drmperm._utils.notes import give_warnings
from drmperm._utils.parallel import run_tasks
from drmperm._utils.random import draw_entropy, stream
from drmperm._utils.typing import Progress, Seed
from drmperm.basis._formula import make_basis
from drmperm.basis._terms import Basis
from drmperm.data._panel import Panel
from drmperm.data._periods import Periods, pooled, read_periods
from drmperm.data._scope import callers_scope
from drmperm.estimates._contrast import changes_of, read_contrasts
from drmperm.exceptions import (
    ConvergenceError,
    InputError,
    InputTypeError,
)
from drmperm.model._model import DensityRatioModel
from drmperm.permutation._margin import run_with_margin
from drmperm.permutation._pvalues import Outcome
from drmperm.permutation._scheme import Arrangements, Scheme
from drmperm.reporting._format import exact, percent, test_label
from drmperm.simulation._plan import RotatingPlan, draw_panel, occasions_of
from drmperm.simulation._results import PowerResults, failure_notes
from drmperm.simulation._textbook import ClassicalT, ClassicalWilcoxon
from drmperm.statistics._base import Builtin, Statistic, Wrapped, needs_model
from drmperm.statistics._catalogue import check_statistics, names_for, resolve, tests_of
from drmperm.statistics._comparison import Comparison
from drmperm.statistics._spec import TestSpec

_FIRST_TWO = (0, 1)
_TEXTBOOK = (ClassicalT, ClassicalWilcoxon)
_NAMED = {kind.name: kind() for kind in _TEXTBOOK}


def _may_fit(statistic: Statistic) -> bool:
    """Return whether a statistic needs a model or, being the user's, may want one."""
    return needs_model(statistic) or not isinstance(statistic, Builtin | Wrapped)


@dataclass(frozen=True)
class _Repetition:
    """Simulates one panel and tests it, on plain arrays."""

    plan: RotatingPlan
    population: Any
    statistics: Mapping[str, Statistic]
    basis: Basis
    periods: Periods | None
    spec: TestSpec  # of no panel yet
    n_resamples: int
    entropy: int

    def model(
        self, panel: Panel, statistics: list[Statistic]
    ) -> DensityRatioModel | None:
        """Build the model, unless no statistic can use it."""
        if any(map(needs_model, statistics)):
            return DensityRatioModel._build(panel, self.basis)
        if any(map(_may_fit, statistics)):
            with suppress(InputError, ConvergenceError):  # It may not ask for fits.
                return DensityRatioModel._build(panel, self.basis)
        return None

    def test(
        self, panel: Panel, statistics: Mapping[str, Statistic], run: Arrangements
    ) -> tuple[list[Outcome], str]:
        """Run the statistics that this panel allows; say why not the others."""
        if statistics and run.scheme.n_arrangements == 1:
            return [], "There is nothing to permute. Set permute_unmatched=True."
        try:
            model = self.model(panel, list(statistics.values()))
            spec = replace(self.spec, panel=panel, model=model)
            return run_with_margin(spec, statistics, [run]), ""
        except InputTypeError:  # a mistake in the user's code, whatever the panel
            raise
        except (InputError, ConvergenceError) as error:
            reason = str(error)
        apart = statistics.items() if len(statistics) > 1 else []
        return [o for k, s in apart for o in self.test(panel, {k: s}, run)[0]], reason

    def __call__(self, number: int) -> tuple[dict[str, float], int, str]:
        """Return the p-values found, the failed permutations, and why any lack."""
        rng = stream(self.entropy, number)
        panel = draw_panel(self.plan, self.population, rng)
        if self.periods:
            panel = pooled(panel, self.periods)
        spec = self.spec
        scheme = Scheme(panel._sample, spec.contrasts[0].span, spec.permute_unmatched)
        run = Arrangements(scheme, self.n_resamples, draw_entropy(rng))
        pvalues: dict[str, float] = {}
        permuted = {}
        for label, statistic in self.statistics.items():
            if isinstance(statistic, _TEXTBOOK):
                comparison = Comparison(
                    replace(spec, panel=panel), spec.contrasts[0], scheme
                )
                pvalues[label] = statistic.pvalue(comparison, spec.alternative)
            else:
                permuted[label] = statistic
        outcomes, reason = self.test(panel, permuted, run)
        n_failed = 0
        for outcome in outcomes:
            failed = np.isnan(outcome.value)
            pvalue = np.nan if failed else outcome.pvalue(spec.alternative)
            pvalues[test_label(outcome.label, outcome.level)] = pvalue
            n_failed += 0 if failed else outcome.n_failed
        return pvalues, n_failed, reason


def power_study(
    plan: RotatingPlan,
    population: Any,
    statistic: Any,
    *,
    q: Any = 0.5,
    basis: Any = "normal",
    occasions: Any = _FIRST_TWO,
    pool: Any = None,
    alternative: str = "two-sided",
    value: Any = 0,
    relative: bool = False,
    permute_unmatched: bool = True,
    composite: bool = False,
    alpha: float = 0.05,
    n_repetitions: int = 1000,
    n_resamples: int = 201,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: Progress = "auto",
    eval_env: Any = 0,
) -> PowerResults:
    """Simulate panels, test each, and count the rejections.

    Parameters
    ----------
    plan : RotatingPlan
        Who is sampled when.
    population : Population or callable
        The population, or a function of a Generator that returns one, which is
        called once for each repetition.
    statistic : str, Measure, Statistic, callable, list or dict
        As for ``RotatingPermutationTest``; also ``"t_classical"`` and
        ``"wilcoxon_classical"``, the textbook tests that ignore the clusters.
    q : float or list
        The probabilities for ``quantile``, ``em``, ``el`` and ``elr``.
    basis : str or callable
        The basis, as for ``DensityRatioModel``.
    occasions : tuple or "trend"
        The pair (before, after), counting from 0, or the slope over all occasions.
    pool : dict, optional
        Periods, as for ``Panel.pool``. ``occasions`` then names two of them; by
        default, the first two.
    alternative : {"two-sided", "less", "greater", "equivalence"}
        ``"less"`` tests for a decline.
    value : float or tuple
        The null value, as for ``RotatingPermutationTest``.
    relative : bool
        Whether that is a fraction of the value before.
    permute_unmatched : bool
        Whether to permute the clusters seen on only one of the two occasions.
    composite : bool
        Whether to test the measures' composite change.
    alpha : float
        A test rejects when its p-value is at most this.
    n_repetitions : int
        The number of panels.
    n_resamples : int
        The number of permutations of each.
    rng : int or Generator, optional
        The seed. One seed gives one result for any ``n_jobs``.
    n_jobs : int
        The number of joblib workers; -1 for all cores.
    progress : bool or "auto"
        Whether to show a bar; by default, for long runs that someone watches.
    eval_env : int, dict or patsy.EvalEnvironment
        As for ``DensityRatioModel``.

    Returns
    -------
    PowerResults

    Examples
    --------
    >>> from drmperm.simulation import NormalPopulation, RotatingPlan, power_study
    >>> plan, drop = RotatingPlan(n_occasions=2), NormalPopulation([8, 5])
    >>> study = power_study(plan, drop, "quantile", n_repetitions=10, rng=1)
    >>> study.summary_frame().rejection_rate.tolist()
    [1.0]
    """
    labels, periods = occasions_of(plan), None
    if pool is not None:
        periods = read_periods(labels, pool)
        labels = periods.occasions
        if occasions is _FIRST_TWO:
            occasions = labels.labels[:2] if len(labels) > 1 else None
    if isinstance(occasions, str) and occasions == "trend":
        contrast, compared = read_contrasts(labels, occasions)[0], "all (trend)"
    else:
        (contrast,) = changes_of([labels.pair(occasions)])
        compared = " and ".join(labels.names[k] for k in contrast.span)
    spec = TestSpec(
        cast(Panel, None),
        None,
        [contrast],
        distinct_levels(q),
        "two-sided",
        check_flag(permute_unmatched, "permute_unmatched"),
        composite=check_flag(composite, "composite"),
    ).with_hypothesis(alternative, value, relative)
    repetition = _Repetition(
        plan,
        population,
        resolve(statistic, None, {**names_for(spec), **_NAMED}),
        make_basis(basis, callers_scope(eval_env)),
        periods,
        spec,
        check_count(n_resamples, "n_resamples"),
        draw_entropy(rng),
    )
    check_statistics(repetition.statistics, spec)
    if basis != "normal" and not any(map(_may_fit, repetition.statistics.values())):
        raise InputError(
            "basis= has no effect: none of the statistics fits a model. Leave it out."
        )
    if spec.has_margin and any(
        isinstance(s, _TEXTBOOK) for s in repetition.statistics.values()
    ):
        raise InputError("The textbook tests take no value=. Study them without it.")
    alpha = check_level(alpha)
    count = check_count(n_repetitions, "n_repetitions")
    tests = [
        test
        for label, item in repetition.statistics.items()
        for test in tests_of(label, item, spec.levels)
    ]
    check_cells(
        max(count, repetition.n_resamples) * len(tests),
        "The study",
        "Lower n_repetitions or n_resamples.",
    )
    pvalues = np.empty((count, len(tests)))
    failed = np.zeros(count, int)
    reasons: dict[int, str] = {}

    def store(number: int, found: tuple[dict[str, float], int, str]) -> int:
        of_tests, failed[number], reasons[number] = found
        pvalues[number] = [of_tests.get(test_label(*test), np.nan) for test in tests]
        return 1

    run_tasks(
        repetition,
        range(count),
        store,
        total=count,
        unit="repetitions",
        n_jobs=n_jobs,
        progress=progress,
    )
    reason = next(filter(None, reasons.values()), "")
    if reason and all(reasons.values()):
        raise InputError(f"Every repetition failed. {reason}")
    settings = {
        "Occasions compared": compared,
        "Alternative": alternative,
        "Permutations": f"{repetition.n_resamples:,}",
        "Unmatched clusters": "permuted" if permute_unmatched else "held fixed",
    }
    if spec.has_margin:
        shown = map(percent if spec.relative else exact, spec.values)
        settings["Null value"] = " to ".join(shown)
    if periods:
        settings["Periods"] = "; ".join(
            f"{name} = {', '.join(map(str, members))}"
            for name, members in zip(labels.names, periods.members, strict=True)
        )
    if spec.composite:
        settings["Composite"] = "yes"
    if any(map(needs_model, repetition.statistics.values())):
        settings["Basis"] = repetition.basis.text
    results = PowerResults(
        plan, settings, tests, pvalues, alpha, int(failed.sum()), reason
    )
    give_warnings(failure_notes(pvalues, int(failed.sum()), reason)[:1])
    return results
