"""Which clusters may change places between two occasions, and in what ways."""

import copy
import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from drmperm._utils.random import stream
from drmperm._utils.typing import Array
from drmperm.data._sample import Sample

_CHUNK = 1024
_CHUNK_CELLS = 1 << 22


@dataclass(frozen=True)
class _Deck:
    """The unmatched clusters of one stratum, the leaving ones first."""

    start: int
    leaving: int
    entering: int

    @property
    def size(self) -> int:
        return self.leaving + self.entering

    def swapped(self, is_after: Array) -> Array:
        return is_after ^ (np.arange(self.size) >= self.leaving)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Deal by random keys: the smallest go to the later occasion."""
        keys = _random_words(rng, count * self.size, "<u4").reshape(count, -1)
        last = self.entering - 1
        is_after = keys <= np.partition(keys, last, axis=1)[:, last, None]
        if np.count_nonzero(is_after) > count * self.entering:  # a tie among the keys
            tied = is_after.sum(axis=1) > self.entering
            is_after[tied] = self.draw(int(tied.sum()), rng)
        return is_after

    def unrank(self, rank: Array) -> Array:
        """Return the deals that have these places in a fixed order of all deals."""
        fewer = min(self.leaving, self.entering)
        chosen = np.empty((len(rank), self.size), bool)
        left = np.full(len(rank), fewer)
        for i in range(self.size):
            ways = [0] + [math.comb(self.size - i - 1, k) for k in range(fewer)]
            with_this = np.array(ways)[left]
            chosen[:, i] = rank < with_this
            rank = rank - with_this * ~chosen[:, i]
            left = left - chosen[:, i]
        return chosen if fewer == self.entering else ~chosen


def _random_words(rng: np.random.Generator, count: int, dtype: str) -> Array:
    """Take raw output, which NumPy keeps the same from release to release."""
    raw = rng.bit_generator.random_raw(-(-count * np.dtype(dtype).itemsize // 8))
    return raw.astype("<u8", copy=False).view(dtype)[:count]


class Scheme:
    """Steps I and I+ for one pair of occasions.

    An arrangement says of each cluster that can move whether it is swapped.
    """

    def __init__(
        self, sample: Sample, pair: tuple[int, int], permute_unmatched: bool
    ) -> None:
        self.pair = pair
        self.permute_unmatched = permute_unmatched
        before = sample.seen[:, pair[0]]
        after = sample.seen[:, pair[1]]
        matched = np.flatnonzero(before & after)
        single = np.flatnonzero(before ^ after)
        self.n_matched = len(matched)
        self.n_entering = int(after[single].sum())
        self.n_leaving = len(single) - self.n_entering

        single = single[np.lexsort([after[single], sample.stratum[single]])]
        edges = [0, *np.flatnonzero(np.diff(sample.stratum[single])) + 1, len(single)]
        self._decks: list[_Deck] = []
        moving = [matched]
        fixed = []
        chance = [np.full(len(matched), 0.5)]
        # Whether as many clusters enter as leave, in every stratum.
        self.is_balanced = True
        start = len(matched)
        for low, high in pairwise(edges):
            entering = int(after[single[low:high]].sum())
            deck = _Deck(start, int(high - low) - entering, entering)
            self.is_balanced &= deck.leaving == deck.entering
            if permute_unmatched and deck.leaving and deck.entering:
                self._decks.append(deck)
                moving.append(single[low:high])
                counts = np.array([deck.leaving, deck.entering])
                chance.append((counts[::-1] / deck.size).repeat(counts))
                start += deck.size
            else:
                fixed.append(single[low:high])
        self.clusters = np.concatenate(moving + fixed)
        self.chance = np.concatenate(chance)
        # This depends on the panel alone, so one seed always gives the same draws.
        self.chunk = max(1, min(_CHUNK, _CHUNK_CELLS // max(start, 1)))

    def of_matched(self) -> "Scheme":
        """Return the same arrangements without the clusters that stay in place."""
        matched = copy.copy(self)
        matched.clusters = self.clusters[: self.n_matched]
        return matched

    @property
    def n_arrangements(self) -> float:
        """Their number, or infinity if it is beyond any enumeration."""
        fewer = sum(min(deck.leaving, deck.entering) for deck in self._decks)
        if self.n_matched + fewer > 60:
            return math.inf
        deals = (math.comb(deck.size, deck.entering) for deck in self._decks)
        return 2**self.n_matched * math.prod(deals)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return random arrangements."""
        swapped = np.empty((count, len(self.chance)), bool)
        width = -(-self.n_matched // 8)
        octets = _random_words(rng, count * width, "u1").reshape(count, width)
        bits = np.unpackbits(octets, axis=1, count=self.n_matched)
        swapped[:, : self.n_matched] = bits.view(bool)
        for deck in self._decks:
            part = slice(deck.start, deck.start + deck.size)
            swapped[:, part] = deck.swapped(deck.draw(count, rng))
        return swapped

    def enumerate(self, start: int, stop: int) -> Array:
        """Return a run of the list of all arrangements."""
        rank = np.arange(start, stop)
        columns = [(rank[:, None] >> np.arange(self.n_matched)) & 1 == 1]
        rank >>= self.n_matched
        for deck in self._decks:
            rank, own = np.divmod(rank, math.comb(deck.size, deck.entering))
            columns.append(deck.swapped(deck.unrank(own)))
        return np.hstack(columns)

    def pilot(self, count: int) -> Array:
        """Return up to so many arrangements that do not depend on the seed."""
        return self.draw(min(count, self.chunk), stream(0))


@dataclass(frozen=True)
class Arrangements:
    """Those of one run, in chunks that can be produced in any order."""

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
        return scheme.draw(stop - start, stream(self.entropy, *scheme.pair, start))
