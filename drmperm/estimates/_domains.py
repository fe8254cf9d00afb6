"""The rows of each group on each occasion, and their weights."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import kish_size
from drmperm._utils.typing import Array
from drmperm.data._groups import Groups
from drmperm.data._labels import show
from drmperm.data._panel import Panel
from drmperm.data._sample import cumulative_share
from drmperm.design._base import Summation, summing
from drmperm.design._clusters import WaveDesign, by_waves
from drmperm.design._degrees import effective_clusters, sides_of
from drmperm.design._replicates import ReplicateDesign, main_design
from drmperm.estimates._composite import Overlaps
from drmperm.estimates._counts import Counts
from drmperm.estimates._errors import Term, own_term, through
from drmperm.estimates._woodruff import Distribution, counted_below
from drmperm.exceptions import InputError
from drmperm.measures._estimator import Estimator, Linearised
from drmperm.measures._rounding import top_code
from drmperm.measures._standardised import Composition, Standardised

# Values that differ by less than this share of their terms are equal.
_ROUNDING = 1e-12


class DomainEstimates(NamedTuple):
    """An estimator in every domain, as in ``Linearised``; 0 where it has no value.

    Attributes
    ----------
    values, in_shared : (n_domains,)
    linearised, unadjusted : (n_rows,)
        In the order of ``Domains.rows``.
    in_target : (n_domains, p)
    shared : DomainEstimates, optional
        What the groups take from their whole occasions.
    """

    values: Array
    linearised: Array
    unadjusted: Array
    in_target: Array
    in_shared: Array
    shared: "DomainEstimates | None"


class Side(NamedTuple):
    """The rows that count with one sign in a measure, for its degrees of freedom.

    A mean has one side. A coefficient has two, being one weighted sum less another.

    Attributes
    ----------
    weights : (n_rows,)
        These rows' weights in the estimate, and 0 for the other rows.
    effective_clusters : (n_domains,)
        The effective number of these rows' clusters.
    """

    weights: Array
    effective_clusters: Array


class _ShareAtCut(Estimator):
    """The share of one domain's responses ``y`` that lie below a ``cut``.

    A row at the cut counts for the fraction ``part``. With a ``width``, each value is
    spread over it instead. ``given`` takes those four arguments as a tuple.
    """

    def __init__(
        self, y: Array, cut: float = 0.0, part: float = 0.0, width: float = 0.0
    ) -> None:
        self._y = y
        self._cut = cut
        self._part = part
        self._width = width

    def given(self, shared: Any) -> Estimator:
        return _ShareAtCut(*shared)

    def evaluate(self, rows: Array, weights: Array) -> Linearised:
        y = self._y
        masses = weights / weights.sum(axis=0)
        counted = masses * counted_below(y, self._cut, self._part, self._width)[:, None]
        shares = counted.sum(axis=0)
        return Linearised(shares, counted - masses * shares)


class Domains:
    """The rows of each group on each occasion, in ascending order of response.

    With a ``span``, the other occasions are left empty.

    Attributes
    ----------
    rows, domain : (n_rows,)
        Their places in the sample, domain by domain, and their domains.
    given, weight, mass : (n_rows,)
        The survey's weights; those after any standardising; and the latter's shares of
        their domain.
    places : list of str
        The name of each domain. Domains run by group, then by occasion.
    runs : dict
        The slice of those arrays for each domain that can have an estimate.
    thin : dict
        The number of clusters in each of the others.
    """

    def __init__(
        self,
        panel: Panel,
        groups: Groups | None,
        composition: Composition | None = None,
        composite: bool = False,
        span: Sequence[int] | None = None,
    ) -> None:
        sample = panel._sample
        self.panel = panel
        self.groups = groups
        group = np.int16(0) if groups is None else groups.codes.astype(np.int16)
        self.places = panel._occasions.names
        if groups is not None:
            labels = [f"{groups.name} {show(label)}" for label in groups.labels]
            self.places = [
                f"{time}, {label}" for label in labels for time in self.places
            ]
        # A stable sort of so short a type is a radix sort.
        domain = sample.time.astype(np.int16) + group * np.int16(sample.n_occasions)
        self.span = range(sample.n_occasions) if span is None else span
        self._is_wanted = np.isin(
            np.arange(len(self.places)) % sample.n_occasions, self.span
        )
        is_used = (group >= 0) & panel._has_response
        self._is_wanted &= ~np.resize(panel._has_empty_wave, len(self.places))
        if not self._is_wanted.any():
            raise InputError(*map(str, panel._empty_wave_notes(self.span)))
        if not self._is_wanted.all():
            is_used &= self._is_wanted[sample.time]
        domain[~is_used] = len(self.places)
        rows = np.argsort(domain, kind="stable")[: np.count_nonzero(is_used)]
        domain = domain[rows]
        self.counts = Counts.of(panel, rows, domain, len(self.places))
        make_design = WaveDesign if by_waves(panel) else main_design
        self.design = make_design(panel)
        self.thin = self._thin_cells(rows)
        if self.thin:
            is_kept = ~np.isin(domain, list(self.thin))
            rows, domain = rows[is_kept], domain[is_kept]
        self.rows, self.domain = rows, domain
        edges = domain.searchsorted(np.arange(len(self.places) + 1, dtype=np.int16))
        self._edges = edges
        self.runs = {
            j: slice(*edge)
            for j, edge in enumerate(pairwise(edges))
            if edge[0] < edge[1]
        }
        self.composition = composition
        self.given = panel._row_weights[rows]
        self.weight = self.given
        if composition:
            self._tilted = self._reweighted(composition)
            self.weight = self._tilted[rows]
        self.mass = self.weight / self.for_rows(self.totals(self.weight))
        self.overlaps = None
        if composite:
            count = len(self.places)
            self.overlaps = Overlaps(panel, rows, self.domain, self.mass, count)

    @cached_property
    def _y(self) -> Array:
        """The responses of the ``rows``."""
        return self.panel._sample.y.take(self.rows)

    @cached_property
    def whole(self) -> "Domains":
        """The domains of whole occasions, without groups."""
        whole = Domains(
            self.panel, None, self.composition, bool(self.overlaps), self.span
        )
        if self.composition:
            whole.target = self.target
        return whole

    @cached_property
    def unstandardised(self) -> "Domains":
        """These domains under the survey's own weights."""
        return Domains(self.panel, self.groups, span=self.span)

    @cached_property
    def target(self) -> tuple[Any, Array]:
        """The blocks' linearised values of the standardisation's target means.

        They are the product of the pair: a sparse table and a small matrix.
        """
        assert self.composition is not None
        return self.composition.target_errors(self.design)

    def _thin_cells(self, rows: Array) -> dict[int, int]:
        """Count the clusters of each domain whose error cannot be estimated."""
        counts = self.counts.clusters()
        unit = "cluster" if self.panel._clustered else "row"
        if isinstance(self.design, ReplicateDesign):
            counts = counts.copy()
            for j, domain_rows in enumerate(
                np.split(rows, self.counts.rows.cumsum()[:-1])
            ):
                if counts[j] > 1 and self.design.is_one_unit(domain_rows):
                    counts[j], unit = 1, "sampling unit of the replicates"
        if counts.max() < 2:
            cure = "Use fewer groups" if self.groups else "Check time= and cluster="
            raise InputError(
                f"In {self.places[int(counts.argmax())]} there is only one {unit}, and "
                f"nowhere are there more, so no error can be estimated. {cure}."
            )
        thin = np.flatnonzero((counts < 2) & self._is_wanted).tolist()
        return {j: counts[j] for j in thin}

    def _reweighted(self, composition: Composition) -> Array:
        """Return the new weight of each row of the sample that is in a domain."""
        tilted = np.empty(self.panel._sample.nobs)
        for j, run in self.runs.items():
            rows = self.rows[run]
            tilted[rows] = composition.as_observed(
                rows, self.given[run], self.places[j]
            )
        return tilted

    def totals(self, values: Array) -> Array:
        """Add up the rows' values in each domain."""
        totals, has_rows = np.zeros(len(self.places)), np.diff(self._edges) > 0
        totals[has_rows] = np.add.reduceat(values, self._edges[:-1][has_rows], 0, float)
        return totals

    def for_rows(self, values: Array) -> Array:
        """Give each row the value of its domain."""
        return values.repeat(np.diff(self._edges))

    @cached_property
    def _summation(self) -> Summation:
        blocks = self.design.of_row.take(self.rows)
        return Summation(blocks, self._edges, len(self.design))

    def sums(self, values: Array) -> sparse.csr_array:
        """Add up the rows' values by block: (n_blocks, n_domains)."""
        return self._summation(values)

    def sizes(self, weights: Array) -> Array:
        """Return Kish's effective number of rows of each domain, under some weights."""
        sizes = np.ones(len(self.places))
        for j, run in self.runs.items():
            sizes[j] = kish_size(weights[run])
        return sizes.clip(1)

    def evaluate(self, estimator: Estimator, given: Any = None) -> DomainEstimates:
        """Apply an estimator to each domain j, which takes ``given[j]`` as known."""
        count = len(self.places)
        shared = self.whole.evaluate(estimator.shared) if estimator.shared else None
        if shared:
            given = np.resize(shared.values, count)
        width = self.composition.width if self.composition else 0
        values, in_shared = np.full(count, np.nan), np.zeros(count)
        linearised = np.zeros(len(self.rows))
        unadjusted = np.zeros(len(self.rows)) if width else linearised
        in_target = np.zeros((count, width))
        for j, run in self.runs.items():
            of_domain = estimator.of_group(j // len(self.panel._occasions))
            if self.composition:
                of_domain = Standardised(of_domain, self.composition, self._tilted)
            of_domain = of_domain if given is None else of_domain.given(given[j])
            result = of_domain.evaluate(self.rows[run], self.given[run, None])
            if np.isnan(result.values[0]):
                continue
            values[j] = result.offset + result.values[0]
            linearised[run] = result.linearised[:, 0]
            if width:
                unadjusted[run] = result.unadjusted[:, 0]
                in_target[j] = result.in_target[:, 0]
            if shared:
                in_shared[j] = result.in_shared[0]
        if width:
            is_fixed = self.totals(np.abs(linearised)) == 0
            values = _equated(values, is_fixed * self.totals(np.abs(unadjusted)))
        return DomainEstimates(
            values, linearised, unadjusted, in_target, in_shared, shared
        )

    def plain_side(self) -> Side:
        """Return the one side of a measure in which each row counts by its weight."""
        return Side(self.mass, self.counts.clusters())

    def sides(self, estimator: Estimator, values: Array) -> tuple[list[Side], Array]:
        """Split the rows by the sign with which they count in an estimate, for df.

        The list is empty if each row counts by its weight alone. Also mark the domains
        whose estimate rests on one cluster: it has no value without that cluster, or
        the rows of one sign lie in one sampling unit of the replicates.
        """
        count = len(self.places)
        sides = [Side(np.zeros(len(self.rows)), np.ones(count)) for _ in range(2)]
        is_lone = np.zeros(count, bool)
        for j, run in self.runs.items():
            rows, mass = self.rows[run], self.mass[run]
            if np.isnan(values[j]):
                continue
            if (loadings := estimator.loadings(rows, mass)) is None:
                return [], is_lone
            unit = self._unit[rows]
            for side, part in zip(sides, sides_of(loadings * (mass > 0)), strict=False):
                side.weights[run] = mass * part / (mass @ part)
                side.effective_clusters[j], heaviest = effective_clusters(
                    unit, mass, part
                )
                if heaviest is not None:
                    others = mass * (unit != heaviest)
                    without = estimator.loadings(rows, others)
                    is_lone[j] |= without is not None and np.isnan(without).any()
                if isinstance(self.design, ReplicateDesign):
                    is_lone[j] |= self.design.is_one_unit(rows[part > 0])
        return [side for side in sides if side.weights.any()], is_lone

    @cached_property
    def _unit(self) -> Array:
        """Each row's cluster or, with only replicates, its sampling unit in those."""
        if isinstance(self.design, ReplicateDesign) and not self.panel._clustered:
            return self.design.psu[self.design.of_row]
        return self.panel._sample.cluster

    def of_occasions(self, slopes: Array) -> sparse.csr_array:
        """Return a Jacobian, (n_domains, n_occasions), in whole occasions' estimates.

        ``slopes`` : (n_domains,) is each domain's derivative in its own occasion's.
        """
        count = len(self.panel._occasions)
        return summing(np.arange(len(slopes)) % count, count, slopes).T

    def errors(self, found: DomainEstimates, tested: bool = False) -> list[Term]:
        """Return the terms of the estimates' errors: their own rows' term first.

        ``tested`` is whether a composite estimate's assumption is tested.
        """
        terms = self._terms(found)
        if self.overlaps:
            shared = None
            if found.shared and self.whole.overlaps:
                shared = self.whole.overlaps, found.shared.linearised, found.in_shared
            move = self.overlaps.sharpened(found.linearised, tested, shared)
            terms[0] = terms[0]._replace(move=move)
        return terms

    def _terms(self, found: DomainEstimates) -> list[Term]:
        """Return the error terms of the rows, of a target, and of a shared estimate."""
        terms = [own_term(self.sums(found.linearised))]
        if self.composition:
            sums, factors = self.target
            terms.append(Term(sums, sparse.csr_array(found.in_target @ factors.T)))
        if found.shared:
            slopes = self.of_occasions(found.in_shared)
            terms += through(slopes, self.whole._terms(found.shared))
        return terms

    def errors_of_shares(self, x: Array, part: Array, widths: Array) -> list[Term]:
        """Return the error terms of each domain's share below its entry of ``x``.

        The rows at x count for ``part``, unless the values are spread over ``widths``.
        """
        ys = np.split(self._y, self._edges[1:-1])
        cuts = list(zip(ys, x, part, widths, strict=False))  # Occasions take the first.
        return self.errors(self.evaluate(_ShareAtCut(self._y), cuts))

    @cached_property
    def distributions(self) -> list[Distribution]:
        """Each domain's distribution; a single value for one that is thin."""
        distributions = [Distribution(np.zeros(1), np.ones(1), 1.0)] * len(self.places)
        sizes = self.sizes(self.mass)
        for j, run in self.runs.items():
            mass, y = self.mass[run], self._y[run]
            if not mass.all():
                mass, y = mass[mass > 0], y[mass > 0]
            distributions[j] = Distribution(
                y, cumulative_share(mass), sizes[j], top_code(y)
            )
        return distributions


def _equated(values: Array, sizes: Array) -> Array:
    """Make equal the values that standardising has fixed, if they agree to rounding.

    Such values have no error, so the least difference would be significant.
    ``sizes`` : (n_domains,) is the scale of their rounding, and 0 in the other domains.
    """
    if not sizes.any():
        return values
    first = values[np.flatnonzero(sizes)[0]]
    return np.where(np.abs(values - first) < _ROUNDING * sizes, first, values)
