"""Fit a batch of samples that differ from a fitted one only in their weights."""

import numpy as np
from scipy.special import ndtri

from drmperm._utils.arrays import slices
from drmperm._utils.typing import Array
from drmperm.core._batch import Chord
from drmperm.core._fit import Fit
from drmperm.core._likelihood import Likelihood, Rule, shares_at
from drmperm.core._newton import newton
from drmperm.core._quadrature import Quadrature

# In standard errors: about where Newton's method ends too.
_WITHIN = 1e-11
# A fit this many standard errors away may be diverging, which only Newton can tell.
_FARTHEST = 8.0
# With more values than this, a fit by way of so many bins is quicker than a batch.
_MANY_VALUES = 2000
_N_BINS = 100
# The error in a CDF that the nodes may leave for the full sums to remove.
_NODE_ERROR = 1e-10
# The fit to the bins is only a start.
_BIN_TOL = 0.1


def _few_nodes(fit: Fit) -> Quadrature | None:
    """Return a quadrature that suits the fit, if it is much shorter than the data."""
    table = fit.table
    allowed = _NODE_ERROR * fit.sample.sizes.min()
    with np.errstate(all="ignore"):
        refined = table.quadrature and table.quadrature.refined(fit.beta, allowed)
    return refined if refined and 2 * refined.fine.n_nodes < len(table.values) else None


class Reweighter:
    """Refits the model under other masses on the same values, as the bootstrap needs.

    Each fit is first solved on a quadrature's nodes or on bins, where that is quicker,
    and is finished on the full sums by the chord method.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._chord = Chord(
            Likelihood(fit.table.rule), fit.beta, fit.totals, fit.at_limit
        )
        n_values = len(fit.table.values)
        self._nodes = None if n_values > _MANY_VALUES else _few_nodes(fit)
        # Even in normal scores, so that the values in the tails stay single.
        scores = ndtri((np.arange(n_values) + 0.5) / n_values)
        bins = np.floor((scores - scores[0]) / np.ptp(scores) * _N_BINS)
        self._bin_starts = np.unique(bins, return_index=True)[1]

    def fit(self, masses: Array, totals: Array) -> Array:
        """Return ``beta`` for ``masses`` : (n_values, n_fits); NaN where unsolved."""
        q = self._fit.table.rule.q
        if (
            len(q) > _MANY_VALUES and self._fit.at_limit
        ):  # Newton's steps would be wild.
            return np.full_like(totals, np.nan)
        if len(q) > _MANY_VALUES:
            return np.hstack(
                [
                    self._by_bins(m, t[:, None])
                    for m, t in zip(masses.T, totals.T, strict=True)
                ]
            )
        beta = self._fit.beta.repeat(totals.shape[1], axis=1)
        with np.errstate(all="ignore"):
            if nodes := self._nodes:
                moved_masses = nodes.node_masses(masses)
                near, solved = self._solve(nodes.fine.q, moved_masses, totals, beta)
                beta = np.where(solved, near, beta)
            beta, solved = self._solve(q, masses, totals, beta)
            moved = beta - self._fit.beta
            distance = np.sqrt(
                np.einsum("pb,pb->b", moved, self._fit.information @ moved) / len(beta)
            )
        return np.where(solved & (distance < _FARTHEST), beta, np.nan)

    def _solve(
        self, q: Array, masses: Array, totals: Array, start: Array
    ) -> tuple[Array, Array]:
        """Run the chord method at nodes ``q``, with ``masses`` : (n_nodes, n_fits).

        Returns ``beta``, and whether each fit converged.
        """
        n_occasions = self._fit.sample.n_occasions

        def gradient(beta: Array, columns: Array) -> Array:
            residual = totals.take(columns, 1)
            active_masses = masses.take(columns, 1)
            for nodes in slices(len(q), n_occasions * len(columns)):
                shares = shares_at(q[nodes], beta, active_masses[nodes])[1:]
                residual -= (q[nodes].T @ shares).reshape(residual.shape)
            return residual

        within = _WITHIN * np.sqrt(len(self._fit.table.values))
        return self._chord.find_zeros(gradient, start, within)

    def _by_bins(self, mass: Array, totals: Array) -> Array:
        """Return one fit's ``beta`` for ``mass`` : (n_values,); NaN on failure.

        Newton's method fits the bins' means of the basis. The chord method then
        finishes on the full sums, with the bins' Hessian: that of the original fit
        changes too much as outliers come and go.
        """
        rule = self._fit.table.rule
        present = np.flatnonzero(mass)
        full = Rule(rule.q.take(present, 0), mass[present], rule.z[present], present)
        starts = np.unique(np.searchsorted(present, self._bin_starts))
        starts = starts[starts < len(present)]
        sums = np.add.reduceat(full.weighted, starts, axis=1)
        bins = Rule((sums / sums[0]).T, sums[0], full.z[starts], starts)
        solution = newton(bins, totals, self._fit.beta, tol=_BIN_TOL)
        if not solution.converged[0]:
            return np.full_like(totals, np.nan)
        with np.errstate(all="ignore"):
            chord = Chord(Likelihood(bins), solution.beta, totals)
            within = _WITHIN * np.sqrt(len(present))
            beta, solved = chord.solve(Likelihood(full), totals, solution.beta, within)
        return np.where(solved, beta, np.nan)
