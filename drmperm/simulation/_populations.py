"""Populations with a lasting cluster effect and an effect of each block."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from drmperm._utils.arrays import slices
from drmperm._utils.checks import check_numbers
from drmperm._utils.typing import Array
from drmperm.exceptions import InputError


class Population(ABC):
    """How responses arise, given the occasion and the cluster of each row.

    Subclass it, or pass any object that has a ``sample`` method.

    Examples
    --------
    >>> from drmperm.simulation import Population, RotatingPlan
    >>> class Counts(Population):
    ...     def sample(self, time, cluster, rng):
    ...         return rng.poisson(rng.gamma(2, size=cluster.max() + 1)[cluster])
    >>> list(RotatingPlan().sample(Counts(), rng=1))
    ['time', 'cluster', 'y']
    """

    @abstractmethod
    def sample(self, time: Array, cluster: Array, rng: np.random.Generator) -> Array:
        """Draw a response for each row.

        Parameters
        ----------
        time, cluster : ndarray
            The occasion and the cluster of each row, as codes from 0.
        rng : Generator
            The only source of randomness to use.

        Returns
        -------
        ndarray
        """

    def __repr__(self) -> str:
        shown = (
            f"{k}={np.array2string(np.asarray(v), threshold=12, separator=', ')}"
            for k, v in vars(self).items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def _blocks(time: Array, cluster: Array) -> tuple[Array, Array]:
    """Return the first row of each block, and the block of each row."""
    key = cluster * (time.max() + 1) + time
    return np.unique(key, return_index=True, return_inverse=True)[1:]


def _finite(value: Any, name: str, length: int | None = None) -> Array:
    """Return an argument as finite numbers, ``length`` of them if that is given."""
    array = check_numbers(value, name)
    if not np.isfinite(array).all() or length not in (None, len(array)):
        count = f"{length} " if length else ""
        raise InputError(f"{name} must be {count}finite numbers, not {value!r:.60}.")
    return array


def _at_least_zero(array: Array, name: str, strictly: bool = False) -> Array:
    if (bad := array <= 0 if strictly else array < 0).any():
        wanted = "positive" if strictly else "zero or positive"
        raise InputError(f"{name} must be {wanted}, not {array[bad][0]:g}.")
    return array


def _by_occasion(values: Array, time: Array, name: str) -> Array:
    """Return each row's entry of a parameter given once or for each occasion."""
    if len(values) == 1:
        return np.full(len(time), values[0])
    if len(values) != time.max() + 1:
        raise InputError(
            f"{name} has {len(values)} entries, but the plan has {time.max() + 1} "
            "occasions. Give one for each occasion, or one for all."
        )
    return values[time]


class NormalPopulation(Population):
    """Normal responses: a mean, plus cluster, block and row effects.

    Parameters
    ----------
    means : float or array_like
        The mean on each occasion.
    sigma : tuple
        The standard deviations of the lasting cluster effect, of the effect of a
        cluster on one occasion, and of a row.

    Examples
    --------
    >>> from drmperm.simulation import NormalPopulation, RotatingPlan
    >>> data = RotatingPlan(2, 3000, 500).sample(NormalPopulation([8, 7]), rng=1)
    >>> data.groupby("time").y.mean().round().tolist()
    [8.0, 7.0]
    """

    def __init__(self, means: Any, sigma: Any = (1, 1, 2)) -> None:
        self.means = _finite(means, "means")
        self.sigma = _at_least_zero(_finite(sigma, "sigma", 3), "sigma")

    def sample(self, time: Array, cluster: Array, rng: np.random.Generator) -> Array:
        """Draw a response for each row; see ``Population.sample``."""
        y = _by_occasion(self.means, time, "means")
        groups = cluster, _blocks(time, cluster)[1], np.arange(len(time))
        for sigma, group in zip(self.sigma, groups, strict=True):
            y = y + sigma * rng.standard_normal(group.max() + 1)[group]
        return y


class GammaPopulation(Population):
    """Gamma responses: a scale times a sum of cluster, block and row effects.

    On each occasion the response is gamma, with shape ``shapes + sum(effects)``.

    Parameters
    ----------
    shapes : float or array_like
        The shape of the row effect on each occasion.
    effects : tuple
        The shapes of the lasting cluster effect and of the effect of a cluster on
        one occasion.
    scales : float or array_like
        The scale on each occasion.

    Examples
    --------
    >>> from drmperm.simulation import GammaPopulation, RotatingPlan
    >>> data = RotatingPlan(2, 3000, 500).sample(GammaPopulation([8.5, 6.5]), rng=1)
    >>> data.groupby("time").y.mean().round().tolist()
    [12.0, 10.0]
    """

    def __init__(self, shapes: Any, effects: Any = (2, 1.5), scales: Any = 1) -> None:
        self.shapes = _at_least_zero(_finite(shapes, "shapes"), "shapes", True)
        self.effects = _at_least_zero(_finite(effects, "effects", 2), "effects")
        self.scales = _at_least_zero(_finite(scales, "scales"), "scales", True)

    def sample(self, time: Array, cluster: Array, rng: np.random.Generator) -> Array:
        """Draw a response for each row; see ``Population.sample``."""
        y = rng.standard_gamma(_by_occasion(self.shapes, time, "shapes"))
        groups = cluster, _blocks(time, cluster)[1]
        for shape, group in zip(self.effects, groups, strict=True):
            y += rng.standard_gamma(shape, group.max() + 1)[group]
        return y * _by_occasion(self.scales, time, "scales")


class EmpiricalPopulation(Population):
    """Responses with the distribution of your own measurements, in clusters.

    Each row has a normal score, made of a lasting cluster effect, an effect of its
    cluster on one occasion, and its own. It gets the measurement at that rank.

    Parameters
    ----------
    values : array_like
        The measurements. Each is as likely as any other, and nothing else is drawn.
    factors : float or array_like
        What they are multiplied by on each occasion: 0.95 is a fall of 5%.
    correlations : tuple
        The shares of the scores' variance that belong to a cluster for good, and to a
        cluster on one occasion.

    Examples
    --------
    >>> from drmperm.simulation import EmpiricalPopulation, RotatingPlan
    >>> fall = EmpiricalPopulation([30, 40, 60], [1, 0.9], correlations=(0.2, 0.1))
    >>> RotatingPlan(2).sample(fall, rng=1).groupby("time").y.min().tolist()
    [30.0, 27.0]
    """

    def __init__(
        self, values: Any, factors: Any = 1, *, correlations: Any = (0, 0)
    ) -> None:
        self.values = np.sort(_finite(values, "values"))
        self.factors = _at_least_zero(_finite(factors, "factors"), "factors", True)
        shares = _finite(correlations, "correlations", 2)
        self.correlations = _at_least_zero(shares, "correlations")
        if shares.sum() > 1:
            raise InputError(
                "correlations are two shares of one variance, so their sum must be at "
                f"most 1, not {shares.sum():g}."
            )

    def sample(self, time: Array, cluster: Array, rng: np.random.Generator) -> Array:
        """Draw a response for each row; see ``Population.sample``."""
        sigma = np.sqrt([*self.correlations, 1 - self.correlations.sum()])
        scores = NormalPopulation(0, sigma).sample(time, cluster, rng)
        ranks = (special.ndtr(scores) * len(self.values)).astype(np.intp)
        drawn = self.values.take(ranks, mode="clip")
        return drawn * _by_occasion(self.factors, time, "factors")


class TiltedPopulation(Population):
    """Responses drawn from a finite population, with a random tilt for each block.

    A block draws the value x with a probability proportional to
    ``x ** (cluster_tilt * u + tilt * v)``, where u is uniform on (0, 1) for each
    cluster and v for each block. Each draw is then multiplied by gamma noise of
    mean 1 and shape 20, which breaks ties.

    So the draws do not have the distribution of ``values``, even with no tilt: the
    noise alone lowers a 5th percentile of 40 to about 31, for normal values with a
    mean of 50. To keep a distribution, use ``EmpiricalPopulation``.

    Parameters
    ----------
    values : array_like
        The finite population; all positive.
    tilts : float or array_like
        The tilt on each occasion. A larger one gives higher responses.
    cluster_tilt : float
        The strength of the lasting cluster effect.

    Examples
    --------
    >>> from drmperm.simulation import RotatingPlan, TiltedPopulation
    >>> decline = TiltedPopulation(range(20, 80), tilts=[6, 3])
    >>> data = RotatingPlan(2, 300, 50).sample(decline, rng=1)
    >>> data.groupby("time").y.mean().round().tolist()
    [65.0, 61.0]
    """

    _NOISE_SHAPE = 20

    def __init__(self, values: Any, tilts: Any, cluster_tilt: float = 2) -> None:
        self.values = np.sort(_at_least_zero(_finite(values, "values"), "values", True))
        self.tilts = _finite(tilts, "tilts")
        self.cluster_tilt = float(_finite(cluster_tilt, "cluster_tilt", 1)[0])

    def sample(self, time: Array, cluster: Array, rng: np.random.Generator) -> Array:
        """Draw a response for each row; see ``Population.sample``."""
        first, block = _blocks(time, cluster)
        power = self.cluster_tilt * rng.random(cluster.max() + 1)[cluster[first]]
        power += _by_occasion(self.tilts, time, "tilts")[first] * rng.random(len(first))
        logs = np.log(self.values)
        uniform = rng.random(len(time))
        order = np.argsort(block, kind="stable")
        index = np.empty(len(time), np.intp)
        edges = np.searchsorted(block[order], np.arange(len(first) + 1))
        for part in slices(len(first), len(logs)):
            exponents = power[part, None] * logs
            running = np.exp(exponents - exponents.max(axis=1, keepdims=True)).cumsum(1)
            for b, row in enumerate(running, part.start):
                rows = order[edges[b] : edges[b + 1]]
                index[rows] = row.searchsorted(uniform[rows] * row[-1])
        noise = rng.gamma(self._NOISE_SHAPE, 1 / self._NOISE_SHAPE, len(time))
        return self.values[index] * noise
