"""The summary of a fitted model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from drmperm.data._panel import Panel
from drmperm.design._notes import NO_CLUSTERS, intervals_use
from drmperm.exceptions import InputError
from drmperm.model._el_tests import all_alike_pvalue, all_alike_ratio
from drmperm.model._estimates import quantile_intervals
from drmperm.model._goodness import is_saturated, misfit
from drmperm.reporting import _format
from drmperm.reporting._contrast import coefficient_table
from drmperm.reporting._summary import Summary, Table, facts

if TYPE_CHECKING:
    from drmperm.model._model import DensityRatioResults

LEVELS = np.array([0.05, 0.5, 0.95])
_MISFIT_LEVEL = 0.05


def summarise(fitted: DensityRatioResults, alpha: float, slim: bool) -> Summary:
    """Describe the fit, the design, the percentiles and the parameters."""
    model = fitted._model
    fit = fitted._fit
    panel = model._panel
    notes = []

    columns = np.full((len(fitted._theta), 6), np.nan)
    columns[:, 0] = fitted._values
    percentiles = np.full((len(panel._occasions), len(LEVELS), 3), np.nan)
    percentiles[:, :, 0] = fit.quantile(LEVELS).T
    llr_pvalue = np.nan
    letter = "t"
    try:
        columns[:, 1:] = _parameter_tests(fitted, alpha)
        limits = quantile_intervals(fitted, LEVELS, alpha)[["ci_lower", "ci_upper"]]
        percentiles[:, :, 1:] = limits.to_numpy().reshape(-1, len(LEVELS), 2)
        llr_pvalue = all_alike_pvalue(fitted)
        letter = "t" if np.isfinite(fitted._beta_covariance.df) else "z"
        notes += _covariance_notes(fitted)
    except (InputError, np.linalg.LinAlgError) as error:
        notes.append(f"No standard errors: {error}")

    goodness, misfit_notes = _goodness(fitted)
    notes = [*misfit_notes, *notes]
    head = [
        ("Response", str(panel._response_name)),
        ("Basis", model._basis_label),
        ("Baseline", panel._occasions.names[model._baseline or 0]),
        *panel._facts(),
        ("Covariance", fitted._cov_type),
        ("Converged", "yes" if fit.converged else "NO"),
        ("Log-likelihood", f"{fit.loglike(fit.beta):.2f}"),
        ("LR test of equal distributions", f"{all_alike_ratio(fit):.2f}"),
        ("LR p-value", _format.pvalue(llr_pvalue)),
        ("Goodness of fit", goodness),
    ]
    tables = [
        facts("Density ratio model", head),
        _design_table(panel),
        _percentile_table(panel, percentiles, alpha),
        coefficient_table("Parameters", model._param_names, columns, letter, alpha),
    ]
    if slim:
        tables.pop()
    return Summary(tables, [*notes, *panel._about.notes])


def _goodness(fitted: DensityRatioResults) -> tuple[str, list[str]]:
    """Return the line on goodness of fit, and a note if the basis is rejected."""
    panel = fitted._model._panel
    if is_saturated(fitted._fit):
        return "exact", []
    if not fitted._fit.converged or panel._sample.cluster_counts.min() < 2:
        return "not tested", []
    try:
        test = misfit(fitted)
    except InputError:  # It would not fit in memory.
        return "not tested", []
    line = f"p = {test.pvalue:.3f}"
    if test.pvalue > _MISFIT_LEVEL:
        return line, []
    cure = "Try the basis 'auto'."
    if fitted._model._chosen:
        cure = (
            "This is already the choice of 'auto'. If that gap matters, use "
            "drmperm.estimate and the statistic 'quantile', which need no model."
        )
    return line, [
        f"The basis does not fit ({line}). The fitted and the empirical share at or "
        f"below a value differ by up to {100 * test.gap:.1f} percentage points: at "
        f"{panel._response_name} = {_format.number(test.value)}, in "
        f"{panel._occasions.names[test.occasion]}. {cure}"
    ]


def _parameter_tests(fitted: DensityRatioResults, alpha: float) -> np.ndarray:
    """Return the errors, the t values, the p-values and the two limits."""
    errors = fitted._errors
    with np.errstate(divide="ignore", invalid="ignore"):
        t = fitted._theta / errors
    return np.column_stack([errors, t, fitted._pvalues, fitted._limits(alpha)])


def _covariance_notes(fitted: DensityRatioResults) -> list[str]:
    if fitted._cov_type == "nonrobust":
        return [NO_CLUSTERS.text]
    occasions = np.arange(len(fitted._model._panel._occasions))
    df = np.r_[fitted._df(), fitted._beta_covariance.df_of(occasions)]
    return [intervals_use(df), *map(str, fitted._design_notes())]


def _design_table(panel: Panel) -> Table:
    occasions = panel._occasions
    counts = panel._turnover(list(range(len(occasions))))
    shown = counts.columns if occasions.ordered else counts.columns[:2]
    rows = [
        [name, *(f"{count:,}" for count in row)]
        for name, row in zip(occasions.names, counts[shown].to_numpy(), strict=True)
    ]
    return Table("Design", rows, [str(occasions.name), "rows", *shown[1:]])


def _percentile_table(panel: Panel, values: np.ndarray, alpha: float) -> Table:
    """Format ``values`` : (n_occasions, n_levels, 3), each an estimate and limits."""
    cells = np.reshape(_format.numbers(values.ravel()), values.shape)
    rows = [
        [name, *(f"{x} [{low}, {high}]" if low else str(x) for x, low, high in row)]
        for name, row in zip(panel._occasions.names, cells, strict=True)
    ]
    title = f"Fitted percentiles, with {_format.percent(1 - alpha)} intervals"
    headers = [str(panel._occasions.name), *map(_format.percentile, LEVELS)]
    return Table(title, rows, headers)
