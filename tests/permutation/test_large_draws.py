"""Draws too large for one run in the cache."""

import numpy as np

from drmperm._utils.arrays import CACHE_CELLS
from drmperm.design._scheme import ExchangeGroup, _random_words


def test_the_smallest_keys_get_the_later_occasion_in_every_run():
    deck = ExchangeGroup(start=0, patterns=(0, 1), counts=(700, 300))
    count = 3 * CACHE_CELLS // deck.size + 8
    keys = _random_words(np.random.default_rng(0), count * deck.size, "<u4")
    ranks = keys.reshape(count, -1).argsort(axis=1).argsort(axis=1)
    deals = deck.draw(count, np.random.default_rng(0))
    np.testing.assert_array_equal(deals, ranks < 300)
