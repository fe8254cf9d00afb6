"""Choose a basis from the data."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from drmperm._utils.parallel import one_blas_thread
from drmperm.basis._formula import make_basis
from drmperm.basis._terms import NAMED, Basis
from drmperm.basis._whitening import build_table
from drmperm.core._fit import Fit, fit_sample
from drmperm.core._table import BasisTable
from drmperm.data._panel import Panel
from drmperm.data._sample import Sample, cumulative_share, quantile_index
from drmperm.design._base import Design
from drmperm.design._replicates import main_design
from drmperm.exceptions import ConvergenceError, InputError, SeparationError
from drmperm.model._covariance import Covariance, Independent, Sandwich, inflation
from drmperm.model._goodness import coarsened

_LADDER = (2, 3, 4, 6, 8, 11, 15)
# The climb ends after so many rungs that are no better.
_PATIENCE = 2
_MOST_PARAMETERS = 1000
_SCALE_DF = 3
# Candidates are ranked on responses rounded to about so many values.
_MOST_VALUES = 400
# More terms must lower the criterion by this many times the weight of one slope.
_MARGIN = 0.5
# With G clusters on an occasion, their penalty is also raised by (this / G)^2.
_FEW_CLUSTERS = 6.0
# A choice whose CDFs are farther than this from the empirical ones, in standard errors
# at these levels, gives way to the best that is not. A right basis has about 0.5.
_ADEQUATE = 0.85
_LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
# Criteria that differ by less than this are equal.
_SAME = 1e-6
# A value is a point mass if it holds this share of all rows, or twice that of one
# occasion's, and this many times the rows of its neighbours.
_MASS_SHARE = 0.05
_STANDS_OUT = 2.5
# At an end of an occasion's range, as at a top code, this share will do.
_CODE_SHARE = 0.01
_FEWEST_ROWS = 8
_MOST_MASSES = 3


@dataclass(frozen=True)
class _Candidate:
    """A fitted basis, whose ``penalty`` is its effective number of slopes or more."""

    basis: Basis
    n_slopes: int
    loglike: float
    penalty: float
    distance: float  # from the empirical CDFs, in standard errors

    @property
    def criterion(self) -> float:
        return 2 * (self.penalty - self.loglike)


def choose_basis(panel: Panel) -> tuple[Basis, BasisTable]:
    """Return the best of the candidate bases that has a fit, and its table."""
    sample, name = panel._sample, panel._response_name
    if len(sample.values) < 2:
        build_table(sample, make_basis("y", {}), name)  # It names the cause.
    with one_blas_thread():
        search = _Search(panel)
        for basis in search.ranked():
            try:
                table = build_table(sample, basis, name)
                if search.is_rounded:  # The rounding may have hidden a failure.
                    fit_sample(sample, table, panel._occasions.names)
                return basis, table
            except (InputError, ConvergenceError) as error:
                search.errors.append(error)
    raise _no_basis(search.errors[-1])


def _no_basis(error: Exception) -> Exception:
    kind = (
        type(error)
        if isinstance(error, SeparationError | InputError)
        else ConvergenceError
    )
    return kind(
        f"No basis has a fit to these data. The last one tried failed so: {error} The "
        "statistics 'quantile' and 'em', the measures and drmperm.estimate need no "
        "model: give them a Panel.",
        reason=getattr(error, "reason", ""),
    )


def slope_penalty(covariance: Covariance) -> float:
    """Return the effective number of slopes, trace(naive^-1 robust covariance)."""
    is_slope = covariance.fit.is_slope
    return float(inflation(covariance, np.eye(len(is_slope))[is_slope]).sum())


class _Search:
    """The named bases, then ever larger splines, by an information criterion."""

    def __init__(self, panel: Panel) -> None:
        self.errors: list[Exception] = []
        self._panel = panel
        self._sample = coarsened(panel._sample, _MOST_VALUES)
        self.is_rounded = len(self._sample.values) < len(panel._sample.values)
        self._design = main_design(panel._with(sample=self._sample))
        self._fewest_clusters = min(
            int(self._sample.cluster_counts.min()), self._design.n_units
        )
        self._masses = [f"I(y == {_literal(x)})" for x in point_masses(panel._sample)]
        self._score = functools.cache(self._fit)
        self._tried: list[_Candidate] = []
        self._best: _Candidate | None = None

    def ranked(self) -> Iterator[Basis]:
        """Yield the choice, then the bases to fall back on."""
        for text in self._starts():
            self._try(text)
        log = self._log_is_better()
        self._climb(log)
        if self._best and self._best.distance > _ADEQUATE:
            self._find_adequate(log)
        if self._best:
            yield self._best.basis
        yield from (c.basis for c in sorted(self._tried, key=lambda c: c.criterion))
        spline = self._spline(1, True)
        for text in [spline, "y"] if log else ["y", spline]:
            if candidate := self._score(text):
                yield candidate.basis

    def _rungs(self) -> list[int]:
        """Return the sizes of spline that the values and the occasions allow."""
        sample = self._panel._sample
        most = len(sample.values) - len(self._masses) - 1
        sizes = sorted({min(df, most) for df in _LADDER})
        return [
            df for df in sizes if 2 <= df <= _MOST_PARAMETERS / (sample.n_occasions - 1)
        ]

    def _climb(self, log: bool) -> None:
        """Try ever larger splines, in log y if ``log``, until they stop improving."""
        n_no_better = 0
        for df in self._rungs():
            text = self._spline(df, log)
            self._try(text)
            n_no_better = (
                0 if self._best and self._best.basis.text == text else n_no_better + 1
            )
            # Three terms often add nothing to two, where four do.
            if n_no_better >= _PATIENCE and df > _SCALE_DF:
                return

    def _find_adequate(self, log: bool) -> None:
        """Look on both scales for the smallest spline that is close to the data."""
        for df in self._rungs():
            both = [self._score(self._spline(df, scale)) for scale in (log, not log)]
            if adequate := [c for c in both if c and c.distance <= _ADEQUATE]:
                better = self._beats(adequate[-1], adequate[0])
                self._best = adequate[-1] if better else adequate[0]
                return

    def _starts(self) -> list[str]:
        """Return the named bases, or their terms beside those of the point masses."""
        if not self._masses:
            return list(NAMED)
        return [" + ".join([*self._masses, *terms]) for terms in NAMED.values()]

    def _spline(self, df: int, log: bool) -> str:
        spline = f"qspline(y, {df}, log=True)" if log else f"qspline(y, {df})"
        return " + ".join([*self._masses, spline])

    def _log_is_better(self) -> bool:
        """Choose the scale of the splines by one of a middling size."""
        plain, log = (
            self._score(self._spline(_SCALE_DF, log)) for log in (False, True)
        )
        return log is not None and (plain is None or self._beats(log, plain))

    def _try(self, text: str) -> None:
        """Fit the basis ``text``, and make it the best so far if it beats that one."""
        if any(candidate.basis.text == text for candidate in self._tried):
            return
        if candidate := self._score(text):
            self._tried.append(candidate)
            if self._best is None or self._beats(candidate, self._best):
                self._best = candidate

    def _beats(self, new: _Candidate, old: _Candidate) -> bool:
        """Return whether ``new`` has the lower criterion, by a margin if it is larger.

        The margin grows with the penalty per slope, and as clusters get few.
        """
        margin = _SAME
        if new.n_slopes > old.n_slopes:
            weight = new.penalty / new.n_slopes
            extra = weight * (new.n_slopes - old.n_slopes)
            margin = (
                _MARGIN * weight
                + 2 * extra * (_FEW_CLUSTERS / self._fewest_clusters) ** 2
            )
        return new.criterion < old.criterion - margin

    def _fit(self, text: str) -> _Candidate | None:
        """Fit the basis ``text`` to the coarsened sample; None if that fails."""
        panel = self._panel
        basis = make_basis(text, {})
        try:
            table = build_table(self._sample, basis, panel._response_name)
            fit = fit_sample(self._sample, table, panel._occasions.names)
            n_slopes = int(fit.is_slope.sum())
            # Few clusters make the sandwich too small, which would reward more terms.
            penalty = max(slope_penalty(self._covariance(fit)), n_slopes)
            # Of two bases that fit alike, one with finite coefficients serves better.
            penalty += fit.directions[1].shape[1]
        except (InputError, ConvergenceError, np.linalg.LinAlgError) as error:
            self.errors.append(error)
            return None
        return _Candidate(
            basis,
            n_slopes,
            fit.loglike(fit.beta),
            penalty,
            _distance(fit, self._design),
        )

    def _covariance(self, fit: Fit) -> Covariance:
        if self._panel._clustered or self._panel._weighted:
            return Sandwich(fit, self._design)
        return Independent(fit)


def _distance(fit: Fit, design: Design) -> float:
    """Return the root mean square of (fitted - empirical CDF) / standard error.

    The mean is over each occasion's empirical quantiles at ``_LEVELS``. The error is
    the design's for the empirical CDF, but at least that of independent rows.
    """
    sample = fit.sample
    codes = np.arange(sample.n_occasions)
    cdfs = cumulative_share(sample.masses_of(codes).T).T
    mass = sample.weight / sample.sizes[sample.time]
    least_variance = np.bincount(sample.time) ** -2.0
    # _ADEQUATE is for errors without the design's factor n / (n - 1).
    plain = 1 - 1 / np.bincount(design.occasion)
    squares = []
    for places in np.transpose([quantile_index(cdf, _LEVELS) for cdf in cdfs]):
        shares = cdfs[codes, places]
        parts = mass * ((sample.rank <= places[sample.time]) - shares[sample.time])
        errors = design.errors(design.sums(parts, sample.time, len(codes)))
        variance = np.maximum(np.bincount(sample.time, parts**2), plain * errors**2)
        squares.append(
            (fit.cdfs[codes, places] - shares) ** 2 / variance.clip(least_variance)
        )
    return float(np.sqrt(np.mean(squares)))


def _literal(value: float) -> str:
    return repr(value).removesuffix(".0")


def point_masses(sample: Sample) -> list[float]:
    """Return the values at which rows heap up, such as 0 or a top code."""
    n_values = len(sample.values)
    if n_values < 2 * _MOST_MASSES:  # A spline can give each value its own term.
        return []
    strength = np.zeros(n_values)
    for occasion in (None, *range(sample.n_occasions)):
        rank = sample.rank if occasion is None else sample.rank[sample.time == occasion]
        places, counts = np.unique(rank, return_counts=True)
        needed = np.full(len(places), _MASS_SHARE * (1 if occasion is None else 2))
        needed[[0, -1]] = _CODE_SHARE
        neighbours = np.maximum(np.r_[0, counts[:-1]], np.r_[counts[1:], 0])
        # The second test keeps chance from making a heap of small counts.
        stands_out = (counts > _STANDS_OUT * neighbours) & (
            counts - neighbours > 3 * np.sqrt(counts + neighbours)
        )
        heap = stands_out & (counts >= np.maximum(needed * len(rank), _FEWEST_ROWS))
        strength[places[heap]] = np.maximum(strength[places[heap]], counts[heap])
    largest = np.argsort(-strength, kind="stable")[:_MOST_MASSES]
    return sample.values[np.sort(largest[strength[largest] > 0])].tolist()
