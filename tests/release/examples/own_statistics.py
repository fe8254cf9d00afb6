import numpy as np

import drmperm as dp

data = dp.datasets.load_lumber()
model = dp.DensityRatioModel.from_formula("mor ~ normal", data, "year", "mill")


def below_35(results, before, after):
    share = results.cdf(35)
    return share[after] - share[before]


spread = dp.Statistic.from_samples(lambda before, after: np.std(after) - np.std(before))
test = dp.RotatingPermutationTest(model, {"below 35": below_35, "spread": spread})
print(test.run(499, rng=1).pvalues.round(3).to_dict())

from drmperm.measures import Measure

shortfall = Measure.from_function(
    lambda y, mass: mass @ np.maximum(40 - y, 0), name="shortfall"
)
test = dp.RotatingPermutationTest(model, shortfall)
print(test.run(199, rng=1).pvalues.to_dict())
