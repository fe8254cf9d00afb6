"""Measures of the fitted distributions, with their intervals and tests."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from drmperm._utils.arrays import kish_size
from drmperm._utils.checks import check_cells
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array
from drmperm.core._fit import Fit
from drmperm.design._clusters import skewness_of
from drmperm.design._degrees import Satterthwaite, critical_values
from drmperm.design._notes import NO_CLUSTERS
from drmperm.estimates import _wald as wald
from drmperm.estimates._changes import contrasted
from drmperm.estimates._contrast import changes_of
from drmperm.estimates._counts import Counts
from drmperm.estimates._levels import Measured, Source, build_estimates, variance_parts
from drmperm.estimates._restrictions import wald_test
from drmperm.estimates._results import Estimates
from drmperm.estimates._summary import frame
from drmperm.estimates._woodruff import Distribution, counted_below
from drmperm.exceptions import InputError
from drmperm.measures._definition import Definition, Setting
from drmperm.measures._names import resolve_measures
from drmperm.measures._quantiles import Quantile
from drmperm.measures._rounding import top_code
from drmperm.reporting._contrast import ContrastResults

if TYPE_CHECKING:
    from drmperm.model._model import DensityRatioResults

# --------------------------------------------------------------------------------------
# Any measure, with its covariance from the model's linearisation.


def from_fit(
    fitted: DensityRatioResults,
    measures: Mapping[str, Definition],
    span: Sequence[int] | None = None,
) -> Estimates:
    """Take each measure of each occasion's fitted distribution."""
    sample = fitted._fit.sample
    count = len(measures) * sample.n_occasions
    cells = count * max(len(sample.values), count)
    check_cells(cells, "These estimates", "Ask for fewer at once.")
    return build_estimates(
        [_FittedDistributions(fitted, span)] * len(measures), measures
    )


class _FittedDistributions(Source):
    """The fitted distributions, as the source from which measures are estimated.

    Only the occasions ``span`` get estimates; by default all do.
    """

    def __init__(self, fitted: DensityRatioResults, span: Sequence[int] | None) -> None:
        self.panel = fitted._model._panel
        self.places = self.panel._occasions.names
        self.model = ("Basis", fitted._model._basis_label)
        self.df = fitted._beta_covariance.df
        sample = fitted._fit.sample
        rows = np.arange(sample.nobs)
        self.counts = Counts.of(self.panel, rows, sample.time, sample.n_occasions)
        self._fitted = fitted
        self._fit = fitted._fit
        self._span = np.arange(sample.n_occasions) if span is None else np.array(span)

    def _covariance(self, h: Array) -> Array:
        """Return the covariance of the fitted means of h : (n, len(span), n_values).

        Each of the n functions has a row for every occasion, which is 0 outside the
        span.
        """
        model = self._fitted._beta_covariance
        codes = np.tile(self._span, len(h))
        count = len(self.places)
        places = codes + count * np.arange(len(h)).repeat(len(self._span))
        covariance = np.zeros((len(h) * count,) * 2)
        terms = model.terms(codes, h.reshape(len(codes), -1))
        covariance[np.ix_(places, places)] = model.of(*terms)
        return covariance

    def estimate(self, measure: Definition) -> Measured:
        if measure.response is not None:
            raise InputError(
                f"The model describes only its own response, not "
                f"{measure.response_name!r}. Use drmperm.estimate(panel, ...)."
            )
        sample = self._fit.sample
        span, masses = self._span, self._fit.masses[self._span]
        nobs = np.full(len(span), sample.nobs)
        values = np.full(sample.n_occasions, np.nan)
        measure = measure.of_group(0)
        values[span], influence = measure.evaluate(sample.values, masses.T, nobs)
        if (missing := np.isnan(values[span])).any():
            place = self.places[span[missing.argmax()]]
            raise InputError(measure.no_value(f"in {place}"))
        scale = np.abs(influence).max() or 1.0
        scaled = influence.T / scale
        squares = masses * scaled**2
        simple, skewness = np.zeros((2, len(values)))
        simple[span] = scale**2 * squares.sum(axis=1)
        skewness[span] = skewness_of(
            squares.sum(axis=1), (squares * scaled).sum(axis=1)
        )
        estimator = measure.estimator(Setting(self.panel, span.tolist()))
        return Measured(
            values,
            influence.T,
            simple / (self.counts.rows - 1).clip(1),
            skewness / np.sqrt(sample.sizes),
            estimator.notes,
            share_sizes=None if estimator.base is None else self._sizes,
            share_rows=self.counts.rows,
        )

    def covariance(self, measured: Sequence[Measured]) -> Array:
        return self._covariance(np.array([result.errors for result in measured]))

    def degrees(
        self, sources: Sequence[Self], measured: Sequence[Measured], variances: Array
    ) -> tuple[Array, Satterthwaite]:
        values = (result.values for result in measured)
        table = np.vstack(
            [
                np.diag(by_occasion)
                for by_occasion in map(variance_parts, variances, values)
            ]
        )
        return table, self._fitted._beta_covariance.degrees

    @cached_property
    def _sizes(self) -> Array:
        """Kish's effective sample size of each occasion."""
        sample = self._fit.sample
        return kish_size(sample.weight, partial(np.bincount, sample.time))

    @cached_property
    def _distributions(self) -> list[Distribution]:
        sample = self._fit.sample
        tied = np.bincount(sample.rank) > 1
        y = sample.y
        tops = [top_code(y[sample.time == k]) for k in range(sample.n_occasions)]
        return [
            Distribution(sample.values, cdf, size, top, self._sizes.sum(), tied)
            for cdf, size, top in zip(self._fit.cdfs, self._sizes, tops, strict=True)
        ]

    def distributions(self, shared: bool) -> list[Distribution]:
        return self._distributions

    def errors_of_shares(
        self, shared: bool, x: Array, part: Array, widths: Array
    ) -> tuple[Array, Array]:
        y = self._fit.sample.values
        cuts = np.dstack([x, part, widths])[:, self._span]
        counted = np.array([[counted_below(y, *cut) for cut in row] for row in cuts])
        return self._covariance(counted), np.zeros(x.shape)

    def notes(self) -> list[Note]:
        has_design = self.panel._clustered or self.panel._replicates
        ignored = [NO_CLUSTERS] if has_design and not self._fitted._is_robust else []
        return [*self._fitted._design_notes(), *ignored]


# --------------------------------------------------------------------------------------
# Intervals and tests for the fitted CDFs and quantiles.
#
# Tables have a row for each occasion and point, occasion by occasion.


def _grid(fit: Fit, points: Array) -> tuple[Array, Array]:
    """Pair each occasion with each point."""
    codes = np.arange(fit.sample.n_occasions)
    return codes.repeat(len(points)), np.tile(points, len(codes))


def cdf_intervals(
    fitted: DensityRatioResults, points: Array, shown: Array, alpha: float
) -> pd.DataFrame:
    """Return intervals for the fitted CDFs G: expit(logit G +- t se / (G (1 - G))).

    G is evaluated at ``points``, and the table labels those points by ``shown``.
    """
    fit = fitted._fit
    codes, x = _grid(fit, points)
    estimate = fit.cdf(points).T.ravel()
    inside = np.where((estimate > 0) & (estimate < 1), estimate, np.nan)
    errors = fitted._beta_covariance.cdf_errors(codes, x)
    critical = critical_values(alpha, fitted._beta_covariance.df_of(codes))
    half_width = critical * errors / (inside * (1 - inside))
    return pd.DataFrame(
        {
            "occasion": fitted._occasions.index(codes),
            "x": _grid(fit, shown)[1],
            "estimate": estimate,
            "std_err": np.where(np.isnan(inside), np.nan, errors),
            "ci_lower": expit(logit(inside) - half_width),
            "ci_upper": expit(logit(inside) + half_width),
        }
    )


def quantile_intervals(
    fitted: DensityRatioResults, levels: Array, alpha: float
) -> pd.DataFrame:
    """Return each occasion's quantiles, with Woodruff's intervals."""
    tables = (frame(_quantiles(fitted, q[None]), alpha) for q in levels)
    return _by_level(tables, levels).drop(columns="pvalue")


def _by_level(tables: Iterable[pd.DataFrame], levels: Array) -> pd.DataFrame:
    """Interleave a table for each level. Their joint covariance could be large."""
    table = pd.concat(tables).drop(columns="measure")
    q = levels.repeat(len(table) // len(levels))
    table.insert(table.columns.get_loc("estimate"), "q", q)
    return table.sort_index(kind="stable", ignore_index=True)


def _quantiles(fitted: DensityRatioResults, levels: Array) -> Estimates:
    exact = resolve_measures([Quantile(q, width=0) for q in levels])
    return from_fit(fitted, exact)._thinned()


def _by_occasion(estimates: Estimates) -> Array:
    """Return the places of the estimates, occasion by occasion."""
    return (
        np.arange(len(estimates._values))
        .reshape(len(estimates._axes.measures), -1)
        .T.ravel()
    )


def quantile_covariance(fitted: DensityRatioResults, levels: Array) -> Array:
    """Return the covariance of the quantiles."""
    data = _quantiles(fitted, levels)
    return data._covariance[np.ix_(_by_occasion(data), _by_occasion(data))]


def quantile_changes(
    fitted: DensityRatioResults,
    levels: Array,
    pairs: list[tuple[int, int]],
    alpha: float,
) -> pd.DataFrame:
    """Return after minus before for each pair and level."""
    wanted = changes_of(pairs)
    changes = (contrasted(_quantiles(fitted, q[None]), wanted) for q in levels)
    return _by_level((frame(data, alpha) for data in changes), levels)


def wald_test_quantiles(
    fitted: DensityRatioResults, levels: Array, r_matrix: Any
) -> ContrastResults:
    """Test linear restrictions on the quantiles jointly."""
    names = [f"q{q:g}[{name}]" for name in fitted._occasions.names for q in levels]
    matrix, values = wald.read_restriction(r_matrix, names)
    data = _quantiles(fitted, levels)
    return wald_test(data, (matrix[:, np.argsort(_by_occasion(data))], values), None)
