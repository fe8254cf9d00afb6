"""A contrast of occasions and groups over its standard error, for any arrangement."""

from collections.abc import Callable, Sequence

import numpy as np

from drmperm._utils.arrays import slices
from drmperm._utils.typing import Array
from drmperm.design._arranged_overlap import sharpened
from drmperm.design._clusters import design_of
from drmperm.statistics._compared import Compared
from drmperm.statistics._sides import Side

# A change or an error below this share of its terms is rounding.
_ROUNDING = 1e-13
# The parts of so many blocks and arrangements are held at once.
PART_CELLS = 1 << 18


def studentise(change: Array, variance: Array, size: Array | float) -> Array:
    """Return change over error: 0 without a change, and infinite without an error.

    ``size`` is that of the numbers whose rounding the two carry.
    """
    error = np.sqrt(variance)
    error[error <= _ROUNDING * size] = 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.abs(change) <= _ROUNDING * size, 0.0, change / error)


def z_function(
    compared: Compared, sides: Sequence[Side], is_total: bool = False
) -> Callable[[Array], Array]:
    """Return the function from moves to the studentised contrast of these sides."""
    contrast = compared.contrast
    target = _target_errors(compared) if compared.aim.composition else None

    def of_run(moves: Array) -> Array:
        placement = compared.placed(moves)
        found = [side(placement) for side in sides]

        def gap(terms: Sequence[Array]) -> Array:
            return terms[0] if len(terms) == 1 else terms[1] - terms[0]

        change = contrast @ gap([own.values - own.values[0] for own in found])
        of_clusters = None
        if compared.aim.composite:
            moved = [
                sharpened(placement, np.nan_to_num(own.blocks), weight, contrast)
                for own, weight in zip(found, compared.side_weights, strict=True)
            ]
            shift, of_clusters = map(gap, zip(*moved, strict=True))
            change += shift
        of_others = 0.0
        if target:
            slopes = np.tensordot(contrast, gap([own.slopes for own in found]), 1)
            of_target = target[0] @ slopes
            if of_clusters is not None:
                of_target[: len(of_clusters)] += of_clusters
            of_clusters = of_target
            of_others = (slopes * (target[1] @ slopes)).sum(axis=0)
        parts = gap([own.blocks for own in found])
        variance = placement.variance(parts, contrast, of_clusters, is_total)
        size = np.abs(contrast).sum() * sum(own.size for own in found)
        return studentise(change, variance + of_others, size)

    def z(moves: Array) -> Array:
        runs = slices(len(moves), len(compared.moving), PART_CELLS)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.concatenate([of_run(moves[run]) for run in runs])

    return z


def _target_errors(compared: Compared) -> tuple[Array, Array]:
    """Return these clusters' parts in the target's error, and the others' covariance.

    The target stays as it was estimated, and its error with the clusters that gave it.
    """
    memo = (compared.whole or compared).memo
    if "target" not in memo:
        assert compared.aim.composition is not None
        design = design_of(compared.panel.sample)
        units = design.units(compared.aim.composition.target_sums(design).toarray())
        own = compared.layout.clusters
        if len(compared.moving) == len(design):  # Then they share the strata's chance.
            own = np.r_[own, design.n_clusters : len(units)]
        others = np.delete(units, own, axis=0)
        memo["target"] = units[own], others.T @ others
    return memo["target"]
