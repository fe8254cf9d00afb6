import drmperm as dp

data = dp.datasets.load_lumber()
panel = dp.Panel.from_frame(data, "mor", time="year", cluster="mill")
print(panel.rotation())

fit = dp.DensityRatioModel.from_formula("mor ~ auto", data, "year", "mill").fit()
print(fit.quantile([0.05, 0.5]))

test = dp.RotatingPermutationTest(fit, ["quantile", "el"], q=[0.05, 0.5])
result = test.run(rng=1)
print(result.summary())

print(result.model_check().round(2))

trend = dp.RotatingPermutationTest(fit, ["quantile", "el"], q=0.05, occasions="trend")
print(trend.run(rng=1).summary().tables[2])

median = dp.estimate(panel, dp.measures.Quantile(0.5))
print(median.change().summary_frame().round(3).to_string(index=False))

figure = dp.graphics.plot_change(fit)
latex = result.summary().as_latex()
result.save("lumber-test.zip")
