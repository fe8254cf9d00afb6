"""The results of a permutation test."""

import numpy as np
import pandas as pd

from drmperm._utils.checks import check_choice, check_level
from drmperm._utils.notes import give_warnings
from drmperm._utils.saveable import Saveable
from drmperm._utils.storage import State
from drmperm._utils.typing import Progress
from drmperm.basis._specification import without_code
from drmperm.permutation._inversion import confidence_limits
from drmperm.permutation._notes import adjustment_notes
from drmperm.permutation._record import Record
from drmperm.permutation._report import summarise
from drmperm.reporting._display import ShownAsTable
from drmperm.reporting._format import test_label
from drmperm.reporting._summary import Summary


class PermutationResults(ShownAsTable, Saveable):
    """What ``RotatingPermutationTest.run`` returns.

    There is one test for each pair of occasions, statistic, group and probability
    ``q``, in the order given. Tests are labelled like ``t`` and ``el[0.05]``. With
    several pairs or with groups, the index has those levels too.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> fit = dp.DensityRatioModel(data.mor, data.year, data.mill).fit()
    >>> result = dp.RotatingPermutationTest(fit, "el").run(199, rng=1)
    >>> result.model_check()[["fitted", "empirical"]].round(2).values.tolist()
    [[-2.81, -3.25]]
    """

    _kind = "PermutationResults"
    _record: Record

    def _keys(self) -> dict[str, pd.Index]:
        """Return the columns that say on which occasions and rows each test is."""
        record = self._record
        keys = {
            side: record.panel.occasions.index(
                [o.contrast.sides[side][0] for o in record.outcomes]
            )
            for side in record.spec.contrasts[0].sides
        }
        if record.spec.groups:
            labels = [record.group_of(o) for o in record.outcomes]
            keys["group"] = pd.Index(labels, tupleize_cols=False)
        return keys

    @property
    def _index(self) -> pd.Index:
        labels = [test_label(o.label, o.level) for o in self._record.outcomes]
        keys = self._keys()
        if len(self._record.spans) == 1:
            keys = {name: key for name, key in keys.items() if name == "group"}
        if not keys:
            return pd.Index(labels, name="statistic")
        return pd.MultiIndex.from_arrays(
            [*keys.values(), labels], names=[*keys, "statistic"]
        )

    @property
    def alternative(self) -> str:
        """The alternative hypothesis."""
        return self._record.spec.alternative

    @property
    def statistics(self) -> pd.Series:
        """The observed value of each statistic."""
        values = [outcome.value for outcome in self._record.outcomes]
        return pd.Series(values, self._index, name="observed")

    @property
    def pvalues(self) -> pd.Series:
        """The p-value of each test, not adjusted for the others."""
        return pd.Series(self._record.pvalues(), self._index, name="pvalue")

    @property
    def null_distribution(self) -> pd.DataFrame:
        """The permuted values, a column for each test.

        NaN marks a permutation that failed. It also pads the columns of a pair that
        has fewer arrangements than another.
        """
        nulls = [outcome.null for outcome in self._record.outcomes]
        values = np.full((max(map(len, nulls)), len(nulls)), np.nan)
        for column, null in zip(values.T, nulls, strict=True):
            column[: len(null)] = null
        return pd.DataFrame(values, columns=self._index, copy=False)

    def summary_frame(
        self, *, adjust: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return a row for each test.

        Parameters
        ----------
        adjust : str, optional
            ``"minp"`` controls the family-wise error by Westfall and Young's method
            within a pair and Holm's across pairs. The methods of statsmodels'
            ``multipletests`` work too.
        alpha : float
            The significance level at which you will read the adjusted p-values. The
            two-stage methods depend on it, and you are warned if no p-value can be that
            small.

        Returns
        -------
        DataFrame
            Columns ``before``, ``after``, ``statistic``, ``q``, ``observed``,
            ``pvalue``, ``pvalue_se`` (its Monte Carlo error), ``n_resamples`` and
            ``n_failed``; with ``adjust``, also ``pvalue_adj``; with ``by``, also
            ``group``. A trend has ``slope`` in place of ``before`` and ``after``.
        """
        record = self._record
        outcomes = record.outcomes
        table = pd.DataFrame(
            {
                **self._keys(),
                "statistic": [o.label for o in outcomes],
                "q": [o.level for o in outcomes],
                "observed": [o.value for o in outcomes],
                "pvalue": record.pvalues(),
                "pvalue_se": [o.pvalue_se(record.spec.alternative) for o in outcomes],
                "n_resamples": [len(o.null) for o in outcomes],
                "n_failed": [o.n_failed for o in outcomes],
            }
        )
        if not record.spec.contrasts[0].is_pair:
            changes = [o.change for o in outcomes]
            table.insert(len(self._keys()) + 2, record.words.quantity, changes)
        if adjust is not None:
            table["pvalue_adj"] = record.pvalues(adjust, check_level(alpha))
            give_warnings(adjustment_notes(record, alpha, adjust))
        return table

    def summary(self, alpha: float = 0.05, *, adjust: str | None = None) -> Summary:
        """Summarise the hypothesis, the clusters, the estimates and the p-values.

        A measure's row also has the interval of ``conf_int``.

        Parameters
        ----------
        alpha : float
            The significance level at which changes are marked, and of the intervals.
        adjust : str, optional
            As for ``summary_frame``. The marks then follow the adjusted p-values.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return summarise(self._record, check_level(alpha), adjust)

    def model_check(self) -> pd.DataFrame:
        """Compare the model's change with the data's own, wherever a test used it.

        A basis that does not fit can carry a change from one part of the distribution
        to another. The summary marks the rows that fail this check.

        Returns
        -------
        DataFrame
            A row for each test by ``el``, ``elr`` or ``elr_mean``. Columns ``before``,
            ``after``, ``statistic``, ``q``, ``fitted`` and ``empirical`` (the two
            changes), and ``pvalue``, which is small if they disagree beyond chance.
            For a row that compares shares, the changes are those of the shares at or
            below the tied value.
        """
        checks = self._record.checks
        table = self.summary_frame().loc[list(checks), :"q"].reset_index(drop=True)
        numbers = np.reshape([check[:3] for check in checks.values()], (-1, 3))
        table[["fitted", "empirical", "pvalue"]] = numbers
        return table

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        effect: str = "shift",
        n_jobs: int | None = 1,
        progress: Progress = "auto",
    ) -> pd.DataFrame:
        """Return the null values that the test does not reject.

        Each is tested as ``value=`` would be, with the same permutations. For a measure
        that gives limits for its change. For the other statistics it assumes that the
        whole distribution shifted, or was rescaled.

        Parameters
        ----------
        alpha : float
            The test's level. The confidence is 1 - alpha, or 1 - 2 alpha for
            equivalence.
        effect : {"shift", "ratio"}
            The change, slope or relative change that was tested; or after over before.
        n_jobs : int
            The number of joblib workers; -1 for all cores.
        progress : bool or "auto"
            Whether to show a bar.

        Returns
        -------
        DataFrame
            Columns ``ci_lower`` and ``ci_upper``. A one-sided test gives one limit.
            A limit that is not bounded is infinite, or 0 below a ratio. A row that
            compares shares at a tied value has NaN.
        """
        ratio = check_choice(effect, "effect", ["shift", "ratio"]) == "ratio"
        alpha = check_level(alpha)
        limits, notes = confidence_limits(self._record, alpha, ratio, n_jobs, progress)
        give_warnings(notes)
        return pd.DataFrame(limits, self._index, ["ci_lower", "ci_upper"])

    def _dump(self) -> State:
        return self._record.dump()

    def _restore(self, content: State) -> None:
        self._record = Record.load(content)

    @staticmethod
    def _without_code(content: State) -> State:
        spec = dict(content["spec"])
        if spec.get("model"):
            spec["model"] = without_code(spec["model"])
        if spec.get("composition"):  # The outcomes' notes have its words.
            blank = {"formula": {"text": "", "scope": {}}}
            spec["composition"] = spec["composition"] | blank
        return content | {"spec": spec}

    def _shown(self) -> tuple[str, pd.DataFrame]:
        return "<PermutationResults; see .summary()>", self.summary_frame()


def wrap_record(record: Record) -> PermutationResults:
    """Return the public face of a finished run."""
    results = PermutationResults.__new__(PermutationResults)
    results._record = record
    return results


def unwrap_record(results: PermutationResults) -> Record:
    """Return what results hold."""
    return results._record
