"""Limits of quantiles and shares from the errors of CDFs, which are close to normal.

A quantile's limit is its own quantile function at q + t se, where se is the error of
the CDF there (Woodruff 1952). That needs no density, and holds in heaps. A share has
Wilson's limits as a term of a contrast, and alone Korn and Graubard's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple, Self

import numpy as np
from scipy import sparse, special
from scipy.special import log_ndtr, ndtri_exp

from drmperm._utils.saving import StoredAs
from drmperm._utils.typing import Array
from drmperm.data._sample import QUANTILE_SLACK, quantile_index
from drmperm.design._degrees import critical_values, effective_size
from drmperm.estimates._mover import (
    Correlation,
    Joined,
    Limits,
    Normal,
    OfEvents,
    Ratio,
    Sum,
    Wilson,
    correlation_of,
)
from drmperm.measures._definition import Definition, QuantileForm
from drmperm.measures._quantiles import part_below, spread_cdfs, trimmed
from drmperm.measures._rounding import Heap, heap_at, heap_strength

# A curve has every value within so many standard errors of its level.
_DENSE = 8.0
# Beyond those, it has the values at these. Farther out, a limit is infinite.
_FAR = np.array([14.0, 40.0])
# A thinned curve has the values at these, or all within the last if they are so few.
_NEAR = np.array([0.0, 0.3, 1.0, 1.5, 2.3, 3.0, 3.8])
_FEW_NEAR = 34
_MIDDLE = np.array([4.4, 5.5, 8.0])
_LEAST_ERROR = QUANTILE_SLACK / _FAR[-1] / 2


class Distribution(NamedTuple):
    """One domain's ascending values and their CDF.

    ``size`` is Kish's effective number of its rows. ``top_code`` is the value at which
    they are capped, if any. A fitted distribution has the values of all occasions,
    whose effective number of rows is ``pooled``, and marks the values that are
    ``tied``.
    """

    y: Array
    cdf: Array
    size: float
    top_code: float = np.inf
    pooled: float | None = None
    tied: Array | None = None

    def heap(self, level: float) -> Heap:
        """Describe the tie at a quantile."""
        return heap_at(self.y, self.cdf, level, self.size, self.tied)

    def spread(self, width: float, level: float, reach: float) -> "Distribution":
        """Return the knots of its CDF, once each value is spread over a width.

        They are right within ``reach`` of a level.
        """
        masses = np.diff(self.cdf, prepend=0)[:, None]
        y, masses = trimmed(self.y, masses, width, level - reach, level + reach)
        knots, cdfs = spread_cdfs(y, masses, width)
        cdf = np.maximum.accumulate(cdfs[:, 0])
        return self._replace(y=knots, cdf=cdf, top_code=self.top_code - width / 2)

    def below(self, x: Array) -> Array:
        """Return the shares strictly below some values."""
        count = np.searchsorted(self.y, x)
        return np.where(count > 0, self.cdf[count - 1], 0.0)


def counted_below(y: Array, x: float, part: float, width: float) -> Array:
    """Return the indicator of y < x, in which a value equal to x counts for ``part``.

    With a ``width``, return instead the fraction of each spread value that is below x.
    """
    return part_below(y, x, width) if width else (y < x) + part * (y == x)


class Curve(NamedTuple):
    """Some points of one quantile function, which is straight between them.

    Attributes
    ----------
    points : (n_points, 3)
        Ascending values, each with the share below it and the share up to it.
    level, error : float
        The probability of the quantile, and the standard error of the CDF there.
    size : float
        The effective number of rows behind the function.
    top_code : float
        An upper limit that reaches this is infinite.
    is_spread : bool
        Whether the values are spread over a width, and so are no responses.
    """

    points: Array
    level: float = 0.5
    error: float = 1.0
    size: float = 1.0
    top_code: float = np.inf
    is_spread: bool = False


# It holds the place of a missing estimate, whose limits are missing too.
_OF_MISSING = Curve(np.array([[0.0, 0.0, 1.0]]))


@dataclass(frozen=True, eq=False)
class CurveTable:
    """Many a ``Curve`` in a few arrays, to read them all at once and to store them.

    Curve i has the ``points`` from ``edges[i]`` to ``edges[i + 1]``. In the methods,
    ``curves`` are such numbers i, in an array of the other argument's shape.
    """

    edges: Array
    points: Array
    level: Array
    error: Array
    size: Array
    top_code: Array
    is_spread: Array

    @classmethod
    def of(cls, curves: Sequence[Curve]) -> Self:
        """Join some curves."""
        points, *others = zip(*curves, strict=True)
        edges = np.cumsum([0, *map(len, points)])
        return cls(edges, np.vstack(points), *map(np.array, others))

    def __getitem__(self, i: int) -> Curve:
        others = self.level, self.error, self.size, self.top_code, self.is_spread
        points = self.points[self.edges[i] : self.edges[i + 1]]
        return Curve(points, *(each[i] for each in others))

    @cached_property
    def _keys(self) -> Array:
        """Each column of the points, so that one search serves all curves.

        NumPy orders complex numbers by their real parts first, which are the curves.
        """
        curve = np.repeat(np.arange(len(self.level)), np.diff(self.edges))
        return curve + 1j * self.points.T

    def _find(self, curves: Array, column: int, x: Array) -> tuple[Array, Array]:
        """Return the two points of each curve between which a ``column`` reaches x.

        The columns are the value, the share below it and the share up to it. Both
        results are (3, len(x)): the last point short of x, and the first to reach it.
        """
        keys = curves + 1j * np.nan_to_num(x)
        first, last = self.edges[curves], self.edges[curves + 1] - 1
        after = np.searchsorted(self._keys[column], keys)
        return self.points[(after - 1).clip(first, last)].T, self.points[
            after.clip(first, last)
        ].T

    def quantiles(self, curves: Array, shares: Array) -> Array:
        """Return the first values at which the CDFs reach some shares."""
        shape, curves, shares = shares.shape, curves.ravel(), shares.ravel()
        reached = shares - QUANTILE_SLACK
        (before, _, start), (after, end, up_to) = self._find(curves, 2, reached)
        with np.errstate(divide="ignore", invalid="ignore"):
            short = np.nan_to_num((end - shares) / (end - start)).clip(0, 1)
        quantiles = after - short * (after - before)
        quantiles[
            reached <= self.points[self.edges[curves], 1] - QUANTILE_SLACK
        ] = -np.inf
        quantiles[shares >= up_to + (up_to < 1) * QUANTILE_SLACK] = np.inf
        return quantiles.reshape(shape)

    def shares(self, curves: Array, x: Array) -> tuple[Array, Array]:
        """Return a lower bound of the share below x, and an upper one of that up to x.

        They are bounds because a curve keeps only some points. A curve of spread values
        is interpolated instead.
        """
        (before, _, start), (after, end, up_to) = self._find(curves, 0, x)
        with np.errstate(divide="ignore", invalid="ignore"):
            along = np.where(
                after > before, (x - before) / (after - before), x <= after
            )
        spread = np.where(x > after, up_to, start + along * (end - start))
        least = np.where(
            x == after, end, np.where(x > after, up_to, start * (x > before))
        )
        most = np.where(x == after, up_to, np.where(x > after, 1.0, end))
        is_spread = self.is_spread[curves]
        return np.where(is_spread, spread, least), np.where(is_spread, spread, most)

    def outwards(self, curves: Array, shares: Array, is_upper: bool) -> Array:
        """Return the greatest values of the table with at most these shares below them.

        For an upper limit, return the least with at least these shares up to them.
        """
        before, after = self._find(curves, 2 if is_upper else 1, shares)
        if is_upper:
            return np.where(after[2] >= shares, after[0], np.inf)
        nearest = np.where(after[1] <= shares, after, before)
        return np.where(nearest[1] <= shares, nearest[0], -np.inf)

    def extended(self, curves: Array, t: Array) -> Array:
        """Return the values at scores t beyond all rows, by Hutson's (2002) tail.

        That is exponential, and its scale is the outermost gap. n rows all lie inside
        the share u with a chance of about exp(-n u), which is taken as that of the
        score. There is no tail unless two values lie beyond the estimate.
        """
        is_upper, level = t > 0, self.level[curves]
        first, last = self.edges[curves], self.edges[curves + 1] - 1
        step = 1 + self.is_spread[curves]  # A value that is spread has two knots.
        end = self.points[np.where(is_upper, last, first)]
        inner = np.where(is_upper, last - step, first + step).clip(first, last)
        value, below, up_to = self.points[inner].T
        has_tail = np.where(
            is_upper,
            (below > level) & (end[:, 2] == 1),
            (up_to < level) & (end[:, 1] == 0),
        )
        beyond = np.where(is_upper, 1 - level, level)
        by_chance = -ndtri_exp(self.size[curves] * np.log1p(-beyond))
        start = np.maximum(beyond / self.error[curves], by_chance)
        gaps = np.log(log_ndtr(-np.abs(t)) / log_ndtr(-start)).clip(0)
        values = end[:, 0] + (end[:, 0] - value) * gaps
        return np.where(has_tail, values, np.copysign(np.inf, t))

    @cached_property
    def heaps(self) -> Array:
        """The strength of the greatest heap within two errors of each level."""
        level, error, size = np.repeat(
            [self.level, self.error, self.size], np.diff(self.edges), axis=1
        )
        _, below, up_to = self.points.T
        is_near = (below < level + 2 * error) & (up_to > level - 2 * error)
        beyond_one_row = (up_to - below - 1 / size) / error
        return heap_strength(
            np.maximum.reduceat(is_near * beyond_one_row, self.edges[:-1])
        )

    @property
    def is_thin(self) -> bool:
        """Whether no curve has more points than a thinned one may."""
        return bool(np.diff(self.edges).max() <= _FEW_NEAR)

    def thinned(self, needed: Array) -> Self:
        """Keep a few dozen points of each curve, among them the shares ``needed``.

        ``needed`` : (n_curves, any). An exact quantile function's points are responses.
        """
        return self.of([self._thinned(i, shares) for i, shares in enumerate(needed)])

    def _thinned(self, i: int, needed: Array) -> Curve:
        """Thin curve i to the shares ``needed``, some fixed scores, and its ends."""
        curve = self[i]
        if len(curve.points) <= _FEW_NEAR:
            return curve
        up_to = curve.points[:, 2]
        near = np.flatnonzero(np.abs(up_to - curve.level) < _NEAR[-1] * curve.error)
        scores = np.r_[_MIDDLE, _FAR, _NEAR]
        shares = curve.level + curve.error * np.r_[-scores, scores]
        shares = np.r_[shares, needed[~np.isnan(needed)]]
        ends = _tail_places(len(up_to), curve.points[0, 1] == 0, up_to[-1] == 1)
        if curve.is_spread and len(near) > _FEW_NEAR:
            shares = np.unique(shares[(shares > up_to[0]) & (shares < up_to[-1])])
            values = self.quantiles(np.full(len(shares), i), shares)
            points = np.vstack(
                [np.column_stack([values, shares, shares]), curve.points[ends]]
            )
            return curve._replace(points=np.unique(points, axis=0))
        places = np.searchsorted(up_to, shares - QUANTILE_SLACK).clip(
            max=len(up_to) - 1
        )
        if len(near) <= _FEW_NEAR:
            places = np.r_[places, near, (near + 1).clip(max=len(up_to) - 1)]
        if curve.is_spread:
            places = np.r_[places, (places - 1).clip(0)]
        return curve._replace(points=curve.points[np.unique(np.r_[places, ends])])


def _tail_places(count: int, has_least: bool, has_greatest: bool) -> Array:
    """Return the places of the outermost points, from which a tail goes on."""
    places = [0, 1, 2] if has_least else []
    if has_greatest:
        places += [count - 3, count - 2, count - 1]
    return np.array(places, np.intp).clip(0, count - 1)


class _Woodruff(Limits):
    """Woodruff's limits, Q(level + t error), for some quantile functions Q of a table.

    If ``extended``, they go on along an exponential tail where the rows end, as the
    terms of a contrast need.
    """

    def __init__(
        self, table: CurveTable, curves: Array, correlation: Correlation, extended: bool
    ) -> None:
        self.values = table.quantiles(curves, table.level[curves])
        self.correlation = correlation
        self.heaps = table.heaps[curves]
        self._table = table
        self._curves = curves
        self._extended = extended

    def limit(self, places: Array, t: Array) -> Array:
        table, curves = self._table, self._curves[places]
        limits = table.quantiles(curves, table.level[curves] + t * table.error[curves])
        if self._extended and (is_beyond := np.isinf(limits)).any():
            limits[is_beyond] = table.extended(curves[is_beyond], t[is_beyond])
        return np.where((t > 0) & (limits >= table.top_code[curves]), np.inf, limits)


class _Rates(_Woodruff):
    """Shares below a line, as the error of the median moves that line."""

    def limit(self, places: Array, t: Array) -> Array:
        return super().limit(places, t).clip(0, 1)


@dataclass(frozen=True, eq=False)
class WoodruffCurves:
    """What the limits of a quantile measure or a share need, in each domain.

    Such a measure is a function of one or two estimated shares, whose errors are close
    to normal.

    Attributes
    ----------
    form : QuantileForm, optional
        How the measure follows from its quantiles, if it rests on any.
    is_share : bool
    table : CurveTable, optional
        The first of those quantiles in every domain, then the second. A share below a
        line has instead that share, as the median's error moves it.
    values, sizes : (n_domains,)
        The estimate and, if it is a share, its effective number of rows. One quantile
        has that of the share below it.
    correlation : (n_errors * n_domains,) * 2
        Of the first error in every domain, then the second.
    rows : (n_domains,), optional
        The plain number of rows, for Korn and Graubard's limits. A quantile of a
        fitted distribution has none.
    scale : (n_domains,), optional
        For a total or a mean of rare events, the estimate over its share. It is 0
        where events are not rare, and ``values`` and ``sizes`` are then the estimate
        and one over its variance.
    """

    form: QuantileForm | None
    is_share: bool
    table: CurveTable | None
    values: Annotated[Array, StoredAs("shares")]
    sizes: Array
    correlation: Array
    rows: Array | None = None
    scale: Array | None = None

    @property
    def estimates(self) -> Array:
        return (
            self.values
            if self.scale is None
            else self.values * np.where(self.scale > 0, self.scale, 1)
        )

    @property
    def at_top_code(self) -> Array:
        """Whether each domain's highest quantile is a top code: a lower bound."""
        count = len(self.values)
        if self.table is None:
            return np.zeros(count, bool)
        table, curves = self.table, np.arange(len(self.table.level))[-count:]
        return table.quantiles(curves, table.level[curves]) >= table.top_code[curves]

    def limits(self, n_occasions: int, extended: bool) -> Limits:
        """Return the domains' limits; ``extended`` ones for the terms of a contrast."""
        count = len(self.values)

        def correlation(i: Array, j: Array) -> Array:
            return self.correlation[i, j]

        if self.form is None or self.table is None:
            shares = Wilson(self.values, self.sizes, correlation, n_occasions)
            if self.scale is None:
                return shares
            usual = Normal(self.estimates, self.sizes**-0.5, correlation)
            return OfEvents(usual, shares, self.scale)
        curves, identity = np.arange(len(self.table.level)), sparse.identity(count)
        if self.is_share:
            # Too high a CDF means a higher true median, but a lower true share.
            def opposed(i: Array, j: Array) -> Array:
                return np.where((i < count) == (j < count), 1, -1) * correlation(i, j)

            of_line = _Rates(self.table, curves, correlation, False)
            of_line.heaps = np.zeros(count)  # The median's are not the share's.
            of_rows = Wilson(of_line.values, self.sizes, correlation)
            both = Joined([of_line, of_rows], opposed)
            return Sum(
                both, sparse.hstack([identity, identity]), -of_line.values, (0, 1)
            )
        form = self.form
        quantiles = _Woodruff(self.table, curves, correlation, extended)
        if form == QuantileForm():
            return quantiles
        top = sparse.csr_array(sparse.kron([form.top], identity))
        if not form.base:
            return Sum(quantiles, top, bounds=(form.least, np.inf))
        base = sparse.csr_array(sparse.kron([form.base], identity))
        return Sum(Ratio(quantiles, top, base), identity, bounds=(form.least, np.inf))


def of_shares(
    shares: Array, covariance: Array, rows: Array, counted: Array | None
) -> WoodruffCurves:
    """Return what the limits of each domain's share need.

    ``rows`` is Kish's effective number of each domain's rows, and ``counted`` their
    plain number.
    """
    shares = shares.clip(0, 1)
    sizes = effective_size(shares, np.diag(covariance), rows)
    # If hardly any row has switched, the change shows too little variance. So the
    # correlation is that with one more switch each way.
    correlation = _correlation(covariance + np.diag(1 / rows**2))
    return WoodruffCurves(
        form=None,
        is_share=True,
        table=None,
        values=shares,
        sizes=sizes,
        correlation=correlation,
        rows=counted,
    )


def of_events(
    values: Array, covariance: Array, rows: Array, counted: Array | None, scale: Array
) -> WoodruffCurves:
    """Return what the limits of totals or means of counts need.

    Where events are rare, ``scale`` is positive and ``values / scale`` is treated as a
    share. ``rows`` is Kish's effective number of rows, and ``counted`` the plain one.
    """
    is_rare, variances = scale > 0, np.diag(covariance)
    unit = np.where(is_rare, scale, 1.0)
    shares = (values / unit).clip(0, 1)
    sizes = effective_size(shares, variances / unit**2, rows)
    switches = np.diag((scale / rows) ** 2)
    return WoodruffCurves(
        form=None,
        is_share=True,
        table=None,
        values=np.where(is_rare, shares, values),
        sizes=np.where(is_rare, sizes, 1 / variances.clip(1e-300)),
        correlation=correlation_of(covariance + switches)(
            *np.indices(covariance.shape)
        ),
        rows=counted,
        scale=scale,
    )


def of_quantiles(
    measure: Definition,
    values: Array,
    distributions: Sequence[Distribution],
    errors_of: Callable[[Array, Array, Array], tuple[Array, Array]],
    of_levels: Sequence[Distribution],
    widths: Array,
) -> WoodruffCurves:
    """Return the curves of a measure that rests on quantiles.

    ``errors_of(x, part, widths)`` gives the covariance of each domain's share below x,
    as ``counted_below`` has it, and how far a composite estimate shifts that share. All
    but the covariance are (n_errors, n_domains). Each domain's quantiles are those of
    its entry in ``of_levels``: its own, but for a shared poverty line.
    """
    levels, line = measure.levels, measure.line
    cuts = np.array(
        [
            [
                _cut(distribution, q, h)
                for distribution, h in zip(of_levels, row, strict=True)
            ]
            for q, row in zip(levels, widths, strict=True)
        ]
    )
    x, part, factor, counted = np.moveaxis(cuts, 2, 0)
    if line:
        x = np.vstack([x, line(x)])
        part = np.vstack([part, 0 * part])
    covariance, shifts = errors_of(x, part, np.resize(widths, x.shape))
    variances = np.diag(covariance).clip(0).reshape(x.shape)
    errors = factor * np.sqrt(variances[: len(levels)])
    # If the true CDF is higher than the rows' own, these reach its level sooner.
    read_at = np.array(levels)[:, None] - shifts[: len(levels)]
    if shifts.any():
        read_at = read_at.clip(2 * QUANTILE_SLACK, 1 - 2 * QUANTILE_SLACK)
    curves = [
        _OF_MISSING
        if np.isnan(values[j] + errors[i, j])
        else _curve(of_levels[j], read_at[i, j], errors[i, j], float(widths[i, j]))
        for i, j in np.ndindex(errors.shape)
    ]
    sizes = np.array([domain.size for domain in distributions])
    if line:
        sizes = effective_size((values + shifts[1]).clip(0, 1), variances[1], sizes)
        for j, domain in enumerate(distributions):
            points = curves[j].points.copy()
            rates = domain.below(line(points[:, 0])) + shifts[1, j]
            points[:, 0] = np.where(rates < QUANTILE_SLACK, 0.0, rates.clip(max=1))
            curves[j] = curves[j]._replace(points=points, top_code=np.inf)
    rows = None
    if measure.level is not None and not distributions[0].pooled:
        rows = np.array([len(domain.y) for domain in distributions])
        # Without n / (n - 1), independent rows count as just that many.
        sizes = effective_size(counted[0], errors[0] ** 2 * (1 - 1 / rows), sizes)
    table, correlation = CurveTable.of(curves), _correlation(covariance)
    result = WoodruffCurves(
        measure.form, bool(line), table, values, sizes, correlation, rows
    )
    if not shifts.any():
        return result
    moved = result.limits(1, False).values  # A composite estimate lies on its curve.
    return replace(result, values=np.where(np.isfinite(moved + values), moved, values))


def _cut(domain: Distribution, level: float, width: float) -> tuple[float, ...]:
    """Define the share whose standard error gives a quantile's Woodruff limits.

    Return the quantile x; the fraction for which rows at x count as below it; a factor
    for the share's error; and the share p so counted. In a heap the CDF at x can be far
    from the level, so the fraction moves, by the heap's strength, to where p equals the
    level. A fractional indicator has a variance v below p (1 - p), which the factor
    sqrt(p (1 - p) / v) restores.
    """
    if width:  # Spread values have no ties.
        knots = domain.spread(width, level, 0.0)
        high = max(int(quantile_index(knots.cdf, level)), 1)
        ends = slice(high - 1, high + 1)
        return float(np.interp(level, knots.cdf[ends], knots.y[ends])), 0.0, 1.0, level
    heap = domain.heap(level)
    mass = heap.up_to - heap.below
    whole = float(heap.up_to < 1 - QUANTILE_SLACK)  # A CDF of 1 has no error.
    part = whole + heap.strength * ((level - heap.below) / mass - whole)
    mean = heap.below + part * mass
    variance = heap.below + part**2 * mass - mean**2
    factor = np.sqrt(mean * (1 - mean) / variance) if variance > QUANTILE_SLACK else 1.0
    return heap.value, part, factor, mean


def _curve(domain: Distribution, level: float, error: float, width: float) -> Curve:
    """Tabulate a quantile function: all of it near the level, and little far away."""
    error = max(error, _LEAST_ERROR)
    if width:
        domain = domain.spread(width, level, _FAR[-1] * error)
    y = domain.y
    scores = np.r_[-_DENSE, _DENSE, -_FAR, _FAR]
    places = quantile_index(domain.cdf, level + error * scores).clip(max=len(y) - 1)
    places = np.r_[places, np.arange(*places[:2])]
    if width:
        places = np.r_[places, (places - 1).clip(0)]
        ends = _tail_places(len(y), places.min() == 0, places.max() == len(y) - 1)
        places = np.unique(np.r_[places, ends])
        points = np.column_stack([y[places], domain.cdf[places], domain.cdf[places]])
    else:
        values = y[places]
        if values.min() == y[0]:  # The tail needs the next value too.
            values = np.r_[values, y[y.searchsorted(y[0], "right") :][:1]]
        if values.max() == y[-1]:
            values = np.r_[values, y[: y.searchsorted(y[-1])][-1:]]
        values = np.unique(values)
        up_to = domain.cdf[y.searchsorted(values, "right") - 1]
        points = np.column_stack([values, domain.below(values), up_to])
    size = domain.pooled or domain.size
    return Curve(points, level, error, size, domain.top_code, width > 0)


def _correlation(covariance: Array) -> Array:
    """Return the correlation matrix; an estimate without variance is independent."""
    varies = np.diag(covariance) > QUANTILE_SLACK**2
    places = np.arange(len(covariance))
    return correlation_of(covariance * np.outer(varies, varies))(
        places[:, None], places
    )


# --------------------------------------------------------------------------------------
# Korn and Graubard's limits for one share and, inverted, for one quantile.
#
# They are Clopper and Pearson's, for an effective number of rows that few degrees of
# freedom make smaller.


# The logarithm of a p-value is found between this and 0, to about 1e-12.
_LOWEST = -690.0
_HALVINGS = 50
# A share is found to about 1e-11.
_SHARE_HALVINGS = 36
# At a tail of 1/2, both critical values are 0.
_BELOW_HALF = 0.4999


class KornGraubard(NamedTuple):
    """Korn and Graubard's (1998) limits of a share or a quantile, in some ``domains``.

    They are Clopper and Pearson's for an effective number of rows, which allows for
    each domain's ``df``. A quantile's limits invert those of the share below it.
    """

    curves: WoodruffCurves
    domains: Array
    df: Array

    @property
    def _rows(self) -> Array:
        assert self.curves.rows is not None
        return self.curves.rows[self.domains]

    @property
    def _scale(self) -> Array:
        scale = self.curves.scale
        return np.ones(len(self.domains)) if scale is None else scale[self.domains]

    def _sizes(self, tail: float | Array) -> Array:
        """Return the effective sizes times (t_{n-1} / t_df)^2, for n rows."""
        alpha = 2 * np.minimum(np.minimum(tail, 1 - tail), _BELOW_HALF)
        of_rows = critical_values(alpha, np.maximum(self._rows - 1, self.df))
        sizes = self.curves.sizes[self.domains]
        return sizes * (of_rows / critical_values(alpha, self.df)) ** 2

    def limits(self, tail: float) -> Array:
        """Return limits of which each misses with this chance: (n_domains, 2)."""
        if (table := self.curves.table) is not None:
            return self._of_quantiles(table, tail)
        share, size = self.curves.values[self.domains], self._sizes(tail)
        events, others = size * share, size * (1 - share)
        lower = special.betaincinv(events, others + 1, tail)
        upper = special.betaincinv(events + 1, others, 1 - tail)
        return self._scale[:, None] * np.column_stack(
            [np.where(share > 0, lower, 0), np.where(share < 1, upper, 1)]
        )

    def critical_shares(self, table: CurveTable, tail: float | Array) -> Array:
        """Return the empirical shares that mark a quantile's lower and upper limit.

        They are the most that may lie below the lower limit, and the least that must
        lie up to the upper: there a binomial test of the quantile's level just rejects.
        The shape is (2, n_domains), or (2, k, n_domains) for tails : (k, 1).
        """
        level, size = table.level[self.domains], self._sizes(tail)
        truth = np.array([1 - level + 0 * size, level + 0 * size])
        low, high = np.zeros(truth.shape), np.ones(truth.shape)
        for _ in range(_SHARE_HALVINGS):
            middle = (low + high) / 2
            rejected = _at_least(middle, truth, size) <= tail
            low, high = np.where(rejected, [low, middle], [middle, high])
        # Even with no row at all beyond it, a limit may not be shown.
        high[_at_least(np.ones(truth.shape), truth, size) > tail] = 2.0
        return np.array([1 - high[0], high[1]])

    def _of_quantiles(self, table: CurveTable, tail: float) -> Array:
        """Return the tolerance limits: for exact quantiles, two order statistics."""
        curves = self.domains
        lower, upper = (
            np.where(
                table.is_spread[curves],
                table.quantiles(curves, shares),
                table.outwards(curves, shares, bool(side)),
            )
            for side, shares in enumerate(self.critical_shares(table, tail))
        )
        upper[upper >= table.top_code[curves]] = np.inf
        return np.column_stack([lower, upper])

    def tails(self, null: Array) -> Array:
        """Return the p-values for the truth lying above ``null``, and below it."""
        share = self.curves.values[self.domains]
        sides = [(share, null / self._scale), (1 - share, 1 - null / self._scale)]
        if (table := self.curves.table) is not None:
            level, top_code = table.level[self.domains], table.top_code[self.domains]
            up_to = table.shares(self.domains, null)[1]
            # The rows at a top code may lie anywhere above it.
            below = table.shares(self.domains, np.minimum(null, top_code))[0]
            sides = [(1 - up_to, 1 - level), (below, level)]
        return np.array([self._least_tail(*side) for side in sides])

    def _least_tail(self, share: Array, truth: Array) -> Array:
        """Return the p-value for a ``share`` lying above its null value, ``truth``.

        The effective size depends on the tail, so the p-value is found by bisection.
        """
        unadjusted = _at_least(share, truth, self.curves.sizes[self.domains])
        is_open = (unadjusted > 0) & (unadjusted < 1)
        low, high = np.full(len(share), _LOWEST), np.zeros(len(share))
        for _ in range(_HALVINGS * bool(is_open.any())):
            middle = (low + high) / 2
            tail = np.exp(middle)
            rejected = _at_least(share, truth, self._sizes(tail)) <= tail
            low, high = np.where(rejected, [low, middle], [middle, high])
        return np.where(is_open, np.exp(high), unadjusted)


def _at_least(share: Array, truth: float | Array, size: float | Array) -> Array:
    """Return the binomial chance of at least this share, at the probability ``truth``.

    The incomplete beta function extends it to any real ``size``.
    """
    chance = special.betainc(size * share, size * (1 - share) + 1, np.clip(truth, 0, 1))
    return np.where(share > 0, chance, 1.0 * (truth >= 0))
