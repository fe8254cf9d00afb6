"""Power studies: how often permutation and textbook tests reject in simulations."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from drmperm._utils.checks import (
    check_cells,
    check_count,
    check_flag,
    check_level,
    distinct_levels,
)
from drmperm._utils.notes import Note, as_notes, give_warnings
from drmperm._utils.parallel import run_tasks
from drmperm._utils.random import draw_entropy, stream
from drmperm._utils.saving import PicklesPublicly
from drmperm._utils.typing import Array, Progress, Seed
from drmperm.basis._formula import make_basis
from drmperm.basis._terms import Basis
from drmperm.data._panel import Panel
from drmperm.data._periods import Periods, pooled, read_periods
from drmperm.data._scope import callers_scope
from drmperm.design._scheme import Arrangements, Scheme
from drmperm.estimates._contrast import changes_of, read_contrasts
from drmperm.exceptions import (
    ConvergenceError,
    ConvergenceWarning,
    InputError,
    InputTypeError,
)
from drmperm.model._model import DensityRatioModel
from drmperm.permutation._margin import run_with_margin
from drmperm.permutation._notes import without_value
from drmperm.permutation._pvalues import Outcome, sided
from drmperm.reporting import _format
from drmperm.reporting._format import exact, percent, test_label
from drmperm.reporting._summary import ShownAsTable, Summary, Table, facts
from drmperm.simulation._plan import RotatingPlan, draw_panel, occasions_of
from drmperm.statistics._base import Builtin, Statistic, Wrapped, needs_model
from drmperm.statistics._catalogue import check_statistics, names_for, resolve, tests_of
from drmperm.statistics._classical import T, Wilcoxon
from drmperm.statistics._comparison import Comparison, observed_batch
from drmperm.statistics._spec import TestSpec

# --------------------------------------------------------------------------------------
# The textbook tests, which ignore the clusters.


class ClassicalT(T):
    """Student's two-sample test."""

    name = "t_classical"

    def pvalue(self, comparison: Comparison, alternative: str) -> float:
        """Refer the statistic to the t distribution."""
        t = self.prepare(comparison)(observed_batch(comparison))[0]
        df = len(comparison.y) - 2
        return float(sided(special.stdtr(df, t), special.stdtr(df, -t), 1, alternative))


class ClassicalWilcoxon(Wilcoxon):
    """The Mann-Whitney test, with corrections for ties and for continuity."""

    name = "wilcoxon_classical"

    def pvalue(self, comparison: Comparison, alternative: str) -> float:
        """Refer the count to the normal distribution."""
        n = len(comparison.y)
        later = int(comparison.is_after.sum())
        pairs = later * (n - later)
        ties: Array = np.unique(comparison.y, return_counts=True)[1].astype(float)
        variance = pairs / 12 * (n + 1 - np.sum(ties**3 - ties) / (n * (n - 1)))
        if variance <= 0:
            return 1.0
        excess = self.prepare(comparison)(observed_batch(comparison))[0] - pairs / 2
        lower, upper = special.ndtr((0.5 + excess * np.r_[1, -1]) / np.sqrt(variance))
        return float(sided(lower, upper, 1, alternative))


# --------------------------------------------------------------------------------------
# The results of a power study.


class PowerResults(ShownAsTable, PicklesPublicly):
    """What ``power_study`` returns.

    Examples
    --------
    >>> from drmperm.simulation import NormalPopulation, RotatingPlan, power_study
    >>> study = power_study(RotatingPlan(), NormalPopulation(8), "t", n_repetitions=20)
    >>> study.pvalues.shape
    (20, 1)
    """

    # Pickles hold the attributes by name, so those names must stay.
    _public_module = "drmperm.simulation"

    def __init__(
        self,
        plan: RotatingPlan,
        settings: Mapping[str, str],
        tests: Sequence[tuple[str, float]],
        pvalues: Array,
        alpha: float,
        failed_permutations: int,
        reason: str,
    ) -> None:
        size = plan.cluster_size
        self._facts = [
            ("Occasions", f"{plan.n_occasions}"),
            ("Clusters", f"{plan.n_clusters:,}"),
            ("Replaced each time", f"{plan.n_replaced:,}"),
            ("Cluster size", f"{size:,}" if isinstance(size, int) else "unequal"),
            ("Drop-out", _format.percent(plan.dropout)),
            ("Repetitions", f"{len(pvalues):,}"),
            *settings.items(),
        ]
        self._tests = tests
        self._pvalues = pvalues
        self._alpha = alpha
        self._failed_permutations = failed_permutations
        self._reason = reason

    @property
    def pvalues(self) -> pd.DataFrame:
        """The p-values, repetitions by tests; NaN where a repetition failed."""
        labels = [_format.test_label(*test) for test in self._tests]
        return pd.DataFrame(self._pvalues, columns=labels, copy=True)

    @property
    def n_failed_permutations(self) -> int:
        """The permuted values that failed, over all tests and repetitions."""
        return self._failed_permutations

    def summary_frame(self) -> pd.DataFrame:
        """Return a row for each statistic and ``q``.

        Returns
        -------
        DataFrame
            Columns ``statistic``, ``q``, ``rejection_rate`` (a fraction),
            ``std_err`` and ``n_failed``: the repetitions without a p-value, which
            count as not rejecting.
        """
        rate = np.mean(self._pvalues <= self._alpha, axis=0)
        return pd.DataFrame(self._tests, columns=["statistic", "q"]).assign(
            rejection_rate=rate,
            std_err=np.sqrt(rate * (1 - rate) / len(self._pvalues)),
            n_failed=np.isnan(self._pvalues).sum(axis=0),
        )

    def summary(self) -> Summary:
        """Summarise the plan and the rejection rates.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        rows = [
            [
                row.statistic,
                "" if math.isnan(row.q) else _format.percentile(row.q),
                f"{row.rejection_rate:.1%}",
                f"{row.std_err:.1%}",
                f"{row.n_failed:,}",
            ]
            for row in self.summary_frame().itertuples()
        ]
        headers = ["statistic", "percentile", "rejected", "std err", "failed"]
        title = f"Rejections at the {_format.percent(self._alpha)} level"
        notes = [
            "The data are simulated. The rate is the power if the occasions "
            "differ, and the type I error if they do not."
        ]
        tables = [facts("Power study", self._facts), Table(title, rows, headers, "ll")]
        notes += map(
            str, failure_notes(self._pvalues, self._failed_permutations, self._reason)
        )
        return Summary(tables, notes)

    def _shown(self) -> tuple[str, pd.DataFrame]:
        return "<PowerResults; see .summary()>", self.summary_frame()


def failure_notes(pvalues: Array, failed_permutations: int, reason: str) -> list[Note]:
    """Say how many repetitions and permutations failed."""
    notes = []
    if failed := int(np.isnan(pvalues).any(axis=1).sum()):
        notes.append(
            f"In {_format.counted(failed, 'repetition')} a statistic failed; they "
            f"count as not rejecting (see n_failed). {reason}".strip()
        )
    all_notes = as_notes(notes, ConvergenceWarning)
    if failed_permutations:
        all_notes.append(without_value(f"{failed_permutations:,} in all"))
    return all_notes


# --------------------------------------------------------------------------------------
# Simulate the panels, and test each.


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
        """Return the outcomes on one panel, and the reason for any failure, or "".

        If the statistics fail together, each is tried alone.
        """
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
        """Simulate and test the panel of one repetition.

        Return the p-values by label, the number of failed permutations, and the reason
        why any test is missing.
        """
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
