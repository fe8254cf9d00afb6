"""Every argument, function and class that a message offers must exist."""

import ast
import inspect
import re

import pandas as pd
import pytest

import drmperm as dp
from tests.panels import panel, rotating, run
from tests.test_docs import public_items
from tests.test_layout import TREES

# Messages also offer the arguments of these.
OTHERS = [pd.read_csv, pd.Categorical, pd.cut]


def messages():
    """Yield the text of each string that is no docstring, and has several words."""
    for tree in TREES.values():
        docstrings = {id(n.value) for n in ast.walk(tree) if isinstance(n, ast.Expr)}
        for node in ast.walk(tree):
            text = node.value if isinstance(node, ast.Constant) else None
            if isinstance(text, str) and " " in text and id(node) not in docstrings:
                yield text


def callables():
    for _, item in public_items():
        members = inspect.getmembers(item, inspect.isroutine)
        yield item.__name__, item
        yield from (pair for pair in members if callable(pair[1]) and pair[0][0] != "_")


def parameters(function):
    try:
        return set(inspect.signature(function).parameters)
    except ValueError:
        return set()


def test_the_arguments_exist():
    known = set().union(
        *(parameters(f) for _, f in callables()), *map(parameters, OTHERS)
    )
    offered = {
        w for text in messages() for w in re.findall(r"\b([a-z_]{2,})=(?!=)", text)
    }
    assert len(offered) > 20
    # A spline's own option, a name in an example, and the text of summaries.
    assert offered - known <= {"log", "cut", "df_num", "df_denom", "class", "style"}


def test_the_functions_and_classes_exist():
    text = " ".join(messages())
    paths = set(
        re.findall(
            r"\b(?:drmperm|Statistic|Measure|Panel|DensityRatio\w+)(?:\.\w+)+", text
        )
    )
    assert len(paths) > 8
    for path in paths:
        item = dp.measures if path.startswith("Measure") else dp
        for name in path.removeprefix("drmperm.").split("."):
            item = getattr(item, name)
    calls = set(re.findall(r"(?<![.\w])([a-z_]+)\(\)", text))
    assert calls
    assert calls - {name for name, _ in callables()} <= {"prepare"}


def test_the_remedies_for_occasions_without_an_order_work():
    data = rotating().replace({"time": {0: "before", 1: "while", 2: "after"}})
    means = dp.estimate(panel(data), "mean")
    for work in (
        means.trend,
        lambda: means.change(lag=1),
        lambda: dp.graphics.plot_estimates(means),
    ):
        with pytest.raises(dp.InputError, match=r"ordered categorical.*or dates\.$"):
            work()
    for work in (means.change, lambda **options: run(panel(data), **options)):
        with pytest.raises(dp.InputError, match="occasions="):
            work()
        assert work(occasions=("before", "after"))
    data["time"] = pd.Categorical(data.time, ["before", "while", "after"], ordered=True)
    assert dp.estimate(panel(data), "mean").trend()
