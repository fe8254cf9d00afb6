"""The validated panel."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from drmperm._typing import Array, Label
from drmperm.data._columns import align, as_frame, get_column
from drmperm.data._numbers import to_numbers
from drmperm.data._occasions import Occasions
from drmperm.data._reading import Description, Response, read
from drmperm.data._sample import Sample
from drmperm.exceptions import InputError


class Panel:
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
        Survey weights. Only their ratios matter; a row of weight 0 is left out.
    missing : {"drop", "raise"}
        What to do with rows that lack a response, occasion, cluster or stratum.

    See Also
    --------
    Panel.from_frame : The same, from the columns of a frame.
    """

    _sample: Sample
    _about: Description
    _weights: Array | None
    _index: pd.Index | None
    _frame: pd.DataFrame | None

    def __init__(
        self,
        response: Any,
        time: Any,
        cluster: Any = None,
        *,
        strata: Any = None,
        weights: Any = None,
        missing: str = "drop",
    ) -> None:
        columns = align({"response": response} | roles(time, cluster, strata, weights))
        names = [column.name for column in columns.values()]
        for role, column in columns.items():
            if column.name is None or names.count(column.name) > 1:
                columns[role] = column.rename("y" if role == "response" else role)
        frame = pd.concat(
            [column.reset_index(drop=True) for column in columns.values()], axis=1
        ).set_axis(columns["time"].index)
        y = columns.pop("response")
        self._read(frame, Response(y.name, [y]), columns, missing)

    @classmethod
    def from_frame(
        cls,
        data: Any,
        response: Label,
        time: Label,
        cluster: Label | None = None,
        *,
        strata: Label | None = None,
        weights: Label | None = None,
        missing: str = "drop",
    ) -> Self:
        """Build a panel from the columns or index levels of a frame.

        Parameters
        ----------
        data : DataFrame
            A pandas or Polars frame in long format. It is not changed.
        response, time : str
            The names of the measurements and of their occasions.
        cluster, strata, weights : str, optional
            The names of the clusters, the strata and the survey weights.
        missing : {"drop", "raise"}
            What to do with incomplete rows.

        Returns
        -------
        Panel
        """
        frame = as_frame(data)
        y = _named_column(frame, response, "response")
        names = roles(time, cluster, strata, weights)
        return cls._from_response(frame, Response(y.name, [y]), names, missing)

    @classmethod
    def _from_response(
        cls,
        frame: pd.DataFrame,
        response: Response,
        names: Mapping[str, Any],
        missing: str,
    ) -> Self:
        columns = {role: _named_column(frame, names[role], role) for role in names}
        for role, other in (
            ("response", response),
            ("cluster", columns.get("cluster")),
        ):
            if other is not None and other.name == columns["time"].name:
                raise InputError(
                    f"Column {other.name!r} is given as both time and {role}. "
                    "Name a different column for each."
                )
        panel = cls.__new__(cls)
        panel._read(frame, response, columns, missing)
        return panel

    def _read(
        self,
        frame: pd.DataFrame,
        response: Response,
        columns: Mapping[str, pd.Series],
        missing: str,
    ) -> None:
        reading = read(response, columns, missing)
        self._sample, self._about = reading.sample, reading.description
        self._weights = reading.weights
        rows = np.flatnonzero(reading.kept)
        self._frame = frame.take(rows)
        self._index = self._frame.index
        for column in (*response.columns, *columns.values()):
            numeric = any(
                column is c for c in (*response.columns, columns.get("weights"))
            )
            if numeric and column.dtype.kind not in "iuf":
                self._frame[column.name] = to_numbers(column.take(rows))
            elif column.name not in (*frame.columns, *frame.index.names):
                self._frame[column.name] = column.array.take(rows)

    @classmethod
    def _of(
        cls,
        sample: Sample,
        about: Description,
        weights: Array | None = None,
        index: pd.Index | None = None,
    ) -> Self:
        """Wrap arrays that need no checking, without touching pandas."""
        panel = cls.__new__(cls)
        panel._sample, panel._about = sample, about
        panel._weights, panel._index, panel._frame = weights, index, None
        return panel

    def _with(self, sample: Sample) -> Self:
        """Return the panel with the same rows, but other occasions or responses."""
        return self._of(sample, self._about, self._weights, self._index)

    def _with_time(self, time: Array) -> Self:
        return self._with(replace(self._sample, time=time))

    def _with_response(self, change: Callable[[Array, Array], Array]) -> Self:
        """Return the panel with ``change(y, time)`` as its response."""
        old = self._sample
        new = Sample.build(
            change(old.y, old.time),
            old.time,
            old.cluster,
            old.n_occasions,
            weight=old.weight if self._weighted else None,
            stratum=old.stratum[old.cluster],
        )
        return self._with(replace(new, position=old.position[new.position]))

    @property
    def _occasions(self) -> Occasions:
        return self._about.occasions

    @property
    def _weighted(self) -> bool:
        return "weights" in self._about.names

    @property
    def _row_index(self) -> pd.Index:
        return pd.RangeIndex(self.nobs) if self._index is None else self._index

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
        sample, about = self._sample, self._about
        cluster = sample.unsort(sample.cluster)
        columns: dict[str, Any] = {
            "response": sample.unsort(sample.y),
            "time": self._occasions.index(sample.unsort(sample.time)).array,
            "weights": self._weights,
        }
        for role, labels, codes in (
            ("cluster", about.clusters, cluster),
            ("strata", about.strata, sample.stratum[cluster]),
        ):
            if labels is not None:
                columns[role] = pd.Index(labels, tupleize_cols=False).array.take(codes)
        return pd.DataFrame(
            {name: columns[role] for role, name in about.names.items()},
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

    def _turnover(self, codes: list[int]) -> pd.DataFrame:
        now = self._sample.seen[:, codes]
        then = np.column_stack([np.zeros(len(now), dtype=bool), now[:, :-1]])
        return pd.DataFrame(
            {
                "nobs": np.bincount(self._sample.time)[codes],
                "clusters": now.sum(axis=0),
                "retained": (now & then).sum(axis=0),
                "entered": (now & ~then).sum(axis=0),
                "left": (then & ~now).sum(axis=0),
            },
            index=self._occasions.index(codes),
        )

    def __repr__(self) -> str:
        return (
            f"<Panel of {self._about.names['response']!r}: {self.nobs:,} rows, "
            f"{self.n_clusters:,} clusters, {len(self._occasions)} occasions>"
        )


def roles(time: Any, cluster: Any, strata: Any, weights: Any) -> dict[str, Any]:
    """Map each role in use to what the caller gave for it."""
    optional = {"cluster": cluster, "strata": strata, "weights": weights}
    return {"time": time} | {k: v for k, v in optional.items() if v is not None}


def _named_column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """Name a vector by its role, unless it is a column of the frame under its name."""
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
