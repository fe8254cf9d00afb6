"""Estimates that need no model: each measure of each domain's own rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from drmperm._utils.arrays import side_by_side, slices
from drmperm._utils.checks import check_estimates, check_flag
from drmperm._utils.notes import Note, give_warnings
from drmperm._utils.parallel import check_run_options, one_blas_thread
from drmperm._utils.typing import Array, Label, Progress
from drmperm.data._groups import Groups, read_groups
from drmperm.data._other_columns import with_other_response
from drmperm.data._panel import Panel, panel_in
from drmperm.data._scope import callers_scope
from drmperm.design._clusters import ClusterDesign, design_of, skewness_of
from drmperm.design._degrees import Satterthwaite
from drmperm.design._halves import HalfSamples, halved_degrees
from drmperm.design._notes import design_notes, thin_cell_note
from drmperm.design._replicates import ReplicateDesign
from drmperm.estimates._composite import WithoutOverlap, check_composite
from drmperm.estimates._counts import Counts
from drmperm.estimates._domains import Domains, Side
from drmperm.estimates._errors import (
    Term,
    covariance_of,
    shift_of,
    through,
    with_half_samples,
)
from drmperm.estimates._levels import Measured, Source, build_estimates, variance_parts
from drmperm.estimates._results import Estimates
from drmperm.estimates._woodruff import Distribution
from drmperm.exceptions import (
    DataWarning,
    InputError,
)
from drmperm.measures._definition import Definition, Setting
from drmperm.measures._estimator import Estimator
from drmperm.measures._names import resolve_measures
from drmperm.measures._standardised import (
    Composition,
    Reweighted,
    read_composition,
    size_notes,
)
from drmperm.reporting._format import UNUSED_MODEL, some

# --------------------------------------------------------------------------------------
# The public function, and the reading of its arguments.


def estimate(
    data: Any,
    measure: Any,
    *,
    by: Any = None,
    standardize: str | None = None,
    reference: Label = None,
    composite: bool = False,
    eval_env: Any = 0,
    n_jobs: int | None = 1,
    progress: Progress = "auto",
) -> Estimates:
    """Estimate measures on each occasion from its own rows, without a model.

    The covariance, by Taylor linearisation or from replicates, allows for weights,
    strata, clusters and the overlap of occasions.

    Parameters
    ----------
    data : Panel, DensityRatioModel or DensityRatioResults
        The data. Of a model, only the panel is used.
    measure : Measure, str, list or dict
        One or several of ``drmperm.measures``, or ``"mean"``, ``"total"``, ``"std"``,
        ``"gini"`` or ``"poverty_rate"``. A dict gives them labels.
    by : str, list or array_like, optional
        The groups: a column of the frame, several, or a vector. They may cut across
        clusters. Each is a domain of the whole design. A cell without rows, or with
        one cluster, is missing.
    standardize : str, optional
        The right side of a formula over the frame's columns. Every cell is
        reweighted to the same means of its terms, and the errors allow for that.
    reference : label, optional
        The occasion whose means those are. By default, the average of all occasions'.
    composite : bool
        Whether to use the overlap of the occasions to sharpen the estimates. It assumes
        that entering and leaving clusters are like the rest, and warns if they plainly
        are not; see ``Estimates.rotation_bias``.
    eval_env : int, dict or patsy.EvalEnvironment
        As for ``DensityRatioModel``.
    n_jobs : int
        The number of joblib workers for a ``Measure.from_frame``; -1 for all cores.
    progress : bool or "auto"
        Whether a bar shows those calls; by default, in long runs that someone watches.

    Returns
    -------
    Estimates

    See Also
    --------
    DensityRatioResults.estimate : The measures of the fitted distributions.
    RotatingPermutationTest : Permutation tests of the same contrasts.

    References
    ----------
    Binder, D. A. (1983). On the variances of asymptotically normal estimators from
    complex surveys. International Statistical Review 51, 279-292.

    Hainmueller, J. (2012). Entropy balancing for causal effects. Political Analysis 20,
    25-46.

    Examples
    --------
    >>> import drmperm as dp
    >>> panel = dp.Panel.from_frame(dp.datasets.load_lumber(), "mor", "year", "mill")
    >>> print(dp.estimate(panel, "gini").summary_frame().shape)
    (6, 7)
    """
    panel = panel_in(data)
    scope = {} if standardize is None else callers_scope(eval_env)
    composition = read_composition(panel._sampled, standardize, reference, scope)
    composite = check_flag(composite, "composite")
    check_run_options(n_jobs, progress)
    measures = resolve_measures(measure, panel._sampled)
    with one_blas_thread():
        estimates = estimates_of(
            panel, measures, by, composition, composite, n_jobs, progress
        )
    if not isinstance(data, Panel):
        facts = [
            UNUSED_MODEL if f[0] == UNUSED_MODEL[0] else f for f in estimates._facts
        ]
        estimates = estimates._with(facts=facts)
    give_warnings(estimates._notes)
    return estimates._thinned()


def estimates_of(
    panel: Panel,
    measures: Mapping[str, Definition],
    by: Any,
    composition: Composition | None = None,
    composite: bool = False,
    n_jobs: int | None = 1,
    progress: Progress = False,
) -> Estimates:
    """Estimate the measures, by the groups as a user gave them; give no warning."""
    sampled = panel._sampled
    of_others = any(each.response is not None for each in measures.values())
    groups = None if by is None else read_groups(panel, by, of_others).of_sampled(panel)
    for measure in measures.values():
        measure.check_adjustable(bool(composition or composite))
        measure.call_ahead(
            Setting(sampled, range(len(panel._occasions)), groups), n_jobs, progress
        )
    estimates = from_rows(sampled, measures, groups, composition, composite)
    if panel._all_rows and not of_others:  # Only the rows with a response were used.
        df = estimates._df_design if panel._replicates else design_of(panel._sample).df
        estimates = estimates._with(nobs=panel._sample.nobs, df_design=df)
    return estimates


# --------------------------------------------------------------------------------------
# Measures of each domain's own rows.


# The weights of so many rows and replicates are used at once.
_REPLICATE_CELLS = 1 << 21
# Events are rare if fewer rows have any. Larger whole numbers are amounts, not counts.
_RARE = 20
_MOST_EVENTS = 20


class _Errors(NamedTuple):
    """What the covariance and the degrees of freedom of one measure need.

    Attributes
    ----------
    terms : list of Term
        Its linearised values.
    again : (n_replicates, n_domains), optional
        theta_r - theta, if it was estimated anew under each replicate.
    sides : list of Side
        Its rows of each sign; empty if they count by their weights alone.
    of_sides : (2, n_domains), optional
        The variance from each side, if there are two.
    halves : HalfSamples, optional
        The half-samples that give its covariance, if they pair the clusters.
    """

    terms: list[Term]
    again: Array | None
    sides: list[Side]
    of_sides: Array | None
    halves: HalfSamples | None


def from_rows(
    panel: Panel,
    measures: Mapping[str, Definition],
    groups: Groups | None,
    composition: Composition | None = None,
    composite: bool = False,
    span: Sequence[int] | None = None,
) -> Estimates:
    """Take each measure of each domain's own rows; outside a ``span``, of none."""
    count = (
        len(measures) * len(panel._occasions) * (len(groups.labels) if groups else 1)
    )
    check_estimates(count, "Measures, groups and occasions")
    if composite:
        check_composite(
            panel, range(len(panel._occasions)) if span is None else span, groups
        )

    @cache
    def source_of(response: Label) -> _OwnRows:
        if response is None:
            return _OwnRows(Domains(panel, groups, composition, composite, span))
        other = with_other_response(panel, response)
        grouped = groups and groups.reordered(panel._sample, other._sample)
        standard = composition and replace(composition, panel=other)
        return _OwnRows(Domains(other, grouped, standard, composite, span))

    return build_estimates([source_of(m.response) for m in measures.values()], measures)


class _OwnRows(Source):
    """The source of estimates without a model: each domain's own rows."""

    model = ("Model", "none")

    def __init__(self, domains: Domains) -> None:
        self.panel = domains.panel
        self.groups = domains.groups
        self.places = domains.places
        self.counts = domains.counts
        self.df = domains.design.df
        self._domains = domains

    def estimate(self, measure: Definition) -> Measured:
        domains = self._domains
        design = domains.design
        setting = Setting(self.panel, domains.span, self.groups)
        estimator = measure.estimator(setting)
        evaluated = domains.evaluate(estimator)
        notes = [*self._missing_notes(measure, evaluated.values), *estimator.notes]
        sides, is_lone = domains.sides(estimator, evaluated.values)
        if is_lone.any():
            lone = {
                f"the {measure.subject} in {self.places[j]}": 1
                for j in np.flatnonzero(is_lone).tolist()
            }
            notes.append(thin_cell_note(lone, self.panel))
            evaluated = evaluated._replace(
                values=np.where(is_lone, np.nan, evaluated.values),
                linearised=evaluated.linearised * domains.for_rows(~is_lone),
            )
        terms = domains.errors(evaluated, tested=True)
        skewness = again = share_sizes = share_rows = unstandardised = of_sides = None
        share_scale = None
        if len(sides) > 1:
            parts = (evaluated.unadjusted * (side.weights > 0) for side in sides)
            of_sides = np.array([design.errors(domains.sums(x)) ** 2 for x in parts])
        if isinstance(design, ClusterDesign):
            skewness = np.zeros(len(self.places))
            if measure.is_skewed and not measure.levels:
                skewness = design.skewness(terms[0].sums)
        elif not (domains.composition or domains.overlaps):
            assert isinstance(design, ReplicateDesign)
            again = self._replicated(design, estimator) - evaluated.values
        if estimator.base is not None:
            share_sizes = domains.sizes(domains.mass * estimator.base[domains.rows])
            share_rows = domains.totals(estimator.base[domains.rows])
        elif measure.is_sum and (
            scale := self._of_rare_count(measure, evaluated.values)
        ):
            share_scale, share_sizes, share_rows = scale
        if domains.composition:
            unstandardised = domains.unstandardised.evaluate(estimator).values
        simple, row_skewness = self._row_moments(evaluated.unadjusted)
        if measure.is_of_frame:  # No row shows its own part.
            simple, row_skewness = np.nan * simple, 0 * row_skewness
        halves = (
            estimator.halves
            if estimator.halves and estimator.halves.is_paired
            else None
        )
        return Measured(
            evaluated.values + shift_of(terms),
            _Errors(
                terms, again, [self._halved_side] if halves else sides, of_sides, halves
            ),
            simple,
            row_skewness,
            notes,
            skewness,
            share_sizes,
            unstandardised,
            evaluated.values if domains.overlaps else None,
            share_rows,
            None if estimator.used is None else self._counts_of(estimator.used),
            share_scale,
        )

    def _of_rare_count(
        self, measure: Definition, totals: Array
    ) -> tuple[Array, Array, Array] | None:
        """Express totals or means of rare events as multiples of shares.

        Return each domain's multiplier, its effective number of rows, and its rows. The
        multiplier is the population (1 for a mean) times sum y^2 / sum y, and at least
        the estimate in ``totals``; it is 0 where events are not rare. Return None if
        the response is no small count, or its events are nowhere rare.
        """
        domains, values = self._domains, self.panel._sample.values
        if values[0] != 0 or values[-1] > _MOST_EVENTS or (values % 1).any():
            return None
        y = self.panel._sample.y[domains.rows]
        rows = domains.totals(np.ones(len(y)))
        if not (is_rare := domains.totals(y > 0) < np.minimum(_RARE, rows / 2)).any():
            return None
        events_per_case = (domains.totals(y**2) / domains.totals(y).clip(1)).clip(1)
        population = domains.totals(
            domains.weight if measure.is_total else domains.mass
        )
        scale = np.fmax(population * events_per_case, totals)
        return is_rare * scale, domains.sizes(domains.mass), rows

    def _counts_of(self, used: Array) -> Counts:
        domains = self._domains
        kept = used[domains.rows]
        count = len(self.places)
        return Counts.of(self.panel, domains.rows[kept], domains.domain[kept], count)

    def covariance(self, measured: Sequence[Measured]) -> Array:
        terms, again, *_ = zip(*(result.errors for result in measured), strict=True)
        moves = None if again[0] is None else np.hstack(again)
        domains, design = self._domains, self._domains.design
        covariance = covariance_of(design, terms, moves)
        halves = [result.errors.halves for result in measured]
        if paired := next(filter(None, halves), None):
            assert isinstance(design, ClusterDesign)
            is_halved = np.repeat(list(map(bool, halves)), len(self.places))
            sums = paired.column_sums(design)
            covariance = with_half_samples(covariance, sums, terms, is_halved)
        if isinstance(design, ReplicateDesign) and design.absent.any():
            # Standardised and composite estimates rest on the other occasions too.
            is_adjusted = bool(domains.composition or domains.overlaps)
            absent = np.resize(design.absent | is_adjusted, len(covariance))
            covariance[absent] = covariance[:, absent] = np.nan
        return covariance

    @cached_property
    def _plain_side(self) -> Side:
        return self._domains.plain_side()

    @cached_property
    def _halved_side(self) -> Side:
        """A second plain side, so that the df of half-samples can be halved apart."""
        return self._domains.plain_side()

    def degrees(
        self, sources: Sequence[Self], measured: Sequence[Measured], variances: Array
    ) -> tuple[Array, Satterthwaite]:
        # Each distinct side has a column for each domain.
        sides = [
            result.errors.sides or [source._plain_side]
            for source, result in zip(sources, measured, strict=True)
        ]
        distinct = {
            id(side): (source._domains.sums(side.weights), side.effective_clusters)
            for source, own in zip(sources, sides, strict=True)
            for side in own
        }
        place = {key: i for i, key in enumerate(distinct)}
        count = len(self.places)
        table = np.zeros((len(measured), count, len(distinct), count))
        for i, result in enumerate(measured):
            parts = result.errors.of_sides
            parts = variances[i, None] if parts is None else parts + 0 * variances[i]
            for side, part in zip(sides[i], parts, strict=True):
                np.fill_diagonal(
                    table[i, :, place[id(side)]], variance_parts(part, result.values)
                )
        weights, effective_clusters = zip(*distinct.values(), strict=True)
        degrees = self._domains.design.degrees(side_by_side(weights))
        for own in {
            id(s): s for f in measured if f.errors.halves for s in f.errors.sides
        }:
            degrees = halved_degrees(degrees, place[own] * count + np.arange(count))
        most = (
            np.concatenate(effective_clusters) - 1.0
        )  # The estimate itself costs one.
        return table.reshape(variances.size, -1), degrees.at_most(most)

    def plain(self, measured: Sequence[Measured]) -> WithoutOverlap | None:
        if not self._domains.overlaps:
            return None
        errors = [result.errors.terms for result in measured]
        unmoved = [[term._replace(move=None) for term in terms] for terms in errors]
        return WithoutOverlap(
            np.array([result.plain for result in measured]).ravel(),
            covariance_of(self._domains.design, unmoved),
            np.array([terms[0].move.bias for terms in errors]),
            self.groups.labels if self.groups else None,
        )

    def _missing_notes(self, measure: Definition, values: Array) -> list[Note]:
        """Name the domains where a measure has no value; refuse it if that is all."""
        missing = [self.places[j] for j in self._domains.runs if np.isnan(values[j])]
        if not missing:
            return []
        text = measure.no_value(f"in {some(missing)}")
        if len(missing) == len(self._domains.runs):
            raise InputError(text)
        return [Note(f"{text} Such cells are shown as missing.", DataWarning)]

    def _row_moments(self, linearised: Array) -> tuple[Array, Array]:
        """Return each domain's variance and skewness, if its rows were independent.

        The variance is that of a simple random sample of as many rows, for the design
        effect. The skewness is sum u^3 / (sum u^2)^1.5, over the rows' centred
        ``linearised`` values u.
        """
        domains = self._domains
        scale = max(linearised.max(), -linearised.min()) or 1.0
        simple, squares, cubes = np.zeros((3, len(self.places)))
        for j, run in domains.runs.items():
            mass, centred = domains.mass[run], linearised[run] / scale
            centred -= mass * centred.sum()
            square = centred**2
            squares[j], cubes[j] = square.sum(), square @ centred
            simple[j] = (square / mass.clip(1e-300)).sum()
        simple *= scale**2 / (self.counts.rows - 1).clip(1)
        return simple, skewness_of(squares, cubes)

    def _replicated(self, design: ReplicateDesign, estimator: Estimator) -> Array:
        """Estimate anew under each replicate: (n_replicates, n_domains)."""
        estimates = np.full((design.n_units, len(self.places)), np.nan)
        for j, run in self._domains.runs.items():
            rows = self._domains.rows[run]
            if (known := estimator.under_replicates(rows)) is not None:
                estimates[:, j] = known
                continue
            for part in slices(design.n_units, len(rows), _REPLICATE_CELLS):
                weights = design.weights_of(rows, part)
                # A replicate can leave a small domain no weight.
                with np.errstate(divide="ignore", invalid="ignore"):
                    estimates[part, j] = estimator.replicated(rows, weights)
        return estimates

    def distributions(self, shared: bool) -> list[Distribution]:
        if not shared:
            return self._domains.distributions
        whole = self._domains.whole.distributions
        return whole * (len(self.places) // len(whole))

    def errors_of_shares(
        self, shared: bool, x: Array, part: Array, widths: Array
    ) -> tuple[Array, Array]:
        domains = self._domains
        sources = [domains.whole if shared else domains, domains][: len(x)]
        errors = [
            source.errors_of_shares(*cuts)
            for source, *cuts in zip(sources, x, part, widths, strict=True)
        ]
        if shared:
            errors[0] = through(
                domains.of_occasions(np.ones(len(self.places))), errors[0]
            )
        shifts = np.array(list(map(shift_of, errors)))
        return covariance_of(domains.design, errors), shifts

    def notes(self) -> list[Note]:
        domains = self._domains
        notes = [
            *self.panel._response_notes,
            *(self.groups.notes if self.groups else ()),
        ]
        if thin := {self.places[j]: count for j, count in domains.thin.items()}:
            notes.append(thin_cell_note(thin, self.panel))
        notes += self.panel._empty_wave_notes(domains.span)
        if domains.composition:
            sizes = (
                self.places,
                domains.sizes(domains.given),
                domains.sizes(domains.mass),
            )
            notes += domains.composition.notes()
            notes += size_notes(list(map(Reweighted, *sizes)))
        return notes + design_notes(domains.design, self.panel)
