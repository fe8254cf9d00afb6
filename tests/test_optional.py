"""Everything but plots works without the libraries that are not required."""

import datetime
import subprocess
import sys
from decimal import Decimal

import polars as pl
import pytest

from drmperm.data._conversion import from_polars

OPTIONAL = ["distributed", "IPython", "ipykernel", "matplotlib", "openpyxl", "pyarrow"]
NOON = datetime.datetime(2020, 7, 1, 12)
SCRIPT = """
import pickle, sys
sys.modules.update(dict.fromkeys(sys.argv[1:]))
import drmperm as dp

data = dp.datasets.load_lumber()
if "polars" not in sys.argv:
    import polars as pl

    data = pl.DataFrame({name: data[name].tolist() for name in data})
    data = data.with_columns(year=pl.datetime("year", 1, 1, time_unit="ns"))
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
    for absent in (OPTIONAL, [*OPTIONAL, "polars"]):
        assert subprocess.check_output([*command, *absent]) == wanted


@pytest.mark.parametrize(
    "column",
    [
        *(pl.Series([NOON, None], dtype=pl.Datetime(u)) for u in ("ns", "us", "ms")),
        pl.Series([NOON, None]).dt.replace_time_zone("Asia/Tokyo"),
        pl.Series([NOON.date(), None]),
        pl.Series([NOON.time(), None]),
        pl.Series([datetime.timedelta(3), None], dtype=pl.Duration("ns")),
        pl.Series([0.1, None], dtype=pl.Float32),
        pl.Series([7, None], dtype=pl.Int16),
        pl.Series([True, None]),
        pl.Series([Decimal("1.5"), None]),
        pl.Series(["b", None, "a"]),
        pl.Series(["b", None, "a"], dtype=pl.Categorical),
    ],
    ids=lambda column: str(column.dtype),
)
def test_polars_columns_need_no_pyarrow(column, monkeypatch):
    wanted = column.to_pandas()
    monkeypatch.delattr(pl.Series, "to_pandas")
    found = from_polars(column)
    assert found.dtype.kind == wanted.dtype.kind
    assert found.isna().equals(wanted.isna())
    assert list(map(repr, found.dropna())) == list(map(repr, wanted.dropna()))
