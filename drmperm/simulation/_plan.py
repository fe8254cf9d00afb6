"""A rotating sampling plan."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drmperm._utils.checks import check_cells, check_count, takes
from drmperm._utils.random import generator
from drmperm._utils.typing import Array, Seed
from drmperm.data._occasions import MAX_OCCASIONS, Occasions
from drmperm.data._panel import Panel
from drmperm.data._reading import Description
from drmperm.data._sample import Sample
from drmperm.exceptions import InputError, InputTypeError


@dataclass(frozen=True)
class RotatingPlan:
    """On each occasion, the clusters that have served longest are replaced.

    Parameters
    ----------
    n_occasions : int
        The number of occasions.
    n_clusters : int
        The number of clusters planned for each occasion.
    n_replaced : int
        How many of them are new on each occasion after the first.
    cluster_size : int, list or callable
        The rows that a cluster gives on one occasion. For unequal sizes, a list from
        which each block's size is drawn at random, or a function
        ``(rng, n_blocks)`` that returns the sizes.
    dropout : float
        The chance that a cluster misses an occasion, independently of all else. It
        may return later. Every occasion keeps at least one cluster.

    Examples
    --------
    >>> from drmperm.simulation import NormalPopulation, RotatingPlan
    >>> RotatingPlan().sample(NormalPopulation(8), rng=1).shape
    (900, 3)
    """

    n_occasions: int = 5
    n_clusters: int = 36
    n_replaced: int = 6
    cluster_size: Any = 5
    dropout: float = 0.0

    def __post_init__(self) -> None:
        for name, least in (("n_occasions", 2), ("n_clusters", 1), ("n_replaced", 0)):
            object.__setattr__(
                self, name, check_count(getattr(self, name), name, least)
            )
        if self.n_occasions > MAX_OCCASIONS:
            raise InputError(f"n_occasions must be at most {MAX_OCCASIONS}.")
        if self.n_replaced > self.n_clusters:
            raise InputError(
                f"n_replaced ({self.n_replaced}) cannot exceed n_clusters "
                f"({self.n_clusters}). Lower it."
            )
        if not isinstance(self.dropout, numbers.Real) or not 0 <= self.dropout < 1:
            raise InputError(
                f"dropout must be at least 0 and below 1, not {self.dropout!r}. "
                "Write 10% as 0.1."
            )
        size = self.cluster_size
        largest = 1
        if not takes(size, 2):
            given = np.array(size, dtype=object).ravel()
            sizes = [check_count(n, "cluster_size") for n in given.tolist()]
            if not sizes:
                raise InputError("cluster_size is empty. Give at least one size.")
            size = tuple(sizes) if np.ndim(size) else sizes[0]
            largest = max(sizes)
        object.__setattr__(self, "cluster_size", size)
        rows = self.n_occasions * self.n_clusters * largest
        check_cells(rows, "A panel of this plan", "Plan a smaller one.")

    def sample(self, population: Any, *, rng: Seed = None) -> pd.DataFrame:
        """Simulate one panel.

        Parameters
        ----------
        population : Population or callable
            The population, or a function of a Generator that returns one.
        rng : int or Generator, optional
            The seed.

        Returns
        -------
        DataFrame
            Columns ``time`` (0, 1, ...), ``cluster`` and ``y``.
        """
        time, cluster, y = draw_rows(self, population, generator(rng))
        return pd.DataFrame({"time": time, "cluster": cluster, "y": y})


def _block_sizes(plan: RotatingPlan, rng: np.random.Generator, n_blocks: int) -> Array:
    """Return the number of rows in each block, as the plan's ``cluster_size`` says."""
    if isinstance(plan.cluster_size, int):
        return np.full(n_blocks, plan.cluster_size)
    if not callable(plan.cluster_size):
        return rng.choice(plan.cluster_size, n_blocks)
    sizes = np.asarray(plan.cluster_size(rng, n_blocks))
    if sizes.shape != (n_blocks,) or sizes.dtype.kind not in "iu" or sizes.min() < 1:
        raise InputError(
            f"The cluster_size function must return {n_blocks} whole numbers of at "
            f"least 1, not {sizes!r:.60}."
        )
    return sizes


def draw_rows(
    plan: RotatingPlan, population: Any, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Simulate a panel: return each row's occasion, cluster and response."""
    if not hasattr(population, "sample") and takes(population, 1):
        population = population(rng)
    if isinstance(population, type | pd.Series | pd.DataFrame) or not hasattr(
        population, "sample"
    ):
        raise InputTypeError(
            "population must be a Population such as NormalPopulation(8), or a "
            f"function of a Generator that returns one, not {population!r:.40}."
        )
    present = np.ones((plan.n_occasions, plan.n_clusters), bool)
    if plan.dropout:
        draws = rng.random(present.shape)
        present = draws >= np.minimum(plan.dropout, draws.max(axis=1, keepdims=True))
    time, slot = np.nonzero(present)
    sizes = _block_sizes(plan, rng, len(time))
    cluster = (slot + plan.n_replaced * time).repeat(sizes)
    time = time.repeat(sizes)
    y = np.asarray(population.sample(time.copy(), cluster.copy(), rng))
    if y.shape != time.shape or y.dtype.kind not in "fiub" or not np.isfinite(y).all():
        raise InputError(
            "The population's sample() must return a finite number for each of "
            f"the {len(time)} rows, not {y!r:.60}."
        )
    return time, cluster, y.astype(float)


def occasions_of(plan: Any) -> Occasions:
    """Return a plan's occasions, 0, 1, ...; refuse anything but a ``RotatingPlan``."""
    if not isinstance(plan, RotatingPlan):
        raise InputTypeError(f"plan must be a RotatingPlan, not {plan!r:.40}.")
    return Occasions(tuple(range(plan.n_occasions)), True, "time")


def draw_panel(plan: RotatingPlan, population: Any, rng: np.random.Generator) -> Panel:
    """Draw a panel, with none of the checks that a user's data need."""
    time, cluster, y = draw_rows(plan, population, rng)
    labels, cluster = np.unique(cluster, return_inverse=True)
    names = {"response": "y", "time": "time", "cluster": "cluster"}
    sample = Sample.build(y, time, cluster, plan.n_occasions)
    return Panel._of(
        sample=sample, about=Description(occasions_of(plan), names, labels.tolist())
    )
