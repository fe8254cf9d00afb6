"""Replicate weights: how a user describes them, and what a panel keeps of them."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drmperm._utils.arrays import slices
from drmperm._utils.checks import (
    check_choice,
    check_flag,
    check_number,
    check_numbers,
    listing,
    warn,
)
from drmperm._utils.pickling import PicklesPublicly
from drmperm._utils.typing import Array, Label
from drmperm.data._columns import as_frame, get_column, is_missing
from drmperm.data._numbers import to_numbers
from drmperm.exceptions import DataWarning, InputError, InputTypeError
from drmperm.reporting._format import counted

_METHODS = ("brr", "fay", "jackknife", "bootstrap", "sdr")
# On average, the replicates of a weight lie within this factor of it.
_SAME_SCALE = 1.5


class Replicates(PicklesPublicly):
    """The replicate weights of a survey, for ``replicates=`` of a panel or a model.

    The variance of an estimate is the sum over the R replicates of a scale times
    the squared distance of the replicate's estimate from it.

    Parameters
    ----------
    columns : list, str or array_like
        Their names, a regular expression as in ``DataFrame.filter``, or a table with
        a column for each. They are full replicate weights, not multipliers.
    method : {"brr", "fay", "jackknife", "bootstrap", "sdr"}, optional
        It sets the scale: 1/R, 1/(R (1 - rho)^2), (R - 1)/R, 1/(R - 1) or 4/R.
        ``"sdr"`` is successive differences. A stratified jackknife needs ``scale``.
    rho : float, optional
        Fay's coefficient.
    scale : float or array_like, optional
        One scale, or one for each replicate, in place of the method's.
    mse : bool
        Whether distances are from the estimate, or from the mean of the replicates.
    df : float, optional
        The degrees of freedom. By default, R - 1.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber().assign(w=1.0)
    >>> for i, mill in enumerate(data.mill.unique()):
    ...     data[f"w{i}"] = (data.mill != mill) * 66 / 65
    >>> jackknife = dp.Replicates("^w[0-9]", "jackknife")
    >>> panel = dp.Panel.from_frame(
    ...     data, "mor", "year", weights="w", replicates=jackknife
    ... )
    >>> dp.estimate(panel, "mean").change().bse.round(2).item()
    0.89
    """

    def __init__(
        self,
        columns: Any,
        method: str | None = None,
        *,
        rho: float | None = None,
        scale: Any = None,
        mse: bool = True,
        df: float | None = None,
    ) -> None:
        if method is None and scale is None:
            raise InputError(
                f"Replicates need a method ({listing(_METHODS)}) or scale=. The "
                "survey's documentation gives its formula for the variance."
            )
        self.columns = columns
        self.method = method and check_choice(method, "method", _METHODS)
        self.rho = None if rho is None else check_number(rho, "rho")
        self.scale = None if scale is None else check_numbers(scale, "scale")
        self.mse = check_flag(mse, "mse")
        self.df = None if df is None else check_number(df, "df")
        self._check()

    def _check(self) -> None:
        if self.method == "fay" and self.rho is None and self.scale is None:
            raise InputError(
                "Fay's method needs rho=, which the survey's documentation gives. It "
                "is often 0.5."
            )
        if self.rho is not None and self.method != "fay":
            raise InputError("rho is Fay's coefficient: give method='fay' with it.")
        if self.rho is not None and not 0 <= self.rho < 1:
            raise InputError(f"rho must be at least 0 and below 1, not {self.rho:g}.")
        scale = self.scale
        if scale is not None and not (scale.min() >= 0 and 0 < scale.max() < np.inf):
            raise InputError("scale must be finite and not negative, and not all 0.")
        if self.df is not None and self.df < 1:
            raise InputError(f"df must be at least 1, not {self.df:g}.")

    def __repr__(self) -> str:
        return f"<Replicates by {self.method or 'a given scale'}>"


@dataclass(frozen=True, eq=False)
class ReplicateWeights:
    """``weights`` : (n_rows, R) are in the caller's order, and ``scale`` is (R,)."""

    weights: Array
    scale: Array
    mse: bool
    df: float
    method: str


def replicate_columns(
    given: Any, frame: pd.DataFrame, roles: dict[str, Label]
) -> tuple[list[pd.Series], list[Label]]:
    """Return the replicates' columns, and the names of those that are the frame's."""
    if not isinstance(given, Replicates):
        raise InputTypeError(
            "replicates must be drmperm.Replicates(columns, method), not "
            f"{given!r:.40}."
        )
    if "weights" not in roles:
        raise InputError("Replicates need the main weights too: give weights=.")
    names = given.columns
    if isinstance(names, str):
        names = _matching(names, frame)
    elif np.ndim(names) != 1:
        return _table(names, frame), []
    names = list(names)
    if len(set(names)) < len(names):
        raise InputError("A replicate is named twice. Name each once.")
    for role, name in roles.items():
        if name in names:
            raise InputError(
                f"The replicates include {name!r}, which is given as {role}. Leave it "
                "out; in a pattern, ask for a digit from 1 up, as in r'^wt[1-9]'."
            )
    return [get_column(frame, name, "a replicate") for name in names], names


def _matching(pattern: str, frame: pd.DataFrame) -> list[Label]:
    try:
        names = [name for name in frame.columns if re.search(pattern, str(name))]
    except re.error as error:
        raise InputError(
            f"The replicates' pattern {pattern!r} is no regular expression ({error}). "
            "Correct it, or list the names."
        ) from error
    if not names:
        raise InputError(
            f"The replicates' pattern {pattern!r} matches no column of "
            f"{listing(frame.columns)}. Check its letter case, or give the replicates "
            "themselves as a table."
        )
    return names


def _table(table: Any, frame: pd.DataFrame) -> list[pd.Series]:
    if np.ndim(table) != 2 or len(table) != len(frame):
        raise InputError(
            f"A table of replicates needs a row for each of the {len(frame):,} rows "
            f"and a column for each replicate, not the shape {np.shape(table)}."
        )
    if isinstance(table, pd.DataFrame) and not table.index.equals(frame.index):
        raise InputError(
            "The index of the replicates disagrees with that of the data. Put them in "
            "one frame, or pass .to_numpy() to pair the rows by position."
        )
    own = (
        as_frame(table)
        if hasattr(table, "columns")
        else pd.DataFrame(table, copy=False)
    )
    return [column.set_axis(frame.index) for _, column in own.items()]


def read_replicates(
    given: Replicates, columns: list[pd.Series], kept: Array, main: Array
) -> ReplicateWeights:
    """Check the replicates of the rows ``kept``, whose ``main`` weights are known."""
    count = len(columns)
    if count < 2:
        raise InputError(
            f"There is {counted(count, 'replicate')}, and a variance needs several. "
            "Check their pattern or their list."
        )
    weights = np.empty((len(main), count))
    for part in slices(count, len(main), 1 << 22):
        weights[:, part] = np.array([_numbers(own, kept) for own in columns[part]]).T
    _check_whole(weights, main)
    if given.method == "brr" and given.scale is None and weights.min() > 0:
        warn(
            DataWarning(
                "No replicate weight is 0, but BRR leaves out half of the sample each "
                "time. If these are Fay's weights, the standard errors are too small: "
                "use the method 'fay', with rho."
            )
        )
    scale = _scale_of(given, count) if given.scale is None else given.scale
    if len(scale) not in (1, count):
        raise InputError(
            f"scale has {len(scale)} entries, but there are {count} replicates. Give "
            "one for each, or one for all."
        )
    df = given.df or count - 1
    method = given.method or "own scale"
    return ReplicateWeights(weights, scale * np.ones(count), given.mse, df, method)


def check_none_lost(columns: list[pd.Series], main: pd.Series) -> None:
    """Warn if rows that have no main weight, and so are left out, have replicates."""
    zero = (pd.to_numeric(main, errors="coerce") == 0).fillna(False).to_numpy(bool)
    own = (pd.to_numeric(column[zero], errors="coerce").fillna(0) for column in columns)
    if zero.any() and any(values.any() for values in own):
        warn(
            DataWarning(
                f"Some rows have a weight of 0 in {main.name!r}, but not in every "
                "replicate. They are left out of the replicates too. To keep them "
                "there, give them a tiny weight."
            )
        )


def _numbers(column: pd.Series, kept: Array) -> Array:
    column = column if kept.all() else column[kept]
    if (gaps := is_missing(column)).any():
        raise InputError(
            f"The replicate {column.name!r} has a missing value in row "
            f"{column.index[gaps][:1].tolist()[0]!r}. Give every row all its "
            "replicates: 0 if it is left out of one."
        )
    return to_numbers(column)


def _check_whole(weights: Array, main: Array) -> None:
    """Refuse replicates that do not vary about the main weights."""
    usual = weights.mean(axis=1)
    if 2 * np.abs(usual - 1).sum() < np.abs(usual - main).sum():
        raise InputError(
            "The replicates look like factors: they average 1, and not the main "
            "weight. Multiply each of them by the main weight."
        )
    ratio = usual.sum() / main.sum()
    if not 1 / _SAME_SCALE < ratio < _SAME_SCALE:
        raise InputError(
            f"The replicates average {ratio:.3g} times the main weights, but must be "
            "versions of them. Check that both are for the same units, and on one "
            "scale."
        )


def _scale_of(given: Replicates, count: int) -> Array:
    scales = {
        "brr": 1 / count,
        "fay": 1 / (count * (1 - (given.rho or 0)) ** 2),
        "jackknife": (count - 1) / count,
        "bootstrap": 1 / (count - 1),
        "sdr": 4 / count,
    }
    return np.array([scales[str(given.method)]])
