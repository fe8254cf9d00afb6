"""A seeded program that uses what the third release added."""

from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.genmod import families

import drmperm as dp
from drmperm.measures import (
    Coefficient,
    Gini,
    Mean,
    PovertyRate,
    Quantile,
    QuantileRatio,
    Ratio,
    ShareBelow,
    Std,
    Total,
)
from drmperm.simulation import NormalPopulation, RotatingPlan, power_study
from tests.release import program, second_program
from tests.release.program import columns, run

REFERENCE = Path(__file__).parents[1] / "reference"
REPLICATES = {
    "brr": {},
    "fay": {"rho": 0.5},
    "jackknife": {"scale": 0.5},
    "bootstrap": {"mse": False, "df": 12},
}
MEASURES = {
    "mean": Mean(),
    "std": Std(),
    "share": ShareBelow(15000),
    "gini": Gini(),
    "quartile": Quantile(0.25),
    "spread": QuantileRatio(0.8, 0.2),
    "poverty": PovertyRate(line="shared"),
    "total": Total(),
    "ratio": Ratio("size"),
    "slope": Coefficient("np.log(y) ~ age + sex", "sex"),
}
OPTIONS = {
    "pair": {},
    "by": {"by": "group"},
    "between": {"by": "group", "between": ("rural", "urban")},
    "lag": {"lag": 1, "alternative": "less"},
    "trend": {"occasions": "trend"},
    "standardize": {"standardize": "age + sex"},
    "composite": {"composite": True},
    "all": {
        "by": "group",
        "occasions": "trend",
        "standardize": "age",
        "reference": 2022,
        "composite": True,
    },
}


@cache
def survey():
    """Return the second release's simulated survey, with turnover and covariates."""
    data = second_program.survey()
    absent = pd.factorize(data.cluster)[0] % 7 + 2021
    data = data[(data.time != absent) & ((absent != 2024) | (data.time == 2023))]
    row = np.arange(len(data))
    return data.assign(
        age=20 + row * 7 % 45,
        sex=np.where(row * 5 % 11 < 5, "f", "m"),
        size=1 + row % 4,
        low=1 * (data.y < 15000),
    )


def panel(response="y", data=None):
    data = survey() if data is None else data
    design = {"weights": "weight", "strata": "stratum"}
    return dp.Panel.from_frame(data, response, "time", "cluster", **design)


def replicated(method, response="income", step=1):
    data = pd.read_csv(REFERENCE / "agency_panel.csv")[::step]
    factors = pd.read_csv(REFERENCE / "agency_factors.csv")
    factors = data[["stratum", "psu"]].merge(factors, how="left").filter(like=method)
    weights = factors.to_numpy() * data[["weight"]].to_numpy()
    replicates = dp.Replicates(weights, method, **REPLICATES[method])
    return dp.Panel.from_frame(
        data, response, "year", weights="weight", replicates=replicates
    )


def of_the_estimates(prefix, found, **options):
    table = found.summary_frame(details=True, **options).loc[:, "estimate":]
    return columns(prefix, table)


def estimates(name):
    options = {k: v for k, v in OPTIONS[name].items() if k != "occasions"}
    found = {}
    for label, measure in MEASURES.items():
        levels = dp.estimate(panel(), measure, **options)
        found |= of_the_estimates(f"{label}.level", levels)
        found |= of_the_estimates(f"{label}.trend", levels.trend())
    return found


def contrasts():
    measures = {k: MEASURES[k] for k in ("mean", "quartile", "share")}
    levels = dp.estimate(panel(), measures, by=["group", "sex"])
    groups = ("rural", "f"), ("urban", "m")
    periods = levels.change(before=[2021, 2022], after=[2023])
    probit = families.Binomial(families.links.Probit())
    odds = dp.estimate(panel("low"), Coefficient("age + sex", "sex", family=probit))
    composite = dp.estimate(panel(), ["mean", "gini"], composite=True)
    return {
        **of_the_estimates("lag", levels.change(lag=2), adjust="minp"),
        **of_the_estimates("periods", periods.between(*groups), adjust="holm"),
        **of_the_estimates("relative", levels.change(relative=True)),
        **of_the_estimates("glm", odds.change()),
        **of_the_estimates("binary", dp.estimate(panel("low"), "mean").change()),
        **columns("rotation_bias", composite.rotation_bias()),
    }


def replicates(method):
    measures = ["mean", "total", "gini", Quantile(0.5), Coefficient("age", "age")]
    levels = dp.estimate(replicated(method), measures)
    rate = dp.estimate(replicated(method, "unemployed"), Ratio("active"), by="region")
    adjusted = dp.estimate(replicated(method), "mean", standardize="educ")
    return {
        **of_the_estimates("level", levels),
        **of_the_estimates("change", levels.change()),
        **of_the_estimates("rate", rate),
        **of_the_estimates("standardised", adjusted.change()),
    }


def tests(name):
    result = run(panel(), MEASURES, 39, **OPTIONS[name])
    table = result.summary_frame(adjust="minp")
    null = result.null_distribution.to_numpy()
    found = {"minp": table.pvalue_adj}
    for label, rows in table.groupby("statistic"):
        found[f"{label}.observed"] = rows.observed
        found[f"{label}.pvalue"] = rows.pvalue
        found[f"{label}.null"] = null[:3, rows.index]
    return found


def other_tests():
    fit = second_program.fitted("both", "lognormal")
    heaped = panel(data=survey().assign(y=survey().y.round(-3) + 1000))
    results = {
        "slopes": run(fit, ["mean", "em", "el"], 99, occasions="trend"),
        "groups": run(panel(), ["t", "wilcoxon", "em"], 99, by="sex"),
        "heaped": run(heaped, ["quantile", "poverty_rate"], 99, q=[0.2, 0.5]),
    }
    found = {}
    for name, result in results.items():
        found |= columns(name, result.summary_frame(adjust="minp"))
    for name in ("by", "trend", "composite"):
        limits = run(panel(), Mean(), 99, **OPTIONS[name]).conf_int()
        found[f"{name}.limits"] = limits.iloc[0]
    return found


def simulation():
    plan, population = RotatingPlan(3, 18, 3, 5), NormalPopulation([8, 7.5, 7])
    options = {"n_repetitions": 10, "n_resamples": 99, "rng": 1}
    trend = power_study(plan, population, [Mean(), "em"], occasions="trend", **options)
    composite = power_study(plan, population, "mean", composite=True, **options)
    return columns("trend", trend.pvalues) | columns("composite", composite.pvalues)


PARTS = {
    f"{part.__name__}-{name}": partial(part, name)
    for part, names in (
        (estimates, ["by", "standardize", "composite", "all"]),
        (replicates, REPLICATES),
        (tests, OPTIONS),
    )
    for name in names
} | {part.__name__: part for part in (contrasts, other_tests, simulation)}


def results():
    """Return one result of each new kind."""
    few = {k: MEASURES[k] for k in ("mean", "quartile", "poverty", "total", "slope")}
    small = panel(data=survey()[::2])
    heaped = panel(data=survey()[::2].assign(y=lambda d: d.y.round(-4) + 5000))
    both = {"by": "group", "standardize": "age", "composite": True}
    levels = dp.estimate(small, few, **both)
    fay = replicated("fay", step=4)
    return {
        **{
            f"{name}-test": run(small, few, 19, **options)
            for name, options in OPTIONS.items()
            if name != "pair"
        },
        "heaped-test": run(heaped, ["quantile", "poverty_rate"], 19),
        "estimates": levels,
        "estimates-gaps": levels.change(lag=1, relative=True).between("rural", "urban"),
        "estimates-trend": levels.trend(),
        "estimates-replicates": dp.estimate(fay, ["total", Ratio("age"), "gini"]),
        "replicates-fit": dp.DensityRatioModel(
            *(column for _, column in fay.to_frame().iloc[:, :2].items()),
            basis="lognormal",
            weights=fay.to_frame().weight,
            replicates=dp.Replicates(
                np.outer(fay.to_frame().weight, np.ones(8))
                * (1 + np.cos(np.outer(np.arange(fay.nobs), np.arange(1, 9))) / 2),
                "sdr",
            ),
        ).fit(),
    }


def content(result):
    """Return what a result holds, as numbers."""
    if isinstance(result, dp.Estimates):
        parts = [result.summary_frame(details=True).loc[:, "estimate":]]
    elif isinstance(result, dp.PermutationResults):
        table = result.summary_frame().select_dtypes("number")
        parts = [table, result.null_distribution.sum()]
    else:
        return program.content(result)
    return np.concatenate([np.ravel(part) for part in parts]).astype(float).tolist()


def inputs():
    """Return what a user may pickle before there is any result."""
    small = panel(data=survey()[::2])
    models = {
        "logit": families.Binomial(),
        "probit": families.Binomial(families.links.Probit()),
        "poisson": families.Poisson(),
    }
    glms = [Coefficient("low ~ age", "age", family=own) for own in models.values()]
    return {
        **{
            f"{name}-test": dp.RotatingPermutationTest(small, MEASURES, **OPTIONS[name])
            for name in ("between", "lag", "all")
        },
        "replicates-panel": replicated("fay", step=4),
        "measures": list(MEASURES.values()),
        "glms": glms,
        "replicates": dp.Replicates("^fay", "fay", rho=0.5, df=9),
    }


def use(item):
    """Return what an unrun test, a panel, measures or replicates give, as numbers."""
    if isinstance(item, dp.RotatingPermutationTest):
        return content(item.run(9, rng=1))
    if isinstance(item, dp.Replicates):
        return [item.rho, item.df, item.mse]
    if isinstance(item, dp.Panel):
        found = dp.estimate(item, ["mean", Ratio("age")])
    else:
        found = dp.estimate(panel(), item).change()
    return [*found.params, *found.bse]
