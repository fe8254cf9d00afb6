"""The results of a monitoring programme."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drmperm._utils.notes import Note
from drmperm._utils.typing import Array, Label
from drmperm.data._saving import SavedFields
from drmperm.monitoring._programme import Programme, Watched
from drmperm.monitoring._report import status, summarise
from drmperm.reporting._display import ShownAsTable
from drmperm.reporting._summary import Summary


@dataclass(eq=False, repr=False)
class MonitoringResults(ShownAsTable, SavedFields):
    """Every look so far, as ``monitor`` returns them. They hold no row of the data.

    Examples
    --------
    >>> import drmperm as dp
    >>> panel = dp.Panel.from_frame(dp.datasets.load_lumber(), "mor", "year", "mill")
    >>> report = dp.monitor(panel, "mean", baseline=[2019, 2020], horizon=10, rng=1)
    >>> report.summary_frame().occasion.tolist()
    [2021, 2022, 2023, 2024]
    """

    _kind = "MonitoringResults"
    # The tables are (n_looks, n_watched), and NaN where a look had nothing to test.
    _programme: Programme
    _watched: Sequence[Watched]
    _estimates: Array
    _lower: Array
    _upper: Array
    _pvalues: Array
    _is_blind: Array  # whether too few clusters kept every p-value above the threshold
    _starts: Array  # (n_watched,): the baseline's own estimates, or NaN
    _by: Label  # the name of the groups
    _facts: Sequence[Sequence[str]]
    _notes: Sequence[Note]

    @property
    def first_alarm(self) -> Label:
        """The occasion of the first alarm, or None."""
        programme, look = self._programme, self._first_alarm
        return (
            None if look is None else programme.occasions.labels[programme.looks[look]]
        )

    def summary_frame(self) -> pd.DataFrame:
        """Return a row for each look, measure and group. New looks come last.

        Returns
        -------
        DataFrame
            Columns ``measure``; ``group``, with ``by=``; ``occasion``; ``estimate``,
            the change since the baseline or, without one, the level; ``ci_lower`` and
            ``ci_upper``, which hold together over the whole programme; ``pvalue``, not
            adjusted; ``threshold``; and ``alarm``, whether it is at most that.
        """
        programme, watched = self._programme, self._watched
        count = len(programme.looks)
        keys = {"measure": pd.Index([each.measure for each in watched] * count)}
        if self._by is not None:
            groups = [each.group for each in watched] * count
            keys["group"] = pd.Index(groups, tupleize_cols=False)
        codes = np.repeat(programme.looks, len(watched))
        return pd.DataFrame(
            {
                **keys,
                "occasion": programme.occasions.index(codes),
                "estimate": self._estimates.ravel(),
                "ci_lower": self._lower.ravel(),
                "ci_upper": self._upper.ravel(),
                "pvalue": self._pvalues.ravel(),
                "threshold": self._threshold,
                "alarm": self._alarms.ravel(),
            },
            copy=True,
        )

    def summary(self) -> Summary:
        """Report each look, its limit and its verdict, and the looks that remain.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return summarise(self)

    def _shown(self) -> tuple[str, pd.DataFrame]:
        return f"<MonitoringResults: {status(self)}>", self.summary_frame()

    @property
    def _threshold(self) -> float:
        return self._programme.threshold(len(self._watched))

    @property
    def _alarms(self) -> Array:
        return self._pvalues <= self._threshold

    @property
    def _first_alarm(self) -> int | None:
        """The first look with an alarm."""
        looks = np.flatnonzero(self._alarms.any(axis=1))
        return int(looks[0]) if looks.size else None
