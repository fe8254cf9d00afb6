"""The permutation test, and the checks that withhold a p-value that is not valid."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, stats

from drmperm._utils.checks import (
    check_cells,
    check_count,
    check_estimates,
    check_flag,
    distinct_levels,
)
from drmperm._utils.notes import Note, give_warnings
from drmperm._utils.random import draw_entropy
from drmperm._utils.saving import State, Versioned
from drmperm._utils.typing import Label, Progress, Seed
from drmperm.data._groups import Groups, read_groups
from drmperm.data._occasions import is_list
from drmperm.data._panel import Panel
from drmperm.data._scope import callers_scope
from drmperm.design._clusters import design_of
from drmperm.design._notes import hidden_units
from drmperm.design._scheme import Arrangements, Scheme
from drmperm.estimates._composite import check_composite
from drmperm.estimates._contrast import (
    AnyContrast,
    GroupCodes,
    find_groups,
    read_contrasts,
)
from drmperm.exceptions import (
    DataWarning,
    DesignWarning,
    InputError,
)
from drmperm.measures._definition import Setting
from drmperm.measures._standardised import read_composition
from drmperm.model._model import unpack
from drmperm.permutation import _notes as test_notes
from drmperm.permutation._engine import check_movable, needs_all_rows
from drmperm.permutation._margin import run_with_margin
from drmperm.permutation._pvalues import Outcome
from drmperm.permutation._results import PermutationResults
from drmperm.statistics._base import Builtin, Statistic, levels_of
from drmperm.statistics._catalogue import (
    as_given,
    check_statistics,
    is_measure,
    names_for,
    resolve,
)
from drmperm.statistics._spec import TestSpec
from drmperm.statistics._studentised import MeasureTest


class _Part(NamedTuple):
    """Statistics that are permuted together, with a scheme for each contrast."""

    spec: TestSpec
    statistics: Mapping[str, Statistic]
    schemes: list[Scheme]
    in_bundles: bool = False


class RotatingPermutationTest(Versioned):
    """Test for a change or a trend by permuting whole clusters.

    A matched cluster, seen on both occasions, swaps its two blocks of rows with
    probability 1/2. The unmatched clusters are permuted between the occasions, within
    their strata. For a trend, each cluster's blocks are reversed in time with
    probability 1/2, and clusters with equally many blocks trade their occasions.

    Parameters
    ----------
    data : Panel, DensityRatioModel or DensityRatioResults
        The data. The statistics ``el``, ``elr`` and ``elr_mean`` need a model.
    statistic : str, Measure, Statistic, callable, list or dict, optional
        To test that one measure is equal: a ``Measure``, or ``"quantile"``,
        ``"std"``, ``"gini"``, ``"poverty_rate"`` or ``"total"``. To test that the
        occasions are exchangeable:
        ``"t"``, ``"wilcoxon"``, ``"mean"``, ``"composite"``, ``"ks"``, ``"em"``,
        ``"el"``, ``"elr"``, ``"elr_mean"``, a ``Statistic``, or a function as for
        ``Statistic.from_results``. A list runs several, and a dict gives them
        labels. The default is ``"quantile"``. A model has ``"el"`` beside it,
        unless there are groups, covariates or composite estimates.
    q : float or list
        The probabilities for ``quantile``, ``em``, ``el`` and ``elr``.
    occasions : tuple, list or str, optional
        A pair (before, after), a list of pairs, ``"consecutive"``, ``"baseline"``
        or ``"all"``. By default, the last two. ``"trend"`` tests the least-squares
        slope over all occasions, for a measure, ``"mean"``, ``"em"`` or ``"el"``.
        ``"baseline"`` compares each with the model's baseline, or else with the first.
    alternative : {"two-sided", "less", "greater", "equivalence"}
        Every statistic is after minus before, so ``"less"`` tests for a change below
        ``value``: by default, a decline. ``"equivalence"`` tests for one between two.
    value : float or tuple
        The change, slope or difference under the null hypothesis; for equivalence, the
        bounds (low, high). It serves measures and the paper's statistics.
    relative : bool
        Whether changes, and ``value``, are fractions of the value before: -0.05 is a
        fall of 5%.
    permute_unmatched : bool
        Whether to permute the unmatched clusters. If not, a measure is computed on
        the clusters that are seen more than once.
    by : str, list or array_like, optional
        Groups, as for ``estimate``. Each is tested as a domain of the whole design, on
        the same permutations, so ``adjust="minp"`` holds across them.
    between : tuple, optional
        Two groups (a, b) of ``by``, to test a measure's change or trend in b minus that
        in a.
    lag : int, optional
        In place of ``occasions``, each against the one so many steps before, as in
        ``Estimates.change``.
    standardize : str, optional
        The right side of a formula over the frame's columns. For a measure, both
        occasions are reweighted to the same means of its terms.
    reference : label, optional
        The occasion whose means those are. By default, the average of all occasions'.
    composite : bool
        Whether to test a measure's composite change, which weighs the matched and the
        unmatched clusters by their precision, anew on each permutation.
    eval_env : int, dict or patsy.EvalEnvironment
        As for ``DensityRatioModel``.

    See Also
    --------
    estimate : The same contrasts, with standard errors and intervals.

    Notes
    -----
    A measure is studentised on every permutation, so a rejection says that this
    measure changed. For any other statistic it says only that the distribution did.

    References
    ----------
    Jiahua Chen, Yukun Liu and James Zidek. Permutation tests under a rotating
    sampling plan with clustered data. Preprint.

    Chung, E. and Romano, J. P. (2013). Exact and asymptotically robust permutation
    tests. The Annals of Statistics 41, 484-507.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> panel = dp.Panel.from_frame(data, "mor", "year", "mill")
    >>> result = dp.RotatingPermutationTest(panel, "quantile").run(999, rng=1)
    >>> result.pvalues.to_dict()
    {'quantile[0.5]': 0.004}
    """

    _kind = "RotatingPermutationTest"
    _spec: TestSpec
    _statistics: Mapping[str, Statistic]
    _parts: list[_Part]

    def __init__(
        self,
        data: Any,
        statistic: Any = None,
        *,
        q: Any = 0.5,
        occasions: Any = None,
        alternative: str = "two-sided",
        value: Any = 0,
        relative: bool = False,
        permute_unmatched: bool = True,
        by: Any = None,
        between: Any = None,
        lag: int | None = None,
        standardize: str | None = None,
        reference: Label = None,
        composite: bool = False,
        eval_env: Any = 0,
    ) -> None:
        panel, model = unpack(data)
        panel._check_clusters_known("The permutation test", "drmperm.estimate")
        scope = {} if standardize is None else callers_scope(eval_env, self)
        composition = read_composition(panel, standardize, reference, scope)
        baseline = model._baseline if model else None
        used = (panel._sample.row_counts > 0) & ~panel._has_empty_wave
        spec = TestSpec(
            panel,
            model,
            read_contrasts(
                panel._occasions,
                occasions,
                lag,
                baseline,
                used if used.sum() > 1 else None,
            ),
            distinct_levels(q),
            "two-sided",
            check_flag(permute_unmatched, "permute_unmatched"),
            # The groups are read below, once it is known which rows need one.
            domains=((),) if between is None else ((0, 1),),
            composition=composition,
            composite=check_flag(composite, "composite"),
            cov_type=getattr(data, "cov_type", None),
        ).with_hypothesis(alternative, value, relative)
        if statistic is None:
            is_plain = by is None and not spec.options_for_measures
            statistic = ["quantile", "el"] if model and is_plain else "quantile"
        statistics = resolve(statistic, panel._sampled, names_for(spec))
        of_others = any(map(_has_other_response, statistics.values()))
        groups = None if by is None else read_groups(panel, by, of_others)
        spec = replace(spec, groups=groups, domains=_read_domains(groups, between))
        check_estimates(2 * len(spec.domains), "The groups on two occasions")
        if spec.composite:
            for contrast in spec.contrasts:
                check_composite(panel, contrast.span, spec.groups)
        check_statistics(statistics, spec)
        if groups or composition or any(map(_reads_the_frame, statistics.values())):
            spec = spec.with_ties_ordered()
        self._hold(spec, statistics)
        for part in self._parts:
            check_movable(panel, max(part.schemes, key=lambda s: s.n_arrangements))

    def _hold(self, spec: TestSpec, statistics: Mapping[str, Statistic]) -> None:
        """Store the spec and the statistics, in parts that are permuted together.

        Rows without a response are permuted only for the statistics that need them.
        """
        sample = spec.panel._sampled._sample
        spans = [contrast.span for contrast in spec.contrasts]
        on_occasion = sample.cluster_counts
        check_cells(
            sum(int(on_occasion[list(span)].sum()) for span in spans),
            f"The clusters of {len(spans):,} pairs",
            "Compare fewer pairs at once.",
        )
        of_sampled = {
            label: item
            for label, item in statistics.items()
            if spec.panel._all_rows
            and (needs_all_rows(item) or _has_other_response(item))
        }
        others = {k: item for k, item in statistics.items() if k not in of_sampled}
        self._parts = []
        for asked, chosen in ((spec, others), (spec.of_sampled(), of_sampled)):
            if chosen:
                schemes = [
                    Scheme(asked.panel._sample, span, spec.permute_unmatched)
                    for span in spans
                ]
                self._parts += _by_bundling(_Part(asked, chosen, schemes))
        self._spec = self._parts[0].spec
        self._statistics = statistics

    def run(
        self,
        n_resamples: int = 10001,
        *,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: Progress = "auto",
    ) -> PermutationResults:
        """Run the test. All statistics see the same permutations.

        Parameters
        ----------
        n_resamples : int
            The number of random permutations. If there are no more arrangements
            than this, all are enumerated and the p-values are exact.
        rng : int or Generator, optional
            The seed. One seed gives one result, for any order of the rows, any
            ``n_jobs`` and any joblib back end.
        n_jobs : int
            The number of joblib workers; -1 for all cores.
        progress : bool or "auto"
            Whether to show a bar; by default, for long runs that someone watches.

        Returns
        -------
        PermutationResults
        """
        count = check_count(n_resamples, "n_resamples")
        options = {"described": True, "n_jobs": n_jobs, "progress": progress}
        results = results_of(self, count, draw_entropy(rng), **options)
        too_few = test_notes.resolution_notes(results, 0.05, only_exact=True)[:1]
        give_warnings([*too_few, *test_notes.run_notes(results)])
        return results

    def _in_order(self, of_parts: list[list[Outcome]]) -> list[Outcome]:
        """Merge the parts' outcomes: by contrast, then as the statistics were given."""
        spec = self._spec
        queues = {
            label: queue
            for part, queue in zip(self._parts, map(iter, of_parts), strict=True)
            for label in part.statistics
        }
        return [
            next(queues[label])
            for _ in spec.contrasts
            for label, item in self._statistics.items()
            for _ in range(len(spec.domains) * len(levels_of(item, spec.levels)))
        ]

    def _dump(self) -> State:
        given = {label: as_given(item) for label, item in self._statistics.items()}
        return {"spec": self._spec.dump(whole=True), "statistics": given}

    def _restore(self, content: State) -> None:
        spec = TestSpec.load(content["spec"])
        self._hold(spec, resolve(content["statistics"], spec.panel))

    def __repr__(self) -> str:
        labels = ", ".join(self._statistics)
        return f"<RotatingPermutationTest of {labels} on {self._spec.panel}>"


def results_of(
    test: RotatingPermutationTest, count: int, entropy: int, **options: Any
) -> PermutationResults:
    """Run a test with ``count`` permutations, and return its results without warning.

    ``entropy`` seeds the permutations, and the ``options`` go to ``run_tests``.
    """
    outcomes = []
    for part in test._parts:
        schemes = part.schemes
        if part.in_bundles:
            schemes = [own.bundled(part.spec.panel._sample, entropy) for own in schemes]
        runs = [Arrangements(scheme, count, entropy) for scheme in schemes]
        _call_ahead(part, options.get("n_jobs", 1), options.get("progress", False))
        tested = run_with_margin(part.spec, part.statistics, runs, **options)
        # Rows without a response can add blocks, and so change the permutations.
        own, usual = (spec.panel._sample.presence for spec in (part.spec, test._spec))
        apart = own.shape != usual.shape or bool((own != usual).nnz)
        tested = without_invalid(part.spec, tested)
        outcomes.append([replace(outcome, apart=apart) for outcome in tested])
    return PermutationResults(test._spec, test._in_order(outcomes), count, entropy)


def _by_bundling(part: _Part) -> list[_Part]:
    """Split a part by whether its statistics let a large survey move in bundles.

    A test by groups is never bundled, since a group could lie in only a few bundles.
    """
    if part.spec.groups or not any(scheme.is_large for scheme in part.schemes):
        return [part]
    split: dict[bool, dict[str, Statistic]] = {}
    for label, item in part.statistics.items():
        in_bundles = isinstance(item, Builtin) and not item.reads_clusters
        split.setdefault(in_bundles, {})[label] = item
    return [
        part._replace(statistics=items, in_bundles=key) for key, items in split.items()
    ]


def _call_ahead(part: _Part, n_jobs: int | None, progress: Progress) -> None:
    """Call each ``Measure.from_frame`` function now, so that no worker repeats that."""
    spec = part.spec
    if not spec.permute_unmatched:  # Each contrast then has rows of its own.
        return
    span = sorted({k for contrast in spec.contrasts for k in contrast.span})
    groups = spec.groups
    if groups and spec.is_between:
        is_used = np.isin(groups.codes, spec.domains[0])
        groups = replace(groups, codes=np.where(is_used, groups.codes, -1))
    for item in part.statistics.values():
        if isinstance(item, MeasureTest):
            item.definition.call_ahead(
                Setting(spec.panel, span, groups), n_jobs, progress
            )


def _reads_the_frame(statistic: Statistic) -> bool:
    """Return whether a statistic may read columns other than the panel's response."""
    if (
        isinstance(statistic, MeasureTest)
        and not statistic.definition.is_of_distribution
    ):
        return True
    return _has_other_response(statistic) or getattr(statistic, "sees_all_rows", False)


def _has_other_response(statistic: Statistic) -> bool:
    return isinstance(statistic, Builtin) and statistic.response is not None


def _read_domains(groups: Groups | None, between: Any) -> tuple[GroupCodes, ...]:
    """Return the group codes of each test: () for all rows, (g,), or (a, b)."""
    if between is None:
        return tuple((g,) for g in range(len(groups.labels))) if groups else ((),)
    if groups is None or not is_list(between) or len(between) != 2:
        raise InputError(
            f"between= takes two of the groups of by=, as (a, b), not {between!r:.40}"
            f"{' without by=' if groups is None else ''}."
        )
    return (find_groups(groups.labels, groups.name, *between),)


# --------------------------------------------------------------------------------------
# Where a statistic that is not studentised has no valid p-value.


# Blocks differ plainly between two occasions if their typical sizes are in this
# ratio, and chance would give that less often than this.
_PLAIN_RATIO = 1.4
_PLAIN_CHANCE = 1e-4


def without_invalid(spec: TestSpec, outcomes: Sequence[Outcome]) -> list[Outcome]:
    """Return the outcomes, with an obstacle on each test that cannot be valid.

    Measures always pass. Any other statistic needs exchangeable blocks, and a user's
    must also vary between permutations.
    """

    @cache
    def unlike(contrast: AnyContrast) -> str:
        return _why_unlike(spec.panel, contrast)

    checked = []
    for outcome in outcomes:
        obstacle = None
        if outcome.obstacle or is_measure(outcome.builtin):
            pass
        elif why := unlike(replace(outcome.contrast, groups=())):
            text = (
                f"Its test needs exchangeable occasions, but {why}. Use 'quantile', or "
                "a measure such as drmperm.measures.Mean()."
            )
            obstacle = Note(text, DesignWarning)
        elif _never_moves(outcome):
            text = (
                "It has one value on every permutation. It must tell the occasions "
                "apart by the time column, which is permuted, and by no other."
            )
            obstacle = Note(text, DataWarning)
        checked.append(
            replace(outcome, obstacle=obstacle, null=np.empty(0))
            if obstacle
            else outcome
        )
    return checked


def _never_moves(outcome: Outcome) -> bool:
    """Return whether a user's statistic shows a change that no permutation alters."""
    if outcome.builtin or not outcome.value or len(outcome.null) < 2:
        return False
    return bool((np.abs(outcome.null - outcome.value) <= outcome.tolerance).all())


def _why_unlike(panel: Panel, contrast: AnyContrast) -> str:
    """Say why the blocks of a contrast cannot be exchanged, if they plainly cannot."""
    span, names = contrast.span, panel._occasions.names
    # Reversing time exchanges the first occasion with the last, and so on inwards.
    for k in range(len(span) // 2):
        before, after = span[k], span[-1 - k]
        if ratio := _plain_ratio(panel, before, after):
            what = "weight" if panel._weighted else "rows"
            return (
                f"a cluster has {ratio:.3g} times the {what} in {names[after]} that "
                f"it has in {names[before]}"
            )
    if panel._replicates:
        return hidden_units(panel, contrast.factors(len(names))[None])
    return ""


def _plain_ratio(panel: Panel, *pair: int) -> float | None:
    """Return the later blocks' mean weight over the earlier's, if plainly not 1.

    The ratio must be far from 1, and the mean log weights must differ significantly;
    otherwise the result is None. Weight counts, so periods may differ in their rows.
    """
    counts = panel._sample.cluster_counts[list(pair)]
    if counts.min() < 3:
        return None
    means = panel._sample.sizes[list(pair)] / counts
    if 1 / _PLAIN_RATIO < (ratio := means[1] / means[0]) < _PLAIN_RATIO:
        return None
    design = design_of(panel._sample)
    before, after = (design.occasion == k for k in pair)
    logs = np.log(design.weight)  # One giant cluster then hides nothing.
    terms = [on * (logs - logs[on].mean()) / on.sum() for on in (before, after)]
    error = design.errors(sparse.csr_array((terms[1] - terms[0])[:, None]))[0]
    change = logs[after].mean() - logs[before].mean()
    critical = stats.t.isf(_PLAIN_CHANCE / 2, counts.min() - 1)
    return float(ratio) if abs(change) > critical * error else None
