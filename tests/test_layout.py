"""The rules of docs/architecture.md."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import drmperm as dp
from tests.release.interface import module_of

ROOT = Path(__file__).parents[1]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text("utf-8"))
    )
    for path in sorted((ROOT / "drmperm").rglob("*.py"))
}


def imported(tree):
    """Yield the modules of the package that one imports, for any purpose."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in TREES)
        elif isinstance(node, ast.ImportFrom) and (node.level or node.module in TREES):
            assert not node.level
            for alias in node.names:
                full = f"{node.module}.{alias.name}"
                yield full if full in TREES else node.module


def test_each_folder_imports_only_from_those_above_it():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    order = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", page, re.MULTILINE)
    for module, tree in TREES.items():
        if module not in ("drmperm", "drmperm.__main__"):
            own = order.index(module.split(".")[1])
            for other in imported(tree):
                assert order.index(other.split(".")[1]) <= own, (module, other)


def test_the_design_wing_imports_nothing_of_the_model():
    left = [m for m in TREES if re.match(r"drmperm\.(design|measures|estimates)\b", m)]
    assert len(left) > 3
    for module in left:
        folders = {other.split(".")[1] for other in imported(TREES[module])}
        assert not folders & {"core", "basis", "model"}, module


def test_there_is_no_import_circle():
    """An import for annotations alone stands in an ``if``, and does not count."""
    graph = {
        module: {
            m
            for node in tree.body
            if not isinstance(node, ast.If)
            for m in imported(node)
        }
        for module, tree in TREES.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(TREES)


def test_no_function_hides_an_import_of_the_package():
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                assert not list(imported(node)), (module, node.name)


def test_the_source_of_every_public_class_can_be_shown():
    modules = ["", *(n for n in dp.__all__ if inspect.ismodule(getattr(dp, n)))]
    for module in map(module_of, modules):
        for name in module.__all__:
            if inspect.isclass(item := getattr(module, name)):
                assert f"class {name}" in inspect.getsource(item)
