import drmperm as dp

data = dp.datasets.load_lumber()
panel = dp.Panel.from_frame(data, "mor", time="year", cluster="mill")
print(panel.rotation())

fit = dp.DensityRatioModel.from_formula(
    "mor ~ normal", data, time="year", cluster="mill"
).fit()
print(fit.quantile([0.05, 0.5]))
print(f"goodness of fit: p = {fit.goodness_of_fit(rng=1).pvalue:.2f}")

test = dp.RotatingPermutationTest(fit, "el", q=0.05, alternative="less")
result = test.run(rng=1)
print(result.summary_frame().round(4).to_string())

print(fit.compare_quantiles(0.05).round(2).to_string())

two_sided = dp.RotatingPermutationTest(fit, "el", q=0.05).run(1999, rng=1)
print((100 * (two_sided.conf_int(effect="ratio") - 1)).round(1))

def relative_change(fit):
    fifth = fit.quantile(0.05)
    return fifth[2024] / fifth[2023] - 1


print(fit.bootstrap(relative_change, 399, rng=1).summary_frame().round(3))

latex = result.summary().as_latex()
result.save("lumber-test.zip")
figure = dp.graphics.plot_quantiles(fit)

survey = data.assign(region=data.mill.str[-1].astype(int) % 2)
survey["output"] = 1 + survey.region
weighted = dp.DensityRatioModel.from_formula(
    "mor ~ normal", survey, "year", "mill", strata="region", weights="output"
)
print(dp.RotatingPermutationTest(weighted).run(rng=1).pvalues.round(4).to_dict())
