"""The latest release's programs keep working, and every release's files open."""

import copy
import io
import json
import pickle
import pkgutil
import re
import runpy
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from tests.release import interface, kinds
from tests.release.contents import contents, opened

# A warning is no break.
pytestmark = pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")

HERE = Path(__file__).parent
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# What a pickle may name. NumPy promises to keep the paths of its arrays and scalars.
PUBLIC = re.compile(
    r"drmperm(\.[a-z]+)?:[A-Z][\w.]+|builtins:\w+|tests\.[\w.:]+"
    r"|numpy(\._?core\.(multiarray|numeric))?:\w+"
    # A GLM holds the user's family, and the probit link holds SciPy's normal.
    r"|statsmodels\.genmod\.families\.[a-z]+:[A-Z]\w+|scipy\.stats:norm"
)

# Calls that have changed since. CHANGELOG.md has each that the manual showed.
CHANGED = {
    ("Comparison", "()"),
    ("DensityRatioModel", "()"),
    ("DensityRatioModel", "from_formula"),
    ("Panel", "()"),
    ("Panel", "from_frame"),
    ("monitor", "()"),
    ("simulation.monitoring_study", "()"),
}
# Room for another BLAS. EL ratios are promised to 1e-7.
RELATIVE, ROOT_ERROR = 1e-8, 1e-7
# They hold objects of a later pandas or NumPy than the oldest that we allow.
NEED_NUMPY_2 = re.compile(
    r"(first|second)/saved/(t|z|wald)-test|second/inputs/panel$|third/inputs/glms"
)


@cache
def frozen(path):
    return json.loads(path.read_text())


def each_file(pattern):
    paths = sorted(HERE.glob(pattern))
    return [pytest.param(path, id=str(path.relative_to(HERE))) for path in paths]


def breaks(old, new):
    """List the ways in which a call that suited the old signature could now fail."""
    required = {p[0] for p in old if p[2] is None}  # These may gain a default.
    new = [[*p[:2], None, *p[3:]] if p[0] in required else p for p in new]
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


@pytest.mark.parametrize("name", frozen(HERE / "interface.json"))
def test_names_and_signatures(name):
    today = interface.interface()[name]
    for member, old in frozen(HERE / "interface.json")[name].items():
        if (name, member) in CHANGED:
            continue
        assert member in today
        if old is not None:
            assert not breaks(old, today[member]), member


def check_contents(item, wanted):
    assert repr(item)
    found = contents(item)
    assert found.keys() == wanted.keys()
    for key, part in wanted.items():
        if key == "names":
            assert found[key] == part
        else:
            room = ROOT_ERROR if key == "observed" else 0
            assert_allclose(found[key], part, RELATIVE, room, err_msg=key)


@pytest.mark.parametrize("path", each_file("*/saved/*") + each_file("*/inputs/*"))
def test_files_and_pickles_open_with_their_numbers(path):
    if np.__version__ < "2" and NEED_NUMPY_2.search(path.with_suffix("").as_posix()):
        pytest.skip("It needs a later pandas or NumPy.")
    wanted = frozen(path.parents[1] / "contents.json")
    item = opened(path)
    again = pickle.dumps(item)
    check_public(again)
    for twin in (item, pickle.loads(again)):
        check_contents(twin, wanted[f"{path.parent.name}/{path.stem}"])


@pytest.mark.mostly_slow
@pytest.mark.parametrize("path", each_file("*/saved/*.zip"))
def test_stored_results_can_be_summarised_and_saved_again(path, tmp_path):
    results = opened(path)
    results.save(tmp_path / "again.zip")
    assert str(opened(tmp_path / "again.zip").summary()) == str(results.summary())


def test_importing_adds_no_module_without_a_file():
    script = (
        "import sys, drmperm; print([name for name, module in sys.modules.items() if "
        "name.startswith('drmperm') and not hasattr(module, '__file__')])"
    )
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"[]"


@pytest.mark.slow
def test_old_pickles_open_in_a_process_that_has_not_imported_drmperm():
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')))"
    command = [sys.executable, "-c", script, HERE / "first/saved/el-ratio.pickle"]
    assert subprocess.check_output(command).startswith(b"ELRatio(value=")


def names_in(pickled):
    """Return the classes and functions that loading a pickle asks for."""
    found = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            if (module, name) == ("pkgutil", "resolve_name"):
                return lambda path: found.add(path) or pkgutil.resolve_name(path)
            found.add(f"{module}:{name}")
            return super().find_class(module, name)

    Spy(io.BytesIO(pickled)).load()
    return found


def check_public(pickled):
    names = names_in(pickled)
    assert any(name.startswith("drmperm") for name in names)
    assert not {name for name in names if not PUBLIC.fullmatch(name)}


@pytest.mark.slow
def test_new_pickles_name_only_public_paths():
    for item in (kinds.results() | kinds.inputs()).values():
        pickled = pickle.dumps(item)
        check_public(pickled)
        for twin in (pickle.loads(pickled), copy.copy(item), copy.deepcopy(item)):
            assert type(twin) is type(item)
            check_contents(twin, contents(item))


@pytest.mark.slow
@pytest.mark.parametrize("path", each_file("examples/*.py"))
def test_documented_examples_run(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path))
    pyplot.close("all")
    assert capsys.readouterr().out
