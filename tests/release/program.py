"""A broad, seeded program that uses only what the first release offered."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import drmperm as dp
from drmperm.simulation import (
    GammaPopulation,
    NormalPopulation,
    RotatingPlan,
    TiltedPopulation,
    power_study,
)

STATISTICS = ["t", "wilcoxon", "mean", "composite", "em", "el", "elr", "elr_mean"]
LEVELS = [0.1, 0.5]
MODELS = {
    "normal": ("normal_balanced", "normal", {}),
    "gamma": ("gamma_unbalanced", "gamma", {"baseline": 1}),
    "lognormal": ("gamma_unbalanced", "lognormal", {}),
    "general": ("general_ties", "general", {}),
    "spline": ("normal_balanced", "cr(y, df=4)", {}),
    "survey": ("gamma_unbalanced", "gamma", {"weights": "w", "strata": "area"}),
}


def fitted(name, **fit_options):
    file, basis, options = MODELS[name]
    data = pd.read_csv(Path(__file__).parents[1] / "reference" / f"{file}.csv")
    data["w"] = 1 + data.index % 5 / 2
    data["area"] = pd.factorize(data.cluster)[0] % 2
    model = dp.DensityRatioModel.from_formula(
        f"y ~ {basis}", data, "time", "cluster", **options
    )
    return model.fit(**fit_options)


def columns(prefix, table):
    numeric = table.select_dtypes("number")
    return {f"{prefix}.{name}": numeric[name] for name in numeric}


def of_the_fit(fit):
    middle = fit.quantile(0.5).iloc[0]
    first_slope = np.eye(len(fit.params))[[1]]
    two_slopes = np.eye(len(fit.params))[[1, 2]]
    return {
        "params": fit.params,
        "bse": fit.bse,
        "pvalues": fit.pvalues,
        "conf_int": fit.conf_int(),
        "likelihood": [fit.llf, fit.llnull, fit.llr, fit.df_model, fit.df_resid],
        "llr_pvalue": fit.llr_pvalue,
        "quantile": fit.quantile(LEVELS),
        "quantile_linear": fit.quantile(LEVELS, method="linear"),
        "cdf": fit.cdf(middle),
        "pdf": fit.pdf(middle),
        "mean": fit.mean(),
        "t_test": fit.t_test(first_slope).pvalue,
        "wald_test.chi2": fit.wald_test(two_slopes, use_f=False).statistic,
        "wald_test.pvalue": fit.wald_test(two_slopes).pvalue,
        "el_test": list(vars(fit.el_test(equal=[0, 1])).values()),
        "el_ratio": [fit.el_ratio(q).signed_root for q in [*LEVELS, "mean"]],
        "goodness_of_fit": list(vars(fit.goodness_of_fit(199, rng=1)).values()),
        "cov_quantiles": fit.cov_quantiles(0.5),
        **columns("cdf_ci", fit.cdf_ci(middle)),
        **columns("quantile_ci", fit.quantile_ci(LEVELS)),
        **columns("compare_quantiles", fit.compare_quantiles(LEVELS)),
    }


def of_the_test(result):
    found = {"minp": result.summary_frame(adjust="minp").pvalue_adj}
    for label in result.pvalues.index:
        null = result.null_distribution[label]
        found[f"{label}.observed"] = result.statistics[label]
        found[f"{label}.pvalue"] = result.pvalues[label]
        found[f"{label}.null"] = [*null[:5], *null[-5:]]
    return found


def run(data, statistics, n_resamples, **options):
    test = dp.RotatingPermutationTest(data, statistics, **options)
    return test.run(n_resamples, rng=1)


def bootstrapped(fit):
    return fit.bootstrap(lambda resampled: resampled.quantile(0.5), 59, rng=1)


def one_model(name):
    fit = fitted(name)
    resampled = bootstrapped(fit)
    return {
        **of_the_fit(fit),
        # More than one chunk of permutations.
        **of_the_test(run(fit, STATISTICS, 1100, q=LEVELS)),
        "bootstrap.draws": resampled.distribution[:3],
        **columns("bootstrap", resampled.summary_frame()),
    }


def nonrobust():
    return of_the_fit(fitted("normal", cov_type="nonrobust"))


def options_of_the_test():
    fit = fitted("normal")
    own = {
        "results": lambda refit, before, after: refit.mean()[after],
        "samples": dp.Statistic.from_samples(lambda a, b: b.std() - a.std()),
        "frame": dp.Statistic.from_frame(lambda f, a, b: f.y[f.time == b].median()),
    }
    pairs = run(fit, ["t", "el"], 299, occasions="consecutive", alternative="less")
    kept = run(fit, ["mean", "em"], 199, permute_unmatched=False)
    few = dp.Panel(np.arange(14.0) ** 2 % 11, np.arange(14) // 7, np.arange(14) % 7)
    return {
        **of_the_test(run(fit, own, 49)),
        "pairs.pvalue": pairs.pvalues,
        "pairs.minp": pairs.summary_frame(adjust="minp").pvalue_adj,
        "pairs.holm": pairs.summary_frame(adjust="holm").pvalue_adj,
        "kept.pvalue": kept.pvalues,
        "exact.null": run(few, "t", 999).null_distribution,
        **columns("compare_bases", dp.compare_bases(fitted("gamma"))),
    }


def limits():
    result = run(fitted("gamma"), ["t", "mean", "em", "el", "elr"], 199)
    return {
        f"{label}.{effect}.limits": row
        for effect in ("shift", "ratio")
        for label, row in result.conf_int(effect=effect).iterrows()
    }


def study():
    return power_study(
        RotatingPlan(3, 18, 3, 5),
        NormalPopulation([8, 7, 8]),
        ["t_classical", "wilcoxon_classical", "t", "em", "el", "elr"],
        n_repetitions=10,
        n_resamples=99,
        rng=1,
    )


def simulation():
    plan = RotatingPlan(2, 4, 1, [1, 3], 0.2)
    populations = [GammaPopulation(3), TiltedPopulation([1, 2, 5], 2)]
    return {
        **columns("power", study().pvalues),
        **{type(p).__name__: plan.sample(p, rng=1) for p in populations},
    }


PARTS = {
    **{name: lambda name=name: one_model(name) for name in MODELS},
    **{f.__name__: f for f in (nonrobust, options_of_the_test, limits, simulation)},
}


def numbers(part):
    found = part()
    return {key: np.ravel(found[key]).astype(float).tolist() for key in found}


def results():
    """Return one result of each kind, and both kinds of test."""
    fit = fitted("survey")
    return {
        "fit": fit,
        "spline": fitted("spline"),
        "test": run(fit, ["t", "wilcoxon", "em", "el", "elr"], 99),
        "panel-test": run(fit.model.panel, "mean", 99, occasions="consecutive"),
        "bootstrap": bootstrapped(fit),
        "power": study(),
        "el-ratio": fit.el_ratio(0.5),
        "el-test": fit.el_test(equal=[0, 1]),
        "goodness": fit.goodness_of_fit(99, rng=1),
        "t-test": fit.t_test("y[1]"),
        "summary": fit.summary(),
    }


def content(result):
    """Return what a result holds, as numbers or text."""
    if isinstance(result, dp.DensityRatioResults):
        rows = result.model.panel.to_frame().select_dtypes("number")
        parts = [result.params, result.bse, result.quantile(LEVELS), rows.sum()]
    elif isinstance(result, dp.PermutationResults):
        parts = [result.statistics, result.pvalues, result.null_distribution.sum()]
    elif isinstance(result, dp.BootstrapResults):
        parts = [result.summary_frame(), result.distribution.sum()]
    elif isinstance(result, dp.ELRatio):
        parts = [result.value, result.signed_root, result.pooled]
    elif isinstance(result, dp.ELTest | dp.GoodnessOfFit):
        parts = [result.statistic, result.pvalue]
    elif isinstance(result, dp.simulation.PowerResults):
        return str(result.summary()) + result.pvalues.to_csv()
    else:
        return str(result)
    return np.concatenate([np.ravel(part) for part in parts]).astype(float).tolist()


def column_basis(y):
    return np.column_stack([y, np.sqrt(y)])


def median_change(before, after):
    return np.median(after) - np.median(before)


def inputs():
    """Return what a user may pickle before there is any result."""
    data = pd.read_csv(Path(__file__).parents[1] / "reference" / "gamma_unbalanced.csv")
    data = data.assign(
        w=1 + data.index % 5 / 2, shift=np.where(data.index % 3, "a", "b")
    )
    data.loc[5, "y"] = np.nan
    with warnings.catch_warnings(action="ignore"):
        panel = dp.Panel.from_frame(data, "y", "time", "cluster", weights="w")
    data = data.dropna()
    used = fitted("spline")
    run(used, ["el", "elr"], 1100)  # This leaves the solver's short cuts in the model.
    own = dp.Statistic.from_samples(median_change)
    return {
        "panel": panel,
        "panel-of-vectors": dp.Panel(data.y, data.time.astype(str), data.cluster),
        "model": fitted("survey").model,
        "used-model": used.model,
        "function-model": dp.DensityRatioModel(data.y, data.time, basis=column_basis),
        "variable-model": dp.DensityRatioModel(
            data.y, data.time, basis="y + I(np.maximum(y, LEVELS[1] * 20))"
        ),
        "test": dp.RotatingPermutationTest(
            fitted("gamma"),
            [*STATISTICS, own],
            q=LEVELS,
            occasions=[(0, 1), (3, 1)],
            alternative="less",
            permute_unmatched=False,
        ),
    }


def use(item):
    """Return what a panel, a model or an unrun test gives, as numbers."""
    if isinstance(item, dp.RotatingPermutationTest):
        return content(item.run(19, rng=1))
    if isinstance(item, dp.DensityRatioModel):
        fit = item.fit()
        limits = run(fit, "el", 19).conf_int(0.2).round(3)
        return [*fit.params, *np.ravel(fit.quantile(LEVELS)), *np.ravel(limits)]
    # The frame's other columns are part of a panel.
    width = dp.Statistic.from_frame(lambda frame, a, b: frame.shape[1])
    rows = item.to_frame().select_dtypes("number").sum()
    return [*rows, item.n_dropped, *run(item, ["t", width], 19).statistics]
