"""No call on a loaded file runs code that the file holds."""

import json
import pickle
import sys
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from tests.panels import model, panel, rotating, run

DATA = rotating(occasions=2, clusters=12)
CALLS = {
    "conf_int": lambda fit: run(fit, "el", 59).conf_int(),
    "value": lambda fit: run(fit, "el", 19, value=1),
    "monitor": lambda fit: dp.monitor(
        fit, "el", baseline=0, horizon=1, alternative="less", n_resamples=59
    ),
}
# Each would leave a mark in sys.modules, or reach something that could.
MARK = "__import__('sys').modules.setdefault('reached', 1)"
HOSTILE = [
    f"I(y * {MARK})",
    f"I(y * eval({MARK!r}))",
    "I(y.__class__(y.shape))",
    "I(y.clip(0))",
    "I(np.load(y))",
    "I(np.add.reduce(y) + y)",
    "I(np.linalg.norm(y) + y)",
    "I(np.log(y, dtype='O'))",
    "I(np.matmul(y, y) + y)",
    "I(len(y) + y)",
    "I([x for x in y])",
    "I((lambda: y)())",
    "I((z := y))",
    "I(y[::-1])",
    "I(f'{y}')",
    "I(np)",
    "I(abs)",
    "I(y + 'a' * 10)",
    "Q('y')",
    "bs(y, **{'df': 3})",
    "bs(y, df=1000000000)",
    "I(" + "-" * 5000 + "y)",
    "import os",
]


def rewritten(results, path, edit):
    """Save results, let ``edit`` change the document's content, and load them."""
    results.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["drmperm.json"])
    edit(document["content"])
    with zipfile.ZipFile(path, "w") as archive:
        for name, member in (members | {"drmperm.json": json.dumps(document)}).items():
            archive.writestr(name, member)
    return type(results).load(path)


@pytest.fixture(scope="module")
def fit():
    return model(DATA, "y + np.log(y)").fit()


@pytest.mark.parametrize("code", HOSTILE, ids=lambda code: code[:30])
def test_a_file_reaches_no_attribute_builtin_or_import(fit, code, tmp_path):
    def edit(content):
        saved = content.get("spec", content)["model"]
        saved |= {"factors": [[["y", code]]], "basis": code, "formula": f"y ~ {code}"}
        saved["scope"] = {"y": 1}

    loaded = rewritten(fit, tmp_path / "fit", edit)
    for call in CALLS.values():
        with pytest.raises(dp.InputError, match="not saved"):
            call(loaded)
    assert dp.compare_bases(loaded).reason[code] == "its code was not saved"
    with pytest.raises(dp.InputError, match="not saved"):
        rewritten(run(fit, "el", 59), tmp_path / "test", edit).conf_int()
    assert "reached" not in sys.modules
    assert loaded.quantile(0.5).equals(fit.quantile(0.5))


def test_the_marks_can_be_left(monkeypatch):
    monkeypatch.setattr(sys, "modules", dict(sys.modules))
    for code in HOSTILE[:2]:
        eval(code, {"I": np.asarray, "y": np.ones(2)})
        assert sys.modules.pop("reached")


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "basis",
    [
        "np.log(y) + I(y**2 / 10**-3)",
        "sqrt(y) + I(abs(y - 20) ** 1.5)",
        "y + np.maximum(y, 20) + I(np.where(y > 22, np.pi, 0))",
        "y + I(y > 20) + y:I(y > 20)",
        "bs(np.log(y), df=3)",
        "cr(y, knots=[18, 21], constraints='center')",
        "qspline(y, 3, log=True)",
        "center(y) + I(standardize(y) ** 2)",
    ],
)
@pytest.mark.filterwarnings("ignore::drmperm.ModelFitWarning")
def test_ordinary_formulas_work_after_loading(basis, tmp_path):
    result = run(model(DATA, basis), "el", 59)
    result.save(tmp_path / "test")
    loaded = dp.PermutationResults.load(tmp_path / "test")
    assert_allclose(loaded.conf_int(), result.conf_int(), atol=1e-5)


def test_a_pickle_keeps_any_formula():
    result = run(model(DATA, "y + I(y.clip(20))"), "el", 59)
    assert pickle.loads(pickle.dumps(result)).conf_int().equals(result.conf_int())


def test_the_formula_of_a_standardised_test_is_never_run(tmp_path):
    data = panel(DATA.assign(x=DATA.index % 5))
    result = run(data, "quantile", 59, standardize="x")

    def edit(content):
        content["spec"]["composition"]["formula"]["text"] = HOSTILE[0]

    loaded = rewritten(result, tmp_path / "test", edit)
    assert str(loaded.summary()) == str(result.summary())
    assert loaded.conf_int().equals(result.conf_int())
    assert b"__import__" not in pickle.dumps(loaded)
