"""The design of periods whose occasions each have their own number of clusters."""

import numpy as np
from scipy import sparse

from drmperm._utils.typing import Array
from drmperm.data._panel import Panel
from drmperm.design._base import summing
from drmperm.design._clusters import ClusterDesign, design_of
from drmperm.design._degrees import Satterthwaite


class WaveDesign(ClusterDesign):
    """The blocks and the cells of a pooled panel's waves.

    A rotation fixes how many clusters are seen on all of a period's waves, and how many
    on only some. Centring within the period would take that for chance.

    Attributes
    ----------
    occasion : (n_blocks,)
        The period of each block.
    periods : ClusterDesign
        The design in which a cluster has one block in a period.
    """

    def __init__(self, panel: Panel) -> None:
        assert panel._waves is not None
        sample = panel._sample
        wave = panel._waves.of_row[sample.position]
        is_planned, count = sample.turnover == "planned", len(panel._waves.period)
        super().__init__(
            wave, sample.cluster, sample.stratum, sample.weight, is_planned, count
        )
        self.occasion = panel._waves.period[self.occasion]
        self.periods = design_of(sample)
        block = np.empty(len(self), np.intp)
        block[self.of_row] = self.periods.of_row
        self._to_periods = summing(block, len(self.periods))

    def skewness(self, sums: sparse.csr_array) -> Array:
        return self.periods.skewness(self._to_periods @ sums)

    def degrees(self, weights: sparse.csr_array) -> Satterthwaite:
        return self.periods.degrees((self._to_periods @ weights).sorted_indices())


def by_waves(panel: Panel) -> bool:
    """Return whether a panel's estimates take their errors from a ``WaveDesign``."""
    is_random = panel._sample.turnover == "random"
    return panel._waves is not None and not (is_random or panel._replicates)
