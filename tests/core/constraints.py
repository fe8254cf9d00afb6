"""Check an EL ratio by rebuilding the masses that it stands for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from drmperm.core._el_ratio import (
    attainable,
    follow_path,
    pooled_constraint,
    with_multipliers,
)
from drmperm.core._likelihood import Likelihood


def check_ratio(results, level):
    """For the first two occasions; a level of None means the mean."""
    fit, found = results._fit, results.el_ratio(level or "mean", occasions=(0, 1))
    sample, table = fit.sample, fit.table
    constraint = pooled_constraint(sample, table, (0, 1), level)[0]
    constraint = attainable(table.rule, constraint, fit.totals, fit.beta)
    target = (level or found.pooled) if found.target is None else found.target
    x = np.errstate(all="ignore")(follow_path)(
        Likelihood(table.rule, constraint), with_multipliers(fit.totals), fit.beta
    )[:, 0]
    y, q = sample.y, table.rule.q[sample.rank]
    h = (
        (y <= found.pooled) - target
        if level
        else constraint.at(table.rule)[sample.rank]
    )
    exponents = np.column_stack([0 * y, q @ x[:-2].reshape(-1, q.shape[1]).T])
    tilts = np.exp(exponents - exponents.max(axis=1, keepdims=True))
    masses = (
        tilts / (tilts.sum(axis=1) + tilts[:, :2] @ x[-2:] * h)[:, None] / sample.sizes
    )
    assert (masses >= 0).all()
    assert_allclose(masses.sum(axis=0), 1, atol=1e-8)
    assert_allclose((h if level else y / target - 1) @ masses[:, :2], 0, atol=1e-8)
    loss = results.llf - np.log(masses[np.arange(len(y)), sample.time]).sum()
    assert found.value == pytest.approx(loss, abs=1e-7)
    assert found.value >= 0
