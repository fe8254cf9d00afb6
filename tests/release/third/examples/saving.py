import drmperm as dp

data = dp.datasets.load_lumber()
fit = dp.DensityRatioModel.from_formula("mor ~ normal", data, "year", "mill").fit()
fit.save("fit.zip")
print(dp.DensityRatioResults.load("fit.zip").quantile(0.05)[2024])
