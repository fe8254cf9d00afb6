"""Which blocks may change their occasions, and in what ways.

Each cluster's blocks are reversed in time with probability 1/2. Then the clusters of
one stratum that have equally many blocks trade their patterns of presence. For two
occasions these are the paper's Steps I and I+.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from drmperm._utils.arrays import (
    CACHE_CELLS,
    distinct_codes,
    distinct_rows,
    slices,
    starts_of_runs,
)
from drmperm._utils.random import stream
from drmperm._utils.typing import Array
from drmperm.data._sample import Sample

_CHUNK = 1024
_CHUNK_CELLS = 1 << 22
# A large survey's clusters move in about so many bundles, of at least so many each.
_N_BUNDLES, _LEAST_SIZE = 4096, 4
# A pattern needs so many bundles, and all must be worth this share of equal ones.
_LEAST_BUNDLES, _LEAST_WORTH = 8, 0.5


@dataclass(frozen=True)
class ExchangeGroup:
    """A run of clusters, from ``start``, that trade their patterns of presence.

    As observed, the first ``counts[0]`` have ``patterns[0]``, and so on. A *deal* gives
    each cluster a pattern, by its place in ``patterns``, and keeps those counts.
    """

    start: int
    patterns: tuple[int, ...]
    counts: tuple[int, ...]

    @property
    def size(self) -> int:
        return sum(self.counts)

    @cached_property
    def n_deals(self) -> int:
        sizes = np.cumsum(self.counts).tolist()
        return math.prod(map(math.comb, sizes, self.counts))

    @cached_property
    def observed(self) -> Array:
        return np.arange(len(self.counts)).repeat(self.counts)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return random deals, (count, size): the least keys get the last pattern."""
        if len(self.counts) > 2:
            keys = _random_words(rng, count * self.size, "<u8").reshape(count, -1)
            deals = np.empty(keys.shape, np.intp)
            np.put_along_axis(deals, keys.argsort(axis=1), self.observed[::-1], axis=1)
            return deals
        keys = _random_words(rng, count * self.size, "<u4").reshape(count, -1)
        last = self.counts[1] - 1
        deals = np.empty(keys.shape, bool)
        for run in slices(count, self.size):  # The copy that is sorted stays in cache.
            batch = keys[run]
            deals[run] = batch <= np.partition(batch, last, axis=1)[:, last, None]
        if np.count_nonzero(deals) > count * self.counts[1]:  # a tie among the keys
            tied = deals.sum(axis=1) > self.counts[1]
            deals[tied] = self.draw(int(tied.sum()), rng)
        return deals

    def unrank(self, rank: Array) -> Array:
        """Return the deals that have these places in a fixed order of all deals."""
        deals = np.zeros((len(rank), self.size), np.intp)
        free = np.tile(np.arange(self.size), (len(rank), 1))
        for pattern in range(len(self.counts) - 1, 0, -1):
            size, count = free.shape[1], self.counts[pattern]
            rank, subset = np.divmod(rank, math.comb(size, count))
            chosen = _subsets(subset, size, count)
            np.put_along_axis(deals, free[chosen].reshape(-1, count), pattern, axis=1)
            free = free[~chosen].reshape(-1, size - count)
        return deals


def _subsets(rank: Array, size: int, count: int) -> Array:
    """Return the subsets of ``count`` among ``size`` items that have these ranks.

    The ranks refer to a fixed order of all subsets. The marks are (len(rank), size).
    """
    fewer = min(count, size - count)
    chosen = np.empty((len(rank), size), bool)
    to_choose = np.full(len(rank), fewer)
    for i in range(size):
        ways = [0] + [math.comb(size - i - 1, k) for k in range(fewer)]
        with_this = np.array(ways)[to_choose]
        chosen[:, i] = rank < with_this
        rank = rank - with_this * ~chosen[:, i]
        to_choose = to_choose - chosen[:, i]
    return chosen if fewer == count else ~chosen


def _random_words(rng: np.random.Generator, count: int, dtype: str) -> Array:
    """Take raw output, which NumPy keeps the same from release to release."""
    raw = rng.bit_generator.random_raw(-(-count * np.dtype(dtype).itemsize // 8))
    return raw.astype("<u8", copy=False).view(dtype)[:count]


def _presence(sample: Sample, span: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Return the clusters seen in a span, their patterns' codes, and the patterns.

    The patterns, (n_patterns, len(span)), are the ``distinct_rows`` of a table of
    clusters by occasions. A large table is read eight occasions at a time: it is far
    larger than the rows of a long rotating panel.
    """
    if sample.n_clusters * sample.n_occasions <= CACHE_CELLS:
        table = np.zeros((sample.n_clusters, sample.n_occasions), bool)
        table[sample.cluster, sample.time] = True
        clusters = np.flatnonzero(table[:, span].any(axis=1))
        if len(clusters):
            return clusters, *distinct_rows(table[clusters][:, span])
    seen = sample.presence[:, list(span)]
    clusters = np.flatnonzero(np.bincount(seen.indices, minlength=sample.n_clusters))
    codes = np.zeros(len(clusters), np.intp)
    for start in range(0, len(span), 8):
        octet = seen[:, start : start + 8].toarray()[clusters]
        codes = distinct_codes(256 * codes + np.packbits(~octet, axis=1)[:, 0])[1]
    example = np.empty(codes.max(initial=-1) + 1, np.intp)
    example[codes] = clusters
    return clusters, codes, seen[example].toarray(order="C")


class Scheme:
    """The arrangements of the blocks of a ``span``: two or more occasions, in order.

    An arrangement has a *move* for each cluster that can move, which is 0 if it stays
    as observed. Between two occasions, that is whether it is swapped. Among more, its
    lowest bit says whether it is reversed, and the others are the exclusive or of its
    old and its new pattern.

    Attributes
    ----------
    clusters : ndarray
        Those seen: the ``n_matched`` with several blocks first, and the fixed last.
    chance : ndarray
        An entry for each cluster that can move. Between two occasions, it is the
        probability that the cluster is swapped.
    is_balanced : bool
        Whether each stratum's patterns are the same when time runs backwards. For two
        occasions, as many clusters then enter as leave.
    places : ndarray, optional
        If it is ``restricted``, the places of its clusters in the wider scheme.
    bundle : ndarray, optional
        If it is ``bundled``, the cluster that stands for each of the sample's.
    n_bundles : float
        The effective number of those bundles; otherwise 0.
    """

    places: Array | None = None
    bundle: Array | None = None
    n_bundles = 0.0

    def __init__(
        self, sample: Sample, span: tuple[int, ...], permute_unmatched: bool
    ) -> None:
        self.span = span
        self.permute_unmatched = permute_unmatched
        clusters, pattern, self._patterns = _presence(sample, span)
        length = self._patterns.sum(axis=1)[pattern]
        # Those that are always seen have nothing to trade, whatever their stratum.
        stratum = sample.stratum[clusters] * (length < len(span))
        order = np.lexsort([pattern, stratum, -length])
        clusters, pattern, length, stratum = (
            key[order] for key in (clusters, pattern, length, stratum)
        )
        self.n_matched = int(np.count_nonzero(length > 1))
        self.n_entering = int(np.count_nonzero(~self._patterns[pattern, 0]))
        self.n_leaving = int(np.count_nonzero(~self._patterns[pattern, -1]))
        self.is_balanced = self._is_balanced(pattern, stratum)

        self._exchanges: list[ExchangeGroup] = []
        is_fixed = np.zeros(len(clusters), bool)
        starts = np.flatnonzero(np.diff(length) | np.diff(stratum)) + 1
        n_fixed = 0
        for low, high in pairwise(sorted({0, *starts.tolist(), len(clusters)})):
            if permute_unmatched and pattern[low] != pattern[high - 1]:
                distinct = np.unique(pattern[low:high], return_counts=True)
                patterns, counts = (tuple(part.tolist()) for part in distinct)
                self._exchanges.append(ExchangeGroup(low - n_fixed, patterns, counts))
            elif low >= self.n_matched:
                is_fixed[low:high] = True
                n_fixed += high - low
        order = np.argsort(is_fixed, kind="stable")
        self.clusters, self._pattern = clusters[order], pattern[order]
        self.chance = np.full(len(clusters) - n_fixed, 0.5)
        for exchange in self._exchanges if len(span) == 2 else ():
            other = np.array(exchange.counts)[1 - exchange.observed]
            self.chance[exchange.start : exchange.start + exchange.size] = (
                other / exchange.size
            )
        # No statistic or worker enters this, so one seed always gives the same draws.
        self.chunk = max(1, min(_CHUNK, _CHUNK_CELLS // max(len(self.chance), 1)))

    def _is_balanced(self, pattern: Array, stratum: Array) -> bool:
        """Return whether reversing time keeps each stratum's set of patterns.

        If clusters do not trade, each matched cluster's pattern must be symmetric.
        """
        both = distinct_rows(np.vstack([self._patterns, self._patterns[:, ::-1]]))[0]
        forwards, backwards = both.reshape(2, -1)[:, pattern]
        if not self.permute_unmatched:
            return bool((forwards == backwards)[: self.n_matched].all())
        keys = np.sort(stratum * len(both) + [forwards, backwards])
        return bool((keys[0] == keys[1]).all())

    @property
    def is_large(self) -> bool:
        """Whether it has enough clusters for bundles."""
        return len(self.chance) >= _N_BUNDLES * _LEAST_SIZE

    def bundled(self, sample: Sample, entropy: int) -> "Scheme":
        """Return the scheme that moves random bundles of clusters, if that serves.

        A bundle has one stratum and one pattern, and those that trade have one size.
        So the arrangements are a subgroup, and the test stays exact (Hemerik and Goeman
        2018). The clusters that are left over trade among themselves.
        """
        if not self.is_large:
            return self
        size = len(self.chance) // _N_BUNDLES
        exchange_of = np.full(len(self.chance), -1)
        is_bundled = np.ones(len(self.chance), bool)
        for k, exchange in enumerate(self._exchanges):
            members = slice(exchange.start, exchange.start + exchange.size)
            exchange_of[members] = k
            is_bundled[members] = min(exchange.counts) >= _LEAST_BUNDLES * size
        keys = stream(entropy, *self.span).bit_generator.random_raw(len(exchange_of))
        bundle_class = (exchange_of + 1) * len(self._patterns) + self._pattern[
            : len(exchange_of)
        ]
        order = np.lexsort([keys, bundle_class])
        starts = np.flatnonzero(starts_of_runs(bundle_class[order]))
        counts = np.diff(starts, append=len(order))
        rank = np.arange(len(order)) - starts.repeat(counts)
        is_bundled = is_bundled[order] & (
            rank < (counts - counts % size).repeat(counts)
        )
        clusters = self.clusters[order]
        bundle, stratum = np.arange(sample.n_clusters), 2 * sample.stratum
        bundle[clusters] = clusters[np.arange(len(order)) - is_bundled * (rank % size)]
        stratum[clusters] += is_bundled
        # The variance of a sum over bundles strays by its products within them.
        used = np.isin(sample.time, self.span)
        squares = np.bincount(sample.cluster, sample.weight * used) ** 2
        products = np.square(np.bincount(bundle, squares)).sum() - squares @ squares
        if (
            not is_bundled.any()
            or products * _LEAST_WORTH * _N_BUNDLES > squares.sum() ** 2
        ):
            return self
        coarse = replace(sample, cluster=bundle[sample.cluster], stratum=stratum)
        scheme = Scheme(coarse, self.span, self.permute_unmatched)
        scheme.bundle, scheme.n_bundles = bundle, float(squares.sum() ** 2 / products)
        return scheme

    def restricted(self, places: Array) -> "Scheme":
        """Return the scheme of only the clusters at these places. It cannot draw."""
        part = copy.copy(self)
        part.places = places
        part.clusters, part._pattern = self.clusters[places], self._pattern[places]
        part.n_matched = int(np.searchsorted(places, self.n_matched))
        part.chance = self.chance[places[places < len(self.chance)]]
        return part

    def own_moves(self, moves: Array) -> Array:
        """Return the moves of its clusters, from those of the wider scheme."""
        if self.places is None or len(self.chance) == moves.shape[1]:
            return moves
        return moves.take(self.places[: len(self.chance)], axis=1)

    @cached_property
    def _orders(self) -> Array:
        """The occasion of a cluster's i-th block, by its pattern and its direction.

        The shape is (n_patterns, 2, len(span)), with forwards before reversed.
        """
        last = len(self.span) - 1
        forwards, backwards = (
            np.argsort(~patterns, axis=1, kind="stable")
            for patterns in (self._patterns, self._patterns[:, ::-1])
        )
        return np.stack([forwards, last - backwards], axis=1).astype(np.int16)

    def placing(self, cluster: Array, time: Array) -> Callable[[Array], Array]:
        """Return a function from n arrangements' moves to some blocks' new occasions.

        ``cluster`` and ``time`` are the blocks' places in ``clusters`` and in ``span``.
        The function returns places in ``span``: (len(cluster), n).
        """
        is_later = (time > 0)[:, None]
        pattern = self._pattern[cluster]
        position = self._patterns.cumsum(axis=1, dtype=np.int16)[pattern, time] - 1

        def between_two(moves: Array) -> Array:
            every = np.zeros((len(self.clusters), len(moves)), bool)
            every[: moves.shape[1]] = moves.T
            return (every.take(cluster, axis=0) ^ is_later).view(np.uint8)

        def among_more(moves: Array) -> Array:
            starts = np.zeros((len(moves), len(self.clusters)), np.intp)
            starts[:, : moves.shape[1]] = moves
            starts ^= 2 * self._pattern
            starts *= len(self.span)
            places = starts.take(cluster, axis=1)
            places += position
            return np.ascontiguousarray(self._orders.take(places).T)

        return between_two if len(self.span) == 2 else among_more

    @cached_property
    def n_arrangements(self) -> float:
        """The number of arrangements, or infinity if it is beyond any enumeration."""
        fewer = sum(
            exchange.size - max(exchange.counts) for exchange in self._exchanges
        )
        if self.n_matched + fewer > 60:
            return math.inf
        return 2**self.n_matched * math.prod(
            exchange.n_deals for exchange in self._exchanges
        )

    def _reversing(self, bits: Array) -> Array:
        """Return moves that only reverse the clusters of ``bits`` : (n, n_matched)."""
        dtype = bool if len(self.span) == 2 else np.int32
        moves = np.zeros((len(bits), len(self.chance)), dtype)
        moves[:, : self.n_matched] = bits
        return moves

    def _trade(self, moves: Array, exchange: ExchangeGroup, deals: Array) -> None:
        """Write an exchange group's new patterns, its ``deals``, into ``moves``."""
        traded = moves[:, exchange.start : exchange.start + exchange.size]
        if len(self.span) == 2:
            np.not_equal(
                deals.astype(bool, copy=False), exchange.observed > 0, out=traded
            )
        else:
            patterns = 2 * np.array(exchange.patterns, np.int32)
            traded |= patterns.take(deals) ^ patterns[exchange.observed]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return random arrangements."""
        width = -(-self.n_matched // 8)
        octets = _random_words(rng, count * width, "u1").reshape(count, width)
        bits = np.unpackbits(octets, axis=1, count=self.n_matched)
        moves = self._reversing(bits.view(bool))
        for exchange in self._exchanges:
            self._trade(moves, exchange, exchange.draw(count, rng))
        return moves

    def enumerate(self, start: int, stop: int) -> Array:
        """Return a run of the list of all arrangements."""
        rank = np.arange(start, stop)
        moves = self._reversing((rank[:, None] >> np.arange(self.n_matched)) & 1)
        rank >>= self.n_matched
        for exchange in self._exchanges:
            rank, deal = np.divmod(rank, exchange.n_deals)
            self._trade(moves, exchange, exchange.unrank(deal))
        return moves

    def pilot(self, count: int) -> Array:
        """Return up to so many arrangements that do not depend on the seed."""
        return self.draw(min(count, self.chunk), stream(0))


@dataclass(frozen=True)
class Arrangements:
    """The arrangements of one run, in chunks that can be produced in any order."""

    scheme: Scheme
    n_resamples: int
    entropy: int

    @property
    def exact(self) -> bool:
        return self.scheme.n_arrangements <= self.n_resamples

    def __len__(self) -> int:
        return int(min(self.scheme.n_arrangements, self.n_resamples))

    @property
    def starts(self) -> range:
        return range(0, len(self), self.scheme.chunk)

    def chunk(self, start: int) -> Array:
        """Return the chunk that begins at ``start``."""
        scheme = self.scheme
        stop = min(start + self.scheme.chunk, len(self))
        if self.exact:
            return scheme.enumerate(start, stop)
        return scheme.draw(stop - start, stream(self.entropy, *scheme.span, start))
