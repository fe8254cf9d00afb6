"""The log empirical likelihood and its derivatives, for a batch of fits.

With m_u the mass of node u, and e_ku = exp(beta_k' q_u) the tilt of occasion k there,

    l = sum_k beta_k' T_k - sum_u m_u log D_u,        D_u = sum_k e_ku.

The constraint E h = 0 on two occasions multiplies their terms of D_u by
1 + lambda_k h_u, for Lagrange multipliers lambda (nu on the method page). The solution
is then a maximum in beta and a minimum in lambda. The file starts with the linear
algebra that the solvers share.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drmperm._utils.arrays import CACHE_CELLS, EPS, slices
from drmperm._utils.typing import Array

# --------------------------------------------------------------------------------------
# Linear algebra on stacks of symmetric matrices, with the stack as the first axis.


# The Hessians of one part of a batch take about 4 MB.
_MATRIX_CELLS = 1 << 19
# Added to a unit diagonal. It is below the rounding error of the entries, and keeps
# a direction without curvature from stopping the whole stack.
_RIDGE = 4 * EPS
_TINY = 1e-300


def matrix_batches(n_params: int, n_fits: int) -> list[slice]:
    """Cut a batch so that its Hessians fit in the cache, or at least in memory."""
    return list(slices(n_fits, n_params**2, _MATRIX_CELLS))


def unit_diagonal(matrices: Array) -> tuple[Array, Array]:
    """Return each matrix M as S M S with a diagonal of +-1, and S : (stack, n, 1)."""
    diagonal = np.abs(np.einsum("bii->bi", matrices))
    scale = 1 / np.sqrt(diagonal + _TINY)[:, :, None]
    return matrices * scale * scale.transpose(0, 2, 1), scale


def solve_each(matrices: Array, right: Array) -> Array:
    """Solve M x = b for each of ``matrices`` : (stack, n, n); NaN if M is singular.

    The right sides b and the result have the shape (stack, n, k).
    """
    scaled, scale = unit_diagonal(matrices)
    np.einsum("bii->bi", scaled)[:] += _RIDGE
    try:
        return scale * np.linalg.solve(scaled, scale * right)
    except np.linalg.LinAlgError:
        if len(right) == 1:
            return np.full_like(right, np.nan)
        middle = len(right) // 2
        first = solve_each(matrices[:middle], right[:middle])
        second = solve_each(matrices[middle:], right[middle:])
        return np.concatenate([first, second])


def column_products(left: Array, right: Array) -> Array:
    """Return the inner product of each column with its counterpart."""
    return np.einsum("pb,pb->b", left, right)


def column_norms(columns: Array) -> Array:
    """Return the length of each column."""
    return np.sqrt(column_products(columns, columns))


# --------------------------------------------------------------------------------------
# Rules, constraints, and the likelihood that is summed over a rule's nodes.


N_MULTIPLIERS = 2
# Below this exponent, sums and products of two tilts cannot overflow.
_SAFE_EXPONENT = 300.0
# A whitened basis is about 1 in the bulk of the data. Beyond this, a node is far.
_FAR = 1e3


@dataclass(frozen=True, eq=False)
class Rule:
    """A quadrature rule: sum_u mass_u f(node u) stands for the sum of f over the rows.

    With a node for each distinct value, the rule is exact: these are the *full sums*.

    Attributes
    ----------
    q : (n_nodes, n_terms)
        The whitened basis. Its first column is 1.
    mass : (n_nodes,)
        The weight of the rows that each node stands for.
    z : (n_nodes,)
        The response, centred and scaled.
    last : (n_nodes,)
        The place of the last distinct value that each node stands for.
    """

    q: Array
    mass: Array
    z: Array
    last: Array

    @property
    def n_nodes(self) -> int:
        return self.q.shape[0]

    @property
    def n_terms(self) -> int:
        return self.q.shape[1]

    @cached_property
    def weighted(self) -> Array:
        """The basis times the mass: (n_terms, n_nodes)."""
        return np.ascontiguousarray(self.q.T * self.mass)

    @cached_property
    def _sentinels(self) -> Array:
        """The basis at its extremes and at a spread of nodes between them."""
        spread = np.linspace(0, self.n_nodes - 1, 8 + self.n_terms).astype(int)
        return self.q[np.unique([*spread, *self.q.argmin(0), *self.q.argmax(0)])]

    @cached_property
    def near(self) -> Array:
        """A few rows of ``q``, without far outliers, at which convergence is judged."""
        size = np.abs(self._sentinels).max(axis=1)
        return self._sentinels[size <= max(_FAR, size.min())]

    @cached_property
    def far(self) -> Array:
        """The far outliers among the extreme rows of ``q`` and a few others."""
        return self._sentinels[np.abs(self._sentinels).max(axis=1) > _FAR]


@dataclass(frozen=True)
class Constraint:
    """E h = 0 on two occasions.

    For a quantile, h = 1(y <= the distinct value at ``cut``) - offset. For the mean
    there is no cut, and h = z - offset.
    """

    pair: tuple[int, int]
    offset: float
    cut: int | None = None

    def at(self, rule: Rule) -> Array:
        """Return h at the nodes."""
        return (rule.z if self.cut is None else rule.last <= self.cut) - self.offset


def _fill_tilts(q: Array, beta: Array, out: Array) -> Array | float:
    """Write exp(beta_k' q - shift) into ``out`` : (n_occasions, n_nodes, n_fits).

    Returns the shift: 0 or, if a tilt could overflow, the largest exponent at each node
    of each fit.
    """
    later = out[1:]
    if beta.shape[1] == 1:  # One product of matrices beats a stack of vectors.
        np.matmul(beta.reshape(len(later), -1), q.T, out=later[:, :, 0])
    else:
        np.matmul(q, beta.reshape(len(later), q.shape[1], -1), out=later)
    if later.max() < _SAFE_EXPONENT:
        out[0] = 1.0
        np.exp(later, out=later)
        return 0.0
    out[0] = 0.0
    shift = out.max(axis=0)
    out -= shift
    np.maximum(out, -_SAFE_EXPONENT, out=out)  # Subnormal numbers are very slow.
    np.exp(out, out=out)
    return shift


def shares_at(q: Array, beta: Array, mass: Array | float = 1.0) -> Array:
    """Return mass * exp(beta_k' q) / sum_s exp(beta_s' q), with beta_0 = 0.

    ``q`` is (n_nodes, n_terms), and the result (n_occasions, n_nodes, n_fits).
    """
    n_nodes, n_terms = q.shape
    n_params, n_fits = beta.shape
    shares = np.empty((n_params // n_terms + 1, n_nodes, n_fits))
    _fill_tilts(q, beta, shares)
    shares *= mass / shares.sum(axis=0)
    return shares


@dataclass(frozen=True)
class Evaluation:
    """The likelihood at a batch of points. What was not asked for is empty.

    Attributes
    ----------
    value : (n_fits,)
    gradient : the shape of ``params``
    information : (n_fits, len(params), len(params))
        Minus the Hessian.
    """

    value: Array
    gradient: Array
    information: Array


class Likelihood:
    """The log empirical likelihood l = sum_k beta_k' T_k - sum_u m_u log D_u.

    T_k are the totals, u runs over the rule's nodes of mass m_u, and D_u is the sum
    over occasions of the tilts e_k = exp(beta_k' q_u). A constraint multiplies the
    tilts of its two occasions by 1 + lambda_k h_u.
    """

    def __init__(self, rule: Rule, constraint: Constraint | None = None) -> None:
        self.rule = rule
        self.pair = () if constraint is None else constraint.pair
        self.h = np.empty(0) if constraint is None else constraint.at(rule)

    def evaluate(
        self,
        params: Array,
        totals: Array,
        *,
        targets: Array | None = None,
        value: bool = False,
        information: bool = False,
    ) -> Evaluation:
        """Return the gradient and, if asked, the value and the information.

        The *parts* are each occasion's term of the denominator D, followed by the
        derivatives of D in the multipliers, h exp(beta_k' q). With r_s the part s
        over D, and m_u the mass of node u, the gradient is

            T_k - sum_u m_u r_ku q_u   for beta_k,   - sum_u m_u r_su   for lambda_s.

        Where D is not positive, the results are NaN.

        Parameters
        ----------
        targets : (2, n_fits), optional
            Moves the constraint to E h = target on each of its occasions.
        """
        rule = self.rule
        n_terms = rule.n_terms
        n_fits = params.shape[1]
        n_beta = len(params) - len(self.pair)
        n_occasions = n_beta // n_terms + 1
        n_parts = n_occasions + len(self.pair)

        loglike = column_products(params, totals) if value else np.zeros(0)
        fitted = np.zeros((n_parts - 1, n_terms, n_fits))
        cross = np.zeros((n_parts, n_parts, n_terms**2, n_fits) if information else 0)
        width = n_parts * n_fits + information * n_terms**2
        for nodes in slices(rule.n_nodes, width, max(CACHE_CELLS, 8 * width)):
            weighted = rule.weighted[:, nodes]
            parts, shift = self._parts(params, nodes, n_occasions, targets)
            denominator = parts[:n_occasions].sum(axis=0)
            if self.pair:
                denominator[denominator <= 0] = np.nan
            if value:
                loglike -= weighted[0] @ (np.log(denominator) + shift)
            # The first occasion has no parameters: only the information needs it.
            needed = parts if information else parts[1:]
            needed *= np.reciprocal(denominator, out=denominator)
            fitted += weighted @ parts[1:]
            if information:
                _add_cross_products(cross, parts, rule.q[nodes], weighted, n_occasions)

        gradient = totals.copy()
        gradient[:n_beta] -= fitted[: n_occasions - 1].reshape(n_beta, n_fits)
        gradient[n_beta:] -= fitted[n_occasions - 1 :, 0]
        matrix = _information(cross, self.pair, n_terms) if information else cross
        return Evaluation(loglike, gradient, matrix)

    def _parts(
        self, params: Array, nodes: slice, n_occasions: int, targets: Array | None
    ) -> tuple[Array, Array | float]:
        """Return the terms of the denominator D, then its derivatives in lambda.

        They have the shape (n_parts, n_nodes, n_fits), and are divided by exp(shift)
        against overflow. The shift is returned too.
        """
        q = self.rule.q[nodes]
        n_beta = len(params) - len(self.pair)
        parts = np.empty((n_occasions + len(self.pair), len(q), params.shape[1]))
        shift = _fill_tilts(q, params[:n_beta], parts[:n_occasions])
        for multiplier, occasion in enumerate(self.pair):
            h = self.h[nodes, None] - (0.0 if targets is None else targets[multiplier])
            tilt_times_h = parts[n_occasions + multiplier]
            np.multiply(parts[occasion], h, out=tilt_times_h)
            parts[occasion] += params[n_beta + multiplier] * tilt_times_h
        return parts, shift


def _add_cross_products(
    cross: Array, ratios: Array, q: Array, weighted: Array, n_occasions: int
) -> None:
    """Add sum_u m_u r_su r_tu q_u q_u' to ``cross[s, t]`` for s <= t.

    ``ratios`` : (n_parts, n_nodes, n_fits) holds r: the occasions' terms of the
    denominator D, then its derivatives in the multipliers, all over D. ``weighted`` is
    (m q)'. An occasion's product with itself is left out, as the others imply it.
    """
    outer = (weighted[:, None] * q.T).reshape(-1, len(q))
    for part in range(len(ratios)):
        first = part + 1 if part < n_occasions else part
        cross[part, first:] += outer @ (ratios[part] * ratios[first:])


def _information(cross: Array, pair: tuple[int, ...], n_terms: int) -> Array:
    """Assemble minus the Hessian of the log likelihood: (n_fits, n, n).

    ``cross`` : (n_parts, n_parts, n_terms^2, n_fits) is from ``_add_cross_products``,
    whose parts are the occasions and then the multipliers of ``pair``. The block for
    the parts s and t is sum_u m_u (c_st r_tu - r_su r_tu) q_u q_u', where c_st is 1 if
    s is an occasion and t is that occasion or its multiplier, and otherwise 0.
    """
    n_parts = len(cross)
    n_fits = cross.shape[-1]
    n_occasions = n_parts - len(pair)
    blocks = -(cross + cross.swapaxes(0, 1))
    # The shares add up to 1, so r(1 - r) is a sum of products, free of cancellation.
    first_order = -blocks[:n_occasions].sum(axis=0)
    blocks[range(n_occasions), range(n_occasions)] = first_order[:n_occasions]
    for multiplier, occasion in enumerate(pair, n_occasions):
        blocks[multiplier, multiplier] /= 2  # It was added to its own transpose.
        blocks[occasion, multiplier] += first_order[multiplier]
        blocks[multiplier, occasion] += first_order[multiplier]

    size = n_parts * n_terms
    matrix = blocks.reshape(n_parts, n_parts, n_terms, n_terms, n_fits)
    matrix = matrix.transpose(0, 2, 1, 3, 4).reshape(size, size, n_fits)
    # The first occasion has no parameters, and a multiplier has no slopes.
    if not pair:
        return matrix[n_terms:, n_terms:].transpose(2, 0, 1)
    end_of_beta = n_occasions * n_terms
    kept = np.r_[n_terms:end_of_beta, end_of_beta:size:n_terms]
    return matrix[kept[:, None], kept].transpose(2, 0, 1)
