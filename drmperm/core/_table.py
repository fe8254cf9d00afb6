"""The whitened basis at the distinct values: all that a permutation leaves alone."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csc_array

from drmperm._utils.typing import Array
from drmperm.core._likelihood import Rule
from drmperm.core._quadrature import FullSums, Quadrature
from drmperm.data._sample import Sample

# One row with this much leverage changes the Hessian when it changes its occasion.
_HIGH_LEVERAGE = 0.15
# The range of the accuracy that a short cut must reach in a CDF.
_FINEST_ACCURACY = 1e-12
_COARSEST_ACCURACY = 1e-7


@dataclass(frozen=True, eq=False)
class BasisTable:
    """A basis, tabulated for the solver.

    Attributes
    ----------
    values : (n_values,)
        The distinct responses, ascending.
    rule : Rule
        The full sums: a node for each value.
    transform : (n_terms, n_terms)
        The solver's basis is the user's times this.
    terms : list of str
        The names of the user's terms, with the intercept.
    """

    values: Array
    rule: Rule
    transform: Array
    terms: list[str]
    n_occasions: int

    @classmethod
    def of(
        cls, sample: Sample, q: Array, z: Array, transform: Array, terms: list[str]
    ) -> Self:
        """Build it from the basis and the scaled response at the distinct values."""
        rule = Rule(q, sample.mass, z, np.arange(len(z)))
        return cls(sample.values, rule, transform, terms, sample.n_occasions)

    def on(self, sample: Sample, held: Array | None = None) -> Self:
        """Return the table for a sample whose values are among this table's.

        ``held`` : (n_values,) marks the values that the sample has, and saves a search.
        """
        rows = (
            np.searchsorted(self.values, sample.values)
            if held is None
            else np.flatnonzero(held)
        )
        places = np.arange(len(rows))
        rule = Rule(self.rule.q.take(rows, 0), sample.mass, self.rule.z[rows], places)
        return replace(self, values=sample.values, rule=rule)

    @property
    def n_terms(self) -> int:
        return len(self.terms)

    @cached_property
    def accuracy(self) -> float:
        """The error that a quadrature or an iteration may leave in a CDF.

        A quantile that this error leaves in doubt is found from the full sums. Both the
        chance and the cost of that grow with the number of values.
        """
        wanted = 0.1 / len(self.values) ** 2
        return float(np.clip(wanted, _FINEST_ACCURACY, _COARSEST_ACCURACY))

    @cached_property
    def quadrature(self) -> Quadrature | None:
        """Gauss rules that stand for the full sums; None if they would be too long."""
        return Quadrature.build(FullSums(self.values, self.rule, self.accuracy))

    @cached_property
    def outliers(self) -> Array:
        """The places of the values of which one row alone has much leverage."""
        mass = self.rule.mass
        orthonormal = np.linalg.qr(self.rule.q * np.sqrt(mass)[:, None])[0]
        leverage = np.einsum("ud,ud->u", orthonormal, orthonormal) / np.maximum(mass, 1)
        return np.flatnonzero(leverage > _HIGH_LEVERAGE)

    def totals(self, sample: Sample) -> Array:
        """Return the basis summed over each occasion but the first: (n_params, 1)."""
        # The rows ascend by value, so they are a sparse matrix as they stand.
        n_values = len(self.values)
        edges = np.r_[0, np.bincount(sample.rank, minlength=n_values).cumsum()]
        shape = (self.n_occasions, n_values)
        masses = csc_array((sample.weight, sample.time, edges), shape)
        return (masses @ self.rule.q)[1:].reshape(-1, 1)

    def sizes(self, totals: Array) -> Array:
        """Return the weight of every occasion: (n_occasions, n_fits)."""
        later = totals[:: self.n_terms]
        return np.vstack([self.rule.mass.sum() - later.sum(axis=0), later])

    def null_fit(self, totals: Array) -> Array:
        """Return the ``beta`` of equal distributions: log(n_k / n_0), and no slopes."""
        sizes = self.sizes(totals)
        beta = np.zeros_like(totals)
        beta[:: self.n_terms] = np.log(sizes[1:] / sizes[0])
        return beta
