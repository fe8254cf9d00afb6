"""Every pair of levels, and in the slow tests every triple, against the reference."""

from itertools import combinations

import pytest

import drmperm as dp
from tests.combinations import enumerated, net
from tests.combinations.cases import CANNOT_RUN, Case, chosen, label
from tests.combinations.covering import lies_in, tuples
from tests.combinations.factors import FACTORS, POINTLESS

pytestmark = pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")
# Triples take seconds to choose, so their tests are shares of a list that is made late.
SHARES = 60


def check_all(cases, checks_of):
    for case in cases:
        for check in checks_of(case):
            net.run(case, check)


@pytest.mark.parametrize("levels", chosen(2), ids=label)
def test_pairs(levels):
    check_all([Case.of(levels)], net.checks_of)


@pytest.mark.slow
@pytest.mark.parametrize("share", range(SHARES))
def test_triples(share):
    check_all(map(Case.of, chosen(3)[share::SHARES]), net.checks_of)


@pytest.mark.parametrize(
    "levels",
    [
        *enumerated.chosen(1),
        *(pytest.param(own, marks=pytest.mark.slow) for own in enumerated.chosen(2)),
    ],
    ids=label,
)
def test_tiny_panels(levels):
    net.run(enumerated.Tiny.of(levels), enumerated.enumeration)


@pytest.mark.parametrize("strength", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_all_levels_meet(strength):
    """``Case.of`` sees to it that a case outside ``CANNOT_RUN`` has numbers."""

    def met(cases):
        return {own for case in cases for own in combinations(case.items(), strength)}

    running = [case for case in chosen(strength) if not lies_in(case, CANNOT_RUN)]
    assert met(running) == tuples(FACTORS, strength, CANNOT_RUN)
    assert met(chosen(strength)) == tuples(FACTORS, strength, POINTLESS)
    assert len(met(running)) > 0.9 * len(tuples(FACTORS, strength, []))


@pytest.mark.parametrize("first", ["change", "trend"])
@pytest.mark.parametrize("second", ["change", "trend"])
def test_a_second_contrast_of_occasions_is_refused(first, second):
    with pytest.raises(dp.InputError, match=f"{first}s already"):
        getattr(Case(contrast=first, occasions="three").found, second)()


def test_a_second_contrast_of_groups_is_refused():
    with pytest.raises(dp.InputError, match="once"):
        Case(contrast="between", groups="three of rows").found.between("a", "b")
