import drmperm as dp

data = dp.datasets.load_lumber()  # simulated: year, mill, mor (strength)
fit = dp.DensityRatioModel.from_formula(
    "mor ~ mor + I(mor**2)", data, time="year", cluster="mill"
).fit()

test = dp.RotatingPermutationTest(
    fit, ["em", "el", "elr"], q=[0.05, 0.5], alternative="less"
)
print(test.run(rng=1).summary())
