"""Programs and files of the first release keep working. See freeze.py."""

import json
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import drmperm as dp
from tests.release import interface, program

HERE = Path(__file__).parent
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

# Room for another BLAS. EL ratios are promised to 1e-7, and limits to 1% of the width.
RELATIVE, ROOT_ERROR, SHARE_OF_WIDTH = 1e-8, 1e-7, 0.01


def frozen(name):
    return json.loads((HERE / f"{name}.json").read_text())


def breaks(old, new):
    """List the ways in which a call that suited the old signature could now fail."""
    known, positional = [p[0] for p in old], [p for p in old if p[1] in POSITIONAL]
    found = [f"{p[0]} is gone or changed" for p in old if p not in new]
    if new[: len(positional)] != positional:
        found.append("the order changed")
    required = [p[0] for p in new if p[2] is None and not p[1].startswith("VAR")]
    return found + [
        f"{name} is new and required" for name in required if name not in known
    ]


def test_the_check_of_signatures_can_fail():
    old = interface.signature(lambda a, b=1, *, c=2: 0)
    assert not breaks(old, interface.signature(lambda a, b=1, d=0, *, e=3, c=2: 0))
    for changed in (
        lambda a, b=1: 0,
        lambda a, b=2, *, c=2: 0,
        lambda a, d=0, b=1, *, c=2: 0,
        lambda a, b=1, *, c=2, e: 0,
    ):
        assert breaks(old, interface.signature(changed))


# Only drmperm builds these, from private objects; the manual gave no way to call them.
BUILT_BY_US = ("Batch", "Comparison")


@pytest.mark.parametrize(("name", "members"), frozen("interface").items())
def test_names_and_signatures(name, members):
    today = interface.interface()[name]
    for member, old in members.items():
        assert member in today
        if old is not None and not (member == "()" and name in BUILT_BY_US):
            assert not breaks(old, today[member]), member


@pytest.mark.parametrize("part", frozen("numbers"))
def test_seeded_numbers(part):
    wanted, found = frozen("numbers")[part], program.numbers(part)
    for key, correction in frozen("corrections").get(part, {}).items():
        assert key in wanted
        assert correction["reason"]
        wanted[key] = correction["value"]
    for key, values in wanted.items():
        room = RELATIVE * 1e-3 * np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max()
        if key.endswith("limits"):
            room = SHARE_OF_WIDTH * np.ptp(values)
        elif key.startswith(("elr", "el_ratio")):
            room = ROOT_ERROR
        assert_allclose(found[key], values, rtol=RELATIVE, atol=room, err_msg=key)


@pytest.mark.parametrize("path", sorted(HERE.glob("saved/*")), ids=lambda p: p.name)
def test_files_and_pickles_open_whole(path):
    if path.suffix == ".pickle":
        result = pickle.loads(path.read_bytes())
    elif "test" in path.stem:
        result = dp.PermutationResults.load(path)
    else:
        result = dp.DensityRatioResults.load(path)
    wanted = frozen("saved")["content"][path.stem]
    for twin in (result, pickle.loads(pickle.dumps(result))):
        assert repr(twin)
        if isinstance(wanted, str):
            assert program.content(twin) == wanted
        else:
            assert_allclose(program.content(twin), wanted, rtol=RELATIVE)


@pytest.mark.filterwarnings("default::drmperm.DrmpermWarning")  # A warning is no break.
@pytest.mark.parametrize(
    "path", sorted(HERE.glob("examples/*.py")), ids=lambda p: p.stem
)
def test_documented_examples_run(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path))
    pyplot.close("all")
    assert capsys.readouterr().out
