"""Limits of sums and ratios, from the limits of their terms (MOVER).

The method of variance estimates recovery (Zou and Donner 2008) reads each term's
standard error off its own limit, on the side that matters. For the lower limit of
sum_i c_i x_i, let d_i be the distance from x_i to its lower limit if c_i > 0, and to
its upper limit otherwise. With the terms' correlations r_ij,

    lower = sum_i c_i x_i - sqrt(sum_ij r_ij c_i d_i c_j d_j).

It needs no density, and follows each term's skewness. For normal terms it is Wald's
interval, and for their ratio Fieller's.

An exact quantile in a heap is the exception. Its limit is the next heap, however small
a move of the CDF takes it there, so its distance may well come on top of another's.
Its r_ij is then the sign of c_i c_j, by which the distances add up. A heap of strength
h < 1 gives such limits for the tail probability p / h, and the wider limits count. So
a p-value grows steadily with the heap.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr, ndtri_exp

from drmperm._utils.arrays import combined
from drmperm._utils.typing import Array

# The score at which an estimate's limits stand for its standard error.
_USUAL_SCORE = 2.0
# A score is found by so many rounds, each of which cuts its range into so many parts.
_ROUNDS, _PARTS = 10, 8

# From two arrays of places, which broadcast, to those estimates' correlations.
Correlation: TypeAlias = Callable[[Array, Array], Array]


def correlation_of(covariance: Array) -> Correlation:
    """Return the correlations of a covariance. What has no variance is independent."""
    errors = np.sqrt(np.nan_to_num(np.diag(covariance)).clip(0))
    scale = np.divide(1, errors, out=np.zeros(len(errors)), where=errors > 0)
    return lambda i, j: np.where(
        i == j, 1.0, np.nan_to_num(covariance[i, j]) * scale[i] * scale[j]
    )


class Limits(ABC):
    """Some estimates, each with a confidence limit for any critical value.

    Attributes
    ----------
    values : (n,)
    correlation : callable
    heaps : (n,)
        The strength of the heap in which each lies, from 0 to 1.
    """

    values: Array
    correlation: Correlation

    @cached_property
    def heaps(self) -> Array:
        return np.zeros(len(self.values))

    def correlations(self, i: Array, j: Array, signs: Array, greatest: Array) -> Array:
        """Return MOVER's r_ij, and the r_ij of terms in heaps: (2, ...).

        ``signs`` are those of the products c_i c_j. The second r_ij moves towards its
        sign, as far as the pair's stronger heap comes to the ``greatest`` of its sum.
        """
        r = self.correlation(i, j)
        heap = np.maximum(self.heaps[i], self.heaps[j]) / np.maximum(greatest, 1e-300)
        return np.array(np.broadcast_arrays(r, r + heap * (np.sign(signs) - r)))

    @abstractmethod
    def limit(self, places: Array, t: Array) -> Array:
        """Return upper limits where t > 0, and lower ones where t < 0.

        ``places`` and ``t`` have one shape, which the result has too.
        """

    def distance(self, places: Array, t: Array) -> Array:
        """Return how far some estimates lie from their limits at signed scores t."""
        return (np.sign(t) * (self.limit(places, t) - self.values[places])).clip(0)

    def distances(self, t: float | Array) -> Array:
        """Return every estimate's distances to its two limits: (2, n)."""
        scores = np.outer([-1, 1], t + np.zeros(len(self.values)))
        return self.distance(np.indices(scores.shape)[1], scores)

    @cached_property
    def errors(self) -> Array:
        """The standard errors that the finite limits imply."""
        distances = self.distances(_USUAL_SCORE)
        is_finite = np.isfinite(distances)
        total = np.where(is_finite, distances, 0.0).sum(axis=0)
        return total / is_finite.sum(axis=0).clip(1) / _USUAL_SCORE

    def summed(self, matrix: sparse.csr_array) -> "Limits":
        """Return the limits of ``matrix @`` these estimates."""
        return Sum(self, matrix)

    def t_values(self, null: Array) -> Array:
        """Return the least critical values at which the limits reach ``null``."""
        misses = (null - self.values)[:, None]
        side = np.sign(misses)
        steps = np.arange(1, _PARTS)
        places = np.repeat(np.arange(len(null))[:, None], len(steps), axis=1)
        low, width = np.zeros(len(null)), 1.0  # of t / (1 + t)
        for _ in range(_ROUNDS):
            width /= _PARTS
            points = low[:, None] + width * steps
            limits = self.limit(places, side * points / (1 - points))
            # With ties a limit can be the null value itself, but for rounding.
            is_short = side * (null[:, None] - limits) > 1e-12 * np.abs(misses)
            low += width * is_short.cumprod(axis=1).sum(axis=1)
        return low / (1 - low)


class Normal(Limits):
    """Estimates that lie so many standard errors from their limits."""

    def __init__(self, values: Array, errors: Array, correlation: Correlation) -> None:
        self.values = values
        self.errors = errors
        self.correlation = correlation

    def limit(self, places: Array, t: Array) -> Array:
        return self.values[places] + t * self.errors[places]


class Wilson(Limits):
    """Shares of so many independent rows, with Wilson's score limits.

    A run of ``n_occasions`` shares is of one group.
    """

    def __init__(
        self,
        values: Array,
        sizes: Array,
        correlation: Correlation,
        n_occasions: int = 1,
    ) -> None:
        self.values = values.clip(0, 1)
        self.correlation = correlation
        self._sizes = sizes
        self._n_occasions = n_occasions

    def limit(self, places: Array, t: Array) -> Array:
        share, z = self.values[places], t / np.sqrt(self._sizes[places])
        far = share + z**2 / 2 + np.abs(z) * np.sqrt(share * (1 - share) + z**2 / 4)
        # The lower root follows from the product of the two, and so is exact at 0.
        return np.where(t < 0, share**2 / far.clip(1e-300), far / (1 + z**2)).clip(0, 1)

    def summed(self, matrix: sparse.csr_array) -> Limits:
        """Return the limits of ``matrix @`` these shares, by MOVER.

        A group's shares whose factors have one sign are first averaged into one share.
        A rare share's limits are lopsided, and those of an average far less so.
        """
        terms = sparse.coo_array(matrix)
        keys = [terms.row, terms.col // self._n_occasions, terms.data > 0]
        (row, _, _), part = np.unique(keys, axis=1, return_inverse=True)
        part = part.ravel()
        totals = np.bincount(part, terms.data)
        weights = sparse.csr_array(
            (terms.data / totals[part], (part, terms.col)), (len(row), terms.shape[1])
        )
        unit = Normal(self.values, self._sizes**-0.5, self.correlation)
        means = Sum(unit, weights)
        sizes = 1 / np.square(means.errors).clip(1e-300)
        shape = terms.shape[0], len(row)
        adding = sparse.csr_array((totals, (row, np.arange(len(row)))), shape)
        return Sum(Wilson(means.values, sizes, means.correlation), adding)


class OfEvents(Limits):
    """Totals or means of counts, whose events may be rare.

    Where ``scale`` is positive, a limit is that of ``shares`` times the scale.
    Elsewhere it is that of ``usual``.
    """

    def __init__(self, usual: Limits, shares: Limits, scale: Array) -> None:
        self.values = usual.values
        self.correlation = usual.correlation
        self._usual = usual
        self._shares = shares
        self._scale = scale

    def limit(self, places: Array, t: Array) -> Array:
        scale = self._scale[places]
        scaled = self._shares.limit(places, t) * scale
        return np.where(scale > 0, scaled, self._usual.limit(places, t))


class Some(Limits):
    """The estimates at some ``places`` of a ``whole`` set, with their limits."""

    def __init__(self, whole: Limits, places: Array) -> None:
        self.values = whole.values[places]
        self.correlation = lambda i, j: whole.correlation(places[i], places[j])
        self.heaps = whole.heaps[places]
        self._whole = whole
        self._places = places

    def limit(self, places: Array, t: Array) -> Array:
        return self._whole.limit(self._places[places], t)


class Joined(Limits):
    """Several sets of estimates, one after another."""

    def __init__(self, parts: Sequence[Limits], correlation: Correlation) -> None:
        self.values = np.concatenate([part.values for part in parts])
        self.correlation = correlation
        self.heaps = np.concatenate([part.heaps for part in parts])
        self._parts = parts

    def limit(self, places: Array, t: Array) -> Array:
        limits, start = np.empty(t.shape), 0
        for part in self._parts:
            in_part = (places >= start) & (places < start + len(part.values))
            limits[in_part] = part.limit(places[in_part] - start, t[in_part])
            start += len(part.values)
        return limits


class _Combined(Limits):
    """Estimates that combine several terms, whose correlations are ``_within``."""

    _within: Array

    @abstractmethod
    def _limit(self, places: Array, t: Array, within: Array) -> Array:
        """Return what ``limit`` does, for these correlations of each one's terms."""

    def limit(self, places: Array, t: Array) -> Array:
        plain = self._limit(places, t, self._within[0, places])
        if not (heaps := self.heaps[places]).any():
            return plain
        log_tail = log_ndtr(-np.abs(t)) - np.log(heaps.clip(1e-300))
        nearer = np.copysign(ndtri_exp(log_tail.clip(max=np.log(0.5))), t)
        added = self._limit(places, nearer, self._within[1, places])
        return np.where(t > 0, np.maximum(plain, added), np.minimum(plain, added))


class Sum(_Combined):
    """The estimates ``offset + matrix @ terms``, with MOVER's limits, in ``bounds``.

    For a row c of the matrix, a limit lies sqrt(sum_ij r_ij c_i d_i c_j d_j) from the
    estimate, where d_i is term i's distance to its own limit on the side that matters.
    """

    def __init__(
        self,
        terms: Limits,
        matrix: sparse.csr_array,
        offset: Array | float = 0.0,
        bounds: tuple[float, float] = (-np.inf, np.inf),
    ) -> None:
        matrix = sparse.csr_array(matrix, copy=True)
        matrix.eliminate_zeros()  # They would spread a missing or an infinite term.
        self.values = combined(matrix, terms.values) + offset
        self.correlation = self._correlation
        self._terms = terms
        self._bounds = bounds
        # Each row's terms and factors, filled up with factors of 0: (n, most terms).
        counts = np.diff(matrix.indptr)
        is_used = np.arange(max(counts.max(), 1)) < counts[:, None]
        self._places = np.zeros(is_used.shape, np.intp)
        self._factors = np.zeros(is_used.shape)
        self._places[is_used], self._factors[is_used] = matrix.indices, matrix.data
        self.heaps = (terms.heaps[self._places] * is_used).max(axis=1)

    @cached_property
    def _within(self) -> Array:  # type: ignore[override]
        """The two correlations of each row's terms: (2, n, most terms, most terms)."""
        places, factors = self._places, self._factors
        return self._terms.correlations(
            places[:, :, None],
            places[:, None],
            factors[:, :, None] * factors[:, None],
            self.heaps[:, None, None],
        )

    def _limit(self, places: Array, t: Array, within: Array) -> Array:
        factors = self._factors[places]
        scores = np.sign(factors) * t[..., None]
        distances = self._terms.distance(self._places[places], scores)
        distances[factors == 0] = 0.0
        is_open = np.isinf(distances)
        parts = factors * np.where(is_open, 0.0, distances)
        variance = np.einsum("...a,...ab,...b", parts, within, parts)
        reach = np.where(is_open.any(axis=-1), np.inf, np.sqrt(variance.clip(0)))
        return (self.values[places] + np.copysign(reach, t)).clip(*self._bounds)

    def _covariance(self, i: Array, j: Array) -> Array:
        """Return the covariance of sums i and j, from the errors that limits imply."""
        parts = np.nan_to_num(self._factors * self._terms.errors[self._places])
        left, right = self._places[i][..., None], self._places[j][..., None, :]
        correlations = self._terms.correlation(left, right)
        return np.einsum("...a,...ab,...b", parts[i], correlations, parts[j])

    def _correlation(self, i: Array, j: Array) -> Array:
        scale = np.sqrt((self._covariance(i, i) * self._covariance(j, j)).clip(0))
        correlation = self._covariance(i, j) / np.where(scale > 0, scale, np.inf)
        return np.where(i == j, 1.0, correlation)


class Ratio(_Combined):
    """The estimates ``top @ terms / |base @ terms|`` (Donner and Zou 2012).

    A limit is the ratio r at which that of ``top - r base`` is 0. If the base may be 0,
    the ratio has no bound on the side of the top's sign.
    """

    def __init__(
        self, terms: Limits, top: sparse.csr_array, base: sparse.csr_array
    ) -> None:
        count = top.shape[0]
        signs = np.where(base @ terms.values < 0, -1.0, 1.0)
        both = sparse.vstack([top, base.multiply(signs[:, None])])
        self._both = terms.summed(sparse.csr_array(both))
        above, below = self._both.values.reshape(2, count)
        self._base = below = np.where(below > 0, below, np.nan)
        self.values = above / below
        slopes = sparse.hstack(
            list(map(sparse.diags, [1 / below, -self.values / below]))
        )
        linearised = Sum(self._both, slopes)
        self.correlation, self.heaps = linearised.correlation, linearised.heaps
        self._within = self._both.correlations(
            np.arange(count), count + np.arange(count), -above, self.heaps
        )

    def _limit(self, places: Array, t: Array, within: Array) -> Array:
        # An upper limit is minus the lower limit of minus the ratio.
        sign, of_base = np.where(t > 0, -1.0, 1.0), places + len(self.values)
        top, base = sign * self._both.values[places], self._base[places]
        a = self._both.distance(places, t)
        is_positive = top > a  # The limit is then nearer to 0 for a larger base.
        b = self._both.distance(of_base, np.where(is_positive, 1, -1) * np.abs(t))
        with np.errstate(all="ignore"):
            ratio, mixed = top / base, sign * within * a * b
            # The limit is ratio - d, for (base^2 - b^2) d^2 + 2 slope d = variance.
            variance = (a**2 + (ratio * b) ** 2 - 2 * ratio * mixed).clip(0)
            slope = ratio * b**2 - mixed
            root = np.sqrt((slope**2 + (base**2 - b**2) * variance).clip(0))
            lower = ratio - np.where(variance == 0, 0.0, variance / (slope + root))
        lower = np.where(np.isinf(b), 0.0, lower)
        is_open = ~is_positive & (np.isinf(a) | (b >= base))
        return sign * np.where(is_open, -np.inf, lower)
