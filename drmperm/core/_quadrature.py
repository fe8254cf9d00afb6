"""Cover the data by pieces, so that a few nodes stand for all rows."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Self

import numpy as np

from drmperm._utils.typing import Array
from drmperm.core._gauss import N_FINE, FullSums, GaussPiece, Piece
from drmperm.core._knots import cubic_runs
from drmperm.core._likelihood import Rule, shares_at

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
    """Cover the runs between the edges by pieces on which the basis is smooth."""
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
        """Return the quadrature in which no Gauss piece reaches across a value."""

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
        """Halve pieces until the errors of these fits add up to ``allowed`` or less."""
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
        """Give each piece as few nodes as keep these fits' errors ``allowed``."""
        each = allowed / len(self.pieces)
        pieces = [
            piece.thinned(shares_at(piece.fine.q, beta), each)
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
            Those of the occasions ``kept``.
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
            every = shares_at(piece.fine.q, beta)
            for side, occasion in enumerate(kept):
                shares[side, nodes] = every[occasion]
            fitted += (piece.fine.weighted @ every[1:]).reshape(beta.shape)
            error += piece.error(every)
        misfit = sum(piece.misfit * piece.fine.mass.sum() for piece in self.pieces)
        return shares, fitted, error + misfit * np.abs(beta).max(axis=0) / len(every)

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
            That of the first distinct value at which it does.
        margin : (n_fits,)
            The mass by which the CDF clears the level, there and just before.
        """
        n_fits = shares.shape[1]
        below = np.zeros((len(self.pieces) + 1, n_fits))  # the mass before each piece
        for i, piece in enumerate(self.pieces):
            below[i + 1] = below[i] + piece.fine.mass @ shares[self._nodes[i]]
        target = level * below[-1]
        holder = (below[1:-1] < target).sum(axis=0)
        place = np.empty(n_fits, np.intp)
        margin = np.empty(n_fits)
        for i in np.flatnonzero(np.bincount(holder)).tolist():
            piece = self.pieces[i]
            own = np.flatnonzero(holder == i)
            local = shares[self._nodes[i]].T[own]
            still_needed = target[own] - below[i, own]
            offset, margin[own] = _bisect(piece.partial_sums, local, still_needed)
            place[own] = piece.start + offset
        return place, margin


def _bisect(partial_sums: Array, shares: Array, target: Array) -> tuple[Array, Array]:
    """Count the values of a piece that leave each sum short; also give the margin."""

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
