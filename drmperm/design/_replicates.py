"""A design that is known only by its replicate weights."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from drmperm._utils.arrays import patternless, slices
from drmperm._utils.typing import Array
from drmperm.data._panel import Panel
from drmperm.data._replicates import has_main_weight
from drmperm.design._base import Design, summing
from drmperm.design._clusters import design_of
from drmperm.design._degrees import Satterthwaite

# Rows whose factors add up to numbers this near have the same factors.
_SAME_FACTORS = 1e-10
# A direction with less than this share of the largest variance is rounding.
_NO_DIRECTION = 1e-7
# A large domain shows enough directions in so many units for each.
_UNITS_TRIED = 4
_CELLS = 1 << 21


class ReplicateDesign(Design):
    """The variance is sum_r scale_r (theta_r - theta)^2.

    Each row is a block, in the caller's order. To first order, a replicate moves an
    estimate by each row's linearised value times the relative change in its weight.
    """

    def __init__(self, panel: Panel) -> None:
        assert panel._replicates is not None
        assert panel._weights is not None
        self._replicates = panel._replicates
        self.of_row = panel._sample.position
        self.occasion = panel._sample.unsort(panel._sample.time)
        self._cluster = panel._sample.unsort(panel._sample.cluster)
        self.weight = panel._weights
        self.n_units = len(panel._replicates.scale)
        # Whether each occasion lacks replicates, and so has no standard errors.
        self.absent = np.zeros(panel._sample.n_occasions, bool)
        if panel._replicates.absent is not None:
            self.absent[self.occasion[panel._replicates.absent]] = True

    @cached_property
    def df(self) -> float:  # type: ignore[override]
        """The rank of the replicate weights less 1, and at most what was given."""
        directions = self._directions(np.arange(len(self)), self._replicates.df)
        if directions is None:
            return self._replicates.df
        return max(directions.shape[1], 1)

    @cached_property
    def _has_factors(self) -> Array:
        return has_main_weight(self._replicates.weights, self.weight)

    @cached_property
    def psu(self) -> Array:
        """Each row's sampling unit: a code that rows with equal factors share.

        A row's factors are its replicate weights over its weight.
        """
        marks = self._replicates.weights @ patternless(self.n_units) / self.weight
        order = np.argsort(marks)
        codes = np.empty(len(self), np.intp)
        codes[order] = np.r_[0, (np.diff(marks[order]) > _SAME_FACTORS).cumsum()]
        return codes

    def _directions(self, blocks: Array, enough: float) -> Array | None:
        """Return an orthonormal basis of the differences between some rows' factors.

        A row's factors are its replicate weights over its weight. The basis is
        (n_units, d), where d is the rank of the ``blocks``' replicate weights less 1.
        Return None if d reaches ``enough``, or if no replicate moves these blocks.
        """
        blocks = blocks[self._has_factors[blocks]]
        blocks = blocks[np.unique(self.psu[blocks], return_index=True)[1]]
        step = len(blocks) // int(_UNITS_TRIED * min(self.n_units, enough + 1))
        if not len(blocks) or (
            step > 1 and self._directions(blocks[::step], enough) is None
        ):
            return None
        first = self._replicates.weights[blocks[0]] / self.weight[blocks[0]]
        size = ((first - 1) ** 2).sum()
        gram = np.zeros((self.n_units,) * 2)
        for run in slices(len(blocks), self.n_units, _CELLS):
            batch = blocks[run]
            differences = (
                self._replicates.weights[batch] / self.weight[batch, None] - first
            )
            if len(batch) == len(blocks) < self.n_units:  # Spare a large matrix.
                vectors, roots, _ = np.linalg.svd(differences.T, full_matrices=False)
                variances = roots**2
                break
            gram += differences.T @ differences
        else:
            # A pivoted Cholesky factor tells a high rank far sooner than eigenvalues.
            least = _NO_DIRECTION * max(np.trace(gram), size * len(blocks))
            if lapack.dpstrf(gram, least)[2] >= max(enough, 2):
                return None
            variances, vectors = np.linalg.eigh(gram)
        largest = max(variances.max(), size * len(blocks) / self.n_units, size)
        basis = vectors[:, variances > _NO_DIRECTION * largest]
        return None if largest < _SAME_FACTORS or basis.shape[1] >= enough else basis

    def is_one_unit(self, rows: Array) -> bool:
        """Return whether the replicates move some rows of the sample only together."""
        return self._directions(self.of_row[rows], 1) is not None

    def weights_of(self, rows: Array, replicates: slice) -> Array:
        """Return some replicates' weights for some rows of the sample."""
        return self._replicates.weights[self.of_row[rows], replicates]

    def deviations(self, sums: Array | sparse.csr_array) -> Array:
        """Return theta_r - theta to first order: (n_units, k)."""
        per_weight = sparse.csr_array(sparse.diags(1 / self.weight)) @ sums
        return (per_weight.T @ self._replicates.weights).T - sums.sum(axis=0)

    def scaled(self, deviations: Array) -> Array:
        """Return U = sqrt(scale_r) (theta_r - theta), from those ``deviations``.

        Without ``mse``, the replicates' mean takes the place of theta.
        """
        if not self._replicates.mse:
            counted = self._replicates.scale > 0
            deviations = deviations - deviations[counted].mean(axis=0)
        return np.sqrt(self._replicates.scale)[:, None] * deviations

    def _units(self, sums: Array | sparse.csr_array) -> Array:
        return self.scaled(self.deviations(sums))

    def covariance(self, sums: sparse.csr_array, of_clusters: Any = None) -> Array:
        deviations = self.deviations(sums)
        if of_clusters is not None:  # A cluster's error moves with its whole weight.
            in_cluster = summing(self._cluster, of_clusters.shape[0])
            factors = in_cluster @ self._replicates.weights
            factors /= (in_cluster @ self.weight)[:, None]
            deviations += (of_clusters.T @ (factors - 1)).T
        units = self.scaled(deviations)
        return units.T @ units

    def degrees(self, weights: sparse.csr_array) -> Satterthwaite:
        """Give each domain the rank of its replicate weights, less 1, as its df.

        Let P_j project on the d_j directions in which domain j's replicate factors
        differ. Then overlap_jl = trace(P_j P_l) / (d_j d_l). A domain that has the
        design's full df has 1 / df throughout.
        """
        columns = sparse.csc_array(weights > 0)
        domains = [columns.indices[a:b] for a, b in pairwise(columns.indptr)]
        distinct = {blocks.tobytes(): blocks for blocks in domains}  # Measures share.
        known = {
            key: self._directions(members, self.df) for key, members in distinct.items()
        }
        directions = [known[blocks.tobytes()] for blocks in domains]
        small = [j for j, basis in enumerate(directions) if basis is not None]
        bases = [basis for basis in directions if basis is not None]
        overlap = np.full((len(directions),) * 2, 1 / self.df)
        overlap[np.ix_(small, small)] = 0.0
        for run in slices(
            self.n_units * bool(small), len(small) * self.n_units, _CELLS
        ):
            parts = np.array(
                [(b[run] @ b.T).ravel() / (b.shape[1] or 1) for b in bases]
            )
            overlap[np.ix_(small, small)] += parts @ parts.T
        alone = [j for j, b in zip(small, bases, strict=True) if not b.shape[1]]
        overlap[alone, alone] = 1.0
        return Satterthwaite(overlap, self.df)


def main_design(panel: Panel) -> Design:
    """Return the design from which a panel's standard errors come by default."""
    return ReplicateDesign(panel) if panel._replicates else design_of(panel._sample)
