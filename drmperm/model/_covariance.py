"""Covariances of the coefficients and of anything estimated beside them.

To first order, the error of an estimate is the sum over rows of

    f(y) + a' score,        score = (e_k - w(y)) x q(y) for a row of occasion k,

where w(y) are the occasions' shares. Several estimates make the columns of
``f`` : (n_values, n_estimates) and ``a`` : (n_params, n_estimates). For the
coefficients themselves f is 0, and a is the inverse information, the *bread*.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import stats
from scipy.linalg import eigvalsh

from drmperm._utils.arrays import slices
from drmperm._utils.checks import check_cells
from drmperm._utils.typing import Array
from drmperm.core._fit import Fit
from drmperm.core._likelihood import solve_each
from drmperm.design._base import Design
from drmperm.design._degrees import Satterthwaite

# The terms of so many CDF values are held at once: about 32 MB.
_TERM_CELLS = 1 << 22
_LEAST_WIDTH = 1 << 14
# Weights whose squares add up to less than this are rounding noise.
_NO_VARIANCE = 1e-20
# A unit combination diverges if more than this of it lies in divergent directions.
RUNS_OFF = 1e-5


class Covariance(ABC):
    """The covariance of one fit under some assumption about dependence."""

    df = np.inf

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @cached_property
    def bread(self) -> Array:
        """The inverse information, within the directions that do not diverge."""
        matrix = self.fit.information
        if self.fit.at_limit:  # No distribution moves in a divergent direction.
            fixed = self.fit.directions[0]
            return fixed / np.einsum("pj,pj->j", fixed, matrix @ fixed) @ fixed.T
        return solve_each(matrix[None], np.eye(len(matrix))[None])[0]

    @cached_property
    def degrees(self) -> Satterthwaite:
        """The degrees of freedom, with each occasion as a domain."""
        return Satterthwaite(None)

    def df_of(self, occasions: Array) -> Array:
        """Return the degrees of freedom of estimates of these occasions."""
        return self.degrees.of(np.eye(self.fit.sample.n_occasions))[occasions]

    @abstractmethod
    def of(self, f: Array | None, a: Array) -> Array:
        """Return the covariance of estimates whose errors are sums of f(y) + a' score.

        ``f`` is (n_values, n_estimates), or None for 0; ``a`` is
        (n_params, n_estimates).
        """

    @cached_property
    def coefficients(self) -> Array:
        """The covariance of the solver's coefficients, for given occasion sizes."""
        return self.of(None, self.bread)

    def terms(self, occasions: Array, h: Array) -> tuple[Array, Array]:
        """Linearise the fitted mean of each row of ``h`` on the matching occasion.

        Returns f and a, for an error that is the rows' sum of f(y) + a' score. For
        occasion k with the shares w_k, f = w_k (h - E_k h) / n_k, and a is the inverse
        information times the derivative of sum_u m_u f_u in beta, for the masses m.
        ``h`` is (n_estimates, n_values).
        """
        fit = self.fit
        weighted = fit.table.rule.weighted
        fitted = np.einsum("mu,mu->m", fit.masses[occasions], h)[:, None]
        f = fit.shares[occasions] * (h - fitted) / fit.sample.sizes[occasions, None]
        derivative = np.stack([-(weighted * share) @ f.T for share in fit.shares])
        derivative[occasions, :, np.arange(len(h))] += f @ weighted.T
        return f.T, self.bread @ derivative[1:].reshape(-1, len(h))

    def cdf_terms(self, occasions: Array, x: Array) -> tuple[Array, Array]:
        """Linearise each occasion's CDF at the matching ``x``, as ``terms`` does."""
        values = self.fit.sample.values
        check_cells(
            len(x) * len(values), "This covariance", "Ask for fewer percentiles."
        )
        return self.terms(occasions, values <= x[:, None])

    def cdf_errors(self, occasions: Array, x: Array) -> Array:
        """Return the standard errors of CDF values."""
        width = max(len(self.fit.sample.values), _LEAST_WIDTH)
        variances = [
            np.diag(self.of(*self.cdf_terms(occasions[part], x[part])))
            for part in slices(len(x), width, _TERM_CELLS)
        ]
        return np.sqrt(np.concatenate(variances).clip(0))


class Independent(Covariance):
    """The covariance that the model implies for independent rows.

    For errors that are sums of f(y) + a' score, with the information I and the masses
    m, it is a'Ia + sum_u m_u f_u f_u' - sum_k s_k s_k' / n_k. Here s_k is the expected
    sum over occasion k, and the last part holds the sizes n_k fixed.
    """

    def of(self, f: Array | None, a: Array) -> Array:
        fit = self.fit
        moved = fit.information @ a
        square = a.T @ moved
        later = moved[:: fit.table.n_terms]
        sums = np.vstack([-later.sum(axis=0), later])
        if f is not None:
            spread = fit.sample.mass[:, None] * f
            square = square + f.T @ spread
            sums = sums + fit.shares @ spread
        return square - sums.T @ (sums / fit.sample.sizes[:, None])


class Sandwich(Covariance):
    """The covariance sum_c U_c U_c', for the centred total U_c of each cluster."""

    def __init__(self, fit: Fit, design: Design) -> None:
        super().__init__(fit)
        sample = fit.sample
        self.design = design
        self.df = self.design.df
        # The weight that each block puts on each distinct value.
        self._masses = self.design.sums(sample.weight, sample.rank, len(sample.values))

    @cached_property
    def degrees(self) -> Satterthwaite:
        sample = self.fit.sample
        return self.design.degrees(
            self.design.sums(sample.weight, sample.time, sample.n_occasions)
        )

    def totals(self, f: Array, occasions: Array | None = None) -> Array:
        """Return each cluster's centred sums of ``f`` : (n_values, n_estimates).

        With ``occasions``, column j is summed only over the rows of ``occasions[j]``.
        """
        sums = self._masses @ f
        if occasions is not None:
            sums *= self.design.occasion[:, None] == occasions
        return self.design.units(sums)

    @cached_property
    def _scores(self) -> Array:
        """Each cluster's centred score: (n_clusters, n_params)."""
        cells = self.design.n_units * len(self.fit.beta)
        check_cells(cells, "The cluster scores", "Use fewer occasions or basis terms.")
        q = self.fit.table.rule.q
        totals = self._masses @ q
        columns = []
        for k, share in enumerate(self.fit.shares[1:], 1):
            observed = totals * (self.design.occasion == k)[:, None]
            expected = self._masses @ (share[:, None] * q)
            columns.append(self.design.units(observed - expected))
        return np.hstack(columns)

    def influence(self, f: Array | None, a: Array) -> Array:
        """Return the clusters' centred sums of f + a' score: (n_units, n_estimates)."""
        influence = self._scores @ a
        if f is not None:
            influence += self.totals(f)
        return influence

    def of(self, f: Array | None, a: Array) -> Array:
        influence = self.influence(f, a)
        return influence.T @ influence


def inflation(covariance: Covariance, restriction: Array) -> Array:
    """Return the weights of the chi-squares whose sum is an EL ratio's null law.

    They are the eigenvalues of (R I^-1 R')^-1 R V R', for the rows R of
    ``restriction``, the information I and the covariance V of beta.
    """
    if covariance.fit.at_limit:
        return _inflation_at_limit(covariance, restriction)
    naive = restriction @ covariance.bread @ restriction.T
    robust = restriction @ covariance.coefficients @ restriction.T
    root = np.linalg.inv(np.linalg.cholesky(naive))
    return np.linalg.eigvalsh(root @ robust @ root.T).clip(0)


def _inflation_at_limit(covariance: Covariance, restriction: Array) -> Array:
    """Return an EL ratio's chi-square weights if some coefficients diverge.

    The data show no variance for a restriction on those. It gets the mean weight of the
    other restrictions, and at least 1.
    """
    combinations, reach, _ = np.linalg.svd(restriction @ covariance.fit.directions[1])
    rows = combinations[:, np.count_nonzero(reach > RUNS_OFF) :].T @ restriction
    weights = np.ones(0)
    if len(rows):
        robust = rows @ covariance.coefficients @ rows.T
        weights = eigvalsh(robust, rows @ covariance.bread @ rows.T).clip(0)
    mean_weight = max(weights.mean() if len(rows) else 1.0, 1.0)
    return np.r_[weights, np.full(len(restriction) - len(rows), mean_weight)]


def satterthwaite(
    statistic: float, covariance: Covariance, restriction: Array
) -> tuple[float, float, float]:
    """Return the p-value of an EL ratio, and the scale and degrees of its reference.

    A sum of chi-squares with weights c is matched in two moments by one on
    (sum c)^2 / sum c^2 degrees of freedom. An F allows for c being estimated.
    """
    if isinstance(covariance, Independent):
        count = len(restriction)
        return float(stats.chi2.sf(statistic, count)), 1.0, float(count)
    weights = inflation(covariance, restriction)
    total = float(weights.sum())
    squares = float(weights @ weights)
    if not squares > _NO_VARIANCE:
        return np.nan, np.nan, np.nan
    df = total**2 / squares
    return float(stats.f.sf(statistic / total, df, df * covariance.df)), total / df, df
