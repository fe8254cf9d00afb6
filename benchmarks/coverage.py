"""Coverage of the model's intervals, and the behaviour of its tests and checks.

Run from the checkout:  python -m benchmarks.coverage [section ...]
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import drmperm as dp
from benchmarks.study import model, repeat, require, run_sections
from drmperm.simulation import GammaPopulation, NormalPopulation, RotatingPlan

CENTRES = np.array([8, 8, 8, 8.4, 7.6])
LEVELS = [0.05, 0.5]
POPULATIONS = {"normal": NormalPopulation, "gamma": GammaPopulation}


def truth(basis):
    """Return the distribution of each occasion, and the true parameters."""
    if basis == "normal":
        theta = [(64 - CENTRES**2) / 12, (CENTRES - 8) / 6, 0 * CENTRES]
        return stats.norm(CENTRES, 6**0.5), np.transpose(theta)[1:].ravel()
    shapes = CENTRES + 3.5
    theta = [special.gammaln(11.5) - special.gammaln(shapes), CENTRES - 8, 0 * CENTRES]
    return stats.gamma(shapes), np.transpose(theta)[1:].ravel()


def covered(table, values):
    return ((table.ci_lower <= values) & (values <= table.ci_upper)).mean()


def one_panel(plan, basis, cov_type, rng):
    law, theta = truth(basis)
    fit = model(plan.sample(POPULATIONS[basis](CENTRES), rng=rng), basis).fit(
        cov_type=cov_type
    )
    found = {
        "parameters": covered(
            fit.conf_int().set_axis(["ci_lower", "ci_upper"], axis=1), theta
        )
    }
    for q in LEVELS:
        x, changes = law.ppf(q)[0], fit.compare_quantiles(q, occasions="consecutive")
        found[f"CDF near {q}"] = covered(fit.cdf_ci(x), law.cdf(x))
        found[f"quantile {q}"] = covered(fit.quantile_ci(q), law.ppf(q))
        found[f"change in {q}"] = covered(changes, np.diff(law.ppf(q)))
    found["el_test rejects"] = fit.el_test(equal=[0, 1, 2]).pvalue <= 0.05
    null = model(plan.sample(POPULATIONS[basis](8), rng=rng), basis)
    found["llr rejects"] = null.fit(cov_type=cov_type).llr_pvalue <= 0.05
    return found


def intervals(n_jobs):
    """Coverage at 95%, and true hypotheses rejected at 5%; 1,000 repetitions."""
    for clusters, cov_type in ((36, "cluster"), (36, "nonrobust"), (10, "cluster")):
        plan = RotatingPlan(5, clusters, round(clusters / 6), 10)
        for basis in POPULATIONS:
            once = partial(one_panel, plan, basis, cov_type)
            rates = repeat(once, (clusters, basis), 1000, n_jobs).mean()
            if clusters == 36:
                holds = rates["quantile 0.5"] > 0.93
                require(holds == (cov_type == "cluster"), f"coverage, {cov_type}")
            yield (clusters, cov_type, basis), rates


def bootstrap(n_jobs):
    """95% intervals for a change that cover; 500 repetitions of 199 resamples."""

    def once(rng):
        data = RotatingPlan(cluster_size=10).sample(NormalPopulation(CENTRES), rng=rng)
        found = (
            model(data, "normal")
            .fit()
            .bootstrap(
                lambda fit: fit.quantile(LEVELS).diff(axis=1)[4],
                199,
                rng=rng,
                progress=False,
            )
            .conf_int()
        )
        return (found.ci_lower <= -0.8) & (found.ci_upper >= -0.8)

    yield "normal", repeat(once, "bootstrap", 500, n_jobs).mean()


def family_of(name, rng):
    """Draw a panel whose occasions differ in both parameters of the named family."""
    plan = RotatingPlan(cluster_size=10)
    if name == "gamma":
        population = GammaPopulation(
            [1, 2, 4, 2, 1], (0.5, 0.5), [1, 1.3, 0.7, 0.6, 1.5]
        )
        return plan.sample(population, rng=rng)
    data = plan.sample(NormalPopulation(0), rng=rng)
    y = (
        np.array([0, 1, -1, 2, 0])[data.time]
        + np.array([1, 0.8, 1.2, 1, 1.4])[data.time] * data.y
    )
    return data.assign(y=20 + y if name == "normal" else np.exp(y / 4))


def bases(n_jobs):
    """How often each basis ranks first, and is rejected at 5%; 1,000 repetitions."""
    names = ["normal", "gamma", "lognormal"]

    def once(name, rng):
        data = family_of(name, rng)
        best = dp.compare_bases(
            dp.Panel.from_frame(data, "y", "time", "cluster"), names
        ).index[0]
        fits = {basis: model(data, basis).fit() for basis in [*names, "y"]}
        return pd.Series(
            {("first", basis): basis == best for basis in names}
            | {
                ("rejected", b): f.goodness_of_fit(399, rng=rng).pvalue <= 0.05
                for b, f in fits.items()
            }
        )

    for name in names:
        yield f"{name} data", repeat(partial(once, name), name, 1000, n_jobs).mean()


if __name__ == "__main__":
    run_sections(__doc__, intervals, bootstrap, bases)
