"""Turn aligned columns into a Sample, and record what was found on the way."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from drmperm._utils.checks import check_choice, listing, warn
from drmperm._utils.parallel import reached
from drmperm._utils.typing import Array, Label
from drmperm.data._columns import is_missing
from drmperm.data._labels import doubts, encode, show
from drmperm.data._nonresponse import Sampled, all_sampled
from drmperm.data._numbers import to_numbers
from drmperm.data._occasions import Occasions, read_occasions
from drmperm.data._sample import Sample
from drmperm.data._suspicions import inexact_ids, missing_value_codes, split_waves
from drmperm.data._time import as_date
from drmperm.exceptions import DataWarning, InputError
from drmperm.reporting._format import counted


@dataclass(frozen=True)
class Response:
    """The columns that the response comes from, and how to compute it."""

    name: Label
    columns: Sequence[pd.Series]
    compute: Callable[[list[Array]], Array] = lambda numbers: numbers[0]


@dataclass(frozen=True)
class Description:
    """What a Sample's codes stand for. ``names`` has an entry for each role in use."""

    occasions: Occasions
    names: Mapping[str, Label]
    clusters: Sequence[Label] | None = None
    strata: Sequence[Label] | None = None
    n_dropped: int = 0
    notes: Sequence[str] = field(default_factory=tuple)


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
    missing: str,
    turnover: str | None,
    replicates: Sequence[pd.Series] = (),
) -> Reading:
    """Check and encode the columns. ``given`` maps each role in use to its column."""
    check_choice(missing, "missing", ["drop", "raise"])
    if turnover is not None:
        turnover = check_choice(turnover, "turnover", ["planned", "random"])
    labelled = [column for role, column in given.items() if role != "weights"]
    kept, dropped = _complete_rows([*response.columns, *labelled], missing)
    is_incomplete = ~kept
    notes: list[str] = []
    weights = None
    quiet_notes = []
    if "weights" in given:
        weights = _read_weights(given["weights"][kept])
        if zeros := int((weights == 0).sum()):
            quiet_notes.append(f"Left out {counted(zeros, 'row')} of weight zero.")
            kept[kept] = weights > 0
            weights = weights[weights > 0]
        weights = weights.copy()  # It could be a view of the caller's.

    numbers = [to_numbers(column[kept]) for column in response.columns]
    for column, values in zip(response.columns, numbers, strict=True):
        notes += missing_value_codes(values, column.name)
    y = response.compute(numbers)
    reached("occasions")
    time, occasions, of_time = read_occasions(given["time"][kept])
    notes += of_time + _lost_occasions(given["time"][~kept], occasions)
    codes: dict[str, Array] = {}
    labels: dict[str, list[Label]] = {}
    for role, plural in (("cluster", "clusters"), ("strata", "strata")):
        if role in given:
            reached(plural)
            codes[role], labels[role] = encode(given[role][kept])
            notes += doubts(labels[role], given[role].name, plural)
            notes += inexact_ids(given[role][kept], labels[role])
    if len(codes) == 2:
        _check_one_stratum_each(codes, labels, given)

    sample = Sample.build(
        y,
        time,
        codes.get("cluster"),
        len(occasions),
        weight=weights,
        stratum=codes.get("strata"),
        turnover=turnover,
    )
    if "cluster" in given:
        notes += split_waves(occasions, sample)
    sampled = all_sampled(sample, kept, is_incomplete, given, replicates)
    if sampled:
        dropped[0] += (
            " Those that lack only the response are dropped from its measures alone: "
            "they still count for standard errors, and for measures of other columns."
        )
        if lost := int((is_incomplete & ~sampled.kept).sum()):
            dropped[0] += (
                f" But {lost:,} also lack a label, a positive weight or replicates, "
                "and count for nothing."
            )
    for note in (*dropped, *notes):
        warn(DataWarning(note))
    names = {role: column.name for role, column in given.items()}
    description = Description(
        occasions,
        {"response": response.name, **names},
        labels.get("cluster"),
        labels.get("strata"),
        int(is_incomplete.sum()),
        (*notes, *quiet_notes),
    )
    all_rows = sampled and _of_all_rows(sampled, description, sample.nobs)
    description = replace(description, notes=(*dropped, *description.notes))
    return Reading(sample, description, kept, weights, all_rows)


def _of_all_rows(sampled: Sampled, about: Description, n_responses: int) -> Reading:
    """Describe the rows that were sampled, from the description of the responses."""
    added = sampled.sample.nobs - n_responses
    name = about.names["response"]
    notes = [
        f"{name!r} is missing in {counted(added, 'row')}. Measures of it leave them "
        "out, so a total counts them as 0, but they stay in the design."
    ]
    if n_dropped := about.n_dropped - added:
        notes.append(f"Dropped {counted(n_dropped, 'row')} for other missing values.")
    about = replace(
        about,
        clusters=sampled.labels.get("cluster"),
        strata=sampled.labels.get("strata"),
        n_dropped=n_dropped,
        notes=(*notes, *about.notes),
    )
    return Reading(sampled.sample, about, sampled.kept, sampled.weights)


def _complete_rows(
    columns: Sequence[pd.Series], missing: str
) -> tuple[Array, list[str]]:
    if not len(columns[0]):
        raise InputError(
            "The data are empty: they have no rows. Check how the file was read and "
            "any filter applied to it."
        )
    gaps = [is_missing(column) for column in columns]
    kept = ~np.logical_or.reduce(gaps)
    if kept.all():
        return kept, []
    where = ", ".join(
        f"{gap.sum():,} in {column.name!r}"
        for column, gap in zip(columns, gaps, strict=True)
        if gap.any()
    )
    if missing == "raise":
        row = columns[0].index[~kept][:1].tolist()[0]
        raise InputError(
            f"Values are missing ({where}), first in row {row!r}. Fill them in, or "
            "pass missing='drop' to leave those rows out."
        )
    if not kept.any():
        raise InputError(
            f"No rows are left: each has a missing value ({where}). Check how those "
            "columns were read."
        )
    return kept, [
        f"Dropped {(~kept).sum():,} of {len(kept):,} rows for missing values ({where})."
    ]


def _lost_occasions(of_dropped_rows: pd.Series, kept: Occasions) -> list[str]:
    """Name the occasions of which no row is left."""
    times = of_dropped_rows[~is_missing(of_dropped_rows)]
    if times.empty:
        return []
    left = set(map(as_date, kept.labels))
    lost = [show(label) for label in encode(times)[1] if as_date(label) not in left]
    if not lost:
        return []
    return [
        f"No row is left of {listing(lost)} in {kept.name!r}: all have missing values "
        "or zero weights. Comparisons use the other occasions, which end with "
        f"{kept.names[-1]}. Check how those rows were read, or leave them out yourself."
    ]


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
    cluster = codes["cluster"]
    stratum = codes["strata"]
    home = np.zeros(len(labels["cluster"]), dtype=np.intp)
    home[cluster] = stratum
    if (moved := home[cluster] != stratum).any():
        row = int(np.argmax(moved))
        both = [labels["strata"][code] for code in (stratum[row], home[cluster[row]])]
        raise InputError(
            f"Cluster {labels['cluster'][cluster[row]]!r} of {given['cluster'].name!r} "
            f"changes stratum: it is in both {both[0]!r} and {both[1]!r} of "
            f"{given['strata'].name!r}. Give each cluster one stratum, such as the one "
            "it was drawn from. If the labels restart in each stratum, pass "
            f"cluster={[given['strata'].name, given['cluster'].name]!r}."
        )
