"""Summaries say what was found, and labels stay text in every format."""

import csv
import html
import io
import pickle
import shutil
import subprocess

import numpy as np
import pytest
from statsmodels.iolib.summary import Summary

import drmperm as dp
from drmperm.reporting import _format
from tests.panels import model, rotating, run

LABELS = ["<b>", "a_b & 5%", "=1+1", 'x, "y"', r"[$^~\{#]"]


@pytest.fixture(scope="module")
def summaries():
    data = rotating(occasions=5).assign(time=lambda d: d.time.map(LABELS.__getitem__))
    data.columns = ["@when", "<i>who", "=mor_%"]
    fit = dp.DensityRatioModel.from_formula(
        "Q('=mor_%') ~ normal", data, "@when", "<i>who"
    ).fit()
    pairs = [(LABELS[0], label) for label in LABELS[1:]]
    return fit.summary(), run(fit, {"-<u>_": "el"}, occasions=pairs).summary()


def test_text_and_html(summaries):
    for summary in summaries:
        assert isinstance(summary, Summary)
        page = summary._repr_html_()
        assert not any(tag in page for tag in ("<b>", "<i>", "<u>"))
        assert all(
            html.escape(label) in page and label in str(summary) for label in LABELS
        )
        assert str(pickle.loads(pickle.dumps(summary))) == str(summary)


def test_csv_round_trips_and_starts_no_formula(summaries):
    for summary in summaries:
        cells = [
            cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row
        ]
        assert {*LABELS[:2], "'=1+1", *LABELS[3:]} <= set(cells)
        assert not any(cell.startswith(("=", "+", "@", "-<")) for cell in cells)


def test_latex_is_escaped(summaries):
    for summary in summaries:
        assert r"a\_b \& 5\%" in summary.as_latex()
        assert r"\textless{}b\textgreater{}" in summary.as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(summaries, tmp_path):
    body = "\n".join(summary.as_latex() for summary in summaries)
    body += summaries[1].as_latex(caption=LABELS[-1], label="tab:a_b")
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "a.tex").write_text(f"{head}\n{body}\n\\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_a_small_pvalue_never_prints_as_zero():
    shown = [_format.pvalue(p) for p in (0.04999, 1 / 10002, 4e-5, 1e-200, 0.0)]
    assert shown == ["0.0500", "0.0001", "4.0e-05", "1.0e-200", "<1e-300"]
    fit = model(rotating(drop=5, clusters=100)).fit(cov_type="nonrobust")
    assert f"{fit.llr_pvalue:.1e}" in str(fit.summary())
    test = fit.t_test("y[2] + 40 * I(y ** 2)[2]")
    assert f"{float(test.pvalue):.1e}" in str(test)


def test_the_fit_shows_the_design_and_the_percentiles(lumber):
    rows = [
        line.split()
        for line in str(lumber.summary()).splitlines()
        if line[:4] == "2024"
    ]
    assert rows[0] == ["2024", "360", "36", "30", "6", "6"]
    table = lumber.quantile_ci([0.05, 0.5, 0.95]).tail(3)
    shown = [float(cell.strip("[],")) for cell in rows[1][1:]]
    assert shown == np.ravel(table[["estimate", "ci_lower", "ci_upper"]]).tolist()


def test_the_test_states_its_hypothesis_clusters_and_estimates(lumber):
    result = run(lumber, "el", q=0.05, alternative="less")
    text = " ".join(str(result.summary()).split())
    before, after = lumber.quantile(0.05)[[2023, 2024]]
    assert "need not mean that the value shown has changed" in text
    assert "less (a decline)" in text
    assert "2023 2024 30 6 6 199 at random" in text
    estimates = f"{before:.2f} {after:.2f}" + f" {after - before:.3f}"
    assert (
        f"el[0.05] same distribution {estimates} {result.pvalues.iloc[0]:.4f}" in text
    )


def test_estimates_on_a_large_offset_keep_the_digits_that_differ():
    assert _format.numbers([1e7 + 0.25, 1e7 + 0.5]) == ["10000000.25", "10000000.50"]


def test_what_is_inherited_from_statsmodels(lumber):
    summary = lumber.summary()
    summary.add_table_params(lumber, xname=[f"<{i}>" for i in range(15)])
    summary.add_table_2cols(lumber, "More", [("Kind:", ["a&b"])], [("Rows:", [7])])
    table = summary.tables[1]
    table.title = "Mine"
    table[1][0].data = "first"
    table.insert_stubs(0, list("uvwxyz"))
    for text in (
        summary.as_text(),
        summary.as_html(),
        summary.as_latex(),
        summary.as_csv(),
    ):
        assert all(word in text for word in ("Mine", "first", "More", "z"))
    assert "&lt;14&gt;" in summary.as_html()
    assert "|" in table.as_text(colsep="|")
    assert "y[2020]" in str(
        lumber.t_test(np.eye(15)).summary(xname=lumber.params.index)
    )


def test_a_limit_has_no_more_decimals_than_its_estimate():
    assert _format.alike([0.3304, -0.006343, 0.7191]) == ["0.3304", "-0.0063", "0.7191"]
    assert _format.alike([12.5, -0.00123, np.inf]) == ["12.50", "-0.001", "inf"]
