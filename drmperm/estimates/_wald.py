"""Read linear restrictions, and compute their t and Wald tests from arrays."""

from collections.abc import Sized
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy.linalg import solve_triangular

from drmperm._utils.checks import listing, unknown
from drmperm._utils.typing import Array
from drmperm.exceptions import InputError
from drmperm.reporting._contrast import ContrastResults

# A correlation matrix with a smaller eigenvalue is singular but for rounding.
_SINGULAR = 1e-12
# SciPy's F distribution needs finite degrees of freedom.
_MANY_DEGREES = 1e12
# With fewer, even the adjusted Wald test strays from its level.
_DEGREES_PER_RESTRICTION = 2


def read_restriction(r_matrix: Any, names: list[str]) -> tuple[Array, Array]:
    """Return R and q of the hypothesis R params = q, written as in statsmodels."""
    r_matrix = _by_label(r_matrix, names)
    if isinstance(r_matrix, Sized) and np.iterable(r_matrix) and not len(r_matrix):
        raise InputError(
            f"There is no restriction to test. Give equations in {listing(names)}."
        )
    if isinstance(r_matrix, list) and all(isinstance(r, str) for r in r_matrix):
        r_matrix = ", ".join(r_matrix)
    if isinstance(r_matrix, str):  # patsy names I(y**2) as I(y ** 2); accept both.
        for name in names:
            if " " in name and name.replace(" ", "") not in names:
                r_matrix = r_matrix.replace(name.replace(" ", ""), name)
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(r_matrix)
    except (
        patsy.PatsyError,
        ArithmeticError,
        IndexError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(
            f"The restriction {r_matrix!r:.80} cannot be read: "
            f"{str(error).splitlines()[0]}. Give a matrix with {len(names)} columns, "
            f"or equations in {listing(names)}."
        ) from error
    if not (
        np.isfinite(constraint.coefs).all() and np.isfinite(constraint.constants).all()
    ):
        raise InputError("The restriction must consist of finite numbers.")
    return constraint.coefs, constraint.constants[:, 0]


def _by_label(given: Any, names: list[str]) -> Any:
    """Put the entries of pandas objects where their labels say, as patsy does not."""
    if isinstance(given, tuple) and len(given) == 2:
        matrix, values = given
        if isinstance(matrix, pd.DataFrame) and isinstance(values, pd.Series):
            same_rows = matrix.index.is_unique and set(matrix.index) == set(
                values.index
            )
            values = values.loc[matrix.index] if same_rows else values
        return _by_label(matrix, names), values
    if isinstance(given, list) and any(isinstance(row, pd.Series) for row in given):
        return [np.ravel(_by_label(row, names)) for row in given]
    if not isinstance(given, pd.Series | pd.DataFrame):
        return given
    table = given.to_frame().T if isinstance(given, pd.Series) else given
    if table.columns.equals(pd.RangeIndex(table.shape[1])):  # It has no labels.
        return table.to_numpy()
    for label in table.columns:
        if label not in names:
            raise unknown("label in the restriction:", label, names)
    if not table.columns.is_unique:
        raise InputError("A label is repeated in the restriction. Give each once.")
    return table.reindex(columns=names, fill_value=0).to_numpy()


def check_independent(matrix: Array) -> None:
    """Refuse restrictions of which one follows from the others."""
    if np.linalg.matrix_rank(matrix) < len(matrix):
        raise InputError(
            "Some of the restrictions repeat or contradict the others. Leave those out."
        )


def orthonormal(matrix: Array, misses: Array) -> tuple[Array, Array, Array]:
    """Restate restrictions R params = q with orthonormal rows.

    ``misses`` is R params - q. Return the new R, its misses, and columns that span the
    null space of R. On the user's scale, rows can be parallel to a dozen digits.
    """
    basis, triangle = np.linalg.qr(matrix.T, mode="complete")
    count = len(matrix)
    misses = solve_triangular(triangle[:count].T, misses, lower=True)
    return basis[:, :count].T, misses, basis[:, count:]


def t_test(effect: Array, t: Array, errors: Array, df: Array) -> ContrastResults:
    """Test each restriction on its own degrees of freedom."""
    if np.isinf(df).all():
        return ContrastResults(
            statistic=t, effect=effect, sd=errors, distribution="norm"
        )
    df_denom = float(df[0]) if len(df) == 1 else df
    return ContrastResults(t=t, effect=effect, sd=errors, df_denom=df_denom)


def wald_test(
    misses: Array, covariance: Array, df: float, use_f: bool | None
) -> ContrastResults:
    """Test the restrictions jointly, by W = misses' covariance^-1 misses.

    With an estimated covariance, W (df - k + 1) / (k df) for k restrictions is
    referred to F(k, df - k + 1), as Hotelling's T^2 is.
    """
    if not (np.diag(covariance) > 0).all() or np.isnan(misses).any():
        raise InputError(
            "The rows behind a restriction do not vary, as when no event occurred or a "
            "quantile lies in a point mass. A Wald test needs some variance: leave "
            "that restriction out."
        )
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / scale / scale[:, None]
    if not np.linalg.eigvalsh(correlation)[0] > _SINGULAR:
        raise InputError(
            f"The covariance of these {len(misses)} restrictions is singular, as when "
            "there are fewer clusters than restrictions. Test fewer at once."
        )
    value = float(misses / scale @ np.linalg.solve(correlation, misses / scale))
    count = len(misses)
    if count > 1 and df < _DEGREES_PER_RESTRICTION * count:
        raise InputError(
            f"These {count} restrictions rest on only {df:.0f} degrees of freedom, "
            "too few for a Wald test to keep its level. Test fewer at once, or use "
            "the permutation test or, for a model's parameters, el_test."
        )
    if np.isfinite(df) if use_f is None else use_f:
        df = min(df, _MANY_DEGREES)
        df_denom = max(df - count + 1, 1)
        return ContrastResults(
            F=value * df_denom / (count * df), df_num=count, df_denom=df_denom
        )
    return ContrastResults(statistic=value, distribution="chi2", df_denom=count)
