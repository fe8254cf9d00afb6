"""The log empirical likelihood and its derivatives, for a batch of fits.

The batch is the last axis of every array. A column of parameters holds, occasion by
occasion after the first, the coefficients of the basis with log(n_k / n_0) absorbed
in the intercept, and then the two multipliers if there is a constraint. ``totals``
has the same layout: the sums of the basis over each occasion, then two zeros.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drmperm._typing import Array

_CACHE_CELLS = 1 << 17
_EXP_LIMIT = 300.0
_FAR = 1e3


@dataclass(frozen=True, eq=False)
class Rule:
    """Nodes and masses whose sums stand for sums over the data, or the data."""

    q: Array  # the basis at each node; its first column is 1
    mass: Array
    z: Array  # the response, centred and scaled
    last: Array  # the last distinct value that each node stands for

    @cached_property
    def weighted(self) -> Array:
        """The basis times the mass, with a row for each term."""
        return np.ascontiguousarray(self.q.T * self.mass)

    @cached_property
    def _sentinels(self) -> Array:
        """The basis at its extremes and at a spread of nodes between them."""
        spread = np.linspace(0, len(self.q) - 1, 8 + self.q.shape[1]).astype(int)
        return self.q[np.unique([*spread, *self.q.argmin(0), *self.q.argmax(0)])]

    @cached_property
    def near(self) -> Array:
        """The basis at the nodes by which convergence is judged."""
        size = np.abs(self._sentinels).max(axis=1)
        return self._sentinels[size <= max(_FAR, size.min())]

    @cached_property
    def far(self) -> Array:
        """The basis at those extremes that lie very far from the bulk."""
        return self._sentinels[np.abs(self._sentinels).max(axis=1) > _FAR]


@dataclass(frozen=True)
class Constraint:
    """E h = 0 on two occasions, for h = 1(y <= cut) - offset, or z - offset."""

    pair: tuple[int, int]
    offset: float
    cut: int | None = None

    def at(self, rule: Rule) -> Array:
        """Return h at the nodes."""
        return (rule.z if self.cut is None else rule.last <= self.cut) - self.offset


def _exponentiate(q: Array, beta: Array, out: Array) -> Array | float:
    """Fill ``out`` with exp(beta'q - shift) for each occasion; return the shift."""
    np.matmul(q, beta.reshape(len(out) - 1, q.shape[1], -1), out=out[1:])
    if out[1:].max() < _EXP_LIMIT:
        out[0] = 1.0
        np.exp(out[1:], out=out[1:])
        return 0.0
    out[0] = 0.0
    shift = out.max(axis=0)
    out -= shift
    np.exp(out, out=out)
    return shift


def shares(q: Array, beta: Array) -> Array:
    """Return each occasion's share w of the mass: occasions x nodes x batch."""
    w = np.empty((len(beta) // q.shape[1] + 1, len(q), beta.shape[1]))
    _exponentiate(q, beta, w)
    w *= 1 / w.sum(axis=0)
    return w


def slices(length: int, width: int, cells: int = _CACHE_CELLS) -> Iterator[slice]:
    """Cut a range into even runs that hold about ``cells`` numbers each."""
    n_runs = max(1, -(-length * width // cells))
    step = max(1, -(-length // n_runs))
    return (slice(start, start + step) for start in range(0, length, step))


@dataclass(frozen=True)
class Evaluation:
    """The likelihood at a batch of points. What was not asked for is zero."""

    value: Array
    gradient: Array
    information: Array  # minus the Hessian, with the batch first


class Likelihood:
    """The likelihood summed by one rule, with or without a constraint."""

    def __init__(self, rule: Rule, constraint: Constraint | None = None) -> None:
        self.rule = rule
        self.pair = () if constraint is None else constraint.pair
        self.h = np.empty(0) if constraint is None else constraint.at(rule)

    def evaluate(
        self,
        x: Array,
        totals: Array,
        *,
        targets: Array | None = None,
        value: bool = False,
        information: bool = False,
    ) -> Evaluation:
        """Evaluate at ``x``, which gives NaN where a fitted mass is not positive.

        ``targets`` moves the constraint to E h = target on each occasion.
        """
        rule, d, batch = self.rule, self.rule.q.shape[1], x.shape[1]
        n_beta = len(x) - len(self.pair)
        n_occasions = n_beta // d + 1
        n_rows = n_occasions + len(self.pair)
        level = np.einsum("pb,pb->b", x, totals) if value else np.zeros(0)
        sums = np.zeros((n_rows - 1, d, batch))
        cross = np.zeros((n_rows, n_rows, d * d, batch) if information else 0)
        width = n_rows * batch + information * d * d
        for part in slices(len(rule.q), width, max(_CACHE_CELLS, 8 * width)):
            q, weighted = rule.q[part], rule.weighted[:, part]
            rows = np.empty((n_rows, len(q), batch))
            shift = _exponentiate(q, x[:n_beta], rows[:n_occasions])
            for i, occasion in enumerate(self.pair):
                h = self.h[part, None] - (0.0 if targets is None else targets[i])
                np.multiply(rows[occasion], h, out=rows[n_occasions + i])
                rows[occasion] += x[n_beta + i] * rows[n_occasions + i]
            total = rows[:n_occasions].sum(axis=0)
            if self.pair:
                total[total <= 0] = np.nan
            if value:
                level -= weighted[0] @ (np.log(total) + shift)
            rows[0 if information else 1 :] *= np.reciprocal(total, out=total)
            sums += weighted @ rows[1:]
            if information:
                products = (weighted[:, None] * q.T).reshape(d * d, -1)
                for row in range(n_rows):
                    start = row + (row < n_occasions)
                    cross[row, start:] += products @ (rows[row] * rows[start:])
        gradient = totals.copy()
        gradient[:n_beta] -= sums[: n_occasions - 1].reshape(n_beta, batch)
        gradient[n_beta:] -= sums[n_occasions - 1 :, 0]
        matrix = _assemble(cross, self.pair, d) if information else cross
        return Evaluation(level, gradient, matrix)


def _assemble(cross: Array, pair: tuple[int, ...], d: int) -> Array:
    """Turn the upper triangle of sums of w_s w_t qq' into minus the Hessian."""
    n_rows, batch = len(cross), cross.shape[-1]
    n_occasions = n_rows - len(pair)
    blocks = -(cross + cross.swapaxes(0, 1))
    # The shares add up to 1, so w(1 - w) is a sum of products, free of cancellation.
    own = -blocks[:n_occasions].sum(axis=0)
    blocks[range(n_occasions), range(n_occasions)] = own[:n_occasions]
    for row, occasion in enumerate(pair, n_occasions):
        blocks[row, row] /= 2
        blocks[occasion, row] += own[row]
        blocks[row, occasion] += own[row]
    matrix = blocks.reshape(n_rows, n_rows, d, d, batch).transpose(0, 2, 1, 3, 4)
    # The first occasion has no parameters, and a multiplier has no slopes.
    kept = np.r_[d : n_occasions * d, n_occasions * d : n_rows * d : d]
    matrix = matrix.reshape(n_rows * d, n_rows * d, batch)[kept[:, None], kept]
    return matrix.transpose(2, 0, 1)
