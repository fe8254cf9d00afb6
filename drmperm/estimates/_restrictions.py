"""Tests of linear restrictions on estimates, which agree with their summaries."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from drmperm._utils.checks import check_joint
from drmperm._utils.typing import Array
from drmperm.design._degrees import Satterthwaite, critical_values
from drmperm.estimates import _wald as wald
from drmperm.estimates._hypothesis import NO_CHANGE
from drmperm.estimates._intervals import Method, Recovered, Wald
from drmperm.estimates._mover import Joined, Sum, correlation_of
from drmperm.exceptions import InputError
from drmperm.reporting._contrast import ALPHAS, ContrastResults

if TYPE_CHECKING:
    from drmperm.estimates._results import Estimates


class _Restrictions:
    """The rows of ``matrix @`` some estimates, each with the method of its summary."""

    def __init__(
        self,
        estimates: Estimates,
        matrix: Array,
        use_t: bool = True,
    ) -> None:
        if (used := matrix.any(axis=0) & ~estimates._has_error).any():
            raise InputError(
                f"The restriction uses {estimates._names[used.argmax()]}, which is "
                "missing or has no error. Leave it out, or merge its group with another."
            )
        # A multiple of one estimate has that estimate's own limits.
        is_single = np.count_nonzero(matrix, axis=1) == 1
        self.scale = np.where(is_single, matrix.sum(axis=1), 1.0)
        found = estimates._mapped(matrix / self.scale[:, None])
        if estimates._skewness is not None:
            skewness = (matrix != 0) @ np.nan_to_num(estimates._skewness)
            found = found._with(skewness=is_single * skewness)
        self.found = found if use_t else found._with(degrees=Satterthwaite(None))
        self.values = self.scale * found._values
        self._data = estimates
        self._matrix = matrix

    @cached_property
    def _methods(self) -> list[tuple[Array, Method]]:
        """As for any estimates; one that joins measures has MOVER's limits of those."""
        recipe, found = self._data._recipe, self.found
        uses = (self._matrix != 0) @ (
            recipe.measures[:, None] == np.arange(len(recipe.curves))
        )
        is_mixed = (uses.sum(axis=1) > 1) & (uses @ ~recipe.are_wald) & found._has_error
        methods = list(
            found._with(values=np.where(is_mixed, np.nan, found._values))._methods(
                NO_CHANGE
            )
        )
        for row in np.flatnonzero(is_mixed):
            used = np.flatnonzero(uses[row])
            parts = self._data._mapped(
                self._matrix[row] * (recipe.measures == used[:, None])
            )
            each = [parts._limits_of(np.array([i])) for i in range(len(used))]
            joined = Joined(each, correlation_of(parts._covariance))
            total = Sum(joined, sparse.csr_array(np.ones((1, len(used)))))
            methods.append((np.array([row]), Recovered(total, found._df[[row]], False)))
        return methods

    @property
    def is_wald(self) -> bool:
        """Whether all limits are so many standard errors from their estimates."""
        (_, wald), *others = self._methods
        return (
            not others
            and isinstance(wald, Wald)
            and not wald.skewness.any()
            and bool(wald.errors.all())
        )

    def t_values(self, null: Array) -> Array:
        """Return the t values that have the p-values of those methods."""
        found, null = self.found, null / self.scale
        t = np.full(len(null), np.nan)
        for rows, method in self._methods:
            if isinstance(method, Wald):
                t[rows] = method.t_values(null[rows])
            else:
                pvalues = 2 * method.tails(null[rows]).min(axis=0)
                t[rows] = critical_values(pvalues.clip(1e-300, 1), found._df[rows])
        return np.copysign(t, (found._values - null) * self.scale)

    def limits(self) -> Array:
        """Return the limits at each of ``ALPHAS``: (len(ALPHAS), n, 2)."""
        limits = np.full((len(ALPHAS), len(self.values), 2), np.nan)
        for rows, method in self._methods:
            limits[:, rows] = [method.limits(alpha / 2) for alpha in ALPHAS]
        limits[limits[..., 0] == limits[..., 1]] = np.nan
        return np.sort(limits * self.scale[:, None], axis=2)


def t_test(estimates: Estimates, r_matrix: Any, use_t: bool) -> ContrastResults:
    """Test each restriction on its own."""
    matrix, null = wald.read_restriction(r_matrix, estimates._names)
    tested = _Restrictions(estimates, matrix, use_t)
    errors = np.abs(tested.scale) * tested.found._errors
    results = wald.t_test(
        tested.values, tested.t_values(null), errors, tested.found._df
    )
    if not tested.is_wald:
        results.limits = tested.limits()
    return results


def wald_test(
    estimates: Estimates,
    r_matrix: Any,
    use_f: bool | None,
    added: sparse.csr_array | None = None,
) -> ContrastResults:
    """Test the restrictions jointly. One alone has the p-value of ``t_test``.

    ``added`` : (n, n_added) are the parts of further rows in the estimates.
    """
    matrix, null = wald.read_restriction(r_matrix, estimates._names)
    check_joint(len(matrix), "This test", "Test fewer at once.")
    wald.check_independent(matrix)
    tested = _Restrictions(estimates, matrix, use_f is not False)
    found = tested.found
    df = estimates._degrees.joint(found._variances)
    covariance = found._covariance * np.outer(tested.scale, tested.scale)
    misses = tested.values - null
    if len(matrix) == 1:
        misses, covariance = tested.t_values(null), np.ones((1, 1))
    elif found._heaped.any():  # There a standard error has no meaning.
        misses = tested.t_values(null) * np.sqrt(np.diag(covariance))
    elif added is not None:
        parts = matrix @ added
        misses, covariance = misses + parts.sum(axis=1), covariance + parts @ parts.T
    return wald.wald_test(misses, covariance, df, use_f)
