"""The permutation test."""

from typing import Any

from drmperm._utils.checks import (
    check_cells,
    check_choice,
    check_count,
    check_flag,
    warn,
)
from drmperm._utils.random import draw_entropy
from drmperm._utils.saveable import Versioned
from drmperm._utils.storage import State
from drmperm._utils.typing import Label, Progress, Seed
from drmperm.data._scope import callers_scope
from drmperm.exceptions import (
    ConvergenceWarning,
    DataWarning,
    DesignWarning,
    SmallSampleWarning,
    TiesWarning,
)
from drmperm.measures._composition import read_composition
from drmperm.model._model import unpack
from drmperm.permutation import _cautions as cautions
from drmperm.permutation._engine import run_all
from drmperm.permutation._evaluation import Question, check_movable
from drmperm.permutation._pvalues import ALTERNATIVES
from drmperm.permutation._record import Record
from drmperm.permutation._results import PermutationResults, wrap_record
from drmperm.permutation._scheme import Arrangements, Scheme
from drmperm.statistics._catalogue import distinct_levels, resolve, standardised


class RotatingPermutationTest(Versioned):
    """Test for a change between occasions by moving whole clusters.

    A cluster seen on both occasions swaps its two blocks of rows with probability
    1/2. The clusters seen on only one are dealt out again, within their strata.

    Parameters
    ----------
    data : Panel, DensityRatioModel or DensityRatioResults
        The data. The statistics ``el``, ``elr`` and ``elr_mean`` need a model.
    statistic : str, Measure, Statistic, callable, list or dict, optional
        To test that one measure is equal: a ``Measure``, or ``"quantile"``,
        ``"std"``, ``"gini"``, ``"poverty_rate"`` or ``"total"``. To test that the
        occasions are exchangeable:
        ``"t"``, ``"wilcoxon"``, ``"mean"``, ``"composite"``, ``"em"``,
        ``"el"``, ``"elr"``, ``"elr_mean"``, a ``Statistic``, or a function as for
        ``Statistic.from_results``. A list runs several, and a dict gives them
        labels. The default is ``"el"`` for a model and ``"em"`` for a panel;
        with ``standardize``, ``"quantile"``.
    q : float or list
        The levels for ``quantile``, ``em``, ``el`` and ``elr``.
    occasions : tuple, list or str, optional
        A pair (before, after), a list of pairs, ``"consecutive"``, ``"baseline"``
        or ``"all"``. By default, the last two.
    alternative : {"two-sided", "less", "greater"}
        Every statistic is after minus before, so ``"less"`` tests for a decline.
    permute_unmatched : bool
        Whether to deal out the clusters seen on only one of the two occasions. If
        not, a measure is computed on the matched clusters alone.
    standardize : str, optional
        The right side of a formula over the frame's columns. For a measure, both
        occasions are reweighted to the same means of its terms.
    reference : label, optional
        The occasion whose means those are. By default, the average of all occasions'.
    eval_env : int, dict or patsy.EvalEnvironment
        As for ``DensityRatioModel``.

    Notes
    -----
    A measure is studentised on every permutation, so a rejection says that this
    measure changed. For any other statistic it says only that the distribution did.

    References
    ----------
    Jiahua Chen, Yukun Liu and James Zidek. Permutation tests under a rotating
    sampling plan with clustered data. Preprint.

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> panel = dp.Panel.from_frame(data, "mor", "year", "mill")
    >>> result = dp.RotatingPermutationTest(panel, "quantile").run(999, rng=1)
    >>> result.pvalues.to_dict()
    {'quantile[0.5]': 0.004}
    """

    _kind = "RotatingPermutationTest"
    _question: Question
    _alternative: str
    _permute_unmatched: bool
    _schemes: list[Scheme]

    def __init__(
        self,
        data: Any,
        statistic: Any = None,
        *,
        q: Any = 0.5,
        occasions: Any = None,
        alternative: str = "two-sided",
        permute_unmatched: bool = True,
        standardize: str | None = None,
        reference: Label = None,
        eval_env: Any = 0,
    ) -> None:
        panel, spec = unpack(data)
        panel.check_clusters_known("The permutation test", "drmperm.estimate")
        if statistic is None and standardize is not None:
            statistic = "quantile"
        elif statistic is None:
            statistic = "em" if spec is None else "el"
        cov_type = getattr(data, "cov_type", None)
        scope = {} if standardize is None else callers_scope(eval_env, self)
        composition = read_composition(panel, standardize, reference, scope)
        statistics = standardised(resolve(statistic), composition)
        self._question = Question(
            panel, spec, statistics, distinct_levels(q), cov_type, composition
        )
        self._alternative = check_choice(alternative, "alternative", ALTERNATIVES)
        self._permute_unmatched = check_flag(permute_unmatched, "permute_unmatched")
        pairs = panel.occasions.pairs(occasions, spec.baseline if spec else None)
        on_occasion = panel.sample.seen.sum(axis=0)
        cells = sum(int(on_occasion[a] + on_occasion[b]) for a, b in pairs)
        check_cells(
            cells,
            f"The clusters of {len(pairs):,} pairs",
            "Compare fewer pairs at once.",
        )
        self._schemes = [Scheme(panel.sample, p, permute_unmatched) for p in pairs]
        check_movable(panel, max(self._schemes, key=lambda s: s.n_arrangements))

    def run(
        self,
        n_resamples: int = 10001,
        *,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: Progress = "auto",
    ) -> PermutationResults:
        """Run the test. All statistics see the same permutations.

        Parameters
        ----------
        n_resamples : int
            The number of random permutations. If there are no more arrangements
            than this, all are enumerated and the p-values are exact.
        rng : int or Generator, optional
            The seed. One seed gives one result, for any order of the rows, any
            ``n_jobs`` and any joblib back end.
        n_jobs : int
            The number of joblib workers; -1 for all cores.
        progress : bool or "auto"
            Whether to show a bar; by default, for long runs that someone watches.

        Returns
        -------
        PermutationResults
        """
        count = check_count(n_resamples, "n_resamples")
        entropy = draw_entropy(rng)
        runs = [Arrangements(scheme, count, entropy) for scheme in self._schemes]
        question = self._question
        outcomes = run_all(question, runs, n_jobs, progress)
        record = Record(
            question.panel,
            question.spec,
            outcomes,
            self._alternative,
            self._permute_unmatched,
            count,
            entropy,
        )
        for category, notes in (
            (SmallSampleWarning, cautions.resolution_notes(record, 0.05, True)[:1]),
            (ConvergenceWarning, cautions.failure_notes(record)),
            (DataWarning, cautions.data_notes(record)),
            (TiesWarning, cautions.tie_notes(record)),
            (DesignWarning, cautions.balance_notes(record)),
        ):
            for note in notes:
                warn(category(note))
        return wrap_record(record)

    def _dump(self) -> State:
        return self._question.dump() | {
            "pairs": [list(scheme.pair) for scheme in self._schemes],
            "alternative": self._alternative,
            "permute_unmatched": self._permute_unmatched,
        }

    def _restore(self, content: State) -> None:
        self._question = Question.load(content)
        self._alternative = content["alternative"]
        self._permute_unmatched = content["permute_unmatched"]
        sample = self._question.panel.sample
        self._schemes = [
            Scheme(sample, tuple(pair), self._permute_unmatched)
            for pair in content["pairs"]
        ]

    def __repr__(self) -> str:
        labels = ", ".join(self._question.statistics)
        return f"<RotatingPermutationTest of {labels} on {self._question.panel}>"
