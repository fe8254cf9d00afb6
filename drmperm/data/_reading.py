"""Check and encode a panel's columns, and sort their rows into a Sample."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drmperm._utils.arrays import LARGEST
from drmperm._utils.checks import check_choice, check_flag, refuse_slips
from drmperm._utils.typing import Array, Label
from drmperm.data._columns import is_missing, to_numbers
from drmperm.data._keys import parts_of
from drmperm.data._labels import encode
from drmperm.data._occasions import Occasions, read_occasions
from drmperm.data._sample import Sample
from drmperm.data._slips import label_slips, missing_value_codes, split_waves
from drmperm.exceptions import InputError

# --------------------------------------------------------------------------------------
# Rows that lack only their response. They were sampled, so they stay in the design.


class Sampled(NamedTuple):
    """The rows with a response and those without, as one sample.

    Attributes
    ----------
    sample : Sample
        A row without a response has the lowest response as a stand-in.
    kept : (n_given,)
        Marks the caller's rows that are in the sample.
    weights : (n_rows,), optional
        As given, in the caller's order.
    labels : dict
        The labels under "cluster" and "strata", where those are in use.
    """

    sample: Sample
    kept: Array
    weights: Array | None
    labels: dict[str, list[Label]]


def all_sampled(
    sample: Sample,
    used: Array,
    is_incomplete: Array,
    time: Array,
    given: Mapping[str, pd.Series],
    replicates: Sequence[pd.Series],
) -> Sampled | None:
    """Add the rows that lack only their response to ``sample``; None if none do.

    The arrays have an entry for each of the caller's rows: ``used`` marks those of
    ``sample``, ``is_incomplete`` those with a missing value, and ``time`` has the
    occasion's code or -1. ``given`` maps each role to its column. An added row needs
    all its labels, a positive weight, and replicate weights if its occasion has any.
    """
    if not is_incomplete.any():
        return None
    kept = used | is_incomplete
    for column in given.values():
        kept &= ~is_missing(column)
    weights = None
    if "weights" in given:
        weights = usable_weights(given["weights"], kept & ~used)
        weights[used] = to_numbers(given["weights"][used])
        kept &= weights > 0
    kept &= time >= 0
    if replicates:
        has_gap = np.logical_or.reduce([is_missing(column) for column in replicates])
        replicated = np.bincount(time[used], ~has_gap[used], sample.n_occasions) > 0
        kept &= used | ~(has_gap & replicated[time])
    if not (kept & ~used).any():
        return None

    responded = used[kept]
    y = np.full(len(responded), sample.values[0])
    y[responded] = sample.unsort(sample.y)
    codes, labels = {}, {}
    for role in given.keys() & {"cluster", "strata"}:
        codes[role], labels[role] = encode(given[role][kept])
    if len(codes) == 2:
        codes["strata"], labels["strata"] = _one_stratum_each(
            codes["cluster"], codes["strata"], labels["strata"], responded
        )
    weights = None if weights is None else weights[kept]
    whole = Sample.build(
        y,
        time[kept],
        codes.get("cluster"),
        sample.n_occasions,
        weight=weights,
        stratum=codes.get("strata"),
        turnover=sample.turnover,
    )
    return Sampled(whole, kept, weights, labels)


def usable_weights(column: pd.Series, rows: Array) -> Array:
    """Return the weights of the marked ``rows``, and 0 for all other rows.

    A weight that is not a positive number below ``LARGEST`` becomes 0 too.
    """
    entries = column if column.dtype.kind in "iuf" else column.astype(object)
    rough = pd.to_numeric(entries[rows], errors="coerce").to_numpy(float, na_value=0.0)
    usable = np.flatnonzero(rows)[(rough > 0) & (rough < LARGEST)]
    weights = np.zeros(len(column))
    if usable.size:
        weights[usable] = to_numbers(column.take(usable))
    return weights


def _one_stratum_each(
    cluster: Array, stratum: Array, labels: list[Label], responded: Array
) -> tuple[Array, list[Label]]:
    """Give all rows of a cluster one stratum; return its codes and labels anew.

    That is the stratum of the cluster's rows that ``responded`` or, if none did, its
    highest code. The arrays are (n_rows,), and ``labels`` are those of the strata.
    """
    stratum_of = np.zeros(cluster.max() + 1, np.intp)
    np.maximum.at(stratum_of, cluster, stratum)
    stratum_of[cluster[responded]] = stratum[responded]
    in_use, codes = np.unique(stratum_of[cluster], return_inverse=True)
    return codes, [labels[code] for code in in_use]


# --------------------------------------------------------------------------------------
# The rows with a response: their missing values, weights, occasions and labels.


@dataclass(frozen=True)
class Response:
    """The columns that the response comes from, and how to compute it."""

    name: Label
    columns: Sequence[pd.Series]
    compute: Callable[[list[Array]], Array] = lambda numbers: numbers[0]


@dataclass(frozen=True)
class Description:
    """What a Sample's codes stand for. ``names`` maps each role to its column's name.

    With ``strict``, the columns that are read later, as for ``by=``, are checked for
    slips too.
    """

    occasions: Occasions
    names: Mapping[str, Label]
    clusters: Sequence[Label] | None = None
    strata: Sequence[Label] | None = None
    n_dropped: int = 0
    notes: Sequence[str] = field(default_factory=tuple)
    strict: bool = False


@dataclass(frozen=True)
class Options:
    """The arguments of a panel that name no column."""

    replicates: Any
    turnover: str | None
    missing: str | None
    strict: bool

    def __post_init__(self) -> None:
        check_flag(self.strict, "strict")
        if self.missing is not None:
            check_choice(self.missing, "missing", ["drop", "raise"])
        if self.turnover is not None:
            check_choice(self.turnover, "turnover", ["planned", "random"])


@dataclass(frozen=True)
class Reading:
    """A Sample, its description, and the caller's rows that it holds."""

    sample: Sample
    description: Description
    kept: Array
    weights: Array | None  # as given, in the caller's order
    all_rows: "Reading | None" = None  # with those that lack only their response


def read(
    response: Response,
    given: Mapping[str, pd.Series],
    options: Options,
    replicates: Sequence[pd.Series] = (),
) -> Reading:
    """Check and encode a panel's columns, and sort the complete rows into a Sample.

    ``given`` maps "time", and any of "cluster", "strata" and "weights", to a column.
    Rows of weight 0 are left out. The columns of ``replicates`` only help to decide
    which rows without a response stay in the design.
    """
    kept = _complete_rows(response, given, options.missing)
    is_incomplete = ~kept
    weights = None
    if "weights" in given:
        weights = _read_weights(given["weights"][kept])
        kept[kept] = weights > 0
        weights = weights[weights > 0]

    numbers = [to_numbers(column[kept]) for column in response.columns]
    slips = []
    for column, values in zip(response.columns, numbers, strict=True):
        slips += missing_value_codes(values, column.name)
    y = response.compute(numbers)
    time, occasions, time_slips = _every_occasion(response, given, kept)
    slips += time_slips
    codes: dict[str, Array] = {}
    labels: dict[str, list[Label]] = {}
    for role in ("cluster", "strata"):
        if role in given:
            codes[role], labels[role] = encode(given[role][kept])
            slips += label_slips(given[role][kept], labels[role], of_design=True)
    refuse_slips(slips, options.strict)
    if len(codes) == 2:
        _check_one_stratum_each(codes, labels, given)

    sample = Sample.build(
        y,
        time[kept],
        codes.get("cluster"),
        len(occasions),
        weight=weights,
        stratum=codes.get("strata"),
        turnover=options.turnover,
    )
    if "cluster" in given:
        refuse_slips(split_waves(occasions, sample), options.strict)
    names = {role: column.name for role, column in given.items()}
    description = Description(
        occasions,
        {"response": response.name, **names},
        labels.get("cluster"),
        labels.get("strata"),
        int(is_incomplete.sum()),
        strict=bool(options.strict),
    )
    sampled = all_sampled(sample, kept, is_incomplete, time, given, replicates)
    all_rows = sampled and _of_all_rows(sampled, description, sample.nobs)
    return Reading(sample, description, kept, weights, all_rows)


def _of_all_rows(sampled: Sampled, about: Description, n_responses: int) -> Reading:
    """Return the Reading that includes the rows without a response.

    ``about`` describes the ``n_responses`` rows that have one.
    """
    about = replace(
        about,
        clusters=sampled.labels.get("cluster"),
        strata=sampled.labels.get("strata"),
        n_dropped=about.n_dropped - (sampled.sample.nobs - n_responses),
    )
    return Reading(sampled.sample, about, sampled.kept, sampled.weights)


def _complete_rows(
    response: Response, given: Mapping[str, pd.Series], missing: str | None
) -> Array:
    """Mark the rows that have a response and all their labels.

    An incomplete row is an error if ``missing`` is "raise", and never if it is "drop".
    By default it is one if it has a response, and a positive weight if there are any.
    """
    labelled = [column for role, column in given.items() if role != "weights"]
    columns = [*response.columns, *labelled]
    if not len(columns[0]):
        raise InputError(
            "The data are empty: they have no rows. Check how the file was read and "
            "any filter applied to it."
        )
    gaps = np.array([is_missing(column) for column in columns])
    kept: Array = ~np.logical_or.reduce(gaps)
    refused = ~kept & (missing != "drop")
    if missing is None and refused.any():
        refused &= ~gaps[: len(response.columns)].any(axis=0)
        if "weights" in given:  # A row without a weight was not in the sample.
            refused &= usable_weights(given["weights"], refused) > 0

    def where(rows: Array) -> str:
        counts = zip(columns, gaps[:, rows].sum(axis=1), strict=True)
        return ", ".join(f"{n:,} in {column.name!r}" for column, n in counts if n)

    if refused.any():
        row = columns[0].index[refused][:1].tolist()[0]
        raise InputError(
            f"Values are missing ({where(refused)}), first in row {row!r}. Fill them "
            "in, or pass missing='drop' to leave those rows out."
        )
    if not kept.any():
        raise InputError(
            f"No rows are left: each has a missing value ({where(~kept)}). Check how "
            "those columns were read."
        )
    return kept


def _every_occasion(
    response: Response, given: Mapping[str, pd.Series], kept: Array
) -> tuple[Array, Occasions, list[str]]:
    """Return each row's occasion code or -1, the occasions, and any slips in them.

    An occasion counts even if ``kept`` marks none of its rows, so that a comparison
    with it is missing and no other occasion takes its place. A row that has nothing but
    a time label may be a footnote, and counts only if that fits among the others.
    """
    column = given["time"]
    time = np.full(len(column), -1)
    time[kept], occasions, slips = read_occasions(column[kept])
    if kept.all():
        return time, occasions, slips
    others = [*response.columns, *(given[role] for role in given if role != "time")]
    is_alone = np.all([is_missing(other) for other in others], axis=0)
    named = ~is_missing(column)
    # A row that has nothing but its label counts only if that fits among the others.
    for rows in (named, named & ~is_alone):
        with suppress(InputError):
            codes, candidates, their_slips = read_occasions(column[rows])
            fits = candidates.ordered >= occasions.ordered and their_slips == slips
            if rows is not named or (fits and (candidates.ordered or len(others) == 1)):
                time[rows] = codes
                return time, candidates, their_slips
    return time, occasions, slips


def _read_weights(column: pd.Series) -> Array:
    def refuse(bad: Array, what: str) -> InputError:
        return InputError(
            f"The weights in {column.name!r} have {what} in row "
            f"{column.index[bad][:1].tolist()[0]!r}. Give every row a positive weight, "
            "or 0 to leave it out."
        )

    if (gaps := is_missing(column)).any():
        raise refuse(gaps, "a missing value")
    weights = to_numbers(column)
    if (negative := weights < 0).any():
        raise refuse(negative, f"the negative value {weights[negative][0]:g}")
    if not weights.any():
        raise refuse(weights == 0, "only zeros, starting")
    return weights


def _check_one_stratum_each(
    codes: Mapping[str, Array],
    labels: Mapping[str, list[Label]],
    given: Mapping[str, pd.Series],
) -> None:
    """Refuse a cluster that lies in two strata. Each argument is keyed by role."""
    cluster = codes["cluster"]
    stratum = codes["strata"]
    stratum_of = np.zeros(len(labels["cluster"]), dtype=np.intp)
    stratum_of[cluster] = stratum
    if (moved := stratum_of[cluster] != stratum).any():
        row = int(np.argmax(moved))
        both = [
            labels["strata"][code] for code in (stratum[row], stratum_of[cluster[row]])
        ]
        raise InputError(
            f"Cluster {labels['cluster'][cluster[row]]!r} of {given['cluster'].name!r} "
            f"changes stratum: it is in both {both[0]!r} and {both[1]!r} of "
            f"{given['strata'].name!r}. Give each cluster one stratum, such as the one "
            "it was drawn from. If the labels restart in each stratum, pass "
            f"cluster={[*parts_of(given['strata']), *parts_of(given['cluster'])]!r}."
        )
