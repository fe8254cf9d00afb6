"""What a statistic sees: the rows of two occasions, and batches of arrangements."""

from collections.abc import Iterator
from functools import cached_property
from typing import Protocol

import numpy as np

from drmperm._typing import Array, Label
from drmperm.data._panel import Panel
from drmperm.data._sample import group_sums
from drmperm.drm._likelihood import slices
from drmperm.drm._refit import Fits, Refitter
from drmperm.drm._specification import Specification
from drmperm.exceptions import InputError

_PROBE_REACH = 1.7


class Layout(Protocol):
    """What a statistic needs to know of the permutation scheme."""

    pair: tuple[int, int]
    clusters: Array  # those on either occasion: the matched first, the fixed last
    n_matched: int
    chance: Array  # for each cluster that can move, its chance of being swapped

    def pilot(self) -> Array:
        """Return a few arrangements that do not depend on the seed."""


class Comparison:
    """The rows of the two occasions being compared, in ascending order of response.

    drmperm builds one for each pair and hands it to ``Statistic.prepare``.

    Attributes
    ----------
    before, after : label
        The two occasions.
    levels : ndarray
        The test's ``q``.
    y : ndarray
        The responses.
    weights : ndarray
        Their survey weights, scaled to average 1.
    cluster : ndarray
        A code for the cluster of each row, counting from 0.
    is_after : ndarray
        Whether each row was observed on the later occasion.
    """

    before: Label
    after: Label

    def __init__(
        self,
        panel: Panel,
        spec: Specification | None,
        layout: Layout,
        levels: Array,
        cov_type: str | None = None,
    ) -> None:
        self._panel, self._spec, self._layout = panel, spec, layout
        self._cov_type = cov_type
        sample, (before, after) = panel._sample, layout.pair
        self.before, self.after = (panel._occasions.labels[k] for k in layout.pair)
        self._rows = np.flatnonzero((sample.time == before) | (sample.time == after))
        code = np.zeros(sample.n_clusters, np.intp)
        code[layout.clusters] = np.arange(len(layout.clusters))
        self.levels = levels.copy()
        self.y = sample.values[sample.rank[self._rows]]
        self.weights = sample.weight[self._rows] / sample.weight[self._rows].mean()
        self.cluster = code[sample.cluster[self._rows]]
        self.is_after = sample.time[self._rows] == after
        # One statistic must not be able to spoil them for the next.
        for array in (self.levels, self.y, self.weights, self.cluster, self.is_after):
            array.flags.writeable = False

    def totals(self, values: Array) -> "Totals":
        """Prepare to sum values over each occasion, for any arrangement.

        Parameters
        ----------
        values : ndarray
            A number, or a row of numbers, for each row of ``y``. They are not
            weighted for you.

        Returns
        -------
        callable
            Maps a ``Batch`` to the sums before and the sums after. Each has the
            arrangements on its last axis. The cost does not grow with the rows.
        """
        values = np.asarray(values, dtype=float)
        if values.ndim not in (1, 2) or len(values) != len(self.y):
            raise InputError(
                f"totals needs a number, or a row of numbers, for each of the "
                f"{len(self.y)} rows, not an array of shape {values.shape}."
            )
        return Totals(self._blocks(values))

    def _blocks(self, values: Array) -> Array:
        """Sum within blocks: (before, after) x clusters x the shape of a value."""
        count = len(self._layout.clusters)
        block = self.cluster + count * self.is_after
        sums = group_sums(block, values.reshape(len(values), -1), 2 * count)
        return sums.reshape(2, count, *values.shape[1:])

    @property
    def _observed(self) -> "Batch":
        return Batch(self, np.zeros((1, len(self._layout.chance)), bool))

    def _model(self, name: str) -> Specification:
        if self._spec is None:
            raise InputError(
                f"The statistic {name!r} needs a density ratio model, but the data are "
                "a Panel. Pass a DensityRatioModel; or use 'em', 'mean' or "
                "Statistic.from_samples, which need none."
            )
        return self._spec

    @cached_property
    def _basis_totals(self) -> tuple["Totals", Array]:
        design, sample = self._model("el").design, self._panel._sample
        q = design.rule.q[sample.rank[self._rows]] * sample.weight[self._rows, None]
        return self.totals(q), design.totals(sample)

    def _drm_totals(self, swapped: Array) -> Array:
        totals, observed = self._basis_totals
        result = observed.repeat(len(swapped), axis=1)
        for k, sums in zip(self._layout.pair, totals.of(swapped), strict=True):
            if k:
                result[(k - 1) * len(sums) : k * len(sums)] = sums
        return result

    @cached_property
    def _refitter(self) -> Refitter:
        centre = self._drm_totals(self._layout.chance[None])
        spread = self._drm_totals(self._layout.pilot()) - centre
        probes = centre + _PROBE_REACH * spread
        return Refitter(self._model("el").design, self._layout.pair, centre, probes)


class Batch:
    """Some arrangements of the blocks between the two occasions.

    ``len(batch)`` is their number. Iterating gives, for each in turn, whether each
    row of the ``Comparison`` now belongs to the later occasion.
    """

    def __init__(self, comparison: Comparison, swapped: Array) -> None:
        self._comparison = comparison
        self._swapped = swapped  # arrangements x the clusters that can move

    def __len__(self) -> int:
        return len(self._swapped)

    def __iter__(self) -> Iterator[Array]:
        comparison = self._comparison
        moved = np.zeros(len(comparison._layout.clusters), bool)
        for swapped in self._swapped:
            moved[: len(swapped)] = swapped
            yield comparison.is_after ^ moved[comparison.cluster]

    def _times(self) -> Iterator[Array]:
        """Yield the occasion of every row of the panel under each arrangement."""
        comparison = self._comparison
        before, after = comparison._layout.pair
        for is_after in self:
            time = comparison._panel._sample.time.copy()
            time[comparison._rows] = np.where(is_after, after, before)
            yield time

    @property
    def _fits(self) -> Fits:
        """The refitted models, shared by all statistics that need them."""
        if "_shared" not in vars(self):
            totals = self._comparison._drm_totals(self._swapped)
            self._shared = self._comparison._refitter.fit(totals)
        return self._shared


def weighted_sums(swapped: Array, gain: Array) -> Array:
    """Add up the gains of the swapped clusters, with the arrangements last."""
    gain = gain[: swapped.shape[1]]
    sums = np.empty((*gain.shape[1:], len(swapped)))
    for part in slices(len(swapped), len(gain), 1 << 16):
        sums[..., part] = (swapped[part].astype(float) @ gain).T
    return sums


class Totals:
    """Sums over each occasion: the observed ones, corrected for swapped clusters."""

    def __init__(self, blocks: Array) -> None:
        self.observed = blocks.sum(axis=1)[..., None]
        self.gain = blocks[0] - blocks[1]

    def of(self, swapped: Array) -> tuple[Array, Array]:
        """Return the sums before and after for rows of swap indicators."""
        moved = weighted_sums(swapped, self.gain)
        return self.observed[0] - moved, self.observed[1] + moved

    def __call__(self, batch: Batch) -> tuple[Array, Array]:
        return self.of(batch._swapped)
