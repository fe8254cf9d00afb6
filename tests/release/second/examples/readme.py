import drmperm as dp

data = dp.datasets.load_lumber()  # simulated: year, mill, mor (strength)
fit = dp.DensityRatioModel.from_formula("mor ~ auto", data, "year", "mill").fit()

test = dp.RotatingPermutationTest(fit, ["quantile", "el"], q=[0.05, 0.5])
result = test.run(rng=1)
print(result.summary())

print(result.model_check().round(2))
change = dp.estimate(fit, dp.measures.Quantile(0.5)).change()
print(change.summary_frame().round(2).to_string(index=False))
figure = dp.graphics.plot_change(fit)
