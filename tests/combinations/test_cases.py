"""Every pair of levels, and in the slow tests every triple, against the reference."""

from itertools import combinations, product

import pytest

import drmperm as dp
from tests.combinations import enumerated, net
from tests.combinations.cases import Case, label
from tests.combinations.covering import lies_in

pytestmark = pytest.mark.filterwarnings("ignore::drmperm.DrmpermWarning")
# Triples take seconds to choose, so their tests are shares of a list that is made late.
SHARES = 60


def check_all(samples):
    """Go on after a failure, so that one run shows them all."""
    errors = []
    for _, cases in samples:
        for case, check in net.checks_of(cases):
            try:
                net.run(case, check)
            except Exception as error:
                errors.append(error)
    if errors:
        raise ExceptionGroup("Some checks failed.", errors)


@pytest.mark.parametrize("sample", net.chosen(2), ids=lambda own: label(own[0]))
def test_pairs(sample):
    check_all([sample])


@pytest.mark.slow
@pytest.mark.parametrize("share", range(SHARES))
def test_triples(share):
    check_all(net.chosen(3)[share::SHARES])


@pytest.mark.mostly_slow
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


@pytest.mark.parametrize(
    "levels",
    [
        {"design": "strata and weights", "presence": "rotating", "response": "rounded"},
        {"design": "fay", "groups": "three of rows", "response": "partly missing"},
    ],
    ids=label,
)
def test_the_whole_distribution_on_tiny_panels(levels):
    case = enumerated.Tiny.of(levels | {"occasions": "two"})
    net.run(case, enumerated.enumeration_of_gaps)


@pytest.mark.parametrize("name", net.KINDS)
@pytest.mark.parametrize("strength", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_all_levels_meet(strength, name):
    """``Case.of`` sees to it that a case with no listed error has numbers."""
    kind = net.KINDS[name]
    cases = [own for _, all in net.chosen(strength) for k, own in all if k == name]
    sets = combinations(kind.factors, strength)
    sets = [own for own in sets if kind.about in (None, *own)]
    for avoided in kind.passes:
        avoided = [box for box in avoided if box.keys() <= kind.factors.keys()]
        allowed = [case for case in cases if not lies_in(case, avoided)]
        n_met = n_all = 0
        for names in sets:
            met = {tuple(case[k] for k in names) for case in allowed}
            every = set(product(*(kind.factors[k] for k in names)))
            for levels in every - met:
                assert lies_in(dict(zip(names, levels, strict=True)), avoided)
            n_met, n_all = n_met + len(met), n_all + len(every)
        assert n_met > 0.9 * n_all or name != "estimates"


@pytest.mark.parametrize("first", ["change", "trend"])
@pytest.mark.parametrize("second", ["change", "trend"])
def test_a_second_contrast_of_occasions_is_refused(first, second):
    with pytest.raises(dp.InputError, match=f"{first}s already"):
        getattr(Case(contrast=first, occasions="three").found, second)()


def test_a_second_contrast_of_groups_is_refused():
    with pytest.raises(dp.InputError, match="once"):
        Case(contrast="between", groups="three of rows").found.between("a", "b")
