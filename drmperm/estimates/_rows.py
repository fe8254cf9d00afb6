"""Measures of each domain's own rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import slices
from drmperm._utils.typing import Array
from drmperm.data._groups import Groups
from drmperm.data._panel_data import PanelData
from drmperm.design._base import summing
from drmperm.design._clusters import ClusterDesign, skewness_of
from drmperm.design._notes import (
    dominance_notes,
    lonely_notes,
    replicate_notes,
    unrelated_notes,
)
from drmperm.design._replicates import ReplicateDesign
from drmperm.estimates._composite import Plain, check_clustered, overlap_notes
from drmperm.estimates._curves import Distribution
from drmperm.estimates._domains import Domains
from drmperm.estimates._errors import Term, covariance_of, shift_of, through
from drmperm.estimates._grid import Grid
from drmperm.estimates._sources import Found, Source, allows_for_skewness, build_grid
from drmperm.exceptions import (
    DataWarning,
    DesignWarning,
    InputError,
    SmallSampleWarning,
)
from drmperm.measures._base import Measure, no_value
from drmperm.measures._composition import Composition, size_notes
from drmperm.measures._estimator import Estimator, estimator_of
from drmperm.measures._quantiles import PovertyRate, Quantile, levels_in
from drmperm.measures._shared_line import SharedLine, has_shared_line
from drmperm.reporting._format import percentile, some

# Their covariance takes 200 MB, and a few copies are needed.
MAX_ESTIMATES = 5000
# A quantile's density cannot be judged with fewer rows than this beyond it.
_FEW_BEYOND = 5
# The weights of so many rows and replicates are used at once.
_REPLICATE_CELLS = 1 << 21
_MOST_CELLS = 12


def from_rows(
    panel: PanelData,
    measures: Mapping[str, Measure],
    groups: Groups | None,
    composition: Composition | None = None,
    composite: bool = False,
    span: Sequence[int] | None = None,
) -> Grid:
    """Take each measure of each domain's own rows; outside a ``span``, of none."""
    count = len(measures) * len(panel.occasions) * (len(groups.labels) if groups else 1)
    if count > MAX_ESTIMATES:
        raise InputError(
            f"Measures, groups and occasions make {count:,} estimates, above the limit "
            f"of {MAX_ESTIMATES:,}. Ask for fewer at once; if by= is continuous, bin "
            "it with pandas.cut."
        )
    if composite:
        check_clustered(panel)
    domains = Domains(panel, groups, composition, composite, span)
    grid = build_grid(_OwnRows(domains), measures)
    if composition is None:
        return grid
    plain = Domains(panel, groups, span=span)
    values = [plain.evaluate(_estimator(plain, m))[0] for m in measures.values()]
    return replace(grid, unstandardised=np.concatenate(values))


def _estimator(domains: Domains, measure: Measure) -> Estimator:
    if domains.groups and has_shared_line(measure):
        assert isinstance(measure, PovertyRate)
        return SharedLine(measure, domains.panel, _medians(domains)[0])
    return estimator_of(measure, domains.panel)


def _medians(domains: Domains) -> tuple[Array, Array]:
    return domains.whole.evaluate(estimator_of(Quantile(0.5), domains.panel))


class _OwnRows(Source):
    model = ("Model", "none")

    def __init__(self, domains: Domains) -> None:
        self.panel = domains.panel
        self.groups = domains.groups
        self.places = domains.places
        self.counts = domains.counts
        self.degrees = domains.design.degrees(domains.sums(domains.mass))
        self.df = domains.design.df
        self._domains = domains
        self._warnings: list[Warning] = []
        self._notes: list[str] = []

    def estimate(self, measures: Sequence[Measure]) -> Found:
        domains = self._domains
        design = domains.design
        estimators = [_estimator(domains, measure) for measure in measures]
        values, simple, of_rows = np.empty((3, len(measures), len(self.places)))
        errors = []
        for i, estimator in enumerate(estimators):
            values[i], parts = domains.evaluate(estimator)
            self._check_values(measures[i], values[i])
            self._warnings += estimator.warnings
            self._notes += estimator.notes
            of_line = self._errors_of_line(estimator, values[i])
            errors.append(domains.errors(parts, tested=True) + of_line)
            simple[i], of_rows[i] = self._row_moments(parts)
        skewness = again = plain = None
        is_plain = not (domains.composition or domains.overlaps)
        if isinstance(design, ClusterDesign):
            skewness = np.zeros(values.shape)
            for i, measure in enumerate(measures):
                if not levels_in(measure) and allows_for_skewness(measure):
                    skewness[i] = design.skewness(errors[i][0].sums)
        elif isinstance(design, ReplicateDesign) and is_plain:
            again = (self._replicated(design, estimators) - values).reshape(
                -1, values.size
            )
        bases = {
            i: domains.sizes(domains.mass * estimator.base[domains.rows])
            for i, estimator in enumerate(estimators)
            if estimator.base is not None
        }
        covariance = covariance_of(design, errors, again)
        if isinstance(design, ReplicateDesign) and design.absent.any():
            # Standardised and composite estimates rest on the other occasions too.
            absent = np.resize(design.absent | (not is_plain), values.size)
            covariance[absent] = covariance[:, absent] = np.nan
        if domains.overlaps:
            plain = self._plain(values, errors)
            values = values + list(map(shift_of, errors))
        return Found(values, covariance, simple, of_rows, skewness, bases, plain)

    def _plain(self, values: Array, errors: list[list[Term]]) -> Plain:
        own = [[term._replace(of_clusters=None) for term in terms] for terms in errors]
        return Plain(
            values.ravel(),
            covariance_of(self._domains.design, own),
            np.array([terms[0].bias for terms in errors]),
            self.groups.labels if self.groups else None,
        )

    def _check_values(self, measure: Measure, values: Array) -> None:
        lacking = [self.places[j] for j in self._domains.runs if np.isnan(values[j])]
        if lacking:
            error = no_value(measure, f"in {some(lacking)}")
            if len(lacking) == len(self._domains.runs):
                raise error
            self._warnings.append(
                DataWarning(f"{error} Such cells are shown as missing.")
            )

    def _of_occasions(self, slopes: Array) -> sparse.csr_array:
        """Give each domain a slope in an estimate of its whole occasion."""
        count = len(self.panel.occasions)
        return summing(np.arange(len(slopes)) % count, count, slopes).T

    def _errors_of_line(self, estimator: Estimator, values: Array) -> list[Term]:
        if not isinstance(estimator, SharedLine):
            return []
        domains = self._domains
        slopes = np.zeros(len(values))
        for j in np.flatnonzero(~np.isnan(values)).tolist():
            run = domains.runs[j]
            slopes[j] = estimator.slope(domains.rows[run], domains.mass[run])
        of_medians = domains.whole.errors(_medians(domains)[1])
        return through(self._of_occasions(slopes), of_medians)

    def _row_moments(self, parts: Array) -> tuple[Array, Array]:
        """Return each domain's variance and skewness, if its rows were independent."""
        domains = self._domains
        parts = parts - domains.mass * domains.totals(parts)[domains.domain]
        scale = np.abs(parts).max() or 1.0
        parts /= scale
        squares = parts**2
        simple = domains.totals(squares / domains.mass.clip(1e-300))
        skewness = skewness_of(domains.totals(squares), domains.totals(squares * parts))
        return scale**2 * simple / (self.counts.rows - 1).clip(1), skewness

    def _replicated(
        self, design: ReplicateDesign, estimators: list[Estimator]
    ) -> Array:
        """Estimate anew under each replicate: (n_replicates, n_measures, n_domains)."""
        found = np.full((design.n_units, len(estimators), len(self.places)), np.nan)
        for j, run in self._domains.runs.items():
            rows = self._domains.rows[run]
            for part in slices(design.n_units, len(rows), _REPLICATE_CELLS):
                weights = design.weights_of(rows, part)
                # A replicate can leave a small domain no weight.
                with np.errstate(divide="ignore", invalid="ignore"):
                    for i, estimator in enumerate(estimators):
                        found[part, i, j] = estimator.replicated(rows, weights)
        return found

    def sizes(self) -> Array:
        return self._domains.sizes(self._domains.mass)

    def distributions(self, shared: bool) -> list[Distribution]:
        if not shared:
            return self._domains.distributions()
        whole = self._domains.whole.distributions()
        return whole * (len(self.places) // len(whole))

    def errors_of_shares(
        self, x: Array, part: Array, shared: bool
    ) -> tuple[Array, Array]:
        domains = self._domains
        sources = [domains.whole if shared else domains, domains][: len(x)]
        errors = list(map(Domains.errors_of_shares, sources, x, part))
        if shared:
            errors[0] = through(
                self._of_occasions(np.ones(len(self.places))), errors[0]
            )
        shifts = np.array(list(map(shift_of, errors)))
        return covariance_of(domains.design, errors), shifts

    def cautions(self, levels: list[float]) -> tuple[list[Warning], list[str]]:
        domains = self._domains
        design = domains.design
        doubts = lonely_notes(design, self.panel) + unrelated_notes(design, self.panel)
        warnings: list[Warning] = [
            *map(DataWarning, self.groups.notes if self.groups else []),
            *self._warnings,
            *map(DesignWarning, doubts),
            *map(SmallSampleWarning, self._missing_notes() + self._tail_notes(levels)),
        ]
        notes = replicate_notes(design, self.panel) + dominance_notes(
            design, self.panel
        )
        notes += self._notes
        if composition := domains.composition:
            sizes, few = size_notes(
                domains.sizes(domains.given), self.sizes(), self.places
            )
            notes = [composition.describe(), sizes, *notes]
            warnings += [
                *map(DataWarning, composition.notes),
                *map(SmallSampleWarning, few),
            ]
        return warnings, notes + (overlap_notes(self.panel) if domains.overlaps else [])

    def _missing_notes(self) -> list[str]:
        cells = [f"{self.places[j]} ({what})" for j, what in self._domains.thin.items()]
        if not cells:
            return []
        return [
            "Some cells are too thin for a standard error, and are shown as missing, "
            f"as is every contrast that uses one: {some(cells, most=_MOST_CELLS)}."
        ]

    def _tail_notes(self, levels: list[float]) -> list[str]:
        """Say if a quantile has too few rows beyond it for a standard error."""
        fewest = min(self._domains.runs, key=self.counts.rows.__getitem__)
        size = self.counts.rows[fewest]
        level = min(levels, key=lambda level: min(level, 1 - level), default=None)
        if level is None or min(level, 1 - level) * size >= _FEW_BEYOND:
            return []
        return [
            f"In {self.places[fewest]}, fewer than {_FEW_BEYOND} of "
            f"{size:,} rows lie beyond the {percentile(level)}, so its standard "
            "error is unreliable and its interval can be unbounded. Use a percentile "
            "nearer the middle, or the fitted model."
        ]
