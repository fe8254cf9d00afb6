"""A seeded program that uses what the second release added."""

from pathlib import Path

import numpy as np
import pandas as pd

import drmperm as dp
from drmperm.measures import (
    Gini,
    Mean,
    Measure,
    PovertyRate,
    Quantile,
    QuantileRatio,
    ShareBelow,
    Std,
)
from drmperm.simulation import GammaPopulation, RotatingPlan, power_study
from tests.release import program
from tests.release.program import columns, of_the_test, run

use = program.use

DESIGNS = {
    "plain": {},
    "weights": {"weights": "weight"},
    "strata": {"strata": "stratum"},
    "both": {"weights": "weight", "strata": "stratum"},
}
MEASURES = [
    Mean(),
    Std(),
    ShareBelow(15000),
    Gini(),
    Quantile(0.25),
    QuantileRatio(0.8, 0.2),
    PovertyRate(),
]


def survey():
    return pd.read_csv(Path(__file__).parents[1] / "reference" / "survey_panel.csv")


def panel(design):
    return dp.Panel.from_frame(survey(), "y", "time", "cluster", **DESIGNS[design])


def fitted(design, basis="auto"):
    return dp.DensityRatioModel.from_formula(
        f"y ~ {basis}", survey(), "time", "cluster", **DESIGNS[design]
    ).fit()


def of_the_estimates(prefix, found):
    return {
        **columns(prefix, found.summary_frame().iloc[:, -5:]),
        f"{prefix}.df": found.df,
    }


def estimates(design):
    levels = dp.estimate(panel(design), MEASURES)
    groups = dp.estimate(panel(design), ["mean", Quantile(0.5)], by="group")
    means = dp.estimate(panel(design), "mean")
    steps = np.diff(np.eye(len(means.params)), axis=0)
    gaps = groups.change().between("rural", "urban")
    return {
        **of_the_estimates("level", levels),
        **of_the_estimates("change", levels.change()),
        **of_the_estimates("relative", levels.change(relative=True)),
        **of_the_estimates("trend", levels.trend()),
        **of_the_estimates("groups", groups),
        **of_the_estimates("gaps", gaps),
        "cov_params": means.cov_params(),
        "df_resid": means.df_resid,
        "t_test": means.t_test(steps).pvalue,
        "wald_test": means.wald_test(steps).pvalue,
    }


def tests(design):
    own = Measure.from_function(lambda y, mass: mass @ np.sqrt(y), name="root")
    matched = run(panel(design), [Mean(), "quantile"], 199, permute_unmatched=False)
    limits = run(panel(design), [Mean(), "quantile"], 199).conf_int()
    return {
        **of_the_test(run(panel(design), [*MEASURES, "quantile"], 199, q=[0.1, 0.5])),
        "own.pvalue": run(panel(design), own, 19).pvalues,
        "matched.observed": matched.statistics,
        "matched.pvalue": matched.pvalues,
        **{f"{label}.limits": row for label, row in limits.iterrows()},
    }


def auto(design):
    fit = fitted(design)
    found = fit.estimate(["mean", "gini", Quantile(0.25), ShareBelow(15000)])
    check = run(fit, ["el", "elr_mean"], 19).model_check()
    return {
        "basis": list(fit.model.basis.encode()),
        "quantile": fit.quantile([0.1, 0.5]),
        "bse": fit.bse,
        "llr_pvalue": fit.llr_pvalue,
        **of_the_estimates("level", found),
        **of_the_estimates("change", found.change()),
        **columns("compare_quantiles", fit.compare_quantiles([0.1, 0.5]).iloc[:, 3:]),
        "cov_quantiles": fit.cov_quantiles([0.1, 0.5]),
        "wald_test_quantiles": fit.wald_test_quantiles(
            [0.1, 0.5], "q0.1[2021] = q0.1[2022], q0.5[2021] = q0.5[2023]"
        ).pvalue,
        **columns("model_check", check[["fitted", "empirical", "pvalue"]]),
    }


def simulation():
    statistics = ["quantile", Mean(), "gini"]
    options = {"n_repetitions": 10, "n_resamples": 99, "rng": 1}
    plan = RotatingPlan(2, 18, 3, 5)
    study = power_study(plan, GammaPopulation([8, 7]), statistics, **options)
    return columns("power", study.pvalues)


PARTS = {
    f"{part.__name__}-{design}": lambda part=part, design=design: part(design)
    for part in (estimates, tests, auto)
    for design in DESIGNS
} | {"simulation": simulation}


def results():
    """Return one result of each kind."""
    levels = dp.estimate(panel("both"), MEASURES, by="group")
    means = dp.estimate(panel("both"), "mean")
    rows = program.fitted("normal", cov_type="nonrobust")
    return program.results() | {
        "auto": fitted("both"),
        "measure-test": run(panel("both"), MEASURES, 99),
        "estimates": levels,
        "estimates-change": levels.change("consecutive", relative=True),
        "estimates-trend": fitted("both").estimate("gini").trend(),
        "estimates-nonrobust": rows.estimate("mean"),
        "t-test": means.t_test("mean[2021] = mean[2022], mean[2022] = mean[2023]"),
        "z-test": rows.t_test("y[1]"),
        "wald-test": means.wald_test("mean[2021] = mean[2022]"),
        "measures": MEASURES,
    }


def content(result):
    """Return what a result holds, as numbers or text."""
    if isinstance(result, list):
        return [measure.value([1e4, 2e4, 4e4], [0.2, 0.3, 0.5]) for measure in result]
    if isinstance(result, dp.Estimates):
        parts = [result.summary_frame().iloc[:, -5:], result.cov_params().sum()]
        return np.concatenate([np.ravel(part) for part in parts]).tolist()
    return program.content(result)


def inputs():
    """Return what a user may pickle before there is any result."""
    panels = program.inputs()
    own = [*MEASURES, "quantile", "gini", Measure.from_function(np.dot)]
    return panels | {
        "auto-model": fitted("weights").model,
        "measure-test": dp.RotatingPermutationTest(panel("plain"), own, q=0.4),
    }
