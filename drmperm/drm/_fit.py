"""One fit on the full sums, and the distributions that it implies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from drmperm._checks import listing, warn
from drmperm._typing import Array
from drmperm.data._sample import Sample, cumulative_share, quantile_index
from drmperm.drm._design import Design
from drmperm.drm._likelihood import Likelihood, shares, slices
from drmperm.drm._solver import MAXITER, TOL, newton
from drmperm.exceptions import ConvergenceError, ConvergenceWarning, SeparationError


@dataclass(frozen=True, eq=False)
class Fit:
    """The solver's coefficients for a sample. All else is computed when asked for."""

    sample: Sample
    design: Design
    beta: Array  # a batch of one
    converged: bool = True

    @cached_property
    def totals(self) -> Array:
        return self.design.totals(self.sample)

    @cached_property
    def w(self) -> Array:
        """Each occasion's share (rows) of each distinct value."""
        return shares(self.design.rule.q, self.beta)[:, :, 0]

    @cached_property
    def masses(self) -> Array:
        """The fitted distributions, a row for each occasion."""
        masses = self.w * self.sample.mass
        return masses / masses.sum(axis=1, keepdims=True)

    @cached_property
    def cdfs(self) -> Array:
        return cumulative_share(self.masses.T).T

    @cached_property
    def information(self) -> Array:
        likelihood = Likelihood(self.design.rule)
        found = likelihood.evaluate(self.beta, self.totals, information=True)
        return found.information[0]

    def loglike(self, beta: Array) -> float:
        """Return the log empirical likelihood at some coefficients."""
        found = Likelihood(self.design.rule).evaluate(beta, self.totals, value=True)
        sizes = self.sample.sizes
        return float(found.value[0] - sizes @ np.log(sizes))

    def cdf(self, x: Array) -> Array:
        """Return the CDFs, a row for each point and a column for each occasion."""
        count = np.searchsorted(self.sample.values, x, side="right")
        return np.where(count > 0, self.cdfs[:, count - 1], 0.0).T

    def quantile(self, levels: Array, linear: bool = False) -> Array:
        """Return the quantiles, a row for each level and a column for each occasion."""
        y = self.sample.values
        if linear:
            return np.column_stack([np.interp(levels, cdf, y) for cdf in self.cdfs])
        return np.column_stack([y[quantile_index(cdf, levels)] for cdf in self.cdfs])

    def mean(self) -> Array:
        """Return the mean of each occasion."""
        centre = self.sample.values[len(self.sample.values) // 2]
        return centre + self.masses @ (self.sample.values - centre)

    @cached_property
    def bandwidths(self) -> Array:
        deviations = self.sample.values - self.mean()[:, None]
        sd = np.sqrt(np.einsum("ku,ku,ku->k", self.masses, deviations, deviations))
        iqr = np.diff(self.quantile(np.array([0.25, 0.75])), axis=0)[0]
        spread = np.where(iqr > 0, np.minimum(sd, iqr / 1.34), sd)
        return 1.06 * self.sample.nobs**-0.2 * spread

    def density(self, occasion: int, x: Array) -> Array:
        """Smooth one occasion's masses with a normal kernel."""
        y, width = self.sample.values, self.bandwidths[occasion]
        sums = [
            np.exp(-0.5 * ((x[part, None] - y) / width).clip(-40, 40) ** 2)
            @ self.masses[occasion]
            for part in slices(len(x), len(y))
        ]
        return np.concatenate(sums) / (width * np.sqrt(2 * np.pi))


def fit_sample(
    sample: Sample,
    design: Design,
    names: list[str],
    *,
    maxiter: int = MAXITER,
    tol: float = TOL,
) -> Fit:
    """Fit the model, or say why it has no fit. ``names`` label the occasions."""
    totals = design.totals(sample)
    start = design.null_fit(totals)
    found = newton(design.rule, totals, start, maxiter=maxiter, tol=min(tol, 1e-3))
    fit = Fit(sample, design, found.x, bool(found.converged[0]))
    if fit.converged:
        return fit
    if found.iterations[0] == maxiter < MAXITER:
        found = newton(design.rule, totals, found.x)
        if found.converged[0]:
            warn(
                f"The fit did not converge within maxiter={maxiter}, so its numbers "
                "are not the estimates. Raise maxiter, or leave it out.",
                ConvergenceWarning,
            )
            return fit
    raise _failure(Fit(sample, design, found.x), names, bool(found.flat[0]))


def _failure(fit: Fit, names: list[str], flat: bool) -> ConvergenceError:
    cure = "Use a basis with fewer terms, or a statistic that needs no model ('em')."
    if len(fit.design.rule.far):
        far = fit.sample.values[np.abs(fit.design.rule.q).max(axis=1).argmax()]
        cure += f" Also check the value {far:g}, which lies very far from the rest."
    if not flat:
        return ConvergenceError(f"The fit did not converge. {cure}")
    overlap = (fit.w * fit.sample.mass) @ fit.w.T
    # A value that both sides hold ties them together without making a maximum exist.
    count, group = connected_components(overlap > 1e-5)
    if count > 1:
        apart = np.flatnonzero(group == np.bincount(group).argmin())
    else:
        apart = np.array([(1 - np.diag(overlap) / fit.sample.sizes).argmin()])
    if fit.sample.sizes.min() < 5:
        cure += " Some occasions have very few rows: if time is a timestamp, group it."
    return SeparationError(
        "The occasions are separated: the basis tells "
        f"{listing(names[k] for k in apart)} from the others without error, so the "
        "likelihood has no maximum and the fit cannot converge. Check that all "
        f"occasions use the same units. {cure}"
    )
