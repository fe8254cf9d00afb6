import drmperm as dp
from drmperm.measures import Mean, Quantile, ShareBelow

data = dp.datasets.load_lumber()
data["region"] = data.mill.str[-1].astype(int).mod(2).map({0: "north", 1: "south"})
panel = dp.Panel.from_frame(data, "mor", "year", "mill")

print(dp.estimate(panel, ShareBelow(35)).change().summary())

tenth = dp.estimate(panel, Quantile(0.1), by="region")
print(tenth.trend().summary_frame().round(2))
print(tenth.change().between("north", "south").conf_int().round(1))

by_region = dp.RotatingPermutationTest(panel, Mean(), by="region").run(rng=1)
print(by_region.summary(adjust="minp").tables[2])

import numpy as np
import pandas as pd

# A simulated file, with a weight w and its replicates w0 to w79.
factors = np.random.default_rng(1).choice([0.5, 1.5], (66, 80))
copies = pd.DataFrame(100 * factors[data.mill.factorize()[0]]).add_prefix("w")
public = data.drop(columns="mill").assign(w=100.0, weak=data.mor < 35).join(copies)

fay = dp.Replicates(r"^w\d+$", "fay", rho=0.5)
survey = dp.Panel.from_frame(public, "weak", "year", weights="w", replicates=fay)
print(
    dp.estimate(survey, "total", by="region").change().summary(details=True).tables[1]
)

rates = dp.estimate(survey, "mean").change(lag=1).summary_frame(adjust="minp")
print(rates.drop(columns="measure").tail(2).round(3).to_string(index=False))

from drmperm.simulation import NormalPopulation, RotatingPlan

# Simulated: 200 households with strong permanent effects, a quarter replaced each time.
rows = RotatingPlan(4, 200, 50, 1).sample(NormalPopulation(8, sigma=(3, 0, 1)), rng=1)
households = dp.Panel.from_frame(rows, "y", "time", "cluster")
means = dp.estimate(households, "mean", composite=True)
print(means.change().summary().tables[1])
print(means.rotation_bias().round(2))
