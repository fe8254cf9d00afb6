"""Confidence limits, and the p-values that agree with them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse, special

from drmperm._utils.arrays import combined
from drmperm._utils.typing import Array
from drmperm.design._base import summing
from drmperm.design._degrees import two_sided
from drmperm.estimates._curves import WoodruffCurves
from drmperm.estimates._draws import Draws

# A sample shows less skewness than its population has, most when it lacks the tail.
_UNSEEN_SKEWNESS = 1.5
# So many halvings leave only rounding of a t value.
_HALVINGS = 60


def skewed_reach(critical: Array, df: Array, skewness: Array) -> Array:
    """Return how many standard errors the limits lie from the estimates: (n, 2).

    Skewness g moves the normal quantile z of a t value by g (2 z^2 + 1) / 6 (Cornish
    and Fisher). Only the limit that this moves outwards is moved, since g is noisy.
    Few degrees of freedom stretch that move as they stretch z.
    """
    z = -special.ndtri((two_sided(critical, df) / 2).clip(1e-300))
    stretch = np.divide(critical, z, out=np.ones(len(z)), where=z > 0)
    shift = _UNSEEN_SKEWNESS * skewness * (2 * z**2 + 1) / 6 * stretch
    return np.column_stack([shift.clip(max=0) - critical, shift.clip(min=0) + critical])


def skewed_t_values(t: Array, df: Array, skewness: Array) -> Array:
    """Return the critical values at which those limits reach the null value."""
    found = np.abs(t)
    moved = np.flatnonzero((np.sign(t) * skewness < 0) & np.isfinite(t))
    low, high = np.zeros(len(moved)), found[moved]
    for _ in range(_HALVINGS * bool(moved.size)):
        middle = (low + high) / 2
        reach = skewed_reach(middle, df[moved], np.abs(skewness[moved]))[:, 1]
        short = reach < found[moved]
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    found[moved] = low
    return found


def agreeing(limits: Array, bounds: tuple[Any, Any], rejected: Array) -> Array:
    """Let each limit be past its bound just where that side is ``rejected`` : (2, n).

    Limits from draws need not widen steadily, so the two could otherwise differ.
    """
    found = []
    for sign, limit, bound, is_past in zip(
        (1, -1), limits.T, bounds, rejected, strict=True
    ):
        limit, bound = sign * limit, sign * bound
        past = np.maximum(np.nextafter(bound, np.inf), bound + np.finfo(float).tiny)
        moved = np.where(is_past, np.maximum(limit, past), np.minimum(limit, bound))
        found.append(sign * moved + 0.0)
    return np.column_stack(found)


@dataclass(frozen=True, eq=False)
class Recipe:
    """How estimates follow from the levels x of the measures in their domains.

    They are ``top @ x`` or, with a base, ``outer @ (top @ x / |base @ x|)``. ``curves``
    has an entry for each measure, which is None if its intervals are Wald's.
    """

    curves: Sequence[WoodruffCurves | None]
    top: sparse.csr_array
    base: sparse.csr_array | None = None
    outer: sparse.csr_array | None = None

    def then(self, matrix: sparse.csr_array, base: Any = None) -> Self:
        """Return the recipe of ``matrix @`` these estimates, over ``|base @|``."""
        if self.outer is not None:
            return replace(self, outer=matrix @ self.outer)
        if base is None:
            return replace(self, top=matrix @ self.top)
        outer = sparse.csr_array(sparse.identity(matrix.shape[0]))
        return replace(self, top=matrix @ self.top, base=base @ self.top, outer=outer)

    def rows(self) -> list[tuple[WoodruffCurves, Array]]:
        """Return the curves that there are, each with the places of its estimates."""
        count = (self.top if self.outer is None else self.outer).shape[0]
        places = np.arange(count).reshape(len(self.curves), -1)
        pairs = zip(self.curves, places, strict=True)
        return [(curves, rows) for curves, rows in pairs if curves]

    def applied(self, levels: Array) -> Array:
        """Return the estimates that other levels would give."""
        sums = combined(self.top, levels)
        if self.base is None:
            return sums
        with np.errstate(divide="ignore", invalid="ignore"):
            return combined(self.outer, sums / np.abs(self.base @ levels))

    def uses(self, n_domains: int, domain_of: Array | None) -> sparse.csr_array:
        """Return whether each estimate (row) uses each domain (column)."""
        used = abs(self.top) if self.outer is None else abs(self.outer) @ abs(self.top)
        if domain_of is None:
            domain_of = np.arange(used.shape[1]) % n_domains
        return sparse.csr_array(used @ summing(domain_of, n_domains).T > 0)

    def draws(self, curves: WoodruffCurves, row: int, n_occasions: int) -> Draws:
        """Prepare the draws of one estimate."""
        used, outer = ([row], None) if self.outer is None else _row(self.outer, row)
        tops = [_row(self.top, i) for i in used]
        bases = [] if self.base is None else [_row(self.base, i) for i in used]
        columns = np.unique(np.concatenate([taken for taken, _ in tops + bases]))
        table = np.zeros((len(tops + bases), len(columns)))
        for entries, (taken, weights) in zip(table, tops + bases, strict=True):
            entries[np.searchsorted(columns, taken)] = weights
        domains = columns % len(curves.sizes)
        places = curves.errors_of(domains)
        # A term is one level or, of shares, the average of a group's period.
        terms: list[tuple[Any, Callable[[Array], Array]]] = []
        periods = _periods(
            table, domains // n_occasions if curves.is_share else domains
        )
        for own in periods:
            if len(own) == 1:
                at = partial(curves.at, domains[own[0]], alone=len(domains) == 1)
                terms.append((own[0], at))
            else:
                sizes = np.abs(table[:, own]).sum(axis=0)
                terms.append((own, curves.average(domains[own], sizes / sizes.sum())))
        table = np.column_stack([table[:, own].sum(axis=1) for own in periods])
        merged = [(np.flatnonzero(entries), entries[entries != 0]) for entries in table]
        tops, bases = merged[: len(tops)], merged[len(tops) :]

        def function(z: Array) -> Array:
            z = z.reshape(*places.shape, -1)
            x = np.array([term(z[own]) for own, term in terms])
            sums = [combined(weights, x[taken]) for taken, weights in tops]
            if outer is None:
                return sums[0]
            return combined(outer, sums / np.abs([w @ x[taken] for taken, w in bases]))

        return Draws(function, curves.correlation[np.ix_(*[places.ravel()] * 2)])


def _periods(table: Array, groups: Array) -> list[list[int]]:
    """Gather the columns of each group that are positive multiples of one another."""
    found: dict[tuple, list[int]] = {}
    shapes = (table / np.abs(table).max(axis=0)).round(9).T.tolist()
    for place, (group, shape) in enumerate(zip(groups.tolist(), shapes, strict=True)):
        found.setdefault((group, *shape), []).append(place)
    return list(found.values())


def _row(matrix: sparse.csr_array, row: int) -> tuple[Array, Array]:
    """Return the columns that a row uses, and its entries there."""
    run = slice(*matrix.indptr[row : row + 2])
    used = matrix.data[run] != 0  # A quantile can be infinite.
    return matrix.indices[run][used], matrix.data[run][used]
