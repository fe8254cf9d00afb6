"""The whole of ``estimate``, slowly and plainly, from docs/method.md.

Errors come from the infinitesimal jackknife: each block's weights are moved a little,
and the measure is computed again. The step is imaginary, since Im f(w + ih) / h is the
derivative with no digits lost to a subtraction.

Errors are kept as *units*: an array with one more axis than the estimates, whose
products, summed over that axis, are the covariances.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.combinations import overlap
from tests.combinations.definitions import Cell, Linearised
from tests.design.plain import chance

STEP = 1e-20


class Table(NamedTuple):
    """Estimates, (n_measures, n_groups, n_times), with their units."""

    values: np.ndarray
    units: np.ndarray
    years: list

    def contrast(self, functions):
        table = self.values + 1j * STEP * self.units
        with np.errstate(all="ignore"):
            for function in functions:
                table = function(table, self.years)
        values = table[0].real
        return Table(values, table.imag / STEP + 0 * values, self.years)

    @property
    def covariance(self):
        units = self.units.reshape(len(self.units), -1)
        return units.T @ units

    @property
    def errors(self):
        return np.sqrt((self.units**2).sum(axis=0))


@lru_cache(8)
def chance_in(columns, numbers):
    """Return B's factors for shares and number, once for all arrangements."""
    frame = pd.DataFrame(
        np.frombuffer(numbers).reshape(-1, len(columns)), None, columns
    )
    return [chance(frame, frame, of_shares) for of_shares in (True, False)]


class Design:
    """The blocks of a frame, as tables with a row for each of some ``clusters``.

    Unless the ``turnover`` is declared, it is judged on ``observed``, which a
    permutation keeps.
    """

    def __init__(self, frame, clusters, observed, turnover):
        self.years = sorted(set(frame.time))
        self.cluster = clusters.index.get_indexer(frame.cluster)
        self.time = np.searchsorted(self.years, frame.time)
        self.seen = np.zeros((len(clusters), len(self.years)))
        self.seen[self.cluster, self.time] = 1
        area = clusters.area.to_numpy()
        self.same_stratum = 1.0 * (area[:, None] == area)
        self.is_random = turnover == "random"
        self.count = self.same_stratum @ np.maximum(self.seen, self.is_random)
        self.correction = np.sqrt(self.count / (self.count - 1).clip(1))
        # B has a row for each cluster, and one more for each stratum.
        areas, first = np.unique(area, return_index=True)
        self._like = np.r_[np.arange(len(area)), first]
        self.chance = np.zeros((2, len(self._like), len(self.years)))
        if turnover is None and np.ptp(self.seen, axis=1).any():
            columns = observed[["area", "cluster", "time", "w"]]
            found = chance_in(tuple(columns), columns.to_numpy(float).tobytes())
            rows = [*zip(area, clusters.index, strict=True), *((h, -1) for h in areas)]
            self.chance = np.array([own.reindex(rows, fill_value=0) for own in found])

    def units(self, parts, of_move=0):
        """Return A and B for the blocks' ``parts`` : (n_clusters, n, n_occasions)."""
        seen, count = self.seen[:, None], self.count[:, None]
        overall = parts.sum(axis=0) / seen.sum(axis=0)
        means = np.tensordot(self.same_stratum, parts, 1) / count.clip(1)
        centres = np.where(count > 1, means, overall)
        a = (parts - centres) * seen * self.correction[:, None] + of_move
        if self.is_random:
            a = parts * self.correction[:, None] + of_move
            a -= np.tensordot(self.same_stratum, a, 1) / count * (count > 1)
        of_shares, of_number = self.chance[:, :, None]
        return a, (centres - overall)[self._like] * of_shares + overall * of_number


class Linear(NamedTuple):
    """Values, (n_groups, n_occasions), and their derivatives."""

    values: np.ndarray
    parts: np.ndarray  # in the log weight of each cluster's block
    slopes: np.ndarray  # in each mean of the target


def tilted(w, x, target):
    """Multiply each row of weights by exp(x'gamma), until x has the target's means."""
    x = x - target[:, None]
    gamma = np.zeros(target.shape, w.dtype)
    left = 2  # The derivatives settle a step after the values.
    for _ in range(60):
        p = w * np.exp((x * gamma[:, None]).sum(axis=2))
        p /= p.sum(axis=1, keepdims=True)
        miss = (p[..., None] * x).sum(axis=1)
        left -= np.abs(miss).max() < 1e-12
        if left < 0:
            return p * w.sum(axis=1, keepdims=True)
        centred = x - miss[:, None]
        spread = (p[..., None] * centred).swapaxes(1, 2) @ centred
        step = np.linalg.solve(spread + 1e-14 * np.eye(x.shape[2]), miss[..., None])
        gamma -= step[..., 0] / max(np.abs(step).max(), 1)
    return w * np.nan


class Survey:
    """A frame with the columns y, time, cluster, area and w, and what is asked of it.

    Parameters
    ----------
    by : callable, optional
        Gives the groups of some rows.
    standardize : list of str
    reference : int, optional
    replicates : tuple, optional
        The columns of the factors, the scale, and whether to use mse.
    turnover : str, optional
    permuted : DataFrame, optional
        For the test: the rows that it compares, in some arrangement. The target and the
        turnover stay those of ``frame``.
    by_waves : bool
        Whether each year is two waves, told apart by the column ``half``, and each wave
        has its own blocks.
    only_half : int, optional
        The wave whose weights alone are moved.
    """

    def __init__(
        self,
        frame,
        *,
        by=None,
        standardize=(),
        reference=None,
        composite=False,
        replicates=None,
        permuted=None,
        turnover=None,
        by_waves=False,
        only_half=None,
    ):
        self.options = {k: v for k, v in locals().items() if k != "self"}
        self.is_test = permuted is not None
        self.composite, self.replicates = composite, replicates
        self.terms = list(standardize)
        self.clusters = frame.drop_duplicates("cluster").set_index("cluster")
        used = frame if permuted is None else permuted
        self.design = Design(used, self.clusters, frame.loc[used.index], turnover)
        self.rows = used.to_records()
        self.groups = [None] if by is None else sorted(set(by(frame)))
        self._labels = None if by is None else by(used).to_numpy()
        self.shape = len(self.groups), len(self.design.years)
        self._frame, self._reference = frame, reference

    @cached_property
    def whole(self):
        return Survey(**self.options | {"by": None})

    @cached_property
    def _target(self):
        """The means to standardise to, and the blocks' parts in them."""
        design = Design(
            self._frame, self.clusters, self._frame, self.options["turnover"]
        )
        x = self._frame[self.terms].to_numpy(float)
        w = (self._frame.w * self._frame.y.notna()).to_numpy()
        years = [self._reference] if self._reference else design.years
        means, parts = 0, np.zeros((len(self.clusters), x.shape[1], len(design.years)))
        for k in np.flatnonzero(np.isin(design.years, years)):
            own = w * (design.time == k)
            moves = np.eye(len(parts))[:, design.cluster] * self._moves(self._frame)
            own = own * (1 + 1j * STEP * moves)
            found = own @ x / own.sum(axis=1, keepdims=True) / len(years)
            means += found[0].real
            parts[..., k] = found.imag / STEP
        return means, parts, design

    def _moves(self, rows):
        half = self.options["only_half"]
        return 1 if half is None else np.asarray(rows["half"] == half)

    def _cell(self, own, factors, whole=None):
        """Return the cell of some rows, whose clusters' weights have these factors."""
        rows = self.rows[own]
        w = rows["w"] * np.where(
            self._moves(rows), factors[:, self.design.cluster[own]], 1
        )
        if self.terms:
            x = np.column_stack([rows[term] for term in self.terms])
            moves = np.eye(len(w), len(self.terms))
            w = tilted(w, x, self._target[0] + 1j * STEP * moves)
        cell = Cell(rows, w)
        return cell._replace(whole=whole or cell)

    def _cells(self, factors_of):
        """Yield each cell that has two clusters or more, with its place."""
        for k in range(self.shape[1]):
            present = (self.design.time == k) & ~np.isnan(self.rows["y"])
            whole = self._cell(present, factors_of(k))
            for g, label in enumerate(self.groups):
                if label is None:
                    yield (g, k), whole
                    continue
                own = present & (self._labels == label)
                if len(set(self.design.cluster[own])) > 1:
                    yield (g, k), self._cell(own, factors_of(k), whole)

    @cached_property
    def cells(self):
        """Each row of their weights moves one mean of the target, or one block."""

        def factors_of(k):
            blocks = np.eye(len(self.clusters))[self.design.seen[:, k] > 0]
            return 1 + 1j * STEP * np.pad(blocks, ((len(self.terms), 0), (0, 0)))

        return dict(self._cells(factors_of))

    @property
    def is_out_of_reach(self):
        return any(np.isnan(cell.w).any() for cell in self.cells.values())

    def each(self, function, *tables):
        """Apply a function to each cell, and to its entries in some tables."""
        found = np.full(self.shape, np.nan)
        for place, cell in self.cells.items():
            entries = (np.broadcast_to(own, self.shape)[place] for own in tables)
            found[place] = function(cell, *entries)
        return found

    def linearised(self, measure):
        values = np.full(self.shape, np.nan)
        parts = np.zeros((len(self.clusters), *self.shape))
        slopes = np.zeros((len(self.terms), *self.shape))
        for (g, k), cell in self.cells.items():
            if np.isnan(cell.w).any() or not np.isfinite(found := measure(cell)).all():
                continue
            values[g, k] = found[0].real
            slopes[:, g, k], parts[self.design.seen[:, k] > 0, g, k] = np.split(
                found.imag / STEP, [len(slopes)]
            )
        return Linear(values, parts, slopes)

    def sharpened(self, measure, on_whole=False):
        """Return how far the overlap moves a measure, and each cluster's part."""
        parts = self.linearised(measure).parts
        mass = np.zeros(parts.shape)
        for (g, k), cell in self.cells.items():
            cell = cell.whole if on_whole else cell
            cluster = self.clusters.index.get_indexer(cell.rows["cluster"])
            # The test shares a stratum's mean out by the weights before reweighting.
            own = cell.rows["w"] if self.is_test else cell.mass
            mass[:, g, k] = np.bincount(cluster, own, len(mass))
        if on_whole:  # also where a group has no cell
            mass[:] = mass.max(axis=1, keepdims=True)
        found = [
            overlap.sharpened(
                self.design, parts[:, g], mass[:, g], self.is_test, not self.replicates
            )
            for g in range(len(self.groups))
        ]
        shifts, errors = zip(*found, strict=True)
        return overlap.Move(np.stack(shifts), np.stack(errors, axis=1))

    def _composite(self, measure, plain):
        """Return the composite values, and the clusters' parts in the move."""
        is_shared = getattr(measure, "shared", False) and not self.is_test
        shift, errors = self.sharpened(measure, is_shared)
        if self.is_test:
            return plain + shift, errors
        if hasattr(measure, "composite"):
            return measure.composite(self) + 0 * plain, np.nan_to_num(errors)
        return plain + shift, errors

    def _by_clusters(self, linear, of_move):
        a, b = self.design.units(linear.parts, of_move)
        units = [a, b]
        if self.terms:
            _, parts, design = self._target
            of_a, of_b = (
                np.tensordot(own.sum(axis=2), linear.slopes, 1)
                for own in design.units(parts)
            )
            is_one_design = design.years == self.design.years
            units = [units[0] + of_a, *([b + of_b] if is_one_design else [b, of_b])]
        return np.concatenate(units)

    def _by_waves(self, measure, linear, of_move):
        def woven(*halves):
            return np.stack(halves, axis=-1).reshape(*halves[0].shape[:-1], -1)

        halves = [Survey(**self.options | {"only_half": k}) for k in (0, 1)]
        frame = self._frame.assign(time=2 * self._frame.time + self._frame.half)
        design = Design(frame, self.clusters, frame, self.options["turnover"])
        parts = woven(*(half.linearised(measure).parts for half in halves))
        none = np.zeros(linear.parts.shape)
        units = np.concatenate(design.units(parts, woven(of_move + none, none)))
        units = units[..., ::2] + units[..., 1::2]
        if self.terms:
            of_target = design.units(woven(*(half._target[1] for half in halves)))
            units += np.tensordot(np.concatenate(of_target).sum(2), linear.slopes, 1)
        return units

    def _by_replicates(self, measure, linear, of_move):
        columns, scale, mse = self.replicates
        factors = self.clusters[columns].to_numpy().T
        parts = linear.parts + of_move
        if self.terms:
            parts = parts + np.tensordot(self._target[1].sum(axis=2), linear.slopes, 1)
        moves = np.tensordot(factors - 1, parts, 1)
        if not (self.terms or self.composite or isinstance(measure, Linearised)):
            for (g, k), cell in self._cells(lambda _: factors):
                again = measure(cell) - linear.values[g, k]
                moves[:, g, k] = np.where(np.isfinite(again), again, moves[:, g, k])
        return np.sqrt(scale) * (moves if mse else moves - moves.mean(axis=0))

    def _estimate(self, measure):
        linear = self.linearised(measure)
        values, of_move = linear.values, 0
        if self.composite:
            values, of_move = self._composite(measure, values)
        if self.replicates:
            return values, self._by_replicates(measure, linear, of_move) + 0 * values
        if self.options["by_waves"]:
            return values, self._by_waves(measure, linear, of_move) + 0 * values
        return values, self._by_clusters(linear, of_move) + 0 * values

    def estimate(self, measures):
        with np.errstate(all="ignore"):
            values, units = zip(*map(self._estimate, measures), strict=True)
        return Table(np.stack(values), np.stack(units, axis=1), self.design.years)
