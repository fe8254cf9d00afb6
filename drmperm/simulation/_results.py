"""The results of a power study."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from drmperm._utils.notes import Note, as_notes
from drmperm._utils.pickling import PicklesPublicly
from drmperm._utils.typing import Array
from drmperm.exceptions import ConvergenceWarning
from drmperm.permutation._notes import without_value
from drmperm.reporting import _format
from drmperm.reporting._display import ShownAsTable
from drmperm.reporting._summary import Summary, Table, facts
from drmperm.simulation._plan import RotatingPlan


class PowerResults(ShownAsTable, PicklesPublicly):
    """What ``power_study`` returns.

    Examples
    --------
    >>> from drmperm.simulation import NormalPopulation, RotatingPlan, power_study
    >>> study = power_study(RotatingPlan(), NormalPopulation(8), "t", n_repetitions=20)
    >>> study.pvalues.shape
    (20, 1)
    """

    # Pickles hold the attributes by name, so those names must stay.
    _public_module = "drmperm.simulation"

    def __init__(
        self,
        plan: RotatingPlan,
        settings: Mapping[str, str],
        tests: Sequence[tuple[str, float]],
        pvalues: Array,
        alpha: float,
        failed_permutations: int,
        reason: str,
    ) -> None:
        size = plan.cluster_size
        self._facts = [
            ("Occasions", f"{plan.n_occasions}"),
            ("Clusters", f"{plan.n_clusters:,}"),
            ("Replaced each time", f"{plan.n_replaced:,}"),
            ("Cluster size", f"{size:,}" if isinstance(size, int) else "unequal"),
            ("Drop-out", _format.percent(plan.dropout)),
            ("Repetitions", f"{len(pvalues):,}"),
            *settings.items(),
        ]
        self._tests = tests
        self._pvalues = pvalues
        self._alpha = alpha
        self._failed_permutations = failed_permutations
        self._reason = reason

    @property
    def pvalues(self) -> pd.DataFrame:
        """The p-values, repetitions by tests; NaN where a repetition failed."""
        labels = [_format.test_label(*test) for test in self._tests]
        return pd.DataFrame(self._pvalues, columns=labels, copy=True)

    @property
    def n_failed_permutations(self) -> int:
        """The permuted values that failed, over all tests and repetitions."""
        return self._failed_permutations

    def summary_frame(self) -> pd.DataFrame:
        """Return a row for each statistic and ``q``.

        Returns
        -------
        DataFrame
            Columns ``statistic``, ``q``, ``rejection_rate`` (a fraction),
            ``std_err`` and ``n_failed``: the repetitions without a p-value, which
            count as not rejecting.
        """
        rate = np.mean(self._pvalues <= self._alpha, axis=0)
        return pd.DataFrame(self._tests, columns=["statistic", "q"]).assign(
            rejection_rate=rate,
            std_err=np.sqrt(rate * (1 - rate) / len(self._pvalues)),
            n_failed=np.isnan(self._pvalues).sum(axis=0),
        )

    def summary(self) -> Summary:
        """Summarise the plan and the rejection rates.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        rows = [
            [
                row.statistic,
                "" if math.isnan(row.q) else _format.percentile(row.q),
                f"{row.rejection_rate:.1%}",
                f"{row.std_err:.1%}",
                f"{row.n_failed:,}",
            ]
            for row in self.summary_frame().itertuples()
        ]
        headers = ["statistic", "percentile", "rejected", "std err", "failed"]
        title = f"Rejections at the {_format.percent(self._alpha)} level"
        notes = [
            "The data are simulated. The rate is the power if the occasions "
            "differ, and the type I error if they do not."
        ]
        tables = [facts("Power study", self._facts), Table(title, rows, headers, "ll")]
        notes += map(
            str, failure_notes(self._pvalues, self._failed_permutations, self._reason)
        )
        return Summary(tables, notes)

    def _shown(self) -> tuple[str, pd.DataFrame]:
        return "<PowerResults; see .summary()>", self.summary_frame()


def failure_notes(pvalues: Array, failed_permutations: int, reason: str) -> list[Note]:
    """Say how many repetitions and permutations failed."""
    notes = []
    if failed := int(np.isnan(pvalues).any(axis=1).sum()):
        notes.append(
            f"In {_format.counted(failed, 'repetition')} a statistic failed; they "
            f"count as not rejecting (see n_failed). {reason}".strip()
        )
    found = as_notes(notes, ConvergenceWarning)
    return found + [without_value(f"{failed_permutations:,} in all")] * bool(
        failed_permutations
    )
