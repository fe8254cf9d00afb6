"""On tiny panels, the test against a plain enumeration of every arrangement."""

from functools import cache

import numpy as np
from numpy.testing import assert_allclose

from tests.combinations import definitions as plain
from tests.combinations.cases import SEED, Case
from tests.combinations.checks import tolerance
from tests.combinations.covering import Unmet
from tests.combinations.distribution import gaps
from tests.combinations.factors import FACTORS, POINTLESS, REFUSALS
from tests.combinations.permuted import TEST_REFUSALS, Tested, tested, z_of
from tests.permutation.test_trend import every_arrangement

OF_ESTIMATES = ("output", "invariance")
SIZES = {name: list(FACTORS[name]) for name in FACTORS if name not in OF_ESTIMATES} | {
    "design": ["clusters", "strata", "weights", "strata and weights", "fay"],
    "response": [
        name for name in FACTORS["response"] if name not in ("blocks missing", "rare")
    ],
    "occasions": ["two", "three", "a gap"],
    "groups": ["no groups", "one group", "two of clusters", "three of rows"],
    "contrast": ["change", "trend", "change, between", "trend, between"],
}
LONGER = {"three", "a gap"}
AVOIDED = [
    *POINTLESS,
    *(refusal.where for refusal in [*REFUSALS, *TEST_REFUSALS]),
    {"presence": {"drop-out"}, "groups": {"two of clusters"}},  # A group is left thin.
    {"presence": {"no overlap"}, "occasions": LONGER},  # too many arrangements
]


class Tiny(Case):
    seats = 2
    block_sizes = (12, 18)
    n_resamples = 10_000


@cache
def chosen(strength):
    costly = {"presence": {"rotating"}, "occasions": LONGER}
    unmet = Unmet(SIZES, strength, AVOIDED + [costly] * (strength == 1))
    return list(unmet.cover(np.random.default_rng(SEED)))


def is_guarded(test, rows):
    """Return whether uneven turnover or a heap may raise a p-value."""
    span = np.array(test.spans[0])
    patterns = (
        rows.groupby(["area", "cluster"]).time.agg(frozenset).droplevel(1).items()
    )
    forwards = sorted((area, [t in own for t in span]) for area, own in patterns)
    is_even = sorted((area, own[::-1]) for area, own in forwards) == forwards
    is_even &= len(set(np.diff(span))) == 1
    is_stepped = any(hasattr(own, "composite") for own in test.case.definitions)
    return not is_even, not is_even or (is_stepped and rows.y.duplicated().any())


def without_margin(test, rows):
    """Take the null value out of the later occasions; of a gap, out of group b."""
    since = rows.time - test.spans[0][0]
    effect = test.case.has.value * (since if test.is_trend else since > 0)
    if "between" in test.options:
        effect = effect * (rows.g == "b")
    return rows.assign(y=rows.y - effect)


def null_of(test, rows):
    """Return every arrangement's z. What follows a shift is tested on shifted rows."""

    def of(rows):
        return np.array([z_of(test.table(x)) for x in every_arrangement(rows, "area")])

    case = test.case
    can_shift = bool(case.has.value) and "standardize" not in case.has.options
    can_shift &= not (
        case.has.replicates or case.is_in(measure={"mean"}, response={"binary"})
    )
    is_shifted = [
        can_shift and (own is plain.mean or isinstance(own, plain.Quantile))
        for own in case.definitions
    ]
    first = of(without_margin(test, rows) if any(is_shifted) else rows)
    if len(set(is_shifted)) == 1:
        return first
    return np.where(
        np.repeat(is_shifted, first.shape[1] // len(is_shifted)), first, of(rows)
    )


def enumeration(case):
    test = tested(case)
    if not test.runs():
        return
    rows = test.frame[test.frame.time.isin(test.spans[0])]
    null = null_of(test, rows)
    is_centred, has_floor = is_guarded(test, rows)
    is_share = case.is_in(measure={"share", "category"}) or case.is_in(
        response={"binary"}
    )
    result, close = test.result, tolerance(case)
    assert len(result.null_distribution) == len(null)
    for j in np.flatnonzero(~test.is_score & result.statistics.notna()):
        ours, own, z = (
            result.null_distribution.iloc[:, j],
            null[:, j],
            test.wanted[1, j],
        )
        assert_allclose(np.sort(ours), np.sort(own), close, close)
        own = own[~np.isnan(own)]
        z = result.statistics.iloc[j] if test.by_design[j] else z
        centre = own[np.isfinite(own)].mean() if is_centred else 0
        own = np.r_[own - centre, z] if abs(centre) > close else own
        tie = close * (1 + abs(z)) if np.isfinite(z) else 0
        tails = np.mean(~(own < z - tie)), np.mean(~(own > z + tie))
        counted = min(2 * min(tails), 1)
        if has_floor or test.by_design[j] or (case.has.value and is_share):
            assert result.pvalues.iloc[j] >= counted - 1e-12
        else:
            assert_allclose(result.pvalues.iloc[j], counted, 1e-12)


def enumeration_of_gaps(case):
    """The two-sided p-value of "ks" is one tail."""
    test = Tested(case, "ks")
    rows = case.frame[case.frame.time.isin(test.spans[0])]
    null = np.array([gaps(case, own) for own in every_arrangement(rows, "area")])
    ours = test.result.null_distribution
    assert_allclose(np.sort(ours, axis=0), np.sort(null, axis=0), 0, 1e-12)
    counted = (null >= np.array(gaps(case, rows)) - 1e-12).mean(axis=0)
    assert_allclose(test.result.pvalues, counted, 1e-12)
