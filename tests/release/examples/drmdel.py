import drmperm as dp

data = dp.datasets.load_lumber()
fit = dp.DensityRatioModel(data.mor, data.year, basis="log(abs(y)) + y").fit()
print(fit.quantile(0.05, method="linear").round(2).to_dict())
print(f"{fit.el_test(equal=[2021, 2022, 2023]).pvalue:.2f}")
print(fit.wald_test_quantiles(0.5, "q0.5[2022] + q0.5[2023] = 2 * q0.5[2024]"))
