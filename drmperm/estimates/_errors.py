"""The errors of estimates that also rest on other estimates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from drmperm._utils.typing import Array
from drmperm.design._base import Design
from drmperm.design._replicates import ReplicateDesign


class Term(NamedTuple):
    """The errors of k estimates, and how they enter those of n others.

    ``sums`` : (n_blocks, k) are the blocks' parts. ``slopes`` : (n, k) is sparse. Terms
    that share their ``sums``, as those of one target do, are summed only once.
    """

    sums: Any
    slopes: Any


def own_term(sums: sparse.csr_array) -> Term:
    """Return the term of estimates whose errors these sums are."""
    return Term(sums, sparse.identity(sums.shape[1], format="csr"))


def through(slopes: Any, terms: Sequence[Term]) -> list[Term]:
    """Return the terms of estimates that have these slopes in others."""
    return [Term(term.sums, slopes @ term.slopes) for term in terms]


def covariance_of(
    design: Design, errors: Sequence[Sequence[Term]], again: Array | None = None
) -> Array:
    """Return the joint covariance of several sets of estimates, each with its terms.

    ``again`` : (n_replicates, n_estimates) is how far each replicate moves each
    estimate. Where it is known, it takes the place of the terms.
    """
    distinct = {id(term.sums): term.sums for terms in errors for term in terms}
    rows = []
    for terms in errors:
        count = terms[0].slopes.shape[0]
        slopes = {
            k: sparse.csr_array((count, own.shape[1])) for k, own in distinct.items()
        }
        for term in terms:
            slopes[id(term.sums)] += term.slopes
        rows.append(list(slopes.values()))
    jacobian = sparse.csr_array(sparse.bmat(rows))
    sums = sparse.csr_array(sparse.hstack(list(distinct.values())))
    if again is None or not isinstance(design, ReplicateDesign):
        return jacobian @ (jacobian @ design.covariance(sums)).T
    linear = (jacobian @ design.deviations(sums).T).T
    units = design.scaled(np.where(np.isfinite(again), again, linear))
    return units.T @ units
