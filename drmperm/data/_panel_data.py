"""What a ``Panel`` holds. The rest of the package works on this."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from drmperm._utils.arrays import starts_of_runs
from drmperm._utils.notes import Note
from drmperm._utils.typing import Array, Label
from drmperm.data._columns import align, get_column
from drmperm.data._keys import combine, combine_vectors, lists_columns, vectors_in
from drmperm.data._numbers import numbers_or_nan
from drmperm.data._occasions import Occasions
from drmperm.data._reading import Description, Options, Reading, Response, read
from drmperm.data._replicates import (
    ReplicateWeights,
    keeping_replicated,
    read_replicates,
    replicate_columns,
)
from drmperm.data._sample import Sample
from drmperm.exceptions import DataWarning, InputError, InputTypeError
from drmperm.reporting._format import counted, some


class Waves(NamedTuple):
    """The occasions of a panel before it was pooled.

    Attributes
    ----------
    of_row : (n_rows,)
        Their codes, in the caller's order.
    period : (n_waves,)
    """

    of_row: Array
    period: Array
    names: Sequence[str]


@dataclass(frozen=True, eq=False)
class PanelData:
    """A sample, what its codes stand for, and the caller's view of its rows.

    ``weights`` (as given), ``index``, ``frame``, ``replicates`` and ``responded`` are
    in the caller's order. A panel that was simulated, resampled or loaded has no frame.

    A panel that was read has only rows with a response. If others lack nothing else,
    ``all_rows`` is the panel of both kinds, which ``responded`` tells apart.

    If its occasions are periods, ``waves`` has the occasions that they pool.
    """

    sample: Sample
    about: Description
    weights: Array | None = None
    index: pd.Index | None = None
    frame: pd.DataFrame | None = None
    kept: Array | None = None  # which of the caller's rows are used
    replicates: ReplicateWeights | None = None
    responded: Array | None = None  # if not all rows did; the others are only design
    response_notes: Sequence[Note] = ()  # on a response that was named later
    all_rows: "PanelData | None" = None
    waves: Waves | None = None

    @classmethod
    def from_vectors(cls, given: Mapping[str, Any], options: Options) -> Self:
        """Read a vector for the response and for each other role in use."""
        several = {
            role: vectors_in(given[role])
            for role in ("time", "cluster", "strata")
            if role in given
        }
        keys = {
            role: combine_vectors(parts, role, options.strict)
            for role, parts in several.items()
            if parts
        }
        columns = align({**given, **keys})
        names = [column.name for column in columns.values()]
        for role, column in columns.items():
            if column.name is None or names.count(column.name) > 1:
                columns[role] = column.rename("y" if role == "response" else role)
        frame = pd.concat(
            [column.reset_index(drop=True) for column in columns.values()], axis=1
        ).set_axis(columns["time"].index)
        y = columns.pop("response")
        return cls._read(frame, Response(y.name, [y]), columns, options)

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        response: Response,
        names: Mapping[str, Any],
        options: Options,
    ) -> Self:
        """Read the columns that ``names`` gives for each role."""
        columns = {
            role: named_column(frame, names[role], role, options.strict)
            for role in names
        }
        others = {"response": response, "cluster": columns.get("cluster")}
        for role, other in others.items():
            if other is not None and other.name == columns["time"].name:
                raise InputError(
                    f"Column {other.name!r} is given as both time and {role}. "
                    "Name a different column for each."
                )
        return cls._read(frame, response, columns, options)

    @classmethod
    def _read(
        cls,
        frame: pd.DataFrame,
        response: Response,
        columns: Mapping[str, pd.Series],
        options: Options,
    ) -> Self:
        replicates = options.replicates
        copies: list[pd.Series] = []
        if replicates is not None:
            in_use = {role: column.name for role, column in columns.items()}
            copies, names = replicate_columns(
                replicates, frame, in_use | {"response": response.name}
            )
            frame = frame.drop(
                columns=names, errors="ignore"
            )  # They can be most of it.
            columns = {
                **columns,
                "weights": keeping_replicated(columns["weights"], copies),
            }
        reading = read(response, columns, options, copies)
        sampled = reading.all_rows or reading
        if replicates is not None:
            replicates = read_replicates(replicates, copies, sampled)

        def holding(read: Reading, **others: Any) -> Any:
            used = _copy_of(frame, read.kept, response, columns)
            return cls(
                read.sample,
                read.description,
                read.weights,
                used.index,
                used,
                read.kept,
                replicates and replicates.of_rows(read.kept[sampled.kept]),
                **others,
            )

        if reading.all_rows is None:
            return holding(reading)
        all_rows = holding(sampled, responded=reading.kept[sampled.kept])
        return holding(reading, all_rows=all_rows)

    @property
    def sampled(self) -> "PanelData":
        """The panel with the rows that lack only their response."""
        return self.all_rows or self

    @cached_property
    def places_in_sampled(self) -> Array:
        """Each row's place in the sample of ``sampled``."""
        if self.all_rows is None:
            return np.arange(self.sample.nobs)
        whole = self.all_rows.sample
        places = whole.unsort(np.arange(whole.nobs))[self.all_rows.responded]
        return places[self.sample.position]

    @property
    def occasions(self) -> Occasions:
        return self.about.occasions

    @property
    def response_name(self) -> Label:
        return self.about.names["response"]

    @property
    def weighted(self) -> bool:
        return "weights" in self.about.names

    @property
    def clustered(self) -> bool:
        return "cluster" in self.about.names

    @property
    def row_index(self) -> pd.Index:
        return (
            pd.RangeIndex(self.sample.nobs) if self.index is None else self.index.copy()
        )

    @cached_property
    def row_weights(self) -> Array:
        """The weights on the user's scale, in the sample's order."""
        sample = self.sample
        return sample.weight if self.weights is None else self.weights[sample.position]

    @cached_property
    def has_response(self) -> Array:
        """Whether each row has a response, in the sample's order."""
        if self.responded is None:
            return np.ones(self.sample.nobs, bool)
        return self.responded[self.sample.position]

    @cached_property
    def is_silent(self) -> Array:
        """Whether each period has responses, but none on one of its waves."""
        if self.waves is None:
            return np.zeros(len(self.occasions), bool)
        period = self.waves.period
        has_none = np.bincount(self.waves.of_row, self.responded, len(period)) == 0
        return (np.bincount(period, has_none) > 0) & (
            np.bincount(period, ~has_none) > 0
        )

    def silence_notes(self, span: Sequence[int]) -> list[Note]:
        """Say which of some periods have no estimate, since they lack a wave."""
        if not (silent := [self.occasions.names[k] for k in span if self.is_silent[k]]):
            return []
        text = (
            f"No row has {self.response_name!r} on some occasions of {some(silent)}, "
            "so there is no value for the whole period. Pool only the occasions that "
            "have it."
        )
        return [Note(text, DataWarning)]

    @property
    def columns(self) -> pd.DataFrame:
        """The rows used, with every column that is at hand."""
        return self.to_frame() if self.frame is None else self.frame

    def check_clusters_known(self, what: str, other: str) -> None:
        """Refuse to take rows as independent when replicates stand for clusters."""
        if self.replicates and not self.clustered:
            raise InputError(
                f"{what} needs clusters, but the data have only replicate weights. Use "
                f"{other}, whose change() has a p-value from the replicates; or give "
                "cluster=."
            )

    def order_of_content(self, key: Array | None = None) -> Array:
        """Return the order of the sample's rows, if their content breaks its ties.

        Without clusters, tied rows stand as the caller had them, and a row's place
        decides its random numbers. A ``key`` for each row counts as content too.
        """
        sample = self.sample
        own = sample.rank, sample.weight, sample.time, sample.stratum[sample.cluster]
        tie = np.logical_or.reduce(list(map(starts_of_runs, own))).cumsum()
        if self.clustered or tie[-1] == sample.nobs:
            return np.arange(sample.nobs)
        content = pd.util.hash_pandas_object(
            self.columns, index=False, categorize=False
        )
        keys = [content.to_numpy()[sample.position], key, tie]
        return np.lexsort([each for each in keys if each is not None])

    def with_ties_ordered(self, key: Array | None = None) -> Self:
        """Return the same panel, with its rows in the ``order_of_content``."""
        if self.clustered:
            return self
        position = self.sample.position[self.order_of_content(key)]
        all_rows = self.all_rows and self.all_rows.with_ties_ordered()
        sample = replace(self.sample, position=position)
        return replace(self, sample=sample, all_rows=all_rows)

    def with_time(self, time: Array) -> Self:
        """Return the same rows on other occasions."""
        sample = replace(self.sample, time=time)
        return replace(self, sample=sample, frame=None, all_rows=None, waves=None)

    def with_response(self, change: Callable[[Array, Array], Array]) -> Self:
        """Return the same rows with ``change(y, time)`` as their response."""
        old = self.sample
        y = change(old.y, old.time)
        new = Sample.build(
            y,
            old.time,
            old.cluster,
            old.n_occasions,
            weight=old.weight if self.weighted else None,
            stratum=old.stratum[old.cluster],
            turnover=old.turnover,
        )
        new = replace(new, position=old.position[new.position])
        all_rows = self.all_rows
        if all_rows:
            of_all = np.full(all_rows.sample.nobs, y.min())
            of_all[self.places_in_sampled] = y
            all_rows = all_rows.with_response(lambda *_: of_all)
        return replace(self, sample=new, frame=None, all_rows=all_rows)

    def to_frame(self) -> pd.DataFrame:
        """Return the columns in use, as they were understood."""
        sample = self.sample
        cluster = sample.unsort(sample.cluster)
        columns: dict[str, Any] = {
            "response": sample.unsort(np.where(self.has_response, sample.y, np.nan)),
            "time": self.occasions.index(sample.unsort(sample.time)).array,
            "weights": self.weights,
        }
        for role, labels, codes in (
            ("cluster", self.about.clusters, cluster),
            ("strata", self.about.strata, sample.stratum[cluster]),
        ):
            if labels is not None:
                columns[role] = pd.Index(labels, tupleize_cols=False).array.take(codes)
        return pd.DataFrame(
            {name: columns[role] for role, name in self.about.names.items()},
            index=self.row_index,
            copy=True,
        )

    def turnover(self, codes: list[int]) -> pd.DataFrame:
        """Count the rows and clusters of these occasions, and their turnover."""
        clusters = self.sample.cluster_counts[codes]
        retained = np.r_[0, self.sample.shared_clusters(codes)]
        return pd.DataFrame(
            {
                "nobs": self.sample.row_counts[codes],
                "clusters": clusters,
                "retained": retained,
                "entered": clusters - retained,
                "left": np.r_[0, clusters[:-1]] - retained,
            },
            index=self.occasions.index(codes),
        )

    def facts(self) -> list[tuple[str, str]]:
        """List what the reader of a summary should know of the data."""
        names = self.about.names
        items = [("Rows", f"{self.sample.nobs:,}")]
        if self.responded is not None:
            items.append(
                (f"Rows with {names['response']}", f"{self.responded.sum():,}")
            )
        if self.about.n_dropped:
            items.append(("Rows dropped", f"{self.about.n_dropped:,}"))
        if self.clustered:
            count = self.sample.n_clusters
            items.append((f"Clusters ({names['cluster']})", f"{count:,}"))
        if "strata" in names:
            count = self.sample.stratum.max() + 1
            items.append((f"Strata ({names['strata']})", f"{count:,}"))
        if self.waves is not None:
            sizes = np.bincount(self.waves.period)
            counts = " to ".join(map(str, dict.fromkeys([sizes.min(), sizes.max()])))
            items.append(("A period averages", f"{counts} occasions"))
        if self.sample.turnover:
            items.append(("Turnover", self.sample.turnover))
        if self.weighted:
            items.append(("Weights", str(names["weights"])))
        if self.replicates:
            count, method = len(self.replicates.scale), self.replicates.method
            items.append(("Replicates", f"{count:,} ({method})"))
        return items

    def __repr__(self) -> str:
        return (
            f"<Panel of {self.response_name!r}: {self.has_response.sum():,} rows, "
            f"{self.sample.n_clusters:,} clusters, "
            f"{counted(len(self.occasions), 'occasion')}>"
        )


def _copy_of(
    frame: pd.DataFrame,
    kept: Array,
    response: Response,
    columns: Mapping[str, pd.Series],
) -> pd.DataFrame:
    """Copy some rows, with a column for each role, and numbers in place of text."""
    rows = np.flatnonzero(kept)
    # Taking every row could give a view of the caller's arrays.
    used = frame.copy() if len(rows) == len(frame) else frame.take(rows)
    used.index = used.index.copy(deep=True)
    numeric = (*response.columns, columns.get("weights"))
    for column in (*response.columns, *columns.values()):
        if any(column is c for c in numeric) and column.dtype.kind not in "iuf":
            used[column.name] = numbers_or_nan(column.take(rows))
        elif column.name not in (*frame.columns, *frame.index.names):
            used[column.name] = column.array.take(rows).copy()
    return used


def roles(time: Any, cluster: Any, strata: Any, weights: Any) -> dict[str, Any]:
    """Map each role in use to what the caller gave for it."""
    optional = {"cluster": cluster, "strata": strata, "weights": weights}
    return {"time": time} | {k: v for k, v in optional.items() if v is not None}


def named_column(
    frame: pd.DataFrame, name: Any, role: str, strict: bool = False
) -> pd.Series:
    """Name a vector by its role, unless it is a column of the frame under its name."""
    if lists_columns(frame, name):
        parts = [get_column(frame, part, role) for part in name]
        if len(parts) == 1:
            return parts[0]
        if role in ("response", "weights"):
            raise InputTypeError(f"{role} must name one column, not {name!r}.")
        name = combine(parts, role, strict)
    elif role not in ("response", "weights") and (vectors := vectors_in(name)):
        name = combine_vectors(vectors, role, strict)
    column = get_column(frame, name, role)
    if (
        column.name is name
        or not hasattr(name, "__len__")
        or isinstance(name, str | tuple)
    ):
        return column
    if column.name in frame.columns and column.equals(frame[column.name]):
        return column
    free = role if column.name is None else column.name
    while free in (*frame.columns, *frame.index.names):
        free = f"{free}_"
    return column.rename(free)
