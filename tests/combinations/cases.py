"""A case: its simulated data, what drmperm gives, and what the reference does."""

import zlib
from functools import cached_property
from types import SimpleNamespace

import numpy as np
import pandas as pd

import drmperm as dp
from tests.combinations.covering import lies_in
from tests.combinations.factors import DEFAULTS, FACTORS, REFUSALS
from tests.combinations.reference import Survey

SEED = 0
MOST_DRAWS = 10
REPLICATES = [f"r{i}" for i in range(12)]
# These factors settle the data and the estimates of levels.
SAMPLES = {
    name: own
    for name, own in FACTORS.items()
    if name not in ("contrast", "output", "invariance", "null value")
}


def of_sample(method):
    """Make a property that is computed once for all the cases of a sample."""

    def kept(case):
        if method not in case.kept:
            case.kept[method] = method(case)
        return case.kept[method]

    return property(kept)


def label(levels):
    return "/".join(levels.values())


class Case:
    """One level of each factor. Those that are not given are each factor's first.

    Cases that differ in none of ``SAMPLES`` may share a dict, ``kept``, for their work.
    """

    seats = 9  # the clusters of each of two strata on an occasion
    block_sizes = (4, 7)

    def __init__(self, draw=0, kept=None, **levels):
        self.kept = {} if kept is None else kept.setdefault(draw, {})
        self.draw, self.given = draw, levels
        self.levels = {name: next(iter(own)) for name, own in FACTORS.items()} | levels
        settings = dict(DEFAULTS)
        for name, level in self.levels.items():
            settings |= FACTORS[name][level]
        self.has = SimpleNamespace(**settings)
        self.measures = [own[0] for own in self.has.measures]
        self.definitions = [each for own in self.has.measures for each in own[1:]]
        self.by = self.has.groups and (["h", "g"] if self.has.key else "g")

    @classmethod
    def of(cls, levels, kept=None):
        """Draw again if, by chance, the reference has nothing to compare with."""
        for draw in range(MOST_DRAWS):
            case = cls(draw, kept, **levels)
            if case.refusals or case.has_numbers:
                return case
        raise AssertionError(f"{case} has no estimates, and no error is listed for it.")

    def __repr__(self):
        return f"{type(self).__name__}({self.draw}, **{self.given})"

    def is_in(self, **box):
        """Return whether it has one of these levels of each of these factors."""
        return lies_in(self.levels, [box])

    @of_sample
    def frame(self):
        has = self.has
        own = zlib.crc32(label({k: self.levels[k] for k in SAMPLES}).encode())
        rng = np.random.default_rng([SEED, self.draw, own])
        k, area, seat = np.indices((len(has.years), 2, self.seats)).reshape(3, -1)
        cluster = area + 2 * (seat + k * int(np.ceil(has.replaced * self.seats)))
        blocks = pd.DataFrame({"k": k, "area": area, "cluster": cluster, "seat": seat})
        blocks = blocks[(rng.random(len(k)) >= has.lost) | (seat < self.seats / 2)]
        block = blocks.index.repeat(rng.integers(*self.block_sizes, len(blocks)))
        data = blocks.loc[block].reset_index(drop=True)
        n, n_clusters = len(data), cluster.max() + 1
        x, z = rng.uniform(0.5, 1.5, n), 1.0 * (np.arange(n) // 6 % 2)
        lasting = rng.normal(0, 0.25, n_clusters)[data.cluster] + 0.2 * data.area
        v = np.exp(lasting + 0.3 * (x - 1) + 0.02 * data.k + rng.normal(0, 0.3, n))
        first_of_block = np.diff(block, prepend=-1) > 0
        is_missing = (rng.random(n) < has.missing) & ~first_of_block
        if has.silent:  # Whole blocks lack the response, and cluster 16 always does.
            is_silent = rng.random(len(k))[block] < has.silent
            is_missing |= (is_silent & (data.seat >= self.seats / 2)) | (
                data.cluster == 16
            )
        data = data.assign(
            time=np.array(has.years)[data.k],
            y=np.where(is_missing, np.nan, has.response(v)),
            x=x,
            z=z,
            count=1 + rng.poisson(v + z),
            w=rng.uniform(10, 30, n) if has.weights else 1.0,
            area=data.area * has.strata,
            cluster=data.cluster if has.cluster else data.index,
        )
        # One cluster on the first occasion, and a third of all rows on the second.
        of_second = (data.k == 1) & (data.index % 3 == 0)
        data["thin"] = np.where(data.k, of_second, data.cluster == 0)
        data["half"] = (data.index + data.index // 4) % 2
        if has.rotates_within:  # Some seats are filled on only one of a year's waves.
            data["half"] = data.half.where(data.seat < 5, data.seat % 2)
        if has.groups:
            data["g"] = has.groups(data)
        if has.key:
            data["h"] = np.where(data.cluster // 2 % 2, "s", "n")
        if has.replicates:
            factors = has.replicates[2](rng, (n_clusters, len(REPLICATES)))
            factors = pd.DataFrame(factors[cluster[block]], columns=REPLICATES)
            data = pd.concat([data, factors], axis=1)
        return data

    def group_of(self, rows):
        return rows.h + rows.g if self.has.key else rows.g

    @of_sample
    def groups(self):
        return self.by and sorted(set(self.group_of(self.frame)))

    def names_of_groups(self, gap=None):
        """Return the labels in a table of results, which may be of a ``gap``."""
        if self.has.key:
            return [(h, g) for h in "ns" for g in "ab"] if gap is None else [*"ns"]
        return self.groups if gap is None else [gap]

    def panel(self, frame, **changes):
        has = self.has
        design = {
            "cluster": "cluster" if has.cluster else None,
            "strata": "area" if has.strata else None,
            "weights": "w" if has.weights else None,
            "turnover": has.turnover,
        }
        years = sorted(set(frame.time))
        if has.pooled:  # Each year is two occasions, which both stand for all of it.
            frame = frame.assign(time=2 * frame.time + frame.half, w=2 * frame.w)
            design["weights"] = "w"
        if has.replicates:
            weights = frame[REPLICATES].to_numpy() * frame[["w"]].to_numpy()
            design["replicates"] = dp.Replicates(weights, **has.replicates[0])
        panel = dp.Panel.from_frame(frame, "y", "time", **design | changes)
        if has.pooled:
            return panel.pool({year: [2 * year, 2 * year + 1] for year in years})
        return panel

    @of_sample
    def own_panel(self):
        return self.panel(self.frame)

    def estimate(self, panel, **changes):
        given = {"measure": self.measures, "by": self.by, **self.has.options}
        return dp.estimate(panel, **given | changes)

    def contrast(self, estimates):
        for step in self.has.steps:
            estimates = step.call(estimates, self.has)
        return estimates

    @of_sample
    def found_levels(self):
        return self.estimate(self.own_panel)

    @cached_property
    def found(self):
        return self.contrast(self.found_levels)

    def survey(self, frame, **changes):
        options = dict(
            self.has.options, by=self.by and self.group_of, turnover=self.has.turnover
        )
        if formula := options.get("standardize"):
            options["standardize"] = formula.split(" + ")
        if self.has.replicates:
            given, scale, _ = self.has.replicates
            options["replicates"] = REPLICATES, scale, given.get("mse", True)
        return Survey(frame, **options | changes)

    @property
    def by_waves(self):
        return self.has.pooled and self.has.turnover != "random"

    @of_sample
    def own_survey(self):
        return self.survey(self.frame, by_waves=self.by_waves)

    @of_sample
    def wanted_levels(self):
        table = self.own_survey.estimate(self.definitions)
        is_binary = self.is_in(measure={"mean"}, response={"binary", "rare"})
        if is_binary or self.is_in(
            measure={"share", "category"}
        ):  # The overlap can overshoot.
            return table._replace(values=table.values.clip(0, 1))
        if self.is_in(measure={"total"}, response={"rare"}):
            return table._replace(values=table.values.clip(0))
        return table

    @cached_property
    def wanted(self):
        return self.wanted_levels.contrast(step.arithmetic for step in self.has.steps)

    @property
    def has_numbers(self):
        known = np.isfinite(self.wanted.values).any()
        return known and not self.own_survey.is_out_of_reach

    @cached_property
    def refusals(self):
        """The errors of which ``estimate`` or its contrast must raise one."""
        listed = [own for own in REFUSALS if self.is_in(**own.where)]
        if any(own.certain for own in listed):
            return listed
        return listed if listed and np.isnan(self.wanted.values).all() else []
