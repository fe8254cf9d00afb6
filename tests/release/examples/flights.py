import drmperm as dp

flights = dp.datasets.load_flights()
model = dp.DensityRatioModel.from_formula(
    "air_time ~ lognormal", flights, time="month", cluster="tailnum"
)
print(model.panel.rotation().head(4))

fit = model.fit()
print(dp.compare_bases(fit, ["lognormal", "normal", "cr(y, df=5)"])[["delta"]].round(1))
print(f"goodness of fit: p = {fit.goodness_of_fit(rng=1).pvalue:.3f}")

fit = dp.DensityRatioModel.from_formula(
    "air_time ~ cr(y, df=5)", flights, time="month", cluster="tailnum"
).fit()

result = dp.RotatingPermutationTest(
    fit, "el", q=[0.05, 0.5, 0.95], occasions="consecutive"
).run(1999, rng=1)

table = result.summary_frame(adjust="minp").query("q == 0.5")
print(
    table[["before", "after", "observed", "pvalue", "pvalue_adj"]].to_string(
        index=False
    )
)

figure = dp.graphics.plot_history(result)
figure.savefig("flights.png", dpi=100)
