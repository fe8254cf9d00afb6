"""``estimate`` and the test agree in their numbers, their notes and their warnings."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm.measures import Mean, PovertyRate, Quantile, Total
from tests.panels import panel, rotating, run

DATA = rotating(occasions=2).assign(g=lambda d: d.cluster % 2, one="all")


def caught(work):
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        work()
    return [(warning.category, str(warning.message)) for warning in given]


# The data, the design, the measure, the options, and the classes that were released.
CONDITIONS = {
    "two scales": (
        {"w": 1 + DATA.time},
        {"weights": "w"},
        Total(),
        {},
        [dp.DataWarning],
    ),
    "lone cluster": (
        {"s": DATA.cluster == 9},
        {"strata": "s"},
        Mean(),
        {},
        [dp.DesignWarning],
    ),
    "thin cell": (
        {"g": DATA.cluster == 9},
        {},
        Mean(),
        {"by": "g"},
        [dp.SmallSampleWarning],
    ),
}


@pytest.mark.parametrize("name", CONDITIONS)
def test_one_condition_gives_one_warning_in_both(name):
    columns, design, measure, options, released = CONDITIONS[name]
    rows = panel(DATA.assign(**columns), **design)
    ((category, text),) = caught(lambda: dp.estimate(rows, measure, **options).change())
    ((of_test, its_text),) = caught(lambda: run(rows, measure, 49, **options))
    assert of_test is category
    assert its_text.endswith(text)
    assert all(issubclass(category, old) for old in released)


@pytest.mark.filterwarnings("ignore::drmperm.DesignWarning")
def test_a_composite_test_prints_the_change_that_it_tested():
    for seed in range(20):
        rows = rotating(seed, occasions=2, clusters=16, replaced=6, size=1, drop=0)
        result = run(panel(rows), Mean(), 1, composite=True, occasions="trend")
        slope = result.summary_frame().slope.item()
        # Taking just that out of the later occasion leaves nothing to find.
        undone = panel(rows.assign(y=rows.y - slope * rows.time))
        assert abs(run(undone, Mean(), 1, composite=True).statistics.item()) < 1e-9


@pytest.mark.parametrize("standardize", [None, "x"])
def test_one_group_under_a_shared_line_is_the_whole(standardize):
    data = rotating(occasions=4, clusters=40, replaced=10, size=2)
    rows = panel(data.assign(one="all", x=np.cos(data.index)))
    options = {"composite": True, "standardize": standardize}
    whole, group = (
        dp.estimate(rows, PovertyRate(0.9, line="shared"), by=by, **options).trend()
        for by in (None, "one")
    )
    assert_allclose(
        *(e.summary_frame().iloc[:, -5:] for e in (whole, group)), rtol=1e-7
    )


def test_a_common_shift_leaves_a_difference_in_differences_alone():
    found = [
        run(
            panel(DATA.assign(y=DATA.y + shift * DATA.time)),
            Quantile(0.5),
            1,
            by="g",
            between=(0, 1),
        ).statistics.item()
        for shift in (0, 50)
    ]
    assert_allclose(*found, rtol=1e-9)


class Capped(Mean):
    def value(self, y, mass):
        return super().value(np.minimum(y, 20), mass)


class Doubled(Mean):
    def value(self, y, mass):
        return 2 * super().value(y, mass)

    def influence(self, y, mass):
        return 2 * super().influence(y, mass)


@pytest.mark.parametrize(
    ("measure", "response"),
    [(Capped(), DATA.y.clip(upper=20)), (Doubled(), 2 * DATA.y)],
)
def test_a_subclass_of_a_built_in_measure_is_heeded(measure, response):
    ours, theirs = (panel(DATA), measure), (panel(DATA.assign(y=response)), Mean())
    a, b = (dp.estimate(*given).change() for given in (ours, theirs))
    assert_allclose([a.params, a.bse], [b.params, b.bse], rtol=1e-6)
    a, b = (run(*given, 9).null_distribution for given in (ours, theirs))
    assert_allclose(a, b, atol=1e-6)
    y, mass = np.array([10.0, 15, 30]), np.full(3, 1 / 3)
    assert_allclose(
        np.ptp(measure.influence(y, mass)), 10 if type(measure) is Capped else 40
    )
