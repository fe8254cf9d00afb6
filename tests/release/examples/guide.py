import drmperm as dp

data = dp.datasets.load_lumber()
panel = dp.Panel.from_frame(data, "mor", time="year", cluster="mill")
print(panel.rotation().tail(2))

fit = dp.DensityRatioModel.from_formula("mor ~ auto", data, "year", "mill").fit()
print(fit.quantile([0.05, 0.5]))

test = dp.RotatingPermutationTest(fit, ["quantile", "el"], q=[0.05, 0.5])
result = test.run(rng=1)
print(result.summary())

median = dp.estimate(panel, dp.measures.Quantile(0.5))
print(median.change().summary_frame().round(3).to_string(index=False))

figure = dp.graphics.plot_change(fit)
latex = result.summary().as_latex()
