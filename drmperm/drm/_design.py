"""The basis at the distinct values, centred and whitened for the solver."""

from dataclasses import dataclass
from functools import cached_property
from math import comb
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from drmperm._checks import check_cells
from drmperm._typing import Array
from drmperm.data._sample import Sample, group_sums
from drmperm.drm._basis import Basis
from drmperm.drm._likelihood import Rule
from drmperm.drm._quadrature import Quadrature, Source
from drmperm.exceptions import InputError

MAX_PARAMETERS = 2500
_HIGHEST_POWER = 8
_COLLINEAR = 1e-10
_HIGH_LEVERAGE = 0.15
_FARTHEST = 1e8


@dataclass(frozen=True, eq=False)
class Design:
    """All that a permutation leaves alone."""

    values: Array
    rule: Rule
    transform: Array  # the solver's basis is the user's times this
    terms: list[str]
    n_occasions: int

    @classmethod
    def build(cls, sample: Sample, basis: Basis, response: object) -> Self:
        """Tabulate and check the basis."""
        y = sample.values
        if len(y) == 1:
            raise InputError(
                f"The response {response!r} is constant ({y[0]:g}), so there is no "
                "distribution to fit. Check that it is the right column."
            )
        table, names = basis.tabulate(sample)
        _check_size(sample, len(names) + 1, response)
        centre, scale, bulk = _bulk(y)
        z = (y - centre) / scale
        transform = _centre_powers(table, y, centre, scale)
        for rows in (bulk, slice(None)):
            whiten, weak = _whitening(table[rows])
            if weak is None:
                break
        else:
            raise _collinear(names, weak, table)
        q = np.empty((len(y), len(names) + 1))
        q[:, 0], q[:, 1:] = 1.0, (table + whiten[0, 1:]) @ whiten[1:, 1:]
        whiten[0, 1:] = whiten[0, 1:] @ whiten[1:, 1:]
        _draw_in_outlier(q, y, response)
        rule = Rule(q, sample.mass, z, np.arange(len(y)))
        terms = ["Intercept", *names]
        return cls(y, rule, transform @ whiten, terms, sample.n_occasions)

    def on(self, sample: Sample) -> Self:
        """Return the same basis for a sample that has some of these values."""
        rows = np.searchsorted(self.values, sample.values)
        q, z = self.rule.q[rows], self.rule.z[rows]
        rule = Rule(q, sample.mass, z, np.arange(len(rows)))
        return type(self)(
            sample.values, rule, self.transform, self.terms, self.n_occasions
        )

    @cached_property
    def source(self) -> Source:
        # A quantile that this leaves in doubt goes to the full sums. The more values,
        # the likelier that is, and the more it costs.
        accuracy = float(np.clip(0.1 / len(self.values) ** 2, 1e-12, 1e-7))
        return Source(self.values, self.rule, accuracy)

    @cached_property
    def quadrature(self) -> Quadrature | None:
        return Quadrature.build(self.source)

    @cached_property
    def outliers(self) -> Array:
        """The values of which one row alone has much leverage on the fit."""
        root = np.linalg.qr(self.rule.q * np.sqrt(self.rule.mass)[:, None])[0]
        leverage = np.einsum("ud,ud->u", root, root) / np.maximum(self.rule.mass, 1)
        return np.flatnonzero(leverage > _HIGH_LEVERAGE)

    def totals(self, sample: Sample) -> Array:
        """Return the sums of the basis over each occasion after the first."""
        rows = self.rule.q[sample.rank] * sample.weight[:, None]
        return group_sums(sample.time, rows, self.n_occasions)[1:].reshape(-1, 1)

    def sizes(self, totals: Array) -> Array:
        """Return the weight of every occasion."""
        later = totals[:: len(self.terms)]
        return np.vstack([self.rule.mass.sum() - later.sum(axis=0), later])

    def null_fit(self, totals: Array) -> Array:
        """Return the coefficients under which all occasions are alike."""
        beta, sizes = np.zeros_like(totals), self.sizes(totals)
        beta[:: len(self.terms)] = np.log(sizes[1:] / sizes[0])
        return beta


def _check_size(sample: Sample, d: int, response: object) -> None:
    if len(sample.values) < d:
        raise InputError(
            f"The response {response!r} has only {len(sample.values)} distinct values, "
            f"fewer than the {d} terms of the basis with its intercept. Use a smaller "
            "basis, such as 'y'."
        )
    cure = "Group the occasions, or keep only those that matter."
    if (count := d * (sample.n_occasions - 1)) > MAX_PARAMETERS:
        raise InputError(
            f"{sample.n_occasions} occasions and {d} terms make {count:,} parameters, "
            f"above the limit of {MAX_PARAMETERS:,}. Use a smaller basis. {cure}"
        )
    check_cells(len(sample.values) * sample.n_occasions, "The fitted masses", cure)


def _bulk(y: Array) -> tuple[float, float, slice]:
    """Return a centre, a scale, and a spread of the values that are not far out."""
    low, centre, high = (float(y[round(p * (len(y) - 1))]) for p in (0.2, 0.5, 0.8))
    scale = (high - low) / 2
    start, stop = np.searchsorted(y, [centre - 30 * scale, centre + 30 * scale])
    return centre, scale, slice(start, stop, 1 + (stop - start) // 20_000)


def _centre_powers(table: Array, y: Array, centre: float, scale: float) -> Array:
    """Replace y, y^2, ... in place by powers of the centred response.

    They span the same space, and on a large offset y^2 has lost the digits that
    matter. Returns the matrix that expresses the new columns in the old.
    """
    transform = np.eye(table.shape[1] + 1)
    found, top = [(0, 1.0)], int(np.abs(y).argmax())
    few = slice(None, None, 1 + len(y) // 8)
    with np.errstate(all="ignore"):
        for power in range(1, _HIGHEST_POWER + 1):
            factors = table[top] / y[top] ** power
            match = (
                j
                for j, c in enumerate(factors)
                if c and np.isfinite(c)
                if all(
                    np.allclose(table[rows, j], c * y[rows] ** power, 4e-15, 0)
                    for rows in (few, slice(None))
                )
            )
            if (j := next(match, None)) is None:
                break
            found.append((j + 1, factors[j]))
    for power, (column, _) in enumerate(found[1:], 1):
        table[:, column - 1] = ((y - centre) / scale) ** power
        for lower, (row, factor) in enumerate(found[: power + 1]):
            share = comb(power, lower) * (-centre / scale) ** (power - lower)
            transform[row, column] = share / scale**lower / factor
    return transform


def _whitening(table: Array) -> tuple[Array, int | None]:
    """Return minus the means and the whitening matrix, or the first weak column."""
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
            "they are errors or codes for missing, or use a basis in log y."
        )


def _collinear(names: list[str], weak: int | None, table: Array) -> InputError:
    column = table[:, weak]
    if np.ptp(column) <= 10 * _COLLINEAR * np.abs(column).max():
        cause = "is constant on these data, like the intercept"
    else:
        cause = f"is collinear with the intercept and {', '.join(names[:weak])}"
    return InputError(
        f"The basis term {names[weak or 0]} {cause}. Remove it; or, if the response "
        "varies little around a large value, subtract that value."
    )
