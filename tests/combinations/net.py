"""Put a case through its checks, allowing for the known faults alone."""

import re

import pytest

from tests.combinations import checks, permuted
from tests.combinations.faults import KNOWN

OF_ESTIMATES = [checks.values, checks.covariance, checks.output, checks.invariance]
OF_THE_TEST = [permuted.statistic, permuted.printed_change]


class KnownFault(Exception):
    """A listed fault has shown itself."""


def checks_of(case):
    return ([checks.refused] if case.refusals else OF_ESTIMATES) + OF_THE_TEST


def run(case, check):
    """Return the reasons why a check failed as expected; raise any other failure."""
    known = [own for own in KNOWN if check.__name__ in own.checks and own.applies(case)]
    try:
        check(case)
    except (Exception, pytest.fail.Exception) as error:
        shown = [
            fault.reason
            for fault in known
            if isinstance(error, fault.raises) and re.search(fault.symptom, str(error))
        ]
        if shown:
            return shown
        error.add_note(f"In {check.__name__}({case})")
        raise
    cured = [fault.reason for fault in known if fault.certain]
    assert not cured, f"{check.__name__}({case}) passes, in spite of: {cured}"
    return []
