"""A quantile as a function of a few means: the CDF, interpolated between fixed knots.

The knots are pooled quantiles, which no permutation changes. They lie close together
near the level, and reach far enough for occasions that differ much.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from drmperm._utils.checks import check_cells
from drmperm._utils.typing import Array
from drmperm.data._sample import cumulative_share, quantile_index
from drmperm.measures._moments import Moments
from drmperm.measures._quantiles import density_reach, spacing

# In normal scores from the level: 0.04 apart at first, and up to 3.7 away.
_OFFSETS = np.sinh(np.linspace(-3.4, 3.4, 41)) / 4


def interpolated_quantile(
    y: Array, weights: Array, level: float, n_occasions: int
) -> Moments:
    """Define it on the ascending responses of so many occasions together."""
    check_cells(len(y) * len(_OFFSETS) // 2, "The test's sums", "Use fewer occasions.")
    places = quantile_index(cumulative_share(weights), ndtr(ndtri(level) + _OFFSETS))
    knots = np.unique(np.r_[y[0], y[places], y[-1]])
    # The CDF rises from 0 at the lowest value itself.
    values = np.r_[knots[0], knots] - y[places[len(places) // 2]]
    reach = density_reach(weights.sum() ** 2 / (weights @ weights) / n_occasions)

    def finish(cdfs: Array) -> tuple[Array, Array]:
        columns = np.arange(cdfs.shape[1])
        shares = np.vstack([np.zeros(len(columns)), cdfs])

        def place(wanted: Array | float) -> tuple[Array, Array]:
            """Return the knot that a level follows, and how far it is to the next."""
            low = np.count_nonzero(cdfs[:-1] < wanted, axis=0)
            start, end = shares[low, columns], shares[low + 1, columns]
            return low, ((wanted - start) / (end - start).clip(1e-300)).clip(0, 1)

        def at(wanted: Array | float) -> Array:
            low, along = place(wanted)
            return values[low] + along * (values[low + 1] - values[low])

        low, along = place(level)
        gradient = np.zeros(shares.shape)
        slope = spacing(at, level, reach)
        gradient[low, columns] = -slope * (1 - along)
        gradient[low + 1, columns] = -slope * along
        return at(level), gradient[1:]

    return Moments(y[:, None] <= knots, finish)
