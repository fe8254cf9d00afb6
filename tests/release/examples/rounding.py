import drmperm as dp
from drmperm.measures import Quantile

data = dp.datasets.load_lumber()
data["mor"] = 5 * (data.mor / 5).round()
panel = dp.Panel.from_frame(data, "mor", "year", "mill")
for median in (Quantile(0.5), Quantile(0.5, width=5)):
    print(dp.estimate(panel, median).params.round(1).tolist())

import warnings

from drmperm.simulation import NormalPopulation, RotatingPlan

rows = RotatingPlan(2, 2000, 500, 1).sample(NormalPopulation(500, (100, 0, 50)), rng=1)
prices = 1.04**rows.time
reported = (rows.y * prices).round(-2)
real = dp.Panel(reported / prices, rows.time, rows.cluster)

medians = {"exact": Quantile(0.5), "width=100": Quantile(0.5, width=100)}
with warnings.catch_warnings(action="ignore", category=dp.TiesWarning):
    change = dp.estimate(real, medians).change().summary_frame()
print(change[["measure", "estimate", "pvalue"]].round(2).to_string(index=False))
