"""What ``estimate`` gives on the rows under test, to show and to guard a p-value."""

from dataclasses import replace

import numpy as np

from drmperm._utils.arrays import kish_size
from drmperm._utils.typing import Array
from drmperm.data._groups import Groups
from drmperm.data._sample import cumulative_share
from drmperm.estimates._grid import Grid
from drmperm.estimates._rows import from_rows
from drmperm.measures._base import Measure
from drmperm.measures._composition import Composition, Reweighted
from drmperm.measures._quantiles import PovertyRate, Quantile, levels_in
from drmperm.measures._shared_line import has_shared_line
from drmperm.measures._ties import strength_near
from drmperm.statistics._base import Caveat
from drmperm.statistics._compared import Compared


def _levels(compared: Compared, measure: Measure) -> Grid:
    """Estimate each side as a domain of the whole panel."""
    key = measure.q if isinstance(measure, Quantile) else id(measure)
    if key not in compared.memo:
        panel = replace(compared.panel, replicates=None)
        codes = np.full(panel.sample.nobs, -1)
        for code, own in enumerate(compared.sides):
            codes[compared.rows[own]] = code
        groups = Groups("side", list(range(len(compared.sides))), codes, [])
        aim = compared.aim
        measures = {"": measure}
        compared.memo[key] = from_rows(
            panel,
            measures,
            groups,
            aim.composition,
            aim.composite,
            compared.layout.span,
        )
    return compared.memo[key]


def _by_occasion(compared: Compared, levels: Array) -> Array:
    """Return the one side's levels, or the gaps between two."""
    table = levels.reshape(len(compared.sides), -1)[:, list(compared.layout.span)]
    return np.array(compared.signs) @ table


def has_two_clusters(compared: Compared) -> bool:
    """Return whether each cell has enough clusters for a standard error."""
    return all(np.ptp(compared.cluster[own]) for own in compared.cells.values())


def estimates_of(compared: Compared, measure: Measure) -> Array:
    """Return the measure on each occasion; with two groups, the gap between them."""
    aim = compared.aim
    if aim.composition or aim.composite or (aim.groups and has_shared_line(measure)):
        return _by_occasion(compared, _levels(compared, measure).values)
    estimator, weights = compared.estimator(measure), compared.weights[:, None]
    values = [
        estimator.evaluate(compared.rows[own], weights[own])[0]
        for own in compared.cells.values()
    ]
    return np.array(compared.signs) @ np.reshape(values, (len(compared.sides), -1))


def reweighted_sizes(compared: Compared, composition: Composition) -> list[Reweighted]:
    """Return each cell's effective size before and after; refuse one out of reach."""
    sizes = []
    for place, own in compared.cells.items():
        rows, given = compared.rows[own], compared.weights[own]
        tilted = composition.tilted(rows, given[:, None])[:, 0]
        if np.isnan(tilted[0]):
            raise composition.unreachable(rows, given, place)
        sizes.append(Reweighted(place, *(float(kish_size(w)) for w in (given, tilted))))
    return sizes


def adjustments(compared: Compared, measure: Measure) -> Caveat:
    """Say what reweighting and the overlap did to a measure's contrast."""
    aim = compared.aim
    if not (aim.composition or aim.composite):
        return Caveat()
    grid = _levels(compared, measure)
    found, plain = Caveat(), grid.unstandardised
    if aim.composition:
        sizes = reweighted_sizes(compared, aim.composition)
        worst = min(sizes, key=lambda cell: cell.kept)
        found = Caveat(notes=aim.composition.notes(), sizes=worst)
    if grid.plain:
        plain = grid.plain.levels if plain is None else plain
        pvalues = grid.plain.pvalues[~np.isnan(grid.plain.pvalues)]
        found = found._replace(rotation_bias=pvalues.tolist())
    assert plain is not None
    return found._replace(
        plain=float(compared.contrast @ _by_occasion(compared, plain))
    )


def least_tails(compared: Compared, measure: Measure) -> tuple[float, ...]:
    """Return the least p-values for a fall and for a rise; none without a heap.

    The standard error of a measure of quantiles needs a density, which a heap belies.
    The intervals of ``estimate`` need none, so near a heap a test rejects no sooner.
    """
    if not levels_in(measure):
        return ()
    source = (compared.whole if has_shared_line(measure) else None) or compared
    y, weights = source.panel.sample.y[source.rows], source.weights
    if np.diff(y).all():
        return ()
    strength = max(
        _strength(y[own], weights[own], measure) for own in source.cells.values()
    )
    if not strength or not has_two_clusters(compared):
        return ()
    factors = np.zeros(len(compared.panel.occasions))
    factors[list(compared.layout.span)] = compared.contrast
    jacobian = np.kron(compared.signs, factors)[None]
    found = _levels(compared, measure).mapped(jacobian, kind="change")
    tail = found.pvalues[0] / 2
    tails = (tail, 1 - tail) if found.values[0] < 0 else (1 - tail, tail)
    return tuple(float(strength * own) for own in tails)


def _strength(y: Array, weights: Array, measure: Measure) -> float:
    cdf = cumulative_share(weights)
    size = float(kish_size(weights))
    levels = levels_in(measure)
    if isinstance(measure, PovertyRate):
        rate = measure.value(y, weights / weights.sum())
        levels.append(float(np.clip(rate, 0.5 / size, 0.5)))
    return max(strength_near(y, cdf, level, size) for level in levels)
