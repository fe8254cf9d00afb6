"""The textbook tests, which ignore the clusters."""

import numpy as np
from scipy import special

from drmperm._utils.typing import Array
from drmperm.permutation._pvalues import sided
from drmperm.statistics._classical import T, Wilcoxon
from drmperm.statistics._comparison import Comparison, observed_batch


class ClassicalT(T):
    """Student's two-sample test."""

    name = "t_classical"

    def pvalue(self, comparison: Comparison, alternative: str) -> float:
        """Refer the statistic to the t distribution."""
        t = self.prepare(comparison)(observed_batch(comparison))[0]
        df = len(comparison.y) - 2
        return float(sided(special.stdtr(df, t), special.stdtr(df, -t), 1, alternative))


class ClassicalWilcoxon(Wilcoxon):
    """The Mann-Whitney test, with corrections for ties and for continuity."""

    name = "wilcoxon_classical"

    def pvalue(self, comparison: Comparison, alternative: str) -> float:
        """Refer the count to the normal distribution."""
        n = len(comparison.y)
        later = int(comparison.is_after.sum())
        pairs = later * (n - later)
        ties: Array = np.unique(comparison.y, return_counts=True)[1].astype(float)
        variance = pairs / 12 * (n + 1 - np.sum(ties**3 - ties) / (n * (n - 1)))
        if variance <= 0:
            return 1.0
        excess = self.prepare(comparison)(observed_batch(comparison))[0] - pairs / 2
        lower, upper = special.ndtr((0.5 + excess * np.r_[1, -1]) / np.sqrt(variance))
        return float(sided(lower, upper, 1, alternative))
