"""Replicate weights: their description by the user, their checks and their scales."""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from drmperm._utils.arrays import slices
from drmperm._utils.checks import (
    check_choice,
    check_flag,
    check_number,
    check_numbers,
    is_label,
    listing,
    refuse_slips,
)
from drmperm._utils.saving import PicklesPublicly
from drmperm._utils.typing import Array, Label
from drmperm.data._columns import as_frame, get_column, numbers_or_nan
from drmperm.data._reading import Reading
from drmperm.exceptions import InputError, InputTypeError
from drmperm.reporting._format import counted, some

# --------------------------------------------------------------------------------------
# The scales of the methods of replication, and what weights show of their method.
#
# Throughout, ``weights`` : (n_rows, R) are the replicates of ``main`` : (n_rows,).


# A weight that differs from the main one by a smaller share is the same.
SAME_WEIGHT = 1e-6
# Replicates fit a method if they vary as its own do, to within this factor.
_SAME_VARIANCE = 1.5
# So many rows are enough to tell how much the replicates vary.
_ENOUGH_ROWS = 5000


def scale_of(method: str, count: int, rho: float) -> float:
    """Return c in V = c sum_r (theta_r - theta)^2, for ``count`` replicates.

    ``rho`` is Fay's coefficient, which the other methods ignore.
    """
    return {
        "brr": 1 / count,
        "fay": 1 / (count * (1 - rho) ** 2),
        "jackknife": (count - 1) / count,
        "bootstrap": 1 / (count - 1),
        "sdr": 4 / count,
    }[method]


def stratified_scale(weights: Array, main: Array, strata: Array) -> Array | None:
    """Return the scales (R,) of a stratified jackknife, or None if it is not one.

    ``weights`` : (n_rows, R) are the replicates of ``main`` : (n_rows,). In such a
    jackknife, each replicate reweights one stratum, and a stratum of n units with m
    replicates has the scale (n - 1) / m. The strata are inferred from which rows change
    together, or else taken from the codes ``strata`` : (n_rows,).
    """
    moved = np.column_stack([abs(w - main) > SAME_WEIGHT * main for w in weights.T])
    # Unless they were calibrated, the rows of a stratum move in the same replicates.
    first = moved.argmax(axis=1)
    moves = moved.any(axis=1)
    if (moved[moves] == moved[moved.argmax(axis=0)[first[moves]]]).all():
        strata = np.where(moves, first + 1, 0)
    size = np.bincount(strata, main)
    active = np.flatnonzero(moved.any(axis=0))
    stratum_of = np.empty(len(active), np.intp)
    inside, outside = np.empty((2, len(active)))
    for i, column in enumerate(weights.T[r] for r in active):
        shifted = np.bincount(strata, abs(column - main))
        stratum_of[i] = h = np.argmax(shifted / np.where(size > 0, size, np.inf))
        # How much weight the rows that stay gain, in that stratum and elsewhere.
        stay = np.bincount(strata, main * (column > 0))
        gain = np.bincount(strata, column) - stay
        inside[i] = gain[h] / (stay[h] or np.inf)
        outside[i] = (gain.sum() - gain[h]) / ((stay.sum() - stay[h]) or np.inf)
    m = np.bincount(stratum_of)[stratum_of]
    if m[0] == weights.shape[1] or np.median(inside - 2 * abs(outside)) <= SAME_WEIGHT:
        return None
    # A paired jackknife has one replicate for two units, and two for three.
    staying = np.bincount(stratum_of, 1 / (1 + inside.clip(0)))[stratum_of] / m
    n = np.where((m == 2) & np.isclose(staying, 2 / 3, atol=0.05), 3, m.clip(2))
    scale = np.ones(weights.shape[1])
    scale[active] = (n - 1) / m
    return scale


def method_misfits(
    weights: Array, main: Array, scale: Array, method: str, names: list[Label]
) -> list[str]:
    """Say if the replicates vary by much more or less than those of the method.

    ``weights`` : (n_rows, R) are the replicates of ``main`` : (n_rows,), and ``names``
    are their columns. Under each method, a row's sum of scale * (replicate / main -
    1)^2 is near 1. Its median over the rows (for "jackknife", its upper quartile) must
    be within a factor of 1.5 of that.
    """
    rows = slice(None, None, len(main) // _ENOUGH_ROWS + 1)
    squares = (weights[rows] / main[rows, None] - 1) ** 2
    squares = squares[squares.max(axis=1) > SAME_WEIGHT**2]
    if not len(squares):
        return []
    notes = []
    unchanged = np.flatnonzero(squares.max(axis=0) <= SAME_WEIGHT**2)
    if unchanged.size and method in ("brr", "fay"):
        notes.append(
            f"The replicate {names[unchanged[0]]!r} equals the main weight, as none of "
            f"the method {method!r} does. Leave it out."
        )
    # In a stratified jackknife it is the small strata that stand out.
    level = 0.75 if method == "jackknife" else 0.5
    variance = np.quantile((squares * scale).sum(axis=1), level)
    if 1 / _SAME_VARIANCE < variance < _SAME_VARIANCE:
        return notes
    usual = np.median(squares.mean(axis=1))
    left_out = np.mean(weights[rows] == 0)
    if not left_out and usual < 1:
        guess = f"use the method 'fay', with rho={1 - np.sqrt(usual):.1f}"
        if np.isclose(usual, 1 / 4, atol=0.05):
            guess += ", or 'sdr'"
    elif usual > 1 / _SAME_VARIANCE:
        guess = "use the method 'brr' or 'bootstrap'"
    else:
        guess = "use the method 'jackknife', with strata= or scale= if it is stratified"
    return [
        *notes,
        f"The replicates do not vary as those of the method {method!r} do, so the "
        f"standard errors would be {np.sqrt(variance):.2g} times the right ones. To "
        f"judge by the weights, {guess}. If the survey's documentation gives a scale, "
        "pass it as scale=.",
    ]


# --------------------------------------------------------------------------------------
# How a user describes the replicates, how they are read, and what a panel keeps.


_METHODS = ("brr", "fay", "jackknife", "bootstrap", "sdr")
# On average, the replicates of a weight lie within this factor of it.
_SAME_SCALE = 1.5
# The weights that one replicate keeps lie within this factor of those of the others.
_STRAY = 4.0
# A row that only the replicates weigh gets this share of the mean weight.
_TRACE = 1e-14
# A cluster's factors on two occasions correlate by nearly 1 if it keeps them, and by
# nearly 0 if not. So many clusters are enough to tell which.
_RELATED = 0.5
_ENOUGH_CLUSTERS = 500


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
        ``"sdr"`` is successive differences. A stratified jackknife gets (n - 1)/n for
        a stratum of n units, or 1 for a pair with one replicate, where the weights or
        ``strata=`` show the strata; otherwise it needs ``scale``.
    rho : float, optional
        Fay's coefficient.
    scale : float or array_like, optional
        One scale, or one for each replicate, in place of the method's.
    mse : bool
        Whether distances are from the estimate, or from the mean of the replicates.
    df : float, optional
        The most degrees of freedom; by default, R - 1. A domain has no more than
        the rank of its replicate weights, less 1.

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
        self.method = (
            None if method is None else check_choice(method, "method", _METHODS)
        )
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
        if scale is not None and self.rho is not None:
            raise InputError("rho= has no effect beside scale=. Leave one out.")
        if self.df is not None and self.df < 1:
            raise InputError(f"df must be at least 1, not {self.df:g}.")

    def __repr__(self) -> str:
        return f"<Replicates by {self.method or 'a given scale'}>"


@dataclass(frozen=True, eq=False)
class ReplicateWeights:
    """A panel's replicate ``weights`` : (n_rows, R), in the caller's order.

    ``scale`` : (R,) has each replicate's factor in the variance. ``mse`` and ``df`` are
    as in ``Replicates``. ``absent`` : (n_rows,) marks the rows of any occasions without
    replicates, which keep the main weight in every replicate.
    """

    weights: Array
    scale: Array
    mse: bool
    df: float
    method: str
    absent: Array | None = None

    def of_rows(self, chosen: Array) -> Self:
        """Return the replicates of the rows that are marked."""
        if chosen.all():
            return self
        absent = None if self.absent is None else self.absent[chosen]
        return replace(self, weights=self.weights[chosen], absent=absent)


def replicate_columns(
    given: Any, frame: pd.DataFrame, roles: dict[str, Label]
) -> tuple[list[pd.Series], list[Label]]:
    """Return the columns that a ``Replicates`` describes, and their names in the frame.

    Replicates given as a table have no such names. ``roles`` maps each role in use to
    its column's name, which no replicate may have.
    """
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
    elif _dimensions(names) != 1:
        return _table(names, frame), []
    names = list(names)
    if not all(map(is_label, names)):
        raise InputTypeError("Give the replicates as names, a pattern or one table.")
    if len(set(names)) < len(names):
        raise InputError("A replicate is named twice. Name each once.")
    for role, name in roles.items():
        if name in names:
            raise InputError(
                f"The replicates include {name!r}, which is given as {role}. Leave it "
                "out; in a pattern, ask for a digit from 1 up, as in r'^wt[1-9]'."
            )
    return [get_column(frame, name, "a replicate") for name in names], names


def _dimensions(columns: Any) -> int:
    try:
        return np.ndim(columns)
    except ValueError as error:
        raise InputError(
            "The rows of the replicates' table differ in length. Give every row all "
            "its replicates, or list the names of their columns."
        ) from error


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
    """Split a table of replicates, (n_rows, R), into columns on the frame's index."""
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
    as_columns = (
        as_frame(table)
        if hasattr(table, "columns")
        else pd.DataFrame(table, copy=False)
    )
    return [column.set_axis(frame.index) for _, column in as_columns.items()]


def read_replicates(
    given: Replicates, columns: list[pd.Series], reading: Reading
) -> ReplicateWeights:
    """Check the replicates in the rows of ``reading``, and find their scales."""
    count = len(columns)
    if count < 2:
        raise InputError(
            f"There is {counted(count, 'replicate')}, and a variance needs several. "
            "Check their pattern or their list."
        )
    main, sample = reading.weights, reading.sample
    assert main is not None
    time = sample.unsort(sample.time)
    occasions = np.array(reading.description.occasions.names)
    weights = np.empty((len(main), count))
    for part in slices(count, len(main), 1 << 22):
        numbers = [_numbers(column, reading.kept) for column in columns[part]]
        weights[:, part] = np.array(numbers).T
    absent = _without_replicates(weights, main, time)
    weights[absent] = main[absent, None]
    _check_complete(weights, columns, reading.kept)
    rows = ~absent if absent.any() else slice(None)
    present = weights[rows], main[rows]
    names = [column.name for column in columns]
    _check_columns(*present, names)
    _check_scale(*present)
    slips = _odd_zeros(*present, time[rows], occasions)
    scale, method = given.scale, given.method or "own scale"
    if scale is None:
        scale = np.array([scale_of(method, count, given.rho or 0)])
        if method == "jackknife":
            strata = sample.unsort(sample.stratum[sample.cluster])[rows]
            if (by_stratum := stratified_scale(*present, strata)) is not None:
                scale, method = by_stratum, "stratified jackknife"
        if misfits := method_misfits(*present, scale, method, names):
            raise InputError(" ".join(misfits))
    if len(scale) not in (1, count):
        raise InputError(
            f"scale has {len(scale)} entries, but there are {count} replicates. Give "
            "one for each, or one for all."
        )
    if "cluster" in reading.description.names:
        has_factors = ~absent & has_main_weight(weights, main)
        slips += _unrelated(weights, main, has_factors, reading)
    refuse_slips(slips, reading.description.strict)
    return ReplicateWeights(
        weights,
        scale * np.ones(count),
        given.mse,
        given.df or count - 1,
        method,
        absent if absent.any() else None,
    )


def with_trace_weights(main: pd.Series, columns: list[pd.Series]) -> pd.Series:
    """Return the main weights, with a tiny one for each 0 that some replicate weighs.

    A row of weight 0 would be left out, and its replicate weights with it.
    """
    numbers = pd.to_numeric(main, errors="coerce").astype(float)
    zero = (numbers == 0).to_numpy(copy=True)
    if not zero.any():
        return main
    of_zeros = [pd.to_numeric(column[zero], errors="coerce") for column in columns]
    zero[zero] = np.any([replicate.fillna(0) != 0 for replicate in of_zeros], axis=0)
    if not zero.any():
        return main
    return pd.Series(
        np.where(zero, _TRACE * numbers.mean(), numbers_or_nan(main)),
        main.index,
        name=main.name,
    )


def has_main_weight(weights: Array, main: Array) -> Array:
    """Mark the rows whose main weight is real, and not a tiny stand-in for 0.

    Only for those is a replicate factor, ``weights`` : (n_rows, R) over ``main`` :
    (n_rows,), meaningful. A tiny weight is real if its replicates are tiny too.
    """
    marked = main > 1e3 * _TRACE * main.mean()
    marked[~marked] = weights[~marked].max(axis=1) < 1e3 * main[~marked]
    return marked


def _unrelated(
    weights: Array, main: Array, usable: Array, reading: Reading
) -> list[str]:
    """Say if a cluster's replicate factors are drawn anew on each occasion.

    A block's factors are weights / main - 1 in its first ``usable`` row. An occasion is
    named if the cosine of its blocks' factors with those of the same clusters' previous
    blocks is below 1/2. ``weights`` is (n_rows, R), in the caller's order.
    """
    sample, occasions = reading.sample, reading.description.occasions
    rows = np.flatnonzero(usable)
    keys = sample.unsort(sample.cluster * len(occasions) + sample.time)[rows]
    blocks, first = np.unique(keys, return_index=True)
    cluster, time = np.divmod(blocks, len(occasions))
    # Blocks run by cluster and then by occasion, so these are followed by their next.
    earlier = np.flatnonzero(np.diff(cluster) == 0)
    unrelated = []
    for k in np.unique(time[earlier + 1]):
        matched = earlier[time[earlier + 1] == k][:_ENOUGH_CLUSTERS]
        before, after = (
            weights[block_rows] / main[block_rows, None] - 1
            for block_rows in (rows[first[matched]], rows[first[matched + 1]])
        )
        norms = np.linalg.norm(before) * np.linalg.norm(after)
        if np.vdot(before, after) < _RELATED * norms:
            unrelated.append(occasions.names[k])
    if not unrelated:
        return []
    return [
        f"In {listing(unrelated, 4)}, the clusters' replicate factors are unrelated to "
        "their earlier ones, so the replicates miss the overlap of the occasions. For "
        "changes, leave out replicates=, so that the clusters are used."
    ]


def _numbers(column: pd.Series, kept: Array) -> Array:
    """Return a replicate's weights for the rows kept, with NaN where missing."""
    return numbers_or_nan(column if kept.all() else column[kept])


def _without_replicates(weights: Array, main: Array, time: Array) -> Array:
    """Mark the rows of each occasion on which no row's replicates vary.

    They may be all missing, all 0, or all the main weight. ``time`` has the rows'
    codes.
    """
    highest, lowest = np.fmax.reduce(weights, axis=1), np.fmin.reduce(weights, axis=1)
    varies = highest - lowest > SAME_WEIGHT * main
    if not varies.any():
        raise InputError(
            "The replicates are missing or all alike in every row, so they show no "
            "variance. Check their pattern, and how the file was read."
        )
    return np.bincount(time, varies)[time] == 0


def _check_complete(weights: Array, columns: list[pd.Series], kept: Array) -> None:
    """Refuse a missing replicate weight. ``kept`` marks the caller's rows in use."""
    if (gaps := np.isnan(weights)).any():
        row, place = np.unravel_index(gaps.argmax(), gaps.shape)
        label = columns[place].index[kept][row : row + 1].tolist()[0]
        raise InputError(
            f"The replicate {columns[place].name!r} has a missing value in row "
            f"{label!r}, on an occasion that has replicates. Check how they were "
            "merged. Write 0 only where that replicate leaves the row out."
        )


def _check_scale(weights: Array, main: Array) -> None:
    """Refuse replicates that are mere factors, or not on the main weights' scale."""
    row_means = weights.mean(axis=1)
    if 2 * np.abs(row_means - 1).sum() < np.abs(row_means - main).sum():
        raise InputError(
            "The replicates look like factors: they average 1, and not the main "
            "weight. Multiply each of them by the main weight."
        )
    ratio = row_means.sum() / main.sum()
    if not 1 / _SAME_SCALE < ratio < _SAME_SCALE:
        raise InputError(
            f"The replicates average {ratio:.3g} times the main weights, but must be "
            "versions of them. Check that both are for the same units, and on one "
            "scale."
        )


def _check_columns(weights: Array, main: Array, names: list[Label]) -> None:
    """Refuse a column among the replicates that is no weight, such as a flag or an id.

    Its sum, over the main weight of the rows where it is not 0, is far from that of the
    other columns; or the main weights vary, and it is constant or all 0 and 1. Nothing
    is refused if most columns are like that.
    """
    main_sums = np.einsum("i,ir->r", main, weights != 0)
    ratios = weights.sum(axis=0) / np.where(main_sums > 0, main_sums, np.inf)
    usual = np.median(ratios)
    stray = (ratios < usual / _STRAY) | (ratios > usual * _STRAY)
    if np.ptp(main) > SAME_WEIGHT * main.max():
        stray |= (weights == weights[0]).all(axis=0)
        stray |= ((weights == 0) | (weights == 1)).all(axis=0)
    if 0 < stray.sum() <= len(names) / 2:
        shown = listing((names[r] for r in np.flatnonzero(stray)), 4)
        raise InputError(
            f"The replicates include {shown}, which is no version of the main weights "
            "as the others are. Leave out flags and ids; in a pattern, ask for a digit "
            "from 1 up, as in r'^wt[1-9]'."
        )


def _odd_zeros(weights: Array, main: Array, time: Array, occasions: Array) -> list[str]:
    """Say on which occasions zeros seem to stand for missing replicates.

    An occasion is named if a replicate or a row of its ``weights`` : (n_rows, R) is all
    0, or if the replicates' mean total is far from that of ``main``. ``occasions`` has
    the names of the codes in ``time``.
    """
    odd = []
    for k in np.unique(time):
        rows = time == k
        ratios = rows @ weights / main[rows].sum()
        if not (ratios.all() and 1 / _SAME_SCALE < ratios.mean() < _SAME_SCALE):
            odd.append(k)
    odd += time[~weights.any(axis=1)].tolist()
    if not odd:
        return []
    return [
        f"In {some(occasions[np.unique(odd)], ', ')}, a replicate is 0 in every row, "
        "a row is 0 in every replicate, or the replicates are on another scale "
        "than the weights. If zeros stand for missing replicates, make "
        "a panel of the occasions that share one set of replicates."
    ]
