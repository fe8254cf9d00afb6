"""A benchmark fails on any miss but an accepted one within its bound."""

from pathlib import Path

import pandas as pd
import pytest

from benchmarks import paper, study
from benchmarks.accepted import ACCEPTED, HEADLINES

ROOT = Path(__file__).parents[1]
TOO_HIGH = "quantile rejects, Guns violent, 0.5"
TOO_LOW = "std covered, PSID7682 wage, 36"


@pytest.fixture
def fails(monkeypatch):
    """Return a function that runs a section of one check, and says if it exits 1."""
    monkeypatch.setattr("sys.argv", ["benchmark"])

    def run(check, *arguments):
        def section(n_jobs):
            check(*arguments)
            yield "row", {"column": 0.0}

        monkeypatch.setattr(study, "MISSED", [])
        try:
            study.run_sections("", section)
        except SystemExit as stop:
            return bool(stop.code)
        return False

    return run


@pytest.mark.parametrize(
    ("what", "figure", "is_accepted"),
    [
        (TOO_HIGH, 0.216, True),
        (TOO_HIGH, 0.234, True),
        (TOO_HIGH, 0.235, False),
        (TOO_LOW, 0.851, True),
        (TOO_LOW, 0.850, False),
        ("median covered, nlswork, 60", 0.90, False),  # A miss on the other side.
        (TOO_HIGH, float("nan"), False),
        (TOO_HIGH, None, False),
        ("quantile rejects, Guns violent, 0.1", 0.10, False),
    ],
)
def test_a_miss(fails, what, figure, is_accepted):
    assert fails(study.require, False, what, figure) != is_accepted
    assert not fails(study.require, True, what, figure)


def test_every_accepted_miss_has_room_for_simulation_error():
    for miss in ACCEPTED.values():
        assert miss.allows(miss.figure)
        assert 0 < miss.error < 0.05


def test_the_headlines_are_the_readmes(fails):
    readme = " ".join((ROOT / "README.md").read_text("utf-8").split())
    assert [h.prints for h in HEADLINES.values() if h.prints not in readme] == []
    table = pd.read_csv(ROOT / "docs" / "figures" / "paper_tables.csv")
    assert not fails(paper.require_sizes, table)
    assert fails(paper.require_sizes, table.assign(ours=table.ours + 0.5))
