"""One of each kind of thing that a user can store, from simulated data."""

import numpy as np
from statsmodels.genmod import families

import drmperm as dp
from drmperm.measures import (
    Coefficient,
    Mean,
    Measure,
    PovertyRate,
    Quantile,
    QuantileRatio,
    Ratio,
    ShareBelow,
    Shares,
)
from drmperm.simulation import NormalPopulation, RotatingPlan, power_study
from tests.release.contents import survey
from tests.release.program import column_basis, median_change

DESIGN = {"weights": "weight", "strata": "stratum"}
FALL = {"value": -0.05, "relative": True, "alternative": "less"}
QUANTILES = [Quantile([0.1, 0.5]), QuantileRatio(0.8, 0.2), PovertyRate(line="shared")]
SPREAD = [Quantile(0.5, width=5000), QuantileRatio(0.8, 0.2, width=5000)]
SEVERAL = [
    Shares("size"),
    Coefficient("np.log(y) ~ age + sex"),
    Ratio("size > 1").of("size == 4"),
    Mean().of("np.log(age)"),
    ShareBelow(15000),
    "total",
]


def rows():
    return survey()[::2]


def panel(data=None, **options):
    data = rows() if data is None else data
    return dp.Panel.from_frame(data, "y", "time", "cluster", **DESIGN, **options)


def heaped():
    return panel(rows().assign(y=lambda d: (d.y / 5000).round() * 5000 + 5000))


def periods():
    lacking = rows().assign(y=lambda d: d.y.mask(d.index % 7 == 0))
    pooled = {"early": [2021, 2022], "late": [2023]}
    return panel(lacking, turnover="planned").pool(pooled)


def replicated():
    data = rows()
    factors = 1 + np.cos(np.outer(data.cluster, np.arange(1, 9))) / 2
    weights = dp.Replicates(factors * data[["weight"]].to_numpy(), "sdr", scale=4 / 8)
    return dp.Panel.from_frame(data, "y", "time", weights="weight", replicates=weights)


def model(basis):
    formula = f"y ~ {basis}"
    return dp.DensityRatioModel.from_formula(
        formula, rows(), "time", "cluster", **DESIGN
    )


def run(data, statistics, **options):
    return dp.RotatingPermutationTest(data, statistics, **options).run(39, rng=1)


def results():
    """Return each kind of result."""
    fit = model("lognormal").fit()
    levels = dp.estimate(panel(), ["mean", "gini", *QUANTILES], by="group")
    on_heaps = dp.estimate(heaped(), QUANTILES + SPREAD)
    adjusted = {"standardize": "age", "composite": True}
    look = {"horizon": 3, "n_resamples": 399, "rng": 1}
    plan, population = RotatingPlan(2, 18, 3, 5), NormalPopulation([8, 7])
    return {
        "fit": fit,
        "auto": model("auto").fit(),
        "spline": model("bs(np.log(y), df=3) + I(y / 1000)").fit(),
        "estimates": levels,
        "estimates-gaps": levels.change(relative=True).between("rural", "urban"),
        "estimates-trend": levels.trend(),
        "estimates-heaps": on_heaps,
        "estimates-heaps-change": on_heaps.change("consecutive"),
        "estimates-periods": dp.estimate(periods(), SEVERAL).change(),
        "estimates-adjusted": dp.estimate(panel(), ["mean", *QUANTILES], **adjusted),
        "estimates-replicates": dp.estimate(replicated(), ["total", Quantile(0.5)]),
        "estimates-fitted": fit.estimate(["std", Quantile(0.05)]),
        "test": run(fit, ["t", "wilcoxon", "ks", "em", "el", "elr", "quantile"]),
        "formula-test": run(model("np.log(y) + I(y**0.5)"), "el"),
        "heaped-test": run(heaped(), ["em", *QUANTILES, *SPREAD], by="group"),
        "margin-test": run(heaped(), [*SPREAD, Quantile(0.5), "gini"], **FALL),
        "equivalence-test": run(
            panel(), Mean(), value=(-3000, 3000), alternative="equivalence"
        ),
        "periods-test": run(periods(), SEVERAL),
        "trend-test": run(heaped(), SPREAD, occasions="trend", **adjusted),
        "between-test": run(panel(), QUANTILES, by="sex", between=("f", "m")),
        "monitor": dp.monitor(
            heaped(), [SPREAD[0], "mean"], baseline=2021, **FALL, **look
        ),
        "monitor-value": dp.monitor(
            panel(), Quantile(0.1), value=9000, alternative="less", by="sex", **look
        ),
        "bootstrap": fit.bootstrap(lambda again: again.quantile(0.5), 19, rng=1),
        "power": power_study(plan, population, "quantile", n_repetitions=5, rng=1),
        "el-ratio": fit.el_ratio(0.5),
        "el-test": fit.el_test(equal=[2021, 2022]),
        "goodness": fit.goodness_of_fit(99, rng=1),
        "t-test": levels.t_test("mean[rural, 2021] = mean[rural, 2022]"),
        "wald-test": fit.wald_test(np.eye(len(fit.params))[[1, 2]]),
        "summary": on_heaps.summary(),
        "table": on_heaps.summary_table(changes=True, stars=True),
    }


def inputs():
    """Return what a user may pickle before there is any result."""
    data = rows()
    own = dp.Statistic.from_samples(median_change)
    logit = Coefficient("low ~ age", "age", family=families.Binomial())
    plain = dp.DensityRatioModel(data.y, data.time, data.cluster, basis=column_basis)
    return {
        "panel": panel(),
        "periods-panel": periods(),
        "replicates-panel": replicated(),
        "replicates": dp.Replicates("^fay", "fay", rho=0.5, df=9),
        "model": model("auto"),
        "function-model": plain,
        "measures": [
            *QUANTILES,
            *SPREAD,
            *SEVERAL,
            logit,
            Measure.from_function(np.dot),
        ],
        "test": dp.RotatingPermutationTest(plain, ["t", "el", "quantile", own], q=0.2),
        "margin-test": dp.RotatingPermutationTest(heaped(), SPREAD, by="sex", **FALL),
        "periods-test": dp.RotatingPermutationTest(periods(), SEVERAL),
    }
