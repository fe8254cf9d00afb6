"""Satterthwaite's degrees of freedom, effective sample sizes, and t references."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse, special, stats

from drmperm._utils.arrays import inner_product, kish_size, slices, with_entries
from drmperm._utils.typing import Array

# A share this near to 0 or 1 is there but for rounding.
_NO_SHARE = 1e-12
# A loading below this share of the largest is 0 but for a regression's rounding.
_NO_LOADING = 1e-9
# With so many events, a share may be twice as precise as its rows would make it.
_FEW_EVENTS = 10


@dataclass(frozen=True)
class Satterthwaite:
    """Satterthwaite's rule for variances that are sums of squares over clusters.

    A *domain* is a group on one occasion. If domain j contributes the variance v_j, let
    cluster c have the part p_cj of that, in proportion to its squared weight in the
    estimate (Bell and McCaffrey 2002). Then

        df = (sum_j v_j)^2 / sum_c (sum_j v_j p_cj)^2 = (sum v)^2 / v' overlap v.

    ``overlap`` : (n_domains, n_domains) is scaled so that n equal clusters in H strata
    give n - H. If it is None, as for the model's own covariance, df is infinite.
    Otherwise df is at least 1, and never above ``most``.
    """

    overlap: Array | None
    most: float | None = None

    def of(self, variances: Array) -> Array:
        """Return the df for each row of ``variances`` : (n_estimates, n_domains)."""
        if self.overlap is None:
            return np.full(len(variances), np.inf)
        squares = np.empty(len(variances))
        for run in slices(*variances.shape):
            # An estimate without a variance has no df, and must not use every domain.
            shares = _shares(variances[run])
            is_missing = np.isnan(shares).any(axis=1)
            shares[is_missing] = 0.0
            used = np.flatnonzero(shares.any(axis=0))  # Of a large table, only a few.
            shares, overlap = shares[:, used], self.overlap[np.ix_(used, used)]
            squares[run] = np.einsum("ej,ej->e", shares @ overlap, shares)
            squares[run][is_missing] = np.nan
        return (1 / squares).clip(1, self.most)

    def joint(self, variances: Array) -> float:
        """Return the df for testing all these estimates at once."""
        return float(self.of(_shares(variances).sum(axis=0)[None])[0])

    def at_most(self, most: Array) -> "Satterthwaite":
        """Cap each domain's df, which is 1 / overlap_jj, at ``most`` : (n_domains,)."""
        assert self.overlap is not None
        diagonal = np.diag(self.overlap)
        scale = np.sqrt(
            1 / np.where(diagonal > 0, most.clip(1) * diagonal, 1).clip(max=1)
        )
        overlap = self.overlap * scale
        overlap *= scale[:, None]
        return replace(self, overlap=overlap)


def sides_of(loadings: Array) -> Array:
    """Split rows' loadings into their positive and negative parts: (n_sides, n_rows).

    A loading is how much a row counts in an estimate, per unit of weight. A coefficient
    is one weighted sum less another, as a gap between groups is, so each part, or
    *side*, counts as a domain for the degrees of freedom. Both are returned as absolute
    values, and a side without rows is left out.
    """
    sides = np.array([loadings, -loadings])
    sides = np.where(sides > _NO_LOADING * np.abs(loadings).max(initial=0), sides, 0.0)
    return sides[sides.any(axis=1)]


def effective_clusters(
    unit: Array, weights: Array, loadings: Array
) -> tuple[float, int | None]:
    """Return Kish's effective number of the units that have positive loadings.

    The arguments are (n_rows,), and ``unit`` is each row's cluster. With l_c the
    weighted mean of unit c's positive loadings, the number is (sum l)^2 / sum l^2. For
    a mean that is the plain count. Also return the unit, if there is one, whose l_c^2
    is above all the others' together.
    """
    used = (loadings > 0) & (weights > 0)
    units, place = np.unique(unit[used], return_inverse=True)
    unit_weights = np.bincount(place, weights[used])
    means = np.bincount(place, weights[used] * loadings[used]) / unit_weights
    is_dominant = ((means / means.max()) ** 2).sum() < 2
    return float(kish_size(means)), int(units[means.argmax()]) if is_dominant else None


def cluster_degrees(
    weights: sparse.csr_array,
    by_cell: Callable[[sparse.csr_array], Any],
    by_cluster: Callable[[sparse.csr_array], sparse.csr_array],
    counts: Array,
) -> Satterthwaite:
    """Return Satterthwaite's rule for the blocks' ``weights`` : (n_blocks, n_domains).

    With p_cj the share of cluster c in domain j's sum of squared block weights,

        overlap_jl = sqrt(f_j f_l) sum_c p_cj p_cl.

    f_j is the cost of centring, which makes the squares within a cell dependent:

        f_j = 1 + sum_cells {((sum p)^2 - sum p^2) / (n - 1)^2} / sum_c p_cj^2,

    for a cell of n blocks (``counts``). The estimate itself costs one degree, so f_j is
    at least m / (m - 1) for a domain of m blocks. ``by_cell`` and ``by_cluster`` add up
    the blocks' rows of a table.
    """
    weights = sparse.csr_array(weights)
    weights.sum_duplicates()
    squares = with_entries(weights, weights.data**2)
    of_cells, fourths = (
        by_cell(squares),
        by_cell(with_entries(weights, squares.data**2)),
    )
    mutual = (counts > 1) / (counts - 1).clip(1) ** 2
    extra = mutual @ (of_cells * of_cells - fourths)
    count = np.bincount(weights.indices, weights.data > 0, weights.shape[1])
    factor = 1 + np.maximum(
        extra / fourths.sum(axis=0).clip(1e-300), 1 / (count - 1).clip(1)
    )
    scale = np.sqrt(factor) / of_cells.sum(axis=0).clip(1e-300)
    squares.data *= scale[squares.indices]
    shares = by_cluster(squares)
    return Satterthwaite(inner_product(shares, shares))


def _shares(variances: Array) -> Array:
    """Scale each row to add up to 1. A row of zeros gets equal shares."""
    variances = variances + ~variances.any(axis=1, keepdims=True)
    return variances / variances.sum(axis=1, keepdims=True)


def effective_size(shares: Array, variances: Array, rows: Array) -> Array:
    """Return the effective sample size p (1 - p) / v of shares p with variances v.

    A few events often show less variance than they have, and none show none. So for x
    events, or non-events if those are fewer, among n ``rows``, the size is at most n (1
    + x / 10). A share of 0 or 1 has the size n.
    """
    binomial = shares * (1 - shares)
    most = rows * (1 + rows * np.minimum(shares, 1 - shares) / _FEW_EVENTS)
    informative = (binomial > _NO_SHARE) & (variances * most > binomial)
    return np.where(informative, binomial / variances.clip(1e-300), most)


def critical_values(alpha: float | Array, df: Array) -> Array:
    """Return the two-sided critical values of t; of the normal where df is infinite."""
    if np.isinf(df).all():
        return -special.ndtri(alpha / 2) + np.zeros(len(df))
    return -special.stdtrit(df, alpha / 2)


def t_values(estimates: Array, errors: Array) -> Array:
    """Return estimates over errors; 0 where an estimate is 0, even without an error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((estimates == 0) & (errors == 0), 0.0, estimates / errors)


def two_sided(t: Array, df: Array) -> Array:
    """Return the p-values of t values."""
    return 2 * (
        stats.norm.sf(np.abs(t)) if np.isinf(df).all() else stats.t.sf(np.abs(t), df)
    )


def degrees_in_words(df: Array) -> str:
    """Say which t distributions were used."""
    ends = dict.fromkeys(f"{end:,.0f}" for end in (df.min(), df.max()))
    unit = "degree" if list(ends) == ["1"] else "degrees"
    return f"t on {' to '.join(ends)} {unit} of freedom"
