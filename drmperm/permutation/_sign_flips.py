"""The null distribution of a studentised statistic in a large survey.

Where no cluster matters, z is a sum of the clusters' linearised values u_c over its
standard error. Swapping a cluster's blocks changes the sign of u_c, so

    z* = sum_c e_c u_c / sqrt(sum_c u_c^2),    e_c = -1 or 1,

stands for the permuted values (Hemerik, Goeman and Finos 2020). The clusters are first
summed into bundles, with fixed random signs, and a bundle is flipped as a whole. So the
cost does not grow with the survey, and z* still has a variance of exactly 1.
"""

from collections.abc import Sequence

import numpy as np

from drmperm._utils.arrays import slices
from drmperm._utils.random import fixed_uniforms, stream
from drmperm._utils.typing import Array

N_BUNDLES = 1024
# This key keeps the stream apart from those of the permutations.
_STREAM = 1 << 40
# The largest bundle is scaled to this, and all are rounded.
_WHOLE = 2.0**40


def flipped(
    tests: Sequence[tuple[Array, Array]],
    count: int,
    entropy: int,
    span: tuple[int, ...],
) -> Array:
    """Return z* = sum_c e_c u_c / sqrt(sum_c u_c^2) for random e: (n_tests, count).

    Each test is a pair: the linearised values u, and the codes of their clusters. The
    sums run over bundles, and all tests get the same signs e, from ``entropy`` and
    ``span``. As in a t statistic, the variance is then taken about the flipped mean.
    """
    z = np.empty((len(tests), count))
    if not tests:
        return z
    n_clusters = 1 + max(clusters.max() for _, clusters in tests)
    signs = np.sign(fixed_uniforms(n_clusters) - 0.5)
    bundles = np.array(
        [
            np.bincount(
                codes % N_BUNDLES, u / np.abs(u).max() * signs[codes], N_BUNDLES
            )
            for u, codes in tests
        ]
    )
    # Sums of whole numbers are exact, so no test depends on its company.
    bundles = (bundles * (_WHOLE / np.abs(bundles).max(axis=1, keepdims=True))).round()
    bits = stream(entropy, *span, _STREAM).bit_generator
    for run in slices(count, N_BUNDLES):
        raw = bits.random_raw((len(z[0, run]), N_BUNDLES // 64)).astype("<u8")
        z[:, run] = bundles @ np.unpackbits(raw.view(np.uint8), axis=1).T.astype(float)
    z = (2 * z - bundles.sum(axis=1)[:, None]) / np.linalg.norm(bundles, axis=1)[
        :, None
    ]
    n = np.array([len(clusters) for _, clusters in tests])[:, None]
    return z * np.sqrt((n - 1) / (n - z**2))
