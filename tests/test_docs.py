"""Run every Python example, and check the output shown in the text block after it."""

import contextlib
import doctest
import inspect
import io
import re
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import drmperm as dp

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted((ROOT / "docs").glob("*.md")),
    ROOT / "CHANGELOG.md",
]
LONG = ("case-study", "monitoring", "own-statistics", "planning")
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.stem in LONG))
        for page in PAGES
        if "```python" in page.read_text("utf-8")
    ],
    ids=lambda p: p.name,
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, scope)
        assert printed.getvalue().split() == shown.split(), code
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if target.name == "changelog.md":  # It only includes the other.
            target = ROOT / "CHANGELOG.md"
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles
            ]


@pytest.mark.slow
def test_the_module_prints_the_readmes_example():
    printed = subprocess.check_output([sys.executable, "-m", "drmperm"], text=True)
    assert EXAMPLE.search(PAGES[0].read_text("utf-8"))[2] in printed
    assert len(printed.splitlines()) <= 24


def public_items():
    for module in (dp, dp.datasets, dp.graphics, dp.measures, dp.simulation):
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                yield name, item


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for name, item in public_items():
        assert f":: {name}\n" in reference
        members = vars(item) if inspect.isclass(item) else {}
        for member in (getattr(item, m) for m in members if not m.startswith("_")):
            assert inspect.getdoc(member) or not callable(member), (name, member)
        assert inspect.getdoc(item)


def test_the_examples_in_docstrings():
    runner = doctest.DocTestRunner()
    for name, item in public_items():
        is_exception = inspect.isclass(item) and issubclass(item, Exception)
        assert is_exception or ">>>" in item.__doc__, name
        for example in doctest.DocTestFinder().find(item, name, globs={}):
            runner.run(example)
        pyplot.close("all")
    assert not runner.failures
