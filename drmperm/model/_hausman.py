"""Compare a fitted change with the empirical one, in the manner of Hausman.

Under a right basis both estimate the same number. Their gap is a difference of means
of functions of the response, so its error follows from the clusters' influence.
"""

import numpy as np
from scipy import stats

from drmperm._utils.typing import Array
from drmperm.model._covariance import Sandwich

# A gap below this share of the function's mean size is rounding: the basis spans it.
_NO_GAP = 1e-8


def gap_pvalue(sandwich: Sandwich, codes: Array, signs: Array, h: Array) -> float:
    """Test that the empirical and the fitted contrast of means agree.

    ``h`` : (len(codes), n_values) is the function on each of these occasions, and
    ``signs`` are their factors.
    """
    fit = sandwich.fit
    sample = fit.sample
    empirical = sample.masses_of(codes)
    gap = signs @ ((empirical - fit.masses[codes]) * h).sum(axis=1)
    if abs(gap) <= _NO_GAP * (empirical * np.abs(h)).sum():
        return 1.0
    of_empirical = sandwich.totals(h.T / sample.sizes[codes], codes)
    influence = (of_empirical - sandwich.influence(*sandwich.terms(codes, h))) @ signs
    n_clusters = sample.cluster_counts[codes].min()
    if n_clusters < 2 or not influence.any():
        return np.nan
    # The influences are residuals, so each term of the basis takes a degree of freedom.
    df = max(n_clusters - fit.table.n_terms, (n_clusters - 1) / 2)
    error = np.linalg.norm(influence) * np.sqrt((n_clusters - 1) / df)
    return float(2 * stats.t.sf(abs(gap) / error, df))
