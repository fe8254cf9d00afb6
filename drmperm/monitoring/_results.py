"""The results of a monitoring programme."""

import numpy as np
import pandas as pd

from drmperm._utils.saveable import Saveable
from drmperm._utils.storage import State
from drmperm._utils.typing import Label
from drmperm.data._saving import from_state, to_state
from drmperm.monitoring._programme import Findings
from drmperm.monitoring._report import status, summarise
from drmperm.reporting._display import ShownAsTable
from drmperm.reporting._summary import Summary


class MonitoringResults(ShownAsTable, Saveable):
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
    _findings: Findings

    @property
    def first_alarm(self) -> Label:
        """The occasion of the first alarm, or None."""
        programme, look = self._findings.programme, self._findings.first_alarm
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
        findings = self._findings
        programme, watched = findings.programme, findings.watched
        count = len(programme.looks)
        keys = {"measure": pd.Index([each.measure for each in watched] * count)}
        if findings.by is not None:
            groups = [each.group for each in watched] * count
            keys["group"] = pd.Index(groups, tupleize_cols=False)
        codes = np.repeat(programme.looks, len(watched))
        return pd.DataFrame(
            {
                **keys,
                "occasion": programme.occasions.index(codes),
                "estimate": findings.estimates.ravel(),
                "ci_lower": findings.lower.ravel(),
                "ci_upper": findings.upper.ravel(),
                "pvalue": findings.pvalues.ravel(),
                "threshold": findings.threshold,
                "alarm": findings.alarms.ravel(),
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
        return summarise(self._findings)

    def _dump(self) -> State:
        return to_state(self._findings)

    def _restore(self, content: State) -> None:
        self._findings = from_state(Findings, content)

    def _shown(self) -> tuple[str, pd.DataFrame]:
        return f"<MonitoringResults: {status(self._findings)}>", self.summary_frame()


def wrap_findings(findings: Findings) -> MonitoringResults:
    """Return the public face of a programme's findings."""
    results = MonitoringResults.__new__(MonitoringResults)
    results._findings = findings
    return results


def unwrap_findings(results: MonitoringResults) -> Findings:
    """Return what monitoring results hold."""
    return results._findings
