"""Covariances of the coefficients and of anything estimated beside them.

To first order, the error of an estimate is the sum over rows of
f(y) + a' score, for a function f of the response and a vector a.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse, stats

from drmperm._checks import check_cells
from drmperm._typing import Array
from drmperm.drm._fit import Fit
from drmperm.drm._likelihood import slices
from drmperm.drm._solver import solve_each


class Covariance(ABC):
    """The covariance of one fit under some assumption about dependence."""

    df = np.inf

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @cached_property
    def bread(self) -> Array:
        matrix = self.fit.information
        return solve_each(matrix[None], np.eye(len(matrix))[None])[0]

    @property
    def distribution(self) -> stats.rv_continuous:
        return stats.norm() if np.isinf(self.df) else stats.t(self.df)

    @abstractmethod
    def of(self, f: Array | None, a: Array) -> Array:
        """Return the covariance of estimates, each a column of ``f`` and ``a``."""

    @cached_property
    def coefficients(self) -> Array:
        """The covariance of the solver's coefficients, for given occasion sizes."""
        return self.of(None, self.bread)

    def cdf_terms(self, occasions: Array, x: Array) -> tuple[Array, Array]:
        """Return f and a for the CDF of each occasion at the matching point."""
        fit, weighted = self.fit, self.fit.design.rule.weighted
        check_cells(
            len(x) * len(fit.sample.values), "This covariance", "Ask for fewer levels."
        )
        below = fit.sample.values <= x[:, None]
        fitted = np.einsum("mu,mu->m", fit.masses[occasions], below)[:, None]
        f = fit.w[occasions] * (below - fitted) / fit.sample.sizes[occasions, None]
        slope = np.stack([-(weighted * w) @ f.T for w in fit.w])
        slope[occasions, :, np.arange(len(x))] += f @ weighted.T
        return f.T, self.bread @ slope[1:].reshape(-1, len(x))

    def cdf_errors(self, occasions: Array, x: Array) -> Array:
        """Return the standard errors of CDF values."""
        width = max(len(self.fit.sample.values), 1 << 14)
        variances = [
            np.diag(self.of(*self.cdf_terms(occasions[part], x[part])))
            for part in slices(len(x), width, 1 << 22)
        ]
        return np.sqrt(np.concatenate(variances).clip(0))


class Independent(Covariance):
    """The covariance that the model implies for independent rows."""

    def of(self, f: Array | None, a: Array) -> Array:
        fit = self.fit
        moved = fit.information @ a
        later = moved[:: len(fit.design.terms)]
        square, sums = a.T @ moved, np.vstack([-later.sum(axis=0), later])
        if f is not None:
            spread = fit.sample.mass[:, None] * f
            square, sums = square + f.T @ spread, sums + fit.w @ spread
        return square - sums.T @ (sums / fit.sample.sizes[:, None])


class Sandwich(Covariance):
    """The covariance from cluster totals, each centred within its occasion."""

    def __init__(self, fit: Fit, clustered: bool) -> None:
        super().__init__(fit)
        sample, n = fit.sample, fit.sample.n_occasions
        unit = sample.cluster if clustered else np.arange(sample.nobs)
        keys, first, block = np.unique(
            unit * n + sample.time, return_index=True, return_inverse=True
        )
        self._occasion, self.n_units = keys % n, int(unit.max()) + 1
        self._rows = sparse.csr_array(
            (sample.weight, (block, sample.rank)), (len(keys), len(sample.values))
        )
        self._share = np.bincount(block, sample.weight) / sample.sizes[self._occasion]
        stratum = sample.stratum[sample.cluster[first]]
        cell = np.unique(stratum * n + self._occasion, return_inverse=True)[1]
        count = np.bincount(cell)[cell]
        self._in_occasion, self._in_cell = _summing(self._occasion), _summing(cell)
        # A block alone in its stratum keeps its distance from the occasion's mean.
        self._cell_share = np.where(count > 1, 1 / count, 0.0)
        self._in_unit = _summing(keys // n, np.sqrt(count / np.maximum(count - 1, 1)))
        self.df = max(self.n_units - len(np.unique(stratum)), 1)
        self.fewest = int(np.bincount(self._occasion).min())

    def _by_unit(self, blocks: Array) -> Array:
        for member, share in (
            (self._in_occasion, self._share),
            (self._in_cell, self._cell_share),
        ):
            blocks = blocks - share[:, None] * (member.T @ (member @ blocks))
        return self._in_unit @ blocks

    def totals(self, f: Array, occasions: Array | None = None) -> Array:
        """Return each cluster's centred sum of f, on all occasions or on one each."""
        blocks = self._rows @ f
        if occasions is not None:
            blocks *= self._occasion[:, None] == occasions
        return self._by_unit(blocks)

    @cached_property
    def _scores(self) -> Array:
        q, cure = self.fit.design.rule.q, "Use fewer occasions or basis terms."
        check_cells(self.n_units * len(self.fit.beta), "The cluster scores", cure)
        own = self._rows @ q
        return np.hstack(
            [
                self._by_unit(
                    own * (self._occasion == k)[:, None] - self._rows @ (w[:, None] * q)
                )
                for k, w in enumerate(self.fit.w[1:], 1)
            ]
        )

    def influence(self, f: Array | None, a: Array) -> Array:
        """Return each cluster's contribution to the error of each estimate."""
        return self._scores @ a + (0.0 if f is None else self.totals(f))

    def of(self, f: Array | None, a: Array) -> Array:
        influence = self.influence(f, a)
        return influence.T @ influence


def _summing(group: Array, factor: Array | None = None) -> sparse.csr_array:
    factor = np.ones(len(group)) if factor is None else factor
    return sparse.csr_array((factor, (group, np.arange(len(group)))))


def inflation(covariance: Covariance, restriction: Array) -> Array:
    """Return the weights of the chi-squares that an EL ratio test is a sum of."""
    naive = restriction @ covariance.bread @ restriction.T
    robust = restriction @ covariance.coefficients @ restriction.T
    root = np.linalg.inv(np.linalg.cholesky(naive))
    return np.linalg.eigvalsh(root @ robust @ root.T).clip(0)


def satterthwaite(
    statistic: float, covariance: Covariance, restriction: Array
) -> tuple[float, float, float]:
    """Return the p-value of an EL ratio, and the scale and degrees of its reference."""
    if isinstance(covariance, Independent):
        count = len(restriction)
        return float(stats.chi2.sf(statistic, count)), 1.0, float(count)
    weights = inflation(covariance, restriction)
    total, squares = float(weights.sum()), float(weights @ weights)
    if not squares > 1e-20:
        return np.nan, np.nan, np.nan
    df = total**2 / squares
    return float(stats.f.sf(statistic / total, df, df * covariance.df)), total / df, df
