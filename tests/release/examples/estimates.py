import numpy as np
import pandas as pd

import drmperm as dp
from drmperm.measures import Mean, Quantile, Ratio
from drmperm.simulation import NormalPopulation, RotatingPlan

rng = np.random.default_rng(1)
rows = RotatingPlan(8, 200, 40, 10).sample(NormalPopulation(7, (0.3, 0.05, 0.4)), rng=rng)
data = pd.DataFrame({"psu": rows.cluster, "region": rows.cluster % 4, "weight": 100.0})
data["quarter"] = pd.period_range("2023Q1", periods=8, freq="Q")[rows.time]
data["sex"] = rng.choice(["men", "women"], len(data))
data["active"] = rng.random(len(data)) < 0.65
data["unemployed"] = data.active & (rng.random(len(data)) < 0.06 + 0.004 * rows.time)
data["wage"] = np.exp(rows.y - 0.1 * (data.sex == "women")).where(data.active & ~data.unemployed)

panel = dp.Panel.from_frame(
    data, "unemployed", time="quarter", cluster="psu",
    strata="region", weights="weight", turnover="planned",
)

rate = dp.estimate(panel, Ratio("active"))
print(rate.change(lag=4).summary(adjust="minp").tables[1])

from pathlib import Path

years = panel.pool("Y")
wanted = {
    "activity": Mean().of("active"),
    "unemployment": Ratio("active"),
    "median wage": Quantile(0.5).of("wage"),
}
table = dp.estimate(years, wanted).summary_table(changes=True, stars=True)
print(table.tables[0])
Path("table.tex").write_text(table.as_latex())  # needs booktabs
Path("table.html").write_text(table.as_html())  # Word opens this

wages = dp.estimate(years, Mean().of("wage"), by="sex")
print(wages.between("men", "women", relative=True).summary().tables[1])

factors = rng.choice([0.5, 1.5], (480, 80))  # simulated: w0 to w79
public = data.join(pd.DataFrame(100 * factors[data.psu]).add_prefix("w"))

fay = dp.Replicates(r"^w\d+$", "fay", rho=0.5)
survey = dp.Panel.from_frame(public, "unemployed", "quarter", weights="weight", replicates=fay)
print(dp.estimate(survey, "total").change().summary().tables[1])

means = dp.estimate(panel, Mean().of("wage"), composite=True)
print(means.change().summary().tables[1])
