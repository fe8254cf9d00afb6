"""No function changes an array or a matrix that its caller still holds."""

import sys
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import drmperm as dp
from tests.panels import model, panel, rotating, run
from tests.release import kinds

pytestmark = pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")

# Their one purpose is to fill an array that the caller has just made for them.
FILLERS = {
    "FitBatch._fill_places_by_full_sums(places)",
    "Scheme._trade(moves)",
    "_add_cross_products(cross)",
    "_centre_powers(table)",
    "_fill_tilts(out)",
    "line_search(step)",
}


def fingerprint(item):
    if sparse.issparse(item) and item.format in ("csr", "csc"):
        return [fingerprint(part) for part in (item.data, item.indices, item.indptr)]
    return item.tobytes() if isinstance(item, np.ndarray) else None


@contextmanager
def watched(package="drmperm."):
    """Collect the functions that return with an argument changed."""
    calls, culprits = {}, set()

    def watch(frame, event, _):
        if event == "call" and frame.f_globals.get("__name__", "").startswith(package):
            code = frame.f_code
            names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
            given = [(name, frame.f_locals.get(name)) for name in names]
            calls[frame] = [(name, item, fingerprint(item)) for name, item in given]
        elif event == "return":
            for name, item, before in calls.pop(frame, ()):
                if fingerprint(item) != before:
                    culprits.add(f"{frame.f_code.co_qualname}({name})")

    sys.setprofile(watch)
    try:
        yield culprits
    finally:
        sys.setprofile(None)


def test_the_watch_sees_a_change_through_shared_arrays():
    def tidy(matrix):
        sparse.csr_array(matrix).eliminate_zeros()

    with watched(__name__) as culprits:
        tidy(sparse.csr_array(([0.0, 1.0], [0, 1], [0, 2])))
    assert [name.split(".")[-1] for name in culprits] == ["tidy(matrix)"]


def two_occasions():
    data = rotating(occasions=2)
    return panel(data.assign(g=data.cluster % 2, x=np.cos(data.index)))


def test_estimates_and_their_contrasts():
    measures = ["mean", "total", dp.measures.Quantile(0.5), "poverty_rate"]
    with watched() as culprits:
        options = {"by": "g", "standardize": "x", "composite": True}
        levels = dp.estimate(two_occasions(), measures, **options)
        levels.change(relative=True).between(0, 1).summary(adjust="minp", details=True)
        levels.trend().wald_test(np.eye(8)[:2])
    assert not culprits


@pytest.mark.slow
def test_the_fit_the_test_and_replicates():
    with watched() as culprits:
        fit = model(rotating()).fit()
        fit.summary(), fit.estimate("gini").change().summary()
        run(fit, ["t", "em", "el", "elr", "quantile"], 19).conf_int()
        for results in kinds.results().values():
            repr(results)
    assert culprits <= FILLERS


def test_a_relative_change_of_groups_on_two_occasions():
    data = two_occasions()
    both = dp.estimate(data, ["mean", "std"], by="g").change(relative=True)
    rows = data.to_frame().assign(g=lambda d: d.cluster % 2)
    means = rows.groupby(["g", "time"]).y.mean().unstack()
    assert_allclose(both.params[:2], means[1] / means[0] - 1, rtol=1e-12)
    alone = dp.estimate(data, "std", by="g").change(relative=True)
    assert_allclose(
        both.summary_frame().iloc[2:, -5:], alone.summary_frame().iloc[:, -5:]
    )
