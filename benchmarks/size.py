"""Size and power of the permutation test, beyond the paper's settings.

Run from the checkout:  python -m benchmarks.size [section ...]
"""

from dataclasses import dataclass

import numpy as np

import drmperm as dp
from benchmarks.study import model, repeat, run_sections, seed_of
from drmperm.simulation import (
    GammaPopulation,
    NormalPopulation,
    RotatingPlan,
    power_study,
)

NULL = NormalPopulation(8)


@dataclass
class Transformed:
    change: object

    def sample(self, time, cluster, rng):
        return self.change(NULL.sample(time, cluster, rng), time)


class Serial:
    """A cluster effect of variance 4 that follows an AR(1) with coefficient 0.7."""

    def sample(self, time, cluster, rng):
        effects = rng.standard_normal((time.max() + 1, cluster.max() + 1))
        for k in range(1, len(effects)):
            effects[k] = 0.7 * effects[k - 1] + np.sqrt(1 - 0.7**2) * effects[k]
        return 8 + 2 * effects[time, cluster] + 2 * rng.standard_normal(len(time))


def rates(name, plan, population, statistics, n_jobs, **options):
    options = {"q": [0.05, 0.5], "alternative": "less", "n_repetitions": 2000} | options
    study = power_study(
        plan, population, statistics, rng=seed_of(name), n_jobs=n_jobs, **options
    )
    return (study.pvalues <= 0.05).mean()


def size(n_jobs):
    """Type I error at 5% in a test for a decline; 2,000 repetitions."""
    usual = RotatingPlan()
    cases = {
        "the paper's design": (usual, NULL),
        "20% drop-out": (RotatingPlan(dropout=0.2), NULL),
        "clusters of 1 to 30 rows": (RotatingPlan(cluster_size=[1, 2, 3, 5, 30]), NULL),
        "8 clusters, 2 replaced": (RotatingPlan(5, 8, 2, 10), NULL),
        "ties (whole numbers)": (usual, Transformed(lambda y, t: y.round())),
        "wrong basis (lognormal data)": (
            usual,
            Transformed(lambda y, t: np.exp(y / 3 + (t > 1) / 2)),
        ),
        "lasting effect of 10": (usual, NormalPopulation(8, (10, 1, 2))),
        "the same, half replaced": (
            RotatingPlan(n_replaced=18),
            NormalPopulation(8, (10, 1, 2)),
        ),
        "serial correlation": (usual, Serial()),
    }
    names = ["t_classical", "t", "composite", "em", "el", "elr"]
    for name, (plan, population) in cases.items():
        # The middle occasions share the most clusters with those left in place.
        pair = (
            (1, 2)
            if "serial" in name or "lasting" in name or "same" in name
            else (0, 1)
        )
        found = rates(name, plan, population, names, n_jobs, occasions=pair)
        yield name, found


def unmatched(n_jobs):
    """Rejections with the unmatched clusters permuted or kept; 2,000 repetitions."""
    for sigma in ((1, 1, 2), (3, 1, 2)):
        for drop in (0, 0.8):
            population = NormalPopulation([8, 8 - drop, 8, 8, 8], sigma)
            for permuted in (True, False):
                names = ["t", "composite", "em", "el", "elr"]
                yield (
                    (str(sigma), drop, "permuted" if permuted else "kept"),
                    rates(
                        (sigma, drop),
                        RotatingPlan(),
                        population,
                        names,
                        n_jobs,
                        permute_unmatched=permuted,
                    ),
                )


def family(n_jobs):
    """Any rejection in 24 tests (4 pairs, em and el, 3 levels); 2,000 repetitions."""
    for drop in (0, 1):
        population = NormalPopulation([8, 8, 8, 8, 8 - drop])

        def once(rng, population=population):
            data = model(RotatingPlan().sample(population, rng=rng), "normal")
            result = dp.RotatingPermutationTest(
                data,
                ["em", "el"],
                q=[0.05, 0.25, 0.5],
                occasions="consecutive",
                alternative="less",
            ).run(1999, rng=rng, progress=False)
            return {
                str(method): result.summary_frame(adjust=method)
                .filter(like="pvalue")
                .iloc[:, -1 if method else 0]
                .min()
                <= 0.05
                for method in (None, "bonferroni", "minp")
            }

        yield f"drop of {drop}", repeat(once, ("family", drop), 2000, n_jobs).mean()


def inversion(n_jobs):
    """Coverage of 95% intervals from conf_int; 600 repetitions of 399 permutations."""
    cases = {
        "shift": (NormalPopulation([8, 8, 8, 8, 7.2]), "normal", -0.8),
        "ratio": (GammaPopulation(8, scales=[1, 1, 1, 1, 0.9]), "gamma", 0.9),
    }
    for effect, (population, basis, truth) in cases.items():

        def once(rng, effect=effect, population=population, basis=basis, truth=truth):
            data = model(RotatingPlan().sample(population, rng=rng), basis)
            result = dp.RotatingPermutationTest(data, ["mean", "em", "el"], q=0.05).run(
                399, rng=rng
            )
            limits = result.conf_int(effect=effect, progress=False)
            return (limits.ci_lower <= truth) & (truth <= limits.ci_upper)

        yield effect, repeat(once, effect, 600, n_jobs).mean()


if __name__ == "__main__":
    run_sections(__doc__, size, unmatched, family, inversion)
