import drmperm as dp

data = dp.datasets.load_lumber()  # simulated: year, mill, mor (strength)
fit = dp.DensityRatioModel.from_formula("mor ~ auto", data, "year", "mill").fit()

test = dp.RotatingPermutationTest(fit, ["quantile", "el"], q=[0.05, 0.5])
print(test.run(rng=1).summary().tables[2])
figure = dp.graphics.plot_change(fit)
