"""Multiplicity adjustment, through statsmodels."""

from collections.abc import Sequence

import numpy as np
from statsmodels.stats.multitest import multipletests

from drmperm._utils.checks import unknown
from drmperm._utils.typing import Array

_USUAL = ("holm", "bonferroni", "sidak", "holm-sidak", "hommel", "fdr_bh", "fdr_by")


def adjusted(
    pvalues: Array, method: str, alpha: float, others: Sequence[str] = ()
) -> Array:
    """Adjust the p-values that are not NaN, by a method of ``multipletests``.

    Only the two-stage methods depend on ``alpha``. ``others`` are the caller's further
    methods, which the error for an unknown method lists too.
    """
    result = pvalues.copy()
    known = ~np.isnan(pvalues)
    try:
        with np.errstate(divide="ignore"):
            given = pvalues[known] if known.any() else np.ones(1)
            result[known] = multipletests(given, alpha, str(method))[1][: known.sum()]
    except (AttributeError, ValueError) as error:
        raise unknown("adjustment", method, [*others, *_USUAL]) from error
    return result
