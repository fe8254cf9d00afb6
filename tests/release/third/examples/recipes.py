import pandas as pd

import drmperm as dp
from drmperm.measures import Quantile

data = dp.datasets.load_lumber()
number = data.mill.str[1:].astype(int)
data = data.assign(area=number % 3, psu=number // 3, weight=1.0 + number % 2)
data.assign(mor=data.mor.mask(data.index < 5, -9)).to_stata("survey.dta")

survey = pd.read_stata("survey.dta", convert_categoricals=False)
survey["mor"] = survey.mor.mask(survey.mor.isin([-9, -8]))
print(dp.Panel.from_frame(survey.dropna(subset="mor"), "mor", "year", "mill"))

wide = pd.DataFrame({"id": [1, 2, 3], "y2023": [5, 7, 6], "y2024": [6, 9, 8]})
long = pd.wide_to_long(wide, "y", i="id", j="year")
print(dp.Panel.from_frame(long, "y", "year", "id"))

panel = dp.Panel.from_frame(
    data, "mor", "year", ["area", "psu"], strata="area", weights="weight"
)

period = pd.cut(data.year, [2018, 2021, 2024], labels=["2019-21", "2022-24"])
pooled = dp.Panel.from_frame(data.assign(period=period), "mor", "period", "mill")
print(dp.RotatingPermutationTest(pooled, "quantile").run(rng=1).pvalues.round(2).item())

mills = dp.Panel.from_frame(data, "mor", "year", "mill")
print(dp.estimate(mills, Quantile(0.05)).conf_int(alpha=0.5)[0].iloc[-1])

margin = dp.Panel.from_frame(data.assign(mor=data.mor - 35), "mor", "year", "mill")
last = dp.estimate(margin, Quantile(0.05)).summary_frame().iloc[-1]
one_sided = last.pvalue / 2 if last.estimate < 0 else 1 - last.pvalue / 2
print(f"{last.estimate:.1f} MPa, p = {one_sided:.3f}")

from pathlib import Path

summary = dp.estimate(panel, ["mean", Quantile(0.1)]).change("consecutive").summary()
Path("table.tex").write_text(summary.as_latex())  # needs booktabs
Path("table.html").write_text(summary.as_html())

data = dp.datasets.load_lumber()
fit = dp.DensityRatioModel(data.mor, data.year, basis="log(abs(y)) + y").fit()
print(fit.quantile(0.05, method="linear").round(2).to_dict())
print(f"{fit.el_test(equal=[2021, 2022, 2023]).pvalue:.2f}")
print(fit.wald_test_quantiles(0.5, "q0.5[2022] + q0.5[2023] = 2 * q0.5[2024]"))
