"""The summary of a fitted model."""

from typing import TYPE_CHECKING

import numpy as np

from drmperm.data._panel import Panel
from drmperm.exceptions import InputError
from drmperm.reporting import _format
from drmperm.reporting._contrast import coefficient_table
from drmperm.reporting._summary import Summary, Table, facts

if TYPE_CHECKING:
    from drmperm.drm._results import DensityRatioResults

_LEVELS = (0.05, 0.5, 0.95)
_FEW_CLUSTERS = 20


def summarise(results: "DensityRatioResults", alpha: float) -> Summary:
    """Describe the fit, the design, the percentiles and the parameters."""
    spec, names = results._spec, results._occasions.names
    panel, notes = spec.panel, []
    columns = np.full((len(results.params), 6), np.nan)
    columns[:, 0] = results.params
    percentiles = np.full((len(names), len(_LEVELS), 3), np.nan)
    percentiles[:, :, 0] = results.quantile(_LEVELS).T
    llr_pvalue, letter = np.nan, "t"
    try:
        tests = [results.bse, results.tvalues, results.pvalues]
        columns[:, 1:] = np.column_stack([*tests, results.conf_int(alpha)])
        limits = results.quantile_ci(_LEVELS, alpha)[["ci_lower", "ci_upper"]]
        percentiles[:, :, 1:] = limits.to_numpy().reshape(len(names), -1, 2)
        llr_pvalue, letter = results.llr_pvalue, "t" if results.use_t else "z"
        notes += _covariance_notes(results)
    except (InputError, np.linalg.LinAlgError) as error:
        notes.append(f"No standard errors: {error}")
    if not results.converged:
        notes.insert(0, "The fit did NOT converge: these are not the estimates.")
    head = [
        ("Response", results.model.endog_names),
        ("Basis", spec.basis.text),
        ("Baseline", names[spec.baseline or 0]),
        *panel_facts(panel),
        ("Covariance", results.cov_type),
        ("Converged", "yes" if results.converged else "NO"),
        ("Log-likelihood", f"{results.llf:.2f}"),
        ("LLR, all alike", f"{results.llr:.2f}"),
        ("LLR p-value", _format.pvalue(llr_pvalue)),
    ]
    tables = [
        facts("Density ratio model", head),
        _design_table(panel),
        _percentile_table(panel, percentiles, alpha),
        coefficient_table("Parameters", spec.param_names, columns, letter, alpha),
    ]
    return Summary(tables, [*notes, *_order_notes(panel), *panel._about.notes])


def panel_facts(panel: Panel) -> list[tuple[str, str]]:
    """List what a reader should know of the data."""
    names = panel._about.names
    items = [("Rows", f"{panel.nobs:,}")]
    if panel.n_dropped:
        items.append(("Rows dropped", f"{panel.n_dropped:,}"))
    if "cluster" in names:
        items.append((f"Clusters ({names['cluster']})", f"{panel.n_clusters:,}"))
    if "strata" in names:
        count = panel._sample.stratum.max() + 1
        items.append((f"Strata ({names['strata']})", f"{count:,}"))
    if "weights" in names:
        items.append(("Weights", str(names["weights"])))
    return items


def _covariance_notes(results: "DensityRatioResults") -> list[str]:
    panel = results._spec.panel
    if results.cov_type == "nonrobust":
        return ["Intervals and p-values assume that all rows are independent."]
    notes = [
        "Intervals and p-values allow for dependence within clusters, also across "
        f"occasions (t on {results.df_resid:,.0f} degrees of freedom)."
    ]
    if (fewest := panel._sample.seen.sum(axis=0).min()) < _FEW_CLUSTERS:
        notes.append(
            f"An occasion has only {fewest} clusters, so intervals cover less often "
            "than stated. Prefer the permutation test."
        )
    return notes


def _order_notes(panel: Panel) -> list[str]:
    if not panel._occasions.ordered:
        return ["The occasions have no evident order: they are not listed by time."]
    seen, names = panel._sample.seen, panel._occasions.names
    apart = np.flatnonzero(~(seen[:, 1:] & seen[:, :-1]).any(axis=0))
    if "cluster" not in panel._about.names or not apart.size:
        return []
    pairs = "; ".join(f"{names[k]} and {names[k + 1]}" for k in apart[:5])
    return [
        f"These occasions share no cluster: {pairs}{'; ...' * (len(apart) > 5)}. If "
        "they should, check how the clusters are labelled."
    ]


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
    cells = np.reshape(_format.numbers(values.ravel()), values.shape)
    rows = [
        [name, *(f"{x} [{low}, {high}]" if low else str(x) for x, low, high in row)]
        for name, row in zip(panel._occasions.names, cells, strict=True)
    ]
    title = f"Fitted percentiles, with {_format.percent(1 - alpha)} intervals"
    headers = [str(panel._occasions.name), *map(_format.percentile, _LEVELS)]
    return Table(title, rows, headers)
