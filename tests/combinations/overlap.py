"""The composite estimate of docs/method.md, one cluster at a time."""

from typing import NamedTuple

import numpy as np


class Move(NamedTuple):
    shift: np.ndarray
    errors: np.ndarray  # each cluster's part in it


def scales(z, seen):
    """Return the occasions' standard deviations, shrunk towards a common one."""
    count, squares = seen.sum(axis=0), (z**2).sum(axis=0)
    logs = np.log(squares / count) / 2
    noise = np.mean((z**4).sum(axis=0) / squares**2 - 1 / count) / 4
    own = np.clip(1 - 3 * noise / logs.var(), 0, 1) if logs.var() else 0
    return np.exp(logs.mean() + own * (logs - logs.mean()))


def lag_correlations(z, seen):
    """Return the lags, the pairs of blocks at each, and their correlation."""
    lags = np.arange(1, z.shape[1])
    pairs, observed = np.zeros((2, len(lags)))
    for i, lag in enumerate(lags):
        both = seen[:, lag:] * seen[:, :-lag] > 0
        first, second = z[:, :-lag][both], z[:, lag:][both]
        pairs[i], squares = both.sum(), first @ first + second @ second
        observed[i] = 2 * first @ second / squares if squares else 0
    return lags, pairs, observed


def fading_correlation(z, seen):
    """Fit a b^lag to the correlations by least squares, on ever finer grids of b."""
    lags, pairs, observed = lag_correlations(z, seen)
    low, high = 0, 1
    for _ in range(6):
        b = np.linspace(low, high, 101)
        decay = b[:, None] ** lags
        a = np.clip(decay * observed @ pairs / (decay**2 @ pairs).clip(1e-300), 0, 1)
        fitted = a[:, None] * decay
        best = np.argmin((fitted - observed) ** 2 @ pairs)
        low, high = b[max(best - 1, 0)], b[min(best + 1, 100)]
    by_lag = np.r_[1, fitted[best] * pairs.sum() / (pairs.sum() + 4)]
    steps = np.arange(z.shape[1])
    return by_lag[np.abs(steps[:, None] - steps)]


def one_correlation(z, seen):
    """Return the test's: the same for any two occasions."""
    apart = 1 - np.eye(z.shape[1])
    squares = ((z**2).T @ seen * apart).sum()
    rho = np.clip((z.T @ z * apart).sum() / squares, 0, 1 - 1e-4) if squares else 0
    return 1 - apart + rho * apart


def sharpened(design, parts, mass, is_test, corrected):
    """Return the move, for one group's ``parts`` and ``mass`` in each block."""
    share = np.nan_to_num(mass / (design.same_stratum @ mass))
    residuals = parts - share * (design.same_stratum @ parts)
    found = Move(np.zeros(parts.shape[1]), np.zeros(parts.shape))
    used = np.abs(residuals).sum(axis=0) > 1e-12 * np.abs(parts).sum(axis=0)
    used |= is_test
    seen = design.seen[:, used]
    if not is_test:
        seen = seen * mass[:, used].any(axis=1, keepdims=True)
    if not seen.any():
        return found
    z = residuals[:, used] * seen * seen.sum(axis=0)
    scale = np.ones(z.shape[1]) if is_test else scales(z, seen)
    z = z / scale
    correlation = (one_correlation if is_test else fading_correlation)(z, seen)
    both = seen[:, :, None] * seen[:, None]
    inverses = both * np.linalg.inv(np.where(both, correlation, np.eye(len(scale))))
    # For each block, how far its z moves each occasion's estimate.
    moves = inverses @ np.linalg.inv(inverses.sum(axis=0)) * scale
    moves -= np.tensordot(design.same_stratum, share[:, used, None] * moves, 1)
    found.shift[used] = np.einsum("ck,ckj->j", z, moves)
    z = z * design.correction[:, used] if corrected else z
    found.errors[:, used] = np.einsum("ck,ckj->cj", z, moves)
    return found
