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


def two_years(frame, before, after):
    rows = frame[frame.year.isin([before, after])]
    return rows.assign(later=(rows.year == after).astype(float))


def ols(frame, before, after):
    return smf.ols("mor ~ later", two_years(frame, before, after)).fit().params["later"]


def quantreg(frame, before, after):
    fit = smf.quantreg("mor ~ later", two_years(frame, before, after)).fit(q=0.33)
    return fit.params["later"]


statistics = [dp.Statistic.from_frame(ols), dp.Statistic.from_frame(quantreg)]
result = dp.RotatingPermutationTest(model, statistics, alternative="less").run(
    99, rng=1
)
print(result.summary_frame()[["statistic", "observed", "pvalue"]].round(2))
