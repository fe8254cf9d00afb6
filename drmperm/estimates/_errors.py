"""The joint covariance of estimates that may rest on other estimates (chain rule)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from drmperm._utils.arrays import sandwiched, side_by_side
from drmperm._utils.typing import Array
from drmperm.design._base import Design
from drmperm.design._replicates import ReplicateDesign


class CompositeShift(NamedTuple):
    """What the overlap of occasions does to k composite estimates.

    Attributes
    ----------
    shift : (k,)
    of_clusters : (n_clusters, k)
        The clusters' linearised values of that shift.
    bias : (n_groups, 2)
        The statistic of the test for rotation group bias, and its df.
    """

    shift: Array
    of_clusters: sparse.csr_array
    bias: Array


class Term(NamedTuple):
    """One term, ``sums @ slopes.T``, of the blocks' linearised values of n estimates.

    ``sums`` : (n_blocks, k) are the blocks' linearised values of k underlying
    estimates, and ``slopes`` : (n, k) is the sparse Jacobian in those. ``move`` is
    their composite shift, if any. Terms that share their ``sums``, as those of one
    target do, are summed once.
    """

    sums: Any
    slopes: Any
    move: CompositeShift | None = None


def own_term(sums: sparse.csr_array) -> Term:
    """Return the term of estimates whose errors these sums are."""
    return Term(sums, sparse.identity(sums.shape[1], format="csr"))


def through(slopes: Any, terms: Sequence[Term]) -> list[Term]:
    """Apply the chain rule: return the terms of functions of some estimates.

    ``slopes`` is the functions' Jacobian, and ``terms`` are the estimates'.
    """
    return [term._replace(slopes=slopes @ term.slopes) for term in terms]


def shift_of(terms: Sequence[Term]) -> Array:
    """Return how far the overlap moves the estimates with these terms."""
    shifts = (term.slopes @ term.move.shift for term in terms if term.move)
    return sum(shifts, np.zeros(terms[0].slopes.shape[0]))


def covariance_of(
    design: Design, errors: Sequence[Sequence[Term]], again: Array | None = None
) -> Array:
    """Return the joint covariance of several sets of estimates, each with its terms.

    ``again`` : (n_replicates, n_estimates) is how far each replicate moves each
    estimate. Where it is known, it takes the place of the terms.
    """
    distinct = {id(term.sums): term for terms in errors for term in terms}
    rows = []
    for terms in errors:
        slopes: dict[int, Any] = {}
        for term in terms:
            key = id(term.sums)
            slopes[key] = slopes[key] + term.slopes if key in slopes else term.slopes
        rows.append([slopes.get(key) for key in distinct])  # None is a block of zeros.
    jacobian = sparse.csr_array(sparse.bmat(rows))
    sums = side_by_side([term.sums for term in distinct.values()])
    if again is None or not isinstance(design, ReplicateDesign):
        covariance = design.covariance(sums, _of_clusters(list(distinct.values())))
        if jacobian.shape == covariance.shape and _is_identity(jacobian):
            return covariance
        return sandwiched(jacobian, covariance)
    linear = (jacobian @ design.deviations(sums).T).T
    units = design.scaled(np.where(np.isfinite(again), again, linear))
    return units.T @ units


def with_half_samples(
    covariance: Array,
    column_sums: sparse.csr_array,
    errors: Sequence[Sequence[Term]],
    is_halved: Array,
) -> Array:
    """Give the estimates that ``is_halved`` marks the half-samples' covariance, U'U.

    ``column_sums`` : (63, n_blocks) maps the terms in ``errors`` to U. The unmarked
    estimates keep their ``covariance``, and are correlated with the marked ones as the
    half-samples show.
    """
    parts = [
        [(column_sums @ t.sums @ t.slopes.T).toarray() for t in terms]
        for terms in errors
    ]
    units = np.hstack([np.sum(terms, axis=0) for terms in parts])
    ratios = np.diag(covariance).clip(0) / np.square(units).sum(axis=0).clip(1e-300)
    units *= np.where(is_halved, 1.0, np.sqrt(ratios))
    return np.where(is_halved[:, None] | is_halved, units.T @ units, covariance)


def _is_identity(matrix: sparse.csr_array) -> bool:
    return matrix.nnz == matrix.shape[0] and bool((matrix.diagonal() == 1).all())


def _of_clusters(terms: Sequence[Term]) -> sparse.csr_array | None:
    """Join the clusters' linearised values of the terms' composite shifts, if any."""
    moves = [term.move for term in terms if term.move]
    if not moves:
        return None
    n_clusters = moves[0].of_clusters.shape[0]
    every = [
        term.move.of_clusters
        if term.move
        else sparse.csr_array((n_clusters, term.sums.shape[1]))
        for term in terms
    ]
    return side_by_side(every)
