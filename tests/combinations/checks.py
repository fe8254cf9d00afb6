"""What is asked of every case's estimates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drmperm as dp


def tolerance(case):
    """Ridges, iterations and numerical influences lose digits."""
    if case.has.options or case.is_in(measure={"glm", "function"}):
        return 1e-6
    return 1e-8 if case.is_in(measure={"coefficient", "coefficients"}) else 1e-10


def refused(case):
    message = "|".join(refusal.message for refusal in case.refusals)
    with pytest.raises(dp.DrmpermError, match=message):
        case.found  # noqa: B018


def values(case):
    """A base near zero magnifies rounding as it does the error, so that is the unit."""
    wanted, close = case.wanted.values.ravel(), tolerance(case)
    unit = np.nan_to_num(case.wanted.errors.ravel()).clip(1)
    assert len(case.found.params) == len(wanted)
    assert_allclose(case.found.params / unit, wanted / unit, close, close)


def covariance(case):
    assert len(case.found.params) == case.wanted.values.size
    errors = np.nan_to_num(case.wanted.errors.ravel()).clip(1e-3)
    unit = np.outer(errors, errors)
    assert_allclose(
        case.found.cov_params() / unit,
        case.wanted.covariance / unit,
        0,
        tolerance(case),
    )


def estimates(case):
    for check in [refused] if case.refusals else [values, covariance]:
        check(case)


def output(case):
    if not case.refusals:
        case.has.output(case)


def invariance(case):
    if not case.refusals:
        case.has.invariance(case)
