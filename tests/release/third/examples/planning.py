import drmperm as dp
from drmperm.simulation import NormalPopulation, RotatingPlan, power_study


def lumber(drop):
    """Lower the 5th percentile, 34.5 MPa, by the fraction drop from occasion 1 on."""
    return NormalPopulation([50] + [50 - 34.5 * drop] * 4, sigma=(4, 3, 8))

plans = {
    "36 mills x 10": RotatingPlan(n_clusters=36, n_replaced=6, cluster_size=10),
    "72 mills x 5": RotatingPlan(n_clusters=72, n_replaced=12, cluster_size=5),
    "144 mills x 10": RotatingPlan(n_clusters=144, n_replaced=24, cluster_size=10),
    "the same, half replaced": RotatingPlan(5, 144, 72, 10),
}
options = {"q": 0.05, "alternative": "less", "n_repetitions": 100, "rng": 1}
for name, plan in plans.items():
    row = power_study(plan, lumber(0.05), "el", **options).summary_frame().iloc[0]
    print(f"{name:25} {row.rejection_rate:.0%} ± {row.std_err:.0%}")

names = ["t_classical", "em", "el"]
studies = {
    100 * drop: power_study(plans["36 mills x 10"], lumber(drop), names, **options)
    for drop in (0, 0.05, 0.1)
}
figure = dp.graphics.plot_power(studies, xlabel="drop in the 5th percentile (%)")

for years in (5, 10):
    decline = NormalPopulation([50 - 0.345 * k for k in range(years)], sigma=(4, 3, 8))
    plan = RotatingPlan(years, 36, 6, 10)
    study = power_study(plan, decline, "quantile", occasions="trend", **options)
    print(f"{years} years: {study.summary_frame().rejection_rate.item():.0%}")

class Skewed:
    def sample(self, time, cluster, rng):
        lasting = rng.normal(size=cluster.max() + 1)[cluster]
        return lasting + rng.exponential(2, len(time)) - 0.5 * (time > 0)


plan = RotatingPlan(cluster_size=[2, 5, 12], dropout=0.1)
study = power_study(plan, Skewed(), ["t", "composite"], n_repetitions=200, rng=1)
print(study.summary_frame().round(2))
