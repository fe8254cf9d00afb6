"""A design that is known only by its replicate weights."""

from typing import Any

import numpy as np
from scipy import sparse

from drmperm._utils.typing import Array
from drmperm.data._panel_data import PanelData
from drmperm.design._base import Design, summing
from drmperm.design._clusters import design_of
from drmperm.design._degrees import Satterthwaite


class ReplicateDesign(Design):
    """The variance is sum_r scale_r (theta_r - theta)^2.

    Each row is a block, in the caller's order. To first order, a replicate moves an
    estimate by each row's linearised value times the relative change in its weight.
    """

    def __init__(self, panel: PanelData) -> None:
        assert panel.replicates is not None
        assert panel.weights is not None
        self._replicates = panel.replicates
        self.of_row = panel.sample.position
        self.occasion = panel.sample.unsort(panel.sample.time)
        self._cluster = panel.sample.unsort(panel.sample.cluster)
        self.weight = panel.weights
        self.n_units = len(panel.replicates.scale)
        self.df = panel.replicates.df
        # Whether each occasion lacks replicates, and so has no standard errors.
        self.absent = np.zeros(panel.sample.n_occasions, bool)
        if panel.replicates.absent is not None:
            self.absent[self.occasion[panel.replicates.absent]] = True

    def weights_of(self, rows: Array, replicates: slice) -> Array:
        """Return some replicates' weights for some rows of the sample."""
        return self._replicates.weights[self.of_row[rows], replicates]

    def deviations(self, sums: Array | sparse.csr_array) -> Array:
        """Return theta_r - theta to first order: (n_units, k)."""
        per_weight = sparse.csr_array(sparse.diags(1 / self.weight)) @ sums
        return (per_weight.T @ self._replicates.weights).T - sums.sum(axis=0)

    def scaled(self, deviations: Array) -> Array:
        """Return U for these ``deviations``."""
        if not self._replicates.mse:
            deviations = deviations - deviations.mean(axis=0)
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
        return Satterthwaite(np.full((weights.shape[1],) * 2, 1 / self.df))


def main_design(panel: PanelData) -> Design:
    """Return the design from which a panel's standard errors come by default."""
    return ReplicateDesign(panel) if panel.replicates else design_of(panel.sample)
