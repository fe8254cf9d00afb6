"""Workers, progress and interruption."""

import io
import sys
import traceback
import warnings
from contextlib import suppress

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import drmperm as dp
from drmperm._utils import parallel
from drmperm.simulation import NormalPopulation, RotatingPlan, power_study
from tests.panels import ALL, model, panel, rotating, run

DATA = rotating()


def numbers(n_jobs):
    def bend(y):
        return np.abs(y - 20) ** 1.5

    fit = dp.DensityRatioModel.from_formula(
        "y ~ y + bend(y)", DATA, "time", "cluster"
    ).fit()
    own = [
        lambda results, before, after: results.mean()[after],
        dp.Statistic.from_frame(
            lambda frame, before, after: frame.y[frame.time == after].std()
        ),
    ]
    study = power_study(
        RotatingPlan(),
        lambda rng: NormalPopulation(rng.normal()),
        "el",
        n_repetitions=6,
        rng=1,
        n_jobs=n_jobs,
    )
    parts = [
        run(fit, ALL, 2100, n_jobs=n_jobs, occasions="consecutive").null_distribution,
        run(fit, own, 70, n_jobs=n_jobs).null_distribution,
        run(fit, "el", 99).conf_int(n_jobs=n_jobs),
        study.pvalues,
    ]
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.fixture(scope="module")
def alone():
    return numbers(1)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_any_back_end_gives_the_same_numbers(backend, alone):
    with joblib.parallel_config(backend=backend):
        assert_array_equal(numbers(2), alone)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_numbers(alone):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        assert_array_equal(numbers(-1), alone)
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(counts.values()) > 0


N_JOBS = [1, pytest.param(2, marks=pytest.mark.slow)]


def from_samples(function):
    return dp.Statistic.from_samples(function)


@pytest.mark.parametrize("n_jobs", N_JOBS)
def test_an_exception_reaches_the_user_with_its_traceback(n_jobs):
    observed = np.sort(DATA.y[DATA.time == 2])

    def fragile(before, after):
        return 1 / int(np.array_equal(np.sort(after), observed))

    with pytest.raises(ZeroDivisionError) as caught:
        run(panel(DATA), from_samples(fragile), n_jobs=n_jobs)
    assert "in fragile" in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("n_jobs", N_JOBS)
def test_a_warning_comes_once(n_jobs):
    def noisy(before, after):
        warnings.warn("careful", UserWarning, stacklevel=1)
        return after.mean()

    with pytest.warns(UserWarning, match="careful") as caught:
        run(panel(DATA), from_samples(noisy), n_jobs=n_jobs)
    assert len(caught) == 1


@pytest.mark.parametrize("n_jobs", N_JOBS)
def test_blas_has_one_thread_during_a_run_only(n_jobs):
    def threads(before, after):
        return max(
            p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"
        )

    with threadpool_limits(2):
        usual = threads(0, 0)
        beyond_one = from_samples(lambda *y: threads(*y) - 1)
        result = run(panel(DATA), beyond_one, 40, n_jobs=n_jobs)
        assert threads(0, 0) == usual
    assert (result.null_distribution == 0).all(axis=None)


def test_an_interrupt_is_not_taken_for_a_failed_permutation():
    calls = []

    def interrupted(before, after):
        calls.append(1)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return 0

    with pytest.raises(KeyboardInterrupt):
        run(panel(DATA), from_samples(interrupted))
    assert len(calls) == 5


@pytest.mark.parametrize(
    ("progress", "terminal", "long", "shown"),
    [
        ("auto", True, True, True),
        ("auto", True, False, False),
        ("auto", False, True, False),
        (True, False, False, True),
        (False, True, True, False),
    ],
)
def test_the_progress_bar(progress, terminal, long, shown, monkeypatch):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(sys, "stderr", Stream())
    monkeypatch.setattr(parallel, "_QUIET_SECONDS", 0 if long else 1e6)
    dp.RotatingPermutationTest(model(DATA)).run(2000, rng=1, progress=progress)
    assert ("2000/2000" in sys.stderr.getvalue()) == shown


@pytest.mark.parametrize(
    ("n_jobs", "fails"),
    [(1, False), (1, True), pytest.param(2, False, marks=pytest.mark.slow)],
)
def test_no_warning_is_lost(n_jobs, fails):
    def noisy(before, after):
        for number in range(12):
            warnings.warn(f"problem {number}", stacklevel=1)
        return np.nan if fails else after.mean()

    for _ in range(2):  # Workers and Python both remember what they have shown.
        with warnings.catch_warnings(record=True) as seen, suppress(dp.InputError):
            warnings.simplefilter("default")
            run(panel(DATA), from_samples(noisy), 99, n_jobs=n_jobs)
            assert not fails
        assert [str(w.message) for w in seen] == [f"problem {n}" for n in range(12)]


@pytest.mark.parametrize("progress", [True, False])
def test_estimate_and_monitor_show_a_bar_unless_told_not_to(progress, capsys):
    own = dp.measures.Measure.from_frame(lambda rows: rows.y.mean())
    dp.estimate(panel(DATA), own, progress=progress)
    assert ("198/198" in capsys.readouterr().err) == progress
    options = {"value": 20, "alternative": "less", "horizon": 15}
    dp.monitor(panel(DATA), "mean", progress=progress, **options)
    assert ("3/3" in capsys.readouterr().err) == progress


@pytest.mark.slow
def test_a_basis_of_ones_own_reaches_the_workers():
    fit = dp.DensityRatioModel(
        DATA.y, DATA.time, DATA.cluster, basis=lambda y: y**3
    ).fit()
    drawn = (
        fit.bootstrap(
            lambda own: own.predict(20.123), 300, rng=1, n_jobs=n
        ).distribution
        for n in (1, 2)
    )
    assert_array_equal(*drawn)
