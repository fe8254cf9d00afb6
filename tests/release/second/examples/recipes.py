import numpy as np
import pandas as pd

import drmperm as dp
from drmperm.measures import PovertyRate, Quantile

data = dp.datasets.load_lumber()
number = data.mill.str[1:].astype(int)
data = data.assign(area=number % 3, psu=number // 3, weight=1.0 + number % 2, month=6)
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

print(dp.Panel.from_frame(data, "mor", ["year", "month"], "mill").occasions[-1])
data["date"] = pd.to_datetime(data[["year", "month"]].assign(day=1))

print(dp.estimate(panel, PovertyRate(0.8)).change().params.round(3).to_dict())

means = dp.estimate(panel, "mean", by="area")
effect = means.change(before=[2022, 2023], after=[2024]).between(0, 1)
print(effect.conf_int().round(1).values)

import statsmodels.formula.api as smf

ols = smf.ols("mor ~ C(area) + C(year)", data).fit()
data["adjusted"] = data.mor - ols.predict(data.assign(year=2019))
adjusted = dp.Panel.from_frame(data, "adjusted", "year", "mill")
print(
    dp.RotatingPermutationTest(adjusted, "quantile").run(rng=1).pvalues.round(4).item()
)

from pathlib import Path

summary = dp.estimate(panel, ["mean", Quantile(0.1)]).change("consecutive").summary()
Path("table.tex").write_text(summary.as_latex())  # needs booktabs
Path("table.html").write_text(summary.as_html())

data = dp.datasets.load_lumber()
fit = dp.DensityRatioModel(data.mor, data.year, basis="log(abs(y)) + y").fit()
print(fit.quantile(0.05, method="linear").round(2).to_dict())
print(f"{fit.el_test(equal=[2021, 2022, 2023]).pvalue:.2f}")
print(fit.wald_test_quantiles(0.5, "q0.5[2022] + q0.5[2023] = 2 * q0.5[2024]"))
