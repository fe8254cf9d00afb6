"""Saved results open whole, later and elsewhere."""

import copy
import json
import os
import pickle
import pickletools
import subprocess
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drmperm as dp
from drmperm._utils import saving
from drmperm.data._saving import from_state, to_state
from tests.basis.test_screening import rewritten
from tests.panels import model, panel, reference, rotating, run, words
from tests.release.test_release import check_public

SAVED = Path(__file__).parents[1] / "saved"
DATA = rotating().assign(w=lambda d: 1 + d.index % 3, area=lambda d: d.cluster % 2)


@pytest.fixture(scope="module")
def both():
    def bend(y):
        return np.abs(y - 20) ** 1.5

    fit = dp.DensityRatioModel.from_formula(
        "y ~ y + bend(y)",
        DATA,
        "time",
        "cluster",
        weights="w",
        strata="area",
        baseline=1,
    ).fit()
    return fit, run(fit, ["t", "el", lambda f, before, after: f.llr], 59)


def describe(results):
    if isinstance(results, dp.PermutationResults):
        parts = [results.summary_frame(adjust="minp"), results.null_distribution]
    else:
        parts = [
            results.cov_params(),
            results.el_weights,
            results.quantile_ci(0.2),
            results.model.panel.to_frame(),
        ]
        parts += [results.bootstrap(lambda f: f.mean(), 3, rng=0).distribution]
        parts += [run(results, ["el", "elr"], 49).null_distribution]
    return str(results.summary()) + "".join(part.to_csv() for part in parts)


@pytest.mark.parametrize("kind", [0, 1])
def test_round_trips(both, kind, tmp_path):
    results = both[kind]
    results.save(tmp_path / "saved")
    twins = (
        type(results).load(tmp_path / "saved"),
        pickle.loads(pickle.dumps(results)),
        copy.deepcopy(results),
    )
    assert {describe(twin) for twin in twins} == {describe(results)}


@pytest.mark.slow
def test_files_open_in_a_process_without_the_users_functions(both, tmp_path):
    both[0].save(tmp_path / "fit")
    both[1].save(tmp_path / "test")
    (tmp_path / "both").write_bytes(pickle.dumps(both))
    script = """
import pickle, drmperm as dp
saved = dp.DensityRatioResults.load("fit"), dp.PermutationResults.load("test")
for results in (*saved, *pickle.load(open("both", "rb"))):
    print(results.summary())
"""
    shown = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, text=True
    )
    assert shown == "".join(f"{results.summary()}\n" for results in both) * 2


def test_a_pickle_names_nothing_private_and_nothing_of_pandas(both):
    words = [
        a for _, a, _ in pickletools.genops(pickle.dumps(both)) if isinstance(a, str)
    ]
    assert not [
        word for word in words if word.startswith(("drmperm.", "pandas", "patsy"))
    ]


@pytest.mark.parametrize(
    "labels",
    [
        pd.to_datetime(["2019-01-01", "2020-01-01", "2021-01-01"]),
        pd.to_datetime(["2019-01-01", "2020-07-01", "2021-01-01"]).tz_localize(
            "Europe/Oslo"
        ),
        pd.period_range("2019", periods=3, freq="Y"),
        pd.period_range("2019-11", periods=3, freq="M"),
        pd.to_timedelta([1, 2, 3], unit="D"),
        pd.interval_range(0, 3),
        pd.Index([(2019, 4), (2020, 1), (2020, 2)], tupleize_cols=False),
        pd.Index([0.5, 1, 1.5]),
        pd.Index(["é 1", "é 2", "é 3"]),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_labels_keep_their_type(labels, tmp_path):
    fit = model(
        DATA.assign(time=labels.take(DATA.time)).set_index(["time", "cluster"])
    ).fit()
    fit.save(tmp_path / "fit")
    loaded = dp.DensityRatioResults.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.el_weights, fit.el_weights)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("basis", ["normal", "bs(y, df=3)"])
def test_a_loaded_test_can_be_inverted(basis):
    result = run(model(DATA, basis), "el", 59)
    assert pickle.loads(pickle.dumps(result)).conf_int().equals(result.conf_int())


def test_a_basis_that_was_not_saved_says_so(both):
    with pytest.raises(dp.InputError, match="not saved"):
        pickle.loads(pickle.dumps(run(both[0], "el"))).conf_int()


def test_format_1():
    """The files were written once, by the first release. Never write them again."""
    data = reference("gamma_unbalanced")
    fit = model(data, "y + np.log(y)").fit()
    loaded = dp.DensityRatioResults.load(SAVED / "format1-fit.zip")
    assert_allclose(loaded.conf_int(), fit.conf_int(), rtol=1e-9)
    assert_allclose(loaded.el_weights, fit.el_weights, rtol=1e-9)
    pd.testing.assert_frame_equal(
        loaded.model.panel.to_frame()[data.columns], data, check_dtype=False
    )
    result = run(fit, ["t", "el"], 99, q=0.05)
    loaded = dp.PermutationResults.load(SAVED / "format1-test.zip")
    pd.testing.assert_frame_equal(loaded.summary_frame(), result.summary_frame())
    assert_allclose(loaded.null_distribution, result.null_distribution, atol=1e-10)
    assert_allclose(loaded.conf_int(), result.conf_int(), atol=1e-4)


def test_an_interrupted_save_leaves_the_old_file_whole(both, tmp_path, monkeypatch):
    both[0].save(tmp_path / "fit")
    old = (tmp_path / "fit").read_bytes()

    def interrupt(file, *args, **options):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        both[1].save(tmp_path / "fit")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [old]


def test_files_that_cannot_be_read(both, tmp_path, monkeypatch):
    path = tmp_path / "file"
    run(panel(DATA)).save(path)
    whole = path.read_bytes()
    with pytest.raises(dp.FileFormatError, match=r"PermutationResults\.load"):
        dp.DensityRatioResults.load(path)
    for content in (
        b"",
        whole[:-30],
        whole[: len(whole) // 2],
        whole[:200] + bytes(99) + whole[299:],
    ):
        path.write_bytes(content)
        with pytest.raises(dp.FileFormatError, match="truncated or damaged"):
            dp.PermutationResults.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            "drmperm.json", json.dumps({"format": 1, "kind": "PermutationResults"})
        )
    with pytest.raises(dp.FileFormatError, match="damaged"):
        dp.PermutationResults.load(path)
    with monkeypatch.context() as newer:
        newer.setattr(saving, "FORMAT_VERSION", 99)
        both[1].save(path)
    with pytest.raises(dp.FileFormatError, match="format 99 by a newer.*Upgrade"):
        dp.PermutationResults.load(path)


def format_2_results():
    data = reference("survey_panel").assign(y=lambda d: (d.y - 15000).clip(0))
    fit = model(data, "auto", weights="weight", strata="stratum").fit()
    return {
        "fit": fit,
        "test": run(fit, ["quantile", "elr", "gini"], 99, q=[0.1, 0.5]),
        "estimates": dp.estimate(fit, ["mean", "gini"], by="group").change("all"),
    }


@pytest.mark.filterwarnings("ignore::drmperm.TiesWarning")
def test_format_2():
    """The files were written once from ``format_2_results``. Never write them again."""
    for name, today in format_2_results().items():
        loaded = type(today).load(SAVED / f"format2-{name}.zip")
        if name == "test":  # It keeps the numbers that it was run with.
            assert "same share > 0 0.80041 0.80678 0.006367" in words(loaded)
            assert loaded.pvalues.iloc[-1] == 0.84
            assert loaded.pvalues.iloc[2:4].equals(today.pvalues.iloc[2:4])
            continue
        assert_allclose(loaded.params, today.params, rtol=1e-9)
        if name == "fit":
            assert str(loaded.summary()) == str(today.summary())
            continue
        assert "1964 -480.3 7578 0.0819" in words(loaded)  # with its own df
        gaps = [e.between("rural", "urban").bse for e in (loaded, today)]
        assert_allclose(*gaps, rtol=1e-9)


def format_3_items():
    """Return one of each thing that format 3 added."""
    data = rotating(clusters=30).assign(
        x=lambda d: d.index % 7, kind=lambda d: d.index % 2, w=10.0
    )
    factors = np.random.default_rng(0).choice([5.0, 15.0], (data.cluster.max() + 1, 8))
    replicates = dp.Replicates(factors[data.cluster], "fay", rho=0.5)
    own = panel(data, weights="w", replicates=replicates)
    measures = ["total", dp.measures.Quantile(0.3), dp.measures.Coefficient("x", "x")]
    options = {"by": "kind", "composite": True}
    unrun = dp.RotatingPermutationTest(own, measures[:2], standardize="x", **options)
    return {
        "estimates.zip": dp.estimate(own, measures[:2], standardize="x", **options),
        "replicates.zip": dp.estimate(own, measures).change(lag=2, relative=True),
        "fit.zip": model(data, weights="w", replicates=replicates).fit(),
        "trend.zip": run(model(data), ["quantile", "el"], 99, occasions="trend"),
        "groups.zip": run(own, "mean", 99, between=(0, 1), **options),
        "panel.pickle": own,
        "test.pickle": unrun,
    }


def opened(path, kind):
    return (
        pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else kind.load(path)
    )


def numbers_of(item):
    if isinstance(item, dp.Panel):
        item = dp.estimate(item, dp.measures.Ratio("x"))
    elif isinstance(item, dp.RotatingPermutationTest):
        item = item.run(99, rng=1)
    if isinstance(item, dp.DensityRatioResults):
        return [item.params.tolist(), item.bse.tolist()]
    assert item.summary()
    options = {"details": True} if isinstance(item, dp.Estimates) else {}
    table = item.summary_frame(**options).drop(columns="width", errors="ignore")
    return table.select_dtypes("float").to_numpy().tolist()


def check_numbers(item, stored):
    """Estimates keep their values and errors. Their limits follow today's method."""
    found = np.array([numbers_of(item), stored])
    if isinstance(item, dp.Estimates | dp.Panel):
        found = np.delete(found, [2, 3, 4], axis=2)
    assert_allclose(*found, rtol=1e-6, atol=1e-9)


@pytest.mark.filterwarnings("ignore::drmperm.SmallSampleWarning")
def test_format_3():
    """The files were written once from ``format_3_items``. Never write them again."""
    wanted = json.loads((SAVED / "format3-numbers.json").read_text())
    for name, today in format_3_items().items():
        loaded = opened(SAVED / f"format3-{name}", type(today))
        # A saved test keeps its numbers, though a quantile's trend was corrected since,
        # and a test now heeds the replicates.
        if name == "test.pickle":
            assert_allclose(numbers_of(loaded), numbers_of(today))
            continue
        for item in (
            [loaded] if name in ("trend.zip", "groups.zip") else [loaded, today]
        ):
            check_numbers(item, wanted[name])


def format_4_items():
    """Margins, widths, periods, missing responses, several values, and a programme."""
    data = rotating(occasions=4)
    data = data.assign(y=data.y.round().mask(data.index % 7 == 0), x=data.index % 3)
    own = panel(data.assign(g=data.cluster % 2), turnover="random")
    periods = own.pool({"early": [0, 1], "late": [2, 3]})
    median, shares = dp.measures.Quantile(0.5, width=1), dp.measures.Shares("x")
    rate = dp.measures.Ratio("x > 0").of("x == 2")
    measures = [median, shares, rate, dp.measures.Coefficient("x"), "total"]
    margin = {"value": -0.05, "relative": True, "alternative": "less"}
    return {
        "estimates.zip": dp.estimate(periods, measures, by="g"),
        "margin.zip": run(periods, [median, "gini"], 99, **margin),
        "ks.zip": run(own, "ks", 99),
        "monitor.zip": dp.monitor(
            own, median, baseline=[0, 1], horizon=3, n_resamples=199, rng=1, **margin
        ),
        "panel.pickle": periods,
        "test.pickle": dp.RotatingPermutationTest(own, measures, value=0.1),
    }


def test_format_4():
    """The files were written once from ``format_4_items``. Never write them again."""
    wanted = json.loads((SAVED / "format4-numbers.json").read_text())
    for name, today in format_4_items().items():
        check_public(pickle.dumps(today))
        loaded = opened(SAVED / f"format4-{name}", type(today))
        if name == "test.pickle":  # It is run by today's method.
            assert numbers_of(loaded)[1:] == pytest.approx(
                np.array(wanted[name])[1:], nan_ok=True
            )
        else:
            check_numbers(loaded, wanted[name])


def format_5_items():
    """Chosen widths, rare events, an empty occasion, and a test with replicates."""
    data = rotating(occasions=4).assign(
        x=2.0, w=10.0, event=lambda d: d.index % 37 == 0
    )
    data = data.assign(y=data.y.round().mask(data.time == 1), g=data.cluster % 2, h=0)
    factors = np.random.default_rng(0).choice([5.0, 15.0], (data.cluster.max() + 1, 8))
    replicates = dp.Replicates(factors[data.cluster], "fay", rho=0.5)
    own, replicated = panel(data), panel(data, weights="w", replicates=replicates)
    median, events = dp.measures.Quantile(0.5), dp.measures.Total().of("event")
    measures = [median, dp.measures.QuantileRatio(), events, "mean"]
    margin = {"value": -0.05, "relative": True, "alternative": "less"}
    return {
        "estimates.zip": dp.estimate(own, measures, by=["g", "h"]),
        "relative.zip": dp.estimate(own, measures).change(relative=True),
        "fit.zip": model(data, "auto").fit(),
        "margin.zip": run(replicated, [median, "gini"], 99, **margin),
        "share.zip": run(own, dp.measures.Mean().of("event"), 99, value=0.01),
        "monitor.zip": dp.monitor(
            own, median, baseline=2, horizon=3, n_resamples=199, rng=1, **margin
        ),
        "panel.pickle": own,
        "test.pickle": dp.RotatingPermutationTest(own, measures[:3]),
    }


def test_format_5():
    """The files were written once from ``format_5_items``. Never write them again."""
    wanted = json.loads((SAVED / "format5-numbers.json").read_text())
    for name, today in format_5_items().items():
        check_public(pickle.dumps(today))
        loaded = opened(SAVED / f"format5-{name}", type(today))
        assert_allclose(numbers_of(loaded), wanted[name], rtol=1e-6, atol=1e-9)


def test_stored_levels_keep_their_limits():
    stored = json.loads((SAVED / "format4-numbers.json").read_text())["estimates.zip"]
    limits = dp.Estimates.load(SAVED / "format4-estimates.zip").conf_int()
    assert_allclose(limits, np.array(stored)[:, 2:4], rtol=1e-9)


def test_format_4_keeps_the_occasions_of_periods():
    """The file has these rows, pooled in twos. Never write it again."""
    rows = panel(rotating(occasions=4, clusters=8, size=2), turnover="planned")
    wanted = dp.estimate(rows, "total").change(before=[0, 1], after=[2, 3])
    periods = pickle.loads((SAVED / "format4-periods.pickle").read_bytes())
    check_public(pickle.dumps(periods))
    assert_allclose(dp.estimate(periods, "total").change().bse, wanted.bse, 1e-9)


def test_format_2_with_the_turnover_taken_off():
    """Commit 5411cb4 wrote this test of unlike entrants, and gave these p-values."""
    loaded = dp.PermutationResults.load(SAVED / "format2-turnover.zip")
    for twin in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert twin.pvalues.tolist() == [0.66, 0.74]


def test_the_document_is_valid_json(tmp_path):
    data = rotating().replace({"cluster": {0: np.inf}})
    fit = dp.DensityRatioModel(data.y, data.time, data.cluster).fit(
        cov_type="nonrobust"
    )
    for results in (fit, fit.estimate("mean")):
        results.save(tmp_path / "file")
        with zipfile.ZipFile(tmp_path / "file") as archive:
            json.loads(archive.read("drmperm.json"), parse_constant=pytest.fail)
        assert str(type(results).load(tmp_path / "file").summary()) == str(
            results.summary()
        )


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_a_draft_is_no_more_readable_than_its_file(both, mode, tmp_path, monkeypatch):
    path = tmp_path / "file"
    both[0].save(path)
    path.chmod(mode)
    drafts = []
    monkeypatch.setattr(os, "fsync", lambda file: drafts.append(os.fstat(file).st_mode))
    both[0].save(path)
    assert drafts[0] & 0o777 & ~mode == 0
    assert path.stat().st_mode & 0o777 == mode


def test_a_pickled_panel_keeps_every_kind_of_column():
    data = rotating().head(300)
    count = pd.Series(range(300)) % 7
    day = pd.to_datetime("2020-03-01") + pd.to_timedelta(count, "D")
    data = data.assign(
        nullable=count.astype("Int64").mask(count == 2),
        flag=(count > 3).astype("boolean").mask(count == 2),
        arrow=count.astype("int32[pyarrow]").mask(count == 1),
        text=count.astype("string").mask(count == 0),
        ranked=pd.Categorical.from_codes(count - 1, list("654321"), ordered=True),
        binned=pd.cut(count, 3),
        day=day,
        zoned=day.dt.tz_localize("Europe/Oslo").mask(count == 4),
        month=day.dt.to_period("M"),
        mixed=pd.Series([[1], "a", day[0], 2.5] * 75, dtype=object),
    ).set_axis(count.rename("repeated"))
    data.iloc[3, data.columns.get_loc("y")] = np.nan
    panel = dp.Panel.from_frame(data, "y", "time", "cluster")
    panel.source = "survey"
    pickled = pickle.dumps(panel)
    assert b"pandas" not in pickled
    twin = pickle.loads(pickled)
    assert twin.source == "survey"
    pd.testing.assert_frame_equal(twin._frame, panel._frame)
    by = np.arange(300) % 2  # It has an entry for the row that was dropped.
    assert dp.estimate(twin, "mean", by=by).bse.equals(
        dp.estimate(panel, "mean", by=by).bse
    )


def test_fields_can_be_added_deleted_and_renamed():
    @dataclass
    class Old:
        count: int
        spare: str

    class New(NamedTuple):
        size: Annotated[int, saving.StoredAs("count")]
        added: float = 0.5

    assert from_state(New, to_state(Old(3, "gone"))) == New(3, 0.5)
    assert to_state(New(4)) == {"count": 4, "added": 0.5}


def test_keys_and_warnings_that_are_gone_do_no_harm(tmp_path):
    def edit(item):
        if isinstance(item, dict) and "__array__" not in item:
            if "category" in item:
                item["category"] = "GoneWarning"
            if {"before", "outcomes", "null", "text"} & set(item):
                item["gone"] = 1
            item = list(item.values())
        for member in item if isinstance(item, list) else ():
            edit(member)

    for results in run(panel(DATA), "gini"), dp.estimate(panel(DATA), "gini").change():
        loaded = rewritten(results, tmp_path / "file", edit)
        assert str(loaded.summary()) == str(results.summary())


def test_the_durations_of_format_1(tmp_path):
    path = tmp_path / "file"
    with (
        zipfile.ZipFile(SAVED / "format1-fit.zip") as old,
        zipfile.ZipFile(path, "w") as new,
    ):
        document = json.loads(old.read("drmperm.json"))
        labels = [["timedelta", f"P{day}DT0H0M0S", "s"] for day in range(4)]
        document["content"]["model"]["panel"]["occasions"] = labels
        for name in old.namelist():
            new.writestr(
                name, old.read(name) if ".npy" in name else json.dumps(document)
            )
    occasions = dp.DensityRatioResults.load(path).model.panel.occasions
    assert list(occasions) == list(pd.to_timedelta(range(4), "D"))


def large_and_own_tests():
    """Tests that flipped signs, moved bundles, and called a function of the frame."""
    rows = np.arange(17_000)
    large = dp.Panel((rows**2 % 1009) // 10 + 0.0, rows % 2)
    own = dp.measures.Measure.from_frame(lambda rows: rows.y.agg(["mean", "std"]))
    return {
        "large": run(large, ["quantile", "t"], 99),
        "frame": run(panel(rotating()), own, 99),
    }


def test_format_5_of_large_surveys_and_functions_of_the_frame():
    """The files were written once from ``large_and_own_tests``, for good."""
    wanted = json.loads((SAVED / "format5-routes.json").read_text())
    for name, numbers in wanted.items():
        loaded = dp.PermutationResults.load(SAVED / f"format5-{name}.zip")
        assert_allclose(np.c_[loaded.pvalues, loaded.conf_int()], numbers, 1e-6)
        assert "not exact" in words(loaded)
