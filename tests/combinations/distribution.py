"""What is asked of the test of the whole distribution, on every case's panel."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.combinations.factors import FACTORS, OF_GROUPS, Refusal, levels
from tests.combinations.outputs import PRINTED
from tests.combinations.permuted import TEST_REFUSALS, Tested

TRENDS = levels(
    "contrast",
    lambda own: any(s.test.get("occasions") == "trend" for s in own["steps"]),
)
KS_REFUSALS = [
    *TEST_REFUSALS,
    Refusal(
        "works with measures", {"adjustment": {*FACTORS["adjustment"]} - {"plain"}}
    ),
    Refusal("works with measures", {"contrast": OF_GROUPS}),
    Refusal("has no slope", {"contrast": TRENDS}),
    Refusal("value= cannot serve", {"null value": {"a margin"}}),
]


def gaps(case, rows):
    """Return each group's largest gap between two CDFs; NaN if a cell is empty."""
    found, years = [], sorted(set(rows.time))
    rows = rows.dropna(subset="y")
    for group in case.groups or [None]:
        own = rows if group is None else rows[case.group_of(rows) == group]
        cells = [own[own.time == year] for year in years]
        if any(cell.empty for cell in cells):
            found.append(np.nan)
            continue
        before, after = (
            np.average(np.greater_equal.outer(own.y.values, c.y.values), 1, c.w)
            for c in cells
        )
        found.append(np.abs(before - after).max())
    return found


def largest_gap(case):
    test = Tested(case, "ks", KS_REFUSALS)
    if test.runs():
        spans = (case.frame[case.frame.time.isin(span)] for span in test.spans)
        wanted = np.ravel([gaps(case, rows) for rows in spans])
        assert_allclose(test.result.statistics, wanted, 0, 1e-12)
        assert test.result.pvalues[~np.isnan(wanted)].between(0, 1, "right").all()
        for row, gap in zip(test.printed, wanted, strict=True):
            if not np.isnan(gap):
                assert abs(float(row["change"])) == pytest.approx(gap, PRINTED, 1e-9)
