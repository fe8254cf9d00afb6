import drmperm as dp
from drmperm.measures import Quantile
from drmperm.simulation import EmpiricalPopulation, RotatingPlan, monitoring_study

strengths = dp.datasets.load_lumber().mor


def lumber(factors):
    """Three baseline years, and then the strengths times these factors."""
    return EmpiricalPopulation(strengths, [1] * 3 + factors, correlations=(0.18, 0.1))


for mills in (36, 72):
    plan = RotatingPlan(n_occasions=15, n_clusters=mills, n_replaced=mills // 6, cluster_size=10)
    study = monitoring_study(
        plan, lumber([0.9] * 12), Quantile(0.05), baseline=[0, 1, 2],
        alternative="less", n_repetitions=40, rng=1,
    )
    print(mills, "mills:", study.alarm_rate[[1, 3, 12]].to_dict())

plan = RotatingPlan(n_occasions=13, n_clusters=72, n_replaced=12, cluster_size=10)
data = plan.sample(lumber([1] * 6 + [0.88] * 4), rng=1)
data = data.assign(year=data.time + 2012, mill=data.cluster, mor=data.y.round())
panel = dp.Panel.from_frame(data, "mor", "year", "mill")

fifth = Quantile(0.05, width=1)
report = dp.monitor(
    panel, fifth, baseline=[2012, 2013, 2014], relative=True,
    alternative="less", horizon=12, rng=1,
)
print(report.summary())

from pathlib import Path

Path("report.html").write_text(report.summary().as_html())
dp.graphics.plot_monitoring(report).savefig("report.png")
report.save("report-2024.zip")

levels = dp.estimate(panel, fifth)
print(levels.conf_int(0.25, alternative="greater")[0].tail(2).round(1).to_dict())

table = levels.summary_frame(value=32, alternative="less").set_index("occasion")
print(table[["estimate", "ci_upper", "pvalue"]].tail(2).round(3))

periods = panel.pool({"baseline": [2012, 2013, 2014], "recent": [2018, 2019, 2020]})
kept = dp.RotatingPermutationTest(
    periods, fifth, value=-0.05, relative=True, alternative="greater"
).run(rng=1)
print(f"p = {kept.pvalues.item():.3f}; the change is above {kept.conf_int().iloc[0, 0]:.1%}")
