"""Estimates as functions of the errors of CDFs, which are close to normal.

A quantile is read off its own quantile function at q + sigma z (Woodruff), and a share
off Wilson's score interval at z. Neither needs a density, and both hold in heaps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from drmperm._utils.parallel import tracked
from drmperm._utils.typing import Array
from drmperm.data._sample import QUANTILE_SLACK, quantile_index
from drmperm.design._degrees import effective_size
from drmperm.measures._definition import Definition, QuantileForm
from drmperm.measures._spread import part_below, spread_cdfs
from drmperm.measures._ties import Heap, heap_at

# A curve has every step within the first of these, in standard errors, and beyond it
# only one for each of the others.
_REACHES = 8 * 1.1 ** np.arange(40)
_LEAST_ERROR = QUANTILE_SLACK / _REACHES[-1] / 2


class Distribution(NamedTuple):
    """One domain's ascending values and their CDF.

    ``size`` is its rows, as so many equal ones. A fitted distribution has the values
    of all occasions, from ``pooled`` rows, and marks those that are ``tied``.
    """

    y: Array
    cdf: Array
    size: float
    pooled: float | None = None
    tied: Array | None = None

    def heap(self, level: float) -> Heap:
        """Describe the tie at a quantile."""
        return heap_at(self.y, self.cdf, level, self.size, self.tied)

    def spread(self, width: float) -> "Distribution":
        """Return the knots of its CDF, once each value is spread over a width."""
        masses = np.diff(self.cdf, prepend=0)[:, None]
        knots, cdfs = spread_cdfs(self.y, masses, width)
        return self._replace(y=knots, cdf=np.maximum.accumulate(cdfs[:, 0]), tied=None)

    def below(self, x: Array) -> Array:
        """Return the shares strictly below some values."""
        count = np.searchsorted(self.y, x)
        return np.where(count > 0, self.cdf[count - 1], 0.0)


def counted_below(y: Array, x: Any, part: Any, width: float | None) -> Array:
    """Return how far each value counts as below x: as spread, or at x in ``part``."""
    return (y < x) + part * (y == x) if width is None else part_below(y, x, width)


class Curve(NamedTuple):
    """A step function of z, with one more of ``values`` than of ``knots``.

    Beyond ``ends`` : (2, 2) it has the ``outside`` values. The first row is where the
    level leaves (0, 1). The second is where chance alone could put the true quantile
    beyond all rows, if that is farther. Contrasts, whose terms add up, use it, and go
    on from there along an exponential tail.
    """

    knots: Array
    values: Array
    ends: Array
    outside: Array

    def at(self, z: Array, alone: bool, is_straight: bool = False) -> Array:
        """Return the values at some normal scores.

        If it ``is_straight``, it joins its knots, each with the value after it.
        """
        if is_straight and len(self.knots):
            found = np.interp(z, self.knots, self.values[1:])
        else:
            found = self.values[np.searchsorted(self.knots, z)]
        for side, sign in enumerate((1, -1)):
            end = self.ends[0 if alone else 1, side]
            if (beyond := sign * z <= sign * end).any():
                found[beyond] = (
                    self.outside[side]
                    if alone
                    else self._tail(side, sign * z[beyond], sign * end, is_straight)
                )
        return found

    def shares(self) -> tuple[float, Array]:
        """Return a quantile's level, and the shares below its values, and then 1."""
        low, high = self.ends[0]
        shares = (self.knots - low) / (high - low) - QUANTILE_SLACK
        return -low / (high - low), np.r_[0, shares.clip(0, 1), 1]

    def _tail(
        self, side: int, z: Array, end: float, is_straight: bool
    ) -> Array | float:
        """Extend the values by Hutson's tail, whose scale is their outermost gap.

        n rows all lie inside the share u with a chance of about exp(-n u), which is
        that of the score z. There is no tail unless two values lie beyond the estimate.
        """
        values, knots = self.values[int(is_straight) :], self.knots
        outermost, knots = (values[::-1], -knots[::-1]) if side else (values, knots)
        second = 1 + is_straight  # A value that is spread over a width has two knots.
        if np.count_nonzero(knots < 0) <= second or np.isfinite(self.outside[side]):
            return self.outside[side]
        gap = outermost[0] - outermost[second]
        return outermost[0] + gap * np.log(log_ndtr(z) / log_ndtr(end))


# It holds the place of a missing estimate, whose limits are missing too.
_OF_MISSING = Curve(np.empty(0), np.zeros(1), np.tile([-1.0, 1.0], (2, 1)), np.zeros(2))


@dataclass(frozen=True, eq=False)
class CurveTable:
    """Many a ``Curve`` in a few arrays, since a file holds each array apart.

    Curve i has the values from ``edges[i]`` to ``edges[i + 1]``, and one knot fewer.
    """

    edges: Array
    knots: Array
    values: Array
    ends: Array
    outside: Array

    @classmethod
    def of(cls, curves: Sequence[Curve]) -> Self:
        """Join some curves."""
        return cls(
            np.cumsum([0, *(len(curve.values) for curve in curves)]),
            np.concatenate([[], *(curve.knots for curve in curves)]),
            np.concatenate([[], *(curve.values for curve in curves)]),
            np.array([curve.ends for curve in curves]),
            np.array([curve.outside for curve in curves]),
        )

    @cached_property
    def curves(self) -> list[Curve]:
        """The curves, one by one."""
        return [
            Curve(
                self.knots[a - i : b - i - 1],
                self.values[a:b],
                self.ends[i],
                self.outside[i],
            )
            for i, (a, b) in enumerate(pairwise(self.edges.tolist()))
        ]


@dataclass(frozen=True, eq=False)
class WoodruffCurves:
    """One measure in each domain, as a function of one or two normal errors.

    Attributes
    ----------
    form : QuantileForm, optional
        How it follows from its quantiles, if it rests on any.
    is_share : bool
    steps : CurveTable
        Domain by domain, each of those quantiles. A share below a line has instead
        that share, as the median's error moves it.
    shares, sizes : (n_domains,)
        The estimate and, if it is a share, its effective number of rows. One quantile
        has that of the share below it.
    correlation : (n_errors * n_domains,) * 2
        Of the first error in every domain, then the second.
    rows : (n_domains,), optional
        The plain number of rows, for Korn and Graubard's limits. A quantile has it only
        if it is one of those rows.
    """

    form: QuantileForm | None
    is_share: bool
    steps: CurveTable
    shares: Array
    sizes: Array
    correlation: Array
    is_straight: bool = False  # whether the quantiles are of spread values
    rows: Array | None = None

    def errors_of(self, domains: Array) -> Array:
        """Return the places of some domains' errors: (len(domains), n_errors)."""
        return domains[:, None] + np.arange(0, len(self.correlation), len(self.sizes))

    def at(self, domain: int, z: Array, alone: bool) -> Array:
        """Return a domain's value for the errors ``z`` : (n_errors, n)."""
        found = self._read(domain, z, alone)
        if self.form and not self.is_share:
            return self.form.of(found, np.inf).clip(self.form.least)
        # Too high a CDF means a higher true quantile, but a lower true share.
        return _wilson(found[0], -z[-1], self.sizes[domain])

    def _read(self, domain: int, z: Array, alone: bool) -> list[Array]:
        """Read a domain's curves at their errors; without any, return its share."""
        each = len(self.form.top) if self.form else 0
        curves = self.steps.curves[domain * each : (domain + 1) * each]
        found = [
            curve.at(z[i], alone, self.is_straight) for i, curve in enumerate(curves)
        ]
        return found or [self.shares[domain]]

    def average(self, domains: Array, weights: Array) -> Callable[[Array], Array]:
        """Return an average of shares, for errors : (len(domains), n_errors, n).

        It is one share, with one limit of Wilson's. Each of those leans towards 1/2 by
        its own z^2 / 2n, which would add up over the occasions as a bias does.
        """
        own = self.errors_of(domains)[:, -1]
        shares = self.shares[domains].clip(0, 1)
        mean, binomial = weights @ shares, shares * (1 - shares)
        if not binomial.any():  # Only the sizes are known.
            mean, binomial = 0.5, np.full(len(shares), 0.25)
        errors = weights * np.sqrt(binomial / self.sizes[domains])
        variance = max(errors @ self.correlation[np.ix_(own, own)] @ errors, 1e-300)
        size, along = mean * (1 - mean) / variance, errors / np.sqrt(variance)

        def function(z: Array) -> Array:
            terms = zip(weights, domains, z, strict=True)
            share = sum(w * self._read(j, own, False)[0] for w, j, own in terms)
            return _wilson(np.clip(share, 0, 1), -along @ z[:, -1], size)

        return function


def _wilson(share: Array, z: Array, size: float) -> Array:
    """Return the share from which the observed one is z standard errors away."""
    t = z / np.sqrt(size)
    far = share + t**2 / 2 + np.abs(t) * np.sqrt(share * (1 - share) + t**2 / 4)
    # The lower root follows from the product of the two, and so is exact at 0.
    return np.where(t < 0, share**2 / far.clip(1e-300), far / (1 + t**2)).clip(0, 1)


def of_shares(
    shares: Array, covariance: Array, rows: Array, counted: Array | None
) -> WoodruffCurves:
    """Return the curves of shares of some effective ``rows``, and ``counted`` ones."""
    shares = shares.clip(0, 1)
    sizes = effective_size(shares, np.diag(covariance), rows)
    # If hardly any row has switched, the change shows too little variance. So the
    # correlation is that with one more switch each way.
    correlation = _correlation(covariance + np.diag(1 / rows**2))
    return WoodruffCurves(
        None, True, CurveTable.of([]), shares, sizes, correlation, rows=counted
    )


def of_quantiles(
    measure: Definition,
    values: Array,
    distributions: Sequence[Distribution],
    errors_of: Callable[[Array, Array], tuple[Array, Array]],
    of_levels: Sequence[Distribution],
) -> WoodruffCurves:
    """Return the curves of a measure that rests on quantiles.

    ``errors_of(x, part)`` gives the covariance of each domain's share below x, where
    the rows at x count for ``part``, and how far a composite estimate shifts that
    share. All but the covariance are (n_errors, n_domains). Each domain's quantiles
    are those of its entry in ``of_levels``: its own, but for a shared poverty line.
    """
    levels, line = measure.levels, measure.line
    cut, curve = _cut, _curve
    if measure.width:
        of_levels = [own.spread(measure.width) for own in tracked(of_levels, "widths")]
        cut, curve = _straight_cut, _straight_curve
    cuts = np.array([[cut(domain, q) for domain in of_levels] for q in levels])
    x, part, factor, counted = np.moveaxis(cuts, 2, 0)
    if line:
        x = np.vstack([x, line(x)])
        part = np.vstack([part, 0 * part])
    covariance, shifts = errors_of(x, part)
    variances = np.diag(covariance).clip(0).reshape(x.shape)
    errors = factor * np.sqrt(variances[: len(levels)])
    # If the true CDF is higher than the rows' own, these reach its level sooner.
    read_at = np.array(levels)[:, None] - shifts[: len(levels)]
    if shifts.any():
        read_at = read_at.clip(2 * QUANTILE_SLACK, 1 - 2 * QUANTILE_SLACK)
    steps = [
        [_OF_MISSING] * len(levels)
        if np.isnan(values[j])
        else list(map(partial(curve, domain), read_at[:, j], errors[:, j]))
        for j, domain in enumerate(tracked(of_levels, "quantiles"))
    ]
    sizes = np.array([domain.size for domain in distributions])
    if line:
        sizes = effective_size((values + shifts[1]).clip(0, 1), variances[1], sizes)
        for domain, curves, shift in zip(distributions, steps, shifts[1], strict=True):
            rates = domain.below(line(curves[0].values)) + shift
            rates = np.where(rates < QUANTILE_SLACK, 0.0, rates.clip(max=1))
            curves[0] = curves[0]._replace(values=rates, outside=np.array([0.0, 1.0]))
    rows = None
    if measure.level is not None and not (measure.width or distributions[0].pooled):
        rows = np.array([len(domain.y) for domain in distributions])
        # Without n / (n - 1), independent rows count as just that many.
        sizes = effective_size(counted[0], errors[0] ** 2 * (1 - 1 / rows), sizes)
    table = CurveTable.of(list(chain.from_iterable(steps)))
    found = WoodruffCurves(
        measure.form,
        bool(line),
        table,
        values,
        sizes,
        _correlation(covariance),
        bool(measure.width),
        rows,
    )
    return _at_centre(found, len(x)) if shifts.any() else found


def _at_centre(curves: WoodruffCurves, n_errors: int) -> WoodruffCurves:
    """Take as the estimates what the curves have without any error."""
    values = curves.shares.copy()
    with np.errstate(divide="ignore", invalid="ignore"):
        for j in np.flatnonzero(~np.isnan(values)).tolist():
            moved = curves.at(j, np.zeros((n_errors, 1)), True)[0]
            values[j] = moved if np.isfinite(moved) else values[j]
    return replace(curves, shares=values)


def _cut(domain: Distribution, level: float) -> tuple[float, ...]:
    """Return a quantile, its rows' part, a factor for the error, and the share counted.

    In a heap the CDF at the quantile can be far from the level, so the tied rows share
    the level between them. The factor restores the variance that this averages away.
    """
    heap = domain.heap(level)
    mass = heap.up_to - heap.below
    whole = float(heap.up_to < 1 - QUANTILE_SLACK)  # A CDF of 1 has no error.
    part = whole + heap.strength * ((level - heap.below) / mass - whole)
    mean = heap.below + part * mass
    variance = heap.below + part**2 * mass - mean**2
    factor = np.sqrt(mean * (1 - mean) / variance) if variance > QUANTILE_SLACK else 1.0
    return heap.value, part, factor, mean


def _straight_cut(domain: Distribution, level: float) -> tuple[float, ...]:
    """Return what ``_cut`` does, for the knots of spread values, which have no ties."""
    high = max(int(quantile_index(domain.cdf, level)), 1)
    ends = slice(high - 1, high + 1)
    return float(np.interp(level, domain.cdf[ends], domain.y[ends])), 0.0, 1.0, level


def _tabulated(domain: Distribution, level: float, error: float) -> Array:
    """Return the places of the values that a curve keeps: all near, and few far."""
    below, above = (
        np.searchsorted(domain.cdf, level + sign * error * _REACHES) for sign in (-1, 1)
    )
    last = len(domain.y) - 1
    return np.r_[0, below, np.arange(below[0], above[0]), above, last].clip(max=last)


def _ends(domain: Distribution, level: float, error: float) -> tuple[Array, Array]:
    """Return a curve's ``ends`` and its values ``outside`` them."""
    tails = np.array([level, 1 - level])
    by_chance = -ndtri_exp((domain.pooled or domain.size) * np.log1p(-tails))
    reach = np.array([tails / error, np.maximum(tails / error, by_chance)])
    return reach * [-1, 1], np.array([-np.inf, np.inf])


def _straight_curve(domain: Distribution, level: float, error: float) -> Curve:
    """Tabulate the quantile function of spread values at level + error z."""
    error = max(error, _LEAST_ERROR)
    places = _tabulated(domain, level, error)
    places = np.unique(np.r_[places, (places - 1).clip(0)])
    knots = (domain.cdf[places] - level) / error
    return Curve(knots, domain.y[np.r_[0, places]], *_ends(domain, level, error))


def _curve(domain: Distribution, level: float, error: float) -> Curve:
    """Tabulate the quantile function at level + error z, rounding outwards far away."""
    error = max(error, _LEAST_ERROR)
    reached = level - QUANTILE_SLACK
    places = _tabulated(domain, reached, error)
    values = np.unique(domain.y[places])
    # A value lasts until the next one starts or, above the level, until its own end.
    starts = domain.below(values[1:])
    ends = domain.cdf[np.searchsorted(domain.y, values[:-1], side="right") - 1]
    knots = (np.where(starts < reached, starts, ends) - reached) / error
    return Curve(knots, values, *_ends(domain, level, error))


def _correlation(covariance: Array) -> Array:
    """Count an estimate without variance, such as a share of 0, as independent."""
    errors = np.sqrt(np.diag(covariance).clip(0))
    scale = np.divide(
        1, errors, out=np.zeros(len(errors)), where=errors > QUANTILE_SLACK
    )
    correlation = covariance * scale
    correlation *= scale[:, None]
    np.fill_diagonal(correlation, 1.0)
    return correlation
