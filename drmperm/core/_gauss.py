"""Gauss rules of the data's own distribution, each for one run of distinct values.

The polynomials that are orthonormal under the masses of a run have a three-term
recurrence. The eigenvalues of its matrix are the nodes, and the squared first entries
of the eigenvectors are their shares of the mass (Golub and Welsch).
"""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh_tridiagonal

from drmperm._utils.typing import Array
from drmperm.core._likelihood import Rule

# The coarse rule sums polynomials exactly up to the degree that the fine one can
# interpolate, so one look at the last coefficients vouches for both.
N_FINE = 24
# A piece on which the fits are smoother can do with one of these.
_FEWER_NODES = (8, 10, 12, 14, 16, 20)
# The basis must be a polynomial on a piece to this share of the accuracy wanted,
# since the coefficients multiply its error; and never worse than the second.
_MISFIT_SHARE = 1 / 20
_MOST_MISFIT = 1e-10
# Below this, on [-1, 1], the values form fewer clumps than there are nodes.
_SMALLEST_OFF_DIAGONAL = 1e-4
# A node this much lighter than any value lies in a gap, where the projection of the
# basis says nothing.
_LIGHTEST_NODE = 1e-4


@dataclass(frozen=True, eq=False)
class FullSums:
    """The distinct values with their rule, and the accuracy wanted in a CDF."""

    values: Array
    rule: Rule
    accuracy: float

    @property
    def misfit_allowed(self) -> float:
        return min(_MISFIT_SHARE * self.accuracy, _MOST_MISFIT)


class Piece:
    """The distinct values from ``start`` to ``stop``, which are their own nodes.

    Attributes
    ----------
    fine, coarse : Rule
        One to check with, and one to solve with.
    misfit : float
        The root mean square distance of the basis from what the rules take it for.
    tail : (n_coefficients, n_nodes)
        Turns a function at the fine nodes into the last coefficients of its
        polynomial, times the piece's mass. They estimate the error of its sums.
    """

    def __init__(self, full: FullSums, start: int, stop: int) -> None:
        self.start = start
        self.stop = stop
        rule = full.rule
        run = slice(start, stop)
        self.fine = Rule(rule.q[run], rule.mass[run], rule.z[run], rule.last[run])
        self.coarse = self.fine
        self.misfit = 0.0
        self.tail = np.zeros((0, stop - start))

    @cached_property
    def partial_sums(self) -> Array:
        """Row i turns a function at the nodes into its sum over the first i values."""
        n_nodes = self.fine.n_nodes
        return np.tri(n_nodes + 1, n_nodes, -1) * self.fine.mass

    def error(self, shares: Array) -> Array:
        """Estimate the mass by which sums of the shares can be wrong: (n_fits,)."""
        return np.abs(self.tail @ shares).sum(axis=1).max(axis=0)


class GaussPiece(Piece):
    """A run of distinct values replaced by Gauss rules in y or in log y.

    If ``usable`` is false it has no rules, and must be cut at ``middle``.
    """

    def __init__(self, full: FullSums, start: int, stop: int, log: bool) -> None:
        self.start = start
        self.stop = stop
        self.log = log
        self.halves: list[Piece] = []  # filled in when first needed
        self.whole: GaussPiece | None = None  # what it was thinned from
        y = full.values[start:stop]
        mass = full.rule.mass[start:stop]
        x = np.log1p((y - y[0]) / y[0]) if log else y - y[0]
        self.middle = start + int(np.searchsorted(x, x[-1] / 2).clip(1, len(x) - 1))
        self._total = mass.sum()
        self._root = np.sqrt(mass / self._total)
        self._polynomials, diagonal, beside = _lanczos(2 * x / x[-1] - 1, self._root)

        coefficients, self.misfit = self._project(full.rule)
        smooth = self.misfit <= full.misfit_allowed
        self.usable = bool(smooth and beside.min() > _SMALLEST_OFF_DIAGONAL)
        if self.usable:
            self._recurrence = (coefficients, diagonal, beside)
            self._least_mass = _LIGHTEST_NODE * mass.min()
            self._make_rules(N_FINE)

    def _project(self, rule: Rule) -> tuple[Array, float]:
        """Return the coefficients of the slopes' terms and of z, and what is left.

        Projecting the basis, rather than calling it at the nodes, shows any kink.
        """
        run = slice(self.start, self.stop)
        columns = np.vstack([rule.q[run, 1:].T, rule.z[run]])
        scale = max(1.0, np.abs(columns).max(axis=0).min())
        columns *= self._root
        coefficients = columns @ self._polynomials.T
        columns -= coefficients @ self._polynomials
        misfit = float(np.sqrt(np.einsum("ji,ji->", columns, columns))) / scale
        return coefficients, np.inf if np.isnan(misfit) else misfit

    def _make_rules(self, n_fine: int) -> None:
        self.fine, vectors = self._gauss_rule(n_fine)
        self.coarse = self._gauss_rule(n_fine // 2)[0]
        self._to_coefficients = vectors * vectors[0]
        self.tail = self._total * self._to_coefficients[-2:]
        lightest = min(self.fine.mass.min(), self.coarse.mass.min())
        self.usable = bool(lightest > self._least_mass)

    def _gauss_rule(self, n_nodes: int) -> tuple[Rule, Array]:
        coefficients, diagonal, beside = self._recurrence
        nodes, vectors = eigh_tridiagonal(
            diagonal[:n_nodes], beside[: n_nodes - 1], check_finite=False
        )
        # The degrees above a rule's own still shape the basis at its nodes.
        at_nodes = _extend(vectors, nodes, diagonal, beside)
        return self._rule(coefficients @ at_nodes, vectors[0]), vectors

    def thinned(self, shares: Array, allowed: float) -> "GaussPiece":
        """Return the piece with as few nodes as sum these shares well enough."""
        sizes = self._total * np.abs(self._to_coefficients @ shares)
        from_degree = sizes[:, ::-1].cumsum(axis=1).max(axis=(0, 2))[::-1]
        n_fine = next((n for n in _FEWER_NODES if from_degree[n - 2] <= allowed), None)
        if n_fine is None:
            return self
        twin = copy.copy(self)
        vars(twin).pop("partial_sums", None)
        twin.whole = self
        twin._make_rules(n_fine)
        return twin if twin.usable else self

    def _rule(self, scaled: Array, root: Array) -> Rule:
        """Build a rule from the roots of its shares, and the columns times those."""
        *terms, z = scaled / root
        q = np.column_stack([np.ones(len(root)), *terms])
        return Rule(q, self._total * root**2, z, np.full(len(root), self.stop - 1))

    @cached_property
    def partial_sums(self) -> Array:
        sums = np.zeros((self.stop - self.start + 1, self.fine.n_nodes))
        terms = (self._polynomials[: self.fine.n_nodes] * (self._total * self._root)).T
        np.cumsum(terms @ self._to_coefficients, axis=0, out=sums[1:])
        return sums


def _lanczos(x: Array, root: Array) -> tuple[Array, Array, Array]:
    """Return the orthonormal polynomials times ``root``, and their recurrence.

    That is x p_j = b_(j-1) p_(j-1) + a_j p_j + b_j p_(j+1), with a the ``diagonal``
    and b ``beside`` it. The polynomials have the shape (N_FINE, len(x)).
    """
    rows = np.empty((N_FINE, len(x)))
    diagonal = np.empty(N_FINE)
    beside = np.empty(N_FINE)
    rows[0] = root
    for j in range(N_FINE):
        rest = x * rows[j]
        if j:
            rest -= beside[j - 1] * rows[j - 1]
        # Isolated values would otherwise cost the polynomials their orthogonality.
        overlap = rows[: j + 1] @ rest
        rest -= overlap @ rows[: j + 1]
        diagonal[j] = overlap[j]
        beside[j] = np.sqrt(rest @ rest)
        if j + 1 < N_FINE:
            np.divide(rest, beside[j], out=rows[j + 1])
    return rows, diagonal, beside[:-1]


def _extend(known: Array, nodes: Array, diagonal: Array, beside: Array) -> Array:
    """Continue the recurrence from the polynomials ``known`` at the nodes."""
    rows = list(known)
    for j in range(len(known) - 1, N_FINE - 1):
        step = (nodes - diagonal[j]) * rows[j] - beside[j - 1] * rows[j - 1]
        rows.append(step / beside[j])
    return np.array(rows)
