"""Which cases meet which checks.

Most of a case's cost lies in its sample: its data, its estimates and the reference's.
So the samples are chosen first, and each kind of check adds its own factors to them.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

from tests.combinations import checks, distribution, permuted
from tests.combinations.cases import SAMPLES, SEED, Case
from tests.combinations.covering import Unmet
from tests.combinations.factors import FACTORS, POINTLESS, REFUSALS


class Kind(NamedTuple):
    """Checks, the factors that they read, and the errors that may stop them.

    Other kinds see to the levels that meet without one of the factor ``about``.
    """

    checks: list
    factors: dict
    refusals: list
    about: str | None = None

    @property
    def passes(self):
        """What to avoid: so that all levels that can run meet, and then the others."""
        return [[*POINTLESS, *(own.where for own in self.refusals)], POINTLESS]


def with_factors(*names):
    return SAMPLES | {name: FACTORS[name] for name in names}


OF_TESTS = with_factors("contrast", "null value") | {"contrast": permuted.CONTRASTS}
KINDS = {
    "estimates": Kind([checks.estimates], with_factors("contrast"), REFUSALS),
    "output": Kind(
        [checks.output], with_factors("contrast", "output"), REFUSALS, "output"
    ),
    "invariance": Kind(
        [checks.invariance],
        with_factors("contrast", "invariance"),
        REFUSALS,
        "invariance",
    ),
    "test": Kind(
        [permuted.statistic, permuted.printed_change],
        OF_TESTS,
        [*REFUSALS, *permuted.TEST_REFUSALS],
    ),
    "ks": Kind(
        [distribution.largest_gap],
        {k: own for k, own in OF_TESTS.items() if k != "measure"} | {"test": ["ks"]},
        distribution.KS_REFUSALS,
        "test",
    ),
}


@cache
def chosen(strength):
    """Return each sample's levels, with the kind and levels of each of its cases."""
    rng = np.random.default_rng(SEED)
    stems, found = [], {}
    for avoided in KINDS["estimates"].passes:
        stems += Unmet(SAMPLES, strength, avoided, stems).cover(rng)
    for name, kind in KINDS.items():
        cases, added = [], [k for k in kind.factors if k not in SAMPLES]
        for avoided in kind.passes:
            unmet = Unmet(kind.factors, strength, avoided, cases, kind.about)
            cases += unmet.extend(stems, added)
            cases += unmet.cover(rng)
        for case in cases:
            sample = tuple(case.get(k, next(iter(own))) for k, own in SAMPLES.items())
            found.setdefault(sample, []).append((name, case))
        stems = [dict(zip(SAMPLES, sample, strict=True)) for sample in found]
    return list(zip(stems, found.values(), strict=True))


def checks_of(cases):
    """Yield the cases of one sample, each with each of its checks."""
    kept = {}
    for kind, levels in cases:
        case = Case.of({k: levels[k] for k in FACTORS if k in levels}, kept)
        yield from ((case, check) for check in KINDS[kind].checks)


def run(case, check):
    """Run one check. Its failure says how to run it again."""
    try:
        check(case)
    except (Exception, pytest.fail.Exception) as error:
        error.add_note(f"In {check.__name__}({case})")
        raise
