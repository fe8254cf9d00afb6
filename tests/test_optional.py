"""Everything but plots works without the libraries that are not required."""

import subprocess
import sys

import pytest

OPTIONAL = ["distributed", "IPython", "ipykernel", "matplotlib", "openpyxl", "pyarrow"]
SCRIPT = """
import pickle, sys
sys.modules.update(dict.fromkeys(sys.argv[1:]))
import drmperm as dp

data = dp.datasets.load_lumber()
model = dp.DensityRatioModel.from_formula("mor ~ normal", data, "year", "mill")
fit = pickle.loads(pickle.dumps(model)).fit()
test = dp.RotatingPermutationTest(fit, ["el", "gini"]).run(99, rng=1, progress=True)
trend = dp.estimate(fit, "mean").trend()
for results in (fit, test, trend):
    results.summary().as_html()
print(*test.pvalues, trend.params.round(9).item())
"""


@pytest.mark.slow
def test_the_same_answers_without_optional_libraries():
    command = [sys.executable, "-c", SCRIPT]
    wanted = subprocess.check_output(command)
    assert subprocess.check_output([*command, *OPTIONAL, "polars"]) == wanted
