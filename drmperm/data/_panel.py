"""The validated panel, and the ways to build one from a frame or from vectors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from drmperm._utils.arrays import starts_of_runs
from drmperm._utils.notes import Note
from drmperm._utils.saving import State, Versioned
from drmperm._utils.typing import Array, Key, Label
from drmperm.data._columns import align, as_frame, get_column, numbers_or_nan
from drmperm.data._keys import combine, combine_vectors, lists_columns, vectors_in
from drmperm.data._occasions import Occasions
from drmperm.data._periods import Waves, pooled, read_periods
from drmperm.data._reading import Description, Options, Reading, Response, read
from drmperm.data._replicates import (
    Replicates,
    ReplicateWeights,
    read_replicates,
    replicate_columns,
    with_trace_weights,
)
from drmperm.data._sample import Sample
from drmperm.data._saving import from_state, to_state
from drmperm.exceptions import DataWarning, InputError, InputTypeError
from drmperm.reporting._format import counted, some


def _copy_of(
    frame: pd.DataFrame,
    kept: Array,
    response: Response,
    columns: Mapping[str, pd.Series],
) -> pd.DataFrame:
    """Copy the rows of a frame that ``kept`` marks, for a panel to hold.

    The response and each of ``columns`` are added if the frame lacks them. A response
    or a weight that is stored as text becomes numbers.
    """
    rows = np.flatnonzero(kept)
    # Taking every row could give a view of the caller's arrays.
    copied = frame.copy() if len(rows) == len(frame) else frame.take(rows)
    copied.index = copied.index.copy(deep=True)
    numeric = (*response.columns, columns.get("weights"))
    for column in (*response.columns, *columns.values()):
        if any(column is c for c in numeric) and column.dtype.kind not in "iuf":
            copied[column.name] = numbers_or_nan(column.take(rows))
        elif column.name not in (*frame.columns, *frame.index.names):
            copied[column.name] = column.array.take(rows).copy()
    return copied


def roles(time: Any, cluster: Any, strata: Any, weights: Any) -> dict[str, Any]:
    """Map "time", and each other role that is not None, to the caller's argument."""
    optional = {"cluster": cluster, "strata": strata, "weights": weights}
    return {"time": time} | {k: v for k, v in optional.items() if v is not None}


def named_column(
    frame: pd.DataFrame, name: Any, role: str, strict: bool = False
) -> pd.Series:
    """Return the column for a role, such as "time", from its name or from a vector.

    A list of names or of vectors becomes one column of tuples. A vector that is no
    column of the frame gets a name that the frame lacks: the vector's or else the
    role's, followed by underscores if need be.
    """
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
    unused_name = role if column.name is None else column.name
    while unused_name in (*frame.columns, *frame.index.names):
        unused_name = f"{unused_name}_"
    return column.rename(unused_name)


class HasPanel:
    """A panel, a model or a fit: what ``estimate`` and the test take as their data."""

    def _panel_data(self) -> Panel:
        raise NotImplementedError


@dataclass(init=False, eq=False, repr=False)
class Panel(HasPanel, Versioned):
    """Responses in long format, with the occasion and the cluster of each.

    A panel checks its input once, copies it, and never changes.

    Parameters
    ----------
    response : array_like
        The measurements, one for each row.
    time : array_like
        The occasion of each row: numbers, dates, periods, an ordered categorical,
        or text.
    cluster : array_like, optional
        The cluster of each row. By default each row is its own cluster.
    strata : array_like, optional
        The stratum of each row. A cluster lies in one stratum.
    weights : array_like, optional
        Survey weights. Only their ratios matter, except for a ``Total``. A row of
        weight 0 is left out.
    replicates : Replicates, optional
        Replicate weights. Standard errors then come from them.
    turnover : {"planned", "random"}, optional
        How the number of clusters in each stratum and occasion came about: the
        plan or the weights fix it, or clusters come and go by chance, as R's survey
        assumes. By default that is estimated from the data.
    missing : {"drop", "raise"}, optional
        By default, a row that has a response but no occasion, cluster or stratum is an
        error. ``"drop"`` leaves it out, and ``"raise"`` refuses a missing response too.
        A row that lacks only its response stays in the design, as with R's
        ``na.rm=TRUE``.
    strict : bool
        Whether to refuse data that look like a slip, such as a code of -999 or labels
        that differ only in letter case. If not, they are taken as they are.

    See Also
    --------
    Panel.from_frame : The same, from the columns of a frame.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> dp.Panel(data.mor, data.year, data.mill)
    <Panel of 'mor': 2,160 rows, 66 clusters, 6 occasions>
    """

    _kind = "Panel"
    _sample: Sample  # only the rows with a response, in ascending order of it
    _about: Description  # what the sample's codes stand for
    # These are in the caller's order. A panel that was simulated, resampled or loaded
    # has no frame.
    _weights: Array | None = None
    _index: pd.Index | None = None
    _frame: pd.DataFrame | None = None
    _kept: Array | None = None  # which of the caller's rows are used
    _replicates: ReplicateWeights | None = None
    # If some rows lack only their response, _all_rows is the panel that includes them.
    # Its _responded marks the rows that have a response, in the caller's order.
    _responded: Array | None = None
    _all_rows: Panel | None = None
    _response_notes: Sequence[Note] = ()  # on a response from another column
    _waves: Waves | None = None  # if its occasions are periods, their waves

    def __init__(
        self,
        response: Any,
        time: Any,
        cluster: Any = None,
        *,
        strata: Any = None,
        weights: Any = None,
        replicates: Replicates | None = None,
        turnover: str | None = None,
        missing: str | None = None,
        strict: bool = True,
    ) -> None:
        given = {"response": response} | roles(time, cluster, strata, weights)
        options = Options(replicates, turnover, missing, strict)
        vars(self).update(vars(Panel._from_vectors(given, options)))

    @classmethod
    def from_frame(
        cls,
        data: Any,
        response: Label,
        time: Key,
        cluster: Key | None = None,
        *,
        strata: Key | None = None,
        weights: Label | None = None,
        replicates: Replicates | None = None,
        turnover: str | None = None,
        missing: str | None = None,
        strict: bool = True,
    ) -> Self:
        """Build a panel from the columns or index levels of a frame.

        Parameters
        ----------
        data : DataFrame
            A pandas or Polars frame in long format. It is not changed.
        response : str
            The name of the measurements.
        time : str or list of str
            The name of their occasions. A list, such as ``["year", "month"]``, makes
            one key of several columns.
        cluster, strata : str or list of str, optional
            The names of the clusters and the strata, likewise.
        weights : str, optional
            The name of the survey weights.
        replicates : Replicates, optional
            Replicate weights. Standard errors then come from them.
        turnover : {"planned", "random"}, optional
            Whether the numbers of clusters are fixed or vary by chance; see ``Panel``.
        missing : {"drop", "raise"}, optional
            What to do with incomplete rows; see ``Panel``.
        strict : bool
            Whether to refuse data that look like a slip; see ``Panel``.

        Returns
        -------
        Panel
        """
        frame = as_frame(data)
        y = named_column(frame, response, "response")
        names = roles(time, cluster, strata, weights)
        options = Options(replicates, turnover, missing, strict)
        return cls._from_frame(frame, Response(y.name, [y]), names, options)

    @property
    def occasions(self) -> pd.Index:
        """The occasions, in time order where that is evident."""
        return self._occasions.index()

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._sample.nobs

    @property
    def n_clusters(self) -> int:
        """The number of clusters seen on any occasion."""
        return self._sample.n_clusters

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values."""
        return self._about.n_dropped

    def to_frame(self) -> pd.DataFrame:
        """Return the rows used, as the panel understood them.

        Returns
        -------
        DataFrame
            The response, the occasion and, where given, the cluster, the stratum
            and the weight, with the caller's names, index and order.
        """
        sample = self._sample
        cluster = sample.unsort(sample.cluster)
        columns: dict[str, Any] = {
            "response": sample.unsort(np.where(self._has_response, sample.y, np.nan)),
            "time": self._occasions.index(sample.unsort(sample.time)).array,
            "weights": self._weights,
        }
        for role, labels, codes in (
            ("cluster", self._about.clusters, cluster),
            ("strata", self._about.strata, sample.stratum[cluster]),
        ):
            if labels is not None:
                columns[role] = pd.Index(labels, tupleize_cols=False).array.take(codes)
        return pd.DataFrame(
            {name: columns[role] for role, name in self._about.names.items()},
            index=self._row_index,
            copy=True,
        )

    def rotation(self, *, occasions: Any = None) -> pd.DataFrame:
        """Count the rows and clusters of each occasion, and their turnover.

        Parameters
        ----------
        occasions : list, optional
            The occasions to show, in time order. By default, all.

        Returns
        -------
        DataFrame
            A row for each occasion. ``nobs`` and ``clusters`` are its size.
            ``retained``, ``entered`` and ``left`` compare its clusters with those
            of the row above; in the first row all clusters have entered.
        """
        return self._turnover(self._occasions.sequence(occasions))

    def pool(self, periods: Any) -> Panel:
        """Return a panel whose occasions are periods, such as years of quarters.

        Weights, and replicate weights, are divided by the period's number of
        occasions, so a total is an average over them. A cluster stays one cluster.

        Parameters
        ----------
        periods : dict or str
            A dict from each period's label to its occasions, in time order. Occasions
            that it does not name are left out. Or a pandas frequency, such as ``"Y"``;
            a period that lacks some of its occasions is then an error.

        Returns
        -------
        Panel
            Its ``by=`` and formulas still find the frame's own time column.

        Examples
        --------
        >>> import drmperm as dp
        >>> data = dp.datasets.load_lumber()
        >>> panel = dp.Panel.from_frame(data, "mor", "year", "mill")
        >>> panel.pool({"baseline": [2019, 2020, 2021], "recent": [2023, 2024]})
        <Panel of 'mor': 1,800 rows, 66 clusters, 2 occasions>
        """
        interpreted = read_periods(self._occasions, periods, self._about.strict)
        return pooled(self, interpreted)

    def _panel_data(self) -> Panel:
        return self

    def _dump(self, whole: bool = True) -> State:
        """Return the panel as plain data; with its frame only if ``whole`` is set."""
        has_frame = whole and self._frame is not None
        return to_state(self, () if has_frame else ("frame", "kept"))

    def _restore(self, content: State) -> None:
        vars(self).update(vars(from_state(Panel, content)))

    @classmethod
    def _from_vectors(cls, given: Mapping[str, Any], options: Options) -> Self:
        """Build a panel from ``given``, which maps each role in use to its vector."""
        vectors = {
            role: vectors_in(given[role])
            for role in ("time", "cluster", "strata")
            if role in given
        }
        keys = {
            role: combine_vectors(parts, role, options.strict)
            for role, parts in vectors.items()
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
    def _from_frame(
        cls,
        frame: pd.DataFrame,
        response: Response,
        names: Mapping[str, Any],
        options: Options,
    ) -> Self:
        """Build a panel from a frame. ``names`` maps each role to its column's name."""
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
        """Build a panel from aligned columns, with its replicates and a copied frame.

        ``columns`` maps "time", and any of "cluster", "strata" and "weights", to a
        column. If some rows lack only their response, a second panel that includes them
        is built as ``_all_rows``.
        """
        replicates = options.replicates
        replicate_weights: list[pd.Series] = []
        if replicates is not None:
            in_use = {role: column.name for role, column in columns.items()}
            replicate_weights, names = replicate_columns(
                replicates, frame, in_use | {"response": response.name}
            )
            # They can be most of the frame, which is copied.
            frame = frame.drop(columns=names, errors="ignore")
            columns = {
                **columns,
                "weights": with_trace_weights(columns["weights"], replicate_weights),
            }
        reading = read(response, columns, options, replicate_weights)
        sampled = reading.all_rows or reading
        if replicates is not None:
            replicates = read_replicates(replicates, replicate_weights, sampled)

        def holding(read: Reading, **others: Any) -> Any:
            used = _copy_of(frame, read.kept, response, columns)
            return cls._of(
                sample=read.sample,
                about=read.description,
                weights=read.weights,
                index=used.index,
                frame=used,
                kept=read.kept,
                replicates=replicates and replicates.of_rows(read.kept[sampled.kept]),
                **others,
            )

        if reading.all_rows is None:
            return holding(reading)
        all_rows = holding(sampled, responded=reading.kept[sampled.kept])
        return holding(reading, all_rows=all_rows)

    @property
    def _sampled(self) -> Panel:
        """The panel of all sampled rows, including those that lack only a response."""
        return self._all_rows or self

    @cached_property
    def _places_in_sampled(self) -> Array:
        """Each row's place in the sample that includes the rows without a response."""
        if self._all_rows is None:
            return np.arange(self._sample.nobs)
        whole = self._all_rows._sample
        places = whole.unsort(np.arange(whole.nobs))[self._all_rows._responded]
        return places[self._sample.position]

    @property
    def _occasions(self) -> Occasions:
        return self._about.occasions

    @property
    def _response_name(self) -> Label:
        return self._about.names["response"]

    @property
    def _weighted(self) -> bool:
        return "weights" in self._about.names

    @property
    def _clustered(self) -> bool:
        return "cluster" in self._about.names

    @property
    def _row_index(self) -> pd.Index:
        return (
            pd.RangeIndex(self._sample.nobs)
            if self._index is None
            else self._index.copy()
        )

    @cached_property
    def _row_weights(self) -> Array:
        """The weights on the user's scale, in the sample's order."""
        sample = self._sample
        return (
            sample.weight if self._weights is None else self._weights[sample.position]
        )

    @cached_property
    def _has_response(self) -> Array:
        """Whether each row has a response, in the sample's order."""
        if self._responded is None:
            return np.ones(self._sample.nobs, bool)
        return self._responded[self._sample.position]

    @cached_property
    def _has_empty_wave(self) -> Array:
        """Whether each period has responses, but none on one of its waves."""
        if self._waves is None:
            return np.zeros(len(self._occasions), bool)
        period = self._waves.period
        has_none = np.bincount(self._waves.of_row, self._responded, len(period)) == 0
        return (np.bincount(period, has_none) > 0) & (
            np.bincount(period, ~has_none) > 0
        )

    def _empty_wave_notes(self, span: Sequence[int]) -> list[Note]:
        """Return a note on the periods in ``span`` with a wave that has no response."""
        if not (
            silent := [
                self._occasions.names[k] for k in span if self._has_empty_wave[k]
            ]
        ):
            return []
        text = (
            f"No row has {self._response_name!r} on some occasions of {some(silent)}, "
            "so there is no value for the whole period. Pool only the occasions that "
            "have it."
        )
        return [Note(text, DataWarning)]

    @property
    def _columns(self) -> pd.DataFrame:
        """The rows used, in the caller's order, with every column that was kept."""
        return self.to_frame() if self._frame is None else self._frame

    def _check_clusters_known(self, what: str, other: str) -> None:
        """Refuse a method that needs clusters, if the panel has only replicates.

        For the message, ``what`` names that method and ``other`` the one to use.
        """
        if self._replicates and not self._clustered:
            raise InputError(
                f"{what} needs clusters, but the data have only replicate weights. Use "
                f"{other}, whose change() has a p-value from the replicates; or give "
                "cluster=."
            )

    def _order_of_content(self, key: Array | None = None) -> Array:
        """Return an order of the sample's rows that does not depend on the caller's.

        Without clusters, rows that tie in response, weight, occasion and stratum stand
        in the caller's order, and a row's place decides its random numbers. Such ties
        are broken by ``key`` : (n_rows,), and then by a hash of the row's columns.
        """
        sample = self._sample
        sorted_by = (
            sample.rank,
            sample.weight,
            sample.time,
            sample.stratum[sample.cluster],
        )
        tie = np.logical_or.reduce(list(map(starts_of_runs, sorted_by))).cumsum()
        if self._clustered or tie[-1] == sample.nobs:
            return np.arange(sample.nobs)
        content = pd.util.hash_pandas_object(
            self._columns, index=False, categorize=False
        )
        keys = [content.to_numpy()[sample.position], key, tie]
        return np.lexsort([column for column in keys if column is not None])

    def _with_ties_ordered(self, key: Array | None = None) -> Self:
        """Return the panel with its tied rows ordered by ``key`` and their columns."""
        if self._clustered:
            return self
        position = self._sample.position[self._order_of_content(key)]
        all_rows = self._all_rows and self._all_rows._with_ties_ordered()
        sample = replace(self._sample, position=position)
        return self._with(sample=sample, all_rows=all_rows)

    def _with_time(self, time: Array) -> Self:
        """Return a copy with the occasion codes ``time``, in the sample's order."""
        sample = replace(self._sample, time=time)
        return self._with(sample=sample, frame=None, all_rows=None, waves=None)

    def _with_response(self, change: Callable[[Array, Array], Array]) -> Self:
        """Return a copy whose response is ``change(y, time)``, sorted anew.

        Both arguments of ``change`` and its result are (n_rows,), in the order of the
        present sample. The copy has no frame.
        """
        old = self._sample
        y = change(old.y, old.time)
        new = Sample.build(
            y,
            old.time,
            old.cluster,
            old.n_occasions,
            weight=old.weight if self._weighted else None,
            stratum=old.stratum[old.cluster],
            turnover=old.turnover,
        )
        new = replace(new, position=old.position[new.position])
        all_rows = self._all_rows
        if all_rows:
            sampled_y = np.full(all_rows._sample.nobs, y.min())
            sampled_y[self._places_in_sampled] = y
            all_rows = all_rows._with_response(lambda *_: sampled_y)
        return self._with(sample=new, frame=None, all_rows=all_rows)

    def _turnover(self, codes: list[int]) -> pd.DataFrame:
        """Count the rows and clusters of these occasions, and their turnover."""
        clusters = self._sample.cluster_counts[codes]
        retained = np.r_[0, self._sample.shared_clusters(codes)]
        return pd.DataFrame(
            {
                "nobs": self._sample.row_counts[codes],
                "clusters": clusters,
                "retained": retained,
                "entered": clusters - retained,
                "left": np.r_[0, clusters[:-1]] - retained,
            },
            index=self._occasions.index(codes),
        )

    def _facts(self) -> list[tuple[str, str]]:
        """List what the reader of a summary should know of the data."""
        names = self._about.names
        items = [("Rows", f"{self._sample.nobs:,}")]
        if self._responded is not None:
            items.append(
                (f"Rows with {names['response']}", f"{self._responded.sum():,}")
            )
        if self._about.n_dropped:
            items.append(("Rows dropped", f"{self._about.n_dropped:,}"))
        if self._clustered:
            count = self._sample.n_clusters
            items.append((f"Clusters ({names['cluster']})", f"{count:,}"))
        if "strata" in names:
            count = self._sample.stratum.max() + 1
            items.append((f"Strata ({names['strata']})", f"{count:,}"))
        if self._waves is not None:
            sizes = np.bincount(self._waves.period)
            counts = " to ".join(map(str, dict.fromkeys([sizes.min(), sizes.max()])))
            items.append(("A period averages", f"{counts} occasions"))
        if self._sample.turnover:
            items.append(("Turnover", self._sample.turnover))
        if self._weighted:
            items.append(("Weights", str(names["weights"])))
        if self._replicates:
            count, method = len(self._replicates.scale), self._replicates.method
            items.append(("Replicates", f"{count:,} ({method})"))
        return items

    def __repr__(self) -> str:
        return (
            f"<Panel of {self._response_name!r}: {self._has_response.sum():,} rows, "
            f"{self._sample.n_clusters:,} clusters, "
            f"{counted(len(self._occasions), 'occasion')}>"
        )


def panel_in(data: Any) -> Panel:
    """Return the panel that a user passed, or that of a model or of a fit."""
    if not isinstance(data, HasPanel):
        raise InputTypeError(
            "data must be a Panel, a DensityRatioModel or its results, not "
            f"{type(data).__name__}. For a frame, use Panel.from_frame or "
            "DensityRatioModel.from_formula first."
        )
    return data._panel_data()
