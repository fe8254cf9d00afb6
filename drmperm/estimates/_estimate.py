"""Estimates that need no model."""

from collections.abc import Mapping
from typing import Any

from drmperm._utils.checks import check_flag
from drmperm._utils.notes import give_warnings
from drmperm._utils.parallel import check_run_options, one_blas_thread
from drmperm._utils.typing import Label, Progress
from drmperm.data._groups import read_groups
from drmperm.data._panel import Panel, panel_in
from drmperm.data._scope import callers_scope
from drmperm.design._clusters import design_of
from drmperm.estimates._results import Estimates
from drmperm.estimates._rows import from_rows
from drmperm.measures._composition import Composition, read_composition
from drmperm.measures._definition import Definition, Setting
from drmperm.measures._names import resolve_measures
from drmperm.reporting._format import UNUSED_MODEL


def estimate(
    data: Any,
    measure: Any,
    *,
    by: Any = None,
    standardize: str | None = None,
    reference: Label = None,
    composite: bool = False,
    eval_env: Any = 0,
    n_jobs: int | None = 1,
    progress: Progress = "auto",
) -> Estimates:
    """Estimate measures on each occasion from its own rows, without a model.

    The covariance, by Taylor linearisation or from replicates, allows for weights,
    strata, clusters and the overlap of occasions.

    Parameters
    ----------
    data : Panel, DensityRatioModel or DensityRatioResults
        The data. Of a model, only the panel is used.
    measure : Measure, str, list or dict
        One or several of ``drmperm.measures``, or ``"mean"``, ``"total"``, ``"std"``,
        ``"gini"`` or ``"poverty_rate"``. A dict gives them labels.
    by : str, list or array_like, optional
        The groups: a column of the frame, several, or a vector. They may cut across
        clusters. Each is a domain of the whole design. A cell without rows, or with
        one cluster, is missing.
    standardize : str, optional
        The right side of a formula over the frame's columns. Every cell is
        reweighted to the same means of its terms, and the errors allow for that.
    reference : label, optional
        The occasion whose means those are. By default, the average of all occasions'.
    composite : bool
        Whether to use the overlap of the occasions to sharpen the estimates. It assumes
        that entering and leaving clusters are like the rest, and warns if they plainly
        are not; see ``Estimates.rotation_bias``.
    eval_env : int, dict or patsy.EvalEnvironment
        As for ``DensityRatioModel``.
    n_jobs : int
        The number of joblib workers for a ``Measure.from_frame``; -1 for all cores.
    progress : bool or "auto"
        Whether a bar shows those calls; by default, in long runs that someone watches.

    Returns
    -------
    Estimates

    See Also
    --------
    DensityRatioResults.estimate : The measures of the fitted distributions.
    RotatingPermutationTest : Permutation tests of the same contrasts.

    References
    ----------
    Binder, D. A. (1983). On the variances of asymptotically normal estimators from
    complex surveys. International Statistical Review 51, 279-292.

    Hainmueller, J. (2012). Entropy balancing for causal effects. Political Analysis 20,
    25-46.

    Examples
    --------
    >>> import drmperm as dp
    >>> panel = dp.Panel.from_frame(dp.datasets.load_lumber(), "mor", "year", "mill")
    >>> print(dp.estimate(panel, "gini").summary_frame().shape)
    (6, 7)
    """
    panel = panel_in(data)
    scope = {} if standardize is None else callers_scope(eval_env)
    composition = read_composition(panel._sampled, standardize, reference, scope)
    composite = check_flag(composite, "composite")
    check_run_options(n_jobs, progress)
    measures = resolve_measures(measure, panel._sampled)
    with one_blas_thread():
        found = estimates_of(
            panel, measures, by, composition, composite, n_jobs, progress
        )
    if not isinstance(data, Panel):
        facts = [UNUSED_MODEL if f[0] == UNUSED_MODEL[0] else f for f in found._facts]
        found = found._with(facts=facts)
    give_warnings(found._notes)
    return found._thinned()


def estimates_of(
    panel: Panel,
    measures: Mapping[str, Definition],
    by: Any,
    composition: Composition | None = None,
    composite: bool = False,
    n_jobs: int | None = 1,
    progress: Progress = False,
) -> Estimates:
    """Estimate the measures, by the groups as a user gave them; give no warning."""
    sampled = panel._sampled
    of_others = any(each.response is not None for each in measures.values())
    groups = None if by is None else read_groups(panel, by, of_others).of_sampled(panel)
    for measure in measures.values():
        measure.check_adjustable(bool(composition or composite))
        measure.call_ahead(
            Setting(sampled, range(len(panel._occasions)), groups), n_jobs, progress
        )
    found = from_rows(sampled, measures, groups, composition, composite)
    if panel._all_rows and not of_others:  # Only the rows with a response were used.
        df = found._df_design if panel._replicates else design_of(panel._sample).df
        found = found._with(nobs=panel._sample.nobs, df_design=df)
    return found
