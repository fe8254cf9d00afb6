"""The default cases catch faults that lie where two options meet.

Each is planted in a public call. Without it, ``test_pairs`` passes the same cases.
"""

import pytest

import drmperm as dp
from tests.combinations import checks, net, permuted
from tests.combinations.cases import label

pytestmark = pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")


def crash(change, self, *args, **options):
    """As 0.2.0 did, for relative changes of several rows over half the occasions.

    The true fault read stray memory, which a test must not.
    """
    rows = self.summary_frame()
    n_occasions = rows.occasion.nunique()
    is_half = 2 * len(options.get("before", [None])) == n_occasions
    if options["relative"] and is_half and len(rows) > n_occasions:
        raise ValueError("The planted crash.")
    return change(self, *args, **options)


def groups_lose_the_reference(estimate, data, **options):
    if options["by"]:
        options.pop("reference", None)
    return estimate(data, **options)


def weights_lose_the_strata(from_frame, *args, **design):
    if design["weights"]:
        design["strata"] = None
    return from_frame(*args, **design)


def a_trend_stays_plain(test, *args, **options):
    if options.get("occasions") == "trend":
        options |= {"standardize": None, "reference": None}
    return test(*args, **options)


PLANTED = [
    (dp.Estimates, "change", crash, checks.values, "relative"),
    (dp, "estimate", groups_lose_the_reference, checks.values, "reference"),
    (dp.Panel, "from_frame", weights_lose_the_strata, checks.covariance, "strata"),
    (dp, "RotatingPermutationTest", a_trend_stays_plain, permuted.statistic, "trend"),
]


@pytest.mark.parametrize(("owner", "name", "fault", "check", "word"), PLANTED)
def test_a_planted_fault_is_caught(monkeypatch, owner, name, fault, check, word):
    """To save time, only the default cases with a word in their label are tried."""
    true = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: fault(true, *a, **k))
    kind = "test" if check is permuted.statistic else "estimates"
    cases = (
        case
        for _, listed in net.chosen(2)
        for case, _ in net.checks_of(
            own for own in listed if own[0] == kind and word in label(own[1])
        )
    )
    symptom = "planted crash" if fault is crash else "Not equal to tolerance"
    with pytest.raises((AssertionError, ValueError), match=symptom):
        [net.run(case, check) for case in cases if not case.refusals]
