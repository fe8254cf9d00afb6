"""Results share nothing with their caller, and runs leave the process as it was."""

import time

import joblib
import numpy as np
import pandas as pd
import pytest

import drmperm as dp
from tests.panels import model, panel, rotating, run

DATA = rotating()


def test_a_panel_keeps_its_own_arrays():
    table, weights = DATA.to_numpy(), np.linspace(1, 2, len(DATA))
    frame = pd.DataFrame(table, columns=DATA.columns, copy=False)
    own = panel(frame, weights=pd.Series(weights, name="w", copy=False))
    statistic = dp.Statistic.from_frame(lambda f, a, b: (f.w * f.y)[f.time == b].sum())
    wanted = own.to_frame(), run(own, statistic, 5).statistics
    table[:, 2] = weights[:] = 4
    own.to_frame().index.name = "changed"
    assert own.to_frame().index.name is None
    assert own.to_frame().equals(wanted[0])
    assert run(own, statistic, 5).statistics.equals(wanted[1])


def test_results_hand_out_copies():
    fit = model(DATA).fit()
    drawn, found = fit.bootstrap(lambda f: f.mean(), 5, rng=1), fit.estimate("mean")

    def tables():
        return [
            drawn.distribution,
            drawn.estimate,
            fit.el_weights,
            found.params,
            found.bse,
            found.cov_params(),
            fit.cdf([19, 20]),
        ]

    wanted = [table.to_csv() for table in tables()]
    for table in tables():
        table.iloc[:] = 0.0
        table.index.name = "changed"
    assert [table.to_csv() for table in tables()] == wanted


@pytest.mark.slow
def test_a_basis_does_not_follow_a_variable():
    knots = [19.0, 21.0]
    listed = dp.DensityRatioModel.from_formula(
        "y ~ bs(y, knots=knots, degree=1)", DATA, "time"
    )
    closed = dp.DensityRatioModel(
        DATA.y, DATA.time, basis=lambda y: np.abs(y - knots[0])
    )
    results = [run(built, "el", 59) for built in (listed, closed)]
    wanted = results[0].conf_int()
    knots[:] = [17.0, 18.0, 22.0]
    assert results[0].conf_int().equals(wanted)
    with pytest.raises(dp.InputError, match="has changed"):
        results[1].conf_int()


def test_an_interrupt_stops_threads():
    calls = []

    def slow(before, after):
        calls.append(1)
        time.sleep(0.001)
        if len(calls) > 10 and not interrupted:
            interrupted.append(True)
            raise KeyboardInterrupt
        return 0.0

    interrupted = []
    with pytest.raises(KeyboardInterrupt), joblib.parallel_config(backend="threading"):
        run(panel(DATA), dp.Statistic.from_samples(slow), 100_000, n_jobs=2)
    stopped_at = len(calls)
    time.sleep(0.5)
    assert len(calls) - stopped_at <= 2 * 33  # Each thread may finish its task.
