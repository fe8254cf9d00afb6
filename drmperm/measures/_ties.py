"""Notice a quantile that moves in jumps, for which a Wald interval does not hold."""

from collections.abc import Sequence

from drmperm.reporting._format import exact, percentile

# A mass of so many standard errors of the CDF makes one jump look significant.
LARGE_MASS = 1.5
_MOST_LISTED = 3


def tie_notes(found: Sequence[tuple[float, float, str]]) -> list[str]:
    """Describe quantiles in large ties, each given by its level, value and place."""
    if not found:
        return []
    cases = [
        f"the {percentile(level)} of {exact(float(f'{value:.6g}'))} in {where}"
        for level, value, where in found[:_MOST_LISTED]
    ]
    more = f"; and {len(found) - _MOST_LISTED} more" * (len(found) > _MOST_LISTED)
    return [
        f"Many rows are tied at a quantile ({'; '.join(cases)}{more}). It then sticks "
        "or jumps, so its standard error and p-values can mislead. Compare the share "
        "at or below that value instead, with drmperm.measures.ShareBelow."
    ]
