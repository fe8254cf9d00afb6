"""The plots of many groups, several measures, a panel's change and a trend."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.graphics import (
    plot_cdf,
    plot_change,
    plot_estimates,
    plot_history,
    plot_null,
)
from drmperm.measures import Mean, Quantile, Shares
from tests.panels import model, panel, rotating, run

DATA = rotating(occasions=4, clusters=40, size=20).assign(kind=lambda d: d.index % 20)
PANEL = panel(DATA)


def test_many_groups_are_a_sorted_forest():
    change = dp.estimate(PANEL, "mean", by="kind").change()
    (ax,) = plot_estimates(change).axes
    table = change.summary_frame().sort_values("estimate")
    assert_allclose(ax.lines[-1].get_xdata(), table.estimate)
    assert [int(label.get_text()) for label in ax.get_yticklabels()] == list(
        table.group
    )
    limits = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(limits, table[["ci_lower", "ci_upper"]])
    assert ax.get_xlabel() == "change in the mean of y, 3 - 2"


def test_each_measure_has_a_panel():
    trend = dp.estimate(PANEL, ["mean", "std"]).trend()
    labels = [" ".join(ax.get_xlabel().split()) for ax in plot_estimates(trend).axes]
    assert labels == ["slope of the mean of y", "slope of the standard deviation of y"]
    with pytest.raises(dp.InputError, match="One ax holds one measure"):
        plot_estimates(trend, ax=Figure().subplots())


def band(ax, number, level):
    points = ax.collections[number].get_paths()[0].vertices
    return np.unique(points[points[:, 0] == level, 1])


@pytest.mark.parametrize("adjust", [None, "minp"])
def test_the_bands_are_the_limits_of_estimate(adjust):
    levels = [0.2, 0.5, 0.6]
    fit = model(DATA).fit()
    options = {"occasions": (0, 2), "simultaneous": bool(adjust)}
    (both,), (alone,) = (
        plot_change(own, levels, **options).axes for own in (fit, PANEL)
    )
    measures = list(map(Quantile, levels))
    fitted, empirical = (
        own.change((0, 2)).conf_int(adjust=adjust).iloc[1]
        for own in (fit.estimate(measures), dp.estimate(PANEL, measures))
    )
    assert_allclose([band(both, 0, 0.5), band(both, 1, 0.5)], [fitted, empirical])
    assert len(alone.collections) == 1
    assert_allclose(band(alone, 0, 0.5), empirical)


def test_a_trend_is_its_line_through_the_estimates():
    own = panel(DATA.assign(time=DATA.time**2, kind=DATA.kind % 2))
    result = run(own, "quantile", occasions="trend", by="kind")
    points, line = plot_history(result).axes[0].lines[2:]
    wanted = dp.estimate(own, Quantile(0.5), by="kind").params[4:]
    assert_allclose(points.get_ydata(), wanted)
    times = [0, 1, 4, 9]
    assert_allclose(line.get_ydata(), np.polyval(np.polyfit(times, wanted, 1), times))
    assert line.get_label().startswith("median, 1\nslope")
    assert "in 1, time trend from 0 to 9" in plot_null(result, 1).axes[0].get_xlabel()


def test_quantiles_are_curves_with_simultaneous_bands():
    levels, by = [0.2, 0.5, 0.6], DATA.kind % 2
    change = dp.estimate(PANEL, list(map(Quantile, levels)), by=by).change()
    wanted = change.conf_int(adjust="minp").to_numpy().reshape(3, 2, 2)
    for figure in (
        plot_estimates(change),
        plot_change(PANEL, levels, by=by, simultaneous=True),
    ):
        (ax,) = figure.axes
        assert_allclose([[band(ax, g, q) for g in (0, 1)] for q in levels], wanted)
        assert_allclose(ax.lines[-1].get_ydata(), change.params[1::2])
    (ax,) = plot_estimates(dp.estimate(PANEL, list(map(Quantile, levels[::-1])))).axes
    assert_allclose(ax.lines[0].get_xdata(), levels)
    assert (np.diff(ax.lines[0].get_ydata()) > 0).all()


def test_a_few_contrasts_are_a_forest_with_short_labels():
    means = dp.estimate(PANEL, {"strength": Mean()})
    (ax,) = plot_estimates(means.change(before=[0, 1, 2], after=[3])).axes
    assert ax.get_yticklabels()[0].get_text() == "3\nagainst avg(0 to 2)"
    assert ax.get_xlabel() == "change in the strength"
    shares = dp.estimate(panel(DATA.assign(third=DATA.kind % 3)), Shares("third"))
    (ax,) = plot_estimates(shares.change()).axes
    assert [label.get_text() for label in ax.get_yticklabels()] == ["2", "1", "0"]
    assert_allclose(ax.lines[-1].get_xdata(), shares.change().params[::-1])


def test_a_dozen_groups_differ_in_colour_and_in_marker():
    (ax,) = plot_estimates(dp.estimate(PANEL, "mean", by=DATA.kind % 12)).axes
    assert len({line.get_color() for line in ax.lines}) == 12
    assert len({line.get_marker() for line in ax.lines}) == 12


def test_the_cdfs_of_a_panel():
    (ax,) = plot_cdf(panel(DATA.assign(w=1 + DATA.kind), weights="w")).axes
    x, shares = ax.lines[2].get_data()
    rows = DATA[DATA.time == 2]
    below = rows.y.to_numpy() <= x[:, None]
    assert_allclose(shares, np.average(below, axis=1, weights=1 + rows.kind))


def test_the_bands_keep_rows_without_a_response_in_the_design():
    data = DATA.assign(y=DATA.y.where(DATA.cluster % 4 > 0), half=DATA.kind % 2)
    rows = panel(data, missing="drop")
    (ax,) = plot_change(rows, [0.3, 0.5], by="half").axes
    wanted = dp.estimate(rows, Quantile(0.5), by="half").change().conf_int()
    assert_allclose([band(ax, g, 0.5) for g in (0, 1)], wanted)


def test_a_curve_of_rounded_values_has_their_width():
    data = rotating(clusters=100)
    heaped = panel(data.assign(y=2 * (data.y / 2).round()))
    chosen, given = (
        band(dp.graphics.plot_change(heaped, [0.4, 0.5], width=h).axes[0], 0, 0.5)
        for h in (None, 2)
    )
    assert_allclose(chosen, given)
