"""``summary_table``, shared tables, and the stars of ``summary_col``."""

import csv
import pickle
import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import drmperm as dp
from drmperm.measures import Coefficient, Mean, Quantile, Shares
from tests.measures.several import DATA, PANEL
from tests.panels import model, panel, rotating, run, words

TWO = dp.estimate(PANEL, {"pay": Mean(), "week": Mean().of("hours")}, by="sex")
DECILES = Quantile(np.arange(2, 9) / 10)


def lines(summary):
    return list(csv.reader(summary.tables[0].as_csv().splitlines()))[1:]


@pytest.mark.parametrize(
    ("columns", "order"),
    [("time", (1, 0, 2)), ("group", (2, 0, 1)), ("measure", (1, 2, 0))],
)
def test_each_number_is_in_its_place(columns, order):
    header, *rows = lines(TWO.summary_table(columns))
    frame = TWO.summary_frame(details=True)
    assert header[2:] == list(
        map(str, frame[columns.replace("time", "occasion")].unique())
    )
    for k, name in enumerate(["estimate", "std_err", "nobs"]):
        cells = [cell for row in rows[k::3] for cell in row[2:]]
        shown = np.array([float(c.strip("()").replace(",", "")) for c in cells])
        wanted, errors = (
            frame[key].to_numpy().reshape(2, 2, 3).transpose(order).ravel()
            for key in (name, "std_err")
        )
        assert (np.abs(shown - wanted) <= (k < 2) * 0.07 * errors).all()


@pytest.mark.parametrize("adjust", [None, "bonferroni"])
def test_changes_follow_the_levels_with_the_stars(adjust):
    means = dp.estimate(panel(rotating(occasions=4, drop=2)), "mean")
    table = means.summary_table(changes=True, stars=True, intervals=True, adjust=adjust)
    header, estimates, limits, *_ = lines(table)
    assert header[1:] == ["0", "1", "2", "3", "1 - 0", "2 - 1", "3 - 2"]
    wanted = means.change("consecutive").summary_frame(adjust=adjust)
    stars = (wanted.iloc[:, -1].to_numpy()[:, None] <= [0.1, 0.05, 0.01]).sum(axis=1)
    assert [cell.count("*") for cell in estimates[1:]] == [0, 0, 0, 0, *stars]
    assert stars.any()
    shown = [cell.strip("[]").split(", ") for cell in limits[5:]]
    assert_allclose(
        np.array(shown, float), wanted[["ci_lower", "ci_upper"]], atol=0.005
    )


def test_a_star_follows_from_its_error_or_a_note_says_so():
    mean, median = (dp.estimate(PANEL, m).change() for m in (Mean(), Quantile(0.5)))
    for show in (
        lambda x: x.summary_table(stars=True),
        lambda x: summary_col([x], stars=True),
    ):
        assert "follow from" in str(show(median))
        assert "follow from" not in str(show(mean))
    heaped = dp.estimate(panel(DATA.assign(y=DATA.y.round(-4))), Quantile(0.5, width=0))
    assert "intervals in brackets" in str(heaped.summary_table())


def test_labels_stay_text():
    data = DATA.assign(kind=np.where(DATA.sex == "f", "=1+1", "<b>50% & $"))
    table = dp.estimate(panel(data), Shares("kind")).summary_table()
    assert "'=1+1" in table.as_csv()
    assert "<b>" not in table.as_html()
    assert r"50\% \& \$" in table.as_latex()
    assert r"\begin{tabular}{lccc}" in table.as_latex()


def test_quantiles_print_as_one_table_and_keep_their_places():
    summary = dp.estimate(PANEL, [DECILES, Mean()]).change().summary()
    assert summary.tables[4].title == "Change in the median"
    assert summary.tables[8].title == "Change in the mean"
    for twin in (summary, pickle.loads(pickle.dumps(summary))):
        assert twin.as_latex().count(r"\begin{tabular}") == 3
        assert "percentile" not in str(twin)
        assert "\n0.8 " in str(twin)
    assert "same 80th percentile" in words(run(PANEL, DECILES, 9))


def test_shares_are_one_table():
    _, table = dp.estimate(PANEL, Shares("band")).change().summary().tables
    assert table.title == "Change in the shares of band"
    assert [row[0] for row in table.data[1:]] == ["low", "mid", "high"]


def test_saved_estimates_keep_their_table(tmp_path):
    cells = dp.estimate(PANEL, Quantile([0.2, 0.3]), by=["group", "sex"])
    gaps = cells.between("f", "m", key="sex", relative=True)
    gaps.save(tmp_path / "gaps")
    loaded = dp.Estimates.load(tmp_path / "gaps")
    assert str(loaded.summary_table()) == str(gaps.summary_table())
    assert "Relative gap in the quantiles: m / f - 1" in str(loaded.summary())


def test_a_slim_summary_lacks_only_the_parameters():
    fit = model(rotating()).fit()
    *kept, last = fit.summary().tables
    assert last.title == "Parameters"
    assert list(map(str, fit.summary(slim=True).tables)) == list(map(str, kept))


def test_latex_has_true_minus_signs_and_raised_stars():
    lumber = dp.Panel.from_frame(dp.datasets.load_lumber(), "mor", "year", "mill")
    table = dp.estimate(lumber, "mean").change().summary_table(stars=True)
    assert re.search(r"& \$-\$2\.\d+\\rlap\{\$\^\{\*+\}\$\} ", table.as_latex())
    assert r"{lc@{\hspace{2.2em}}}" in table.as_latex()
    assert "2024 $-$ 2023" in table.as_latex()


def test_labels_of_one_key_name_that_key():
    cells = dp.estimate(PANEL, Mean(), by=["group", "sex"])
    with pytest.raises(dp.UnknownNameError, match="add key='sex'"):
        cells.between("f", "m")


def test_a_title_labels_digits_and_no_notes():
    labels = {
        "pay": "Pay ($)",
        "f": "Women",
        2021: "First",
        "sex": "Sex",
        "absent": "x",
    }
    table = TWO.summary_table(
        changes=True, title="Table 1", labels=labels, digits=3, notes=False
    )
    header, first, errors, *_ = lines(table)
    assert table.tables[0].title == "Table 1"
    assert header == ["Sex", "", "First", "2022", "2023", "2022 - First", "2023 - 2022"]
    assert first[:3] == ["Women", "Pay ($)", f"{TWO.params.iloc[0]:.3f}"]
    assert errors[2] == f"({TWO.bse.iloc[0]:.3f})"
    assert str(table).endswith("===")


def test_few_digits_round_no_error_to_0():
    _, _, errors, *_ = lines(dp.estimate(PANEL, "gini").summary_table(digits=0))
    assert all(float(cell.strip("()")) > 0 for cell in errors[1:])


@pytest.mark.parametrize(
    "options", [{"digits": -1}, {"labels": ["a"]}, {"notes": "no"}]
)
def test_bad_options_of_a_table_are_named(options):
    with pytest.raises(dp.DrmpermError, match=next(iter(options))):
        TWO.summary_table(**options)


FORMULAS = ["y ~ sex", "y ~ sex + age", "y ~ age + hours"]


@pytest.mark.parametrize("keys", [None, ["A", "B", "C"]])
def test_regressions_stand_side_by_side_over_their_counts(keys):
    data = DATA[DATA.time == 2021]
    models = list(map(Coefficient, FORMULAS))
    found = dp.estimate(
        panel(data, weights="weight"),
        dict(zip(keys, models, strict=True)) if keys else models,
    )
    header, *rows = lines(found.summary_table("measure", digits=4))
    assert header[1:] == (keys or ["(1)", "(2)", "(3)"])
    assert f"{header[2]}: {FORMULAS[1]} (" in str(found.summary_table("measure"))
    shown = {row[0]: row[1:] for row in rows}
    for column, formula in enumerate(FORMULAS):
        fit = smf.wls(formula, data, weights=data.weight).fit()
        for term in ("Intercept", "sex[T.m]", "age", "hours"):
            wanted = f"{fit.params[term]:.4f}" if term in fit.params else ""
            assert shown[term][column] == wanted
        assert shown["Rows"][column] == f"{fit.nobs:,.0f}"


def test_a_caption_and_a_label_make_one_float():
    text = TWO.summary_table().as_latex(caption="Pay, 5% & more", label="tab:pay_1")
    assert text.startswith(r"\begin{table}")
    assert text.endswith(r"\end{table}")
    assert "\\caption{Pay, 5\\% \\& more}\n\\label{tab:pay_1}" in text
    with pytest.raises(dp.InputError, match="label"):
        TWO.summary_table().as_latex(label=r"a}\input{b")


def test_signed_and_starred_numbers_are_no_formulas_in_csv():
    lumber = dp.Panel.from_frame(dp.datasets.load_lumber(), "mor", "year", "mill")
    table = dp.estimate(lumber, "mean").change().summary_table(stars=True)
    assert re.fullmatch(r"-2\.\d+\*+", lines(table)[1][-1])
    options = {"baseline": [2019], "horizon": 9, "relative": True, "rng": 1}
    text = dp.monitor(lumber, Mean(), **options).summary().as_csv()
    assert re.search(r",[+-][\d.]+%,", text)
    assert not re.search(r"'[+-]\d", text)
