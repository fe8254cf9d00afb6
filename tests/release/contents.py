"""Open what a release stored, and read its numbers through public names alone.

This runs under every release. It reads only what was stored, or follows from that by
definition: no limit, and no permutation that is drawn anew.
"""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import drmperm as dp

SURVEY = Path(__file__).parents[1] / "reference" / "survey_panel.csv"


def opened(path):
    if path.suffix == ".pickle":
        return pickle.loads(path.read_bytes())
    with zipfile.ZipFile(path) as archive:
        kind = json.loads(archive.read("drmperm.json"))["kind"]
    return getattr(dp, kind).load(path)


def survey():
    """Return a simulated survey, with turnover and covariates."""
    data = pd.read_csv(SURVEY)
    absent = pd.factorize(data.cluster)[0] % 7 + 2021
    data = data[(data.time != absent) & ((absent != 2024) | (data.time == 2023))]
    row = np.arange(len(data))
    return data.assign(
        age=20 + row * 7 % 45,
        sex=np.where(row * 5 % 11 < 5, "f", "m"),
        size=1 + row % 4,
        low=1 * (data.y < 15000),
    )


def of_a_panel(panel):
    rows = panel.to_frame()
    own = dp.Statistic.from_frame(lambda frame, a, b: frame.shape[1])
    found = {
        "names": [*rows.columns, *panel.occasions],
        "rows": [*rows.select_dtypes("number").sum(), len(rows), panel.n_dropped],
    }
    try:  # The frame's other columns are part of a pickled panel.
        found["columns"] = dp.RotatingPermutationTest(panel, own).run(1).statistics
    except dp.InputError:  # It has replicates, and no clusters.
        found["errors"] = dp.estimate(panel, ["mean", dp.measures.Ratio("age")]).bse
    return found


def of_a_fit(fit):
    rows = fit.model.panel.to_frame().select_dtypes("number")
    return {
        "names": list(fit.params.index),
        "params": fit.params,
        "llf": fit.llf,
        "quantiles": fit.quantile([0.1, 0.5]),
        "rows": rows.sum(),
    }


def of_a_run(result):
    return {
        "names": list(result.pvalues.index),
        "observed": result.statistics,
        "pvalues": result.pvalues,
        "minp": result.summary_frame(adjust="minp").pvalue_adj,
        "null": result.null_distribution.sum(),
    }


def of_a_test(test):
    """Return what it asks. A studentised value follows the method of the day."""
    result = test.run(9, rng=1)
    table = result.summary_frame()
    plain = table.statistic.isin(["t", "mean", "em", "el", "elr", "median_change"])
    return {
        "names": [*result.pvalues.index, result.alternative],
        "observed": table.observed[plain],
    }


def of_measures(measures):
    panel = dp.Panel.from_frame(survey(), "y", "time", "cluster", weights="weight")
    found = dp.estimate(panel, measures).params
    return {"names": list(found.index), "params": found}


def of_a_table(table):
    others = table.select_dtypes(exclude="number")
    return {"names": others.to_numpy().ravel().tolist()} | dict(
        table.select_dtypes("number").items()
    )


READERS = {
    "Panel": of_a_panel,
    "DensityRatioModel": lambda model: of_a_fit(model.fit()),
    "DensityRatioResults": of_a_fit,
    "RotatingPermutationTest": of_a_test,
    "PermutationResults": of_a_run,
    "list": of_measures,
    "Estimates": lambda found: {
        "names": list(found.params.index),
        "params": found.params,
        "bse": found.bse,
        "covariance": found.cov_params().sum(),
        "df": found.df,
    },
    "MonitoringResults": lambda report: of_a_table(report.summary_frame()),
    "BootstrapResults": lambda draws: of_a_table(draws.summary_frame()),
    "PowerResults": lambda study: of_a_table(study.pvalues),
    "ELRatio": vars,
    "ELTest": vars,
    "GoodnessOfFit": vars,
    "ContrastResults": lambda test: {"p": test.pvalue, "statistic": test.statistic},
    "Replicates": lambda given: {"numbers": [given.rho, given.df, given.mse]},
    "Summary": lambda summary: {"names": str(summary).split()},
}


def contents(item):
    """Return lists of numbers, and under "names" one of labels."""
    found = READERS[type(item).__name__](item)
    return {
        key: list(map(str, part))
        if key == "names"
        else np.ravel(part).astype(float).tolist()
        for key, part in found.items()
        if part is not None
    }
