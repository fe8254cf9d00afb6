"""The validated panel."""

from typing import Any, Self

import pandas as pd

from drmperm._utils.saveable import Versioned
from drmperm._utils.storage import State
from drmperm._utils.typing import Key, Label
from drmperm.data._columns import as_frame
from drmperm.data._panel_data import PanelData, named_column, roles
from drmperm.data._periods import pooled, read_periods
from drmperm.data._reading import Options, Response
from drmperm.data._replicates import Replicates
from drmperm.data._saving import dump_panel, load_panel
from drmperm.exceptions import InputTypeError


class HasPanel:
    """What ``estimate`` and the test take as their data."""

    def _panel_data(self) -> PanelData:
        raise NotImplementedError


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
    _data: PanelData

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
        self._data = PanelData.from_vectors(
            given, Options(replicates, turnover, missing, strict)
        )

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
        panel = cls.__new__(cls)
        panel._data = PanelData.from_frame(frame, Response(y.name, [y]), names, options)
        return panel

    @property
    def occasions(self) -> pd.Index:
        """The occasions, in time order where that is evident."""
        return self._data.occasions.index()

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._data.sample.nobs

    @property
    def n_clusters(self) -> int:
        """The number of clusters seen on any occasion."""
        return self._data.sample.n_clusters

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values."""
        return self._data.about.n_dropped

    def to_frame(self) -> pd.DataFrame:
        """Return the rows used, as the panel understood them.

        Returns
        -------
        DataFrame
            The response, the occasion and, where given, the cluster, the stratum
            and the weight, with the caller's names, index and order.
        """
        return self._data.to_frame()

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
        return self._data.turnover(self._data.occasions.sequence(occasions))

    def pool(self, periods: Any) -> "Panel":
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
        read = read_periods(self._data.occasions, periods, self._data.about.strict)
        return wrap_panel(pooled(self._data, read))

    def _panel_data(self) -> PanelData:
        return self._data

    def _dump(self) -> State:
        return dump_panel(self._data, whole=True)

    def _restore(self, content: State) -> None:
        self._data = load_panel(content)

    def __repr__(self) -> str:
        return repr(self._data)


def wrap_panel(data: PanelData) -> Panel:
    """Return the public face of data that need no checking."""
    panel = Panel.__new__(Panel)
    panel._data = data
    return panel


def unwrap_panel(panel: Panel) -> PanelData:
    """Return what a panel holds."""
    return panel._data


def panel_in(data: Any) -> PanelData:
    """Return the rows in what a user passed."""
    if not isinstance(data, HasPanel):
        raise InputTypeError(
            "data must be a Panel, a DensityRatioModel or its results, not "
            f"{type(data).__name__}. For a frame, use Panel.from_frame or "
            "DensityRatioModel.from_formula first."
        )
    return data._panel_data()
