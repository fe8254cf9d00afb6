"""The steps that large tables take give what the plain computations give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import drmperm as dp
from drmperm._utils import arrays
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
    assert _clusters.design_of(panel._sample).chance_in_number is not None

    def covariance():
        by = np.arange(len(time)) % 3
        return dp.estimate(panel, ["mean", "total"], by=by).cov_params()

    wanted = covariance()
    monkeypatch.setattr(_clusters, "CACHE_CELLS", 0)
    assert_allclose(covariance(), wanted, rtol=1e-9, atol=1e-11)
