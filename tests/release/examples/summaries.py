import drmperm as dp

data = dp.datasets.load_lumber().query("year >= 2022")
fit = dp.DensityRatioModel.from_formula("mor ~ normal", data, "year", "mill").fit()
print(fit.summary())
