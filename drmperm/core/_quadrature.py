"""Piecewise Gauss quadrature of the data, so that a few nodes stand for all rows."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.linalg import eigh_tridiagonal

from drmperm._utils.arrays import patternless
from drmperm._utils.typing import Array
from drmperm.core._likelihood import Rule, shares_at

# --------------------------------------------------------------------------------------
# Find where a tabulated basis passes from one cubic to the next.
#
# Halving would find a knot too, but only by leaving many small pieces around it. What
# is found here is a hint: each piece is checked against the basis all the same.


# A run is one cubic if its samples lie on one to this share of their size.
_CUBIC = 3e-12
# Fewer values than this cannot show whether they lie on a cubic.
_SHORT = 6
# Where a run is sampled: first at the four points that fix a cubic, then to check it.
_SAMPLES = np.array([0.0, 0.25, 0.75, 1.0, 0.08, 0.5, 0.92])


def cubic_runs(x: Array, q: Array, most: int) -> list[int] | None:
    """Return the edges of the runs of ``x`` on which each column of ``q`` is a cubic.

    ``x`` ascends, and the edges are places in it, from 0 to len(x). Returns None if
    there are more than ``most`` runs.
    """
    # Any knot of any term shows in a mixture with factors that follow no pattern.
    mixture = q @ patternless(q.shape[1])
    edges = [0]
    while edges[-1] < len(x):
        start = edges[-1]
        good = min(start + _SHORT - 1, len(x))
        bad = len(x) + 1
        trial = len(x)
        while bad - good > 1:
            if _is_cubic(x[start:trial], mixture[start:trial]):
                good = trial
            else:
                bad = trial
            trial = (good + bad) // 2
        edges.append(good)
        if len(edges) - 1 > most:
            return None
    return edges


def _is_cubic(x: Array, f: Array) -> bool:
    """Return whether the cubic through four points of (x, f) also meets three more."""
    places = np.round(_SAMPLES * (len(x) - 1)).astype(int)
    places[4:] = places[4:].clip(1, len(x) - 2)
    at = x[places].tolist()
    if len(set(at[:4])) < 4:  # Distinct values can share a log, and then fix no cubic.
        return False
    known = f[places].tolist()
    for point, value in zip(at[4:], known[4:], strict=True):
        terms = known[:4]
        for i in range(4):  # Lagrange's formula; plain floats are quickest for so few.
            for j in range(4):
                if j != i:
                    terms[i] *= (point - at[j]) / (at[i] - at[j])
        if abs(sum(terms) - value) > _CUBIC * (1 + sum(map(abs, terms))):
            return False
    return True


# --------------------------------------------------------------------------------------
# Gauss rules of the data's own distribution, each for one run of distinct values.
#
# The polynomials that are orthonormal under the masses of a run have a three-term
# recurrence. The eigenvalues of its matrix are the nodes, and the squared first entries
# of the eigenvectors are their shares of the mass (Golub and Welsch).


# The coarse rule sums polynomials exactly up to the degree that the fine one can
# interpolate, so one look at the last coefficients vouches for both.
N_FINE = 24
# A piece on which the fits are smoother can do with one of these.
_FEWER_NODES = (8, 10, 12, 14, 16, 20)
# The basis must be a polynomial on a piece to this share of the accuracy wanted,
# since the coefficients multiply its error; and never worse than _MOST_MISFIT.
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
    """The distinct values from ``start`` to ``stop``, summed exactly: each is a node.

    Attributes
    ----------
    fine, coarse : Rule
        The fine rule checks a fit, and the coarse rule solves it.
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
        """Estimate the mass by which sums of the shares can be wrong: (n_fits,).

        ``shares`` is (n_occasions, n_nodes, n_fits), and the worst occasion counts.
        """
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
        self._polynomials, diagonal, off_diagonal = _lanczos(
            2 * x / x[-1] - 1, self._root
        )

        coefficients, self.misfit = self._project(full.rule)
        smooth = self.misfit <= full.misfit_allowed
        self.usable = bool(smooth and off_diagonal.min() > _SMALLEST_OFF_DIAGONAL)
        if self.usable:
            self._recurrence = (coefficients, diagonal, off_diagonal)
            self._least_mass = _LIGHTEST_NODE * mass.min()
            self._make_rules(N_FINE)

    def _project(self, rule: Rule) -> tuple[Array, float]:
        """Expand the basis, less its intercept, and z in the orthonormal polynomials.

        Returns the coefficients, (n_terms, N_FINE), and the relative root mean square
        residual. Projecting the basis, unlike calling it at the nodes, shows any kink.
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
        """Set the rules of ``n_fine`` and half as many nodes, and what they imply."""
        self.fine, vectors = self._gauss_rule(n_fine)
        self.coarse = self._gauss_rule(n_fine // 2)[0]
        self._to_coefficients = vectors * vectors[0]
        self.tail = self._total * self._to_coefficients[-2:]
        lightest = min(self.fine.mass.min(), self.coarse.mass.min())
        self.usable = bool(lightest > self._least_mass)

    def _gauss_rule(self, n_nodes: int) -> tuple[Rule, Array]:
        """Return Golub and Welsch's rule, and its Jacobi matrix's eigenvectors."""
        coefficients, diagonal, off_diagonal = self._recurrence
        nodes, vectors = eigh_tridiagonal(
            diagonal[:n_nodes], off_diagonal[: n_nodes - 1], check_finite=False
        )
        # The degrees above a rule's own still shape the basis at its nodes.
        at_nodes = _extend(vectors, nodes, diagonal, off_diagonal)
        return self._rule(coefficients @ at_nodes, vectors[0]), vectors

    def thinned(self, shares: Array, allowed: float) -> "GaussPiece":
        """Return a copy with the fewest nodes that err by at most ``allowed`` in mass.

        The error is that of summing ``shares`` : (n_occasions, n_nodes, n_fits). If no
        smaller rule will do, the piece itself is returned.
        """
        sizes = self._total * np.abs(self._to_coefficients @ shares)
        from_degree = sizes[:, ::-1].cumsum(axis=1).max(axis=(0, 2))[::-1]
        n_fine = next((n for n in _FEWER_NODES if from_degree[n - 2] <= allowed), None)
        if n_fine is None:
            return self
        thinner = copy.copy(self)
        vars(thinner).pop("partial_sums", None)
        thinner.whole = self
        thinner._make_rules(n_fine)
        return thinner if thinner.usable else self

    def _rule(self, scaled: Array, root: Array) -> Rule:
        """Build a rule whose nodes have the shares ``root**2`` of the piece's mass.

        ``scaled`` : (n_terms, n_nodes) is ``root`` times the slopes' terms and z.
        """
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
    """Find the polynomials p_j that are orthonormal under the masses ``root**2``.

    Returns root * p_j(x) : (N_FINE, len(x)), and the diagonal a and the off-diagonal b
    of the Jacobi matrix: x p_j = b_(j-1) p_(j-1) + a_j p_j + b_j p_(j+1).
    """
    rows = np.empty((N_FINE, len(x)))
    diagonal = np.empty(N_FINE)
    off_diagonal = np.empty(N_FINE)
    rows[0] = root
    for j in range(N_FINE):
        rest = x * rows[j]
        if j:
            rest -= off_diagonal[j - 1] * rows[j - 1]
        # Isolated values would otherwise cost the polynomials their orthogonality.
        overlap = rows[: j + 1] @ rest
        rest -= overlap @ rows[: j + 1]
        diagonal[j] = overlap[j]
        off_diagonal[j] = np.sqrt(rest @ rest)
        if j + 1 < N_FINE:
            np.divide(rest, off_diagonal[j], out=rows[j + 1])
    return rows, diagonal, off_diagonal[:-1]


def _extend(known: Array, nodes: Array, diagonal: Array, beside: Array) -> Array:
    """Continue orthonormal polynomials at ``nodes`` by their three-term recurrence.

    ``known`` has a row for each of the lowest degrees, and the result has N_FINE rows.
    ``diagonal`` and ``beside`` are the Jacobi matrix's diagonal and off-diagonal.
    """
    rows = list(known)
    for j in range(len(known) - 1, N_FINE - 1):
        step = (nodes - diagonal[j]) * rows[j] - beside[j - 1] * rows[j - 1]
        rows.append(step / beside[j])
    return np.array(rows)


# --------------------------------------------------------------------------------------
# Cover the distinct values by pieces, refine the pieces, and search them for quantiles.


# The polynomials of a piece this long take 6 MB.
_LONGEST_PIECE = 1 << 15
# With more nodes than this, the short cut is hardly shorter than the full sums.
_MOST_NODES = 4000
# With the intercept. A smooth basis is a cubic on short runs too, but on many more.
_FEWEST_SPLINE_TERMS = 3
_RUNS_PER_TERM = 3
_HALVINGS_AT_ONCE = 5


class _TooManyNodesError(Exception):
    """The short cut would be no shorter than the full sums."""


def _cover(full: FullSums, edges: Iterable[int], log: bool) -> list[Piece]:
    """Cover the runs between the edges by pieces on which the basis is a polynomial.

    ``log`` says whether to try log y before y. A run is halved until it has a usable
    Gauss rule, or so few values that they are summed exactly.
    """
    pieces: list[Piece] = []
    for start, stop in pairwise(edges):
        if stop - start <= N_FINE:
            pieces += [Piece(full, start, stop)] if stop > start else []
            continue
        piece = GaussPiece(full, start, stop, log)
        if piece.misfit > full.misfit_allowed and full.values[start] > 0:
            other = GaussPiece(full, start, stop, not log)
            piece = other if other.misfit < piece.misfit else piece
        pieces += [piece] if piece.usable else _halves(full, piece)
        if len(pieces) * N_FINE > 2 * _MOST_NODES:
            raise _TooManyNodesError
    return pieces


def _halves(full: FullSums, piece: Piece) -> list[Piece]:
    """Cut a Gauss piece in the middle of its range, or undo its thinning.

    Any other piece is exact already.
    """
    if not isinstance(piece, GaussPiece):
        return [piece]
    if piece.whole is not None:
        return [piece.whole]
    if not piece.halves:
        piece.halves = _cover(full, [piece.start, piece.middle, piece.stop], piece.log)
    return piece.halves


def _knots(full: FullSums) -> tuple[list[int], bool]:
    """Return the places of a spline's knots, if any, and whether it is one in log y."""
    y = full.values
    if full.rule.n_terms < _FEWEST_SPLINE_TERMS or len(y) <= 2 * N_FINE:
        return [], False
    scales = {False: y, True: np.log(y)} if y[0] > 0 else {False: y}
    # One run is quickly seen, and spares the search on the other scale.
    for most in (1, _RUNS_PER_TERM * full.rule.n_terms):
        for log, x in scales.items():
            if edges := cubic_runs(x, full.rule.q, most):
                return edges, log
    return [], False


def _join(rules: list[Rule]) -> Rule:
    fields = zip(*((r.q, r.mass, r.z, r.last) for r in rules), strict=True)
    return Rule(*map(np.concatenate, fields))


class Quadrature:
    """Pieces that cover all the distinct values, in order.

    The methods that return a quadrature return None if it would have too many nodes.
    """

    def __init__(self, full: FullSums, pieces: list[Piece]) -> None:
        self.pieces = pieces
        self.fine = _join([piece.fine for piece in pieces])
        self.coarse = _join([piece.coarse for piece in pieces])
        self._full = full
        edges = np.cumsum([0] + [piece.fine.n_nodes for piece in pieces])
        self._nodes = [slice(*edge) for edge in pairwise(edges)]

    @classmethod
    def _within_limit(cls, full: FullSums, pieces: Iterator[Piece]) -> Self | None:
        """Build the quadrature of lazily made pieces; None if it has too many nodes."""
        try:
            with np.errstate(all="ignore"):
                listed = list(pieces)
        except _TooManyNodesError:
            return None
        n_nodes = sum(piece.fine.n_nodes for piece in listed)
        return cls(full, listed) if n_nodes <= _MOST_NODES else None

    @classmethod
    def build(cls, full: FullSums) -> Self | None:
        """Cover the data by as few pieces as the basis allows."""
        n_values = len(full.values)
        # Three quarters of the nodes are left for halving.
        n_runs = min(-(-n_values // _LONGEST_PIECE), _MOST_NODES // (4 * N_FINE))
        edges = np.linspace(0, n_values, n_runs + 1).astype(int).tolist()
        knots, log = _knots(full)
        runs = pairwise(sorted({*edges, *knots}))
        return cls._within_limit(
            full, (p for run in runs for p in _cover(full, run, log))
        )

    def cut_after(self, place: int) -> Self | None:
        """Return the quadrature with a Gauss piece cut after the value at ``place``."""

        def parts(piece: Piece) -> list[Piece]:
            if isinstance(piece, GaussPiece) and piece.start <= place < piece.stop - 1:
                edges = [piece.start, place + 1, piece.stop]
                return _cover(self._full, edges, piece.log)
            return [piece]

        pieces = (part for piece in self.pieces for part in parts(piece))
        return self._within_limit(self._full, pieces)

    def split(self, which: Iterable[bool]) -> Self | None:
        """Return the quadrature with the marked pieces halved."""
        pieces = (
            part
            for piece, marked in zip(self.pieces, which, strict=True)
            for part in (_halves(self._full, piece) if marked else [piece])
        )
        return self._within_limit(self._full, pieces)

    def refined(self, beta: Array, allowed: float) -> Self | None:
        """Halve pieces until each fit's sums err by at most the mass ``allowed``."""
        current: Self | None = self
        while current is not None:
            errors = np.array(
                [piece.error(shares_at(piece.fine.q, beta)) for piece in current.pieces]
            )
            if not errors.sum(axis=0).max() > allowed:
                break
            current = current.split(errors.max(axis=1) > allowed / len(errors))
        return current

    def thinned(self, beta: Array, allowed: float) -> Self:
        """Drop nodes, as far as each fit's sums err by at most the mass ``allowed``."""
        per_piece = allowed / len(self.pieces)
        pieces = [
            piece.thinned(shares_at(piece.fine.q, beta), per_piece)
            if isinstance(piece, GaussPiece)
            else piece
            for piece in self.pieces
        ]
        return type(self)(self._full, pieces)

    def inspect(self, beta: Array, kept: list[int]) -> tuple[Array, Array, Array]:
        """Evaluate fits on the fine rule.

        Returns
        -------
        shares : (len(kept), n_nodes, n_fits)
            The shares of the occasions ``kept``.
        fitted : (n_params, n_fits)
            The totals that the fits imply.
        error : (n_fits,)
            The mass by which any partial sum of the shares can be wrong.
        """
        n_fits = beta.shape[1]
        shares = np.empty((len(kept), self.fine.n_nodes, n_fits))
        fitted = np.zeros_like(beta)
        error = np.zeros(n_fits)
        for piece, nodes in zip(self.pieces, self._nodes, strict=True):
            all_shares = shares_at(piece.fine.q, beta)
            for k, occasion in enumerate(kept):
                shares[k, nodes] = all_shares[occasion]
            fitted += (piece.fine.weighted @ all_shares[1:]).reshape(beta.shape)
            error += piece.error(all_shares)
        misfit = sum(piece.misfit * piece.fine.mass.sum() for piece in self.pieces)
        return (
            shares,
            fitted,
            error + misfit * np.abs(beta).max(axis=0) / len(all_shares),
        )

    def node_masses(self, masses: Array) -> Array:
        """Move other masses of the values, (n_values, n_fits), to the fine nodes.

        Sums of polynomials that the nodes interpolate stay the same. Some of the new
        masses may be negative.
        """
        factors = masses / self._full.rule.mass[:, None]
        return np.vstack(
            [
                np.diff(piece.partial_sums, axis=0).T
                @ factors[piece.start : piece.stop]
                for piece in self.pieces
            ]
        )

    def search(self, shares: Array, level: float) -> tuple[Array, Array]:
        """Find where the CDF with the ``shares`` : (n_nodes, n_fits) reaches a level.

        Returns
        -------
        place : (n_fits,)
            The place of the first distinct value at which the CDF reaches the level.
        margin : (n_fits,)
            The mass by which the CDF clears the level, there and just before.
        """
        n_fits = shares.shape[1]
        below = np.zeros((len(self.pieces) + 1, n_fits))  # the mass before each piece
        for i, piece in enumerate(self.pieces):
            below[i + 1] = below[i] + piece.fine.mass @ shares[self._nodes[i]]
        target = level * below[-1]
        piece_of_fit = (below[1:-1] < target).sum(axis=0)
        place = np.empty(n_fits, np.intp)
        margin = np.empty(n_fits)
        for i in np.flatnonzero(np.bincount(piece_of_fit)).tolist():
            piece = self.pieces[i]
            columns = np.flatnonzero(piece_of_fit == i)
            local = shares[self._nodes[i]].T[columns]
            still_needed = target[columns] - below[i, columns]
            offset, margin[columns] = _bisect(piece.partial_sums, local, still_needed)
            place[columns] = piece.start + offset
        return place, margin


def _bisect(partial_sums: Array, shares: Array, target: Array) -> tuple[Array, Array]:
    """Find where in a piece each fit's cumulative mass reaches its ``target``.

    Row i of ``partial_sums`` turns ``shares`` : (n_fits, n_nodes) into the mass of the
    first i values. Returns the place within the piece, and the smaller of the distances
    from the target to the cumulative mass there and just before.
    """

    def excess(count: Array) -> Array:
        rows = partial_sums.take(count, 0, mode="clip")
        return np.einsum("bk,bk->b", rows, shares) - target

    most = len(partial_sums) - 2
    # One matrix product takes the place of the first few halvings.
    n_halvings = max(most.bit_length() - _HALVINGS_AT_ONCE, 0)
    marks = partial_sums[1 << n_halvings : most + 1 : 1 << n_halvings]
    passed = (marks @ shares.T < target).view(np.uint8).sum(axis=0, dtype=np.uint8)
    count = passed.astype(np.intp) << n_halvings
    for power in reversed(range(n_halvings)):
        count += (excess(count + (1 << power)) < 0) << power
    count = np.minimum(count, most)
    return count, np.minimum(-excess(count), excess(count + 1))
