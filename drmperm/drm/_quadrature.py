"""Replace sums over the data by small Gauss rules of the data's own distribution."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.linalg import eigh_tridiagonal

from drmperm._typing import Array
from drmperm.drm._likelihood import Rule, shares

# The coarse rule sums polynomials exactly up to the degree that the fine one can
# interpolate, so one look at the last coefficients vouches for both.
_FINE, _COARSE = 24, 12
_LONGEST_PIECE = 1 << 15
_MOST_NODES = 4000


@dataclass(frozen=True, eq=False)
class Source:
    """The full sums, and the accuracy that a short cut must reach in a CDF."""

    values: Array
    rule: Rule
    accuracy: float

    @property
    def misfit_allowed(self) -> float:
        return min(self.accuracy / 20, 1e-10)


class Piece:
    """A run of distinct values that keeps them as its nodes."""

    misfit = 0.0

    def __init__(self, source: Source, start: int, stop: int) -> None:
        self.source, self.start, self.stop = source, start, stop
        full, part = source.rule, slice(start, stop)
        self.fine = Rule(full.q[part], full.mass[part], full.z[part], full.last[part])
        self.coarse = self.fine
        self.tail = np.zeros((0, stop - start))

    @cached_property
    def partial_sums(self) -> Array:
        """Row i turns a function at the nodes into its sum over the first i values."""
        n = len(self.fine.mass)
        return np.tri(n + 1, n, -1) * self.fine.mass

    @property
    def halves(self) -> list["Piece"]:
        return [self]


class GaussPiece(Piece):
    """A run of distinct values replaced by Gauss rules in y or in log y."""

    def __init__(self, source: Source, start: int, stop: int, log: bool) -> None:
        self.source, self.start, self.stop, self.log = source, start, stop, log
        full, part = source.rule, slice(start, stop)
        y = source.values[part]
        x = np.log1p((y - y[0]) / y[0]) if log else y - y[0]
        self._middle = start + int(np.searchsorted(x, x[-1] / 2).clip(1, len(x) - 1))
        self._total = full.mass[part].sum()
        self._root = np.sqrt(full.mass[part] / self._total)
        self._polynomials, diagonal, beside = _lanczos(2 * x / x[-1] - 1, self._root)

        # Projecting the basis, rather than calling it at the nodes, shows any kink.
        columns = np.vstack([full.q[part, 1:].T, full.z[part]])
        scale = max(1.0, np.abs(columns).max(axis=0).min())
        columns *= self._root
        coefficients = columns @ self._polynomials.T
        columns -= coefficients @ self._polynomials
        self.misfit = float(np.sqrt(np.einsum("ji,ji->", columns, columns))) / scale
        if not (self.misfit <= source.misfit_allowed and beside.min() > 1e-4):
            self.misfit, self.usable = np.nan_to_num(self.misfit, nan=np.inf), False
            return

        vectors = eigh_tridiagonal(diagonal, beside, check_finite=False)[1]
        self._to_coefficients = vectors * vectors[0]
        self.tail = self._total * self._to_coefficients[-2:]
        self.fine = self._rule(coefficients @ vectors, vectors[0])
        # The degrees above the coarse rule's own still shape the basis at its nodes.
        nodes, vectors = eigh_tridiagonal(
            diagonal[:_COARSE], beside[: _COARSE - 1], check_finite=False
        )
        at_nodes = _extend(vectors, nodes, diagonal, beside)
        self.coarse = self._rule(coefficients @ at_nodes, vectors[0])
        # A node of almost no mass lies in a gap, where the projection says nothing.
        lightest = min(self.fine.mass.min(), self.coarse.mass.min())
        self.usable = bool(lightest > 1e-4 * full.mass[part].min())

    def _rule(self, scaled: Array, root: Array) -> Rule:
        columns = scaled / root
        q = np.column_stack([np.ones(len(root)), *columns[:-1]])
        last = np.full(len(root), self.stop - 1)
        return Rule(q, self._total * root**2, columns[-1], last)

    @cached_property
    def partial_sums(self) -> Array:
        sums = np.zeros((self.stop - self.start + 1, _FINE))
        terms = (self._polynomials * (self._total * self._root)).T
        np.cumsum(terms @ self._to_coefficients, axis=0, out=sums[1:])
        return sums

    @cached_property
    def halves(self) -> list[Piece]:
        return _cover(self.source, [self.start, self._middle, self.stop], self.log)


def _lanczos(x: Array, root: Array) -> tuple[Array, Array, Array]:
    """Return the orthonormal polynomials times ``root``, and their recurrence."""
    rows = np.empty((_FINE, len(x)))
    diagonal, beside = np.empty(_FINE), np.empty(_FINE)
    rows[0] = root
    for j in range(_FINE):
        rest = x * rows[j]
        if j:
            rest -= beside[j - 1] * rows[j - 1]
        # Isolated values would otherwise cost the polynomials their orthogonality.
        overlap = rows[: j + 1] @ rest
        rest -= overlap @ rows[: j + 1]
        diagonal[j], beside[j] = overlap[j], np.sqrt(rest @ rest)
        if j + 1 < _FINE:
            np.divide(rest, beside[j], out=rows[j + 1])
    return rows, diagonal, beside[:-1]


def _extend(known: Array, nodes: Array, diagonal: Array, beside: Array) -> Array:
    """Continue the recurrence from the polynomials ``known`` at the nodes."""
    rows = list(known)
    for j in range(len(known) - 1, _FINE - 1):
        step = (nodes - diagonal[j]) * rows[j] - beside[j - 1] * rows[j - 1]
        rows.append(step / beside[j])
    return np.array(rows)


class _TooManyNodesError(Exception):
    """The short cut would be no shorter than the full sums."""


def _cover(source: Source, edges: Iterable[int], log: bool) -> list[Piece]:
    """Cover the runs between the edges by pieces on which the basis is smooth."""
    pieces: list[Piece] = []
    for start, stop in pairwise(edges):
        if stop - start <= _FINE:
            pieces += [Piece(source, start, stop)] if stop > start else []
            continue
        piece = GaussPiece(source, start, stop, log)
        if piece.misfit > source.misfit_allowed and source.values[start] > 0:
            other = GaussPiece(source, start, stop, not log)
            piece = other if other.misfit < piece.misfit else piece
        pieces += [piece] if piece.usable else piece.halves
        if len(pieces) * _FINE > 2 * _MOST_NODES:
            raise _TooManyNodesError
    return pieces


def _join(rules: list[Rule]) -> Rule:
    fields = zip(*((r.q, r.mass, r.z, r.last) for r in rules), strict=True)
    return Rule(*map(np.concatenate, fields))


class Quadrature:
    """Pieces that cover all the distinct values, in order."""

    def __init__(self, pieces: list[Piece]) -> None:
        self.pieces = pieces
        self.fine = _join([piece.fine for piece in pieces])
        self.coarse = _join([piece.coarse for piece in pieces])
        edges = np.cumsum([0] + [len(piece.fine.mass) for piece in pieces])
        self._parts = [slice(*edge) for edge in pairwise(edges)]

    @classmethod
    def _within_limit(cls, pieces: Iterator[Piece]) -> Self | None:
        try:
            with np.errstate(all="ignore"):
                listed = list(pieces)
        except _TooManyNodesError:
            return None
        n_nodes = sum(len(piece.fine.mass) for piece in listed)
        return cls(listed) if n_nodes <= _MOST_NODES else None

    @classmethod
    def build(cls, source: Source) -> Self | None:
        """Cover the data; return None if only the full sums will do."""
        n = len(source.values)
        n_runs = min(-(-n // _LONGEST_PIECE), _MOST_NODES // (4 * _FINE))
        edges = np.linspace(0, n, n_runs + 1).astype(int).tolist()
        return cls._within_limit(
            piece for run in pairwise(edges) for piece in _cover(source, run, False)
        )

    def cut_after(self, index: int) -> Self | None:
        """Return the quadrature in which no Gauss piece straddles a value's end."""

        def parts(piece: Piece) -> list[Piece]:
            if isinstance(piece, GaussPiece) and piece.start <= index < piece.stop - 1:
                edges = [piece.start, index + 1, piece.stop]
                return _cover(piece.source, edges, piece.log)
            return [piece]

        return self._within_limit(p for piece in self.pieces for p in parts(piece))

    def split(self, which: Iterable[bool]) -> Self | None:
        """Return the quadrature with the marked pieces halved."""
        return self._within_limit(
            part
            for piece, marked in zip(self.pieces, which, strict=True)
            for part in (piece.halves if marked else [piece])
        )

    def refined(self, beta: Array, allowed: float) -> Self | None:
        """Halve pieces until the errors of these fits add up to ``allowed`` or less."""
        current: Self | None = self
        while current is not None:
            errors = np.array(
                [_error(piece, shares(piece.fine.q, beta)) for piece in current.pieces]
            )
            if not errors.sum(axis=0).max() > allowed:
                break
            current = current.split(errors.max(axis=1) > allowed / len(errors))
        return current

    def inspect(self, beta: Array, kept: list[int]) -> tuple[Array, Array, Array]:
        """Return some occasions' shares, the fitted totals, and the error in mass."""
        w = np.empty((len(kept), len(self.fine.mass), beta.shape[1]))
        fitted, error = np.zeros_like(beta), np.zeros(beta.shape[1])
        for piece, part in zip(self.pieces, self._parts, strict=True):
            every = shares(piece.fine.q, beta)
            w[:, part] = every[kept]
            fitted += (piece.fine.weighted @ every[1:]).reshape(beta.shape)
            error += _error(piece, every)
        misfit = sum(piece.misfit * piece.fine.mass.sum() for piece in self.pieces)
        return w, fitted, error + misfit * np.abs(beta).max(axis=0) / len(every)

    def search(self, w: Array, level: float) -> tuple[Array, Array]:
        """Find the first value at which the CDF with the shares ``w`` reaches a level.

        Also return the mass by which the nearer of its two neighbours clears it.
        """
        ends = np.zeros((len(self.pieces) + 1, w.shape[1]))
        for i, (piece, part) in enumerate(zip(self.pieces, self._parts, strict=True)):
            ends[i + 1] = ends[i] + piece.fine.mass @ w[part]
        target = level * ends[-1]
        holder = (ends[1:-1] < target).sum(axis=0)
        index, margin = np.empty(len(target), np.intp), np.empty(len(target))
        for i in np.unique(holder):
            piece, own = self.pieces[i], np.flatnonzero(holder == i)
            local = np.ascontiguousarray(w[self._parts[i]].take(own, 1).T)
            place, margin[own] = _bisect(
                piece.partial_sums, local, target[own] - ends[i, own]
            )
            index[own] = piece.start + place
        return index, margin


def _error(piece: Piece, w: Array) -> Array:
    """Estimate the mass by which interpolating the shares can be wrong."""
    return np.abs(piece.tail @ w).sum(axis=1).max(axis=0)


def _bisect(table: Array, w: Array, target: Array) -> tuple[Array, Array]:
    def excess(count: Array) -> Array:
        return np.einsum("bk,bk->b", table.take(count, 0), w) - target

    last = len(table) - 2
    below = np.zeros(len(target), np.intp)
    for power in reversed(range(last.bit_length())):
        trial = np.minimum(below + (1 << power), last)
        below = np.where(excess(trial) < 0, trial, below)
    return below, np.minimum(-excess(below), excess(below + 1))
