"""What a notebook shows, in a real kernel."""

import nbclient
import nbformat
import pytest

CELLS = {
    "setup": """import drmperm as dp
data = dp.datasets.load_lumber()
fit = dp.DensityRatioModel.from_formula("mor ~ normal", data, "year", "mill").fit()
test = dp.RotatingPermutationTest(fit)""",
    "value": "dp.graphics.plot_quantiles(fit)",
    "assigned": "figure = dp.graphics.plot_quantiles(fit)",
    "quick": "result = test.run(rng=1)",
    "bar": "result = test.run(rng=1, progress=True)",
    "summary": "result.summary()",
    "results": """for item in (fit, fit.model, fit.model.panel, test, result,
             fit.estimate("mean"),
             fit.el_ratio(0.5), fit.goodness_of_fit(9), fit.t_test("y[2020]"),
             fit.bootstrap(lambda f: f.mean(), 3), dp.measures.Gini()):
    display(item)""",
}


@pytest.mark.slow
def test_a_notebook(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    cells = [nbformat.v4.new_code_cell(code) for code in CELLS.values()]
    done = nbclient.execute(nbformat.v4.new_notebook(cells=cells))
    shown = {name: cell.outputs for name, cell in zip(CELLS, done.cells, strict=True)}
    for name in ("value", "assigned"):
        assert ["image/png" in output.data for output in shown[name]] == [True]
    assert not shown["quick"]
    assert "".join(output.get("text", "") for output in shown["bar"]).count("\n") <= 1
    assert shown["bar"]
    assert "<table" in shown["summary"][0].data["text/html"]
    assert not any(" at 0x" in output.data["text/plain"] for output in shown["results"])
