"""Put a case through its checks."""

import pytest

from tests.combinations import checks, permuted

OF_ESTIMATES = [checks.values, checks.covariance, checks.output, checks.invariance]
OF_THE_TEST = [permuted.statistic, permuted.printed_change]


def checks_of(case):
    return ([checks.refused] if case.refusals else OF_ESTIMATES) + OF_THE_TEST


def run(case, check):
    """Run one check. Its failure says how to run it again."""
    try:
        check(case)
    except (Exception, pytest.fail.Exception) as error:
        error.add_note(f"In {check.__name__}({case})")
        raise
