"""Run every Python example, and check the output shown in the text block after it."""

import contextlib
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
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG = ("flights", "planning")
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
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles
            ]


def test_the_module_prints_the_readmes_example():
    printed = subprocess.check_output([sys.executable, "-m", "drmperm"], text=True)
    assert EXAMPLE.search(PAGES[0].read_text("utf-8"))[2] in printed


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for module in (dp, dp.datasets, dp.graphics, dp.measures, dp.simulation):
        for name in module.__all__:
            item = getattr(module, name)
            members = (
                dir(item)
                if inspect.isclass(item) and not issubclass(item, Exception)
                else []
            )
            assert inspect.getdoc(item)
            for public in [name, *(m for m in members if not m.startswith("_"))]:
                assert re.search(rf"\b{public}\b", reference), f"{name}: {public}"
