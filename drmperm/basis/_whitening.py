"""Centre and whiten a basis, so that the solver loses no digits to its scale."""

from math import comb

import numpy as np
from scipy.linalg import solve_triangular

from drmperm._utils.checks import check_cells
from drmperm._utils.typing import Array
from drmperm.basis._terms import Basis
from drmperm.core._table import BasisTable
from drmperm.data._sample import Sample
from drmperm.exceptions import InputError

MAX_PARAMETERS = 2500
# Whitened terms that agree to this are the same, even on another machine.
SAME_BASIS = 1e-5
_HIGHEST_POWER = 8
# A term that the earlier ones match to this share of its size adds only rounding.
_COLLINEAR = 1e-10
# The square of a whitened term beyond this leaves no digits for the other values.
_FARTHEST = 1e8
# The bulk lies within _BULK_REACH scales of the centre. Of its values, _BULK_VALUES
# are enough to whiten by.
_BULK_REACH = 30
_BULK_VALUES = 20_000
# A term is a power of y if they agree to a few last digits.
_SAME_POWER = 4e-15


def build_table(sample: Sample, basis: Basis, response: object) -> BasisTable:
    """Tabulate, check and whiten the basis."""
    y = sample.values
    if len(y) == 1:
        raise InputError(
            f"The response {response!r} is constant ({y[0]:g}), so there is no "
            "distribution to fit. Check that it is the right column.",
            reason="the response is constant",
        )
    columns, names = basis.tabulate(sample)
    _check_size(sample, len(names) + 1, response)
    centre, scale, bulk = _bulk(y)
    to_centred = _centre_powers(columns, y, centre, scale)
    for rows in (bulk, slice(None)):
        whiten, weak = _whitening(columns[rows])
        if weak is None:
            break
    else:
        raise _collinear(names, weak, columns)
    q = np.ones((len(y), len(names) + 1))
    q[:, 1:] = (columns + whiten[0, 1:]) @ whiten[1:, 1:]
    whiten[0, 1:] = whiten[0, 1:] @ whiten[1:, 1:]
    _draw_in_outlier(q, y, response)
    z = (y - centre) / scale
    return BasisTable.of(sample, q, z, to_centred @ whiten, ["Intercept", *names])


def extended(table: BasisTable, basis: Basis, y: Array, new: Array) -> Array:
    """Return the whitened basis at ``new`` values, for a table of the responses ``y``.

    The terms are evaluated at the table's values too, and regressed on the table there.
    That finds the whitening again, and shows if the terms are no longer the same.
    """
    points = np.r_[table.values, new]
    columns = basis.at(points, y)
    _centre_powers(columns, points, *_bulk(table.values)[:2])
    columns = np.column_stack([np.ones(len(points)), columns])
    columns[~np.isfinite(columns).all(axis=1)] = np.nan
    # A lone outlier may have been drawn in.
    rows = np.flatnonzero(np.square(table.rule.q).max(axis=1) <= _FARTHEST)
    old, wanted = columns[rows], table.rule.q[rows]
    if old.shape == wanted.shape and not np.isnan(old).any():
        sizes = np.abs(old).max(axis=0).clip(1e-300)
        terms = columns / sizes @ np.linalg.lstsq(old / sizes, wanted, rcond=None)[0]
        if np.allclose(terms[rows], wanted, SAME_BASIS, SAME_BASIS):
            return terms[len(table.values) :]
    raise InputError(
        f"The basis {basis.text!r} cannot be taken to new values: its terms depend on "
        "all the responses, or on a variable that has changed. Write its knots and "
        "centres as numbers, or ask for values that are in the data."
    )


def _check_size(sample: Sample, n_terms: int, response: object) -> None:
    if len(sample.values) < n_terms:
        raise InputError(
            f"The response {response!r} has only {len(sample.values)} distinct values, "
            f"fewer than the {n_terms} terms of the basis with its intercept. Use a "
            "smaller basis, such as 'y'.",
            reason="too few distinct values",
        )
    cure = "Group the occasions, or keep only those that matter."
    if (count := n_terms * (sample.n_occasions - 1)) > MAX_PARAMETERS:
        raise InputError(
            f"{sample.n_occasions} occasions and {n_terms} terms make {count:,} "
            f"parameters, above the limit of {MAX_PARAMETERS:,}. Use a smaller basis. "
            f"{cure}",
            reason="too many parameters",
        )
    check_cells(len(sample.values) * sample.n_occasions, "The fitted masses", cure)


def _bulk(y: Array) -> tuple[float, float, slice]:
    """Return a robust centre and scale of the ascending ``y``, and its bulk's slice.

    The centre is the median, and the scale is half the distance from the 20th to the
    80th percentile. The slice takes evenly spaced places, and leaves out far outliers.
    """
    low, centre, high = (float(y[round(p * (len(y) - 1))]) for p in (0.2, 0.5, 0.8))
    scale = (high - low) / 2
    start, stop = np.searchsorted(
        y, [centre - _BULK_REACH * scale, centre + _BULK_REACH * scale]
    )
    return centre, scale, slice(start, stop, 1 + (stop - start) // _BULK_VALUES)


def _agree(column: Array, power: Array) -> bool:
    return bool((np.abs(column - power) <= _SAME_POWER * np.abs(power)).all())


def _centre_powers(table: Array, y: Array, centre: float, scale: float) -> Array:
    """Replace the columns y, y^2, ... in place by powers of (y - centre) / scale.

    They span the same space, and on a large offset y^2 has lost the digits that matter.
    Returns the matrix T for which [1, new columns] = [1, old columns] T.
    """
    transform = np.eye(table.shape[1] + 1)
    power_columns = [(0, 1.0)]  # the column of each power, and its factor
    top = int(np.abs(y).argmax())
    few = slice(None, None, 1 + len(y) // 8)
    with np.errstate(all="ignore"):
        for power in range(1, _HIGHEST_POWER + 1):
            factors = table[top] / y[top] ** power
            match = (
                j
                for j, c in enumerate(factors)
                if c and np.isfinite(c)
                if all(
                    _agree(table[rows, j], c * y[rows] ** power)
                    for rows in (few, slice(None))
                )
            )
            if (j := next(match, None)) is None:
                break
            power_columns.append((j + 1, factors[j]))
    for power, (column, _) in enumerate(power_columns[1:], 1):
        table[:, column - 1] = ((y - centre) / scale) ** power
        for lower, (row, factor) in enumerate(power_columns[: power + 1]):
            share = comb(power, lower) * (-centre / scale) ** (power - lower)
            transform[row, column] = share / scale**lower / factor
    return transform


def _whitening(table: Array) -> tuple[Array, int | None]:
    """Return the whitening of the columns of ``table``, and the first collinear one.

    The first row of the matrix has minus the means. Its lower right block W gives
    (table - means) W the identity as covariance. The matrix is of use only if no column
    is collinear, and the second result is then None.
    """
    n, d = table.shape
    whiten = np.eye(d + 1)
    if n <= d:
        return whiten, d - 1
    whiten[0, 1:] = -table.mean(axis=0)
    r = np.linalg.qr(table + whiten[0, 1:], mode="r") / np.sqrt(n)
    sizes = np.sqrt(np.mean(table**2, axis=0))
    weak = np.abs(np.diag(r)) <= _COLLINEAR * sizes
    if not weak.any():
        whiten[1:, 1:] = solve_triangular(r, np.eye(d), check_finite=False)
        # Whitening also magnifies the rounding errors of the earlier columns.
        weak = _COLLINEAR * sizes @ np.abs(whiten[1:, 1:]) >= 1
    return whiten, int(weak.argmax()) if weak.any() else None


def _draw_in_outlier(q: Array, y: Array, response: object) -> None:
    """Scale down the basis at a lone value that would round the others away.

    Only its direction matters by then: the fit changes by about 1e-7.
    """
    if max(q.max(), -q.min()) <= _FARTHEST:
        return
    size = np.abs(q).max(axis=1)
    if np.count_nonzero(size > np.sqrt(_FARTHEST)) == 1:
        q[size.argmax(), 1:] *= _FARTHEST / size.max()
    elif size.max() > 1000 * _FARTHEST:
        raise InputError(
            f"In the response {response!r}, values such as {y[size.argmax()]:g} lie so "
            "far from the rest that rounding would decide the fit. Correct them if "
            "they are errors or codes for missing, or use a basis in log y.",
            reason="values too far out",
        )


def _collinear(names: list[str], weak: int | None, table: Array) -> InputError:
    """Return the error for the constant or collinear column ``weak`` of ``table``."""
    column = table[:, weak]
    if np.ptp(column) <= 10 * _COLLINEAR * np.abs(column).max():
        cause = "is constant on these data, like the intercept"
        reason = "a term is constant"
    else:
        cause = f"is collinear with the intercept and {', '.join(names[:weak])}"
        reason = "a term is collinear"
    return InputError(
        f"The basis term {names[weak or 0]} {cause}. Remove it; or, if the response "
        "varies little around a large value, subtract that value.",
        reason=reason,
    )
