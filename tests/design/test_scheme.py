"""The scheme's short cuts give the plain draws, and its memory follows the rows."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import drmperm as dp
from drmperm._utils.arrays import distinct_rows
from drmperm.data._sample import Sample
from drmperm.design._scheme import _presence
from tests.panels import run


@pytest.mark.parametrize("span", [(3, 1), tuple(range(20))], ids=len)
def test_patterns_are_those_of_the_whole_table(span):
    rng = np.random.default_rng(0)
    cluster = rng.integers(300, size=900)
    time = (cluster % 17 + rng.integers(4, size=900)) % 20
    sample = Sample.build(rng.normal(size=900), time, cluster, 20)
    seen = np.zeros((sample.n_clusters, 20), bool)
    seen[cluster, time] = True
    clusters = np.flatnonzero(seen[:, span].any(axis=1))
    expected = clusters, *distinct_rows(seen[:, span][clusters])
    for found, plain in zip(_presence(sample, span), expected, strict=True):
        assert_array_equal(found, plain)


@pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")
def test_the_memory_of_a_trend_grows_with_the_rows():
    def peak(months):
        cluster = (100 * np.arange(months)[:, None] + np.arange(400)).ravel()
        y = np.random.default_rng(0).normal(size=len(cluster))
        rows = dp.Panel(y, np.arange(months).repeat(400), cluster)
        tracemalloc.start()
        run(rows, dp.measures.Mean(), 3, occasions="trend")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(200) < 15 * peak(20)
