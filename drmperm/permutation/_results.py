"""The results of a permutation test, and the check of the model behind them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from drmperm._utils.checks import check_choice, check_level
from drmperm._utils.notes import give_warnings
from drmperm._utils.parallel import one_blas_thread
from drmperm._utils.saving import Saveable, State
from drmperm._utils.typing import Array, Label, Progress
from drmperm.basis._formula import without_code
from drmperm.core._fit import fit_sample
from drmperm.data._panel import Panel
from drmperm.data._saving import from_state, to_state
from drmperm.design._clusters import design_of
from drmperm.design._scheme import Arrangements, Scheme
from drmperm.estimates._contrast import Words, group_label
from drmperm.measures._base import Measure, definition_of
from drmperm.measures._moments import Mean, ShareBelow
from drmperm.measures._quantiles import Quantile
from drmperm.model._covariance import Sandwich
from drmperm.model._goodness import gap_pvalue
from drmperm.model._model import DensityRatioModel
from drmperm.permutation._inversion import confidence_limits
from drmperm.permutation._notes import adjustment_notes
from drmperm.permutation._pvalues import Outcome, min_p
from drmperm.permutation._summary import summarise
from drmperm.reporting._adjust import adjusted
from drmperm.reporting._format import test_label
from drmperm.reporting._summary import ShownAsTable, Summary
from drmperm.statistics._comparison import Comparison
from drmperm.statistics._spec import TestSpec

# --------------------------------------------------------------------------------------
# Check the model at the very quantile or mean that a test used it for.


# The chance that a right basis gets a mark in the table of one pair (Bonferroni).
_LEVEL = 0.05


class Check(NamedTuple):
    """A fitted and an empirical change, and whether they disagree beyond chance."""

    fitted: float
    empirical: float
    pvalue: float
    failed: bool = False


def check_model(
    spec: DensityRatioModel, outcomes: Sequence[Outcome]
) -> dict[int, Check]:
    """Compare the fitted with the empirical change, wherever a test used the model.

    ``spec`` is the model. The keys are the places of such tests in ``outcomes``.
    """
    keys = {
        place: (outcome.span, outcome.compared[0])
        for place, outcome in enumerate(outcomes)
        if outcome.is_fitted and not outcome.obstacle
    }
    if not keys:
        return {}
    distinct = {key: outcomes[place] for place, key in keys.items()}
    with one_blas_thread():
        fit = fit_sample(spec._panel._sample, spec._table, spec._panel._occasions.names)
        sandwich = Sandwich(fit, design_of(fit.sample))
        checks = {key: _check(sandwich, outcome) for key, outcome in distinct.items()}
    counts = Counter(pair for pair, _ in checks)
    for key, check in checks.items():
        checks[key] = Check(*check[:3], check.pvalue <= _LEVEL / counts[key[0]])
    return {place: checks[key] for place, key in keys.items()}


def _measure(outcome: Outcome) -> Measure:
    """Return what one of the model's statistics compared: a share, mean or quantile."""
    if outcome.tie:
        return ShareBelow(outcome.tie.value)
    return Mean() if np.isnan(outcome.level) else Quantile(outcome.level, width=0)


def _check(sandwich: Sandwich, outcome: Outcome) -> Check:
    """Refer the fitted less the empirical change to its cluster-robust error."""
    fit = sandwich.fit
    sample = fit.sample
    codes = np.array(outcome.span)
    measure = definition_of(_measure(outcome))
    nobs = np.bincount(sample.time)[codes]
    fitted, influence = measure.evaluate(sample.values, fit.masses[codes].T, nobs)
    empirical = measure.evaluate(sample.values, sample.masses_of(codes).T)[0]
    contrast = outcome.contrast.over_time
    changes = float(contrast @ fitted), float(contrast @ empirical)
    if (fitted == empirical).all():  # Ties hide from a quantile what gap there is.
        return Check(*changes, 1.0)
    return Check(*changes, gap_pvalue(sandwich, codes, contrast, influence.T))


# --------------------------------------------------------------------------------------
# The public class, which holds the outcomes and reports them.


@dataclass(eq=False, repr=False)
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
    _spec: TestSpec
    _outcomes: Sequence[Outcome]
    _n_resamples: int
    _entropy: int  # from which the permutations follow

    def _keys(self) -> dict[str, pd.Index]:
        """Return the columns that say on which occasions and rows each test is."""
        keys = {
            side: self._panel._occasions.index(
                [o.contrast.sides[side][0] for o in self._outcomes]
            )
            for side in self._spec.contrasts[0].sides
        }
        if self._spec.groups:
            labels = [self._group_of(o) for o in self._outcomes]
            keys["group"] = pd.Index(labels, tupleize_cols=False)
        return keys

    @property
    def _index(self) -> pd.Index:
        labels = [test_label(o.label, o.level) for o in self._outcomes]
        keys = self._keys()
        if len(self._spans) == 1:
            keys = {name: key for name, key in keys.items() if name == "group"}
        if not keys:
            return pd.Index(labels, name="statistic")
        return pd.MultiIndex.from_arrays(
            [*keys.values(), labels], names=[*keys, "statistic"]
        )

    @property
    def alternative(self) -> str:
        """The alternative hypothesis."""
        return self._spec.alternative

    @property
    def statistics(self) -> pd.Series:
        """The observed value of each statistic."""
        values = [outcome.value for outcome in self._outcomes]
        return pd.Series(values, self._index, name="observed")

    @property
    def pvalues(self) -> pd.Series:
        """The p-value of each test, not adjusted for the others."""
        return pd.Series(self._pvalues(), self._index, name="pvalue")

    @property
    def null_distribution(self) -> pd.DataFrame:
        """The permuted values, a column for each test.

        NaN marks a permutation that failed. It also pads the columns of a pair that
        has fewer arrangements than another.
        """
        nulls = [outcome.null for outcome in self._outcomes]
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
        outcomes = self._outcomes
        table = pd.DataFrame(
            {
                **self._keys(),
                "statistic": [o.label for o in outcomes],
                "q": [o.level for o in outcomes],
                "observed": [o.value for o in outcomes],
                "pvalue": self._pvalues(),
                "pvalue_se": [o.pvalue_se(self._spec.alternative) for o in outcomes],
                "n_resamples": [len(o.null) for o in outcomes],
                "n_failed": [o.n_failed for o in outcomes],
            }
        )
        if not self._spec.contrasts[0].is_pair:
            changes = [o.change for o in outcomes]
            table.insert(len(self._keys()) + 2, self._words.quantity, changes)
        if adjust is not None:
            table["pvalue_adj"] = self._pvalues(adjust, check_level(alpha))
            give_warnings(adjustment_notes(self, alpha, adjust))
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
        return summarise(self, check_level(alpha), adjust)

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
        checks = self._checks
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
        limits, notes = confidence_limits(self, alpha, ratio, n_jobs, progress)
        give_warnings(notes)
        return pd.DataFrame(limits, self._index, ["ci_lower", "ci_upper"])

    @staticmethod
    def _without_code(content: State) -> State:
        """Return saved content without the code of its basis and its covariates."""
        spec = dict(content["spec"])
        if spec.get("model"):
            spec["model"] = without_code(spec["model"])
        if spec.get("composition"):  # The outcomes' notes have its words.
            blank = {"formula": {"text": "", "scope": {}}}
            spec["composition"] = spec["composition"] | blank
        return content | {"spec": spec}

    def _shown(self) -> tuple[str, pd.DataFrame]:
        return "<PermutationResults; see .summary()>", self.summary_frame()

    @property
    def _panel(self) -> Panel:
        return self._spec.panel

    @property
    def _words(self) -> Words:
        """How summaries speak of its contrasts."""
        return self._spec.contrasts[0].words

    @property
    def _spans(self) -> list[tuple[int, ...]]:
        """The occasions of each contrast."""
        return [contrast.span for contrast in self._spec.contrasts]

    def _group_of(self, outcome: Outcome) -> Label:
        """Return the label of an outcome's group, or of its gap between two."""
        assert self._spec.groups is not None
        return group_label(self._spec.groups.labels, outcome.domain)

    @property
    def _tested(self) -> list[Outcome]:
        """The outcomes that had something to test."""
        return [outcome for outcome in self._outcomes if not outcome.obstacle]

    @cached_property
    def _schemes(self) -> dict[tuple[int, ...], Scheme]:
        """The scheme of each span."""
        sample, unmatched = self._panel._sample, self._spec.permute_unmatched
        return {span: Scheme(sample, span, unmatched) for span in self._spans}

    def _arrangements(
        self, span: tuple[int, ...], in_bundles: bool = False
    ) -> Arrangements:
        """Return the arrangements that the run used for one span."""
        scheme = self._schemes[span]
        if in_bundles:
            scheme = scheme.bundled(self._panel._sample, self._entropy)
        return Arrangements(scheme, self._n_resamples, self._entropy)

    @cached_property
    def _compared(self) -> dict[tuple[int, ...], Comparison]:
        """The cache of ``_rows``."""
        return {}

    def _rows(self, span: tuple[int, ...]) -> Comparison:
        """Return the rows of all groups that one contrast compared."""
        if span not in self._compared:
            contrast = self._spec.contrasts[self._spans.index(span)]
            self._compared[span] = Comparison(self._spec, contrast, self._schemes[span])
        return self._compared[span]

    @cached_property
    def _checks(self) -> dict[int, Check]:
        """The model check of each outcome that rests on the model, by its place."""
        model = self._spec.model
        return check_model(model, self._outcomes) if model else {}

    def _is_doubted(self, place: int) -> bool:
        """Return whether the outcome at this place failed its model check."""
        return place in self._checks and self._checks[place].failed

    def _pvalues(self, adjust: str | None = None, alpha: float = 0.05) -> Array:
        """Return the p-values, adjusted if a method is given."""
        if str(adjust) == "minp" and self._spec.alternative == "equivalence":
            adjust = "holm"  # No one set of permutations holds at both bounds.
        if str(adjust) == "minp":
            return min_p(self._outcomes, self._spec.alternative)
        raw = np.array(
            [outcome.pvalue(self._spec.alternative) for outcome in self._outcomes]
        )
        return raw if adjust is None else adjusted(raw, adjust, alpha, ["minp"])

    def _dump(self) -> State:
        """Return plain data."""
        return to_state(self, leave_out=["spec"]) | {"spec": self._spec.dump()}

    def _restore(self, content: State) -> None:
        spec = TestSpec.load(content["spec"])
        vars(self).update(vars(from_state(PermutationResults, content, spec=spec)))
