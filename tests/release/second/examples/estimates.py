import drmperm as dp
from drmperm.measures import Quantile, ShareBelow

data = dp.datasets.load_lumber()
data["region"] = data.mill.str[-1].astype(int).mod(2).map({0: "north", 1: "south"})
panel = dp.Panel.from_frame(data, "mor", "year", "mill")

print(dp.estimate(panel, ["mean", ShareBelow(35)]).change().summary())

tenth = dp.estimate(panel, Quantile(0.1), by="region")
print(tenth.trend().summary_frame().round(2))
print(tenth.change().between("north", "south").conf_int().round(1))

means = dp.estimate(panel, "mean")
print(means.wald_test("mean[2021] = mean[2022], mean[2022] = mean[2023]"))

regions = {
    name: dp.RotatingPermutationTest(
        dp.Panel.from_frame(rows, "mor", "year", "mill"), "quantile", q=[0.1, 0.5]
    ).run(rng=1)
    for name, rows in data.groupby("region")
}
print(dp.summary_tests(regions))
