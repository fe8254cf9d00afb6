"""The steps that large tables take give what the plain computations give."""

import io
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import drmperm as dp
from drmperm._utils import arrays, parallel
from drmperm.design import _clusters

RNG = np.random.default_rng


@pytest.mark.parametrize("sizes", [[3], [5, 2, 4], [2**40, 3, 2**30], [2**62, 2]])
def test_the_stable_order_is_lexsorts(sizes):
    rng = RNG(0)
    keys = [rng.choice(rng.integers(size, size=6), 500) for size in sizes]
    assert_array_equal(arrays.stable_order(keys), np.lexsort(keys))


@pytest.mark.parametrize("size", [300, 10**9])
def test_distinct_codes_are_uniques(size):
    codes = RNG(0).choice(RNG(1).integers(size, size=900), 2000)
    wanted = np.unique(codes, return_inverse=True)
    for pair in zip(arrays.distinct_codes(codes), wanted, strict=True):
        assert_array_equal(*pair)


@pytest.mark.parametrize("density", [0.01, 0.5])
def test_products_in_runs(density, monkeypatch):
    monkeypatch.setattr(arrays, "_PRODUCTS_AT_ONCE", 500)
    rng = RNG(0)
    a, b = rng.normal(size=(2, 1000, 300)) * (rng.random((2, 1000, 300)) < density)
    left, right = sparse.csr_array(a), sparse.csr_array(b)
    assert_allclose(arrays.inner_product(left, right), a.T @ b, atol=1e-11)
    assert_allclose(arrays.inner_product(left, left), a.T @ a, atol=1e-11)
    assert_allclose(arrays.sandwiched(right, a.T @ a), b @ a.T @ a @ b.T, atol=1e-8)


@pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")
@pytest.mark.parametrize("new", [10, 60])
@pytest.mark.parametrize("n_strata", [1, 4])
def test_a_covariance_without_its_units(new, n_strata, monkeypatch):
    """Clusters drop out, and one is alone in its stratum."""
    rng = RNG(0)
    time, seat = np.divmod(np.flatnonzero(rng.random(4 * 60) < 0.8).repeat(2), 60)
    cluster = seat + new * time
    strata = np.where(cluster == cluster[0], n_strata // 4 * 4, cluster % n_strata)
    panel = dp.Panel(rng.normal(5, size=len(time)), time, cluster, strata=strata)
    assert _clusters.design_of(panel._data.sample).chance_in_number is not None

    def covariance():
        by = np.arange(len(time)) % 3
        return dp.estimate(panel, ["mean", "total"], by=by).cov_params()

    wanted = covariance()
    monkeypatch.setattr(_clusters, "CACHE_CELLS", 0)
    assert_allclose(covariance(), wanted, rtol=1e-9, atol=1e-11)


@pytest.fixture
def terminal(monkeypatch):
    """Return a function that makes every call a long one, and gives the terminal."""

    class Stream(io.StringIO):
        def isatty(self):
            return True

    def watch():
        monkeypatch.setattr(sys, "stderr", Stream())
        monkeypatch.setattr(parallel, "_QUIET_SECONDS", 0)
        return sys.stderr

    return watch


def lumber():
    return dp.Panel.from_frame(dp.datasets.load_lumber(), "mor", "year", "mill")


@pytest.mark.parametrize("progress", ["auto", False])
def test_estimate_and_monitor_show_a_bar_unless_told_not_to(terminal, progress):
    panel, shown = lumber(), terminal()
    dp.estimate(panel, "mean", progress=progress)
    assert bool(length := len(shown.getvalue())) == bool(progress)
    median = dp.measures.Quantile(0.5)
    dp.monitor(
        panel, median, value=20, alternative="less", horizon=15, progress=progress
    )
    assert bool(shown.getvalue()[length:]) == bool(progress)


def test_reading_a_panel_shows_a_bar(terminal):
    shown = terminal()
    lumber()
    assert "%|" in shown.getvalue()


def test_the_outermost_loop_is_counted_and_ctrl_c_closes_the_bar(terminal):
    terminal()
    counts = []
    with pytest.raises(KeyboardInterrupt), parallel.in_stages():  # noqa: PT012
        bar = parallel._BAR.get().shown
        for _ in parallel.tracked(range(3), "outer"):
            list(parallel.tracked(range(5), "inner"))
            counts.append((bar.desc, bar.n, bar.total))
        raise KeyboardInterrupt
    assert counts == [("outer: ", n, 3) for n in range(3)]
    assert bar.disable
    assert parallel._BAR.get() is None
