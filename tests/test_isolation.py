"""Results share nothing with their caller, and runs leave the process as it was."""

import contextlib
import os
import subprocess
import sys
import threading
import time
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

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


@pytest.mark.slow
def test_overlapping_runs_restore_blas():
    # In a new process, since the tests hold a limit of their own.
    subprocess.run(
        [sys.executable, "-c", f"import {__name__} as t; t.overlap_two_runs()"],
        check=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "2"},
    )


def overlap_two_runs():
    def threads():
        return {i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas"}

    inside, done, seen = threading.Event(), threading.Event(), set()

    def second(before, after):
        inside.set()
        done.wait(20)
        seen.update(threads())
        return 0.0

    def first(before, after):
        if not inside.is_set():
            other.start()
            inside.wait(20)
        return 0.0

    other = threading.Thread(
        target=run, args=(panel(DATA), dp.Statistic.from_samples(second), 2)
    )
    before = threads()
    run(panel(DATA), dp.Statistic.from_samples(first), 2)
    done.set()
    other.join()
    assert threads() == before
    assert seen <= {1}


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


class Odd(UserWarning):
    def __init__(self, *, version):
        self.version = version


@pytest.mark.parametrize("n_jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_warning_with_its_own_constructor(n_jobs):
    def warns(before, after):
        warnings.warn(Odd(version=3), stacklevel=1)
        return 0.0

    with pytest.warns(Odd) as caught:
        run(panel(DATA), dp.Statistic.from_samples(warns), 70, n_jobs=n_jobs)
    assert [w.message.version for w in caught] == [3]


def test_a_function_that_cannot_be_pickled():
    lock = threading.Lock()
    statistic = dp.Statistic.from_samples(lambda a, b: b.mean() + lock.locked())
    one, two = (run(panel(DATA), statistic, 70, n_jobs=n) for n in (None, 2))
    assert one.null_distribution.equals(two.null_distribution)


@pytest.mark.parametrize("progress", ["auto", True])
def test_any_stderr(progress):
    class Log:
        def write(self, text):
            pass

    test = dp.RotatingPermutationTest(panel(DATA), "mean")
    for stream in (Log(), None):
        with contextlib.redirect_stderr(stream):
            assert test.run(9, rng=1, progress=progress).pvalues.equals(
                test.run(9, rng=1, progress=False).pvalues
            )
