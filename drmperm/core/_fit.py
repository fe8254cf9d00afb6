"""One fit on the full sums, and the distributions that it implies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drmperm._utils.arrays import slices
from drmperm._utils.checks import listing
from drmperm._utils.typing import Array
from drmperm.core._likelihood import Likelihood, shares_at
from drmperm.core._newton import (
    FLAT,
    MAXITER,
    TOL,
    maximise_with_ridge,
    newton,
    separated,
)
from drmperm.core._table import BasisTable
from drmperm.data._sample import Sample, cumulative_share, quantile_index
from drmperm.exceptions import ConvergenceError, SeparationError

# A looser tolerance could take a run towards infinity for convergence.
_LOOSEST_TOL = 1e-3
_FEW_ROWS = 5
# While all log ratios of the densities are below this, no coefficient diverges.
_MODERATE_LOG_RATIO = 8.0
# Silverman's rule of thumb, and the interquartile range of the standard normal.
_SILVERMAN = 1.06
_NORMAL_IQR = 1.34
# Beyond this many bandwidths the kernel underflows to 0.
_KERNEL_REACH = 40


@dataclass(frozen=True, eq=False)
class Fit:
    """The model fitted to a sample, with the solver's ``beta`` : (n_params, 1).

    All else is computed when it is asked for. ``is_finite`` promises that no
    coefficient diverges, so that ``shares`` need not compute the Hessian to find out.
    """

    sample: Sample
    table: BasisTable
    beta: Array
    converged: bool = True
    is_finite: bool = False

    @cached_property
    def totals(self) -> Array:
        return self.table.totals(self.sample)

    @cached_property
    def shares(self) -> Array:
        """Each occasion's share of each distinct value: (n_occasions, n_values)."""
        shares = shares_at(self.table.rule.q, self.beta)[:, :, 0]
        # What is left of a share that tends to 0 could pass for a precise estimate.
        if not self.is_finite and shares.min() < FLAT and self.at_limit:
            shares[shares < FLAT] = 0.0
        return shares

    @cached_property
    def masses(self) -> Array:
        """The fitted distributions: (n_occasions, n_values)."""
        masses = self.shares * self.sample.mass
        return masses / masses.sum(axis=1, keepdims=True)

    @cached_property
    def cdfs(self) -> Array:
        """The running sums of ``masses``."""
        return cumulative_share(self.masses.T).T

    @cached_property
    def information(self) -> Array:
        """Minus the Hessian: (n_params, n_params)."""
        likelihood = Likelihood(self.table.rule)
        evaluation = likelihood.evaluate(self.beta, self.totals, information=True)
        return evaluation.information[0]

    @cached_property
    def directions(self) -> tuple[Array, Array]:
        """Orthonormal columns for the identified directions of beta, and the divergent.

        A direction is divergent if the information along it is below ``FLAT`` per row.
        For a finite maximum, the pair is the identity and a matrix without columns.
        """
        fixed = np.eye(len(self.beta))
        q = self.table.rule.near
        if np.abs(q @ self.beta.reshape(-1, q.shape[1]).T).max() < _MODERATE_LOG_RATIO:
            return fixed, fixed[:, :0]
        least_curvature = FLAT * self.sample.nobs
        try:
            np.linalg.cholesky(self.information - least_curvature * fixed)
        except np.linalg.LinAlgError:
            if not len(self.table.rule.far):  # Their rounding would pass for flatness.
                curvature, vectors = np.linalg.eigh(self.information)
                return vectors[:, curvature >= least_curvature], vectors[
                    :, curvature < least_curvature
                ]
        return fixed, fixed[:, :0]

    @property
    def at_limit(self) -> bool:
        """Whether some coefficients diverge, so that the distributions are a limit."""
        return bool(self.directions[1].size)

    @property
    def is_slope(self) -> Array:
        """Whether each entry of ``beta`` is a slope, not an intercept."""
        return np.arange(len(self.beta)) % self.table.n_terms > 0

    def loglike(self, beta: Array) -> float:
        """Return the log empirical likelihood at ``beta`` : (n_params, 1).

        Subtracting sum_k n_k log n_k undoes the log(n_k / n_0) in the intercepts.
        """
        evaluation = Likelihood(self.table.rule).evaluate(beta, self.totals, value=True)
        sizes = self.sample.sizes
        return float(evaluation.value[0] - sizes @ np.log(sizes))

    def cdf(self, x: Array) -> Array:
        """Return the CDFs: (len(x), n_occasions)."""
        count = np.searchsorted(self.sample.values, x, side="right")
        table = self.cdfs[:, count - 1]
        table[:, count == 0] = 0.0
        return table.T

    def quantile(self, levels: Array, linear: bool = False) -> Array:
        """Return the quantiles: (len(levels), n_occasions)."""
        y = self.sample.values
        if linear:
            return np.column_stack([np.interp(levels, cdf, y) for cdf in self.cdfs])
        return np.column_stack([y[quantile_index(cdf, levels)] for cdf in self.cdfs])

    def density_ratios(self, q: Array, baseline: int) -> Array:
        """Return dG_k / dG_baseline for each occasion k: (len(q), n_occasions).

        ``q`` : (n, n_terms) is the whitened basis at some values.
        """
        slopes = np.vstack([np.zeros(q.shape[1]), self.beta.reshape(-1, q.shape[1])])
        with np.errstate(over="ignore", invalid="ignore"):
            logs = q @ slopes.T - np.log(self.sample.sizes)
            if self.at_limit:
                logs[shares_at(q, self.beta)[:, :, 0].T < FLAT] = -np.inf
            return np.exp(logs - logs[:, [baseline]])

    def mean(self) -> Array:
        """Return the mean of each occasion."""
        y = self.sample.values
        centre = y[len(y) // 2]  # A large offset would cost digits.
        return centre + self.masses @ (y - centre)

    @cached_property
    def bandwidths(self) -> Array:
        """Each occasion's bandwidth, 1.06 N^(-1/5) min(sd, IQR / 1.34) (Silverman)."""
        deviations = self.sample.values - self.mean()[:, None]
        sd = np.sqrt(np.einsum("ku,ku,ku->k", self.masses, deviations, deviations))
        iqr = np.diff(self.quantile(np.array([0.25, 0.75])), axis=0)[0]
        spread = np.where(iqr > 0, np.minimum(sd, iqr / _NORMAL_IQR), sd)
        return _SILVERMAN * self.sample.nobs**-0.2 * spread

    def density(self, occasion: int, x: Array) -> Array:
        """Smooth one occasion's masses with a normal kernel."""
        y = self.sample.values
        width = self.bandwidths[occasion]
        sums = np.empty(len(x))
        for part in slices(len(x), len(y)):
            distance = ((x[part, None] - y) / width).clip(-_KERNEL_REACH, _KERNEL_REACH)
            sums[part] = np.exp(-0.5 * distance**2) @ self.masses[occasion]
        return sums / (width * np.sqrt(2 * np.pi))


def fit_sample(
    sample: Sample,
    table: BasisTable,
    names: list[str],
    *,
    maxiter: int = MAXITER,
    tol: float = TOL,
) -> Fit:
    """Fit the model, or say why it has no fit. ``names`` label the occasions."""
    totals = table.totals(sample)
    start = table.null_fit(totals)
    tol = min(tol, _LOOSEST_TOL)
    solution = newton(table.rule, totals, start, maxiter=maxiter, tol=tol)
    fit = Fit(sample, table, solution.beta, bool(solution.converged[0]))
    if fit.converged:
        return fit
    cut_short = solution.iterations[0] == maxiter < MAXITER
    if cut_short:  # Would more steps have helped?
        solution = newton(table.rule, totals, solution.beta)
    if not solution.converged[0]:
        beta, settled = maximise_with_ridge(table.rule, totals, solution.beta)
        limit = Fit(sample, table, beta)
        separated_codes = separated(table.rule, beta)
        if separated_codes.size or not settled[0]:
            raise _failure(limit, [names[k] for k in separated_codes])
        if not cut_short:
            return limit
    raise ConvergenceError(
        f"The fit did not converge within maxiter={maxiter}. Raise maxiter, or leave "
        "it out."
    )


def _failure(fit: Fit, apart: list[str]) -> ConvergenceError:
    """Return the error for a failed fit. ``apart`` names any separated occasions."""
    cure = (
        "Use a basis with fewer terms, or a statistic that needs no model "
        "('quantile', 'em')."
    )
    if len(fit.table.rule.far):
        far = fit.sample.values[np.abs(fit.table.rule.q).max(axis=1).argmax()]
        cure += f" Also check the value {far:g}, which lies very far from the rest."
    if not apart:
        return ConvergenceError(
            f"The fit did not converge. {cure}", reason="the fit did not converge"
        )
    if fit.sample.sizes.min() < _FEW_ROWS:
        cure += " Some occasions have very few rows: if time is a timestamp, group it."
    return SeparationError(
        f"The occasions are separated: the basis tells {listing(apart)} from the "
        "others without error, so the likelihood has no maximum and the fit cannot "
        f"converge. Check that all occasions use the same units. {cure}",
        reason="the occasions are separated",
    )
