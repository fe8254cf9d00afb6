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
print(dp.estimate(model, shortfall).change().params.round(2).to_dict())

import statsmodels.formula.api as smf


def quantreg(frame, before, after):
    rows = frame[frame.year.isin([before, after])]
    rows = rows.assign(later=(rows.year == after).astype(float))
    return smf.quantreg("mor ~ later", rows).fit(q=0.33).params["later"]


test = dp.RotatingPermutationTest(model, dp.Statistic.from_frame(quantreg))
print(test.run(99, rng=1).pvalues.item())
