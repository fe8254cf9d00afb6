"""Programs and files of every release keep working. See freeze.py."""

import copy
import importlib.util
import io
import json
import pickle
import pkgutil
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import drmperm as dp
from tests.release import interface, program, second_program, third_program

HERE = Path(__file__).parent
# The folder of each release's frozen files, and the program that it ran.
RELEASES = {
    HERE: program,
    HERE / "second": second_program,
    HERE / "third": third_program,
}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# What a pickle may name. NumPy promises to keep the paths of its arrays and scalars.
PUBLIC = re.compile(
    r"drmperm(\.[a-z]+)?:[A-Z][\w.]+|builtins:\w+|tests\.[\w.:]+"
    r"|numpy(\._?core\.(multiarray|numeric))?:\w+"
    # A GLM holds the user's family, and the probit link holds SciPy's normal.
    r"|statsmodels\.genmod\.families\.[a-z]+:[A-Z]\w+|scipy\.stats:norm"
)

# Room for another BLAS. EL ratios are promised to 1e-7, and limits to 1% of the width.
RELATIVE, ROOT_ERROR, SHARE_OF_WIDTH = 1e-8, 1e-7, 0.01
# The frozen numbers need exact t quantiles; those of older SciPy have about 8 digits.
DEGREES = np.arange(3, 60)
ROUGH_T = (
    np.abs(stats.t.cdf(stats.t.ppf(0.975, DEGREES), DEGREES) - 0.975).max() > 1e-10
)


def frozen(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


def corrected(folder, name, part):
    wanted = frozen(folder, name)[part]
    entry = part if name == "numbers" else name
    for key, correction in frozen(folder, "corrections").get(entry, {}).items():
        assert key in wanted
        assert correction["reason"]
        wanted[key] = correction["value"]
    return wanted


def each_entry(name):
    return [
        pytest.param(folder, key, id=f"{folder.name}-{key}")
        for folder in RELEASES
        for key in frozen(folder, name)
    ]


def each_file(pattern):
    return [
        pytest.param(
            path,
            id=f"{folder.name}-{path.name}",
            marks=[pytest.mark.slow] * path.match("inputs/*-model.pickle"),
        )
        for folder in RELEASES
        for path in sorted(folder.glob(pattern))
    ]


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


@pytest.mark.parametrize(("folder", "name"), each_entry("interface"))
def test_names_and_signatures(folder, name):
    today = interface.interface()[name]
    for member, old in frozen(folder, "interface")[name].items():
        assert member in today
        if old is not None:
            assert not breaks(old, today[member]), member


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("folder", "part"), each_entry("numbers"))
@pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")  # A warning is no break.
def test_seeded_numbers(folder, part):
    wanted = corrected(folder, "numbers", part)
    found = program.numbers(RELEASES[folder].PARTS[part])
    for key, values in wanted.items():
        if ROUGH_T and key.endswith(("conf_int", "ci_lower", "ci_upper")):
            continue
        room = RELATIVE * 1e-3 * np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max()
        if key.endswith("limits"):
            room = SHARE_OF_WIDTH * np.ptp(values)
        elif key.startswith(("elr", "el_ratio")):
            room = ROOT_ERROR
        assert_allclose(found[key], values, rtol=RELATIVE, atol=room, err_msg=key)


@pytest.mark.parametrize("path", each_file("saved/*"))
def test_files_and_pickles_open_whole(path):
    if path.stem in ("t-test", "z-test", "wald-test") and np.__version__.startswith(
        "1."
    ):
        pytest.skip("statsmodels' result holds a generator that NumPy 1 cannot read")
    if path.suffix == ".pickle":
        result = pickle.loads(path.read_bytes())
    elif path.stem.startswith("estimates"):
        result = dp.Estimates.load(path)
    elif "test" in path.stem:
        result = dp.PermutationResults.load(path)
    else:
        result = dp.DensityRatioResults.load(path)
    folder = path.parents[1]
    wanted = corrected(folder, "saved", "content")[path.stem]
    content = RELEASES[folder].content
    for twin in (result, pickle.loads(pickle.dumps(result))):
        assert repr(twin)
        if isinstance(wanted, str):
            assert content(twin) == wanted
        else:
            assert_allclose(content(twin), wanted, rtol=RELATIVE)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("path", each_file("inputs/*"))
@pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")
def test_pickled_panels_models_and_tests_work(path):
    names = (path.parents[1].name, path.stem)
    if names in (("second", "panel"), ("third", "glms")) and np.__version__ < "2":
        pytest.skip("It holds objects of a later pandas or NumPy than the oldest.")
    item = pickle.loads(path.read_bytes())
    wanted = corrected(path.parents[1], "inputs", "content")[path.stem]
    use = RELEASES[path.parents[1]].use
    again = pickle.dumps(item)
    check_public(again)
    for twin in (item, pickle.loads(again), copy.deepcopy(item)):
        assert repr(twin)
        assert_allclose(use(twin), wanted, rtol=RELATIVE, atol=ROOT_ERROR)


def test_every_module_has_a_spec():
    for name in [name for name in sys.modules if name.startswith("drmperm")]:
        assert importlib.util.find_spec(name).name == name


@pytest.mark.slow
def test_old_pickles_open_in_a_process_that_has_not_imported_drmperm():
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')))"
    command = [sys.executable, "-c", script, HERE / "saved" / "el-ratio.pickle"]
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
@pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")
def test_new_pickles_name_only_public_paths():
    for result in second_program.results().values():
        pickled = pickle.dumps(result)
        check_public(pickled)
        for twin in (pickle.loads(pickled), copy.copy(result), copy.deepcopy(result)):
            assert type(twin) is type(result)
            assert repr(second_program.content(twin)) == repr(
                second_program.content(result)
            )


@pytest.mark.filterwarnings("default::drmperm.DrmpermWarning")  # A warning is no break.
@pytest.mark.slow
@pytest.mark.parametrize("path", each_file("examples/*.py"))
def test_documented_examples_run(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path))
    pyplot.close("all")
    assert capsys.readouterr().out
