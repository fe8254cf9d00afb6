import drmperm as dp
from drmperm.measures import Quantile
from drmperm.simulation import NormalPopulation, RotatingPlan, power_study


def lumber(drop):
    """Lower the 5th percentile, 34.5 MPa, by the fraction drop from occasion 1 on."""
    return NormalPopulation([50] + [50 - 34.5 * drop] * 4, sigma=(4, 3, 8))


plans = {
    "36 mills x 10": RotatingPlan(n_clusters=36, n_replaced=6, cluster_size=10),
    "72 mills x 5": RotatingPlan(n_clusters=72, n_replaced=12, cluster_size=5),
    "144 mills x 10": RotatingPlan(n_clusters=144, n_replaced=24, cluster_size=10),
}
fifth = Quantile(0.05)
options = {"alternative": "less", "n_repetitions": 100, "rng": 1}
for name, plan in plans.items():
    row = power_study(plan, lumber(0.05), fifth, **options).summary_frame().iloc[0]
    print(f"{name:15} {row.rejection_rate:.0%} ± {row.std_err:.0%}")

kept = power_study(
    plans["72 mills x 5"], lumber(0), fifth, pool={"early": [0, 1], "late": [3, 4]},
    value=-0.1, relative=True, alternative="greater", n_repetitions=100, rng=1,
)
print(f"{kept.summary_frame().rejection_rate.item():.0%}")
