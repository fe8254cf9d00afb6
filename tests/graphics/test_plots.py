import io
import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose, assert_array_equal

import drmperm as dp
from drmperm import graphics
from drmperm.measures import Quantile
from drmperm.simulation import NormalPopulation, RotatingPlan, power_study
from tests.panels import model, rotating, run

NAME = r"cost in $\q$"
DATA = rotating(occasions=12, drop=3).set_axis(["wave", "school", NAME], axis=1)
FIT = dp.DensityRatioModel(DATA[NAME], DATA.wave, DATA.school).fit()
RESULT = run(FIT, ["el", "wilcoxon"], 999, occasions="consecutive")


@pytest.fixture(autouse=True)
def _close():
    yield
    pyplot.close("all")


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("name", "argument", "words"),
    [
        *((name, FIT, ["wave", "cost"]) for name in ("pdf", "pp", "quantiles")),
        ("cdf", FIT, ["cost"]),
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
    ((label, line),) = lines(graphics.plot_cdf(FIT, occasions=[3])).items()
    x, fitted = line.get_data()
    assert_allclose(fitted, FIT.cdf(x)[3])
    own, every = DATA[NAME][DATA.wave == 3].to_numpy(), DATA[NAME].to_numpy()
    gaps = FIT.cdf(every)[3] - (own <= every[:, None]).mean(axis=1)
    assert label == f"3 ({gaps.abs().max():.3f})"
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


@pytest.mark.slow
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


def test_uneven_years_are_drawn_unevenly():
    years = np.array([1990, 1991, 1999])
    data = rotating(drop=5).assign(time=lambda d: years[d.time])
    fit = model(data).fit()
    figures = (
        graphics.plot_quantiles(fit, 0.5, log=True),
        graphics.plot_history(run(fit, occasions="consecutive"), log=True),
        graphics.plot_estimates(fit.estimate("mean"), log=True),
    )
    for figure in figures:
        assert_array_equal(figure.axes[0].lines[0].get_xdata(), years)
        assert figure.axes[0].get_yscale() == "log"


def test_estimates_by_group_and_the_change_at_every_quantile():
    found = dp.estimate(FIT, ["mean", "std"], by=DATA.school % 2)
    assert_allclose(
        lines(graphics.plot_estimates(found, "std"))["1"].get_ydata(),
        found.params[-12:],
    )
    gap = found.trend().between(0, 1)
    assert_allclose(
        graphics.plot_estimates(gap).axes[0].lines[-1].get_xdata(), gap.params[:1]
    )
    drawn = lines(graphics.plot_change(FIT, [0.25, 0.5]))
    assert_allclose(
        drawn["fitted"].get_ydata(), FIT.compare_quantiles([0.25, 0.5]).estimate
    )
    assert_allclose(
        drawn["empirical"].get_ydata(), run(FIT, "em", q=[0.25, 0.5]).statistics
    )


def test_the_band_of_the_pp_plot_holds_a_right_basis_and_not_a_wrong_one():
    data = rotating(clusters=300)

    def share_outside(y):
        ax = graphics.plot_pp(model(data.assign(y=y)).fit(), occasions=[2]).axes[0]
        x, gaps = ax.lines[0].get_data()
        outline = ax.collections[0].get_paths()[0].vertices
        band = [np.abs(outline[outline[:, 0] == place, 1]).max() for place in x]
        return np.mean(np.abs(gaps) > band)

    bent = data.y + (data.time == 2) * 3 * (data.y - 20).clip(0)
    assert share_outside(data.y) < 0.15 < 0.6 < share_outside(bent)


def test_a_point_mass_is_drawn_as_one():
    data = rotating().assign(y=lambda d: d.y * (d.index % 4 > 0))
    fit = model(data, "auto").fit()
    ax = graphics.plot_pdf(fit, log=True).axes[0]
    assert [text.get_text() for text in ax.texts] == [" 25%"] * 3
    graphics.plot_cdf(fit, log=True).savefig(io.BytesIO())


def test_the_change_of_rounded_values_is_drawn_with_their_width():
    data = rotating()
    fit = model(data.assign(y=data.y.round())).fit()
    figure = graphics.plot_change(fit, [0.25, 0.5], width=1)
    measure = dp.measures.Quantile([0.25, 0.5], width=1)
    for name, wanted in {
        "empirical": dp.estimate,
        "fitted": type(fit).estimate,
    }.items():
        change = wanted(fit, measure).change()
        assert_allclose(lines(figure)[name].get_ydata(), change.params)
    assert figure.axes[0].get_xlabel() == "quantile (width 1)"


def test_the_history_says_when_it_could_not_have_found_a_change():
    with pytest.warns(dp.SmallSampleWarning, match="n_resamples"):
        figure = graphics.plot_history(run(FIT, "mean", 99, occasions="consecutive"))
    assert "TOO FEW PERMUTATIONS" in figure.axes[0].get_title("left")


@pytest.mark.filterwarnings("ignore::drmperm.TiesWarning")
def test_the_history_tells_a_changed_share_from_a_changed_quantile():
    data = rotating(clusters=60, replaced=0, size=10)
    data["y"] = (data.y - 20 + 1.5 * (data.time == 2)).clip(lower=0)
    result = run(model(data, "I(y == 0) + y"), "elr", 199, q=0.1)
    drawn = lines(graphics.plot_history(result))
    assert drawn["in a tie: a share changed"].get_xydata().tolist() == [[2, 0]]
    assert not len(drawn["rose"].get_xdata())


def test_the_plot_of_changes_stays_finite_on_a_base_near_zero():
    data = rotating(size=10)
    figure = graphics.plot_change(
        model(data.assign(y=data.y - 20)).fit(), relative=True
    )
    assert np.isfinite(figure.axes[0].get_ylim()).all()


def test_the_history_marks_a_change_that_the_model_misfits():
    data = rotating(occasions=2, clusters=600, size=10, drop=0)
    data["y"] += data.time * (data.y - 21).clip(0)
    fit = model(data).fit()
    drawn = lines(graphics.plot_history(run(fit, "el", 199, q=0.05)))
    marked = drawn["the model misfits"].get_xydata().tolist()
    assert marked == [[1, fit.quantile(0.05)[1]]]
    assert not len(drawn["fell"].get_xdata())
    assert not len(drawn["rose"].get_xdata())


def test_the_plot_of_changes_knows_a_warning_by_its_class_not_its_words():
    data = rotating(size=10).assign(tied=lambda d: d.cluster == 10)
    fit = model(data, strata="tied").fit()
    with pytest.warns(dp.DesignWarning, match="'tied'"):
        figure = graphics.plot_change(fit, [0.3, 0.6])
    assert not figure.axes[0].get_title("left")


@pytest.mark.parametrize("name", ["cdf", "pp", "quantiles", "change"])
def test_a_legend_stays_within_the_users_axes(name):
    figure, (ax, _) = pyplot.subplots(1, 2, figsize=(11, 4))
    getattr(graphics, f"plot_{name}")(FIT, ax=ax)
    figure.canvas.draw()
    box, frame = ax.get_legend().get_window_extent(), ax.get_window_extent()
    assert frame.contains(*box.min)
    assert frame.contains(*box.max)


def test_many_cdfs_share_one_scale():
    drawn = graphics.plot_cdf(FIT).axes[0].lines
    assert len({line.get_color() for line in drawn}) == 12
    for k, line in enumerate(drawn):
        assert_allclose(line.get_ydata(), FIT.cdf(line.get_xdata())[k])


def test_many_groups_get_bars_that_do_not_overlap():
    panel = dp.Panel.from_frame(DATA, NAME, "wave", "school")
    ax = graphics.plot_change(
        panel, [0.3, 0.5], by=DATA.index % 5, simultaneous=False
    ).axes[0]
    ends = np.array([bars.get_segments() for bars in ax.collections])
    assert len(np.unique(ends[..., 0])) == 5 * 2
    found = dp.estimate(panel, Quantile([0.3, 0.5]), by=DATA.index % 5).change()
    assert_allclose(ends[..., 1].swapaxes(0, 1).reshape(-1, 2), found.conf_int())


@pytest.mark.parametrize("name", ["cdf", "pdf", "quantiles", "change"])
def test_lines_show_on_a_dark_style(name):
    with pyplot.style.context("dark_background"):
        ax = getattr(graphics, f"plot_{name}")(model(rotating()).fit()).axes[0]
    assert all(max(to_rgb(line.get_color())) > 0.3 for line in ax.lines)


def test_axes_of_a_subfigure_give_the_whole_figure():
    figure = pyplot.figure()
    ax = figure.subfigures(1, 2)[0].subplots()
    assert graphics.plot_quantiles(FIT, ax=ax) is figure


@pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")
def test_a_history_without_any_pvalue_is_empty():
    data = rotating(occasions=2, size=9)
    data = data[(data.time == 1) | (data.index % 3 == 0)]
    result = run(model(data), "t")
    assert result.pvalues.isna().all()
    assert not any(
        len(line.get_xdata()) for line in graphics.plot_history(result).axes[0].lines
    )
