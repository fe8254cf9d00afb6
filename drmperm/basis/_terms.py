"""The basis q(y): named, from a formula, or from a function."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy.interpolate import CubicSpline

from drmperm._utils.arrays import LARGEST, slices
from drmperm._utils.checks import check_cells, check_count, takes
from drmperm._utils.typing import Array
from drmperm.data._sample import Sample
from drmperm.data._scope import FUNCTIONS
from drmperm.exceptions import InputError, InputTypeError

# --------------------------------------------------------------------------------------
# A natural cubic spline with its knots where the rows are.


# The outer knots leave this share of the rows beyond them, where the spline is a line.
_TAIL = 0.002
# Where a log cannot be taken, the scale bends at this quantile of the sizes of y.
_BEND = 0.1
MAX_TERMS = 50


class _QuantileSpline:
    """A natural cubic spline with knots at quantiles: ``qspline`` in a formula.

    It has ``df`` terms without the intercept, or as many as the values allow. With
    ``log`` it is a spline in log y or, if some values are not positive, in asinh(y /
    c), which is like a log far from 0. Neither depends on the units.

    As a stateful transform of patsy's, it keeps its knots for new values.
    """

    def memorize_chunk(self, y: Any, df: int, log: bool = False) -> None:
        y = np.asarray(y, dtype=float)
        df = min(check_count(df, "df"), MAX_TERMS + 1)
        self._bend = 0.0
        if log and y.min() <= 0:
            self._bend = np.quantile(np.abs(y[y != 0]), _BEND)
        values, counts = np.unique(self._scaled(y, log), return_counts=True)
        self._knots = values[_knot_places(counts, min(df + 1, len(values)))]

    def memorize_finish(self) -> None:
        """Do nothing more: all responses come in one chunk."""

    def transform(self, y: Any, df: int, log: bool = False) -> Array:
        knots = self._knots
        scaled = self._scaled(np.asarray(y, dtype=float), log)
        values, place = np.unique(scaled, return_inverse=True)
        # Each term is 1 at a knot of its own and 0 at the others.
        terms = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
        inside = values.clip(knots[0], knots[-1])
        table = terms(inside)
        beyond = values != inside
        table[beyond] += (values - inside)[beyond, None] * terms(inside[beyond], 1)
        return table[place]

    def _scaled(self, y: Array, log: bool) -> Array:
        if not log:
            return y
        return np.arcsinh(y / self._bend) if self._bend else np.log(y)


qspline = patsy.stateful_transform(_QuantileSpline)


def _knot_places(counts: Array, n_knots: int) -> Array:
    """Return the places of distinct values that lie at even quantiles of the rows.

    ``counts`` has the rows at each value. A tied value can take only one knot, so its
    count is capped at about the rows between two knots.
    """
    weights = counts.astype(float)
    for _ in range(n_knots):
        weights = np.minimum(weights, np.ceil(weights.sum() / n_knots))
    levels = np.linspace(_TAIL, 1 - _TAIL, n_knots)
    places = np.searchsorted(weights.cumsum(), levels * weights.sum() * (1 - 1e-12))
    steps = np.arange(n_knots)
    apart = np.maximum.accumulate(places - steps)
    return np.minimum(apart, len(counts) - n_knots) + steps


# --------------------------------------------------------------------------------------
# The classes of basis, and the checks of their terms.


_MANY_ROWS = 2000
_GLIMPSED_ROWS = 500

_TERMS: dict[str, Callable[[Array], Array]] = {
    "y": lambda y: y,
    "I(y ** 2)": np.square,
    "np.log(y)": np.log,
    "I(np.log(y) ** 2)": lambda y: np.log(y) ** 2,
    "np.log(np.abs(y))": lambda y: np.log(np.abs(y)),
}
NAMED = {
    "normal": ("y", "I(y ** 2)"),
    "gamma": ("np.log(y)", "y"),
    "lognormal": ("np.log(y)", "I(np.log(y) ** 2)"),
    "general": ("np.log(np.abs(y))", "y", "I(y ** 2)"),
}


@dataclass(frozen=True)
class Basis(ABC):
    """The terms after the intercept. ``text`` is how the user wrote them."""

    text: str

    @abstractmethod
    def columns(self, y: Array) -> tuple[Array, list[str]]:
        """Return a column for each term, and their names."""

    def at(self, points: Array, y: Array) -> Array:
        """Return the columns at some points, with the knots that ``y`` gives."""
        return self._call(points)[0]

    def tabulate(self, sample: Sample) -> tuple[Array, list[str]]:
        """Return the terms at the distinct values, a column for each, and their names.

        Refuses terms that are not finite, or that depend on a row's position.
        """
        # All rows are passed, since knots and centres depend on how often values occur.
        y = sample.y
        if len(y) > _MANY_ROWS:
            self._glimpse(y)
        rows, names = self._call(y)
        check_term_count(len(names))
        _check_finite(rows, names, sample)
        table = rows[np.searchsorted(sample.rank, np.arange(len(sample.values)))]
        backwards = self._call(y[::-1])[0][::-1]
        slack = 1e-9 * np.abs(rows).max(axis=0)
        for part in slices(len(y), len(names)):
            others = (table[sample.rank[part]], backwards[part])
            if (
                backwards.shape != rows.shape
                or not (np.abs(np.array(others) - rows[part]) <= slack).all()
            ):
                raise InputError(
                    f"The basis {self.text!r} gives different results for the same "
                    "value. Each term must be a function of the response alone."
                )
        return table, names

    def _glimpse(self, y: Array) -> None:
        """Find too many terms on a few rows, before they fill the memory."""
        count = 1
        with suppress(Exception):  # Only all rows can show whether an error is real.
            count = max(len(self._call(y[:: len(y) // _GLIMPSED_ROWS])[1]), 1)
        check_term_count(count)
        check_cells(2 * count * len(y), "The basis, with its copy,", "Use fewer terms.")

    def _call(self, y: Array) -> tuple[Array, list[str]]:
        with np.errstate(all="ignore"):
            return self.columns(y.copy())


@dataclass(frozen=True)
class NamedBasis(Basis):
    """One of the four bases that have a name."""

    def columns(self, y: Array) -> tuple[Array, list[str]]:
        names = list(NAMED[self.text])
        return np.column_stack([_TERMS[name](y) for name in names]), names

    def tabulate(self, sample: Sample) -> tuple[Array, list[str]]:
        table, names = self._call(sample.values)
        if not np.isfinite(table).all():
            _check_finite(table[sample.rank], names, sample)
        return table, names


@dataclass(frozen=True)
class FunctionBasis(Basis):
    """The user's function from a vector to a matrix."""

    function: Callable[[Array], Any]

    def columns(self, y: Array) -> tuple[Array, list[str]]:
        if not takes(self.function, 1):
            raise InputTypeError(
                f"The basis {self.text!r} must take one argument, the responses."
            )
        result = self.function(y)
        try:
            listed = isinstance(result, list | tuple) and np.ndim(result[0]) == 1
            wide = listed and len(result[0]) == len(y) != len(result)
            matrix = np.column_stack(result) if wide else np.asarray(result)
            matrix = matrix.astype(float, casting="same_kind")
        except (IndexError, TypeError, ValueError):
            matrix = np.empty(0)
        if matrix.ndim not in (1, 2) or len(matrix) != len(y) or not matrix.size:
            raise InputTypeError(
                f"The basis function must return numbers with a row for each of the "
                f"{len(y)} values and a column for each term, not {result!r:.60}."
            )
        matrix = matrix.reshape(len(y), -1)
        if isinstance(result, pd.DataFrame) and result.columns.is_unique:
            names = [str(name) for name in result.columns]
        else:
            names = [f"q{j + 1}" for j in range(matrix.shape[1])]
        if len(names) > 1 and (matrix[:, 0] == 1).all():  # our intercept, given again
            named = isinstance(result, pd.DataFrame)
            return matrix[:, 1:], names[1:] if named else names[:-1]
        return matrix, names


class _Factor(patsy.EvalFactor):
    """A factor that is computed from ``y`` but shown as the user wrote it."""

    def __init__(self, label: str, code: str) -> None:
        super().__init__(code)
        self.label = label

    def name(self) -> str:
        return self.label


@dataclass(frozen=True)
class FormulaBasis(Basis):
    """Terms for patsy, each a product of factors (label, code in ``y``)."""

    terms: Sequence[Sequence[Sequence[str]]]
    scope: Mapping[str, Any]  # what the code needs of the caller's names

    def at(self, points: Array, y: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.columns(y, points)[0]

    def columns(self, y: Array, at: Array | None = None) -> tuple[Array, list[str]]:
        """Return the columns at ``at``, or else at ``y``, and their names.

        Knots and centres always come from ``y``.
        """
        keep_all = patsy.NAAction(NA_types=[])
        terms = [patsy.Term([_Factor(*factor) for factor in t]) for t in self.terms]
        try:
            matrix = patsy.dmatrix(
                patsy.ModelDesc([], [patsy.INTERCEPT, *terms]),
                {"y": y},
                eval_env=patsy.EvalEnvironment([{**IN_SCOPE, **self.scope}]),
                NA_action=keep_all,
            )
            info, wanted = matrix.design_info, matrix
            if at is not None:
                (wanted,) = patsy.build_design_matrices([info], {"y": at}, keep_all)
        except Exception as error:
            raise InputError(
                f"The basis {self.text!r} cannot be computed: "
                f"{str(error).splitlines()[0]}. Correct that term."
            ) from error
        matrix = np.asarray(matrix)
        kept: list[int] = []
        for part in list(info.term_slices.values())[1:]:
            # The columns of cr() add up to the intercept.
            redundant = np.allclose(matrix[:, part].sum(axis=1), 1, rtol=0, atol=1e-10)
            skip = redundant and part.stop - part.start > 1
            kept += range(part.start + skip, part.stop)
        return np.asarray(wanted)[:, kept], [info.column_names[j] for j in kept]


@dataclass(frozen=True)
class AutoBasis(Basis):
    """Stands for the basis that will be chosen once there are data."""

    text: str = "auto"

    def columns(self, y: Array) -> tuple[Array, list[str]]:
        raise NotImplementedError("The basis has not been chosen yet.")


@dataclass(frozen=True)
class LostBasis(Basis):
    """A basis of saved results that needed the user's own code."""

    def columns(self, y: Array) -> tuple[Array, list[str]]:
        raise InputError(
            f"The basis {self.text!r} uses functions or variables that are not saved "
            "with results. Build the model from the data again.",
            reason="its code was not saved",
        )


IN_SCOPE: dict[str, Any] = FUNCTIONS | {"qspline": qspline}


def check_term_count(count: int) -> None:
    """Refuse a basis that has no terms or too many."""
    if not count:
        raise InputError(
            "The basis has no term beside the intercept, so it cannot tell occasions "
            "apart. Add one, or use a named basis such as 'normal'."
        )
    if count > MAX_TERMS:
        raise InputError(
            f"The basis has at least {count:,} terms, above the limit of {MAX_TERMS}. "
            "Two to six usually serve best.",
            reason="too many parameters",
        )


def _check_finite(rows: Array, names: list[str], sample: Sample) -> None:
    bad = ~(np.abs(rows) < LARGEST)
    if not bad.any():
        return
    term = int(bad.any(axis=0).argmax())
    value = sample.y[bad[:, term]][0]
    cure = "Rescale the response, or choose another basis."
    reason = "a term is not finite"
    if value <= 0:
        reason = "a log needs positive values"
        cure = (
            "A log needs positive values, and no row is dropped for you: choose a "
            "basis without it, such as 'normal' or 'auto', or remove or shift those "
            "values."
        )
    raise InputError(
        f"The basis term {names[term]} is not a usable number where the response is "
        f"{value:g} ({bad[:, term].sum():,} of {len(rows):,} rows). {cure}",
        reason=reason,
    )
