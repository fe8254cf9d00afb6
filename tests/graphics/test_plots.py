import io
import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import drmperm as dp
from drmperm import graphics
from drmperm.simulation import NormalPopulation, RotatingPlan, power_study
from tests.panels import rotating, run

NAME = r"cost in $\q$"
DATA = rotating(occasions=12, drop=3).set_axis(["wave", "school", NAME], axis=1)
FIT = dp.DensityRatioModel(DATA[NAME], DATA.wave, DATA.school).fit()
RESULT = run(FIT, ["el", "wilcoxon"], 999, occasions="consecutive")


@pytest.fixture(autouse=True)
def _close():
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    ("name", "argument", "words"),
    [
        *((name, FIT, ["wave", "cost"]) for name in ("cdf", "pdf", "pp", "quantiles")),
        ("rotation", FIT, ["wave", "school"]),
        ("null", RESULT, ["wave", "cost"]),
        ("history", RESULT, ["wave", "cost"]),
    ],
)
def test_each_plot_draws_on_given_axes_with_the_users_names(name, argument, words):
    plot, (figure, ax) = getattr(graphics, f"plot_{name}"), pyplot.subplots()
    assert plot(argument, ax=ax) is figure
    assert all(word in ax.get_xlabel() + ax.get_ylabel() for word in words)
    plot(argument).savefig(io.BytesIO())
    with pytest.raises(TypeError, match="DataFrame"):
        plot(DATA)


def lines(figure):
    return {line.get_label(): line for line in figure.axes[0].lines}


def test_the_curves_are_the_estimates():
    drawn = lines(graphics.plot_cdf(FIT, occasions=[3]))
    x, fitted = drawn["fitted"].get_data()
    assert_allclose(fitted / 0.85, FIT.cdf(x)[3])
    own = DATA[NAME][DATA.wave == 3].to_numpy()
    assert_allclose(
        drawn["empirical"].get_ydata() / 0.85, (own <= x[:, None]).mean(axis=1)
    )
    assert_array_equal(
        lines(graphics.plot_quantiles(FIT))["median"].get_ydata(), FIT.quantile(0.5)
    )
    seen = graphics.plot_rotation(FIT).axes[0].images[0].get_array()
    assert_array_equal(seen, DATA.groupby(["school", "wave"]).size().unstack().notna())


def test_the_null_distribution_shows_the_observed_value_and_its_pvalue():
    test = (10, 11, "wilcoxon")
    ((label, line),) = lines(graphics.plot_null(RESULT, test)).items()
    assert line.get_xdata()[0] == RESULT.statistics[test]
    assert f"p = {RESULT.pvalues[test]:.4f}" in label


@pytest.mark.parametrize("statistic", ["el", "wilcoxon"])
def test_the_history_marks_the_significant_changes(statistic):
    table = RESULT.summary_frame(adjust="minp").query("statistic == @statistic")
    drawn = lines(graphics.plot_history(RESULT, statistic))
    marked = np.r_[drawn["fell"].get_xdata(), drawn["rose"].get_xdata()]
    assert sorted(marked) == table.after[table.pvalue_adj <= 0.05].tolist()
    assert 11 in drawn["fell"].get_xdata()


def test_power_curves():
    studies = {
        drop: power_study(
            RotatingPlan(2), NormalPopulation([drop, 0]), "t", n_repetitions=20, rng=0
        )
        for drop in (1, 0)
    }
    ax = graphics.plot_power(studies, xlabel="drop").axes[0]
    rates = [100 * studies[drop].summary_frame().rejection_rate[0] for drop in (0, 1)]
    assert list(ax.containers[0].lines[0].get_ydata()) == rates
    named = graphics.plot_power({"large": studies[1], "none": studies[0]}).axes[0]
    assert [tick.get_text() for tick in named.get_xticklabels()] == ["large", "none"]


def test_without_matplotlib_only_plots_fail():
    script = """
import sys
sys.modules["matplotlib"] = None
import drmperm as dp
panel = dp.Panel.from_frame(dp.datasets.load_lumber(), "mor", "year", "mill")
dp.RotatingPermutationTest(panel).run(99).summary()
try:
    dp.graphics.plot_rotation(panel)
except dp.MissingDependencyError as error:
    print(error)
"""
    assert b"pip install matplotlib" in subprocess.check_output(
        [sys.executable, "-c", script]
    )
